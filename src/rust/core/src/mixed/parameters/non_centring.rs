//! Partial non-centring: random effects that shift with a parameter when derivatives are taken.
//!
//! Louis' (1982) formula gives the observed information as the complete information less the variance of the
//! complete score. Where random effects can all but make up for a parameter `b`, both terms are many times
//! their difference, and errors of integration swamp it. The formula holds in any latent variables, so take
//!
//! ```text
//! effect = latent + rate (b - b0)
//! ```
//!
//! where `b0` is the present value of `b`. At `b0` nothing changes. But a derivative by `b` at constant
//! `latent` carries the effect along, and moves the latent variable's mean by `-rate`. If each subject's rate
//! is the slope of its conditional mode in `b`, little is left to cancel. See Papaspiliopoulos, Roberts and
//! Sköld (2007).

use super::{Form, Layout};
use crate::expr::{Expr, Graph};

#[derive(Debug, Clone, Default, PartialEq)]
pub struct PartialNonCentring {
    /// The graph variables of the shifting parameters `b`, and the random effects that they shift.
    pub parameters: Vec<usize>,
    pub effects: Vec<usize>,
    /// The first of the graph variables that are added: each `b0`, then the rates of each effect in turn.
    first: usize,
}

impl Layout {
    /// The graph variable that holds the mean of a random effect's parameter.
    pub fn target(&self, effect: usize) -> Option<usize> {
        self.variable_of[self.random[effect]]
    }

    /// The local that moves the mean of a random effect's parameter.
    pub fn mean_local(&self, effect: usize) -> Option<usize> {
        self.local_of(self.target(effect)?)
    }

    /// Whether derivatives hold an effect's parameter constant, and not a standard normal variable.
    pub fn is_differentiated_centred(&self, effect: usize) -> bool {
        self.forms[self.block_of(effect)] == Form::Centred || self.recentred.contains(&effect)
    }

    /// Each of the `parameters` must be a variable local, and each of the `effects` have a
    /// [`Self::mean_local`].
    pub fn partially_non_centred(&self, parameters: Vec<usize>, effects: Vec<usize>) -> Self {
        let first =
            if self.non_centring.parameters.is_empty() { self.variables } else { self.non_centring.first };
        let variables = first + parameters.len() * (1 + effects.len());
        Self { variables, non_centring: PartialNonCentring { parameters, effects, first }, ..self.clone() }
    }

    /// Whether a graph variable is the mean of no random effect, or only of effects whose block is wholly
    /// non-centred.
    pub fn can_shift_effects(&self, variable: usize) -> bool {
        let is_non_centred = |effect: usize| {
            let mut block = self.blocks[self.block_of(effect)].clone();
            self.inner.is_empty() && !block.any(|other| self.is_differentiated_centred(other))
        };
        self.effects_on(variable).all(is_non_centred)
    }

    fn effects_on(&self, variable: usize) -> impl Iterator<Item = usize> {
        (0..self.random.len()).filter(move |&effect| self.target(effect) == Some(variable))
    }

    /// The effects that a graph variable may shift. The mean of a random effect shifts no recentred effect.
    pub fn effects_shifted_by(&self, parameter: usize) -> Vec<usize> {
        let is_random = self.effects_on(parameter).next().is_some();
        let may_shift = |effect: &usize| {
            let is_barred = is_random && self.recentred.contains(effect);
            self.can_shift_effects(parameter) && self.is_differentiated_centred(*effect) && !is_barred
        };
        self.non_centring.effects.iter().copied().filter(may_shift).collect()
    }

    pub fn shifting_locals(&self) -> impl Iterator<Item = usize> {
        self.non_centring.parameters.iter().filter_map(|&variable| self.local_of(variable))
    }

    /// For each rate, the [`Self::mean_local`] of its effect and the local of its parameter.
    pub fn shift_local_pairs(&self) -> impl Iterator<Item = (usize, usize)> {
        let effects = self.non_centring.effects.iter().filter_map(|&effect| self.mean_local(effect));
        effects.flat_map(|effect| self.shifting_locals().map(move |parameter| (effect, parameter)))
    }
}

impl PartialNonCentring {
    /// `b0` for a shifting parameter; any other variable itself.
    pub fn present<'g>(&self, graph: &'g Graph, variable: usize) -> Expr<'g> {
        graph.variable(self.present_variable(variable).unwrap_or(variable))
    }

    fn present_variable(&self, parameter: usize) -> Option<usize> {
        Some(self.first + self.parameters.iter().position(|&known| known == parameter)?)
    }

    /// The graph variable that holds the rate at which a parameter shifts an effect, if it does.
    fn rate_variable(&self, effect: usize, parameter: usize) -> Option<usize> {
        let row = self.effects.iter().position(|&known| known == effect)?;
        Some(self.present_variable(parameter)? + self.parameters.len() * (1 + row))
    }

    /// `b - b0` for each shifting parameter.
    pub fn distances<'g>(&self, graph: &'g Graph) -> impl Iterator<Item = Expr<'g>> {
        self.parameters.iter().map(|&parameter| graph.variable(parameter) - self.present(graph, parameter))
    }

    /// Each shifted effect, with the sum of its `rate (b - b0)`.
    pub fn shifts<'g>(&self, graph: &'g Graph) -> impl Iterator<Item = (usize, Expr<'g>)> {
        self.effects.iter().map(move |&effect| {
            let rates = self.parameters.iter().filter_map(|&parameter| self.rate_variable(effect, parameter));
            let terms =
                rates.zip(self.distances(graph)).map(|(rate, distance)| graph.variable(rate) * distance);
            (effect, terms.fold(graph.constant(0.0), |sum, term| sum + term))
        })
    }

    /// Writes `rates` among a subject's graph `variables`.
    pub fn set(&self, rates: &[f64], variables: &mut [f64]) {
        for (k, &parameter) in self.parameters.iter().enumerate() {
            variables[self.first + k] = variables[parameter];
        }
        variables[self.first + self.parameters.len()..][..rates.len()].copy_from_slice(rates);
    }
}
