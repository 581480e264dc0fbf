//! The sites with which every run at one resolution begins, and the tables for growing outward from them.
//!
//! The initial sites fill the ball that a Gaussian integrand would need. A bit map over a box around that
//! ball records which further sites have been queued.

use super::lattice::{Lattice, Site, coordinates};
use super::{MAX_DIMENSION, Resolution};
use crate::simd::Lanes;
use rustc_hash::FxHashMap;
use std::sync::OnceLock;

/// The ball's extra radius, in gaps between lattice planes: about what the random shift moves the lattice by.
const SHIFT_ALLOWANCE: f64 = 0.5;

/// Nearly all sites lie in a box this many times as wide as the ball, where a flag is cheaper than a hash.
const BOX: i64 = 2;

/// A ridge of the integrand may be so thin that no neighbour of a site on the ridge has weight, though the
/// ridge goes on. A site is checked for that if its log-density exceeds the Gaussian approximation's by this
/// much.
pub const OUTLYING: f64 = 10.0;

/// A site is on a thin ridge if minus a second difference of the log-density exceeds this. At the mode such
/// differences are about two.
pub const THIN_RIDGE: f64 = 30.0;

/// From a site on a thin ridge, all sites within a radius are visited. By dimension, these are the least and
/// the greatest radius, in gaps between planes. The thinner the ridge, the further apart are the sites that
/// hit it.
const LEAPS: [(f64, f64); MAX_DIMENSION] = [(0.0, 0.0), (6.0, 12.0), (4.0, 7.0), (2.5, 4.0)];

pub struct InitialSites {
    pub lattice: Lattice,
    /// Nearest to the centre first.
    pub sites: Vec<Site>,
    pub coordinates: Lanes,
    /// Sites from this index on may have a neighbour outside the ball.
    pub first_on_edge: usize,
    /// Sites from this index on are far enough out to be [`OUTLYING`].
    pub first_outlying: usize,
    /// Each site's index in `sites`.
    pub numbers: FxHashMap<Site, usize>,
    /// The steps to a site's neighbours, each with the change in [`InitialSites::place`].
    pub steps: Vec<(Site, usize)>,
    /// The longest of those steps along an axis.
    pub stride: i64,
    /// The steps from a site on a thin ridge, the shortest first.
    leaps: OnceLock<Vec<Site>>,
    /// How far a Gaussian's logarithm falls for each unit of a site's norm.
    pub fall: f64,
    /// The box's greatest coordinate, and what a unit along each axis adds to a place in the bit map.
    half_width: i64,
    pitches: [i64; MAX_DIMENSION],
    /// The bit map, with the initial sites set.
    pub flags: Vec<u64>,
}

impl InitialSites {
    pub(super) fn new(dimension: usize, resolution: Resolution) -> Self {
        let lattice = Lattice::new(dimension);
        let radius = ((2.0 * resolution.depth).sqrt() / resolution.spacing + SHIFT_ALLOWANCE) / lattice.unit;
        let (sites, neighbours) =
            (lattice.within((radius * radius) as i64), lattice.neighbours(resolution.stride));
        let nearest = neighbours.first().map_or(1.0, |site| (site.norm() as f64).sqrt());
        let fall = 0.5 * (lattice.unit * resolution.spacing).powi(2);
        let half_width = BOX * radius as i64 + resolution.stride;
        let pitch = |axis: usize| (2 * half_width + 1).pow(axis as u32);
        let mut initial = Self {
            first_on_edge: sites.partition_point(|site| (site.norm() as f64).sqrt() + nearest <= radius),
            coordinates: Lanes::default(),
            steps: Vec::new(),
            leaps: OnceLock::new(),
            first_outlying: sites.partition_point(|site| fall * (site.norm() as f64) < OUTLYING),
            numbers: sites.iter().copied().zip(0..).collect(),
            fall,
            stride: resolution.stride,
            half_width,
            pitches: std::array::from_fn(|axis| if axis < dimension { pitch(axis) } else { 0 }),
            flags: vec![0; (pitch(dimension) as usize).div_ceil(64)],
            lattice,
            sites: Vec::new(),
        };
        coordinates(&sites, dimension, &mut initial.coordinates);
        let centre = initial.place(Site::CENTRE);
        initial.steps =
            neighbours.into_iter().map(|step| (step, initial.place(step).wrapping_sub(centre))).collect();
        for &site in &sites {
            let place = initial.place(site);
            set_flag(&mut initial.flags, place);
        }
        Self { sites, ..initial }
    }

    pub fn dimension(&self) -> usize {
        self.lattice.dimension
    }

    /// The steps from a site on a thin ridge, whose `sharpness` is minus a second difference of the
    /// log-density.
    pub fn leaps(&self, sharpness: f64) -> &[Site] {
        let (least, most) = LEAPS[self.dimension() - 1];
        let norm = |gaps: f64| (gaps / self.lattice.unit).powi(2) as i64;
        let (all, limit) = (
            self.leaps.get_or_init(|| self.lattice.within(norm(most))),
            norm(least * (sharpness / THIN_RIDGE).sqrt()),
        );
        &all[..all.partition_point(|leap| leap.norm() <= limit)]
    }

    /// Whether a site lies at least `margin` inside the box.
    #[inline]
    pub fn holds(&self, site: Site, margin: i64) -> bool {
        (0..MAX_DIMENSION).fold(0, |most, axis| site.coordinate(axis).abs().max(most))
            <= self.half_width - margin
    }

    /// A site's index in the bit map.
    #[inline]
    pub fn place(&self, site: Site) -> usize {
        (0..MAX_DIMENSION)
            .map(|axis| (site.coordinate(axis) + self.half_width) * self.pitches[axis])
            .sum::<i64>() as usize
    }
}

/// Sets a bit. True if the bit was clear before.
#[inline]
pub fn set_flag(flags: &mut [u64], place: usize) -> bool {
    let (word, bit) = (&mut flags[place / 64], 1 << (place % 64));
    std::mem::replace(word, *word | bit) & bit == 0
}
