//! Mu-referencing: rewriting a description so that a sum such as `tcl + b * x + eta` becomes one parameter, with a
//! covariate and a random effect. A [`Reference`] is such a sum. An *input* is a parameter or random effect that
//! the formula names.
//!
//! The model stays the same. But its random effects can be centred, SAEM's maximisation is a regression, and
//! the rows need no derivatives by the coefficients.

use super::references::{CovariateEffect, Input, Reference, find_references};
use super::{Description, Role, Scale};
use crate::Result;
use crate::expr::Graph;
use crate::formula::{self, Term};
use crate::mixed::specification::{Records, Response};
use crate::transform::Transform;
use std::f64::consts::E;

/// The covariate of a [`CovariateEffect`], as a formula in columns whose value is its last term.
pub struct Covariate(Vec<Term>);

impl Covariate {
    /// The effect is linear in its coefficient, so the covariate is the effect of a coefficient of one.
    /// For `theta^x` the coefficient is `log(theta)`, and for any term that multiplies, the effect is its logarithm.
    fn new(terms: &[Term], effect: &CovariateEffect) -> Self {
        let mut is_needed = vec![false; effect.summand.term + 1];
        is_needed[effect.summand.term] = true;
        for term in (0..is_needed.len()).rev() {
            if is_needed[term] {
                terms[term].operands().into_iter().for_each(|operand| is_needed[operand] = true);
            }
        }
        let mut formula = Vec::new();
        let mut copies = vec![0; is_needed.len()];
        for term in (0..is_needed.len()).filter(|&term| is_needed[term]) {
            copies[term] = formula.len();
            formula.push(match &terms[term] {
                Term::Call(name, operands) => {
                    Term::Call(name.clone(), operands.iter().map(|&k| copies[k]).collect())
                }
                leaf if leaf.parameter().is_some() => Term::Number(if effect.is_factor { E } else { 1.0 }),
                leaf => leaf.clone(),
            });
        }
        for (name, applies) in [("log", effect.summand.is_factor), ("-", effect.summand.sign < 0.0)] {
            formula.extend(applies.then(|| Term::Call(name.into(), vec![formula.len() - 1])));
        }
        Self(formula)
    }

    /// A value for each subject, from [`Records::constants`]. `None` unless all are finite.
    pub fn values(&self, constants: &[Option<Vec<f64>>], subjects: usize) -> Option<Vec<f64>> {
        let graph = Graph::default();
        let of_subject = |subject: usize| {
            let column = |term: &Term, _: &[_]| match term {
                Term::Column(k) => {
                    Ok(constants.get(*k).into_iter().flatten().next().map(|x| graph.constant(x[subject])))
                }
                _ => Ok(None),
            };
            formula::build(&graph, &self.0, column)
                .ok()?
                .last()?
                .as_constant()
                .filter(|value| value.is_finite())
        };
        (0..subjects).map(of_subject).collect()
    }
}

impl Description {
    /// Gives the covariates that have left the formula.
    pub(super) fn reduce(&mut self, records: &Records) -> Result<Vec<Covariate>> {
        let subjects = records.by_subject();
        let constants = records.constants(&subjects);
        let inputs: Vec<Input> = (0..self.transforms.len()).map(|input| self.input(input)).collect();
        let outputs: Vec<usize> = self.responses.iter().flat_map(Response::terms).collect();
        let is_constant = |column: usize| constants.get(column).is_some_and(Option::is_some);
        let original = self.terms.clone();
        let mut covariates = Vec::new();
        let mut removed = Vec::new();
        for reference in find_references(&original, &outputs, &inputs, is_constant)? {
            self.attach_effects(&reference);
            removed.extend(&reference.effects);
            for effect in &reference.covariates {
                let covariate = Covariate::new(&original, effect);
                let has_covariates = self.covariate_targets.contains(&effect.coefficient);
                if !has_covariates && covariate.values(&constants, subjects.len()).is_some() {
                    self.attach_covariate(effect, reference.parameter);
                    covariates.push(covariate);
                    removed.push(effect.coefficient);
                }
            }
        }
        self.remove_inputs(&removed);
        Ok(covariates)
    }

    fn input(&self, input: usize) -> Input {
        let block = self.blocks.iter().enumerate().find(|(_, block)| block.parameters.contains(&input));
        match (self.value_of(input), block) {
            (Some(_), None) => Input::Parameter(self.transforms[input]),
            (None, Some((number, block))) if !self.covariate_targets.contains(&input) => {
                // A block with a copy for each occasion is listed at the subjects' level. It must not be taken for
                // the subjects' own effects, so it gets another level.
                Input::Effect { level: if block.copy_targets.is_empty() { block.level } else { 1 + number } }
            }
            _ => Input::Other,
        }
    }

    /// Gives an input's population values another role and scale, in every class.
    fn recast(&mut self, input: usize, role: Role, scale: Scale) {
        for parameter in self.parameters.iter_mut().filter(|parameter| parameter.role == Role::Value(input)) {
            (parameter.role, parameter.scale) = (role, scale);
        }
    }

    fn attach_effects(&mut self, reference: &Reference) {
        let parameter = reference.parameter;
        for varied in self.blocks.iter_mut().flat_map(|block| &mut block.parameters) {
            if reference.effects.contains(varied) {
                *varied = parameter;
            }
        }
        // With the log transform, the search varies starts and limits steps multiplicatively, as suits `exp(tcl)`.
        if reference.link == Transform::Log && self.transforms[parameter] == Transform::Identity {
            self.transforms[parameter] = Transform::Log;
            self.recast(parameter, Role::Value(parameter), Scale::Exp);
            for leaf in self.terms.iter_mut().filter(|term| term.parameter() == Some(parameter)) {
                *leaf = Term::Transformed(parameter);
            }
        }
    }

    fn attach_covariate(&mut self, effect: &CovariateEffect, target: usize) {
        let scale = if effect.is_factor { Scale::Log } else { Scale::Same };
        self.recast(effect.coefficient, Role::Coefficient(self.covariate_targets.len()), scale);
        self.covariate_targets.push(target);
        let neutral = if effect.summand.is_factor { 1.0 } else { 0.0 };
        effect.copies.iter().for_each(|&term| self.terms[term] = Term::Number(neutral));
    }

    /// Replaces some inputs by zero, and numbers the others anew.
    fn remove_inputs(&mut self, removed: &[usize]) {
        let renumber = |input: &mut usize| *input -= removed.iter().filter(|&&other| other < *input).count();
        for term in &mut self.terms {
            match term {
                Term::Parameter(input) | Term::Transformed(input) if !removed.contains(input) => {
                    renumber(input)
                }
                Term::Parameter(_) | Term::Transformed(_) => *term = Term::Number(0.0),
                _ => {}
            }
        }
        for block in &mut self.blocks {
            block.parameters.iter_mut().chain(block.copy_targets.iter_mut().flatten()).for_each(renumber);
        }
        self.covariate_targets.iter_mut().for_each(renumber);
        for parameter in &mut self.parameters {
            if let Role::Value(input) = &mut parameter.role {
                renumber(input);
            }
        }
        let kept = (0..self.transforms.len()).filter(|input| !removed.contains(input));
        self.transforms = kept.map(|input| self.transforms[input]).collect();
    }
}
