//! The entry points for mixtures.

use crate::input::{Fields, damaged};
use crate::{output, session};
use extendr_api::prelude::*;
use latentfim_core::Result;
use latentfim_core::mixture::{self, Fit, Kind, Mixture, Sample};
use latentfim_core::runtime::Monitor;

/// Runs `work` on the input's `model` and `theta`.
fn solve<T: Send>(
    input: &Fields,
    session: &List,
    work: impl FnOnce(&Mixture, &[f64], &Monitor) -> Result<T> + Send,
) -> Result<T> {
    let model = input.fields("model")?;
    let kind = match model.text("family")? {
        "gaussian" => Kind::Gaussian,
        "poisson" => Kind::Poisson,
        _ => return Err(damaged("family")),
    };
    let mixture = Mixture { kind, components: model.count("components")?, free: model.flags("free")? };
    let theta = input.slice("theta")?;
    session::run(session, |monitor, _| work(&mixture, theta, monitor))
}

/// As [`solve`], with the input's `y` and `weights`.
fn solve_on_sample(
    input: &Fields,
    session: &List,
    work: impl FnOnce(&Mixture, &Sample, &[f64], &Monitor) -> Result<Fit> + Send,
) -> Result<List> {
    let (values, weights) = (input.slice("y")?, input.maybe("weights", Fields::slice)?);
    let (fit, was_hurried) = solve(input, session, |mixture, theta, monitor| {
        Ok((work(mixture, &Sample::new(values, weights), theta, monitor)?, monitor.was_hurried()))
    })?;
    Ok(list!(
        theta = fit.theta.clone(),
        log_likelihood = fit.log_likelihood,
        inference = output::inference(&fit.inference),
        diagnosis = output::diagnosis(&fit.diagnosis, was_hurried),
        maxima = output::maxima(&fit.maxima),
        stochastics = output::stochastics(fit.stochastics.as_ref()),
        starts = [fit.starts.0 as f64, fit.starts.1 as f64]
    ))
}

#[extendr]
fn mixture_fit(input: List, session: List) -> List {
    output::respond(|| {
        let input = Fields::new(&input);
        let saem = input.maybe("control", Fields::options)?;
        solve_on_sample(&input, &session, |mixture, sample, start, monitor| {
            mixture::fit(mixture, sample, start, saem.as_ref(), monitor)
        })
    })
}

#[extendr]
fn mixture_evaluate(input: List, session: List) -> List {
    output::respond(|| solve_on_sample(&Fields::new(&input), &session, mixture::evaluate))
}

#[extendr]
fn mixture_rows(input: List, session: List) -> List {
    output::respond(|| {
        let input = Fields::new(&input);
        let values = input.slice("y")?;
        let rows = solve(&input, &session, |mixture, theta, _| mixture::rows(mixture, theta, values))?;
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
        let draws = solve(&input, &session, |mixture, theta, monitor| {
            mixture::simulate(mixture, theta, shape, seed, monitor)
        })?;
        Ok(list!(draws = output::matrix(&draws)))
    })
}

#[extendr]
fn mixture_expected(input: List, session: List) -> List {
    output::respond(|| {
        let input = Fields::new(&input);
        let subjects = input.number("subjects")?;
        solve(&input, &session, |mixture, theta, monitor| {
            mixture::expected_information(mixture, theta, subjects, monitor)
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
