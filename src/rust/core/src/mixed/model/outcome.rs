//! The distribution of one endpoint's responses, and their log-density.

use super::hazard::Risk;
use super::problem::{Problem, Shape, censoring_code};
use super::specification::{ErrorModel, Response};
use crate::Result;
use crate::distribution::{Categories, Law};
use crate::expr::{Expr, Stage, Unary};
use crate::formula::{damaged, lookup, resolve};
use crate::special::Tail;

pub enum Kind<'g> {
    /// With the formula's value, and the residual that the (first) residual variance is the variance of.
    Gaussian {
        law: Law<'g>,
        mean: Expr<'g>,
        residual: Expr<'g>,
        /// A positive stand-in for minus the log-density's second derivative by the law's mean.
        stiffness: Expr<'g>,
    },
    Law(Law<'g>),
    Categories(Categories<'g>),
    Events(Risk<'g>),
    LogDensity,
}

pub struct Outcome<'g> {
    pub kind: Kind<'g>,
    /// Of one row.
    pub log_density: Expr<'g>,
}

impl<'g> Outcome<'g> {
    /// `terms` has every term's value, and `deviations` this endpoint's residual standard deviations.
    pub fn new(
        problem: &Problem,
        endpoint: usize,
        terms: &[Expr<'g>],
        deviations: &[Expr<'g>],
    ) -> Result<Self> {
        let (responses, shape, graph) =
            (&problem.specification.responses, &problem.shape, lookup(terms, 0)?.graph());
        let y = graph.column(shape.response_column(), Stage::Row);
        let censored = |law: &Law<'g>, exact| censored(law, shape, &shape.censored_tails[endpoint], y, exact);
        let (log_density, kind) = match &responses[endpoint] {
            Response::LogDensity(term) => (lookup(terms, *term)?, Kind::LogDensity),
            Response::Distribution(name, named) => {
                let law = Law::from_call(graph, name, &resolve(named, terms)?)?;
                (censored(&law, law.distribution.log_density(y, &law.parameters)), Kind::Law(law))
            }
            Response::Mean(term, error) => {
                let (mean, variance) = (lookup(terms, *term)?, deviations[0].square());
                let (law, residual) = match error {
                    ErrorModel::Constant => (Law::normal(mean, variance), y - mean),
                    ErrorModel::Proportional => {
                        (Law::normal(mean, variance * mean.square()), (y - mean) / mean)
                    }
                    ErrorModel::Combined => {
                        (Law::normal(mean, variance + deviations[1].square() * mean.square()), y - mean)
                    }
                    ErrorModel::Exponential => (Law::log_normal(mean.ln(), variance), y.ln() - mean.ln()),
                };
                let exact = match error {
                    // In this form the variance stays out of the loop over the rows.
                    ErrorModel::Proportional => {
                        law.distribution.log_density(residual, &[y.number(0.0), variance])
                            - mean.unary(Unary::Abs).ln()
                    }
                    _ => law.distribution.log_density(y, &law.parameters),
                };
                // The squared slopes of the standardised residual and of the log of the deviation.
                let growth = match error {
                    ErrorModel::Constant | ErrorModel::Exponential => y.number(0.0),
                    ErrorModel::Proportional => 1.0 / mean,
                    ErrorModel::Combined => deviations[1].square() * mean / law.parameters[1],
                };
                let stiffness = (1.0 + growth.scale(y - mean)).square() / law.parameters[1] + growth.square();
                (censored(&law, exact), Kind::Gaussian { law, mean, residual, stiffness })
            }
            Response::Categories { terms: own, is_cumulative } => {
                let given = own.iter().map(|&term| lookup(terms, term)).collect::<Result<Vec<_>>>()?;
                let categories = Categories::new(
                    Some(given).filter(|own| !own.is_empty()).ok_or_else(damaged)?,
                    *is_cumulative,
                );
                (categories.log_probability(y), Kind::Categories(categories))
            }
            Response::Hazard(hazard) => {
                let number = responses[..endpoint].iter().filter_map(Response::hazard).count();
                let risk = hazard.risk(number, problem, terms)?;
                (risk.log_density(y), Kind::Events(risk))
            }
        };
        Ok(Self { kind, log_density })
    }

    /// The mean and the residual, of a Gaussian response.
    pub fn gaussian(&self) -> Option<[Expr<'g>; 2]> {
        match self.kind {
            Kind::Gaussian { mean, residual, .. } => Some([mean, residual]),
            _ => None,
        }
    }

    /// Of a Gaussian response: its law's mean, and the weight of that one's slopes in Gauss and Newton's curvature.
    pub fn linearised(&self) -> Option<[Expr<'g>; 2]> {
        match &self.kind {
            Kind::Gaussian { law, stiffness, .. } => Some([law.parameters[0], *stiffness]),
            _ => None,
        }
    }

    /// The prediction and the variance. For events both are the number expected.
    pub fn moments(&self) -> [Expr<'g>; 2] {
        match &self.kind {
            Kind::Gaussian { law, mean, .. } => [*mean, law.distribution.moments(&law.parameters)[1]],
            Kind::Law(law) => law.distribution.moments(&law.parameters),
            Kind::Categories(categories) => categories.moments(),
            Kind::Events(risk) => [risk.cumulative; 2],
            Kind::LogDensity => [self.log_density.number(f64::NAN); 2],
        }
    }

    /// What the structural parameters decide of a row.
    pub fn features(&self) -> Vec<Expr<'g>> {
        let mut values = match &self.kind {
            Kind::Gaussian { mean, .. } => vec![*mean],
            Kind::Law(law) => law.parameters.clone(),
            Kind::Categories(categories) => categories.given.clone(),
            Kind::Events(risk) => vec![risk.rate.ln()],
            Kind::LogDensity => vec![self.log_density],
        };
        values.retain(|value| !value.is_data());
        values
    }
}

/// The `exact` log-density, or a tail's in the rows that are censored.
fn censored<'g>(law: &Law<'g>, shape: &Shape, tails: &[Tail], y: Expr<'g>, exact: Expr<'g>) -> Expr<'g> {
    let column = |index: usize| y.graph().column(index, Stage::Row);
    let with_tail = |log_density: Expr<'g>, &tail: &Tail| {
        let is_censored = column(shape.censoring_column()).equals(y.number(censoring_code(tail)));
        // Costly tail functions skip the rows where their argument is NaN.
        let bound = is_censored.select(y, y.number(f64::NAN));
        let mut log_chance = law.distribution.log_tail(bound, &law.parameters, tail);
        if shape.has_limits {
            let limit = column(shape.limit_column());
            log_chance = law.cuts(limit).select(law.log_between(bound, limit, tail), log_chance);
        }
        is_censored.select(log_chance, log_density)
    };
    tails.iter().fold(exact, with_tail) + law.validity
}
