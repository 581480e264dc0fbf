//! The stages of a fit, and what it returns.

use super::start::{self, rivals};
use crate::estimate::{CONVERGED, Maximiser};
use crate::fitting::{Diagnosis, Options, Stochastics};
use crate::information::{Accuracy, Inference};
use crate::linalg::Matrix;
use crate::mixed::model::Model;
use crate::mixed::model::Problem;
use crate::mixed::model::first_undefined_record;
use crate::mixed::refine::Refinement;
use crate::mixed::stochastic::Stochastic;
use crate::runtime::{Monitor, Seed};
use crate::saem::Run;
use crate::{Error, Result};

/// Subjects are in the caller's order, and parameters on the reported scale.
#[derive(Debug, Clone)]
pub struct Fit {
    /// Held entries included; everything else is about the free ones.
    pub theta: Vec<f64>,
    pub inference: Inference,
    /// A row per subject.
    pub scores: Matrix,
    /// The random effects' conditional means and standard deviations, a row per subject.
    pub effects: Matrix,
    pub effect_deviations: Matrix,
    /// Absent when nothing was integrated.
    pub log_likelihood: Option<f64>,
    pub diagnosis: Diagnosis,
    pub stochastics: Option<Stochastics>,
}

/// `start` is the whole reported vector, with NaN for variances that the data should give.
pub fn fit(problem: &Problem, start: &[f64], options: &Options, monitor: &Monitor) -> Result<Fit> {
    let starts = start::candidates(problem, start, options.seed.branch("start"), monitor)?;
    let run_from = |start: &[f64]| {
        let (model, theta) = Model::at(problem, start, monitor)?;
        approximate(&model, &theta, options).map(|outcome| (model, outcome))
    };
    let try_rivals = || -> Result<Vec<f64>> {
        starts[1..]
            .iter()
            .map(|start| rivals::trial(problem, start, options.seed.branch("trial"), monitor))
            .collect()
    };
    // The user's own start seldom loses, so its run does not wait for the trials.
    let (home, heights) = rayon::join(|| run_from(&starts[0]), try_rivals);
    let (mut model, mut outcome) = home?;
    if let Some((rival, height)) = starts[1..].iter().zip(heights?).max_by(|a, b| a.1.total_cmp(&b.1)) {
        let (subsample, (_, working, states)) = (rivals::subsample(problem), &outcome);
        let states =
            Matrix::from_fn(states.rows(), subsample.len(), |a, index| states[(a, subsample[index])]);
        if height > rivals::laplace_log_likelihood(&model, working, &states)? + rivals::HOME_ADVANTAGE {
            (model, outcome) = run_from(rival)?;
        }
    }
    let (mut rough, working, states) = outcome;
    if options.schedule.is_final {
        return Ok(rough);
    }
    let mut refinement = Refinement::new(model, &working, Some(&states), options.seed.branch("integration"))?;
    let mut search = refinement.maximiser();
    search.run(&mut refinement)?;
    Ok(Fit { stochastics: rough.stochastics.take(), ..conclude(refinement, Some(search))? })
}

/// The results at given values, with no search for the maximum.
pub fn evaluate(problem: &Problem, theta: &[f64], seed: Seed, monitor: &Monitor) -> Result<Fit> {
    let (model, working) = Model::at(problem, theta, monitor)?;
    let mut refinement = match Refinement::new(model, &working, None, seed) {
        Err(Error::NotFinite { .. }) => {
            let (model, working) = Model::at(problem, theta, monitor)?;
            return Err(Error::NotFinite { record: first_undefined_record(&model, &working)? });
        }
        other => other?,
    };
    refinement.sharpen()?;
    Ok(Fit { theta: theta.to_vec(), ..conclude(refinement, None)? })
}

