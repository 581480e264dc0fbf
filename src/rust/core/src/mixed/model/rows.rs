//! Quantities of single rows: predictions, residuals, and where the model is undefined.

use super::likelihood::Likelihood;
use super::outcome::OutcomeKind;
use super::program::{Linkage, Program};
use crate::dynamics::SolverOptions;
use crate::expr::{Expr, Graph, Tape};
use crate::linalg::Matrix;
use crate::mixed::parameters::Layout;
use crate::mixed::problem::Problem;
use crate::runtime::Monitor;
use crate::simd::Lanes;
use crate::{Result, Unsolved};

/// For the subjects and then each level of groups, a column of random effects for each unit, as the caller
/// numbers them.
pub type Effects = [Matrix];

/// A tape of per-row outputs of the pooled model. Given random effects may be added to its parameters.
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
        let graph = Graph::default();
        let layout = Layout::pooled(problem.specification);
        let likelihood = Likelihood::new(&graph, problem, &layout)?;
        let outputs = outputs(&likelihood, &layout)?;
        let mut compiler = likelihood.compiler();
        let tape = compiler.per_row(&outputs);
        Ok(Self {
            program: Program::new(problem, layout, monitor, Linkage::new(&likelihood, compiler).into()),
            tape,
        })
    }

    pub fn with_solver_options(mut self, solver_options: SolverOptions) -> Self {
        self.program.solver_options = solver_options;
        self
    }

    /// Visits the rows of `subjects` with their outputs. Gives the subjects whose equations could not be
    /// solved.
    pub fn for_each_row(
        &self,
        subjects: &[usize],
        working: &[f64],
        effects: Option<&Effects>,
        mut visit: impl FnMut(usize, &[f64]) -> Result<()>,
    ) -> Result<Vec<Unsolved>> {
        let program = &self.program;
        let mut variables = Lanes::default();
        let mut unsolved = Vec::new();
        for panel in program.panels(subjects, 1) {
            program.fill_variables(working, &panel.subjects, &mut variables);
            unsolved.extend(program.for_each_row(&self.tape, &panel, &variables, effects, &mut visit)?);
        }
        Ok(unsolved)
    }
}

/// One entry per record; NaN for records that only give a dose, and where the model defines none.
#[derive(Debug, Clone)]
pub struct Predictions {
    /// The formula's value for a Gaussian mean, otherwise the distribution's mean or the events expected.
    pub mean: Vec<f64>,
    pub variance: Vec<f64>,
    pub log_density: Vec<f64>,
    /// A column for each category, with the formula's values even where those are impossible.
    pub probabilities: Vec<Vec<f64>>,
    pub unsolved: Vec<Unsolved>,
}

/// Equations are solved finely, unless a `tolerance` is given.
pub fn predict(
    problem: &Problem,
    reported: &[f64],
    effects: Option<&Effects>,
    tolerance: Option<f64>,
    monitor: &Monitor,
) -> Result<Predictions> {
    let mut columns = Vec::new();
    let model = RowModel::new(problem, monitor, |likelihood, _| {
        let outputs = likelihood.by_endpoint(|outcome| {
            let probabilities = match &outcome.kind {
                OutcomeKind::Categories(categories) => &categories.probabilities[..],
                _ => &[],
            };
            [&outcome.moments()[..], &[outcome.log_density], probabilities].concat()
        });
        columns = vec![vec![f64::NAN; problem.records]; outputs.len()];
        Ok(outputs)
    })?
    .with_solver_options(SolverOptions {
        tolerance: tolerance.unwrap_or(SolverOptions::FINE.tolerance),
        ..SolverOptions::FINE
    });
    let working = model.program.layout.to_working(problem.specification, reported)?;
    let unsolved = model.for_each_row(&problem.everyone(), &working, effects, |row, values| {
        columns
            .iter_mut()
            .zip(values)
            .for_each(|(column, &value)| column[problem.record_numbers[row]] = value);
        Ok(())
    })?;
    let probabilities = columns.split_off(3);
    let [mean, variance, log_density] = [0, 1, 2].map(|index| std::mem::take(&mut columns[index]));
    Ok(Predictions { mean, variance, log_density, probabilities, unsolved })
}

/// The first of the caller's records whose density is not finite without random effects.
pub fn first_undefined_record(program: &Program, working: &[f64]) -> Result<usize> {
    let problem = program.problem;
    let reported = program.layout.to_reported(problem.specification, working);
    let densities = predict(problem, &reported, None, None, program.monitor)?.log_density;
    let rows = (0..problem.subjects()).flat_map(|subject| problem.observations(subject));
    let records = rows.map(|row| problem.record_numbers[row]);
    Ok(records.filter(|&record| !densities[record].is_finite()).min().unwrap_or(0))
}
