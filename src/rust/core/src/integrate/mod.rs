//! Rules that integrate any [`Integrand`] over its latent variables.
//!
//! Every inexact rule is randomised and unbiased, so the difference of two runs shows its error.

mod cubature;
mod grid;
mod importance;
mod mode;
mod tally;
#[cfg(test)]
mod tests;

pub use importance::normal_points;
pub use mode::{Frame, Mode};
pub use tally::Tally;

use crate::linalg::Matrix;
use crate::runtime::Seed;
use crate::simd::Lanes;
use crate::{Error, Result};
use std::ops::Range;

/// A positive function over lanes, and the quantities whose integrals against it are wanted.
pub trait Integrand {
    fn dimension(&self) -> usize;

    /// The most points to evaluate at once.
    fn width(&self) -> usize;

    /// The covariance of a Gaussian whose tails are at least as heavy as the function's.
    fn envelope(&self) -> &Matrix;

    /// The number of integrals.
    fn sums(&self) -> usize;

    /// The function's logarithm at these `lanes` of `z` in `frame`; minus infinity where it is undefined.
    fn evaluate(&mut self, frame: &Frame, z: &Lanes, lanes: Range<usize>, detail: Detail) -> Result<&[f64]>;

    /// The points last evaluated, in the first rows.
    fn points(&self) -> &Lanes;

    /// Adds the quantities at the points last evaluated. A point where they are undefined loses its weight.
    fn accumulate(&mut self, weights: &mut [f64], sums: &mut [f64]);

    /// The error for a function that has no integral.
    fn not_finite(&self) -> Error;
}

/// How much an evaluation must compute.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Detail {
    Density,
    /// Also what [`Integrand::accumulate`] needs.
    Quantities,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Rule {
    /// The function is Gaussian, or has no variables.
    Exact,
    Grid,
    Importance,
}

/// One integral's rule, and how finely it is applied.
#[derive(Debug, Clone)]
pub struct Effort {
    pub rule: Rule,
    dimension: usize,
    level: u8,
    is_spent: bool,
}

/// Memory that the rules reuse: some shared between threads, and some of one thread's own.
pub type Shared = grid::Balls;
pub type Workspace = grid::Frontier;

impl Effort {
    pub fn new(dimension: usize, is_gaussian: bool) -> Self {
        let rule = match dimension {
            _ if dimension == 0 || is_gaussian => Rule::Exact,
            ..=grid::MAX_DIMENSION => Rule::Grid,
            _ => Rule::Importance,
        };
        Self { rule, dimension, level: 0, is_spent: false }
    }

    /// Works towards an error `excess` times smaller. False if there is nothing more to give.
    pub fn raise(&mut self, excess: f64) -> bool {
        let (steps, highest) = match self.rule {
            Rule::Exact => return false,
            Rule::Grid => (1, grid::MAX_LEVELS[self.dimension - 1]),
            // Doubling the points takes about a third off the error.
            Rule::Importance => ((1.5 * excess.log2()).ceil().clamp(1.0, 3.0) as u8, importance::MAX_LEVEL),
        };
        let can_rise = !self.is_spent && self.level < highest;
        if can_rise {
            self.level = highest.min(self.level + steps);
        }
        can_rise
    }

    /// An independent run for each seed, or a single exact one. The heaviest of the `modes` comes first.
    pub fn integrate(
        &mut self,
        integrand: &mut impl Integrand,
        modes: &[Mode],
        seeds: &[Seed],
        (shared, workspace): (&Shared, &mut Workspace),
    ) -> Result<Vec<Tally>> {
        if modes.is_empty() {
            return Err(integrand.not_finite());
        }
        loop {
            let tallies = match self.rule {
                Rule::Exact => Some(vec![cubature::integrate(integrand, &modes[0])?]),
                Rule::Grid => grid::integrate(integrand, modes, (self.level, seeds), (shared, workspace))?,
                Rule::Importance => Some(importance::integrate(integrand, modes, (self.level, seeds))?),
            };
            match tallies {
                Some(tallies) => return Ok(tallies),
                // The grid outgrew its budget.
                None if self.level < 2 => (self.rule, self.level) = (Rule::Importance, 3),
                None => (self.level, self.is_spent) = (self.level - 1, true),
            }
        }
    }
}
