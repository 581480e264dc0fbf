//! Mixtures whose estimates and information have closed forms, and one that differences can check.

use super::{ComponentFamily, Mixture, Sample, fit_by_saem};
use crate::fitting::Options;
use crate::information::Estimator;
use crate::linalg::Matrix;
use crate::mixture::{self, Family, Fit, Optimiser};
use crate::runtime::{Monitor, Seed};
use crate::saem::Schedule;
use crate::special::{LN_SQRT_2PI, ln_gamma, qnorm};
use crate::{Error, Result};

/// Newton's method stops within 1e-7 standard errors of the maximum.
const FITTED: f64 = 1e-6;

/// Standard errors of the Monte Carlo error that a result may be off by.
const MARGIN: f64 = 4.0;

fn mixture(kind: ComponentFamily, components: usize) -> Mixture {
    let count = Mixture { kind, components, free: Vec::new() }.parameters();
    Mixture { kind, components, free: vec![true; count] }
}

fn fit(mixture: &Mixture, sample: &Sample, given: &[f64], saem: Option<&Options>) -> Result<Fit> {
    let optimiser = Optimiser { mixture, sample, monitor: &Monitor::default() };
    saem.map_or_else(|| mixture::fit(optimiser, given), |options| fit_by_saem(optimiser, given, options))
}

fn try_fit(mixture: &Mixture, sample: &Sample, saem: Option<&Options>) -> Result<Fit> {
    fit(mixture, sample, &vec![f64::NAN; mixture.parameters()], saem)
}

fn evaluate(mixture: &Mixture, sample: &Sample, theta: &[f64]) -> Result<Fit> {
    mixture::evaluate(Optimiser { mixture, sample, monitor: &Monitor::default() }, theta)
}

/// Normal quantiles with exactly this mean and variance.
fn cluster(size: usize, mean: f64, variance: f64) -> Vec<f64> {
    let z: Vec<f64> = (0..size).map(|i| qnorm((i as f64 + 0.5) / size as f64)).collect();
    let scale = (variance * size as f64 / z.iter().map(|z| z * z).sum::<f64>()).sqrt();
    z.iter().map(|z| mean + scale * z).collect()
}

fn overlapping() -> Sample {
    Sample::new(&[cluster(60, 0.0, 1.0), cluster(40, 4.0, 1.5)].concat(), None)
}

fn diagonal(entries: &[f64]) -> Matrix {
    Matrix::identity(entries.len()).rescaled(&entries.iter().map(|x| x.sqrt()).collect::<Vec<_>>())
}

#[track_caller]
fn assert_close(found: &[f64], wanted: &[f64], tolerance: f64) {
    assert_eq!(found.len(), wanted.len());
    let is_close = |(a, b): (&f64, &f64)| (a - b).abs() <= tolerance * (1.0 + b.abs());
    assert!(found.iter().zip(wanted).all(is_close), "{found:?} {wanted:?}");
}

#[test]
fn one_poisson_component_is_the_sample_mean() {
    let (counts, weights) = ([0.0, 1.0, 2.0, 7.0], [3.0, 4.0, 2.0, 1.0]);
    let fit =
        try_fit(&mixture(ComponentFamily::Poisson, 1), &Sample::new(&counts, Some(&weights)), None).unwrap();
    let log_likelihood = 15.0 * 1.5f64.ln() - 15.0 - 2.0 * ln_gamma(3.0) - ln_gamma(8.0);
    let sums = &fit.inference.sums;
    assert_close(
        &[fit.theta[0], fit.log_likelihood, sums.observed[(0, 0)], sums.score[(0, 0)]],
        &[1.5, log_likelihood, 10.0 / 1.5, (61.0 - 22.5) / 2.25],
        FITTED,
    );
}

#[test]
fn distant_clusters_are_fitted_as_if_their_classes_were_known() {
    // The larger sample is searched in bins and passed over in several tasks.
    for size in [10, 3000] {
        let sample = Sample::new(&[cluster(3 * size, 50.0, 4.0), cluster(size, -10.0, 0.25)].concat(), None);
        let fit = try_fit(&mixture(ComponentFamily::Gaussian, 2), &sample, None).unwrap();
        assert!(fit.diagnosis.is_converged);
        assert_close(&fit.theta, &[-10.0, 50.0, 0.25, 4.0, 0.25], FITTED);
        let n = size as f64;
        let part = |weight: f64, v: f64| 4.0 * n * weight * (weight.ln() - 0.5 * v.ln() - 0.5 - LN_SQRT_2PI);
        assert_close(&[fit.log_likelihood], &[part(0.25, 0.25) + part(0.75, 4.0)], 1e-12);
        let information = diagonal(&[4.0, 0.75, 8.0, 3.0 / 32.0, 64.0 / 3.0]);
        assert_close(fit.inference.sums.observed.scaled(n.recip()).values(), information.values(), FITTED);
    }
}

