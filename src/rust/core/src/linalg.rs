//! Dense matrices. faer does the work from the sizes at which it is the faster; below them a call's
//! overhead outweighs its arithmetic. Sizes that do not match are a bug, and fail.

use faer::linalg::matmul::matmul;
use faer::linalg::solvers::DenseSolveCore;
use faer::linalg::triangular_solve::{solve_lower_triangular_in_place, solve_upper_triangular_in_place};
use faer::{Accum, MatMut, MatRef, Par, Side};
use std::ops::{Index, IndexMut};

/// The measured sizes from which faer is the faster at factorising, inverting and multiplying.
const FAER_CHOLESKY: usize = 12;
const FAER_INVERSE: usize = 16;
const FAER_PRODUCT: usize = 32;

/// A pivot below this share of its diagonal's root leaves a step with too few good digits.
const SOUND_PIVOT: f64 = 1e-5;

/// The least scaled curvature that an uphill step divides by: the square of [`SOUND_PIVOT`].
const DAMPING: f64 = 1e-10;

/// A matrix stored by columns, as R stores it.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Matrix {
    rows: usize,
    columns: usize,
    values: Vec<f64>,
}

impl Index<(usize, usize)> for Matrix {
    type Output = f64;
    #[inline]
    fn index(&self, (row, column): (usize, usize)) -> &f64 {
        &self.values[column * self.rows + row]
    }
}

impl IndexMut<(usize, usize)> for Matrix {
    #[inline]
    fn index_mut(&mut self, (row, column): (usize, usize)) -> &mut f64 {
        &mut self.values[column * self.rows + row]
    }
}

impl Matrix {
    pub fn zeros(rows: usize, columns: usize) -> Self {
        Self { rows, columns, values: vec![0.0; rows * columns] }
    }

    pub fn identity(size: usize) -> Self {
        Self::from_fn(size, size, |i, j| f64::from(i == j))
    }

    pub fn from_fn(rows: usize, columns: usize, mut entry: impl FnMut(usize, usize) -> f64) -> Self {
        let mut values = Vec::with_capacity(rows * columns);
        for column in 0..columns {
            values.extend((0..rows).map(|row| entry(row, column)));
        }
        Self { rows, columns, values }
    }

    /// From its `values`, column after column.
    pub fn from_values(rows: usize, columns: usize, values: Vec<f64>) -> Self {
        assert_eq!(values.len(), rows * columns);
        Self { rows, columns, values }
    }

    /// A symmetric matrix from its lower triangle, packed as [`packed`] orders it.
    pub fn from_packed(size: usize, lower: &[f64]) -> Self {
        assert_eq!(lower.len(), triangle(size));
        Self::from_fn(size, size, |i, j| lower[packed(i, j)])
    }

