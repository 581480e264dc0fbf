//! The algorithm on a model whose marginal distribution is known: each subject's latent variable is
//! normal with an unknown mean and variance, and is seen once with a standard normal error.

use super::approximation::StochasticApproximation;
use super::{ByProduct, Draw, Iteration, LatentModel, Run, Schedule};
use crate::information::{Estimator, Inference, NoNoise, Reparametrisation, Sums};
use crate::linalg::{Matrix, add_scaled, dot};
use crate::runtime::{Generator, Monitor, Seed};
use crate::simd::Lanes;
use crate::special::qnorm;
use crate::{Error, Result};
use rand::RngExt;
use rand_distr::StandardNormal;

const SUBJECTS: usize = 40;
const N: f64 = SUBJECTS as f64;

/// Far from the estimates.
const START: [f64; 2] = [-5.0, 30.0];

/// Standard errors of the Monte Carlo error that a result may be off by.
const MARGIN: f64 = 4.0;

struct Toy {
    values: Vec<f64>,
    is_shared: bool,
}

struct Chunk {
    values: Vec<f64>,
    rng: Generator,
}

/// From the latent variable and its square, or from their means.
fn score(theta: &[f64], z: f64, square: f64) -> [f64; 2] {
    let (mean, v) = (theta[0], theta[1]);
    [(z - mean) / v, 0.5 * (square - 2.0 * z * mean + mean * mean - v) / (v * v)]
}

impl LatentModel for Toy {
    type Chunk = Chunk;

    fn parameters(&self) -> usize {
        2
    }

    fn totals(&self) -> usize {
        2
    }

    fn statistics(&self, chunk: &Chunk) -> usize {
        2 * chunk.values.len()
    }

    fn is_worth_sharing(&self) -> bool {
        self.is_shared
    }

    fn simulate(&self, chunk: &mut Chunk, theta: &[f64], _: Iteration, draw: Draw) -> Result<()> {
        let (mean, v) = (theta[0], theta[1]);
        let shrinkage = v / (v + 1.0);
        for (y, moments) in chunk.values.iter().zip(draw.statistics.chunks_mut(2)) {
            let e = shrinkage * (y - mean) + shrinkage.sqrt() * chunk.rng.sample::<f64, _>(StandardNormal);
            moments.copy_from_slice(&[mean + e, (mean + e).powi(2)]);
            add_scaled(draw.totals, 1.0, moments);
            let [a, b] = score(theta, moments[0], moments[1]);
            add_scaled(
                draw.louis,
                1.0,
                &[1.0 / v - a * a, a / v - a * b, (e * e / v - 0.5) / (v * v) - b * b],
            );
        }
        Ok(())
    }

    fn maximise(&self, _: &[f64], totals: &[f64], _: Iteration) -> Vec<f64> {
        vec![totals[0] / N, totals[1] / N - (totals[0] / N).powi(2)]
    }

    fn scores(&self, chunk: &Chunk, theta: &[f64], statistics: &[f64], scores: &mut Lanes) {
        scores.reshape(2, chunk.values.len());
        for (lane, moments) in statistics.chunks(2).enumerate() {
            scores.set_lane(lane, &score(theta, moments[0], moments[1]));
        }
    }

    fn free(&self, theta: &[f64]) -> Vec<f64> {
        theta.to_vec()
    }
}

impl Toy {
    /// Skewed values, so that the score and the observed information differ.
    fn new() -> Self {
        let value = |i: usize| 7.0 * (0.3 * qnorm((i as f64 + 0.5) / N)).exp();
        Self { values: (0..SUBJECTS).map(value).collect(), is_shared: false }
    }

    fn try_run(&self, schedule: &Schedule, seed: Seed, monitor: &Monitor) -> Result<Run<'_, Self>> {
        let chunk =
            |(k, values): (usize, &[f64])| Chunk { values: values.to_vec(), rng: seed.child(k).generator() };
        Run::new(self, self.values.chunks(16).enumerate().map(chunk).collect(), &START, schedule, monitor)
    }

    fn run(&self, schedule: &Schedule, seed: Seed) -> Run<'_, Self> {
        self.try_run(schedule, seed, &Monitor::default()).unwrap()
    }

    /// The maximum likelihood estimates and their inference.
    fn exact(&self) -> ([f64; 2], Inference) {
        let mean = self.values.iter().sum::<f64>() / N;
        let total = dot(&self.values, &self.values) / N - mean * mean;
        let scores = Matrix::from_fn(2, SUBJECTS, |k, i| {
            score(&[mean, total], self.values[i], self.values[i].powi(2))[k]
        });
        let sums =
            Sums::new(&scores, None, Matrix::from_packed(2, &[N / total, 0.0, 0.5 * N / (total * total)]));
        ([mean, total - 1.0], Inference::new(&sums, &NoNoise, &Reparametrisation::identity(2), true).unwrap())
    }

    /// The standard deviations of the estimates after averaging for this long.
    fn monte_carlo_errors(&self, iterations: usize) -> [f64; 2] {
        let ([_, v], _) = self.exact();
        // The complete information is n / v and n / (2 v²), and the observed has v + 1 for v.
        let (complete, observed) = ([N / v, 0.5 * N / (v * v)], [N / (v + 1.0), 0.5 * N / (v + 1.0).powi(2)]);
        // A draw's score varies by the missing information; weights that grow linearly cost a third more.
        [0, 1].map(|k| ((complete[k] - observed[k]) * 4.0 / (3.0 * iterations as f64)).sqrt() / observed[k])
    }
}

fn fixed(burn_in: usize, averaging: usize) -> Schedule {
    Schedule { iterations: Some((burn_in, averaging)), is_final: true, ..Schedule::default() }
}

