//! Maxima at a corner of the likelihood, as when a change point lies on a sampling time.
//!
//! The slope jumps there, so no step from either side is ever short. But some weighted mean of the two
//! sides' slopes vanishes across the corner, and Newton's method on that mean climbs along it.

use super::Refinement;
use crate::Result;
use crate::estimate::{CONVERGED, Marginal, Maximiser, NewtonStep};
use crate::linalg::{Matrix, dot};
use crate::mixed::marginal::Evaluation;

/// The two sides are taken this near each other, in standard errors.
const WIDTH: f64 = 1e-3;

/// Enough rounds to find and straddle the corners of a few parameters at once.
const ROUNDS: usize = 6;

/// Sweeps of coordinate descent for the weights: ample for so few.
const SWEEPS: usize = 100;

impl Refinement<'_> {
    /// Goes to the corner that the step crosses, if it turns down there, and blends the sides next to
    /// it. False if nothing changed.
    pub(super) fn straddle_corner(&mut self, search: &Maximiser) -> Result<bool> {
        let (mut sides, mut has_changed) = (vec![self.evaluation.clone()], false);
        for _ in 0..ROUNDS {
            let step = search.step(self)?;
            if step.size < CONVERGED / 4.0 {
                break;
            }
            let slope = self.slope_along(&step, &self.evaluation);
            let Some((probe, _)) = self.try_step(&step.shortened(WIDTH / step.size))? else { break };
            if self.slope_along(&step, &probe) < 0.5 * slope {
                sides.push(probe);
                self.blend(&sides, &step.covariance)?;
            } else if sides.len() == 1 && self.go_to_turn(&step)? {
                sides[0] = self.evaluation.clone();
            } else {
                break;
            }
            has_changed = true;
        }
        Ok(has_changed)
    }

    fn slope_along(&self, step: &NewtonStep, evaluation: &Evaluation) -> f64 {
        dot(&self.sums_of(evaluation).gradient, &step.direction)
    }

    /// If the whole step would lose height, finds by bisection where it turns down.
    fn go_to_turn(&mut self, step: &NewtonStep) -> Result<bool> {
        let (mut near, mut far, mut best) = (0.0, self.trusted_share(&step.direction), None);
        let (present, slope) = (self.log_likelihood(), self.slope_along(step, &self.evaluation));
        let whole = self.try_step(&step.shortened(far))?;
        if whole.is_none_or(|(end, log_likelihood)| {
            log_likelihood.is_no_worse_than(present) && self.slope_along(step, &end) > -0.5 * slope
        }) {
            return Ok(false);
        }
        while (far - near) * step.size > WIDTH / 2.0 {
            let middle = 0.5 * (near + far);
            match self.try_step(&step.shortened(middle))? {
                Some((trial, log_likelihood))
                    if log_likelihood.is_no_worse_than(present) && self.slope_along(step, &trial) > 0.0 =>
                {
                    (near, best) = (middle, Some(trial));
                }
                _ => far = middle,
            }
        }
        Ok(best.map(|trial| self.accept(trial, near * step.size)).is_some())
    }

    /// Takes the weighted mean of the `sides` whose slope is least, in the metric of `covariance`.
    fn blend(&mut self, sides: &[Evaluation], covariance: &Matrix) -> Result<()> {
        let slopes: Vec<Vec<f64>> = sides.iter().map(|side| self.sums_of(side).gradient).collect();
        let gram =
            Matrix::from_fn(sides.len(), sides.len(), |i, j| dot(&slopes[i], &covariance.apply(&slopes[j])));
        let mut weights: Vec<f64> = (0..sides.len()).map(|i| f64::from(i == 0)).collect();
        for (i, j) in (0..SWEEPS).flat_map(|_| (0..sides.len()).flat_map(|i| (0..i).map(move |j| (i, j)))) {
            let pull = dot(gram.column(j), &weights) - dot(gram.column(i), &weights);
            let stiffness = gram[(i, i)] + gram[(j, j)] - 2.0 * gram[(i, j)];
            let moved =
                if stiffness > 0.0 { (pull / stiffness).min(weights[j]).max(-weights[i]) } else { 0.0 };
            (weights[i], weights[j]) = (weights[i] + moved, weights[j] - moved);
        }
        self.evaluation = sides[0].blended(&self.model, sides, &weights)?;
        let layout = &self.model.layout;
        let jumps = |k: usize| {
            let moves_a_corner =
                |variable| self.model.code.kinks.iter().any(|corner| corner.contains(&variable));
            let jump = slopes.iter().map(|slope| (slope[k] - slopes[0][k]).abs()).fold(0.0, f64::max);
            layout.variable(layout.free[k].slot).is_some_and(moves_a_corner)
                && jump * covariance[(k, k)].sqrt() > CONVERGED / 4.0
        };
        self.corner = Some((0..layout.free.len()).map(jumps).collect());
        Ok(())
    }

    /// For each of the reported entries.
    pub fn on_corner(&self) -> Vec<bool> {
        self.reported().into_iter().map(|k| self.corner.as_ref().is_some_and(|jumps| jumps[k])).collect()
    }
}
