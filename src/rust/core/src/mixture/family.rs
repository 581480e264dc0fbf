//! What the driver needs from a kind of mixture, and what follows for all kinds alike.

use super::Fit;
use super::optimiser::{Optimiser, Optimum};
use super::search::MixtureSearch;
use crate::information::Sums;
use crate::linalg::Matrix;
use crate::runtime::Monitor;
use crate::{Error, Result};
use std::ops::Range;

/// Components this close, relative to their spread, differ only by where the search stopped.
const COINCIDING: f64 = 1e-4;

/// The relative change in a held value that is only rounding, as when the last weight is recomputed.
const HELD_ROUNDING: f64 = 1e-12;

/// A weight's mean squared score below this is rounding error: its component coincides with the last.
const SCORE_ROUNDING: f64 = 1e-12;

/// The totals of one pass over the data.
#[derive(Debug, Clone)]
pub struct PassTotals<Moments> {
    /// Less [`Family::log_constant`].
    pub log_likelihood: f64,
    /// For each component, sums over the data weighted by the posterior probabilities of its class.
    pub moments: Vec<Moments>,
    /// Sums of the scores' products, in the family's packing; empty in a pass without derivatives.
    pub products: Vec<f64>,
}

/// Results with a row for each observation.
#[derive(Debug, Clone)]
pub struct Rows {
    /// The posterior probabilities of the classes.
    pub classes: Matrix,
    pub scores: Matrix,
    pub log_density: Vec<f64>,
}

/// A mixture of some kind. Its parameter vector `theta` begins with the components' parameters, and ends with
/// all weights but the last. A slot is a position in `theta`.
pub trait Family: Sync + Sized {
    type Sample: Sync;
    type Moments;

    /// Gaps between the log-likelihoods of pilot runs, times [`Family::thinning`]. Runs closer than this
    /// range are taken to lead to one maximum, and runs further below the best are not continued.
    const DISTINCT_GAPS: Range<f64>;

    /// How many of the best pilot runs are run to convergence, which may change their ranking.
    const FINALISTS: usize;

    fn components(&self) -> usize;

    /// For each slot, whether the parameter is estimated and not held.
    fn free(&self) -> &[bool];

    /// The slot of the first weight.
    fn first_weight(&self) -> usize;

    /// The slots of the parameters of component `k`'s density, beginning with its (first) mean.
    fn slots(&self, k: usize) -> impl Iterator<Item = usize>;

    /// Each slot's natural unit, so that lengths of steps do not depend on the scale of the data.
    fn units(&self, theta: &[f64]) -> Vec<f64>;

    /// `values` holds one column of the data after another.
    fn sample(&self, values: &[f64], weights: Option<&[f64]>) -> Result<Self::Sample>;

    /// The number of rows that a pass visits.
    fn size(sample: &Self::Sample) -> usize;

    /// A small sample that stands for a large one in the pilot runs; `None` if `sample` is small already.
    fn coarse(&self, sample: &Self::Sample) -> Option<Self::Sample>;

    /// How many rows of the data one row of a random subsample stands for. Its log-likelihood is noisier by
    /// about this factor.
    fn thinning(_sample: &Self::Sample) -> f64 {
        1.0
    }

    /// Fails with [`Error::Parameters`] outside the parameter space.
    fn pass(
        &self,
        theta: &[f64],
        sample: &Self::Sample,
        with_derivatives: bool,
        monitor: &Monitor,
    ) -> Result<PassTotals<Self::Moments>>;

    /// The part of the log-likelihood that no parameter changes, if passes leave that out.
    fn log_constant(&self, _sample: &Self::Sample) -> f64 {
        0.0
    }

    /// A component's expected number of observations.
    fn count(moments: &Self::Moments) -> f64;

    /// EM's maximisation step, after a pass at `theta`.
    fn em_update(&self, theta: &[f64], pass: &PassTotals<Self::Moments>) -> Vec<f64>;

    /// The scores and information of the free parameters, from a pass with derivatives at `theta`.
    fn sums(&self, theta: &[f64], pass: &PassTotals<Self::Moments>) -> Sums;

    /// Whether a component has shrunk onto a point or a plane, where the likelihood is unbounded.
    fn has_collapsed(&self, theta: &[f64], sample: &Self::Sample) -> bool;

    /// Whether a local maximum is due to a component that fits a few rows by chance.
    fn is_spurious(&self, _theta: &[f64], _sample: &Self::Sample) -> bool {
        false
    }

    /// Whether Newton's method, which has stopped at `theta` without converging, was on the way to a collapse.
    fn is_collapsing(_optimiser: Optimiser<Self>, _theta: &[f64]) -> Result<bool> {
        Ok(false)
    }

