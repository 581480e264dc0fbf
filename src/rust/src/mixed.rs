//! The entry points for mixed-effects models.

use crate::input::{Fields, damaged};
use crate::model::{records, specification};
use crate::{output, session};
use extendr_api::prelude::*;
use latentfim_core::Result;
use latentfim_core::information;
use latentfim_core::linalg::Matrix;
use latentfim_core::mixed::{self, Arm, Drawn, Fit, Problem};
use latentfim_core::runtime::{Monitor, Seed};

/// Runs `work` on the input's `model`, `data` and `theta`.
pub fn solve<T: Send>(
    input: &Fields,
    session: &List,
    work: impl FnOnce(&Problem, &[f64], &Monitor) -> Result<T> + Send,
) -> Result<T> {
    let (specification, records) =
        (specification(&input.fields("model")?)?, records(&input.fields("data")?)?);
    let theta = input.numbers("theta")?;
    session::run(session, |monitor, external| {
        let problem = Problem::new(&specification, &records, external)?;
        drop(records);
        work(&problem, &theta, monitor)
    })
}

fn describe((fit, was_cut_short): (Fit, bool)) -> List {
    list!(
        theta = fit.theta.clone(),
        log_likelihood = fit.log_likelihood.unwrap_or(f64::NAN),
        inference = output::inference(&fit.inference),
        diagnosis = output::diagnosis(&fit.diagnosis, was_cut_short),
        stochastics = output::stochastics(fit.stochastics.as_ref()),
        maxima = output::maxima(&fit.maxima),
        scores = output::matrix(&fit.scores),
        probabilities = output::matrix(&fit.probabilities),
        with_fewer = fit.with_fewer.unwrap_or(f64::NAN),
        log = output::log(&fit.log),
        effects = output::matrix(&fit.effects),
        effect_deviations = output::matrix(&fit.effect_deviations),
        group_effects = List::from_values(fit.group_effects.iter().map(|[means, deviations]| {
            list!(effects = output::matrix(means), deviations = output::matrix(deviations))
        }))
    )
}

#[extendr]
fn mixed_fit(input: List, session: List) -> List {
    output::respond(|| {
        let input = Fields::new(&input);
        let options = input.options("control")?;
        solve(&input, &session, |problem, start, monitor| {
            Ok((mixed::fit(problem, start, &options, monitor)?, monitor.was_cut_short()))
        })
        .map(describe)
    })
}

/// Runs a routine that takes only a seed, and gives a fit.
fn at_values(
    input: &List,
    session: &List,
    routine: fn(&Problem, &[f64], Seed, &Monitor) -> Result<Fit>,
) -> List {
    output::respond(|| {
        let input = Fields::new(input);
        let seed = input.seed()?;
        solve(&input, session, |problem, theta, monitor| {
            Ok((routine(problem, theta, seed, monitor)?, monitor.was_cut_short()))
        })
        .map(describe)
    })
}

#[extendr]
fn mixed_evaluate(input: List, session: List) -> List {
    at_values(&input, &session, mixed::evaluate)
}

#[extendr]
fn mixed_climb(input: List, session: List) -> List {
    at_values(&input, &session, mixed::climb)
}

#[extendr]
fn mixed_subjects(input: List, session: List) -> List {
    output::respond(|| {
        let input = Fields::new(&input);
        let seed = input.seed()?;
        let terms = solve(&input, &session, |problem, theta, monitor| {
            mixed::subject_terms(problem, theta, seed, monitor)
        })?;
        Ok(list!(
            log_likelihoods = terms.log_likelihoods,
            scores = output::matrix(&terms.scores),
            probabilities = output::matrix(&terms.probabilities),
            observed = output::matrix(&terms.observed)
        ))
    })
}

#[extendr]
fn spread_ratios(input: List) -> List {
    output::respond(|| {
        let input = Fields::new(&input);
        let ratios = information::spread_ratios(
            &input.columns("columns")?,
            input.count("subjects")?,
            input.count("studies")?,
        );
        Ok(list!(ratios = output::matrix(&ratios)))
    })
}

