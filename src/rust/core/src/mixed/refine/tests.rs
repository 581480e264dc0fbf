//! Each part of the maximiser on a toy likelihood whose maximum has a closed form.

use super::*;
use crate::fitting::Edge;
use crate::information::{Estimator, NoNoise};
use crate::mixed::problem::Problem;
use crate::mixed::specification::{
    Block, Bound, Classes, ErrorModel, Records, Response, Specification, Term,
};
use crate::runtime::Monitor;
use crate::transform::Transform;

/// A model in one structural parameter, with its data.
struct Toy {
    specification: Specification,
    records: Records,
}

impl Toy {
    /// Term 0 is the parameter and term 1 the response. Each inner slice of `responses` is a subject.
    fn new(calls: &[(&str, &[usize])], response: Response, responses: &[&[f64]]) -> Self {
        let calls = calls.iter().map(|(name, operands)| Term::Call(name.to_string(), operands.to_vec()));
        let specification = Specification {
            terms: [Term::Parameter(0), Term::Column(0)].into_iter().chain(calls).collect(),
            free: vec![true; 1 + response.residual_variances()],
            responses: vec![response],
            transforms: vec![Transform::Identity],
            covariate_targets: Vec::new(),
            blocks: Vec::new(),
            bounds: Vec::new(),
            dose_columns: Vec::new(),
            classes: Classes::default(),
            penalties: Default::default(),
        };
        let y = responses.concat();
        let records = Records {
            subject: responses.iter().enumerate().flat_map(|(i, rows)| rows.iter().map(move |_| i)).collect(),
            observed: vec![true; y.len()],
            censoring: vec![0.0; y.len()],
            columns: vec![y.clone()],
            response: y,
            ..Records::default()
        };
        Self { specification, records }
    }

    /// The last of the `calls` is the log-density of one of the `responses`.
    fn with_log_density(calls: &[(&str, &[usize])], responses: &[f64]) -> Self {
        Self::new(calls, Response::LogDensity(1 + calls.len()), &responses.chunks(1).collect::<Vec<_>>())
    }

    /// The balanced one-way model. Its parameters are the mean and the variances between and within subjects.
    fn one_way(responses: &[&[f64]]) -> Self {
        Self::new(&[], Response::Mean(0, ErrorModel::default()), responses).with_random_effect()
    }

    fn with_random_effect(mut self) -> Self {
        self.specification.blocks.push(Block { parameters: vec![0], ..Block::default() });
        self.specification.free.push(true);
        self
    }

    fn bounded(mut self, slot: usize, lower: f64, upper: f64) -> Self {
        self.specification.bounds.push(Bound { slot, lower, upper });
        self
    }

    fn with_refinement<T>(
        &self,
        start: &[f64],
        precision: Option<f64>,
        work: impl FnOnce(Refinement) -> T,
    ) -> T {
        let problem = Problem::new(&self.specification, &self.records, None).unwrap();
        let monitor = Monitor::default();
        let (model, working) = Model::at(&problem, start, &monitor).unwrap();
        work(Refinement::starting(model, &working, None, Seed(1), precision).unwrap())
    }

    fn maximise(&self, start: &[f64]) -> Outcome {
        self.with_refinement(start, None, Outcome::of)
    }
}

struct Outcome {
    theta: Vec<f64>,
    edges: Vec<Edge>,
    inference: Inference,
    is_diverging: bool,
    actions: Vec<&'static str>,
    nodes: usize,
}

impl Outcome {
    fn of(mut refinement: Refinement) -> Self {
        refinement.maximise().unwrap();
        let is_diverging = hold_diverging(&mut refinement.objective).unwrap()[0];
        let inference = refinement.inference(true).unwrap().0;
        let Objective { model, evaluation, active_set, .. } = &refinement.objective;
        let theta = model.layout.to_reported(model.problem.specification, &evaluation.working);
        Self {
            edges: (0..theta.len()).map(|slot| active_set.edge(slot)).collect(),
            actions: model.monitor.log_entries().iter().map(|entry| entry.action).collect(),
            nodes: evaluation.integrals.iter().map(|integral| integral.nodes).sum(),
            theta,
            inference,
            is_diverging,
        }
    }

    #[track_caller]
    fn assert_at(&self, wanted: &[f64]) {
        assert!(self.theta.iter().zip(wanted).all(|(a, b)| (a - b).abs() < 1e-5), "{:?}", self.theta);
    }
}

