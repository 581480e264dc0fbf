//! Mixtures of multivariate Gaussians, whose covariances are full or diagonal, and separate or shared.
//!
//! A row's missing cells are integrated out, which leaves the Gaussian of its other cells.

mod degeneracy;
mod design;
mod family;
mod pass;
mod sample;
mod search;
mod starts;
#[cfg(test)]
mod tests;

pub use design::{expected_information, simulate};
pub use pass::rows;
pub use sample::Sample;
pub use search::relabelled;

use super::Family;
use crate::linalg::{Matrix, dot};
use crate::{Error, Result};

/// To make a covariance matrix with held entries positive definite, its free variances are doubled and its free
/// covariances halved, at most this often.
const MOST_REPAIRS: usize = 40;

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
    /// The distance of Bhattacharyya (1943), which does not depend on the columns' scales.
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

    /// The number of distinct covariance matrices.
    fn matrices(&self) -> usize {
        if self.is_shared { 1 } else { self.components }
    }

    /// The number of covariances in each matrix.
    fn pairs(&self) -> usize {
        if self.is_diagonal { 0 } else { self.dimension * (self.dimension - 1) / 2 }
    }

    /// The number of parameters in one component's density.
    fn component_parameters(&self) -> usize {
        2 * self.dimension + self.pairs()
    }

    /// The entries of a covariance matrix that are parameters.
    fn entries(&self) -> impl Iterator<Item = (usize, usize)> + use<> {
        let size = self.dimension;
        let pairs = (0..size).flat_map(move |a| (a + 1..size).map(move |b| (a, b)));
        (0..size).map(|a| (a, a)).chain(pairs.take(self.pairs()))
    }

    fn covariance(&self, theta: &[f64], k: usize) -> Matrix {
        let mut covariance = Matrix::zeros(self.dimension, self.dimension);
        for ((a, b), slot) in self.entries().zip(self.slots(k).skip(self.dimension)) {
            (covariance[(a, b)], covariance[(b, a)]) = (theta[slot], theta[slot]);
        }
        covariance
    }

    fn unpack(&self, theta: &[f64]) -> Vec<Component> {
        let component = |k: usize| Component {
            mean: theta[k * self.dimension..][..self.dimension].to_vec(),
            covariance: self.covariance(theta, k),
            weight: self.weight(theta, k),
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
        let packed = self.pack(components);
        if !self.free.contains(&false) {
            return packed;
        }
        let mut theta: Vec<f64> =
            (0..packed.len()).map(|slot| if self.free[slot] { packed[slot] } else { held[slot] }).collect();
        let (free, fixed): (Vec<usize>, Vec<usize>) =
            (self.first_weight()..packed.len()).partition(|&slot| self.free[slot]);
        let left = |values: &[f64]| 1.0 - fixed.iter().map(|&slot| values[slot]).sum::<f64>();
        free.iter().for_each(|&slot| theta[slot] *= left(held) / left(&packed));
        for k in 0..self.matrices() {
            let slots: Vec<usize> = self.slots(k).skip(self.dimension).collect();
            let free_entries = || self.entries().zip(&slots).filter(|&(_, &slot)| self.free[slot]);
            // A held variance leaves the correlations as they were.
            let ratios: Vec<f64> = slots.iter().map(|&slot| (theta[slot] / packed[slot]).sqrt()).collect();
            free_entries().for_each(|((a, b), &slot)| theta[slot] *= ratios[a] * ratios[b]);
            for _ in 0..MOST_REPAIRS {
                if self.covariance(&theta, k).cholesky().is_some() {
                    break;
                }
                free_entries().for_each(|((a, b), &slot)| theta[slot] *= if a == b { 2.0 } else { 0.5 });
            }
        }
        theta
    }

    /// The components, if `theta` lies in the parameter space.
    fn checked(&self, theta: &[f64]) -> Result<Vec<Component>> {
        self.check_shape(theta)?;
        let components = self.unpack(theta);
        let is_valid = |c: &Component| c.weight > 0.0 && c.covariance.cholesky().is_some();
        if theta.iter().all(|x| x.is_finite()) && components.iter().all(is_valid) {
            return Ok(components);
        }
        Err(outside())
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
