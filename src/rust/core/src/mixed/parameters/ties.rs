//! Fixed entries of a standardised block.
//!
//! A fixed variance or covariance is no single entry of the factor, but an equation between several.
//! Each equation is solved for one entry, which then follows the others.

use super::layout::{Layout, Slot};
use crate::information::Sums;
use crate::linalg::{Matrix, add_scaled, dot};
use crate::mixed::model::Specification;

/// Newton's method solves the equations, which are quadratic, to rounding in far fewer steps.
const STEPS: usize = 12;

/// The equations at one point, to first order.
struct Ties {
    /// The free entries whose reported values are fixed, and as many that follow the rest.
    tied: Vec<usize>,
    followers: Vec<usize>,
}

impl Layout {
    pub fn has_ties(&self, specification: &Specification) -> bool {
        self.free.iter().any(|free| !specification.free[free.slot])
    }

    fn tie_slopes(&self, specification: &Specification, working: &[f64], tied: usize) -> Vec<f64> {
        self.free.iter().map(|by| self.slope(specification, working, self.free[tied].slot, by.slot)).collect()
    }

    /// Each equation takes the entry that moves it most, so never one that is about to vanish.
    fn ties(&self, specification: &Specification, working: &[f64]) -> Ties {
        let mut ties = Ties { tied: Vec::new(), followers: Vec::new() };
        let mut rows: Vec<Vec<f64>> = Vec::new();
        let row_length = |k: usize| match self.kind(self.free[k].slot) {
            Slot::Covariance { block, row, .. } => {
                let own = self.entries(block).filter(|entry| entry.1 + self.blocks[block].start == row);
                own.map(|(slot, ..)| working[slot].powi(2)).sum::<f64>().sqrt()
            }
            Slot::Coefficient { .. } | Slot::Residual | Slot::Odds => 0.0,
        };
        for tied in (0..self.free.len()).filter(|&k| !specification.free[self.free[k].slot]) {
            let mut row = self.tie_slopes(specification, working, tied);
            for (earlier, &follower) in rows.iter().zip(&ties.followers) {
                let share = row[follower] / earlier[follower];
                add_scaled(&mut row, -share, earlier);
                row[follower] = 0.0;
            }
            let size = |k: usize| row[k].abs() * row_length(k).max(f64::MIN_POSITIVE.sqrt());
            if let Some(follower) =
                (0..row.len()).filter(|&k| row[k] != 0.0).max_by(|&a, &b| size(a).total_cmp(&size(b)))
            {
                ties.tied.push(tied);
                ties.followers.push(follower);
                rows.push(row);
            }
        }
        ties
    }

    /// The slopes of the equations (columns), and the inverse of those by the followers.
    fn linearised(
        &self,
        specification: &Specification,
        working: &[f64],
        ties: &Ties,
    ) -> Option<(Vec<Vec<f64>>, Matrix)> {
        let slopes: Vec<_> =
            ties.tied.iter().map(|&tied| self.tie_slopes(specification, working, tied)).collect();
        let inverse =
            Matrix::from_fn(slopes.len(), slopes.len(), |i, j| slopes[i][ties.followers[j]]).inverse()?;
        Some((slopes, inverse))
    }

    /// The derivatives along the equations. The followers' rows and columns are zero.
    pub fn along_ties(&self, specification: &Specification, working: &[f64], mut sums: Sums) -> Sums {
        if !self.has_ties(specification) {
            return sums;
        }
        let ties = self.ties(specification, working);
        let Some((slopes, inverse)) = self.linearised(specification, working, &ties) else { return sums };
        let pulls: Vec<f64> = ties.followers.iter().map(|&k| sums.gradient[k]).collect();
        let mut jacobian = Matrix::identity(self.free.len());
        for (i, &tied) in ties.tied.iter().enumerate() {
            sums.observed
                .add_scaled(dot(inverse.column(i), &pulls), &self.bends(specification, working, tied));
            for (j, &follower) in ties.followers.iter().enumerate() {
                (0..self.free.len()).for_each(|k| jacobian[(follower, k)] -= inverse[(j, i)] * slopes[i][k]);
            }
        }
        ties.followers.iter().for_each(|&k| jacobian.column_mut(k).fill(0.0));
        sums.by(&jacobian)
    }

    /// Moves the followers in `moved` until the fixed entries are what they were `before`; NaN if they cannot be.
    pub fn restore_ties(&self, specification: &Specification, before: &[f64], moved: &mut [f64]) {
        if !self.has_ties(specification) {
            return;
        }
        let (ties, wanted) = (self.ties(specification, before), self.to_reported(specification, before));
        for step in 1..=STEPS {
            let now = self.to_reported(specification, moved);
            let misses: Vec<f64> =
                ties.tied.iter().map(|&k| self.free[k].slot).map(|slot| wanted[slot] - now[slot]).collect();
            let changes =
                self.linearised(specification, moved, &ties).map(|(_, inverse)| inverse.apply(&misses));
            for (j, &follower) in ties.followers.iter().enumerate() {
                let (slot, change) =
                    (self.free[follower].slot, changes.as_ref().map_or(f64::NAN, |changes| changes[j]));
                let is_unsettled = step == STEPS
                    && change.abs() > f64::EPSILON.sqrt() * (moved[slot].abs() + before[slot].abs());
                moved[slot] += if is_unsettled { f64::NAN } else { change };
            }
        }
    }
}
