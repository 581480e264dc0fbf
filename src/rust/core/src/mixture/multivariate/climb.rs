//! Climbing the likelihood from one start: accelerated EM, then Newton's method.

use super::pass::Pass;
use super::{Component, Mixture, Sample, pooled};
use crate::estimate::{CONVERGED, LogLikelihood, Marginal, Maximiser, NewtonStep, Next};
use crate::information::Sums;
use crate::linalg::{Matrix, add_scaled};
use crate::mixture::em::{
    EMPTY, EXACT, MOST_PASSES, RESCUE_CYCLES, SMALL_GAIN, Summit, VISIBLE_STEP, squared_em,
};
use crate::mixture::fit::{SCOUTING_CYCLES, unless_dropped};
use crate::runtime::Monitor;
use crate::{Error, Result};

/// A standard deviation below this share of its column's, or of the mean's rounding, is none.
const NO_SPREAD: (f64, f64) = (1e-10, 1e-13);

/// A column that the others predict to this share of its standard deviation lies in their plane.
const IN_A_PLANE: f64 = 1e-5;

/// Rounding can halt EM short of that. A search that has not settled has collapsed too if a column's spread
/// given the earlier ones is below these shares of its own spread, and of the same in the whole mixture.
const NEARLY_PLANAR: (f64, f64) = (1e-3, 1e-2);

/// A component is small with fewer rows than this for each that its covariance needs, and one more.
const FEW_ROWS: f64 = 2.0;

/// A small component whose variances, relative to the pooled ones, span more than this is a few rows
/// that lie near a plane by chance.
const FLAT: f64 = 1e3;

/// With more rows than this, a pass with derivatives is too dear for a step that cannot be seen.
const MANY_ROWS: usize = 20_000;

/// Every method fails with [`Error::Collapsed`] when a component empties or collapses.
#[derive(Clone, Copy)]
pub struct Climber<'a> {
    pub mixture: &'a Mixture,
    pub sample: &'a Sample,
    pub monitor: &'a Monitor,
}

impl Climber<'_> {
    fn can_shrink(&self, k: usize) -> bool {
        self.mixture.slots(k).skip(self.mixture.dimension).any(|slot| self.mixture.free[slot])
    }

    fn has_collapsed(&self, k: usize, component: &Component) -> bool {
        let Some(factor) = component.covariance.cholesky() else { return true };
        let is_lost = |a: usize| {
            let spread = component.covariance[(a, a)].sqrt();
            spread < NO_SPREAD.0 * self.sample.variances[a].sqrt()
                || spread < NO_SPREAD.1 * component.mean[a].abs()
                || factor[(a, a)] < IN_A_PLANE * spread
        };
        component.weight <= 0.0 || (self.can_shrink(k) && (0..self.mixture.dimension).any(is_lost))
    }

    pub fn pass(&self, theta: &[f64], with_derivatives: bool) -> Result<Pass> {
        let (mixture, components) = (self.mixture, self.mixture.unpack(theta));
        if components.iter().enumerate().any(|(k, component)| self.has_collapsed(k, component)) {
            return Err(Error::Collapsed);
        }
        let pass = match Pass::new(mixture, &components, self.sample, with_derivatives, self.monitor) {
            Err(Error::Parameters(_)) => return Err(Error::Collapsed),
            other => other?,
        };
        let has_emptied = |k: usize| {
            mixture.free.get(mixture.first_weight() + k) != Some(&false) && pass.moments[k].count() < EMPTY
        };
        if !pass.log_likelihood.is_finite() || (0..mixture.components).any(has_emptied) {
            return Err(Error::Collapsed);
        }
        Ok(pass)
    }

    /// The log-likelihood at `theta`, and the next iterate. A row's expected deviation from the mean is
    /// the covariance times `z`, missing cells and all.
    fn em_step(&self, theta: &[f64]) -> Result<(f64, Vec<f64>)> {
        let (mixture, pass) = (self.mixture, self.pass(theta, false)?);
        let mut components = mixture.unpack(theta);
        for (k, (component, moments)) in components.iter_mut().zip(&pass.moments).enumerate() {
            component.weight = moments.count().max(f64::MIN_POSITIVE);
            let pull: Vec<f64> =
                (0..mixture.dimension).map(|a| moments.score(a) / component.weight).collect();
            let shift = component.covariance.apply(&pull);
            let change = component.covariance.sandwich(&moments.excess);
            component.covariance.add_scaled(component.weight.recip(), &change);
            // The scatter is about the new mean, which stays away from the centre where it is held.
            let forgone: Vec<f64> = shift
                .iter()
                .zip(mixture.slots(k))
                .map(|(x, slot)| x * f64::from(!mixture.free[slot]))
                .collect();
            component.covariance.add_outer(-1.0, &shift);
            component.covariance.add_outer(1.0, &forgone);
            add_scaled(&mut component.mean, 1.0, &shift);
        }
        Ok((pass.log_likelihood, mixture.pack_holding(&components, theta)))
    }

    /// Until a cycle gains less than `least_gain` asks of its log-likelihood. Held values make this
    /// only an approach to the maximum.
    pub fn em(&self, theta: Vec<f64>, cycles: usize, least_gain: impl Fn(f64) -> f64) -> Result<Summit> {
        let (step, units) = (|theta: &[f64]| self.em_step(theta), |theta: &[f64]| self.mixture.units(theta));
        squared_em(theta, cycles, (step, units), least_gain, self.monitor)
    }

    /// Newton's method, with EM wherever it fails. Also gives the last sums and the steps taken.
    pub fn newton(&self, theta: Vec<f64>) -> Result<(Summit, Sums, usize)> {
        let mut ascent = Ascent { climber: self, pass: self.pass(&theta, true)?, theta, is_settled: false };
        let mut search = Maximiser::new(vec![false; self.mixture.free_slots().len()], MOST_PASSES);
        search.run(&mut ascent)?;
        // Newton's method can halt on the way to a collapse, which EM then completes.
        if !ascent.is_settled {
            let further = self.em(ascent.theta.clone(), SCOUTING_CYCLES, |_| 0.0)?;
            if self.is_nearly_planar(&ascent.theta) || self.is_nearly_planar(&further.theta) {
                return Err(Error::Collapsed);
            }
        }
        let sums = ascent.sums();
        let summit = Summit { theta: ascent.theta, log_likelihood: ascent.pass.log_likelihood };
        Ok((self.genuine(summit)?, sums, search.steps))
    }

    fn is_nearly_planar(&self, theta: &[f64]) -> bool {
        let (components, dimension) = (self.mixture.unpack(theta), self.mixture.dimension);
        let (mut centre, mut whole) = (vec![0.0; dimension], pooled(&components));
        components.iter().for_each(|own| add_scaled(&mut centre, own.weight, &own.mean));
        for own in &components {
            whole
                .add_outer(own.weight, &own.mean.iter().zip(&centre).map(|(x, c)| x - c).collect::<Vec<_>>());
        }
        let is_thin = |(k, own): (usize, &Component)| {
            let Some((factor, whole)) = own.covariance.cholesky().zip(whole.cholesky()) else { return true };
            let limit = |a: usize| {
                (NEARLY_PLANAR.0 * own.covariance[(a, a)].sqrt()).min(NEARLY_PLANAR.1 * whole[(a, a)])
            };
            self.can_shrink(k) && (0..dimension).any(|a| factor[(a, a)] < limit(a))
        };
        components.iter().enumerate().any(is_thin)
    }

    /// Refuses a maximum that owes its height to a component on a few rows in a plane.
    pub fn genuine(&self, summit: Summit) -> Result<Summit> {
        let (mixture, components) = (self.mixture, self.mixture.unpack(&summit.theta));
        let root = pooled(&components).cholesky().ok_or(Error::Collapsed)?;
        let mut whitening = Matrix::identity(mixture.dimension);
        whitening.columns_mut().for_each(|column| root.solve_lower(column));
        let needed = if mixture.is_diagonal { 2.0 } else { mixture.dimension as f64 + 1.0 };
        let is_spurious = |(k, component): (usize, &Component)| {
            let rows = component.weight * self.sample.total;
            let is_flat = || {
                let spectrum = whitening.sandwich(&component.covariance).eigen();
                spectrum.is_none_or(|(values, _)| FLAT * values[0] < values[values.len() - 1])
            };
            self.can_shrink(k) && (rows < needed - 0.5 || (rows < FEW_ROWS * (needed + 1.0) && is_flat()))
        };
        if mixture.matrices() > 1 && components.iter().enumerate().any(is_spurious) {
            return Err(Error::Collapsed);
        }
        Ok(summit)
    }
}