    pub fn to_packed(&self) -> Vec<f64> {
        lower_pairs(self.rows).map(|entry| self[entry]).collect()
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn columns(&self) -> usize {
        self.columns
    }

    pub fn values(&self) -> &[f64] {
        &self.values
    }

    pub fn column(&self, column: usize) -> &[f64] {
        &self.values[column * self.rows..][..self.rows]
    }

    pub fn column_mut(&mut self, column: usize) -> &mut [f64] {
        &mut self.values[column * self.rows..][..self.rows]
    }

    pub fn columns_mut(&mut self) -> impl Iterator<Item = &mut [f64]> {
        self.values.chunks_mut(self.rows.max(1))
    }

    pub fn diagonal(&self) -> Vec<f64> {
        (0..self.rows).map(|i| self[(i, i)]).collect()
    }

    pub fn is_finite(&self) -> bool {
        self.values.iter().all(|x| x.is_finite())
    }

    pub fn transpose(&self) -> Self {
        Self::from_fn(self.columns, self.rows, |i, j| self[(j, i)])
    }

    /// The square submatrix on the given rows and columns.
    pub fn select(&self, indices: &[usize]) -> Self {
        Self::from_fn(indices.len(), indices.len(), |i, j| self[(indices[i], indices[j])])
    }

    pub fn scaled(&self, factor: f64) -> Self {
        Self::from_fn(self.rows, self.columns, |i, j| factor * self[(i, j)])
    }

    /// Row and column `i` multiplied by `factors[i]`.
    pub fn rescaled(&self, factors: &[f64]) -> Self {
        assert_eq!((self.rows, self.columns), (factors.len(), factors.len()));
        Self::from_fn(self.rows, self.columns, |i, j| factors[i] * self[(i, j)] * factors[j])
    }

    pub fn add_scaled(&mut self, factor: f64, other: &Self) {
        assert_eq!(self.rows, other.rows);
        add_scaled(&mut self.values, factor, &other.values);
    }

    /// Adds `factor` times the outer product of `vector` with itself.
    pub fn add_outer(&mut self, factor: f64, vector: &[f64]) {
        for (column, &x) in vector.iter().enumerate() {
            add_scaled(self.column_mut(column), factor * x, vector);
        }
    }

    pub fn apply(&self, vector: &[f64]) -> Vec<f64> {
        assert_eq!(vector.len(), self.columns);
        let mut result = vec![0.0; self.rows];
        for (column, &x) in vector.iter().enumerate() {
            add_scaled(&mut result, x, self.column(column));
        }
        result
    }

    pub fn quadratic_form(&self, vector: &[f64]) -> f64 {
        vector.iter().enumerate().map(|(j, x)| x * dot(self.column(j), vector)).sum()
    }

    pub fn times(&self, other: &Self) -> Self {
        assert_eq!(self.columns, other.rows);
        let mut result = Self::zeros(self.rows, other.columns);
        if self.rows * self.columns * other.columns >= FAER_PRODUCT.pow(3) {
            matmul(result.view_mut(), Accum::Replace, self.view(), other.view(), 1.0, Par::Seq);
            return result;
        }
        for j in 0..other.columns {
            for k in 0..self.columns {
                add_scaled(result.column_mut(j), other[(k, j)], self.column(k));
            }
        }
        result
    }

    /// `self * self'`, for many columns.
    pub fn gram(&self) -> Self {
        let mut product = Self::zeros(self.rows, self.rows);
        matmul(product.view_mut(), Accum::Replace, self.view(), self.view().transpose(), 1.0, Par::Seq);
        Self::from_fn(self.rows, self.rows, |i, j| product[(i.max(j), i.min(j))])
    }

    /// `self * inner * self'`.
    pub fn sandwich(&self, inner: &Self) -> Self {
        let product = self.times(inner).times(&self.transpose());
        Self::from_fn(self.rows, self.rows, |i, j| product[(i.max(j), i.min(j))])
    }

    fn view(&self) -> MatRef<'_, f64> {
        MatRef::from_column_major_slice(&self.values, self.rows, self.columns)
    }

