//! The joint conditional mode of all of a subject's effects, with the model's derivatives there.
//!
//! A row depends only on the effects of its subject and of the groups that it is in: its *path*. All work is done
//! along paths, so it is linear in the rows and the groups.

use super::tree_factor::TreeFactor;
use crate::Result;
use crate::dynamics::SolverOptions;
use crate::expr::{Expr, Stage};
use crate::linalg::{Matrix, add_scaled, dot, lower_pairs};
use crate::mixed::model::{Effects, Outcome, RowModel};
use crate::mixed::parameters::Layout;
use crate::mixed::problem::Problem;
use crate::runtime::Monitor;

/// The step of central differences, in standard deviations of the effects. Differences serve every kind of
/// model alike, functions called in R included.
const STEP: f64 = 1e-4;

/// Newton's steps are multiples of this, so that rounding errors seldom part effects which the data treat alike. Code
/// that compares two such effects takes another branch once they differ at all.
const STEP_UNIT: f64 = 1.0 / (1u64 << 32) as f64;

const MOST_ITERATIONS: usize = 300;
const MOST_HALVINGS: usize = 20;

/// A mode is found once a step promises less than this gain in the log-density.
const SETTLED: f64 = 1e-12;

/// A row's log-density, and the mean and variance on the scale on which it is normal. Under an error model with
/// another transform or with Student's tails, the mean is the one at which the response has its normal score.
pub type Row = [f64; 3];

/// A subject, or one of its groups, whose standardised effects begin at `first` in the subject's point.
pub struct EffectGroup {
    pub depth: usize,
    pub number: usize,
    first: usize,
}

#[derive(Default)]
struct RowDerivatives {
    row: usize,
    /// Positions in the subject's point, from the outermost level inward.
    path: Vec<usize>,
    /// The derivatives of a [`Row`] along the path.
    slopes: [Vec<f64>; 3],
    /// Minus the log-density's Hessian along the path, if the search has `hessians`.
    curvature: Matrix,
}

/// A subject's standardised effects as one `point`, with its rows' derivatives there.
pub struct SubjectMode {
    pub units: Vec<EffectGroup>,
    pub point: Vec<f64>,
    /// In the caller's order.
    observations: Vec<RowDerivatives>,
    /// Of the information in the last step that was finite.
    pub factor: TreeFactor,
}

pub struct JointModeSearch<'a> {
    problem: &'a Problem<'a>,
    model: RowModel<'a>,
    /// Each row's gradient and packed Hessian by the effects of all levels.
    hessians: Option<RowModel<'a>>,
    working: Vec<f64>,
    /// For each level, the map from standardised variables to effects.
    pub roots: Vec<Matrix>,
    /// For each endpoint that is normal on some scale, whether that is the logarithm.
    is_logged: Vec<Option<bool>>,
    pub subjects: Vec<SubjectMode>,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct ModeSearchOptions {
    /// A column of the problem's table, which replaces the variances of the exact normal responses.
    pub variance_column: Option<usize>,
    /// Whether the curvature is the Hessian's, and not Fisher's expectation of it.
    pub uses_hessian: bool,
}

/// A subject's observed rows, in the caller's order.
pub fn observations(problem: &Problem, subject: usize) -> Vec<usize> {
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

/// Whether an endpoint is normal on the log scale; `None` if it is normal on no scale.
fn is_logged(outcome: &Outcome) -> Option<bool> {
    match outcome.law()?.distribution.name() {
        "dnorm" => Some(false),
        "dlnorm" => Some(true),
        _ => outcome.gaussian().map(|_| false),
    }
}

/// The expressions of an endpoint's [`Row`].
fn row_terms<'g>(outcome: &Outcome<'g>, problem: &Problem, options: ModeSearchOptions) -> Vec<Expr<'g>> {
    let zero = outcome.log_density.number(0.0);
    let column = |index: usize| zero.graph().column(index, Stage::Row);
    if let Some(gaussian) =
        outcome.gaussian().filter(|gaussian| gaussian.law.distribution.name() == "error_model")
    {
        let variance = gaussian.law.parameters[1];
        let mean = column(problem.shape.response_column()) - variance.sqrt() * gaussian.normal_score();
        return vec![outcome.log_density, mean, variance];
    }
    match (outcome.law().filter(|_| is_logged(outcome).is_some()), options.variance_column) {
        (None, _) => vec![outcome.log_density, zero, zero],
        (Some(law), None) => [&[outcome.log_density][..], &law.parameters].concat(),
        (Some(law), Some(variances)) => {
            let moments = [law.parameters[0], column(variances)];
            let exact = law.distribution.log_density(column(problem.shape.response_column()), &moments);
            let is_exact = column(problem.shape.censoring_column()).equals(zero);
            [&[is_exact.select(exact, outcome.log_density)][..], &moments].concat()
        }
    }
}