fn infer(by_product: &ByProduct) -> Inference {
    Inference::new(&by_product.sums, by_product, &Reparametrisation::identity(2), false).unwrap()
}

/// A standard error's true relative error, and the one reported.
fn errors(found: &Inference, exact: &Inference, estimator: Estimator, k: usize) -> (f64, f64) {
    let [found, exact] = [found, exact].map(|inference| inference.covariances.of(estimator));
    ((found.matrix[(k, k)] / exact.matrix[(k, k)]).sqrt() - 1.0, found.relative_error[k])
}

#[test]
fn a_final_run_stops_by_itself_at_the_exact_answer() {
    let (toy, schedule) = (Toy::new(), Schedule { is_final: true, ..Schedule::default() });
    let (run, (estimate, exact)) = (toy.run(&schedule, Seed(1)), toy.exact());
    let (by_product, averaged) = (run.by_product(), run.trace.theta.len() - run.trace.burn_in);
    let found = infer(&by_product);
    assert!(run.trace.theta.len() < schedule.longest() / 4);
    assert!(run.distance_left(&by_product) < 1.0);
    for (k, deviation) in toy.monte_carlo_errors(averaged).into_iter().enumerate() {
        assert!((by_product.theta[k] - estimate[k]).abs() < MARGIN * deviation, "{:?}", by_product.theta);
        for estimator in Estimator::ALL {
            let (actual, reported) = errors(&found, &exact, estimator, k);
            assert!(
                actual.abs() < MARGIN * reported && reported < 0.02,
                "{estimator:?} {k}: {actual} {reported}"
            );
        }
    }
}

#[test]
fn the_reported_errors_are_the_spread_between_runs() {
    const RUNS: usize = 32;
    const AVERAGING: usize = 1024;
    let toy = Toy::new();
    let (estimate, exact) = toy.exact();
    let runs: Vec<ByProduct> =
        (0..RUNS).map(|k| toy.run(&fixed(30, AVERAGING), Seed(2).child(k)).by_product()).collect();
    let found: Vec<Inference> = runs.iter().map(infer).collect();
    let check = |what: &str, pairs: Vec<(f64, f64)>| {
        let (actual, claimed): (Vec<f64>, Vec<f64>) = pairs.into_iter().unzip();
        let ratio = (dot(&actual, &actual) / dot(&claimed, &claimed)).sqrt();
        // The logarithm of a root mean square has the variance 1 / (2 runs).
        assert!(ratio.ln().abs() < MARGIN / (2.0 * RUNS as f64).sqrt(), "{what}: {ratio}");
    };
    for (k, deviation) in toy.monte_carlo_errors(AVERAGING).into_iter().enumerate() {
        check("estimate", runs.iter().map(|run| (run.theta[k] - estimate[k], deviation)).collect());
        for estimator in [Estimator::Score, Estimator::Observed] {
            check(
                &format!("{estimator:?} {k}"),
                found.iter().map(|run| errors(run, &exact, estimator, k)).collect(),
            );
        }
    }
}

#[test]
fn the_trace_follows_the_schedule_and_ends_at_the_result() {
    let toy = Toy::new();
    let run = toy.run(&fixed(7, 50), Seed(1));
    let (trace, by_product) = (&run.trace, run.by_product());
    assert_eq!((trace.burn_in, trace.theta.len()), (7, 57));
    assert_eq!((&trace.estimate[..7], &trace.estimate[56]), (&trace.theta[..7], &by_product.theta));
    for k in 0..2 {
        assert!((trace.score[56][k] / by_product.sums.score[(k, k)] - 1.0).abs() < 1e-12);
        assert!((trace.observed[56][k] / by_product.sums.observed[(k, k)] - 1.0).abs() < 1e-12);
    }
}

#[test]
fn given_steps_of_zero_keep_the_first_draw() {
    let trace =
        Toy::new().run(&Schedule { steps: Some(vec![0.0; 20]), ..fixed(10, 10) }, Seed(1)).trace.theta;
    assert!(trace[0] != START && trace.iter().all(|theta| *theta == trace[0]));
}

#[test]
fn threads_do_not_change_the_result() {
    let trace = |is_shared| Toy { is_shared, ..Toy::new() }.run(&fixed(5, 20), Seed(1)).trace.theta;
    assert_eq!(trace(true), trace(false));
}

#[test]
fn a_cancelled_run_stops() {
    let monitor = Monitor::default();
    monitor.cancel();
    assert_eq!(Toy::new().try_run(&fixed(5, 20), Seed(1), &monitor).err(), Some(Error::Interrupted));
}

#[test]
fn the_average_weighs_each_iteration_by_its_number() {
    let mut approximation = StochasticApproximation::new(vec![0.0], true);
    for number in 1..=100 {
        approximation.blank_draw()[0] = number as f64;
        approximation.absorb(Iteration { number, averaged: number, step: 1.0, is_annealing: false });
    }
    // The sum of the squares over the sum of the numbers, (2 n + 1) / 3.
    assert!((approximation.average[0] - 67.0).abs() < 1e-12);
    let deviations: Vec<f64> =
        (0..approximation.batches()).map(|k| approximation.perturbed(k)[0] - 67.0).collect();
    assert!(deviations[0] < 0.0 && deviations.iter().sum::<f64>().abs() < 1e-11);
}

#[test]
fn only_a_refined_run_has_its_burn_in_cut_and_never_below_four_windows() {
    let usual = |is_final: bool| Schedule { is_final, ..Schedule::default() };
    let saved = |longest: usize, is_final: bool| {
        usual(is_final).longest() - Schedule { longest_burn_in: Some(longest), ..usual(is_final) }.longest()
    };
    assert_eq!([saved(500, false), saved(42, false), saved(3, false), saved(42, true)], [0, 158, 160, 0]);
}
