//! The likelihood of events: the hazard at each, and its integral over the time at risk.

use super::problem::Problem;
use super::specification::{Hazard, Records, Term};
use crate::Result;
use crate::dynamics::Antiderivative;
use crate::dynamics::dosing::RowColumn;
use crate::expr::{Expr, Stage};
use crate::formula::{damaged, lookup, reaching};

pub const COLUMNS: usize = 2;

/// At a row of a hazard's endpoint.
#[derive(Clone, Copy)]
pub struct Risk<'g> {
    pub rate: Expr<'g>,
    /// Its integral since the endpoint's last row, or since the start; NaN if the rate is negative.
    pub cumulative: Expr<'g>,
    /// Minus infinity if there is none.
    pub entry: Expr<'g>,
}

impl Hazard {
    /// Whether its closed form must be added up from record to record, since columns change in between.
    pub fn is_stepwise(&self, terms: &[Term], is_constant: &[bool]) -> bool {
        let varies = reaching(
            terms,
            |_, term| matches!(term, Term::Column(own) if is_constant.get(*own) == Some(&false)),
        );
        self.tally.is_none() && varies.get(self.rate) == Some(&true)
    }

    /// `number` is its position among the model's hazards, and `values` has every term's.
    pub fn risk<'g>(&self, number: usize, problem: &Problem, values: &[Expr<'g>]) -> Result<Risk<'g>> {
        let (terms, shape, rate) = (&problem.specification.terms, &problem.shape, lookup(values, self.rate)?);
        let (graph, zero, dosing) =
            (rate.graph(), rate.number(0.0), shape.dosing.as_ref().ok_or_else(damaged)?);
        let [since, is_fresh] =
            [0, 1].map(|offset| graph.column(shape.hazard_column(number) + offset, Stage::Row));
        let [time, is_reset] =
            [RowColumn::Time, RowColumn::IsReset].map(|own| graph.column(dosing.row_column(own), Stage::Row));
        let entry = self.entry.map(|term| lookup(values, term)).transpose()?;
        let from = entry.map_or(since, |entry| since.sorted(entry).1);
        let mut cumulative = match self.tally {
            Some(term) => {
                let (tally, before) = (lookup(values, term)?, graph.state());
                before.carry(tally);
                tally - is_reset.select(zero, before)
            }
            None => Antiderivative::new(terms, values, self.rate).ok_or_else(damaged)?.between(from, time),
        };
        if self.tally.is_some() || self.is_stepwise(terms, &shape.is_constant) {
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

/// For each of the `rows`, which are records of the `units`: the time from which an endpoint's hazard is
/// integrated, and whether what earlier rows have added up is forgotten.
pub fn columns(
    records: &Records,
    units: &[Vec<usize>],
    rows: &[usize],
    (endpoint, is_stepwise): (usize, bool),
) -> [Vec<f64>; COLUMNS] {
    let Some(dosing) = &records.dosing else { return Default::default() };
    let (mut by_record, mut has_row) =
        (vec![(0.0, true); records.subject.len()], vec![false; records.subject.len()]);
    rows.iter().for_each(|&record| has_row[record] = true);
    for unit in units {
        let (mut since, mut is_fresh) = (dosing.start(unit[0]), true);
        for &record in unit {
            if dosing.reset[record] {
                (since, is_fresh) = (dosing.time[record], true);
            }
            by_record[record] = (since, is_fresh);
            let is_own = records.observed[record] && records.endpoint_of(record) == endpoint;
            is_fresh = is_own || (is_fresh && !has_row[record]);
            since = if is_own || is_stepwise { dosing.time[record] } else { since };
        }
    }
    // A steady-state dose may have two rows: one before it, and one after.
    let at_row = |row: usize| {
        if row > 0 && rows[row] == rows[row - 1] {
            (dosing.time[rows[row]], false)
        } else {
            by_record[rows[row]]
        }
    };
    let (since, is_fresh) =
        (0..rows.len()).map(at_row).map(|(since, is_fresh)| (since, f64::from(is_fresh))).unzip();
    [since, is_fresh]
}
