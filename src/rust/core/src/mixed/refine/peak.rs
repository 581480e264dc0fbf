//! A maximum that has been located, and whether two are the same.

use super::{NEAR, Refinement};
use crate::estimate::NewtonStep;
use crate::linalg::Matrix;
use std::sync::Arc;

/// Located maxima whose heights differ by less than this, beside their errors, may be one.
const SAME_HEIGHT: f64 = 0.05;

/// They are one if no coefficient differs by more than this many standard errors.
const SAME_PLACE: f64 = 0.5;

/// The same where a search gave up short of its maximum.
const SAME_SLOPE: f64 = 5.0;

/// A search that has come within this many standard errors of a maximum will end there.
const BASIN: f64 = 1.5;

/// So will one that comes this near a point on the way to it, and is not higher by this much.
const TRAIL: (f64, f64) = (1.0, 1.0);

#[derive(Debug, Clone)]
pub struct Peak {
    /// On the reported scale.
    pub theta: Vec<f64>,
    pub log_likelihood: f64,
    pub error: f64,
    /// The population values on their transformed scale, and the covariates' coefficients.
    pub coefficients: Vec<f64>,
    /// Theirs; zero for those that are held.
    pub covariance: Matrix,
    /// False where the search gave up short of a maximum.
    pub is_reached: bool,
    pub(super) is_ridge: bool,
    /// The points on the way to it, if they were kept.
    pub(super) trail: Arc<[Self]>,
}

impl Peak {
    /// The largest difference of a coefficient, in standard errors.
    pub fn distance(&self, working: &[f64]) -> f64 {
        let scaled =
            |(k, variance): (usize, f64)| (working[k] - self.coefficients[k]).abs() / variance.sqrt();
        self.covariance
            .diagonal()
            .into_iter()
            .enumerate()
            .filter(|entry| entry.1 > 0.0)
            .map(scaled)
            .fold(0.0, f64::max)
    }

    pub fn is_same(&self, other: &Self) -> bool {
        let is_level = (self.log_likelihood - other.log_likelihood).abs()
            < SAME_HEIGHT + 3.0 * self.error.hypot(other.error);
        let is_near = match self.is_reached && other.is_reached {
            true => self.distance(&other.coefficients) < SAME_PLACE,
            false => self.distance(&other.coefficients).min(other.distance(&self.coefficients)) < SAME_SLOPE,
        };
        is_level && (self.is_ridge || is_near)
    }

    /// Whether a search at `working` that may `hope` for that height is bound for this maximum.
    pub(super) fn attracts(&self, working: &[f64], hope: f64) -> bool {
        self.distance(working) < BASIN && hope < self.log_likelihood + BASIN * BASIN
    }

    /// Whether a search at `working`, with this `log_likelihood`, has joined the one that led here.
    pub(super) fn was_reached_from(&self, working: &[f64], log_likelihood: f64) -> bool {
        let is_passed = |point: &Self| {
            point.distance(working) < TRAIL.0
                && log_likelihood < (point.log_likelihood + TRAIL.1).min(self.log_likelihood)
        };
        self.trail.iter().any(is_passed)
    }
}

impl Refinement<'_> {
    /// Where a short `step` leads.
    pub(super) fn peak(&self, step: &NewtonStep) -> Peak {
        let (layout, specification) = (&self.model.layout, self.model.problem.specification);
        let share = f64::from(step.size < NEAR && step.is_concave);
        let working = layout.moved(specification, &self.evaluation.working, &step.shortened(share));
        let count = specification.coefficients();
        let entry = |slot: usize| layout.free.iter().position(|free| free.slot == slot);
        Peak {
            theta: layout.to_reported(specification, &working),
            log_likelihood: self.evaluation.log_likelihood + 0.5 * share * step.size.powi(2),
            error: self.evaluation.log_likelihood_error,
            coefficients: working[..count].to_vec(),
            covariance: Matrix::from_fn(count, count, |i, j| {
                entry(i).zip(entry(j)).map_or(0.0, |at| step.covariance[at])
            }),
            trail: Arc::default(),
            is_reached: share > 0.0,
            is_ridge: step.flat_directions > self.held().iter().filter(|held| **held).count(),
        }
    }
}
