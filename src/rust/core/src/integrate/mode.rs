//! A mode of an integrand, and the affine change of variables that standardises the integrand there.

use crate::linalg::{Matrix, add_scaled};
use crate::simd::Lanes;
use crate::special::LN_SQRT_2PI;

#[derive(Debug, Clone)]
pub struct Mode {
    pub location: Vec<f64>,
    /// The lower Cholesky factor of the curvature: minus the Hessian of the log-density.
    pub factor: Matrix,
    /// Minus infinity if no point was finite.
    pub log_density: f64,
}

impl Mode {
    /// Laplace's approximation to the log of the integral around the mode.
    pub fn log_mass(&self) -> f64 {
        self.log_density + self.location.len() as f64 * LN_SQRT_2PI - self.factor.log_diagonal()
    }

    /// The squared distance to a point, in this mode's standard deviations.
    pub fn distance(&self, point: &[f64]) -> f64 {
        let along = |j: usize| {
            (j..point.len()).map(|i| self.factor[(i, j)] * (point[i] - self.location[i])).sum::<f64>()
        };
        (0..point.len()).map(|j| along(j).powi(2)).sum()
    }
}

/// An affine map, from the nodes `z` of a rule to the points `centre + root z`.
#[derive(Debug, Clone)]
pub struct Frame {
    pub centre: Vec<f64>,
    pub root: Matrix,
}

impl Frame {
    pub fn identity(dimension: usize) -> Self {
        Self { centre: vec![0.0; dimension], root: Matrix::identity(dimension) }
    }

    /// The frame in which a Gaussian with this Cholesky factor of its precision is standard.
    pub fn new(centre: &[f64], precision_factor: &Matrix) -> Self {
        Self { centre: centre.to_vec(), root: precision_factor.inverse_lower().transpose() }
    }

    /// Writes the points for these `lanes` of `z` to the first rows of `points`.
    #[inline(always)]
    pub fn place(&self, z: &Lanes, lanes: std::ops::Range<usize>, points: &mut Lanes) {
        for (a, &centre) in self.centre.iter().enumerate() {
            points[a].fill(centre);
            for b in (0..self.centre.len()).filter(|&b| self.root[(a, b)] != 0.0) {
                add_scaled(&mut points[a], self.root[(a, b)], &z[b][lanes.clone()]);
            }
        }
    }
}
