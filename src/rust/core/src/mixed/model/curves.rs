//! The pooled model's predictions for some subjects, with their derivatives by the structural parameters.

use super::outcome::Outcome;
use super::rows::RowModel;
use crate::Result;
use crate::dynamics::SolverOptions;
use crate::expr::{Expr, Node, Panel, Unary};
use crate::linalg::Matrix;
use crate::mixed::problem::Problem;
use crate::runtime::Monitor;
use crate::simd::Lanes;

/// Each row's [`Outcome::features`], row after row.
pub struct Curve {
    pub values: Vec<f64>,
    /// A column for each structural parameter, on its transformed scale.
    pub slopes: Matrix,
}

pub struct PooledCurves<'a> {
    model: RowModel<'a>,
    pub per_row: usize,
    /// Whether the features are linear in the transformed parameters, but for a link function.
    pub is_linear: bool,
}

fn without_link(value: Expr) -> Expr {
    match value.node() {
        Node::Unary(Unary::Exp | Unary::Logistic | Unary::Pnorm, predictor) => value.sibling(predictor),
        _ => value,
    }
}

impl<'a> PooledCurves<'a> {
    pub fn new(problem: &'a Problem<'a>, monitor: &'a Monitor) -> Result<Self> {
        let structural = problem.specification.transforms.len();
        let mut per_row = 0;
        let mut is_linear = false;
        let model = RowModel::new(problem, monitor, |likelihood, _| {
            let values = likelihood.by_endpoint(Outcome::features);
            per_row = values.len();
            let predictors = likelihood.outcomes.iter().flat_map(Outcome::features).map(without_link);
            is_linear = { predictors }.all(|value| (0..structural).all(|j| value.derivative(j).is_data()));
            Ok(values
                .iter()
                .flat_map(|&value| (0..structural).map(move |j| value.derivative(j)).chain([value]))
                .collect())
        })?;
        Ok(Self { model: model.with_solver_options(SolverOptions::HASTY), per_row, is_linear })
    }

    /// A subject's structural parameters on their transformed scale, without its random effects.
    pub fn parameters(&self, working: &[f64], subject: usize) -> Vec<f64> {
        let program = &self.model.program;
        let mut variables = vec![0.0; program.layout.variables];
        program.layout.fill_variables(program.problem, working, subject, &mut variables);
        variables.truncate(program.problem.specification.transforms.len());
        variables
    }

    /// A curve through the observations of `subjects` for each of the `shifts` of their parameters.
    /// Only the coefficients of `working` count.
    pub fn at(&self, subjects: &[usize], working: &[f64], shifts: &[Vec<f64>]) -> Result<Vec<Curve>> {
        let program = &self.model.program;
        let table = &program.table;
        let structural = program.problem.specification.transforms.len();
        let observations = subjects.iter().flat_map(|&subject| program.problem.observations(subject));
        let rows = self.per_row * observations.count();
        let panel = Panel::new(table, shifts.iter().flat_map(|_| subjects).copied().collect());
        let mut variables = Lanes::default();
        program.fill_variables(working, &panel.subjects, &mut variables);
        for j in 0..structural {
            let lanes = variables[j].chunks_mut(subjects.len()).zip(shifts);
            lanes.for_each(|(lanes, shift)| lanes.iter_mut().for_each(|value| *value += shift[j]));
        }
        let mut found = Vec::with_capacity(shifts.len() * rows * (structural + 1));
        program.for_each_row(&self.model.tape, &panel, &variables, None, |row, outputs| {
            if table.observed[row] != 0.0 {
                found.extend_from_slice(outputs);
            }
            Ok(())
        })?;
        let entry = |shift: usize, row: usize, j: usize| found[(shift * rows + row) * (structural + 1) + j];
        let curve = |shift: usize| Curve {
            values: (0..rows).map(|row| entry(shift, row, structural)).collect(),
            slopes: Matrix::from_fn(rows, structural, |row, j| entry(shift, row, j)),
        };
        Ok((0..shifts.len()).map(curve).collect())
    }
}