/// Runs the stochastic approximation. Also returns its estimate on the working scale, and the chains' states.
fn approximate(model: &Model, theta: &[f64], options: &Options) -> Result<(Fit, Vec<f64>, Matrix)> {
    let (problem, layout) = (model.problem, &model.layout);
    let subjects = problem.everyone();
    let stochastic = Stochastic::new(model, &subjects, options.chains, theta);
    let run = Run::new(
        &stochastic,
        stochastic.cohorts(options.seed.branch("chains"))?,
        theta,
        &options.schedule,
        model.monitor,
    )?;
    let by_product = run.by_product();
    let change =
        layout.reparametrisation(problem.specification, &by_product.theta, &by_product.sums.gradient)?;
    let inference = Inference::new(&by_product.sums, &by_product, &change, false)?;
    let distance = run.distance_left(&by_product);
    let summaries = stochastic.summaries(&run, &by_product.theta);
    let map = layout.latent_to_effects(&by_product.theta);
    let (effects, effect_deviations) = tabulate_effects(
        problem,
        &summaries.iter().map(|s| (map.apply(&s.mean), map.sandwich(&s.covariance))).collect::<Vec<_>>(),
    );
    let states = stochastic.states(&run);

    let mut trace = run.trace;
    for ((estimate, score), observed) in trace.estimate.iter().zip(&mut trace.score).zip(&mut trace.observed)
    {
        for (k, slope) in layout.own_slopes(problem.specification, estimate).into_iter().enumerate() {
            (score[k], observed[k]) = (score[k] / (slope * slope), observed[k] / (slope * slope));
        }
    }
    for theta in &mut trace.theta {
        let reported = layout.to_reported(problem.specification, theta);
        *theta = layout.free.iter().map(|free| reported[free.slot]).collect();
    }
    let stochastics = Stochastics {
        sums: inference.sums.clone(),
        trace,
        chains: stochastic.chains(),
        is_exponential: model.code.is_exponential,
        effective_draws: problem.in_callers_order(|subject| summaries[subject].effective_draws),
    };
    let fit = Fit {
        theta: layout.to_reported(problem.specification, &by_product.theta),
        scores: tabulate_scores(problem, &change.jacobian, &by_product.scores),
        effects,
        effect_deviations,
        log_likelihood: None,
        diagnosis: Diagnosis::stochastic(&inference, distance),
        inference,
        stochastics: Some(stochastics),
    };
    Ok((fit, by_product.theta, states))
}

fn conclude(mut refinement: Refinement, search: Option<Maximiser>) -> Result<Fit> {
    let was_maximised = search.is_some();
    let search = search.unwrap_or_else(|| refinement.maximiser());
    let step = search.step(&refinement)?;
    let is_converged = step.size < CONVERGED;
    let mut inference = refinement.inference(is_converged)?;
    if was_maximised && is_converged {
        inference.covariances.allow_for(step.size, &refinement.evaluation.sums);
    }
    let unbounded = match was_maximised {
        true => refinement.unbounded(&inference, &step)?,
        false => Vec::new(),
    };
    let not_smooth = refinement.not_smooth()?;
    let (evaluation, problem) = (&refinement.evaluation, refinement.model.problem);
    let accuracy = Accuracy::new(&inference.covariances, evaluation.log_likelihood_error);
    let heavy_modes = |subject: usize| {
        let modes = &evaluation.integrals[subject].modes;
        modes.iter().filter(|mode| mode.log_mass() > modes[0].log_mass() - 1000f64.ln()).count()
    };
    let diagnosis = Diagnosis {
        distance: step.size,
        is_converged,
        newton_steps: search.steps,
        accuracy,
        excess_error: refinement.target().excess(accuracy),
        unbounded,
        not_smooth,
        rules: problem.in_callers_order(|subject| evaluation.integrals[subject].rule),
        nodes: problem.in_callers_order(|subject| evaluation.integrals[subject].nodes),
        modes: problem.in_callers_order(heavy_modes),
    };
    let (effects, effect_deviations) = tabulate_effects(problem, &refinement.random_effects());
    Ok(Fit {
        theta: refinement.model.layout.to_reported(problem.specification, &evaluation.working),
        scores: tabulate_scores(problem, &refinement.reparametrisation()?.jacobian, &evaluation.scores),
        inference,
        effects,
        effect_deviations,
        log_likelihood: Some(evaluation.log_likelihood),
        diagnosis,
        stochastics: None,
    })
}

fn tabulate_scores(problem: &Problem, jacobian: &Matrix, working_scores: &Matrix) -> Matrix {
    let (reported, positions) =
        (jacobian.transpose().times(working_scores), problem.in_callers_order(|subject| subject));
    Matrix::from_fn(positions.len(), reported.rows(), |subject, k| reported[(k, positions[subject])])
}

fn tabulate_effects(problem: &Problem, moments: &[(Vec<f64>, Matrix)]) -> (Matrix, Matrix) {
    let (moments, dimension) = (problem.in_callers_order(|subject| &moments[subject]), moments[0].0.len());
    (
        Matrix::from_fn(moments.len(), dimension, |subject, a| moments[subject].0[a]),
        Matrix::from_fn(moments.len(), dimension, |subject, a| moments[subject].1[(a, a)].max(0.0).sqrt()),
    )
}
