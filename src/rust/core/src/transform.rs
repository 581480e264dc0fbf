//! The scales on which parameters are estimated.

use crate::expr::{Expr, Unary};
use crate::special::{LN_SQRT_2PI, qnorm};

/// The scale on which a parameter's covariate and random effects add up.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Transform {
    Identity,
    Log,
    Logit,
    Probit,
}

impl Transform {
    /// In order, each transform with R's name for it and the function by which a formula inverts it.
    pub const NAMED: [(Self, &str, &str); 4] = [
        (Self::Identity, "identity", "+"),
        (Self::Log, "log", "exp"),
        (Self::Logit, "logit", "plogis"),
        (Self::Probit, "probit", "pnorm"),
    ];

    fn inverse_op(self) -> Option<Unary> {
        match self {
            Self::Identity => None,
            Self::Log => Some(Unary::Exp),
            Self::Logit => Some(Unary::Logistic),
            Self::Probit => Some(Unary::Pnorm),
        }
    }

    pub fn apply(self, natural: f64) -> f64 {
        match self {
            Self::Identity => natural,
            Self::Log => natural.ln(),
            Self::Logit => natural.ln() - (-natural).ln_1p(),
            Self::Probit => qnorm(natural),
        }
    }

    pub fn invert(self, value: f64) -> f64 {
        self.inverse_op().map_or(value, |op| op.apply(value))
    }

    pub fn invert_expr(self, value: Expr<'_>) -> Expr<'_> {
        self.inverse_op().map_or(value, |op| value.unary(op))
    }

    /// The first and second derivatives of [`Transform::invert`].
    pub fn slopes(self, value: f64) -> (f64, f64) {
        let natural = self.invert(value);
        let (first, ratio) = match self {
            Self::Identity => (1.0, 0.0),
            Self::Log => (natural, 1.0),
            Self::Logit => (natural * self.invert(-value), 1.0 - 2.0 * natural),
            Self::Probit => ((-0.5 * value * value - LN_SQRT_2PI).exp(), -value),
        };
        (first, first * ratio)
    }
}
