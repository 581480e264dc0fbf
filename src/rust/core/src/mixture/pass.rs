//! One pass over the data: class probabilities in log space, and what follows from them.

use super::{Component, Kind, LOG_OF_ZERO, Mixture, Sample};
use crate::Result;
use crate::estimate::LogLikelihood;
use crate::information::Sums;
use crate::linalg::{Matrix, add_scaled, packed, triangle};
use crate::runtime::{Monitor, map_each};
use crate::simd::{self, Lanes, vectorised};
use crate::special::{LN_SQRT_2PI, ln_gamma};

/// Values taken at once, few enough to stay in cache.
pub const CHUNK: usize = 256;

/// Values given to a thread at once, enough to repay handing them over.
const TASK: usize = 32 * CHUNK;

/// A weight's mean squared score below this is rounding error: its component coincides with the last.
pub const SCORE_ROUNDING: f64 = 1e-12;

/// A component's sums of weight × probability × (value - centre)^m, for m from 0 to 4.
pub type Powers = [f64; 5];

/// The mixture at one value of its parameters.
pub struct Point<'a> {
    mixture: &'a Mixture,
    pub components: Vec<Component>,
}

impl<'a> Point<'a> {
    pub fn new(mixture: &'a Mixture, theta: &[f64]) -> Self {
        Self { mixture, components: mixture.unpack(theta) }
    }

    /// Writes a row of probabilities per class, and each value's log-density less [`Point::log_base`].
    pub fn classify(&self, values: &[f64], classes: &mut Lanes, log_density: &mut Vec<f64>) {
        classes.reshape(self.components.len() + 1, values.len());
        vectorised(
            #[inline(always)]
            || {
                for (k, &Component { mean, variance, weight }) in self.components.iter().enumerate() {
                    // Either kind's log-density is a polynomial in the value.
                    let (centre, constant, linear, square) = match self.mixture.kind {
                        Kind::Gaussian => (mean, weight.ln() - 0.5 * variance.ln(), 0.0, -0.5 / variance),
                        Kind::Poisson => (0.0, weight.ln() - mean, mean.ln().max(LOG_OF_ZERO), 0.0),
                    };
                    for (own, value) in classes[k].iter_mut().zip(values) {
                        *own = constant + (value - centre) * (linear + square * (value - centre));
                    }
                }
            },
        );
        normalise(classes, log_density);
    }

    /// The part of a value's log-density that no parameter changes.
    pub fn log_base(&self, value: f64) -> f64 {
        if self.mixture.kind == Kind::Gaussian { -LN_SQRT_2PI } else { -ln_gamma(value + 1.0) }
    }

    /// One over the variance; zero for a Poisson mean on its boundary, which has no score.
    fn precision(&self, k: usize) -> f64 {
        if self.components[k].variance > 0.0 { self.components[k].variance.recip() } else { 0.0 }
    }

