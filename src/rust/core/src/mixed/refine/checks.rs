//! Checks that the likelihood near the estimate is what its derivatives say.

use super::{CONVERGED, NEAR, Refinement};
use crate::Result;
use crate::estimate::{Marginal, NewtonStep};
use crate::information::{Estimator, Inference};

/// Scores whose information is this many times less than the curvature are no chance shortfall.
const VANISHING_SCORES: f64 = 400.0;

/// One standard error from a maximum a parabola has fallen by a half. Outside this range it is none.
const PARABOLIC_FALL: std::ops::Range<f64> = 0.02..20.0;

/// The step of the differences that check derivatives, in conditional standard errors.
const PROBE: f64 = 0.25;

/// A relative error of the curvature that moves a standard error by more than a per cent.
const CURVATURE_MISSED: f64 = 0.03;

/// An error of the slope that moves the estimate by this many standard errors.
const SLOPE_MISSED: f64 = 0.05;

/// Times the log-likelihood's error: three errors of a difference over such steps.
const NOISE_MARGIN: f64 = 10.0;

impl Refinement<'_> {
    /// The parameters whose likelihood keeps rising, or stays level, as they run off to infinity.
    ///
    /// There the scores vanish much faster than the curvature. That is only a suspicion, since a
    /// single subject's own coefficient has no score either; a look one standard error to each side decides.
    pub fn unbounded(&mut self, inference: &Inference, step: &NewtonStep) -> Result<Vec<bool>> {
        let count = inference.held.len();
        let [score, observed] =
            [Estimator::Score, Estimator::Observed].map(|estimator| inference.covariances.of(estimator));
        let has_enough_subjects = inference.sums.subjects > count as f64;
        let mut unbounded = vec![false; count];
        for k in (0..count)
            .filter(|&k| step.size < NEAR && !observed.undetermined[k] && step.covariance[(k, k)] > 0.0)
        {
            let is_suspect = match has_enough_subjects {
                true => {
                    score.undetermined[k] || score.matrix[(k, k)] > VANISHING_SCORES * observed.matrix[(k, k)]
                }
                false => inference.sums.score[(k, k)] < inference.sums.observed[(k, k)] / VANISHING_SCORES,
            };
            if !is_suspect && step.size < CONVERGED {
                continue;
            }
            let mut least_fall = f64::INFINITY;
            for side in [1.0, -1.0] {
                let factor = side / step.covariance[(k, k)].sqrt();
                let probe: Vec<f64> = step.covariance.column(k).iter().map(|x| factor * x).collect();
                if let Some((trial, _)) = self.try_step(&probe)? {
                    least_fall = least_fall.min(self.evaluation.log_likelihood - trial.log_likelihood);
                }
            }
            unbounded[k] = !PARABOLIC_FALL.contains(&least_fall);
        }
        Ok(unbounded)
    }

    /// The parameters whose derivatives are wrong because they move a jump or a corner of the
    /// likelihood across the range of a random effect. Differences of the integrals tell.
    pub fn not_smooth(&mut self) -> Result<Vec<bool>> {
        (0..self.model.layout.free.len()).map(|k| self.is_rough_in(k)).collect()
    }

    fn is_rough_in(&mut self, k: usize) -> Result<bool> {
        let (layout, sums) = (&self.model.layout, &self.evaluation.sums);
        let (slot, dimension, count) = (layout.free[k].slot, layout.dimension, layout.free.len());
        let Some(own) = layout.variable_of[slot].filter(|&variable| variable >= dimension) else {
            return Ok(false);
        };
        let corners: Vec<_> = self.model.code.corners.iter().filter(|corner| corner.contains(&own)).collect();
        if corners.is_empty() || layout.is_on_boundary(slot, &self.evaluation.working) {
            return Ok(false);
        }
        let (curvature, gradient) = (sums.observed[(k, k)], sums.gradient[k]);
        let unit = curvature.abs().max(sums.score[(k, k)]).sqrt().recip();
        // With no derivative at all, it does nothing but move a jump.
        if unit.is_infinite()
            || !corners.iter().any(|corner| corner.iter().any(|&variable| variable < dimension))
        {
            return Ok(unit.is_infinite());
        }
        let mut probe =
            |length: f64| self.try_step(&(0..count).map(|l| f64::from(l == k) * length).collect::<Vec<_>>());
        let (Some((up, _)), Some((down, _))) = (probe(PROBE * unit)?, probe(-PROBE * unit)?) else {
            return Ok(false);
        };
        let bend = (down.sums.gradient[k] - up.sums.gradient[k]) / (2.0 * PROBE * unit);
        let slope = (up.log_likelihood - down.log_likelihood) / (2.0 * PROBE) - gradient * unit;
        Ok((bend - curvature).abs() * unit * unit > CURVATURE_MISSED
            || slope.abs() > SLOPE_MISSED + NOISE_MARGIN * up.log_likelihood_error)
    }
}
