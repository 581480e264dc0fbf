//! Closed forms, and derivatives that differences can check.

use super::{Component, Mixture, Sample, expected_information, relabelled};
use crate::Error;
use crate::linalg::Matrix;
use crate::mixture::{Family, Optimiser, evaluate, fit};
use crate::runtime::{Monitor, Seed};

fn mixture(components: usize, is_diagonal: bool, is_shared: bool) -> Mixture {
    Mixture { components, dimension: 3, is_diagonal, is_shared, free: Vec::new() }
        .variant(components, is_shared)
}

fn components() -> Vec<Component> {
    let component = |mean: [f64; 3], lower: [f64; 6], weight| Component {
        mean: mean.to_vec(),
        covariance: Matrix::from_packed(3, &lower),
        weight,
    };
    vec![
        component([0.0, 1.0, -1.0], [1.0, 0.3, 2.0, -0.2, 0.5, 1.5], 0.4),
        component([3.0, -2.0, 1.0], [2.0, -0.6, 1.0, 0.1, 0.2, 0.7], 0.6),
    ]
}

fn cells(rows: usize) -> Vec<f64> {
    let full = mixture(2, false, false);
    super::simulate(&full, &full.pack(&components()), rows, 1, Seed(1), &Monitor::default())
        .unwrap()
        .values()
        .to_vec()
}

fn estimate(mixture: &Mixture, sample: &Sample) -> crate::Result<crate::mixture::Fit> {
    fit(Optimiser { mixture, sample, monitor: &Monitor::default() }, &vec![f64::NAN; mixture.parameters()])
}

#[test]
fn derivatives_are_those_of_the_likelihood_with_weights_and_missing_cells() {
    let mut cells = cells(50);
    cells.iter_mut().step_by(7).for_each(|cell| *cell = f64::NAN);
    let weights: Vec<f64> = (0..50).map(|row| f64::from(row % 4)).collect();
    let (sample, step) = (Sample::new(&cells, 3, Some(&weights)).unwrap(), 1e-5);
    for (is_diagonal, is_shared) in [(false, false), (false, true), (true, false), (true, true)] {
        let mixture = mixture(2, is_diagonal, is_shared);
        let at = |slot: usize, change: f64| {
            let mut theta = mixture.pack(&components());
            theta[slot] += change;
            evaluate(Optimiser { mixture: &mixture, sample: &sample, monitor: &Monitor::default() }, &theta)
                .unwrap()
        };
        let sums = at(0, 0.0).inference.sums;
        for slot in 0..mixture.parameters() {
            let (up, down) = (at(slot, step), at(slot, -step));
            let slope = (up.log_likelihood - down.log_likelihood) / (2.0 * step);
            assert!((slope - sums.gradient[slot]).abs() < 1e-5);
            for other in 0..mixture.parameters() {
                let change = up.inference.sums.gradient[other] - down.inference.sums.gradient[other];
                assert!((change / (2.0 * step) + sums.observed[(slot, other)]).abs() < 1e-5);
            }
        }
    }
}

#[test]
fn one_component_has_the_sample_moments() {
    let cells = cells(40);
    let columns: Vec<&[f64]> = cells.chunks(40).collect();
    let means: Vec<f64> = columns.iter().map(|column| column.iter().sum::<f64>() / 40.0).collect();
    let product = |a: usize, b: usize| {
        columns[a].iter().zip(columns[b]).map(|(x, y)| (x - means[a]) * (y - means[b])).sum::<f64>() / 40.0
    };
    let single = mixture(1, false, false);
    let wanted =
        single.pack(&[Component { covariance: Matrix::from_fn(3, 3, product), mean: means, weight: 1.0 }]);
    let found = estimate(&single, &Sample::new(&cells, 3, None).unwrap()).unwrap().theta;
    assert!(found.iter().zip(wanted).all(|(a, b)| (a - b).abs() < 1e-9));
}

#[test]
fn a_component_on_a_few_rows_is_no_solution() {
    let sample = Sample::new(&cells(7), 3, None).unwrap();
    assert!(matches!(estimate(&mixture(2, false, false), &sample), Err(Error::Collapsed)));
}

#[test]
fn a_replicate_takes_the_labels_of_its_reference() {
    let (full, sample) = (mixture(2, false, false), Sample::new(&cells(300), 3, None).unwrap());
    let fitted = estimate(&full, &sample).unwrap();
    let reversed: Vec<Component> = components().into_iter().rev().collect();
    let optimiser = Optimiser { mixture: &full, sample: &sample, monitor: &Monitor::default() };
    let other = relabelled(optimiser, fitted.clone(), &full.pack(&reversed)).unwrap();
    assert_eq!(other.theta[..3], fitted.theta[3..6]);
    assert!((other.log_likelihood - fitted.log_likelihood).abs() < 1e-9);
}

#[test]
fn the_expected_information_of_one_components_mean_is_its_precision() {
    let (single, first) = (mixture(1, false, false), &components()[..1]);
    let (expected, _) =
        expected_information(&single, &single.pack(first), 1.0, 1e-3, Seed(1), &Monitor::default()).unwrap();
    let (found, wanted) =
        (expected.inference.sums.score.select(&[0, 1, 2]), first[0].covariance.inverse().unwrap());
    assert!(found.values().iter().zip(wanted.values()).all(|(a, b)| (a - b).abs() < 4e-3));
}
