//! What a fit returns, from a run of the stochastic approximation or from a refinement.

use super::marginal::{Evaluation, Integrator, Starts, group_effects};
use super::model::{Model, Problem};
use super::refine::Refinement;
use super::stochastic::Stochastic;
use crate::Result;
use crate::error::in_time;
use crate::estimate::CONVERGED;
use crate::fitting::{Diagnosis, Maximum, Options, Stochastics};
use crate::information::{Accuracy, Inference};
use crate::integrate::Rule;
use crate::linalg::Matrix;
use crate::log::Entry;
use crate::runtime::Seed;
use crate::saem::{LatentModel, Run};
use std::borrow::Cow;

/// A mode with less than this share of the heaviest one's mass is not counted.
const HEAVY_MODE: f64 = 1e-3;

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
    /// With latent classes, each subject's probability of each, a row per subject. Effects are those in the likeliest.
    pub probabilities: Matrix,
    /// The highest log-likelihood with fewer classes, if that was looked for.
    pub with_fewer: Option<f64>,
    pub log: Vec<Entry>,
}

impl Fit {
    /// Takes what is known of each subject's latent variables from an integration at the `working` values.
    pub(super) fn integrate_subjects(&mut self, model: &Model, working: &[f64], seed: Seed) -> Result<()> {
        let evaluation = Integrator::new(model, seed).evaluate(model, working, Starts::Everywhere(None))?;
        self.describe_subjects(model, &evaluation, seed)
    }

    fn describe_subjects(&mut self, model: &Model, evaluation: &Evaluation, seed: Seed) -> Result<()> {
        (self.effects, self.effect_deviations) =
            tabulate_effects(model.problem, &evaluation.random_effects(model)?);
        self.group_effects = group_effects(model, evaluation, seed.branch("groups"))?;
        if model.layout.classes.are_several() {
            self.probabilities = by_subject(model.problem, &evaluation.probabilities);
        }
        Ok(())
    }

    fn new(theta: Vec<f64>, inference: Inference, scores: Matrix, diagnosis: Diagnosis) -> Self {
        Self {
            theta,
            inference,
            scores,
            effects: Matrix::default(),
            effect_deviations: Matrix::default(),
            group_effects: Vec::new(),
            log_likelihood: None,
            diagnosis,
            stochastics: None,
            maxima: Vec::new(),
            probabilities: Matrix::default(),
            with_fewer: None,
            log: Vec::new(),
        }
    }
}

/// Runs the stochastic approximation. Also returns its estimate on the working scale, and the chains' states.
pub fn approximate(model: &Model, theta: &[f64], options: &Options) -> Result<(Fit, Vec<f64>, Matrix)> {
    let (problem, subjects) = (model.problem, model.problem.everyone());
    let stochastic = Stochastic::new(model, &subjects, options.chains, theta);
    let cohorts = stochastic.cohorts(options.seed.branch("chains"))?;
    let run = Run::new(&stochastic, cohorts, theta, &options.schedule, model.monitor)?;
    let (mut fit, working) = by_product(model, &run, stochastic.chains(), options)?;
    let (summaries, map) = (stochastic.summaries(&run, &working), model.layout.latent_to_effects(&working));
    let moments: Vec<_> =
        summaries.iter().map(|own| (map.apply(&own.mean), map.sandwich(&own.covariance))).collect();
    (fit.effects, fit.effect_deviations) = tabulate_effects(problem, &moments);
    if let Some(own) = &mut fit.stochastics {
        own.effective_draws = problem.in_callers_order(|subject| summaries[subject].effective_draws);
    }
    Ok((fit, working, stochastic.states(&run)))
}

/// A run's results, short of the subjects' latent variables, and its estimate on the working scale.
pub fn by_product(
    model: &Model,
    run: &Run<impl LatentModel>,
    chains: usize,
    options: &Options,
) -> Result<(Fit, Vec<f64>)> {
    let (problem, layout, by_product) = (model.problem, &model.layout, run.by_product());
    let none_held = vec![false; layout.free.len()];
    let change =
        layout.reparametrisation(problem, (&by_product.theta, &by_product.sums.gradient), &none_held)?;
    let inference = Inference::new(&by_product.sums, &by_product, &change, false)?;
    let mut trace = run.trace.clone();
    let diagonals = trace.estimate.iter().zip(&mut trace.score).zip(&mut trace.observed);
    // Otherwise the run has traced the caller's parameters itself.
    for ((estimate, score), observed) in
        diagonals.filter(|_| problem.basis.is_none() && !layout.classes.are_several())
    {
        for (k, slope) in layout.own_slopes(problem.specification, estimate).into_iter().enumerate() {
            (score[k], observed[k]) = (score[k] / (slope * slope), observed[k] / (slope * slope));
        }
    }
    let reported = |working: &[f64]| problem.for_caller(&layout.to_reported(problem.specification, working));
    for theta in &mut trace.theta {
        let whole = reported(theta);
        *theta = layout.free.iter().map(|free| whole[free.slot]).collect();
    }
    let stochastics = Stochastics {
        sums: inference.sums.clone(),
        trace,
        chains,
        is_exponential: model.code.is_exponential,
        effective_draws: Vec::new(),
    };
    let diagnosis =
        Diagnosis::stochastic(&inference, run.distance_left(&by_product), options.schedule.precision);
    let scores = by_subject(problem, &change.whole_jacobian().transpose().times(&by_product.scores));
    let fit = Fit::new(reported(&by_product.theta), inference, scores, diagnosis);
    Ok((Fit { stochastics: Some(stochastics), ..fit }, by_product.theta))
}

pub fn conclude(refinement: &mut Refinement, was_maximised: bool) -> Result<Fit> {
    let on_corner = refinement.on_corner();
    // Checks are left out once time is up; the caller warns of that.
    let unchecked = || vec![false; on_corner.len()];
    let mut unbounded =
        if was_maximised { in_time(refinement.hold_runaways())? } else { None }.unwrap_or_else(unchecked);
    let step = refinement.maximiser().step(refinement)?;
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
        let modes = &evaluation.integral(subject).modes;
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
        rules: problem.in_callers_order(|subject| match evaluation.integral(subject).rule {
            Rule::Exact if refinement.model.has_inner_error() => Rule::Grid,
            rule => rule,
        }),
        nodes: problem.in_callers_order(|subject| evaluation.integral(subject).nodes),
        modes: problem.in_callers_order(heavy_modes),
    };
    let theta =
        problem.for_caller(&refinement.model.layout.to_reported(problem.specification, &evaluation.working));
    let scores = by_subject(problem, &change.whole_jacobian().transpose().times(&evaluation.scores));
    let mut fit = Fit::new(theta, inference, scores, diagnosis);
    fit.describe_subjects(&refinement.model, evaluation, refinement.seed)?;
    Ok(Fit { log_likelihood: Some(evaluation.log_likelihood), ..fit })
}

/// A column per subject in the problem's order, as a row per subject in the caller's.
pub fn by_subject(problem: &Problem, columns: &Matrix) -> Matrix {
    let positions = problem.in_callers_order(|subject| subject);
    Matrix::from_fn(positions.len(), columns.rows(), |subject, k| columns[(k, positions[subject])])
}

fn tabulate_effects(problem: &Problem, moments: &[(Vec<f64>, Matrix)]) -> (Matrix, Matrix) {
    if moments.is_empty() {
        return (Matrix::zeros(problem.subjects(), 0), Matrix::zeros(problem.subjects(), 0));
    }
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