    /// Writes a row of scores per free parameter: the complete scores weighted by the class probabilities.
    pub fn scores<'c>(&self, values: &[f64], class: impl Fn(usize) -> &'c [f64], scores: &mut Lanes) {
        let (count, slots) = (self.components.len(), self.mixture.free_slots());
        scores.reshape(slots.len(), values.len());
        vectorised(
            #[inline(always)]
            || {
                for (row, &slot) in slots.iter().enumerate() {
                    let k = slot % count;
                    let (mean, precision) = (self.components[k].mean, self.precision(k));
                    let lanes = scores[row].iter_mut().zip(class(k));
                    if slot >= self.mixture.first_weight() {
                        let [own, last] = [k, count - 1].map(|k| self.components[k].weight.recip());
                        lanes.zip(class(count - 1)).for_each(|((score, p), q)| *score = p * own - q * last);
                    } else if slot < count {
                        lanes.zip(values).for_each(|((score, p), y)| *score = p * (y - mean) * precision);
                    } else {
                        let complete = |y: f64| 0.5 * precision * ((y - mean) * (y - mean) * precision - 1.0);
                        lanes.zip(values).for_each(|((score, p), &y)| *score = p * complete(y));
                    }
                }
            },
        );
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

/// Turns each class's row of log joint densities into probabilities, and writes the logarithms of their
/// sums. The last row is scratch.
pub fn normalise(classes: &mut Lanes, log_density: &mut Vec<f64>) {
    let count = classes.rows() - 1;
    log_density.clear();
    log_density.resize(classes.count(), f64::NEG_INFINITY);
    vectorised(
        #[inline(always)]
        || {
            for k in 0..count {
                for (most, own) in log_density.iter_mut().zip(&classes[k]) {
                    *most = if *own > *most { *own } else { *most };
                }
            }
            classes[count].fill(0.0);
            for k in 0..count {
                add_scaled(&mut classes[k], -1.0, log_density);
                simd::exp_in_place(&mut classes[k]);
                let (total, own) = classes.two_rows(count, k);
                add_scaled(total, 1.0, own);
            }
            classes[count].iter_mut().for_each(|total| *total = total.recip());
            for k in 0..count {
                let (inverse, own) = classes.two_rows(count, k);
                own.iter_mut().zip(inverse).for_each(|(probability, inverse)| *probability *= *inverse);
            }
            simd::ln_in_place(&mut classes[count]);
            add_scaled(log_density, -1.0, &classes[count]);
        },
    );
}

/// The first `N` powers about `centre`, added to `powers`.
pub fn add_powers<const N: usize>(
    powers: &mut Powers,
    centre: f64,
    (values, weights): (&[f64], &[f64]),
    class: &[f64],
) {
    let (mut term, mut deviation) = ([0.0; CHUNK], [0.0; CHUNK]);
    let (term, deviation) = (&mut term[..values.len()], &mut deviation[..values.len()]);
    vectorised(
        #[inline(always)]
        || {
            powers[0] += simd::dot(weights, class);
            term.iter_mut().zip(weights.iter().zip(class)).for_each(|(term, (weight, p))| *term = weight * p);
            deviation.iter_mut().zip(values).for_each(|(deviation, value)| *deviation = value - centre);
            for power in &mut powers[1..N] {
                *power += simd::dot(term, deviation);
                term.iter_mut().zip(deviation.iter()).for_each(|(term, deviation)| *term *= deviation);
            }
        },
    );
}

/// The totals of a pass.
#[derive(Debug, Clone)]
pub struct Pass {
    /// Less the sum of [`Point::log_base`].
    pub log_likelihood: f64,
    pub powers: Vec<Powers>,
    /// The scores' sums, then their packed products; empty without derivatives.
    scores: Vec<f64>,
}

impl Pass {
    pub fn new(point: &Point, sample: &Sample, with_derivatives: bool, monitor: &Monitor) -> Result<Self> {
        let count = if with_derivatives { point.mixture.free_slots().len() } else { 0 };
        let empty = Self {
            log_likelihood: 0.0,
            powers: vec![[0.0; 5]; point.components.len()],
            scores: vec![0.0; count + triangle(count)],
        };
        let mut tasks: Vec<_> = sample.values.chunks(TASK).zip(sample.weights.chunks(TASK)).collect();
        let parts = map_each(&mut tasks, sample.values.len() > TASK, |(values, weights)| {
            monitor.check()?;
            let (mut pass, mut classes, mut scores, mut log_density) =
                (empty.clone(), Lanes::default(), Lanes::default(), Vec::new());
            for (values, weights) in values.chunks(CHUNK).zip(weights.chunks(CHUNK)) {
                point.classify(values, &mut classes, &mut log_density);
                pass.log_likelihood += simd::dot(&log_density, weights);
                let add = if with_derivatives { add_powers::<5> } else { add_powers::<3> };
                for (k, powers) in pass.powers.iter_mut().enumerate() {
                    add(powers, point.components[k].mean, (values, weights), &classes[k]);
                }
                if with_derivatives {
                    point.scores(values, |k| &classes[k], &mut scores);
                    let (gradient, products) = pass.scores.split_at_mut(count);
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
            add_scaled(total.powers.as_flattened_mut(), 1.0, part.powers.as_flattened());
            add_scaled(&mut total.scores, 1.0, &part.scores);
            total
        }))
    }

    pub fn log_likelihood(&self) -> LogLikelihood {
        LogLikelihood::exact(self.log_likelihood, self.powers.iter().map(|powers| powers[0]).sum())
    }

    /// For a pass with derivatives.
    pub fn sums(&self, point: &Point) -> Sums {
        let count = point.mixture.free_slots().len();
        let (gradient, products) = self.scores.split_at(count);
        let score = Matrix::from_packed(count, products);
        let mut observed = score.clone();
        observed.add_scaled(-1.0, &Matrix::from_packed(count, &point.relative_curvature(&self.powers)));
        let subjects = self.powers.iter().map(|powers| powers[0]).sum::<f64>().round();
        let is_real = |(k, &slot): (usize, &usize)| {
            slot < point.mixture.first_weight() || score[(k, k)] > SCORE_ROUNDING * subjects
        };
        let mask: Vec<f64> =
            point.mixture.free_slots().iter().enumerate().map(is_real).map(f64::from).collect();
        let gradient = gradient.iter().zip(&mask).map(|(sum, mask)| sum * mask).collect();
        Sums { subjects, gradient, score: score.rescaled(&mask), observed: observed.rescaled(&mask) }
    }
}

/// A row per value.
#[derive(Debug, Clone)]
pub struct Rows {
    pub classes: Matrix,
    pub scores: Matrix,
    pub log_density: Vec<f64>,
}

pub fn rows(mixture: &Mixture, theta: &[f64], values: &[f64]) -> Result<Rows> {
    mixture.check(theta)?;
    let point = Point::new(mixture, theta);
    let (mut classes, mut scores, mut log_density) = (Lanes::default(), Lanes::default(), Vec::new());
    point.classify(values, &mut classes, &mut log_density);
    point.scores(values, |k| &classes[k], &mut scores);
    Ok(Rows {
        classes: Matrix::from_fn(values.len(), mixture.components, |i, k| classes[k][i]),
        scores: Matrix::from_fn(values.len(), scores.rows(), |i, k| scores[k][i]),
        log_density: log_density
            .iter()
            .zip(values)
            .map(|(part, &value)| part + point.log_base(value))
            .collect(),
    })
}
