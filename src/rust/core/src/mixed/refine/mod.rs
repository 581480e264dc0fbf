//! Finishing the maximisation by Newton's method on the integrated likelihood.

mod boundary;
mod checks;

use crate::estimate::{CONVERGED, Height, Marginal, Maximiser, NewtonStep, Next};
use crate::information::{Covariances, Inference, Reparametrisation, Sums, Target};
use crate::linalg::Matrix;
use crate::mixed::marginal::{Evaluation, Integrator, Starts};
use crate::mixed::model::Model;
use crate::runtime::Seed;
use crate::{Error, Result};

/// Sound fits take a handful of passes; this many only end a search that is lost.
const MOST_PASSES: usize = 80;

/// A search that gains less than [`NO_GAIN`] in this many passes is given up.
const PATIENCE: usize = 15;

/// A rise of the log-likelihood too small to matter to any inference.
const NO_GAIN: f64 = 0.01;

/// Steps shorter than this many standard errors are near enough to judge the numerical error.
const NEAR: f64 = 0.3;

/// Steps are following noise when the log-likelihood's error exceeds this share of their squared
/// length, which is twice what they promise to gain.
const NOISY_SHARE: f64 = 0.1;

/// Noise is not blamed in the first passes, when more effort would be spent on the wrong point.
const PASSES_BEFORE_NOISE: usize = 8;

/// After a move of this many standard errors a subject may have modes that were not there before.
const NEW_GROUND: f64 = 5.0;

/// Steps below a tenth of [`CONVERGED`] that keep this share of their length are following noise,
/// or a parameter on its way to infinity: Newton's would shrink far faster.
const SLOW_SHRINKAGE: f64 = 0.4;

/// The last step, in standard errors, where a pass is exact or the rank needs a sharp maximum.
const SHARP: f64 = 1e-6;

/// Relative errors below this are not resolved, since the grid is cut off.
const RESOLUTION: f64 = 1e-5;

/// How often every subject's effort is raised to see whether a flat direction is real.
const SECOND_LOOKS: usize = 2;

/// Where a search stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    /// Each rule has run once, so the error is unknown.
    Scouted,
    /// The step is long, and larger than its noise.
    Approaching,
    /// The step is short: what is left is to make the integrals accurate.
    Near,
    /// The step is long, but it fails or is lost in the noise.
    Obstructed,
    /// Nothing has been gained for many passes.
    Stagnant,
}

