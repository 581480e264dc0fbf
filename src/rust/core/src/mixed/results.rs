//! What a fit returns, from a run of SAEM or from a refinement.

use super::marginal::{Evaluation, Integrator, Starts, group_effects};
use super::model::Model;
use super::parameters::HeldEntries;
use super::problem::Problem;
use super::refine::{self, Adjustment, Objective, Refinement};
use super::stochastic::Stochastic;
use crate::Result;
use crate::error::in_time;
use crate::estimate::CONVERGED;
use crate::fitting::{Diagnosis, Maximum, Options, Stochastics};
use crate::information::{Accuracy, Inference};
use crate::integrate::Rule;
use crate::linalg::Matrix;
use crate::log::{Decision, Entry};
use crate::runtime::{Monitor, Seed};
use crate::saem::{LatentModel, Run, Schedule};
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
    /// The data's, with no penalty. Absent when nothing was integrated.
    pub log_likelihood: Option<f64>,
    /// REML's adjustment of that, if it was asked for and could be made.
    pub adjustment: Option<f64>,
    /// The maximum from which REML set out. The other `maxima`, and that `with_fewer` classes, compare with it.
    pub unrestricted_maximum: Option<f64>,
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
    /// At values `theta` for which nothing was computed.
    pub(super) fn unknown(problem: &Problem, theta: &[f64]) -> Self {
        let count = problem.specification.free.iter().filter(|&&is_free| is_free).count();
        let scores = Matrix::zeros(problem.subjects(), count).scaled(f64::NAN);
        let mut fit = Self::new(theta.to_vec(), Inference::unknown(count), scores, Diagnosis::unknown());
        [fit.effects, fit.effect_deviations] = unknown_effects(problem, 0);
        fit.leave_groups_and_classes_unknown(problem);
        fit
    }

    fn leave_groups_and_classes_unknown(&mut self, problem: &Problem) {
        let classes = problem.specification.classes.count;
        self.group_effects = (1..problem.levels.len()).map(|depth| unknown_effects(problem, depth)).collect();
        self.probabilities = Matrix::zeros(problem.subjects(), classes).scaled(f64::NAN);
    }

    /// Takes what is known of each subject's latent variables from an integration at the `working` values.
    pub(super) fn integrate_subjects(&mut self, model: &Model, working: &[f64], seed: Seed) -> Result<()> {
        let integrate = || Integrator::new(model, seed).evaluate(model, working, Starts::Everywhere(None));
        match in_time(model.monitor.in_overtime(integrate))? {
            Some(evaluation) => return self.describe_subjects(model, &evaluation, seed),
            None if self.effects.rows() == 0 => {
                [self.effects, self.effect_deviations] = unknown_effects(model.problem, 0);
            }
            None => {}
        }
        self.leave_groups_and_classes_unknown(model.problem);
        Ok(())
    }

    fn describe_subjects(&mut self, model: &Model, evaluation: &Evaluation, seed: Seed) -> Result<()> {
        (self.effects, self.effect_deviations) =
            tabulate_effects(model.problem, &evaluation.random_effects(model)?);
        match in_time(model.monitor.in_overtime(|| group_effects(model, evaluation, seed.branch("groups"))))?
        {
            Some(effects) => self.group_effects = effects,
            None => self.leave_groups_and_classes_unknown(model.problem),
        }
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
            adjustment: None,
            unrestricted_maximum: None,
            diagnosis,
            stochastics: None,
            maxima: Vec::new(),
            probabilities: Matrix::default(),
            with_fewer: None,
            log: Vec::new(),
        }
    }
}

pub struct SaemRun {
    pub fit: Fit,
    /// On the working scale.
    pub estimate: Vec<f64>,
    /// The chains' latent variables at the end, a column per subject.
    pub states: Matrix,
}

impl SaemRun {
    pub fn log(&self, monitor: &Monitor) {
        self.fit.stochastics.iter().for_each(|run| run.log(monitor));
    }
}

