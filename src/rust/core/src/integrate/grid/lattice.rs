//! The lattices, in integer coordinates.
//!
//! The trapezoid rule's error comes from the integrand's Fourier components whose wavelength is the widest
//! gap between the lattice's planes (Sloan and Kachoyan 1987). For a given gap the body-centred lattice,
//! whose coordinates are all even or all odd, needs 0.71 of the cubic lattice's points in three dimensions,
//! and half in four.

use super::MAX_DIMENSION;
use crate::runtime::Generator;
use crate::simd::Lanes;
use rand::RngExt;
use std::f64::consts::FRAC_1_SQRT_2;

/// A grid that reaches this far from its centre has outgrown its coordinates.
pub const FARTHEST: i64 = 32_000;

/// The least dimension with a body-centred lattice.
const CENTRED: usize = 3;

/// A point of the lattice: 16 bits per coordinate, offset to be positive.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Site(u64);

impl Site {
    pub const CENTRE: Self = Self(0x8000_8000_8000_8000);

    #[inline]
    pub fn coordinate(self, axis: usize) -> i64 {
        (self.0 >> (16 * axis) & 0xffff) as i64 - 0x8000
    }

    #[inline]
    pub fn moved(self, axis: usize, steps: i64) -> Self {
        Self(self.0.wrapping_add_signed(steps << (16 * axis)))
    }

    /// Moved as far as `step` lies from the centre.
    #[inline]
    pub fn plus(self, step: Self) -> Self {
        Self(self.0.wrapping_add(step.0.wrapping_sub(Self::CENTRE.0)))
    }

    /// The inverse of [`Site::plus`].
    #[inline]
    pub fn minus(self, step: Self) -> Self {
        Self(self.0.wrapping_sub(step.0.wrapping_sub(Self::CENTRE.0)))
    }

    /// The squared distance from the centre.
    #[inline]
    pub fn norm(self) -> i64 {
        (0..MAX_DIMENSION).map(|axis| self.coordinate(axis).pow(2)).sum()
    }
}

pub fn coordinates(sites: &[Site], dimension: usize, lanes: &mut Lanes) {
    lanes.reshape(dimension, sites.len());
    for a in 0..dimension {
        lanes[a].iter_mut().zip(sites).for_each(|(z, site)| *z = site.coordinate(a) as f64);
    }
}

pub struct Lattice {
    pub dimension: usize,
    /// The lattice's period along each axis: one, or two if it is body-centred.
    period: i64,
    /// A coordinate's unit, as a share of the widest gap.
    pub unit: f64,
    /// The volume of a site's cell, in integer coordinates.
    pub volume: f64,
}

impl Lattice {
    pub fn new(dimension: usize) -> Self {
        match dimension {
            ..CENTRED => Self { dimension, period: 1, unit: 1.0, volume: 1.0 },
            _ => Self { dimension, period: 2, unit: FRAC_1_SQRT_2, volume: f64::from(1 << (dimension - 1)) },
        }
    }

    /// The sites within a squared distance of the centre, the nearest first.
    pub fn within(&self, limit: i64) -> Vec<Site> {
        let (side, mut all) = (limit.isqrt(), Vec::new());
        for parity in 0..self.period {
            let steps = || (-side..=side).filter(move |k| k.rem_euclid(self.period) == parity);
            let mut sites = vec![Site::CENTRE];
            for axis in 0..self.dimension {
                let along = |site: Site| steps().map(move |k| site.moved(axis, k));
                sites = sites.into_iter().flat_map(along).filter(|site| site.norm() <= limit).collect();
            }
            all.extend(sites);
        }
        all.sort_by_cached_key(|site| site.norm());
        all
    }

    /// The centre's neighbours. Along the axes of a cubic lattice there are `stride` on each side.
    pub fn neighbours(&self, stride: i64) -> Vec<Site> {
        let is_near = |site: &Site| match self.period {
            1 => (0..self.dimension).filter(|&axis| site.coordinate(axis) != 0).count() == 1,
            _ => site.coordinate(0).abs() == 1,
        };
        let reach = if self.period == 1 { stride * stride } else { self.dimension as i64 };
        self.within(reach).into_iter().filter(is_near).collect()
    }

    pub fn nearest(&self, point: &[f64]) -> Site {
        let (period, farthest) = (self.period as f64, FARTHEST as f64);
        let of_parity = |parity: i64| {
            let whole = |x: f64| {
                self.period * ((x.clamp(-farthest, farthest) - parity as f64) / period).round() as i64
            };
            point
                .iter()
                .enumerate()
                .fold(Site::CENTRE, |site, (axis, &x)| site.moved(axis, whole(x) + parity))
        };
        let distance = |site: &Site| {
            point.iter().enumerate().map(|(axis, x)| (x - site.coordinate(axis) as f64).powi(2)).sum::<f64>()
        };
        (0..self.period)
            .map(of_parity)
            .min_by(|a, b| distance(a).total_cmp(&distance(b)))
            .unwrap_or(Site::CENTRE)
    }

    /// A uniform draw from the centre's Voronoi cell.
    pub fn shift(&self, rng: &mut Generator) -> Vec<f64> {
        let point: Vec<f64> =
            (0..self.dimension).map(|_| self.period as f64 * (rng.random::<f64>() - 0.5)).collect();
        let site = self.nearest(&point);
        point.iter().enumerate().map(|(axis, x)| x - site.coordinate(axis) as f64).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::Seed;

    #[test]
    fn a_fine_shifted_lattice_gives_a_gaussian_its_mass() {
        for dimension in 1..=MAX_DIMENSION {
            let lattice = Lattice::new(dimension);
            let (shift, scale) = (lattice.shift(&mut Seed(1).generator()), 0.8 * lattice.unit);
            let density = |site: &Site| {
                let squares =
                    (0..dimension).map(|a| (scale * (site.coordinate(a) as f64 + shift[a])).powi(2));
                (-0.5 * squares.sum::<f64>()).exp()
            };
            let cell = lattice.volume * (scale / std::f64::consts::TAU.sqrt()).powi(dimension as i32);
            let mass = cell * lattice.within((9.0 / scale).powi(2) as i64).iter().map(density).sum::<f64>();
            assert!((mass - 1.0).abs() < 1e-10, "{dimension}: {mass}");
        }
    }

    #[test]
    fn the_nearest_site_is_nearer_than_any_other() {
        let mut rng = Seed(1).generator();
        for dimension in (1..=MAX_DIMENSION).cycle().take(200) {
            let lattice = Lattice::new(dimension);
            let point: Vec<f64> = (0..dimension).map(|_| rng.random_range(-2.0..2.0)).collect();
            let distance = |site: &Site| {
                (0..dimension).map(|a| (point[a] - site.coordinate(a) as f64).powi(2)).sum::<f64>()
            };
            let best = lattice.within(40).into_iter().min_by(|a, b| distance(a).total_cmp(&distance(b)));
            assert_eq!(Some(lattice.nearest(&point)), best);
        }
    }
}
