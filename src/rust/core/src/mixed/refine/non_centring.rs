//! Choosing the coefficients and weak effects that the subjects' parameters follow. See [`crate::mixed::parameters::PartialNonCentring`].

use super::Refinement;
use crate::Result;
use crate::estimate::NewtonStep;
use crate::linalg::Matrix;
use crate::mixed::parameters::{Form, Free, Layout, Slot};

/// A coefficient leads once Louis' formula takes off this many times the information that it leaves.
const CANCELLATION: f64 = 10.0;

/// Pins are cheaper than steering, and exact however curved a subject's likelihood is. So they stay up to this
/// cancellation, and beyond it unless steering divides the error by this.
const PINS_BEAR: f64 = 100.0;
const UNPINNING_GAIN: f64 = 1.5;

/// The error of sampling falls as this power of the points.
const SAMPLING_ORDER: f64 = 0.7;

impl Refinement<'_> {
    /// For sampling alone, since a grid is exact enough to bear the cancellation. True if the leaders changed.
    pub(super) fn steer(&mut self, step: &NewtonStep) -> Result<bool> {
        let (model, layout) = (&self.model, &self.model.layout);
        if !self.integrator.is_sampling() || !model.problem.capabilities.has_exact_derivatives {
            return Ok(false);
        }
        let covariance = self.wary_covariance(step);
        let cancellations = self.evaluation.cancellations(model, &covariance);
        let is_cancelled = |variable: usize| {
            let is_own = |free: &Free| {
                matches!(layout.kind(free.slot), Slot::Coefficient { .. })
                    && layout.variable(free.slot) == Some(variable)
            };
            layout.free.iter().zip(&cancellations).any(|(free, &own)| is_own(free) && own > CANCELLATION)
        };
        // Moving a corner would leave a term out of the second derivatives.
        let is_smooth =
            |effect: usize| !model.code.kinks.iter().flatten().any(|&own| Some(own) == layout.target(effect));
        let worst = cancellations.iter().copied().fold(1.0, f64::max);
        let should_unpin = |block: usize| {
            let effects = || layout.blocks[block].clone();
            matches!(&layout.forms[block], Form::NonCentred(order) if order.len() > 1)
                && !self.keeps_pins
                && worst > PINS_BEAR
                && layout.inner.is_empty()
                && layout.copies[block] == 1
                && effects().all(|effect| is_smooth(effect) && layout.mean_local(effect).is_some())
                && effects().filter_map(|effect| layout.target(effect)).any(is_cancelled)
        };
        let blocks = (0..layout.blocks.len())
            .filter(|&own| layout.non_centring.blocks.contains(&own) || should_unpin(own));
        let new = layout.with_shifted_blocks(blocks.collect());

        let is_rider = |variable: usize| {
            model.code.offsets.as_ref().is_some_and(|own| own.referenced.contains(&variable))
        };
        let leads = |&variable: &usize| {
            layout.non_centring.parameters.contains(&variable)
                || (0..new.dimension).any(|own| new.shifts_latent(own) && new.target(own) == Some(variable))
                || (is_cancelled(variable) && !is_rider(variable) && new.can_shift_effects(variable))
        };
        let leaders: Vec<usize> = layout.variable_locals.iter().copied().filter(leads).collect();
        let can_follow = |&effect: &usize| {
            (new.is_differentiated_centred(effect) || new.shifts_latent(effect))
                && new.mean_local(effect).is_some()
                && is_smooth(effect)
        };
        let followers: Vec<usize> = (0..layout.dimension).filter(can_follow).collect();
        if (&leaders, &new.non_centring.blocks)
            == (&layout.non_centring.parameters, &layout.non_centring.blocks)
            || followers.is_empty()
        {
            return Ok(false);
        }
        let (is_unpinning, partially_non_centred) = (
            new.non_centring.blocks != layout.non_centring.blocks,
            new.partially_non_centred(leaders, followers),
        );
        if !is_unpinning {
            self.model = model.with_layout(partially_non_centred)?;
            return self.integrate_again(false).map(|()| true);
        }
        let recentred = layout.clone();
        self.keeps_pins = !self.try_layout(partially_non_centred, &covariance, UNPINNING_GAIN)?;
        self.before_unpinning = (!self.keeps_pins).then_some(recentred);
        Ok(true)
    }

    /// What made pins fail may have passed on the way to the maximum. True if they were tried again.
    pub(super) fn retry_pins(&mut self, step: &NewtonStep) -> Result<bool> {
        let Some(layout) = self.before_unpinning.take() else { return Ok(false) };
        let recentred = self.pins(&layout, &self.mean_information(None));
        let covariance = self.wary_covariance(step);
        self.keeps_pins =
            self.try_layout(Layout { recentred, ..layout }, &covariance, UNPINNING_GAIN.recip())?;
        Ok(true)
    }

    /// A direction that is lost in the noise has no variance in a step's own.
    fn wary_covariance(&self, step: &NewtonStep) -> Matrix {
        let (mut covariance, scores) = (step.covariance.clone(), &self.evaluation.sums.score);
        (0..scores.rows()).for_each(|k| covariance[(k, k)] = covariance[(k, k)].max(scores[(k, k)].recip()));
        covariance
    }

    /// Changes to a `layout` if that divides by `gain` the error that a given amount of work leaves.
    fn try_layout(&mut self, layout: Layout, covariance: &Matrix, gain: f64) -> Result<bool> {
        let error = |this: &Self| {
            this.evaluation.cancellation(&this.model, covariance) * this.point_cost().powf(SAMPLING_ORDER)
        };
        let (before, trial) = (error(self), self.model.with_layout(layout)?);
        let present = (std::mem::replace(&mut self.model, trial), self.evaluation.clone(), self.drift);
        self.integrate_again(false)?;
        let is_better = gain * error(self) < before;
        if !is_better {
            (self.model, self.evaluation, self.drift) = present;
        }
        Ok(is_better)
    }
}
