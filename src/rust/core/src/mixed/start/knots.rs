//! Knots: the values of a lag or a change point at which it meets an observation's time.
//!
//! The likelihood is smooth between two such knots, and often has a maximum of its subjects_value there.

use crate::Result;
use crate::expr::{Expr, Stage};
use crate::linalg::{Matrix, add_scaled};
use crate::mixed::model::RowModel;
use crate::mixed::problem::Problem;
use crate::runtime::Monitor;

/// Knots that differ by this share of their range are one, but for rounding.
const SAME: f64 = 1e-9;

/// Enough subjects to show where the observations lie.
const SUBJECTS: usize = 256;

/// Intervals are searched up to this many standard errors from a maximum, at points at least [`SPACING`] apart.
const REACH: f64 = 3.0;
const SPACING: f64 = 0.4;

pub struct Knots<'a> {
    /// For each of `parameters`: the expression that is zero at a kink, such as `time - lag`, and its derivative.
    model: RowModel<'a>,
    parameters: Vec<usize>,
}

impl<'a> Knots<'a> {
    pub fn new(problem: &'a Problem<'a>, monitor: &'a Monitor) -> Result<Self> {
        let (specification, mut parameters) = (problem.specification, Vec::new());
        let model = RowModel::new(problem, monitor, |likelihood, _| {
            // A kink of a whole curve, such as a floor under it, is no threshold on the rows.
            let is_threshold = |gap: &&Expr| {
                let variables = gap.variables();
                gap.stage() <= Stage::Row
                    && (variables.len() == 1
                        || variables.iter().all(|&j| gap.derivative(j).stage() == Stage::Subject))
            };
            let mut outputs = Vec::new();
            for &gap in likelihood.gaps.iter().filter(is_threshold) {
                for j in gap.variables().into_iter().filter(|&j| specification.free[j]) {
                    parameters.push(j);
                    outputs.extend([gap, gap.derivative(j)]);
                }
            }
            Ok(outputs)
        })?;
        Ok(Self { model, parameters })
    }

    /// The structural parameters that have knots.
    pub fn parameters(&self) -> Vec<usize> {
        let mut parameters = self.parameters.clone();
        parameters.sort_unstable();
        parameters.dedup();
        parameters
    }

    /// A parameter's population values at its knots, ascending and on its transformed scale. Only the
    /// coefficients of `working` count.
    pub fn of(&self, parameter: usize, working: &[f64]) -> Result<Vec<f64>> {
        let program = &self.model.program;
        let (problem, mut knots) = (program.problem, Vec::new());
        let transform = problem.specification.transforms[parameter];
        let mut variables = vec![0.0; program.layout.variables];
        self.model.for_each_row(&problem.spread_of_subjects(SUBJECTS), working, None, |row, outputs| {
            let subject = problem.table.starts.partition_point(|&start| start <= row) - 1;
            program.layout.fill_variables(problem, working, subject, &mut variables);
            let subjects_value = variables[parameter];
            let pairs = outputs.chunks(2).zip(&self.parameters).filter(|&(_, &j)| j == parameter);
            // The expressions are mostly linear on the natural scale.
            for (pair, _) in pairs.filter(|_| problem.table.observed[row] != 0.0) {
                let natural =
                    transform.invert(subjects_value) - pair[0] * transform.slopes(subjects_value).0 / pair[1];
                let is_lost_in_rounding = natural.abs() < SAME * transform.invert(subjects_value).abs();
                knots.push(
                    working[parameter] + transform.apply(if is_lost_in_rounding { 0.0 } else { natural })
                        - subjects_value,
                );
            }
            Ok(())
        })?;
        knots.retain(|knot| knot.is_finite());
        knots.sort_by(f64::total_cmp);
        let range = knots.last().zip(knots.first()).map_or(0.0, |(last, first)| last - first);
        knots.dedup_by(|a, b| *a - *b <= SAME * (range + b.abs()));
        Ok(knots)
    }

    /// Starts in the intervals around a maximum at `working`, for the parameters without a random effect. The other
    /// coefficients follow by their regression in the maximum's `covariance`. Without these starts, one change-point
    /// fit in 25 ends at a lower maximum.
    pub fn starts_around(&self, working: &[f64], covariance: &Matrix) -> Result<Vec<Vec<f64>>> {
        let mut starts = Vec::new();
        for parameter in
            self.parameters().into_iter().filter(|j| !self.model.program.layout.owners.contains(j))
        {
            let knots = self.of(parameter, working)?;
            let error = covariance[(parameter, parameter)].sqrt();
            for side in [-1.0, 1.0] {
                let outward = knots.iter().map(|knot| side * (knot - working[parameter]) / error);
                for distance in points_beyond(outward.collect()) {
                    let mut start = working.to_vec();
                    add_scaled(
                        &mut start[..covariance.rows()],
                        side * distance / error,
                        covariance.column(parameter),
                    );
                    starts.push(start);
                }
            }
        }
        Ok(starts)
    }

    /// A value in the middle of each interval that `knots` mark off, the two ends included.
    pub fn middles(knots: &[f64]) -> Vec<f64> {
        let width = |pair: Option<&[f64]>| pair.map_or(1.0, |pair| pair[1] - pair[0]);
        let first = knots.first().map(|knot| knot - 0.5 * width(knots.windows(2).next()));
        let last = knots.last().map(|knot| knot + 0.5 * width(knots.windows(2).next_back()));
        first.into_iter().chain(knots.windows(2).map(|pair| 0.5 * (pair[0] + pair[1]))).chain(last).collect()
    }
}

/// A point in the interval beyond each knot that lies ahead and within reach. All are in standard errors.
fn points_beyond(mut knots: Vec<f64>) -> Vec<f64> {
    // A maximum at a kink lies on its knot, but for rounding.
    knots.retain(|&knot| knot > -0.01);
    knots.sort_by(f64::total_cmp);
    let mut points: Vec<f64> = Vec::new();
    for (index, &knot) in knots.iter().enumerate().take_while(|(_, knot)| **knot < REACH) {
        let point = knots.get(index + 1).map_or(f64::INFINITY, |next| 0.5 * (knot + next)).min(knot + 1.0);
        if point > points.last().map_or(0.0, |last| last + SPACING) {
            points.push(point);
        }
    }
    points
}
