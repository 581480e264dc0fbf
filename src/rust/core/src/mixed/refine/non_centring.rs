//! The choice of parameters that get partial non-centring, which
//! [`crate::mixed::parameters::PartialNonCentring`] describes.
//!
//! A grid is accurate enough to bear the cancellation in Louis' formula, so this is for sampled integrals alone.
//! Without it, a five-effect assay takes 17 times the work and misses its target.

use super::Objective;
use crate::Result;
use crate::estimate::NewtonStep;
use crate::log::Decision;
use crate::mixed::specification::Slot;

/// A parameter shifts the random effects once Louis' formula subtracts this many times the information that it leaves.
const CANCELLATION: f64 = 10.0;

/// Adds the parameters whose information has come to cancel too much, and integrates again if there are any.
pub fn shift_effects(objective: &mut Objective, step: &NewtonStep) -> Result<Option<Decision>> {
    let Objective { model, integrator, .. } = &*objective;
    if !integrator.is_sampling() || !model.problem.capabilities.has_exact_derivatives {
        return Ok(None);
    }
    let layout = &model.layout;
    let is_mu_referenced =
        |variable| model.code.offsets.iter().any(|offsets| offsets.referenced.contains(&variable));
    let can_shift = |slot: &usize| {
        layout.variable(*slot).is_some_and(|variable| {
            layout.variable_locals.contains(&variable)
                && !layout.non_centring.parameters.contains(&variable)
                && !is_mu_referenced(variable)
                && layout.can_shift_effects(variable)
        })
    };
    let added: Vec<usize> = cancelling_coefficients(objective, step).into_iter().filter(can_shift).collect();
    // An effect that moves a kink would leave a term out of the second derivatives.
    let can_be_shifted = |&effect: &usize| {
        layout.is_differentiated_centred(effect)
            && layout.mean_local(effect).is_some()
            && !model.code.kinks.iter().flatten().any(|&variable| Some(variable) == layout.target(effect))
    };
    let effects: Vec<usize> = (0..layout.dimension).filter(can_be_shifted).collect();
    let Some(&first) = added.first().filter(|_| !effects.is_empty()) else { return Ok(None) };
    let shifts = |variable: &usize| {
        layout.non_centring.parameters.contains(variable)
            || added.iter().any(|&slot| layout.variable(slot) == Some(*variable))
    };
    let parameters = layout.variable_locals.iter().copied().filter(shifts).collect();
    objective.change_layout(layout.partially_non_centred(parameters, effects))?;
    Ok(Some(Decision::about(
        first,
        "partially non-centre",
        "has information that mostly cancels in Louis' formula",
    )))
}

/// The slots of the coefficients whose cancellation exceeds [`CANCELLATION`].
fn cancelling_coefficients(objective: &Objective, step: &NewtonStep) -> Vec<usize> {
    let Objective { model, evaluation, .. } = objective;
    // A direction that is lost in the noise has no variance in the step's covariance, so the scores give it one.
    let mut covariance = step.covariance.clone();
    for (k, information) in evaluation.sums.score.diagonal().into_iter().enumerate() {
        covariance[(k, k)] = covariance[(k, k)].max(information.recip());
    }
    let slots = model.layout.free.iter().map(|free| free.slot);
    slots
        .zip(evaluation.cancellations(model, &covariance))
        .filter(|&(slot, ratio)| {
            ratio > CANCELLATION && matches!(model.layout.kind(slot), Slot::Coefficient { .. })
        })
        .map(|(slot, _)| slot)
        .collect()
}
