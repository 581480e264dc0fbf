//! Checks that the likelihood near the estimate is what its derivatives say.

use super::{CONVERGED, NEAR, Refinement};
use crate::Result;
use crate::information::{Estimator, Inference, NewtonStep};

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
                true => score.undetermined[k] || score.matrix[(k, k)] > 400.0 * observed.matrix[(k, k)],
                false => inference.sums.score[(k, k)] < inference.sums.observed[(k, k)] / 400.0,
            };
            if !is_suspect && step.size < CONVERGED {
                continue;
            }
            let mut least_fall = f64::INFINITY;
            for side in [1.0, -1.0] {
                let factor = side / step.covariance[(k, k)].sqrt();
                let probe: Vec<f64> = step.covariance.column(k).iter().map(|x| factor * x).collect();
                if let Some(trial) = self.try_step(&probe)? {
                    least_fall = least_fall.min(self.evaluation.log_likelihood - trial.log_likelihood);
                }
            }
            // A parabola falls by a half.
            unbounded[k] = !(0.02..20.0).contains(&least_fall);
        }
        Ok(unbounded)
    }

    /// The parameters whose derivatives are wrong because they move a jump or a corner of the
    /// likelihood across the range of a random effect. Differences of the integrals tell.
    pub fn not_smooth(&mut self) -> Result<Vec<bool>> {
        let layout = self.model.layout.clone();
        let mut not_smooth = vec![false; layout.free.len()];
        for (k, free) in layout.free.iter().enumerate() {
            let own = layout.variable_of[free.slot].filter(|&variable| variable >= layout.dimension);
            let shares = |corner: &Vec<usize>| {
                own.is_some_and(|own| corner.contains(&own)) && corner.iter().any(|&v| v < layout.dimension)
            };
            let curvature = self.evaluation.sums.observed[(k, k)];
            if !self.model.corners.iter().any(shares)
                || layout.is_on_boundary(free.slot, &self.evaluation.working)
            {
                continue;
            }
            let unit = curvature.abs().max(self.evaluation.sums.score[(k, k)]).sqrt().recip();
            let mut probe = |length: f64| {
                self.try_step(&(0..layout.free.len()).map(|l| f64::from(l == k) * length).collect::<Vec<_>>())
            };
            let (Some(up), Some(down)) = (probe(0.25 * unit)?, probe(-0.25 * unit)?) else { continue };
            let bend = (down.sums.gradient[k] - up.sums.gradient[k]) / (0.5 * unit);
            let slope =
                (up.log_likelihood - down.log_likelihood) / 0.5 - self.evaluation.sums.gradient[k] * unit;
            not_smooth[k] = (bend - curvature).abs() * unit * unit > 0.03
                || slope.abs() > 0.05 + 10.0 * up.log_likelihood_error;
        }
        Ok(not_smooth)
    }
}
