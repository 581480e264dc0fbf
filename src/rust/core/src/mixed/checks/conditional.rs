//! The model linearised about each subject's conditional mode, and its conditional weighted residuals
//! (Hooker, Staatz and Karlsson 2007).
//!
//! A row depends only on the effects of its subject and of the groups that it is in: its *path*. All work is done
//! along paths, so it is linear in the rows and the groups.

use super::tree_factor::TreeFactor;
use crate::Result;
use crate::dynamics::SolverOptions;
use crate::linalg::{Matrix, add_scaled, dot};
use crate::mixed::model::{Effects, Outcome, RowModel};
use crate::mixed::parameters::Layout;
use crate::mixed::problem::Problem;
use crate::runtime::Monitor;

/// The step of central differences, in standard deviations of the effects. Differences serve every kind of
/// model alike, functions called in R included.
const STEP: f64 = 1e-4;

const MOST_ITERATIONS: usize = 300;
const MOST_HALVINGS: usize = 20;

/// A mode is found once a step promises less than this gain in the log-density.
const SETTLED: f64 = 1e-12;

/// Records and subjects are numbered as the caller numbers them.
pub struct Linearised {
    /// For each record; NaN unless it is an exact observation that is normal or log-normal.
    pub residuals: Vec<f64>,
    /// For each subject, its effects at the outermost level, and their conditional covariance.
    pub modes: Vec<Vec<f64>>,
    pub covariances: Vec<Matrix>,
    pub is_settled: Vec<bool>,
}

/// A row's log-density, and the mean and variance on the scale on which it is normal.
type Row = [f64; 3];

/// A subject, or one of its groups, whose standardised effects begin at `first` in the subject's point.
struct Unit {
    depth: usize,
    number: usize,
    first: usize,
}

struct Observation {
    row: usize,
    /// Positions in the subject's point, from the outermost level inward.
    path: Vec<usize>,
    /// The derivatives of a [`Row`] along the path.
    slopes: [Vec<f64>; 3],
}

struct Subject {
    units: Vec<Unit>,
    point: Vec<f64>,
    /// In the caller's order.
    observations: Vec<Observation>,
    /// The conditional covariance of the outermost part of the point.
    covariance: Matrix,
}

struct Search<'a> {
    problem: &'a Problem<'a>,
    model: RowModel<'a>,
    working: Vec<f64>,
    roots: Vec<Matrix>,
    /// For each endpoint that is normal on some scale, whether that is the logarithm.
    is_logged: Vec<Option<bool>>,
    subjects: Vec<Subject>,
}

/// A subject's observed rows, in the caller's order.
pub(super) fn observations(problem: &Problem, subject: usize) -> Vec<usize> {
    let mut rows: Vec<usize> = problem.observations(subject).collect();
    rows.sort_by_key(|&row| problem.record_numbers[row]);
    rows
}

/// The standardised variables that give `effects`. A singular `root` leaves some of them at zero.
fn standardised(root: &Matrix, effects: &[f64]) -> Vec<f64> {
    let mut square = root.transpose().times(root);
    for k in 0..square.rows() {
        square[(k, k)] = square[(k, k)] * (1.0 + 1e-10) + f64::MIN_POSITIVE;
    }
    let mut point = root.transpose().apply(effects);
    match square.cholesky() {
        Some(factor) => factor.solve_factored(&mut point),
        None => point.fill(0.0),
    }
    point
}

impl Subject {
    fn new(problem: &Problem, subject: usize, roots: &[Matrix], start: &Effects) -> Self {
        let mut units = Vec::new();
        let mut point = Vec::new();
        let mut within = subject..subject + 1;
        let observation = |row: usize| Observation { row, path: Vec::new(), slopes: Default::default() };
        let mut observations: Vec<_> = observations(problem, subject).into_iter().map(observation).collect();
        for (depth, (level, root)) in problem.levels.iter().zip(roots).enumerate() {
            if depth > 0 {
                within = problem.levels[depth - 1].within(within);
            }
            for Observation { row, path, slopes } in &mut observations {
                let first = point.len() + (level.unit_of(*row) - within.start) * root.columns();
                path.extend(first..first + root.columns());
                slopes.iter_mut().for_each(|slope| slope.resize(path.len(), 0.0));
            }
            for &number in &level.numbers[within.clone()] {
                units.push(Unit { depth, number, first: point.len() });
                match start.get(depth).filter(|_| root.rows() > 0) {
                    Some(effects) => point.extend(standardised(root, effects.column(number))),
                    None => point.extend(vec![0.0; root.columns()]),
                }
            }
        }
        Self { units, point, observations, covariance: Matrix::identity(roots[0].columns()) }
    }

