//! The locals of a [`Layout`]: their numbers, and the chain rule between them and the free entries.

use super::{Form, Free, Layout, Slot};
use crate::linalg::packed;
use crate::mixed::problem::Problem;

/// What a subject's local gains when an entry with this `covariate` gains one.
#[inline]
pub fn multiplier(problem: &Problem, covariate: Option<usize>, subject: usize) -> f64 {
    covariate.map_or(1.0, |covariate| problem.covariates[covariate][subject])
}

/// The position of an item in a list, to which it is added if it is new.
fn position_or_push<T: PartialEq>(list: &mut Vec<T>, item: T) -> usize {
    list.iter().position(|known| *known == item).unwrap_or_else(|| {
        list.push(item);
        list.len() - 1
    })
}

impl Layout {
    /// Lists the entries that move, each with its ordinary local. `is_free` has a flag for every slot.
    pub(super) fn list_free_entries(&mut self, is_free: &[bool]) {
        let mut moves = is_free.to_vec();
        for block in (0..self.forms.len()).filter(|&block| matches!(self.forms[block], Form::NonCentred(_))) {
            if self.entries(block).any(|(slot, ..)| is_free[slot] && !self.classes.varies(slot)) {
                self.entries(block).for_each(|(slot, ..)| moves[slot] = true);
            }
        }
        for slot in (0..moves.len()).filter(|&slot| moves[slot]) {
            let kind = self.kind(slot);
            let local = match (self.variable(slot), kind) {
                (Some(latent), _) if latent < self.dimension => Some(latent),
                (Some(variable), _) => {
                    Some(self.prior_locals() + position_or_push(&mut self.variable_locals, variable))
                }
                (None, Slot::Covariance { row, column, .. }) => self.covariance_local(row, column),
                (None, _) => None,
            };
            self.free.extend(local.map(|local| Free { slot, local, covariate: kind.covariate() }));
        }
    }

    /// Gives the entries of single classes their locals, and adds the entries of the log odds.
    pub(super) fn list_class_locals(&mut self, is_free: &[bool]) {
        let first = self.locals();
        for free in &mut self.free {
            if let Some(class) = self.classes.owner(free.slot) {
                free.local = first + position_or_push(&mut self.class_locals, (class, free.local));
            }
        }
        for class in 0..self.classes.count - 1 {
            let local = self.first_odds() + class;
            let odds = self.classes.odds(class).filter(|&(slot, _)| is_free[slot]);
            self.free.extend(odds.map(|(slot, covariate)| Free { slot, local, covariate }));
        }
        self.free.sort_by_key(|free| free.slot);
    }

    /// The number of locals that belong to the distribution of the latent variables.
    pub fn prior_locals(&self) -> usize {
        self.dimension + self.covariance_locals.len()
    }

    /// The local that is the covariance of two latent variables of one centred block.
    pub fn covariance_local(&self, a: usize, b: usize) -> Option<usize> {
        let position = self.covariance_locals.iter().position(|&entry| entry == (a.max(b), a.min(b)));
        position.map(|position| self.dimension + position)
    }

    /// The local that moves a graph variable, or its mean.
    pub fn local_of(&self, variable: usize) -> Option<usize> {
        match variable < self.dimension {
            true => Some(variable),
            false => {
                Some(self.prior_locals() + self.variable_locals.iter().position(|&known| known == variable)?)
            }
        }
    }

    pub fn locals(&self) -> usize {
        self.prior_locals() + self.variable_locals.len()
    }

    /// The ordinary local of one class's likelihood that a local of the mixture moves, if any.
    pub fn local_in(&self, class: usize, local: usize) -> Option<usize> {
        match local.checked_sub(self.locals()) {
            None => Some(local),
            Some(index) => self.class_locals.get(index).filter(|pair| pair.0 == class).map(|pair| pair.1),
        }
    }

    /// The first local that is a class's log odds.
    pub fn first_odds(&self) -> usize {
        self.locals() + self.class_locals.len()
    }

    /// The graph's variables for a subject, with each latent variable at its mean.
    pub fn fill_variables(&self, problem: &Problem, working: &[f64], subject: usize, variables: &mut [f64]) {
        variables.fill(0.0);
        for ((slot, variable), value) in self.slots.iter().zip(&self.variable_of).zip(working) {
            if let Some(variable) = *variable {
                variables[variable] += value * multiplier(problem, slot.covariate(), subject);
            }
        }
    }

    /// A subject's derivatives by the free entries, from those by the locals.
    pub fn spread(&self, problem: &Problem, subject: usize, local: &[f64], global: &mut [f64]) {
        for (value, free) in global.iter_mut().zip(&self.free) {
            *value = local[free.local] * multiplier(problem, free.covariate, subject);
        }
    }

    /// Adds a subject's packed second derivatives by the locals to the lower triangle of `global`.
    pub fn add_spread(&self, problem: &Problem, subject: usize, local: &[f64], global: &mut [f64]) {
        let mut entries = global.iter_mut();
        for (i, first) in self.free.iter().enumerate() {
            let factor = multiplier(problem, first.covariate, subject);
            for (second, entry) in self.free[..=i].iter().zip(&mut entries) {
                *entry += factor
                    * multiplier(problem, second.covariate, subject)
                    * local[packed(first.local, second.local)];
            }
        }
    }

    /// How a move of the free entries moves a subject's locals.
    pub fn gather(&self, problem: &Problem, subject: usize, global: &[f64], local: &mut [f64]) {
        local.fill(0.0);
        for (value, free) in global.iter().zip(&self.free) {
            local[free.local] += value * multiplier(problem, free.covariate, subject);
        }
    }
}
