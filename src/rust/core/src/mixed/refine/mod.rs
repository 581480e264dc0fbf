//! Newton's method on the integrated likelihood, which finishes what SAEM began.
//!
//! Each iteration computes Newton's step and offers it to five [`Strategy`] parts in turn. The first part that
//! changes something ends the iteration, and the step is computed again. If none does, the step is taken or the
//! search ends. Every outcome goes to the log with its reason.
//!
//! | part | decides |
//! | --- | --- |
//! | [`Restriction`] | when REML's adjustment is differentiated again |
//! | [`Parameterisation`] | which random effects are non-centred, and which variances are zero |
//! | [`AccuracyControl`] | how many points the integrals get, and when they are drawn again |
//! | [`Boundary`] | which parameters are held on a bound or at infinity |
//! | [`Kinks`] | how to climb where the gradient jumps |
//!
//! A *pass* integrates over every subject once. It runs each rule twice, to show the numerical error, unless it is
//! a *pilot pass*. A *slot* is a position in the whole parameter vector, and an *entry* one among the slots that
//! move. *Working* values are on the scales on which steps are taken. The lengths of steps are in standard errors.

mod accuracy;
mod active_set;
mod boundary;
mod checks;
mod kinks;
mod local_maximum;
mod non_centring;
mod numerical_error;
mod objective;
mod parameterisation;
mod restricted;
mod second_order;
mod solver;
mod stopping;
#[cfg(test)]
mod tests;
mod unsolved;

pub use checks::{hold_diverging, not_smooth};
pub use local_maximum::LocalMaximum;
pub use objective::Objective;
pub use restricted::Adjustment;
pub use unsolved::unsolved;

use crate::Result;
use crate::error::in_time;
use crate::estimate::{CONVERGED, LogLikelihood, Marginal, Maximiser, NewtonStep, Next};
use crate::information::{Inference, Sums, Target};
use crate::linalg::Matrix;
use crate::log::Decision;
use crate::mixed::marginal::{Evaluation, Integrator, Starts};
use crate::mixed::model::Model;
use crate::runtime::Seed;
use accuracy::AccuracyControl;
use active_set::ActiveSet;
use boundary::Boundary;
use kinks::Kinks;
use parameterisation::Parameterisation;
use restricted::Restriction;
use solver::SolverError;
use stopping::{Goal, Phase};

/// Sound fits take a handful of iterations; this many only end a search that is lost.
const MOST_ITERATIONS: usize = 80;

/// What a part is told of the present iteration.
struct Iteration<'s> {
    step: &'s NewtonStep,
    search: &'s Maximiser,
    phase: Phase,
    goal: &'s Goal<'s>,
}

/// A part of the maximiser. Each method returns its decision if it changed the objective, and else `None`.
trait Strategy {
    fn on_every_iteration(
        &mut self,
        objective: &mut Objective,
        iteration: &Iteration,
    ) -> Result<Option<Decision>>;

    /// Called once the steps are short, or no longer gain.
    fn near_maximum(&mut self, _: &mut Objective, _: &Iteration) -> Result<Option<Decision>> {
        Ok(None)
    }
}

type Hook = fn(&mut dyn Strategy, &mut Objective, &Iteration) -> Result<Option<Decision>>;

/// One local maximisation.
pub struct Refinement<'a> {
    pub objective: Objective<'a>,
    parameterisation: Parameterisation,
    accuracy: AccuracyControl,
    boundary: Boundary,
    kinks: Kinks,
    solver_error: SolverError,
    /// The maximum from which REML set out.
    pub unrestricted_maximum: Option<f64>,
}

impl<'a> Refinement<'a> {
    /// At given values, which need not be a maximum nor within the bounds.
    pub fn at(model: Model<'a>, working: &[f64], seed: Seed) -> Result<Self> {
        let integrator = Integrator::new(&model, seed);
        let tolerance = solver::tolerance_for(&model, None);
        let model = model.with_accuracy_to_measure(tolerance);
        let objective =
            Objective::new(model, integrator, ActiveSet::default(), working, Starts::Everywhere(None), seed)?;
        Ok(Self::new(objective, None))
    }

    /// At a start, which is moved within the bounds and gets a pilot pass. The search for the subjects' modes
    /// begins from the chains' `states`, a column per subject, if there are any.
    pub fn starting(
        model: Model<'a>,
        start: &[f64],
        states: Option<&Matrix>,
        seed: Seed,
        precision: Option<f64>,
    ) -> Result<Self> {
        let mut integrator = Integrator::new(&model, seed);
        integrator.pilot_next_pass(states.is_none() || accuracy::bears_coarse_grids(&model));
        let active_set = ActiveSet::with_bounds(&model);
        let start = active_set.projected(&model, &active_set::with_feasible_covariances(&model, start)?);
        let tolerance = solver::search_tolerance(&model, precision);
        let model = model.with_accuracy_to_measure(tolerance);
        // Deep nesting makes a wide search as dear as twenty passes, so it is made only once, near the maximum.
        let starts = if model.is_deeply_nested() { Starts::Mean } else { Starts::Everywhere(states) };
        let objective = Objective::new(model, integrator, active_set, &start, starts, seed)?;
        Ok(Self::new(objective, precision))
    }

