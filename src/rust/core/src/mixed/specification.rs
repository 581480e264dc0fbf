//! A mixed-effects model and its data, as the caller describes them.

use crate::Result;
use crate::expr::{Expr, Unary};
use crate::linalg::{Matrix, triangle};
use crate::special::{LN_SQRT_2PI, Tail, qnorm};

/// One step of a formula. Operands are the positions of earlier terms.
#[derive(Debug, Clone)]
pub enum Term {
    Number(f64),
    Parameter(usize),
    Column(usize),
    Call(String, Vec<usize>),
    /// The log of a family's density, or of P(X <= x) or P(X > x). The argument `x` is among the named.
    Distribution(String, Option<Tail>, Vec<(String, usize)>),
    /// `pk_conc()`, with its arguments by name.
    Concentration(Vec<(String, usize)>),
    /// The value of the [`ExternalFunction`].
    External,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ErrorModel {
    Constant,
    Proportional,
    Combined,
    Exponential,
}

#[derive(Debug, Clone)]
pub enum Response {
    /// The term is the mean of a Gaussian response.
    Mean(usize, ErrorModel),
    /// A distribution by R's name, with its arguments by name.
    Family(String, Vec<(String, usize)>),
    LogDensity(usize),
}

/// The scale on which a parameter's effects add up.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Transform {
    Identity,
    Log,
    Logit,
    Probit,
}

impl Transform {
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

/// The parameter vector holds, in order: population values, covariate effects, each block's
/// variances, each block's covariances, residual variances.
#[derive(Debug, Clone)]
pub struct Specification {
    pub terms: Vec<Term>,
    pub response: Response,
    /// One per structural parameter.
    pub transforms: Vec<Transform>,
    /// The structural parameter that each covariate effect acts on.
    pub effects: Vec<usize>,
    /// Structural parameters whose random effects are correlated with each other.
    pub blocks: Vec<Vec<usize>>,
    /// For the whole parameter vector: estimated, or held at its value.
    pub free: Vec<bool>,
}

impl Specification {
    pub fn error_model(&self) -> Option<ErrorModel> {
        match self.response {
            Response::Mean(_, error) => Some(error),
            _ => None,
        }
    }

    pub fn residual_variances(&self) -> usize {
        self.error_model().map_or(0, |error| if error == ErrorModel::Combined { 2 } else { 1 })
    }

    pub fn parameters(&self) -> usize {
        let covariances: usize = self.blocks.iter().map(|block| triangle(block.len())).sum();
        self.transforms.len() + self.effects.len() + covariances + self.residual_variances()
    }
}

/// The data, one entry per record.
#[derive(Debug, Clone, Default)]
pub struct Records {
    /// Subjects are numbered from zero, with no gaps, and each has an observation.
    pub subject: Vec<usize>,
    pub observed: Vec<bool>,
    pub response: Vec<f64>,
    /// 0 where the response is exact, 1 where the truth lies below it, -1 above.
    pub censoring: Vec<f64>,
    pub columns: Vec<Vec<f64>>,
    /// For each covariate effect, a value per subject.
    pub covariates: Vec<Vec<f64>>,
    pub events: Option<Events>,
}

/// Dosing records, with NONMEM's meanings. A subject's records are in the order they act.
#[derive(Debug, Clone, Default)]
pub struct Events {
    pub time: Vec<f64>,
    pub amount: Vec<f64>,
    pub rate: Vec<f64>,
    pub interval: Vec<f64>,
    pub additional: Vec<usize>,
    /// 0, 1 (replaces what went before) or 2 (adds to it).
    pub steady_state: Vec<usize>,
    pub reset: Vec<bool>,
}

/// A model function that only the caller can evaluate.
pub trait ExternalFunction: Sync {
    /// One value for each of `records`, at the row of `parameters` (natural scale) that `owners` names.
    fn evaluate(&self, parameters: Matrix, owners: Vec<usize>, records: Vec<usize>) -> Result<Vec<f64>>;
}
