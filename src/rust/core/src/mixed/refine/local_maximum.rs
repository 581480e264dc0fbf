//! A local maximum that has been located, and whether two are the same.

use super::Objective;
use super::stopping::is_near;
use crate::estimate::NewtonStep;
use crate::linalg::Matrix;
use crate::mixed::marginal::Evaluation;

/// Maxima whose log-likelihoods differ by less than this, beside their errors, may be one.
const SAME_LEVEL: f64 = 0.05;

/// They are one if no coefficient differs by more than this many standard errors.
const SAME_PLACE: f64 = 0.5;

/// The same limit where a search gave up short of its maximum.
const SAME_PLACE_UNREACHED: f64 = 5.0;

/// A search that has come within this many standard errors of a maximum will end there.
const BASIN: f64 = 1.5;

#[derive(Debug, Clone)]
pub struct LocalMaximum {
    /// On the reported scale.
    pub theta: Vec<f64>,
    pub log_likelihood: f64,
    pub log_likelihood_error: f64,
    /// The population values on their transformed scale, and the covariates' coefficients.
    pub coefficients: Vec<f64>,
    /// The coefficients' covariance matrix, with zeros for those that are held.
    pub covariance: Matrix,
    /// False where the search gave up short of a maximum.
    pub is_reached: bool,
    /// Where the likelihood is flat in some direction, the maximum has no one place. This projection then takes
    /// a change of the coefficients to its part across the ridge.
    across_ridge: Option<Matrix>,
}

impl LocalMaximum {
    /// Where a short `step` leads. After a long one, the present point stands for the maximum.
    pub(super) fn ahead_of(objective: &Objective, step: &NewtonStep) -> Self {
        let Objective { model, evaluation, active_set, .. } = objective;
        let (layout, specification) = (&model.layout, model.problem.specification);
        let is_reached = is_near(objective, step) && step.is_concave;
        let share = f64::from(is_reached);
        let working = active_set.projected(model, &objective.moved(&step.shortened(share)));
        let count = specification.coefficients();
        let entry = |slot: usize| layout.free.iter().position(|free| free.slot == slot);
        let held = active_set.held(layout).into_iter().filter(|&is_held| is_held).count();
        let of_coefficients = |matrix: &Matrix| {
            Matrix::from_fn(count, count, |i, j| entry(i).zip(entry(j)).map_or(0.0, |cell| matrix[cell]))
        };
        let is_ridge = step.flat_directions > held + objective.constraints().count();
        let projection = || of_coefficients(&step.covariance.times(&objective.sums_at(evaluation).observed));
        Self {
            theta: layout.to_reported(specification, &working),
            log_likelihood: evaluation.log_likelihood + 0.5 * share * step.size.powi(2),
            log_likelihood_error: evaluation.log_likelihood_error,
            coefficients: working[..count].to_vec(),
            covariance: of_coefficients(&step.covariance),
            is_reached,
            across_ridge: is_ridge.then(projection),
        }
    }

    /// The largest difference of a coefficient from those in `working`, in standard errors.
    pub fn distance(&self, working: &[f64]) -> f64 {
        let mut change: Vec<f64> =
            working.iter().zip(&self.coefficients).map(|(to, from)| to - from).collect();
        if let Some(projection) = &self.across_ridge {
            change = projection.apply(&change);
        }
        let variances =
            self.covariance.diagonal().into_iter().enumerate().filter(|&(_, variance)| variance > 0.0);
        variances.map(|(k, variance)| change[k].abs() / variance.sqrt()).fold(0.0, f64::max)
    }

    /// Whether the two log-likelihoods agree to within what a rough search can tell.
    pub fn is_level_with(&self, other: &Self) -> bool {
        let error = self.log_likelihood_error.hypot(other.log_likelihood_error);
        (self.log_likelihood - other.log_likelihood).abs() < SAME_LEVEL + 3.0 * error
    }

    pub fn is_same(&self, other: &Self) -> bool {
        let distance = self.distance(&other.coefficients);
        let is_near = match self.is_reached && other.is_reached {
            true => distance < SAME_PLACE,
            false => distance.min(other.distance(&self.coefficients)) < SAME_PLACE_UNREACHED,
        };
        self.is_level_with(other) && (self.across_ridge.is_some() || is_near)
    }

    /// Whether a search at this `point`, which can reach no more than an `optimistic` log-likelihood, will end here. One
    /// that is higher already will not: the search that ended here may have stalled.
    pub(super) fn attracts(&self, point: &Evaluation, optimistic: f64) -> bool {
        let error = self.log_likelihood_error.hypot(point.log_likelihood_error);
        self.distance(&point.working) < BASIN
            && optimistic < self.log_likelihood + BASIN * BASIN
            && point.log_likelihood < self.log_likelihood + SAME_LEVEL + 3.0 * error
    }
}
