//! Nonlinear and generalised mixed-effects models, a folder for each stage of the work.

mod checks;
mod classes;
mod description;
mod design;
mod fit;
pub mod forecast;
mod marginal;

mod model;
mod mu_referencing;
mod multistart;
mod parameters;
mod problem;
mod refine;
mod results;
mod specification;
mod start;
mod stochastic;
#[cfg(test)]
mod tests;

pub use checks::{
    LikelihoodApproximation, Linearised, Marks, Standardised, SubjectApproximation, approximate, linearise,
    npde, simulate_each, standard_normals, standardise,
};
pub use description::{
    Description, Input, Parameter, ParameterMap, Reference, Role, Scale, StatedPrior, find_references,
};
pub use design::{
    Arm, Budget, Drawn, Method, Streams, candidate_information, expected_information, simulate,
    simulate_studies, simulated_latents,
};
pub use fit::{SubjectTerms, climb, evaluate, fit, subject_terms};
pub use model::{Predictions, predict};
pub use problem::{Level, Problem};
pub use results::Fit;
pub use specification::{
    AfterEvent, Block, Bound, Classes, Correlation, CorrelationKind, Density, ErrorModel, Hazard, Penalty,
    Records, Response, Specification, Strata, Term, VarianceFunction,
};
