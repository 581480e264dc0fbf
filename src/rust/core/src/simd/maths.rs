//! Branch-free elementary functions, good to about one unit in the last place.

use super::Vector;
use crate::special::{LEAST_COSINE, exp_moment_series};
use pulp::Simd;
use std::f64::consts::{FRAC_1_SQRT_2, LOG2_E};

/// ln 2 in two parts; whole multiples of the first are exact.
pub(super) const LN2_HIGH: f64 = 0.693_147_180_369_123_8;
pub(super) const LN2_LOW: f64 = 1.908_214_929_270_587_7e-10;

/// Doubles from 2^52 up are whole numbers, held in the low bits of the mantissa.
pub(super) const TWO_TO_52: f64 = 4_503_599_627_370_496.0;

/// Chebyshev fit of 2 exp(r) on |r| <= ln(2) / 2.
const TWICE_EXP: [f64; 12] = [
    2.0 * 2.510_038_549_551_032e-8,
    2.0 * 2.762_008_844_540_974_6e-7,
    2.0 * 2.755_726_845_999_706_4e-6,
    2.0 * 2.480_152_129_595_437_6e-5,
    2.0 * 1.984_126_986_305_361_8e-4,
    2.0 * 1.388_888_891_721_371_7e-3,
    2.0 * 8.333_333_333_330_062e-3,
    2.0 * 4.166_666_666_662_413e-2,
    2.0 * 0.166_666_666_666_666_69,
    2.0 * 0.500_000_000_000_000_1,
    2.0,
    2.0,
];

/// Chebyshev fit of (2 atanh(s) / s - 2) / s^2 as a function of s^2, on |s| <= 3 - 2 sqrt(2).
const ATANH_TAIL: [f64; 7] = [
    0.146_165_854_248_886_23,
    0.153_317_106_182_107_73,
    0.181_828_894_556_749_47,
    0.222_222_111_302_598_78,
    0.285_714_286_260_032_7,
    0.399_999_999_998_994_44,
    0.666_666_666_666_667,
];

impl<S: Simd> Vector<S> {
    /// Results below 1e-307 are flushed to zero: subnormal numbers are slow.
    #[inline(always)]
    pub fn exp(self) -> Self {
        #[cfg(all(target_arch = "x86_64", feature = "avx512"))]
        if let Some(value) = super::wide::exp(self) {
            return value;
        }
        // The sum rounds to a whole n and leaves the exponent field of 2^(n - 1) in its low bits.
        let shift = 1.5 * TWO_TO_52 + 1022.0;
        let shifted = self.mul_add(self.splat(LOG2_E), self.splat(shift));
        let n = shifted - shift;
        let reduced = n.mul_add(self.splat(-LN2_LOW), n.mul_add(self.splat(-LN2_HIGH), self));
        let value = reduced.polynomial(TWICE_EXP) * shifted.map_bits(|bits| bits << 52);
        let value = self.less(self.splat(-707.0)).select(self.splat(0.0), value);
        self.splat(710.0).less(self).select(self.splat(f64::INFINITY), value)
    }

    #[inline(always)]
    pub fn ln(self) -> Self {
        const OFFSET: u64 = 1f64.to_bits() - FRAC_1_SQRT_2.to_bits();
        let subnormal = self.less(self.splat(f64::MIN_POSITIVE));
        let x = subnormal.select(self * TWO_TO_52, self);
        // x = 2^n (1 + f), with 1 + f between sqrt(1/2) and sqrt(2).
        let field = x.map_bits(|bits| (bits.wrapping_add(OFFSET) >> 52) | TWO_TO_52.to_bits());
        let n = field - subnormal.select(x.splat(TWO_TO_52 + 1075.0), x.splat(TWO_TO_52 + 1023.0));
        let f =
            x.map_bits(|bits| (bits.wrapping_add(OFFSET) & ((1 << 52) - 1)) + FRAC_1_SQRT_2.to_bits()) - 1.0;
        let s = f / (f + 2.0);
        let square = s * s;
        let correction = s.mul_add(square.mul_add(square.polynomial(ATANH_TAIL), -f), n * LN2_LOW);
        let value = n.mul_add(x.splat(LN2_HIGH), f + correction);
        let value = x.less(x.splat(f64::INFINITY)).select(value, x);
        let at_most_zero = x.is_zero().select(x.splat(f64::NEG_INFINITY), x.splat(f64::NAN));
        x.splat(0.0).less(x).select(value, at_most_zero)
    }

    #[inline(always)]
    pub fn ln_1p(self) -> Self {
        let sum = self + 1.0;
        let rounding = (self - (sum - 1.0)) / sum;
        sum.ln() + rounding.is_number().select(rounding, self.splat(0.0))
    }

    #[inline(always)]
    pub fn exp_m1(self) -> Self {
        let near_zero = self * self.polynomial(const { exp_moment_series::coefficients(0) });
        self.abs().less(self.splat(exp_moment_series::RADIUS)).select(near_zero, self.exp() - 1.0)
    }

