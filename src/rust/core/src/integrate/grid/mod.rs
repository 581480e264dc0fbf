//! Adaptive quadrature in few dimensions: the trapezoid rule on a randomly shifted lattice.
//!
//! On the whole space this rule converges geometrically for smooth integrands, and the random shift
//! makes it unbiased. The lattice is scaled by the curvature at the mode, and grows outward wherever
//! the integrand is not yet negligible, so it follows long tails, curved ridges and further modes.

mod ball;
mod frontier;
mod lattice;

pub use frontier::Frontier;

use super::{Detail, Frame, Integrand, Mode, Tally};
use crate::Result;
use crate::linalg::{Matrix, add_scaled};
use crate::runtime::Seed;
use crate::simd::{LANE_MULTIPLE, Lanes};
use ball::Ball;
use lattice::{Site, coordinates};
use std::mem::take;
use std::sync::OnceLock;

/// Beyond this a lattice needs too many points, and a [`Site`] has no room for them.
pub const MAX_DIMENSION: usize = 4;

/// The highest level, by dimension: each multiplies the points, so more dimensions afford fewer.
pub const MAX_LEVELS: [u8; MAX_DIMENSION] = [9, 8, 7, 4];

/// The most points in one run, by dimension, which bounds the time and memory that one integral takes.
const BUDGETS: [usize; MAX_DIMENSION] = [20_000, 100_000, 400_000, 400_000];

/// The resolution at level zero, by dimension: coarser and shallower where points cost more.
const COARSEST: [Resolution; MAX_DIMENSION] = [
    Resolution { spacing: 0.6, depth: 20.0, stride: 8 },
    Resolution { spacing: 0.95, depth: 14.0, stride: 1 },
    Resolution { spacing: 1.2, depth: 11.5, stride: 1 },
    Resolution { spacing: 1.25, depth: 11.5, stride: 1 },
];

/// What a level multiplies the spacing by, by dimension, so that it takes two or three times the points.
const REFINEMENTS: [f64; MAX_DIMENSION] = [0.6, 0.7, 0.75, 0.78];

/// What a level adds to the depth, since two runs leave out the same tails and cannot show that error.
const DEEPENING: f64 = 1.0;

/// A sketch multiplies the spacing and the depth by these. In three dimensions it takes about half the points.
const SKETCH: (f64, f64) = (1.1, 0.8);

/// Beyond this much more depth, rounding is the larger error.
const MOST_DEEPENING: f64 = 16.0;

/// A mode this far below the heaviest in log-mass holds under a thousandth, and does not set the spacing.
const NEGLIGIBLE_MODE: f64 = 7.0;

/// A batch may be one part in so many wider than is best, which often spares a small last one.
const OVERHANG: usize = 4;

#[derive(Clone, Copy)]
struct Resolution {
    /// Between the lattice's furthest planes, in standard deviations.
    spacing: f64,
    /// How far below its peak the log-density must fall for growth to stop.
    depth: f64,
    /// How many sites are added at once in each direction. Runs are short in few dimensions.
    stride: i64,
}

impl Resolution {
    fn new(dimension: usize, level: u8) -> Self {
        let (Self { spacing, depth, stride }, refinement) =
            (COARSEST[dimension - 1], REFINEMENTS[dimension - 1]);
        let level = i32::from(level);
        Self {
            spacing: spacing * f64::powi(refinement, level),
            depth: depth + DEEPENING * f64::from(level),
            stride,
        }
    }
}

/// The balls in use, by level.
#[derive(Default)]
pub struct Balls {
    by_level: [OnceLock<Ball>; MAX_LEVELS[0] as usize + 1],
    sketch: OnceLock<Ball>,
    /// Whether level zero gives way to that.
    pub is_coarse: bool,
    /// What is added to every depth.
    deepening: f64,
}

impl Balls {
    /// About what share of a variance a grid leaves out.
    pub fn truncated_share(&self, dimension: usize) -> f64 {
        (-COARSEST[dimension - 1].depth - self.deepening).exp()
    }

    /// Makes that no more than `share`. True if it was.
    pub fn deepen(&mut self, dimension: usize, share: f64) -> bool {
        let needed = (-share.ln() - COARSEST[dimension - 1].depth).min(MOST_DEEPENING);
        let is_shallow = needed > self.deepening;
        if is_shallow {
            *self = Self { deepening: (needed + 1.0).ceil(), ..Self::default() };
        }
        is_shallow
    }
}

