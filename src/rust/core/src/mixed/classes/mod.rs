//! Fitting a model whose subjects belong to latent classes.
//!
//! The model is fitted with one class, and then with one more at a time. Each stage starts from splits of
//! earlier ones. That search has a seed of its own, so the user's changes neither the maximum nor its labels.

mod search;
mod splits;

use super::fit::{lead_off, outset, refuse_ties};
use super::maxima;
use super::model::{Model, Problem, Specification};
use super::parameters::{Classes, SATURATED};
use super::refine::Refinement;
use super::results::{Fit, by_product, conclude};
use super::stochastic::Classified;
use crate::fitting::{Maximum, Options, Origin, Stochastics};
use crate::linalg::Matrix;
use crate::runtime::{Monitor, Seed};
use crate::saem::{Run, Schedule, Trace};
use crate::{Error, Result};
use search::{Search, ordered};
use splits::Stage;

const SEARCH_SEED: Seed = Seed(0);

/// The run that leaves the by-product begins at the maximum.
const ITERATIONS: (usize, usize) = (5, 25);

/// The iterations that a trace shows of a run that stands still.
const RESTING: usize = 3;

/// A weight below this leaves too few digits in the others.
const LEAST_WEIGHT: f64 = 1e-11;

/// `start` is the whole reported vector, with NaN for variances that the data should give.
pub fn fit(problem: &Problem, start: &[f64], options: &Options, monitor: &Monitor) -> Result<Fit> {
    let (specification, classes) = (problem.specification, &problem.specification.classes);
    let differs = |&plain: &usize| classes.copies(plain).any(|slot| (start[slot] - start[plain]).abs() > 0.0);
    let is_given = classes.varied.iter().any(differs);
    let is_trusted = (options.origin != Origin::Guess || options.schedule.is_final)
        && is_given
        && !start.iter().any(|value| value.is_nan());
    let stages = if is_trusted { Vec::new() } else { earlier_stages(problem, start, monitor)? };
    let completed = stages.first().map_or_else(|| start.to_vec(), |first| first.completing(classes, start));
    let (model, given) = Model::at(problem, &completed, monitor)?;
    refuse_ties(&model)?;
    if is_trusted && options.schedule.is_final {
        return approximate(&model, &given, options);
    }
    let mut search = Search::new(&model, (&completed, &given), options);
    if is_given {
        search.locate(&given)?;
    }
    search.explore(&stages, is_given)?;
    if search.found.is_empty() && is_trusted {
        let afresh = Options { origin: Origin::Guess, ..options.clone() };
        return fit(problem, start, &afresh, monitor);
    }

    let fewer = stages
        .iter()
        .filter(|_| are_exchangeable(specification))
        .max_by(|a, b| a.log_likelihood.total_cmp(&b.log_likelihood));
    let (mut found, fallback) = search.finish();
    found.retain(|own| fewer.is_none_or(|fewer| own.0.log_likelihood > fewer.log_likelihood));
    let mut others = found.into_iter();
    let (mut refinement, is_proper) = match (others.next(), fewer, fallback) {
        (Some(best), ..) => (best.1, true),
        (None, Some(fewer), _) => {
            let (model, working) = Model::at(problem, &fewer.widened(specification, &completed), monitor)?;
            (Refinement::new(model, &working, options.seed)?, false)
        }
        (None, None, emptied) => (emptied.ok_or(Error::Collapsed)?, false),
    };
    let working = ordered(&refinement.model, &refinement.evaluation.working);
    if classes.shares(&working).iter().any(|&share| share < LEAST_WEIGHT) && is_proper {
        return Err(Error::Parameters(SATURATED.into()));
    }
    let reported = refinement.model.layout.to_reported(specification, &working);
    let inside = model.layout.to_working(specification, &model.layout.interior(&reported, &given))?;
    let with_fewer = fewer.map(|own| own.log_likelihood);
    if options.schedule.is_final {
        return Ok(Fit { with_fewer, ..approximate(&model, &inside, options)? });
    }
    let is_at_rest = model.layout.dimension == 0 && options.schedule.iterations.is_none();
    let stochastics = if is_at_rest { None } else { approximate(&model, &inside, options)?.stochastics };
    // Classes that are nearly tied may change places on the last steps.
    for _ in 0..if is_proper { classes.count } else { 0 } {
        let working = ordered(&refinement.model, &refinement.evaluation.working);
        if working != refinement.evaluation.working {
            let (model, seed) = (refinement.model.copy(), refinement.seed);
            refinement = Refinement::scouting(model, &working, None, seed, options.schedule.precision)?;
        }
        refinement.maximise()?;
        if ordered(&refinement.model, &refinement.evaluation.working) == refinement.evaluation.working {
            break;
        }
    }
    let rival = |(peak, own): (super::refine::Peak, Refinement)| {
        let working = ordered(&own.model, &own.evaluation.working);
        let theta = problem.for_caller(&own.model.layout.to_reported(specification, &working));
        Maximum { theta, log_likelihood: peak.log_likelihood, is_mirror: false }
    };
    let maxima = others.filter(|own| own.0.is_reached).map(rival).collect();
    let fit = conclude(&mut refinement, is_proper)?;
    let stochastics = match stochastics {
        None if fit.diagnosis.is_converged => Some(at_rest(&model, &fit)),
        None => approximate(&model, &inside, options)?.stochastics,
        run => run,
    };
    Ok(Fit { stochastics, maxima, with_fewer, ..fit })
}

