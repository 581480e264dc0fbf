//! The SIMD kernel that measures many points' distances from a Gaussian component.

use crate::linalg::Matrix;
use crate::simd::{Lanes, Vector};
use pulp::{Simd, WithSimd};

/// This many vectors go through the short loops over the axes together.
const ABREAST: usize = 4;

/// See [`super::mixture::Component::distances`].
pub struct Distances<'a> {
    pub mean: &'a [f64],
    pub factor: &'a Matrix,
    pub points: &'a Lanes,
    pub inverse_degrees: Option<f64>,
    pub out: &'a mut [f64],
}

impl WithSimd for Distances<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let (zero, count) = (Vector::new(simd, simd.splat_f64s(0.0)), self.out.len());
        let mut offsets = vec![[zero; ABREAST]; self.mean.len()];
        for first in (0..count).step_by(ABREAST * S::F64_LANES) {
            let lanes = first..count.min(first + ABREAST * S::F64_LANES);
            for (axis, (offsets, &mean)) in offsets.iter_mut().zip(self.mean).enumerate() {
                let (whole, rest) = S::as_simd_f64s(&self.points[axis][lanes.clone()]);
                for (k, offset) in offsets.iter_mut().enumerate() {
                    let raw = if k < whole.len() { whole[k] } else { simd.partial_load_f64s(rest) };
                    *offset = Vector::new(simd, raw) - mean;
                }
            }
            let totals = self.totals(&offsets, zero);
            let (whole, rest) = S::as_mut_simd_f64s(&mut self.out[lanes]);
            for (k, total) in totals.into_iter().enumerate() {
                if k < whole.len() {
                    whole[k] = total.raw;
                } else if k == whole.len() {
                    simd.partial_store_f64s(rest, total.raw);
                }
            }
        }
    }
}

impl Distances<'_> {
    #[inline(always)]
    fn totals<S: Simd>(&self, offsets: &[[Vector<S>; ABREAST]], zero: Vector<S>) -> [Vector<S>; ABREAST] {
        let mut totals = [zero.splat(f64::from(self.inverse_degrees.is_some())); ABREAST];
        for axis in 0..offsets.len() {
            let mut z = [zero; ABREAST];
            for (offsets, &weight) in offsets[axis..].iter().zip(&self.factor.column(axis)[axis..]) {
                for (z, offset) in z.iter_mut().zip(offsets) {
                    *z = offset.mul_add(zero.splat(weight), *z);
                }
            }
            for (total, z) in totals.iter_mut().zip(z) {
                *total = match self.inverse_degrees {
                    Some(inverse_degrees) => (z * z * inverse_degrees).mul_add(*total, *total),
                    None => z.mul_add(z, *total),
                };
            }
        }
        totals
    }
}
