//! One pass over the data: class probabilities, EM's statistics, the scores and the information.
//!
//! With `P` the inverse covariance of a row's observed cells and `z = P (y - mean)`, both zero at the
//! missing ones, a component's scores are `z` for its mean and `(z z' - P) / 2` for its covariance.

use super::sample::{Block, STRETCH, Stretch};
use super::{Component, Mixture, Sample, outside};
use crate::Result;
use crate::information::Sums;
use crate::linalg::{Matrix, add_scaled, lower_pairs, packed, triangle};
use crate::mixture::Rows;
use crate::mixture::pass::{SCORE_ROUNDING, normalise};
use crate::runtime::{Monitor, map_each};
use crate::simd::{self, Lanes, vectorised};
use crate::special::LN_SQRT_2PI;

/// The most parts that a pass is cut into, since each holds a matrix of its own.
const MOST_TASKS: usize = 32;

/// Smaller probabilities count as zero in sums: their products would be subnormal, which is slow.
const NEGLIGIBLE: f64 = 1e-100;

/// A component's density on some of the columns.
struct Margin {
    precision: Matrix,
    /// The logarithm of the weight times the density at the mean.
    peak: f64,
}

impl Margin {
    fn new(component: &Component, observed: &[usize]) -> Result<Self> {
        let factor = component.covariance.select(observed).cholesky().ok_or_else(outside)?;
        let (inverse, size) = (factor.inverse_factored(), component.mean.len());
        let mut precision = Matrix::zeros(size, size);
        for (i, j) in lower_pairs(observed.len()) {
            precision[(observed[i], observed[j])] = inverse[(i, j)];
            precision[(observed[j], observed[i])] = inverse[(i, j)];
        }
        let peak = component.weight.ln() - factor.log_diagonal() - observed.len() as f64 * LN_SQRT_2PI;
        Ok(Self { precision, peak })
    }
}

/// A variance appears once in its matrix, and a covariance twice.
pub fn share((a, b): (usize, usize)) -> f64 {
    if a == b { 0.5 } else { 1.0 }
}

/// What is computed for a block of rows.
struct Bench<'a> {
    mixture: &'a Mixture,
    components: &'a [Component],
    margins: Vec<Margin>,
    deviations: Lanes,
    /// For each component a row of ones, and then its own scores in the order of its slots.
    own: Vec<Lanes>,
    classes: Lanes,
    log_density: Vec<f64>,
    /// A row per parameter, held ones too.
    scores: Lanes,
}

impl<'a> Bench<'a> {
    fn new(mixture: &'a Mixture, components: &'a [Component]) -> Self {
        Self {
            mixture,
            components,
            margins: Vec::new(),
            deviations: Lanes::default(),
            own: vec![Lanes::default(); components.len()],
            classes: Lanes::default(),
            log_density: Vec::new(),
            scores: Lanes::default(),
        }
    }

    fn turn_to(&mut self, observed: &[usize]) -> Result<()> {
        self.margins = self.components.iter().map(|c| Margin::new(c, observed)).collect::<Result<_>>()?;
        Ok(())
    }

    /// Writes the class probabilities, the log-density, and each component's scores for its mean.
    fn classify(&mut self, observed: &[usize], block: &Block) {
        let lanes = block.rows.len();
        self.classes.reshape(self.components.len() + 1, lanes);
        self.deviations.reshape(observed.len(), lanes);
        vectorised(
            #[inline(always)]
            || {
                for (k, (own, margin)) in self.own.iter_mut().zip(&self.margins).enumerate() {
                    own.reshape(1 + self.mixture.own_parameters(), lanes);
                    own[0].fill(1.0);
                    (1..=self.mixture.dimension).for_each(|row| own[row].fill(0.0));
                    for (place, &a) in observed.iter().enumerate() {
                        let mean = self.components[k].mean[a];
                        for (deviation, value) in self.deviations[place].iter_mut().zip(&block.values[place])
                        {
                            *deviation = value - mean;
                        }
                    }
                    self.classes[k].fill(margin.peak);
                    for (place, &a) in observed.iter().enumerate() {
                        for (other, &b) in observed.iter().enumerate() {
                            if margin.precision[(a, b)] != 0.0 {
                                add_scaled(
                                    &mut own[1 + a],
                                    margin.precision[(a, b)],
                                    &self.deviations[other],
                                );
                            }
                        }
                        let terms = own[1 + a].iter().zip(&self.deviations[place]);
                        for (log, (z, deviation)) in self.classes[k].iter_mut().zip(terms) {
                            *log -= 0.5 * z * deviation;
                        }
                    }
                }
            },
        );
        normalise(&mut self.classes, &mut self.log_density);
    }

