//! How accurate the integrals should be, how much work that may take, and when a sample is drawn again.

use super::solver::SolverError;
use super::stopping::{FAR, Goal, Phase};
use super::{Iteration, Objective, Strategy, numerical_error};
use crate::Result;
use crate::estimate::{CONVERGED, NewtonStep};
use crate::information::{Accuracy, Covariances, Inference, Target};
use crate::log::Decision;
use crate::mixed::marginal::Starts;
use crate::mixed::model::Model;
use crate::runtime::Progress;

/// Unless a precision is asked for, one run of the rule over all subjects may take this many operations for each subject.
/// A smaller study counts as [`BUDGETED_SUBJECTS`]. The error falls ever more slowly, so beyond that more does not pay.
const BUDGET: f64 = 4e7;
const BUDGETED_SUBJECTS: usize = 100;

/// A final error of this many times the target would draw a warning, so it gets [`RESERVE`] times the budget. Sampling
/// gets that factor again if the error stays so large. With neither, a two-compartment fit of the warfarin data has
/// the warning from four seeds of five. Of four seeds that were hard, three kept it without the second.
const NEAR_WARNING: f64 = 1.8;
const RESERVE: f64 = 4.0;

/// The operations that a sampled point costs beside the model's.
const POINT_OVERHEAD: f64 = 400.0;

/// Sampling aims this many times below its target, since the last steps add a little to the error.
const MARGIN: f64 = 1.15;

/// A sample serves within this many standard errors of where it was drawn, unless reweighting has multiplied
/// its error by [`STALE`]. With a new sample at every step, fits of a few seconds take many minutes.
const SAMPLE_RANGE: f64 = 1.0;
const STALE: f64 = 2.0;

/// After a move of this many standard errors a subject may have modes that were not there before. A grid grows
/// towards them by itself, so sampling must look sooner. Without this search a five-effect PK fit takes twice the
/// work.
const NEW_MODES_ON_GRIDS: f64 = 5.0;
const NEW_MODES_IN_SAMPLES: f64 = 2.0;

/// At a precision finer than this the slightest modes matter, so they are looked for again in any case.
const FINE: f64 = 1e-3;

/// After a step of length `s` on `n` subjects, the next is about `s² / (2 sqrt(n))`. If `s² / sqrt(n)` is above
/// this, that next step will be taken, so the pass before it can be a pilot. This saves a tenth of a saturable PK
/// fit's work.
const ANOTHER_STEP: f64 = 0.03;
const MOST_PILOTS: usize = 3;

/// A coarse grid's bias is a few hundredths of a standard error with this many subjects, and grows as their root.
const COARSE_SUBJECTS: usize = 300;

/// How often each kind of increase may still be made. The limits only end searches that are lost.
struct Allowance {
    /// Of a stale sample.
    redraws: usize,
    /// Of every subject's effort, to see whether a flat direction is real.
    for_rank: usize,
    /// After the search seemed done.
    at_the_end: usize,
}

pub struct AccuracyControl {
    /// The relative error of a standard error that the caller asked for.
    pub precision: Option<f64>,
    allowance: Allowance,
    /// How many times the budget a final error that is near a warning has been given.
    budgets: f64,
    /// The error that the present sample gave where it was drawn.
    when_drawn: Option<Accuracy>,
    /// [`Objective::distance`] at the last wide search for the subjects' modes.
    last_mode_search: f64,
    /// The final inference, if [`Self::review_final_error`] has made it.
    reviewed: Option<Inference>,
}

/// Whether a coarse grid will do for a pilot pass that is near the maximum.
pub fn bears_coarse_grids(model: &Model) -> bool {
    model.problem.subjects() <= COARSE_SUBJECTS
}

/// Whether the end of a `step` is too far from where the sample was drawn.
pub fn needs_new_sample(objective: &Objective, step: &NewtonStep) -> bool {
    objective.distance_from_sample + step.size > objective.for_study_size(SAMPLE_RANGE)
}

/// The operations for one sampled point.
fn point_cost(Objective { model, evaluation, .. }: &Objective) -> f64 {
    let tape = model.code.offsets.as_ref().map_or(&model.code.by_locals, |offsets| &offsets.by_others);
    let of_subject = |subject: usize| {
        let rows = model.table.rows(subject).len();
        match evaluation.likeliest(subject).1.surrogate_cost() {
            Some(surrogate) => surrogate + (rows * tape.row_cost()) as f64,
            None => (rows * model.row_cost(tape)) as f64,
        }
    };
    let subjects = model.problem.subjects();
    (0..subjects).map(of_subject).sum::<f64>() / subjects as f64 + POINT_OVERHEAD
}

impl Strategy for AccuracyControl {
    fn on_every_iteration(
        &mut self,
        objective: &mut Objective,
        iteration: &Iteration,
    ) -> Result<Option<Decision>> {
        let decision = if objective.integrator.is_sampling() {
            self.redraw_if_stale(objective, iteration.goal, &objective.covariances()?)
        } else {
            (iteration.phase == Phase::Pilot && iteration.search.is_stalled)
                .then(|| Decision::new("integrate again", "the line search failed after a pilot pass"))
        };
        decision.map(|decision| objective.reintegrate().map(|()| decision)).transpose()
    }

