//! The first-order approximation to the expected information (Mentré, Mallet and Baccar 1997).
//!
//! The model is linearised in its random effects at zero, so a subject's responses are Gaussian with mean `m`
//! and covariance `V`. The matrix is block diagonal: `dm' V⁻¹ dm` for the parameters that move the mean, and
//! `tr(V⁻¹ dV V⁻¹ dV) / 2` for the others.
//!
//! The *conditional* approximation linearises at simulated effects instead, and averages over those (Retout and
//! Mentré 2003). It is far nearer to the exact information where each subject's data are rich.
//!
//! As in PopED, neither allows for censoring, nor for a random effect's action on the residual variance.

use crate::expr::Expr;
use crate::linalg::{Matrix, dot};
use crate::mixed::model::{Effects, Outcome, OutcomeKind, RowModel};
use crate::mixed::parameters::{Layout, Slot, multiplier};
use crate::mixed::problem::Problem;
use crate::runtime::Monitor;
use crate::{Error, Result};

/// The mean and the variance, on the scale on which the response is normal.
fn normal_moments<'g>(outcome: &Outcome<'g>) -> Option<[Expr<'g>; 2]> {
    let is_correlated = matches!(outcome.kind, OutcomeKind::Gaussian(_, Some(_)));
    // In the core, a normal law's second parameter is its variance.
    let law = outcome.law().filter(|law| matches!(law.distribution.name(), "dnorm" | "dlnorm"))?;
    (!is_correlated).then(|| [law.parameters[0], law.parameters[1]])
}

/// A subject's observations.
struct LinearisedSubject<'a> {
    problem: &'a Problem<'a>,
    layout: &'a Layout,
    /// Each row's number, and then its mean's slope in each variable, its variance's, and the variance itself.
    rows: Vec<(usize, Vec<f64>)>,
}

/// What a parameter changes.
enum MomentDerivative {
    /// `V⁻¹ dm`, and `dm`.
    Mean(Matrix, Matrix),
    /// The transpose of `V⁻¹ dV`, and that product itself.
    Covariance(Matrix, Matrix),
}

/// The mean over the problem's subjects, linearised at their `effects` or else at zero. `None` unless the responses
/// are normal and independent given the random effects, and there is one class.
pub fn mean_information(
    problem: &Problem,
    theta: &[f64],
    effects: Option<&Effects>,
    monitor: &Monitor,
) -> Result<Option<Matrix>> {
    let specification = problem.specification;
    let mut moves_mean = Vec::new();
    let model = RowModel::new(problem, monitor, |likelihood, layout| {
        let Some(all) = likelihood.outcomes.iter().map(normal_moments).collect::<Option<Vec<_>>>() else {
            return Ok(Vec::new());
        };
        let variables = 0..layout.variables;
        moves_mean.extend(variables.clone().map(|j| all.iter().any(|[mean, _]| !mean.derivative(j).is(0.0))));
        Ok(likelihood.by_endpoint(|outcome| {
            let Some([mean, variance]) = normal_moments(outcome) else { return Vec::new() };
            let of_variance =
                |j: usize| if moves_mean[j] { mean.number(0.0) } else { variance.derivative(j) };
            let of_mean = variables.clone().map(|j| mean.derivative(j));
            of_mean.chain(variables.clone().map(of_variance)).chain([variance]).collect()
        }))
    })?;
    if moves_mean.is_empty() || specification.classes.are_several() {
        return Ok(None);
    }
    let layout = &model.program.layout;
    let working = layout.to_working(specification, theta)?;
    // This refuses a covariance matrix that is impossible.
    Layout::effects_roots(specification, theta)?;
    let mut rows = vec![Vec::new(); problem.subjects()];
    let unsolved = model.for_each_row(&problem.everyone(), &working, effects, |row, values| {
        if problem.table.observed[row] != 0.0 {
            rows[problem.levels[0].unit_of(row)].push((row, values.to_vec()));
        }
        Ok(())
    })?;
    if let Some(&first) = unsolved.first() {
        return Err(Error::Unsolved(first));
    }
    let count = specification.free.iter().filter(|free| **free).count();
    let mut mean = Matrix::zeros(count, count);
    for (number, rows) in rows.into_iter().enumerate() {
        monitor.check()?;
        let subject = LinearisedSubject { problem, layout, rows };
        let information = subject.information(number, theta, &working, &moves_mean)?;
        mean.add_scaled((problem.subjects() as f64).recip(), &information);
    }
    Ok(Some(mean))
}

