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

pub use design::{Arm, Drawn, expected_information, simulate, simulate_studies};
pub use fit::{Fit, evaluate, fit};
pub use model::{
    Block, ErrorModel, Hazard, Level, Predictions, Problem, Records, Response, Sequel, Specification, Term,
    predict,
};
