//! Observations among simulations: normalised prediction distribution errors (Brendel and others 2006).

use super::joint_modes::observations;
use crate::Result;
use crate::formula::damaged;
use crate::linalg::{Matrix, add_scaled};
use crate::mixed::design::simulate;
use crate::mixed::problem::Problem;
use crate::runtime::{Generator, Monitor, Seed, map_each};
use crate::simd::dot;
use crate::special::qnorm;
use rand::RngExt;

/// A row that keeps less than this share of its sum of squares is determined by the earlier ones.
const DETERMINED: f64 = 1e-24;

/// A row is decorrelated from at most this many rows before it, which keeps the work linear in the rows
/// (Vecchia 1988). The window moves by half its length at a time.
const WINDOW: usize = 128;

/// The latest rows of a subject, each centred over its replicates, with an orthonormal basis of them.
#[derive(Default)]
struct DecorrelationWindow {
    rows: Vec<Vec<f64>>,
    basis: Vec<Vec<f64>>,
}

impl DecorrelationWindow {
    /// Takes in a row, and gives the part of it that the earlier ones do not predict. Gram-Schmidt is the
    /// Cholesky decorrelation, with no covariance formed.
    fn decorrelate(&mut self, mut values: Vec<f64>) -> Vec<f64> {
        if self.rows.len() == WINDOW {
            for row in std::mem::take(self).rows.split_off(WINDOW / 2) {
                self.decorrelate(row);
            }
        }
        self.rows.push(values.clone());
        let whole = dot(&values, &values);
        for direction in &self.basis {
            let share = dot(&values, direction);
            add_scaled(&mut values, -share, direction);
        }
        let left = dot(&values, &values);
        if left > DETERMINED * whole {
            self.basis.push(values.iter().map(|value| value / left.sqrt()).collect());
        } else if left.is_finite() {
            values.fill(0.0);
        }
        values
    }
}

/// A subject's observations in the caller's order. If they exceed the window, each group's come together, since
/// they predict one another best.
fn ordered_rows(problem: &Problem, subject: usize) -> Vec<usize> {
    let mut rows = observations(problem, subject);
    if rows.len() > WINDOW {
        let groups = |row: usize| problem.levels.iter().map(move |level| level.numbers[level.unit_of(row)]);
        rows.sort_by_cached_key(|&row| groups(row).collect::<Vec<_>>());
    }
    rows
}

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
        let mut window = DecorrelationWindow::default();
        let mut scores = Vec::new();
        for row in ordered_rows(problem, subject) {
            monitor.check()?;
            let mut values = pooled(problem, row, &draws, marks, &mut rng);
            let mean = values.iter().sum::<f64>() / values.len() as f64;
            values.iter_mut().for_each(|value| *value -= mean);
            scores.push((problem.record_numbers[row], normal_score(&window.decorrelate(values), &mut rng)));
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