    fn view_mut(&mut self) -> MatMut<'_, f64> {
        MatMut::from_column_major_slice_mut(&mut self.values, self.rows, self.columns)
    }

    /// The inverse of a general square matrix, if it has one.
    pub fn inverse(&self) -> Option<Self> {
        let inverse = self.view().partial_piv_lu().inverse();
        Some(Self::from_fn(self.rows, self.rows, |i, j| inverse[(i, j)])).filter(Self::is_finite)
    }

    pub fn determinant(&self) -> f64 {
        self.view().determinant()
    }

    /// Ascending eigenvalues and their vectors (columns) of a finite symmetric matrix.
    pub fn eigen(&self) -> Option<(Vec<f64>, Self)> {
        if self.rows == 0 {
            return Some((Vec::new(), Self::default()));
        }
        if !self.is_finite() {
            return None;
        }
        let eigen = self.view().self_adjoint_eigen(Side::Lower).ok()?;
        let values = (0..self.rows).map(|i| eigen.S()[i]).collect();
        Some((values, Self::from_fn(self.rows, self.rows, |i, j| eigen.U()[(i, j)])))
    }

    /// The lower Cholesky factor, if the matrix is positive definite.
    pub fn cholesky(&self) -> Option<Self> {
        let mut factor = self.clone();
        factor.factorise().then_some(factor)
    }

    /// Replaces the matrix by its lower Cholesky factor; false if it is not positive definite.
    pub fn factorise(&mut self) -> bool {
        assert_eq!(self.rows, self.columns);
        if self.rows >= FAER_CHOLESKY {
            let Ok(factor) = self.view().llt(Side::Lower) else { return false };
            self.view_mut().copy_from(factor.L());
            return self.is_finite();
        }
        for j in 0..self.rows {
            for i in j..self.rows {
                let rest = self[(i, j)] - (0..j).map(|k| self[(i, k)] * self[(j, k)]).sum::<f64>();
                if i > j {
                    self[(i, j)] = rest / self[(j, j)];
                    self[(j, i)] = 0.0;
                } else if rest > 0.0 && rest.is_finite() {
                    self[(j, j)] = rest.sqrt();
                } else {
                    return false;
                }
            }
        }
        true
    }

    /// Solves `L x = b` in place, for a lower triangle `L`.
    pub fn solve_lower(&self, b: &mut [f64]) {
        assert_eq!(b.len(), self.rows);
        for i in 0..self.rows {
            b[i] = (b[i] - (0..i).map(|k| self[(i, k)] * b[k]).sum::<f64>()) / self[(i, i)];
        }
    }

    /// Solves `L L' x = b` in place, for a Cholesky factor `L`.
    pub fn solve_factored(&self, b: &mut [f64]) {
        self.solve_lower(b);
        for i in (0..self.rows).rev() {
            b[i] = (b[i] - dot(&self.column(i)[i + 1..], &b[i + 1..])) / self[(i, i)];
        }
    }

    /// Solves `L L' X = B` in place, for a Cholesky factor `L`.
    pub fn solve_factored_columns(&self, b: &mut Self) {
        if self.rows < FAER_INVERSE {
            return b.columns_mut().for_each(|column| self.solve_factored(column));
        }
        solve_lower_triangular_in_place(self.view(), b.view_mut(), Par::Seq);
        solve_upper_triangular_in_place(self.view().transpose(), b.view_mut(), Par::Seq);
    }

    /// The inverse of a lower triangle.
    pub fn inverse_lower(&self) -> Self {
        let mut inverse = Self::identity(self.rows);
        inverse.columns_mut().for_each(|column| self.solve_lower(column));
        inverse
    }

    /// The inverse of `L L'`, for a Cholesky factor `L`.
    pub fn inverse_factored(&self) -> Self {
        let mut inverse = Self::identity(self.rows);
        self.solve_factored_columns(&mut inverse);
        inverse
    }

    /// The log-determinant of a triangle with a positive diagonal.
    pub fn log_diagonal(&self) -> f64 {
        (0..self.rows).map(|i| self[(i, i)].ln()).sum()
    }

    /// Newton's step for this curvature, made to point uphill: negative curvature counts by its
    /// size, and flat directions are damped. Zero if anything is not finite.
    pub fn solve_uphill(&self, gradient: &[f64]) -> Vec<f64> {
        let scale: Vec<f64> = self.diagonal().iter().map(|x| x.abs().sqrt()).collect();
        let is_sound = |factor: &Self| (0..self.rows).all(|i| factor[(i, i)] > SOUND_PIVOT * scale[i]);
        let mut step = vec![0.0; self.rows];
        if let Some(factor) = self.cholesky().filter(is_sound) {
            step.copy_from_slice(gradient);
            factor.solve_factored(&mut step);
        } else {
            let factors: Vec<f64> = scale.iter().map(|&s| if s > 0.0 { s.recip() } else { 0.0 }).collect();
            let (values, vectors) = self.rescaled(&factors).eigen().unwrap_or_default();
            for (k, value) in values.iter().enumerate() {
                let direction: Vec<f64> =
                    vectors.column(k).iter().zip(&factors).map(|(v, f)| v * f).collect();
                add_scaled(&mut step, dot(&direction, gradient) / value.abs().max(DAMPING), &direction);
            }
        }
        if !step.iter().all(|x| x.is_finite()) {
            step.fill(0.0);
        }
        step
    }
}

