//! A small symmetric matrix in each lane, as a packed lower triangle, and its Cholesky factor.

use super::Lanes;
use crate::linalg::{lower_pairs, packed};

#[inline(always)]
fn subtract_products(target: &mut [f64], a: &[f64], b: &[f64]) {
    target.iter_mut().zip(a).zip(b).for_each(|((own, a), b)| *own -= a * b);
}

#[inline(always)]
fn divide(target: &mut [f64], by: &[f64]) {
    target.iter_mut().zip(by).for_each(|(own, by)| *own /= by);
}

impl Lanes {
    /// In place. The last row is NaN in the lanes that are not positive definite.
    #[inline(always)]
    pub fn factorise(&mut self, size: usize) {
        for (i, j) in lower_pairs(size) {
            let (entry, earlier) = self.after(packed(i, j));
            for k in 0..j {
                subtract_products(entry, earlier(packed(i, k)), earlier(packed(j, k)));
            }
            if i > j {
                divide(entry, earlier(packed(j, j)));
            } else {
                for own in entry {
                    *own = if (*own > 0.0) & (*own < f64::INFINITY) { own.sqrt() } else { f64::NAN };
                }
            }
        }
    }

    /// Solves `L x = b` in place, where these are the factors `L`.
    #[inline(always)]
    pub fn solve_lower(&self, b: &mut Self) {
        for i in 0..b.rows() {
            let (own, earlier) = b.after(i);
            for k in 0..i {
                subtract_products(own, &self[packed(i, k)], earlier(k));
            }
            divide(own, &self[packed(i, i)]);
        }
    }

    /// Likewise for `L' x = b`.
    #[inline(always)]
    pub fn solve_upper(&self, b: &mut Self) {
        for i in (0..b.rows()).rev() {
            divide(&mut b[i], &self[packed(i, i)]);
            for k in 0..i {
                let (solved, own) = b.two_rows(i, k);
                subtract_products(own, &self[packed(i, k)], solved);
            }
        }
    }
}