/// The model whose outputs are each row's gradient and packed Hessian by the effects of all levels.
fn row_hessians<'a>(
    problem: &'a Problem<'a>,
    options: ModeSearchOptions,
    monitor: &'a Monitor,
) -> Result<RowModel<'a>> {
    // In the pooled layout a structural parameter's variable has its number.
    let targets: Vec<usize> =
        (0..problem.levels.len()).flat_map(|depth| problem.specification.targets(depth)).collect();
    let model = RowModel::new(problem, monitor, |likelihood, _| {
        Ok(likelihood.by_endpoint(|outcome| {
            let log_density = row_terms(outcome, problem, options)[0];
            let pairs = lower_pairs(targets.len()).map(|(a, b)| (targets[a], targets[b]));
            let hessian = pairs.map(|(a, b)| log_density.derivative(a.max(b)).derivative(a.min(b)));
            targets.iter().map(|&target| log_density.derivative(target)).chain(hessian).collect()
        }))
    })?;
    Ok(model.with_solver_options(SolverOptions::FINE))
}

pub fn block_diagonal<'m>(blocks: impl Iterator<Item = &'m Matrix> + Clone) -> Matrix {
    let rows = blocks.clone().map(Matrix::rows).sum();
    let mut whole = Matrix::zeros(rows, blocks.clone().map(Matrix::columns).sum());
    let (mut top, mut left) = (0, 0);
    for block in blocks {
        for column in 0..block.columns() {
            whole.column_mut(left + column)[top..top + block.rows()].copy_from_slice(block.column(column));
        }
        (top, left) = (top + block.rows(), left + block.columns());
    }
    whole
}

impl EffectGroup {
    /// Its effects at a subject's `point`.
    pub fn effects(&self, roots: &[Matrix], point: &[f64]) -> Vec<f64> {
        let root = &roots[self.depth];
        root.apply(&point[self.first..self.first + root.columns()])
    }
}

impl SubjectMode {
    fn new(problem: &Problem, subject: usize, roots: &[Matrix], start: &Effects) -> Self {
        let mut units = Vec::new();
        let mut point = Vec::new();
        let mut within = subject..subject + 1;
        let observation = |row: usize| RowDerivatives { row, ..RowDerivatives::default() };
        let mut observations: Vec<_> = observations(problem, subject).into_iter().map(observation).collect();
        for (depth, (level, root)) in problem.levels.iter().zip(roots).enumerate() {
            if depth > 0 {
                within = problem.levels[depth - 1].within(within);
            }
            for RowDerivatives { row, path, slopes, .. } in &mut observations {
                let first = point.len() + (level.unit_of(*row) - within.start) * root.columns();
                path.extend(first..first + root.columns());
                slopes.iter_mut().for_each(|slope| slope.resize(path.len(), 0.0));
            }
            for &number in &level.numbers[within.clone()] {
                units.push(EffectGroup { depth, number, first: point.len() });
                match start.get(depth).filter(|_| root.rows() > 0) {
                    Some(effects) => point.extend(standardised(root, effects.column(number))),
                    None => point.extend(vec![0.0; root.columns()]),
                }
            }
        }
        Self { units, factor: TreeFactor::new(point.len()), point, observations }
    }

    /// Of the responses and the point, less the point's normalising constant.
    pub fn log_density(&self, point: &[f64], values: &[Row]) -> f64 {
        self.observations.iter().map(|seen| values[seen.row][0]).sum::<f64>() - 0.5 * dot(point, point)
    }
}

