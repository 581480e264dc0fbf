use super::*;
use crate::Error;
use crate::fitting::{Options, Origin};
use crate::mixed::marginal::{Integrator, Starts};
use crate::mixed::model::Model;
use crate::mixed::parameters::{Form, Layout};
use crate::mixed::stochastic::Stochastic;
use crate::runtime::{Monitor, Seed};
use crate::saem::{Run, Schedule};
use crate::transform::Transform;

const SUBJECTS: usize = 6;

/// A random intercept `x`, with subject `i` observed `i + 1` times.
fn random_intercept(terms: Vec<Term>, response: Response, free: Vec<bool>) -> (Specification, Records) {
    let subject: Vec<usize> = (0..SUBJECTS).flat_map(|i| std::iter::repeat_n(i, i + 1)).collect();
    let count = subject.len();
    let records = Records {
        response: subject.iter().enumerate().map(|(row, i)| ((row * row + 3 * i) % 5) as f64).collect(),
        observed: vec![true; count],
        censoring: vec![0.0; count],
        subject,
        ..Records::default()
    };
    let transforms = vec![Transform::Identity];
    (
        Specification {
            classes: Classes::default(),
            terms,
            responses: vec![response],
            transforms,
            covariate_targets: Vec::new(),
            blocks: vec![Block { parameters: vec![0], ..Block::default() }],
            free,
            dose_columns: Vec::new(),
        },
        records,
    )
}

/// Holds the chains' moments at fixed parameters against `exact`, a function of a subject's responses.
fn assert_samples(
    specification: &Specification,
    records: &Records,
    theta: &[f64],
    exact: impl Fn(&[f64]) -> (f64, f64),
) {
    let (problem, monitor) = (Problem::new(specification, records, None).unwrap(), Monitor::default());
    let (model, working) = Model::at(&problem, theta, &monitor).unwrap();
    let subjects = problem.everyone();
    let stochastic = Stochastic::new(&model, &subjects, Some(16), &working);
    let schedule = Schedule { iterations: Some((50, 4000)), is_final: true, ..Schedule::default() };
    let run =
        Run::new(&stochastic, stochastic.cohorts(Seed(1)).unwrap(), &working, &schedule, &monitor).unwrap();
    for (subject, summary) in stochastic.summaries(&run, &working).iter().enumerate() {
        let (mean, variance) =
            exact(&problem.table.columns[problem.shape.response_column()][problem.table.rows(subject)]);
        // Four Monte Carlo errors; the averaging's growing weights waste a quarter of the draws.
        let error = 4.0 / (0.75 * summary.effective_draws).sqrt();
        assert!(error < 0.03);
        assert!((working[0] + summary.mean[0] - mean).abs() < error * variance.sqrt());
        assert!((summary.covariance[(0, 0)] / variance - 1.0).abs() < 2.0 * error);
    }
}

#[test]
fn the_sampler_finds_a_gaussian_posterior() {
    let response = Response::Mean(0, ErrorModel::Constant);
    let (specification, records) = random_intercept(vec![Term::Parameter(0)], response, vec![false; 3]);
    assert_samples(&specification, &records, &[1.0, 2.0, 0.5], |y| {
        let precision = 1.0 / 2.0 + y.len() as f64 / 0.5;
        ((1.0 / 2.0 + y.iter().sum::<f64>() / 0.5) / precision, 1.0 / precision)
    });
}

#[test]
fn the_sampler_finds_a_skewed_posterior() {
    // Under a flat prior on its logarithm, a Poisson mean is gamma distributed.
    let terms = vec![Term::Parameter(0), Term::Call("exp".into(), vec![0])];
    let response = Response::Distribution("dpois".into(), vec![("lambda".into(), 1)]);
    let (specification, mut records) = random_intercept(terms, response, vec![false; 2]);
    records.response.iter_mut().for_each(|y| *y += 2.0);
    assert_samples(&specification, &records, &[0.0, 1e8], |y| {
        let shape: f64 = y.iter().sum();
        (crate::special::polygamma(0, shape) - (y.len() as f64).ln(), crate::special::polygamma(1, shape))
    });
}

#[test]
fn a_cancelled_fit_stops() {
    let response = Response::Mean(0, ErrorModel::Constant);
    let (specification, records) = random_intercept(vec![Term::Parameter(0)], response, vec![true; 3]);
    let (problem, monitor) = (Problem::new(&specification, &records, None).unwrap(), Monitor::default());
    monitor.cancel();
    let options =
        Options { schedule: Schedule::default(), chains: None, seed: Seed(1), origin: Origin::Guess };
    assert_eq!(fit(&problem, &[1.0, f64::NAN, f64::NAN], &options, &monitor).err(), Some(Error::Interrupted));
}

#[test]
fn pins_change_neither_scores_nor_information() {
    let call = |name: &str, operands: &[usize]| Term::Call(name.into(), operands.to_vec());
    let mut terms: Vec<Term> = (0..3).map(Term::Parameter).chain([Term::Column(0)]).collect();
    terms.extend([
        call("*", &[2, 3]),
        call("+", &[1, 4]),
        call("*", &[5, 3]),
        call("+", &[0, 6]),
        call("exp", &[7]),
    ]);
    let response = Response::Distribution("dpois".into(), vec![("lambda".into(), 8)]);
    let (mut specification, mut records) = random_intercept(terms, response, vec![true; 9]);
    (specification.transforms, specification.blocks[0].parameters) =
        (vec![Transform::Identity; 3], vec![0, 1, 2]);
    records.columns = vec![(0..records.response.len()).map(|row| (row as f64).sin()).collect()];
    let (problem, monitor) = (Problem::new(&specification, &records, None).unwrap(), Monitor::default());
    let sums = |pinned: &[usize]| {
        let layout = Layout::new(&specification, vec![Form::Standardised(vec![1, 0, 2])]);
        let working =
            layout.to_working(&specification, &[0.5, 0.2, -0.1, 0.4, 0.3, 0.2, 0.1, -0.05, 0.08]).unwrap();
        let model = Model::new(&problem, Layout { pinned: pinned.to_vec(), ..layout }, &monitor).unwrap();
        let mut integrator = Integrator::new(&model, Seed(1));
        integrator.reach_further(1e-9);
        while integrator.work_harder_everywhere(f64::INFINITY) {}
        integrator.evaluate(&model, &working, Starts::Everywhere(None)).unwrap().sums
    };
    let plain = sums(&[]);
    for pinned in [&[1][..], &[2], &[1, 0], &[1, 2], &[1, 0, 2]] {
        let own = sums(pinned);
        for (own, plain) in [(&own.score, &plain.score), (&own.observed, &plain.observed)] {
            assert!(own.values().iter().zip(plain.values()).all(|(a, b)| (a - b).abs() < 1e-4), "{pinned:?}");
        }
    }
}
