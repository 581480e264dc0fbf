//! Initial values.
//!
//! The pooled model, which has no random effects, is fitted from the user's start and from points around it.
//! That brings a poor start near, and gives the variances their size in the data's units. But the pooled model
//! can mislead, so the user's start is kept beside its maxima, and [`PilotRuns`] of the whole model rank them.

mod exact_zeros;
mod flip_flop;
mod knots;
mod pilot_runs;
mod pooled;
mod pooled_search;

pub use exact_zeros::{refuse_reachable_zeros, with_large_deviations};
pub use flip_flop::FlipFlop;
pub use knots::Knots;
pub use pilot_runs::{PilotRun, PilotRuns, laplace};

use super::model::Model;
use super::parameters::Layout;
use super::problem::Problem;
use super::specification::Slot;
use crate::fitting::{Options, StartOrigin};
use crate::runtime::Monitor;
use crate::{Error, Result};

/// A model without classes, and where its fit may begin.
pub struct InitialValues<'a> {
    pub model: Model<'a>,
    /// On the working scale: the user's start, and then those that the pooled model leads to.
    pub working: Vec<Vec<f64>>,
    /// Whether maxima away from the user's start are to be looked for.
    pub is_wide: bool,
}

impl<'a> InitialValues<'a> {
    /// `given` is the whole reported vector, with NaN for the variances that the data should give.
    pub fn new(
        problem: &'a Problem<'a>,
        given: &[f64],
        options: &Options,
        monitor: &'a Monitor,
    ) -> Result<Self> {
        // A run of SAEM that is its own result begins where the user says, if the user gives every value.
        let is_wide = options.origin == StartOrigin::Guess
            && (!options.schedule.is_final || given.iter().any(|value| value.is_nan()));
        let layout_at = |values: &[f64]| Layout::for_values(problem.specification, values);
        // The model is compiled meanwhile, in the form that the starts will most likely have.
        let (starts, compiled) = rayon::join(
            || pooled_search::starts(problem, given, is_wide, options.seed.branch("start"), monitor),
            || Model::new(problem, layout_at(&provisional(problem, given)), monitor),
        );
        let starts = starts?;
        let model = match (compiled, layout_at(&starts[0])) {
            (Ok(model), layout) if model.layout.forms == layout.forms => model,
            (_, layout) => Model::new(problem, layout, monitor)?,
        };
        refuse_ties(&model)?;
        let working = starts.iter().map(|start| model.layout.to_working(problem.specification, start));
        Ok(Self { working: working.collect::<Result<_>>()?, model, is_wide })
    }
}

/// The starts of a wide search from a `guess`, on the working scale of a `model` that is compiled already.
pub fn around(model: &Model, guess: &[f64], options: &Options) -> Result<Vec<Vec<f64>>> {
    let starts =
        pooled_search::starts(model.problem, guess, true, options.seed.branch("start"), model.monitor)?;
    starts.iter().map(|start| model.layout.to_working(model.problem.specification, start)).collect()
}

/// The start to use if nothing speaks for another: the pooled maximum next to the user's start, if there is one.
pub fn usual(starts: &[Vec<f64>]) -> &[f64] {
    starts.get(1).unwrap_or(&starts[0])
}

/// `given` with 1 for each variance that is NaN, and 0 for each such covariance.
pub fn provisional(problem: &Problem, given: &[f64]) -> Vec<f64> {
    let slots = problem.specification.slots();
    let fill = |(&value, &slot): (&f64, &Slot)| match value.is_nan() {
        true => f64::from(!matches!(slot, Slot::Covariance { row, column, .. } if row != column)),
        false => value,
    };
    problem.specification.classes.each(given, |of_class| of_class.iter().zip(&slots).map(fill).collect())
}

/// SAEM cannot hold a fixed entry of a non-centred block.
pub fn refuse_ties(model: &Model) -> Result<()> {
    if model.layout.has_ties(model.problem.specification) {
        return Err(Error::Parameters(
            "A correlated block with some entries fixed cannot start from a variance of zero or a correlation of one.".into(),
        ));
    }
    Ok(())
}

/// `None` for a start that leads where the likelihood is undefined or has no maximum.
pub fn unless_undefined<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(Error::NotFinite { .. } | Error::Parameters(_) | Error::Numerical(_) | Error::ExactZeros) => {
            Ok(None)
        }
        other => other.map(Some),
    }
}
