//! Mixtures of Gaussian or Poisson distributions on the line.

pub(super) mod expected;
mod pass;
mod sample;
mod starts;
mod stochastic;
#[cfg(test)]
mod tests;

pub use sample::Sample;
pub use stochastic::fit_by_saem;

use super::family::PassTotals;
use super::optimiser::{Optimum, SMALL_GAIN, unless_dropped};
use super::search::MixtureSearch;
use super::{DRAWS_PER_CHECK, Family, Fit, Optimiser, Rows, fit, outside, pick};
use crate::information::{Reparametrisation, Sums};
use crate::linalg::Matrix;
use crate::runtime::{Monitor, Seed};
use crate::simd::Lanes;
use crate::special::{LN_SQRT_2PI, ln_gamma};
use crate::{Error, Result};
use pass::{Point, Powers};
use rand::RngExt;
use rand_distr::{Distribution, Poisson, StandardNormal};

/// Stands for the logarithm of a Poisson mean of zero: finite, so that the count zero has the density one.
const LOG_OF_ZERO: f64 = -1e200;

/// Pilot runs use the data in about this many bins, which keep the distribution's shape at a fixed cost.
const BINS: usize = 500;

/// A Gaussian whose standard deviation is below this share of the gap to the next value covers one value alone.
const ON_A_POINT: f64 = 0.1;

/// The least share of a Poisson mean that is left after a step, so that the mean nears zero but stays positive.
const RATE_KEPT: f64 = 0.05;

/// A Poisson component whose counts are expected to add up to less than this has the mean zero.
const NO_COUNTS: f64 = 1e-6;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ComponentFamily {
    Gaussian,
    Poisson,
}

impl ComponentFamily {
    /// The part of a value's log-density that no parameter changes.
    fn log_base(self, value: f64) -> f64 {
        if self == Self::Gaussian { -LN_SQRT_2PI } else { -ln_gamma(value + 1.0) }
    }
}

/// The parameter vector holds the means, a Gaussian's variances, then all weights but the last.
#[derive(Debug, Clone)]
pub struct Mixture {
    pub kind: ComponentFamily,
    pub components: usize,
    pub free: Vec<bool>,
}

#[derive(Debug, Clone, Copy)]
struct Component {
    mean: f64,
    /// For a Poisson component, its mean.
    variance: f64,
    weight: f64,
}

impl Mixture {
    fn variance_slot(&self, k: usize) -> Option<usize> {
        (self.kind == ComponentFamily::Gaussian).then_some(self.components + k)
    }

    fn unpack(&self, theta: &[f64]) -> Vec<Component> {
        let component = |k: usize| Component {
            mean: theta[k],
            variance: theta[self.variance_slot(k).unwrap_or(k)],
            weight: self.weight(theta, k),
        };
        (0..self.components).map(component).collect()
    }

    fn pack(&self, components: &[Component]) -> Vec<f64> {
        let variances =
            components.iter().filter(|_| self.kind == ComponentFamily::Gaussian).map(|c| c.variance);
        let weights = components[..self.components - 1].iter().map(|c| c.weight);
        components.iter().map(|c| c.mean).chain(variances).chain(weights).collect()
    }

    /// `components` with the held entries of `held` in place; the other weights share what is left.
    fn pack_holding(&self, components: &[Component], held: &[f64]) -> Vec<f64> {
        let first = self.first_weight();
        let is_free = |k: usize| self.is_weight_free(k);
        let left = 1.0 - (0..self.components).filter(|&k| !is_free(k)).map(|k| held[first + k]).sum::<f64>();
        let total: f64 = (0..self.components).filter(|&k| is_free(k)).map(|k| components[k].weight).sum();
        let mut theta = self.pack(components);
        theta[first..].iter_mut().for_each(|weight| *weight *= left / total);
        theta
            .iter()
            .zip(held)
            .zip(&self.free)
            .map(|((&value, &held), &free)| if free { value } else { held })
            .collect()
    }

    fn is_valid(&self, theta: &[f64]) -> bool {
        let has_spread =
            |c: &Component| c.variance > 0.0 || (self.kind == ComponentFamily::Poisson && c.mean == 0.0);
        theta.iter().all(|x| x.is_finite())
            && self.unpack(theta).iter().all(|c| c.weight > 0.0 && has_spread(c))
    }

