//! The estimators on a normal sample and on linear regressions, where they have closed forms.

use super::{Estimator, Inference, NoNoise, Noise, Reparametrisation, ScoreVisitor, Sums};
use crate::Error;
use crate::linalg::{Matrix, dot};
use crate::runtime::Seed;
use rand::RngExt;
use rand_distr::StandardNormal;

/// Skewed, so that the estimators differ.
const SAMPLE: [f64; 9] = [0.2, 0.5, 0.9, 1.1, 1.6, 2.4, 2.5, 4.1, 7.3];
const N: f64 = SAMPLE.len() as f64;

fn mean() -> f64 {
    SAMPLE.iter().sum::<f64>() / N
}

fn moment(order: i32) -> f64 {
    SAMPLE.iter().map(|y| (y - mean()).powi(order)).sum::<f64>() / N
}

/// The scores and observed information of a normal mean and variance.
fn normal(mean: f64, v: f64) -> (Matrix, Matrix) {
    let sum = |order: i32| SAMPLE.iter().map(|y| (y - mean).powi(order)).sum::<f64>();
    let score = |k: usize, r: f64| [r / v, 0.5 * (r * r - v) / (v * v)][k];
    (
        Matrix::from_fn(2, SAMPLE.len(), |k, i| score(k, SAMPLE[i] - mean)),
        Matrix::from_packed(2, &[N / v, sum(1) / (v * v), sum(2) / v.powi(3) - 0.5 * N / (v * v)]),
    )
}

/// The same for a regression with unit variance and a column of `design` per subject. Subjects come
/// in twins with residuals of 1 and -1, so both matrices are twice `design design'`.
fn regression(design: &Matrix) -> (Matrix, Matrix) {
    let score = |k, i: usize| design[(k, i / 2)] * [1.0, -1.0][i % 2];
    (
        Matrix::from_fn(design.rows(), 2 * design.columns(), score),
        design.times(&design.transpose()).scaled(2.0),
    )
}

/// An intercept, and two slopes whose covariates differ by `gap` times an orthogonal contrast.
fn collinear(gap: f64) -> Matrix {
    let (x, contrast) = ([-1.0, -1.0, 1.0, 1.0], [-1.0, 1.0, -1.0, 1.0]);
    Matrix::from_fn(3, 4, |k, i| [1.0, x[i], x[i] + gap * contrast[i]][k])
}

fn infer((scores, observed): &(Matrix, Matrix), noise: &dyn Noise, at_maximum: bool) -> Inference {
    let sums = Sums::new(scores, None, observed.clone());
    Inference::new(&sums, noise, &Reparametrisation::identity(scores.rows()), at_maximum).unwrap()
}

#[track_caller]
fn assert_close(found: &[f64], wanted: &[f64], tolerance: f64) {
    let size = wanted.iter().fold(0.0, |size, x| x.abs().max(size));
    assert_eq!(found.len(), wanted.len());
    assert!(found.iter().zip(wanted).all(|(a, b)| (a - b).abs() <= tolerance * size), "{found:?} {wanted:?}");
}

#[track_caller]
fn assert_covariance(inference: &Inference, estimator: Estimator, packed: [f64; 3]) {
    let covariance = inference.covariances.of(estimator);
    assert_eq!(covariance.undetermined, [false; 2]);
    assert_close(&covariance.matrix.to_packed(), &packed, 1e-12);
}

fn inverse([a, b, c]: [f64; 3]) -> [f64; 3] {
    [c, -b, a].map(|entry| entry / (a * c - b * b))
}

/// Each source's errors in the scores and in the observed information.
struct Errors(Matrix, Vec<(Matrix, Matrix)>);

impl Errors {
    fn random(scores: &Matrix, size: f64, sources: usize) -> Self {
        let (count, mut rng) = (scores.rows(), Seed(1).generator());
        let mut draw =
            |columns| Matrix::from_fn(count, columns, |_, _| size * rng.sample::<f64, _>(StandardNormal));
        let source = |_| (draw(scores.columns()), Matrix::from_packed(count, &draw(count).to_packed()));
        Self(scores.clone(), (0..sources).map(source).collect())
    }
}

impl Noise for Errors {
    fn sources(&self) -> usize {
        self.1.len()
    }

    fn score_errors(&self, source: usize, visit: &mut ScoreVisitor) {
        (0..self.0.columns()).for_each(|i| visit(1.0, self.0.column(i), self.1[source].0.column(i)));
    }

    fn observed_error(&self, source: usize, left: &[f64], right: &[f64]) -> f64 {
        dot(left, &self.1[source].1.apply(right))
    }
}

