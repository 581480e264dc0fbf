//! The routines that check a model against its data, and that draw random numbers for such checks.

use crate::input::Fields;
use crate::mixed::{by_level, solve};
use crate::output;
use extendr_api::prelude::*;
use latentfim_core::Result;
use latentfim_core::information;
use latentfim_core::mixed::{self, LikelihoodApproximation, Marks, SubjectApproximation};
use latentfim_core::runtime::multinomial;

pub fn linearise(input: &Fields, session: &List) -> Result<List> {
    let effects = input.columns("effects")?;
    let found = solve(input, session, |problem, _, theta, monitor| {
        mixed::linearise(problem, theta, &by_level(problem, &effects)?, monitor)
    })?;
    Ok(list!(
        residuals = found.residuals,
        modes = output::by_rows(&found.modes),
        covariances = List::from_values(found.covariances.iter().map(output::matrix)),
        is_settled = found.is_settled
    ))
}

pub fn standardise(input: &Fields, session: &List) -> Result<List> {
    let effects = input.columns("effects")?;
    let found = solve(input, session, |problem, _, theta, monitor| {
        let effects = (!effects.is_empty()).then(|| by_level(problem, &effects)).transpose()?;
        mixed::standardise(problem, theta, effects.as_deref(), monitor)
    })?;
    Ok(list!(pearson = found.residuals, normalized = found.normal_scores))
}

pub fn approximate(input: &Fields, session: &List) -> Result<List> {
    let effects = input.columns("effects")?;
    let settings = input.fields("approximation")?;
    let is_set = |name: &str| settings.flags(name).map(|flags| flags == [true]);
    let approximation = LikelihoodApproximation {
        is_conditional: is_set("is_conditional")?,
        has_interaction: is_set("has_interaction")?,
        uses_hessian: is_set("uses_hessian")?,
    };
    let wants_covariances = is_set("wants_covariances")?;
    let found = solve(input, session, |problem, _, theta, monitor| {
        let start = by_level(problem, &effects)?;
        mixed::approximate(problem, theta, &start, approximation, wants_covariances, monitor)
    })?;
    let numbers = |number: fn(&SubjectApproximation) -> f64| found.iter().map(number).collect::<Vec<_>>();
    let positions =
        |part: &SubjectApproximation| part.positions.iter().map(|&k| k as f64 + 1.0).collect::<Vec<_>>();
    Ok(list!(
        log_likelihoods = numbers(|part| part.log_likelihood),
        log_densities = numbers(|part| part.log_density),
        shortfalls = numbers(|part| part.shortfall),
        positions = List::from_values(found.iter().map(positions)),
        modes = List::from_values(found.iter().map(|part| part.mode.clone())),
        covariances = List::from_values(found.iter().map(|part| output::matrix(&part.covariance)))
    ))
}

pub fn npde(input: &Fields, session: &List) -> Result<List> {
    let replicates = input.count("replicates")?;
    let seed = input.seed()?;
    let marks = Marks {
        lower: input.numbers("lower")?,
        upper: input.numbers("upper")?,
        is_logged: input.flags("is_logged")?,
    };
    let residuals = solve(input, session, |problem, _, theta, monitor| {
        mixed::npde(problem, theta, &marks, replicates, seed, monitor)
    })?;
    Ok(list!(residuals = residuals))
}

pub fn simulate_each(input: &Fields, session: &List) -> Result<List> {
    let vectors = input.columns("vectors")?;
    let seed = input.seed()?;
    let draws = solve(input, session, |problem, map, _, monitor| {
        let vectors = vectors.iter().map(|theta| map.inward(theta)).collect::<Result<Vec<_>>>()?;
        mixed::simulate_each(problem, &vectors, seed, monitor)
    })?;
    Ok(list!(draws = List::from_values(draws)))
}

pub fn standard_normals(input: &Fields) -> Result<List> {
    Ok(list!(values = mixed::standard_normals(input.count("count")?, input.seed()?)))
}

pub fn spread_ratios(input: &Fields) -> Result<List> {
    let ratios = information::spread_ratios(
        &input.columns("columns")?,
        input.count("subjects")?,
        input.count("studies")?,
    );
    Ok(list!(ratios = output::matrix(&ratios)))
}

/// How often each subject is drawn when as many are drawn as their `weights` add up to.
pub fn resample(input: &Fields) -> Result<List> {
    let weights = input.slice("weights")?;
    let mut counts = Vec::new();
    multinomial(weights.iter().sum::<f64>() as u64, weights, &mut input.seed()?.generator(), &mut counts);
    Ok(list!(counts = counts))
}
