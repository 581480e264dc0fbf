//! Finite mixtures, whose likelihood, scores and information are exact sums over the classes.
//!
//! One driver fits every [`Family`] of mixtures: `optimiser` goes from one start to a local maximum, `search`
//! chooses among many starts, and `fit` reports the result. [`univariate`] and [`multivariate`] each supply a
//! fast pass over the data, and starting values.

mod family;
mod fit;
pub mod multivariate;
mod optimiser;
mod search;
pub mod univariate;

pub use family::{Family, Rows};
pub use fit::{Fit, evaluate, fit};
pub use optimiser::Optimiser;

/// Values simulated between checks for an interrupt: about a millisecond's worth.
const DRAWS_PER_CHECK: usize = 1 << 16;

/// The index at which the cumulative sum of `chances` first exceeds `threshold`.
fn pick(mut chances: impl Iterator<Item = f64>, mut threshold: f64) -> Option<usize> {
    chances.position(|chance| {
        threshold -= chance;
        threshold < 0.0
    })
}

fn outside() -> crate::Error {
    crate::Error::Parameters("The values lie outside the mixture's parameter space.".into())
}