    fn log_density(&self, point: &[f64], values: &[Row]) -> f64 {
        self.observations.iter().map(|seen| values[seen.row][0]).sum::<f64>() - 0.5 * dot(point, point)
    }
}

impl Search<'_> {
    /// The rows of some subjects, each at the point that `at` gives it.
    fn evaluate(&self, chosen: &[usize], at: impl Fn(usize) -> Vec<f64>) -> Result<Vec<Row>> {
        let levels = self.problem.levels.iter().zip(&self.roots);
        let mut effects: Vec<_> =
            levels.map(|(level, root)| Matrix::zeros(root.rows(), level.count())).collect();
        for &subject in chosen {
            let point = at(subject);
            for &Unit { depth, number, first } in &self.subjects[subject].units {
                let of_unit = self.roots[depth].apply(&point[first..first + self.roots[depth].columns()]);
                effects[depth].column_mut(number).copy_from_slice(&of_unit);
            }
        }
        let mut values = vec![[f64::NAN; 3]; self.problem.table.observed.len()];
        if !chosen.is_empty() {
            self.model.for_each_row(chosen, &self.working, Some(&effects), |row, outputs| {
                values[row] = [outputs[0], outputs[1], outputs[2]];
                Ok(())
            })?;
        }
        Ok(values)
    }

    /// No two units of a level share a row, so one difference moves an effect in all of them.
    fn differentiate(&mut self, chosen: &[usize]) -> Result<()> {
        let of_level =
            |(depth, root): (usize, &Matrix)| (0..root.columns()).map(move |effect| (depth, effect));
        let effects: Vec<(usize, usize)> = self.roots.iter().enumerate().flat_map(of_level).collect();
        for (k, (depth, effect)) in effects.into_iter().enumerate() {
            let at = |step: f64| {
                self.evaluate(chosen, |subject| {
                    let Subject { units, point, .. } = &self.subjects[subject];
                    let mut point = point.clone();
                    for unit in units.iter().filter(|unit| unit.depth == depth) {
                        point[unit.first + effect] += step;
                    }
                    point
                })
            };
            let (above, below) = (at(STEP)?, at(-STEP)?);
            for &subject in chosen {
                for Observation { row, slopes, .. } in &mut self.subjects[subject].observations {
                    for (part, slope) in slopes.iter_mut().enumerate() {
                        slope[k] = (above[*row][part] - below[*row][part]) / (2.0 * STEP);
                    }
                }
            }
        }
        Ok(())
    }

    /// The response on the scale on which it is normal, if it is exact and has one.
    fn normal_response(&self, row: usize) -> Option<f64> {
        let columns = &self.problem.table.columns;
        let shape = &self.problem.shape;
        let y = columns[shape.response_column()][row];
        let is_logged = self.is_logged[self.problem.endpoint(row)];
        is_logged
            .filter(|_| columns[shape.censoring_column()][row] == 0.0)
            .map(|is_logged| if is_logged { y.ln() } else { y })
    }

    /// Fisher's scoring step, and the slope along it. Rows that are not normal lend their scores' squares.
    fn step(&mut self, subject: usize, values: &[Row]) -> (Vec<f64>, f64) {
        let state = &self.subjects[subject];
        let mut gradient: Vec<f64> = state.point.iter().map(|z| -z).collect();
        let mut factor = TreeFactor::new(gradient.len());
        for Observation { row, path, slopes: [score, mean, variance] } in &state.observations {
            path.iter().zip(score).for_each(|(&position, slope)| gradient[position] += slope);
            if self.normal_response(*row).is_some() {
                factor.observe(path, mean, 0.0, values[*row][2]);
                factor.observe(path, variance, 0.0, 2.0 * values[*row][2].powi(2));
            } else {
                factor.observe(path, score, 0.0, 1.0);
            }
        }
        let step = factor.solve(&gradient);
        if step.iter().all(|change| change.is_finite()) {
            self.subjects[subject].covariance = factor.leading_covariance(self.roots[0].columns());
        }
        let slope = dot(&step, &gradient);
        (step, slope)
    }

    /// Moves every subject to its mode, and says which have reached it.
    fn climb(&mut self) -> Result<Vec<bool>> {
        let mut active = self.problem.everyone();
        let mut is_settled = vec![true; active.len()];
        let mut steps = vec![(Vec::new(), 0.0); active.len()];
        for iteration in 0..=MOST_ITERATIONS {
            let values = self.evaluate(&active, |index| self.subjects[index].point.clone())?;
            self.differentiate(&active)?;
            for &index in &active {
                steps[index] = self.step(index, &values);
                is_settled[index] = steps[index].1.is_finite();
            }
            active.retain(|&index| steps[index].1 > SETTLED);
            if active.is_empty() || iteration == MOST_ITERATIONS {
                break;
            }
            let mut pending = active.clone();
            for halving in 0..MOST_HALVINGS {
                let length = 0.5_f64.powi(halving as i32);
                let trial = |subject: &Subject, step: &[f64]| {
                    let mut point = subject.point.clone();
                    add_scaled(&mut point, length, step);
                    point
                };
                let tried = self.evaluate(&pending, |index| trial(&self.subjects[index], &steps[index].0))?;
                pending.retain(|&index| {
                    let subject = &mut self.subjects[index];
                    let point = trial(subject, &steps[index].0);
                    let gain =
                        subject.log_density(&point, &tried) - subject.log_density(&subject.point, &values);
                    let is_better = gain > 0.25 * length * steps[index].1;
                    if is_better {
                        subject.point = point;
                    }
                    !is_better
                });
                if pending.is_empty() {
                    break;
                }
            }
            // No step gains at a kink, or within the solver's error of the mode.
            active.retain(|index| pending.binary_search(index).is_err());
        }
        active.iter().for_each(|&index| is_settled[index] = false);
        Ok(is_settled)
    }

    /// Each row's error when the linear model predicts it from the earlier ones, over that error's standard
    /// deviation. This is the product with the inverse Cholesky factor of the rows' covariance.
    fn whiten(&self, subject: &Subject, values: &[Row], residuals: &mut [f64]) {
        let mut factor = TreeFactor::new(subject.point.len());
        for Observation { row, path, slopes: [_, slopes, _] } in &subject.observations {
            let Some(y) = self.normal_response(*row) else { continue };
            let [_, prediction, variance] = values[*row];
            let at_mode: f64 =
                path.iter().zip(slopes).map(|(&position, slope)| slope * subject.point[position]).sum();
            residuals[self.problem.record_numbers[*row]] =
                factor.observe(path, slopes, y - prediction + at_mode, variance);
        }
    }
}