#[test]
fn distant_components_have_the_expected_information_of_known_classes() {
    let cases: [(ComponentFamily, &[f64], &[f64]); 2] = [
        (
            ComponentFamily::Gaussian,
            &[-10.0, 50.0, 0.25, 4.0, 0.25],
            &[4.0, 0.75, 8.0, 3.0 / 32.0, 64.0 / 3.0],
        ),
        // The second is wide enough for its counts to be thinned.
        (ComponentFamily::Poisson, &[0.5, 40_000.0, 0.25], &[2.0, 3.0 / 40_000.0, 64.0 / 3.0]),
    ];
    for (kind, theta, wanted) in cases {
        let expected = mixture(kind, 2).expected_information(theta, 4.0, &Monitor::default()).unwrap();
        let units: Vec<f64> = wanted.iter().map(|x| x.sqrt().recip()).collect();
        let relative = expected.inference.sums.observed.rescaled(&units);
        assert_close(relative.values(), Matrix::identity(theta.len()).values(), 1e-9);
    }
}

#[test]
fn the_information_of_overlapping_components_is_what_differences_give() {
    // Central differences are then good to about its square.
    const STEP: f64 = 1e-4;
    let counts = Sample::new(&[0.0, 1.0, 1.0, 2.0, 3.0, 4.0, 6.0, 9.0], None);
    let cases: [(ComponentFamily, Sample, &[f64]); 2] = [
        (ComponentFamily::Gaussian, overlapping(), &[-0.5, 1.0, 3.5, 0.8, 2.0, 1.2, 0.3, 0.25]),
        (ComponentFamily::Poisson, counts, &[0.8, 3.0, 6.5, 0.3, 0.25]),
    ];
    for (kind, sample, theta) in cases {
        let count = theta.len();
        let log_density = |y: f64, moves: &[(usize, f64)]| {
            let mut theta = theta.to_vec();
            moves.iter().for_each(|&(k, sign)| theta[k] += sign * STEP);
            let weights = [theta[count - 2], theta[count - 1], 1.0 - theta[count - 2] - theta[count - 1]];
            let log_component = |k: usize| match kind {
                ComponentFamily::Gaussian => {
                    -0.5 * ((y - theta[k]).powi(2) / theta[3 + k] + theta[3 + k].ln()) - LN_SQRT_2PI
                }
                ComponentFamily::Poisson => y * theta[k].ln() - theta[k] - ln_gamma(y + 1.0),
            };
            (0..3).map(|k| weights[k] * log_component(k).exp()).sum::<f64>().ln()
        };
        let total = |term: &dyn Fn(f64) -> f64| {
            sample.values.iter().zip(&sample.weights).map(|(&y, w)| w * term(y)).sum::<f64>()
        };
        let slope = |y, k, also| {
            (log_density(y, &[(k, 1.0), also]) - log_density(y, &[(k, -1.0), also])) / (2.0 * STEP)
        };
        let score =
            Matrix::from_fn(count, count, |k, l| total(&|y| slope(y, k, (0, 0.0)) * slope(y, l, (0, 0.0))));
        let observed = Matrix::from_fn(count, count, |k, l| {
            total(&|y| slope(y, k, (l, -1.0)) - slope(y, k, (l, 1.0))) / (2.0 * STEP)
        });
        let found = evaluate(&mixture(kind, 3), &sample, theta).unwrap();
        assert_close(&[found.log_likelihood], &[total(&|y| log_density(y, &[]))], 1e-12);
        assert_close(found.inference.sums.score.values(), score.values(), 1e-5);
        assert_close(found.inference.sums.observed.values(), observed.values(), 1e-5);
    }
}

#[test]
fn excess_zeros_put_a_poisson_mean_on_its_boundary() {
    let sample = Sample::new(&[0.0, 3.0, 4.0, 5.0, 6.0, 7.0], Some(&[30.0, 3.0, 4.0, 6.0, 4.0, 3.0]));
    let fit = try_fit(&mixture(ComponentFamily::Poisson, 2), &sample, None).unwrap();
    // The positive counts, whose mean is 5, are a Poisson sample cut off at zero.
    let mean = (0..50).fold(5.0, |mean: f64, _| 5.0 * (1.0 - (-mean).exp()));
    assert_close(&fit.theta, &[0.0, mean, 1.0 - 2.0 / mean], FITTED);
    assert_eq!(fit.inference.held, [true, false, false]);
}

