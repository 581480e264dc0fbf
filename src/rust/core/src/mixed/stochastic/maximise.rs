//! SAEM's maximisation step for a mixed-effects model.
//!
//! The latent variables' distribution has sufficient statistics, so its part of EM's objective Q is maximised
//! exactly. So is a lone residual variance. Any other parameter that enters the likelihood of the rows has no
//! finite sufficient statistic. For such parameters, each draw's log-likelihood is replaced by a quadratic
//! with the same gradient at the current parameters, and the quadratics' coefficients are approximated like
//! any statistic. The fixed points are those of the true Q, where the mean score is zero.

use super::Stochastic;
use crate::linalg::{Matrix, lower_pairs, packed, triangle};
use crate::mixed::model::Model;
use crate::mixed::parameters::Prior;
use crate::mixed::parameters::{Form, Slot, multiplier};
use crate::saem::Iteration;
use crate::transform::Transform;

/// During simulated annealing, an iteration leaves at least this share of a random effect's variance.
const ANNEALING: f64 = 0.93;

/// The share that it leaves of a residual standard deviation, which starts much too large.
const RESIDUAL_ANNEALING: f64 = 0.88;

/// Added to the curvature of a transformed parameter, to slow one that the data do not bound.
pub(super) const DAMPING: f64 = 1e-2;

/// The least and most that a residual standard deviation is multiplied by, as its quadratic is only local.
pub(super) const RESIDUAL_CHANGE: (f64, f64) = (0.5, 4.0);

/// The share of a variance that the others must leave unexplained, or the precision loses half its digits.
const LEAST_UNEXPLAINED: f64 = 1e-8;

/// Below this share of its starting value, a variance is lost in the rounding of the moments.
const LEAST_VARIANCE: f64 = 1e-14;

/// The covariance must stay positive definite at this multiple of a scoring step, so that it never becomes
/// singular.
const CLEARANCE: f64 = 1.25;

/// After this many halvings a scoring step is a millionth of itself, and not worth taking.
pub(super) const MOST_HALVINGS: i32 = 20;

/// Where the totals lie: the packed products of the latent variables, their products with each
/// coefficient's covariate, then the conditional part.
pub struct Totals {
    /// The free parameters that move the latent variables' means.
    pub coefficients: Vec<usize>,
    /// The free parameters that enter the likelihood of the rows.
    pub conditional: Vec<usize>,
    dimension: usize,
    pub first_conditional: usize,
    pub length: usize,
    /// The sums of products of the coefficients' covariates.
    design: Matrix,
}

impl Totals {
    pub fn new(model: &Model, subjects: &[usize]) -> Self {
        let layout = &model.layout;
        let free = || 0..layout.free.len();
        let coefficients: Vec<usize> = free().filter(|&k| layout.free[k].local < layout.dimension).collect();
        let conditional: Vec<usize> =
            free().filter(|&k| layout.free[k].local >= layout.prior_locals()).collect();
        let mut design = Matrix::zeros(coefficients.len(), coefficients.len());
        for &subject in subjects {
            let covariate = |&k: &usize| multiplier(model.problem, layout.free[k].covariate, subject);
            design.add_outer(1.0, &coefficients.iter().map(covariate).collect::<Vec<_>>());
        }
        let first_conditional = triangle(layout.dimension) + coefficients.len() * layout.dimension;
        let length = first_conditional + conditional.len() + triangle(conditional.len());
        Self { coefficients, conditional, dimension: layout.dimension, first_conditional, length, design }
    }

    pub fn regression(&self, coefficient: usize, latent: usize) -> usize {
        triangle(self.dimension) + coefficient * self.dimension + latent
    }
}