    /// Keeps a `trial` step from `theta` within any bounds that the maximum may lie on.
    fn project(&self, _trial: &mut [f64], _theta: &[f64], _observations: f64) {}

    /// A start with the values of `given` where those are not NaN, and the rest from the data.
    fn complete(pilot: Optimiser<Self>, given: &[f64]) -> Result<Vec<f64>>;

    /// Gives the search its starts.
    fn explore(search: &mut MixtureSearch<Self>) -> Result<()>;

    /// Takes the result of a pilot run close to its maximum, more cheaply than Newton's method on all the data
    /// would. May give up if the log-likelihood will not reach `goal`.
    fn approach(pilot: Optimiser<Self>, full: Optimiser<Self>, theta: Vec<f64>, goal: f64)
    -> Result<Optimum>;

    /// The fit at `optimum`, with its standard errors.
    fn report(&self, optimum: &Optimum, sums: &Sums) -> Result<Fit>;

    /// A log-likelihood that one component fewer reaches with nothing held, which is that model's maximum
    /// wherever it comes near the `fit`'s. For at least two components; `None` if every start collapses.
    fn log_likelihood_with_fewer(optimiser: Optimiser<Self>, fit: &Fit) -> Result<Option<f64>>;

    fn parameters(&self) -> usize {
        self.first_weight() + self.components() - 1
    }

    fn free_slots(&self) -> Vec<usize> {
        (0..self.free().len()).filter(|&slot| self.free()[slot]).collect()
    }

    /// The last component's weight is always estimated.
    fn is_weight_free(&self, k: usize) -> bool {
        self.free().get(self.first_weight() + k) != Some(&false)
    }

    fn weight(&self, theta: &[f64], k: usize) -> f64 {
        let weights = &theta[self.first_weight()..];
        weights.get(k).copied().unwrap_or_else(|| 1.0 - weights.iter().sum::<f64>())
    }

    fn check_shape(&self, theta: &[f64]) -> Result<()> {
        let is_empty = self.components() == 0 || self.first_weight() == 0;
        if is_empty || theta.len() != self.parameters() || self.free().len() != theta.len() {
            return Err(Error::Model("The model and its values do not match.".into()));
        }
        Ok(())
    }

    /// `theta` with component `sources[k]` in place `k`. Fails if that would move a held value.
    fn permuted(&self, theta: &[f64], sources: &[usize]) -> Result<Vec<f64>> {
        let mut permuted = theta.to_vec();
        for (k, &source) in sources.iter().enumerate() {
            let values = self.slots(source).map(|slot| theta[slot]).chain([self.weight(theta, source)]);
            let slots = self.slots(k).chain([self.first_weight() + k]);
            for (slot, value) in slots.zip(values).filter(|&(slot, _)| slot < theta.len()) {
                if self.free()[slot] {
                    permuted[slot] = value;
                } else if (value - theta[slot]).abs() > HELD_ROUNDING * theta[slot].abs() {
                    return Err(Error::OutOfOrder);
                }
            }
        }
        Ok(permuted)
    }

    /// `theta` with the components in order of their (first) means.
    fn in_order(&self, theta: &[f64]) -> Result<Vec<f64>> {
        let mean = |k: usize| self.slots(k).next().map_or(0.0, |slot| theta[slot]);
        let mut sources: Vec<usize> = (0..self.components()).collect();
        sources.sort_by(|&j, &k| mean(j).total_cmp(&mean(k)));
        self.permuted(theta, &sources)
    }

    /// Flags the free parameters of components that coincide with another. These are not identified, since
    /// any split of the components' weight is as good.
    fn coinciding(&self, theta: &[f64]) -> Vec<bool> {
        let (count, units) = (self.components(), self.units(theta));
        let are_alike = |j: usize, k: usize| {
            let mut pairs = self.slots(j).zip(self.slots(k));
            pairs.all(|(a, b)| (theta[a] - theta[b]).abs() <= COINCIDING * units[a])
        };
        let mut flags = vec![false; theta.len() + 1];
        for k in (0..count).filter(|&k| (0..count).any(|j| j != k && are_alike(j, k))) {
            self.slots(k).chain([self.first_weight() + k]).for_each(|slot| flags[slot] = true);
        }
        self.free_slots().into_iter().map(|slot| flags[slot]).collect()
    }

    /// `sums` with zeros for the weights whose scores are only rounding error.
    fn without_idle_weights(&self, sums: Sums) -> Sums {
        let is_idle = |(k, slot): (usize, usize)| {
            slot >= self.first_weight() && sums.score[(k, k)] <= SCORE_ROUNDING * sums.subjects
        };
        let idle: Vec<bool> = self.free_slots().into_iter().enumerate().map(is_idle).collect();
        sums.holding(&idle)
    }
}
