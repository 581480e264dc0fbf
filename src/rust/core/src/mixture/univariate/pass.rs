//! One pass over the data: the posterior class probabilities, EM's statistics, the scores and the
//! information.
//!
//! With `f` the mixture's density, the observed information is the sum over the values of `s s' - f''/f`,
//! where `s = f'/f` is the score. The sum of `f''/f` needs only each component's power sums up to the fourth.

use super::{Component, ComponentFamily, LOG_OF_ZERO, Mixture, Sample};
use crate::Result;
use crate::information::Sums;
use crate::linalg::{Matrix, add_scaled, packed, triangle};
use crate::mixture::family::{Family, PassTotals};
use crate::runtime::{Monitor, map_each};
use crate::simd::{self, Lanes, vectorise};

/// Values taken at once, few enough to stay in cache.
pub const CHUNK: usize = 256;

/// Values given to a thread at once, enough to repay handing them over.
const TASK: usize = 32 * CHUNK;

/// A component's sums of weight × probability × (value - centre)^m, for m from 0 to 4.
pub type Powers = [f64; 5];

/// The mixture at one value of its parameters.
pub struct Point<'a> {
    mixture: &'a Mixture,
    pub(super) components: Vec<Component>,
}

impl<'a> Point<'a> {
    pub fn new(mixture: &'a Mixture, theta: &[f64]) -> Self {
        Self { mixture, components: mixture.unpack(theta) }
    }

    /// Writes a row of probabilities per class, and each value's log-density less [`Kind::log_base`].
    pub fn classify(&self, values: &[f64], classes: &mut Lanes, log_density: &mut Vec<f64>) {
        classes.reshape(self.components.len(), values.len());
        vectorise!({
            for (k, &Component { mean, variance, weight }) in self.components.iter().enumerate() {
                // Either kind's log-density is a polynomial in the value.
                let (centre, constant, linear, square) = match self.mixture.kind {
                    ComponentFamily::Gaussian => {
                        (mean, weight.ln() - 0.5 * variance.ln(), 0.0, -0.5 / variance)
                    }
                    ComponentFamily::Poisson => (0.0, weight.ln() - mean, mean.ln().max(LOG_OF_ZERO), 0.0),
                };
                for (log, value) in classes[k].iter_mut().zip(values) {
                    *log = constant + (value - centre) * (linear + square * (value - centre));
                }
            }
        });
        classes.softmax(log_density);
    }

    /// One over the variance; zero for a Poisson mean on its boundary, which has no score.
    fn precision(&self, k: usize) -> f64 {
        if self.components[k].variance > 0.0 { self.components[k].variance.recip() } else { 0.0 }
    }

    /// Writes a row of scores per free parameter: the complete scores weighted by the class probabilities.
    pub fn scores<'c>(&self, values: &[f64], class: impl Fn(usize) -> &'c [f64], scores: &mut Lanes) {
        let (count, slots) = (self.components.len(), self.mixture.free_slots());
        scores.reshape(slots.len(), values.len());
        vectorise!({
            for (row, &slot) in slots.iter().enumerate() {
                let k = slot % count;
                let (mean, precision) = (self.components[k].mean, self.precision(k));
                let lanes = scores[row].iter_mut().zip(class(k));
                if slot >= self.mixture.first_weight() {
                    let [inverse, last] = [k, count - 1].map(|k| self.components[k].weight.recip());
                    lanes.zip(class(count - 1)).for_each(|((score, p), q)| *score = p * inverse - q * last);
                } else if slot < count {
                    lanes.zip(values).for_each(|((score, p), y)| *score = p * (y - mean) * precision);
                } else {
                    let complete = |y: f64| 0.5 * precision * ((y - mean) * (y - mean) * precision - 1.0);
                    lanes.zip(values).for_each(|((score, p), &y)| *score = p * complete(y));
                }
            }
        });
    }

    /// The sum of the density's second derivatives over the density, packed, from powers about the means.
    pub fn relative_curvature(&self, powers: &[Powers]) -> Vec<f64> {
        let (mixture, last) = (self.mixture, self.components.len() - 1);
        let mut full = vec![0.0; triangle(mixture.parameters())];
        for (k, &[m0, m1, m2, m3, m4]) in powers.iter().enumerate() {
            let p = self.precision(k);
            let mut gradient = vec![(k, p * m1)];
            if let Some(v) = mixture.variance_slot(k) {
                full[packed(k, k)] = p * (p * m2 - m0);
                full[packed(v, k)] = 0.5 * p * p * (p * m3 - 3.0 * m1);
                full[packed(v, v)] = 0.25 * p * p * (p * p * m4 - 6.0 * p * m2 + 3.0 * m0);
                gradient.push((v, 0.5 * p * (p * m2 - m0)));
            } else {
                full[packed(k, k)] = p * (p * (m2 - m1) - m0);
            }
            for (j, (slot, sum)) in (0..last).flat_map(|j| gradient.iter().map(move |entry| (j, entry))) {
                let sign = f64::from(j == k) - f64::from(k == last);
                full[packed(mixture.first_weight() + j, *slot)] = sign * sum / self.components[k].weight;
            }
        }
        Matrix::from_packed(mixture.parameters(), &full).select(&mixture.free_slots()).to_packed()
    }
}

