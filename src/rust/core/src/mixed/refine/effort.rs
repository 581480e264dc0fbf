//! How accurate the integrals should be, and how much work that may take.

use super::{FAR, Goal, Refinement};
use crate::Result;
use crate::error::in_time;
use crate::estimate::{CONVERGED, Marginal, Maximiser, NewtonStep};
use crate::information::{Accuracy, Covariances, Inference, Noise, Perturbation, Target};
use crate::linalg::add_scaled;
use crate::runtime::Progress;
use rand::RngExt;

/// How often every subject's effort is raised to see whether a flat direction is real.
const SECOND_LOOKS: usize = 2;

/// Unless a precision is asked for, a run over all subjects may take this many operations for each of
/// them, or for each of [`FEW_SUBJECTS`]. The error falls ever more slowly, so beyond that it does not pay.
const ALLOWANCE: f64 = 4e7;
const FEW_SUBJECTS: usize = 100;

/// What a sampled point costs beside the model's own operations.
const POINT_OVERHEAD: usize = 400;

/// The search for a maximum may take this share of that, reached in at most so many rises.
const SEARCH_SHARE: f64 = 0.1;
const UNBLURRINGS: usize = 3;

/// A search with sound derivatives is near its end after this many passes.
const FEW_PASSES: usize = 3;

/// Sampling aims this many times below its target, since the last steps add a little to the error.
const MARGIN: f64 = 1.15;

/// How often it may go on after it seemed done.
const ENCORES: usize = 3;

/// Kept points are stale once steps have multiplied their error by this. They are drawn again at most so often.
const STALE: f64 = 2.0;
const REDRAWINGS: usize = 6;

/// Draws of the estimates' error: with these, what it does is known to about a third.
const KNOCKS: usize = 6;

/// The share of the target that is left to errors which the runs do not show.
const UNSEEN: f64 = 0.05;

/// The parts of a progress bar.
const PARTS: usize = 100;