impl LinearisedSubject<'_> {
    fn diagonal(&self, output: usize, scale: f64) -> Matrix {
        let size = self.rows.len();
        Matrix::from_fn(size, size, |i, j| if i == j { scale * self.rows[i].1[output] } else { 0.0 })
    }

    /// The derivative of `V` by a slot, or position in `theta`, if that is a variance or a covariance of random effects.
    fn by_covariance(&self, slot: usize) -> Option<Matrix> {
        let Self { problem, layout, rows } = self;
        let Slot::Covariance { block, row, column } = layout.slots[slot] else { return None };
        let level = &problem.levels[problem.specification.blocks[block].level];
        let units: Vec<usize> = rows.iter().map(|(row, _)| level.unit_of(*row)).collect();
        let slope = |i: usize, effect: usize| rows[i].1[layout.random[effect]];
        let share = if row == column { 0.5 } else { 1.0 };
        Some(Matrix::from_fn(rows.len(), rows.len(), |i, j| {
            let products = |(a, b)| slope(i, a) * slope(j, b) + slope(i, b) * slope(j, a);
            share * f64::from(units[i] == units[j]) * layout.repeats((row, column)).map(products).sum::<f64>()
        }))
    }

    fn information(
        &self,
        number: usize,
        theta: &[f64],
        working: &[f64],
        moves_mean: &[bool],
    ) -> Result<Matrix> {
        let Self { problem, layout, rows } = self;
        let (specification, variables) = (problem.specification, layout.variables);
        let is_undefined =
            |values: &[f64]| !values.iter().all(|x| x.is_finite()) || values[2 * variables] <= 0.0;
        if let Some((row, _)) = rows.iter().find(|(_, values)| is_undefined(values)) {
            return Err(Error::NotFinite { record: problem.record_numbers[*row] });
        }
        let mut covariance = self.diagonal(2 * variables, 1.0);
        for (slot, &value) in theta.iter().enumerate() {
            self.by_covariance(slot).inspect(|change| covariance.add_scaled(value, change));
        }
        let singular = || Error::Numerical("The linearised responses' covariance matrix is singular.".into());
        let inverse = covariance.cholesky().ok_or_else(singular)?.inverse_factored();
        let of_covariance = |change: Matrix| {
            let product = inverse.times(&change);
            MomentDerivative::Covariance(product.transpose(), product)
        };
        let change = |slot: usize| {
            let Some(variable) = layout.variable_of[slot] else {
                return self.by_covariance(slot).map(of_covariance);
            };
            // The chain rule, from the graph's variable to the reported parameter.
            let scale = match layout.slots[slot] {
                Slot::Coefficient { parameter, covariate: None } => {
                    specification.transforms[parameter].slopes(working[slot]).0.recip()
                }
                Slot::Residual => 0.5 / working[slot],
                kind => multiplier(problem, kind.covariate(), number),
            };
            if !moves_mean[variable] {
                return Some(of_covariance(self.diagonal(variables + variable, scale)));
            }
            let slopes = Matrix::from_fn(rows.len(), 1, |i, _| scale * rows[i].1[variable]);
            Some(MomentDerivative::Mean(inverse.times(&slopes), slopes))
        };
        let changes: Vec<_> = (0..theta.len()).filter(|&slot| specification.free[slot]).map(change).collect();
        let information = Matrix::from_fn(changes.len(), changes.len(), |k, l| {
            match (&changes[k.max(l)], &changes[k.min(l)]) {
                (Some(MomentDerivative::Mean(a, _)), Some(MomentDerivative::Mean(_, b))) => {
                    dot(a.values(), b.values())
                }
                (Some(MomentDerivative::Covariance(a, _)), Some(MomentDerivative::Covariance(_, b))) => {
                    0.5 * dot(a.values(), b.values())
                }
                _ => 0.0,
            }
        });
        let at_zero = || Error::Parameters("A free residual variance must be above zero.".into());
        information.is_finite().then_some(information).ok_or_else(at_zero)
    }
}
