//! What is known of single subjects, with the population's values held.
//!
//! One method serves every question. A subject's class and effects are drawn from their conditional
//! distribution given its measured rows (`draws`), and the model runs at each draw over the rows that are asked
//! for (`lanes`). A [`Question`] turns those rows into quantities, of which the caller takes the weighted draws
//! or a `summary`.

mod curves;
mod draws;
mod exposure;
mod lanes;
mod plausibility;
mod summary;

pub use curves::{ForecastCurves, Roles};
pub use draws::{EffectValues, Sampling, SubjectSampler, measured_records};
pub use exposure::{Exposure, panel_nodes};
pub use plausibility::Plausibility;
pub use summary::Quantities;

use crate::Result;
use crate::runtime::map_each;
use crate::simd::Lanes;
use draws::Sample;

/// Quantities that follow from a subject's class and effects.
pub trait Question: Sync {
    /// A row for each quantity, and a lane for each of the sample's draws.
    fn answer(&self, sample: &Sample) -> Result<Lanes>;
}

/// What `keep` makes of each subject's answers, in the caller's order.
pub fn ask<T: Send>(
    sampler: &SubjectSampler,
    question: &dyn Question,
    keep: impl Fn(Quantities) -> T + Sync,
) -> Result<Vec<T>> {
    let problem = sampler.problem;
    map_each(
        &mut problem.in_callers_order(|subject| subject),
        problem.capabilities.is_parallel,
        |&mut subject| {
            let sample = sampler.sample(subject)?;
            Ok(keep(Quantities { values: question.answer(&sample)?, weights: sample.weights() }))
        },
    )
}
