//! Nonlinear and generalised mixed-effects models, a folder for each stage of the work.

mod checks;
mod classes;
mod design;
mod fit;
mod marginal;
mod maxima;
mod model;
mod parameters;
mod refine;
mod results;
mod start;
mod stochastic;
#[cfg(test)]
mod tests;

pub use checks::{Linearised, Marks, linearise, npde, simulate_each, standard_normals};
pub use design::{Arm, Drawn, expected_information, simulate, simulate_studies};
pub use fit::{climb, evaluate, fit, subject_terms};
pub use model::{
    Block, Bound, ErrorModel, Hazard, Level, Predictions, Problem, Records, Response, Sequel, Specification,
    Term, predict,
};
pub use parameters::Classes;
pub use results::Fit;