impl Stochastic<'_> {
    /// Generalised least squares for the means, and then the covariances given the means.
    pub(super) fn maximise_prior(&self, theta: &mut [f64], totals: &[f64], iteration: Iteration) {
        let (layout, Totals { coefficients, design, dimension, .. }) = (&self.model.layout, &self.totals);
        let Some(Prior { precision, .. }) = Prior::new(layout, theta) else { return };
        let latent = |index: usize| layout.free[coefficients[index]].local;
        let product = |index: usize, b: usize| totals[self.totals.regression(index, b)];
        let count = coefficients.len();
        let normal = Matrix::from_fn(count, count, |k, l| precision[(latent(k), latent(l))] * design[(k, l)]);
        let right = |k: usize| (0..*dimension).map(|b| precision[(latent(k), b)] * product(k, b)).sum();
        let shifts = normal.solve_uphill(&(0..count).map(right).collect::<Vec<f64>>());

        let mut spread = Matrix::from_packed(*dimension, &totals[..triangle(*dimension)]);
        for (k, shift) in shifts.iter().enumerate() {
            let slot = layout.free[coefficients[k]].slot;
            theta[slot] = self.origin[slot] + shift;
            for b in 0..*dimension {
                spread[(latent(k), b)] -= shift * product(k, b);
                spread[(b, latent(k))] -= shift * product(k, b);
            }
            (0..count).for_each(|l| spread[(latent(k), latent(l))] += shift * shifts[l] * design[(k, l)]);
        }
        for block in (0..layout.blocks.len()).filter(|&block| layout.forms[block] == Form::Centred) {
            let entries = layout.blocks[block].clone();
            let products = Matrix::from_fn(entries.len(), entries.len(), |a, b| {
                layout.repeats((entries.start + a, entries.start + b)).map(|entry| spread[entry]).sum()
            });
            let count = self.subjects.len() * layout.copies[block];
            self.maximise_block(block, products.scaled((count as f64).recip()), theta, iteration);
        }
    }

    fn maximise_block(&self, block: usize, mut spread: Matrix, theta: &mut [f64], iteration: Iteration) {
        let (layout, is_free) = (&self.model.layout, &self.model.problem.specification.free);
        let old = layout.matrix(block, theta, true);
        if iteration.is_annealing {
            (0..old.rows()).for_each(|a| spread[(a, a)] = spread[(a, a)].max(ANNEALING * old[(a, a)]));
        }
        let free: Vec<_> =
            layout.entries(block).filter(|&(slot, ..)| is_free[slot]).map(|(_, a, b)| (a, b)).collect();
        let new =
            if free.len() == triangle(old.rows()) { spread } else { scoring_step(&old, &spread, &free) };
        let first = layout.matrix(block, &self.origin, true);
        let is_regular = |factor: Matrix| {
            (0..new.rows()).all(|a| {
                factor[(a, a)].powi(2) > LEAST_UNEXPLAINED * new[(a, a)] + LEAST_VARIANCE * first[(a, a)]
            })
        };
        if new.cholesky().is_some_and(is_regular) {
            layout.store(block, &new, theta);
        }
    }

    /// Stores the quadratic `linear' x - x' curvature x / 2` that has this gradient at `theta`.
    pub(super) fn store_quadratic(
        &self,
        theta: &[f64],
        gradient: impl Fn(usize) -> f64,
        complete: &[f64],
        totals: &mut [f64],
    ) {
        let (layout, conditional) = (&self.model.layout, &self.totals.conditional);
        let (linear, curvature) = totals[self.totals.first_conditional..].split_at_mut(conditional.len());
        let transforms = &self.model.problem.specification.transforms;
        let slot = |i: usize| layout.free[conditional[i]].slot;
        let is_spread = |i: usize| !matches!(layout.slots[slot(i)], Slot::Coefficient { .. });
        linear.iter_mut().zip(conditional).for_each(|(linear, &k)| *linear = gradient(k));
        // A standard deviation takes its curvature from the log scale, where it is never negative,
        // and its cross terms with the mean's parameters, whose expectation is zero, are left out.
        for (i, j) in lower_pairs(conditional.len()).filter(|&(i, j)| is_spread(i) == is_spread(j)) {
            let is_root = layout.is_root(slot(i)) && theta[slot(i)] != 0.0;
            let bend = if i == j && is_root { linear[i] / theta[slot(i)] } else { 0.0 };
            let is_transformed =
                transforms.get(slot(i)).is_some_and(|&transform| transform != Transform::Identity);
            let damping = if i == j && is_transformed { DAMPING } else { 0.0 };
            curvature[packed(i, j)] = complete[packed(conditional[i], conditional[j])] - bend + damping;
        }
        for (i, linear) in linear.iter_mut().enumerate() {
            *linear += (0..conditional.len()).map(|j| curvature[packed(i, j)] * theta[slot(j)]).sum::<f64>();
        }
    }

    pub(super) fn maximise_conditional(&self, theta: &mut [f64], totals: &[f64], iteration: Iteration) {
        let (layout, conditional) = (&self.model.layout, &self.totals.conditional);
        let (linear, curvature) = totals[self.totals.first_conditional..].split_at(conditional.len());
        let slots: Vec<usize> = conditional.iter().map(|&k| layout.free[k].slot).collect();
        let current: Vec<f64> = slots.iter().map(|&slot| theta[slot]).collect();
        let changes: Vec<f64> = if self.model.code.is_exponential {
            linear
                .iter()
                .zip(&current)
                .map(|(squares, now)| (squares / self.observations).sqrt() - now)
                .collect()
        } else {
            let curvature = Matrix::from_packed(slots.len(), curvature);
            let gradient: Vec<f64> =
                linear.iter().zip(curvature.apply(&current)).map(|(b, a)| b - a).collect();
            curvature.solve_uphill(&gradient)
        };
        let mut step = vec![0.0; layout.free.len()];
        conditional.iter().zip(&changes).for_each(|(&k, &change)| step[k] = change);
        let share = layout.trusted_share(self.model.problem, theta, &step);
        let least = if iteration.is_annealing { RESIDUAL_ANNEALING } else { RESIDUAL_CHANGE.0 };
        for (slot, change) in slots.into_iter().zip(changes) {
            theta[slot] = match layout.is_root(slot) {
                true => (theta[slot] + change)
                    .min(RESIDUAL_CHANGE.1 * theta[slot])
                    .max(least * theta[slot])
                    .max(layout.deviation_floor(self.model.problem, slot)),
                false => theta[slot] + share * change,
            };
        }
    }
}