    /// Completes the components' own scores, and weights them by the class probabilities.
    fn score(&mut self) {
        let (mixture, last) = (self.mixture, self.components.len() - 1);
        self.scores.clear(mixture.parameters(), self.classes.count());
        vectorised(
            #[inline(always)]
            || {
                for (k, (own, margin)) in self.own.iter_mut().zip(&self.margins).enumerate() {
                    for (place, (a, b)) in mixture.entries().enumerate() {
                        let (row, earlier) = own.after(1 + mixture.dimension + place);
                        let (share, precision) = (share((a, b)), margin.precision[(a, b)]);
                        for (score, (x, y)) in row.iter_mut().zip(earlier(1 + a).iter().zip(earlier(1 + b))) {
                            *score = share * (x * y - precision);
                        }
                    }
                    for (place, slot) in mixture.slots(k).enumerate() {
                        let terms = own[1 + place].iter().zip(&self.classes[k]);
                        for (score, (complete, p)) in self.scores[slot].iter_mut().zip(terms) {
                            *score += p * complete;
                        }
                    }
                }
                for k in 0..last {
                    let row = &mut self.scores[mixture.first_weight() + k];
                    add_scaled(row, self.components[k].weight.recip(), &self.classes[k]);
                    add_scaled(row, -self.components[last].weight.recip(), &self.classes[last]);
                }
            },
        );
    }
}

/// A component's sums over the rows, weighted by its probabilities.
#[derive(Debug, Clone)]
pub struct Moments {
    /// The packed products of one and its own scores. With derivatives, its own Hessian is added.
    products: Vec<f64>,
    /// Of `z z' - P`.
    pub excess: Matrix,
}

impl Moments {
    pub fn count(&self) -> f64 {
        self.products[0]
    }

    /// The sum of one of its own scores.
    pub fn score(&self, place: usize) -> f64 {
        self.products[packed(1 + place, 0)]
    }

    /// Takes in the `products` of rows with this precision.
    fn add(&mut self, mixture: &Mixture, products: &[f64], p: &Matrix, with_derivatives: bool) {
        let size = mixture.dimension;
        let (m0, m1) = (products[0], |a: usize| products[packed(1 + a, 0)]);
        let m2 = |a: usize, b: usize| products[packed(1 + a, 1 + b)];
        add_scaled(&mut self.products, 1.0, products);
        self.excess.add_scaled(1.0, &Matrix::from_fn(size, size, |a, b| m2(a, b) - m0 * p[(a, b)]));
        if !with_derivatives {
            return;
        }
        lower_pairs(size).for_each(|(a, b)| self.products[packed(1 + a, 1 + b)] -= m0 * p[(a, b)]);
        for (i, (a, b)) in mixture.entries().enumerate() {
            let row = &mut self.products[packed(1 + size + i, 0)..];
            for c in 0..size {
                row[1 + c] -= share((a, b)) * (p[(c, a)] * m1(b) + p[(c, b)] * m1(a));
            }
            let term = |one: (usize, usize), other: (usize, usize)| {
                m0 * p[one] * p[other] - m2(one.0, one.1) * p[other] - m2(other.0, other.1) * p[one]
            };
            for (j, (c, d)) in mixture.entries().enumerate().take(i + 1) {
                row[1 + size + j] +=
                    share((a, b)) * share((c, d)) * (term((a, c), (b, d)) + term((a, d), (b, c)));
            }
        }
    }
}

/// The totals of a pass.
#[derive(Debug, Clone)]
pub struct Pass {
    pub log_likelihood: f64,
    pub moments: Vec<Moments>,
    /// The packed products of the scores; empty without derivatives.
    products: Vec<f64>,
}

impl Pass {
    pub(super) fn new(
        mixture: &Mixture,
        components: &[Component],
        sample: &Sample,
        with_derivatives: bool,
        monitor: &Monitor,
    ) -> Result<Self> {
        let size = mixture.dimension;
        let (own, all) =
            if with_derivatives { (mixture.own_parameters(), mixture.parameters()) } else { (size, 0) };
        let moments = Moments { products: vec![0.0; triangle(1 + own)], excess: Matrix::zeros(size, size) };
        let empty = Self {
            log_likelihood: 0.0,
            moments: vec![moments; components.len()],
            products: vec![0.0; triangle(all)],
        };
        let parts = sample.rows.div_ceil(STRETCH).clamp(1, MOST_TASKS);
        let mut tasks: Vec<_> = (0..parts).collect();
        let parts = map_each(&mut tasks, parts > 1, |&mut first| {
            let (mut pass, mut bench) = (empty.clone(), Bench::new(mixture, components));
            for stretch in sample.stretches.iter().skip(first).step_by(parts) {
                monitor.check()?;
                pass.add(&mut bench, stretch, own)?;
            }
            Ok(pass)
        })?;
        Ok(parts.into_iter().fold(empty, |mut total, part| {
            total.log_likelihood += part.log_likelihood;
            add_scaled(&mut total.products, 1.0, &part.products);
            for (sum, own) in total.moments.iter_mut().zip(&part.moments) {
                add_scaled(&mut sum.products, 1.0, &own.products);
                sum.excess.add_scaled(1.0, &own.excess);
            }
            total
        }))
    }

