//! From one start to a local maximum of a mixture's likelihood, by accelerated EM or by Newton's method.

use super::family::{Family, PassTotals};
use crate::error::in_time;
use crate::estimate::{CONVERGED, LogLikelihood, Marginal, Maximiser, NewtonStep, Next};
use crate::information::{NoNoise, Sums};
use crate::runtime::Monitor;
use crate::{Error, Result};

/// A cycle of EM that gains less log-likelihood than this is better left to Newton's method.
pub const SMALL_GAIN: f64 = 1e-3;

/// A log-likelihood below this stands for minus infinity.
pub const IMPOSSIBLE: f64 = -1e150;

/// A component with less weight than this many observations has emptied.
const EMPTY: f64 = 1e-2;

/// A step this short, in standard errors, is near the rounding error of the scores.
const EXACT: f64 = 1e-7;

/// A step this long, in standard errors, must raise the log-likelihood by more than its rounding.
const VISIBLE_STEP: f64 = 1e-3;

/// With more rows than this, a step shorter than [`VISIBLE_STEP`] is not worth a pass with derivatives.
const MANY_ROWS: usize = 20_000;

/// Enough of Newton's steps to follow a ridge between overlapping components.
const MOST_PASSES: usize = 300;

/// Cycles of EM that are run when the line search of Newton's method fails.
const RESCUE_CYCLES: usize = 5;

/// The first bound on an extrapolation, in steps of EM: modest, since early steps are far from linear.
const FIRST_BOUND: f64 = 4.0;

/// The bound grows by this factor after an extrapolation that gains, and shrinks by it after one that fails.
const BOUND_FACTOR: f64 = 4.0;

/// The bound stays at least this, since a length of one is plain EM.
const LEAST_BOUND: f64 = 2.0;

/// Where a run of EM or of Newton's method has ended.
#[derive(Debug, Clone)]
pub struct Optimum {
    pub theta: Vec<f64>,
    /// Less [`Family::log_constant`].
    pub log_likelihood: f64,
    pub newton_steps: usize,
}

impl Optimum {
    pub fn new(theta: Vec<f64>, log_likelihood: f64) -> Self {
        Self { theta, log_likelihood, newton_steps: 0 }
    }
}

/// A mixture with its data. The methods fail with [`Error::Collapsed`] when a component empties or collapses.
pub struct Optimiser<'a, F: Family> {
    pub mixture: &'a F,
    pub sample: &'a F::Sample,
    pub monitor: &'a Monitor,
}

impl<F: Family> Copy for Optimiser<'_, F> {}

impl<F: Family> Clone for Optimiser<'_, F> {
    fn clone(&self) -> Self {
        *self
    }
}

/// `None` for the errors that end only one start.
pub fn unless_dropped<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::Collapsed | Error::OutOfOrder) => Ok(None),
        other => other.map(Some),
    }
}

