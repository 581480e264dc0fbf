//! Fitting a model whose subjects belong to latent classes.
//!
//! The model is fitted with one class, and then with one more at a time. Each such *stage* starts from splits of
//! the classes of earlier ones. That search has a seed of its own, so the user's seed changes neither the maximum
//! nor the classes' labels.

mod labels;
mod search;
mod splits;

use super::model::Model;
use super::multistart::Multistart;
use super::parameters::SATURATED;
use super::problem::Problem;
use super::refine::{Objective, Refinement};
use super::results::{Fit, by_product, conclude, for_caller};
use super::specification::{Bound, Classes, Specification};
use super::start::{self, InitialValues};
use super::stochastic::Classified;
use crate::error::in_time;
use crate::fitting::{Maximum, Options, StartOrigin, Stochastics};
use crate::linalg::Matrix;
use crate::log::Decision;
use crate::runtime::Monitor;
use crate::saem::{Run, Schedule, Trace};
use crate::{Error, Result};
use labels::{are_exchangeable, ordered};
use search::{Candidate, ClassSearch, SEARCH_SEED};
use splits::Stage;

/// The burn-in and averaging of the run that leaves the by-product. It begins at the maximum, so it can be short.
const ITERATIONS: (usize, usize) = (5, 25);

/// The iterations that the trace of a stationary run shows.
const STATIONARY_ITERATIONS: usize = 3;

/// A weight below this leaves too few digits in the others.
const LEAST_WEIGHT: f64 = 1e-11;

/// `start` is the whole reported vector, with NaN for variances that the data should give.
pub fn fit(problem: &Problem, start: &[f64], options: &Options, monitor: &Monitor) -> Result<Fit> {
    let (specification, classes) = (problem.specification, &problem.specification.classes);
    let has_given_classes = match options.origin {
        StartOrigin::Unfinished { .. } if are_exchangeable(specification) => {
            distinct_classes(classes, start) == classes.count
        }
        _ => distinct_classes(classes, start) > 1,
    };
    let is_trusted = (!options.origin.needs_search() || options.schedule.is_final)
        && has_given_classes
        && !start.iter().any(|value| value.is_nan());
    let reached = if has_given_classes { classes.count } else { distinct_classes(classes, start) };
    let stages = if is_trusted { Vec::new() } else { earlier_stages(problem, start, reached, monitor)? };
    let completed = stages.first().map_or_else(|| start.to_vec(), |first| first.completing(classes, start));
    let (model, given) = Model::at(problem, &completed, monitor)?;
    start::refuse_ties(&model)?;
    if is_trusted && options.schedule.is_final {
        return run_saem(&model, &given, options);
    }
    let mut search = ClassSearch::new(&model, &completed, &given, options);
    if has_given_classes {
        search.locate(&given, "the user gave it")?;
    }
    in_time(search.explore(&stages, has_given_classes))?;
    if search.candidates.is_empty() && is_trusted {
        monitor.log(Decision::new("start again", "the given start led to no maximum"), f64::NAN);
        return fit(problem, start, &Options { origin: StartOrigin::Guess, ..options.clone() }, monitor);
    }

    // A maximum must beat the best with fewer classes. Failing that, the fit shows why there is none.
    let comparable = stages.iter().filter(|_| are_exchangeable(specification));
    let fewer = comparable.max_by(|a, b| a.log_likelihood.total_cmp(&b.log_likelihood));
    let with_fewer = fewer.map(|stage| stage.log_likelihood);
    let (mut candidates, degenerate) = search.finish();
    candidates.retain(|candidate| with_fewer.is_none_or(|fewer| candidate.maximum.log_likelihood > fewer));
    let is_proper = !candidates.is_empty();
    let (refinement, reason) = match fewer {
        _ if is_proper => (candidates.remove(0).refinement, "it is the highest found"),
        Some(stage) => {
            let (model, working) = Model::at(problem, &stage.widened(specification, &completed), monitor)?;
            (Refinement::at(model, &working, options.seed)?, "it has fewer classes, but no other is higher")
        }
        None => (degenerate.ok_or(Error::Collapsed)?.refinement, "it is degenerate, but there is no other"),
    };
    monitor.log(Decision::new("choose a maximum", reason), refinement.objective.evaluation.log_likelihood);
    if is_proper && !is_trusted {
        let Objective { model, evaluation, .. } = &refinement.objective;
        let theta = for_caller(model, &ordered(model, &evaluation.working));
        monitor.keep(&theta, Some(StartOrigin::after_saem(true, monitor.was_cut_short())));
    }
    let maxima = candidates.iter().filter(|candidate| candidate.maximum.is_reached).map(as_rival).collect();
    let fit = finish(&model, &given, refinement, is_proper, options)?;
    Ok(Fit { with_fewer, maxima: if options.schedule.is_final { Vec::new() } else { maxima }, ..fit })
}

