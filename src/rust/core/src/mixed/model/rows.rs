//! Quantities of single rows: predictions, residuals, and where the model is undefined.

use super::likelihood::Likelihood;
use super::program::{Linkage, Program};
use crate::dynamics::Care;
use crate::expr::{Expr, Graph, Panel, Tape};
use crate::linalg::Matrix;
use crate::mixed::model::ErrorModel;
use crate::mixed::model::Problem;
use crate::mixed::parameters::{Layout, Slot};
use crate::runtime::Monitor;
use crate::simd::Lanes;
use crate::{Result, Unsolved};

/// A tape of per-row outputs of the model without random effects, which may be added to its variables.
pub struct RowModel<'a> {
    pub program: Program<'a>,
    pub tape: Tape,
}

impl<'a> RowModel<'a> {
    pub fn new(
        problem: &'a Problem<'a>,
        monitor: &'a Monitor,
        outputs: impl for<'g> FnOnce(&Likelihood<'g>, &Layout) -> Result<Vec<Expr<'g>>>,
    ) -> Result<Self> {
        let (graph, layout) = (Graph::default(), Layout::pooled(problem.specification));
        let likelihood = Likelihood::new(&graph, problem, &layout)?;
        let outputs = outputs(&likelihood, &layout)?;
        let mut compiler = likelihood.compiler();
        let tape = compiler.per_row(&outputs);
        Ok(Self {
            program: Program::new(problem, layout, monitor, Linkage::new(&likelihood, compiler)),
            tape,
        })
    }

    pub fn with_care(mut self, care: Care) -> Self {
        self.program.care = care;
        self
    }

    /// Visits the rows of `subjects` with their outputs. `effects` has a column of random effects for
    /// each of the problem's subjects.
    pub fn for_each_row(
        &self,
        subjects: &[usize],
        working: &[f64],
        effects: Option<&Matrix>,
        mut visit: impl FnMut(usize, &[f64]) -> Result<()>,
    ) -> Result<Vec<Unsolved>> {
        let (program, mut variables, mut unsolved) = (&self.program, Lanes::default(), Vec::new());
        for panel in program.panels(subjects, 1) {
            program.fill_variables(working, &panel.subjects, &mut variables);
            if let Some(effects) = effects {
                // In the pooled layout a structural parameter's variable has its number.
                for (a, &parameter) in program.layout.random.iter().enumerate() {
                    variables[parameter]
                        .iter_mut()
                        .zip(&panel.subjects)
                        .for_each(|(value, &s)| *value += effects[(a, s)]);
                }
            }
            unsolved.extend(program.for_each_row(&self.tape, &panel, &variables, &mut visit)?);
        }
        Ok(unsolved)
    }
}

/// One entry per record; NaN for records that only give a dose, and where the model defines none.
#[derive(Debug, Clone)]
pub struct Predictions {
    /// The formula's value for a Gaussian mean, otherwise the distribution's mean.
    pub mean: Vec<f64>,
    pub variance: Vec<f64>,
    pub log_density: Vec<f64>,
    pub unsolved: Vec<Unsolved>,
}

/// `effects` has a row of random effects for each of the caller's subjects. Equations are solved finely,
/// unless a `tolerance` is given.
pub fn predict(
    problem: &Problem,
    reported: &[f64],
    effects: Option<&Matrix>,
    tolerance: Option<f64>,
    monitor: &Monitor,
) -> Result<Predictions> {
    let model = RowModel::new(problem, monitor, |likelihood, _| {
        let missing = likelihood.log_density.number(f64::NAN);
        let variance = likelihood.law.as_ref().map(|law| law.distribution.moments(&law.parameters)[1]);
        Ok(vec![
            likelihood.prediction.unwrap_or(missing),
            variance.unwrap_or(missing),
            likelihood.log_density,
        ])
    })?
    .with_care(Care { tolerance: tolerance.unwrap_or(Care::FINE.tolerance), ..Care::FINE });
    let working = model.program.layout.to_working(problem.specification, reported)?;
    let effects = effects
        .map(|e| Matrix::from_fn(e.columns(), problem.subjects(), |a, s| e[(problem.subject_numbers[s], a)]));
    let mut columns = [(); 3].map(|()| vec![f64::NAN; problem.records]);
    let unsolved = model.for_each_row(&problem.everyone(), &working, effects.as_ref(), |row, values| {
        columns
            .iter_mut()
            .zip(values)
            .for_each(|(column, &value)| column[problem.record_numbers[row]] = value);
        Ok(())
    })?;
    let [mean, variance, log_density] = columns;
    Ok(Predictions { mean, variance, log_density, unsolved })
}

/// The first of the caller's records whose density is not finite without random effects.
pub fn first_undefined_record(program: &Program, working: &[f64]) -> Result<usize> {
    let problem = program.problem;
    let reported = program.layout.to_reported(problem.specification, working);
    let densities = predict(problem, &reported, None, None, program.monitor)?.log_density;
    let observed =
        problem.record_numbers.iter().zip(&problem.table.observed).filter(|(_, observed)| **observed != 0.0);
    Ok(observed
        .map(|(&record, _)| record)
        .filter(|&record| !densities[record].is_finite())
        .min()
        .unwrap_or(0))
}

/// Sizes the residual standard deviations from the residuals.
pub struct ResidualScale<'a>(Option<RowModel<'a>>);

impl<'a> ResidualScale<'a> {
    pub fn new(problem: &'a Problem<'a>, monitor: &'a Monitor) -> Result<Self> {
        let build = |_| {
            RowModel::new(problem, monitor, |l, _| Ok(l.residual.into_iter().chain(l.prediction).collect()))
        };
        Ok(Self(problem.specification.error_model().map(build).transpose()?))
    }

    /// Sets the free ones in the pooled `working` vector.
    pub fn set(&self, panels: &[Panel], working: &mut [f64]) -> Result<()> {
        let Some(model) = &self.0 else { return Ok(()) };
        let problem = model.program.problem;
        let subjects: Vec<usize> = panels.iter().flat_map(|panel| panel.subjects.iter().copied()).collect();
        let (mut count, mut residuals, mut predictions) = (0.0, 0.0, 0.0);
        model.for_each_row(&subjects, working, None, |row, values| {
            if problem.table.observed[row] != 0.0 {
                (count, residuals, predictions) =
                    (count + 1.0, residuals + values[0].powi(2), predictions + values[1].powi(2));
            }
            Ok(())
        })?;
        let variances = match problem.specification.error_model() {
            Some(ErrorModel::Combined) => [0.5 * residuals / count, (0.5 * residuals / predictions).min(1.0)],
            _ => [residuals / count; 2],
        };
        let slots = (0..working.len()).filter(|&slot| model.program.layout.slots[slot] == Slot::Residual);
        for (slot, variance) in
            slots.zip(variances).filter(|&(slot, v)| problem.specification.free[slot] && v.is_normal())
        {
            working[slot] = variance.sqrt().max(problem.smallest_deviation);
        }
        Ok(())
    }
}