impl<'a> JointModeSearch<'a> {
    /// Begins at the effects in `start`. With classes, every subject is taken to be in the first.
    pub fn new(
        problem: &'a Problem<'a>,
        reported: &[f64],
        start: &Effects,
        options: ModeSearchOptions,
        monitor: &'a Monitor,
    ) -> Result<Self> {
        let mut scales = Vec::new();
        let model = RowModel::new(problem, monitor, |likelihood, _| {
            scales = likelihood.outcomes.iter().map(is_logged).collect();
            Ok(likelihood.by_endpoint(|outcome| row_terms(outcome, problem, options)))
        })?
        .with_solver_options(SolverOptions::FINE);
        let roots = Layout::effects_roots(problem.specification, reported)?;
        let needs_hessians = options.uses_hessian && roots.iter().any(|root| root.columns() > 0);
        Ok(Self {
            problem,
            hessians: needs_hessians.then(|| row_hessians(problem, options, monitor)).transpose()?,
            working: model.program.layout.to_working(problem.specification, reported)?,
            model,
            is_logged: scales,
            subjects: (0..problem.subjects()).map(|k| SubjectMode::new(problem, k, &roots, start)).collect(),
            roots,
        })
    }

    /// The effects of some subjects, each at the point that `at` gives it.
    fn effects(&self, chosen: &[usize], at: impl Fn(usize) -> Vec<f64>) -> Vec<Matrix> {
        let levels = self.problem.levels.iter().zip(&self.roots);
        let mut effects: Vec<_> =
            levels.map(|(level, root)| Matrix::zeros(root.rows(), level.count())).collect();
        for &subject in chosen {
            let point = at(subject);
            for unit in &self.subjects[subject].units {
                effects[unit.depth]
                    .column_mut(unit.number)
                    .copy_from_slice(&unit.effects(&self.roots, &point));
            }
        }
        effects
    }

    /// The rows of some subjects, each at the point that `at` gives it.
    fn evaluate(&self, chosen: &[usize], at: impl Fn(usize) -> Vec<f64>) -> Result<Vec<Row>> {
        let effects = self.effects(chosen, at);
        let mut values = vec![[f64::NAN; 3]; self.problem.table.observed.len()];
        self.model.for_each_row(chosen, &self.working, Some(&effects), |row, outputs| {
            values[row] = [outputs[0], outputs[1], outputs[2]];
            Ok(())
        })?;
        Ok(values)
    }

    /// Every subject's rows at its present point.
    pub fn values(&self) -> Result<Vec<Row>> {
        self.evaluate(&self.problem.everyone(), |index| self.subjects[index].point.clone())
    }

    /// Sets the curvatures. Exact scores replace the differences too, since they stay on the present branch where
    /// the model's code has a jump.
    fn set_exact_derivatives(&mut self, chosen: &[usize]) -> Result<()> {
        let Some(hessians) = &self.hessians else { return Ok(()) };
        let effects = self.effects(chosen, |index| self.subjects[index].point.clone());
        let transposed = block_diagonal(self.roots.iter()).transpose();
        let mut derivatives = vec![Default::default(); self.problem.table.observed.len()];
        hessians.for_each_row(chosen, &self.working, Some(&effects), |row, outputs| {
            let (gradient, packed) = outputs.split_at(transposed.columns());
            let hessian = Matrix::from_packed(transposed.columns(), packed);
            derivatives[row] = (transposed.apply(gradient), transposed.sandwich(&hessian).scaled(-1.0));
            Ok(())
        })?;
        // Scores and curvatures alike leave out the movement of a switch, as any solver's sensitivities do. Only
        // NONMEM's form of Laplace's approximation asks for them, and it is defined so.
        for &index in chosen {
            for seen in &mut self.subjects[index].observations {
                let (score, curvature) = std::mem::take(&mut derivatives[seen.row]);
                seen.curvature = curvature;
                if self.problem.capabilities.has_exact_derivatives {
                    seen.slopes[0] = score;
                }
            }
        }
        Ok(())
    }

