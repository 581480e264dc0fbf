//! A second-order correction to Newton's step, as in Chebyshev's method. It often spares a whole pass: without it,
//! a PK study of 100 subjects takes a quarter more work.
//!
//! The gradient is curved along a step mostly because means and variances move together. If each subject's
//! likelihood were Gaussian in its latent variables, its score `s` and information `I` by their mean would
//! settle that: after moves `m` of the mean and `D` of the covariance, they are `(1 + I D)^-1 (s - I m)` and
//! `(1 + I D)^-1 I`. The terms of second order in these predict the gradient at the step's end.

use crate::estimate::{CONVERGED, NewtonStep};
use crate::linalg::{Matrix, add_scaled, dot, packed};
use crate::mixed::marginal::{Evaluation, Integral};
use crate::mixed::model::Model;
use crate::mixed::parameters::{Layout, multiplier};

/// Steps of more standard errors than this are beyond such an expansion.
const LONGEST: f64 = 1.5;

/// So is a correction above this share of the step.
const LARGEST_SHARE: f64 = 0.3;

/// Adds the correction to an unconstrained `step`, where the model has centred effects and one class.
pub fn correct(step: &mut NewtonStep, model: &Model, evaluation: &Evaluation) {
    let is_covered = !model.layout.covariance_locals.is_empty() && !model.layout.classes.are_several();
    if is_covered && step.is_concave && (CONVERGED..LONGEST).contains(&step.size) {
        let gradient = gradient_after(&step.direction, model, evaluation);
        let correction = step.covariance.apply(&gradient);
        if dot(&correction, &gradient).sqrt() < LARGEST_SHARE * step.size {
            add_scaled(&mut step.direction, 1.0, &correction);
        }
    }
}

/// The gradient that is expected at the end of a `step`.
fn gradient_after(step: &[f64], model: &Model, evaluation: &Evaluation) -> Vec<f64> {
    let (problem, layout) = (model.problem, &model.layout);
    let end = layout.moved(&evaluation.working, step);
    let change: Vec<f64> =
        layout.free.iter().map(|free| end[free.slot] - evaluation.working[free.slot]).collect();
    let mut gradient = evaluation.sums.gradient.clone();
    add_scaled(&mut gradient, -1.0, &evaluation.sums.observed.apply(&change));

    let mut moves = vec![0.0; layout.locals()];
    layout.gather(problem, 0, &change, &mut moves);
    let mut expansion = Expansion::new(layout, &moves);
    let mut scores = vec![0.0; layout.locals()];
    for integral in &evaluation.integrals {
        layout.gather(problem, integral.subject, &change, &mut moves);
        expansion.second_order_scores(integral, &moves[..layout.dimension], &mut scores);
        for (sum, free) in gradient.iter_mut().zip(&layout.free) {
            *sum += scores[free.local] * multiplier(problem, free.covariate, integral.subject);
        }
    }
    gradient
}

/// The matrices of the expansion, named as above. They are kept from subject to subject to spare allocation.
struct Expansion<'a> {
    layout: &'a Layout,
    d: Matrix,
    i: Matrix,
    id: Matrix,
    idi: Matrix,
    /// The changes of first and second order in `s`.
    first: Vec<f64>,
    second: Vec<f64>,
}

impl<'a> Expansion<'a> {
    /// `D` is the same for every subject, so any subject's `moves` of the locals give it.
    fn new(layout: &'a Layout, moves: &[f64]) -> Self {
        let size = layout.dimension;
        let [mut d, i, id, idi] = std::array::from_fn(|_| Matrix::zeros(size, size));
        for (&entry, &change) in layout.covariance_locals.iter().zip(&moves[size..]) {
            layout.repeats(entry).for_each(|(a, b)| (d[(a, b)], d[(b, a)]) = (change, change));
        }
        Self { layout, d, i, id, idi, first: vec![0.0; size], second: vec![0.0; size] }
    }

    /// Sets the second-order change of a subject's `scores` by the mean and the covariance, given its move `m`.
    fn second_order_scores(&mut self, Integral { value, .. }: &Integral, m: &[f64], scores: &mut [f64]) {
        let Self { layout, d, i, id, idi, first, second } = self;
        let size = layout.dimension;
        let s = &value.score[..size];
        let cells = || (0..size).flat_map(|a| (0..size).map(move |b| (a, b)));
        let row_times = |matrix: &Matrix, a: usize, vector: &[f64]| {
            vector.iter().enumerate().map(|(k, x)| matrix[(a, k)] * x).sum::<f64>()
        };
        cells().for_each(|(a, b)| i[(a, b)] = value.information[packed(a, b)]);
        cells().for_each(|(a, b)| id[(a, b)] = dot(i.column(a), d.column(b)));
        cells().for_each(|(a, b)| idi[(a, b)] = row_times(id, a, i.column(b)));
        (0..size).for_each(|a| first[a] = -dot(i.column(a), m) - row_times(id, a, s));
        (0..size).for_each(|a| second[a] = -row_times(id, a, first));
        scores[..size].copy_from_slice(second);
        // The score by the covariance is `(s s' - I) / 2`.
        let by_covariance = |(a, b): (usize, usize)| {
            let of_product = first[a] * first[b] + s[a] * second[b] + second[a] * s[b];
            (of_product - row_times(id, a, idi.column(b))) * if a == b { 0.5 } else { 1.0 }
        };
        for (score, &entry) in scores[size..].iter_mut().zip(&layout.covariance_locals) {
            *score = layout.repeats(entry).map(by_covariance).sum();
        }
    }
}
