//! Subjects with no latent variables of their own but perhaps a class. Nothing is integrated, so they are
//! taken many at a time, one in each lane.

use super::integrand::LARGEST_DERIVATIVE;
use super::{Evaluation, Integral};
use crate::expr::{Panel, Registers, Subjects};
use crate::linalg::{Matrix, add_scaled, lower_pairs, packed, triangle};
use crate::mixed::model::Model;
use crate::mixed::parameters::multiplier;
use crate::runtime::map_each;
use crate::simd::{self, Lanes, vectorised};
use crate::{Error, Result};

/// Some subjects' log-likelihoods, class probabilities and scores, and their packed total information.
struct Part {
    heights: Vec<f64>,
    weights: Lanes,
    scores: Lanes,
    observed: Vec<f64>,
}

/// Turns each lane's logarithms into probabilities, and gives the logarithms of their sums.
pub fn normalise(logs: &mut Lanes) -> Vec<f64> {
    vectorised(
        #[inline(always)]
        || normalise_lanes(logs),
    )
}

#[inline(always)]
fn normalise_lanes(logs: &mut Lanes) -> Vec<f64> {
    let (mut tops, mut totals) = (vec![f64::MIN; logs.count()], vec![0.0; logs.count()]);
    (0..logs.rows()).for_each(|k| tops.iter_mut().zip(&logs[k]).for_each(|(top, own)| *top = own.max(*top)));
    for k in 0..logs.rows() {
        add_scaled(&mut logs[k], -1.0, &tops);
        simd::exp_in_place(&mut logs[k]);
        add_scaled(&mut totals, 1.0, &logs[k]);
    }
    (0..logs.rows()).for_each(|k| logs[k].iter_mut().zip(&totals).for_each(|(own, total)| *own /= total));
    simd::ln_in_place(&mut totals);
    add_scaled(&mut totals, 1.0, &tops);
    totals
}

pub fn evaluate(model: &Model, working: &[f64]) -> Result<Evaluation> {
    let (problem, count) = (model.problem, model.layout.free.len());
    let size = model.width().min(problem.subjects().div_ceil(if problem.has_groups() { 16 } else { 1 }));
    let mut chunks: Vec<Vec<usize>> = problem.everyone().chunks(size).map(<[usize]>::to_vec).collect();
    let is_shared = model.is_worth_sharing(problem.subjects()) && chunks.len() > 1;
    let parts = map_each(&mut chunks, is_shared, |own| part(model, working, std::mem::take(own)))?;
    let gathered = |of: fn(&Part) -> &Lanes| {
        let mut matrix = Matrix::zeros(of(&parts[0]).rows(), problem.subjects());
        let lanes = parts.iter().map(of).flat_map(|own| (0..own.count()).map(move |lane| (own, lane)));
        for (column, (own, lane)) in matrix.columns_mut().zip(lanes) {
            column.iter_mut().enumerate().for_each(|(row, value)| *value = own[row][lane]);
        }
        matrix
    };
    let (scores, probabilities) = (gathered(|part| &part.scores), gathered(|part| &part.weights));
    let mut observed = vec![0.0; triangle(count)];
    parts.iter().for_each(|part| add_scaled(&mut observed, 1.0, &part.observed));
    let integral = |(subject, &height): (usize, &f64)| {
        if !(height.is_finite() && scores.column(subject).iter().all(|own| own.abs() < LARGEST_DERIVATIVE)) {
            return Err(Error::NotFinite { record: problem.record_numbers[problem.table.starts[subject]] });
        }
        let mut integral = Integral::empty(subject, Vec::new());
        (integral.value.log_likelihood, integral.nodes) = (height, 1);
        Ok(integral)
    };
    let mut integrals = Vec::with_capacity(problem.subjects());
    for own in parts.iter().flat_map(|part| &part.heights).enumerate() {
        integrals.push(integral(own)?);
    }
    Evaluation::from_sums(model, working, (integrals, probabilities), (scores, &observed))
}

