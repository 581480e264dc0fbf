//! The entry points for mixtures.

use crate::input::{Fields, damaged};
use crate::{output, session};
use extendr_api::prelude::*;
use latentfim_core::Result;
use latentfim_core::mixture::{self, Fit, Kind, Mixture, Sample, multivariate};
use latentfim_core::runtime::Monitor;

/// The model, as the part of the core that fits it has it.
enum Model {
    Univariate(Mixture),
    Multivariate(multivariate::Mixture),
}

/// Runs `work` on the input's `model` and `theta`.
fn solve<T: Send>(
    input: &Fields,
    session: &List,
    work: impl FnOnce(&Model, &[f64], &Monitor) -> Result<T> + Send,
) -> Result<T> {
    let model = input.fields("model")?;
    let (components, free) = (model.count("components")?, model.flags("free")?);
    let model = match (model.text("family")?, model.maybe("dimension", Fields::count)?) {
        ("gaussian", Some(dimension)) => Model::Multivariate(multivariate::Mixture {
            components,
            dimension,
            is_diagonal: model.flags("diagonal")? == [true],
            is_shared: model.flags("shared")? == [true],
            free,
        }),
        ("gaussian", None) => Model::Univariate(Mixture { kind: Kind::Gaussian, components, free }),
        ("poisson", None) => Model::Univariate(Mixture { kind: Kind::Poisson, components, free }),
        _ => return Err(damaged("family")),
    };
    let theta = input.slice("theta")?;
    session::run(session, |monitor, _| work(&model, theta, monitor))
}

/// As [`solve`], with the input's `y` and `weights`.
fn solve_on_sample(
    input: &Fields,
    session: &List,
    univariate: impl FnOnce(&Mixture, &Sample, &[f64], &Monitor) -> Result<Fit> + Send,
    multivariate: impl FnOnce(&multivariate::Mixture, &multivariate::Sample, &[f64], &Monitor) -> Result<Fit> + Send,
) -> Result<List> {
    let (values, weights) = (input.slice("y")?, input.maybe("weights", Fields::slice)?);
    let (fit, was_hurried) = solve(input, session, |model, theta, monitor| {
        let fit = match model {
            Model::Univariate(own) => univariate(own, &Sample::new(values, weights), theta, monitor),
            Model::Multivariate(own) => {
                multivariate(own, &multivariate::Sample::new(values, own.dimension, weights)?, theta, monitor)
            }
        };
        Ok((fit?, monitor.was_hurried()))
    })?;
    Ok(list!(
        theta = fit.theta.clone(),
        log_likelihood = fit.log_likelihood,
        inference = output::inference(&fit.inference),
        diagnosis = output::diagnosis(&fit.diagnosis, was_hurried),
        maxima = output::maxima(&fit.maxima),
        stochastics = output::stochastics(fit.stochastics.as_ref()),
        starts = [fit.starts.0 as f64, fit.starts.1 as f64],
        height_with_fewer = fit.height_with_fewer
    ))
}

#[extendr]
fn mixture_fit(input: List, session: List) -> List {
    output::respond(|| {
        let input = Fields::new(&input);
        let (saem, tries_fewer) = (input.maybe("control", Fields::options)?, input.flags("try_fewer")? == [true]);
        solve_on_sample(
            &input,
            &session,
            |mixture, sample, start, monitor| mixture::fit(mixture, sample, start, saem.as_ref(), monitor),
            |mixture, sample, start, monitor| {
                let mut fit = multivariate::fit(mixture, sample, start, monitor)?;
                if tries_fewer {
                    fit.height_with_fewer = multivariate::height_with_fewer(mixture, sample, &fit, monitor)?;
                }
                Ok(fit)
            },
        )
    })
}

#[extendr]
fn mixture_evaluate(input: List, session: List) -> List {
    output::respond(|| solve_on_sample(&Fields::new(&input), &session, mixture::evaluate, multivariate::evaluate))
}

#[extendr]
fn mixture_rows(input: List, session: List) -> List {
    output::respond(|| {
        let input = Fields::new(&input);
        let (values, with_scores) = (input.slice("y")?, input.optional("scores").is_some());
        let rows = solve(&input, &session, |model, theta, monitor| match model {
            Model::Univariate(own) => mixture::rows(own, theta, values),
            Model::Multivariate(own) => {
                let sample = multivariate::Sample::new(values, own.dimension, None)?;
                multivariate::rows(own, theta, &sample, with_scores, monitor)
            }
        })?;
        Ok(list!(
            classes = output::matrix(&rows.classes),
            scores = output::matrix(&rows.scores),
            log_density = rows.log_density
        ))
    })
}

#[extendr]
fn mixture_simulate(input: List, session: List) -> List {
    output::respond(|| {
        let input = Fields::new(&input);
        let (shape, seed) = ((input.count("size")?, input.count("replicates")?), input.seed()?);
        let draws = solve(&input, &session, |model, theta, monitor| match model {
            Model::Univariate(own) => mixture::simulate(own, theta, shape, seed, monitor),
            Model::Multivariate(own) => multivariate::simulate(own, theta, shape, seed, monitor),
        })?;
        Ok(list!(draws = output::matrix(&draws)))
    })
}

#[extendr]
fn mixture_expected(input: List, session: List) -> List {
    output::respond(|| {
        let input = Fields::new(&input);
        let (subjects, precision, seed) = (input.number("subjects")?, input.number("precision")?, input.seed()?);
        solve(&input, &session, |model, theta, monitor| match model {
            Model::Univariate(own) => mixture::expected_information(own, theta, subjects, monitor),
            Model::Multivariate(own) => {
                multivariate::expected_information(own, theta, (subjects, precision), seed, monitor)
            }
        })
        .map(|expected| output::expected(&expected))
    })
}

extendr_module! {
    mod mixture;
    fn mixture_fit;
    fn mixture_evaluate;
    fn mixture_rows;
    fn mixture_simulate;
    fn mixture_expected;
}