/// Where entry `(i, j)` of a symmetric matrix lies when its lower triangle is stored row by row.
#[inline]
pub fn packed(i: usize, j: usize) -> usize {
    triangle(i.max(j)) + i.min(j)
}

/// The number of entries in a triangle with `size` rows.
#[inline]
pub fn triangle(size: usize) -> usize {
    size * (size + 1) / 2
}

/// The entries `(i, j)`, `j <= i`, in [`packed`] order.
pub fn lower_pairs(size: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..size).flat_map(|i| (0..=i).map(move |j| (i, j)))
}

#[inline]
pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    assert_eq!(a.len(), b.len());
    a.iter().zip(b).map(|(x, y)| x * y).sum()
}

#[inline(always)]
pub fn add_scaled(target: &mut [f64], factor: f64, source: &[f64]) {
    assert_eq!(target.len(), source.len());
    for (t, s) in target.iter_mut().zip(source) {
        *t += factor * s;
    }
}

/// Adds `factor * a * b`, element by element.
#[inline(always)]
pub fn add_elementwise(target: &mut [f64], factor: f64, a: &[f64], b: &[f64]) {
    target.iter_mut().zip(a).zip(b).for_each(|((sum, a), b)| *sum += factor * a * b);
}

/// Sets `target` to `combine(a, b)`, element by element.
#[inline(always)]
pub fn set_elementwise(target: &mut [f64], a: &[f64], b: &[f64], combine: impl Fn(f64, f64) -> f64) {
    target.iter_mut().zip(a).zip(b).for_each(|((value, &a), &b)| *value = combine(a, b));
}

#[cfg(test)]
mod tests {
    use super::*;

    fn example() -> Matrix {
        Matrix::from_packed(3, &[4.0, 1.0, 3.0, -0.5, 0.25, 2.0])
    }

    #[test]
    fn three_inverses_agree() {
        let matrix = example();
        let inverses = [
            matrix.inverse().unwrap(),
            matrix.cholesky().unwrap().inverse_factored(),
            Matrix::from_fn(3, 3, |i, j| matrix.solve_uphill(Matrix::identity(3).column(j))[i]),
        ];
        for inverse in inverses {
            let mut residual = matrix.times(&inverse);
            residual.add_scaled(-1.0, &Matrix::identity(3));
            assert!(residual.values().iter().all(|x| x.abs() < 1e-13));
        }
    }

    #[test]
    fn large_and_small_matrices_are_inverted_alike() {
        for size in [FAER_CHOLESKY - 1, FAER_CHOLESKY, FAER_INVERSE, FAER_PRODUCT] {
            let matrix = Matrix::from_fn(size, size, |i, j| 0.6f64.powi(i.abs_diff(j) as i32));
            let factor = matrix.cholesky().unwrap();
            let mut residual = factor.times(&factor.transpose()).times(&factor.inverse_factored());
            residual.add_scaled(-1.0, &Matrix::identity(size));
            assert!(residual.values().iter().all(|x| x.abs() < 1e-13));
            assert!(matrix.scaled(-1.0).cholesky().is_none());
        }
    }

    #[test]
    #[should_panic(expected = "assertion")]
    fn mismatched_sizes_fail() {
        example().apply(&[1.0, 2.0]);
    }

    #[test]
    fn a_permutation_is_inverted() {
        let permutation = Matrix::from_fn(4, 4, |i, j| f64::from([0, 1, 3, 2][i] == j));
        assert_eq!(permutation.inverse(), Some(permutation.transpose()));
        assert_eq!(Matrix::zeros(2, 2).inverse(), None);
    }

    #[test]
    fn an_indefinite_matrix_has_no_factor_but_still_points_uphill() {
        let matrix = Matrix::from_packed(2, &[1.0, 2.0, 1.0]);
        assert!(matrix.cholesky().is_none());
        assert!(dot(&matrix.solve_uphill(&[1.0, -1.0]), &[1.0, -1.0]) > 0.0);
    }
}
