//! The derivatives of the reported parameters by the working ones, and the chain rule that they give.

use super::Constraint;
use super::layout::{Layout, Slot};
use crate::information::Reparametrisation;
use crate::linalg::{Matrix, add_scaled, dot};
use crate::mixed::problem::Problem;
use crate::mixed::specification::Specification;
use crate::{Error, Result};

/// A row that keeps less than this share of its squared length is rounding error.
const DEPENDENT: f64 = 1e-20;

/// The free entries that do not vary at an estimate.
#[derive(Default)]
pub struct HeldEntries<'a> {
    /// For each free working entry, whether it stays where it is. Empty if none does.
    pub entries: &'a [bool],
    pub bounds: &'a [Constraint],
}

impl Layout {
    /// The derivative of reported entry `of` by working entry `by`.
    pub(super) fn derivative(
        &self,
        specification: &Specification,
        working: &[f64],
        of: usize,
        by: usize,
    ) -> f64 {
        match self.kind(of) {
            Slot::Odds if self.classes.weights().contains(&of) => self.weight_derivative(working, of, &[by]),
            // A covariance is a quadratic form in its factor's entries.
            Slot::Covariance { .. } if self.variable(of).is_some() => (0..working.len())
                .map(|other| self.second_derivative(specification, working, of, [by, other]) * working[other])
                .sum(),
            _ if of != by => 0.0,
            Slot::Coefficient { parameter, covariate: None } => {
                specification.transforms[parameter].slopes(working[of]).0
            }
            Slot::Residual => 2.0 * working[of],
            _ => 1.0,
        }
    }

