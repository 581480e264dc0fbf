//! The routines for single subjects, with the population's values held.

use crate::input::{Fields, damaged};
use crate::mixed::solve;
use crate::model::{description, records};
use crate::{output, session};
use extendr_api::prelude::*;
use latentfim_core::Result;
use latentfim_core::linalg::Matrix;
use latentfim_core::mixed;
use latentfim_core::mixed::forecast::{
    self, EffectValues, Exposure, ForecastCurves, Plausibility, Quantities, Question, Roles, Sampling,
    SubjectSampler,
};

/// Answers the input's `question` for each subject: with a summary if there are `probabilities`, and otherwise
/// with the weighted draws.
pub fn ask(input: &Fields, session: &List) -> Result<List> {
    let all = records(&input.fields("data")?)?;
    let translation = description(input)?.translate(&all)?;
    let vectors = input.columns("vectors")?;
    let vectors = &vectors.iter().map(|theta| translation.map.inward(theta)).collect::<Result<Vec<_>>>()?;
    let (is_measured, is_wanted) = (&input.flags("is_measured")?, &input.flags("is_wanted")?);
    if [is_measured.len(), is_wanted.len()] != [all.subject.len(); 2] {
        return Err(damaged("is_measured"));
    }
    let (name, seed) = (input.text("question")?, input.seed()?);
    let times = input.maybe("times", Fields::slice)?.unwrap_or_default();
    let probabilities = input.maybe("probabilities", Fields::slice)?;
    let roles = Roles { is_measured, is_wanted };
    let sampling = Sampling { vectors, is_measured, count: input.count("count")?, seed };
    let answers = session::run(session, |monitor, external| {
        let measured = translation.problem(forecast::measured_records(&all, is_measured), external)?;
        let problem = &translation.problem(all, external)?;
        let question: Box<dyn Question> = match name {
            "effects" => Box::new(EffectValues),
            "curves" => Box::new(ForecastCurves::new(problem, roles, None, monitor)?),
            "measurements" => Box::new(ForecastCurves::new(problem, roles, Some(seed), monitor)?),
            "exposure" => Box::new(Exposure::new(problem, times, monitor)?),
            "plausibility" => Box::new(Plausibility::new(problem, monitor)?),
            _ => return Err(damaged("question")),
        };
        forecast::ask(&SubjectSampler::new(problem, &measured, sampling, monitor)?, &*question, |found| {
            let effective = found.effective();
            match probabilities {
                Some(probabilities) => (found.summary(probabilities), Vec::new(), effective),
                None => {
                    let Quantities { values, weights } = found;
                    (
                        Matrix::from_fn(values.count(), values.rows(), |lane, row| values[row][lane]),
                        weights,
                        effective,
                    )
                }
            }
        })
    })?;
    Ok(list!(
        values = List::from_values(answers.iter().map(|answer| output::matrix(&answer.0))),
        weights = List::from_values(answers.iter().map(|answer| answer.1.clone())),
        effective = answers.iter().map(|answer| answer.2).collect::<Vec<_>>()
    ))
}

pub fn panel_nodes() -> List {
    list!(nodes = forecast::panel_nodes().to_vec())
}

/// The classes and effects of the simulation with this seed, or with one `branch` of it.
pub fn latents(input: &Fields, session: &List) -> Result<List> {
    let (replicates, seed) = (input.count("replicates")?, input.seed()?);
    let seed = input.maybe("branch", Fields::count)?.map_or(seed, |branch| seed.child(branch));
    let drawn = solve(input, session, |problem, _, theta, monitor| {
        mixed::simulated_latents(problem, theta, replicates, seed, monitor)
    })?;
    Ok(List::from_values(drawn.iter().map(|latents| {
        let classes: Vec<f64> = latents.classes.iter().map(|&class| class as f64 + 1.0).collect();
        list!(classes = classes, effects = List::from_values(latents.effects.iter().map(output::matrix)))
    })))
}
