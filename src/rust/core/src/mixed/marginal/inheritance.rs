//! Which subjects go on building on an earlier fit's integrals, and which are integrated afresh.
//!
//! The further a subject's weights have tilted, the more error its short runs add. Those beyond a limit get the
//! least effort while the maximum is being found. There they get the earlier fit's, and the limit is lowered
//! until the target is met.

use super::effort::points;
use super::{Evaluation, Integrator, Starts};
use crate::information::{Accuracy, Covariances, Target};
use crate::integrate::Effort;

/// Beyond this tilt, what a short run misses in the tails can matter more than its error shows.
const STEEPEST: f64 = 0.5;

/// Short steps may go this many times further, so that they change no subject's points.
const ON_SHORT_STEPS: f64 = 1.25;

/// The tilts may add this share of the variance that is left below the target, or of [`LEAST_ROOM`].
const TILTS_SHARE: f64 = 0.6;
const LEAST_ROOM: f64 = 0.2;

/// Each lowering of the limit takes off at least this share of what they add.
const LEAST_RELIEF: f64 = 0.5;

/// It is not worth building on less than this share of the points.
const FEWEST_KEPT: f64 = 0.15;

/// Where the earlier fit could afford no more, its error may grow this many times.
const SLACK: f64 = 1.25;

pub struct Inheritance {
    /// Those of the earlier fit, until they are restored.
    pub efforts: Option<Vec<Effort>>,
    accuracy: Accuracy,
    /// Whether any subject may build on it.
    is_used: bool,
    /// A limit of the tilt for the next pass alone.
    lowered: Option<f64>,
}

impl Inheritance {
    pub fn new(efforts: Vec<Effort>, accuracy: Accuracy) -> Self {
        Self { efforts: Some(efforts), accuracy, is_used: true, lowered: None }
    }
}

impl Integrator {
    /// For the pass that is about to be made.
    pub(super) fn take_bearable_tilt(&mut self, starts: Starts) -> f64 {
        let usual = if matches!(starts, Starts::Beside(_)) { ON_SHORT_STEPS * STEEPEST } else { STEEPEST };
        self.inheritance
            .as_mut()
            .filter(|own| own.is_used)
            .map_or(0.0, |own| own.lowered.take().unwrap_or(usual))
    }

    pub fn is_heir(&self) -> bool {
        self.inheritance.as_ref().is_some_and(|own| own.is_used)
    }

    /// That of the earlier fit, while any subject builds on it.
    pub fn inherited_accuracy(&self) -> Option<Accuracy> {
        self.inheritance.as_ref().filter(|_| self.is_heir()).map(|own| own.accuracy)
    }

    /// From the next pass on, every subject is integrated afresh.
    pub fn disinherit(&mut self) {
        self.inheritance.iter_mut().for_each(|own| own.is_used = false);
    }

    /// As [`Self::work_harder`], at a maximum. The `limits` aim somewhat below what is `wanted` in the end.
    pub fn work_harder_at_last(
        &mut self,
        evaluation: &Evaluation,
        covariances: &Covariances,
        limits @ (target, most_points): (Target, f64),
        wanted: Target,
    ) -> bool {
        let Some(mut own) = self.inheritance.take().filter(|own| own.efforts.is_some() || own.is_used) else {
            return self.work_harder(evaluation, covariances, limits);
        };
        let present = target.excess(Accuracy::new(covariances, evaluation.log_likelihood_error));
        let floor = wanted.excess(own.accuracy);
        let is_spent = 2.0 * points(own.efforts.as_ref().unwrap_or(&self.efforts)) > most_points;
        let allowed = if is_spent { (SLACK * floor).max(1.0) } else { 1.0 };
        // As variances, in units of the one that is allowed.
        let [present, floor] = [present, floor].map(|excess| (excess / allowed).powi(2));
        if present <= 1.0 {
            self.inheritance = Some(own);
            return false;
        }
        let is_restoring = own.efforts.take().map(|efforts| self.restore(efforts)).is_some();
        let (mut tilts, mut added, all) = (Vec::new(), 0.0, 2.0 * points(&self.efforts));
        for (integral, share) in evaluation.integrals.iter().zip(evaluation.shares(covariances, target)) {
            let (Some(tilt), points) = (integral.tilt, integral.nodes as f64 / all) else { continue };
            tilts.push((tilt, points));
            added += share * present - points * floor.min(1.0);
        }
        let room = TILTS_SHARE * (1.0 - floor).max(LEAST_ROOM);
        let will_gain = is_restoring && tilts.len() < self.efforts.len();
        if floor > 1.0 || (added <= room && !will_gain) {
            // The tilts are not to blame. Errors from the least effort would overstate what is needed.
            self.epoch += 1;
            if !will_gain {
                self.work_harder(evaluation, covariances, limits);
            }
            return true;
        }
        let share = (room / added.max(room)).min(if will_gain { 1.0 } else { 1.0 - LEAST_RELIEF });
        own.lowered = limit_that_leaves(share, tilts);
        own.is_used &= own.lowered.is_some();
        self.inheritance = Some(own);
        true
    }

    fn restore(&mut self, efforts: Vec<Effort>) {
        let lower = self.efforts.iter_mut().zip(efforts).filter(|(own, then)| own.level() < then.level());
        lower.for_each(|(own, then)| *own = then);
        self.epoch += 1;
    }
}

/// The limit that leaves a `share` of what is added by these `tilts`, each with its share of the points.
/// `None` if too few would be left.
fn limit_that_leaves(share: f64, mut tilts: Vec<(f64, f64)>) -> Option<f64> {
    // Effort went where the error was, so the variance that a subject adds goes as its points.
    let variance = |&(tilt, points): &(f64, f64)| tilt * tilt * points;
    let (mut room, mut kept) = (share * tilts.iter().map(variance).sum::<f64>(), 0.0);
    tilts.sort_by(|a, b| a.0.total_cmp(&b.0));
    let first_beyond = tilts.iter().find(|&own| {
        room -= variance(own);
        kept += own.1;
        share < 1.0 && room <= 0.0
    });
    (kept >= FEWEST_KEPT).then(|| first_beyond.map_or(STEEPEST, |own| own.0.min(STEEPEST)))
}
