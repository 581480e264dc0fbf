//! The exponential on AVX-512, whose table look-up and scaling spare a third of the operations.

use super::Vector;
use super::maths::{LN2_HIGH, LN2_LOW, TWO_TO_52};
use pulp::x86::V4;
use pulp::{Simd, bytemuck, cast};
use std::any::Any;
use std::f64::consts::{LOG2_E, SQRT_2};

/// Two to the power of each sixteenth.
const POWERS: [f64; 16] = [
    1.0,
    1.044_273_782_427_413_8,
    1.090_507_732_665_257_7,
    1.138_788_634_756_691_6,
    1.189_207_115_002_721,
    1.241_857_812_073_484,
    1.296_839_554_651_009_6,
    1.354_255_546_936_892_7,
    SQRT_2,
    1.476_826_145_939_499_3,
    1.542_210_825_407_940_7,
    1.610_490_331_949_254_3,
    1.681_792_830_507_429,
    1.756_252_160_373_299_5,
    1.834_008_086_409_342_4,
    1.915_206_561_397_147_4,
];

/// Chebyshev fit of (exp(r) - 1 - r) / r^2 on |r| <= ln(2) / 32.
const TAIL: [f64; 5] = [
    0.001_388_903_464_953_591_2,
    0.008_333_449_934_107_215,
    0.041_666_666_664_953_27,
    0.166_666_666_652_962_23,
    0.5,
];

/// As [`Vector::exp`]; `None` on any other instruction set, which the compiler can tell.
#[inline(always)]
pub fn exp<S: Simd>(x: Vector<S>) -> Option<Vector<S>> {
    let (simd, wide) = (x.simd, (&x.simd as &dyn Any).downcast_ref::<V4>()?.avx512f);
    let (raw, vector) =
        (|value: Vector<S>| bytemuck::cast(value.raw), |bits| Vector::new(simd, bytemuck::cast(bits)));
    // The minimum keeps a NaN in its second place.
    let x = vector(wide._mm512_min_pd(raw(x.splat(710.0)), raw(x)));
    // The sum rounds to sixteenths, and leaves their number in its low bits.
    let shift = 1.5 * TWO_TO_52 / 16.0;
    let shifted = x.mul_add(x.splat(LOG2_E), x.splat(shift));
    let n = shifted - shift;
    let r = n.mul_add(x.splat(-LN2_LOW), n.mul_add(x.splat(-LN2_HIGH), x));
    let [low, high] = cast::<_, [_; 2]>(POWERS);
    let power = vector(wide._mm512_permutex2var_pd(low, cast(raw(shifted)), high));
    let mut tail = x.splat(TAIL[0]);
    for &coefficient in &TAIL[1..] {
        tail = tail.mul_add(r, x.splat(coefficient));
    }
    let value = (r * r).mul_add(tail, r).mul_add(power, power);
    Some(x.less(x.splat(-707.0)).select(x.splat(0.0), vector(wide._mm512_scalef_pd(raw(value), raw(n)))))
}
