//! Each class's log-likelihood and derivatives for a panel of subjects without random effects, and the scores
//! and information that follow by Fisher's identity and Louis' formula over the classes.

use super::normalise;
use crate::Result;
use crate::expr::{Panel, Registers, Subjects, Tape};
use crate::linalg::{add_scaled, packed};
use crate::mixed::model::Model;
use crate::mixed::parameters::{Free, Layout};
use crate::simd::{self, Lanes, vectorised};

/// Everything has a lane per subject. The memory serves one panel after another.
#[derive(Default)]
pub struct Terms {
    /// For each class: the log-likelihood, its gradient by the locals, and its packed Hessian.
    pub outs: Vec<Lanes>,
    /// A row per class: its posterior probability.
    pub weights: Lanes,
    /// Likewise the prior probabilities.
    priors: Lanes,
    log_priors: Lanes,
    /// Each free parameter's covariate.
    multipliers: Lanes,
    variables: Lanes,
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
        vectorised(
            #[inline(always)]
            || {
                for (class, out) in self.outs.iter_mut().enumerate() {
                    for row in 1..out.rows() {
                        for (derivative, &weight) in out[row].iter_mut().zip(&self.weights[class]) {
                            *derivative = if is_kept(weight, *derivative) { *derivative } else { 0.0 };
                        }
                    }
                }
            },
        );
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
        vectorised(
            #[inline(always)]
            || {
                for class in 0..classes {
                    self.add_slopes(&model.layout, class);
                }
                for (class, slopes) in self.slopes.iter_mut().enumerate().filter(|_| classes > 1) {
                    for k in 0..count {
                        add_scaled(&mut slopes[k], -1.0, &self.scores[k]);
                    }
                    self.products.clear();
                    self.products.extend(self.weights[class].iter().map(|weight| -weight));
                    simd::add_products(information, slopes, count, &self.products);
                }
            },
        );
        &self.scores
    }

    /// Sets the complete-data scores in one class, and adds them with the class's weights to the subjects'
    /// scores.
    #[inline(always)]
    fn add_slopes(&mut self, layout: &Layout, class: usize) {
        let slopes = &mut self.slopes[class];
        slopes.clear(self.scores.rows(), self.scores.count());
        for (k, free) in layout.free.iter().enumerate() {
            let terms = slopes[k].iter_mut().zip(&self.multipliers[k]);
            if let Some(local) = layout.local_in(class, free.local) {
                terms
                    .zip(&self.outs[class][1 + local])
                    .for_each(|((slope, x), derivative)| *slope = x * derivative);
            } else if let Some(odds_class) = odds(layout, free) {
                let is_own = f64::from(odds_class == class);
                terms
                    .zip(&self.priors[odds_class])
                    .for_each(|((slope, x), prior)| *slope = x * (is_own - prior));
            }
            let shares = slopes[k].iter().zip(&self.weights[class]);
            self.scores[k].iter_mut().zip(shares).for_each(|(sum, (slope, weight))| *sum += weight * slope);
        }
    }
}
