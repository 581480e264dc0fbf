//! Moving between the reported parameters and the working ones of a [`Layout`].

use crate::linalg::Matrix;
use crate::mixed::model::{Block, Problem, Specification};
use crate::mixed::parameters::{Form, Free, Layout, Slot, multiplier};
use crate::transform::Transform;
use crate::{Error, Result};
use std::ops::Range;

/// A correlation this close to one (in 1 - r²) is one.
const SINGULAR: f64 = 1e-10;

/// The longest step on a logarithmic scale: a factor of five.
const REACH: f64 = 1.6;

/// An additive deviation below this share of the smallest response matters to the zeros alone.
const BELOW_THE_SMALLEST: f64 = 0.1;

/// The share of the way to a regular matrix that brings a singular one safely inside.
const INWARD: f64 = 0.01;

/// For weights that cannot be held as numbers between 0 and 1.
pub const SATURATED: &str = "At zero covariates a class's weight rounds to 0 or 1. Centre the covariates in \
    `membership`, as in `~ I(year - 2000)`.";

/// The order that takes the random effects with most variance of their own first.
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
    let (mut rest, mut factor) = (covariance.clone(), Matrix::zeros(order.len(), order.len()));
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
    /// Centred, except for the blocks of groups and those that are singular at `reported`.
    pub fn for_values(specification: &Specification, reported: &[f64]) -> Self {
        let pooled = Self::pooled(specification);
        let form = |(index, block): (usize, &Block)| {
            let classes = &specification.classes;
            let mut all = (0..classes.count).map(|k| pooled.matrix(index, &classes.view(k, reported), true));
            match all.find(|covariance| !is_regular(covariance) || block.level > 0) {
                Some(own) if !pooled.variation(specification, index).1 => {
                    Form::NonCentred(regular_first(&own))
                }
                _ => Form::Centred,
            }
        };
        Self::new(specification, specification.blocks.iter().enumerate().map(form).collect())
    }

    /// `reported`, with a little of the matrix in `working` added to any centred block that is singular.
    pub fn interior(&self, reported: &[f64], working: &[f64]) -> Vec<f64> {
        self.classes.each(reported, |own| self.interior_of_class(own, working))
    }

    fn interior_of_class(&self, reported: &[f64], working: &[f64]) -> Vec<f64> {
        let mut inside = reported.to_vec();
        for block in (0..self.forms.len()).filter(|&block| self.forms[block] == Form::Centred) {
            let (mut matrix, regular) =
                (self.matrix(block, reported, true), self.matrix(block, working, true));
            if !is_regular(&matrix) {
                matrix = matrix.scaled(1.0 - INWARD);
                matrix.add_scaled(INWARD, &regular);
                self.store(block, &matrix, &mut inside);
            }
        }
        inside
    }

    pub fn to_working(&self, specification: &Specification, reported: &[f64]) -> Result<Vec<f64>> {
        let mut working = self.classes.try_each(reported, |own| self.class_to_working(specification, own))?;
        if self.classes.are_several() {
            let weights = &mut working[self.classes.weights()];
            let last = 1.0 - weights.iter().sum::<f64>();
            weights.iter_mut().for_each(|own| *own = (*own / last).ln());
            if !weights.iter().all(|own| own.is_finite()) {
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
        let mut reported = self.classes.each(working, |own| self.class_to_reported(specification, own));
        if self.classes.are_several() {
            self.classes
                .weights()
                .zip(self.classes.shares(working))
                .for_each(|(slot, own)| reported[slot] = own);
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
        for block in self.standardised_blocks() {
            let factor = self.matrix(block, working, false);
            self.store(block, &factor.times(&factor.transpose()), &mut reported);
        }
        reported
    }

    fn standardised_blocks(&self) -> impl Iterator<Item = usize> {
        (0..self.forms.len()).filter(|&block| matches!(self.forms[block], Form::NonCentred(_)))
    }

    /// The matrix that turns the subject's latent variables' deviations into random effects.
    pub fn latent_to_effects(&self, working: &[f64]) -> Matrix {
        self.effects_map(0..self.dimension, working)
    }

    /// The same for the `latents` of any one level.
    pub fn effects_map(&self, latents: Range<usize>, working: &[f64]) -> Matrix {
        let mut map = Matrix::identity(latents.len());
        for block in self.standardised_blocks().filter(|&block| latents.contains(&self.blocks[block].start)) {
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

    /// Whether the slot is a residual standard deviation, or on the diagonal of a factor.
    pub fn is_root(&self, slot: usize) -> bool {
        match self.kind(slot) {
            Slot::Covariance { row, column, .. } => row == column && self.variable(slot).is_some(),
            kind => kind == Slot::Residual,
        }
    }

    /// The slots of the additive deviations that are free and that exact zeros could drive to zero, each with
    /// the value that a rough search keeps it above.
    pub fn endangered_deviations(&self, problem: &Problem) -> Vec<(usize, f64)> {
        let combined = self.deviations.iter().zip(&problem.floors).filter(|(slots, _)| slots.len() > 1);
        let endangered = combined
            .filter_map(|(slots, floor)| Some((slots.start, BELOW_THE_SMALLEST * floor.beside_zeros?)));
        let endangered =
            endangered.flat_map(|(slot, floor)| self.classes.copies(slot).map(move |own| (own, floor)));
        endangered.filter(|&(slot, _)| problem.specification.free[slot]).collect()
    }

    /// The least value that a rough search gives a root.
    pub fn deviation_floor(&self, problem: &Problem, slot: usize) -> f64 {
        let endangered = self.endangered_deviations(problem).into_iter().find(|own| own.0 == slot);
        let endpoint = self
            .deviations
            .iter()
            .position(|slots| self.classes.origin(slot).is_some_and(|own| slots.contains(&own)));
        endangered.map(|own| own.1).or(endpoint.map(|own| problem.floors[own].smallest)).unwrap_or(0.0)
    }

    /// Whether an endpoint's only residual deviation is free, and is down to the rounding of a perfect fit.
    pub fn has_vanished_deviation(&self, problem: &Problem, working: &[f64]) -> bool {
        self.deviations.iter().zip(&problem.floors).any(|(slots, floor)| {
            let has_vanished =
                |slot: usize| problem.specification.free[slot] && working[slot].abs() < floor.smallest;
            slots.len() == 1 && self.classes.copies(slots.start).any(has_vanished)
        })
    }

    /// Whether the slot is a variance of a centred block.
    pub fn is_variance(&self, slot: usize) -> bool {
        matches!(self.kind(slot), Slot::Covariance { row, column, .. } if row == column)
            && !self.is_root(slot)
    }

    /// Whether the slot is in a factor's column, or is a standard deviation, that has vanished.
    pub fn is_on_boundary(&self, slot: usize, working: &[f64]) -> bool {
        let root = match self.kind(slot) {
            Slot::Covariance { block, column, .. } => {
                let plain = self
                    .slots
                    .iter()
                    .position(|&other| other == Slot::Covariance { block, row: column, column });
                plain.map(|plain| self.classes.slot(self.classes.owner(slot).unwrap_or(0), plain))
            }
            _ => Some(slot),
        };
        root.is_some_and(|root| self.is_root(root) && working[root] == 0.0)
    }

    /// Sets a root to zero, with the rest of its column.
    pub fn move_to_boundary(&self, root: usize, working: &mut [f64]) {
        working[root] = 0.0;
        for slot in 0..working.len() {
            if self.is_on_boundary(slot, working) {
                working[slot] = 0.0;
            }
        }
    }

    /// The share of a step worth trusting: it changes no variance, and no subject's transformed
    /// parameter, by more than a factor of about five.
    pub fn trusted_share(&self, problem: &Problem, working: &[f64], step: &[f64]) -> f64 {
        let transforms = &problem.specification.transforms;
        let reach = |moves_it: &dyn Fn(&Free) -> bool| {
            let moves: Vec<_> = self.free.iter().zip(step).filter(|(free, _)| moves_it(free)).collect();
            let varies = moves.iter().any(|(free, _)| free.covariate.is_some());
            let of_subject = |subject: usize| {
                let terms =
                    moves.iter().map(|(free, change)| *change * multiplier(problem, free.covariate, subject));
                terms.sum::<f64>().abs()
            };
            (0..if varies { problem.subjects() } else { 1 }).map(of_subject).fold(0.0, f64::max)
        };
        let mut longest: f64 = 0.0;
        for class in 0..self.classes.count {
            for parameter in (0..transforms.len()).filter(|&j| transforms[j] != Transform::Identity) {
                longest = longest.max(reach(&|free| {
                    matches!(self.kind(free.slot), Slot::Coefficient { parameter: j, .. } if j == parameter)
                        && self.classes.owner(free.slot).is_none_or(|own| own == class)
                }));
            }
            longest = longest.max(0.5 * reach(&|free| free.local == self.first_odds() + class));
        }
        for (free, change) in self.free.iter().zip(step).filter(|(free, _)| self.is_variance(free.slot)) {
            longest = longest.max((change / working[free.slot]).abs());
        }
        // Falling by halves, it cannot jump over a maximum on its way to the spike at zero.
        let lone = self.deviations.iter().filter(|own| own.len() == 1 && self.classes.varies(own.start));
        let of_classes = lone.flat_map(|own| self.classes.copies(own.start));
        for slot in self.endangered_deviations(problem).into_iter().map(|own| own.0).chain(of_classes) {
            let own = self.free.iter().zip(step).filter(|(free, _)| free.slot == slot);
            longest = own.fold(longest, |most, (_, change)| most.max(-2.0 * REACH * change / working[slot]));
        }
        (REACH / longest).min(1.0)
    }

    /// The working vector after a step of the free entries. Centred variances move on the log scale,
    /// and take their covariances along, so that long steps stay in the parameter space.
    pub fn moved(&self, specification: &Specification, working: &[f64], step: &[f64]) -> Vec<f64> {
        let mut moved = working.to_vec();
        let mut growth = vec![0.0; self.random.len()];
        for (free, &change) in self.free.iter().zip(step) {
            let value = working[free.slot];
            moved[free.slot] = match self.kind(free.slot) {
                Slot::Covariance { row, .. } if self.is_variance(free.slot) => {
                    growth[row] = change / value;
                    value * growth[row].exp()
                }
                Slot::Covariance { row, column, .. } if self.variable(free.slot).is_none() => {
                    let shared = 0.5 * (growth[row] + growth[column]);
                    (value + change - value * shared) * shared.exp()
                }
                _ => value + change,
            };
        }
        self.restore_ties(specification, working, &mut moved);
        moved
    }
}
