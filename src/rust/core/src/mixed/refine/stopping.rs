//! Where a search stands, and when it ends. Steps are measured in standard errors.

use super::{Iteration, LocalMaximum, Objective};
use crate::estimate::{CONVERGED, Maximiser, NewtonStep};
use crate::information::{Covariances, Target};

/// After a step this short, the numerical error here is about what it will be at the maximum.
pub const NEAR: f64 = 0.3;

/// Beyond three standard errors, the curvature here does not predict that at the maximum.
pub const FAR: f64 = 3.0;

/// A search that gains less than [`NO_GAIN`] in this many iterations is given up.
const PATIENCE: usize = 15;

/// A rise of the log-likelihood too small to matter to any inference.
const NO_GAIN: f64 = 0.01;

/// Steps are following noise when the log-likelihood's error exceeds this share of their squared length,
/// which is twice what they promise to gain. Noise is not blamed in the first iterations, when more effort
/// would be spent on the wrong point.
const NOISY_SHARE: f64 = 0.1;
pub const FIRST_ITERATIONS: usize = 8;

/// Tiny steps that keep this share of their length are following noise, or a parameter on its way to
/// infinity. Newton's steps towards a maximum would shrink far faster.
const SLOW_SHRINKAGE: f64 = 0.4;
const TINY: f64 = 0.1 * CONVERGED;

/// The tolerance where the integrals are exact. It also holds with no more subjects than parameters, where the
/// score information is singular only at the very maximum.
const SHARP: f64 = 1e-6;

/// Grids are truncated, so they do not resolve relative errors below this.
const RESOLUTION: f64 = 1e-5;

/// A pass with more nodes than this is not made to remove an error below [`HARMLESS`] times the target.
/// This saves a third of the work on a PK study of 100 subjects.
const COSTLY_PASS: usize = 50_000;
const HARMLESS: f64 = 0.6;

/// Short steps reweight a sample, which is cheap, so stopping short may add only this share of its error.
const BESIDE_SAMPLING: f64 = 0.25;

/// The share of the target that the integrals and the step left out may fill between them.
const FILLED: f64 = 0.99;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    /// The last pass was a pilot, so its numerical error is unknown.
    Pilot,
    /// The step is long, and larger than its noise.
    Approaching,
    /// The step is short: what is left is to make the integrals accurate.
    Near,
    /// The step is long, but it fails or is lost in the noise.
    Obstructed,
    /// Nothing has been gained for many iterations.
    Stagnant,
}

/// Whether a `step` is short enough to be taken unchecked. Sampling's first passes are so cheap beside its last that
/// a large study goes on to those sooner.
pub fn is_near(objective: &Objective, step: &NewtonStep) -> bool {
    step.size < if objective.integrator.is_sampling() { objective.for_study_size(NEAR) } else { NEAR }
}

impl Phase {
    pub fn of(objective: &Objective, step: &NewtonStep, search: &Maximiser) -> Self {
        let is_noisy = search.iterations() > FIRST_ITERATIONS
            && objective.evaluation.log_likelihood_error > NOISY_SHARE * step.size.powi(2);
        if search.gain(PATIENCE) < NO_GAIN && step.size > CONVERGED {
            Self::Stagnant
        } else if !objective.evaluation.has_known_error() {
            Self::Pilot
        } else if is_near(objective, step) {
            Self::Near
        } else if search.is_stalled || is_noisy {
            Self::Obstructed
        } else {
            Self::Approaching
        }
    }
}

/// What a run of the maximiser is to achieve, which decides when it stops.
pub enum Goal<'g> {
    /// To come near a maximum, unless that is a `known` one or lies below the `floor`.
    Location { known: &'g [LocalMaximum], floor: f64 },
    /// To reach the maximum, with integrals that meet the target.
    Accuracy,
}

impl Goal<'_> {
    /// Why the search should end here, short of its goal.
    pub fn reason_to_give_up(&self, objective: &Objective, step: &NewtonStep) -> Option<&'static str> {
        if objective.evaluation.has_degenerate_class(&objective.model) {
            return Some("a class has emptied or collapsed");
        }
        self.reason_to_discard(objective, step)
    }

    /// Why the maximum that this `step` leads to is of no interest. Each test saves up to a fifth of a fit's work.
    pub fn reason_to_discard(&self, objective: &Objective, step: &NewtonStep) -> Option<&'static str> {
        let Self::Location { known, floor } = *self else { return None };
        // Twice the gain that the step promises.
        let optimistic = objective.evaluation.log_likelihood + step.size.powi(2);
        let attracts = |maximum: &LocalMaximum| maximum.attracts(&objective.evaluation, optimistic);
        // A limit that is active may yet be released, so the step does not show what is to be gained.
        if !step.is_concave || objective.active_set.limits.iter().any(|limit| limit.is_active) {
            None
        } else if optimistic < floor {
            Some("the maximum ahead lies far below the best")
        } else if !objective.model.has_sharp_kinks() && known.iter().any(attracts) {
            Some("the maximum ahead is already known")
        } else {
            None
        }
    }
}

/// Why no further step is worth a pass, given the `covariances` at the present point.
pub fn reason_to_stop(
    objective: &Objective,
    Iteration { step, search, .. }: &Iteration,
    covariances: &Covariances,
    target: Target,
) -> Option<&'static str> {
    if step.size < tolerance(objective, covariances.worst_error(), target) {
        Some("a further step would change less than the numerical error")
    } else if step.size < TINY && step.size > SLOW_SHRINKAGE * search.last_step {
        Some("the steps are tiny and no longer shrink")
    } else {
        search.is_stalled.then_some("the line search found no higher point")
    }
}

/// Whether a pass takes long enough for a shortcut to pay.
pub fn is_costly(Objective { evaluation, .. }: &Objective) -> bool {
    let nodes: usize = evaluation.integrals.iter().map(|integral| integral.nodes).sum();
    nodes > COSTLY_PASS || evaluation.has_surrogates()
}

/// The longest step that may be left out: one that would change the standard errors by no more than their
/// relative `error` from integration, and keeps the two together within the target.
fn tolerance(objective: &Objective, error: f64, Target(target): Target) -> f64 {
    let Objective { model, evaluation, .. } = objective;
    let has_few_subjects = model.problem.subjects() <= model.layout.free.len();
    if model.is_gaussian() || (has_few_subjects && !evaluation.has_surrogates()) {
        return SHARP;
    }
    let sums = &evaluation.sums;
    let is_costly = is_costly(objective);
    let allowed_change = match (objective.integrator.is_sampling(), is_costly) {
        (true, _) => BESIDE_SAMPLING * error,
        (false, true) => error.max(HARMLESS * target.standard_error),
        (false, false) => error.max(RESOLUTION),
    };
    // Either way the fit must be well within what counts as converged.
    let longest = if is_costly { 0.75 * CONVERGED } else { 0.5 * CONVERGED };
    let tolerance = (allowed_change / sums.sensitivity())
        .min(longest)
        .min(target.estimate * (sums.gradient.len() as f64).sqrt());
    // A target that the integrals miss by themselves is no reason to go on.
    if error >= target.standard_error {
        return tolerance;
    }
    let room = (FILLED * target.standard_error).powi(2) - error.powi(2);
    let room = room.max((1.0 - FILLED) * target.standard_error.powi(2));
    tolerance.min(room.sqrt() / sums.sensitivity_to_stopping())
}