    fn near_maximum(&mut self, objective: &mut Objective, _: &Iteration) -> Result<Option<Decision>> {
        let range =
            if objective.integrator.is_sampling() { NEW_MODES_IN_SAMPLES } else { NEW_MODES_ON_GRIDS };
        if objective.distance - self.last_mode_search <= objective.for_study_size(range)
            || objective.model.is_gaussian()
        {
            return Ok(None);
        }
        self.last_mode_search = objective.distance;
        let Objective { model, evaluation, integrator, .. } = objective;
        let again = integrator.evaluate(model, &evaluation.working, Starts::Around(evaluation))?;
        objective.replace_evaluation(again)?;
        Ok(Some(Decision::new("search for modes", "the subjects may have new modes after so long a move")))
    }
}

impl AccuracyControl {
    pub fn new(model: &Model, precision: Option<f64>) -> Self {
        let is_search_due = model.is_deeply_nested() || precision.is_some_and(|precision| precision < FINE);
        Self {
            precision,
            allowance: Allowance { redraws: 6, for_rank: 2, at_the_end: 3 },
            budgets: 1.0,
            when_drawn: None,
            last_mode_search: if is_search_due { f64::NEG_INFINITY } else { 0.0 },
            reviewed: None,
        }
    }

    pub fn target(&self, objective: &Objective) -> Target {
        let Objective { model, integrator, .. } = objective;
        if model.layout.free.is_empty() {
            return Target::for_held_values(model.problem.subjects());
        }
        Target::new(model.problem.subjects(), integrator.is_sampling(), self.precision)
    }

    /// The target for the errors that show during a search.
    fn aim(&self, objective: &Objective) -> Target {
        let Target(wanted) = self.target(objective);
        let margin = if objective.integrator.is_sampling() { MARGIN } else { 1.0 };
        Target(Accuracy { standard_error: wanted.standard_error / margin, ..wanted })
    }

    /// The most points to sample in one run over all subjects, with so many `budgets`.
    fn most_points(&self, objective: &Objective, budgets: f64) -> f64 {
        let subjects = objective.model.problem.subjects().max(BUDGETED_SUBJECTS) as f64;
        match self.precision {
            Some(_) => f64::INFINITY,
            None => budgets * BUDGET * subjects / point_cost(objective),
        }
    }

    /// A sample soon goes stale where steps move narrow integrands, and further steps would follow its noise.
    /// Without redrawing, a six-effect PK fit ends with 2.5 times the numerical error.
    fn redraw_if_stale(
        &mut self,
        objective: &Objective,
        goal: &Goal,
        covariances: &Covariances,
    ) -> Option<Decision> {
        let now = Accuracy::new(covariances, objective.evaluation.log_likelihood_error);
        let Some(then) = self.when_drawn.filter(|_| objective.distance_from_sample > 0.0) else {
            self.when_drawn = Some(now);
            return None;
        };
        let target = match goal {
            Goal::Location { .. } => Target::for_search(objective.model.problem.subjects()),
            Goal::Accuracy => self.target(objective),
        };
        let is_stale = objective.distance_from_sample > CONVERGED
            && target.excess(now) > STALE * target.excess(then).max(1.0);
        (is_stale && spend(&mut self.allowance.redraws))
            .then(|| Decision::new("draw a new sample", "reweighting has doubled the numerical error"))
    }

    /// After a pilot pass, sets up the passes of the line search. True if they are to be pilots too, which saves a
    /// fifth of the work of adding a strong covariate. Widening the grids now spares a pass later: a separated
    /// logistic fit takes five times the work without it.
    pub fn prepare_step(&self, objective: &mut Objective, Iteration { step, phase, .. }: &Iteration) -> bool {
        if *phase != Phase::Pilot {
            return false;
        }
        // The error must be known in the end, so pilots are limited. Nearby, they end where it is not concave.
        let most_pilots =
            if step.size > FAR { 2 * MOST_PILOTS } else { usize::from(step.is_concave) * MOST_PILOTS };
        let are_pilots = objective.passes < most_pilots
            && step.size.powi(2) > ANOTHER_STEP * objective.evaluation.sums.subjects.sqrt();
        if !are_pilots && step.is_concave && step.size < SAMPLE_RANGE {
            self.widen_grids(objective, step);
        }
        are_pilots
    }

    /// Near the maximum: increases the effort if the target is missed, and integrates again. Where the step is
    /// still worth taking, that pass is made at its end, which halves the work of a five-effect PK fit.
    pub fn meet_target(
        &mut self,
        objective: &mut Objective,
        iteration: &Iteration,
        covariances: &Covariances,
    ) -> Result<Option<Decision>> {
        let Some(decision) = self.increase(objective, iteration.step, covariances) else { return Ok(None) };
        objective.reintegrate_after(Some(iteration.step).filter(|_| iteration.phase == Phase::Near))?;
        Ok(Some(decision))
    }

