//! One pass over the data: class probabilities, EM's statistics, the scores and the information.
//!
//! With `P` the inverse covariance of a row's observed cells and `z = P (y - mean)`, both zero at the
//! missing ones, a component's scores are `z` for its mean and `(z z' - P) / 2` for its covariance.

use super::sample::{Block, Pattern, TASK_ROWS};
use super::{Component, Mixture, Sample, outside};
use crate::Result;
use crate::information::Sums;
use crate::linalg::{Matrix, add_elementwise, add_scaled, lower_pairs, packed, set_elementwise, triangle};
use crate::mixture::family::{Family, PassTotals, Rows};
use crate::runtime::{Monitor, map_each};
use crate::simd::{self, Lanes, vectorise};
use crate::special::LN_SQRT_2PI;

/// The most parts that a pass is cut into, since each part needs a matrix of sums.
const MOST_TASKS: usize = 32;

/// Smaller probabilities count as zero in sums: their products would be subnormal, which is slow.
const NEGLIGIBLE: f64 = 1e-100;

/// A component's density on some of the columns.
struct Marginal {
    precision: Matrix,
    /// The logarithm of the weight times the density at the mean.
    log_density_at_mean: f64,
}

impl Marginal {
    fn new(component: &Component, observed: &[usize]) -> Result<Self> {
        let factor = component.covariance.select(observed).cholesky().ok_or_else(outside)?;
        let (inverse, size) = (factor.inverse_factored(), component.mean.len());
        let mut precision = Matrix::zeros(size, size);
        for (i, j) in lower_pairs(observed.len()) {
            precision[(observed[i], observed[j])] = inverse[(i, j)];
            precision[(observed[j], observed[i])] = inverse[(i, j)];
        }
        let log_density_at_mean =
            component.weight.ln() - factor.log_diagonal() - observed.len() as f64 * LN_SQRT_2PI;
        Ok(Self { precision, log_density_at_mean })
    }
}

/// The factor in the score of an entry: a variance appears once in its matrix, and a covariance twice.
pub fn share((a, b): (usize, usize)) -> f64 {
    if a == b { 0.5 } else { 1.0 }
}

/// What is computed for a block of rows.
struct Workspace<'a> {
    mixture: &'a Mixture,
    components: &'a [Component],
    marginals: Vec<Marginal>,
    deviations: Lanes,
    /// For each component a row of ones, and then its complete-data scores in the order of its slots.
    complete: Vec<Lanes>,
    classes: Lanes,
    log_density: Vec<f64>,
    /// A row per parameter, held ones too.
    scores: Lanes,
}

impl<'a> Workspace<'a> {
    fn new(mixture: &'a Mixture, components: &'a [Component]) -> Self {
        Self {
            mixture,
            components,
            marginals: Vec::new(),
            deviations: Lanes::default(),
            complete: vec![Lanes::default(); components.len()],
            classes: Lanes::default(),
            log_density: Vec::new(),
            scores: Lanes::default(),
        }
    }

    fn set_pattern(&mut self, observed: &[usize]) -> Result<()> {
        self.marginals = self.components.iter().map(|c| Marginal::new(c, observed)).collect::<Result<_>>()?;
        Ok(())
    }

    /// Writes the class probabilities, the log-density, and each component's scores for its mean.
    fn classify(&mut self, observed: &[usize], block: &Block) {
        let lanes = block.rows.len();
        self.classes.reshape(self.components.len(), lanes);
        self.deviations.reshape(observed.len(), lanes);
        vectorise!({
            for (k, (complete, marginal)) in self.complete.iter_mut().zip(&self.marginals).enumerate() {
                complete.reshape(1 + self.mixture.component_parameters(), lanes);
                complete[0].fill(1.0);
                (1..=self.mixture.dimension).for_each(|row| complete[row].fill(0.0));
                for (place, &a) in observed.iter().enumerate() {
                    let mean = self.components[k].mean[a];
                    let cells = self.deviations[place].iter_mut().zip(&block.values[place]);
                    cells.for_each(|(deviation, value)| *deviation = value - mean);
                }
                self.classes[k].fill(marginal.log_density_at_mean);
                for (place, &a) in observed.iter().enumerate() {
                    for (other, &b) in observed.iter().enumerate() {
                        if marginal.precision[(a, b)] != 0.0 {
                            add_scaled(
                                &mut complete[1 + a],
                                marginal.precision[(a, b)],
                                &self.deviations[other],
                            );
                        }
                    }
                    add_elementwise(&mut self.classes[k], -0.5, &complete[1 + a], &self.deviations[place]);
                }
            }
        });
        self.classes.softmax(&mut self.log_density);
    }

