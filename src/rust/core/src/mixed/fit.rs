//! The stages of a fit.

use super::marginal::{Integrator, Starts};
use super::maxima::{Found, Search};
use super::model::{Model, Problem, first_undefined_record};
use super::parameters::{Layout, conditioned_basis};
use super::refine::Refinement;
use super::results::{Fit, approximate, by_subject, conclude};
use super::{classes, start};
use crate::dynamics::SolverOptions;
use crate::fitting::{Maximum, Options, Origin};
use crate::linalg::Matrix;
use crate::runtime::{Monitor, Seed};
use crate::{Error, Result};
use std::borrow::Cow;

/// From an earlier estimate Newton's method goes straight on, so SAEM runs only for its by-product.
const RESUMED_ITERATIONS: (usize, usize) = (1, 15);

/// The density of the groups' nodes in a run that is refined: its errors stay far below that run's noise.
const SPARSE: f64 = 0.8;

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
    if problem.specification.classes.are_several() {
        return classes::fit(&problem, &start, options, monitor);
    }
    let (model, starts, is_wide) = outset(&problem, &start, options, monitor)?;
    let may_resume = options.origin == Origin::Estimate && !options.schedule.is_final;
    let is_resumed = may_resume && start.iter().all(|value| !value.is_nan());
    let (first, mut settings) = (starts[0].clone(), options.clone());
    settings.schedule.iterations = options.schedule.iterations.or(is_resumed.then_some(RESUMED_ITERATIONS));
    let mut search = Search::new(&model, starts, is_wide, options)?;
    let (mut rough, working, states) = lead_off(&mut search, &model, &settings)?;
    if options.schedule.is_final {
        if problem.has_groups() {
            rough.integrate_subjects(&model, &working, options.seed)?;
        }
        return Ok(rough);
    }
    search.locate(if is_resumed { &first } else { &working }, Some(&states))?;
    search.follow_rivals()?;
    let (Found { mut refinement, peak, is_main }, others) = search.choose()?;
    if !is_main {
        // The by-product must belong to the maximum that is reported.
        let inside = model.layout.interior(&peak.theta, &working);
        rough = approximate(&model, &model.layout.to_working(problem.specification, &inside)?, options)?.0;
    }
    refinement.maximise()?;
    let fit = conclude(&mut refinement, true)?;
    let maxima = others.into_iter().map(|other| Maximum { theta: problem.for_caller(&other.theta), ..other });
    Ok(Fit { stochastics: rough.stochastics, maxima: maxima.collect(), ..fit })
}

/// For a model without classes: itself, its starts on the working scale, and whether the search is to be wide.
pub(super) fn outset<'a>(
    problem: &'a Problem<'a>,
    start: &[f64],
    options: &Options,
    monitor: &'a Monitor,
) -> Result<(Model<'a>, Vec<Vec<f64>>, bool)> {
    // A run that is its own result begins where the user says, if the user says it all.
    let is_wide = options.origin == Origin::Guess
        && (!options.schedule.is_final || start.iter().any(|value| value.is_nan()));
    let layout_at = |values: &[f64]| Layout::for_values(problem.specification, values);
    let (starts, likely) = rayon::join(
        || start::candidates(problem, start, is_wide, options.seed.branch("start"), monitor),
        || Model::new(problem, layout_at(&start::provisional(problem, start)), monitor),
    );
    let starts = starts?;
    let model = match (likely, layout_at(&starts[0])) {
        (Ok(model), layout) if model.layout.forms == layout.forms => model,
        (_, layout) => Model::new(problem, layout, monitor)?,
    };
    refuse_ties(&model)?;
    let starts = starts.iter().map(|start| model.layout.to_working(problem.specification, start));
    let starts = starts.collect::<Result<Vec<_>>>()?;
    Ok((model, starts, is_wide))
}

pub(super) fn refuse_ties(model: &Model) -> Result<()> {
    if model.layout.has_ties(model.problem.specification) {
        return Err(Error::Parameters(
            "A correlated block with some entries fixed cannot start from a variance of zero or a correlation of one.".into(),
        ));
    }
    Ok(())
}

/// The main run of the stochastic approximation, as [`approximate`] gives it.
pub(super) fn lead_off(
    search: &mut Search,
    model: &Model,
    options: &Options,
) -> Result<(Fit, Vec<f64>, Matrix)> {
    let mut options = options.clone();
    options.schedule.is_brief |= model.problem.has_groups() || model.layout.dimension == 0;
    let density = if options.schedule.is_final { 1.0 } else { SPARSE };
    let sparse = model.copy().with_solver_options(SolverOptions { density, ..model.solver_options });
    search.lead_off(|start| approximate(&sparse, start, &options))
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
    Ok(Fit { theta: theta.to_vec(), ..conclude(&mut refinement, false)? })
}

/// The maximum next to `start`, by Newton's method alone.
pub fn climb(problem: &Problem, start: &[f64], seed: Seed, monitor: &Monitor) -> Result<Fit> {
    let (problem, start) = conditioned(problem, start, monitor)?;
    let (model, working) = Model::at(&problem, &start, monitor)?;
    let mut refinement = Refinement::scouting(model, &working, None, seed, None)?;
    refinement.maximise()?;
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
    let (problem, inner) = conditioned(problem, theta, monitor)?;
    let (model, working) = Model::at(&problem, &inner, monitor)?;
    let mut integrator = Integrator::new(&model, seed);
    integrator.pilot_next_pass(false);
    let evaluation = integrator.evaluate(&model, &working, Starts::Everywhere(None))?;
    let none_held = vec![false; model.layout.free.len()];
    let change =
        model.layout.reparametrisation(&problem, (&working, &evaluation.sums.gradient), &none_held)?;
    let observed = change.apply(&evaluation.sums).observed;
    Ok(SubjectTerms {
        log_likelihoods: problem.in_callers_order(|subject| evaluation.log_likelihoods[subject]),
        scores: by_subject(&problem, &change.whole_jacobian().transpose().times(&evaluation.scores)),
        probabilities: by_subject(&problem, &evaluation.probabilities),
        observed: match &change.output {
            Some(output) => output.backward.transpose().sandwich(&observed),
            None => observed,
        },
    })
}
