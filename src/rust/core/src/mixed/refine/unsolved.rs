//! The subjects for whom the solver of differential equations fails where it matters.
//!
//! An integral takes the likelihood for zero where the solver fails. That is harmless only in the far tails.

use super::Objective;
use crate::expr::{Registers, Subjects};
use crate::linalg::add_scaled;
use crate::mixed::marginal::Integral;
use crate::mixed::parameters::Prior;
use crate::simd::Lanes;
use crate::{Result, Unsolved};

/// Failures are looked for along each axis through a subject's mode, at points so many deviations apart.
const POINTS_PER_RAY: usize = 16;
const POINT_SPACING: f64 = 0.4;

/// A failure matters if the point before it has a log-density within this of the mode's.
const NOT_NEGLIGIBLE: f64 = 7.0;

/// The subjects whose equations fail at values of the random effects that would have had weight.
pub fn unsolved(objective: &Objective) -> Result<Vec<Unsolved>> {
    if !objective.model.monitor.has_seen_failures() || objective.model.layout.dimension == 0 {
        return Ok(Vec::new());
    }
    let mut registers = Registers::default();
    let integrals = objective.evaluation.integrals.iter();
    integrals.filter_map(|integral| first_failure(objective, integral, &mut registers).transpose()).collect()
}

/// Walks outward from a subject's mode along each axis, one lane for each point.
fn first_failure(
    objective: &Objective,
    integral: &Integral,
    registers: &mut Registers,
) -> Result<Option<Unsolved>> {
    let Objective { model, evaluation, .. } = objective;
    let (subject, mode) = (integral.subject, &integral.modes[0]);
    let dimension = model.layout.dimension;
    let working = model.layout.classes.view(evaluation.likeliest(subject).0, &evaluation.working);
    let prior = Prior::required(&model.layout, &working)?;
    let mut variables = Lanes::default();
    model.fill_variables(&working, &vec![subject; 2 * dimension * POINTS_PER_RAY], &mut variables);
    let mean = variables.lane(0);
    let covariance = mode.factor.inverse_factored();
    let mut log_priors = Vec::new();
    for lane in 0..variables.count() {
        let ray = lane / POINTS_PER_RAY;
        let axis = ray / 2;
        let distance = [1.0, -1.0][ray % 2] * POINT_SPACING * (lane % POINTS_PER_RAY) as f64;
        let mut point = mode.location.clone();
        add_scaled(&mut point, distance / covariance[(axis, axis)].sqrt(), covariance.column(axis));
        variables.set_lane(lane, &point);
        add_scaled(&mut point, -1.0, &mean[..dimension]);
        log_priors.push(prior.log_density_at_mean - 0.5 * prior.precision.quadratic_form(&point));
    }
    let mut out = Lanes::default();
    let failures = model.run(&model.code.value, Subjects::One(subject), &variables, registers, &mut out)?;
    let has_weight = |lane: usize| log_priors[lane] + out[0][lane] > mode.log_density - NOT_NEGLIGIBLE;
    let first = failures
        .into_iter()
        .find(|failure| failure.lane % POINTS_PER_RAY > 0 && has_weight(failure.lane - 1));
    Ok(first.map(|failure| model.unsolved(model.table.starts[subject], failure)))
}
