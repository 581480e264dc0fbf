//! The entry points for mixed-effects models.

use crate::input::{Fields, damaged, positions};
use crate::{output, session};
use extendr_api::prelude::*;
use latentfim_core::Result;
use latentfim_core::distribution::DISTRIBUTIONS;
use latentfim_core::dynamics::DosingRecords;
use latentfim_core::formula::Part;
use latentfim_core::linalg::Matrix;
use latentfim_core::mixed::{self, Arm, ErrorModel, Fit, Problem, Records, Response, Specification, Term};
use latentfim_core::runtime::Monitor;
use latentfim_core::special::Tail;
use latentfim_core::transform::Transform;

fn named_operands(operands: &Robj) -> Result<Vec<(String, usize)>> {
    let names = operands.names().into_iter().flatten().map(str::to_owned);
    Ok(names.zip(positions(operands, "operands")?).collect())
}

const PARTS: [(&str, Part); 6] = [
    ("d/dt", Part::Derivative),
    ("initial", Part::Initial),
    ("f", Part::Bioavailability),
    ("alag", Part::Lag),
    ("rate", Part::Rate),
    ("dur", Part::Duration),
];

fn first(operands: &Robj) -> Result<usize> {
    positions(operands, "operands")?.first().copied().ok_or_else(|| damaged("operands"))
}

fn terms(terms: &Fields) -> Result<Vec<Term>> {
    let operands = terms.each("operands", |operands| Ok(operands.clone()))?;
    let steps = terms.texts("op")?.into_iter().zip(terms.slice("value")?).zip(&operands);
    steps
        .map(|((op, &value), operands)| {
            Ok(match op {
                "number" => Term::Number(value),
                "parameter" => Term::Parameter((value - 1.0) as usize),
                "column" => Term::Column((value - 1.0) as usize),
                "pk_conc" => Term::Concentration(named_operands(operands)?),
                "external" => Term::External,
                "time" => Term::Time,
                "state" => Term::State((value - 1.0) as usize),
                "described" => Term::Call("+".into(), vec![first(operands)?]),
                name if PARTS.iter().any(|part| part.0 == name) => {
                    let part = PARTS.iter().find(|part| part.0 == name).ok_or_else(|| damaged("op"))?.1;
                    Term::Describes { state: (value - 1.0) as usize, part, term: first(operands)? }
                }
                name if DISTRIBUTIONS.iter().any(|entry| entry.name() == name) => {
                    let tail = (value != 0.0).then_some(if value < 0.0 { Tail::Lower } else { Tail::Upper });
                    Term::Distribution(name.to_owned(), tail, named_operands(operands)?)
                }
                name => Term::Call(name.to_owned(), positions(operands, "operands")?),
            })
        })
        .collect()
}

fn response(response: &Fields) -> Result<Response> {
    let first = || first(response.get("operands")?);
    Ok(match response.text("family")? {
        "constant" => Response::Mean(first()?, ErrorModel::Constant),
        "proportional" => Response::Mean(first()?, ErrorModel::Proportional),
        "combined" => Response::Mean(first()?, ErrorModel::Combined),
        "exponential" => Response::Mean(first()?, ErrorModel::Exponential),
        "log_density" => Response::LogDensity(first()?),
        name => Response::Distribution(name.to_owned(), named_operands(response.get("operands")?)?),
    })
}

fn specification(model: &Fields) -> Result<Specification> {
    let transform = |name| match name {
        "identity" => Ok(Transform::Identity),
        "log" => Ok(Transform::Log),
        "logit" => Ok(Transform::Logit),
        "probit" => Ok(Transform::Probit),
        _ => Err(damaged("transform")),
    };
    Ok(Specification {
        terms: terms(&model.fields("terms")?)?,
        response: response(&model.fields("response")?)?,
        transforms: model.texts("transforms")?.into_iter().map(transform).collect::<Result<_>>()?,
        covariate_targets: model.positions("effects")?,
        blocks: model.each("blocks", |block| positions(block, "blocks"))?,
        free: model.flags("free")?,
        dose_columns: model.maybe("dose_columns", Fields::positions)?.unwrap_or_default(),
    })
}

fn records(data: &Fields) -> Result<Records> {
    let dosing = |given: Fields| {
        Ok(DosingRecords {
            time: given.numbers("time")?,
            amount: given.numbers("amount")?,
            rate: given.numbers("rate")?,
            duration: given.numbers("duration")?,
            compartment: given.positions("compartment")?,
            interval: given.numbers("interval")?,
            additional: given.counts("additional")?,
            steady_state: given.counts("steady_state")?,
            reset: given.flags("reset")?,
        })
    };
    Ok(Records {
        subject: data.positions("subject")?,
        observed: data.flags("observed")?,
        response: data.numbers("response")?,
        censoring: data.numbers("censoring")?,
        limit: data.maybe("limit", Fields::numbers)?.unwrap_or_default(),
        columns: data.columns("columns")?,
        covariates: data.columns("covariates")?,
        dosing: data.maybe("events", Fields::fields)?.map(dosing).transpose()?,
    })
}

/// Runs `work` on the input's `model`, `data` and `theta`.
fn solve<T: Send>(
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

fn describe((fit, was_hurried): (Fit, bool)) -> List {
    list!(
        theta = fit.theta.clone(),
        log_likelihood = fit.log_likelihood.unwrap_or(f64::NAN),
        inference = output::inference(&fit.inference),
        diagnosis = output::diagnosis(&fit.diagnosis, was_hurried),
        stochastics = output::stochastics(fit.stochastics.as_ref()),
        maxima = output::maxima(&fit.maxima),
        scores = output::matrix(&fit.scores),
        effects = output::matrix(&fit.effects),
        effect_deviations = output::matrix(&fit.effect_deviations)
    )
}

#[extendr]
fn mixed_fit(input: List, session: List) -> List {
    output::respond(|| {
        let input = Fields::new(&input);
        let options = input.options("control")?;
        solve(&input, &session, |problem, start, monitor| {
            Ok((mixed::fit(problem, start, &options, monitor)?, monitor.was_hurried()))
        })
        .map(describe)
    })
}

#[extendr]
fn mixed_evaluate(input: List, session: List) -> List {
    output::respond(|| {
        let input = Fields::new(&input);
        let seed = input.seed()?;
        solve(&input, &session, |problem, theta, monitor| {
            Ok((mixed::evaluate(problem, theta, seed, monitor)?, monitor.was_hurried()))
        })
        .map(describe)
    })
}

#[extendr]
fn mixed_predict(input: List, session: List) -> List {
    output::respond(|| {
        let input = Fields::new(&input);
        let effects = input.maybe("effects", Fields::numbers)?;
        let tolerance = input.maybe("tolerance", Fields::number)?;
        let predictions = solve(&input, &session, |problem, theta, monitor| {
            let subjects = problem.subjects();
            let effects = effects
                .map(|all| Matrix::from_fn(subjects, all.len() / subjects, |i, a| all[a * subjects + i]));
            mixed::predict(problem, theta, effects.as_ref(), tolerance, monitor)
        })?;
        Ok(list!(
            mean = predictions.mean,
            variance = predictions.variance,
            log_density = predictions.log_density,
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
                    limits,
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
    fn mixed_predict;
    fn mixed_simulate;
    fn mixed_expected;
}
