//! Maximum likelihood and Fisher information for latent-variable models.
//!
//! The information is the sum of the outer products of the subjects' scores (Delattre and Kuhn).
//! This crate holds the statistics and knows nothing of R.

#![deny(unsafe_code)]

pub mod distribution;
pub mod dynamics;
mod error;
pub mod estimate;
pub mod expr;
pub mod fitting;
pub mod formula;
pub mod information;
pub mod integrate;
pub mod linalg;
pub mod log;
pub mod mixed;
pub mod mixture;
pub mod runtime;
pub mod saem;
pub mod simd;
pub mod special;
pub mod transform;

pub use error::{Cause, Error, Result, Unsolved};
