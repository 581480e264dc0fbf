//! The routines for the expected information of designs.

use super::penalties;
use crate::input::{Fields, damaged};
use crate::model::{description, records};
use crate::{output, session};
use extendr_api::prelude::*;
use latentfim_core::Result;
use latentfim_core::linalg::Matrix;
use latentfim_core::mixed::{self, Arm, Budget, Method, ParameterMap, Problem, Streams};
use latentfim_core::runtime::Monitor;

fn method(input: &Fields) -> Result<Method> {
    match input.text("method")? {
        "exact" => Ok(Method::Exact),
        "rough" => Ok(Method::Rough),
        "conditional" => Ok(Method::Conditional),
        "linearised" => Ok(Method::Linearised),
        _ => Err(damaged("method")),
    }
}

/// Runs `work` on the problem of all the input's `data` and on its `arms`, with its `theta` in their parameters.
fn solve<T: Send>(
    input: &Fields,
    session: &List,
    work: impl FnOnce(&Problem, Vec<Arm>, &ParameterMap, &[f64], &Monitor) -> Result<T> + Send,
) -> Result<T> {
    let whole = records(&input.fields("data")?)?;
    let translation = description(input)?.translate(&whole)?;
    let designs = input.each("arms", |arm| {
        let arm = Fields::of(arm, "arms")?;
        let limits = [arm.numbers("lower")?, arm.numbers("upper")?];
        let streams = arm.maybe("streams", |arm, name| {
            Ok(Streams { arm: arm.count("number")?, records: arm.counts(name)? })
        })?;
        let records = records(&arm.fields("data")?)?;
        Ok((records, arm.number("subjects")?, limits, arm.count("first_record")?, streams))
    })?;
    let theta = translation.map.inward(input.slice("theta")?)?;
    session::run(session, |monitor, external| {
        let mut arms = Vec::new();
        for (records, subjects, limits, first_record, streams) in designs {
            arms.push(Arm::new(
                translation.problem(records, external)?,
                subjects,
                limits,
                first_record,
                streams,
            ));
        }
        work(&translation.problem(whole, external)?, arms, &translation.map, &theta, monitor)
    })
}

/// The information of the input's priors, by the whole vector.
fn prior_information(input: &Fields) -> Result<Robj> {
    let prior = penalties::at(&penalties::priors(input)?, input.slice("theta")?);
    Ok(prior.map_or_else(|| NULL.into(), |prior| output::matrix(&prior.sums.score)))
}

pub fn expected(input: &Fields, session: &List) -> Result<List> {
    let (given, seed, method) = (input.slice("theta")?, input.seed()?, method(input)?);
    let budget = Budget {
        precision: input.number("precision")?,
        fewest_batches: input.count("fewest_batches")?,
        most_batches: input.count("batches")?,
    };
    let expected = solve(input, session, |whole, arms, map, theta, monitor| {
        let expected = mixed::expected_information(whole, arms, theta, method, budget, seed, monitor)?;
        Ok(map.expected(expected, given))
    })?;
    Ok(list!(expected = output::expected(&expected), prior = prior_information(input)?))
}

/// For each arm and estimator, a matrix in which each column lists one batch's information; and the highest `cost`.
pub fn candidates(input: &Fields, session: &List) -> Result<List> {
    let (given, seed, method) = (input.slice("theta")?, input.seed()?, method(input)?);
    let batches = input.count("first_batch")?..input.count("batches")?;
    let (arms, cost) = solve(input, session, |_, arms, map, theta, monitor| {
        let in_columns = |batches: &Vec<Matrix>| {
            let values = batches.iter().flat_map(|batch| map.information_at(batch, given).values().to_vec());
            Matrix::from_values(batches[0].values().len(), batches.len(), values.collect())
        };
        let arms = mixed::candidate_information(arms, theta, method, batches, seed, monitor)?;
        let matrices: Vec<Vec<_>> =
            arms.iter().map(|arm| arm.by_estimator.iter().map(in_columns).collect()).collect();
        Ok((matrices, arms.iter().map(|arm| arm.cost).fold(0.0, f64::max)))
    })?;
    let arms = arms.iter().map(|estimates| List::from_values(estimates.iter().map(output::matrix)));
    Ok(list!(arms = List::from_values(arms), cost = cost, prior = prior_information(input)?))
}
