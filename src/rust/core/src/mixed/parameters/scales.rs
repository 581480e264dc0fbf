//! Moving between the reported parameters and the working ones of a [`Layout`].

use crate::information::Reparametrisation;
use crate::linalg::{Matrix, add_scaled, dot};
use crate::mixed::model::Problem;
use crate::mixed::model::Specification;
use crate::mixed::parameters::Prior;
use crate::mixed::parameters::{Form, Layout, Slot, multiplier};
use crate::transform::Transform;
use crate::{Error, Result};

/// A correlation this close to one (in 1 - r²) is one.
const SINGULAR: f64 = 1e-10;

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
    let negligible =
        |i: usize, j: usize| rest[(i, j)].abs() <= 1e-5 * (covariance[(i, i)] * covariance[(j, j)]).sqrt();
    order.iter().all(|&i| order.iter().all(|&j| negligible(i, j))).then_some(factor)
}

impl Layout {
    /// Centred, except for blocks that are singular at `reported`.
    pub fn for_values(specification: &Specification, reported: &[f64]) -> Self {
        let centred = Self::new(specification, vec![Form::Centred; specification.blocks.len()]);
        let form = |block: usize| {
            let covariance = centred.matrix(block, reported, true);
            let weights: Vec<f64> =
                covariance.diagonal().iter().map(|&v| if v > 0.0 { v.recip() } else { 0.0 }).collect();
            let is_regular =
                |factor: Matrix| (0..weights.len()).all(|i| factor[(i, i)].powi(2) * weights[i] > SINGULAR);
            if covariance.cholesky().is_some_and(is_regular) {
                Form::Centred
            } else {
                Form::Standardised(pivot_order(&covariance, &weights))
            }
        };
        Self::new(specification, (0..specification.blocks.len()).map(form).collect())
    }

    /// Whether a block's held entries, if any, stay held when it is standardised.
    pub fn can_standardise(&self, specification: &Specification, block: usize) -> bool {
        let free = || self.entries(block).map(|(slot, ..)| specification.free[slot]);
        free().all(|free| free) || free().all(|free| !free)
    }

