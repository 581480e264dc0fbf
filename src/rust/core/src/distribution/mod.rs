//! The distributions of a response. They are expressions, so their derivatives follow from the graph.

mod catalogue;
mod categories;
mod edges;

pub use catalogue::DISTRIBUTIONS;
pub use categories::Categories;
pub use edges::Edges;

use crate::expr::{Arguments, Expr, Graph};
use crate::runtime::Generator;
use crate::special::Tail;
use crate::{Error, Result};
use catalogue::{LOG_NORMAL, NORMAL};
use std::f64::consts::LN_2;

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

    /// Lists where R's function of this name departs from the two formulas above.
    fn edges<'g>(&self, edges: &mut Edges<'g>, parameters: &[Expr<'g>]);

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
            "size" if name == "dbinom" && value.is_data() => {
                sum + value.nan_if_negative() + edges::is_fraction(value).then(f64::NAN, graph.constant(0.0))
            }
            "prob" => sum + value.nan_if_negative() + (1.0 - value).nan_if_negative(),
            _ => sum + value.nan_if_negative(),
        });
        let parameters = distribution.parameters(&Arguments { graph, function: name, named })?;
        Ok(Self { distribution, parameters, validity })
    }

    /// The log of the density, or of a tail as R defines it, at any `x`, inside the support or not.
    pub fn log_at(&self, x: Expr<'g>, tail: Option<Tail>) -> Expr<'g> {
        let Self { distribution, ref parameters, validity } = *self;
        let mut edges = Edges::new(x, tail, distribution.support());
        distribution.edges(&mut edges, parameters);
        validity + edges.around(distribution, parameters)
    }

    /// Whether some of the support lies on each side of `limit`.
    pub fn cuts(&self, limit: Expr<'g>) -> Expr<'g> {
        let lowest = if self.distribution.support() == Support::Real { f64::NEG_INFINITY } else { 0.0 };
        limit.number(lowest).less(limit) * limit.less(limit.number(f64::INFINITY))
    }

    /// The log of the chance of lying in the `tail` beyond `bound`, but not beyond `limit`.
    pub fn log_between(&self, bound: Expr<'g>, limit: Expr<'g>, tail: Tail) -> Expr<'g> {
        let beyond = |x, tail| self.distribution.log_tail(x, &self.parameters, tail);
        let difference = |larger: Expr<'g>, smaller: Expr<'g>| larger + (1.0 - (smaller - larger).exp()).ln();
        // Tails are strict, so for counts a tail's complement begins one further out.
        let outward = f64::from(self.distribution.support() == Support::Count)
            * if tail == Tail::Lower { -1.0 } else { 1.0 };
        let within = |x: Expr<'g>| beyond(x + outward, tail.opposite());
        // The smaller tails are the more accurate.
        beyond(limit, tail).less(bound.number(-LN_2)).select(
            difference(beyond(bound, tail), beyond(limit, tail)),
            difference(within(limit), within(bound)),
        )
    }

    pub fn normal(mean: Expr<'g>, variance: Expr<'g>) -> Self {
        Self { distribution: &NORMAL, parameters: vec![mean, variance], validity: mean.number(0.0) }
    }

    pub fn log_normal(mean: Expr<'g>, variance: Expr<'g>) -> Self {
        Self { distribution: &LOG_NORMAL, ..Self::normal(mean, variance) }
    }
}
