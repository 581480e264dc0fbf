//! The statistics of the chains' present state.

use super::{Chunk, Stochastic};
use crate::Result;
use crate::linalg::{add_scaled, lower_pairs, packed, set_elementwise, triangle};
use crate::mixed::parameters::Prior;
use crate::saem::{Draw, Iteration};
use crate::simd::{self, Lanes};
use std::ops::{Mul, Sub};

/// The largest change in the logarithm of a residual deviation for which the log-likelihood is rescaled. A
/// larger change could lose digits.
const LARGEST_RESCALING: f64 = 0.5;

#[derive(Default)]
pub struct Buffers {
    out: Lanes,
    deviations: Lanes,
    local: Lanes,
    global: Lanes,
    statistics: Lanes,
}

impl Stochastic<'_> {
    pub(super) fn fill_draw(
        &self,
        chunk: &mut Chunk,
        prior: &Prior,
        theta: &[f64],
        iteration: Iteration,
        draw: Draw,
    ) -> Result<()> {
        chunk.chains.differentiate(
            self.model,
            prior,
            iteration,
            &mut chunk.buffers.out,
            &mut chunk.buffers.local,
        )?;
        self.fill_statistics(chunk, draw.statistics, draw.totals);
        self.fill_derivatives(chunk, prior, theta, draw.totals, draw.louis);
        Ok(())
    }

    /// Brings the chains of a curved exponential model to `new` parameters without running the model, since
    /// the last draw's sums of squares give the change in log-likelihood. False if that shortcut does not
    /// apply.
    pub(super) fn rescale(&self, chunks: &mut [&mut Chunk], old: &[f64], new: &[f64]) -> bool {
        let (model, layout) = (self.model, &self.model.layout);
        let slot = layout
            .lone_residual()
            .filter(|_| model.code.is_exponential && !layout.variable_locals.is_empty());
        let Some(slot) = slot.filter(|&slot| (new[slot] / old[slot]).ln().abs() < LARGEST_RESCALING) else {
            return false;
        };
        let (by_count, by_squares) =
            ((old[slot] / new[slot]).ln(), 0.5 * (old[slot].powi(-2) - new[slot].powi(-2)));
        for Chunk { chains, buffers: Buffers { out, .. }, observations, .. } in chunks {
            chains.set_variables(model, new);
            for (lane, (log_likelihood, squares)) in
                chains.log_likelihood.iter_mut().zip(&out[out.rows() - 1]).enumerate()
            {
                *log_likelihood += by_count * observations[lane / self.chains] + by_squares * squares;
            }
        }
        true
    }

    fn fill_statistics(&self, chunk: &mut Chunk, of_subjects: &mut [f64], totals: &mut [f64]) {
        let (layout, share) = (&self.model.layout, (self.chains as f64).recip());
        let (dimension, lanes) = (layout.dimension, chunk.multipliers.count());
        let Buffers { out, deviations, statistics, .. } = &mut chunk.buffers;
        deviations.reshape(dimension, lanes);
        statistics.reshape(self.rows_of_statistics(), lanes);
        for a in 0..dimension {
            set_elementwise(&mut deviations[a], &chunk.chains.variables[a], &chunk.origin[a], f64::sub);
            statistics[a].copy_from_slice(&deviations[a]);
        }
        for (a, b) in lower_pairs(dimension) {
            set_elementwise(
                &mut statistics[dimension + packed(a, b)],
                &deviations[a],
                &deviations[b],
                f64::mul,
            );
            totals[packed(a, b)] = share * simd::dot(&deviations[a], &deviations[b]);
        }
        for (index, &k) in self.totals.coefficients.iter().enumerate() {
            for b in 0..dimension {
                totals[self.totals.regression(index, b)] =
                    share * simd::dot(&chunk.multipliers[k], &deviations[b]);
            }
        }
        for k in 0..layout.variable_locals.len() {
            let source = if self.model.code.is_exponential { out.rows() - 1 } else { 1 + k };
            statistics[dimension + triangle(dimension) + k].copy_from_slice(&out[source]);
            if self.model.code.is_exponential {
                totals[self.totals.first_conditional] = share * out[source].iter().sum::<f64>();
            }
        }
        for (row, averages) in of_subjects.chunks_mut(chunk.subjects.len()).enumerate() {
            if self.chains == 1 {
                averages.copy_from_slice(&statistics[row]);
            } else {
                let means =
                    statistics[row].chunks(self.chains).map(|draws| share * draws.iter().sum::<f64>());
                averages.iter_mut().zip(means).for_each(|(average, mean)| *average = mean);
            }
        }
    }

    /// Louis' sum and, for the general algorithm, the quadratic that approximates this draw's log-likelihood.
    fn fill_derivatives(
        &self,
        chunk: &mut Chunk,
        prior: &Prior,
        theta: &[f64],
        totals: &mut [f64],
        louis: &mut [f64],
    ) {
        let (layout, share) = (&self.model.layout, (self.chains as f64).recip());
        let (first, lanes) = (layout.prior_locals(), chunk.multipliers.count());
        let Buffers { out, local, global, .. } = &mut chunk.buffers;

        global.reshape(layout.free.len(), lanes);
        let mut weights = vec![0.0; lanes];
        for (k, free) in layout.free.iter().enumerate() {
            set_elementwise(&mut global[k], &local[free.local], &chunk.multipliers[k], f64::mul);
        }

        let plain_sums: Vec<f64> = (0..first).map(|row| local[row].iter().sum()).collect();
        for (k, l) in lower_pairs(layout.free.len()) {
            let (one, other) = (layout.free[k], layout.free[l]);
            let (i, j) = (one.local.max(other.local), one.local.min(other.local));
            louis[packed(k, l)] = share
                * if i < first && one.covariate.or(other.covariate).is_none() {
                    prior.curvature(layout, (i, j), lanes as f64, |row| plain_sums[row])
                } else if i < first || j >= first {
                    set_elementwise(&mut weights, &chunk.multipliers[k], &chunk.multipliers[l], f64::mul);
                    match i < first {
                        true => prior.curvature(layout, (i, j), weights.iter().sum(), |row| {
                            simd::dot(&weights, &local[row])
                        }),
                        false => -simd::dot(
                            &weights,
                            &out[1 + layout.variable_locals.len() + packed(i - first, j - first)],
                        ),
                    }
                } else {
                    0.0
                };
        }
        if !self.model.code.is_exponential {
            let gradient = |k: usize| share * global[k].iter().sum::<f64>();
            self.store_quadratic(theta, gradient, louis, totals);
        }
        let mut products = vec![0.0; louis.len()];
        weights.fill(share);
        simd::add_products(&mut products, global, layout.free.len(), &weights);
        add_scaled(louis, -1.0, &products);
    }
}
