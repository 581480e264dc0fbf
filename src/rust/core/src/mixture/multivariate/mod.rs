//! Mixtures of multivariate Gaussians, with full or diagonal covariances, their own or shared.
//!
//! A row's missing cells are integrated out, which leaves the Gaussian of its other cells.

mod climb;
mod design;
mod fit;
mod pass;
mod sample;
mod starts;
#[cfg(test)]
mod tests;

pub use design::{expected_information, simulate};
pub use fit::{evaluate, fit, height_with_fewer, relabelled};
pub use pass::rows;
pub use sample::Sample;

use super::COINCIDING;
use super::fit::HELD_ROUNDING;
use crate::linalg::{Matrix, dot};
use crate::{Error, Result};

/// How often the free entries of a covariance matrix give way to the held ones, by half each time.
const CONCESSIONS: usize = 40;

/// The parameter vector holds the means, the variances and the covariances, each component by
/// component, and then all weights but the last.
#[derive(Debug, Clone)]
pub struct Mixture {
    pub components: usize,
    pub dimension: usize,
    pub is_diagonal: bool,
    pub is_shared: bool,
    pub free: Vec<bool>,
}

#[derive(Debug, Clone)]
struct Component {
    mean: Vec<f64>,
    covariance: Matrix,
    weight: f64,
}

impl Component {
    /// Bhattacharyya's distance, which does not depend on the columns' scales.
    fn distance(&self, other: &Self) -> f64 {
        let mut mean = self.covariance.scaled(0.5);
        mean.add_scaled(0.5, &other.covariance);
        let [Some(root), Some(a), Some(b)] =
            [&mean, &self.covariance, &other.covariance].map(Matrix::cholesky)
        else {
            return f64::INFINITY;
        };
        let mut gap: Vec<f64> = self.mean.iter().zip(&other.mean).map(|(a, b)| a - b).collect();
        root.solve_lower(&mut gap);
        dot(&gap, &gap) / 8.0 + root.log_diagonal() - 0.5 * (a.log_diagonal() + b.log_diagonal())
    }
}

impl Mixture {
    /// The same kind of mixture with nothing held.
    fn variant(&self, components: usize, is_shared: bool) -> Self {
        let mut variant = Self { components, is_shared, ..self.clone() };
        variant.free = vec![true; variant.parameters()];
        variant
    }

    fn matrices(&self) -> usize {
        if self.is_shared { 1 } else { self.components }
    }

    fn pairs(&self) -> usize {
        if self.is_diagonal { 0 } else { self.dimension * (self.dimension - 1) / 2 }
    }

    /// The number of parameters in one component's density.
    fn own_parameters(&self) -> usize {
        2 * self.dimension + self.pairs()
    }

    fn first_weight(&self) -> usize {
        self.components * self.dimension + self.matrices() * (self.dimension + self.pairs())
    }

    fn parameters(&self) -> usize {
        self.first_weight() + self.components - 1
    }

    /// The entries of a covariance matrix that are parameters.
    fn entries(&self) -> impl Iterator<Item = (usize, usize)> + use<> {
        let size = self.dimension;
        let pairs = (0..size).flat_map(move |a| (a + 1..size).map(move |b| (a, b)));
        (0..size).map(|a| (a, a)).chain(pairs.take(self.pairs()))
    }

    /// Where a component's means lie in the vector, and then its [`Mixture::entries`].
    fn slots(&self, k: usize) -> impl Iterator<Item = usize> + use<> {
        let (size, pairs, matrix) = (self.dimension, self.pairs(), k % self.matrices());
        let variances = (self.components + matrix) * size;
        let covariances = (self.components + self.matrices()) * size + matrix * pairs;
        (k * size..(k + 1) * size).chain(variances..variances + size).chain(covariances..covariances + pairs)
    }

    fn free_slots(&self) -> Vec<usize> {
        (0..self.free.len()).filter(|&slot| self.free[slot]).collect()
    }

    fn covariance(&self, theta: &[f64], k: usize) -> Matrix {
        let mut covariance = Matrix::zeros(self.dimension, self.dimension);
        for ((a, b), slot) in self.entries().zip(self.slots(k).skip(self.dimension)) {
            (covariance[(a, b)], covariance[(b, a)]) = (theta[slot], theta[slot]);
        }
        covariance
    }

    fn unpack(&self, theta: &[f64]) -> Vec<Component> {
        let weights = &theta[self.first_weight()..];
        let component = |k: usize| Component {
            mean: theta[k * self.dimension..][..self.dimension].to_vec(),
            covariance: self.covariance(theta, k),
            weight: weights.get(k).copied().unwrap_or_else(|| 1.0 - weights.iter().sum::<f64>()),
        };
        (0..self.components).map(component).collect()
    }

    /// The weights may have any sum. A shared covariance is the components' mean one.
    fn pack(&self, components: &[Component]) -> Vec<f64> {
        let total: f64 = components.iter().map(|c| c.weight).sum();
        let pooled = self.is_shared.then(|| pooled(components));
        let mut theta = vec![0.0; self.first_weight()];
        for (k, component) in components.iter().enumerate() {
            let covariance = pooled.as_ref().unwrap_or(&component.covariance);
            let values = component.mean.iter().copied().chain(self.entries().map(|entry| covariance[entry]));
            self.slots(k).zip(values).for_each(|(slot, value)| theta[slot] = value);
        }
        theta.extend(components[..self.components - 1].iter().map(|c| c.weight / total));
        theta
    }