#[test]
fn a_normal_sample_has_the_textbook_covariances() {
    let (v, skew, excess) = (moment(2), moment(3), moment(4) - moment(2).powi(2));
    let inference = infer(&normal(mean(), v), &NoNoise, true);
    let products = [N / v, 0.5 * N * skew / v.powi(3), 0.25 * N * excess / v.powi(4)];
    assert_covariance(&inference, Estimator::Score, inverse(products));
    assert_covariance(&inference, Estimator::Centered, inverse(products));
    assert_covariance(&inference, Estimator::Observed, [v / N, 0.0, 2.0 * v * v / N]);
    assert_covariance(&inference, Estimator::Sandwich, [v / N, skew / N, excess / N]);
    assert_eq!((inference.covariances.worst_error(), inference.covariances.estimate_error), (0.0, 0.0));
}

#[test]
fn away_from_the_maximum_centring_takes_out_the_mean_score() {
    let (v, excess) = (0.5 * moment(2), moment(4) - moment(2).powi(2));
    let inference = infer(&normal(mean(), v), &NoNoise, false);
    let [a, b, c] = [N * moment(2) / (v * v), 0.5 * N * moment(3) / v.powi(3), 0.25 * N * excess / v.powi(4)];
    assert_covariance(&inference, Estimator::Centered, inverse([a, b, c]));
    assert_covariance(&inference, Estimator::Score, inverse([a, b, c + 0.25 * N / (v * v)]));
}

#[test]
fn a_weight_stands_for_repeated_subjects() {
    let (scores, observed) = normal(mean(), moment(2));
    let mut weights = [1.0; SAMPLE.len()];
    weights[0] = 3.0;
    let sums = Sums::new(&scores, Some(&weights), observed.clone());
    let weighted = Inference::new(&sums, &NoNoise, &Reparametrisation::identity(2), false).unwrap();
    let repeated = Matrix::from_fn(2, SAMPLE.len() + 2, |k, i| scores[(k, i.saturating_sub(2))]);
    let repeated = infer(&(repeated, observed), &NoNoise, false);
    for estimator in Estimator::ALL {
        let [found, wanted] =
            [&weighted, &repeated].map(|inference| inference.covariances.of(estimator).matrix.values());
        assert_close(found, wanted, 1e-12);
    }
}

#[test]
fn the_chain_rule_gives_the_information_of_a_standard_deviation() {
    let deviation = 0.9 * moment(2).sqrt();
    let v = deviation * deviation;
    let (scores, observed) = normal(mean(), v);
    let sums = Sums::new(&scores, None, observed);
    let change = Reparametrisation {
        output: None,
        jacobian: Matrix::from_packed(2, &[1.0, 0.0, 2.0 * deviation]),
        curvature: Matrix::from_packed(2, &[0.0, 0.0, -0.5 * sums.gradient[1] / v]),
        held: vec![false; 2],
    };
    let inference = Inference::new(&sums, &NoNoise, &change, false).unwrap();
    assert_close(&inference.sums.gradient, &[0.0, N * (moment(2) / v - 1.0) / deviation], 1e-12);
    assert_covariance(&inference, Estimator::Observed, [v / N, 0.0, v / (N * (3.0 * moment(2) / v - 1.0))]);
}

#[test]
fn a_held_parameter_has_no_variance_and_leaves_the_others_theirs() {
    let (scores, observed) = normal(mean(), moment(2));
    let change = Reparametrisation {
        jacobian: Matrix::from_packed(2, &[1.0, 0.0, 0.0]),
        held: vec![false, true],
        ..Reparametrisation::identity(2)
    };
    let inference = Inference::new(&Sums::new(&scores, None, observed), &NoNoise, &change, true).unwrap();
    assert_eq!(inference.held, [false, true]);
    for covariance in &inference.covariances.by_estimator {
        assert_eq!(covariance.undetermined, [false, true]);
        assert_close(&[covariance.matrix[(0, 0)]], &[moment(2) / N], 1e-12);
    }
}

#[test]
fn only_parameters_on_a_ridge_are_unidentified_whatever_their_units() {
    for units in [[1.0; 3], [1e-9, 1.0, 1e12]] {
        let in_units = |design: Matrix| Matrix::from_fn(3, 4, |k, i| units[k] * design[(k, i)]);
        let flat = infer(&regression(&in_units(collinear(0.0))), &NoNoise, true).covariances;
        assert_eq!(flat.unidentified, [false, true, true]);
        assert!(!flat.is_noise_limited && !flat.not_concave.contains(&true));
        for covariance in &flat.by_estimator {
            assert_eq!(covariance.undetermined, [false, true, true]);
            assert_close(&[covariance.matrix[(0, 0)] * units[0].powi(2)], &[1.0 / 8.0], 1e-12);
        }
        let narrow = infer(&regression(&in_units(collinear(1e-4))), &NoNoise, true).covariances;
        assert_eq!(narrow.unidentified, [false; 3]);
        // The condition number is 4e8, and rounding grows by as much.
        let variance = narrow.of(Estimator::Observed).matrix[(2, 2)] * units[2].powi(2);
        assert_close(&[variance], &[1e8 / 8.0], 1e-6);
    }
}