#[test]
fn held_values_stay_and_the_rest_adapt() {
    let sample = Sample::new(&[cluster(10, -10.0, 0.25), cluster(30, 50.0, 4.0)].concat(), None);
    let given = [-9.0, f64::NAN, f64::NAN, f64::NAN, 0.5];
    let held = Mixture { free: given.map(f64::is_nan).into(), ..mixture(ComponentFamily::Gaussian, 2) };
    let fit = fit(&held, &sample, &given, None).unwrap();
    assert_close(&fit.theta, &[-9.0, 50.0, 1.25, 4.0, 0.5], FITTED);
    assert_eq!(fit.inference.sums.gradient.len(), 3);
}

#[test]
fn components_that_coincide_are_not_identified() {
    let sample = Sample::new(&[1.0, 2.0, 3.0], None);
    let found = evaluate(&mixture(ComponentFamily::Poisson, 2), &sample, &[2.0, 2.0, 0.4]).unwrap();
    assert_eq!(found.inference.covariances.unidentified, [true; 3]);
}

#[test]
fn impossible_fits_and_values_are_errors() {
    let gaussian = mixture(ComponentFamily::Gaussian, 2);
    let two_points = Sample::new(&[0.0, 1.0], Some(&[10.0, 10.0]));
    let on_the_points = [0.0, 1.0, 0.02, 0.02, 0.5];
    assert_eq!(fit(&gaussian, &two_points, &on_the_points, None).err(), Some(Error::Collapsed));
    for theta in [[0.0, 1.0, -1.0, 1.0, 0.5], [0.0, 1.0, 1.0, 1.0, 1.0]] {
        assert!(matches!(evaluate(&gaussian, &two_points, &theta), Err(Error::Parameters(_))));
    }
    assert!(matches!(
        evaluate(&mixture(ComponentFamily::Poisson, 1), &two_points, &[0.0]),
        Err(Error::Parameters(_))
    ));
}

#[test]
fn saem_meets_em_within_its_monte_carlo_error() {
    const AVERAGING: usize = 1024;
    const CHAINS: usize = 8;
    let (gaussian, sample) = (mixture(ComponentFamily::Gaussian, 2), overlapping());
    let schedule = Schedule { iterations: Some((20, AVERAGING)), is_final: true, ..Schedule::default() };
    let options = Options {
        schedule,
        chains: Some(CHAINS),
        seed: Seed(1),
        origin: crate::fitting::StartOrigin::Guess,
        guess: None,
    };
    let [exact, found] = [None, Some(&options)].map(|saem| try_fit(&gaussian, &sample, saem).unwrap());
    let [wanted, covariances] = [&exact, &found].map(|fit| &fit.inference.covariances);
    assert!(found.diagnosis.is_converged && covariances.worst_error() < 0.04);
    // A draw's score varies by the missing information; weights that grow linearly cost a third more.
    let (u, v, first) = (exact.theta[2], exact.theta[3], exact.theta[4]);
    let second = 1.0 - first;
    let complete =
        [first / u, second / v, 0.5 * first / (u * u), 0.5 * second / (v * v), 1.0 / (first * second)];
    let mut missing = diagonal(&complete).scaled(sample.total());
    missing.add_scaled(-1.0, &exact.inference.sums.observed);
    for k in 0..gaussian.parameters() {
        let spread = wanted.of(Estimator::Observed).matrix.sandwich(&missing)[(k, k)];
        let deviation = (spread * 4.0 / (3 * AVERAGING * CHAINS) as f64).sqrt();
        assert!((found.theta[k] - exact.theta[k]).abs() < MARGIN * deviation, "{k}: {:?}", found.theta);
        for estimator in Estimator::ALL {
            let covariance = covariances.of(estimator);
            let error = (covariance.matrix[(k, k)] / wanted.of(estimator).matrix[(k, k)]).sqrt() - 1.0;
            assert!(error.abs() < MARGIN * covariance.relative_error[k], "{estimator:?} {k}: {error}");
        }
    }
}

#[test]
fn simulated_values_have_the_moments_of_the_mixture() {
    const SIZE: usize = 20_000;
    let cases: [(ComponentFamily, &[f64], [f64; 2]); 2] = [
        (ComponentFamily::Gaussian, &[-2.0, 2.0, 0.25, 4.0, 0.25], [1.0, 7.0625]),
        (ComponentFamily::Poisson, &[0.0, 4.0, 0.25], [3.0, 15.0]),
    ];
    for (kind, theta, moments) in cases {
        let values = mixture(kind, 2).simulate(theta, SIZE, 1, Seed(1), &Monitor::default()).unwrap();
        let moment = |order| values.values().iter().map(|y| y.powi(order)).sum::<f64>() / SIZE as f64;
        for (order, wanted) in (1..).zip(moments) {
            let error = ((moment(2 * order) - wanted * wanted) / SIZE as f64).sqrt();
            assert!((moment(order) - wanted).abs() < MARGIN * error, "{kind:?} {order}");
        }
    }
}
