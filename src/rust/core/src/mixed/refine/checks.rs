//! Checks that the likelihood near the estimate is what its derivatives say: that it is bounded, has a finite
//! maximum, and is smooth.

use super::Objective;
use super::stopping::{NEAR, is_costly};
use crate::dynamics::Equations;
use crate::estimate::{CONVERGED, NewtonStep};
use crate::fitting::Edge;
use crate::information::{Covariances, Estimator};
use crate::log::Decision;
use crate::mixed::parameters::Slot;
use crate::{Error, Result};

/// Scores whose information is this many times less than the curvature are no chance shortfall.
const VANISHING_SCORES: f64 = 400.0;

/// One standard error from a maximum, a parabola has fallen by a half. A fall outside this range is no parabola's.
const PARABOLIC_FALL: std::ops::Range<f64> = 0.02..20.0;

/// Falls in this range, at the least effort, need no accurate look. That saves two thirds of a fit whose full block of
/// four effects is singular.
const PLAINLY_PARABOLIC: std::ops::Range<f64> = 0.15..10.0;

/// A fall this deep on one side is evidence enough. On the level side, so long a step carries the integrals'
/// errors into the other parameters.
const STEEP_FALL: f64 = 1000.0;

/// The step of the differences that check derivatives, in conditional standard errors.
const DIFFERENCE_STEP: f64 = 0.25;

/// A relative error of the curvature that moves a standard error by more than a per cent.
const CURVATURE_ERROR: f64 = 0.03;

/// An error of the slope that moves the estimate by this many standard errors.
const SLOPE_ERROR: f64 = 0.05;

/// Three errors of a slope by such differences, as a multiple of the log-likelihood's error.
const NOISE_MARGIN: f64 = 10.0;

/// Each zero that is predicted exactly adds one to the log-likelihood's slope in minus the log of the
/// additive standard deviation. Half of that is taken as the sign of one.
const SINGULAR_SLOPE: f64 = 0.5;

/// How far the log of that standard deviation is lowered to see whether the slope lasts.
const SINGULAR_PROBE: f64 = 10.0;

/// Fails once an additive standard deviation is on its way to zero, where responses of exactly zero make the
/// likelihood infinite.
pub fn refuse_exact_zeros(objective: &mut Objective) -> Result<()> {
    for (slot, floor) in objective.model.layout.endangered_deviations(objective.model.problem) {
        let Objective { model, evaluation, .. } = &*objective;
        let deviation = evaluation.working[slot];
        let entry = model.layout.free.iter().position(|free| free.slot == slot);
        if deviation.abs() > floor
            || entry.is_none_or(|k| evaluation.sums.gradient[k] * deviation > -SINGULAR_SLOPE)
        {
            continue;
        }
        let expected = evaluation.log_likelihood + SINGULAR_SLOPE * SINGULAR_PROBE;
        let mut lower = evaluation.working.clone();
        lower[slot] *= (-SINGULAR_PROBE).exp();
        // A lower bound keeps the likelihood finite.
        let is_allowed =
            objective.active_set.limits.iter().all(|limit| limit.violation(model, &lower) <= 0.0);
        if is_allowed && objective.try_at(&lower)?.is_some_and(|point| point.log_likelihood > expected) {
            return Err(Error::ExactZeros);
        }
    }
    Ok(())
}

/// For each estimated parameter, whether the likelihood keeps rising or stays level as it runs off to infinity,
/// as under separation (Albert and Anderson 1984). As many parameters are held as there are such directions, so
/// that the others have their limiting information.
pub fn hold_diverging(objective: &mut Objective) -> Result<Vec<bool>> {
    let entries = objective.estimated_entries();
    let mut unbounded = vec![false; entries.len()];
    loop {
        let found = find_diverging(objective)?;
        let Some(first) = found.iter().position(|&diverges| diverges) else { return Ok(unbounded) };
        unbounded.iter_mut().zip(found).for_each(|(flag, diverges)| *flag |= diverges);
        let slot = objective.model.layout.free[entries[first]].slot;
        objective.active_set.diverging.push(slot);
        let decision = Decision::about(slot, "hold", "has no finite estimate");
        objective.model.monitor.log(decision, objective.evaluation.log_likelihood);
    }
}

