//! Finishing the maximisation by Newton's method on the integrated likelihood.

mod boundary;
mod checks;

use crate::fitting::Diagnosis;
use crate::information::{Covariances, Inference, NewtonStep, Reparametrisation, Target};
use crate::linalg::Matrix;
use crate::mixed::marginal::{Evaluation, Integrator, Starts};
use crate::mixed::model::Model;
use crate::runtime::Seed;
use crate::{Error, Result};

const MAX_PASSES: usize = 80;

/// A search that gains nothing in this many passes is given up.
const PATIENCE: usize = 15;

/// Steps shorter than this many standard errors are near enough to judge the numerical error.
const NEAR: f64 = 0.3;

const CONVERGED: f64 = Diagnosis::CONVERGED;

pub struct Refinement<'a> {
    pub model: Model<'a>,
    pub evaluation: Evaluation,
    pub newton_steps: usize,
    integrator: Integrator,
    seed: Seed,
    target: Target,
    /// How far the parameters have moved, in standard errors, since the last wide search for modes.
    travelled: f64,
    /// How often all subjects' effort was raised to see whether a flat direction is real.
    second_looks: usize,
    has_repivoted: bool,
}

impl<'a> Refinement<'a> {
    /// `states` are latent variables, a column per subject, from which to look for modes. They come
    /// from a stochastic approximation, whose estimate is only a first guess and gets a cheaper pass.
    pub fn new(model: Model<'a>, working: &[f64], states: Option<&Matrix>, seed: Seed) -> Result<Self> {
        let mut integrator = Integrator::new(&model, seed);
        if states.is_some() {
            integrator.scout();
        }
        let evaluation = integrator.evaluate(&model, working, Starts::Everywhere(states))?;
        let target = Target::for_subjects(model.problem.subjects());
        Ok(Self {
            model,
            evaluation,
            newton_steps: 0,
            integrator,
            seed,
            target,
            travelled: 0.0,
            second_looks: 0,
            has_repivoted: false,
        })
    }

    /// Raises the effort at the present parameters until the results are accurate.
    pub fn sharpen(&mut self) -> Result<()> {
        self.standardise_weak_blocks()?;
        for pass in 1..=MAX_PASSES {
            self.model.monitor.report("Integrating", pass, MAX_PASSES);
            if !self.work_harder(&self.inference(false)?.covariances) {
                break;
            }
            self.integrate_again(None)?;
        }
        Ok(())
    }

    pub fn maximise(&mut self) -> Result<()> {
        let (mut previous, mut is_stalled, mut heights) = (f64::INFINITY, false, Vec::new());
        for pass in 1..=MAX_PASSES {
            self.model.monitor.report("Integrating", pass, MAX_PASSES);
            self.standardise_weak_blocks()?;
            let step = self.newton_step()?;
            heights.push(self.evaluation.log_likelihood);
            if pass > PATIENCE
                && heights[pass - 1] < heights[pass - 1 - PATIENCE] + 0.01
                && step.size > CONVERGED
            {
                break;
            }
            let is_noisy = self.evaluation.log_likelihood_error > 0.1 * step.size.powi(2) && pass > 8;
            if !self.evaluation.is_checked() {
                if !self.line_search(&step)? {
                    self.integrate_again(None)?;
                }
                continue;
            }
            if step.size < NEAR || is_stalled || is_noisy {
                if self.travelled > 5.0 {
                    self.travelled = 0.0;
                    self.integrate_again(Some(&self.heaviest_modes()))?;
                    continue;
                }
                if step.size < NEAR && self.settle_on_boundary(&step)? {
                    continue;
                }
                let covariances = self.inference(false)?.covariances;
                if self.work_harder(&covariances) {
                    (previous, is_stalled) = (f64::INFINITY, false);
                    match if step.size < NEAR { self.try_step(&step.direction)? } else { None } {
                        Some(evaluation) => self.accept(evaluation, step.size),
                        None => self.integrate_again(None)?,
                    }
                    continue;
                }
                // Steps that shrink slowly are following noise, or a parameter on its way to infinity.
                let is_wandering = step.size < 0.1 * CONVERGED && step.size > 0.4 * previous;
                if is_stalled || is_wandering || step.size < self.tolerance(&covariances) {
                    break;
                }
            }
            previous = step.size;
            is_stalled = !self.line_search(&step)?;
        }
        Ok(())
    }

    /// The step that would change the standard errors by no more than the integrals' error does.
    /// Where a pass is cheap, or the rank can only be told from a sharp maximum, go all the way.
    fn tolerance(&self, covariances: &Covariances) -> f64 {
        let (model, sums) = (&self.model, &self.evaluation.sums);
        if model.code.is_linear
            || model.layout.dimension == 0
            || model.problem.subjects() <= model.layout.free.len()
        {
            return 1e-6;
        }
        let for_each_parameter = covariances.worst_error().max(1e-5) / sums.sensitivity();
        (for_each_parameter * (sums.gradient.len() as f64).sqrt()).min(0.5 * CONVERGED)
    }

