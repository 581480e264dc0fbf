//! A small symmetric matrix in each lane, as a packed lower triangle, and its Cholesky factor.

use super::Lanes;
use crate::linalg::{add_elementwise, lower_pairs, packed};

#[inline(always)]
fn divide(target: &mut [f64], by: &[f64]) {
    target.iter_mut().zip(by).for_each(|(value, by)| *value /= by);
}

impl Lanes {
    /// In place. The last row is NaN in the lanes that are not positive definite.
    #[inline(always)]
    pub fn factorise(&mut self, size: usize) {
        for (i, j) in lower_pairs(size) {
            let (entry, earlier) = self.after(packed(i, j));
            for k in 0..j {
                add_elementwise(entry, -1.0, earlier(packed(i, k)), earlier(packed(j, k)));
            }
            if i > j {
                divide(entry, earlier(packed(j, j)));
            } else {
                for pivot in entry {
                    *pivot = if (*pivot > 0.0) & (*pivot < f64::INFINITY) { pivot.sqrt() } else { f64::NAN };
                }
            }
        }
    }

    /// Solves `L x = b` in place, where these are the factors `L`.
    #[inline(always)]
    pub fn solve_lower(&self, b: &mut Self) {
        for i in 0..b.rows() {
            let (row, earlier) = b.after(i);
            for k in 0..i {
                add_elementwise(row, -1.0, &self[packed(i, k)], earlier(k));
            }
            divide(row, &self[packed(i, i)]);
        }
    }

    /// Solves `L' x = b` in place.
    #[inline(always)]
    pub fn solve_upper(&self, b: &mut Self) {
        for i in (0..b.rows()).rev() {
            divide(&mut b[i], &self[packed(i, i)]);
            for k in 0..i {
                let (solved, row) = b.two_rows(i, k);
                add_elementwise(row, -1.0, &self[packed(i, k)], solved);
            }
        }
    }
}
