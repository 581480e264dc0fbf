//! The likelihood of events. A row adds `y log h(t) - H`, with `H` the hazard's integral over its time at
//! risk.

use crate::Result;
use crate::dynamics::Antiderivative;
use crate::dynamics::dosing::RowColumn;
use crate::expr::{Expr, Stage};
use crate::formula::{damaged, lookup};
use crate::mixed::problem::Problem;
use crate::mixed::specification::Hazard;

/// At a row of a hazard's endpoint.
#[derive(Clone, Copy)]
pub struct Risk<'g> {
    pub rate: Expr<'g>,
    /// The rate's integral since the endpoint's last row, or since the start; NaN if the rate is negative.
    pub cumulative: Expr<'g>,
    /// The time of entry; minus infinity if there is none.
    pub entry: Expr<'g>,
}

impl Hazard {
    /// `number` counts among the model's hazards, and `values` has the value of every term.
    pub fn risk<'g>(&self, number: usize, problem: &Problem, values: &[Expr<'g>]) -> Result<Risk<'g>> {
        let terms = &problem.specification.terms;
        let shape = &problem.shape;
        let dosing = shape.dosing.as_ref().ok_or_else(damaged)?;
        let rate = lookup(values, self.rate)?;
        let graph = rate.graph();
        let zero = rate.number(0.0);
        let [since, is_fresh] =
            [0, 1].map(|offset| graph.column(shape.hazard_column(number) + offset, Stage::Row));
        let [time, is_reset] = [RowColumn::Time, RowColumn::IsReset]
            .map(|column| graph.column(dosing.row_column(column), Stage::Row));
        let entry = self.entry.map(|term| lookup(values, term)).transpose()?;
        let from = entry.map_or(since, |entry| since.sorted(entry).1);
        let mut cumulative = match self.cumulative_state {
            Some(term) => {
                let state = lookup(values, term)?;
                let before = graph.state();
                before.carry(state);
                state - is_reset.select(zero, before)
            }
            None => Antiderivative::new(terms, values, self.rate).ok_or_else(damaged)?.between(from, time),
        };
        if self.cumulative_state.is_some() || self.is_stepwise(terms, &shape.is_constant) {
            let before = graph.state();
            cumulative = cumulative + is_fresh.select(zero, before);
            before.carry(cumulative);
        }
        let validity = from.less(time).select(rate.nan_if_negative(), zero);
        Ok(Risk {
            rate,
            cumulative: cumulative + validity,
            entry: entry.unwrap_or(zero.number(f64::NEG_INFINITY)),
        })
    }
}

impl<'g> Risk<'g> {
    pub fn log_density(&self, y: Expr<'g>) -> Expr<'g> {
        y.select(self.rate.ln(), y.number(0.0)) - self.cumulative
    }
}
