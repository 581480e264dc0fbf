//! Rules that integrate any [`Integrand`] over its latent variables.
//!
//! Every inexact rule is randomised and unbiased, so the difference of two runs shows its error.

mod ascent;
pub mod batched;
mod cubature;
mod grid;
mod importance;
mod mode;
mod tally;
#[cfg(test)]
mod tests;

pub use ascent::Ascent;
pub use importance::{Survey, normal_points};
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
}

/// One integral's rule, and how finely it is applied.
#[derive(Debug, Clone, PartialEq)]
pub struct Effort {
    pub rule: Rule,
    dimension: usize,
    level: u8,
    is_spent: bool,
}

/// Memory that the rules reuse and share between threads.
pub struct Shared {
    balls: grid::Balls,
    sequence: importance::Sequence,
}

/// The same, of one thread's own.
#[derive(Debug, Default)]
pub struct Workspace {
    frontier: grid::Frontier,
    buffers: importance::Buffers,
}

impl Shared {
    pub fn new(seed: Seed) -> Self {
        Self { balls: grid::Balls::default(), sequence: importance::Sequence::new(seed) }
    }

    /// Widens grids like that of `effort` until they leave out no more than this `share` of a variance.
    /// False if they did not.
    pub fn widen_grids(&mut self, effort: &Effort, share: f64) -> bool {
        self.balls.deepen(effort.dimension, share)
    }

    /// Makes the coarsest grids coarser still, or as they were.
    pub fn set_coarse(&mut self, is_coarse: bool) {
        self.balls.is_coarse = is_coarse;
    }

    /// The share that they leave out.
    pub fn truncated_share(&self, effort: &Effort) -> f64 {
        self.balls.truncated_share(effort.dimension)
    }

    /// See [`Survey::repeat`].
    pub fn repeat(
        &self,
        survey: &Survey,
        integrand: &mut impl Integrand,
        place: (&Frame, f64),
        workspace: &mut Workspace,
    ) -> Result<Vec<Tally>> {
        survey.repeat(integrand, place, (&self.sequence, &mut workspace.buffers))
    }
}

/// Independent estimates of the same integrals, or a single exact one.
pub struct Runs {
    pub tallies: Vec<Tally>,
    /// From sampling: what it learnt, and the smaller runs that it can repeat.
    pub survey: Option<(Survey, Vec<Tally>)>,
}

/// Sampling goes up to this level by itself, while its points are worth too few.
const MOST_UNASKED: u8 = 4;

/// A grid that outgrows its budget below this level gives way to sampling, at [`SAMPLING_INSTEAD`].
const LOW_LEVEL: u8 = 2;
const SAMPLING_INSTEAD: u8 = 5;

impl Effort {
    pub fn new(dimension: usize, is_gaussian: bool) -> Self {
        let rule = match dimension {
            _ if dimension == 0 || is_gaussian => Rule::Exact,
            ..=grid::MAX_DIMENSION => Rule::Grid,
            _ => Rule::Importance,
        };
        Self { rule, dimension, level: 0, is_spent: false }
    }

    /// Goes up a level, which takes two or three times the points. False if there is nothing more to give.
    pub fn raise(&mut self) -> bool {
        let highest = match self.rule {
            Rule::Exact => 0,
            Rule::Grid => grid::MAX_LEVELS[self.dimension - 1],
            Rule::Importance => importance::MAX_LEVEL,
        };
        let can_rise = !self.is_spent && self.level < highest;
        self.level += u8::from(can_rise);
        can_rise
    }

    pub fn points(&self) -> Option<usize> {
        (self.rule == Rule::Importance).then(|| importance::points(self.dimension, self.level))
    }

    /// A run for each seed. The heaviest of the `modes` comes first; `earlier` is of a similar integrand.
    pub fn integrate(
        &mut self,
        integrand: &mut impl Integrand,
        (modes, earlier): (&[Mode], Option<&Survey>),
        seeds: &[Seed],
        (shared, workspace): (&Shared, &mut Workspace),
    ) -> Result<Runs> {
        if modes.is_empty() {
            return Err(integrand.not_finite());
        }
        let mut failed: Option<Survey> = None;
        loop {
            let tallies = match self.rule {
                Rule::Exact => Some(vec![cubature::integrate(integrand, &modes[0])?]),
                Rule::Grid => grid::integrate(
                    integrand,
                    modes,
                    (self.level, seeds),
                    (&shared.balls, &mut workspace.frontier),
                )?,
                Rule::Importance => {
                    let memory = (&shared.sequence, &mut workspace.buffers);
                    let (tallies, firsts, survey) = importance::integrate(
                        integrand,
                        (modes, failed.as_ref().or(earlier)),
                        (self.level, seeds),
                        memory,
                    )?;
                    let can_rise = survey.is_thin() && self.level < MOST_UNASKED;
                    if can_rise || (survey.was_upset() && self.level >= MOST_UNASKED && failed.is_none()) {
                        // Once may be bad luck, or a sketch that has just caught up.
                        self.level += u8::from(failed.replace(survey).is_some());
                        continue;
                    }
                    return Ok(Runs { tallies, survey: Some((survey, firsts)) });
                }
            };
            match tallies {
                Some(tallies) => return Ok(Runs { tallies, survey: None }),
                None if self.level < LOW_LEVEL => {
                    (self.rule, self.level) = (Rule::Importance, SAMPLING_INSTEAD)
                }
                None => (self.level, self.is_spent) = (self.level - 1, true),
            }
        }
    }
}