/// Without random effects the algorithm is EM, which stays at a maximum and leaves the exact matrices.
fn at_rest(model: &Model, fit: &Fit) -> Stochastics {
    let (sums, free) = (fit.inference.sums.clone(), &model.layout.free);
    let course = |value: &dyn Fn(usize) -> f64| vec![(0..free.len()).map(value).collect(); RESTING];
    let trace = Trace {
        theta: course(&|k| fit.theta[free[k].slot]),
        estimate: Vec::new(),
        score: course(&|k| sums.score[(k, k)]),
        observed: course(&|k| sums.observed[(k, k)]),
        burn_in: 1,
    };
    Stochastics {
        sums,
        trace,
        chains: 1,
        is_exponential: model.code.is_exponential,
        effective_draws: Vec::new(),
    }
}

/// Whether no class is told from the others by a value that is fixed.
fn are_exchangeable(specification: &Specification) -> bool {
    let Specification { classes, free, .. } = specification;
    classes.varied.iter().copied().chain(classes.plain..free.len()).all(|slot| free[slot])
}

/// The same model with fewer classes, none of which has a fixed value that another may estimate.
fn with_classes(specification: &Specification, count: usize) -> Specification {
    let classes = &specification.classes;
    let mut free: Vec<bool> =
        (0..classes.plain).map(|plain| classes.copies(plain).any(|own| specification.free[own])).collect();
    let own = if count > 1 { Classes { count, ..classes.clone() } } else { Classes::default() };
    free.resize(classes.plain + own.further(), true);
    Specification { classes: own, free, ..specification.clone() }
}

/// The maxima with fewer classes, from one upward.
fn earlier_stages(problem: &Problem, start: &[f64], monitor: &Monitor) -> Result<Vec<Stage>> {
    let (specification, classes) = (problem.specification, &problem.specification.classes);
    let schedule = Schedule { is_brief: true, ..Schedule::default() };
    let options = Options { schedule, chains: None, seed: SEARCH_SEED, origin: Origin::Guess };
    let plain = with_classes(specification, 1);
    let alone = Problem { specification: &plain, ..problem.clone() };
    let from_class = |class: usize| {
        let (model, starts, _) =
            outset(&alone, &classes.view(class, start)[..classes.plain], &options, monitor)?;
        // Without random effects the starts are the pooled model's maxima already.
        let is_pooled = model.layout.latents() == 0;
        let mut search = maxima::Search::new(&model, starts.clone(), !is_pooled, &options)?;
        let (working, states) = match is_pooled {
            true => (starts[usize::from(starts.len() > 1)].clone(), Matrix::default()),
            false => lead_off(&mut search, &model, &options).map(|run| (run.1, run.2))?,
        };
        search.locate(&working, Some(&states))?;
        let best = search.choose()?.0;
        let inside = model.layout.interior(&best.peak.theta, &starts[0]);
        Ok(Stage::new(&best.refinement, (inside, best.peak.log_likelihood), classes))
    };
    // A class with a fixed value, such as a rate of zero, may not be able to stand for all subjects.
    let mut first = from_class(classes.count - 1);
    for class in (0..classes.count - 1).filter(|_| !are_exchangeable(specification)) {
        if matches!(first, Err(Error::NotFinite { .. })) {
            first = from_class(class);
        }
    }
    let mut stages = vec![first?];
    for count in (2..classes.count).filter(|_| are_exchangeable(specification)) {
        let own = with_classes(specification, count);
        let problem = Problem { specification: &own, ..problem.clone() };
        let start = stages[0].widened(&own, &vec![0.0; own.free.len()]);
        let (model, working) = Model::at(&problem, &start, monitor)?;
        let mut search = Search::new(&model, (&start, &working), &options);
        search.explore(&stages, false)?;
        let Some((peak, best)) = search.finish().0.into_iter().next() else { break };
        stages.push(Stage::new(
            &best,
            (model.layout.interior(&peak.theta, &working), peak.log_likelihood),
            classes,
        ));
    }
    Ok(stages)
}

/// The results of the stochastic approximation from `working`.
fn approximate(model: &Model, working: &[f64], options: &Options) -> Result<Fit> {
    let (subjects, mut schedule) = (model.problem.everyone(), options.schedule.clone());
    schedule.iterations = schedule.iterations.or((!schedule.is_final).then_some(ITERATIONS));
    let classified = Classified::new(model, &subjects, options.chains);
    let cohorts = classified.cohorts(working, options.seed.branch("chains"))?;
    let run = Run::new(&classified, cohorts, working, &schedule, model.monitor)?;
    let (mut fit, working) = by_product(model, &run, classified.chains, options)?;
    if schedule.is_final {
        fit.integrate_subjects(model, &working, options.seed)?;
    }
    Ok(fit)
}
