//! SAEM for a mixed-effects model with latent classes.
//!
//! A subject has a state in every class. The state of its present class moves by Metropolis-Hastings, and the
//! other states are drawn from their proposals; the class is then drawn given all the states (Carlin and Chib
//! 1995). Statistics are averaged over the classes with their conditional probabilities, so without random
//! effects this is EM itself.
//!
//! The statistics are the complete-data scores, and EM's objective Q is a running quadratic in every
//! parameter.

use super::chains::Chains;
use super::{BACKTRACKING, SLACK, chain_count, quadratic, traced_jacobian};
use crate::Result;
use crate::expr::Panel;
use crate::linalg::{Matrix, add_elementwise, add_scaled, lower_pairs, packed, triangle};
use crate::mixed::marginal::without_effects::class_scores;
use crate::mixed::model::Model;
use crate::mixed::parameters::Prior;
use crate::runtime::{Generator, Seed, map_each};
use crate::saem::{Draw, Iteration, LatentModel};
use crate::simd::{self, Lanes, vectorise};
use rand::RngExt;

/// A given partition of the subjects is held for this many iterations.
const HELD: usize = 4;
/// While a partition is held, each of a subject's other classes has this relative weight.
pub(super) const LEAK: f64 = 0.01;

/// Smaller class probabilities count as zero.
const NO_WEIGHT: f64 = 1e-14;

pub struct Classified<'a> {
    model: &'a Model<'a>,
    subjects: &'a [usize],
    pub chains: usize,
    /// A class for each of the subjects, to begin from.
    pub partition: Option<&'a [usize]>,
    /// Whether to keep what the information needs.
    pub has_by_product: bool,
}

pub struct Chunk {
    /// For each class.
    states: Vec<Chains>,
    /// Each lane's class; at first the number of classes, which stands for none.
    present: Vec<usize>,
    /// Each lane's class in the partition, if there is one.
    given: Option<Vec<usize>>,
    /// Each free parameter's covariate.
    multipliers: Lanes,
    /// A row per class: the prior probability, and the probability given the data and the states.
    priors: Lanes,
    weights: Lanes,
    rng: Generator,
    out: Lanes,
    local: Lanes,
    scores: Lanes,
    means: Lanes,
}

/// Turns each lane's logarithms into probabilities; into zeros if none is finite.
pub(super) fn normalise(logs: &mut Lanes) {
    logs.softmax(&mut Vec::new());
    drop_slight(logs);
}

/// Zeroes the weights that are slight or undefined.
pub(super) fn drop_slight(weights: &mut Lanes) {
    for class in 0..weights.rows() {
        weights[class]
            .iter_mut()
            .for_each(|weight| *weight = if *weight > NO_WEIGHT { *weight } else { 0.0 });
    }
}

/// The weighted sum of log-likelihoods, where an undefined one counts as minus infinity unless it has no
/// weight.
pub(super) fn weighted_log_likelihood(weights: &[f64], values: &[f64]) -> f64 {
    let plain = simd::dot(weights, values);
    if plain.is_finite() {
        return plain;
    }
    let terms = weights.iter().zip(values).filter(|term| *term.0 > 0.0);
    terms.map(|(weight, value)| if value.is_finite() { weight * value } else { f64::NEG_INFINITY }).sum()
}

impl Chunk {
    /// The log-likelihood of the rows, given the states.
    fn log_likelihood(&self) -> f64 {
        let of_class = |(class, chains): (usize, &Chains)| {
            weighted_log_likelihood(&self.weights[class], &chains.log_likelihood)
        };
        self.states.iter().enumerate().map(of_class).sum()
    }
}

impl<'a> Classified<'a> {
    pub fn new(model: &'a Model<'a>, subjects: &'a [usize], chains: Option<usize>) -> Self {
        Self {
            model,
            subjects,
            chains: chain_count(model, subjects, chains),
            partition: None,
            has_by_product: true,
        }
    }

    pub fn chunks(&self, theta: &[f64], seed: Seed) -> Result<Vec<Chunk>> {
        let (model, classes) = (self.model, &self.model.layout.classes);
        let mut given = self
            .partition
            .map(|classes| classes.iter().flat_map(|&class| std::iter::repeat_n(class, self.chains)));
        let chunk = |(index, panel): (usize, Panel)| {
            let (seed, lanes) = (seed.child(index), &panel.subjects);
            let chains = |class: usize| {
                Chains::new(model, panel.clone(), &classes.view(class, theta), seed.child(class))
            };
            let mut multipliers = Lanes::default();
            model.fill_multipliers(lanes, &mut multipliers);
            Ok(Chunk {
                states: (0..classes.count).map(chains).collect::<Result<_>>()?,
                present: vec![classes.count; lanes.len()],
                given: given.as_mut().map(|classes| classes.take(lanes.len()).collect()),
                multipliers,
                priors: Lanes::default(),
                weights: Lanes::default(),
                rng: seed.branch("classes").generator(),
                out: Lanes::default(),
                local: Lanes::default(),
                scores: Lanes::default(),
                means: Lanes::default(),
            })
        };
        model.panels(self.subjects, self.chains).into_iter().enumerate().map(chunk).collect()
    }

