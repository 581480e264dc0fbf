//! The parameter vector as the maximiser holds it: its scales, and how it enters each subject's likelihood.

mod boundaries;
mod derivatives;
mod layout;
mod locals;
mod membership;
mod non_centring;
mod prior;
mod scales;
mod steps;
mod ties;

pub use super::model::conditioned_basis;
pub use super::specification::{Classes, Slot};
pub use layout::{Form, Free, Layout, Loading};
pub use locals::multiplier;
pub use membership::normalise;
pub use non_centring::PartialNonCentring;
pub use prior::Prior;
pub use scales::{SATURATED, pivot_order};