pub struct Refinement<'a> {
    pub model: Model<'a>,
    pub evaluation: Evaluation,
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
        for pass in 1..=MOST_PASSES {
            self.model.monitor.report("Integrating", pass, MOST_PASSES);
            if !self.work_harder(&self.inference(false)?.covariances) {
                break;
            }
            self.integrate_again(None)?;
        }
        Ok(())
    }

    pub fn maximiser(&self) -> Maximiser {
        Maximiser::new(vec![false; self.model.layout.free.len()], MOST_PASSES)
    }

    fn state(&self, step: &NewtonStep, search: &Maximiser) -> State {
        let is_noisy = search.heights.len() > PASSES_BEFORE_NOISE
            && self.evaluation.log_likelihood_error > NOISY_SHARE * step.size.powi(2);
        match () {
            () if search.gain(PATIENCE) < NO_GAIN && step.size > CONVERGED => State::Stagnant,
            () if !self.evaluation.is_checked() => State::Scouted,
            () if step.size < NEAR => State::Near,
            () if search.is_stalled || is_noisy => State::Obstructed,
            () => State::Approaching,
        }
    }

    /// Sees to the modes, the boundary and the accuracy, in that order, and then asks for a last step.
    fn finish(&mut self, step: &NewtonStep, state: State, search: &mut Maximiser) -> Result<Next> {
        if self.travelled > NEW_GROUND {
            self.travelled = 0.0;
            self.integrate_again(Some(&self.heaviest_modes()))?;
            return Ok(Next::Reconsider);
        }
        if state == State::Near && self.settle_on_boundary(step, search)? {
            return Ok(Next::Reconsider);
        }
        let covariances = self.inference(false)?.covariances;
        if self.work_harder(&covariances) {
            search.forget_steps();
            match if state == State::Near { self.try_step(&step.direction)? } else { None } {
                Some((evaluation, _)) => {
                    self.accept(evaluation, step.size);
                    search.steps += 1;
                }
                None => self.integrate_again(None)?,
            }
            return Ok(Next::Reconsider);
        }
        let is_wandering = step.size < 0.1 * CONVERGED && step.size > SLOW_SHRINKAGE * search.last_step;
        let is_done = search.is_stalled || is_wandering || step.size < self.tolerance(&covariances);
        Ok(if is_done { Next::Stop } else { Next::Step })
    }

    /// The step that would change the standard errors by no more than the integrals' error does.
    /// Where a pass is cheap, or the rank can only be told from a sharp maximum, go all the way.
    fn tolerance(&self, covariances: &Covariances) -> f64 {
        let (model, sums) = (&self.model, &self.evaluation.sums);
        if model.code.is_linear
            || model.layout.dimension == 0
            || model.problem.subjects() <= model.layout.free.len()
        {
            return SHARP;
        }
        let for_each_parameter = covariances.worst_error().max(RESOLUTION) / sums.sensitivity();
        (for_each_parameter * (sums.gradient.len() as f64).sqrt()).min(0.5 * CONVERGED)
    }

    /// `None` where the likelihood is not defined.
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

    fn work_harder(&mut self, covariances: &Covariances) -> bool {
        if covariances.is_noise_limited && self.second_looks < SECOND_LOOKS {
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

impl Marginal for Refinement<'_> {
    type Point = Evaluation;

    fn height(&self) -> Height {
        self.evaluation.height()
    }

    fn sums(&self) -> Sums {
        let (layout, working) = (&self.model.layout, &self.evaluation.working);
        let (mut sums, mut rests) = (self.evaluation.sums.clone(), vec![false; layout.free.len()]);
        for (k, free) in layout.free.iter().enumerate() {
            if layout.is_variance(free.slot) {
                // The curvature on the log scale, on which variances move.
                sums.observed[(k, k)] -= sums.gradient[k] / working[free.slot];
            }
            // Where the likelihood falls away from the boundary, the entry stays there.
            rests[k] = layout.is_on_boundary(free.slot, working) && sums.observed[(k, k)] >= 0.0;
        }
        sums.holding(&rests)
    }

    fn newton_step(&self, sums: &Sums) -> Result<NewtonStep> {
        NewtonStep::new(sums, &self.evaluation.noise(&self.model))
    }

    fn trusted_share(&self, step: &[f64]) -> f64 {
        self.model.layout.trusted_share(self.model.problem, &self.evaluation.working, step)
    }

    fn try_step(&mut self, step: &[f64]) -> Result<Option<(Evaluation, Height)>> {
        let trial = self.try_at(&self.model.layout.moved(&self.evaluation.working, step))?;
        Ok(trial.map(|trial| (trial.height(), trial)).map(|(height, trial)| (trial, height)))
    }

    fn accept(&mut self, evaluation: Evaluation, distance: f64) {
        self.evaluation = evaluation;
        self.travelled += distance;
    }

    fn review(&mut self, step: &NewtonStep, search: &mut Maximiser) -> Result<Next> {
        self.model.monitor.report("Integrating", search.heights.len(), MOST_PASSES);
        if self.standardise_weak_blocks()? {
            return Ok(Next::Reconsider);
        }
        match self.state(step, search) {
            State::Stagnant => Ok(Next::Stop),
            State::Scouted if search.is_stalled => {
                search.forget_steps();
                self.integrate_again(None).map(|()| Next::Reconsider)
            }
            State::Scouted | State::Approaching => Ok(Next::Step),
            state @ (State::Near | State::Obstructed) => self.finish(step, state, search),
        }
    }
}