    /// Moves the states, computes the classes' probabilities, and draws each lane's class.
    #[inline(always)]
    fn advance(
        &self,
        chunk: &mut Chunk,
        theta: &[f64],
        priors: &[Prior],
        iteration: Iteration,
    ) -> Result<()> {
        let (model, lanes) = (self.model, chunk.present.len());
        let partition = chunk.given.as_ref().filter(|_| iteration.number <= HELD);
        chunk.priors = model.layout.classes.log_odds(model.problem, theta, &chunk.states[0].panel.subjects);
        chunk.weights.clear(priors.len(), lanes);
        for (class, (chains, prior)) in chunk.states.iter_mut().zip(priors).enumerate() {
            let are_away: Vec<bool> =
                chunk.present.iter().map(|&present| present != class && partition.is_none()).collect();
            let ratios = chains.advance_class(model, prior, iteration, &are_away)?;
            for (lane, (weight, ratio)) in chunk.weights[class].iter_mut().zip(ratios).enumerate() {
                *weight = match partition.filter(|_| ratio.is_finite()) {
                    Some(given) if given[lane] == class => 0.0,
                    Some(_) => LEAK.ln(),
                    None => ratio + chunk.priors[class][lane],
                };
            }
        }
        normalise(&mut chunk.priors);
        normalise(&mut chunk.weights);
        for (lane, present) in chunk.present.iter_mut().enumerate().filter(|_| model.layout.dimension > 0) {
            let mut left: f64 = chunk.rng.random();
            let is_drawn = |&class: &usize| {
                left -= chunk.weights[class][lane];
                left < 0.0
            };
            *present = (0..priors.len()).find(is_drawn).unwrap_or(priors.len());
        }
        Ok(())
    }

    /// Adds a class's complete-data information to `observed`. `curvature_of_q` gets the same, but with the
    /// prior's part replaced by its expectation, which is positive definite.
    #[inline(always)]
    fn add_curvatures(
        &self,
        chunk: &Chunk,
        class: usize,
        prior: &Prior,
        observed: &mut [f64],
        curvature_of_q: &mut [f64],
    ) {
        let (layout, Chunk { weights, multipliers, local, out, priors, .. }) = (&self.model.layout, chunk);
        let (first, mut products) = (layout.prior_locals(), Vec::new());
        for (k, l) in lower_pairs(self.parameters()) {
            let (one, other) = (layout.free[k], layout.free[l]);
            let odds =
                one.local.checked_sub(layout.first_odds()).zip(other.local.checked_sub(layout.first_odds()));
            let locals = layout.local_in(class, one.local).zip(layout.local_in(class, other.local));
            let locals = locals.map(|(i, j)| (i.max(j), i.min(j))).filter(|&(i, j)| i < first || j >= first);
            if locals.is_none() && (odds.is_none() || class > 0) {
                continue;
            }
            let mut weights = &weights[class];
            if one.covariate.or(other.covariate).is_some() {
                products.clear();
                products.extend(
                    weights.iter().zip(&multipliers[k]).zip(&multipliers[l]).map(|((w, a), b)| w * a * b),
                );
                weights = &products;
            }
            let (actual, expected) = match (locals, odds) {
                (Some(pair), _) if pair.0 < first => {
                    let mass = weights.iter().sum();
                    let actual = prior.curvature(layout, pair, mass, |row| simd::dot(weights, &local[row]));
                    (actual, prior.curvature(layout, pair, mass, |_| 0.0))
                }
                (Some((i, j)), _) => {
                    let row = 1 + layout.variable_locals.len() + packed(i - first, j - first);
                    let actual = -simd::dot(weights, &out[row]);
                    (actual, actual)
                }
                (None, pair) => {
                    let (a, b) = pair.unwrap_or_default();
                    products.clear();
                    let terms = priors[b].iter().zip(&multipliers[k]).zip(&multipliers[l]);
                    products.extend(terms.map(|((q, x), y)| (f64::from(a == b) - q) * x * y));
                    let actual = simd::dot(&priors[a], &products);
                    (actual, actual)
                }
            };
            observed[packed(k, l)] += actual;
            curvature_of_q[packed(k, l)] += expected;
        }
    }

