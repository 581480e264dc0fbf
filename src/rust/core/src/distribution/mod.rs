//! The distributions of a response. They are expressions, so their derivatives follow from the graph.

mod catalogue;

pub use catalogue::DISTRIBUTIONS;

use crate::expr::{Arguments, Expr, Graph, Unary};
use crate::runtime::Generator;
use crate::special::Tail;
use crate::{Error, Result};
use catalogue::{LOG_NORMAL, NORMAL};

/// The values a response may take.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Support {
    Real,
    Positive,
    NonNegative,
    Count,
}

pub trait Distribution: Sync {
    /// R's name for the density.
    fn name(&self) -> &'static str;

    fn support(&self) -> Support;

    /// From R's arguments: any number of parameters, in the form that the other methods take.
    fn parameters<'g>(&self, given: &Arguments<'_, 'g>) -> Result<Vec<Expr<'g>>>;

    fn log_density<'g>(&self, y: Expr<'g>, parameters: &[Expr<'g>]) -> Expr<'g>;

    /// ln P(Y < y) or ln P(Y > y).
    fn log_tail<'g>(&self, y: Expr<'g>, parameters: &[Expr<'g>], tail: Tail) -> Expr<'g>;

    /// The mean and the variance.
    fn moments<'g>(&self, parameters: &[Expr<'g>]) -> [Expr<'g>; 2];

    fn draw(&self, parameters: &[f64], rng: &mut Generator) -> Option<f64>;
}

/// A distribution with its parameters.
#[derive(Clone)]
pub struct Law<'g> {
    pub distribution: &'static dyn Distribution,
    pub parameters: Vec<Expr<'g>>,
    /// Zero, or NaN where the arguments are impossible.
    pub validity: Expr<'g>,
}

impl<'g> Law<'g> {
    pub fn from_call(graph: &'g Graph, name: &str, named: &[(&str, Expr<'g>)]) -> Result<Self> {
        let distribution = *DISTRIBUTIONS
            .iter()
            .find(|distribution| distribution.name() == name)
            .ok_or_else(|| Error::Model(format!("There is no distribution `{name}()`.")))?;
        let validity = named.iter().fold(graph.constant(0.0), |sum, &(argument, value)| match argument {
            "x" | "mean" | "meanlog" | "ncp" => sum,
            "prob" => sum + value.nan_if_negative() + (1.0 - value).nan_if_negative(),
            _ => sum + value.nan_if_negative(),
        });
        let parameters = distribution.parameters(&Arguments { graph, function: name, named })?;
        Ok(Self { distribution, parameters, validity })
    }

    /// The log of the density, or of a tail as R defines it, at any `x`, inside the support or not.
    pub fn log_at(&self, x: Expr<'g>, tail: Option<Tail>) -> Expr<'g> {
        let Self { distribution, ref parameters, validity } = *self;
        let inside = match (tail, distribution.support()) {
            (None, _) => distribution.log_density(x, parameters),
            (Some(Tail::Lower), Support::Count) => {
                distribution.log_tail(x.unary(Unary::Floor) + 1.0, parameters, Tail::Lower)
            }
            (Some(tail), Support::Count) => distribution.log_tail(x.unary(Unary::Floor), parameters, tail),
            (Some(tail), _) => distribution.log_tail(x, parameters, tail),
        };
        let below = x.number(if tail == Some(Tail::Upper) { 0.0 } else { f64::NEG_INFINITY });
        validity
            + if distribution.support() == Support::Real {
                inside
            } else {
                x.less(x.number(0.0)).select(below, inside)
            }
    }

    pub fn normal(mean: Expr<'g>, variance: Expr<'g>) -> Self {
        Self { distribution: &NORMAL, parameters: vec![mean, variance], validity: mean.number(0.0) }
    }

    pub fn log_normal(mean: Expr<'g>, variance: Expr<'g>) -> Self {
        Self { distribution: &LOG_NORMAL, ..Self::normal(mean, variance) }
    }
}
