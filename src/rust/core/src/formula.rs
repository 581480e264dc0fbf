//! A model's formula as the caller lists it, and how it is written into a graph.

use crate::distribution::Law;
use crate::expr::{self, Arguments, Expr, Graph};
use crate::special::Tail;
use crate::{Error, Result};

/// One step of a formula. Operands are the positions of earlier terms.
#[derive(Debug, Clone)]
pub enum Term {
    Number(f64),
    Parameter(usize),
    /// A parameter on its transformed scale.
    Transformed(usize),
    Column(usize),
    /// The running time.
    Time,
    /// A state of the differential equations.
    State(usize),
    Call(String, Vec<usize>),
    /// The log of a distribution's density, or of P(X <= x) or P(X > x). The argument `x` is among the named.
    Distribution(String, Option<Tail>, Vec<(String, usize)>),
    /// `pk_conc()`, with its arguments by name.
    Concentration(Vec<(String, usize)>),
    /// Says that an earlier term is this part of a state's description.
    Describes {
        state: usize,
        part: StateProperty,
        term: usize,
    },
    /// The value of the caller's model function.
    External,
}

/// What a statement of a formula gives for a state.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum StateProperty {
    Derivative,
    Initial,
    Bioavailability,
    Lag,
    Rate,
    Duration,
    /// The state only accumulates, as a cumulative hazard does, and so has no steady state.
    Accumulator,
}

impl Term {
    /// The structural parameter that a leaf reads, on either scale.
    pub fn parameter(&self) -> Option<usize> {
        match *self {
            Self::Parameter(index) | Self::Transformed(index) => Some(index),
            _ => None,
        }
    }

    pub fn operands(&self) -> Vec<usize> {
        match self {
            Self::Call(_, operands) => operands.clone(),
            Self::Distribution(.., named) | Self::Concentration(named) => {
                named.iter().map(|&(_, term)| term).collect()
            }
            Self::Describes { term, .. } => vec![*term],
            Self::Number(_)
            | Self::Parameter(_)
            | Self::Transformed(_)
            | Self::Column(_)
            | Self::Time
            | Self::State(_)
            | Self::External => Vec::new(),
        }
    }
}

/// For each term, whether the `test` holds for the term or for any that the term is computed from.
pub fn reaching(terms: &[Term], test: impl Fn(usize, &Term) -> bool) -> Vec<bool> {
    let mut flags: Vec<bool> = Vec::new();
    for (position, term) in terms.iter().enumerate() {
        flags.push(test(position, term) || term.operands().iter().any(|&k| flags.get(k) == Some(&true)));
    }
    flags
}

pub fn damaged() -> Error {
    Error::Model("The model's formula is damaged.".into())
}

pub fn lookup<T: Copy>(items: &[T], index: usize) -> Result<T> {
    items.get(index).copied().ok_or_else(damaged)
}

pub fn resolve<'a, 'g>(named: &'a [(String, usize)], terms: &[Expr<'g>]) -> Result<Vec<(&'a str, Expr<'g>)>> {
    named.iter().map(|(name, term)| Ok((name.as_str(), lookup(terms, *term)?))).collect()
}

/// Each term's value. `special` is asked first, with the values so far, and must give the leaves' values.
pub fn build<'g>(
    graph: &'g Graph,
    terms: &[Term],
    mut special: impl FnMut(&Term, &[Expr<'g>]) -> Result<Option<Expr<'g>>>,
) -> Result<Vec<Expr<'g>>> {
    let mut values = Vec::new();
    for term in terms {
        values.push(match (special(term, &values)?, term) {
            (Some(value), _) => value,
            (None, Term::Number(value)) => graph.constant(*value),
            (None, Term::Call(name, operands)) => {
                expr::call(name, &operands.iter().map(|&i| lookup(&values, i)).collect::<Result<Vec<_>>>()?)?
            }
            (None, Term::Distribution(name, tail, named)) => {
                let arguments = Arguments { graph, function: name, named: &resolve(named, &values)? };
                Law::from_call(graph, name, arguments.named)?.log_at(arguments.required("x")?, *tail)
            }
            (None, Term::Describes { term, .. }) => lookup(&values, *term)?,
            (
                None,
                Term::Parameter(_)
                | Term::Transformed(_)
                | Term::Column(_)
                | Term::Time
                | Term::State(_)
                | Term::Concentration(_)
                | Term::External,
            ) => return Err(damaged()),
        });
    }
    Ok(values)
}
