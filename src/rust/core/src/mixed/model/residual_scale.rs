//! Initial residual standard deviations, from the residuals of the pooled model.

use super::rows::RowModel;
use crate::Result;
use crate::expr::Panel;
use crate::mixed::problem::Problem;
use crate::mixed::specification::SumsOfSquares;
use crate::runtime::Monitor;

/// Gives each row's prediction and residual, unless no endpoint has an error model.
pub struct ResidualScale<'a>(Option<RowModel<'a>>);

impl<'a> ResidualScale<'a> {
    pub fn new(problem: &'a Problem<'a>, monitor: &'a Monitor) -> Result<Self> {
        if problem.specification.responses.iter().all(|response| response.error_model().is_none()) {
            return Ok(Self(None));
        }
        let model = RowModel::new(problem, monitor, |likelihood, _| {
            Ok(likelihood.by_endpoint(|outcome| {
                outcome
                    .gaussian()
                    .map_or_else(Vec::new, |gaussian| vec![gaussian.prediction, gaussian.residual])
            }))
        })?;
        Ok(Self(Some(model)))
    }

    /// Sets the free deviations in the pooled `working` vector.
    pub fn set(&self, panels: &[Panel], working: &mut [f64]) -> Result<()> {
        let Some(model) = &self.0 else { return Ok(()) };
        let problem = model.program.problem;
        let subjects: Vec<usize> = panels.iter().flat_map(|panel| panel.subjects.iter().copied()).collect();
        let mut sums = vec![SumsOfSquares::default(); problem.specification.responses.len()];
        model.for_each_row(&subjects, working, None, |row, values| {
            if problem.table.observed[row] != 0.0 {
                let sums = &mut sums[problem.endpoint(row)];
                sums.count += 1.0;
                sums.predictions += values[0].powi(2);
                sums.residuals += values[1].powi(2);
            }
            Ok(())
        })?;
        for (endpoint, response) in problem.specification.responses.iter().enumerate() {
            let Some(error) = response.error_model() else { continue };
            let slots = model.program.layout.deviations[endpoint].clone();
            for (slot, variance) in slots.zip(error.initial_variances(sums[endpoint])) {
                if problem.specification.free[slot] && variance.is_normal() {
                    working[slot] = variance.sqrt().max(problem.floors[endpoint].smallest);
                }
            }
        }
        Ok(())
    }
}
