//! A mixture of mixed-effects models as the stochastic approximation sees it.
//!
//! A subject has a state in every class. That of its present class moves as usual, and the others are drawn
//! from their proposals; the class is then drawn given them all, as in Carlin and Chib's sampler. Statistics
//! are averaged over the classes with those probabilities, so without random effects this is EM itself.
//!
//! They are the complete scores, and Q is a running quadratic in every parameter.

use super::chains::Chains;
use super::{RETREATS, SLACK, chain_count, quadratic, traced_jacobian};
use crate::Result;
use crate::expr::{Panel, Subjects};
use crate::linalg::{Matrix, add_scaled, lower_pairs, packed, triangle};
use crate::mixed::marginal::{LARGEST_DERIVATIVE, flat};
use crate::mixed::model::Model;
use crate::mixed::parameters::Prior;
use crate::runtime::{Generator, Seed, map_each};
use crate::saem::{Draw, Iteration, LatentModel};
use crate::simd::{self, Lanes, vectorised};
use rand::RngExt;

/// A given partition holds for so many iterations. It leaves this weight to each of a subject's other classes.
const HELD: usize = 4;
pub(super) const LEAK: f64 = 0.01;

/// A class with less weight than this has none.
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

pub struct Cohort {
    /// For each class.
    states: Vec<Chains>,
    present: Vec<usize>,
    /// Each lane's class in the partition, if there is one.
    given: Option<Vec<usize>>,
    /// Each free parameter's covariate.
    multipliers: Lanes,
    /// A row per class: its probability before the data, and given them and the states.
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
    flat::normalise(logs);
    drop_slight(logs);
}

/// Zeroes the weights that are slight or undefined.
pub(super) fn drop_slight(weights: &mut Lanes) {
    for class in 0..weights.rows() {
        weights[class].iter_mut().for_each(|own| *own = if *own > NO_WEIGHT { *own } else { 0.0 });
    }
}

/// The sum of the log-likelihoods that have weight. One that is undefined counts as minus infinity.
pub(super) fn weighted_height(weights: &[f64], values: &[f64]) -> f64 {
    let plain = simd::dot(weights, values);
    if plain.is_finite() {
        return plain;
    }
    let terms = weights.iter().zip(values).filter(|own| *own.0 > 0.0);
    terms.map(|(weight, own)| if own.is_finite() { weight * own } else { f64::NEG_INFINITY }).sum()
}

