//! The parameter vector: its scales, and how it enters each subject's likelihood.

mod basis;
mod classes;
mod conditioning;
mod derivatives;
mod layout;
mod non_centring;
mod prior;
mod scales;
mod ties;

pub use basis::Basis;
pub use classes::{Classes, normalise};
pub use conditioning::conditioned_basis;
pub use layout::{Form, Free, Layout, Loading, Slot, multiplier};
pub use non_centring::PartialNonCentring;
pub use prior::Prior;
pub use scales::{SATURATED, pivot_order};
