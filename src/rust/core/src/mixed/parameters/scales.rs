//! Moving between the reported parameters and the working ones of a [`Layout`].

use super::{Form, Layout, Slot};
use crate::linalg::Matrix;
use crate::mixed::specification::{Block, Specification};
use crate::{Error, Result};
use std::ops::Range;

/// A correlation this close to one (in 1 - r²) is one.
const SINGULAR: f64 = 1e-10;

/// The share of the way to a regular matrix that brings a singular one safely inside.
const INWARD: f64 = 0.01;

/// For weights that cannot be held as numbers between 0 and 1.
pub const SATURATED: &str = "At zero covariates a class's weight rounds to 0 or 1. Centre the covariates in \
    `membership`, as in `~ I(year - 2000)`.";

/// The order that takes first the random effect with the largest weighted variance given the earlier ones.
pub fn pivot_order(covariance: &Matrix, weights: &[f64]) -> Vec<usize> {
    let mut rest = covariance.clone();
    let mut order: Vec<usize> = (0..rest.rows()).collect();
    for done in 0..order.len() {
        order[done..].sort_by(|&a, &b| (rest[(b, b)] * weights[b]).total_cmp(&(rest[(a, a)] * weights[a])));
        let column = rest.column(order[done]).to_vec();
        if column[order[done]] > 0.0 {
            rest.add_outer(-column[order[done]].recip(), &column);
        }
    }
    order
}

/// A factor that is triangular in `order`, if the matrix is positive semi-definite.
fn pivoted_factor(covariance: &Matrix, order: &[usize]) -> Option<Matrix> {
    let mut rest = covariance.clone();
    let mut factor = Matrix::zeros(order.len(), order.len());
    for (done, &pivot) in order.iter().enumerate() {
        if rest[(pivot, pivot)] > SINGULAR * covariance[(pivot, pivot)] {
            for &row in &order[done..] {
                factor[(row, pivot)] = rest[(row, pivot)] / rest[(pivot, pivot)].sqrt();
            }
            rest.add_outer(-1.0, factor.column(pivot));
        }
    }
    let negligible = |i: usize, j: usize| {
        rest[(i, j)].abs() <= SINGULAR.sqrt() * (covariance[(i, i)] * covariance[(j, j)]).sqrt()
    };
    order.iter().all(|&i| order.iter().all(|&j| negligible(i, j))).then_some(factor)
}

/// A pivot order that leaves last whatever makes the matrix singular.
fn regular_first(covariance: &Matrix) -> Vec<usize> {
    if is_regular(covariance) {
        return (0..covariance.rows()).collect();
    }
    let weights: Vec<f64> =
        covariance.diagonal().iter().map(|&v| if v > 0.0 { v.recip() } else { 0.0 }).collect();
    pivot_order(covariance, &weights)
}

fn factor_of(covariance: &Matrix, order: &[usize]) -> Result<Matrix> {
    pivoted_factor(covariance, order).ok_or_else(|| {
        Error::Parameters("The variances and covariances of a block do not form a covariance matrix.".into())
    })
}

fn is_regular(covariance: &Matrix) -> bool {
    covariance.cholesky().is_some_and(|factor| {
        (0..factor.rows()).all(|i| factor[(i, i)].powi(2) > SINGULAR * covariance[(i, i)])
    })
}

impl Layout {
    /// Centred, except for the blocks of groups and the blocks that are singular at `reported`.
    pub fn for_values(specification: &Specification, reported: &[f64]) -> Self {
        let pooled = Self::pooled(specification);
        let form = |(index, block): (usize, &Block)| {
            let classes = &specification.classes;
            let mut all = (0..classes.count).map(|k| pooled.matrix(index, &classes.view(k, reported), true));
            match all.find(|covariance| !is_regular(covariance) || block.level > 0) {
                Some(covariance) if !pooled.variation(specification, index).1 => {
                    Form::NonCentred(regular_first(&covariance))
                }
                _ => Form::Centred,
            }
        };
        Self::new(specification, specification.blocks.iter().enumerate().map(form).collect())
    }

    /// `reported`, with a little of the matrix in `working` added to any centred block that is singular.
    pub fn interior(&self, reported: &[f64], working: &[f64]) -> Vec<f64> {
        self.classes.each(reported, |plain| self.interior_of_class(plain, working))
    }

    fn interior_of_class(&self, reported: &[f64], working: &[f64]) -> Vec<f64> {
        let mut inside = reported.to_vec();
        for block in (0..self.forms.len()).filter(|&block| self.forms[block] == Form::Centred) {
            let mut matrix = self.matrix(block, reported, true);
            if !is_regular(&matrix) {
                matrix = matrix.scaled(1.0 - INWARD);
                matrix.add_scaled(INWARD, &self.matrix(block, working, true));
                self.store(block, &matrix, &mut inside);
            }
        }
        inside
    }

