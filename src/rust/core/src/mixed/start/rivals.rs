//! Deciding between starts that lead to different maxima.

use crate::Result;
use crate::expr::{Panel, Registers};
use crate::integrate::Mode;
use crate::linalg::Matrix;
use crate::mixed::marginal::modes::{self, Patience};
use crate::mixed::model::Model;
use crate::mixed::model::Problem;
use crate::mixed::parameters::Prior;
use crate::mixed::stochastic::Stochastic;
use crate::runtime::{Monitor, Seed};
use crate::saem::{Run, Schedule};
use crate::simd::Lanes;

/// The maximum that the user's own start leads to is kept unless another's log-likelihood is higher
/// by this much. Mirror images, such as absorption and elimination swapped, often differ by less,
/// and then only the user knows which is meant.
pub const HOME_ADVANTAGE: f64 = 10.0;

/// The subjects on whom starts are compared.
pub fn subsample(problem: &Problem) -> Vec<usize> {
    problem.spread_of_subjects(64)
}

/// Laplace's approximation to the subsample's log-likelihood. `states` has a column of latent variables for each.
pub fn laplace_log_likelihood(model: &Model, theta: &[f64], states: &Matrix) -> Result<f64> {
    let Some(prior) = Prior::new(&model.layout, theta) else { return Ok(f64::NEG_INFINITY) };
    let (panel, mut means) = (Panel::new(&model.table, subsample(model.problem)), Lanes::default());
    model.fill_variables(theta, &panel.subjects, &mut means);
    let mut variables = means.clone();
    (0..states.columns()).for_each(|lane| variables.set_lane(lane, states.column(lane)));
    let search = (Patience { steps: 20, tolerance: 1e-2 }, &modes::none_known as _);
    let modes = modes::find(model, &prior, &panel, (&variables, &means), search, &mut Registers::default())?;
    Ok(modes.iter().map(Mode::log_mass).sum())
}

/// The height that a short run on the subsample reaches from `start`.
pub fn trial(problem: &Problem, start: &[f64], seed: Seed, monitor: &Monitor) -> Result<f64> {
    let (model, theta) = Model::at(problem, start, monitor)?;
    let subjects = subsample(problem);
    let stochastic = Stochastic::new(&model, &subjects, None, &theta);
    let schedule = Schedule { iterations: Some((24, 8)), steps: None, is_final: false };
    let run = Run::new(&stochastic, stochastic.cohorts(seed)?, &theta, &schedule, monitor)?;
    laplace_log_likelihood(&model, &run.estimate(), &stochastic.states(&run))
}
