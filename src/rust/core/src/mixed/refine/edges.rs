//! Population values whose maximum is at an end of their range. They are held there.
//!
//! With a transform that end is at infinity, where the likelihood levels off. Without one it is a wall
//! at 0 or 1, beyond which the model is undefined. Vanishing variances are [`super::boundary`]'s.

use super::Refinement;
use crate::Result;
use crate::estimate::{CONVERGED, Marginal, NewtonStep};
use crate::fitting::Edge;
use crate::linalg::dot;
use crate::mixed::marginal::Evaluation;
use crate::mixed::parameters::Slot;
use crate::transform::Transform;

/// A standard error this large on a transformed scale may mean that the likelihood has levelled off.
const VAGUE: f64 = 2.0;

/// A move on a transformed scale that leaves a hundred-thousandth of what there was to gain.
const FAR: f64 = 12.0;

/// The farthest that a value is taken on the logit or the probit scale: its distance from one must
/// keep some digits.
const FARTHEST: [f64; 2] = [24.0, 6.5];

/// Heights that differ by less than this, beside their errors, are level.
const LEVEL: f64 = 1e-3;

/// How far inside a wall a value is held, as a share of the way it came: derivatives may fail on it.
const INSIDE: f64 = 1e-9;

impl Refinement<'_> {
    pub(super) fn held(&self) -> Vec<bool> {
        let is_held = |slot: usize| self.edges[slot] != Edge::Inside || self.runaways.contains(&slot);
        self.model.layout.free.iter().map(|free| is_held(free.slot)).collect()
    }

    /// For each of the reported entries.
    pub fn edges(&self) -> Vec<Edge> {
        self.reported().into_iter().map(|k| self.edges[self.model.layout.free[k].slot]).collect()
    }

    /// The population values that may yet be tried at an edge: each one's entry, slot and transform.
    fn untried_values(&self) -> impl Iterator<Item = (usize, usize, Transform)> {
        let specification = self.model.problem.specification;
        let free = self
            .model
            .layout
            .free
            .iter()
            .enumerate()
            .filter(|(_, free)| !self.tried_at_edge.contains(&free.slot));
        free.filter_map(|(k, free)| {
            specification.transform(free.slot).map(|transform| (k, free.slot, transform))
        })
    }

    pub(super) fn edge_suspects(&self, step: &NewtonStep) -> Vec<(usize, Transform)> {
        let sums = &self.evaluation.sums;
        let is_vague =
            |k: usize| step.covariance[(k, k)].max(sums.observed[(k, k)].abs().recip()) > VAGUE * VAGUE;
        let suspects = self
            .untried_values()
            .filter(|&(k, _, transform)| transform != Transform::Identity && is_vague(k));
        suspects.map(|(_, slot, transform)| (slot, transform)).collect()
    }

    /// The rise of the log-likelihood when one entry is set to `value`; zero if it is level.
    fn rise_at(&mut self, slot: usize, value: f64) -> Result<(f64, Option<Evaluation>)> {
        let mut working = self.evaluation.working.clone();
        working[slot] = value;
        let Some(trial) = self.try_at(&working)? else { return Ok((f64::NEG_INFINITY, None)) };
        let rise = trial.log_likelihood - self.evaluation.log_likelihood;
        let is_level = rise.abs() < LEVEL + 3.0 * self.evaluation.log_likelihood_error;
        Ok((if is_level { 0.0 } else { rise }, Some(trial)))
    }

    /// Moves a value to the end at which the likelihood is no lower, if it is lower towards the other.
    pub(super) fn settle_on_edge(&mut self, step: &NewtonStep) -> Result<bool> {
        for (slot, transform) in self.edge_suspects(step) {
            self.tried_at_edge.push(slot);
            let value = self.evaluation.working[slot];
            let far = |side: f64| match transform {
                Transform::Logit => side * FARTHEST[0],
                Transform::Probit => side * FARTHEST[1],
                Transform::Log | Transform::Identity => value + side * FAR,
            };
            let (mut down, mut up) = (self.rise_at(slot, far(-1.0))?, self.rise_at(slot, far(1.0))?);
            if down.0 == 0.0 && up.0 == 0.0 {
                // The search may have gone so far that both probes lie on the level part.
                let inward =
                    self.rise_at(slot, value - (3.0 * FAR).min(2.0 * value.abs()).copysign(value))?;
                *(if value > 0.0 { &mut down } else { &mut up }) = inward;
            }
            match (down, up) {
                ((0.0.., Some(trial)), (..0.0, _)) => self.hold_at(slot, Edge::Lower, trial),
                ((..0.0, _), (0.0.., Some(trial))) => self.hold_at(slot, Edge::Upper, trial),
                _ => continue,
            }
            return Ok(true);
        }
        Ok(false)
    }

    fn hold_at(&mut self, slot: usize, edge: Edge, evaluation: Evaluation) {
        self.accept(evaluation, 0.0);
        let layout = &self.model.layout;
        let (plain, class) = (layout.classes.origin(slot), layout.classes.owner(slot));
        for other in 0..self.edges.len() {
            let describes_it = match layout.kind(other) {
                Slot::Coefficient { parameter, .. } => Some(parameter) == plain,
                Slot::Covariance { row, column, .. } => {
                    [row, column].iter().any(|&effect| Some(layout.owners[effect]) == plain)
                }
                Slot::Residual | Slot::Odds => false,
            };
            if describes_it && class.is_none_or(|_| layout.classes.owner(other) == class) {
                self.edges[other] = if other == slot { edge } else { Edge::Moot };
            }
        }
    }

    /// Moves a value to a wall that `step` would take it through, if the likelihood is no lower there.
    pub(super) fn settle_on_wall(&mut self, step: &NewtonStep) -> Result<bool> {
        if !std::mem::take(&mut self.has_met_wall) {
            return Ok(false);
        }
        let (layout, working) = (&self.model.layout, &self.evaluation.working);
        let is_plain = |slot: usize| {
            let slot = layout.classes.origin(slot).unwrap_or(slot);
            !layout.owners.contains(&slot)
                && !self.model.problem.specification.covariate_targets.contains(&slot)
        };
        let crossings: Vec<(usize, f64, f64)> = self
            .untried_values()
            .filter(|&(_, slot, transform)| transform == Transform::Identity && is_plain(slot))
            .flat_map(|(k, slot, _)| [0.0, 1.0].map(|wall| (k, slot, wall)))
            .filter(|&(k, slot, wall)| {
                (working[slot] - wall) * (working[slot] + step.direction[k] - wall) < 0.0
            })
            .map(|(k, slot, wall)| (slot, wall, -INSIDE * step.direction[k]))
            .collect();
        for (slot, wall, inward) in crossings {
            if self.rise_at(slot, wall - inward)?.1.is_some() {
                continue;
            }
            if let (0.0.., Some(trial)) = self.rise_at(slot, wall + inward)? {
                self.tried_at_edge.push(slot);
                self.hold_at(slot, if inward > 0.0 { Edge::Lower } else { Edge::Upper }, trial);
                return Ok(true);
            }
        }
        self.has_met_wall = false;
        Ok(false)
    }

    /// Frees a value at a wall if, now that the others have settled, the likelihood rises away from it.
    pub(super) fn leave_wall(&mut self, step: &NewtonStep) -> bool {
        let (sums, specification) = (&self.evaluation.sums, self.model.problem.specification);
        let rises_inward = |&(k, slot): &(usize, usize)| {
            let inward =
                f64::from(self.edges[slot] == Edge::Lower) - f64::from(self.edges[slot] == Edge::Upper);
            let slope = sums.gradient[k] - dot(sums.observed.column(k), &step.direction);
            specification.transform(slot) == Some(Transform::Identity)
                && inward * slope > CONVERGED * sums.score[(k, k)].sqrt()
        };
        let freed = self.model.layout.free.iter().map(|free| free.slot).enumerate().find(rises_inward);
        freed.map(|(_, slot)| self.edges[slot] = Edge::Inside).is_some()
    }
}
