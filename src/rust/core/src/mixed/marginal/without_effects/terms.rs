//! Each class's log-likelihood and derivatives for a panel of subjects without random effects, and the scores
//! and information that follow by Fisher's identity and Louis' formula over the classes.

use super::normalise;
use crate::Result;
use crate::expr::{Panel, Registers, Subjects, Tape};
use crate::linalg::{add_elementwise, add_scaled, packed, set_elementwise};
use crate::mixed::model::Model;
use crate::mixed::parameters::{Free, Layout};
use crate::simd::{self, Lanes, vectorise};

/// Everything has a lane per subject. The memory serves one panel after another.
#[derive(Default)]
pub struct Terms {
    /// For each class: the log-likelihood, its gradient by the locals, and its packed Hessian.
    pub outs: Vec<Lanes>,
    /// A row per class: its posterior probability.
    pub weights: Lanes,
    /// A row per class: its prior probability.
    priors: Lanes,
    log_priors: Lanes,
    /// Each free parameter's covariate.
    multipliers: Lanes,
    variables: Lanes,
    /// For each class, the complete-data scores.
    slopes: Vec<Lanes>,
    scores: Lanes,
    products: Vec<f64>,
    sums: Vec<f64>,
}

/// The class whose log odds a parameter adds to.
fn odds(layout: &Layout, free: &Free) -> Option<usize> {
    free.local.checked_sub(layout.first_odds())
}

impl Terms {
    /// Evaluates every class. `tape` gives derivatives by the locals, or only the value if just
    /// [`Terms::weigh`] follows.
    pub fn run(
        &mut self,
        model: &Model,
        tape: &Tape,
        panel: &Panel,
        working: &[f64],
        registers: &mut Registers,
    ) -> Result<()> {
        let (classes, subjects) = (&model.layout.classes, &panel.subjects);
        self.outs.resize_with(classes.count, Lanes::default);
        for (class, out) in self.outs.iter_mut().enumerate() {
            model.fill_variables(&classes.view(class, working), subjects, &mut self.variables);
            model.run(tape, Subjects::Many(panel), &self.variables, registers, out)?;
        }
        model.fill_multipliers(subjects, &mut self.multipliers);
        // Without covariates one subject's priors are everyone's.
        let distinct = if classes.membership.is_empty() { &subjects[..1] } else { subjects };
        let mut logs = classes.log_odds(model.problem, working, distinct);
        let mut priors = logs.clone();
        let totals = normalise(&mut priors);
        (0..classes.count).for_each(|class| add_scaled(&mut logs[class], -1.0, &totals));
        self.priors.repeat(&priors, subjects.len());
        self.log_priors.repeat(&logs, subjects.len());
        Ok(())
    }

    /// Sets the weights, and gives the subjects' log-likelihoods.
    pub fn weigh(&mut self) -> Vec<f64> {
        self.weights.copy_from(&self.log_priors);
        for (class, out) in self.outs.iter().enumerate() {
            add_scaled(&mut self.weights[class], 1.0, &out[0]);
        }
        normalise(&mut self.weights)
    }

    /// Zeroes each derivative unless `is_kept(class's weight, derivative)`. Derivatives may be undefined in a
    /// class that a subject cannot be in.
    pub fn clear_derivatives(&mut self, is_kept: impl Fn(f64, f64) -> bool) {
        vectorise!({
            for (class, out) in self.outs.iter_mut().enumerate() {
                for row in 1..out.rows() {
                    for (derivative, &weight) in out[row].iter_mut().zip(&self.weights[class]) {
                        *derivative = if is_kept(weight, *derivative) { *derivative } else { 0.0 };
                    }
                }
            }
        });
    }