    /// Adds the complete-data scores for the covariances, and averages the scores over the classes.
    fn score(&mut self) {
        let (mixture, last) = (self.mixture, self.components.len() - 1);
        self.scores.clear(mixture.parameters(), self.classes.count());
        vectorise!({
            for (k, (complete, marginal)) in self.complete.iter_mut().zip(&self.marginals).enumerate() {
                for (place, (a, b)) in mixture.entries().enumerate() {
                    let (row, earlier) = complete.after(1 + mixture.dimension + place);
                    let (share, precision) = (share((a, b)), marginal.precision[(a, b)]);
                    set_elementwise(row, earlier(1 + a), earlier(1 + b), |x, y| share * (x * y - precision));
                }
                for (place, slot) in mixture.slots(k).enumerate() {
                    add_elementwise(&mut self.scores[slot], 1.0, &self.classes[k], &complete[1 + place]);
                }
            }
            for k in 0..last {
                let row = &mut self.scores[mixture.first_weight() + k];
                add_scaled(row, self.components[k].weight.recip(), &self.classes[k]);
                add_scaled(row, -self.components[last].weight.recip(), &self.classes[last]);
            }
        });
    }
}

/// A component's sums over the rows, weighted by its probabilities.
#[derive(Debug, Clone)]
pub struct Moments {
    /// The packed products of 1 and the complete-data scores. With derivatives, the complete-data Hessian is
    /// added.
    products: Vec<f64>,
    /// The sum of `z z' - P`.
    pub excess: Matrix,
}

impl Moments {
    pub fn count(&self) -> f64 {
        self.products[0]
    }

    /// The sum of one of the component's complete-data scores.
    pub fn score(&self, place: usize) -> f64 {
        self.products[packed(1 + place, 0)]
    }

    /// Adds the `products` of rows that have the precision matrix `p`.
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

impl PassTotals<Moments> {
    /// The result's `products` are packed, and cover the held parameters too.
    pub(super) fn new(
        mixture: &Mixture,
        components: &[Component],
        sample: &Sample,
        with_derivatives: bool,
        monitor: &Monitor,
    ) -> Result<Self> {
        let size = mixture.dimension;
        let (summed, all) =
            if with_derivatives { (mixture.component_parameters(), mixture.parameters()) } else { (size, 0) };
        let moments =
            Moments { products: vec![0.0; triangle(1 + summed)], excess: Matrix::zeros(size, size) };
        let empty = Self {
            log_likelihood: 0.0,
            moments: vec![moments; components.len()],
            products: vec![0.0; triangle(all)],
        };
        let parts = sample.rows.div_ceil(TASK_ROWS).clamp(1, MOST_TASKS);
        let mut tasks: Vec<_> = (0..parts).collect();
        let parts = map_each(&mut tasks, parts > 1, |&mut first| {
            let (mut pass, mut workspace) = (empty.clone(), Workspace::new(mixture, components));
            for pattern in sample.patterns.iter().skip(first).step_by(parts) {
                monitor.check()?;
                pass.add(&mut workspace, pattern, summed)?;
            }
            Ok(pass)
        })?;
        Ok(parts.into_iter().fold(empty, |mut total, part| {
            total.log_likelihood += part.log_likelihood;
            add_scaled(&mut total.products, 1.0, &part.products);
            for (sum, term) in total.moments.iter_mut().zip(&part.moments) {
                add_scaled(&mut sum.products, 1.0, &term.products);
                sum.excess.add_scaled(1.0, &term.excess);
            }
            total
        }))
    }

