//! What a batch of simulated subjects says of one subject's expected information.
//!
//! The mean of the scores' products and the mean curvature both estimate it. The scores themselves
//! have mean zero, so whatever they predict of either is noise, and is taken out. That leaves the
//! curvature of a nearly linear model with hardly any.

use crate::information::Noise;
use crate::linalg::{Matrix, add_scaled, lower_pairs, triangle};
use crate::mixed::marginal::Evaluation;
use crate::mixed::model::Model;

/// With more parameters than this, taking the noise out costs more than further subjects would.
const MOST_PARAMETERS: usize = 40;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Form {
    Products,
    Curvature,
}

/// Means over the subjects, on the working scale.
pub struct Batch {
    score: Vec<f64>,
    /// Packed, by [`Form`].
    information: [Vec<f64>; 2],
    /// Of those times each score, a column for each.
    moments: [Matrix; 2],
}

impl Batch {
    pub fn new(model: &Model, evaluation: &Evaluation) -> Self {
        let (count, share) = (model.layout.free.len(), (evaluation.log_likelihoods.len() as f64).recip());
        let columns = if count <= MOST_PARAMETERS { count } else { 0 };
        let mut batch = Self {
            score: evaluation.sums.gradient.iter().map(|sum| share * sum).collect(),
            information: [(); 2].map(|()| vec![0.0; triangle(count)]),
            moments: [(); 2].map(|()| Matrix::zeros(triangle(count), columns)),
        };
        let noise = evaluation.noise(model);
        for subject in 0..evaluation.log_likelihoods.len() {
            let (score, integral) = (evaluation.scores.column(subject), evaluation.integral(subject));
            let mut own =
                [lower_pairs(count).map(|(k, l)| score[k] * score[l]).collect(), vec![0.0; triangle(count)]];
            // Squaring a noisy score adds the square of its error.
            noise.score_errors(subject, &mut |_, _, error| {
                own[0]
                    .iter_mut()
                    .zip(lower_pairs(count))
                    .for_each(|(product, (k, l))| *product -= error[k] * error[l]);
            });
            // Without latent variables only the total is kept, and serves as well.
            match model.layout.dimension {
                0 => add_scaled(&mut own[1], share, &evaluation.sums.observed.to_packed()),
                _ => {
                    model.layout.add_spread(model.problem, subject, &integral.value.information, &mut own[1])
                }
            }
            for ((own, information), moments) in
                own.iter().zip(&mut batch.information).zip(&mut batch.moments)
            {
                add_scaled(information, share, own);
                moments
                    .columns_mut()
                    .zip(score)
                    .for_each(|(column, score)| add_scaled(column, share * score, own));
            }
        }
        batch
    }
}

/// An estimate of the information from each of the `batches`.
pub fn estimates(batches: &[&Batch], form: Form) -> Vec<Matrix> {
    let Some(first) = batches.first() else { return Vec::new() };
    let (count, form) = (first.score.len(), form as usize);
    let (mut products, mut moments) = (vec![0.0; triangle(count)], first.moments[form].scaled(0.0));
    for batch in batches {
        add_scaled(&mut products, 1.0, &batch.information[Form::Products as usize]);
        moments.add_scaled(1.0, &batch.moments[form]);
    }
    let estimate = |batch: &&Batch| {
        let mut information = batch.information[form].clone();
        if moments.columns() > 0 {
            // Slopes that owe nothing to this batch leave it unbiased.
            let (mut products, mut moments) = (products.clone(), moments.clone());
            add_scaled(&mut products, -1.0, &batch.information[Form::Products as usize]);
            moments.add_scaled(-1.0, &batch.moments[form]);
            let pull = Matrix::from_packed(count, &products).solve_uphill(&batch.score);
            add_scaled(&mut information, -1.0, &moments.apply(&pull));
        }
        Matrix::from_packed(count, &information)
    };
    batches.iter().map(estimate).collect()
}

/// The mean of the scores' products, as they are. It is singular exactly where the information is.
pub fn plain_products(batch: &Batch) -> Matrix {
    Matrix::from_packed(batch.score.len(), &batch.information[Form::Products as usize])
}
