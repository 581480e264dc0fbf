//! When a last step towards the maximum is no longer worth a pass.

use super::{FAR, Refinement};
use crate::estimate::{CONVERGED, Maximiser, NewtonStep};
use crate::information::Covariances;
use crate::mixed::model::Model;

/// A step longer than this many standard errors is always taken: where a pass is cheap, and where not.
const LONGEST_LEFT: [f64; 2] = [0.5 * CONVERGED, 0.75 * CONVERGED];

/// Steps may be wandering once they are shorter than this.
const TINY: f64 = 0.1 * CONVERGED;

/// [`TINY`] steps that keep this share of their length are following noise,
/// or a parameter on its way to infinity: Newton's would shrink far faster.
const SLOW_SHRINKAGE: f64 = 0.4;

/// The last step, in standard errors, where a pass is exact or the rank needs a sharp maximum.
pub const SHARP: f64 = 1e-6;

/// Relative errors below this are not resolved, since the grid is cut off.
const RESOLUTION: f64 = 1e-5;

/// A pass with more nodes than this is not made for an error below [`HARMLESS`] times the target.
const DEAR_PASS: usize = 50_000;
const HARMLESS: f64 = 0.6;

/// The share of the target that the integrals and the last step may fill between them.
const FILLED: f64 = 0.99;

/// Sampled points are kept for short steps, which makes them cheap, so the last may add only this share of the error.
const BESIDE_SAMPLING: f64 = 0.25;

/// Newton's step leaves about half its own square over the root of the number of subjects. Above this much,
/// another is likely enough to follow; but the error must be known after so many passes.
const SURELY_SHORT: f64 = 0.03;
const BLIND_PASSES: usize = 3;

/// A sketch's bias is a few hundredths of a standard error with this many subjects, and grows as their root.
const FEW_SUBJECTS: usize = 300;

/// Whether a sketch will do for a pass that is not the last. It will if that `is_far` off, and so needs more in any case.
pub fn can_sketch(model: &Model, is_far: bool) -> bool {
    is_far || model.problem.subjects() <= FEW_SUBJECTS
}

/// Whether a step is below the `tolerance`, or leads nowhere.
pub fn is_within(step: &NewtonStep, search: &Maximiser, tolerance: f64) -> bool {
    step.size < tolerance || (step.size < TINY && step.size > SLOW_SHRINKAGE * search.last_step)
}

impl Refinement<'_> {
    /// Whether the pass after this step will not be the last, so that it need not show its error.
    pub(super) fn needs_two_steps(&self, step: &NewtonStep) -> bool {
        (step.is_concave && self.passes < BLIND_PASSES || step.size > FAR && self.passes < 2 * BLIND_PASSES)
            && step.size.powi(2) > SURELY_SHORT * self.evaluation.sums.subjects.sqrt()
            && !self.model.monitor.is_out_of_time()
    }

    pub(super) fn is_near_enough(
        &self,
        step: &NewtonStep,
        search: &Maximiser,
        covariances: &Covariances,
    ) -> bool {
        is_within(step, search, self.tolerance(covariances))
    }

    /// The step that would change the standard errors by no more than the integrals' error does.
    /// Where the rank can only be told from a sharp maximum, go all the way.
    fn tolerance(&self, covariances: &Covariances) -> f64 {
        let (model, sums) = (&self.model, &self.evaluation.sums);
        if model.problem.subjects() <= model.layout.free.len() {
            return SHARP;
        }
        let is_dear =
            self.evaluation.integrals.iter().map(|integral| integral.nodes).sum::<usize>() > DEAR_PASS;
        let harmless = if is_dear { HARMLESS * self.target().0.standard_error } else { RESOLUTION };
        let allowed = match self.integrator.is_sampling() {
            true => BESIDE_SAMPLING * covariances.worst_error(),
            false => covariances.worst_error().max(harmless),
        };
        let (target, found) = (self.target().0.standard_error, covariances.worst_error());
        let room = ((FILLED * target).powi(2) - found.powi(2)).max((1.0 - FILLED) * target.powi(2));
        // A target that the integrals miss by themselves is no reason to go on.
        let fitting =
            if found < target { room.sqrt() / sums.sensitivity_to_stopping() } else { f64::INFINITY };
        (allowed / sums.sensitivity())
            .min(fitting)
            .min(LONGEST_LEFT[usize::from(is_dear)])
            .min(self.target().0.estimate * (sums.gradient.len() as f64).sqrt())
    }
}
