//! The marginal log-likelihood at the maximiser's present point, and how to evaluate it at others.
//!
//! A prior's log-density and REML's adjustment are *penalties*. They are added to every evaluation here, so the
//! other parts of the maximiser take the total for the log-likelihood.

use super::active_set::ActiveSet;
use super::restricted::{Adjustment, Expansion};
use super::second_order;
use crate::estimate::{LogLikelihood, NewtonStep};
use crate::fitting::Edge;
use crate::information::{Covariances, Estimator, Inference, Reparametrisation, Sums};
use crate::mixed::marginal::{Evaluation, Integrator, Starts};
use crate::mixed::model::Model;
use crate::mixed::parameters::{Constraints, HeldEntries, Layout, LogPrior};
use crate::mixed::specification::Penalty;
use crate::runtime::Seed;
use crate::{Error, Result};

/// The most subjects of the studies that the maximiser's distances were chosen for.
const ORDINARY_STUDY: f64 = 120.0;

/// A trial point is hopeless if Laplace's approximation falls by this much times the root of the subjects, which is
/// several times what its error could change by.
const HOPELESS_FALL: f64 = 2.0;

/// Without a solver, a trial is dear only at absurd values, where rounding makes a grid grow without end. One such
/// trial took over 8 s in a two-compartment fit of half a second.
const ABSURD_FALL: f64 = 50.0;

pub struct Objective<'a> {
    pub model: Model<'a>,
    /// The subjects' integrals at the present point.
    pub evaluation: Evaluation,
    pub integrator: Integrator,
    pub active_set: ActiveSet,
    log_prior: Option<LogPrior>,
    /// REML's adjustment, from when the unrestricted maximum has been found.
    pub(super) expansion: Option<Expansion>,
    pub seed: Seed,
    /// How far the point has moved, in standard errors: in all, and since the sample was drawn.
    pub distance: f64,
    pub distance_from_sample: f64,
    /// Whether trial points get a new sample. Otherwise they reweight the present one.
    pub draws_new_sample: bool,
    /// Whether a trial point lay where the likelihood is undefined. Whoever acts on this resets it.
    pub has_left_domain: bool,
    /// If the derivatives are a mean over the sides of a kink: for each free entry, whether its slope jumps.
    pub kink: Option<Vec<bool>>,
    /// The work so far: passes of integration over all subjects, and steps.
    pub passes: usize,
    pub steps: usize,
}

impl<'a> Objective<'a> {
    pub fn new(
        model: Model<'a>,
        mut integrator: Integrator,
        active_set: ActiveSet,
        working: &[f64],
        modes: Starts,
        seed: Seed,
    ) -> Result<Self> {
        let mut objective = Self {
            evaluation: integrator.evaluate(&model, working, modes)?,
            log_prior: LogPrior::new(model.problem),
            expansion: None,
            model,
            integrator,
            active_set,
            seed,
            distance: 0.0,
            distance_from_sample: 0.0,
            draws_new_sample: false,
            has_left_domain: false,
            kink: None,
            passes: 1,
            steps: 0,
        };
        objective.penalise_present()?;
        Ok(objective)
    }

    /// The sum of the penalties at some `working` values, if the objective has any.
    fn penalty_at(&self, working: &[f64]) -> Result<Option<Penalty>> {
        let (layout, specification) = (&self.model.layout, self.model.problem.specification);
        let prior =
            self.log_prior.as_ref().map(|prior| prior.at(layout, specification, working)).transpose()?;
        let adjustment = self.expansion.as_ref().map(|expansion| expansion.at(layout, working));
        Ok(prior.into_iter().chain(adjustment).reduce(Penalty::plus))
    }

    fn penalised(&self, mut point: Evaluation) -> Result<Evaluation> {
        self.penalty_at(&point.working)?.inspect(|penalty| point.penalise(penalty));
        Ok(point)
    }

    /// For when the present evaluation, or REML's expansion, has been replaced.
    pub(super) fn penalise_present(&mut self) -> Result<()> {
        self.penalty_at(self.working())?.inspect(|penalty| self.evaluation.penalise(penalty));
        Ok(())
    }

