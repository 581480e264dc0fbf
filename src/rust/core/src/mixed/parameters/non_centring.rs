//! Latent variables that move along with a coefficient which has no random effect, or a standardised one.
//!
//! Where random effects can all but make up for such a coefficient, its complete information is many times the
//! observed one, and Louis' formula leaves a small difference of large terms. The formula also holds if each
//! subject's latent variables follow the coefficient, at any rates, while their means go the other way. At the
//! rates of their conditional modes, little is left to cancel.

use super::{Form, Layout};
use crate::expr::{Expr, Graph};

#[derive(Debug, Clone, Default, PartialEq)]
pub struct PartialNonCentring {
    /// The graph variables that lead, and the random effects that follow.
    pub parameters: Vec<usize>,
    pub effects: Vec<usize>,
    /// The standardised blocks whose latent variables follow, which takes the place of pins. Of any other
    /// follower it is the parameter that moves.
    pub blocks: Vec<usize>,
    /// The first of its own graph variables: the leaders' present values, then each follower's rates. While
    /// those are zero the model is as it was.
    first: usize,
}

impl Layout {
    /// The graph variable that holds the mean of a random effect's parameter.
    pub fn target(&self, effect: usize) -> Option<usize> {
        self.variable_of[self.random[effect]]
    }

    /// The local that moves the mean of whatever moves when a random effect follows.
    pub fn mean_local(&self, effect: usize) -> Option<usize> {
        if self.shifts_latent(effect) { Some(effect) } else { self.local_of(self.target(effect)?) }
    }

    pub fn shifts_latent(&self, effect: usize) -> bool {
        self.non_centring.blocks.contains(&self.block_of(effect))
    }

    /// Whether derivatives hold an effect's parameter still, and not a standardised variable.
    pub fn is_differentiated_centred(&self, effect: usize) -> bool {
        self.forms[self.block_of(effect)] == Form::Centred || self.recentred.contains(&effect)
    }

    /// With the latent variables of these `blocks` as followers.
    pub fn with_shifted_blocks(&self, blocks: Vec<usize>) -> Self {
        let mut layout = self.clone();
        layout.recentred.retain(|&effect| !blocks.contains(&self.block_of(effect)));
        layout.non_centring.blocks = blocks;
        layout
    }

    /// Each of the `leaders` must be a variable local, and each of the `followers` have a [`Self::mean_local`].
    pub fn partially_non_centred(&self, leaders: Vec<usize>, followers: Vec<usize>) -> Self {
        let first =
            if self.non_centring.parameters.is_empty() { self.variables } else { self.non_centring.first };
        let (variables, blocks) =
            (first + leaders.len() * (1 + followers.len()), self.non_centring.blocks.clone());
        Self {
            variables,
            non_centring: PartialNonCentring { parameters: leaders, effects: followers, blocks, first },
            ..self.clone()
        }
    }

    /// Whether a graph variable is the mean of no random effect, or of a standardised one that has no pins.
    pub fn can_shift_effects(&self, variable: usize) -> bool {
        let is_unpinned = |effect: usize| {
            self.inner.is_empty()
                && !self.blocks[self.block_of(effect)].clone().any(|own| self.is_differentiated_centred(own))
        };
        self.effects_on(variable).all(is_unpinned)
    }

    fn effects_on(&self, variable: usize) -> impl Iterator<Item = usize> {
        (0..self.random.len()).filter(move |&effect| self.target(effect) == Some(variable))
    }

    /// The followers that may move with this `leader`. A pinned one cannot follow a random effect.
    pub fn effects_shifted_by(&self, leader: usize) -> Vec<usize> {
        let is_random = self.effects_on(leader).next().is_some();
        let may = |&effect: &usize| match self.recentred.contains(&effect) {
            true => !is_random,
            false => self.is_differentiated_centred(effect) || self.shifts_latent(effect),
        };
        self.non_centring
            .effects
            .iter()
            .copied()
            .filter(|effect| self.can_shift_effects(leader) && may(effect))
            .collect()
    }

    pub fn shifting_locals(&self) -> impl Iterator<Item = usize> {
        self.non_centring.parameters.iter().filter_map(|&variable| self.local_of(variable))
    }

    /// For each follower and leader in turn, their locals.
    pub fn shift_local_pairs(&self) -> impl Iterator<Item = (usize, usize)> {
        let followers = self.non_centring.effects.iter().filter_map(|&effect| self.mean_local(effect));
        followers.flat_map(|follower| self.shifting_locals().map(move |leader| (follower, leader)))
    }
}

impl PartialNonCentring {
    /// A leader's present value, which does not move with it; any other variable itself.
    pub fn present<'g>(&self, graph: &'g Graph, variable: usize) -> Expr<'g> {
        graph.variable(self.present_variable(variable).unwrap_or(variable))
    }

    pub fn present_variable(&self, leader: usize) -> Option<usize> {
        Some(self.first + self.parameters.iter().position(|&own| own == leader)?)
    }

    /// The graph variable that holds the rate of a follower with a leader, if they are such.
    pub fn rate_variable(&self, follower: usize, leader: usize) -> Option<usize> {
        let row = self.effects.iter().position(|&own| own == follower)?;
        Some(self.present_variable(leader)? + self.parameters.len() * (1 + row))
    }

    /// Each leader's distance from its present value.
    pub fn leads<'g>(&self, graph: &'g Graph) -> impl Iterator<Item = Expr<'g>> {
        self.parameters.iter().map(|&leader| graph.variable(leader) - self.present(graph, leader))
    }

    /// Each follower, with what it gains.
    pub fn gains<'g>(&self, graph: &'g Graph) -> impl Iterator<Item = (usize, Expr<'g>)> {
        self.effects.iter().map(move |&effect| {
            let rates = self.parameters.iter().filter_map(|&leader| self.rate_variable(effect, leader));
            let terms = rates.zip(self.leads(graph)).map(|(rate, distance)| graph.variable(rate) * distance);
            (effect, terms.fold(graph.constant(0.0), |sum, term| sum + term))
        })
    }

    /// Writes `rates` among a subject's graph `variables`.
    pub fn set(&self, rates: &[f64], variables: &mut [f64]) {
        for (k, &leader) in self.parameters.iter().enumerate() {
            variables[self.first + k] = variables[leader];
        }
        variables[self.first + self.parameters.len()..][..rates.len()].copy_from_slice(rates);
    }
}