    fn new(objective: Objective<'a>, precision: Option<f64>) -> Self {
        Self {
            accuracy: AccuracyControl::new(&objective.model, precision),
            objective,
            parameterisation: Parameterisation,
            boundary: Boundary::default(),
            kinks: Kinks::default(),
            solver_error: SolverError::default(),
            unrestricted_maximum: None,
        }
    }

    /// The numerical error aimed for.
    pub fn target(&self) -> Target {
        self.accuracy.target(&self.objective)
    }

    /// Climbs until the maximum's log-likelihood is known. `None` if the maximum is a `known` one, or lies below
    /// the `floor`.
    pub fn locate(&mut self, known: &[LocalMaximum], floor: f64) -> Result<Option<LocalMaximum>> {
        let goal = Goal::Location { known, floor };
        self.climb(&goal)?;
        let step = self.objective.step()?;
        let found = LocalMaximum::ahead_of(&self.objective, &step);
        let is_new = !known.iter().any(|other| other.is_same(&found));
        Ok((is_new && goal.reason_to_discard(&self.objective, &step).is_none()).then_some(found))
    }

    /// As [`Self::maximise`], from a start that may be far off. The way there is made at the search's tolerance.
    pub fn locate_and_maximise(&mut self) -> Result<()> {
        if solver::is_searching(&self.objective.model, self.accuracy.precision) {
            self.locate(&[], f64::NEG_INFINITY)?;
        }
        self.maximise()
    }

    /// Climbs to the maximum, and makes the integrals there accurate. It may end short of either, as when time is
    /// up: the final step's length and the numerical error tell.
    pub fn maximise(&mut self) -> Result<()> {
        self.objective.model.monitor.begin_stage("refinement");
        in_time(self.end_search())?;
        self.climb(&Goal::Accuracy)?;
        let maximum = self.objective.evaluation.log_likelihood;
        if let Some(decision) = in_time(Restriction::expand(&mut self.objective))?.flatten() {
            self.unrestricted_maximum = Some(maximum);
            // REML may raise a variance that had no reason to leave zero.
            self.objective.active_set.zeroed.clear();
            self.log(decision);
            self.climb(&Goal::Accuracy)?;
        }
        // The solver's error belongs to the last pass, so it is measured again after each.
        loop {
            if !self.tighten_solver()? {
                let review =
                    in_time(self.accuracy.review_final_error(&mut self.objective, &self.solver_error))?;
                let Some(decision) = review.flatten() else { return Ok(()) };
                self.log(decision);
            }
            self.climb(&Goal::Accuracy)?;
        }
    }

    /// Goes on to the solver's tolerance for the results, and integrates again with the effort that the search's errors
    /// call for. Where Newton's step is short, that pass is made at its end.
    fn end_search(&mut self) -> Result<()> {
        let (objective, precision) = (&mut self.objective, self.accuracy.precision);
        if !solver::is_searching(&objective.model, precision) {
            return Ok(());
        }
        let (step, covariances) = (objective.step()?, objective.covariances()?);
        let is_near = stopping::is_near(objective, &step) && step.is_concave;
        let increase = is_near.then(|| self.accuracy.increase(objective, &step, &covariances)).flatten();
        objective.model.program.solver_options.tolerance = solver::tolerance_for(&objective.model, precision);
        let is_safe = is_near && objective.trusted_share(&step.direction) >= 1.0;
        objective.reintegrate_after(is_safe.then_some(&step))?;
        self.log(Decision::new(
            "tighten the tolerance",
            "the equations were solved only well enough for the search",
        ));
        increase.into_iter().for_each(|decision| self.log(decision));
        Ok(())
    }

    /// Makes the integrals accurate at the present point, without moving it.
    pub fn integrate_accurately(&mut self) -> Result<()> {
        self.parameterisation.choose(&mut self.objective)?;
        for _ in 0..MOST_ITERATIONS {
            if in_time(self.accuracy.increase_in_place(&mut self.objective))? != Some(true) {
                break;
            }
        }
        in_time(Restriction::expand(&mut self.objective))?;
        while self.tighten_solver()? {}
        Ok(())
    }

    /// The information and covariances to report, with all that is known of their numerical error; and the
    /// error of the log-likelihood.
    pub fn inference(&mut self, was_maximised: bool) -> Result<(Inference, f64)> {
        let objective = &mut self.objective;
        let mut inference = match was_maximised {
            true => self.accuracy.final_inference(objective)?,
            false => objective.inference_at(&objective.evaluation, objective.step()?.size < CONVERGED)?,
        };
        self.solver_error.add_to(&mut inference);
        if objective.model.monitor.was_cut_short() {
            // A converged search has allowed for its last step already.
            let distance = Some(objective.step()?.size).filter(|&distance| distance >= CONVERGED);
            inference.covariances.allow_for(distance.unwrap_or(0.0), &objective.evaluation.sums);
        }
        Ok((inference, objective.evaluation.log_likelihood_error.hypot(self.solver_error.log_likelihood)))
    }

