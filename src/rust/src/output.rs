//! Writing the core's results as R lists. The core's types, in `fitting.rs` and `error.rs`, say what each field
//! means. Positions become one-based, and R matches the names of `Cause` and `Edge` variants.

use extendr_api::prelude::*;
use latentfim_core::fitting::{Diagnosis, Maximum, Stochastics};
use latentfim_core::information::{Covariance, Expected, Inference, Sums};
use latentfim_core::linalg::Matrix;
use latentfim_core::log::Entry;
use latentfim_core::{Error as Failure, Unsolved};

/// `list(value = )` or `list(failure = , ...)`.
pub fn respond(work: impl FnOnce() -> latentfim_core::Result<List>) -> List {
    match work() {
        Ok(value) => list!(value = value),
        Err(Failure::Interrupted | Failure::OutOfTime) => list!(failure = "interrupted"),
        Err(Failure::External) => list!(failure = "external"),
        Err(Failure::ExactZeros) => list!(failure = "exact_zeros"),
        Err(Failure::Collapsed) => list!(failure = "collapsed"),
        Err(Failure::OutOfOrder) => list!(failure = "out_of_order"),
        Err(Failure::NotFinite { record }) => list!(failure = "not_finite", record = record as f64 + 1.0),
        Err(Failure::Unsolved(subject)) => list!(failure = "unsolved", unsolved = unsolved(&[subject])),
        Err(Failure::Model(text)) => list!(failure = "model", text = text),
        Err(Failure::Parameters(text)) => list!(failure = "parameters", text = text),
        Err(Failure::Numerical(text)) => list!(failure = "numerical", text = text),
    }
}

pub fn matrix(matrix: &Matrix) -> Robj {
    RMatrix::new_matrix(matrix.rows(), matrix.columns(), |row, column| matrix[(row, column)]).into()
}

pub fn by_rows(rows: &[Vec<f64>]) -> Robj {
    RMatrix::new_matrix(rows.len(), rows.first().map_or(0, Vec::len), |row, column| rows[row][column]).into()
}

fn counts(counts: &[usize]) -> Vec<f64> {
    counts.iter().map(|&count| count as f64).collect()
}

fn matrices(sums: &Sums) -> List {
    list!(score = matrix(&sums.score), observed = matrix(&sums.observed), centered = matrix(&sums.centered()))
}

fn covariance(covariance: &Covariance) -> List {
    list!(
        matrix = matrix(&covariance.matrix),
        undetermined = covariance.undetermined.clone(),
        relative_error = covariance.relative_error.clone()
    )
}

pub fn inference(inference: &Inference) -> List {
    let [score, observed, centered, sandwich] = inference.covariances.by_estimator.each_ref().map(covariance);
    list!(
        information = matrices(&inference.sums),
        covariances = list!(score = score, observed = observed, centered = centered, sandwich = sandwich),
        boundary = inference.held.clone(),
        unidentified = inference.covariances.unidentified.clone(),
        not_concave = inference.covariances.not_concave.clone(),
        rounding = inference.covariances.rounding,
        noise_limited = inference.covariances.is_noise_limited
    )
}

pub fn maxima(maxima: &[Maximum]) -> List {
    list!(
        theta = by_rows(&maxima.iter().map(|maximum| maximum.theta.clone()).collect::<Vec<_>>()),
        log_likelihood = maxima.iter().map(|maximum| maximum.log_likelihood).collect::<Vec<_>>(),
        is_mirror = maxima.iter().map(|maximum| maximum.is_mirror).collect::<Vec<_>>()
    )
}

pub fn log(entries: &[Entry]) -> List {
    let numbers = |field: fn(&Entry) -> f64| entries.iter().map(field).collect::<Vec<_>>();
    let texts = |field: fn(&Entry) -> &str| entries.iter().map(field).collect::<Vec<_>>();
    list!(
        stage = texts(|entry| entry.stage),
        action = texts(|entry| entry.action),
        reason = texts(|entry| &entry.reason),
        parameter = numbers(|entry| entry.parameter.map_or(f64::NAN, |slot| slot as f64 + 1.0)),
        logLik = numbers(|entry| entry.log_likelihood),
        evaluations = numbers(|entry| entry.evaluations as f64),
        seconds = numbers(|entry| entry.seconds)
    )
}

pub fn unsolved(all: &[Unsolved]) -> List {
    list!(
        record = all.iter().map(|subject| subject.record as f64 + 1.0).collect::<Vec<_>>(),
        time = all.iter().map(|subject| subject.time).collect::<Vec<_>>(),
        cause = all.iter().map(|subject| format!("{:?}", subject.cause)).collect::<Vec<_>>()
    )
}

pub fn diagnosis(diagnosis: &Diagnosis, was_cut_short: bool) -> List {
    list!(
        out_of_time = was_cut_short,
        distance = diagnosis.distance,
        converged = diagnosis.is_converged,
        newton_steps = diagnosis.newton_steps as f64,
        standard_error_error = diagnosis.accuracy.standard_error,
        estimate_error = diagnosis.accuracy.estimate,
        log_likelihood_error = diagnosis.accuracy.log_likelihood,
        excess_error = diagnosis.excess_error,
        unbounded = diagnosis.unbounded.clone(),
        not_smooth = diagnosis.not_smooth.clone(),
        on_corner = diagnosis.on_corner.clone(),
        edges = diagnosis.edges.iter().map(|edge| format!("{edge:?}").to_lowercase()).collect::<Vec<_>>(),
        unsolved = unsolved(&diagnosis.unsolved),
        passes = diagnosis.passes as f64,
        evaluations = diagnosis.evaluations as f64,
        rules = diagnosis.rules.iter().map(|&rule| rule as i32 + 1).collect::<Vec<_>>(),
        nodes = counts(&diagnosis.nodes),
        modes = counts(&diagnosis.modes)
    )
}

pub fn stochastics(stochastics: Option<&Stochastics>) -> Robj {
    let convert = |run: &Stochastics| {
        list!(
            information = matrices(&run.sums),
            trace = list!(
                estimate = by_rows(&run.trace.theta),
                score = by_rows(&run.trace.score),
                observed = by_rows(&run.trace.observed)
            ),
            burn_in = run.trace.burn_in as f64,
            chains = run.chains as f64,
            exponential = run.is_exponential,
            effective_draws = run.effective_draws.clone()
        )
    };
    stochastics.map_or_else(|| NULL.into(), |run| convert(run).into())
}

pub fn expected(expected: &Expected) -> List {
    list!(
        inference = inference(&expected.inference),
        batches = List::from_values(expected.batches.iter().map(matrix))
    )
}