    /// `components` with the held entries of `held` in place, and the free ones making room for them.
    fn pack_holding(&self, components: &[Component], held: &[f64]) -> Vec<f64> {
        let own = self.pack(components);
        if !self.free.contains(&false) {
            return own;
        }
        let mut theta: Vec<f64> =
            (0..own.len()).map(|slot| if self.free[slot] { own[slot] } else { held[slot] }).collect();
        let (free, fixed): (Vec<usize>, Vec<usize>) =
            (self.first_weight()..own.len()).partition(|&slot| self.free[slot]);
        let left = |values: &[f64]| 1.0 - fixed.iter().map(|&slot| values[slot]).sum::<f64>();
        free.iter().for_each(|&slot| theta[slot] *= left(held) / left(&own));
        for k in 0..self.matrices() {
            let slots: Vec<usize> = self.slots(k).skip(self.dimension).collect();
            let free_entries = || self.entries().zip(&slots).filter(|&(_, &slot)| self.free[slot]);
            // A held variance leaves the correlations as they were.
            let stretch: Vec<f64> = slots.iter().map(|&slot| (theta[slot] / own[slot]).sqrt()).collect();
            free_entries().for_each(|((a, b), &slot)| theta[slot] *= stretch[a] * stretch[b]);
            for _ in 0..CONCESSIONS {
                if self.covariance(&theta, k).cholesky().is_some() {
                    break;
                }
                free_entries().for_each(|((a, b), &slot)| theta[slot] *= if a == b { 2.0 } else { 0.5 });
            }
        }
        theta
    }

    /// Each entry's natural unit, so that lengths do not depend on the columns' scales.
    fn units(&self, theta: &[f64]) -> Vec<f64> {
        let mut units = theta.to_vec();
        for k in 0..self.components {
            let spread: Vec<f64> = self.covariance(theta, k).diagonal().iter().map(|v| v.sqrt()).collect();
            let own = spread.iter().copied().chain(self.entries().map(|(a, b)| spread[a] * spread[b]));
            self.slots(k).zip(own).for_each(|(slot, unit)| units[slot] = unit);
        }
        units
    }

    fn check_shape(&self, theta: &[f64]) -> Result<()> {
        if self.components == 0
            || self.dimension == 0
            || theta.len() != self.parameters()
            || self.free.len() != theta.len()
        {
            return Err(Error::Model("The model and its values do not match.".into()));
        }
        Ok(())
    }

    /// The components, if `theta` is a mixture's.
    fn checked(&self, theta: &[f64]) -> Result<Vec<Component>> {
        self.check_shape(theta)?;
        let components = self.unpack(theta);
        let is_valid = |c: &Component| c.weight > 0.0 && c.covariance.cholesky().is_some();
        if theta.iter().all(|x| x.is_finite()) && components.iter().all(is_valid) {
            return Ok(components);
        }
        Err(outside())
    }

    /// The components by the first column's mean, unless that would move a held value.
    fn in_order(&self, theta: &[f64]) -> Result<Vec<f64>> {
        let mut components = self.unpack(theta);
        if components.is_sorted_by_key(|c| c.mean[0]) {
            return Ok(theta.to_vec());
        }
        sort(&mut components);
        let mut ordered = self.pack(&components);
        for slot in (0..theta.len()).filter(|&slot| !self.free[slot]) {
            if (ordered[slot] - theta[slot]).abs() > HELD_ROUNDING * theta[slot].abs() {
                return Err(Error::OutOfOrder);
            }
            ordered[slot] = theta[slot];
        }
        Ok(ordered)
    }

    /// The free parameters of components that coincide with another. Any split of their weight is as good.
    fn coinciding(&self, theta: &[f64]) -> Vec<bool> {
        let (units, mut flags) = (self.units(theta), vec![false; theta.len()]);
        let alike = |j: usize, k: usize| {
            self.slots(j)
                .zip(self.slots(k))
                .all(|(a, b)| (theta[a] - theta[b]).abs() <= COINCIDING * units[a])
        };
        for k in (0..self.components).filter(|&k| (0..self.components).any(|j| j != k && alike(j, k))) {
            let weight = Some(self.first_weight() + k).filter(|&slot| slot < theta.len());
            self.slots(k).chain(weight).for_each(|slot| flags[slot] = true);
        }
        self.free_slots().into_iter().map(|slot| flags[slot]).collect()
    }
}

fn outside() -> Error {
    Error::Parameters("A covariance matrix is not positive definite at these values.".into())
}

fn sort(components: &mut [Component]) {
    components.sort_by(|a, b| a.mean[0].total_cmp(&b.mean[0]));
}

/// The weighted mean of some components' covariances.
fn pooled(components: &[Component]) -> Matrix {
    let total: f64 = components.iter().map(|c| c.weight).sum();
    let mut pooled = components[0].covariance.scaled(0.0);
    components.iter().for_each(|c| pooled.add_scaled(c.weight / total, &c.covariance));
    pooled
}