impl Refinement<'_> {
    pub fn target(&self) -> Target {
        Target::new(self.model.problem.subjects(), self.integrator.is_sampling(), self.precision)
    }

    /// The most points to sample in one run over all subjects.
    fn most_points(&self) -> f64 {
        if self.precision.is_some() {
            return f64::INFINITY;
        }
        ALLOWANCE * self.model.problem.subjects().max(FEW_SUBJECTS) as f64 / self.point_cost()
    }

    /// The operations for one sampled point.
    pub(super) fn point_cost(&self) -> f64 {
        let (model, subjects) = (&self.model, self.model.problem.subjects());
        let tape = model.code.offsets.as_ref().map_or(&model.code.by_locals, |offsets| &offsets.by_others);
        (model.row_cost(tape) * model.table.observed.len() / subjects + POINT_OVERHEAD) as f64
    }

    /// Draws the points again if they have gone stale, as they soon do where a step moves narrow integrands.
    /// Further steps would only follow their noise. True if it did.
    pub(super) fn redraw(&mut self, search: &mut Maximiser) -> Result<bool> {
        if !self.integrator.is_sampling() || self.redrawings == REDRAWINGS {
            return Ok(false);
        }
        let now = Accuracy::new(&self.inference(false)?.covariances, self.evaluation.log_likelihood_error);
        let Some(then) = self.when_drawn.filter(|_| self.drift > 0.0) else {
            self.when_drawn = Some(now);
            return Ok(false);
        };
        let target = match self.goal {
            Goal::Location { .. } => Target::for_search(self.model.problem.subjects()),
            Goal::Accuracy => self.target(),
        };
        let is_stale = self.drift > CONVERGED && target.excess(now) > STALE * target.excess(then).max(1.0);
        if is_stale {
            self.redrawings += 1;
            search.forget_steps();
            self.integrate_again(false)?;
        }
        Ok(is_stale)
    }

    /// Samples more points where their noise would steer the search. True if it did.
    pub(super) fn unblur(&mut self, step: &NewtonStep, search: &mut Maximiser) -> Result<bool> {
        let is_lingering = search.log_likelihoods.len() > FEW_PASSES;
        if !self.integrator.is_sampling()
            || self.unblurrings == UNBLURRINGS
            || (step.size > FAR && !is_lingering)
        {
            return Ok(false);
        }
        let (covariances, most_points) =
            (self.inference(false)?.covariances, SEARCH_SHARE * self.most_points());
        let is_raised = match step.is_concave {
            true => self.integrator.increase_effort(
                &self.evaluation,
                &covariances,
                (Target::for_search(self.model.problem.subjects()), most_points),
            ),
            false => is_lingering && self.integrator.increase_all_efforts(most_points),
        };
        if is_raised {
            self.unblurrings += 1;
            search.forget_steps();
            self.integrate_again(false)?;
        }
        Ok(is_raised)
    }

    /// Where noise would have left the estimates, in a few draws of it; none unless it comes from sampling.
    fn perturbations(&mut self, step: &NewtonStep) -> Result<Vec<Perturbation>> {
        let mut perturbations = Vec::new();
        for draw in (0..KNOCKS).filter(|_| step.is_concave).take(if self.integrator.is_sampling() {
            KNOCKS
        } else {
            0
        }) {
            let mut rng = self.seed.branch("perturbations").child(draw).generator();
            let signs: Vec<f64> =
                self.evaluation.integrals.iter().map(|_| if rng.random() { 1.0 } else { -1.0 }).collect();
            let mut pull = vec![0.0; step.direction.len()];
            for (source, &sign) in signs.iter().enumerate() {
                self.evaluation
                    .noise(&self.model)
                    .score_errors(source, &mut |_, _, error| add_scaled(&mut pull, sign, error));
            }
            let Some((moved, _)) = self.try_step(&step.covariance.apply(&pull))? else {
                return Ok(Vec::new());
            };
            let present = std::mem::replace(&mut self.evaluation, moved);
            // The noise would have made that point the maximum, so it has the slope of this one.
            self.evaluation.sums.gradient.clone_from(&present.sums.gradient);
            let there = self.reparametrisation().and_then(|change| self.inference_by(&change, true));
            self.evaluation = present;
            perturbations.push(Perturbation { signs, moved: there?.covariances });
        }
        Ok(perturbations)
    }

    /// What is reported at the end of a search, with all that is known of its numerical error.
    pub fn final_inference(&mut self) -> Result<Inference> {
        if let Some(inference) = self.settled.clone().filter(|_| self.runaways.is_empty()) {
            return Ok(inference);
        }
        let step = self.maximiser().step(self)?;
        let mut inference = self.inference_by(&self.reparametrisation()?, step.size < CONVERGED)?;
        if step.size < CONVERGED {
            let perturbations = in_time(self.perturbations(&step))?.unwrap_or_default();
            if !perturbations.is_empty() {
                inference.covariances.allow_for_perturbations(
                    &perturbations,
                    &self.evaluation.sums,
                    &self.evaluation.noise(&self.model),
                );
            }
            inference.covariances.allow_for(step.size, &self.evaluation.sums);
            let cut_off = self.integrator.truncated_share()
                * self.evaluation.cancellation(&self.model, &step.covariance);
            inference.covariances.add_bias(cut_off.min(UNSEEN * self.target().0.standard_error));
        }
        Ok(inference)
    }

    /// Climbs to the maximum, and makes the integrals there accurate.
    pub fn maximise(&mut self) -> Result<()> {
        self.climb(Goal::Accuracy)?;
        while in_time(self.check_solver())? == Some(true) {
            self.climb(Goal::Accuracy)?;
        }
        // The whole error of sampling is known only at the end, and may call for more.
        for _ in 0..if self.integrator.is_sampling() { ENCORES } else { 0 } {
            let inference = self.final_inference()?;
            let shortfall = inference.covariances.worst_error() / self.target().0.standard_error;
            let (covariances, Target(aim)) = (self.inference(false)?.covariances, self.aim());
            let target =
                Target(Accuracy { standard_error: covariances.worst_error() / (MARGIN * shortfall), ..aim });
            let limits = (target, self.most_points());
            if shortfall <= 1.0
                || self.model.monitor.is_out_of_time()
                || !self.integrator.increase_effort(&self.evaluation, &covariances, limits)
            {
                self.settled = Some(inference);
                break;
            }
            if in_time(self.integrate_again(false))?.is_some() {
                self.climb(Goal::Accuracy)?;
            }
        }
        Ok(())
    }

    /// The target for the errors that show during a search.
    fn aim(&self) -> Target {
        let Target(wanted) = self.target();
        let margin = if self.integrator.is_sampling() { MARGIN } else { 1.0 };
        Target(Accuracy { standard_error: wanted.standard_error / margin, ..wanted })
    }

    /// Raises the effort for the next pass. False if the target is met, or if more does not pay.
    pub(super) fn increase_effort(&mut self, covariances: &Covariances, step: &NewtonStep) -> bool {
        let is_widened = self.widen(step);
        self.add_effort(covariances) || is_widened
    }

    /// All runs of a grid leave out the same tails, so that error does not show and must be ruled out.
    /// True if the next pass reaches further for it.
    pub(super) fn widen(&mut self, step: &NewtonStep) -> bool {
        let cancellation = self.evaluation.cancellation(&self.model, &step.covariance);
        self.integrator.widen_grids(UNSEEN * self.target().0.standard_error / cancellation)
    }

    fn add_effort(&mut self, covariances: &Covariances) -> bool {
        let accuracy = Accuracy::new(covariances, self.evaluation.log_likelihood_error);
        // The work needed goes about as the inverse of the error.
        let done = (PARTS as f64 / self.target().excess(accuracy).max(1.0)) as usize;
        let error = Some(accuracy.standard_error);
        self.model.monitor.show(Progress { stage: "Integrating", done, total: PARTS, error });
        if self.integrator.is_sampling()
            && self.target().excess(accuracy) <= 1.0
            && !covariances.is_noise_limited
        {
            return false;
        }
        if covariances.is_noise_limited && self.second_looks < SECOND_LOOKS {
            self.second_looks += 1;
            return self.integrator.increase_all_efforts(self.most_points());
        }
        self.integrator.increase_effort(&self.evaluation, covariances, (self.aim(), self.most_points()))
    }
}
