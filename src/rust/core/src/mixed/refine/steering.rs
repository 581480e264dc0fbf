//! Choosing the coefficients and weak effects that the subjects' parameters follow. See [`crate::mixed::parameters::Steering`].

use super::Refinement;
use crate::Result;
use crate::estimate::NewtonStep;
use crate::mixed::parameters::{Free, Slot};

/// A coefficient leads once Louis' formula takes off this many times the information that it leaves.
const CANCELLATION: f64 = 10.0;

impl Refinement<'_> {
    /// For sampling alone, since a grid is exact enough to bear the cancellation. True if the leaders changed.
    pub(super) fn steer(&mut self, step: &NewtonStep) -> Result<bool> {
        let (model, layout) = (&self.model, &self.model.layout);
        if !self.integrator.is_sampling() || !model.problem.capabilities.has_exact_derivatives {
            return Ok(false);
        }
        // A direction that is lost in the noise has no variance in the step's covariance.
        let (mut covariance, scores) = (step.covariance.clone(), &self.evaluation.sums.score);
        (0..scores.rows()).for_each(|k| covariance[(k, k)] = covariance[(k, k)].max(scores[(k, k)].recip()));
        let cancellations = self.evaluation.cancellations(model, &covariance);
        let is_coefficient = |slot: usize| matches!(layout.kind(slot), Slot::Coefficient { .. });
        let should_lead = |variable: usize| {
            let is_own =
                |free: &Free| is_coefficient(free.slot) && layout.variable(free.slot) == Some(variable);
            model.code.offsets.as_ref().is_none_or(|offsets| !offsets.riders.contains(&variable))
                && layout.can_lead(variable)
                && layout
                    .free
                    .iter()
                    .zip(&cancellations)
                    .any(|(free, &own)| is_own(free) && own > CANCELLATION)
        };
        let leads = |variable: &usize| layout.steering.leaders.contains(variable) || should_lead(*variable);
        let leaders: Vec<usize> = layout.variable_locals.iter().copied().filter(leads).collect();
        // Moving a corner would leave a term out of the second derivatives.
        let can_follow = |&effect: &usize| {
            let variable = layout.variable_of[layout.random[effect]];
            layout.is_held_still(effect)
                && layout.mean_local(effect).is_some()
                && !model.code.corners.iter().flatten().any(|&own| Some(own) == variable)
        };
        let followers: Vec<usize> = (0..layout.dimension).filter(can_follow).collect();
        if leaders == layout.steering.leaders || followers.is_empty() {
            return Ok(false);
        }
        self.model = model.with_layout(layout.steered(leaders, followers))?;
        self.integrate_again(false).map(|()| true)
    }
}