    /// The same with no step. False if the target is met, or if more effort does not pay.
    pub fn increase_in_place(&mut self, objective: &mut Objective) -> Result<bool> {
        let (step, covariances) = (objective.step()?, objective.covariances()?);
        let is_increased = self.increase(objective, &step, &covariances).is_some();
        if is_increased {
            objective.reintegrate()?;
        }
        Ok(is_increased)
    }

    /// Increases the effort of the next pass, if the target is missed and more effort pays.
    pub fn increase(
        &mut self,
        objective: &mut Objective,
        step: &NewtonStep,
        covariances: &Covariances,
    ) -> Option<Decision> {
        if objective.model.is_gaussian() {
            return None;
        }
        let is_widened = self.widen_grids(objective, step);
        let accuracy = Accuracy::new(covariances, objective.evaluation.log_likelihood_error);
        let excess = self.target(objective).excess(accuracy);
        // The work needed goes about as the inverse of the error.
        let done = (100.0 / excess.max(1.0)) as usize;
        let error = Some(accuracy.standard_error);
        objective.model.monitor.show(Progress { stage: "Integrating", done, total: 100, error });

        let aim = self.aim(objective);
        // Sampling's error is known only at the end, and gets its reserve there.
        let has_reserve = !objective.integrator.is_sampling() && excess > NEAR_WARNING;
        let most_points = self.most_points(objective, if has_reserve { RESERVE } else { 1.0 });
        let Objective { evaluation, integrator, .. } = objective;
        let reason = if covariances.is_noise_limited && spend(&mut self.allowance.for_rank) {
            integrator
                .increase_all_efforts(most_points)
                .then(|| "the noise hides whether a direction is flat".into())
        } else if integrator.is_sampling() && excess <= 1.0 && !covariances.is_noise_limited {
            None
        } else {
            integrator
                .increase_effort(evaluation, covariances, aim, most_points)
                .then(|| describe_excess(excess))
        };
        let widening =
            || Decision::new("widen the grids", "their truncation could show in the standard errors");
        reason
            .map(|reason| Decision::new("increase the effort", reason))
            .or_else(|| is_widened.then(widening))
    }

    /// All runs of a grid leave out the same tails, so that error does not show and must be ruled out. The
    /// cancellation in Louis' formula magnifies it.
    fn widen_grids(&self, objective: &mut Objective, step: &NewtonStep) -> bool {
        let cancellation = objective.evaluation.cancellation(&objective.model, &step.covariance);
        let allowed = numerical_error::allowed_truncation(self.target(objective));
        objective.integrator.widen_grids(allowed / cancellation)
    }

    /// The whole error of sampling is known only at the maximum. If it misses the target, this integrates again
    /// with more effort, after which the search must go on. Without this, a PK/PD fit ends 60% above its target.
    pub fn review_final_error(
        &mut self,
        objective: &mut Objective,
        solver_error: &SolverError,
    ) -> Result<Option<Decision>> {
        if !objective.integrator.is_sampling() || !spend(&mut self.allowance.at_the_end) {
            return Ok(None);
        }
        let inference = self.final_inference(objective)?;
        let excess = inference.covariances.worst_error() / self.target(objective).0.standard_error;
        let covariances = objective.covariances()?;
        let standard_error = covariances.worst_error() / (MARGIN * excess);
        let aim = Target(Accuracy { standard_error, ..self.aim(objective).0 });
        // The warning counts the solver's error too.
        let mut whole = inference.clone();
        solver_error.add_to(&mut whole);
        let is_near_warning =
            whole.covariances.worst_error() > NEAR_WARNING * self.target(objective).0.standard_error;
        if is_near_warning {
            self.budgets = (self.budgets * RESERVE).min(RESERVE * RESERVE);
        }
        let most_points = self.most_points(objective, if is_near_warning { self.budgets } else { 1.0 });
        if excess <= 1.0
            || !objective.integrator.increase_effort(&objective.evaluation, &covariances, aim, most_points)
        {
            self.reviewed = Some(inference);
            return Ok(None);
        }
        objective.reintegrate()?;
        Ok(Some(Decision::new("increase the effort", describe_excess(excess))))
    }

    pub fn final_inference(&mut self, objective: &mut Objective) -> Result<Inference> {
        match self.reviewed.take().filter(|_| objective.active_set.diverging.is_empty()) {
            Some(inference) => Ok(inference),
            None => numerical_error::at_maximum(objective, self.target(objective)),
        }
    }
}

fn describe_excess(excess: f64) -> String {
    format!("the numerical error is {excess:.2} times its target")
}

/// Takes one from a `count`. False if none was left.
fn spend(count: &mut usize) -> bool {
    count.checked_sub(1).map(|left| *count = left).is_some()
}