#[test]
fn too_few_subjects_leave_the_observed_information_alone() {
    // Two values at -1 and 1: neither has a score for the variance.
    let scores = Matrix::from_fn(2, 2, |k, i| [[-1.0, 1.0], [0.0, 0.0]][k][i]);
    let inference = infer(&(scores, Matrix::from_packed(2, &[2.0, 0.0, 1.0])), &NoNoise, true);
    assert_eq!(inference.covariances.unidentified, [false; 2]);
    assert_eq!(inference.covariances.of(Estimator::Score).undetermined, [false, true]);
    assert_covariance(&inference, Estimator::Observed, [0.5, 0.0, 1.0]);
}

#[test]
fn upward_curvature_is_named_and_voids_the_observed_errors() {
    // Beyond twice its estimate, the log-likelihood is convex in the variance.
    let covariances = infer(&normal(mean(), 3.0 * moment(2)), &NoNoise, false).covariances;
    assert_eq!(covariances.not_concave, [false, true]);
    assert_eq!(
        Estimator::ALL.map(|estimator| covariances.of(estimator).undetermined[0]),
        [false, true, false, true]
    );
}

#[test]
fn a_direction_lost_in_the_noise_is_not_trusted() {
    let problem = regression(&collinear(1e-3));
    for (size, is_lost) in [(1e-6, false), (1e-3, true)] {
        let covariances = infer(&problem, &Errors::random(&problem.0, size, 4), true).covariances;
        assert_eq!(covariances.unidentified, [false, is_lost, is_lost]);
        assert_eq!(covariances.is_noise_limited, is_lost);
    }
}

#[test]
fn noise_reaches_the_standard_errors_as_a_recomputation_shows() {
    // Errors of this size leave second-order terms about a millionth of the first.
    const SIZE: f64 = 1e-8;
    let (scores, observed) = normal(mean() + 0.3, moment(2));
    let jacobian = Matrix::from_fn(2, 2, |i, j| [[2.0, 0.5], [-1.0, 3.0]][i][j]);
    let change = Reparametrisation { jacobian, ..Reparametrisation::identity(2) };
    let infer = |scores: &Matrix, observed: &Matrix, noise: &dyn Noise| {
        Inference::new(&Sums::new(scores, None, observed.clone()), noise, &change, false).unwrap()
    };
    // More sources than one thread takes.
    let noise = Errors::random(&scores, SIZE, 40);
    let reported = infer(&scores, &observed, &noise);
    let recompute = |errors: &(Matrix, Matrix)| {
        let (mut scores, mut observed) = (scores.clone(), observed.clone());
        scores.add_scaled(1.0, &errors.0);
        observed.add_scaled(1.0, &errors.1);
        infer(&scores, &observed, &NoNoise)
    };
    let moved: Vec<Inference> = noise.1.iter().map(recompute).collect();

    let variance = |inference: &Inference, estimator, k| inference.covariances.of(estimator).matrix[(k, k)];
    let squared_change = |inference: &Inference, estimator, k| {
        ((variance(inference, estimator, k) / variance(&reported, estimator, k)).sqrt() - 1.0).powi(2)
    };
    let squared_shifts = [0, 1].map(|k| {
        let step = |inference: &Inference| {
            dot(reported.covariances.of(Estimator::Observed).matrix.column(k), &inference.sums.gradient)
        };
        moved.iter().map(|inference| (step(inference) - step(&reported)).powi(2)).sum::<f64>()
            / variance(&reported, Estimator::Observed, k)
    });
    for estimator in Estimator::ALL {
        let wanted = [0, 1].map(|k| {
            (moved.iter().map(|inference| squared_change(inference, estimator, k)).sum::<f64>()
                + 2.0 / N * squared_shifts[k])
                .sqrt()
        });
        assert_close(&reported.covariances.of(estimator).relative_error, &wanted, 1e-5);
    }
    assert_close(
        &[reported.covariances.estimate_error],
        &[squared_shifts[0].max(squared_shifts[1]).sqrt()],
        1e-5,
    );
    let share = |inference| {
        (0..2)
            .map(|k| {
                squared_change(inference, Estimator::Score, k)
                    + squared_change(inference, Estimator::Observed, k)
            })
            .sum()
    };
    assert_close(&reported.covariances.variance_shares, &moved.iter().map(share).collect::<Vec<f64>>(), 1e-5);
}

#[test]
fn information_that_overflowed_is_an_error() {
    let (scores, observed) = normal(mean(), moment(2));
    let sums = Sums::new(&scores.scaled(1e200), None, observed);
    let result = Inference::new(&sums, &NoNoise, &Reparametrisation::identity(2), true);
    assert!(matches!(result, Err(Error::Numerical(_))));
}
