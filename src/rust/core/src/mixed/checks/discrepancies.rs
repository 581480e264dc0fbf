//! Observations among simulations: normalised prediction distribution errors (Brendel and others 2006).

use super::conditional::observations;
use crate::Result;
use crate::formula::damaged;
use crate::linalg::{Matrix, add_scaled, dot};
use crate::mixed::design::simulate;
use crate::mixed::problem::Problem;
use crate::runtime::{Generator, Monitor, Seed, map_each};
use crate::special::qnorm;
use rand::RngExt;

/// A row that keeps less than this share of its sum of squares is determined by the earlier ones.
const DETERMINED: f64 = 1e-24;

/// What is known of each record beside its response.
pub struct Marks {
    /// The limits beyond which the response is censored.
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
    pub is_logged: Vec<bool>,
}

/// The observation and then its simulations. Whichever lie beyond a limit are drawn anew from the simulations
/// there, so that the data are treated exactly as the simulations are.
fn pooled(problem: &Problem, row: usize, draws: &Matrix, marks: &Marks, rng: &mut Generator) -> Vec<f64> {
    let record = problem.record_numbers[row];
    let columns = &problem.table.columns;
    let simulated = || (0..draws.columns()).map(|replicate| draws[(record, replicate)]);
    let mut values = vec![columns[problem.shape.response_column()][row]];
    values.extend(simulated());
    for (code, limit) in [(1.0, marks.lower[record]), (-1.0, marks.upper[record])] {
        let is_beyond = |value: f64| (limit - value) * code > 0.0;
        let tail: Vec<f64> = simulated().filter(|&value| is_beyond(value)).collect();
        let is_censored = columns[problem.shape.censoring_column()][row] == code;
        for (index, value) in values.iter_mut().enumerate().filter(|_| !tail.is_empty()) {
            if if index == 0 { is_censored } else { is_beyond(*value) } {
                *value = tail[rng.random_range(0..tail.len())];
            }
        }
    }
    if marks.is_logged[record] {
        values.iter_mut().for_each(|value| *value = value.max(f64::MIN_POSITIVE).ln());
    }
    values
}

/// The normal score of the first value's rank. Ties are broken at random.
fn normal_score(values: &[f64], rng: &mut Generator) -> f64 {
    let below = values.iter().filter(|&&value| value < values[0]).count();
    match values.iter().filter(|&&value| value == values[0]).count() {
        0 => f64::NAN,
        ties => qnorm(((below + rng.random_range(0..ties)) as f64 + 0.5) / values.len() as f64),
    }
}

/// An error for each record. The observation counts among its simulations when they are decorrelated, which
/// makes its rank exactly uniform however few they are.
pub fn npde(
    problem: &Problem,
    reported: &[f64],
    marks: &Marks,
    replicates: usize,
    seed: Seed,
    monitor: &Monitor,
) -> Result<Vec<f64>> {
    if [marks.lower.len(), marks.upper.len(), marks.is_logged.len()] != [problem.records; 3] {
        return Err(damaged());
    }
    let draws = simulate(problem, reported, replicates, seed, monitor)?;
    let by_subject = map_each(&mut problem.everyone(), true, |&mut subject| {
        let mut rng = seed.branch("ranks").child(subject).generator();
        let mut earlier = Vec::<Vec<f64>>::new();
        let mut scores = Vec::new();
        for row in observations(problem, subject) {
            monitor.check()?;
            let mut values = pooled(problem, row, &draws, marks, &mut rng);
            let mean = values.iter().sum::<f64>() / values.len() as f64;
            values.iter_mut().for_each(|value| *value -= mean);
            let whole = dot(&values, &values);
            // Gram-Schmidt is the Cholesky decorrelation, with no covariance formed.
            for direction in &earlier {
                let share = dot(&values, direction);
                add_scaled(&mut values, -share, direction);
            }
            let left = dot(&values, &values);
            if left > DETERMINED * whole {
                earlier.push(values.iter().map(|value| value / left.sqrt()).collect());
            } else if left.is_finite() {
                values.fill(0.0);
            }
            scores.push((problem.record_numbers[row], normal_score(&values, &mut rng)));
        }
        Ok(scores)
    })?;
    let mut scores = vec![f64::NAN; problem.records];
    by_subject.into_iter().flatten().for_each(|(record, score)| scores[record] = score);
    Ok(scores)
}

#[test]
fn the_normal_score_is_that_of_the_mid_rank() {
    assert_eq!(normal_score(&[2.0, 1.0, 3.0, 4.0], &mut Seed(1).generator()), qnorm(0.375));
}