/// The likelihood at the point that Newton's method has reached.
struct Ascent<'a> {
    climber: &'a Climber<'a>,
    theta: Vec<f64>,
    pass: Pass,
    /// Whether the last step was short, and left no direction alone.
    is_settled: bool,
}

impl Marginal for Ascent<'_> {
    type Point = (Vec<f64>, Pass);

    fn log_likelihood(&self) -> LogLikelihood {
        LogLikelihood::exact(self.pass.log_likelihood, self.climber.sample.total)
    }

    fn sums(&self) -> Sums {
        self.pass.sums(self.climber.mixture, &self.theta)
    }

    fn try_step(&mut self, step: &[f64]) -> Result<Option<(Self::Point, LogLikelihood)>> {
        let mut trial = self.theta.clone();
        self.climber
            .mixture
            .free_slots()
            .into_iter()
            .zip(step)
            .for_each(|(slot, change)| trial[slot] += change);
        Ok(unless_dropped(self.climber.pass(&trial, true))?.map(|pass| {
            let height = LogLikelihood { value: pass.log_likelihood, ..self.log_likelihood() };
            ((trial, pass), height)
        }))
    }

    fn accept(&mut self, point: Self::Point, _: f64) {
        (self.theta, self.pass) = point;
    }

    fn review(&mut self, step: &NewtonStep, search: &mut Maximiser) -> Result<Next> {
        self.is_settled = step.size < CONVERGED && step.flat_directions == 0;
        let near_enough = if self.climber.sample.rows > MANY_ROWS { VISIBLE_STEP } else { EXACT };
        let is_rounding = step.size < VISIBLE_STEP && step.size >= search.last_step;
        if step.size < near_enough || is_rounding || self.climber.monitor.is_out_of_time() {
            return Ok(Next::Stop);
        }
        if !search.is_stalled {
            return Ok(Next::Step);
        }
        if step.size < CONVERGED {
            return Ok(Next::Stop);
        }
        let next = self.climber.em(self.theta.clone(), RESCUE_CYCLES, |_| SMALL_GAIN)?;
        if next.log_likelihood <= self.pass.log_likelihood {
            return Ok(Next::Stop);
        }
        self.pass = self.climber.pass(&next.theta, true)?;
        self.theta = next.theta;
        search.forget_steps();
        Ok(Next::Reconsider)
    }
}