    #[inline(always)]
    pub fn logistic(self) -> Self {
        self.splat(1.0) / ((-self).exp() + 1.0)
    }

    #[inline(always)]
    pub fn ln_logistic(self) -> Self {
        let zero = self.splat(0.0);
        self.less(zero).select(self, zero) - (-self.abs()).exp().ln_1p()
    }

    /// A product that is zero when either factor is, even if the other is not finite.
    #[inline(always)]
    pub fn scale(self, other: Self) -> Self {
        let zero = self.splat(0.0);
        self.is_zero().select(zero, other.is_zero().select(zero, self * other))
    }

    /// A power of a base that is not negative.
    #[inline(always)]
    pub fn pow(self, exponent: Self) -> Self {
        exponent.scale(self.ln()).exp()
    }

    /// The cosine of a third of the angle with this cosine.
    #[inline(always)]
    pub fn trisect(self) -> Self {
        let (least, one) = (self.splat(LEAST_COSINE), self.splat(1.0));
        // At half the angle the cubic has no double root, and three of Newton's steps exhaust the digits.
        let half = ((one.less(self).select(one, self.less(least).select(least, self)) + 1.0) * 0.5).sqrt();
        let mut root = half.mul_add(half.mul_add(self.splat(-0.027), self.splat(0.16)), self.splat(0.867));
        for _ in 0..3 {
            let square = root * root;
            root = (square * 8.0).mul_add(root, half) / square.mul_add(self.splat(12.0), self.splat(-3.0));
        }
        (root + root).mul_add(root, -one)
    }

    /// See [`crate::special::exp_moment`].
    #[inline(always)]
    pub fn exp_moment(self, order: u8, series: [f64; exp_moment_series::TERMS]) -> Self {
        let (exp, inverse) = (self.exp(), self.splat(1.0) / self);
        let mut value = (exp - 1.0) * inverse;
        for n in 1..=order {
            value = (exp - value * f64::from(n)) * inverse;
        }
        self.abs().less(self.splat(exp_moment_series::RADIUS)).select(self.polynomial(series), value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use pulp::{Arch, WithSimd};

    const EDGES: [f64; 10] =
        [0.0, -0.0, 1.0, -1.0, 709.7, 711.0, -800.0, f64::INFINITY, f64::NEG_INFINITY, f64::NAN];

    fn assert_close(name: &str, x: f64, found: f64, wanted: f64, ulps: f64) {
        let same = found == wanted || (found.is_nan() && wanted.is_nan());
        let close = (found - wanted).abs() <= ulps * f64::EPSILON * wanted.abs();
        assert!(same || (wanted.is_finite() && close), "{name}({x}) = {found}, not {wanted}");
    }

    struct Compare;

    impl WithSimd for Compare {
        type Output = ();
        fn with_simd<S: Simd>(self, simd: S) {
            let splat = |x: f64| Vector::new(simd, simd.splat_f64s(x));
            let last = |mut v: Vector<S>| v.lanes_mut()[S::F64_LANES - 1];
            let spread = (-5000..5000).flat_map(|i| [0.1403, 1.7e-4, 3e-13].map(|step| f64::from(i) * step));
            for x in spread.chain(EDGES) {
                assert_close("exp", x, last(splat(x).exp()), x.exp(), 2.0);
                assert_close("exp_m1", x, last(splat(x).exp_m1()), x.exp_m1(), 4.0);
                assert_close("ln_1p", x, last(splat(x).ln_1p()), x.ln_1p(), 2.0);
                assert_close("logistic", x, last(splat(x).logistic()), 1.0 / (1.0 + (-x).exp()), 4.0);
                let ln_logistic = x.min(0.0) - (-x.abs()).exp().ln_1p();
                if x.abs() < 707.0 {
                    assert_close("ln_logistic", x, last(splat(x).ln_logistic()), ln_logistic, 4.0);
                }
                for y in [x, x.exp(), x * 1e-312] {
                    assert_close("ln", y, last(splat(y).ln()), y.ln(), 2.0);
                }
                if x.abs() < 0.9 {
                    assert_close("trisect", x, last(splat(x).trisect()), (x.acos() / 3.0).cos(), 8.0);
                }
                let base = x.abs();
                assert_close("pow", base, last(splat(base).pow(splat(1.3))), base.powf(1.3), 64.0);
            }
        }
    }

    #[test]
    fn this_processor_agrees_with_the_standard_library() {
        Arch::new().dispatch(Compare);
    }

    #[test]
    fn the_portable_fallback_agrees_with_the_standard_library() {
        Arch::Scalar.dispatch(Compare);
    }

    #[cfg(target_arch = "x86_64")]
    #[test]
    fn avx2_agrees_with_the_standard_library() {
        if let Some(simd) = pulp::x86::V3::try_new() {
            Arch::V3(simd).dispatch(Compare);
        }
    }
}