/// The subjects' means are 1, 3, 5 and 7, and the variance within subjects is 2.
const SPREAD_OUT: [&[f64]; 4] = [&[0.0, 2.0], &[2.0, 4.0], &[4.0, 6.0], &[6.0, 8.0]];

/// The log-density `-(y - a)²`, as terms 2 to 4.
const MINUS_SQUARE: [(&str, &[usize]); 3] = [("-", &[1, 0]), ("*", &[2, 2]), ("-", &[3])];

#[test]
fn the_driver_steps_to_the_maximum_and_logs_why_it_stops() {
    let outcome = Toy::one_way(&SPREAD_OUT).maximise(&[0.0, 1.0, 9.0]);
    outcome.assert_at(&[4.0, 4.0, 2.0]);
    assert!(outcome.actions.contains(&"Newton step"));
    assert_eq!(outcome.actions.last(), Some(&"stop"));
}

#[test]
fn a_bound_holds_the_mean_and_the_others_have_their_restricted_information() {
    for start in [0.0, 3.0, 6.0] {
        let outcome = Toy::one_way(&SPREAD_OUT).bounded(0, -9.0, 3.0).maximise(&[start, 1.0, 1.0]);
        // The subjects' means lie at a mean square of 6 from the bound.
        outcome.assert_at(&[3.0, 5.0, 2.0]);
        assert_eq!(outcome.edges, [Edge::Bound, Edge::Inside, Edge::Inside]);
        let covariance = &outcome.inference.covariances.of(Estimator::Observed).matrix;
        assert!((covariance[(2, 2)] - 2.0).abs() < 1e-4 && (covariance[(1, 1)] - 18.5).abs() < 1e-3);
    }
}

#[test]
fn a_bound_is_released_once_the_other_parameters_have_settled() {
    // With a large variance within subjects, the first step may lower the one between them.
    let toy = Toy::one_way(&SPREAD_OUT).bounded(1, 3.0, f64::INFINITY);
    let outcomes = [3.0, 4.0, 5.0, 6.0, 8.0, 12.0, 30.0].map(|within| toy.maximise(&[4.0, 3.0, within]));
    outcomes.iter().for_each(|outcome| outcome.assert_at(&[4.0, 4.0, 2.0]));
    assert!(
        outcomes
            .iter()
            .any(|outcome| outcome.actions.contains(&"hold") && outcome.actions.contains(&"release"))
    );
}

#[test]
fn a_step_is_cut_short_at_the_first_bound() {
    let toy = Toy::one_way(&SPREAD_OUT).bounded(0, -9.0, 3.0);
    let share =
        toy.with_refinement(&[1.0, 1.0, 1.0], None, |at| at.objective.trusted_share(&[8.0, 0.0, 0.0]));
    assert!((share - 0.25).abs() < 1e-8);
}

#[test]
fn a_vanishing_variance_is_non_centred_and_ends_at_zero_or_on_its_bound() {
    // The subjects' means are equal, and the mean square about them is 2.5.
    let toy = || Toy::one_way(&[&[0.0, 2.0], &[-1.0, 3.0], &[2.0, 0.0], &[3.0, -1.0]]);
    let outcome = toy().maximise(&[0.0, 1.0, 1.0]);
    outcome.assert_at(&[1.0, 0.0, 2.5]);
    assert!(outcome.actions.contains(&"non-centre") && outcome.inference.held[1]);
    // With the variance at v, the one within solves 5 / s² = 1 / s + 1 / (s + 2 v).
    let outcome = toy().bounded(1, 0.05, f64::INFINITY).maximise(&[0.0, 1.0, 1.0]);
    outcome.assert_at(&[1.0, 0.05, (4.9 + (4.9f64.powi(2) + 4.0).sqrt()) / 4.0]);
    let outcome = toy().bounded(1, 1e-10, f64::INFINITY).maximise(&[0.0, 1.0, 1.0]);
    assert!(outcome.edges[1] == Edge::Bound && (outcome.theta[1] / 1e-10 - 1.0).abs() < 1e-9);
}

#[test]
fn a_value_is_held_where_its_domain_ends_or_at_infinity() {
    // The responses are negative, but the parameter cannot be.
    let calls = [&MINUS_SQUARE[..], &[("sqrt", &[0]), ("*", &[0, 5]), ("-", &[4, 6])]].concat();
    let outcome = Toy::with_log_density(&calls, &[-1.0, -2.0, -3.0]).maximise(&[0.5]);
    assert!(outcome.edges == [Edge::Lower] && outcome.theta[0].abs() < 1e-8);
    let mut toy = Toy::with_log_density(&MINUS_SQUARE, &[-1.0, -2.0, -3.0]);
    toy.specification.transforms = vec![Transform::Log];
    assert_eq!(toy.maximise(&[0.5]).edges, [Edge::Lower]);
    let outcome = toy.bounded(0, 1e-3, f64::INFINITY).maximise(&[0.5]);
    assert!(outcome.edges == [Edge::Bound] && (outcome.theta[0] - 1e-3).abs() < 1e-12);
}

