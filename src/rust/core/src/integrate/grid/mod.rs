//! Adaptive quadrature in few dimensions: the trapezoid rule on a randomly shifted lattice.
//!
//! With `m` the heaviest mode, `L L'` the curvature there, `v` the volume of a lattice cell and `u` uniform
//! on that cell, the rule sums over the lattice's sites `z`:
//!
//! ```text
//!   ∫ f(x) dx ≈ v / |L| Σ f(m + L'⁻¹ (z + u))
//! ```
//!
//! For a smooth `f` the error falls geometrically with the spacing (Trefethen and Weideman 2014), and the
//! shift makes the rule unbiased (Cranley and Patterson 1976). The set of sites grows outward wherever `f` is
//! not yet negligible, so it follows long tails, curved ridges and further modes.

mod frontier;
mod initial;
mod lattice;

pub use frontier::Frontier;
use std::ops::Range;

use super::{Detail, Frame, Integrand, Mode, WeightedSums};
use crate::Result;
use crate::linalg::{Matrix, add_scaled};
use crate::runtime::Seed;
use crate::simd::{LANE_MULTIPLE, Lanes};
use initial::InitialSites;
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

/// A coarse pilot pass multiplies the spacing and the depth by these. In three dimensions that halves the
/// points.
const PILOT_SPACING: f64 = 1.1;
const PILOT_DEPTH: f64 = 0.8;

/// Beyond this much extra depth, rounding is the larger error.
const MOST_DEEPENING: f64 = 16.0;

/// A mode this far below the heaviest in log-mass holds under a thousandth, and does not set the spacing.
const NEGLIGIBLE_MODE: f64 = 7.0;

/// A batch may exceed the integrand's best width by one part in this many, which often spares a small last
/// batch.
const OVERHANG: usize = 4;

#[derive(Clone, Copy)]
pub(super) struct Resolution {
    /// The widest gap between the lattice's planes, in standard deviations.
    spacing: f64,
    /// How far below the mode's value the log-density must fall for growth to stop.
    depth: f64,
    /// How many sites are added at once along each axis. In one dimension single sites would leave the lanes
    /// idle.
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

/// The initial sites for each level, made when first needed.
#[derive(Default)]
pub struct Grids {
    by_level: [OnceLock<InitialSites>; MAX_LEVELS[0] as usize + 1],
    coarse: OnceLock<InitialSites>,
    /// Whether the `coarse` grid replaces level zero.
    pub is_coarse: bool,
    /// What is added to every depth.
    deepening: f64,
}

impl Grids {
    pub(super) fn initial(&self, dimension: usize, level: u8) -> (&InitialSites, Resolution) {
        let mut resolution = Resolution::new(dimension, level);
        resolution.depth += self.deepening;
        let mut initial = &self.by_level[usize::from(level)];
        if self.is_coarse && level == 0 && dimension > 1 {
            resolution.spacing *= PILOT_SPACING;
            resolution.depth *= PILOT_DEPTH;
            initial = &self.coarse;
        }
        (initial.get_or_init(|| InitialSites::new(dimension, resolution)), resolution)
    }

    /// About what share of a variance a grid leaves out.
    pub fn truncated_share(&self, dimension: usize) -> f64 {
        (-COARSEST[dimension - 1].depth - self.deepening).exp()
    }

    /// Deepens the grids until the truncated share is at most `share`. True if they changed.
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
    level: u8,
    seeds: &[Seed],
    grids: &Grids,
    frontier: &mut Frontier,
) -> Result<Option<Vec<WeightedSums>>> {
    let dimension = integrand.dimension();
    let (initial, resolution) = grids.initial(dimension, level);
    let lattice = &initial.lattice;
    let window = modes[0].log_density - resolution.depth..modes[0].log_density;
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
        frontier.begin(initial, modes[1..].iter().map(nearest_site));
        let mut sums = grow(integrand, &frame, initial, frontier, &window)?;
        sums.iter_mut().for_each(|sums| sums.shift += lattice.volume.ln() - factor.log_diagonal());
        Ok(sums)
    };
    seeds.iter().map(run).collect()
}

/// The Cholesky factor of a precision that, in every direction, is at least that of each mode that matters.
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

/// One run: over the initial sites, and then layer by layer while sites have weight. `window` runs from the
/// least log-density that counts to the mode's.
fn grow(
    integrand: &mut impl Integrand,
    frame: &Frame,
    initial: &InitialSites,
    frontier: &mut Frontier,
    window: &Range<f64>,
) -> Result<Option<WeightedSums>> {
    let mut sums = WeightedSums::new(integrand, window.end);
    let width = integrand.width();
    let mut log_densities = Vec::with_capacity(width);
    let mut add_sites = |frontier: &mut Frontier,
                         sites: &[Site],
                         z: &Lanes,
                         is_initial: bool|
     -> Result<()> {
        let (first_on_edge, first_outlying) =
            if is_initial { (initial.first_on_edge, initial.first_outlying) } else { (0, 0) };
        let size = sites
            .len()
            .div_ceil(sites.len().div_ceil(width + width / OVERHANG))
            .next_multiple_of(LANE_MULTIPLE);
        for start in (0..sites.len()).step_by(size) {
            let end = sites.len().min(start + size);
            log_densities.clear();
            log_densities.extend(integrand.evaluate(frame, z, start..end, Detail::Quantities)?);
            let (first, outlying) = (first_on_edge.clamp(start, end), first_outlying.clamp(start, end));
            frontier.grow_from(initial, &sites[first..end], &log_densities[first - start..], window.start);
            frontier.record(initial, &sites[start..end], &log_densities, outlying - start, window);
            sums.add(integrand, &mut log_densities);
        }
        Ok(())
    };
    add_sites(frontier, &initial.sites, &initial.coordinates, true)?;
    let (mut layer, mut z) = take(&mut frontier.spare);
    while frontier.next_layer(initial, &mut layer) {
        if frontier.is_too_far(&layer)
            || initial.sites.len() + frontier.visited.len() > BUDGETS[initial.dimension() - 1]
        {
            return Ok(None);
        }
        coordinates(&layer, initial.dimension(), &mut z);
        add_sites(frontier, &layer, &z, false)?;
    }
    frontier.spare = (layer, z);
    Ok(Some(sums))
}
