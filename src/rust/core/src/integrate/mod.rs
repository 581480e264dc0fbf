//! Rules that integrate any [`Integrand`] over its latent variables: an exact cubature for a Gaussian
//! function, a lattice rule in up to four dimensions, and importance sampling beyond.
//!
//! The last two are randomised and unbiased, so the difference of two runs shows their error. A function that is very
//! costly and nearly Gaussian can have a Gauss-Hermite rule, whose error the caller must measure.

pub mod batched;
mod cubature;
mod grid;
mod hermite;
mod importance;
mod mode;
mod mode_finder;
mod sums;
mod tempered;
#[cfg(test)]
mod tests;

pub use grid::MAX_DIMENSION as MOST_ON_GRIDS;
pub use importance::{SamplingRecord, WeightedPoints, normal_points, sample};
pub use mode::{Frame, Mode};
pub use mode_finder::{LaneLikelihood, ModeFinder};
pub use sums::WeightedSums;
pub use tempered::{Reservoir, TemperedSample};

use crate::linalg::Matrix;
use crate::runtime::Seed;
use crate::simd::Lanes;
use crate::{Error, Result};
use std::ops::Range;

/// Derivatives above this would overflow when they are squared, so a point that has one loses its weight.
pub const LARGEST_DERIVATIVE: f64 = 1e150;

/// A positive function over lanes, and the quantities whose integrals against it are wanted.
pub trait Integrand {
    fn dimension(&self) -> usize;

    /// How many points are best evaluated at once.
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
    /// Of the order in [`Shared::hermite_order`].
    Hermite,
}

/// One integral's rule, and how finely it is applied.
#[derive(Debug, Clone, PartialEq)]
pub struct Effort {
    pub rule: Rule,
    dimension: usize,
    level: u8,
    /// Whether the next level has proved to need too many points.
    is_spent: bool,
}

/// Memory that the rules reuse and share between threads.
pub struct Shared {
    grids: grid::Grids,
    sequence: importance::Sequence,
    /// Without one, or for a function with several modes, [`Rule::Hermite`] gives way to a grid.
    pub hermite_order: Option<usize>,
}

/// Memory that one thread reuses.
#[derive(Debug, Default)]
pub struct Workspace {
    frontier: grid::Frontier,
    buffers: importance::Buffers,
}

impl Shared {
    pub fn new(seed: Seed) -> Self {
        Self { grids: grid::Grids::default(), sequence: importance::Sequence::new(seed), hermite_order: None }
    }

    /// Widens the grids of `effort`'s dimension until they leave out at most this `share` of a variance. True
    /// if they changed.
    pub fn widen_grids(&mut self, effort: &Effort, share: f64) -> bool {
        self.grids.deepen(effort.dimension, share)
    }

    /// Switches level zero to a coarser grid for a pilot pass, or back.
    pub fn set_coarse(&mut self, is_coarse: bool) {
        self.grids.is_coarse = is_coarse;
    }

    /// The share of a variance that the grids of `effort`'s dimension leave out.
    pub fn truncated_share(&self, effort: &Effort) -> f64 {
        self.grids.truncated_share(effort.dimension)
    }
}

/// Independent estimates of the same integrals, or a single exact one.
pub struct Runs {
    pub estimates: Vec<WeightedSums>,
    /// Only from importance sampling.
    pub record: Option<SamplingRecord>,
}

/// Sampling goes up to this level by itself, while it has too few effective points.
const MOST_UNASKED: u8 = 4;

/// A grid that outgrows its budget below this level gives way to sampling, at the level [`SAMPLING_INSTEAD`].
const LOW_LEVEL: u8 = 2;
const SAMPLING_INSTEAD: u8 = 5;

impl Effort {
    pub fn new(dimension: usize, is_gaussian: bool) -> Self {
        let rule = match dimension {
            _ if dimension == 0 || is_gaussian => Rule::Exact,
            ..=MOST_ON_GRIDS => Rule::Grid,
            _ => Rule::Importance,
        };
        Self { rule, dimension, level: 0, is_spent: false }
    }

    /// With the Gauss-Hermite rule in place of a grid.
    pub fn preferring_hermite(self) -> Self {
        Self { rule: if self.rule == Rule::Grid { Rule::Hermite } else { self.rule }, ..self }
    }

    /// Goes up a level, which takes two or three times the points. False if there is nothing more to give.
    pub fn raise(&mut self) -> bool {
        let highest = match self.rule {
            Rule::Exact | Rule::Hermite => 0,
            Rule::Grid => grid::MAX_LEVELS[self.dimension - 1],
            Rule::Importance => importance::MAX_LEVEL,
        };
        let can_rise = !self.is_spent && self.level < highest;
        self.level += u8::from(can_rise);
        can_rise
    }

    /// The points in one run of importance sampling; `None` for the other rules.
    pub fn points(&self) -> Option<usize> {
        (self.rule == Rule::Importance).then(|| importance::points(self.dimension, self.level))
    }

    /// The points that one run takes for a Gaussian integrand.
    pub fn least_points(&self, shared: &Shared) -> usize {
        match self.rule {
            Rule::Grid => shared.grids.initial(self.dimension, self.level).0.sites.len(),
            _ => self.points().unwrap_or(0),
        }
    }

    /// A run for each seed. The heaviest of the `modes` comes first; `earlier` is the record of a similar
    /// integrand.
    pub fn integrate(
        &mut self,
        integrand: &mut impl Integrand,
        modes: &[Mode],
        earlier: Option<&SamplingRecord>,
        seeds: &[Seed],
        shared: &Shared,
        workspace: &mut Workspace,
    ) -> Result<Runs> {
        if modes.is_empty() {
            return Err(integrand.not_finite());
        }
        let mut failed: Option<SamplingRecord> = None;
        loop {
            let estimates = match self.rule {
                Rule::Exact => Some(vec![cubature::integrate(integrand, &modes[0])?]),
                Rule::Hermite => match (modes, shared.hermite_order) {
                    ([mode], Some(order)) => Some(vec![hermite::integrate(integrand, mode, order)?]),
                    _ => {
                        self.rule = Rule::Grid;
                        continue;
                    }
                },
                Rule::Grid => grid::integrate(
                    integrand,
                    modes,
                    self.level,
                    seeds,
                    &shared.grids,
                    &mut workspace.frontier,
                )?,
                Rule::Importance => {
                    let earlier = failed.as_ref().or(earlier);
                    let (estimates, record) = importance::integrate(
                        integrand,
                        modes,
                        earlier,
                        self.level,
                        seeds,
                        &shared.sequence,
                        &mut workspace.buffers,
                    )?;
                    let is_high = self.level >= MOST_UNASKED;
                    let is_poor = !is_high && record.has_few_effective();
                    if is_poor || (is_high && record.is_degenerate() && failed.is_none()) {
                        // The first failure may be bad luck, or mended by the refitted mixture.
                        self.level += u8::from(failed.replace(record).is_some());
                        continue;
                    }
                    return Ok(Runs { estimates, record: Some(record) });
                }
            };
            match estimates {
                Some(estimates) => return Ok(Runs { estimates, record: None }),
                None if self.level < LOW_LEVEL => {
                    (self.rule, self.level) = (Rule::Importance, SAMPLING_INSTEAD)
                }
                None => (self.level, self.is_spent) = (self.level - 1, true),
            }
        }
    }
}
