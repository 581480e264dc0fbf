//! The derivatives of the reported parameters by the working ones.

use super::layout::{Layout, Slot};
use crate::information::Reparametrisation;
use crate::linalg::{Matrix, add_scaled, dot};
use crate::mixed::model::{Problem, Specification};
use crate::{Error, Result};

/// A row that keeps less than this share of its squared length is rounding error.
const DEPENDENT: f64 = 1e-20;

impl Layout {
    /// The derivative of reported entry `of` by working entry `by`.
    pub(super) fn slope(&self, specification: &Specification, working: &[f64], of: usize, by: usize) -> f64 {
        match self.kind(of) {
            Slot::Odds if self.classes.weights().contains(&of) => self.of_weight(working, of, &[by]),
            Slot::Covariance { .. } if self.variable(of).is_some() => (0..working.len())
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
        let is_own = |slot: usize| self.classes.owner(slot) == self.classes.owner(of);
        match (self.kind(of), self.kind(first), self.kind(second)) {
            (Slot::Odds, ..) if self.classes.weights().contains(&of) => {
                self.of_weight(working, of, &[first, second])
            }
            (
                Covariance { row: a, column: b, .. },
                Covariance { row: i, column: k, .. },
                Covariance { row: j, column: l, .. },
            ) if self.variable(of).is_some() && k == l && is_own(first) && is_own(second) => {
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

    /// The first or second derivative of a class's weight, `by` one or two working entries.
    fn of_weight(&self, working: &[f64], of: usize, by: &[usize]) -> f64 {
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

    /// The derivative of each free reported entry by its own working entry.
    pub fn own_slopes(&self, specification: &Specification, working: &[f64]) -> Vec<f64> {
        self.free.iter().map(|free| self.slope(specification, working, free.slot, free.slot)).collect()
    }

    /// The change from working to reported derivatives, where the log-likelihood has this `gradient` and
    /// some working entries are `held`.
    ///
    /// On the boundary some reported entries are functions of the others. Variances are kept in
    /// preference to covariances; the rest are marked as held.
    pub fn reparametrisation(
        &self,
        problem: &Problem,
        (working, gradient): (&[f64], &[f64]),
        held: &[bool],
    ) -> Result<Reparametrisation> {
        let (specification, count) = (problem.specification, self.free.len());
        let slot = |index: usize| self.free[index].slot;
        let moving: Vec<usize> =
            (0..count).filter(|&i| !held[i] && !self.is_on_boundary(slot(i), working)).collect();
        let slopes = |of: usize| -> Vec<f64> {
            moving.iter().map(|&by| self.slope(specification, working, slot(of), slot(by))).collect()
        };
        let rows: Vec<Vec<f64>> = (0..count).map(slopes).collect();
        // Tied entries are coordinates like the others, but are not reported.
        let (reported, tied): (Vec<usize>, Vec<usize>) =
            (0..count).partition(|&i| specification.free[slot(i)]);
        let kept = match moving.len() == count {
            true => moving.clone(),
            false => independent_rows(&rows, tied.iter().chain(&reported).copied()),
        };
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
            curvature.add_scaled(dot(jacobian.column(of), gradient), &self.bends(specification, working, of));
        }
        let jacobian = Matrix::from_fn(count, reported.len(), |i, j| jacobian[(i, reported[j])]);
        let held: Vec<bool> = reported.iter().map(|i| !kept.contains(i)).collect();
        let output = problem.basis.as_ref().map(|basis| {
            let completion = Matrix::from_fn(held.len(), held.len(), |i, j| match held[i] {
                true => {
                    moving.iter().zip(&rows[reported[i]]).map(|(&by, slope)| slope * jacobian[(by, j)]).sum()
                }
                false => f64::from(i == j),
            });
            let point =
                (&self.to_reported(specification, working)[..], &jacobian.transpose().apply(gradient)[..]);
            basis.output(specification, point, &completion, &held)
        });
        Ok(Reparametrisation { jacobian, curvature, held, output })
    }

    /// The second derivatives of the reported value of a free entry, by the free entries.
    pub(super) fn bends(&self, specification: &Specification, working: &[f64], of: usize) -> Matrix {
        let slot = |index: usize| self.free[index].slot;
        Matrix::from_fn(self.free.len(), self.free.len(), |i, j| {
            self.bend(specification, working, slot(of), (slot(i), slot(j)))
        })
    }
}

/// Those of the rows, taken in `order`, that are not combinations of earlier ones, by Gram-Schmidt.
fn independent_rows(rows: &[Vec<f64>], order: impl Iterator<Item = usize>) -> Vec<usize> {
    let (mut kept, mut basis) = (Vec::new(), Vec::<Vec<f64>>::new());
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
