//! Deciding between starts that lead to different maxima.

use super::model::Model;
use super::modes::{self, Mode, Patience};
use super::prior::Prior;
use super::problem::Problem;
use super::stochastic::Stochastic;
use crate::Result;
use crate::expr::{Panel, Registers};
use crate::linalg::Matrix;
use crate::runtime::{Monitor, Seed};
use crate::saem::{Run, Schedule};
use crate::simd::Lanes;

/// The maximum that the user's own start leads to is kept unless another's log-likelihood is higher
/// by this much. Mirror images, such as absorption and elimination swapped, often differ by less,
/// and then only the user knows which is meant.
pub const HOME_ADVANTAGE: f64 = 10.0;

/// The subjects on whom starts are compared.
pub fn jury(problem: &Problem) -> Vec<usize> {
    problem.spread_of_subjects(64)
}

/// Laplace's approximation to the jury's log-likelihood. `states` has a column of latent variables for each.
pub fn merit(model: &Model, theta: &[f64], states: &Matrix) -> Result<f64> {
    let Some(prior) = Prior::new(&model.layout, theta) else { return Ok(f64::NEG_INFINITY) };
    let (panel, mut means) = (Panel::new(&model.table, jury(model.problem)), Lanes::default());
    model.fill_variables(theta, &panel.subjects, &mut means);
    let mut variables = means.clone();
    (0..states.columns()).for_each(|lane| variables.set_lane(lane, states.column(lane)));
    let search = (Patience { steps: 20, tolerance: 1e-2 }, &modes::none_known as _);
    let modes = modes::find(model, &prior, &panel, (&variables, &means), search, &mut Registers::default())?;
    Ok(modes.iter().map(Mode::log_mass).sum())
}

/// The merit that a short run on the jury reaches from `start`.
pub fn trial(problem: &Problem, start: &[f64], seed: Seed, monitor: &Monitor) -> Result<f64> {
    let (model, theta) = Model::at(problem, start, monitor)?;
    let subjects = jury(problem);
    let stochastic = Stochastic::new(&model, &subjects, None, &theta);
    let schedule = Schedule { iterations: Some((24, 8)), steps: None, is_final: false };
    let run = Run::new(&stochastic, stochastic.blocks(seed)?, &theta, &schedule, monitor)?;
    merit(&model, &run.estimate(), &stochastic.states(&run))
}