pub fn run_saem(model: &Model, theta: &[f64], options: &Options) -> Result<SaemRun> {
    let (problem, subjects) = (model.problem, model.problem.everyone());
    let stochastic = Stochastic::new(model, &subjects, options.chains, theta);
    let chunks = stochastic.chunks(options.seed.branch("chains"))?;
    let schedule = Schedule { longest_burn_in: stochastic.longest_burn_in(), ..options.schedule.clone() };
    let run = Run::new(&stochastic, chunks, theta, &schedule, model.monitor)?;
    let (mut fit, working) = by_product(model, &run, stochastic.chains(), options)?;
    let (summaries, map) = (stochastic.summaries(&run, &working), model.layout.latent_to_effects(&working));
    let moments: Vec<_> =
        summaries.iter().map(|latent| (map.apply(&latent.mean), map.sandwich(&latent.covariance))).collect();
    (fit.effects, fit.effect_deviations) = tabulate_effects(problem, &moments);
    if let Some(stochastics) = &mut fit.stochastics {
        stochastics.effective_draws = problem.in_callers_order(|subject| summaries[subject].effective_draws);
    }
    Ok(SaemRun { fit, estimate: working, states: stochastic.states(&run) })
}

/// A run's results, short of the subjects' latent variables, and its estimate on the working scale.
pub fn by_product(
    model: &Model,
    run: &Run<impl LatentModel>,
    chains: usize,
    options: &Options,
) -> Result<(Fit, Vec<f64>)> {
    let (problem, layout, by_product) = (model.problem, &model.layout, run.by_product());
    let gradient = &by_product.sums.gradient;
    let change =
        layout.to_reported_derivatives(problem, &by_product.theta, gradient, HeldEntries::default())?;
    let inference = Inference::new(&by_product.sums, &by_product, &change, false)?;
    let mut trace = run.trace.clone();
    let diagonals = trace.estimate.iter().zip(&mut trace.score).zip(&mut trace.observed);
    // With a basis or with classes, the run has traced the information in the caller's parameters already.
    for ((estimate, score), observed) in
        diagonals.filter(|_| problem.basis.is_none() && !layout.classes.are_several())
    {
        for (k, slope) in layout.diagonal_derivatives(problem.specification, estimate).into_iter().enumerate()
        {
            (score[k], observed[k]) = (score[k] / (slope * slope), observed[k] / (slope * slope));
        }
    }
    for theta in &mut trace.theta {
        let whole = for_caller(model, theta);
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
    let fit = Fit::new(for_caller(model, &by_product.theta), inference, scores, diagnosis);
    Ok((Fit { stochastics: Some(stochastics), ..fit }, by_product.theta))
}

/// The results at a refinement's present point. The checks of a maximum are made only if it `was_maximised`.
pub fn conclude(refinement: &mut Refinement, was_maximised: bool) -> Result<Fit> {
    let objective = &mut refinement.objective;
    let Objective { model, evaluation, .. } = &*objective;
    let (problem, monitor) = (model.problem, model.monitor);
    let theta = for_caller(model, &evaluation.working);
    monitor.keep(&theta, None);
    monitor.begin_stage("checks");
    if monitor.was_cut_short() && !evaluation.has_known_error() {
        monitor.in_overtime(|| objective.reintegrate())?;
    }
    let entries = objective.estimated_entries();
    let on_kink = entries.iter().map(|&k| objective.kink.as_ref().is_some_and(|jumps| jumps[k])).collect();
    // Checks are left out once time is up; the caller warns of that.
    let unchecked = || vec![false; entries.len()];
    let diverging = if was_maximised { in_time(refine::hold_diverging(objective))? } else { None };
    let distance = objective.step()?.size;
    let change = objective.reparametrisation_at(&objective.evaluation)?;
    let (inference, log_likelihood_error) = refinement.inference(was_maximised)?;
    let not_smooth = in_time(refine::not_smooth(&mut refinement.objective))?.unwrap_or_else(unchecked);

    let objective @ Objective { model, evaluation, active_set, .. } = &refinement.objective;
    let mut unbounded = diverging.unwrap_or_else(unchecked);
    if let Some(output) = &change.output {
        // A parameter of the caller's diverges with any entry of the basis that it depends on.
        let dependent = output.spread(&unbounded, &unchecked());
        unbounded.iter_mut().zip(dependent).for_each(|(flag, depends)| *flag |= depends);
    }
    let adjustment = objective.is_restricted().then(|| Adjustment::new(objective)).flatten();
    let adjustment_error = adjustment.as_ref().map_or(0.0, |found| found.error(&evaluation.noise(model)));
    let accuracy = Accuracy::new(&inference.covariances, log_likelihood_error.hypot(adjustment_error));
    let heavy_modes = |subject: usize| {
        let modes = &evaluation.integral(subject).modes;
        modes.iter().filter(|mode| mode.log_mass() > modes[0].log_mass() + HEAVY_MODE.ln()).count()
    };
    let diagnosis = Diagnosis {
        distance,
        is_converged: distance < CONVERGED,
        newton_steps: objective.steps,
        accuracy,
        excess_error: refinement.target().excess(accuracy),
        unbounded,
        not_smooth,
        on_corner: on_kink,
        unsolved: monitor.in_overtime(|| in_time(refine::unsolved(objective)))?.unwrap_or_default(),
        edges: entries.iter().map(|&k| active_set.edge(model.layout.free[k].slot)).collect(),
        passes: objective.passes,
        evaluations: model.monitor.evaluations(),
        rules: problem.in_callers_order(|subject| match evaluation.integral(subject).rule {
            Rule::Exact | Rule::Hermite if model.has_inexact_groups() => Rule::Grid,
            rule => rule,
        }),
        nodes: problem.in_callers_order(|subject| evaluation.integral(subject).nodes),
        modes: problem.in_callers_order(heavy_modes),
    };
    let verdict = if diagnosis.is_converged { "converged" } else { "not converged" };
    let error = 100.0 * accuracy.standard_error;
    let reason =
        format!("{distance:.3} standard errors from the maximum, with a numerical error of {error:.2}%");
    model.monitor.log(Decision::new(verdict, reason), evaluation.log_likelihood);

    let scores = by_subject(problem, &change.whole_jacobian().transpose().times(&evaluation.scores));
    let mut fit = Fit::new(theta, inference, scores, diagnosis);
    fit.describe_subjects(model, evaluation, objective.seed)?;
    Ok(Fit {
        log_likelihood: Some(evaluation.log_likelihoods.iter().sum()),
        adjustment: adjustment.map(|adjustment| adjustment.value),
        unrestricted_maximum: refinement.unrestricted_maximum,
        ..fit
    })
}

/// The `working` values as the whole vector of the caller's parameters.
pub fn for_caller(model: &Model, working: &[f64]) -> Vec<f64> {
    model.problem.for_caller(&model.layout.to_reported(model.problem.specification, working))
}

/// A column per subject in the problem's order, as a row per subject in the caller's.
pub fn by_subject(problem: &Problem, columns: &Matrix) -> Matrix {
    let positions = problem.in_callers_order(|subject| subject);
    Matrix::from_fn(positions.len(), columns.rows(), |subject, k| columns[(k, positions[subject])])
}

/// For the units at a `depth`: effects of zero, their mean before any data, with NaN for their deviations.
fn unknown_effects(problem: &Problem, depth: usize) -> [Matrix; 2] {
    let zeros = Matrix::zeros(problem.levels[depth].count(), problem.specification.targets(depth).len());
    [zeros.clone(), zeros.scaled(f64::NAN)]
}

/// The means and standard deviations of the random effects, a row per subject.
fn tabulate_effects(problem: &Problem, moments: &[(Vec<f64>, Matrix)]) -> (Matrix, Matrix) {
    if moments.is_empty() {
        return (Matrix::zeros(problem.subjects(), 0), Matrix::zeros(problem.subjects(), 0));
    }
    let shear = problem.shear().map(|shear| shear.select(&problem.specification.targets(0)));
    let in_callers_terms = |subject: usize| match (&shear, &moments[subject]) {
        (Some(shear), (mean, covariance)) => Cow::Owned((shear.apply(mean), shear.sandwich(covariance))),
        (None, unchanged) => Cow::Borrowed(unchanged),
    };
    let (moments, dimension) = (problem.in_callers_order(in_callers_terms), moments[0].0.len());
    (
        Matrix::from_fn(moments.len(), dimension, |subject, a| moments[subject].0[a]),
        Matrix::from_fn(moments.len(), dimension, |subject, a| moments[subject].1[(a, a)].max(0.0).sqrt()),
    )
}