    pub fn to_working(&self, specification: &Specification, reported: &[f64]) -> Result<Vec<f64>> {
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
            let Form::Standardised(order) = form else { continue };
            let factor = pivoted_factor(&self.matrix(block, reported, true), order).ok_or_else(|| {
                Error::Parameters(
                    "The variances and covariances of a block do not form a covariance matrix.".into(),
                )
            })?;
            if !self.can_standardise(specification, block) {
                return Err(Error::Parameters(
                    "A correlated block with some entries fixed cannot have a variance of zero or a correlation of one."
                        .into(),
                ));
            }
            self.store(block, &factor, &mut working);
        }
        Ok(working)
    }

    pub fn to_reported(&self, specification: &Specification, working: &[f64]) -> Vec<f64> {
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
        (0..self.forms.len()).filter(|&block| matches!(self.forms[block], Form::Standardised(_)))
    }

    /// The matrix that turns the latent variables' deviations into random effects.
    pub fn latent_to_effects(&self, working: &[f64]) -> Matrix {
        let mut map = Matrix::identity(self.dimension);
        for block in self.standardised_blocks() {
            let start = self.blocks[block].start;
            self.entries(block)
                .for_each(|(slot, row, column)| map[(start + row, start + column)] = working[slot]);
        }
        map
    }

    /// A matrix that times its transpose is the covariance of all the random effects.
    pub fn effects_root(specification: &Specification, reported: &[f64]) -> Result<Matrix> {
        let layout = Self::for_values(specification, reported);
        let working = layout.to_working(specification, reported)?;
        Ok(layout.latent_to_effects(&working).times(&Prior::required(&layout, &working)?.factor))
    }

    /// Whether the slot is a residual standard deviation, or on the diagonal of a factor.
    pub fn is_root(&self, slot: usize) -> bool {
        match self.slots[slot] {
            Slot::Covariance { row, column, .. } => row == column && self.variable_of[slot].is_some(),
            kind => kind == Slot::Residual,
        }
    }

    /// Whether the slot is a variance of a centred block.
    pub fn is_variance(&self, slot: usize) -> bool {
        matches!(self.slots[slot], Slot::Covariance { row, column, .. } if row == column)
            && !self.is_root(slot)
    }

    /// Whether the slot is in a factor's column, or is a standard deviation, that has vanished.
    pub fn is_on_boundary(&self, slot: usize, working: &[f64]) -> bool {
        let root = match self.slots[slot] {
            Slot::Covariance { block, column, .. } => {
                self.slots.iter().position(|&other| other == Slot::Covariance { block, row: column, column })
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
        const REACH: f64 = 1.6;
        let transforms = &problem.specification.transforms;
        let mut longest: f64 = 0.0;
        for parameter in (0..transforms.len()).filter(|&j| transforms[j] != Transform::Identity) {
            let own =
                |slot| matches!(self.slots[slot], Slot::Coefficient { parameter: j, .. } if j == parameter);
            let moves: Vec<_> = self.free.iter().zip(step).filter(|(free, _)| own(free.slot)).collect();
            let varies = moves.iter().any(|(free, _)| free.covariate.is_some());
            for subject in 0..if varies { problem.subjects() } else { 1 } {
                let terms =
                    moves.iter().map(|(free, change)| *change * multiplier(problem, free.covariate, subject));
                longest = longest.max(terms.sum::<f64>().abs());
            }
        }
        for (free, change) in self.free.iter().zip(step).filter(|(free, _)| self.is_variance(free.slot)) {
            longest = longest.max((change / working[free.slot]).abs());
        }
        (REACH / longest).min(1.0)
    }

    /// The working vector after a step of the free entries. Centred variances move on the log scale,
    /// and take their covariances along, so that long steps stay in the parameter space.
    pub fn moved(&self, working: &[f64], step: &[f64]) -> Vec<f64> {
        let mut moved = working.to_vec();
        let mut growth = vec![0.0; self.random.len()];
        for (free, &change) in self.free.iter().zip(step) {
            let value = working[free.slot];
            moved[free.slot] = match self.slots[free.slot] {
                Slot::Covariance { row, .. } if self.is_variance(free.slot) => {
                    growth[row] = change / value;
                    value * growth[row].exp()
                }
                Slot::Covariance { row, column, .. } if self.variable_of[free.slot].is_none() => {
                    let shared = 0.5 * (growth[row] + growth[column]);
                    (value + change - value * shared) * shared.exp()
                }
                _ => value + change,
            };
        }
        moved
    }

    /// The derivative of reported entry `of` by working entry `by`.
    fn slope(&self, specification: &Specification, working: &[f64], of: usize, by: usize) -> f64 {
        match self.slots[of] {
            Slot::Covariance { .. } if self.variable_of[of].is_some() => (0..working.len())
                .map(|other| self.bend(specification, working, of, (by, other)) * working[other])
                .sum(),
            _ if of != by => 0.0,
            Slot::Coefficient { parameter, covariate: None } => {
                specification.transforms[parameter].slopes(working[of]).0
            }
            Slot::Residual => 2.0 * working[of],
            _ => 1.0,
        }
    }

    /// The second derivative of reported entry `of` by two working entries.
    fn bend(
        &self,
        specification: &Specification,
        working: &[f64],
        of: usize,
        (first, second): (usize, usize),
    ) -> f64 {
        use Slot::Covariance;
        match (self.slots[of], self.slots[first], self.slots[second]) {
            (
                Covariance { row: a, column: b, .. },
                Covariance { row: i, column: k, .. },
                Covariance { row: j, column: l, .. },
            ) if self.variable_of[of].is_some() && k == l => {
                f64::from((i, j) == (a, b)) + f64::from((j, i) == (a, b))
            }
            _ if of != first || of != second => 0.0,
            (Slot::Coefficient { parameter, covariate: None }, ..) => {
                specification.transforms[parameter].slopes(working[of]).1
            }
            (Slot::Residual, ..) => 2.0,
            _ => 0.0,
        }
    }

    /// The derivative of each free reported entry by its own working entry.
    pub fn own_slopes(&self, specification: &Specification, working: &[f64]) -> Vec<f64> {
        self.free.iter().map(|free| self.slope(specification, working, free.slot, free.slot)).collect()
    }

    /// The change from working to reported derivatives, where the log-likelihood has this `gradient`.
    ///
    /// On the boundary some reported entries are functions of the others. Variances are kept in
    /// preference to covariances; the rest are marked as held.
    pub fn reparametrisation(
        &self,
        specification: &Specification,
        working: &[f64],
        gradient: &[f64],
    ) -> Result<Reparametrisation> {
        let count = self.free.len();
        let slot = |index: usize| self.free[index].slot;
        let moving: Vec<usize> = (0..count).filter(|&i| !self.is_on_boundary(slot(i), working)).collect();
        let slopes = |of: usize| -> Vec<f64> {
            moving.iter().map(|&by| self.slope(specification, working, slot(of), slot(by))).collect()
        };
        let rows: Vec<Vec<f64>> = (0..count).map(slopes).collect();
        let kept = if moving.len() == count { moving.clone() } else { independent_rows(&rows) };
        // Rows are scaled to length one, since the parameters' units may differ by many powers of ten.
        let lengths: Vec<f64> =
            kept.iter().map(|&i| rows[i].iter().fold(0.0, |most, x| x.abs().max(most))).collect();
        let inverse = Some(Matrix::from_fn(kept.len(), moving.len(), |i, j| rows[kept[i]][j] / lengths[i]))
            .filter(|_| kept.len() == moving.len())
            .and_then(|slopes| slopes.inverse())
            .ok_or_else(|| Error::Numerical("A parameter has reached the edge of its range.".into()))?;
        let mut jacobian = Matrix::zeros(count, count);
        for (j, &of) in kept.iter().enumerate() {
            moving.iter().enumerate().for_each(|(i, &by)| jacobian[(by, of)] = inverse[(i, j)] / lengths[j]);
        }
        let mut curvature = Matrix::zeros(count, count);
        for &of in &kept {
            let bend = |i: usize, j: usize| self.bend(specification, working, slot(of), (slot(i), slot(j)));
            curvature.add_scaled(dot(jacobian.column(of), gradient), &Matrix::from_fn(count, count, bend));
        }
        Ok(Reparametrisation { jacobian, curvature, held: (0..count).map(|i| !kept.contains(&i)).collect() })
    }
}

/// The rows that are not combinations of earlier ones, by Gram-Schmidt.
fn independent_rows(rows: &[Vec<f64>]) -> Vec<usize> {
    let (mut kept, mut basis) = (Vec::new(), Vec::<Vec<f64>>::new());
    for (index, row) in rows.iter().enumerate() {
        let mut rest = row.clone();
        for earlier in &basis {
            let overlap = dot(&rest, earlier) / dot(earlier, earlier);
            add_scaled(&mut rest, -overlap, earlier);
        }
        if dot(&rest, &rest) > 1e-20 * dot(row, row) {
            kept.push(index);
            basis.push(rest);
        }
    }
    kept
}