impl<F: Family> Optimiser<'_, F> {
    pub(super) fn pass(self, theta: &[f64], with_derivatives: bool) -> Result<PassTotals<F::Moments>> {
        if self.mixture.has_collapsed(theta, self.sample) {
            return Err(Error::Collapsed);
        }
        let pass = match self.mixture.pass(theta, self.sample, with_derivatives, self.monitor) {
            Err(Error::Parameters(_)) => return Err(Error::Collapsed),
            other => other?,
        };
        let has_emptied = |(k, moments)| self.mixture.is_weight_free(k) && F::count(moments) < EMPTY;
        let is_possible = (IMPOSSIBLE..f64::INFINITY).contains(&pass.log_likelihood);
        if !is_possible || pass.moments.iter().enumerate().any(has_emptied) {
            return Err(Error::Collapsed);
        }
        Ok(pass)
    }

    /// The log-likelihood at `theta`, and the next iterate of EM (Dempster, Laird and Rubin 1977).
    fn em_step(self, theta: &[f64]) -> Result<(f64, Vec<f64>)> {
        let pass = self.pass(theta, false)?;
        Ok((pass.log_likelihood, self.mixture.em_update(theta, &pass)))
    }

    /// EM accelerated by SQUAREM (Varadhan and Roland 2008). With `r` and `v` the first and second differences
    /// of three iterates, a cycle extrapolates to `theta + 2 a r + a² v`, where `a = |r| / |v|`. Stops when a
    /// cycle gains less than `least_gain`, a function of the log-likelihood reached.
    pub(super) fn em(
        self,
        theta: Vec<f64>,
        cycles: usize,
        least_gain: impl Fn(f64) -> f64,
    ) -> Result<Optimum> {
        let mut latest = Optimum::new(theta, f64::NEG_INFINITY);
        match self.run_cycles(&mut latest, cycles, least_gain) {
            Err(Error::OutOfTime) if latest.log_likelihood.is_finite() => Ok(latest),
            outcome => outcome.map(|()| latest),
        }
    }

    fn run_cycles(self, latest: &mut Optimum, cycles: usize, least_gain: impl Fn(f64) -> f64) -> Result<()> {
        let (mut theta, mut previous, mut bound) = (latest.theta.clone(), f64::NEG_INFINITY, FIRST_BOUND);
        for _ in 0..cycles {
            let (before, once) = self.em_step(&theta)?;
            let (after, twice) = self.em_step(&once)?;
            *latest = Optimum::new(once.clone(), after);
            if before - previous < least_gain(before) || self.monitor.is_out_of_time() {
                return Ok(());
            }
            previous = before;
            let units = self.mixture.units(&theta);
            let r = |slot: usize| once[slot] - theta[slot];
            let v = |slot: usize| twice[slot] - once[slot] - r(slot);
            let squared_norm = |change: &dyn Fn(usize) -> f64| {
                let slots = (0..theta.len()).filter(|&slot| units[slot] > 0.0);
                slots.map(|slot| (change(slot) / units[slot]).powi(2)).sum::<f64>()
            };
            let a = (squared_norm(&r) / squared_norm(&v)).sqrt().min(bound).max(1.0);
            let extrapolated: Vec<f64> =
                (0..theta.len()).map(|slot| theta[slot] + a * (2.0 * r(slot) + a * v(slot))).collect();
            (theta, bound) = match unless_dropped(self.em_step(&extrapolated))? {
                Some((reached, next)) if reached >= after => (next, bound.max(BOUND_FACTOR * a)),
                _ => (twice, (a / BOUND_FACTOR).max(LEAST_BOUND)),
            };
        }
        let log_likelihood = self.pass(&theta, false)?.log_likelihood;
        *latest = Optimum::new(theta, log_likelihood);
        Ok(())
    }

    pub(super) fn newton_step(self, sums: &Sums) -> Result<NewtonStep> {
        self.monitor.check_before_inverting(sums.gradient.len())?;
        NewtonStep::new(sums, &NoNoise)
    }

    /// Newton's method, with EM wherever the line search fails. Also gives the sums at the last point.
    pub(super) fn newton(self, theta: Vec<f64>) -> Result<(Optimum, Sums)> {
        let mut run =
            NewtonRun { optimiser: self, pass: self.pass(&theta, true)?, theta, is_converged: false };
        let mut maximiser = Maximiser::new(MOST_PASSES);
        in_time(maximiser.run(&mut run))?;
        let is_stalled = !run.is_converged && !self.monitor.was_cut_short();
        let is_collapsing = is_stalled && F::is_collapsing(self, &run.theta)?;
        if is_collapsing || self.mixture.is_spurious(&run.theta, self.sample) {
            return Err(Error::Collapsed);
        }
        let sums = run.sums();
        let log_likelihood = run.pass.log_likelihood;
        Ok((Optimum { theta: run.theta, log_likelihood, newton_steps: maximiser.steps }, sums))
    }

    /// Newton's method, with the components of the result in order.
    pub(super) fn finish(self, theta: Vec<f64>) -> Result<(Optimum, Sums)> {
        // Ordering the start mostly spares the pass that ordering the result needs.
        let (optimum, sums) = self.newton(self.mixture.in_order(&theta).unwrap_or(theta))?;
        let ordered = self.mixture.in_order(&optimum.theta)?;
        if ordered == optimum.theta {
            return Ok((optimum, sums));
        }
        let sums = self.mixture.sums(&ordered, &self.pass(&ordered, true)?);
        Ok((Optimum { theta: ordered, ..optimum }, sums))
    }
}

