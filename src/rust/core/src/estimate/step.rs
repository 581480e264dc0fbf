//! Newton's step towards a maximum of the likelihood. Where the likelihood is not concave, the curvature's
//! eigenvalues are replaced by their absolute values (Nocedal and Wright 2006, section 3.4).

use crate::Result;
use crate::information::{FLATTEST, Noise, Rank, Sums, not_finite};
use crate::linalg::{Matrix, add_scaled, dot};

/// At a saddle the gradient vanishes, so the way out needs a length of its own, in standard errors.
const ESCAPE: f64 = 0.2;

/// Where the likelihood is not concave, a small curvature says little of how far to go. Steps then take
/// at least this share of the centred scores' information for it. Without centring, no step could gain more than
/// twice the number of subjects.
const SCORES_FLOOR: f64 = 0.5;

/// No step trusts a curvature below this many times its numerical error.
const NOISE_FLOOR: f64 = 3.0;

#[derive(Debug, Clone)]
pub struct NewtonStep {
    pub direction: Vec<f64>,
    /// The step's length in standard errors.
    pub size: f64,
    /// The inverse of the curvature that was used.
    pub covariance: Matrix,
    pub is_concave: bool,
    /// How many directions were left alone, held entries included.
    pub flat_directions: usize,
}

impl NewtonStep {
    /// Flat directions are left alone, and those that curve upwards are followed.
    pub fn new(sums: &Sums, noise: &dyn Noise) -> Result<Self> {
        Rank::new(sums, noise, &Matrix::identity(sums.gradient.len()), false)
            .and_then(|rank| Self::beside(sums, &rank, noise))
            .ok_or_else(not_finite)
    }

    /// For a rough search: far cheaper, with no regard for rank or saddles and no `covariance`.
    pub fn rough(sums: &Sums) -> Self {
        let direction = sums.observed.solve_uphill(&sums.gradient);
        let size = dot(&direction, &sums.gradient).sqrt();
        Self {
            direction,
            size,
            covariance: Matrix::default(),
            flat_directions: 0,
            is_concave: sums.observed.cholesky().is_some(),
        }
    }

    /// The step in the directions that are not flat.
    fn beside(sums: &Sums, rank: &Rank, noise: &dyn Noise) -> Option<Self> {
        let count = sums.gradient.len();
        let mut step = Self {
            direction: vec![0.0; count],
            size: 0.0,
            covariance: Matrix::zeros(count, count),
            is_concave: true,
            flat_directions: rank.observed.directions.len(),
        };
        let spectrum = rank.observed.spectrum_beside(&sums.observed.rescaled(&rank.factors))?;
        let is_saddle = spectrum.iter().any(|&(value, _)| value < -FLATTEST);
        for (value, vector) in spectrum {
            let along = rank.unscaled(&vector);
            let spread =
                || sums.score.quadratic_form(&along) - dot(&along, &sums.gradient).powi(2) / sums.subjects;
            let floor = if is_saddle { SCORES_FLOOR * spread() } else { 0.0 };
            let errors =
                (0..noise.sources()).map(|source| noise.observed_error(source, &along, &along).powi(2));
            let curvature =
                value.abs().max(FLATTEST).max(floor).max(NOISE_FLOOR * errors.sum::<f64>().sqrt());
            let unit: Vec<f64> = along.iter().map(|v| v / curvature.sqrt()).collect();
            let mut length = dot(&unit, &sums.gradient);
            if value < -FLATTEST {
                length = length.abs().max(ESCAPE).copysign(length);
                step.is_concave = false;
            }
            add_scaled(&mut step.direction, length, &unit);
            step.covariance.add_outer(1.0, &unit);
            step.size = step.size.hypot(length);
        }
        step.size.is_finite().then_some(step)
    }

    pub fn shortened(&self, share: f64) -> Vec<f64> {
        self.direction.iter().map(|change| share * change).collect()
    }
}
