//! The likelihood of a model without random effects, perhaps with latent classes. Nothing is integrated, so
//! subjects are evaluated many at a time, one in each lane.

mod terms;

pub use terms::{Terms, class_scores};

use super::Evaluation;
use crate::expr::{Panel, Registers};
use crate::integrate::LARGEST_DERIVATIVE;
use crate::linalg::{Matrix, add_scaled, triangle};
use crate::mixed::model::Model;
use crate::runtime::map_each;
use crate::simd::Lanes;
use crate::{Error, Result};

/// The panels are cut into about this many tasks, each of which reuses its memory.
const TASKS: usize = 16;

/// The fewest panels in a task where each subject has one row. More rows allow fewer panels.
const LIGHT_PANELS: usize = 4;

/// A task's results: values subject after subject, and the packed total information.
#[derive(Default)]
struct TaskSums {
    log_likelihoods: Vec<f64>,
    probabilities: Vec<f64>,
    scores: Vec<f64>,
    observed: Vec<f64>,
}

/// [`Lanes::softmax`], which gives the logarithms of the sums.
pub fn normalise(logs: &mut Lanes) -> Vec<f64> {
    let mut log_sums = Vec::new();
    logs.softmax(&mut log_sums);
    log_sums
}

pub fn evaluate(model: &Model, working: &[f64]) -> Result<Evaluation> {
    let (problem, count, panels) = (model.problem, model.layout.free.len(), model.all_panels());
    let fewest = LIGHT_PANELS * problem.subjects() / model.table.observed.len();
    let mut tasks: Vec<&[Panel]> = panels.chunks(panels.len().div_ceil(TASKS).max(fewest)).collect();
    let is_shared = model.is_worth_sharing(problem.subjects()) && tasks.len() > 1;
    let parts = map_each(&mut tasks, is_shared, |task| part(model, working, task))?;
    let joined = |of: fn(&TaskSums) -> &[f64]| parts.iter().map(of).collect::<Vec<_>>().concat();
    let scores = Matrix::from_values(count, problem.subjects(), joined(|part| &part.scores));
    let probabilities = Matrix::from_values(
        model.layout.classes.count,
        problem.subjects(),
        joined(|part| &part.probabilities),
    );
    let mut observed = vec![0.0; triangle(count)];
    parts.iter().for_each(|part| add_scaled(&mut observed, 1.0, &part.observed));
    Evaluation::from_sums(
        model,
        working,
        joined(|part| &part.log_likelihoods),
        probabilities,
        scores,
        &observed,
    )
}

fn part(model: &Model, working: &[f64], panels: &[Panel]) -> Result<TaskSums> {
    let (problem, count, mut terms) = (model.problem, model.layout.free.len(), Terms::default());
    let mut registers = Registers::default();
    let subjects: usize = panels.iter().map(|panel| panel.subjects.len()).sum();
    let mut part = TaskSums {
        log_likelihoods: Vec::with_capacity(subjects),
        probabilities: Vec::with_capacity(subjects * model.layout.classes.count),
        scores: Vec::with_capacity(subjects * count),
        observed: vec![0.0; triangle(count)],
    };
    for panel in panels {
        terms.run(model, &model.code.by_locals, panel, working, &mut registers)?;
        let log_likelihoods = terms.weigh();
        terms.clear_derivatives(|weight, _| weight > 0.0);
        terms.add_complete(model, &mut vec![0.0; count], &mut part.observed);
        let first = part.scores.len();
        terms.scores(model, &mut part.observed).append_to(&mut part.scores);
        let is_sound = |lane: usize| {
            let scores = &part.scores[first + lane * count..][..count];
            scores.iter().fold(log_likelihoods[lane].is_finite(), |all, score| {
                all & (score.abs() < LARGEST_DERIVATIVE)
            })
        };
        if let Some(lane) = (0..log_likelihoods.len()).find(|&lane| !is_sound(lane)) {
            let record = problem.record_numbers[problem.table.starts[panel.subjects[lane]]];
            return Err(Error::NotFinite { record });
        }
        terms.weights.append_to(&mut part.probabilities);
        part.log_likelihoods.extend(log_likelihoods);
    }
    Ok(part)
}
