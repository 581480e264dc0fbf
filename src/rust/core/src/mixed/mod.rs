//! Nonlinear and generalised mixed-effects models.

mod events;
mod expected;
mod external;
mod family;
mod fit;
pub mod layout;
mod likelihood;
mod linear;
pub mod model;
pub mod modes;
mod pk;
mod pooled;
pub mod prior;
mod problem;
mod program;
mod refine;
mod rivals;
mod rows;
mod scales;
mod simulate;
mod specification;
mod start;
mod stochastic;
#[cfg(test)]
mod tests;

pub use expected::{Arm, expected_information};
pub use family::{FAMILIES, Support};
pub use fit::{Fit, evaluate, fit};
pub use problem::Problem;
pub use rows::{Predictions, predict};
pub use simulate::simulate;
pub use specification::{
    ErrorModel, Events, ExternalFunction, Records, Response, Specification, Term, Transform,
};
