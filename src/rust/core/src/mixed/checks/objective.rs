//! NONMEM's approximations of the likelihood: FO, FOCE with and without interaction, and Laplace's (Wang 2007).
//!
//! With standardised effects `z`, and `h(z)` the log-density of a subject's responses less `z'z / 2`, each takes
//! the log-likelihood to be `max h - log det J / 2`. For Laplace's method `J` is minus the Hessian of `h`, and for
//! the others it is Fisher's expectation of that. FO first replaces the predictions by their tangents at zero.

use super::joint_modes::{EffectGroup, JointModeSearch, ModeSearchOptions, SubjectMode, block_diagonal};
use crate::Result;
use crate::linalg::Matrix;
use crate::mixed::model::Effects;
use crate::mixed::problem::Problem;
use crate::runtime::Monitor;
use std::borrow::Cow;

/// Which of NONMEM's objectives: FO, FOCE or Laplace's, with or without interaction.
#[derive(Debug, Clone, Copy)]
pub struct LikelihoodApproximation {
    /// Whether the model is expanded about the modes, and not about zero. Otherwise every row must be normal.
    pub is_conditional: bool,
    /// Whether residual variances follow the effects. Otherwise they are those at effects of zero.
    pub has_interaction: bool,
    pub uses_hessian: bool,
}

/// One subject's part in an approximation.
pub struct SubjectApproximation {
    /// NaN where the approximation is undefined.
    pub log_likelihood: f64,
    /// `h` at the `mode`, by which searches from different starts compare.
    pub log_density: f64,
    /// What a further step promises to add to `log_density`.
    pub shortfall: f64,
    /// The effects of the subject and its groups, about which the model is expanded.
    pub mode: Vec<f64>,
    /// Where each of those lies when the values of the caller's [`Effects`] are listed, level after level.
    pub positions: Vec<usize>,
    /// Of the effects, from `J`. Empty unless it is wanted, since its size is the square of the groups' number.
    pub covariance: Matrix,
}

/// The problem with a further column: each row's residual variance at effects of zero.
fn with_typical_variances<'a>(
    problem: &'a Problem<'a>,
    reported: &[f64],
    monitor: &Monitor,
) -> Result<Problem<'a>> {
    let values =
        JointModeSearch::new(problem, reported, &[], ModeSearchOptions::default(), monitor)?.values()?;
    let mut extended = problem.clone();
    extended.table.columns.push(values.iter().map(|&[_, _, variance]| variance).collect());
    Ok(extended)
}

fn positions(problem: &Problem, roots: &[Matrix], subject: &SubjectMode) -> Vec<usize> {
    let of_unit = |&EffectGroup { depth, number, .. }: &EffectGroup| {
        let outer: usize = (0..depth).map(|level| problem.levels[level].count() * roots[level].rows()).sum();
        let size = roots[depth].rows();
        outer + number * size..outer + (number + 1) * size
    };
    subject.units.iter().flat_map(of_unit).collect()
}

/// Subjects are in the caller's order. The search for modes begins at the effects in `start`. With classes, every
/// subject is taken to be in the first.
pub fn approximate(
    problem: &Problem,
    reported: &[f64],
    start: &Effects,
    approximation: LikelihoodApproximation,
    wants_covariances: bool,
    monitor: &Monitor,
) -> Result<Vec<SubjectApproximation>> {
    let LikelihoodApproximation { is_conditional, has_interaction, uses_hessian } = approximation;
    let variance_column = (!has_interaction).then_some(problem.table.columns.len());
    let problem = match has_interaction {
        true => Cow::Borrowed(problem),
        false => Cow::Owned(with_typical_variances(problem, reported, monitor)?),
    };
    let start = if is_conditional { start } else { &[] };
    let options = ModeSearchOptions { variance_column, uses_hessian };
    let mut search = JointModeSearch::new(&problem, reported, start, options, monitor)?;
    if is_conditional {
        search.climb()?;
    }
    let values = search.values()?;
    search.differentiate(&problem.everyone())?;
    let slopes: Vec<f64> = (0..problem.subjects()).map(|index| search.step(index, &values).1).collect();
    Ok(problem.in_callers_order(|index| {
        let subject = &search.subjects[index];
        let mut log_density = subject.log_density(&subject.point, &values);
        if !is_conditional {
            // At the tangents' mode, the squares in `h` add up to those of the whitened residuals.
            let whitened: f64 = search.whiten(subject, &values).iter().map(|(_, error)| error * error).sum();
            log_density += 0.5 * (search.sum_of_squares(subject, &values) - whitened);
        }
        let information = search.information(subject, &values);
        let log_determinant = information.map_or(f64::NAN, |factor| factor.log_determinant());
        let is_impossible = log_density == f64::NEG_INFINITY;
        let root = |unit: &EffectGroup| &search.roots[unit.depth];
        SubjectApproximation {
            log_likelihood: if is_impossible { log_density } else { log_density - 0.5 * log_determinant },
            log_density,
            shortfall: if is_conditional { 0.5 * slopes[index] } else { 0.0 },
            mode: subject.units.iter().flat_map(|unit| unit.effects(&search.roots, &subject.point)).collect(),
            positions: positions(&problem, &search.roots, subject),
            covariance: match wants_covariances {
                true => block_diagonal(subject.units.iter().map(root)).sandwich(&subject.factor.covariance()),
                false => Matrix::default(),
            },
        }
    }))
}