#[test]
fn separation_is_told_from_a_finite_maximum() {
    let logistic: [(&str, &[usize]); 3] = [("*", &[0, 1]), ("plogis", &[2]), ("log", &[3])];
    let diverges = |signs: &[f64]| Toy::with_log_density(&logistic, signs).maximise(&[0.0]).is_diverging;
    assert_eq!([diverges(&[1.0, 1.0, 1.0]), diverges(&[1.0, 1.0, -1.0])], [true, false]);
}

#[test]
fn a_maximum_at_a_kink_is_reached() {
    // Under these data the slope of -(y - a)² - |y - a| jumps from 5.2 to -0.8 at a = 0.
    let calls = [&MINUS_SQUARE[..], &[("abs", &[2]), ("-", &[4, 5])]].concat();
    let outcome = Toy::with_log_density(&calls, &[0.0, 0.0, 0.0, 0.6]).maximise(&[0.4]);
    assert!(outcome.theta[0].abs() < 1e-3 && outcome.actions.contains(&"follow a kink"));
    // Of the gradients 3 and -1, a quarter and three quarters cancel.
    assert_eq!(kinks::shortest_combination(&Matrix::from_packed(2, &[9.0, -3.0, 1.0])), [0.25, 0.75]);
}

#[test]
fn effort_rises_until_the_precision_is_met() {
    // Laplace's density has a kink, on which a grid converges slowly.
    let calls: [(&str, &[usize]); 3] = [("-", &[1, 0]), ("abs", &[2]), ("-", &[3])];
    let toy = Toy::with_log_density(&calls, &[-3.0, -1.0, 0.0, 1.0, 2.5, 6.0]).with_random_effect();
    let [rough, fine] = [1e-2, 1e-4].map(|precision| {
        let outcome = toy.with_refinement(&[0.0, 1.0], Some(precision), Outcome::of);
        assert!(outcome.inference.covariances.worst_error() < precision);
        outcome
    });
    assert!(fine.nodes > rough.nodes && fine.actions.contains(&"increase the effort"));
}

#[test]
fn a_search_gives_up_on_a_maximum_that_is_known_or_too_low() {
    let toy = Toy::one_way(&SPREAD_OUT);
    let locate = |start: f64, known: &[LocalMaximum], floor: f64| {
        toy.with_refinement(&[start, 1.0, 1.0], None, |mut search| search.locate(known, floor).unwrap())
    };
    let found = locate(0.0, &[], f64::NEG_INFINITY).unwrap();
    assert!(found.is_reached && locate(9.0, &[], f64::NEG_INFINITY).unwrap().is_same(&found));
    assert!(locate(9.0, &[], found.log_likelihood + 1.0).is_none());
    let mut stalled = found.clone();
    stalled.log_likelihood -= 1.5;
    assert!(locate(9.0, &[stalled], f64::NEG_INFINITY).is_some_and(|higher| higher.is_same(&found)));
    assert!(locate(9.0, &[found], f64::NEG_INFINITY).is_none());
}

#[test]
fn a_corrected_step_leaves_an_error_of_third_order() {
    let mut toy = Toy::one_way(&SPREAD_OUT);
    toy.specification.free[2] = false;
    let left_after = |offset: f64, is_corrected: bool| {
        toy.with_refinement(
            &[4.0 + 2.0 * offset, 4.0 * (1.0 + offset), 2.0],
            None,
            |Refinement { mut objective, .. }| {
                let plain = NewtonStep::new(&objective.sums_at(&objective.evaluation), &NoNoise).unwrap();
                let step = if is_corrected { objective.step().unwrap() } else { plain };
                let point = objective.try_step(&step.direction).unwrap().unwrap();
                objective.accept(point, 0.0);
                objective.step().unwrap().size
            },
        )
    };
    let [plain, corrected] = [false, true]
        .map(|is_corrected| (left_after(0.03, is_corrected) / left_after(0.015, is_corrected)).log2());
    assert!((plain - 2.0).abs() < 0.2 && (corrected - 3.0).abs() < 0.2, "{plain} {corrected}");
}