/// The search begins at the effects in `start`. With classes, every subject is taken to be in the first.
pub fn linearise(
    problem: &Problem,
    reported: &[f64],
    start: &Effects,
    monitor: &Monitor,
) -> Result<Linearised> {
    let mut is_logged = Vec::new();
    let scale = |outcome: &Outcome| match outcome.law()?.distribution.name() {
        "dnorm" => Some(false),
        "dlnorm" => Some(true),
        _ => None,
    };
    let model = RowModel::new(problem, monitor, |likelihood, _| {
        is_logged = likelihood.outcomes.iter().map(scale).collect();
        Ok(likelihood.by_endpoint(|outcome| {
            let zeros = [outcome.log_density.number(0.0); 2];
            let normal = outcome.law().filter(|_| scale(outcome).is_some());
            [&[outcome.log_density][..], normal.map_or(&zeros[..], |law| &law.parameters)].concat()
        }))
    })?
    .with_solver_options(SolverOptions::FINE);
    let working = model.program.layout.to_working(problem.specification, reported)?;
    let roots = Layout::effects_roots(problem.specification, reported)?;
    let subjects = (0..problem.subjects()).map(|index| Subject::new(problem, index, &roots, start)).collect();
    let mut search = Search { problem, model, working, roots, is_logged, subjects };
    let is_settled = search.climb()?;
    let values = search.evaluate(&problem.everyone(), |index| search.subjects[index].point.clone())?;
    let mut residuals = vec![f64::NAN; problem.records];
    search.subjects.iter().for_each(|subject| search.whiten(subject, &values, &mut residuals));
    let root = &search.roots[0];
    let subjects = &search.subjects;
    Ok(Linearised {
        residuals,
        modes: problem.in_callers_order(|index| root.apply(&subjects[index].point[..root.columns()])),
        covariances: problem.in_callers_order(|index| root.sandwich(&subjects[index].covariance)),
        is_settled: problem.in_callers_order(|index| is_settled[index]),
    })
}
