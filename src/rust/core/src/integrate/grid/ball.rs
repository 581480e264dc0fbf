//! What the runs at one resolution share: their first sites, and the steps from those.

use super::lattice::{Lattice, Site, coordinates};
use super::{MAX_DIMENSION, Resolution};
use crate::simd::Lanes;
use rustc_hash::FxHashMap;
use std::sync::OnceLock;

/// The ball's extra radius, in gaps between planes: about what the random shift moves the lattice by.
const SHIFT_ALLOWANCE: f64 = 0.5;

/// Nearly all sites lie in a box this many times as wide as the ball, where a flag is cheaper than a hash.
const BOX: i64 = 2;

/// A ridge may be so thin that no neighbour of a site on it has weight, though it goes on. A site is suspected of
/// that if its log-density lies this far above the Gaussian's.
pub const OUTLYING: f64 = 10.0;

/// It is on one if a second difference across it is below minus this. At the mode they are about minus two.
pub const THIN: f64 = 30.0;

/// Growth leaps from there by so many gaps between planes, by dimension: at first, and at most. The thinner the
/// ridge, the further apart are the sites that hit it.
const LEAPS: [(f64, f64); MAX_DIMENSION] = [(0.0, 0.0), (6.0, 12.0), (4.0, 7.0), (2.5, 4.0)];

/// The sites that a Gaussian integrand would need. They are evaluated first, with no bookkeeping.
pub struct Ball {
    pub lattice: Lattice,
    /// Nearest first.
    pub sites: Vec<Site>,
    pub coordinates: Lanes,
    /// Sites from here on may have a neighbour outside.
    pub first_on_edge: usize,
    /// And from here on they may be on a ridge.
    pub first_outlying: usize,
    /// Each one's position among them.
    pub numbers: FxHashMap<Site, usize>,
    /// The steps to a site's neighbours, each with what it adds to a place in the box, and the longest along an axis.
    pub steps: Vec<(Site, usize)>,
    pub stride: i64,
    /// The leaps, the shortest first.
    leaps: OnceLock<Vec<Site>>,
    /// How far a Gaussian's logarithm falls for each unit of a site's norm.
    pub fall: f64,
    /// The box's greatest coordinate, and what each axis adds to a place.
    half: i64,
    pitches: [i64; MAX_DIMENSION],
    /// A bit for each place: whether the ball has it.
    pub flags: Vec<u64>,
}

impl Ball {
    pub(super) fn new(dimension: usize, resolution: Resolution) -> Self {
        let lattice = Lattice::new(dimension);
        let radius = ((2.0 * resolution.depth).sqrt() / resolution.spacing + SHIFT_ALLOWANCE) / lattice.unit;
        let (sites, neighbours) =
            (lattice.within((radius * radius) as i64), lattice.neighbours(resolution.stride));
        let nearest = neighbours.first().map_or(1.0, |site| (site.norm() as f64).sqrt());
        let fall = 0.5 * (lattice.unit * resolution.spacing).powi(2);
        let half = BOX * radius as i64 + resolution.stride;
        let pitch = |axis: usize| (2 * half + 1).pow(axis as u32);
        let mut ball = Self {
            first_on_edge: sites.partition_point(|site| (site.norm() as f64).sqrt() + nearest <= radius),
            coordinates: Lanes::default(),
            steps: Vec::new(),
            leaps: OnceLock::new(),
            first_outlying: sites.partition_point(|site| fall * (site.norm() as f64) < OUTLYING),
            numbers: sites.iter().copied().zip(0..).collect(),
            fall,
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

    /// The leaps from a site with this `sharpness`: minus a second difference of the log-density.
    pub fn leaps(&self, sharpness: f64) -> &[Site] {
        let (least, most) = LEAPS[self.dimension() - 1];
        let norm = |gaps: f64| (gaps / self.lattice.unit).powi(2) as i64;
        let (all, limit) = (
            self.leaps.get_or_init(|| self.lattice.within(norm(most))),
            norm(least * (sharpness / THIN).sqrt()),
        );
        &all[..all.partition_point(|leap| leap.norm() <= limit)]
    }

    /// Whether a site lies so far inside the box.
    #[inline]
    pub fn holds(&self, site: Site, margin: i64) -> bool {
        (0..MAX_DIMENSION).fold(0, |most, axis| site.coordinate(axis).abs().max(most)) <= self.half - margin
    }

    #[inline]
    pub fn place(&self, site: Site) -> usize {
        (0..MAX_DIMENSION).map(|axis| (site.coordinate(axis) + self.half) * self.pitches[axis]).sum::<i64>()
            as usize
    }
}

/// Sets a flag. True if it was not.
#[inline]
pub fn raise(flags: &mut [u64], place: usize) -> bool {
    let (word, bit) = (&mut flags[place / 64], 1 << (place % 64));
    std::mem::replace(word, *word | bit) & bit == 0
}
