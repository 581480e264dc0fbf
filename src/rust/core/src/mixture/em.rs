//! Climbing a mixture's likelihood: accelerated EM, then Newton's method.

use super::pass::{Pass, Point, Powers};
use super::{Component, IMPOSSIBLE, Kind, Mixture, Sample};
use crate::estimate::{LogLikelihood, Marginal, Maximiser, NewtonStep, Next};
use crate::information::Sums;
use crate::runtime::Monitor;
use crate::{Error, Result};

/// A component with less weight than this many observations has emptied.
pub const EMPTY: f64 = 1e-2;

/// A Poisson component whose counts are expected to add up to less than this has the mean zero.
const NO_COUNTS: f64 = 1e-6;

/// A step this short, in standard errors, is near the rounding error of the scores.
pub const EXACT: f64 = 1e-7;

/// A step this long, in standard errors, must raise the log-likelihood by more than its rounding.
pub const VISIBLE_STEP: f64 = 1e-3;

/// Enough to follow a ridge between overlapping components.
pub const MOST_PASSES: usize = 300;

/// Cycles of EM that get Newton's method going again.
pub const RESCUE_CYCLES: usize = 5;

/// The least share of itself that a Poisson mean keeps in a step: it may near zero but not cross it.
const RATE_KEPT: f64 = 0.05;

/// A standard deviation below this share of the gap to the next value covers one value alone.
const ON_A_POINT: f64 = 0.1;

/// A cycle of EM that gains less log-likelihood than this is better left to Newton's method.
pub const SMALL_GAIN: f64 = 1e-3;

/// The first bound on an extrapolation, in steps of EM: modest, since early steps are far from linear.
const FIRST_LEAP: f64 = 4.0;

/// The bound grows by this after a leap that gains and shrinks by it after one that fails, to adapt quickly.
const LEAP_FACTOR: f64 = 4.0;

/// The bound stays at least this, since a length of one is plain EM.
const LEAST_LEAP: f64 = 2.0;

impl Mixture {
    /// EM's maximisation, from each component's powers about its entry of `centres`.
    pub(super) fn maximise(&self, theta: &[f64], powers: &[Powers], centres: &[f64]) -> Vec<f64> {
        let mut components = self.unpack(theta);
        for (k, (component, &[m0, m1, m2, ..])) in components.iter_mut().zip(powers).enumerate() {
            component.weight = m0;
            if m0 > 0.0 {
                let mean = if self.free[k] { centres[k] + m1 / m0 } else { component.mean };
                component.mean = if self.kind == Kind::Poisson { mean.max(0.0) } else { mean };
                let shift = component.mean - centres[k];
                component.variance = (m2 - 2.0 * shift * m1) / m0 + shift * shift;
            }
        }
        self.pack_holding(&components, theta)
    }
}

#[derive(Debug, Clone)]
pub struct Summit {
    pub theta: Vec<f64>,
    /// As in [`Pass`].
    pub log_likelihood: f64,
}

/// EM with Varadhan and Roland's squared extrapolation, until a cycle gains less than `least_gain` asks
/// of its log-likelihood. `em_step` gives a point's log-likelihood and the next iterate. Lengths are
/// measured in a point's `units`, so that those of the data do not matter.
pub fn squared_em(
    mut theta: Vec<f64>,
    cycles: usize,
    (em_step, units): (impl Fn(&[f64]) -> Result<(f64, Vec<f64>)>, impl Fn(&[f64]) -> Vec<f64>),
    least_gain: impl Fn(f64) -> f64,
    monitor: &Monitor,
) -> Result<Summit> {
    let (mut log_likelihood, mut longest) = (f64::NEG_INFINITY, FIRST_LEAP);
    for _ in 0..cycles {
        let (before, once) = em_step(&theta)?;
        let (after, twice) = em_step(&once)?;
        if before - log_likelihood < least_gain(before) || monitor.is_out_of_time() {
            return Ok(Summit { theta: once, log_likelihood: after });
        }
        log_likelihood = before;
        let units = units(&theta);
        let first = |slot: usize| once[slot] - theta[slot];
        let second = |slot: usize| twice[slot] - once[slot] - first(slot);
        let norm = |change: &dyn Fn(usize) -> f64| {
            (0..theta.len())
                .filter(|&slot| units[slot] > 0.0)
                .map(|slot| (change(slot) / units[slot]).powi(2))
                .sum::<f64>()
        };
        let length = (norm(&first) / norm(&second)).sqrt().min(longest).max(1.0);
        let leap: Vec<f64> = (0..theta.len())
            .map(|slot| theta[slot] + length * (2.0 * first(slot) + length * second(slot)))
            .collect();
        (theta, longest) = match em_step(&leap) {
            Ok((reached, next)) if reached >= after => (next, longest.max(LEAP_FACTOR * length)),
            Ok(_) | Err(Error::Collapsed) => (twice, (length / LEAP_FACTOR).max(LEAST_LEAP)),
            Err(other) => return Err(other),
        };
    }
    Ok(Summit { log_likelihood: em_step(&theta)?.0, theta })
}

/// Every method fails with [`Error::Collapsed`] when a component empties or collapses onto a point.
pub struct Optimiser<'a> {
    pub mixture: &'a Mixture,
    pub sample: &'a Sample,
    pub monitor: &'a Monitor,
}