/// An independent run for each seed, or `None` if one outgrows its budget.
pub fn integrate(
    integrand: &mut impl Integrand,
    modes: &[Mode],
    (level, seeds): (u8, &[Seed]),
    (balls, frontier): (&Balls, &mut Frontier),
) -> Result<Option<Vec<Tally>>> {
    let dimension = integrand.dimension();
    let mut resolution = Resolution::new(dimension, level);
    resolution.depth += balls.deepening;
    let mut ball = &balls.by_level[usize::from(level)];
    if balls.is_coarse && level == 0 && dimension > 1 {
        (resolution.spacing, resolution.depth) = (SKETCH.0 * resolution.spacing, SKETCH.1 * resolution.depth);
        ball = &balls.sketch;
    }
    let ball = ball.get_or_init(|| Ball::new(dimension, resolution));
    let (lattice, peak) = (&ball.lattice, modes[0].log_density);
    let factor = sharpest(modes).scaled((lattice.unit * resolution.spacing).recip());
    frontier.forget();
    let run = |seed: &Seed| {
        let (mut frame, mut rng) = (Frame::new(&modes[0].location, &factor), seed.generator());
        add_scaled(&mut frame.centre, 1.0, &frame.root.apply(&lattice.shift(&mut rng)));
        let nearest_site = |mode: &Mode| {
            let offset = |i: usize| mode.location[i] - frame.centre[i];
            let along = |j: usize| (j..dimension).map(|i| factor[(i, j)] * offset(i)).sum::<f64>();
            lattice.nearest(&(0..dimension).map(along).collect::<Vec<_>>())
        };
        frontier.begin(ball, modes[1..].iter().map(nearest_site));
        let mut tally = grow(integrand, &frame, (ball, frontier), (peak, peak - resolution.depth))?;
        tally.iter_mut().for_each(|tally| tally.shift += lattice.volume.ln() - factor.log_diagonal());
        Ok(tally)
    };
    seeds.iter().map(run).collect()
}

/// The factor of a precision that, in every direction, is at least that of each mode that matters.
fn sharpest(modes: &[Mode]) -> Matrix {
    let mut factor = modes[0].factor.clone();
    for mode in modes[1..].iter().filter(|mode| mode.log_mass() > modes[0].log_mass() - NEGLIGIBLE_MODE) {
        let mut relative = mode.factor.clone();
        (0..relative.columns()).for_each(|j| factor.solve_lower(relative.column_mut(j)));
        let Some((values, vectors)) = relative.times(&relative.transpose()).eigen() else { continue };
        let mut larger = Matrix::zeros(values.len(), values.len());
        values.iter().enumerate().for_each(|(k, value)| larger.add_outer(value.max(1.0), vectors.column(k)));
        factor = factor.sandwich(&larger).cholesky().unwrap_or(factor);
    }
    factor
}

/// One run: over the ball, and then in waves for as long as sites have a log-density above the `floor`.
fn grow(
    integrand: &mut impl Integrand,
    frame: &Frame,
    (ball, frontier): (&Ball, &mut Frontier),
    (peak, floor): (f64, f64),
) -> Result<Option<Tally>> {
    let (mut tally, width) = (Tally::new(integrand, peak), integrand.width());
    let mut log_densities = Vec::with_capacity(width);
    let mut sweep = |frontier: &mut Frontier, sites: &[Site], z: &Lanes, firsts: [usize; 2]| -> Result<()> {
        let size = sites
            .len()
            .div_ceil(sites.len().div_ceil(width + width / OVERHANG))
            .next_multiple_of(LANE_MULTIPLE);
        for start in (0..sites.len()).step_by(size) {
            let end = sites.len().min(start + size);
            log_densities.clear();
            log_densities.extend(integrand.evaluate(frame, z, start..end, Detail::Quantities)?);
            let [first, outlying] = firsts.map(|own| own.clamp(start, end));
            frontier.spread(ball, &sites[first..end], &log_densities[first - start..], floor);
            frontier.note(ball, (&sites[start..end], &log_densities), outlying - start, (peak, floor));
            tally.add(integrand, &mut log_densities);
        }
        Ok(())
    };
    sweep(frontier, &ball.sites, &ball.coordinates, [ball.first_on_edge, ball.first_outlying])?;
    let (mut wave, mut z) = take(&mut frontier.spare);
    while frontier.next_wave(ball, &mut wave) {
        if frontier.is_too_far(&wave)
            || ball.sites.len() + frontier.waves.len() > BUDGETS[ball.dimension() - 1]
        {
            return Ok(None);
        }
        coordinates(&wave, ball.dimension(), &mut z);
        sweep(frontier, &wave, &z, [0, 0])?;
    }
    frontier.spare = (wave, z);
    Ok(Some(tally))
}