    /// Adds the `gradient` and the packed `information` that the subjects would have if their classes were
    /// known, averaged with the weights.
    pub fn add_complete(&mut self, model: &Model, gradient: &mut [f64], information: &mut [f64]) {
        let Self { outs, weights, priors, multipliers, products, sums, .. } = self;
        let (layout, free) = (&model.layout, &model.layout.free);
        let mut total = |[a, b]: [&[f64]; 2], k: usize, l: Option<usize>| {
            products.clear();
            products.extend(a.iter().zip(&multipliers[k]).map(|(a, x)| a * x));
            l.into_iter().for_each(|l| {
                products.iter_mut().zip(&multipliers[l]).for_each(|(product, x)| *product *= x)
            });
            simd::dot(products, b)
        };
        for (class, out) in outs.iter().enumerate() {
            simd::weighted_sums(sums, out, &weights[class]);
            let mut weighted = |row: usize, k: usize, l: Option<usize>| {
                let is_plain = free[k].covariate.is_none() && l.is_none_or(|l| free[l].covariate.is_none());
                if is_plain { sums[row] } else { total([&weights[class], &out[row]], k, l) }
            };
            let in_class: Vec<(usize, usize)> =
                (0..free.len()).filter_map(|k| Some((k, layout.local_in(class, free[k].local)?))).collect();
            for (position, &(k, i)) in in_class.iter().enumerate() {
                gradient[k] += weighted(1 + i, k, None);
                for &(l, j) in &in_class[..=position] {
                    information[packed(k, l)] -= weighted(1 + layout.locals() + packed(i, j), k, Some(l));
                }
            }
        }
        let in_odds: Vec<(usize, usize)> =
            (0..free.len()).filter_map(|k| Some((k, odds(layout, &free[k])?))).collect();
        for (position, &(k, a)) in in_odds.iter().enumerate() {
            gradient[k] += simd::dot(&weights[a], &multipliers[k]) - simd::dot(&priors[a], &multipliers[k]);
            for &(l, b) in &in_odds[..=position] {
                sums.clear();
                sums.extend(priors[b].iter().map(|prior| f64::from(a == b) - prior));
                information[packed(k, l)] += total([&priors[a], sums], k, Some(l));
            }
        }
    }

    /// The subjects' scores. Their variance over the classes is taken off the packed `information`.
    pub fn scores(&mut self, model: &Model, information: &mut [f64]) -> &Lanes {
        let (count, lanes, classes) = (self.multipliers.rows(), self.weights.count(), self.outs.len());
        self.scores.clear(count, lanes);
        self.slopes.resize_with(classes, Lanes::default);
        vectorise!({
            for (class, (slopes, out)) in self.slopes.iter_mut().zip(&self.outs).enumerate() {
                class_scores(&model.layout, class, |i| &out[1 + i], &self.multipliers, &self.priors, slopes);
                (0..count).for_each(|k| {
                    add_elementwise(&mut self.scores[k], 1.0, &self.weights[class], &slopes[k])
                });
            }
            for (class, slopes) in self.slopes.iter_mut().enumerate().filter(|_| classes > 1) {
                for k in 0..count {
                    add_scaled(&mut slopes[k], -1.0, &self.scores[k]);
                }
                self.products.clear();
                self.products.extend(self.weights[class].iter().map(|weight| -weight));
                simd::add_products(information, slopes, count, &self.products);
            }
        });
        &self.scores
    }
}

/// Writes the complete-data scores of the free parameters for subjects in one `class`. `by_local` gives the scores
/// of the class's locals, `multipliers` each parameter's covariate, and `priors` the classes' prior probabilities.
#[inline(always)]
pub fn class_scores<'a>(
    layout: &Layout,
    class: usize,
    by_local: impl Fn(usize) -> &'a [f64],
    multipliers: &Lanes,
    priors: &Lanes,
    scores: &mut Lanes,
) {
    scores.clear(layout.free.len(), multipliers.count());
    for (k, free) in layout.free.iter().enumerate() {
        if let Some(local) = layout.local_in(class, free.local) {
            set_elementwise(&mut scores[k], &multipliers[k], by_local(local), |x, score| x * score);
        } else if let Some(other) = odds(layout, free) {
            let indicator = f64::from(other == class);
            set_elementwise(&mut scores[k], &multipliers[k], &priors[other], |x, prior| {
                x * (indicator - prior)
            });
        }
    }
}
