//! The parameter vector: its scales, and how it enters each subject's likelihood.

mod layout;
mod prior;
mod scales;

pub use layout::{Form, Layout, Slot, multiplier};
pub use prior::Prior;
pub use scales::pivot_order;