    /// The priors' log-density less its highest value, so zero if there are none.
    fn log_prior_at_present(&self) -> Result<f64> {
        let Some(prior) = &self.log_prior else { return Ok(0.0) };
        Ok(prior.at(&self.model.layout, self.model.problem.specification, self.working())?.value)
    }

    /// The same point and active set, with the least effort of integration.
    pub fn at_least_effort(&self) -> Result<Self> {
        let integrator = Integrator::new(&self.model, self.seed);
        let (model, active_set, starts) =
            (self.model.copy(), self.active_set.clone(), Starts::From(&self.evaluation));
        let mut rough = Self::new(model, integrator, active_set, self.working(), starts, self.seed)?;
        rough.expansion.clone_from(&self.expansion);
        rough.penalise_present()?;
        Ok(rough)
    }

    pub fn working(&self) -> &[f64] {
        &self.evaluation.working
    }

    /// The positions, among the layout's free entries, of those that the caller did not fix. A fixed
    /// variance of a non-centred block has an entry too, which a tie holds.
    pub fn estimated_entries(&self) -> Vec<usize> {
        let free = &self.model.layout.free;
        (0..free.len()).filter(|&k| self.model.problem.specification.free[free[k].slot]).collect()
    }

    /// A distance that is `usual` in a study of ordinary size, in this one's standard errors. Those shrink as the
    /// subjects grow, but how far a step moves each subject's integrand does not.
    pub fn for_study_size(&self, usual: f64) -> f64 {
        usual * (self.model.problem.subjects() as f64 / ORDINARY_STUDY).sqrt().max(1.0)
    }

    pub fn is_restricted(&self) -> bool {
        self.expansion.is_some()
    }

    pub fn is_on_bound(&self) -> bool {
        self.active_set.limits.iter().any(|limit| limit.is_active && limit.edge == Edge::Bound)
    }

