//! Latent variables that move along with a coefficient which has no random effect, or only a weak one.
//!
//! Where random effects can all but make up for such a coefficient, its complete information is many times the
//! observed one, and Louis' formula leaves a small difference of large terms. The formula also holds if each
//! subject's parameters follow the coefficient, at any rates, while their means go the other way. At the rates
//! of their conditional modes, little is left to cancel.

use super::{Form, Layout};
use crate::expr::{Expr, Graph};

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Steering {
    /// The graph variables that lead, and the random effects whose parameters follow.
    pub leaders: Vec<usize>,
    pub followers: Vec<usize>,
    /// The first of its own graph variables: the leaders' present values, then each follower's rates. While
    /// those are zero the model is as it was.
    first: usize,
}

impl Layout {
    /// The local that moves the mean of a random effect's parameter.
    pub fn mean_local(&self, effect: usize) -> Option<usize> {
        self.local_of(self.variable_of[self.random[effect]]?)
    }

    /// Each of the `leaders` must be a variable local, and each of the `followers` have a [`Self::mean_local`].
    pub fn steered(&self, leaders: Vec<usize>, followers: Vec<usize>) -> Self {
        let first = if self.steering.leaders.is_empty() { self.variables } else { self.steering.first };
        let variables = first + leaders.len() * (1 + followers.len());
        Self { variables, steering: Steering { leaders, followers, first }, ..self.clone() }
    }

    /// Whether derivatives hold an effect's parameter still, and not a standardised variable.
    pub fn is_held_still(&self, effect: usize) -> bool {
        self.forms[self.block_of(effect)] == Form::Centred || self.pinned.contains(&effect)
    }

    /// Whether a graph variable is the mean of no random effect, or of a standardised one that needs no pins.
    pub fn can_lead(&self, variable: usize) -> bool {
        let is_unpinned = |effect: usize| {
            self.inner.is_empty()
                && !self.blocks[self.block_of(effect)].clone().any(|own| self.is_held_still(own))
        };
        self.effects_on(variable).all(is_unpinned)
    }

    fn effects_on(&self, variable: usize) -> impl Iterator<Item = usize> {
        (0..self.random.len()).filter(move |&effect| self.variable_of[self.random[effect]] == Some(variable))
    }

    /// The followers that may move with this `leader`. Only centred ones can follow a random effect.
    pub fn followers_of(&self, leader: usize) -> Vec<usize> {
        let is_random = self.effects_on(leader).next().is_some();
        let may = |effect: &usize| self.can_lead(leader) && !(is_random && self.pinned.contains(effect));
        self.steering.followers.iter().copied().filter(may).collect()
    }

    pub fn leading_locals(&self) -> impl Iterator<Item = usize> {
        self.steering.leaders.iter().filter_map(|&variable| self.local_of(variable))
    }

    /// For each follower and leader in turn, their locals.
    pub fn steered_locals(&self) -> impl Iterator<Item = (usize, usize)> {
        let followers = self.steering.followers.iter().filter_map(|&effect| self.mean_local(effect));
        followers.flat_map(|follower| self.leading_locals().map(move |leader| (follower, leader)))
    }
}

impl Steering {
    /// A leader's present value, which does not move with it; any other variable itself.
    pub fn present<'g>(&self, graph: &'g Graph, variable: usize) -> Expr<'g> {
        graph.variable(
            self.leaders.iter().position(|&own| own == variable).map_or(variable, |k| self.first + k),
        )
    }

    /// Each leader's distance from its present value.
    pub fn leads<'g>(&self, graph: &'g Graph) -> impl Iterator<Item = Expr<'g>> {
        self.leaders.iter().map(|&leader| graph.variable(leader) - self.present(graph, leader))
    }

    /// Each follower, with what its parameter gains.
    pub fn gains<'g>(&self, graph: &'g Graph) -> impl Iterator<Item = (usize, Expr<'g>)> {
        self.followers.iter().enumerate().map(move |(index, &effect)| {
            let terms = (self.first + self.leaders.len() * (1 + index)..).zip(self.leads(graph));
            (
                effect,
                terms
                    .fold(graph.constant(0.0), |sum, (rate, distance)| sum + graph.variable(rate) * distance),
            )
        })
    }

    /// Writes `rates` among a subject's graph `variables`.
    pub fn set(&self, rates: &[f64], variables: &mut [f64]) {
        for (k, &leader) in self.leaders.iter().enumerate() {
            variables[self.first + k] = variables[leader];
        }
        variables[self.first + self.leaders.len()..][..rates.len()].copy_from_slice(rates);
    }
}