    /// `own` is how many of each component's scores are summed.
    fn add(&mut self, bench: &mut Bench, stretch: &Stretch, own: usize) -> Result<()> {
        let with_derivatives = !self.products.is_empty();
        let (mut products, mut weights) = (Lanes::zeros(self.moments.len(), triangle(1 + own)), Vec::new());
        bench.turn_to(&stretch.observed)?;
        for block in &stretch.blocks {
            bench.classify(&stretch.observed, block);
            self.log_likelihood += simd::dot(&bench.log_density, &block.weights);
            for k in 0..self.moments.len() {
                bench.classes[k].iter_mut().for_each(|p| *p = if *p < NEGLIGIBLE { 0.0 } else { *p });
            }
            if with_derivatives {
                bench.score();
                simd::add_products(&mut self.products, &bench.scores, bench.scores.rows(), &block.weights);
            }
            for (k, scores) in bench.own.iter().enumerate() {
                weights.clear();
                weights.extend(bench.classes[k].iter().zip(&block.weights).map(|(p, weight)| p * weight));
                simd::add_products(&mut products[k], scores, 1 + own, &weights);
            }
        }
        for (k, moments) in self.moments.iter_mut().enumerate() {
            moments.add(bench.mixture, &products[k], &bench.margins[k].precision, with_derivatives);
        }
        Ok(())
    }

    /// For a pass with derivatives. The observed information is the scores' products less the density's
    /// second derivatives over the density.
    pub fn sums(&self, mixture: &Mixture, theta: &[f64]) -> Sums {
        let (count, last) = (mixture.parameters(), mixture.components - 1);
        let score = Matrix::from_packed(count, &self.products);
        let (mut observed, mut gradient) = (score.clone(), vec![0.0; count]);
        for (k, (moments, component)) in self.moments.iter().zip(mixture.unpack(theta)).enumerate() {
            // The derivatives of the logarithm of its weight.
            let by_weights = || {
                let slope = |j: usize| (f64::from(j == k) - f64::from(k == last)) / component.weight;
                (0..last).map(move |j| (mixture.first_weight() + j, slope(j)))
            };
            by_weights().for_each(|(slot, slope)| gradient[slot] += slope * moments.count());
            for (i, slot) in mixture.slots(k).enumerate() {
                gradient[slot] += moments.score(i);
                for (j, other) in mixture.slots(k).enumerate() {
                    observed[(slot, other)] -= moments.products[packed(1 + i, 1 + j)];
                }
                for (other, slope) in by_weights() {
                    observed[(slot, other)] -= slope * moments.score(i);
                    observed[(other, slot)] -= slope * moments.score(i);
                }
            }
        }
        let (subjects, free) = (self.moments.iter().map(Moments::count).sum::<f64>(), mixture.free_slots());
        let is_idle = |&slot: &usize| {
            slot >= mixture.first_weight() && score[(slot, slot)] <= SCORE_ROUNDING * subjects
        };
        Sums {
            subjects: subjects.round(),
            gradient: free.iter().map(|&slot| gradient[slot]).collect(),
            score: score.select(&free),
            observed: observed.select(&free),
        }
        .holding(&free.iter().map(is_idle).collect::<Vec<_>>())
    }
}

/// For a sample without weights. The scores have no columns unless they are asked for.
pub fn rows(
    mixture: &Mixture,
    theta: &[f64],
    sample: &Sample,
    with_scores: bool,
    monitor: &Monitor,
) -> Result<Rows> {
    let components = mixture.checked(theta)?;
    let (mut bench, slots) =
        (Bench::new(mixture, &components), if with_scores { mixture.free_slots() } else { Vec::new() });
    let mut rows = Rows {
        classes: Matrix::zeros(sample.rows, mixture.components),
        scores: Matrix::zeros(sample.rows, slots.len()),
        log_density: vec![0.0; sample.rows],
    };
    for Stretch { observed, blocks } in &sample.stretches {
        monitor.check()?;
        bench.turn_to(observed)?;
        for block in blocks {
            let place = |column: &mut [f64], lanes: &[f64]| {
                block.rows.iter().zip(lanes).for_each(|(&row, &value)| column[row] = value);
            };
            bench.classify(observed, block);
            if with_scores {
                bench.score();
            }
            place(&mut rows.log_density, &bench.log_density);
            (0..mixture.components).for_each(|k| place(rows.classes.column_mut(k), &bench.classes[k]));
            slots
                .iter()
                .enumerate()
                .for_each(|(k, &slot)| place(rows.scores.column_mut(k), &bench.scores[slot]));
        }
    }
    Ok(rows)
}
