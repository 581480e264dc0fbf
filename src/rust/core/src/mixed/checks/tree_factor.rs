//! Recursive least squares for standard normal effects that are nested, by Givens rotations (Gentleman 1973).
//!
//! The effects form a tree, in which each comes after its ancestors, and an observation depends on the effects
//! along one *path* from the root. The information is `R' R`, where an effect's row of `R` has entries only for
//! itself and its ancestors. An observation therefore changes only the rows on its path.

use crate::linalg::Matrix;

/// An effect's row of `R`, with its entry of the rotated responses.
#[derive(Clone)]
struct FactorRow {
    /// Empty until an observation has reached the effect.
    ancestors: Vec<usize>,
    entries: Vec<f64>,
    diagonal: f64,
    response: f64,
}

pub struct TreeFactor {
    rows: Vec<FactorRow>,
}

impl TreeFactor {
    /// For `count` effects, before any observation.
    pub fn new(count: usize) -> Self {
        let prior = FactorRow { ancestors: Vec::new(), entries: Vec::new(), diagonal: 1.0, response: 0.0 };
        Self { rows: vec![prior; count] }
    }

    /// Adds a `response` that has these `slopes` in the effects of a `path`, and this residual `variance`. Gives
    /// its error of prediction from the earlier responses, over that error's standard deviation.
    pub fn observe(&mut self, path: &[usize], slopes: &[f64], response: f64, variance: f64) -> f64 {
        let weight = variance.sqrt().recip();
        let mut slopes: Vec<f64> = slopes.iter().map(|slope| weight * slope).collect();
        let mut response = weight * response;
        for (depth, &effect) in path.iter().enumerate().rev() {
            let row = &mut self.rows[effect];
            if row.ancestors.len() < depth {
                (row.ancestors, row.entries) = (path[..depth].to_vec(), vec![0.0; depth]);
            }
            let length = row.diagonal.hypot(slopes[depth]);
            let (cosine, sine) = (row.diagonal / length, slopes[depth] / length);
            row.diagonal = length;
            for (kept, new) in
                row.entries.iter_mut().zip(&mut slopes).chain([(&mut row.response, &mut response)])
            {
                (*kept, *new) = (cosine * *kept + sine * *new, cosine * *new - sine * *kept);
            }
        }
        response
    }

    /// The inverse of the information, times a `vector`.
    pub fn solve(&self, vector: &[f64]) -> Vec<f64> {
        let mut solution = vector.to_vec();
        for (effect, row) in self.rows.iter().enumerate().rev() {
            solution[effect] /= row.diagonal;
            for (&ancestor, entry) in row.ancestors.iter().zip(&row.entries) {
                solution[ancestor] -= entry * solution[effect];
            }
        }
        for (effect, row) in self.rows.iter().enumerate() {
            let known: f64 =
                row.ancestors.iter().zip(&row.entries).map(|(&k, entry)| entry * solution[k]).sum();
            solution[effect] = (solution[effect] - known) / row.diagonal;
        }
        solution
    }

    /// The covariance of the first `count` effects, which must begin every path.
    pub fn leading_covariance(&self, count: usize) -> Matrix {
        let entry = |i: usize, j: usize| match i == j {
            true => self.rows[i].diagonal,
            false => self.rows[i].entries.get(j).copied().unwrap_or(0.0),
        };
        let inverse = Matrix::from_fn(count, count, entry).inverse_lower();
        inverse.times(&inverse.transpose())
    }
}
