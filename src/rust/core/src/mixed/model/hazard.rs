//! The likelihood of events. A row adds `y log h(t) - H`, with `H` the hazard's integral over its time at
//! risk. For an event known only to lie in the last part of that time, over which the integral is `W`,
//! `exp(W) - 1` takes the place of `h(t)`.

use crate::Result;
use crate::distribution::Law;
use crate::dynamics::Antiderivative;
use crate::dynamics::dosing::RowColumn;
use crate::expr::{Expr, Stage, Unary};
use crate::formula::{damaged, lookup, resolve};
use crate::mixed::problem::Problem;
use crate::mixed::specification::{Hazard, Term};
use crate::special::Tail;

/// At a row of a hazard's endpoint.
#[derive(Clone, Copy)]
pub struct Risk<'g> {
    pub rate: Expr<'g>,
    /// The rate's integral since the endpoint's last row, or since the start; NaN if the rate is negative.
    pub cumulative: Expr<'g>,
    pub entry: Expr<'g>,
    /// What an event adds to the log-likelihood.
    log_event: Expr<'g>,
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
        // The integral since the endpoint's last row, but not before the time at which it `opens`.
        let integral = |opens: Expr<'g>, state: Option<usize>| -> Result<Expr<'g>> {
            let from = since.sorted(opens).1;
            let mut sum = match state {
                Some(term) => {
                    let state = lookup(values, term)?;
                    let before = graph.state();
                    before.carry(state);
                    state - is_reset.select(zero, before)
                }
                None => self.closed_form(terms, values, from, time)?,
            };
            if state.is_some() || self.is_stepwise(terms, &shape.is_constant) {
                let before = graph.state();
                sum = sum + is_fresh.select(zero, before);
                before.carry(sum);
            }
            Ok(sum + from.less(time).select(rate.nan_if_negative(), zero))
        };
        let entry = self.entry.map_or(Ok(zero), |term| lookup(values, term))?;
        let mut log_event = rate.ln();
        if let Some(term) = self.event_after {
            let after = lookup(values, term)?;
            let within = integral(after, self.states[1])?;
            log_event = after.less(time).select(within + (-(-within).unary(Unary::Expm1)).ln(), log_event);
        }
        Ok(Risk { rate, cumulative: integral(entry, self.states[0])?, entry, log_event })
    }

    /// The rate's integral; zero unless `to` is later than `from`.
    fn closed_form<'g>(
        &self,
        terms: &[Term],
        values: &[Expr<'g>],
        from: Expr<'g>,
        to: Expr<'g>,
    ) -> Result<Expr<'g>> {
        let Some((name, named)) = self.distribution(terms) else {
            return Ok(Antiderivative::new(terms, values, self.rate).ok_or_else(damaged)?.between(from, to));
        };
        let law = Law::from_call(to.graph(), name, &resolve(named, values)?)?;
        let [first, last] = [from, to].map(|time| law.log_at(time, Some(Tail::Upper)));
        Ok(from.less(to).select(first - last, to.number(0.0)))
    }
}

impl<'g> Risk<'g> {
    pub fn log_density(&self, y: Expr<'g>) -> Expr<'g> {
        y.select(self.log_event, y.number(0.0)) - self.cumulative
    }
}