/// Refines the chosen maximum if it `is_proper`, and runs SAEM from it. `model` and `given` are those of the start.
fn finish(
    model: &Model,
    given: &[f64],
    mut refinement: Refinement,
    is_proper: bool,
    options: &Options,
) -> Result<Fit> {
    let (specification, classes) = (model.problem.specification, &model.layout.classes);
    let working = ordered(&refinement.objective.model, refinement.objective.working());
    if is_proper && classes.shares(&working).iter().any(|&share| share < LEAST_WEIGHT) {
        return Err(Error::Parameters(SATURATED.into()));
    }
    let reported = refinement.objective.model.layout.to_reported(specification, &working);
    let inside = model.layout.to_working(specification, &model.layout.interior(&reported, given))?;
    if options.schedule.is_final {
        return run_saem(model, &inside, options);
    }
    // Classes that are nearly tied may change places on the last steps.
    for round in 0..if is_proper { classes.count } else { 0 } {
        let objective = &refinement.objective;
        let working = ordered(&objective.model, objective.working());
        if working != objective.working() {
            let precision = options.schedule.precision;
            refinement =
                Refinement::starting(objective.model.copy(), &working, None, objective.seed, precision)?;
        } else if round > 0 {
            break;
        }
        refinement.maximise()?;
    }
    let is_em = model.layout.dimension == 0 && options.schedule.iterations.is_none();
    let by_product = || in_time(run_saem(model, &inside, options)).map(|fit| fit?.stochastics);
    let run = if is_em { None } else { by_product()? };
    let fit = conclude(&mut refinement, is_proper)?;
    let stochastics = match is_em {
        true if fit.diagnosis.is_converged => Some(stationary_run(model, &fit)),
        true => by_product()?,
        false => run,
    };
    Ok(Fit { stochastics, ..fit })
}

fn as_rival(Candidate { maximum, refinement }: &Candidate) -> Maximum {
    let model = &refinement.objective.model;
    Maximum {
        theta: for_caller(model, &ordered(model, refinement.objective.working())),
        log_likelihood: maximum.log_likelihood,
        is_mirror: false,
    }
}

