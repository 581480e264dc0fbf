//! Adaptive quadrature in few dimensions: the trapezoid rule on a randomly shifted lattice.
//!
//! On the whole space this rule converges geometrically for smooth integrands, and the random shift
//! makes it unbiased. The lattice is scaled by the curvature at the mode, and grows outward wherever
//! the integrand is not yet negligible, so it follows long tails, curved ridges and further modes.

use super::{Detail, Frame, Integrand, Mode, Tally};
use crate::Result;
use crate::linalg::{Matrix, add_scaled};
use crate::runtime::Seed;
use crate::simd::Lanes;
use rand::RngExt;
use rustc_hash::FxHashSet;
use std::mem::{swap, take};
use std::sync::OnceLock;

/// Beyond this a lattice needs too many points, and a [`Site`] has no room for them.
pub const MAX_DIMENSION: usize = 4;

/// The highest level, by dimension: each multiplies the points, so more dimensions afford fewer.
pub const MAX_LEVELS: [u8; MAX_DIMENSION] = [9, 8, 7, 4];

/// The most points in one run, by dimension, which bounds the time and memory that one integral takes.
const BUDGETS: [usize; MAX_DIMENSION] = [20_000, 100_000, 400_000, 400_000];

/// A grid that reaches this far from its centre has outgrown its coordinates.
const FARTHEST: i64 = 32_000;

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

/// The ball's extra radius, in sites: the most that the random shift moves the lattice along an axis.
const SHIFT_ALLOWANCE: f64 = 0.5;

/// A mode this far below the heaviest in log-mass holds under a thousandth, and does not set the spacing.
const NEGLIGIBLE_MODE: f64 = 7.0;

/// A point of the lattice: 16 bits per coordinate, offset to be positive.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
struct Site(u64);

impl Site {
    const CENTRE: Self = Self(0x8000_8000_8000_8000);

    #[inline]
    fn coordinate(self, axis: usize) -> i64 {
        (self.0 >> (16 * axis) & 0xffff) as i64 - 0x8000
    }

    #[inline]
    fn moved(self, axis: usize, steps: i64) -> Self {
        Self(self.0.wrapping_add_signed(steps << (16 * axis)))
    }

    /// The squared distance from the centre.
    #[inline]
    fn norm(self) -> i64 {
        (0..MAX_DIMENSION).map(|axis| self.coordinate(axis).pow(2)).sum()
    }
}