    /// The ties and the active bounds.
    pub fn constraints(&self) -> Constraints<'_> {
        self.active_set.constraints(&self.model, self.working())
    }

    /// The gradient and information at a `point`, in the directions that the active set leaves open.
    pub fn sums_at(&self, point: &Evaluation) -> Sums {
        let (layout, working) = (&self.model.layout, &point.working);
        let mut sums = self.active_set.constraints(&self.model, working).reduce(working, point.sums.clone());
        let mut held = self.active_set.held(layout);
        for (k, free) in layout.free.iter().enumerate() {
            if layout.is_variance(free.slot) {
                // Variances move on the log scale, which adds this term to their curvature.
                sums.observed[(k, k)] -= sums.gradient[k] / working[free.slot];
            }
            // The likelihood is even in a standard deviation, so at zero only the curvature can lead away.
            held[k] |= layout.is_on_boundary(free.slot, working)
                && (sums.observed[(k, k)] >= 0.0 || self.active_set.has_returned_to_zero(free.slot));
        }
        sums.holding(&held)
    }

    /// Newton's step from the present point, given its `sums`.
    pub fn step_from(&self, sums: &Sums) -> Result<NewtonStep> {
        self.model.monitor.check_before_inverting(sums.gradient.len())?;
        let mut step = NewtonStep::new(sums, &self.evaluation.noise(&self.model))?;
        if self.kink.is_none() && self.constraints().count() == 0 {
            second_order::correct(&mut step, &self.model, &self.evaluation);
        }
        Ok(step)
    }

    pub fn step(&self) -> Result<NewtonStep> {
        self.step_from(&self.sums_at(&self.evaluation))
    }

    /// Where a step of the free entries leads, along the active bounds but with no regard to the others.
    pub fn moved(&self, step: &[f64]) -> Vec<f64> {
        let mut moved = self.model.layout.moved(self.working(), step);
        self.constraints().restore(&mut moved);
        moved
    }

    /// The share of a step that stays in the trust region, and goes no further than the first bound.
    pub fn trusted_share(&self, step: &[f64]) -> f64 {
        let trusted = self.model.layout.trusted_share(self.model.problem, self.working(), step);
        let along = |share: f64| self.moved(&step.iter().map(|change| share * change).collect::<Vec<_>>());
        self.active_set.share_to_first_bound(&self.model, trusted, along)
    }

    /// Evaluates at `working`, whatever the bounds. `None` where the likelihood is not defined.
    pub fn try_at(&mut self, working: &[f64]) -> Result<Option<Evaluation>> {
        self.try_unless_fallen(working, f64::INFINITY, false)
    }

    /// The same for a change that is as small as the numerical error.
    pub fn try_perturbed(&mut self, working: &[f64]) -> Result<Option<Evaluation>> {
        self.try_unless_fallen(working, f64::INFINITY, true)
    }

    /// Also `None` where the log-likelihood seems to have fallen by more than `largest_fall`.
    fn try_unless_fallen(
        &mut self,
        working: &[f64],
        largest_fall: f64,
        is_slight: bool,
    ) -> Result<Option<Evaluation>> {
        if self.model.layout.has_vanished_deviation(self.model.problem, working) {
            return Ok(None);
        }
        self.passes += 1;
        let starts = match self.draws_new_sample {
            // Nested groups' errors are measured by their change between passes, which one run would overstate.
            _ if is_slight && !self.model.has_inexact_groups() => Starts::Differencing(&self.evaluation),
            true => Starts::From(&self.evaluation),
            false => Starts::KeepingPoints(&self.evaluation),
        };
        // A prior may be worth a fall of the data's log-likelihood.
        let largest_fall = largest_fall - self.log_prior_at_present()?;
        let trial = self.integrator.evaluate_trial(&self.model, working, starts, largest_fall);
        match trial.and_then(|trial| trial.map(|point| self.penalised(point)).transpose()) {
            Err(Error::NotFinite { .. } | Error::Parameters(_)) => {
                self.has_left_domain = true;
                Ok(None)
            }
            other => other,
        }
    }

    /// The same for a point that may become the next iterate: it is moved onto any bound that it passes.
    pub fn try_within_bounds(&mut self, working: &[f64]) -> Result<Option<Evaluation>> {
        let projected = self.active_set.projected(&self.model, working);
        if !self.active_set.is_feasible(&self.model, &projected) {
            return Ok(None);
        }
        let fall = if self.model.solved_equations().is_some() { HOPELESS_FALL } else { ABSURD_FALL };
        self.try_unless_fallen(&projected, fall * (self.model.problem.subjects() as f64).sqrt(), false)
    }

    pub fn try_step(&mut self, step: &[f64]) -> Result<Option<Evaluation>> {
        self.try_within_bounds(&self.moved(step))
    }

    /// A trial point's log-likelihood, for comparison with the present one. A reweighted sample grows noisier
    /// with every step, so its error is withheld: it must not excuse a fall.
    pub fn comparable(&self, point: &Evaluation) -> LogLikelihood {
        let is_reweighted = self.integrator.is_sampling() && !self.draws_new_sample;
        let found = point.log_likelihood();
        LogLikelihood { error: found.error.filter(|_| !is_reweighted), ..found }
    }

    /// Moves to a `point` that is `distance` standard errors away.
    pub fn accept(&mut self, point: Evaluation, distance: f64) {
        self.evaluation = point;
        self.kink = None;
        self.steps += 1;
        self.distance += distance;
        let is_new_sample = std::mem::take(&mut self.draws_new_sample);
        self.distance_from_sample = if is_new_sample { 0.0 } else { self.distance_from_sample + distance };
    }

    /// Integrates again at the present point, with a new sample.
    pub fn reintegrate(&mut self) -> Result<()> {
        let again = self.integrator.evaluate(
            &self.model,
            &self.evaluation.working,
            Starts::From(&self.evaluation),
        )?;
        self.replace_evaluation(again)
    }

    /// The same at the end of a `step`, which is taken unchecked, if there is one and the likelihood is defined there.
    pub fn reintegrate_after(&mut self, step: Option<&NewtonStep>) -> Result<()> {
        self.draws_new_sample = true;
        match step.map(|step| self.try_step(&step.direction)).transpose()?.flatten().zip(step) {
            Some((point, step)) => self.accept(point, step.size),
            None => self.reintegrate()?,
        }
        Ok(())
    }

    /// Integrates again at the present point, in the variables of another `layout`. A failure changes nothing.
    pub fn change_layout(&mut self, layout: Layout) -> Result<()> {
        let model = self.model.with_layout(layout)?;
        let again =
            self.integrator.evaluate(&model, &self.evaluation.working, Starts::From(&self.evaluation))?;
        self.model = model;
        self.replace_evaluation(again)
    }

    /// Takes a new integration of the present point.
    pub fn replace_evaluation(&mut self, evaluation: Evaluation) -> Result<()> {
        self.evaluation = self.penalised(evaluation)?;
        self.kink = None;
        self.distance_from_sample = 0.0;
        self.passes += 1;
        Ok(())
    }

    /// Takes the mean of the present observed information and that of a `replicate` at the same point.
    pub fn average_information(&mut self, replicate: &Evaluation) -> Result<()> {
        self.evaluation = self.penalised(self.evaluation.with_mean_information(&self.model, replicate)?)?;
        Ok(())
    }

    /// From the working derivatives at a `point` to those by the caller's parameters.
    pub fn reparametrisation_at(&self, point: &Evaluation) -> Result<Reparametrisation> {
        self.reparametrisation_for(&point.working, &point.sums.gradient)
    }

    fn reparametrisation_for(&self, working: &[f64], gradient: &[f64]) -> Result<Reparametrisation> {
        let (layout, problem) = (&self.model.layout, self.model.problem);
        let held =
            HeldEntries { entries: &self.active_set.held(layout), bounds: &self.active_set.active_bounds() };
        layout.to_reported_derivatives(problem, working, gradient, held)
    }

    /// The information and covariances at a `point`, in the caller's parameters. Only the covariances have the penalties.
    pub fn inference_at(&self, point: &Evaluation, is_maximum: bool) -> Result<Inference> {
        self.model.monitor.check_before_inverting(point.sums.gradient.len())?;
        let (noise, change) = (point.noise(&self.model), self.reparametrisation_at(point)?);
        let Some(of_data) = &point.unpenalised else {
            return Inference::new(&point.sums, &noise, &change, is_maximum);
        };
        let mut sums = point.sums.clone();
        // The expected information of a linear model has no terms between the mean and the variances.
        let is_linear = self.expansion.as_ref().is_some_and(|expansion| expansion.is_linear);
        if let Some(adjustment) = Adjustment::new(self).filter(|_| is_linear && self.log_prior.is_none()) {
            sums.observed = adjustment.uncoupled(&sums.observed);
        }
        let mut inference = Inference::new(&sums, &noise, &change, is_maximum)?;
        // It is the data's scores that are to be centred, and they do not sum to zero.
        sums.score.add_outer(-sums.subjects.recip(), &of_data.gradient);
        sums.score.add_outer(sums.subjects.recip(), &sums.gradient);
        let centred = Covariances::new(&sums, &noise, &change, is_maximum)?;
        inference.covariances.by_estimator[Estimator::Centered as usize] =
            centred.of(Estimator::Centered).clone();
        inference.sums =
            self.reparametrisation_for(&point.working, &of_data.gradient)?.apply_wholly(of_data, false);
        Ok(inference)
    }

    /// As [`Self::reparametrisation_at`] for the present point, but only as far as the problem's own basis.
    pub fn reparametrisation_in_basis(&self) -> Result<Reparametrisation> {
        Ok(Reparametrisation { output: None, ..self.reparametrisation_at(&self.evaluation)? })
    }

    /// The covariances whose numerical error decides the effort: in the problem's basis, at the present point.
    pub fn covariances(&self) -> Result<Covariances> {
        let noise = self.evaluation.noise(&self.model);
        Covariances::new(&self.evaluation.sums, &noise, &self.reparametrisation_in_basis()?, false)
    }
}