/// Without random effects SAEM is EM, which stays at a maximum and leaves the exact matrices. Not running it
/// saves a fifth of the work.
fn stationary_run(model: &Model, fit: &Fit) -> Stochastics {
    let sums = fit.inference.sums.clone();
    let repeated = |values: Vec<f64>| vec![values; STATIONARY_ITERATIONS];
    let trace = Trace {
        theta: repeated(model.layout.free.iter().map(|free| fit.theta[free.slot]).collect()),
        estimate: Vec::new(),
        score: repeated(sums.score.diagonal()),
        observed: repeated(sums.observed.diagonal()),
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

/// The same model with fewer classes. A value is fixed only if every class fixes it, and bounded only if the
/// classes are exchangeable. Priors are kept only if all are on shared parameters.
fn with_classes(specification: &Specification, count: usize) -> Specification {
    let all = &specification.classes;
    let classes = if count > 1 { Classes { count, ..all.clone() } } else { Classes::default() };
    let mut free: Vec<bool> =
        (0..all.plain).map(|plain| all.copies(plain).any(|slot| specification.free[slot])).collect();
    free.resize(all.plain + classes.further(), true);
    let mut fewer = Specification { classes, free, bounds: Vec::new(), ..specification.clone() };
    if labels::has_prior_on_a_class(specification) {
        fewer.penalties.priors.clear();
    }
    for bound in
        specification.bounds.iter().filter(|bound| bound.slot < all.plain && are_exchangeable(specification))
    {
        fewer.bounds.extend(fewer.classes.copies(bound.slot).map(|slot| Bound { slot, ..*bound }));
    }
    fewer
}

/// The number of classes in `start`, less any at the end that only repeat the one before them.
fn distinct_classes(classes: &Classes, start: &[f64]) -> usize {
    let value = |class: usize, plain: usize| start[classes.slot(class, plain)];
    let differs = |class: usize| {
        classes.varied.iter().any(|&plain| (value(class, plain) - value(class - 1, plain)).abs() > 0.0)
    };
    (1..classes.count).rfind(|&class| differs(class)).map_or(1, |last| last + 1)
}

/// The maxima with fewer classes, from one upward. If `start` is the checkpoint of a search that had `reached`
/// some number of classes, the search goes on from there.
fn earlier_stages(problem: &Problem, start: &[f64], reached: usize, monitor: &Monitor) -> Result<Vec<Stage>> {
    let (specification, classes) = (problem.specification, &problem.specification.classes);
    let schedule = Schedule { is_brief: true, ..Schedule::default() };
    let options =
        Options { schedule, chains: None, seed: SEARCH_SEED, origin: StartOrigin::Guess, guess: None };
    // A class with a fixed value, such as a rate of zero, may not be able to stand for all subjects.
    let from_class =
        |class: usize| one_class(problem, &classes.view(class, start)[..classes.plain], &options, monitor);
    let mut first = from_class(classes.count - 1);
    for class in (0..classes.count - 1).filter(|_| !are_exchangeable(specification)) {
        if matches!(first, Err(Error::NotFinite { .. })) {
            first = from_class(class);
        }
    }
    let keep = |stage: &Stage| {
        let theta = problem.for_caller(&stage.widened(specification, &start::provisional(problem, start)));
        monitor.keep(&theta, Some(StartOrigin::Unfinished { has_settled: false }));
    };
    let mut stages = vec![first?];
    if reached == 1 {
        keep(&stages[0]);
    }
    let resumed = if reached < classes.count { reached } else { 1 };
    for count in (resumed.max(2)..classes.count).filter(|_| are_exchangeable(specification)) {
        let fewer = with_classes(specification, count);
        let problem = Problem { specification: &fewer, ..problem.clone() };
        let widened = stages[0].widened(&fewer, &vec![0.0; fewer.free.len()]);
        let (model, working) = Model::at(&problem, &widened, monitor)?;
        let mut search = ClassSearch::new(&model, &widened, &working, &options);
        if count == resumed {
            let given =
                model.layout.to_working(&fewer, &first_classes(classes, &fewer.classes, start, &widened))?;
            search.locate(&given, "an earlier fit stopped here")?;
        }
        if search.candidates.is_empty() {
            search.explore(&stages, false)?;
        }
        let Some(Candidate { maximum, refinement }) = search.finish().0.into_iter().next() else { break };
        let theta = model.layout.interior(&maximum.theta, &working);
        let stage = Stage::new(&refinement.objective, theta, maximum.log_likelihood, classes);
        if count > reached && !monitor.was_cut_short() {
            keep(&stage);
        }
        stages.push(stage);
    }
    Ok(stages)
}

/// The values of the `fewer` classes with which `start` begins. Any that it lacks are taken from `others`.
fn first_classes(all: &Classes, fewer: &Classes, start: &[f64], others: &[f64]) -> Vec<f64> {
    let mut values = start[..fewer.weights().start].to_vec();
    values.resize(others.len(), f64::NAN);
    for class in 0..fewer.count {
        fewer.odds(class).zip(all.odds(class)).for_each(|(new, old)| values[new.0] = start[old.0]);
    }
    values.iter().zip(others).map(|(&value, &other)| if value.is_nan() { other } else { value }).collect()
}

/// The first stage, from one class's `start`.
fn one_class(problem: &Problem, start: &[f64], options: &Options, monitor: &Monitor) -> Result<Stage> {
    let plain = with_classes(problem.specification, 1);
    let alone = Problem { specification: &plain, ..problem.clone() };
    let mut initial = InitialValues::new(&alone, start, options, monitor)?;
    // Without random effects the starts are the pooled model's maxima already.
    initial.is_wide = initial.model.layout.latents() > 0;
    let mut multistart = Multistart::new(&initial, options)?;
    if initial.is_wide {
        let saem = multistart.run_saem(options)?;
        multistart.locate_from_saem(&saem.estimate, &saem.states)?;
    } else {
        multistart.locate_from_saem(start::usual(&initial.working), &Matrix::default())?;
    }
    let best = multistart.choose()?.0;
    let theta = initial.model.layout.interior(&best.maximum.theta, &initial.working[0]);
    Ok(Stage::new(
        &best.refinement.objective,
        theta,
        best.maximum.log_likelihood,
        &problem.specification.classes,
    ))
}

fn run_saem(model: &Model, working: &[f64], options: &Options) -> Result<Fit> {
    let subjects = model.problem.everyone();
    let mut schedule = options.schedule.clone();
    schedule.iterations = schedule.iterations.or((!schedule.is_final).then_some(ITERATIONS));
    let classified = Classified::new(model, &subjects, options.chains);
    let chunks = classified.chunks(working, options.seed.branch("chains"))?;
    let run = Run::new(&classified, chunks, working, &schedule, model.monitor)?;
    let (mut fit, working) = by_product(model, &run, classified.chains, options)?;
    fit.stochastics.iter().for_each(|run| run.log(model.monitor));
    if schedule.is_final {
        fit.integrate_subjects(model, &working, options.seed)?;
    }
    Ok(fit)
}
