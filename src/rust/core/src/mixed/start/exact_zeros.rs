//! Responses of exactly zero, at which an error that shrinks with the prediction has an infinite density.

use super::Knots;
use crate::mixed::model::{Model, PooledCurves};
use crate::mixed::specification::ExactZeros;
use crate::{Error, Result};

/// The share of the responses' root mean square at which an additive standard deviation starts again.
const LARGE_DEVIATION: f64 = 0.3;

/// `start` with large additive standard deviations. A descent from there stops at an interior maximum, if there
/// is one, before it reaches the singularity at zero. Without this, a tiny start refuses data that have a maximum.
pub fn with_large_deviations(model: &Model, start: &[f64]) -> Vec<f64> {
    let (problem, layout) = (model.problem, &model.layout);
    let responses = &problem.table.columns[problem.shape.response_column()];
    let mut start = start.to_vec();
    for (slot, _) in layout.endangered_deviations(problem) {
        let rows =
            (0..responses.len()).filter(|&row| layout.deviations[problem.endpoint(row)].contains(&slot));
        let squares: f64 = rows.clone().map(|row| responses[row].powi(2)).sum();
        start[slot] = LARGE_DEVIATION * (squares / rows.count() as f64).sqrt();
    }
    start
}

/// Under proportional error, a lag that passes a response of zero makes its prediction zero too. A random lag
/// reaches that point whatever the parameters, so there is no maximum to look for.
pub fn refuse_reachable_zeros(model: &Model, knots: &Knots, working: &[f64]) -> Result<()> {
    let problem = model.problem;
    let is_at_risk = |endpoint: usize| {
        let error = problem.specification.responses[endpoint].error_model();
        problem.floors[endpoint].beside_zeros.is_some()
            && error.is_some_and(|error| error.exact_zeros() == ExactZeros::InfiniteDensity)
    };
    if !(0..problem.floors.len()).any(is_at_risk) {
        return Ok(());
    }
    let [responses, censoring] = [problem.shape.response_column(), problem.shape.censoring_column()]
        .map(|column| &problem.table.columns[column]);
    let is_zero =
        |row: usize| responses[row] == 0.0 && censoring[row] == 0.0 && is_at_risk(problem.endpoint(row));
    let curves = PooledCurves::new(problem, model.monitor)?;
    let count = problem.specification.transforms.len();
    for parameter in knots.parameters() {
        // The parameter is moved below its first knot, and above its last.
        let middles = Knots::middles(&knots.of(parameter, working)?);
        let shift =
            |value: &f64| (0..count).map(|j| f64::from(j == parameter) * (value - working[j])).collect();
        let shifts: Vec<Vec<f64>> = middles.first().into_iter().chain(middles.last()).map(shift).collect();
        let has_zero = |&subject: &usize| !shifts.is_empty() && problem.observations(subject).any(is_zero);
        for subject in (0..problem.subjects()).filter(has_zero) {
            for curve in curves.at(&[subject], working, &shifts)? {
                let predictions = curve.values.iter().step_by(curves.per_row.max(1));
                if problem
                    .observations(subject)
                    .zip(predictions)
                    .any(|(row, &value)| is_zero(row) && value == 0.0)
                {
                    return Err(Error::ExactZeros);
                }
            }
        }
    }
    Ok(())
}