    fn check(&self, theta: &[f64]) -> Result<()> {
        self.check_shape(theta)?;
        if self.is_valid(theta) { Ok(()) } else { Err(outside()) }
    }

    /// EM's maximisation step, from each component's power sums about its entry of `centres`.
    fn maximise(&self, theta: &[f64], powers: &[Powers], centres: &[f64]) -> Vec<f64> {
        let mut components = self.unpack(theta);
        for (k, (component, &[m0, m1, m2, ..])) in components.iter_mut().zip(powers).enumerate() {
            component.weight = m0;
            if m0 > 0.0 {
                let mean = if self.free[k] { centres[k] + m1 / m0 } else { component.mean };
                component.mean = if self.kind == ComponentFamily::Poisson { mean.max(0.0) } else { mean };
                let shift = component.mean - centres[k];
                component.variance = (m2 - 2.0 * shift * m1) / m0 + shift * shift;
            }
        }
        self.pack_holding(&components, theta)
    }

    /// Flags the free parameters that are Poisson means of zero.
    fn on_boundary(&self, theta: &[f64]) -> Vec<bool> {
        self.free_slots()
            .into_iter()
            .map(|slot| self.kind == ComponentFamily::Poisson && theta[slot] == 0.0)
            .collect()
    }

    /// The identity, with the means on the boundary held.
    fn reparametrisation(&self, theta: &[f64]) -> Reparametrisation {
        Reparametrisation {
            held: self.on_boundary(theta),
            ..Reparametrisation::identity(self.free_slots().len())
        }
    }
}

impl Family for Mixture {
    type Sample = Sample;
    type Moments = Powers;

    /// Continuing a pilot run on the bins costs little.
    const DISTINCT_GAPS: std::ops::Range<f64> = SMALL_GAIN..f64::INFINITY;
    const FINALISTS: usize = 4;

    fn components(&self) -> usize {
        self.components
    }

    fn free(&self) -> &[bool] {
        &self.free
    }

    fn first_weight(&self) -> usize {
        self.components * if self.kind == ComponentFamily::Gaussian { 2 } else { 1 }
    }

    fn slots(&self, k: usize) -> impl Iterator<Item = usize> {
        std::iter::once(k).chain(self.variance_slot(k))
    }

    fn units(&self, theta: &[f64]) -> Vec<f64> {
        let deviations = self.unpack(theta).into_iter().map(|component| component.variance.sqrt());
        deviations.chain(theta[self.components..].iter().copied()).collect()
    }

    fn sample(&self, values: &[f64], weights: Option<&[f64]>) -> Result<Sample> {
        Ok(Sample::new(values, weights))
    }

    fn size(sample: &Sample) -> usize {
        sample.values.len()
    }

    fn coarse(&self, sample: &Sample) -> Option<Sample> {
        sample.coarse(BINS)
    }

    fn pass(
        &self,
        theta: &[f64],
        sample: &Sample,
        with_derivatives: bool,
        monitor: &Monitor,
    ) -> Result<PassTotals<Powers>> {
        self.check(theta)?;
        Point::new(self, theta).pass(sample, with_derivatives, monitor)
    }

    fn log_constant(&self, sample: &Sample) -> f64 {
        let terms =
            sample.values.iter().zip(&sample.weights).map(|(&y, weight)| weight * self.kind.log_base(y));
        // One product rounds less than a long sum of equal terms.
        if self.kind == ComponentFamily::Gaussian { -LN_SQRT_2PI * sample.total() } else { terms.sum() }
    }

    fn count(powers: &Powers) -> f64 {
        powers[0]
    }

    fn em_update(&self, theta: &[f64], pass: &PassTotals<Powers>) -> Vec<f64> {
        self.maximise(theta, &pass.moments, &theta[..self.components])
    }

    fn sums(&self, theta: &[f64], pass: &PassTotals<Powers>) -> Sums {
        Point::new(self, theta).sums(pass)
    }

    fn has_collapsed(&self, theta: &[f64], sample: &Sample) -> bool {
        (0..self.components).any(|k| {
            let is_on_a_point = |slot: usize| theta[slot].sqrt() < ON_A_POINT * sample.gap_at(theta[k]);
            self.variance_slot(k).is_some_and(|slot| self.free[slot] && is_on_a_point(slot))
        })
    }