/// A mixture's likelihood at the point that Newton's method has reached.
struct NewtonRun<'a, F: Family> {
    optimiser: Optimiser<'a, F>,
    theta: Vec<f64>,
    pass: PassTotals<F::Moments>,
    /// Whether the last step was short, and the information had full rank.
    is_converged: bool,
}

impl<F: Family> NewtonRun<'_, F> {
    fn observations(&self) -> f64 {
        self.pass.moments.iter().map(F::count).sum()
    }
}

impl<F: Family> Marginal for NewtonRun<'_, F> {
    type Point = (Vec<f64>, PassTotals<F::Moments>);

    fn log_likelihood(&self) -> LogLikelihood {
        LogLikelihood::exact(self.pass.log_likelihood, self.observations())
    }

    fn sums(&self) -> Sums {
        self.optimiser.mixture.sums(&self.theta, &self.pass)
    }

    fn newton_step(&self, sums: &Sums) -> Result<NewtonStep> {
        self.optimiser.newton_step(sums)
    }

    fn try_step(&mut self, step: &[f64]) -> Result<Option<(Self::Point, LogLikelihood)>> {
        let mixture = self.optimiser.mixture;
        let mut trial = self.theta.clone();
        mixture.free_slots().into_iter().zip(step).for_each(|(slot, change)| trial[slot] += change);
        mixture.project(&mut trial, &self.theta, self.observations());
        let Some(pass) = unless_dropped(self.optimiser.pass(&trial, true))? else { return Ok(None) };
        let log_likelihood = LogLikelihood::exact(pass.log_likelihood, self.observations());
        Ok(Some(((trial, pass), log_likelihood)))
    }

    fn accept(&mut self, point: Self::Point, _: f64) {
        (self.theta, self.pass) = point;
    }

    fn review(&mut self, step: &NewtonStep, maximiser: &mut Maximiser) -> Result<Next> {
        let optimiser = self.optimiser;
        self.is_converged = step.size < CONVERGED && step.flat_directions == 0;
        let near_enough = if F::size(optimiser.sample) > MANY_ROWS { VISIBLE_STEP } else { EXACT };
        let is_rounding = step.size < VISIBLE_STEP && step.size >= maximiser.last_step;
        if step.size < near_enough || is_rounding || optimiser.monitor.is_out_of_time() {
            return Ok(Next::Stop);
        }
        if !maximiser.is_stalled {
            let is_stuck = maximiser.gain(1) <= 0.0 && maximiser.last_step > VISIBLE_STEP;
            return Ok(if is_stuck { Next::Stop } else { Next::Step });
        }
        if step.size < CONVERGED {
            return Ok(Next::Stop);
        }
        let mut rescued = optimiser.em(self.theta.clone(), RESCUE_CYCLES, |_| SMALL_GAIN)?;
        if rescued.log_likelihood <= self.pass.log_likelihood {
            return Ok(Next::Stop);
        }
        optimiser.mixture.project(&mut rescued.theta, &self.theta, self.observations());
        self.pass = optimiser.pass(&rescued.theta, true)?;
        self.theta = rescued.theta;
        maximiser.forget_steps();
        Ok(Next::Reconsider)
    }
}
