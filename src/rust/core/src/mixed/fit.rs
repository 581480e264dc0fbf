//! The stages of a fit, and the entry points that use only some of them.
//!
//! SAEM's *by-product* is its own estimate of the information. It is the result if the schedule `is_final`;
//! otherwise Newton's method refines the fit, and the by-product is kept beside it.

use super::classes;
use super::marginal::{Integrator, Starts};
use super::model::{Model, conditioned_basis, first_undefined_record};
use super::multistart::{Candidate, Multistart, with_sparse_groups};
use super::parameters::HeldEntries;
use super::problem::Problem;
use super::refine::{LocalMaximum, Refinement};
use super::results::{Fit, SaemRun, by_subject, conclude, for_caller, run_saem};
use super::specification::Specification;
use super::start::{self, InitialValues};
use crate::error::in_time;
use crate::fitting::{Edge, Options, StartOrigin, Stochastics};
use crate::linalg::Matrix;
use crate::log::Decision;
use crate::runtime::{Monitor, Seed};
use crate::{Error, Result};
use std::borrow::Cow;

/// The burn-in and averaging of SAEM from an earlier estimate. Newton's method goes straight on from there, so
/// SAEM runs only for its by-product.
const RESUMED_ITERATIONS: (usize, usize) = (1, 15);

/// The maximum likelihood estimate within the bounds, or as much of it as the time limit allows. `start` is the
/// whole reported vector, with NaN for the variances that the data should give.
pub fn fit(problem: &Problem, start: &[f64], options: &Options, monitor: &Monitor) -> Result<Fit> {
    let start = clamped(problem, start);
    monitor.keep_start(&start::provisional(problem, &start), options.origin);
    let fit = match monitor.unless_cut_short(within_bounds(problem, &start, options, monitor))? {
        Some(fit) if fit.log_likelihood.is_some() || options.schedule.is_final => fit,
        by_saem => at_checkpoint(problem, by_saem, options.seed, monitor)?,
    };
    Ok(Fit { log: monitor.log_entries(), ..fit })
}

fn clamped(problem: &Problem, theta: &[f64]) -> Vec<f64> {
    let mut theta = theta.to_vec();
    problem.specification.bounds.iter().for_each(|bound| bound.clamp(&mut theta));
    theta
}

fn within_bounds(problem: &Problem, start: &[f64], options: &Options, monitor: &Monitor) -> Result<Fit> {
    let mut fit = maximise(problem, start, options, monitor)?;
    let bounds = &problem.specification.bounds;
    if options.schedule.is_final && !bounds.iter().all(|bound| bound.contains(&fit.theta)) {
        monitor.log(
            Decision::new("refine", "SAEM ended beyond a bound, which only Newton's method holds"),
            f64::NAN,
        );
        let mut refined = options.clone();
        refined.schedule.is_final = false;
        fit = maximise(problem, start, &refined, monitor)?;
        if fit.log_likelihood.is_none() {
            return Err(Error::OutOfTime);
        }
    }
    if fit.diagnosis.edges.contains(&Edge::Bound) {
        fit.stochastics = in_time(by_product_on_bounds(problem, &fit, options, monitor))?.flatten();
    }
    Ok(fit)
}

/// The result is SAEM's, with no log-likelihood, if the schedule is final or time ran out before an integration.
fn maximise(problem: &Problem, start: &[f64], options: &Options, monitor: &Monitor) -> Result<Fit> {
    monitor.begin_stage("start");
    let (problem, start) = conditioned(problem, start, monitor)?;
    if problem.specification.classes.are_several() {
        return classes::fit(&problem, &start, options, monitor);
    }
    let starts = InitialValues::new(&problem, &start, options, monitor)?;
    if starts.model.is_deeply_nested() && !options.schedule.is_final {
        return by_newtons_method(&starts, options);
    }
    let is_resumed = options.origin.has_settled()
        && !options.schedule.is_final
        && start.iter().all(|value| !value.is_nan());
    let mut settings = options.clone();
    settings.schedule.iterations = options.schedule.iterations.or(is_resumed.then_some(RESUMED_ITERATIONS));

    let mut multistart = Multistart::new(&starts, options)?;
    let mut saem = multistart.run_saem(&settings)?;
    if is_resumed {
        saem.estimate.clone_from(&starts.working[0]);
    }
    let has_rivals = multistart.has_pilots() || matches!(options.origin, StartOrigin::Unfinished { .. });
    let origin = StartOrigin::after_saem(is_resumed || !monitor.was_cut_short(), has_rivals);
    monitor.keep(&for_caller(&starts.model, &saem.estimate), Some(origin));
    if options.schedule.is_final {
        if problem.has_groups() {
            saem.fit.integrate_subjects(&starts.model, &saem.estimate, options.seed)?;
        }
        return Ok(saem.fit);
    }
    let refined = refine(&starts.model, multistart, &saem, options);
    Ok(monitor.unless_cut_short(refined)?.unwrap_or(saem.fit))
}