    pub fn newton_step(&self) -> Result<NewtonStep> {
        let (layout, working) = (&self.model.layout, &self.evaluation.working);
        let mut sums = self.evaluation.sums.clone();
        for (k, free) in layout.free.iter().enumerate() {
            if layout.is_variance(free.slot) {
                // The curvature on the log scale, on which variances move.
                sums.observed[(k, k)] -= sums.gradient[k] / working[free.slot];
            } else if layout.is_on_boundary(free.slot, working) && sums.observed[(k, k)] >= 0.0 {
                // The likelihood falls away from the boundary, so the entry stays there.
                let mut mask = vec![1.0; layout.free.len()];
                (mask[k], sums.gradient[k]) = (0.0, 0.0);
                (sums.observed, sums.score) = (sums.observed.rescaled(&mask), sums.score.rescaled(&mask));
            }
        }
        NewtonStep::new(&sums, &self.evaluation.noise(&self.model))
    }

    /// `None` where the likelihood is not defined.
    fn try_step(&mut self, step: &[f64]) -> Result<Option<Evaluation>> {
        self.try_at(&self.model.layout.moved(&self.evaluation.working, step))
    }

    fn try_at(&mut self, working: &[f64]) -> Result<Option<Evaluation>> {
        let problem = self.model.problem;
        let has_vanished = |slot: usize| {
            problem.specification.free[slot] && working[slot].abs() < problem.smallest_deviation
        };
        if self.model.layout.lone_residual().is_some_and(has_vanished) {
            return Ok(None);
        }
        match self.integrator.evaluate(&self.model, working, Starts::From(&self.evaluation)) {
            Err(Error::NotFinite { .. } | Error::Parameters(_)) => Ok(None),
            other => other.map(Some),
        }
    }

    /// Integrates again at the same parameters, with a wide search for modes if `states` are given.
    fn integrate_again(&mut self, states: Option<&Matrix>) -> Result<()> {
        let starts =
            if states.is_some() { Starts::Everywhere(states) } else { Starts::From(&self.evaluation) };
        self.evaluation = self.integrator.evaluate(&self.model, &self.evaluation.working, starts)?;
        Ok(())
    }

    fn accept(&mut self, evaluation: Evaluation, distance: f64) {
        self.evaluation = evaluation;
        self.travelled += distance;
        self.newton_steps += 1;
    }

    /// Whether `other` is no worse than the present point, as far as the integrals can tell.
    fn is_no_worse(&self, other: &Evaluation) -> bool {
        let own = &self.evaluation;
        let bound = if own.is_checked() { 3.0 * own.log_likelihood_error } else { f64::INFINITY };
        let noise = own.log_likelihood_error.max(other.log_likelihood_error.min(bound)) * 2f64.sqrt();
        other.log_likelihood
            >= own.log_likelihood - 3.0 * noise - 1e-11 * (own.log_likelihood.abs() + own.sums.subjects)
    }

    /// False if no step uphill was found.
    fn line_search(&mut self, step: &NewtonStep) -> Result<bool> {
        let mut share =
            self.model.layout.trusted_share(self.model.problem, &self.evaluation.working, &step.direction);
        for _ in 0..if step.size < CONVERGED { 3 } else { 12 } {
            if let Some(evaluation) =
                self.try_step(&step.shortened(share))?.filter(|trial| self.is_no_worse(trial))
            {
                self.accept(evaluation, share * step.size);
                return Ok(true);
            }
            share *= 0.35;
        }
        Ok(false)
    }

    fn work_harder(&mut self, covariances: &Covariances) -> bool {
        if covariances.is_noise_limited && self.second_looks < 2 {
            self.second_looks += 1;
            return self.integrator.work_harder_everywhere();
        }
        self.integrator.work_harder(&self.evaluation, covariances, self.target)
    }

    fn heaviest_modes(&self) -> Matrix {
        let integrals = &self.evaluation.integrals;
        Matrix::from_fn(self.model.layout.dimension, integrals.len(), |a, subject| {
            integrals[subject].modes[0].location[a]
        })
    }

    pub fn reparametrisation(&self) -> Result<Reparametrisation> {
        let Evaluation { working, sums, .. } = &self.evaluation;
        self.model.layout.reparametrisation(self.model.problem.specification, working, &sums.gradient)
    }

    pub fn inference(&self, at_maximum: bool) -> Result<Inference> {
        Inference::new(
            &self.evaluation.sums,
            &self.evaluation.noise(&self.model),
            &self.reparametrisation()?,
            at_maximum,
        )
    }

    pub fn target(&self) -> Target {
        self.target
    }
}
