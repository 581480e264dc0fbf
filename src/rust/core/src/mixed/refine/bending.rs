//! A second-order correction to Newton's step, which often spares a whole pass.
//!
//! The gradient bends along a step mostly because means and variances move together. If each subject's
//! likelihood were Gaussian in its latent variables, its score `s` and information `I` by their mean would
//! settle that: after moves `m` of the mean and `D` of the covariance they are `(1 + I D)^-1 (s - I m)` and
//! `(1 + I D)^-1 I`. The terms of second order in these predict the gradient at the step's end.

use super::Refinement;
use crate::estimate::{CONVERGED, NewtonStep};
use crate::linalg::{Matrix, add_scaled, dot, packed};
use crate::mixed::marginal::Integral;
use crate::mixed::parameters::{Layout, multiplier};

/// Longer steps, in standard errors, are beyond such an expansion.
const LONGEST: f64 = 1.5;

/// So is a correction above this share of the step.
const LARGEST_SHARE: f64 = 0.3;

/// The second-order change in a subject's scores, and the memory for it.
struct Bend<'a> {
    layout: &'a Layout,
    /// The move of the covariance, `D`.
    spread: Matrix,
    information: Matrix,
    /// `I D`, and `I D I`.
    gain: Matrix,
    loss: Matrix,
    /// The changes of first and second order in the score.
    orders: [Vec<f64>; 2],
}

impl Bend<'_> {
    /// From the subject's `moves` of the locals. Sets the `scores` of the prior's.
    fn set(&mut self, Integral { value, .. }: &Integral, moves: &[f64], scores: &mut [f64]) {
        let Self { layout, spread, information, gain, loss, orders: [first, second] } = self;
        let (size, score) = (layout.dimension, &value.score[..layout.dimension]);
        let cells = || (0..size).flat_map(|a| (0..size).map(move |b| (a, b)));
        let row_times = |matrix: &Matrix, a: usize, vector: &[f64]| {
            vector.iter().enumerate().map(|(k, x)| matrix[(a, k)] * x).sum::<f64>()
        };
        cells().for_each(|(a, b)| information[(a, b)] = value.information[packed(a, b)]);
        cells().for_each(|(a, b)| gain[(a, b)] = dot(information.column(a), spread.column(b)));
        cells().for_each(|(a, b)| loss[(a, b)] = row_times(gain, a, information.column(b)));
        (0..size)
            .for_each(|a| first[a] = -dot(information.column(a), &moves[..size]) - row_times(gain, a, score));
        (0..size).for_each(|a| second[a] = -row_times(gain, a, first));
        scores[..size].copy_from_slice(second);
        let product = |(a, b): (usize, usize)| {
            let whole = first[a] * first[b] + score[a] * second[b] + second[a] * score[b];
            (whole - row_times(gain, a, loss.column(b))) * if a == b { 0.5 } else { 1.0 }
        };
        for (own, &entry) in scores[size..].iter_mut().zip(&layout.covariance_locals) {
            *own = layout.repeats(entry).map(product).sum();
        }
    }
}

impl Refinement<'_> {
    pub(super) fn bent(&self, mut step: NewtonStep) -> NewtonStep {
        let (layout, specification) = (&self.model.layout, self.model.problem.specification);
        let is_covered = !layout.covariance_locals.is_empty()
            && !layout.classes.are_several()
            && !layout.has_ties(specification)
            && self.corner.is_none();
        if is_covered && step.is_concave && (CONVERGED..LONGEST).contains(&step.size) {
            let gradient = self.gradient_after(&step.direction);
            let correction = step.covariance.apply(&gradient);
            if dot(&correction, &gradient).sqrt() < LARGEST_SHARE * step.size {
                add_scaled(&mut step.direction, 1.0, &correction);
            }
        }
        step
    }

    /// The gradient that is expected at the end of a `step`.
    fn gradient_after(&self, step: &[f64]) -> Vec<f64> {
        let (problem, layout, evaluation) = (self.model.problem, &self.model.layout, &self.evaluation);
        let end = layout.moved(problem.specification, &evaluation.working, step);
        let change: Vec<f64> =
            layout.free.iter().map(|own| end[own.slot] - evaluation.working[own.slot]).collect();
        let mut gradient = evaluation.sums.gradient.clone();
        add_scaled(&mut gradient, -1.0, &evaluation.sums.observed.apply(&change));

        let (size, mut moves) = (layout.dimension, vec![0.0; layout.locals()]);
        let (mut spread, blank) = (Matrix::zeros(size, size), Matrix::zeros(size, size));
        layout.gather(problem, 0, &change, &mut moves);
        for (&entry, &own) in layout.covariance_locals.iter().zip(&moves[size..]) {
            layout.repeats(entry).for_each(|(a, b)| (spread[(a, b)], spread[(b, a)]) = (own, own));
        }
        let [information, gain, loss] = [(); 3].map(|()| blank.clone());
        let mut bend =
            Bend { layout, spread, information, gain, loss, orders: [(); 2].map(|()| vec![0.0; size]) };
        let mut scores = vec![0.0; layout.locals()];
        for integral in &evaluation.integrals {
            layout.gather(problem, integral.subject, &change, &mut moves);
            bend.set(integral, &moves, &mut scores);
            for (sum, free) in gradient.iter_mut().zip(&layout.free) {
                *sum += scores[free.local] * multiplier(problem, free.covariate, integral.subject);
            }
        }
        gradient
    }
}