/// Each level's effects as a matrix. They come unit after unit.
pub fn by_level(problem: &Problem, effects: &[Vec<f64>]) -> Result<Vec<Matrix>> {
    let of_level = |(depth, (all, level)): (usize, (&Vec<f64>, &mixed::Level))| {
        let size = problem.specification.targets(depth).len();
        let is_whole = all.len() >= size * level.count();
        is_whole
            .then(|| Matrix::from_fn(size, level.count(), |a, unit| all[unit * size + a]))
            .ok_or_else(|| damaged("effects"))
    };
    effects.iter().zip(&problem.levels).enumerate().map(of_level).collect()
}

#[extendr]
fn mixed_predict(input: List, session: List) -> List {
    output::respond(|| {
        let input = Fields::new(&input);
        let effects = input.maybe("effects", Fields::columns)?.unwrap_or_default();
        let tolerance = input.maybe("tolerance", Fields::number)?;
        let predictions = solve(&input, &session, |problem, theta, monitor| {
            mixed::predict(problem, theta, Some(&by_level(problem, &effects)?), tolerance, monitor)
        })?;
        Ok(list!(
            mean = predictions.mean,
            variance = predictions.variance,
            log_density = predictions.log_density,
            probabilities = List::from_values(predictions.probabilities),
            unsolved = output::unsolved(&predictions.unsolved)
        ))
    })
}

#[extendr]
fn mixed_simulate(input: List, session: List) -> List {
    output::respond(|| {
        let input = Fields::new(&input);
        let (replicates, seed) = (input.count("replicates")?, input.seed()?);
        let draws = solve(&input, &session, |problem, theta, monitor| {
            mixed::simulate(problem, theta, replicates, seed, monitor)
        })?;
        Ok(list!(draws = output::matrix(&draws)))
    })
}

fn describe_study(drawn: &[Drawn]) -> List {
    let column = |value: &dyn Fn(&Drawn) -> f64| drawn.iter().map(value).collect::<Vec<_>>();
    list!(
        source = column(&|own| own.source as f64 + 1.0),
        time = column(&|own| own.added.map_or(f64::NAN, |added| added.0)),
        endpoint = column(&|own| own.added.map_or(f64::NAN, |added| added.1 as f64 + 1.0)),
        response = column(&|own| own.response)
    )
}

#[extendr]
fn mixed_studies(input: List, session: List) -> List {
    output::respond(|| {
        let input = Fields::new(&input);
        let (replicates, seed) = (input.count("replicates")?, input.seed()?);
        let studies = solve(&input, &session, |problem, theta, monitor| {
            mixed::simulate_studies(problem, theta, replicates, seed, monitor)
        })?;
        Ok(list!(draws = List::from_values(studies.iter().map(|own| describe_study(own)))))
    })
}

#[extendr]
fn mixed_expected(input: List, session: List) -> List {
    output::respond(|| {
        let input = Fields::new(&input);
        let specification = specification(&input.fields("model")?)?;
        let designs = input.each("arms", |arm| {
            let arm = Fields::of(arm, "arms")?;
            let limits = [arm.numbers("lower")?, arm.numbers("upper")?];
            Ok((records(&arm.fields("data")?)?, arm.number("subjects")?, limits, arm.count("first_record")?))
        })?;
        let (whole, theta, seed) = (records(&input.fields("data")?)?, input.numbers("theta")?, input.seed()?);
        let effort = (input.number("precision")?, input.count("batches")?);
        let expected = session::run(&session, |monitor, external| {
            let arms = designs.iter().map(|(records, subjects, limits, first_record)| {
                Ok(Arm::new(
                    Problem::new(&specification, records, external)?,
                    *subjects,
                    limits.clone(),
                    *first_record,
                ))
            });
            let whole = Problem::new(&specification, &whole, external)?;
            mixed::expected_information(&whole, arms.collect::<Result<_>>()?, &theta, effort, seed, monitor)
        })?;
        Ok(output::expected(&expected))
    })
}

extendr_module! {
    mod mixed;
    fn mixed_fit;
    fn mixed_evaluate;
    fn mixed_climb;
    fn mixed_subjects;
    fn spread_ratios;
    fn mixed_predict;
    fn mixed_simulate;
    fn mixed_studies;
    fn mixed_expected;
}