impl Cohort {
    /// The log-likelihood of the rows, given the states.
    fn height(&self) -> f64 {
        let of_class =
            |(class, own): (usize, &Chains)| weighted_height(&self.weights[class], &own.log_likelihood);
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

    pub fn cohorts(&self, theta: &[f64], seed: Seed) -> Result<Vec<Cohort>> {
        let (model, classes) = (self.model, &self.model.layout.classes);
        let mut given =
            self.partition.map(|own| own.iter().flat_map(|&class| std::iter::repeat_n(class, self.chains)));
        let cohort = |(index, panel): (usize, Panel)| {
            let (seed, lanes) = (seed.child(index), &panel.subjects);
            let chains = |class: usize| {
                Chains::new(model, panel.clone(), &classes.view(class, theta), seed.child(class))
            };
            let mut multipliers = Lanes::default();
            model.fill_multipliers(lanes, &mut multipliers);
            Ok(Cohort {
                states: (0..classes.count).map(chains).collect::<Result<_>>()?,
                present: vec![classes.count; lanes.len()],
                given: given.as_mut().map(|own| own.take(lanes.len()).collect()),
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
        model.panels(self.subjects, self.chains).into_iter().enumerate().map(cohort).collect()
    }

    /// Moves the states, weighs the classes, and draws each lane's.
    #[inline(always)]
    fn advance(
        &self,
        cohort: &mut Cohort,
        theta: &[f64],
        priors: &[Prior],
        iteration: Iteration,
    ) -> Result<()> {
        let (model, lanes) = (self.model, cohort.present.len());
        let partition = cohort.given.as_ref().filter(|_| iteration.number <= HELD);
        cohort.priors = model.layout.classes.log_odds(model.problem, theta, &cohort.states[0].panel.subjects);
        cohort.weights.clear(priors.len(), lanes);
        for (class, (chains, prior)) in cohort.states.iter_mut().zip(priors).enumerate() {
            let are_away: Vec<bool> =
                cohort.present.iter().map(|&own| own != class && partition.is_none()).collect();
            let ratios = chains.advance_class(model, prior, iteration, &are_away)?;
            for (lane, (own, ratio)) in cohort.weights[class].iter_mut().zip(ratios).enumerate() {
                *own = match partition.filter(|_| ratio.is_finite()) {
                    Some(given) if given[lane] == class => 0.0,
                    Some(_) => LEAK.ln(),
                    None => ratio + cohort.priors[class][lane],
                };
            }
        }
        normalise(&mut cohort.priors);
        normalise(&mut cohort.weights);
        for (lane, present) in cohort.present.iter_mut().enumerate().filter(|_| model.layout.dimension > 0) {
            let mut left: f64 = cohort.rng.random();
            let is_drawn = |&class: &usize| {
                left -= cohort.weights[class][lane];
                left < 0.0
            };
            *present = (0..priors.len()).find(is_drawn).unwrap_or(priors.len());
        }
        Ok(())
    }

    /// Sets a class's complete scores, by its own locals and by the free parameters.
    #[inline(always)]
    fn fill_scores(&self, cohort: &mut Cohort, class: usize, prior: &Prior) -> Result<()> {
        let (model, layout) = (self.model, &self.model.layout);
        let Cohort { states, weights, out, local, scores, multipliers, priors, .. } = cohort;
        let (chains, lanes, first) = (&mut states[class], weights.count(), layout.prior_locals());
        let panel = Subjects::Many(&chains.panel);
        model.run(&model.code.by_locals, panel, &chains.variables, &mut chains.registers, out)?;
        // A derivative can overflow where the value does not; such a draw says nothing.
        for row in 0..out.rows() {
            out[row]
                .iter_mut()
                .for_each(|own| *own = if own.abs() < LARGEST_DERIVATIVE { *own } else { 0.0 });
        }
        local.reshape(layout.locals(), lanes);
        scores.reshape(layout.dimension, lanes);
        for a in 0..layout.dimension {
            scores[a].copy_from_slice(&chains.variables[a]);
            add_scaled(&mut scores[a], -1.0, &chains.means[a]);
        }
        prior.evaluate(scores, local, &mut vec![0.0; lanes]);
        prior.covariance_scores(layout, local);
        (first..layout.locals()).for_each(|row| local[row].copy_from_slice(&out[1 + row - first]));
        scores.clear(self.parameters(), lanes);
        for (k, free) in layout.free.iter().enumerate() {
            let terms = scores[k].iter_mut().zip(&multipliers[k]);
            if let Some(own) = layout.local_in(class, free.local) {
                terms.zip(&local[own]).for_each(|((score, x), slope)| *score = x * slope);
            } else if let Some(own) = free.local.checked_sub(layout.first_odds()) {
                terms
                    .zip(&priors[own])
                    .for_each(|((score, x), prior)| *score = x * (f64::from(own == class) - prior));
            }
        }
        Ok(())
    }

    /// Adds a class's complete information to `observed`, and the curvature that Q gets to `non_centring`.
    #[inline(always)]
    fn add_curvatures(
        &self,
        cohort: &Cohort,
        class: usize,
        prior: &Prior,
        [observed, non_centring]: [&mut [f64]; 2],
    ) {
        let (layout, Cohort { weights, multipliers, local, out, priors, .. }) = (&self.model.layout, cohort);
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
            let (own, expected) = match (locals, odds) {
                (Some(pair), _) if pair.0 < first => {
                    let mass = weights.iter().sum();
                    let own = prior.curvature(layout, pair, mass, |row| simd::dot(weights, &local[row]));
                    (own, prior.curvature(layout, pair, mass, |_| 0.0))
                }
                (Some((i, j)), _) => {
                    let row = 1 + layout.variable_locals.len() + packed(i - first, j - first);
                    let own = -simd::dot(weights, &out[row]);
                    (own, own)
                }
                (None, pair) => {
                    let (a, b) = pair.unwrap_or_default();
                    products.clear();
                    let terms = priors[b].iter().zip(&multipliers[k]).zip(&multipliers[l]);
                    products.extend(terms.map(|((q, x), y)| (f64::from(a == b) - q) * x * y));
                    let own = simd::dot(&priors[a], &products);
                    (own, own)
                }
            };
            observed[packed(k, l)] += own;
            non_centring[packed(k, l)] += expected;
        }
    }

    #[inline(always)]
    fn fill_draw(&self, cohort: &mut Cohort, theta: &[f64], iteration: Iteration, draw: Draw) -> Result<()> {
        let (count, priors) = (self.parameters(), quadratic::priors(self.model, theta)?);
        self.advance(cohort, theta, &priors, iteration)?;
        let (linear, non_centring) = draw.totals.split_at_mut(count);
        let mut products = vec![0.0; draw.louis.len()];
        cohort.means.clear(count, cohort.present.len());
        for (class, prior) in priors.iter().enumerate() {
            self.fill_scores(cohort, class, prior)?;
            self.add_curvatures(cohort, class, prior, [draw.louis, non_centring]);
            let Cohort { scores, weights, means, .. } = cohort;
            for k in 0..count {
                means[k]
                    .iter_mut()
                    .zip(&scores[k])
                    .zip(&weights[class])
                    .for_each(|((sum, own), w)| *sum += w * own);
            }
            if self.has_by_product {
                simd::add_products(&mut products, scores, count, &weights[class]);
            }
        }
        add_scaled(draw.louis, -1.0, &products);
        let ones = vec![1.0; cohort.present.len()];
        (0..count).for_each(|k| linear[k] = simd::dot(&cohort.means[k], &ones));
        quadratic::steady(self.model, theta, linear, non_centring);
        add_scaled(linear, 1.0, &Matrix::from_packed(count, non_centring).apply(&self.free(theta)));
        let share = (self.chains as f64).recip();
        draw.totals.iter_mut().chain(draw.louis).for_each(|own| *own *= share);
        let draws = (0..count).flat_map(|k| cohort.means[k].chunks(self.chains));
        draw.statistics
            .iter_mut()
            .zip(draws)
            .for_each(|(own, draws)| *own = share * draws.iter().sum::<f64>());
        Ok(())
    }
}

impl LatentModel for Classified<'_> {
    type Cohort = Cohort;

    fn parameters(&self) -> usize {
        self.model.layout.free.len()
    }

    fn totals(&self) -> usize {
        self.parameters() + triangle(self.parameters())
    }

    fn statistics(&self, cohort: &Cohort) -> usize {
        usize::from(self.has_by_product) * self.parameters() * cohort.present.len() / self.chains
    }

    fn is_worth_sharing(&self) -> bool {
        self.has_by_product
            && self
                .model
                .is_worth_sharing(self.subjects.len() * self.chains * self.model.layout.classes.count)
    }

    fn simulate(&self, cohort: &mut Cohort, theta: &[f64], iteration: Iteration, draw: Draw) -> Result<()> {
        vectorised(
            #[inline(always)]
            || self.fill_draw(cohort, theta, iteration, draw),
        )
    }

    fn maximise(&self, theta: &[f64], totals: &[f64], _: Iteration) -> Vec<f64> {
        let (linear, curvature) = totals.split_at(self.parameters());
        let (curvature, mut gradient) = (Matrix::from_packed(linear.len(), curvature), linear.to_vec());
        add_scaled(&mut gradient, -1.0, &curvature.apply(&self.free(theta)));
        quadratic::step(self.model, theta, &gradient, &curvature)
    }

    fn adopt(
        &self,
        cohorts: &mut [&mut Cohort],
        old: &[f64],
        mut new: Vec<f64>,
        iteration: Iteration,
    ) -> Result<Vec<f64>> {
        let before: f64 = cohorts.iter().map(|cohort| cohort.height()).sum();
        let slack = (self.chains * (SLACK + self.parameters())) as f64 / iteration.step;
        for share in RETREATS {
            let after = map_each(cohorts, self.is_worth_sharing(), |cohort| {
                for (class, chains) in cohort.states.iter_mut().enumerate() {
                    chains.set_parameters(self.model, &self.model.layout.classes.view(class, &new))?;
                }
                Ok(cohort.height())
            })?;
            if after.iter().sum::<f64>() >= before - slack {
                break;
            }
            new.iter_mut().zip(old).for_each(|(new, old)| *new = old + share * (*new - old));
        }
        Ok(new)
    }

    fn scores(&self, cohort: &Cohort, _: &[f64], statistics: &[f64], scores: &mut Lanes) {
        let count = cohort.present.len() / self.chains;
        scores.reshape(self.parameters(), count);
        statistics.chunks(count).enumerate().for_each(|(k, own)| scores[k].copy_from_slice(own));
    }

    fn traced_jacobian(&self, theta: &[f64]) -> Option<Matrix> {
        traced_jacobian(self.model, theta)
    }

    fn free(&self, theta: &[f64]) -> Vec<f64> {
        self.model.layout.free.iter().map(|free| theta[free.slot]).collect()
    }
}
