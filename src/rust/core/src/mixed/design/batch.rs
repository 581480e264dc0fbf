//! What a batch of simulated subjects says of one subject's expected information.
//!
//! The mean of the scores' products and the mean curvature both estimate the information. The scores
//! have mean zero, so they serve as control variates: whatever a regression on them predicts of either
//! estimate is noise, and is taken out. The curvature of a nearly linear model is left with hardly any noise.

use crate::information::Noise;
use crate::linalg::{Matrix, add_scaled, lower_pairs, triangle};
use crate::mixed::marginal::{Evaluation, Integral};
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
    /// Of the `information` times each score, a column for each score.
    moments: [Matrix; 2],
    /// About how many instructions a subject took.
    pub cost: f64,
}

impl Batch {
    pub fn new(model: &Model, evaluation: &Evaluation) -> Self {
        let count = model.layout.free.len();
        let share = (evaluation.log_likelihoods.len() as f64).recip();
        let columns = if count <= MOST_PARAMETERS { count } else { 0 };
        let evaluated_rows = |integral: &Integral| integral.nodes * model.table.rows(integral.subject).len();
        let rows: usize = evaluation.integrals.iter().map(evaluated_rows).sum();
        let mut batch = Self {
            cost: share * rows as f64 * model.row_cost(&model.code.value) as f64,
            score: evaluation.sums.gradient.iter().map(|sum| share * sum).collect(),
            information: [(); 2].map(|()| vec![0.0; triangle(count)]),
            moments: [(); 2].map(|()| Matrix::zeros(triangle(count), columns)),
        };
        let noise = evaluation.noise(model);
        for subject in 0..evaluation.log_likelihoods.len() {
            let score = evaluation.scores.column(subject);
            let integral = evaluation.integral(subject);
            let mut forms =
                [lower_pairs(count).map(|(k, l)| score[k] * score[l]).collect(), vec![0.0; triangle(count)]];
            // Squaring a noisy score adds the square of its error.
            noise.score_errors(subject, &mut |_, _, error| {
                forms[0]
                    .iter_mut()
                    .zip(lower_pairs(count))
                    .for_each(|(product, (k, l))| *product -= error[k] * error[l]);
            });
            // Without latent variables only the total is kept, and serves as well.
            match model.layout.dimension {
                0 => add_scaled(&mut forms[1], share, &evaluation.sums.observed.to_packed()),
                _ => model.layout.add_spread(
                    model.problem,
                    subject,
                    &integral.value.information,
                    &mut forms[1],
                ),
            }
            for ((form, information), moments) in
                forms.iter().zip(&mut batch.information).zip(&mut batch.moments)
            {
                add_scaled(information, share, form);
                moments
                    .columns_mut()
                    .zip(score)
                    .for_each(|(column, score)| add_scaled(column, share * score, form));
            }
        }
        batch
    }
}

/// An estimate of the information from each of the `batches`.
pub fn estimates(batches: &[&Batch], form: Form) -> Vec<Matrix> {
    let Some(first) = batches.first() else { return Vec::new() };
    let count = first.score.len();
    let form = form as usize;
    let mut products = vec![0.0; triangle(count)];
    let mut moments = first.moments[form].scaled(0.0);
    for batch in batches {
        add_scaled(&mut products, 1.0, &batch.information[Form::Products as usize]);
        moments.add_scaled(1.0, &batch.moments[form]);
    }
    let estimate = |batch: &&Batch| {
        let mut information = batch.information[form].clone();
        if moments.columns() > 0 {
            // The regression is fitted to the other batches, which keeps this batch's estimate unbiased.
            let mut products = products.clone();
            let mut moments = moments.clone();
            add_scaled(&mut products, -1.0, &batch.information[Form::Products as usize]);
            moments.add_scaled(-1.0, &batch.moments[form]);
            let pull = Matrix::from_packed(count, &products).solve_uphill(&batch.score);
            add_scaled(&mut information, -1.0, &moments.apply(&pull));
        }
        Matrix::from_packed(count, &information)
    };
    batches.iter().map(estimate).collect()
}

/// The mean of the scores' products, with no control variates. It is singular exactly where the information
/// is.
pub fn plain_products(batch: &Batch) -> Matrix {
    Matrix::from_packed(batch.score.len(), &batch.information[Form::Products as usize])
}
