//! The stages of a fit, and what it returns.

use super::marginal::{Integrator, Starts, group_effects};
use super::maxima::Search;
use super::model::{Model, Problem, first_undefined_record};
use super::parameters::conditioned_basis;
use super::refine::Refinement;
use super::start;
use super::stochastic::Stochastic;
use crate::dynamics::Care;
use crate::error::in_time;
use crate::estimate::CONVERGED;
use crate::fitting::{Diagnosis, Maximum, Options, Origin, Stochastics};
use crate::information::{Accuracy, Inference};
use crate::integrate::Rule;
use crate::linalg::Matrix;
use crate::runtime::{Monitor, Seed};
use crate::saem::Run;
use crate::{Error, Result};
use std::borrow::Cow;

/// A mode with less than this share of the heaviest one's mass is not counted.
const HEAVY_MODE: f64 = 1e-3;

/// From an earlier estimate Newton's method goes straight on, so SAEM runs only for its by-product.
const RESUMED_ITERATIONS: (usize, usize) = (1, 15);

/// The density of the groups' nodes in a run that is refined: its errors stay far below that run's noise.
const SPARSE: f64 = 0.8;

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
    /// The same two for each level of groups, with a row per group.
    pub group_effects: Vec<[Matrix; 2]>,
    /// Absent when nothing was integrated.
    pub log_likelihood: Option<f64>,
    pub diagnosis: Diagnosis,
    pub stochastics: Option<Stochastics>,
    /// The other maxima that were found.
    pub maxima: Vec<Maximum>,
}

/// The problem in a well-conditioned basis, and the values `theta` in that.
fn conditioned<'a>(
    problem: &'a Problem<'a>,
    theta: &[f64],
    monitor: &Monitor,
) -> Result<(Cow<'a, Problem<'a>>, Vec<f64>)> {
    Ok(match conditioned_basis(problem, &start::provisional(problem, theta), monitor)? {
        Some(basis) => {
            let theta = basis.enter(problem.specification, theta);
            (Cow::Owned(problem.in_basis(basis)), theta)
        }
        None => (Cow::Borrowed(problem), theta.to_vec()),
    })
}

/// `start` is the whole reported vector, with NaN for variances that the data should give.
pub fn fit(problem: &Problem, start: &[f64], options: &Options, monitor: &Monitor) -> Result<Fit> {
    let (problem, start) = conditioned(problem, start, monitor)?;
    // A run that is its own result begins where the user says, if the user says it all.
    let is_wide = options.origin == Origin::Guess
        && (!options.schedule.is_final || start.iter().any(|value| value.is_nan()));
    let starts = start::candidates(&problem, &start, is_wide, options.seed.branch("start"), monitor)?;
    let (model, _) = Model::at(&problem, &starts[0], monitor)?;
    if model.layout.has_ties(problem.specification) {
        return Err(Error::Parameters(
            "A correlated block with some entries fixed cannot start from a variance of zero or a correlation of one.".into(),
        ));
    }
    let starts = starts.iter().map(|start| model.layout.to_working(problem.specification, start));
    let starts = starts.collect::<Result<Vec<_>>>()?;
    let (first, mut settings) = (starts[0].clone(), options.clone());
    let mut search = Search::new(&model, starts, is_wide, options)?;
    let is_resumed = options.origin == Origin::Estimate
        && !options.schedule.is_final
        && start.iter().all(|value| !value.is_nan());
    settings.schedule.iterations = options.schedule.iterations.or(is_resumed.then_some(RESUMED_ITERATIONS));
    settings.schedule.is_brief = problem.has_groups();
    let density = if options.schedule.is_final { 1.0 } else { SPARSE };
    let sparse = model.copy().with_care(Care { density, ..model.care });
    let (mut rough, working, states) = search.lead_off(|start| approximate(&sparse, start, &settings))?;
    if options.schedule.is_final {
        if problem.has_groups() {
            let evaluation = Integrator::new(&model, options.seed).evaluate(
                &model,
                &working,
                Starts::Everywhere(Some(&states)),
            )?;
            rough.group_effects = group_effects(&model, &evaluation, options.seed)?;
        }
        return Ok(rough);
    }
    search.locate(if is_resumed { &first } else { &working }, Some(&states))?;
    search.follow_rivals()?;
    let (mut chosen, others) = search.choose()?;
    if !chosen.is_main {
        // The by-product must belong to the maximum that is reported.
        let inside = model.layout.interior(&chosen.peak.theta, &working);
        rough = approximate(&model, &model.layout.to_working(problem.specification, &inside)?, options)?.0;
    }
    chosen.refinement.maximise()?;
    let fit = conclude(chosen.refinement, true)?;
    let maxima = others.into_iter().map(|other| Maximum { theta: problem.for_caller(&other.theta), ..other });
    Ok(Fit { stochastics: rough.stochastics, maxima: maxima.collect(), ..fit })
}