impl Optimiser<'_> {
    fn pass(&self, theta: &[f64], with_derivatives: bool) -> Result<Pass> {
        if !self.mixture.is_valid(theta) {
            return Err(Error::Collapsed);
        }
        let point = Point::new(self.mixture, theta);
        let pass = Pass::new(&point, self.sample, with_derivatives, self.monitor)?;
        let has_collapsed = |(k, component): (usize, &Component)| {
            let can_shrink = self.mixture.variance_slot(k).is_some_and(|slot| self.mixture.free[slot]);
            let can_empty = self.mixture.free.get(self.mixture.first_weight() + k) != Some(&false);
            let is_on_a_point =
                can_shrink && component.variance.sqrt() < ON_A_POINT * self.sample.gap_at(component.mean);
            is_on_a_point || (can_empty && pass.powers[k][0] < EMPTY)
        };
        if pass.log_likelihood.is_nan()
            || pass.log_likelihood < IMPOSSIBLE
            || point.components.iter().enumerate().any(has_collapsed)
        {
            return Err(Error::Collapsed);
        }
        Ok(pass)
    }

    /// The log-likelihood at `theta`, and the next iterate.
    fn em_step(&self, theta: &[f64]) -> Result<(f64, Vec<f64>)> {
        let pass = self.pass(theta, false)?;
        Ok((
            pass.log_likelihood,
            self.mixture.maximise(theta, &pass.powers, &theta[..self.mixture.components]),
        ))
    }

    /// EM until it gains little.
    pub fn accelerated_em(&self, theta: Vec<f64>, cycles: usize) -> Result<Summit> {
        let units = |theta: &[f64]| {
            let spreads = self.mixture.unpack(theta).into_iter().map(|component| component.variance.sqrt());
            spreads.chain(theta[self.mixture.components..].iter().copied()).collect()
        };
        squared_em(theta, cycles, (|theta: &[f64]| self.em_step(theta), units), |_| SMALL_GAIN, self.monitor)
    }

    /// Newton's method, with EM wherever it fails. Also gives the last sums and the steps taken.
    pub fn newton(&self, theta: Vec<f64>) -> Result<(Summit, Sums, usize)> {
        let mut ascent = Ascent { optimiser: self, pass: self.pass(&theta, true)?, theta };
        let mut search = Maximiser::new(vec![false; self.mixture.free_slots().len()], MOST_PASSES);
        search.run(&mut ascent)?;
        let sums = ascent.sums();
        Ok((Summit { theta: ascent.theta, log_likelihood: ascent.pass.log_likelihood }, sums, search.steps))
    }

    fn zero_idle_means(&self, theta: &mut [f64], pass: &Pass) {
        for (k, powers) in pass.powers.iter().enumerate() {
            if self.mixture.kind == Kind::Poisson && self.mixture.free[k] && theta[k] * powers[0] < NO_COUNTS
            {
                theta[k] = 0.0;
            }
        }
    }
}

/// A mixture's likelihood at the point that Newton's method has reached.
struct Ascent<'a> {
    optimiser: &'a Optimiser<'a>,
    theta: Vec<f64>,
    pass: Pass,
}

impl Marginal for Ascent<'_> {
    type Point = (Vec<f64>, Pass);

    fn log_likelihood(&self) -> LogLikelihood {
        self.pass.log_likelihood()
    }

    fn sums(&self) -> Sums {
        self.pass.sums(&Point::new(self.optimiser.mixture, &self.theta))
    }

    fn try_step(&mut self, step: &[f64]) -> Result<Option<(Self::Point, LogLikelihood)>> {
        let (mixture, mut trial) = (self.optimiser.mixture, self.theta.clone());
        for (slot, change) in mixture.free_slots().into_iter().zip(step) {
            let is_rate = mixture.kind == Kind::Poisson && slot < mixture.components;
            trial[slot] =
                (trial[slot] + change).max(if is_rate { RATE_KEPT * trial[slot] } else { f64::MIN });
        }
        self.optimiser.zero_idle_means(&mut trial, &self.pass);
        match self.optimiser.pass(&trial, true) {
            Err(Error::Collapsed) => Ok(None),
            other => other
                .map(|pass| (pass.log_likelihood(), pass))
                .map(|(height, pass)| Some(((trial, pass), height))),
        }
    }

    fn accept(&mut self, point: Self::Point, _: f64) {
        (self.theta, self.pass) = point;
    }

    fn review(&mut self, step: &NewtonStep, search: &mut Maximiser) -> Result<Next> {
        if step.size < EXACT || self.optimiser.monitor.is_out_of_time() {
            return Ok(Next::Stop);
        }
        if search.is_stalled {
            let mut next = self.optimiser.accelerated_em(self.theta.clone(), RESCUE_CYCLES)?.theta;
            self.optimiser.zero_idle_means(&mut next, &self.pass);
            self.pass = self.optimiser.pass(&next, true)?;
            (self.theta, search.is_stalled) = (next, false);
            return Ok(Next::Reconsider);
        }
        let is_stuck = search.gain(1) <= 0.0 && search.last_step > VISIBLE_STEP;
        Ok(if is_stuck { Next::Stop } else { Next::Step })
    }
}