/// A step of Fisher scoring for the `free` entries of a covariance matrix, kept positive definite.
fn scoring_step(old: &Matrix, spread: &Matrix, free: &[(usize, usize)]) -> Matrix {
    let Some(p) = old.cholesky().map(|factor| factor.inverse_factored()) else { return old.clone() };
    let places = |(a, b): (usize, usize)| if a == b { 1.0 } else { 2.0 };
    let pull = p.sandwich(spread);
    let gradient: Vec<f64> = free.iter().map(|&entry| places(entry) * (pull[entry] - p[entry])).collect();
    let information = Matrix::from_fn(free.len(), free.len(), |k, l| {
        let ((a, b), (c, d)) = (free[k], free[l]);
        0.5 * places(free[k]) * places(free[l]) * (p[(a, c)] * p[(b, d)] + p[(a, d)] * p[(b, c)])
    });
    let mut change = Matrix::zeros(old.rows(), old.rows());
    for (&(a, b), step) in free.iter().zip(information.solve_uphill(&gradient)) {
        (change[(a, b)], change[(b, a)]) = (step, step);
    }
    let moved = |share: f64| {
        let mut new = old.clone();
        new.add_scaled(share, &change);
        new
    };
    let share = (0..MOST_HALVINGS)
        .map(|halvings| 0.5f64.powi(halvings))
        .find(|share| moved(CLEARANCE * share).cholesky().is_some());
    moved(share.unwrap_or(0.0))
}
