//! Quasi-random points with Student's distribution along each axis.
//!
//! One Owen-scrambled Sobol sequence (Burley 2020) serves every integral. Each use applies its own random
//! digital shift, which keeps the points evenly spread and makes the uses independent.

use crate::runtime::Seed;
use crate::simd::{Lanes, vectorise};
use crate::special::quick_qnorm;
use std::ops::Range;
use std::sync::OnceLock;

/// The length of the Sobol sequence. A longer run goes through it again with another shift.
const LENGTH: usize = 1 << 16;

/// The sequence is made in blocks of this length, as they are needed.
pub const BLOCK: usize = 1024;

/// The sequence's coordinates have 23 bits.
const CELLS: f64 = (1 << 23) as f64;

/// The Student distribution's degrees of freedom. With tails heavier than any Gaussian's the importance
/// weights are bounded, and with eight a Gaussian integrand loses only 2% of the points for each axis.
pub const DEGREES: f64 = 8.0;

/// The Student density at zero.
pub const DENSITY_AT_ZERO: f64 = 0.386_699_020_961_393_2;

/// With `y` the fourth root of `4 p (1 - p)`, the Student quantile is `(2 p - 1) / sqrt(y)` times this
/// polynomial in `y`: a Chebyshev fit that is good to nine digits.
const QUANTILE: [f64; 13] = [
    0.073_612_078_010_101_56,
    -0.521_492_024_884_427_5,
    1.577_162_018_871_102_2,
    -2.556_004_290_855_509,
    2.182_077_391_615_157_7,
    -0.662_699_480_914_594,
    -0.022_170_622_834_933_484,
    -0.793_299_167_288_297_2,
    1.176_124_259_446_969,
    -0.118_082_574_021_070_63,
    -0.292_598_823_305_257_05,
    -1.372_529_093_320_984_4,
    2.622_895_586_765_286_3,
];

/// For each block and axis, the points' cells as 31-bit numbers.
pub struct Sequence {
    blocks: Vec<OnceLock<Vec<Vec<i32>>>>,
    seed: Seed,
}

impl Sequence {
    pub fn new(seed: Seed) -> Self {
        Self { blocks: vec![OnceLock::new(); LENGTH / BLOCK], seed }
    }

    fn block(&self, index: usize, dimension: usize) -> &[Vec<i32>] {
        self.blocks[index].get_or_init(|| {
            let mut axes = vec![Vec::new(); dimension];
            for (set, axes) in axes.chunks_mut(4).enumerate() {
                for point in index * BLOCK..(index + 1) * BLOCK {
                    let uniform = sobol_burley::sample_4d(point as u32, set as u32, self.seed.0 as u32);
                    axes.iter_mut()
                        .zip(uniform)
                        .for_each(|(axis, u)| axis.push(((f64::from(u) * CELLS) as i32) << 8));
                }
            }
            axes
        })
    }

    /// Writes some `points` of one block to the lanes of `z` from `first` on. `seed` sets the digital shift.
    pub fn fill(&self, z: &mut Lanes, first: usize, points: Range<usize>, seed: Seed) {
        let (block, start) = (self.block(points.start % LENGTH / BLOCK, z.rows()), points.start % BLOCK);
        let first_shift = points.start / LENGTH * block.len();
        vectorise!({
            for (axis, cells) in block.iter().enumerate() {
                let flips = (seed.child(first_shift + axis).0 >> 33) as i32;
                for (z, cell) in z[axis][first..].iter_mut().zip(&cells[start..start + points.len()]) {
                    *z = student_quantile((f64::from(cell ^ flips) + 0.5) / f64::from(1 << 30) - 1.0);
                }
            }
        });
    }
}

/// The Student quantile at the probability `(1 + centred) / 2`.
#[inline(always)]
pub fn student_quantile(centred: f64) -> f64 {
    let product = (1.0 - centred) * (1.0 + centred);
    // Roots are slow in double precision. One of Newton's steps restores the digits of this inverse eighth root.
    let (rough, square) = (f64::from((product as f32).sqrt().sqrt().sqrt().recip()), |x: f64| x * x);
    let root = rough + 0.125 * rough * (1.0 - product * square(square(square(rough))));
    let y = product * square(root) * square(square(root));
    centred * root * QUANTILE.iter().fold(0.0, |sum, coefficient| sum * y + coefficient)
}

/// Fills `z` with evenly spread standard normal points.
pub fn normal_points(z: &mut Lanes, seed: Seed) {
    for set in 0..z.rows().div_ceil(4) {
        for lane in 0..z.count() {
            let uniform = sobol_burley::sample_4d(lane as u32, set as u32, seed.0 as u32);
            for (row, u) in (4 * set..z.rows()).zip(uniform) {
                // The middle of a cell is never 0 or 1.
                z[row][lane] = quick_qnorm(f64::from(u) + 0.5 / CELLS);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn points_beyond_the_sequence_are_new_and_as_even() {
        let (sequence, mut first, mut again) =
            (Sequence::new(Seed(1)), Lanes::zeros(2, BLOCK), Lanes::zeros(2, BLOCK));
        sequence.fill(&mut first, 0, 0..BLOCK, Seed(2));
        sequence.fill(&mut again, 0, LENGTH..LENGTH + BLOCK, Seed(2));
        for axis in 0..2 {
            assert!(again[axis].iter().all(|point| !first[axis].contains(point)));
            assert_eq!(again[axis].iter().filter(|&&point| point > 0.0).count(), BLOCK / 2);
        }
    }

    #[test]
    fn the_quantiles_are_those_of_the_density() {
        let density = |x: f64| DENSITY_AT_ZERO * (1.0 + x * x / DEGREES).powf(-0.5 * (DEGREES + 1.0));
        for centred in [-0.999_999, -0.3, 1e-4, 0.7, 0.99] {
            let width = student_quantile(centred) / 1e5;
            let area: f64 = (0..100_000).map(|i| width * density((f64::from(i) + 0.5) * width)).sum();
            assert!((2.0 * area - centred).abs() < 1e-9, "{centred}: {area}");
        }
    }
}
