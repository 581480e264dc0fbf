//! The information that a run leaves behind, with its Monte Carlo error by batch means.
//!
//! A subject's score is the conditional mean of its complete score `s`. With the complete Hessian `H`, Louis' (1982)
//! formula gives the observed information as the sum over subjects of `E[-H - s s'] + E[s] E[s]'`.

use super::{LatentModel, Run};
use crate::information::{Noise, ScoreVisitor, Sums};
use crate::linalg::{Matrix, dot};
use crate::simd::Lanes;

/// An eigenvalue counts if it is this many times its Monte Carlo error. Quadrature needs a wider margin, since
/// its error is measured from two runs and not from many batches.
const BATCH_MARGIN: f64 = 3.0;

#[derive(Debug, Clone)]
pub struct ByProduct {
    pub theta: Vec<f64>,
    pub sums: Sums,
    /// A column per subject, in the order of the chunks.
    pub scores: Matrix,
    weights: Option<Vec<f64>>,
    /// Each batch's change to the scores and to the observed information.
    errors: Vec<(Matrix, Matrix)>,
}

impl<M: LatentModel> Run<'_, M> {
    pub fn by_product(&self) -> ByProduct {
        let mut by_product = self.by_product_from(None);
        for batch in 0..self.totals.batches() {
            let ByProduct { mut scores, sums: Sums { mut observed, .. }, .. } =
                self.by_product_from(Some(batch));
            scores.add_scaled(-1.0, &by_product.scores);
            observed.add_scaled(-1.0, &by_product.sums.observed);
            by_product.errors.push((scores, observed));
        }
        by_product
    }

    /// From the averaged statistics, or from those moved by one batch's error. The batches' errors are scaled
    /// so that their squares add up to the average's Monte Carlo variance.
    fn by_product_from(&self, batch: Option<usize>) -> ByProduct {
        let (model, count) = (self.model, self.model.parameters());
        let averaged = |of: &super::StochasticApproximation| {
            batch.map_or_else(|| of.average.clone(), |batch| of.perturbed(batch))
        };
        let totals = averaged(&self.totals);
        let theta = self.estimate_from(&totals);
        let subjects = self.units.iter().map(|unit| unit.scores.count()).sum();
        let (mut scores, mut of_chunk, mut subject) = (Matrix::zeros(count, subjects), Lanes::default(), 0);
        for unit in &self.units {
            model.scores(&unit.chunk, &theta, &averaged(&unit.statistics), &mut of_chunk);
            for lane in 0..of_chunk.count() {
                (0..count).for_each(|k| scores[(k, subject)] = of_chunk[k][lane]);
                subject += 1;
            }
        }
        let weights = self.units.iter().map(|unit| model.weights(&unit.chunk)).collect::<Option<Vec<_>>>();
        let weights = weights.map(|weights| weights.concat());
        // The averaged totals end with the first term of Louis' formula, after the model's own statistics.
        let mut sums =
            Sums::new(&scores, weights.as_deref(), Matrix::from_packed(count, &totals[model.totals()..]));
        sums.observed.add_scaled(1.0, &sums.score);
        ByProduct { theta, sums, scores, weights, errors: Vec::new() }
    }
}

impl Noise for ByProduct {
    fn sources(&self) -> usize {
        self.errors.len()
    }

    fn margin(&self) -> f64 {
        BATCH_MARGIN
    }

    fn score_errors(&self, batch: usize, visit: &mut ScoreVisitor) {
        for subject in 0..self.scores.columns() {
            let weight = self.weights.as_ref().map_or(1.0, |weights| weights[subject]);
            visit(weight, self.scores.column(subject), self.errors[batch].0.column(subject));
        }
    }

    fn observed_error(&self, batch: usize, left: &[f64], right: &[f64]) -> f64 {
        dot(left, &self.errors[batch].1.apply(right))
    }
}