    pub fn to_working(&self, specification: &Specification, reported: &[f64]) -> Result<Vec<f64>> {
        let mut working =
            self.classes.try_each(reported, |plain| self.class_to_working(specification, plain))?;
        if self.classes.are_several() {
            let weights = &mut working[self.classes.weights()];
            let last = 1.0 - weights.iter().sum::<f64>();
            weights.iter_mut().for_each(|weight| *weight = (*weight / last).ln());
            if !weights.iter().all(|odds| odds.is_finite()) {
                return Err(Error::Parameters(SATURATED.into()));
            }
        }
        Ok(working)
    }

    fn class_to_working(&self, specification: &Specification, reported: &[f64]) -> Result<Vec<f64>> {
        let mut working = reported.to_vec();
        for (value, slot) in working.iter_mut().zip(&self.slots) {
            match *slot {
                Slot::Coefficient { parameter, covariate: None } => {
                    *value = specification.transforms[parameter].apply(*value)
                }
                Slot::Residual => *value = value.sqrt(),
                _ => {}
            }
        }
        for (block, form) in self.forms.iter().enumerate() {
            let Form::NonCentred(order) = form else { continue };
            self.store(block, &factor_of(&self.matrix(block, reported, true), order)?, &mut working);
        }
        Ok(working)
    }

    pub fn to_reported(&self, specification: &Specification, working: &[f64]) -> Vec<f64> {
        let mut reported = self.classes.each(working, |share| self.class_to_reported(specification, share));
        if self.classes.are_several() {
            self.classes
                .weights()
                .zip(self.classes.shares(working))
                .for_each(|(slot, plain)| reported[slot] = plain);
        }
        reported
    }

    fn class_to_reported(&self, specification: &Specification, working: &[f64]) -> Vec<f64> {
        let mut reported = working.to_vec();
        for (value, slot) in reported.iter_mut().zip(&self.slots) {
            match *slot {
                Slot::Coefficient { parameter, covariate: None } => {
                    *value = specification.transforms[parameter].invert(*value)
                }
                Slot::Residual => *value *= *value,
                _ => {}
            }
        }
        for block in self.non_centred_blocks() {
            let factor = self.matrix(block, working, false);
            self.store(block, &factor.times(&factor.transpose()), &mut reported);
        }
        reported
    }

    fn non_centred_blocks(&self) -> impl Iterator<Item = usize> {
        (0..self.forms.len()).filter(|&block| matches!(self.forms[block], Form::NonCentred(_)))
    }

    /// The matrix that turns the subject's latent variables' deviations into random effects.
    pub fn latent_to_effects(&self, working: &[f64]) -> Matrix {
        self.effects_map(0..self.dimension, working)
    }

    /// The matrix that turns the `latents` of any one level into random effects.
    pub fn effects_map(&self, latents: Range<usize>, working: &[f64]) -> Matrix {
        let mut map = Matrix::identity(latents.len());
        for block in self.non_centred_blocks().filter(|&block| latents.contains(&self.blocks[block].start)) {
            for start in self.offsets(block).map(|offset| self.blocks[block].start + offset - latents.start) {
                self.entries(block)
                    .for_each(|(slot, row, column)| map[(start + row, start + column)] = working[slot]);
            }
        }
        map
    }

    /// For the subjects and each level of groups, a matrix that times its transpose is the covariance of
    /// their random effects.
    pub fn effects_roots(specification: &Specification, reported: &[f64]) -> Result<Vec<Matrix>> {
        let pooled = Self::pooled(specification);
        let form = |block: usize| Form::NonCentred(regular_first(&pooled.matrix(block, reported, true)));
        let layout = Self::new(specification, (0..pooled.blocks.len()).map(form).collect());
        let working = layout.to_working(specification, reported)?;
        let levels = std::iter::once(0..layout.dimension).chain(layout.inner.iter().cloned());
        Ok(levels.map(|latents| layout.effects_map(latents, &working)).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mixed::specification::tests::example;

    #[test]
    fn every_form_gives_the_reported_values_back() {
        let reported = [-1.0, 2.0, 0.3, 0.7, 4.0, 1.0, -1.2, 0.5, 0.04];
        for form in [Form::Centred, Form::NonCentred(vec![0, 1]), Form::NonCentred(vec![1, 0])] {
            let layout = Layout::new(&example(), vec![form]);
            let back = layout.to_reported(&example(), &layout.to_working(&example(), &reported).unwrap());
            assert!(back.iter().zip(reported).all(|(a, b)| (a - b).abs() < 1e-14));
        }
    }

    #[test]
    fn a_singular_block_is_non_centred_and_an_indefinite_one_is_refused() {
        let with_covariance = |covariance: f64| [-1.0, 2.0, 0.3, 0.7, 4.0, 1.0, covariance, 0.5, 0.04];
        let layout = Layout::for_values(&example(), &with_covariance(2.0));
        assert!(layout.is_on_boundary(5, &layout.to_working(&example(), &with_covariance(2.0)).unwrap()));
        assert!(layout.to_working(&example(), &with_covariance(2.1)).is_err());
    }
}