    /// No two units of a level share a row, so one difference moves an effect in all of them.
    pub fn differentiate(&mut self, chosen: &[usize]) -> Result<()> {
        let of_level =
            |(depth, root): (usize, &Matrix)| (0..root.columns()).map(move |effect| (depth, effect));
        let effects: Vec<(usize, usize)> = self.roots.iter().enumerate().flat_map(of_level).collect();
        for (k, (depth, effect)) in effects.into_iter().enumerate() {
            let at = |step: f64| {
                self.evaluate(chosen, |subject| {
                    let SubjectMode { units, point, .. } = &self.subjects[subject];
                    let mut point = point.clone();
                    for unit in units.iter().filter(|unit| unit.depth == depth) {
                        point[unit.first + effect] += step;
                    }
                    point
                })
            };
            let (above, below) = (at(STEP)?, at(-STEP)?);
            for &subject in chosen {
                for RowDerivatives { row, slopes, .. } in &mut self.subjects[subject].observations {
                    for (part, slope) in slopes.iter_mut().enumerate() {
                        slope[k] = (above[*row][part] - below[*row][part]) / (2.0 * STEP);
                    }
                }
            }
        }
        self.set_exact_derivatives(chosen)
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

    /// Fisher's information on the point, with the prior's. Rows that are not normal lend their scores' squares.
    fn expected_information(&self, subject: &SubjectMode, values: &[Row]) -> TreeFactor {
        let mut factor = TreeFactor::new(subject.point.len());
        for RowDerivatives { row, path, slopes: [score, mean, variance], .. } in &subject.observations {
            if self.normal_response(*row).is_some() {
                factor.observe(path, mean, 0.0, values[*row][2]);
                factor.observe(path, variance, 0.0, 2.0 * values[*row][2].powi(2));
            } else {
                factor.observe(path, score, 0.0, 1.0);
            }
        }
        factor
    }

    /// The information that the options ask for; `None` unless it is positive definite.
    pub fn information(&self, subject: &SubjectMode, values: &[Row]) -> Option<TreeFactor> {
        let curvatures = subject.observations.iter().map(|seen| (&seen.path[..], &seen.curvature));
        match self.hessians {
            Some(_) => TreeFactor::of_curvatures(subject.point.len(), curvatures),
            None => Some(self.expected_information(subject, values)),
        }
    }

    /// Newton's step, or else Fisher's scoring step, and the slope along it.
    pub fn step(&mut self, index: usize, values: &[Row]) -> (Vec<f64>, f64) {
        let subject = &self.subjects[index];
        let mut gradient: Vec<f64> = subject.point.iter().map(|z| -z).collect();
        for RowDerivatives { path, slopes: [score, ..], .. } in &subject.observations {
            path.iter().zip(score).for_each(|(&position, slope)| gradient[position] += slope);
        }
        let factor =
            self.information(subject, values).unwrap_or_else(|| self.expected_information(subject, values));
        let mut step = factor.solve(&gradient);
        step.iter_mut().for_each(|change| *change = (*change / STEP_UNIT).round() * STEP_UNIT);
        if step.iter().all(|change| change.is_finite()) {
            self.subjects[index].factor = factor;
        }
        let slope = dot(&step, &gradient);
        (step, slope)
    }

    /// Moves every subject to its mode, and says which have reached it.
    pub fn climb(&mut self) -> Result<Vec<bool>> {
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
                let trial = |subject: &SubjectMode, step: &[f64]| {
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
            if active.is_empty() {
                break;
            }
        }
        active.iter().for_each(|&index| is_settled[index] = false);
        Ok(is_settled)
    }

    /// Each exact normal row, with its error when the linear model predicts it from the earlier ones, over that
    /// error's standard deviation. This is the product with the inverse Cholesky factor of the rows' covariance.
    pub fn whiten(&self, subject: &SubjectMode, values: &[Row]) -> Vec<(usize, f64)> {
        let mut factor = TreeFactor::new(subject.point.len());
        let mut residuals = Vec::new();
        for RowDerivatives { row, path, slopes: [_, slopes, _], .. } in &subject.observations {
            let Some(y) = self.normal_response(*row) else { continue };
            let [_, prediction, variance] = values[*row];
            let at_point: f64 =
                path.iter().zip(slopes).map(|(&position, slope)| slope * subject.point[position]).sum();
            residuals.push((*row, factor.observe(path, slopes, y - prediction + at_point, variance)));
        }
        residuals
    }

    /// The sum of the squared standardised residuals of a subject's exact normal rows, given its point.
    pub fn sum_of_squares(&self, subject: &SubjectMode, values: &[Row]) -> f64 {
        let square =
            |row: usize| Some((self.normal_response(row)? - values[row][1]).powi(2) / values[row][2]);
        subject.observations.iter().filter_map(|seen| square(seen.row)).sum()
    }
}
