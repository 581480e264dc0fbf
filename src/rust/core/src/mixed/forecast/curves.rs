//! A subject's true curve at the rows that are asked for, and measurements there.

use super::Question;
use super::draws::Sample;
use super::lanes::{RowDraws, SOLVER_OPTIONS, rows_at_draws};
use crate::Result;
use crate::mixed::model::{OutcomeKind, RowModel, Sampler};
use crate::mixed::problem::Problem;
use crate::runtime::{Monitor, Seed};
use crate::simd::Lanes;
use crate::special::quick_qnorm;
use rustc_hash::FxHashMap;

/// The multiples of this, the golden ratio less one, spread most evenly over the unit interval.
const GOLDEN_STEP: f64 = 0.618_033_988_749_895;

/// For each record, what it is to a forecast.
#[derive(Clone, Copy)]
pub struct Roles<'a> {
    pub is_measured: &'a [bool],
    pub is_wanted: &'a [bool],
}

/// The true curve at each record that is wanted, in the caller's order; then, if there is a seed for them, a
/// measurement at each. For a hazard the curve is the chance of no event since the last measured row.
pub struct ForecastCurves<'a> {
    /// Its outputs are the curve, and then what the sampler needs.
    model: RowModel<'a>,
    roles: Roles<'a>,
    is_correlated: bool,
    measurements: Option<(Sampler, Seed)>,
}

impl<'a> ForecastCurves<'a> {
    pub fn new(
        problem: &'a Problem<'a>,
        roles: Roles<'a>,
        seed: Option<Seed>,
        monitor: &'a Monitor,
    ) -> Result<Self> {
        let (mut measurements, mut is_correlated) = (None, false);
        let model = RowModel::new(problem, monitor, |likelihood, _| {
            let mut outputs = likelihood.by_endpoint(|outcome| vec![outcome.moments()[0]]);
            let mut kinds = likelihood.outcomes.iter().map(|outcome| &outcome.kind);
            is_correlated = kinds.any(|kind| matches!(kind, OutcomeKind::Gaussian(_, Some(_))));
            if let Some(seed) = seed {
                let (sampler, needed) = Sampler::new(likelihood)?;
                measurements = Some((sampler, seed));
                outputs.extend(needed);
            }
            Ok(outputs)
        })?;
        Ok(Self { model: model.with_solver_options(SOLVER_OPTIONS), roles, is_correlated, measurements })
    }

    /// Turns the hazards' integrals from row to row into chances of being free of events.
    fn accumulate_hazards(&self, rows: &mut [RowDraws]) {
        let problem = self.model.program.problem;
        let Some(records) = problem.source.as_deref() else { return };
        let series = |record: usize| (records.history.get(record), records.endpoint_of(record));
        let measured = rows.iter().filter(|drawn| self.roles.is_measured[drawn.record]);
        let last_measured: FxHashMap<_, _> =
            measured.map(|drawn| (series(drawn.record), drawn.record)).collect();
        let mut chances = FxHashMap::default();
        for RowDraws { row, record, outputs } in rows {
            if problem.specification.responses[problem.endpoint(*row)].hazard().is_some() {
                let free = chances.entry(series(*record)).or_insert_with(|| vec![1.0; outputs.count()]);
                if last_measured.get(&series(*record)).is_none_or(|last| *last < *record) {
                    free.iter_mut()
                        .zip(&outputs[0])
                        .for_each(|(chance, integral)| *chance *= (-integral).exp());
                }
                outputs[0].copy_from_slice(free);
            }
        }
    }

    /// Writes a measurement at each wanted row to the second half of `values`. A correlated error depends on the
    /// residuals of the rows before it, measured or drawn.
    fn measure(&self, rows: &[RowDraws], sampler: &Sampler, seed: Seed, values: &mut Lanes) {
        let problem = self.model.program.problem;
        let Roles { is_measured, is_wanted } = self.roles;
        let mut places = values.rows() / 2..;
        let mut in_turn: Vec<_> = rows
            .iter()
            .map(|drawn| (drawn, is_wanted[drawn.record].then(|| places.next()).flatten()))
            .collect();
        in_turn.sort_by_key(|(drawn, _)| drawn.row);
        let (mut rng, mut memory, mut outputs) = (seed.generator(), sampler.memory(), Vec::new());
        for lane in 0..values.count() {
            // Independent errors can all be made from one evenly spread value.
            let normal =
                (!self.is_correlated).then(|| quick_qnorm(((lane as f64 + 0.5) * GOLDEN_STEP).fract()));
            for &(drawn, place) in &in_turn {
                let endpoint = problem.endpoint(drawn.row);
                outputs.clear();
                outputs.extend((1..drawn.outputs.rows()).map(|k| drawn.outputs[k][lane]));
                if let Some(place) = place {
                    let response = sampler.draw(endpoint, &outputs, &mut memory, normal, &mut rng);
                    values[place][lane] = response.unwrap_or(f64::NAN);
                }
                if is_measured[drawn.record] {
                    sampler.observe(endpoint, &outputs, &mut memory);
                }
            }
        }
    }
}

impl Question for ForecastCurves<'_> {
    fn answer(&self, sample: &Sample) -> Result<Lanes> {
        let mut rows = rows_at_draws(&self.model, sample)?;
        self.accumulate_hazards(&mut rows);
        let wanted = rows.iter().filter(|drawn| self.roles.is_wanted[drawn.record]);
        let parts = 1 + usize::from(self.measurements.is_some());
        let mut values = Lanes::zeros(parts * wanted.clone().count(), sample.count());
        wanted.enumerate().for_each(|(k, drawn)| values[k].copy_from_slice(&drawn.outputs[0]));
        if let Some((sampler, seed)) = &self.measurements {
            self.measure(&rows, sampler, *seed, &mut values);
        }
        Ok(values)
    }
}