    fn second_derivative(
        &self,
        specification: &Specification,
        working: &[f64],
        of: usize,
        by @ [first, second]: [usize; 2],
    ) -> f64 {
        use Slot::Covariance;
        let is_same_class = by.iter().all(|&slot| self.classes.owner(slot) == self.classes.owner(of));
        match (self.kind(of), self.kind(first), self.kind(second)) {
            (Slot::Odds, ..) if self.classes.weights().contains(&of) => {
                self.weight_derivative(working, of, &by)
            }
            (
                Covariance { row: a, column: b, .. },
                Covariance { row: i, column: k, .. },
                Covariance { row: j, column: l, .. },
            ) if self.variable(of).is_some() && k == l && is_same_class => {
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

    /// The second derivatives of reported entry `of` by the free working entries.
    pub(super) fn hessian(&self, specification: &Specification, working: &[f64], of: usize) -> Matrix {
        Matrix::from_fn(self.free.len(), self.free.len(), |i, j| {
            self.second_derivative(specification, working, of, [self.free[i].slot, self.free[j].slot])
        })
    }

    /// The first or second derivative of a class's weight, a softmax, `by` one or two log odds.
    fn weight_derivative(&self, working: &[f64], of: usize, by: &[usize]) -> f64 {
        let weights = self.classes.weights();
        if !by.iter().all(|slot| weights.contains(slot)) {
            return 0.0;
        }
        let shares = self.classes.shares(working);
        let share = |slot: usize| shares[slot - weights.start];
        let gap = |a: usize, b: usize| f64::from(a == b) - share(b);
        match *by {
            [a, b] => share(of) * (gap(of, a) * gap(of, b) - share(a) * gap(a, b)),
            _ => share(of) * gap(of, by[0]),
        }
    }

    /// The derivative of each free reported entry by the working entry in the same slot.
    pub fn diagonal_derivatives(&self, specification: &Specification, working: &[f64]) -> Vec<f64> {
        self.free.iter().map(|free| self.derivative(specification, working, free.slot, free.slot)).collect()
    }

    /// The change from working to reported derivatives, where the log-likelihood has this `gradient`.
    ///
    /// Where a covariance matrix is singular, some reported entries are functions of the others. Variances
    /// are kept in preference to covariances, and the rest are marked as held. So is a parameter on a bound.
    pub fn to_reported_derivatives(
        &self,
        problem: &Problem,
        working: &[f64],
        gradient: &[f64],
        held: HeldEntries,
    ) -> Result<Reparametrisation> {
        let specification = problem.specification;
        let count = self.free.len();
        let slot = |k: usize| self.free[k].slot;
        let is_moving =
            |&k: &usize| held.entries.get(k) != Some(&true) && !self.is_on_boundary(slot(k), working);
        let moving: Vec<usize> = (0..count).filter(is_moving).collect();
        let entry_row = |of: usize| -> Vec<f64> {
            moving.iter().map(|&by| self.derivative(specification, working, slot(of), slot(by))).collect()
        };

        // The new coordinates are the reported entries, with each bound's equation in place of its parameter.
        let bound_on = |k: usize| held.bounds.iter().find(|bound| bound.slot == slot(k));
        let row = |k: usize| match bound_on(k).map(|bound| bound.gradient(self, specification, working)) {
            Some(all) => moving.iter().map(|&by| all[by]).collect(),
            None => entry_row(k),
        };
        let rows: Vec<Vec<f64>> = (0..count).map(row).collect();
        let is_constrained = |k: &usize| !specification.free[slot(*k)] || bound_on(*k).is_some();
        let constrained_first =
            (0..count).filter(is_constrained).chain((0..count).filter(|k| !is_constrained(k)));
        let kept =
            if moving.len() == count { moving.clone() } else { independent_rows(&rows, constrained_first) };
        let mut jacobian = inverse_jacobian(&rows, &kept, &moving)
            .ok_or_else(|| Error::Numerical("A parameter has reached the edge of its range.".into()))?;

        let mut curvature = Matrix::zeros(count, count);
        for &k in &kept {
            let hessian = match bound_on(k) {
                Some(bound) => bound.hessian(self, specification, working),
                None => self.hessian(specification, working, slot(k)),
            };
            curvature.add_scaled(dot(jacobian.column(k), gradient), &hessian);
        }
        (0..count).filter(is_constrained).for_each(|k| jacobian.column_mut(k).fill(0.0));

        let reported: Vec<usize> = (0..count).filter(|&k| specification.free[slot(k)]).collect();
        let jacobian = Matrix::from_fn(count, reported.len(), |i, j| jacobian[(i, reported[j])]);
        let held: Vec<bool> = reported.iter().map(|k| !kept.contains(k) || is_constrained(k)).collect();
        let output = problem.basis.as_ref().map(|basis| {
            let completion = Matrix::from_fn(held.len(), held.len(), |i, j| match held[i] {
                true => moving
                    .iter()
                    .zip(entry_row(reported[i]))
                    .map(|(&by, slope)| slope * jacobian[(by, j)])
                    .sum(),
                false => f64::from(i == j),
            });
            let theta = self.to_reported(specification, working);
            basis.output(specification, &theta, &jacobian.transpose().apply(gradient), &completion, &held)
        });
        Ok(Reparametrisation { jacobian, curvature, held, output })
    }
}

/// The derivatives of the `moving` entries by the `kept` coordinates, whose `rows` are their derivatives by those
/// entries. All other cells are zero.
fn inverse_jacobian(rows: &[Vec<f64>], kept: &[usize], moving: &[usize]) -> Option<Matrix> {
    if kept.len() != moving.len() {
        return None;
    }
    // Rows are scaled to a largest entry of one, since the parameters' units may differ by many powers of ten.
    let sizes: Vec<f64> =
        kept.iter().map(|&i| rows[i].iter().fold(0.0, |most, x| x.abs().max(most))).collect();
    let inverse = Matrix::from_fn(kept.len(), kept.len(), |i, j| rows[kept[i]][j] / sizes[i]).inverse()?;
    let mut jacobian = Matrix::zeros(rows.len(), rows.len());
    for (j, &of) in kept.iter().enumerate() {
        moving.iter().enumerate().for_each(|(i, &by)| jacobian[(by, of)] = inverse[(i, j)] / sizes[j]);
    }
    Some(jacobian)
}

/// Those of the rows, taken in `order`, that are not combinations of earlier ones, by Gram-Schmidt.
fn independent_rows(rows: &[Vec<f64>], order: impl Iterator<Item = usize>) -> Vec<usize> {
    let mut kept = Vec::new();
    let mut basis: Vec<Vec<f64>> = Vec::new();
    for index in order {
        let mut rest = rows[index].clone();
        for earlier in &basis {
            let overlap = dot(&rest, earlier) / dot(earlier, earlier);
            add_scaled(&mut rest, -overlap, earlier);
        }
        if dot(&rest, &rest) > DEPENDENT * dot(&rows[index], &rows[index]) {
            kept.push(index);
            basis.push(rest);
        }
    }
    kept
}