    fn project(&self, trial: &mut [f64], theta: &[f64], observations: f64) {
        for k in (0..self.components).filter(|&k| self.kind == ComponentFamily::Poisson && self.free[k]) {
            let mean = trial[k].max(RATE_KEPT * theta[k]);
            trial[k] = if mean * self.weight(theta, k) * observations < NO_COUNTS { 0.0 } else { mean };
        }
    }

    fn complete(pilot: Optimiser<Self>, given: &[f64]) -> Result<Vec<f64>> {
        let known =
            Self { free: given.iter().map(|value| value.is_nan()).collect(), ..pilot.mixture.clone() };
        Ok(starts::all(&known, pilot.sample, given).swap_remove(0))
    }

    fn explore(search: &mut MixtureSearch<Self>) -> Result<()> {
        let starts = starts::all(search.pilot.mixture, search.pilot.sample, search.given);
        search.try_starts(starts.len(), |number| Ok(starts[number].clone()))
    }

    /// The bins are so fine that their maximum is close to the maximum for all the data.
    fn approach(pilot: Optimiser<Self>, _: Optimiser<Self>, theta: Vec<f64>, _: f64) -> Result<Optimum> {
        Ok(pilot.newton(theta)?.0)
    }

    fn report(&self, optimum: &Optimum, sums: &Sums) -> Result<Fit> {
        Fit::new(self, optimum, sums, &self.reparametrisation(&optimum.theta))
    }

    /// The smaller model is fitted to the bins, and then evaluated on all the data.
    fn log_likelihood_with_fewer(optimiser: Optimiser<Self>, _: &Fit) -> Result<Option<f64>> {
        let Optimiser { mixture, sample, monitor } = optimiser;
        let mut fewer = Self { components: mixture.components - 1, ..mixture.clone() };
        fewer.free = vec![true; fewer.parameters()];
        let coarse = fewer.coarse(sample);
        let binned = Optimiser { mixture: &fewer, sample: coarse.as_ref().unwrap_or(sample), monitor };
        let Some(best) = unless_dropped(fit(binned, &vec![f64::NAN; fewer.parameters()]))? else {
            return Ok(None);
        };
        Ok(Some(fewer.pass(&best.theta, sample, false, monitor)?.log_likelihood + fewer.log_constant(sample)))
    }
}

impl Mixture {
    pub fn rows(&self, theta: &[f64], values: &[f64]) -> Result<Rows> {
        self.check(theta)?;
        let point = Point::new(self, theta);
        let (mut classes, mut scores, mut log_density) = (Lanes::default(), Lanes::default(), Vec::new());
        point.classify(values, &mut classes, &mut log_density);
        point.scores(values, |k| &classes[k], &mut scores);
        log_density.iter_mut().zip(values).for_each(|(log, &value)| *log += self.kind.log_base(value));
        Ok(Rows {
            classes: Matrix::from_fn(values.len(), self.components, |i, k| classes[k][i]),
            scores: Matrix::from_fn(values.len(), scores.rows(), |i, k| scores[k][i]),
            log_density,
        })
    }

    /// `size` values in each of `replicates` columns.
    pub fn simulate(
        &self,
        theta: &[f64],
        size: usize,
        replicates: usize,
        seed: Seed,
        monitor: &Monitor,
    ) -> Result<Matrix> {
        self.check(theta)?;
        let components = self.unpack(theta);
        let poissons: Vec<_> = components.iter().map(|component| Poisson::new(component.mean).ok()).collect();
        if self.kind == ComponentFamily::Poisson
            && components.iter().zip(&poissons).any(|(c, law)| c.mean > 0.0 && law.is_none())
        {
            return Err(Error::Parameters("A Poisson mean is too large to simulate.".into()));
        }
        let mut result = Matrix::zeros(size, replicates);
        for (replicate, column) in result.columns_mut().enumerate() {
            let mut rng = seed.child(replicate).generator();
            for chunk in column.chunks_mut(DRAWS_PER_CHECK) {
                monitor.check()?;
                for value in chunk {
                    let k = pick(components.iter().map(|c| c.weight), rng.random())
                        .unwrap_or(components.len() - 1);
                    let Component { mean, variance, .. } = components[k];
                    *value = match self.kind {
                        ComponentFamily::Gaussian => {
                            mean + variance.sqrt() * rng.sample::<f64, _>(StandardNormal)
                        }
                        ComponentFamily::Poisson => poissons[k].map_or(0.0, |law| law.sample(&mut rng)),
                    };
                }
            }
        }
        Ok(result)
    }
}
