//! The maximisation step with latent classes, where EM's objective Q is taken for a quadratic in every
//! parameter.

use super::maximise::{DAMPING, MOST_HALVINGS, RESIDUAL_CHANGE};
use crate::Result;
use crate::linalg::{Matrix, lower_pairs, packed};
use crate::mixed::model::Model;
use crate::mixed::parameters::{Prior, Slot};
use crate::transform::Transform;

/// Each class's distribution of the latent variables.
pub fn priors(model: &Model, theta: &[f64]) -> Result<Vec<Prior>> {
    let (layout, classes) = (&model.layout, &model.layout.classes);
    (0..classes.count).map(|class| Prior::required(layout, &classes.view(class, theta))).collect()
}

/// Turns the packed complete-data information into a `curvature` that gives good steps far from the maximum.
/// Cross terms between coefficients and variances are dropped, standard deviations take the curvature of the
/// log scale, and transformed parameters are damped.
pub fn regularise(model: &Model, theta: &[f64], gradient: &[f64], curvature: &mut [f64]) {
    let (layout, specification) = (&model.layout, model.problem.specification);
    let is_coefficient: Vec<bool> =
        layout.free.iter().map(|free| matches!(layout.kind(free.slot), Slot::Coefficient { .. })).collect();
    for (k, l) in lower_pairs(layout.free.len()).filter(|&(k, l)| is_coefficient[k] != is_coefficient[l]) {
        curvature[packed(k, l)] = 0.0;
    }
    for (k, free) in layout.free.iter().enumerate() {
        if layout.is_root(free.slot) && theta[free.slot] != 0.0 {
            curvature[packed(k, k)] -= gradient[k] / theta[free.slot];
        } else if specification.transform(free.slot).is_some_and(|transform| transform != Transform::Identity)
        {
            curvature[packed(k, k)] += DAMPING;
        }
    }
}

/// The parameters after as much of Newton's step as can be trusted.
pub fn step(model: &Model, theta: &[f64], gradient: &[f64], curvature: &Matrix) -> Vec<f64> {
    let (problem, layout) = (model.problem, &model.layout);
    let mut step = curvature.solve_uphill(gradient);
    for (change, free) in step.iter_mut().zip(&layout.free) {
        let now = theta[free.slot];
        if layout.is_root(free.slot) || layout.is_variance(free.slot) {
            let new = (now + *change).min(RESIDUAL_CHANGE.1 * now).max(RESIDUAL_CHANGE.0 * now);
            *change = new.max(layout.deviation_floor(problem, free.slot)) - now;
        }
    }
    let trusted = layout.trusted_share(problem, theta, &step);
    let moved = |halvings: i32| {
        let (mut new, share) = (theta.to_vec(), trusted * 0.5f64.powi(halvings));
        layout.free.iter().zip(&step).for_each(|(free, change)| new[free.slot] += share * change);
        new
    };
    (0..MOST_HALVINGS)
        .map(moved)
        .find(|new| layout.dimension == 0 || priors(model, new).is_ok())
        .unwrap_or_else(|| theta.to_vec())
}
