//! Finite mixtures of Gaussian or Poisson distributions, whose information is exact.

mod em;
mod expected;
mod fit;
pub mod multivariate;
mod pass;
mod sample;
mod starts;
mod stochastic;
#[cfg(test)]
mod tests;

pub use expected::expected_information;
pub use fit::{Fit, evaluate, fit, height_with_fewer};
pub use pass::{Rows, rows};
pub use sample::Sample;

use crate::linalg::Matrix;
use crate::runtime::{Monitor, Seed};
use crate::{Error, Result};
use rand::RngExt;
use rand_distr::{Distribution, Poisson, StandardNormal};

/// Components this close, relative to their spread, differ only by where the search stopped.
const COINCIDING: f64 = 1e-4;

/// Stands for the logarithm of a Poisson mean of zero: finite, so that the count zero has the density one.
const LOG_OF_ZERO: f64 = -1e200;

/// A log-likelihood below this can only have come from [`LOG_OF_ZERO`].
const IMPOSSIBLE: f64 = -1e150;

/// Values simulated between checks for an interrupt: about a millisecond's worth.
const DRAWS_PER_CHECK: usize = 1 << 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Gaussian,
    Poisson,
}

/// The parameter vector holds the means, a Gaussian's variances, then all weights but the last.
#[derive(Debug, Clone)]
pub struct Mixture {
    pub kind: Kind,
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
    pub fn parameters(&self) -> usize {
        self.first_weight() + self.components - 1
    }

    fn first_weight(&self) -> usize {
        self.components * if self.kind == Kind::Gaussian { 2 } else { 1 }
    }

    fn variance_slot(&self, k: usize) -> Option<usize> {
        (self.kind == Kind::Gaussian).then_some(self.components + k)
    }

    fn free_slots(&self) -> Vec<usize> {
        (0..self.parameters()).filter(|&slot| self.free[slot]).collect()
    }

    fn unpack(&self, theta: &[f64]) -> Vec<Component> {
        let weights = &theta[self.first_weight()..];
        let component = |k: usize| Component {
            mean: theta[k],
            variance: theta[self.variance_slot(k).unwrap_or(k)],
            weight: weights.get(k).copied().unwrap_or_else(|| 1.0 - weights.iter().sum::<f64>()),
        };
        (0..self.components).map(component).collect()
    }

    fn pack(&self, components: &[Component]) -> Vec<f64> {
        let variances = components.iter().filter(|_| self.kind == Kind::Gaussian).map(|c| c.variance);
        let weights = components[..self.components - 1].iter().map(|c| c.weight);
        components.iter().map(|c| c.mean).chain(variances).chain(weights).collect()
    }

    /// `components` with the held entries of `held` in place; the other weights share what is left.
    fn pack_holding(&self, components: &[Component], held: &[f64]) -> Vec<f64> {
        let first = self.first_weight();
        let is_free = |k: usize| self.free.get(first + k) != Some(&false);
        let left = 1.0 - (0..self.components).filter(|&k| !is_free(k)).map(|k| held[first + k]).sum::<f64>();
        let total: f64 = (0..self.components).filter(|&k| is_free(k)).map(|k| components[k].weight).sum();
        let mut theta = self.pack(components);
        theta[first..].iter_mut().for_each(|weight| *weight *= left / total);
        theta
            .iter()
            .zip(held)
            .zip(&self.free)
            .map(|((&own, &held), &free)| if free { own } else { held })
            .collect()
    }

    fn is_valid(&self, theta: &[f64]) -> bool {
        let has_spread = |c: &Component| c.variance > 0.0 || (self.kind == Kind::Poisson && c.mean == 0.0);
        theta.iter().all(|x| x.is_finite())
            && self.unpack(theta).iter().all(|c| c.weight > 0.0 && has_spread(c))
    }

    fn check(&self, theta: &[f64]) -> Result<()> {
        if self.components == 0
            || theta.len() != self.parameters()
            || self.free.len() != theta.len()
            || !self.is_valid(theta)
        {
            return Err(Error::Parameters("The values lie outside the mixture's parameter space.".into()));
        }
        Ok(())
    }

    /// The free parameters of components that coincide with another. Any split of their weight is as good.
    fn coinciding(&self, theta: &[f64]) -> Vec<bool> {
        let components = self.unpack(theta);
        let alike = |a: &Component, b: &Component| {
            (a.mean - b.mean).abs() <= COINCIDING * a.variance.sqrt()
                && (a.variance - b.variance).abs() <= COINCIDING * a.variance
        };
        let has_twin = |own: &Component| components.iter().filter(|other| alike(own, other)).count() > 1;
        self.free_slots().into_iter().map(|slot| has_twin(&components[slot % self.components])).collect()
    }

    /// The free parameters that are Poisson means of zero.
    fn on_boundary(&self, theta: &[f64]) -> Vec<bool> {
        self.free_slots().into_iter().map(|slot| self.kind == Kind::Poisson && theta[slot] == 0.0).collect()
    }
}

/// The first of the `chances` at which their sum passes `left`.
fn pick(mut chances: impl Iterator<Item = f64>, mut left: f64) -> Option<usize> {
    chances.position(|chance| {
        left -= chance;
        left < 0.0
    })
}

/// `size` values in each of `replicates` columns.
pub fn simulate(
    mixture: &Mixture,
    theta: &[f64],
    (size, replicates): (usize, usize),
    seed: Seed,
    monitor: &Monitor,
) -> Result<Matrix> {
    mixture.check(theta)?;
    let components = mixture.unpack(theta);
    let poissons: Vec<_> = components.iter().map(|component| Poisson::new(component.mean).ok()).collect();
    if mixture.kind == Kind::Poisson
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
                let k =
                    pick(components.iter().map(|c| c.weight), rng.random()).unwrap_or(components.len() - 1);
                *value = match mixture.kind {
                    Kind::Gaussian => {
                        components[k].mean
                            + components[k].variance.sqrt() * rng.sample::<f64, _>(StandardNormal)
                    }
                    Kind::Poisson => poissons[k].map_or(0.0, |law| law.sample(&mut rng)),
                };
            }
        }
    }
    Ok(result)
}