    #[inline(always)]
    fn fill_draw(&self, chunk: &mut Chunk, theta: &[f64], iteration: Iteration, draw: Draw) -> Result<()> {
        let (count, priors) = (self.parameters(), quadratic::priors(self.model, theta)?);
        self.advance(chunk, theta, &priors, iteration)?;
        let (linear, curvature_of_q) = draw.totals.split_at_mut(count);
        let mut products = vec![0.0; draw.louis.len()];
        chunk.means.clear(count, chunk.present.len());
        for (class, prior) in priors.iter().enumerate() {
            let Chunk { states, out, local, multipliers, priors, scores, .. } = chunk;
            states[class].differentiate(self.model, prior, iteration, out, local)?;
            class_scores(&self.model.layout, class, |i| &local[i], multipliers, priors, scores);
            self.add_curvatures(chunk, class, prior, draw.louis, curvature_of_q);
            let Chunk { scores, weights, means, .. } = chunk;
            (0..count).for_each(|k| add_elementwise(&mut means[k], 1.0, &weights[class], &scores[k]));
            if self.has_by_product {
                simd::add_products(&mut products, scores, count, &weights[class]);
            }
        }
        add_scaled(draw.louis, -1.0, &products);
        let ones = vec![1.0; chunk.present.len()];
        (0..count).for_each(|k| linear[k] = simd::dot(&chunk.means[k], &ones));
        quadratic::regularise(self.model, theta, linear, curvature_of_q);
        add_scaled(linear, 1.0, &Matrix::from_packed(count, curvature_of_q).apply(&self.free(theta)));
        let share = (self.chains as f64).recip();
        draw.totals.iter_mut().chain(draw.louis).for_each(|total| *total *= share);
        let draws = (0..count).flat_map(|k| chunk.means[k].chunks(self.chains));
        draw.statistics
            .iter_mut()
            .zip(draws)
            .for_each(|(statistic, draws)| *statistic = share * draws.iter().sum::<f64>());
        Ok(())
    }
}

impl LatentModel for Classified<'_> {
    type Chunk = Chunk;

    fn parameters(&self) -> usize {
        self.model.layout.free.len()
    }

    fn totals(&self) -> usize {
        self.parameters() + triangle(self.parameters())
    }

    fn statistics(&self, chunk: &Chunk) -> usize {
        usize::from(self.has_by_product) * self.parameters() * chunk.present.len() / self.chains
    }

    fn is_worth_sharing(&self) -> bool {
        self.has_by_product
            && self
                .model
                .is_worth_sharing(self.subjects.len() * self.chains * self.model.layout.classes.count)
    }

    fn simulate(&self, chunk: &mut Chunk, theta: &[f64], iteration: Iteration, draw: Draw) -> Result<()> {
        vectorise!(self.fill_draw(chunk, theta, iteration, draw))
    }

    fn maximise(&self, theta: &[f64], totals: &[f64], _: Iteration) -> Vec<f64> {
        let (linear, curvature) = totals.split_at(self.parameters());
        let (curvature, mut gradient) = (Matrix::from_packed(linear.len(), curvature), linear.to_vec());
        add_scaled(&mut gradient, -1.0, &curvature.apply(&self.free(theta)));
        quadratic::step(self.model, theta, &gradient, &curvature)
    }

    fn adopt(
        &self,
        chunks: &mut [&mut Chunk],
        old: &[f64],
        mut new: Vec<f64>,
        iteration: Iteration,
    ) -> Result<Vec<f64>> {
        let before: f64 = chunks.iter().map(|chunk| chunk.log_likelihood()).sum();
        let slack = (self.chains * (SLACK + self.parameters())) as f64 / iteration.step;
        for share in BACKTRACKING {
            let after = map_each(chunks, self.is_worth_sharing(), |chunk| {
                for (class, chains) in chunk.states.iter_mut().enumerate() {
                    chains.set_parameters(self.model, &self.model.layout.classes.view(class, &new))?;
                }
                Ok(chunk.log_likelihood())
            })?;
            if after.iter().sum::<f64>() >= before - slack {
                break;
            }
            new.iter_mut().zip(old).for_each(|(new, old)| *new = old + share * (*new - old));
        }
        Ok(new)
    }

    fn scores(&self, chunk: &Chunk, _: &[f64], statistics: &[f64], scores: &mut Lanes) {
        let count = chunk.present.len() / self.chains;
        scores.reshape(self.parameters(), count);
        statistics.chunks(count).enumerate().for_each(|(k, row)| scores[k].copy_from_slice(row));
    }

    fn traced_jacobian(&self, theta: &[f64]) -> Option<Matrix> {
        traced_jacobian(self.model, theta)
    }

    fn free(&self, theta: &[f64]) -> Vec<f64> {
        self.model.layout.free.iter().map(|free| theta[free.slot]).collect()
    }
}
