//! A SIMD vector of doubles with ordinary operators.

use pulp::{Simd, bytemuck};
use std::ops::{Add, Div, Mul, Neg, Sub};

#[derive(Clone, Copy)]
pub struct Vector<S: Simd> {
    pub simd: S,
    pub raw: S::f64s,
}

macro_rules! operator {
    ($trait:ident, $method:ident, $instruction:ident) => {
        impl<S: Simd> $trait for Vector<S> {
            type Output = Self;
            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                Self::new(self.simd, self.simd.$instruction(self.raw, other.raw))
            }
        }
        impl<S: Simd> $trait<f64> for Vector<S> {
            type Output = Self;
            #[inline(always)]
            fn $method(self, other: f64) -> Self {
                self.$method(self.splat(other))
            }
        }
    };
}
operator!(Add, add, add_f64s);
operator!(Sub, sub, sub_f64s);
operator!(Mul, mul, mul_f64s);
operator!(Div, div, div_f64s);

impl<S: Simd> Neg for Vector<S> {
    type Output = Self;
    #[inline(always)]
    fn neg(self) -> Self {
        Self::new(self.simd, self.simd.neg_f64s(self.raw))
    }
}

/// The outcome of a comparison, lane by lane. Comparisons with NaN are false.
#[derive(Clone, Copy)]
pub struct Mask<S: Simd>(S::m64s);

impl<S: Simd> Mask<S> {
    #[inline(always)]
    pub fn select(self, yes: Vector<S>, no: Vector<S>) -> Vector<S> {
        Vector::new(yes.simd, yes.simd.select_f64s(self.0, yes.raw, no.raw))
    }
}

impl<S: Simd> Vector<S> {
    #[inline(always)]
    pub fn new(simd: S, raw: S::f64s) -> Self {
        Self { simd, raw }
    }

    /// `value` in every lane of a vector like this one.
    #[inline(always)]
    pub fn splat(self, value: f64) -> Self {
        Self::new(self.simd, self.simd.splat_f64s(value))
    }

    #[inline(always)]
    pub fn mul_add(self, factor: Self, term: Self) -> Self {
        Self::new(self.simd, self.simd.mul_add_e_f64s(self.raw, factor.raw, term.raw))
    }

    #[inline(always)]
    pub fn abs(self) -> Self {
        Self::new(self.simd, self.simd.abs_f64s(self.raw))
    }

    #[inline(always)]
    pub fn sqrt(self) -> Self {
        Self::new(self.simd, self.simd.sqrt_f64s(self.raw))
    }

    #[inline(always)]
    pub fn less(self, other: Self) -> Mask<S> {
        Mask(self.simd.less_than_f64s(self.raw, other.raw))
    }

    #[inline(always)]
    pub fn at_most(self, other: Self) -> Mask<S> {
        Mask(self.simd.less_than_or_equal_f64s(self.raw, other.raw))
    }

    #[inline(always)]
    pub fn equals(self, other: Self) -> Mask<S> {
        Mask(self.simd.equal_f64s(self.raw, other.raw))
    }

    #[inline(always)]
    pub fn is_zero(self) -> Mask<S> {
        self.equals(self.splat(0.0))
    }

    #[inline(always)]
    pub fn is_number(self) -> Mask<S> {
        self.equals(self)
    }

    #[inline(always)]
    pub fn any_negative(self) -> bool {
        let flags = self.less(self.splat(0.0)).select(self.splat(1.0), self.splat(0.0));
        self.simd.reduce_sum_f64s(flags.raw) > 0.0
    }

    /// The lanes as a slice, for functions with no vector form.
    #[inline(always)]
    pub fn lanes_mut(&mut self) -> &mut [f64] {
        bytemuck::cast_slice_mut(std::slice::from_mut(&mut self.raw))
    }

    /// Rewrites each lane's bits. pulp has no 64-bit shifts; the compiler vectorises these.
    #[inline(always)]
    pub(super) fn map_bits(mut self, change: impl Fn(u64) -> u64) -> Self {
        for lane in self.lanes_mut() {
            *lane = f64::from_bits(change(lane.to_bits()));
        }
        self
    }

    /// The polynomial with these coefficients, highest power first.
    ///
    /// Its odd and even powers are summed apart, since one long chain of operations would leave the
    /// processor waiting. The last two steps are Horner's, which round least.
    #[inline(always)]
    pub(super) fn polynomial<const N: usize>(self, coefficients: [f64; N]) -> Self {
        let square = self * self;
        let mut sums = [self.splat(coefficients[0]), self.splat(coefficients[1])];
        for index in 2..N - 2 {
            sums[index % 2] = sums[index % 2].mul_add(square, self.splat(coefficients[index]));
        }
        let head = sums[N % 2].mul_add(self, sums[(N + 1) % 2]);
        head.mul_add(self, self.splat(coefficients[N - 2])).mul_add(self, self.splat(coefficients[N - 1]))
    }
}
