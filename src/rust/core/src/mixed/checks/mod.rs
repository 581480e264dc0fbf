//! Setting a model against its data: residuals that allow for the random effects, draws that allow for
//! the estimates' uncertainty, and other programs' approximations of the likelihood.

mod conditional;
mod discrepancies;
mod joint_modes;
mod objective;
mod standardised;
mod tree_factor;
mod uncertainty;

pub use conditional::{Linearised, linearise};
pub use discrepancies::{Marks, npde};
pub use objective::{LikelihoodApproximation, SubjectApproximation, approximate};
pub use standardised::{Standardised, standardise};
pub use uncertainty::{simulate_each, standard_normals};
