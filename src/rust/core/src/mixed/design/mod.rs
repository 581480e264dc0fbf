//! What a model implies before there are responses: simulated data, and the expected information.

mod batch;
mod events;
mod expected;
mod linear;
mod simulate;

pub use events::Drawn;
pub use expected::{Arm, Budget, expected_information};
pub use simulate::{simulate, simulate_studies};