/// Far out, the scores vanish much faster than the curvature. That is only a suspicion, since a coefficient
/// that belongs to a single subject has no score either. A look one standard error to each side decides.
fn find_diverging(objective: &mut Objective) -> Result<Vec<bool>> {
    let step = objective.step()?;
    let change = objective.reparametrisation_in_basis()?;
    let Objective { model, evaluation, .. } = &*objective;
    let is_converged = step.size < CONVERGED;
    let covariances =
        Covariances::without_errors(&evaluation.sums, &evaluation.noise(model), &change, is_converged)?;
    let [score, observed] =
        [Estimator::Score, Estimator::Observed].map(|estimator| covariances.of(estimator));
    let sums = change.apply(&evaluation.sums);
    let mut diverging = vec![false; change.held.len()];
    let mut rough = None;
    for (k, entry) in objective.estimated_entries().into_iter().enumerate() {
        if step.size >= NEAR || observed.undetermined[k] || step.covariance[(entry, entry)] <= 0.0 {
            continue;
        }
        let has_vanishing_scores = match sums.subjects > diverging.len() as f64 {
            true => {
                score.undetermined[k] || score.matrix[(k, k)] > VANISHING_SCORES * observed.matrix[(k, k)]
            }
            false => sums.score[(k, k)] < sums.observed[(k, k)] / VANISHING_SCORES,
        };
        let layout = &objective.model.layout;
        let is_coefficient =
            matches!(layout.kind(layout.free[entry].slot), Slot::Coefficient { .. } | Slot::Odds);
        if has_vanishing_scores || (is_coefficient && !is_converged) {
            if is_costly(objective) {
                let rough = match &mut rough {
                    Some(rough) => rough,
                    None => rough.insert(objective.at_least_effort()?),
                };
                if falls_to_each_side(rough, &step, entry)?
                    .iter()
                    .all(|fall| PLAINLY_PARABOLIC.contains(fall))
                {
                    continue;
                }
            }
            let falls = falls_to_each_side(objective, &step, entry)?;
            let least = falls.iter().copied().fold(f64::INFINITY, f64::min);
            let is_too_steep = least > PARABOLIC_FALL.end || falls.iter().any(|&fall| fall > STEEP_FALL);
            diverging[k] =
                least < PARABOLIC_FALL.start || (has_vanishing_scores && is_coefficient && is_too_steep);
        }
    }
    Ok(diverging)
}

/// The falls of the log-likelihood one standard error to each side of an `entry`, with the others following it.
/// A side on which the likelihood is undefined is left out.
fn falls_to_each_side(objective: &mut Objective, step: &NewtonStep, entry: usize) -> Result<Vec<f64>> {
    let mut falls = Vec::new();
    for side in [1.0, -1.0] {
        let factor = side / step.covariance[(entry, entry)].sqrt();
        let probe: Vec<f64> = step.covariance.column(entry).iter().map(|x| factor * x).collect();
        let point = objective.try_at(&objective.moved(&probe))?;
        falls.extend(point.map(|point| objective.evaluation.log_likelihood - point.log_likelihood));
    }
    Ok(falls)
}

/// For each estimated parameter, whether its derivatives are wrong because it moves a jump or a kink of the
/// likelihood across the range of a random effect. Differences of the integrals tell.
pub fn not_smooth(objective: &mut Objective) -> Result<Vec<bool>> {
    objective.estimated_entries().into_iter().map(|k| has_wrong_derivatives(objective, k)).collect()
}

fn has_wrong_derivatives(objective: &mut Objective, k: usize) -> Result<bool> {
    let Objective { model, evaluation, active_set, .. } = &*objective;
    let (layout, sums) = (&model.layout, &evaluation.sums);
    let slot = layout.free[k].slot;
    let is_latent = |variable: &usize| *variable < layout.latents();
    let Some(variable) = layout.variable(slot).filter(|variable| !is_latent(variable)) else {
        return Ok(false);
    };
    let kinks: Vec<_> = model.code.kinks.iter().filter(|kink| kink.contains(&variable)).collect();
    let is_held = active_set.edge(slot) != Edge::Inside || active_set.diverging.contains(&slot);
    if kinks.is_empty() || is_held || layout.is_on_boundary(slot, &evaluation.working) {
        return Ok(false);
    }
    let (curvature, gradient) = (sums.observed[(k, k)], sums.gradient[k]);
    let unit = curvature.abs().max(sums.score[(k, k)]).sqrt().recip();
    let crosses_effects = kinks.iter().any(|kink| kink.iter().any(is_latent))
        || model.solved_equations().is_some_and(Equations::has_hidden_kinks);
    // A parameter with no derivative at all does nothing but move a jump.
    if unit.is_infinite() || !crosses_effects {
        return Ok(unit.is_infinite());
    }
    let count = layout.free.len();
    let mut probe = |length: f64| {
        let step: Vec<f64> = (0..count).map(|l| f64::from(l == k) * length).collect();
        objective.try_at(&objective.moved(&step))
    };
    let (Some(up), Some(down)) = (probe(DIFFERENCE_STEP * unit)?, probe(-DIFFERENCE_STEP * unit)?) else {
        return Ok(false);
    };
    // A central difference is the derivative's mean over the step. Simpson's rule gives that mean too, and its
    // distance from the midpoint rule bounds the error where a smooth likelihood is far from quadratic.
    let mismatch = |[low, high]: [f64; 2], [below, middle, above]: [f64; 3]| {
        let simpson = (below + 4.0 * middle + above) / 6.0;
        ((high - low) / (2.0 * DIFFERENCE_STEP * unit) - simpson).abs() - (simpson - middle).abs()
    };
    let slopes = [down.sums.gradient[k], gradient, up.sums.gradient[k]];
    let curvatures = [down.sums.observed[(k, k)], curvature, up.sums.observed[(k, k)]];
    let slope_error = mismatch([down.log_likelihood, up.log_likelihood], slopes) * unit;
    Ok(mismatch([-slopes[0], -slopes[2]], curvatures) * unit * unit > CURVATURE_ERROR
        || slope_error > SLOPE_ERROR + NOISE_MARGIN * up.log_likelihood_error)
}
