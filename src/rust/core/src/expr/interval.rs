//! Interval arithmetic (Moore 1966): bounds on an operation's result, from bounds on its operands.
//!
//! Bounds are not rounded outward, so they hold to within rounding.

use super::op::{Binary, Unary};
use std::f64::consts::{FRAC_PI_2, PI, TAU};

/// Where the gamma function has its positive minimum.
const GAMMA_MINIMUM: f64 = 1.461_632_144_968_362_3;

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Interval {
    pub low: f64,
    pub high: f64,
}

impl Interval {
    pub const ENTIRE: Self = Self { low: f64::NEG_INFINITY, high: f64::INFINITY };

    /// From one number to the other, in either order. Nothing is known of a NaN.
    pub fn between(a: f64, b: f64) -> Self {
        match a.partial_cmp(&b) {
            None => Self::ENTIRE,
            Some(order) if order.is_le() => Self { low: a, high: b },
            Some(_) => Self { low: b, high: a },
        }
    }

    pub fn point(value: f64) -> Self {
        Self::between(value, value)
    }

    pub fn union(self, other: Self) -> Self {
        Self { low: self.low.min(other.low), high: self.high.max(other.high) }
    }

    pub fn width(self) -> f64 {
        self.high - self.low
    }

    /// Whether zero is at most an end.
    pub fn has_one_sign(self) -> bool {
        self.low >= 0.0 || self.high <= 0.0
    }

    pub fn abs(self) -> Self {
        let ends = Self::between(self.low.abs(), self.high.abs());
        if self.has_one_sign() { ends } else { Self { low: 0.0, ..ends } }
    }

    /// The image under a monotone function.
    pub fn map(self, function: impl Fn(f64) -> f64) -> Self {
        Self::between(function(self.low), function(self.high))
    }

    /// Whether `first` plus some whole number of `periods` lies within.
    fn passes(self, first: f64, period: f64) -> bool {
        ((self.low - first) / period).ceil() <= (self.high - first) / period
    }

    pub fn unary(self, op: Unary) -> Self {
        let image = |domain: Self| domain.map(|x| op.apply(x));
        let within = |low: f64, high: f64| image(self.map(|x| x.clamp(low, high)));
        match op {
            Unary::Log | Unary::Log2 | Unary::Log10 | Unary::Sqrt => within(0.0, f64::INFINITY),
            Unary::Log1p => within(-1.0, f64::INFINITY),
            Unary::Acosh => within(1.0, f64::INFINITY),
            Unary::Asin | Unary::Acos | Unary::Atanh => within(-1.0, 1.0),
            Unary::Qnorm => within(0.0, 1.0),
            Unary::Abs | Unary::Cosh => image(self.abs()),
            Unary::Sin | Unary::Cos => {
                let (crest, ends) = (if op == Unary::Sin { FRAC_PI_2 } else { 0.0 }, image(self));
                Self {
                    low: if self.passes(crest + PI, TAU) { -1.0 } else { ends.low },
                    high: if self.passes(crest, TAU) { 1.0 } else { ends.high },
                }
            }
            Unary::Tan if self.passes(FRAC_PI_2, PI) => Self::ENTIRE,
            Unary::Gamma | Unary::LogGamma | Unary::Polygamma(_) if self.low <= 0.0 => Self::ENTIRE,
            Unary::Gamma | Unary::LogGamma if (self.low..self.high).contains(&GAMMA_MINIMUM) => {
                image(self).union(Self::point(op.apply(GAMMA_MINIMUM)))
            }
            _ => image(self),
        }
    }

    pub fn binary(self, op: Binary, other: Self) -> Self {
        let truth = |always: bool, ever: bool| Self { low: always.into(), high: ever.into() };
        match op {
            Binary::Add => Self::between(self.low + other.low, self.high + other.high),
            Binary::Sub => Self::between(self.low - other.high, self.high - other.low),
            Binary::Mul | Binary::Scale => {
                let times = |factor: f64| self.map(|x| Binary::Scale.apply(x, factor));
                times(other.low).union(times(other.high))
            }
            Binary::Div => self.binary(Binary::Mul, other.power(-1.0)),
            Binary::Pow if other.low == other.high => self.power(other.low),
            Binary::Pow if self.low < 0.0 && other.passes(0.0, 1.0) => Self::ENTIRE,
            Binary::Pow => self.unary(Unary::Log).binary(Binary::Mul, other).unary(Unary::Exp),
            Binary::Quotient => self.binary(Binary::Div, other).unary(Unary::Floor),
            Binary::Modulo => other.union(Self::point(0.0)),
            Binary::Less => truth(self.high < other.low, self.low < other.high),
            Binary::AtMost => truth(self.high <= other.low, self.low <= other.high),
            // Equality at single points is passed over, since it adds nothing to an integral. An
            // operand that is piecewise constant must be bounded between its steps.
            Binary::Equal => Self::point(f64::from(self == other && self.low == self.high)),
        }
    }

    fn power(self, exponent: f64) -> Self {
        let raised = |size: f64| if exponent == -1.0 { size.recip() } else { size.powf(exponent) };
        let positive = (self.high > 0.0).then(|| self.map(|x| raised(x.max(0.0).abs())));
        let sign = if exponent % 2.0 == 0.0 { 1.0 } else { -1.0 };
        let negative = (self.low < 0.0 && exponent.fract() == 0.0)
            .then(|| self.map(|x| sign * raised(x.min(0.0).abs())));
        positive.into_iter().chain(negative).reduce(Self::union).unwrap_or(Self::point(raised(0.0)))
    }

    /// `yes` where this is not zero, else `no`.
    pub fn select(self, yes: Self, no: Self) -> Self {
        match self.abs() {
            sizes if sizes.low > 0.0 => yes,
            sizes if sizes.high == 0.0 => no,
            _ => yes.union(no),
        }
    }
}

#[test]
fn bounds_hold_every_result_of_random_operands() {
    use rand::RngExt;
    let mut rng = crate::runtime::Seed(1).generator();
    let holds = |bounds: Interval, value: f64| {
        let slack = 1e-12 * (1.0 + value.abs());
        !value.is_finite() || (bounds.low - slack..=bounds.high + slack).contains(&value)
    };
    for _ in 0..5000 {
        let mut draw = || {
            let bounds = Interval::between(rng.random_range(-4.0..6.0), rng.random_range(-4.0..6.0));
            (bounds, bounds.low + rng.random::<f64>() * bounds.width())
        };
        let ((a, x), (b, y)) = (draw(), draw());
        use Unary::*;
        for op in
            [Neg, Exp, Log, Log1p, Sqrt, Abs, Floor, Sin, Cos, Tan, Acos, Cosh, Acosh, Atanh, Qnorm, Gamma]
        {
            assert!(holds(a.unary(op), op.apply(x)), "{op:?} {a:?} {x}");
        }
        use Binary::*;
        for op in [Add, Sub, Mul, Div, Pow, Modulo, Quotient, Less, AtMost] {
            assert!(holds(a.binary(op, b), op.apply(x, y)), "{op:?} {a:?} {b:?} {x} {y}");
        }
        for exponents in [Interval::point(y.round()), b.map(f64::round)] {
            assert!(holds(a.binary(Pow, exponents), Pow.apply(x, y.round())));
        }
    }
}
