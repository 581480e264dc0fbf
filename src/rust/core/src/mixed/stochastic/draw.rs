//! The statistics of the chains' present state.

use super::{Cohort, Stochastic};
use crate::Result;
use crate::expr::Subjects;
use crate::linalg::{add_scaled, lower_pairs, packed, triangle};
use crate::mixed::marginal::LARGEST_DERIVATIVE;
use crate::mixed::parameters::Prior;
use crate::saem::Draw;
use crate::simd::{self, Lanes};

/// In the log of a deviation. A larger change could lose the digits of a log-likelihood that is rescaled.
const LARGEST_RESCALING: f64 = 0.5;

#[derive(Default)]
pub struct Buffers {
    out: Lanes,
    deviations: Lanes,
    local: Lanes,
    global: Lanes,
    statistics: Lanes,
}

fn set_products(target: &mut [f64], a: &[f64], b: &[f64]) {
    target.iter_mut().zip(a.iter().zip(b)).for_each(|(product, (a, b))| *product = a * b);
}

fn set_difference(target: &mut [f64], a: &[f64], b: &[f64]) {
    target.iter_mut().zip(a.iter().zip(b)).for_each(|(difference, (a, b))| *difference = a - b);
}

impl Stochastic<'_> {
    pub(super) fn fill_draw(
        &self,
        cohort: &mut Cohort,
        prior: &Prior,
        theta: &[f64],
        draw: Draw,
    ) -> Result<()> {
        let (model, chains) = (self.model, &mut cohort.chains);
        let out = &mut cohort.buffers.out;
        model.run(
            &model.code.by_locals,
            Subjects::Many(&chains.panel),
            &chains.variables,
            &mut chains.registers,
            out,
        )?;
        // A derivative can overflow where the value does not; such a draw says nothing.
        for row in 0..out.rows() {
            out[row]
                .iter_mut()
                .for_each(|value| *value = if value.abs() < LARGEST_DERIVATIVE { *value } else { 0.0 });
        }
        self.fill_statistics(cohort, draw.statistics, draw.totals);
        self.fill_derivatives(cohort, prior, theta, draw.totals, draw.louis);
        Ok(())
    }

    /// Brings the chains of a curved exponential model to `new` parameters without running it: the last draw's
    /// sums of squares say what the residual deviation changes. False if they do not.
    pub(super) fn rescale(&self, cohorts: &mut [&mut Cohort], old: &[f64], new: &[f64]) -> bool {
        let (model, layout) = (self.model, &self.model.layout);
        let slot = layout
            .lone_residual()
            .filter(|_| model.code.is_exponential && !layout.variable_locals.is_empty());
        let Some(slot) = slot.filter(|&slot| (new[slot] / old[slot]).ln().abs() < LARGEST_RESCALING) else {
            return false;
        };
        let (by_count, by_squares) =
            ((old[slot] / new[slot]).ln(), 0.5 * (old[slot].powi(-2) - new[slot].powi(-2)));
        for Cohort { chains, buffers: Buffers { out, .. }, observations, .. } in cohorts {
            chains.set_variables(model, new);
            for (lane, (own, squares)) in
                chains.log_likelihood.iter_mut().zip(&out[out.rows() - 1]).enumerate()
            {
                *own += by_count * observations[lane / self.chains] + by_squares * squares;
            }
        }
        true
    }

    fn fill_statistics(&self, cohort: &mut Cohort, own: &mut [f64], totals: &mut [f64]) {
        let (layout, share) = (&self.model.layout, (self.chains as f64).recip());
        let (dimension, lanes) = (layout.dimension, cohort.multipliers.count());
        let Buffers { out, deviations, statistics, .. } = &mut cohort.buffers;
        deviations.reshape(dimension, lanes);
        statistics.reshape(self.rows_of_statistics(), lanes);
        for a in 0..dimension {
            set_difference(&mut deviations[a], &cohort.chains.variables[a], &cohort.origin[a]);
            statistics[a].copy_from_slice(&deviations[a]);
        }
        for (a, b) in lower_pairs(dimension) {
            set_products(&mut statistics[dimension + packed(a, b)], &deviations[a], &deviations[b]);
            totals[packed(a, b)] = share * simd::dot(&deviations[a], &deviations[b]);
        }
        for (index, &k) in self.totals.coefficients.iter().enumerate() {
            for b in 0..dimension {
                totals[self.totals.regression(index, b)] =
                    share * simd::dot(&cohort.multipliers[k], &deviations[b]);
            }
        }
        for k in 0..layout.variable_locals.len() {
            let source = if self.model.code.is_exponential { out.rows() - 1 } else { 1 + k };
            statistics[dimension + triangle(dimension) + k].copy_from_slice(&out[source]);
            if self.model.code.is_exponential {
                totals[self.totals.first_conditional] = share * out[source].iter().sum::<f64>();
            }
        }
        for (row, own) in own.chunks_mut(cohort.subjects.len()).enumerate() {
            if self.chains == 1 {
                own.copy_from_slice(&statistics[row]);
            } else {
                let means =
                    statistics[row].chunks(self.chains).map(|draws| share * draws.iter().sum::<f64>());
                own.iter_mut().zip(means).for_each(|(own, mean)| *own = mean);
            }
        }
    }

    /// Louis' sum and, for the general algorithm, the quadratic that approximates this draw's log-likelihood.
    fn fill_derivatives(
        &self,
        cohort: &mut Cohort,
        prior: &Prior,
        theta: &[f64],
        totals: &mut [f64],
        louis: &mut [f64],
    ) {
        let (layout, share) = (&self.model.layout, (self.chains as f64).recip());
        let (first, lanes) = (layout.prior_locals(), cohort.multipliers.count());
        let Buffers { out, deviations, local, global, .. } = &mut cohort.buffers;
        local.reshape(layout.locals(), lanes);
        global.reshape(layout.free.len(), lanes);
        for a in 0..layout.dimension {
            set_difference(&mut deviations[a], &cohort.chains.variables[a], &cohort.chains.means[a]);
        }
        let mut weights = vec![0.0; lanes];
        prior.evaluate(deviations, local, &mut weights);
        prior.covariance_scores(layout, local);
        (first..layout.locals()).for_each(|row| local[row].copy_from_slice(&out[1 + row - first]));
        for (k, free) in layout.free.iter().enumerate() {
            set_products(&mut global[k], &local[free.local], &cohort.multipliers[k]);
        }

        let plain_sums: Vec<f64> = (0..first).map(|row| local[row].iter().sum()).collect();
        for (k, l) in lower_pairs(layout.free.len()) {
            let (one, other) = (layout.free[k], layout.free[l]);
            let (i, j) = (one.local.max(other.local), one.local.min(other.local));
            louis[packed(k, l)] = share
                * if i < first && one.covariate.or(other.covariate).is_none() {
                    prior.curvature(layout, (i, j), lanes as f64, |row| plain_sums[row])
                } else if i < first || j >= first {
                    set_products(&mut weights, &cohort.multipliers[k], &cohort.multipliers[l]);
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
