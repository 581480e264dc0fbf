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
    multivariate: impl FnOnce(&multivariate::Mixture, &multivariate::Sample, &[f64], &Monitor) -> Result<Fit>
    + Send,
) -> Result<List> {
    let (values, weights) = (input.slice("y")?, input.maybe("weights", Fields::slice)?);
    let tries_fewer = input.maybe("try_fewer", Fields::flags)?.is_some_and(|flags| flags == [true]);
    let (fit, height_with_fewer, was_cut_short) = solve(input, session, |model, theta, monitor| {
        let (fit, fewer) = match model {
            Model::Univariate(own) => {
                let sample = Sample::new(values, weights);
                let fit = univariate(own, &sample, theta, monitor)?;
                (fit, tries_fewer.then(|| mixture::height_with_fewer(own, &sample, monitor)))
            }
            Model::Multivariate(own) => {
                let sample = multivariate::Sample::new(values, own.dimension, weights)?;
                let fit = multivariate(own, &sample, theta, monitor)?;
                let fewer = tries_fewer.then(|| multivariate::height_with_fewer(own, &sample, &fit, monitor));
                (fit, fewer)
            }
        };
        Ok((fit, fewer.transpose()?.flatten(), monitor.was_cut_short()))
    })?;
    Ok(list!(
        theta = fit.theta.clone(),
        log_likelihood = fit.log_likelihood,
        inference = output::inference(&fit.inference),
        diagnosis = output::diagnosis(&fit.diagnosis, was_cut_short),
        maxima = output::maxima(&fit.maxima),
        stochastics = output::stochastics(fit.stochastics.as_ref()),
        starts = [fit.starts.0 as f64, fit.starts.1 as f64],
        height_with_fewer = height_with_fewer
    ))
}

#[extendr]
fn mixture_fit(input: List, session: List) -> List {
    output::respond(|| {
        let input = Fields::new(&input);
        let (saem, reference) =
            (input.maybe("control", Fields::options)?, input.maybe("like", Fields::slice)?);
        solve_on_sample(
            &input,
            &session,
            |mixture, sample, start, monitor| mixture::fit(mixture, sample, start, saem.as_ref(), monitor),
            |mixture, sample, start, monitor| {
                let fit = multivariate::fit(mixture, sample, start, monitor)?;
                match reference {
                    Some(reference) => multivariate::relabelled(mixture, sample, fit, reference, monitor),
                    None => Ok(fit),
                }
            },
        )
    })
}

#[extendr]
fn mixture_evaluate(input: List, session: List) -> List {
    output::respond(|| {
        solve_on_sample(&Fields::new(&input), &session, mixture::evaluate, multivariate::evaluate)
    })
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
        let (subjects, precision, seed) =
            (input.number("subjects")?, input.number("precision")?, input.seed()?);
        solve(&input, &session, |model, theta, monitor| match model {
            Model::Univariate(own) => Ok((mixture::expected_information(own, theta, subjects, monitor)?, 0)),
            Model::Multivariate(own) => {
                multivariate::expected_information(own, theta, (subjects, precision), seed, monitor)
            }
        })
        .map(|(expected, points)| list!(expected = output::expected(&expected), batch_size = points as f64))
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
