//! Nonlinear and generalised mixed-effects models, a folder for each stage of the work.

mod design;
mod fit;
mod marginal;
mod maxima;
mod model;
mod parameters;
mod refine;
mod start;
mod stochastic;
#[cfg(test)]
mod tests;

pub use design::{Arm, expected_information, simulate};
pub use fit::{Fit, evaluate, fit};
pub use model::{ErrorModel, Predictions, Problem, Records, Response, Specification, Term, predict};
