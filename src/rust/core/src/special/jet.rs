//! Automatic differentiation to second order, for functions defined by a series or an integral.

use super::{LN_SQRT_2PI, ln_gamma, ln_pnorm, polygamma};
use crate::linalg::{lower_pairs, packed};
use std::ops::{Add, Div, Mul, Neg, Sub};

/// A function's value, or one of its derivatives by the arguments with these indices.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Partial {
    Value,
    First(u8),
    /// The larger index comes first.
    Second(u8, u8),
}

impl Partial {
    /// How many times it differentiates.
    pub fn order(self) -> usize {
        self.arguments().count()
    }

    /// The arguments by which the derivative is taken.
    pub fn arguments(self) -> impl Iterator<Item = u8> {
        let (arguments, count) = match self {
            Self::Value => ([0; 2], 0),
            Self::First(i) => ([i, 0], 1),
            Self::Second(i, j) => ([i, j], 2),
        };
        arguments.into_iter().take(count)
    }

    /// One more derivative, or `None` beyond the second.
    pub fn and(self, argument: u8) -> Option<Self> {
        match self {
            Self::Value => Some(Self::First(argument)),
            Self::First(other) => Some(Self::Second(other.max(argument), other.min(argument))),
            Self::Second(..) => None,
        }
    }
}

/// A number, with or without derivatives.
pub trait Real:
    Copy
    + From<f64>
    + Neg<Output = Self>
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Div<Output = Self>
    + Add<f64, Output = Self>
    + Mul<f64, Output = Self>
{
    fn value(self) -> f64;

    /// The largest magnitude among the value and its derivatives.
    fn size(self) -> f64;

    /// A function of `self`, from its value and (when needed) its two derivatives there.
    fn compose(self, value: f64, derivatives: impl FnOnce() -> (f64, f64)) -> Self;

    fn exponential(self) -> Self {
        let exp = self.value().exp();
        self.compose(exp, || (exp, exp))
    }

    fn logarithm(self) -> Self {
        let x = self.value();
        self.compose(x.ln(), || (1.0 / x, -1.0 / (x * x)))
    }

    fn reciprocal(self) -> Self {
        let r = self.value().recip();
        self.compose(r, || (-r * r, 2.0 * r * r * r))
    }

    /// ln(1 - self).
    fn ln_complement(self) -> Self {
        let x = self.value();
        self.compose((-x).ln_1p(), || (1.0 / (x - 1.0), -(x - 1.0).powi(-2)))
    }

    fn log_gamma(self) -> Self {
        let x = self.value();
        self.compose(ln_gamma(x), || (polygamma(0, x), polygamma(1, x)))
    }

    fn ln_pnorm(self) -> Self {
        let x = self.value();
        let value = ln_pnorm(x);
        self.compose(value, || {
            let ratio = (-0.5 * x * x - LN_SQRT_2PI - value).exp();
            (ratio, -ratio * (x + ratio))
        })
    }
}

impl Real for f64 {
    fn value(self) -> f64 {
        self
    }
    fn size(self) -> f64 {
        self.abs()
    }
    fn compose(self, value: f64, _: impl FnOnce() -> (f64, f64)) -> f64 {
        value
    }
}

/// A value with its gradient and Hessian in three arguments.
#[derive(Debug, Clone, Copy, Default)]
pub struct Jet {
    value: f64,
    gradient: [f64; 3],
    hessian: [f64; 6],
}

impl Jet {
    pub fn argument(index: usize, value: f64) -> Self {
        let mut jet = Self::from(value);
        jet.gradient[index] = 1.0;
        jet
    }

    pub fn partial(&self, partial: Partial) -> f64 {
        match partial {
            Partial::Value => self.value,
            Partial::First(i) => self.gradient[usize::from(i)],
            Partial::Second(i, j) => self.hessian[packed(i.into(), j.into())],
        }
    }
}

impl From<f64> for Jet {
    fn from(value: f64) -> Self {
        Self { value, ..Self::default() }
    }
}

impl Real for Jet {
    fn value(self) -> f64 {
        self.value
    }

    fn size(self) -> f64 {
        self.gradient.iter().chain(&self.hessian).fold(self.value.abs(), |size, x| size.max(x.abs()))
    }

    fn compose(self, value: f64, derivatives: impl FnOnce() -> (f64, f64)) -> Self {
        let (first, second) = derivatives();
        let mut result = Self { value, ..self * first };
        for (entry, (i, j)) in result.hessian.iter_mut().zip(lower_pairs(3)) {
            *entry += second * self.gradient[i] * self.gradient[j];
        }
        result
    }
}

impl Add for Jet {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self {
            value: self.value + other.value,
            gradient: std::array::from_fn(|i| self.gradient[i] + other.gradient[i]),
            hessian: std::array::from_fn(|i| self.hessian[i] + other.hessian[i]),
        }
    }
}

impl Mul for Jet {
    type Output = Self;
    fn mul(self, other: Self) -> Self {
        let mut result = self * other.value + other * self.value;
        result.value = self.value * other.value;
        for (entry, (i, j)) in result.hessian.iter_mut().zip(lower_pairs(3)) {
            *entry += self.gradient[i] * other.gradient[j] + self.gradient[j] * other.gradient[i];
        }
        result
    }
}

impl Add<f64> for Jet {
    type Output = Self;
    fn add(self, term: f64) -> Self {
        Self { value: self.value + term, ..self }
    }
}

impl Mul<f64> for Jet {
    type Output = Self;
    fn mul(self, factor: f64) -> Self {
        Self {
            value: self.value * factor,
            gradient: self.gradient.map(|x| x * factor),
            hessian: self.hessian.map(|x| x * factor),
        }
    }
}

impl Neg for Jet {
    type Output = Self;
    fn neg(self) -> Self {
        self * -1.0
    }
}

impl Sub for Jet {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        self + -other
    }
}

impl Div for Jet {
    type Output = Self;
    fn div(self, other: Self) -> Self {
        Mul::mul(self, other.reciprocal())
    }
}