    /// The first `summed` of each component's complete-data scores go into its moments.
    fn add(&mut self, workspace: &mut Workspace, pattern: &Pattern, summed: usize) -> Result<()> {
        let with_derivatives = !self.products.is_empty();
        let (mut products, mut weights) =
            (Lanes::zeros(self.moments.len(), triangle(1 + summed)), Vec::new());
        workspace.set_pattern(&pattern.observed)?;
        for block in &pattern.blocks {
            workspace.classify(&pattern.observed, block);
            self.log_likelihood += simd::dot(&workspace.log_density, &block.weights);
            for k in 0..self.moments.len() {
                workspace.classes[k].iter_mut().for_each(|p| *p = if *p < NEGLIGIBLE { 0.0 } else { *p });
            }
            if with_derivatives {
                workspace.score();
                simd::add_products(
                    &mut self.products,
                    &workspace.scores,
                    workspace.scores.rows(),
                    &block.weights,
                );
            }
            for (k, scores) in workspace.complete.iter().enumerate() {
                weights.clear();
                weights.extend(workspace.classes[k].iter().zip(&block.weights).map(|(p, weight)| p * weight));
                simd::add_products(&mut products[k], scores, 1 + summed, &weights);
            }
        }
        for (k, moments) in self.moments.iter_mut().enumerate() {
            moments.add(workspace.mixture, &products[k], &workspace.marginals[k].precision, with_derivatives);
        }
        Ok(())
    }

    /// For a pass with derivatives. With `f` the density, the observed information is the sum of the scores'
    /// products less the sum of `f''/f`.
    pub fn sums(&self, mixture: &Mixture, theta: &[f64]) -> Sums {
        let (count, last) = (mixture.parameters(), mixture.components - 1);
        let score = Matrix::from_packed(count, &self.products);
        let (mut observed, mut gradient) = (score.clone(), vec![0.0; count]);
        for (k, (moments, component)) in self.moments.iter().zip(mixture.unpack(theta)).enumerate() {
            // The derivatives of the logarithm of the component's weight.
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
        let free = mixture.free_slots();
        mixture.without_idle_weights(Sums {
            subjects: self.moments.iter().map(Moments::count).sum::<f64>().round(),
            gradient: free.iter().map(|&slot| gradient[slot]).collect(),
            score: score.select(&free),
            observed: observed.select(&free),
        })
    }
}

/// `values` holds one column of the data after another. Unless `with_scores`, the scores have no columns.
pub fn rows(
    mixture: &Mixture,
    theta: &[f64],
    values: &[f64],
    with_scores: bool,
    monitor: &Monitor,
) -> Result<Rows> {
    let components = mixture.checked(theta)?;
    let sample = mixture.sample(values, None)?;
    let mut workspace = Workspace::new(mixture, &components);
    let slots = if with_scores { mixture.free_slots() } else { Vec::new() };
    let mut rows = Rows {
        classes: Matrix::zeros(sample.rows, mixture.components),
        scores: Matrix::zeros(sample.rows, slots.len()),
        log_density: vec![0.0; sample.rows],
    };
    for Pattern { observed, blocks } in &sample.patterns {
        monitor.check()?;
        workspace.set_pattern(observed)?;
        for block in blocks {
            let scatter = |column: &mut [f64], lanes: &[f64]| {
                block.rows.iter().zip(lanes).for_each(|(&row, &value)| column[row] = value);
            };
            workspace.classify(observed, block);
            if with_scores {
                workspace.score();
            }
            scatter(&mut rows.log_density, &workspace.log_density);
            (0..mixture.components).for_each(|k| scatter(rows.classes.column_mut(k), &workspace.classes[k]));
            for (k, &slot) in slots.iter().enumerate() {
                scatter(rows.scores.column_mut(k), &workspace.scores[slot]);
            }
        }
    }
    Ok(rows)
}