    fn tighten_solver(&mut self) -> Result<bool> {
        let target = self.target();
        let decision =
            in_time(self.solver_error.review(&mut self.objective, target, self.accuracy.precision))?
                .flatten();
        Ok(decision.map(|decision| self.log(decision)).is_some())
    }

    fn climb(&mut self, goal: &Goal) -> Result<()> {
        self.objective.model.monitor.report("Integrating", 0, 1);
        let mut search = Maximiser::new(MOST_ITERATIONS);
        if in_time(search.run(&mut Climb { refinement: self, goal, has_pilot_trials: false }))?.is_none() {
            self.log(Decision::new("stop", "the time limit has passed"));
        }
        self.objective.draws_new_sample = false;
        Ok(())
    }

    /// One iteration's outcome, and the reason for it.
    fn decide(&mut self, iteration: &Iteration) -> Result<(Next, Decision)> {
        let Iteration { step, phase, goal, .. } = *iteration;
        let stop = |reason: &str| Ok((Next::Stop, Decision::new("stop", reason)));
        if let Some(reason) = goal.reason_to_give_up(&self.objective, step) {
            return stop(reason);
        }
        checks::refuse_exact_zeros(&mut self.objective)?;
        if let Some(decision) = self.first_to_act(iteration, |part, a, b| part.on_every_iteration(a, b))? {
            return Ok((Next::Reconsider, decision));
        }
        if phase == Phase::Stagnant {
            return stop("the log-likelihood has not risen for many iterations");
        }
        if matches!(phase, Phase::Near | Phase::Obstructed) {
            if let Some(decision) = self.first_to_act(iteration, |part, a, b| part.near_maximum(a, b))? {
                return Ok((Next::Reconsider, decision));
            }
            if matches!(goal, Goal::Location { .. }) {
                return stop("the maximum is located well enough to compare it with others");
            }
            let covariances = self.objective.covariances()?;
            if let Some(decision) = self.accuracy.meet_target(&mut self.objective, iteration, &covariances)? {
                return Ok((Next::Reconsider, decision));
            }
            if let Some(reason) =
                stopping::reason_to_stop(&self.objective, iteration, &covariances, self.target())
            {
                return stop(reason);
            }
        }
        let reason = format!("the maximum is about {:.3} standard errors away", step.size);
        Ok((Next::Step, Decision::new("Newton step", reason)))
    }

    fn first_to_act(&mut self, iteration: &Iteration, hook: Hook) -> Result<Option<Decision>> {
        let Self { objective, parameterisation, accuracy, boundary, kinks, .. } = self;
        let parts: [&mut dyn Strategy; 5] = [&mut Restriction, parameterisation, accuracy, boundary, kinks];
        parts.into_iter().find_map(|part| hook(part, objective, iteration).transpose()).transpose()
    }

    fn log(&self, decision: Decision) {
        self.objective.model.monitor.log(decision, self.objective.evaluation.log_likelihood);
    }
}

/// A refinement on its way to a goal, as the general [`Maximiser`] sees it.
struct Climb<'c, 'a> {
    refinement: &'c mut Refinement<'a>,
    goal: &'c Goal<'c>,
    /// Whether the present line search makes pilot passes.
    has_pilot_trials: bool,
}

impl Marginal for Climb<'_, '_> {
    type Point = Evaluation;

    fn log_likelihood(&self) -> LogLikelihood {
        self.refinement.objective.evaluation.log_likelihood()
    }

    fn sums(&self) -> Sums {
        self.refinement.objective.sums_at(&self.refinement.objective.evaluation)
    }

    fn newton_step(&self, sums: &Sums) -> Result<NewtonStep> {
        self.refinement.objective.step_from(sums)
    }

    fn trusted_share(&self, step: &[f64]) -> f64 {
        self.refinement.objective.trusted_share(step)
    }

    fn try_step(&mut self, step: &[f64]) -> Result<Option<(Evaluation, LogLikelihood)>> {
        let objective = &mut self.refinement.objective;
        if self.has_pilot_trials {
            objective.integrator.pilot_next_pass(accuracy::bears_coarse_grids(&objective.model));
        }
        Ok(objective.try_step(step)?.map(|point| {
            let log_likelihood = objective.comparable(&point);
            (point, log_likelihood)
        }))
    }

    fn accept(&mut self, point: Evaluation, distance: f64) {
        self.refinement.objective.accept(point, distance);
    }

    fn review(&mut self, step: &NewtonStep, search: &mut Maximiser) -> Result<Next> {
        let objective = &mut self.refinement.objective;
        objective.draws_new_sample = accuracy::needs_new_sample(objective, step);
        let iteration =
            Iteration { step, search, phase: Phase::of(objective, step, search), goal: self.goal };
        let (next, decision) = self.refinement.decide(&iteration)?;
        self.refinement.log(decision);
        let Refinement { accuracy, objective, .. } = self.refinement;
        self.has_pilot_trials = next == Next::Step && accuracy.prepare_step(objective, &iteration);
        if next == Next::Reconsider {
            search.forget_steps();
        }
        Ok(next)
    }
}
