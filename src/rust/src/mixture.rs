//! The entry points for mixtures.

use crate::input::{Fields, damaged};
use crate::{output, session};
use extendr_api::prelude::*;
use latentfim_core::Result;
use latentfim_core::mixture::univariate::ComponentFamily;
use latentfim_core::mixture::{self, Family, Fit, Optimiser, multivariate, univariate};

enum Model {
    Univariate(univariate::Mixture),
    Multivariate(multivariate::Mixture),
}

fn read_model(input: &Fields) -> Result<Model> {
    let model = input.fields("model")?;
    let (components, free) = (model.count("components")?, model.flags("free")?);
    Ok(match (model.text("family")?, model.maybe("dimension", Fields::count)?) {
        ("gaussian", Some(dimension)) => Model::Multivariate(multivariate::Mixture {
            components,
            dimension,
            is_diagonal: model.flags("diagonal")? == [true],
            is_shared: model.flags("shared")? == [true],
            free,
        }),
        ("gaussian", None) => {
            Model::Univariate(univariate::Mixture { kind: ComponentFamily::Gaussian, components, free })
        }
        ("poisson", None) => {
            Model::Univariate(univariate::Mixture { kind: ComponentFamily::Poisson, components, free })
        }
        _ => return Err(damaged("family")),
    })
}

/// Runs `work` on the input's `y`, `weights` and `theta`, and gives the fit as a list.
fn fit_with<F: Family>(
    mixture: &F,
    input: &Fields,
    session: &List,
    work: impl FnOnce(Optimiser<F>, &[f64]) -> Result<Fit> + Send,
) -> Result<List> {
    let (values, weights) = (input.slice("y")?, input.maybe("weights", Fields::slice)?);
    let theta = input.slice("theta")?;
    let tries_fewer = input.maybe("try_fewer", Fields::flags)?.is_some_and(|flags| flags == [true]);
    let (fit, log, with_fewer, was_cut_short) = session::run(session, |monitor, _| {
        let optimiser = Optimiser { mixture, sample: &mixture.sample(values, weights)?, monitor };
        let fit = optimiser.within_time(|| work(optimiser, theta))?;
        let log = monitor.log_entries();
        let with_fewer = if tries_fewer { optimiser.with_fewer(&fit)? } else { None };
        Ok((fit, log, with_fewer, monitor.was_cut_short()))
    })?;
    Ok(list!(
        theta = fit.theta.clone(),
        log_likelihood = fit.log_likelihood,
        inference = output::inference(&fit.inference),
        diagnosis = output::diagnosis(&fit.diagnosis, was_cut_short),
        maxima = output::maxima(&fit.maxima),
        stochastics = output::stochastics(fit.stochastics.as_ref()),
        log = output::log(&log),
        starts = [fit.starts_tried as f64, fit.starts_dropped as f64],
        with_fewer = with_fewer
    ))
}

#[extendr]
fn mixture_fit(input: List, session: List) -> List {
    output::respond(|| {
        let input = Fields::new(&input);
        let saem = input.maybe("control", Fields::options)?;
        let reference = input.maybe("like", Fields::slice)?;
        let stopped = input.maybe("stopped", Fields::slice)?;
        match read_model(&input)? {
            Model::Univariate(model) => fit_with(&model, &input, &session, |optimiser, given| match &saem {
                Some(options) => univariate::fit_by_saem(optimiser, given, options),
                None => optimiser.resume(given, stopped),
            }),
            Model::Multivariate(model) => fit_with(&model, &input, &session, |optimiser, given| {
                let fit = optimiser.resume(given, stopped)?;
                match reference {
                    Some(reference) => multivariate::relabelled(optimiser, fit, reference),
                    None => Ok(fit),
                }
            }),
        }
    })
}

#[extendr]
fn mixture_evaluate(input: List, session: List) -> List {
    output::respond(|| {
        let input = Fields::new(&input);
        match read_model(&input)? {
            Model::Univariate(model) => fit_with(&model, &input, &session, mixture::evaluate),
            Model::Multivariate(model) => fit_with(&model, &input, &session, mixture::evaluate),
        }
    })
}

#[extendr]
fn mixture_rows(input: List, session: List) -> List {
    output::respond(|| {
        let input = Fields::new(&input);
        let (model, theta) = (read_model(&input)?, input.slice("theta")?);
        let values = input.slice("y")?;
        let with_scores = input.optional("scores").is_some();
        let rows = session::run(&session, |monitor, _| match model {
            Model::Univariate(model) => model.rows(theta, values),
            Model::Multivariate(model) => multivariate::rows(&model, theta, values, with_scores, monitor),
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
        let (model, theta) = (read_model(&input)?, input.slice("theta")?);
        let (size, replicates) = (input.count("size")?, input.count("replicates")?);
        let seed = input.seed()?;
        let draws = session::run(&session, |monitor, _| match model {
            Model::Univariate(model) => model.simulate(theta, size, replicates, seed, monitor),
            Model::Multivariate(model) => {
                multivariate::simulate(&model, theta, size, replicates, seed, monitor)
            }
        })?;
        Ok(list!(draws = output::matrix(&draws)))
    })
}

#[extendr]
fn mixture_expected(input: List, session: List) -> List {
    output::respond(|| {
        let input = Fields::new(&input);
        let (model, theta) = (read_model(&input)?, input.slice("theta")?);
        let subjects = input.number("subjects")?;
        let (precision, seed) = (input.number("precision")?, input.seed()?);
        let (expected, points) = session::run(&session, |monitor, _| match model {
            Model::Univariate(model) => Ok((model.expected_information(theta, subjects, monitor)?, 0)),
            Model::Multivariate(model) => {
                multivariate::expected_information(&model, theta, subjects, precision, seed, monitor)
            }
        })?;
        Ok(list!(expected = output::expected(&expected), batch_size = points as f64))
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
