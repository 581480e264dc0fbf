//! The Gaussian distribution of the latent variables, and its derivatives by the locals.
//!
//! With `w` the precision times a deviation from the mean, the score of the mean is `w`, and the
//! score of a covariance is a multiple of `w w' - precision`.

use super::{Form, Layout};
use crate::linalg::{Matrix, add_scaled};
use crate::simd::Lanes;
use crate::special::LN_SQRT_2PI;
use crate::{Error, Result};

#[derive(Debug, Clone)]
pub struct Prior {
    pub covariance: Matrix,
    /// The lower Cholesky factor of the covariance.
    pub factor: Matrix,
    pub precision: Matrix,
    /// The log-density at the mean.
    pub log_density_at_mean: f64,
}

/// An entry off the diagonal stands in two places of the matrix.
fn share((a, b): (usize, usize)) -> f64 {
    if a == b { 0.5 } else { 1.0 }
}

impl Prior {
    /// `None` if a centred block is not positive definite.
    pub fn new(layout: &Layout, working: &[f64]) -> Option<Self> {
        let mut covariance = Matrix::identity(layout.dimension);
        for block in (0..layout.forms.len()).filter(|&block| layout.forms[block] == Form::Centred) {
            let start = layout.blocks[block].start;
            for (slot, row, column) in layout.entries(block) {
                for (a, b) in layout.repeats((start + row, start + column)) {
                    (covariance[(a, b)], covariance[(b, a)]) = (working[slot], working[slot]);
                }
            }
        }
        let factor = covariance.cholesky()?;
        let log_density_at_mean = -factor.log_diagonal() - layout.dimension as f64 * LN_SQRT_2PI;
        Some(Self { covariance, precision: factor.inverse_factored(), factor, log_density_at_mean })
    }

    /// As [`Prior::new`], with an error in place of `None`.
    pub fn required(layout: &Layout, working: &[f64]) -> Result<Self> {
        Self::new(layout, working).ok_or_else(|| {
            Error::Parameters("The random effects' covariance matrix is not positive definite.".into())
        })
    }

    /// Writes `w` to the first rows of `scores`, and adds the log-density to `log_density`.
    #[inline(always)]
    pub fn evaluate(&self, deviations: &Lanes, scores: &mut Lanes, log_density: &mut [f64]) {
        log_density.iter_mut().for_each(|value| *value += self.log_density_at_mean);
        for a in 0..self.precision.rows() {
            scores[a].fill(0.0);
            for b in (0..self.precision.rows()).filter(|&b| self.precision[(a, b)] != 0.0) {
                add_scaled(&mut scores[a], self.precision[(a, b)], &deviations[b]);
            }
            for ((value, w), deviation) in log_density.iter_mut().zip(&scores[a]).zip(&deviations[a]) {
                *value -= 0.5 * w * deviation;
            }
        }
    }

    /// Writes the covariances' scores to `scores`, after the rows that hold `w`.
    #[inline(always)]
    pub fn covariance_scores(&self, layout: &Layout, scores: &mut Lanes) {
        for (index, &entry) in layout.covariance_locals.iter().enumerate() {
            let share = share(entry);
            let precision = self.precision[entry];
            let (target, w) = scores.after(layout.dimension + index);
            target.fill(0.0);
            for (a, b) in layout.repeats(entry) {
                target
                    .iter_mut()
                    .zip(w(a))
                    .zip(w(b))
                    .for_each(|((value, a), b)| *value += share * (a * b - precision));
            }
        }
    }

    /// What a conditional covariance of two latent variables adds to the mean score of an `entry`.
    pub fn covariance_weight(&self, layout: &Layout, entry: (usize, usize), (c, d): (usize, usize)) -> f64 {
        share(entry)
            * layout.repeats(entry).map(|(a, b)| self.precision[(a, c)] * self.precision[(b, d)]).sum::<f64>()
    }

    /// Minus the second derivative by the locals `i >= j`, summed over cases of total weight `mass`.
    ///
    /// The result is linear in the scores, so `score` need only give their sums by local.
    pub fn curvature(
        &self,
        layout: &Layout,
        (i, j): (usize, usize),
        mass: f64,
        score: impl Fn(usize) -> f64,
    ) -> f64 {
        let p = &self.precision;
        let entry = |local: usize| layout.covariance_locals[local - layout.dimension];
        if i < layout.dimension {
            return mass * p[(i, j)];
        }
        let (a, b) = entry(i);
        if j < layout.dimension {
            let terms = layout.repeats((a, b)).map(|(a, b)| p[(j, a)] * score(b) + p[(j, b)] * score(a));
            return share((a, b)) * terms.sum::<f64>();
        }
        let (c, d) = entry(j);
        if !layout.blocks.iter().any(|block| block.contains(&a) && block.contains(&c)) {
            return 0.0;
        }
        let mass = mass * layout.repeats((a, b)).count() as f64;
        let product = |x: usize, y: usize| {
            let local = layout.covariance_local(x, y);
            local.map_or(0.0, |local| score(local) / share((x, y)) + mass * p[(x, y)])
        };
        let moments = p[(a, c)] * product(b, d)
            + p[(a, d)] * product(b, c)
            + p[(b, c)] * product(a, d)
            + p[(b, d)] * product(a, c);
        share((a, b)) * share((c, d)) * (moments - mass * (p[(a, c)] * p[(b, d)] + p[(a, d)] * p[(b, c)]))
    }
}
