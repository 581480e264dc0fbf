//! Which sites a run has yet to visit.

use super::lattice::{FARTHEST, Lattice, Site, coordinates};
use super::{MAX_DIMENSION, Resolution};
use crate::simd::Lanes;
use rustc_hash::FxHashSet;

/// The ball's extra radius, in gaps between planes: about what the random shift moves the lattice by.
const SHIFT_ALLOWANCE: f64 = 0.5;

/// Nearly all sites lie in a box this many times as wide as the ball, where a flag is cheaper than a hash.
const BOX: i64 = 2;

/// The sites that a Gaussian integrand would need. They are evaluated first, with no bookkeeping.
pub struct Ball {
    pub lattice: Lattice,
    /// Nearest first.
    pub sites: Vec<Site>,
    pub coordinates: Lanes,
    /// Sites from here on may have a neighbour outside.
    pub first_on_edge: usize,
    /// The steps to a site's neighbours, each with what it adds to a place in the box, and the longest along an axis.
    steps: Vec<(Site, usize)>,
    stride: i64,
    /// The box's greatest coordinate, and what each axis adds to a place.
    half: i64,
    pitches: [i64; MAX_DIMENSION],
    /// A bit for each place: whether the ball has it.
    flags: Vec<u64>,
}

impl Ball {
    pub(super) fn new(dimension: usize, resolution: Resolution) -> Self {
        let lattice = Lattice::new(dimension);
        let radius = ((2.0 * resolution.depth).sqrt() / resolution.spacing + SHIFT_ALLOWANCE) / lattice.unit;
        let (sites, neighbours) =
            (lattice.within((radius * radius) as i64), lattice.neighbours(resolution.stride));
        let nearest = neighbours.first().map_or(1.0, |site| (site.norm() as f64).sqrt());
        let half = BOX * radius as i64 + resolution.stride;
        let pitch = |axis: usize| (2 * half + 1).pow(axis as u32);
        let mut ball = Self {
            first_on_edge: sites.partition_point(|site| (site.norm() as f64).sqrt() + nearest <= radius),
            coordinates: Lanes::default(),
            steps: Vec::new(),
            stride: resolution.stride,
            half,
            pitches: std::array::from_fn(|axis| if axis < dimension { pitch(axis) } else { 0 }),
            flags: vec![0; (pitch(dimension) as usize).div_ceil(64)],
            lattice,
            sites: Vec::new(),
        };
        coordinates(&sites, dimension, &mut ball.coordinates);
        let centre = ball.place(Site::CENTRE);
        ball.steps =
            neighbours.into_iter().map(|step| (step, ball.place(step).wrapping_sub(centre))).collect();
        for &site in &sites {
            let place = ball.place(site);
            raise(&mut ball.flags, place);
        }
        Self { sites, ..ball }
    }

    pub fn dimension(&self) -> usize {
        self.lattice.dimension
    }

    /// Whether a site lies so far inside the box.
    #[inline]
    fn holds(&self, site: Site, margin: i64) -> bool {
        (0..MAX_DIMENSION).fold(0, |most, axis| site.coordinate(axis).abs().max(most)) <= self.half - margin
    }

    #[inline]
    fn place(&self, site: Site) -> usize {
        (0..MAX_DIMENSION).map(|axis| (site.coordinate(axis) + self.half) * self.pitches[axis]).sum::<i64>()
            as usize
    }
}

/// Sets a flag. True if it was not.
#[inline]
fn raise(flags: &mut [u64], place: usize) -> bool {
    let (word, bit) = (&mut flags[place / 64], 1 << (place % 64));
    std::mem::replace(word, *word | bit) & bit == 0
}

/// The sites beyond the ball, in memory that outlives a subject.
#[derive(Debug, Default)]
pub struct Frontier {
    /// Those that have been queued: in the box, and beyond it.
    flags: Vec<u64>,
    beyond: FxHashSet<Site>,
    /// How many have been handed out in waves.
    pub(super) queued: usize,
    next: Vec<Site>,
    /// Those that had weight. The next run begins with them, which spares it most of its waves.
    weighty: Vec<Site>,
    /// For a wave and its coordinates.
    pub(super) spare: (Vec<Site>, Lanes),
}

impl Frontier {
    /// Before the runs on another integrand.
    pub(super) fn forget(&mut self) {
        self.weighty.clear();
    }

    /// Begins a run, with these sites in its first wave.
    pub(super) fn begin(&mut self, ball: &Ball, sites: impl Iterator<Item = Site>) {
        self.flags.clone_from(&ball.flags);
        self.beyond.clear();
        self.next.clear();
        self.queued = 0;
        let mut known = std::mem::take(&mut self.weighty);
        known.drain(..).chain(sites).for_each(|site| self.visit(ball, site));
        self.weighty = known;
    }

    #[inline]
    fn visit(&mut self, ball: &Ball, site: Site) {
        let is_new = if ball.holds(site, 0) {
            raise(&mut self.flags, ball.place(site))
        } else {
            self.beyond.insert(site)
        };
        if is_new {
            self.next.push(site);
        }
    }

    /// Queues the neighbours of the `sites` whose log-densities are above the `floor`. Every candidate is written
    /// down and then counted or not, since a branch there could not be predicted.
    pub(super) fn spread(&mut self, ball: &Ball, sites: &[Site], log_densities: &[f64], floor: f64) {
        let (first, mut end) = (self.weighty.len(), self.weighty.len());
        self.weighty.resize(first + sites.len(), Site::CENTRE);
        for (&site, &log_density) in sites.iter().zip(log_densities) {
            self.weighty[end] = site;
            end += usize::from(log_density > floor);
        }
        self.weighty.truncate(end);
        let (mut length, mut outer) = (self.next.len(), Vec::new());
        self.next.resize(length + (end - first) * ball.steps.len(), Site::CENTRE);
        let (next, flags) = (&mut self.next[..], &mut self.flags[..]);
        for &site in &self.weighty[first..] {
            if !ball.holds(site, ball.stride) {
                outer.push(site);
                continue;
            }
            let place = ball.place(site);
            for &(step, offset) in &ball.steps {
                next[length] = site.plus(step);
                length += usize::from(raise(flags, place.wrapping_add(offset)));
            }
        }
        self.next.truncate(length);
        for site in outer {
            ball.steps.iter().for_each(|&(step, _)| self.visit(ball, site.plus(step)));
        }
    }

    /// Hands over the sites that are queued. False if there are none.
    pub(super) fn next_wave(&mut self, wave: &mut Vec<Site>) -> bool {
        wave.clear();
        std::mem::swap(wave, &mut self.next);
        self.queued += wave.len();
        !wave.is_empty()
    }

    pub(super) fn is_too_far(&self, wave: &[Site]) -> bool {
        !self.beyond.is_empty() && wave.iter().any(|site| site.norm() >= FARTHEST * FARTHEST)
    }
}
