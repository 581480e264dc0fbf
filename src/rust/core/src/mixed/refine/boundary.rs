//! Random effects that the data say little about, and variances that vanish.
//!
//! In the centred form the information on such an effect is a small difference of large terms, and a
//! variance of zero is out of reach. In the standardised form neither holds: the likelihood is
//! smooth and even in each root of a variance, so the boundary is an ordinary maximum at zero.

use super::Refinement;
use crate::Result;
use crate::estimate::{Marginal, Maximiser, NewtonStep};
use crate::fitting::Edge;
use crate::linalg::{Matrix, add_scaled, triangle};
use crate::mixed::marginal::Starts;
use crate::mixed::parameters::{Form, Layout, Prior, pivot_order};
use std::ops::Range;

/// A root this many of its standard errors from zero is zero.
const NEGLIGIBLE: f64 = 0.02;

/// What the log-likelihood may lose in that last move: a parabola loses far less.
const BOUNDARY_TOLL: f64 = 1e-3;

/// A random effect is weak when the data remove less than this share of its variance.
const WEAK: f64 = 0.15;

/// Standardising differentiates the likelihood by the effect. Differences make that dear, and so do
/// many copies.
const WEAK_BY_DIFFERENCES: f64 = 0.03;

/// Where the effect moves a corner those derivatives miss a term, so only a vanishing one is changed.
const WEAK_AT_A_CORNER: f64 = 0.003;

/// A standardised effect is pinned when it is this many times as strong as a weak one, and stays so
/// until it is weak. The gap keeps it from going to and fro.
const STRONG: f64 = 1.5;