fn part(model: &Model, working: &[f64], subjects: Vec<usize>) -> Result<Part> {
    let (layout, classes, panel) = (&model.layout, &model.layout.classes, Panel::new(&model.table, subjects));
    let mut registers = Registers::default();
    let covariate = |own: Option<usize>| {
        panel.subjects.iter().map(move |&subject| multiplier(model.problem, own, subject))
    };
    let (mut variables, mut priors) =
        (Lanes::default(), classes.log_odds(model.problem, working, &panel.subjects));
    let mut outs = vec![Lanes::default(); classes.count];
    for (class, out) in outs.iter_mut().enumerate() {
        model.fill_variables(&classes.view(class, working), &panel.subjects, &mut variables);
        model.run(&model.code.by_locals, Subjects::Many(&panel), &variables, &mut registers, out)?;
    }
    let mut weights = priors.clone();
    outs.iter().enumerate().for_each(|(class, out)| add_scaled(&mut weights[class], 1.0, &out[0]));
    let mut heights = normalise(&mut weights);
    add_scaled(&mut heights, -1.0, &normalise(&mut priors));
    let multipliers: Vec<Vec<f64>> =
        layout.free.iter().map(|free| covariate(free.covariate).collect()).collect();
    let (scores, observed) = vectorised(
        #[inline(always)]
        || derivatives(model, &mut outs, [&priors, &weights], &multipliers),
    );
    Ok(Part { heights, weights, scores, observed })
}

/// The scores and the packed information, from each class's outputs.
#[inline(always)]
fn derivatives(
    model: &Model,
    outs: &mut [Lanes],
    [priors, weights]: [&Lanes; 2],
    multipliers: &[Vec<f64>],
) -> (Lanes, Vec<f64>) {
    let (layout, count, lanes) = (&model.layout, multipliers.len(), weights.count());
    let odds = |k: usize| layout.free[k].local.checked_sub(layout.first_odds());
    let (mut scores, mut slopes) = (Lanes::zeros(count, lanes), vec![Lanes::zeros(count, lanes); outs.len()]);
    let (mut observed, mut products) = (vec![0.0; triangle(count)], vec![0.0; lanes]);
    for (class, (out, slopes)) in outs.iter_mut().zip(&mut slopes).enumerate() {
        let local = |k: usize| layout.local_in(class, layout.free[k].local);
        // A class that a subject cannot be in may have no derivatives.
        for row in 1..out.rows() {
            out[row]
                .iter_mut()
                .zip(&weights[class])
                .for_each(|(own, &p)| *own = if p > 0.0 { *own } else { 0.0 });
        }
        for k in 0..count {
            let terms = slopes[k].iter_mut().zip(&multipliers[k]);
            if let Some(own) = local(k) {
                terms.zip(&out[1 + own]).for_each(|((slope, x), own)| *slope = x * own);
            } else if let Some(own) = odds(k) {
                terms
                    .zip(&priors[own])
                    .for_each(|((slope, x), p)| *slope = x * (f64::from(own == class) - p));
            }
            scores[k]
                .iter_mut()
                .zip(&slopes[k])
                .zip(&weights[class])
                .for_each(|((sum, own), p)| *sum += p * own);
        }
        for (k, l) in lower_pairs(count) {
            let Some((i, j)) = local(k).zip(local(l)) else { continue };
            let terms = weights[class].iter().zip(&multipliers[k]).zip(&multipliers[l]);
            products.iter_mut().zip(terms).for_each(|(own, ((p, x), y))| *own = p * x * y);
            observed[packed(k, l)] -= simd::dot(&products, &out[1 + layout.locals() + packed(i, j)]);
        }
    }
    for (class, slopes) in slopes.iter_mut().enumerate().filter(|_| outs.len() > 1) {
        (0..count).for_each(|k| add_scaled(&mut slopes[k], -1.0, &scores[k]));
        products.iter_mut().zip(&weights[class]).for_each(|(own, p)| *own = -p);
        simd::add_products(&mut observed, slopes, count, &products);
    }
    for (k, l) in lower_pairs(count) {
        let Some((a, b)) = odds(k).zip(odds(l)) else { continue };
        let terms = priors[a].iter().zip(&priors[b]).zip(multipliers[k].iter().zip(&multipliers[l]));
        observed[packed(k, l)] +=
            terms.map(|((p, q), (x, y))| p * (f64::from(a == b) - q) * x * y).sum::<f64>();
    }
    (scores, observed)
}
