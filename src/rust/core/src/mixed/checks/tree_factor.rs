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

    /// For `count` effects, with the information of the prior and of some `curvatures`, each along its path.
    /// `None` unless their sum is positive definite.
    pub fn of_curvatures<'c>(
        count: usize,
        curvatures: impl Iterator<Item = (&'c [usize], &'c Matrix)>,
    ) -> Option<Self> {
        let mut factor = Self::new(count);
        for (path, curvature) in curvatures {
            factor.add(path, |a, b| curvature[(a, b)]);
        }
        // Cholesky's elimination, from the leaves to the root, fills in no entry off the paths.
        for effect in (0..count).rev() {
            let row = &mut factor.rows[effect];
            row.diagonal = Some(row.diagonal.sqrt()).filter(|&pivot| pivot > 0.0 && pivot.is_finite())?;
            row.entries.iter_mut().for_each(|entry| *entry /= row.diagonal);
            let FactorRow { ancestors, entries, .. } = row.clone();
            factor.add(&ancestors, |a, b| -entries[a] * entries[b]);
        }
        Some(factor)
    }

    /// Adds a symmetric matrix along a `path`, to rows that are not yet factored.
    fn add(&mut self, path: &[usize], entry: impl Fn(usize, usize) -> f64) {
        for depth in 0..path.len() {
            let row = self.row(path, depth);
            row.diagonal += entry(depth, depth);
            row.entries.iter_mut().enumerate().for_each(|(k, sum)| *sum += entry(depth, k));
        }
    }

    /// The row of the effect at this `depth` of a `path`, with an entry for each ancestor.
    fn row(&mut self, path: &[usize], depth: usize) -> &mut FactorRow {
        let row = &mut self.rows[path[depth]];
        if row.ancestors.len() < depth {
            (row.ancestors, row.entries) = (path[..depth].to_vec(), vec![0.0; depth]);
        }
        row
    }

    /// Of the information.
    pub fn log_determinant(&self) -> f64 {
        2.0 * self.rows.iter().map(|row| row.diagonal.ln()).sum::<f64>()
    }

    /// The inverse of the information.
    pub fn covariance(&self) -> Matrix {
        let mut covariance = Matrix::identity(self.rows.len());
        for effect in 0..self.rows.len() {
            let column = self.solve(covariance.column(effect));
            covariance.column_mut(effect).copy_from_slice(&column);
        }
        covariance
    }

    /// Adds a `response` that has these `slopes` in the effects of a `path`, and this residual `variance`. Gives
    /// its error of prediction from the earlier responses, over that error's standard deviation.
    pub fn observe(&mut self, path: &[usize], slopes: &[f64], response: f64, variance: f64) -> f64 {
        let weight = variance.sqrt().recip();
        let mut slopes: Vec<f64> = slopes.iter().map(|slope| weight * slope).collect();
        let mut response = weight * response;
        for depth in (0..path.len()).rev() {
            let row = self.row(path, depth);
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