/// The results at given values, with no search for the maximum.
pub fn evaluate(problem: &Problem, theta: &[f64], seed: Seed, monitor: &Monitor) -> Result<Fit> {
    let (problem, inner) = conditioned(problem, theta, monitor)?;
    let (model, working) = Model::at(&problem, &inner, monitor)?;
    let mut refinement = match Refinement::new(model.copy(), &working, seed) {
        Err(Error::NotFinite { .. }) => {
            return Err(Error::NotFinite { record: first_undefined_record(&model, &working)? });
        }
        other => other?,
    };
    refinement.sharpen()?;
    Ok(Fit { theta: theta.to_vec(), ..conclude(refinement, false)? })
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
    let none_held = vec![false; layout.free.len()];
    let change =
        layout.reparametrisation(problem, (&by_product.theta, &by_product.sums.gradient), &none_held)?;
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
    let diagonals = trace.estimate.iter().zip(&mut trace.score).zip(&mut trace.observed);
    // In another basis the run has traced the caller's parameters itself.
    for ((estimate, score), observed) in diagonals.filter(|_| problem.basis.is_none()) {
        for (k, slope) in layout.own_slopes(problem.specification, estimate).into_iter().enumerate() {
            (score[k], observed[k]) = (score[k] / (slope * slope), observed[k] / (slope * slope));
        }
    }
    for theta in &mut trace.theta {
        let reported = problem.for_caller(&layout.to_reported(problem.specification, theta));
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
        theta: problem.for_caller(&layout.to_reported(problem.specification, &by_product.theta)),
        maxima: Vec::new(),
        scores: tabulate_scores(problem, &change.whole_jacobian(), &by_product.scores),
        effects,
        effect_deviations,
        group_effects: Vec::new(),
        log_likelihood: None,
        diagnosis: Diagnosis::stochastic(&inference, distance, options.schedule.precision),
        inference,
        stochastics: Some(stochastics),
    };
    Ok((fit, by_product.theta, states))
}

fn conclude(mut refinement: Refinement, was_maximised: bool) -> Result<Fit> {
    let on_corner = refinement.on_corner();
    // Checks are left out once time is up; the caller warns of that.
    let unchecked = || vec![false; on_corner.len()];
    let mut unbounded =
        if was_maximised { in_time(refinement.hold_runaways())? } else { None }.unwrap_or_else(unchecked);
    let step = refinement.maximiser().step(&refinement)?;
    let is_converged = step.size < CONVERGED;
    let change = refinement.reparametrisation()?;
    let mut inference = if was_maximised {
        refinement.final_inference()?
    } else {
        refinement.inference_by(&change, is_converged)?
    };
    refinement.solver_error.add_to(&mut inference);
    if let Some(output) = &change.output {
        unbounded = output
            .spread(&unbounded, &vec![false; unbounded.len()])
            .iter()
            .zip(unbounded)
            .map(|(a, b)| a | b)
            .collect();
    }
    let not_smooth = in_time(refinement.not_smooth())?.unwrap_or_else(unchecked);
    let (evaluation, problem) = (&refinement.evaluation, refinement.model.problem);
    let accuracy = Accuracy::new(
        &inference.covariances,
        evaluation.log_likelihood_error.hypot(refinement.solver_error.log_likelihood),
    );
    let heavy_modes = |subject: usize| {
        let modes = &evaluation.integrals[subject].modes;
        modes.iter().filter(|mode| mode.log_mass() > modes[0].log_mass() + HEAVY_MODE.ln()).count()
    };
    let diagnosis = Diagnosis {
        distance: step.size,
        is_converged,
        newton_steps: refinement.steps,
        accuracy,
        excess_error: refinement.target().excess(accuracy),
        unbounded,
        not_smooth,
        on_corner,
        unsolved: refinement.unsolved()?,
        edges: refinement.edges(),
        passes: refinement.passes,
        evaluations: refinement.model.monitor.evaluations(),
        rules: problem.in_callers_order(|subject| match evaluation.integrals[subject].rule {
            Rule::Exact if refinement.model.has_inner_error() => Rule::Grid,
            rule => rule,
        }),
        nodes: problem.in_callers_order(|subject| evaluation.integrals[subject].nodes),
        modes: problem.in_callers_order(heavy_modes),
    };
    let (effects, effect_deviations) = tabulate_effects(problem, &refinement.random_effects());
    Ok(Fit {
        theta: problem
            .for_caller(&refinement.model.layout.to_reported(problem.specification, &evaluation.working)),
        maxima: Vec::new(),
        scores: tabulate_scores(problem, &change.whole_jacobian(), &evaluation.scores),
        inference,
        effects,
        effect_deviations,
        group_effects: group_effects(&refinement.model, evaluation, refinement.seed.branch("groups"))?,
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
    let shear = problem.shear().map(|shear| shear.select(&problem.specification.targets(0)));
    let own = |subject: usize| match (&shear, &moments[subject]) {
        (Some(shear), (mean, covariance)) => Cow::Owned((shear.apply(mean), shear.sandwich(covariance))),
        (None, own) => Cow::Borrowed(own),
    };
    let (moments, dimension) = (problem.in_callers_order(own), moments[0].0.len());
    (
        Matrix::from_fn(moments.len(), dimension, |subject, a| moments[subject].0[a]),
        Matrix::from_fn(moments.len(), dimension, |subject, a| moments[subject].1[(a, a)].max(0.0).sqrt()),
    )
}