impl Refinement<'_> {
    /// The share below which one of these latent variables is weak.
    fn threshold(&self, latents: Range<usize>) -> f64 {
        let (model, layout) = (&self.model, &self.model.layout);
        let moves = |corner: &Vec<usize>| {
            let mut variables = latents.clone().filter_map(|latent| layout.target(latent));
            variables.any(|variable| corner.contains(&variable))
        };
        if model.code.kinks.iter().any(moves) {
            WEAK_AT_A_CORNER
        } else if !model.problem.capabilities.has_exact_derivatives
            || layout.repeats((latents.start, 0)).count() > 1
        {
            WEAK_BY_DIFFERENCES
        } else {
            WEAK
        }
    }

    /// What a subject's data say of the mean of its latent variables, on average over a class or over all.
    pub(super) fn mean_information(&self, class: Option<usize>) -> Matrix {
        let dimension = self.model.layout.dimension;
        let (mut mean, mut mass) = (vec![0.0; triangle(dimension)], 0.0);
        let parts = self.evaluation.integrals.iter().flat_map(|own| own.by_class().enumerate());
        for (_, (weight, part)) in parts.filter(|(own, part)| part.0 > 0.0 && class.is_none_or(|k| k == *own))
        {
            add_scaled(&mut mean, weight, &part.value.information[..triangle(dimension)]);
            mass += weight;
        }
        Matrix::from_packed(dimension, &mean).scaled(mass.recip())
    }

    /// The latent variables of `layout` to pin, given the mean `information` on them.
    pub(super) fn pins(&self, layout: &Layout, information: &Matrix) -> Vec<usize> {
        let is_strong = |&latent: &usize| {
            let margin = if layout.recentred.contains(&latent) { 1.0 } else { STRONG };
            information[(latent, latent)] > margin * self.threshold(latent..latent + 1)
        };
        let can_pin = |block: usize| {
            !self.model.code.is_linear
                && layout.inner.is_empty()
                && layout.copies[block] == 1
                && !layout.non_centring.blocks.contains(&block)
                && !layout.variation(self.model.problem.specification, block).0
        };
        let latents = layout.forms.iter().enumerate().flat_map(|(block, form)| match form {
            Form::NonCentred(order) if can_pin(block) => {
                order.iter().map(|i| layout.blocks[block].start + i).collect()
            }
            _ => Vec::new(),
        });
        latents.filter(is_strong).collect()
    }

    /// True if the pins changed.
    fn repin(&mut self) -> Result<bool> {
        let recentred = self.pins(&self.model.layout, &self.mean_information(None));
        if recentred == self.model.layout.recentred {
            return Ok(false);
        }
        self.model = self.model.with_layout(Layout { recentred, ..self.model.layout.clone() })?;
        self.integrate_again(false).map(|()| true)
    }

    /// The pivot order that leaves the block's weakest random effects last.
    fn order_for(&self, block: usize, reported: &[f64]) -> Vec<usize> {
        let layout = &self.model.layout;
        let covariance = layout.matrix(block, reported, true);
        let weight = |latent: usize| {
            let free = layout.free.iter().position(|free| free.slot == layout.random[latent]);
            free.map_or(1.0, |k| self.evaluation.sums.observed[(k, k)].abs())
        };
        pivot_order(&covariance, &layout.blocks[block].clone().map(weight).collect::<Vec<_>>())
    }

    /// True if that, or pinning, changed anything.
    pub(super) fn standardise_weak_blocks(&mut self) -> Result<bool> {
        let (model, layout) = (&self.model, &self.model.layout);
        if layout.dimension == 0 {
            return Ok(false);
        }
        let specification = model.problem.specification;
        let of_class = |class: usize| {
            let prior = Prior::new(layout, &layout.classes.view(class, &self.evaluation.working))?;
            Some((prior, self.mean_information(Some(class))))
        };
        let (mut forms, classes): (_, Vec<_>) =
            (layout.forms.clone(), (0..layout.classes.count).filter_map(of_class).collect());
        for (block, form) in forms.iter_mut().enumerate().filter(|(_, form)| **form == Form::Centred) {
            let latents = layout.blocks[block].clone();
            let threshold = self.threshold(latents.clone());
            // The share of an effect's variance, given the others, that the data remove.
            let is_weak = |k: usize, (prior, information): &(Prior, Matrix)| {
                let excess = |own| information[own] - threshold * prior.precision[own];
                layout.repeats((k, k)).map(excess).sum::<f64>() < 0.0
            };
            if latents.into_iter().any(|k| classes.iter().any(|class| is_weak(k, class)))
                && layout.entries(block).all(|(slot, ..)| self.edges[slot] == Edge::Inside)
                && !layout.variation(specification, block).1
            {
                *form = Form::NonCentred(
                    self.order_for(block, &layout.to_reported(specification, &self.evaluation.working)),
                );
            }
        }
        if forms == layout.forms { self.repin() } else { self.change_forms(forms).map(|()| true) }
    }

    fn change_forms(&mut self, forms: Vec<Form>) -> Result<()> {
        let (problem, old) = (self.model.problem, &self.model.layout);
        let mut layout = Layout::new(problem.specification, forms);
        let working = layout.to_working(
            problem.specification,
            &old.to_reported(problem.specification, &self.evaluation.working),
        )?;
        // The modes found so far, in the new latent variables.
        let conversion = layout.latent_to_effects(&working).inverse();
        let conversion =
            conversion.map(|inverse| inverse.times(&old.latent_to_effects(&self.evaluation.working)));
        let states = conversion.filter(|_| !layout.classes.are_several()).map(|conversion| {
            let mut states = self.evaluation.heaviest_modes();
            let (mut before, mut after) = (vec![0.0; old.variables], vec![0.0; layout.variables]);
            for subject in 0..states.columns() {
                old.fill_variables(problem, &self.evaluation.working, subject, &mut before);
                layout.fill_variables(problem, &working, subject, &mut after);
                let deviation: Vec<f64> =
                    states.column(subject).iter().zip(&before).map(|(x, mean)| x - mean).collect();
                let converted = conversion.apply(&deviation);
                states
                    .column_mut(subject)
                    .iter_mut()
                    .enumerate()
                    .for_each(|(a, x)| *x = after[a] + converted[a]);
            }
            states
        });
        if let Some(inverse) = old.latent_to_effects(&self.evaluation.working).inverse() {
            let old_by_new = inverse.times(&layout.latent_to_effects(&working));
            layout.recentred =
                self.pins(&layout, &old_by_new.transpose().sandwich(&self.mean_information(None)));
        }
        self.model = self.model.with_layout(layout)?;
        self.integrator.reset(&self.model);
        self.zeroed.clear();
        (self.keeps_pins, self.before_unpinning) = (false, None);
        self.evaluation =
            self.integrator.evaluate(&self.model, &working, Starts::Everywhere(states.as_ref()))?;
        (self.corner, self.drift, self.passes) = (None, 0.0, self.passes + 1);
        Ok(())
    }

    /// Sets to zero the roots that `step` would bring next to it. True if anything changed.
    pub(super) fn settle_on_boundary(&mut self, step: &NewtonStep, search: &mut Maximiser) -> Result<bool> {
        let (layout, working) = (&self.model.layout, &self.evaluation.working);
        let mut settled = layout.moved(self.model.problem.specification, working, &step.direction);
        let vanishes = |&k: &usize| {
            let slot = layout.free[k].slot;
            layout.is_root(slot)
                && working[slot] != 0.0
                && settled[slot].abs() < NEGLIGIBLE * step.covariance[(k, k)].sqrt()
        };
        let roots: Vec<usize> =
            (0..layout.free.len()).filter(vanishes).map(|k| layout.free[k].slot).collect();
        if roots.is_empty() || !step.is_concave {
            return Ok(false);
        }
        roots.iter().for_each(|&root| layout.move_to_boundary(root, &mut settled));
        layout.restore_ties(self.model.problem.specification, working, &mut settled);
        let present = self.evaluation.log_likelihood;
        if let Some(trial) = self.try_at(&settled)?.filter(|trial| {
            trial.log_likelihood > present - BOUNDARY_TOLL
                || trial.log_likelihood().is_no_worse_than(self.log_likelihood())
        }) {
            self.accept(trial, step.size);
            self.zeroed.extend(roots);
            search.steps += 1;
            return Ok(true);
        }
        self.repivot()
    }

    /// A root that vanishes before the end of its factor leaves a column that is still needed.
    fn repivot(&mut self) -> Result<bool> {
        let layout = &self.model.layout;
        let reported = layout.to_reported(self.model.problem.specification, &self.evaluation.working);
        let repivoted = |(block, form): (usize, &Form)| match form {
            Form::NonCentred(_) => Form::NonCentred(self.order_for(block, &reported)),
            other => other.clone(),
        };
        let forms: Vec<Form> = layout.forms.iter().enumerate().map(repivoted).collect();
        if std::mem::replace(&mut self.has_repivoted, true) || forms == layout.forms {
            return Ok(false);
        }
        self.change_forms(forms).map(|()| true)
    }
}
