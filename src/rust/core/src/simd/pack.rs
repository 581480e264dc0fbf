//! A fixed number of lanes, for kernels that keep their sums in the processor's registers.

use super::{Vector, with_simd};
use crate::linalg::Matrix;
use pulp::Simd;

/// This few lanes keep a sum in registers, and some hundreds of packs in the nearest cache.
pub const PACK: usize = 16;

/// [`Pack::combine`] makes this many sums at once, which fills the registers of AVX2.
const ABREAST: usize = 3;

#[derive(Debug, Clone, Copy, Default, PartialEq)]
#[repr(align(64))]
pub struct Pack(pub [f64; PACK]);

impl Pack {
    #[inline(always)]
    pub fn from_fn(value: impl FnMut(usize) -> f64) -> Self {
        Self(std::array::from_fn(value))
    }

    /// The first of some `values`. If they run out, the last is repeated.
    #[inline(always)]
    pub fn load(values: &[f64]) -> Self {
        match values.first_chunk() {
            Some(&whole) => Self(whole),
            None => Self::from_fn(|lane| values[lane.min(values.len() - 1)]),
        }
    }

    /// Writes the first of some `values`, as far as there are any.
    #[inline(always)]
    pub fn store(&self, values: &mut [f64]) {
        match values.first_chunk_mut() {
            Some(whole) => *whole = self.0,
            None => values.copy_from_slice(&self.0[..values.len()]),
        }
    }

    /// The largest lane that is not NaN, or zero if that is larger.
    #[inline(always)]
    pub fn most(&self) -> f64 {
        self.0.iter().fold(0.0, |most, &value| if value > most { value } else { most })
    }

    /// How many vectors a pack holds.
    pub const fn vectors<S: Simd>() -> usize {
        PACK / S::F64_LANES
    }

    #[inline(always)]
    pub fn vector<S: Simd>(&self, simd: S, index: usize) -> Vector<S> {
        Vector::new(simd, S::as_simd_f64s(&self.0).0[index])
    }

    #[inline(always)]
    pub fn set_vector<S: Simd>(&mut self, index: usize, vector: Vector<S>) {
        S::as_mut_simd_f64s(&mut self.0).0[index] = vector.raw;
    }

    /// Sets one of the `sums` for each column of `weights`: the first of the `packs`, so weighted.
    pub fn combine(packs: &[Self], weights: &Matrix, sums: &mut Vec<Self>) {
        sums.resize(weights.columns().next_multiple_of(ABREAST), Self::default());
        with_simd!(|simd, packs: &'a [Pack], weights: &'a Matrix, sums: &'a mut [Pack]| -> () {
            let zero = Vector::new(simd, simd.splat_f64s(0.0));
            for (group, sums) in sums.chunks_exact_mut(ABREAST).enumerate() {
                let column =
                    |offset: usize| weights.column((ABREAST * group + offset).min(weights.columns() - 1));
                let mut totals = [[zero; PACK]; ABREAST];
                for (((pack, &a), &b), &c) in packs.iter().zip(column(0)).zip(column(1)).zip(column(2)) {
                    for (total, weight) in totals.iter_mut().zip([a, b, c]) {
                        for (k, total) in total[..Pack::vectors::<S>()].iter_mut().enumerate() {
                            *total = pack.vector(simd, k).mul_add(zero.splat(weight), *total);
                        }
                    }
                }
                for (sum, total) in sums.iter_mut().zip(&totals) {
                    for (k, &vector) in total[..Pack::vectors::<S>()].iter().enumerate() {
                        sum.set_vector(k, vector);
                    }
                }
            }
        });
    }
}