#[derive(Clone, Copy)]
struct Resolution {
    /// In standard deviations.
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

/// The sites that a Gaussian integrand would need. They are evaluated first, with no bookkeeping.
struct Ball {
    /// The squared radius.
    limit: i64,
    /// Nearest first.
    sites: Vec<Site>,
    coordinates: Lanes,
    /// Sites from here on have a neighbour outside.
    first_on_edge: usize,
}

/// The balls in use, by level.
#[derive(Default)]
pub struct Balls {
    by_level: [OnceLock<Ball>; MAX_LEVELS[0] as usize + 1],
    sketch: OnceLock<Ball>,
    /// Whether level zero gives way to that.
    pub is_sketching: bool,
    /// What is added to every depth.
    deepening: f64,
}

impl Balls {
    /// About what share of a variance a grid leaves out.
    pub fn left_out(&self, dimension: usize) -> f64 {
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

fn coordinates(sites: &[Site], dimension: usize, lanes: &mut Lanes) {
    lanes.reshape(dimension, sites.len());
    for a in 0..dimension {
        lanes[a].iter_mut().zip(sites).for_each(|(z, site)| *z = site.coordinate(a) as f64);
    }
}

impl Ball {
    fn new(dimension: usize, resolution: Resolution) -> Self {
        let radius = (2.0 * resolution.depth).sqrt() / resolution.spacing + SHIFT_ALLOWANCE;
        let (limit, side) = ((radius * radius) as i64, radius as i64);
        let mut sites = vec![Site::CENTRE];
        for axis in 0..dimension {
            let along = |site: Site| (-side..=side).map(move |k| site.moved(axis, k));
            sites = sites.into_iter().flat_map(along).filter(|site| site.norm() <= limit).collect();
        }
        sites.sort_by_cached_key(|site| site.norm());
        let first_on_edge =
            sites.partition_point(|site| (site.norm() as f64).sqrt() + 1.0 <= (limit as f64).sqrt());
        let mut ball = Self { limit, coordinates: Lanes::default(), sites, first_on_edge };
        coordinates(&ball.sites, dimension, &mut ball.coordinates);
        ball
    }
}

/// The sites that have been queued. Nearly all lie in a box, where a flag is cheaper than a hash.
#[derive(Debug, Default)]
struct Seen {
    flags: Vec<u64>,
    /// The words of `flags` that are not zero.
    touched: Vec<usize>,
    beyond: FxHashSet<Site>,
    count: usize,
}

impl Seen {
    /// For each coordinate of the box.
    const BITS: usize = 5;

    fn clear(&mut self, dimension: usize) {
        self.flags.resize(self.flags.len().max(1 << (Self::BITS * dimension).saturating_sub(6)), 0);
        self.touched.drain(..).for_each(|word| self.flags[word] = 0);
        self.beyond.clear();
        self.count = 0;
    }

    /// True if it is new.
    #[inline]
    fn insert(&mut self, site: Site, dimension: usize) -> bool {
        let (mut index, mut outside) = (0, 0);
        for axis in 0..dimension {
            let place = (site.coordinate(axis) + (1 << (Self::BITS - 1))) as usize;
            (index, outside) = (index << Self::BITS | place, outside | place >> Self::BITS);
        }
        let is_new = if outside == 0 {
            let (word, bit) = (&mut self.flags[index / 64], 1 << (index % 64));
            self.touched.extend((*word == 0).then_some(index / 64));
            std::mem::replace(word, *word | bit) & bit == 0
        } else {
            self.beyond.insert(site)
        };
        self.count += usize::from(is_new);
        is_new
    }
}

/// The sites beyond the ball, in memory that outlives a subject.
#[derive(Debug, Default)]
pub struct Frontier {
    seen: Seen,
    next: Vec<Site>,
    wave: Vec<Site>,
    /// Those that had weight. The next run begins with them, which spares it most of its waves.
    weighty: Vec<Site>,
    z: Lanes,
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
    if balls.is_sketching && level == 0 && dimension > 1 {
        (resolution.spacing, resolution.depth) = (SKETCH.0 * resolution.spacing, SKETCH.1 * resolution.depth);
        ball = &balls.sketch;
    }
    let ball = ball.get_or_init(|| Ball::new(dimension, resolution));
    let factor = sharpest(modes).scaled(resolution.spacing.recip());
    frontier.weighty.clear();
    let run = |seed: &Seed| {
        let (mut frame, mut rng) = (Frame::new(&modes[0].location, &factor), seed.generator());
        let shift: Vec<f64> = (0..dimension).map(|_| rng.random::<f64>() - 0.5).collect();
        add_scaled(&mut frame.centre, 1.0, &frame.root.apply(&shift));
        let nearest_site = |mode: &Mode| {
            let offset = |i: usize| mode.location[i] - frame.centre[i];
            let along = |j: usize| (j..dimension).map(|i| factor[(i, j)] * offset(i)).sum::<f64>();
            let steps = |j: usize| (along(j).round() as i64).clamp(-FARTHEST, FARTHEST);
            (0..dimension).fold(Site::CENTRE, |site, j| site.moved(j, steps(j)))
        };
        frontier.seen.clear(dimension);
        frontier.next.clear();
        let mut known = take(&mut frontier.weighty);
        known.extend(modes[1..].iter().map(nearest_site));
        let mut growth = Growth { ball, resolution, dimension, frontier };
        known.drain(..).for_each(|site| growth.visit(site, site.norm()));
        growth.frontier.weighty = known;
        let mut tally = growth.run(integrand, &frame, modes[0].log_density)?;
        tally.iter_mut().for_each(|tally| tally.shift -= factor.log_diagonal());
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

struct Growth<'a> {
    ball: &'a Ball,
    resolution: Resolution,
    dimension: usize,
    frontier: &'a mut Frontier,
}

impl Growth<'_> {
    #[inline]
    fn visit(&mut self, site: Site, norm: i64) {
        if norm > self.ball.limit && self.frontier.seen.insert(site, self.dimension) {
            self.frontier.next.push(site);
        }
    }

    #[inline]
    fn visit_neighbours(&mut self, site: Site) {
        let norm = site.norm();
        for axis in 0..self.dimension {
            let twice = 2 * site.coordinate(axis);
            for steps in 1..=self.resolution.stride {
                self.visit(site.moved(axis, steps), norm + steps * (steps + twice));
                self.visit(site.moved(axis, -steps), norm + steps * (steps - twice));
            }
        }
    }

    fn run(&mut self, integrand: &mut impl Integrand, frame: &Frame, peak: f64) -> Result<Option<Tally>> {
        let (mut tally, ball) = (Tally::new(integrand, peak), self.ball);
        let mut log_densities = Vec::with_capacity(integrand.width());
        let floor = peak - self.resolution.depth;
        let mut sweep = |growth: &mut Self, sites: &[Site], z: &Lanes, first_on_edge: usize| -> Result<()> {
            for start in (0..sites.len()).step_by(integrand.width()) {
                let end = sites.len().min(start + integrand.width());
                log_densities.clear();
                log_densities.extend(integrand.evaluate(frame, z, start..end, Detail::Quantities)?);
                for index in
                    (start.max(first_on_edge)..end).filter(|index| log_densities[index - start] > floor)
                {
                    growth.visit_neighbours(sites[index]);
                    growth.frontier.weighty.push(sites[index]);
                }
                tally.add(integrand, &mut log_densities);
            }
            Ok(())
        };
        sweep(self, &ball.sites, &ball.coordinates, ball.first_on_edge)?;
        let (mut wave, mut z) = (take(&mut self.frontier.wave), take(&mut self.frontier.z));
        while !self.frontier.next.is_empty() {
            wave.clear();
            swap(&mut wave, &mut self.frontier.next);
            let is_too_far = wave.iter().any(|site| site.norm() >= FARTHEST * FARTHEST);
            if is_too_far || ball.sites.len() + self.frontier.seen.count > BUDGETS[self.dimension - 1] {
                return Ok(None);
            }
            coordinates(&wave, self.dimension, &mut z);
            sweep(self, &wave, &z, 0)?;
        }
        (self.frontier.wave, self.frontier.z) = (wave, z);
        Ok(Some(tally))
    }
}
