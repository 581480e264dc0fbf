//! The primitive operations and their meaning on single numbers.

use crate::special;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Unary {
    Neg,
    Exp,
    Expm1,
    Log,
    Log1p,
    Log2,
    Log10,
    /// 1 or 0, and never NaN.
    IsNan,
    Sqrt,
    Abs,
    Sign,
    Floor,
    Round,
    Sin,
    Cos,
    Tan,
    Asin,
    Acos,
    Atan,
    Sinh,
    Cosh,
    Tanh,
    Asinh,
    Acosh,
    Atanh,
    Logistic,
    LogLogistic,
    Pnorm,
    LogPnorm,
    Qnorm,
    Gamma,
    LogGamma,
    Polygamma(u8),
    ExpMoment(u8),
    /// The cosine of a third of the angle with this cosine.
    Trisect,
}

impl Unary {
    pub fn apply(self, x: f64) -> f64 {
        match self {
            Self::Neg => -x,
            Self::Exp => x.exp(),
            Self::Expm1 => x.exp_m1(),
            Self::Log => x.ln(),
            Self::Log1p => x.ln_1p(),
            Self::Log2 => x.log2(),
            Self::Log10 => x.log10(),
            Self::IsNan => f64::from(x.is_nan()),
            Self::Sqrt => x.sqrt(),
            Self::Abs => x.abs(),
            Self::Sign if x == 0.0 => 0.0,
            Self::Sign => x.signum(),
            Self::Floor => x.floor(),
            Self::Round => x.round_ties_even(),
            Self::Sin => x.sin(),
            Self::Cos => x.cos(),
            Self::Tan => x.tan(),
            Self::Asin => x.asin(),
            Self::Acos => x.acos(),
            Self::Atan => x.atan(),
            Self::Sinh => x.sinh(),
            Self::Cosh => x.cosh(),
            Self::Tanh => x.tanh(),
            Self::Asinh => libm::asinh(x),
            Self::Acosh => libm::acosh(x),
            Self::Atanh => libm::atanh(x),
            Self::Logistic => 1.0 / (1.0 + (-x).exp()),
            Self::LogLogistic => x.min(0.0) - (-x.abs()).exp().ln_1p(),
            Self::Pnorm => special::pnorm(x),
            Self::LogPnorm => special::ln_pnorm(x),
            Self::Qnorm => special::qnorm(x),
            Self::Gamma if x == 0.0 => f64::NAN,
            Self::Gamma => libm::tgamma(x),
            Self::LogGamma => special::ln_gamma(x),
            Self::Polygamma(order) => special::polygamma(order, x),
            Self::ExpMoment(order) => special::exp_moment(order, x),
            Self::Trisect => (x.clamp(special::LEAST_COSINE, 1.0).acos() / 3.0).cos(),
        }
    }
}

/// Comparisons give 1 or 0, and NaN for NaN, as R gives NA.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Binary {
    Add,
    Sub,
    Mul,
    /// A product that is zero when either factor is, whatever the other.
    ///
    /// The chain rule uses it, so that `0^p` or `sqrt(a * 0)` has the derivative zero, not NaN.
    Scale,
    Div,
    Pow,
    /// R's `%%`, which has the sign of the divisor.
    Modulo,
    /// R's `%/%`.
    Quotient,
    Less,
    AtMost,
    Equal,
}

impl Binary {
    #[inline]
    pub fn apply(self, a: f64, b: f64) -> f64 {
        match self {
            Self::Add => a + b,
            Self::Sub => a - b,
            Self::Scale if a == 0.0 || b == 0.0 => 0.0,
            Self::Mul | Self::Scale => a * b,
            Self::Div => a / b,
            Self::Pow if a < 0.0 && b.fract() != 0.0 => f64::NAN,
            Self::Pow => a.powf(b),
            Self::Modulo => match a % b {
                rest if rest != 0.0 && (rest < 0.0) != (b < 0.0) => rest + b,
                rest => rest,
            },
            Self::Quotient if !(a / b).is_finite() => a / b,
            Self::Quotient => {
                let rest = a % b;
                ((a - rest) / b).round() - f64::from(rest != 0.0 && (rest < 0.0) != (b < 0.0))
            }
            _ if a.is_nan() || b.is_nan() => f64::NAN,
            Self::Less => f64::from(a < b),
            Self::AtMost => f64::from(a <= b),
            Self::Equal => f64::from(a == b),
        }
    }
}

pub fn select(condition: f64, yes: f64, no: f64) -> f64 {
    if condition.is_nan() {
        condition
    } else if condition == 0.0 {
        no
    } else {
        yes
    }
}
