//! Setting a model against its data: residuals that allow for the random effects, and draws that allow for
//! the estimates' uncertainty.

mod conditional;
mod discrepancies;
mod tree_factor;
mod uncertainty;

pub use conditional::{Linearised, linearise};
pub use discrepancies::{Marks, npde};
pub use uncertainty::{simulate_each, standard_normals};
