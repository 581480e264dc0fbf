//! The parameter vector as the maximiser holds it: its scales, and how it enters each subject's likelihood.

mod boundaries;
mod constraints;
mod derivatives;
mod layout;
mod locals;
mod log_prior;
mod membership;
mod non_centring;
mod prior;
mod scales;
mod steps;

pub use super::specification::Slot;
pub use constraints::{Constraint, Constraints};
pub use derivatives::HeldEntries;
pub use layout::{Form, Free, Layout, Loading};
pub use locals::multiplier;
pub use log_prior::LogPrior;
pub use membership::normalise;
pub use non_centring::PartialNonCentring;
pub use prior::Prior;
pub use scales::{SATURATED, pivot_order};