/// Adds the first `N` power sums about `centre` to `powers`. `class` has the component's probabilities.
pub fn add_powers<const N: usize>(
    powers: &mut Powers,
    centre: f64,
    values: &[f64],
    weights: &[f64],
    class: &[f64],
) {
    let (mut term, mut deviation) = ([0.0; CHUNK], [0.0; CHUNK]);
    let (term, deviation) = (&mut term[..values.len()], &mut deviation[..values.len()]);
    vectorise!({
        powers[0] += simd::dot(weights, class);
        term.iter_mut().zip(weights.iter().zip(class)).for_each(|(term, (weight, p))| *term = weight * p);
        deviation.iter_mut().zip(values).for_each(|(deviation, value)| *deviation = value - centre);
        for power in &mut powers[1..N] {
            *power += simd::dot(term, deviation);
            term.iter_mut().zip(deviation.iter()).for_each(|(term, deviation)| *term *= deviation);
        }
    });
}

impl Point<'_> {
    /// The result's `products` hold the sums of the free parameters' scores, and then their packed products.
    pub fn pass(
        &self,
        sample: &Sample,
        with_derivatives: bool,
        monitor: &Monitor,
    ) -> Result<PassTotals<Powers>> {
        let count = if with_derivatives { self.mixture.free_slots().len() } else { 0 };
        let empty = PassTotals {
            log_likelihood: 0.0,
            moments: vec![[0.0; 5]; self.components.len()],
            products: vec![0.0; count + triangle(count)],
        };
        let mut tasks: Vec<_> = sample.values.chunks(TASK).zip(sample.weights.chunks(TASK)).collect();
        let parts = map_each(&mut tasks, sample.values.len() > TASK, |(values, weights)| {
            monitor.check()?;
            let (mut pass, mut classes, mut scores, mut log_density) =
                (empty.clone(), Lanes::default(), Lanes::default(), Vec::new());
            for (values, weights) in values.chunks(CHUNK).zip(weights.chunks(CHUNK)) {
                self.classify(values, &mut classes, &mut log_density);
                pass.log_likelihood += simd::dot(&log_density, weights);
                let add = if with_derivatives { add_powers::<5> } else { add_powers::<3> };
                for (k, powers) in pass.moments.iter_mut().enumerate() {
                    add(powers, self.components[k].mean, values, weights, &classes[k]);
                }
                if with_derivatives {
                    self.scores(values, |k| &classes[k], &mut scores);
                    let (gradient, products) = pass.products.split_at_mut(count);
                    gradient
                        .iter_mut()
                        .enumerate()
                        .for_each(|(k, sum)| *sum += simd::dot(&scores[k], weights));
                    simd::add_products(products, &scores, count, weights);
                }
            }
            Ok(pass)
        })?;
        Ok(parts.into_iter().fold(empty, |mut total, part| {
            total.log_likelihood += part.log_likelihood;
            add_scaled(total.moments.as_flattened_mut(), 1.0, part.moments.as_flattened());
            add_scaled(&mut total.products, 1.0, &part.products);
            total
        }))
    }

    /// For a pass with derivatives.
    pub fn sums(&self, pass: &PassTotals<Powers>) -> Sums {
        let count = self.mixture.free_slots().len();
        let (gradient, products) = pass.products.split_at(count);
        let score = Matrix::from_packed(count, products);
        let mut observed = score.clone();
        observed.add_scaled(-1.0, &Matrix::from_packed(count, &self.relative_curvature(&pass.moments)));
        let subjects = pass.moments.iter().map(Mixture::count).sum::<f64>().round();
        self.mixture.without_idle_weights(Sums { subjects, gradient: gradient.to_vec(), score, observed })
    }
}