/// The maximum next to the usual start, with SAEM only for its by-product. In a deeply nested model, an iteration of
/// SAEM far from the maximum costs more than one of Newton's, and pilot runs alone would take longer than this.
fn by_newtons_method(InitialValues { model, working, .. }: &InitialValues, options: &Options) -> Result<Fit> {
    let (monitor, start, seed) = (model.monitor, start::usual(working), options.seed.branch("integration"));
    monitor.begin_stage("search");
    let mut refinement = Refinement::starting(model.copy(), start, None, seed, options.schedule.precision)?;
    let mut stochastics = None;
    if let Some(LocalMaximum { theta, .. }) = refinement.locate(&[], f64::NEG_INFINITY)? {
        let origin = (!monitor.was_cut_short()).then_some(StartOrigin::Estimate);
        monitor.keep(&model.problem.for_caller(&theta), origin);
        let mut brief = options.clone();
        brief.schedule.iterations = options.schedule.iterations.or(Some(RESUMED_ITERATIONS));
        stochastics = by_product_at(&with_sparse_groups(model), &theta, start, &brief)?;
    }
    refinement.maximise()?;
    Ok(Fit { stochastics, ..conclude(&mut refinement, true)? })
}

/// The by-product of a run from the maximum `theta`, if time allows. SAEM cannot start on a boundary, so such
/// entries move towards the working values `inside`.
fn by_product_at(
    model: &Model,
    theta: &[f64],
    inside: &[f64],
    options: &Options,
) -> Result<Option<Stochastics>> {
    let working =
        model.layout.to_working(model.problem.specification, &model.layout.interior(theta, inside))?;
    let run = in_time(run_saem(model, &working, options))?.inspect(|run| run.log(model.monitor));
    Ok(run.and_then(|run| run.fit.stochastics))
}

/// Locates the maximum next to SAEM's estimate and its rivals, and finishes the one that is chosen.
fn refine(model: &Model, mut multistart: Multistart, saem: &SaemRun, options: &Options) -> Result<Fit> {
    let monitor = model.monitor;
    multistart.locate_from_saem(&saem.estimate, &saem.states)?;
    let mut search = || {
        if let (StartOrigin::Unfinished { .. }, Some(guess)) = (options.origin, &options.guess) {
            let (problem, guess) = (model.problem, clamped(model.problem, guess));
            let in_basis = problem.basis.as_ref().map(|basis| basis.enter(problem.specification, &guess));
            multistart.resume_search(&in_basis.unwrap_or(guess))?;
        }
        multistart.follow_rivals()
    };
    in_time(search())?;
    let origin = (!monitor.was_cut_short()).then_some(StartOrigin::Estimate);
    let (Candidate { maximum, mut refinement, is_from_saem }, maxima) =
        monitor.in_overtime(|| multistart.choose())?;
    monitor.keep(&model.problem.for_caller(&maximum.theta), origin);
    // The by-product must belong to the maximum that is reported.
    let stochastics = match is_from_saem {
        true => saem.fit.stochastics.clone(),
        false => by_product_at(model, &maximum.theta, &saem.estimate, options)?,
    };
    refinement.maximise()?;
    Ok(Fit { stochastics, maxima, ..conclude(&mut refinement, true)? })
}

/// The report of a fit that time stopped with no integration to show. If one pass takes too long, all that is
/// known of the subjects is what the chains showed, in the result `by_saem`.
fn at_checkpoint(problem: &Problem, by_saem: Option<Fit>, seed: Seed, monitor: &Monitor) -> Result<Fit> {
    let theta = clamped(problem, &monitor.checkpoint().ok_or(Error::OutOfTime)?.theta);
    monitor.log(Decision::new("stop", "the time limit has passed"), f64::NAN);
    let integrate = || {
        let (problem, in_basis) = monitor.in_overtime(|| conditioned(problem, &theta, monitor))?;
        let mut refinement = monitor.in_overtime(|| {
            let (model, working) = Model::at(&problem, &in_basis, monitor)?;
            Refinement::at(model, &working, seed)
        })?;
        conclude(&mut refinement, false)
    };
    let integrated = monitor.unless_cut_short(integrate())?;
    let mut fit = integrated.unwrap_or_else(|| Fit::unknown(problem, &theta));
    if let Some(by_saem) = by_saem {
        if fit.log_likelihood.is_none() {
            (fit.effects, fit.effect_deviations) = (by_saem.effects, by_saem.effect_deviations);
        }
        fit.stochastics = by_saem.stochastics;
    }
    Ok(Fit { theta, ..fit })
}

