//! The model linearised about each subject's conditional mode, and its conditional weighted residuals
//! (Hooker, Staatz and Karlsson 2007).

use super::joint_modes::{JointModeSearch, ModeSearchOptions};
use crate::Result;
use crate::linalg::Matrix;
use crate::mixed::model::Effects;
use crate::mixed::problem::Problem;
use crate::runtime::Monitor;

/// Records and subjects are numbered as the caller numbers them.
pub struct Linearised {
    /// For each record; NaN unless it is an exact observation that is normal or log-normal.
    pub residuals: Vec<f64>,
    /// For each subject, its effects at the outermost level, and their conditional covariance.
    pub modes: Vec<Vec<f64>>,
    pub covariances: Vec<Matrix>,
    pub is_settled: Vec<bool>,
}

/// `reported` are the parameters on the user's scale, and the search begins at the effects in `start`.
/// With classes, every subject is taken to be in the first: callers pass one class's parameters at a time.
pub fn linearise(
    problem: &Problem,
    reported: &[f64],
    start: &Effects,
    monitor: &Monitor,
) -> Result<Linearised> {
    let mut search = JointModeSearch::new(problem, reported, start, ModeSearchOptions::default(), monitor)?;
    let is_settled = search.climb()?;
    let values = search.values()?;
    let mut residuals = vec![f64::NAN; problem.records];
    for (row, residual) in search.subjects.iter().flat_map(|subject| search.whiten(subject, &values)) {
        residuals[problem.record_numbers[row]] = residual;
    }
    let root = &search.roots[0];
    let subjects = &search.subjects;
    let covariance = |index: usize| root.sandwich(&subjects[index].factor.leading_covariance(root.columns()));
    Ok(Linearised {
        residuals,
        modes: problem.in_callers_order(|index| root.apply(&subjects[index].point[..root.columns()])),
        covariances: problem.in_callers_order(covariance),
        is_settled: problem.in_callers_order(|index| is_settled[index]),
    })
}