/// SAEM ignores bounds. So that its by-product belongs to the `fit`, it runs again with the parameters on their
/// bounds fixed. `None` if it has nothing to estimate, or cannot start on the fit's boundary.
fn by_product_on_bounds(
    problem: &Problem,
    fit: &Fit,
    options: &Options,
    monitor: &Monitor,
) -> Result<Option<Stochastics>> {
    let mut specification = Specification { bounds: Vec::new(), ..problem.specification.clone() };
    let is_estimated: Vec<bool> = fit.diagnosis.edges.iter().map(|&edge| edge != Edge::Bound).collect();
    let free = specification.free.iter_mut().filter(|is_free| **is_free);
    free.zip(&is_estimated).for_each(|(is_free, &stays_free)| *is_free = stays_free);
    let mut options = Options { origin: StartOrigin::Estimate, ..options.clone() };
    options.schedule.is_final = true;
    options.schedule.iterations = options.schedule.iterations.or(Some(RESUMED_ITERATIONS));
    let held = Problem { specification: &specification, ..problem.clone() };
    let run = match is_estimated.contains(&true) {
        true => start::unless_undefined(maximise(&held, &fit.theta, &options, monitor))?,
        false => None,
    };
    if run.is_none() {
        monitor.log(Decision::new("drop the by-product", "SAEM cannot run on these bounds"), f64::NAN);
    }
    Ok(run.and_then(|run| run.stochastics).map(|run| run.expanded(&is_estimated)))
}

/// The problem in a well-conditioned basis, and the values `theta` in that basis.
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

/// The results at given values, with no search for the maximum.
pub fn evaluate(problem: &Problem, theta: &[f64], seed: Seed, monitor: &Monitor) -> Result<Fit> {
    let (problem, in_basis) = conditioned(problem, theta, monitor)?;
    let (model, working) = Model::at(&problem, &in_basis, monitor)?;
    let mut refinement = match Refinement::at(model.copy(), &working, seed) {
        Err(Error::NotFinite { .. }) => {
            Err(Error::NotFinite { record: first_undefined_record(&model, &working)? })
        }
        other => other,
    }?;
    refinement.integrate_accurately()?;
    Ok(Fit { theta: theta.to_vec(), ..conclude(&mut refinement, false)? })
}

/// The maximum next to `start` and within the bounds, by Newton's method alone.
pub fn climb(problem: &Problem, start: &[f64], seed: Seed, monitor: &Monitor) -> Result<Fit> {
    let (problem, start) = conditioned(problem, start, monitor)?;
    let (model, working) = Model::at(&problem, &start, monitor)?;
    let mut refinement = Refinement::starting(model, &working, None, seed, None)?;
    refinement.locate_and_maximise()?;
    conclude(&mut refinement, true)
}

/// Each subject's part in the likelihood, a row each.
pub struct SubjectTerms {
    pub log_likelihoods: Vec<f64>,
    pub scores: Matrix,
    pub probabilities: Matrix,
    /// The total observed information.
    pub observed: Matrix,
}

/// From one pass at the least effort. Nothing is inverted, so `theta` may lie anywhere.
pub fn subject_terms(
    problem: &Problem,
    theta: &[f64],
    seed: Seed,
    monitor: &Monitor,
) -> Result<SubjectTerms> {
    let (problem, in_basis) = conditioned(problem, theta, monitor)?;
    let (model, working) = Model::at(&problem, &in_basis, monitor)?;
    let mut integrator = Integrator::new(&model, seed);
    integrator.pilot_next_pass(false);
    let evaluation = integrator.evaluate(&model, &working, Starts::Everywhere(None))?;
    let change = model.layout.to_reported_derivatives(
        &problem,
        &working,
        &evaluation.sums.gradient,
        HeldEntries::default(),
    )?;
    let observed = change.apply(&evaluation.sums).observed;
    Ok(SubjectTerms {
        log_likelihoods: problem.in_callers_order(|subject| evaluation.log_likelihoods[subject]),
        scores: by_subject(&problem, &change.whole_jacobian().transpose().times(&evaluation.scores)),
        probabilities: by_subject(&problem, &evaluation.probabilities),
        observed: match &change.output {
            Some(output) => {
                let mut observed = output.backward.transpose().sandwich(&observed);
                observed.add_scaled(1.0, &output.curvature);
                observed
            }
            None => observed,
        },
    })
}
