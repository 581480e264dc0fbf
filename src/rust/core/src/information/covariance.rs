//! The covariance of the estimates under each estimator, and the numerical error of its standard errors.

use super::rank::{FLATTEST, NullSpace};
use super::{Noise, Rank, Reparametrisation, Sums, not_finite};
use crate::Result;
use crate::linalg::{Matrix, dot};
use rayon::prelude::*;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Estimator {
    Score,
    Observed,
    Centered,
    Sandwich,
}

impl Estimator {
    pub const ALL: [Self; 4] = [Self::Score, Self::Observed, Self::Centered, Self::Sandwich];
}

#[derive(Debug, Clone)]
pub struct Covariance {
    /// Meaningful only between parameters that are not undetermined.
    pub matrix: Matrix,
    pub undetermined: Vec<bool>,
    /// The numerical error of each standard error, as a fraction of it.
    pub relative_error: Vec<f64>,
}

#[derive(Debug, Clone)]
pub struct Covariances {
    /// In the order of [`Estimator::ALL`].
    pub by_estimator: [Covariance; 4],
    /// Parameters along which the likelihood is flat.
    pub unidentified: Vec<bool>,
    /// Parameters along which it curves upwards.
    pub not_concave: Vec<bool>,
    pub is_noise_limited: bool,
    /// The largest numerical error of an estimate, in standard errors.
    pub estimate_error: f64,
    /// Each source's part in the squared relative errors of the score and observed standard errors.
    pub variance_shares: Vec<f64>,
}

impl Covariance {
    /// The inverse beside the null space, and the directions of negative curvature.
    fn invert(information: &Matrix, rank: &Rank, null: &NullSpace) -> Option<(Self, Vec<bool>)> {
        let count = information.rows();
        let (mut matrix, mut negative) = (Matrix::zeros(count, count), vec![false; count]);
        let mut undetermined = null.involves(count);
        for (value, vector) in null.spectrum_beside(&information.rescaled(&rank.factors))? {
            if value > FLATTEST {
                matrix.add_outer(value.recip(), &rank.unscaled(&vector));
            } else {
                // Away from a maximum no standard error means anything.
                undetermined.fill(true);
                negative
                    .iter_mut()
                    .zip(&vector)
                    .for_each(|(flag, weight)| *flag |= weight * weight > 0.5 / count as f64);
            }
        }
        Some((Self { matrix, undetermined, relative_error: vec![0.0; count] }, negative))
    }
}

impl Covariances {
    /// `sums` and `noise` are in the coordinates that `change` starts from.
    pub fn new(sums: &Sums, noise: &dyn Noise, change: &Reparametrisation, at_maximum: bool) -> Result<Self> {
        let mut covariances =
            Self::invert(&change.apply(sums), noise, &change.jacobian, at_maximum).ok_or_else(not_finite)?;
        covariances.propagate(sums, noise, &change.jacobian);
        Ok(covariances)
    }

    pub fn of(&self, estimator: Estimator) -> &Covariance {
        &self.by_estimator[estimator as usize]
    }

    /// The largest relative numerical error of a score or observed standard error.
    pub fn worst_error(&self) -> f64 {
        self.by_estimator[..2]
            .iter()
            .flat_map(|covariance| &covariance.relative_error)
            .fold(0.0, |a, &b| a.max(b))
    }

    /// Marks parameters that are known not to be identified, whatever the matrices say.
    pub fn disown(&mut self, parameters: &[bool]) {
        let flags = self.by_estimator.iter_mut().map(|covariance| &mut covariance.undetermined);
        for flags in flags.chain([&mut self.unidentified]) {
            flags.iter_mut().zip(parameters).for_each(|(flag, &known)| *flag |= known);
        }
    }

    /// Adds the effect of having stopped `distance` standard errors short of the maximum.
    pub fn allow_for(&mut self, distance: f64, sums: &Sums) {
        let share = distance / (sums.gradient.len() as f64).sqrt();
        for error in self.by_estimator.iter_mut().flat_map(|covariance| &mut covariance.relative_error) {
            *error = error.hypot(share * sums.sensitivity());
        }
        self.estimate_error = self.estimate_error.hypot(share);
    }

    fn invert(sums: &Sums, noise: &dyn Noise, jacobian: &Matrix, at_maximum: bool) -> Option<Self> {
        let rank = Rank::new(sums, noise, jacobian, at_maximum)?;
        let count = sums.gradient.len();
        let centered = sums.centered();
        let (centered, _) = Covariance::invert(&centered, &rank, &rank.null_space_of_products(&centered)?)?;
        // Scores that should sum to zero span one dimension fewer than there are subjects.
        let score = match sums.subjects > count as f64 {
            true => Covariance::invert(&sums.score, &rank, &rank.score)?.0,
            false => centered.clone(),
        };
        let (observed, not_concave) = Covariance::invert(&sums.observed, &rank, &rank.observed)?;
        let sandwich = Covariance { matrix: observed.matrix.sandwich(&sums.score), ..observed.clone() };
        Some(Self {
            by_estimator: [score, observed, centered, sandwich],
            unidentified: rank.observed.involves(count),
            not_concave,
            is_noise_limited: rank.is_noise_limited,
            estimate_error: 0.0,
            variance_shares: Vec::new(),
        })
    }

    /// Carries each source's error to the standard errors, to first order.
    fn propagate(&mut self, sums: &Sums, noise: &dyn Noise, jacobian: &Matrix) {
        let count = sums.gradient.len();
        let directions = self.by_estimator.each_ref().map(|covariance| jacobian.times(&covariance.matrix));
        let chunks: Vec<(Vec<f64>, Vec<f64>)> = (0..noise.sources().div_ceil(32))
            .into_par_iter()
            .map(|chunk| {
                let mut squares = vec![0.0; 5 * count];
                let share = (32 * chunk..noise.sources().min(32 * chunk + 32)).map(|source| {
                    let errors = self.errors_from(source, sums, noise, &directions);
                    squares.iter_mut().zip(&errors).for_each(|(square, error)| *square += error * error);
                    dot(&errors[..2 * count], &errors[..2 * count])
                });
                (share.collect(), squares)
            })
            .collect();
        let total =
            |part: usize, k: usize| chunks.iter().map(|(_, squares)| squares[part * count + k]).sum::<f64>();
        for (part, covariance) in self.by_estimator.iter_mut().enumerate() {
            for k in (0..count).filter(|&k| !covariance.undetermined[k]) {
                covariance.relative_error[k] =
                    (total(part, k) + sums.sensitivity().powi(2) * total(4, k)).sqrt();
            }
        }
        self.estimate_error = (0..count).map(|k| total(4, k).sqrt()).fold(0.0, f64::max);
        self.variance_shares = chunks.into_iter().flat_map(|(share, _)| share).collect();
    }

    /// One source's relative error in each estimator's standard errors, then its error in the estimates.
    fn errors_from(
        &self,
        source: usize,
        sums: &Sums,
        noise: &dyn Noise,
        directions: &[Matrix; 4],
    ) -> Vec<f64> {
        let count = sums.gradient.len();
        let [score, observed, centered, sandwich] = directions;
        let mut errors = vec![0.0; 5 * count];
        noise.score_errors(source, &mut |weight, own, error| {
            for k in 0..count {
                let along = |directions: &Matrix, vector: &[f64]| dot(directions.column(k), vector);
                let deviation = along(centered, own) - along(centered, &sums.gradient) / sums.subjects;
                errors[k] -= 2.0 * weight * along(score, own) * along(score, error);
                errors[2 * count + k] -= 2.0 * weight * deviation * along(centered, error);
                errors[3 * count + k] += 2.0 * weight * along(observed, own) * along(observed, error);
                errors[4 * count + k] += weight * along(observed, error);
            }
        });
        for k in 0..count {
            errors[count + k] = -noise.observed_error(source, observed.column(k), observed.column(k));
            errors[3 * count + k] -=
                2.0 * noise.observed_error(source, observed.column(k), sandwich.column(k));
            for part in 0..5 {
                let covariance = &self.by_estimator[if part < 4 { part } else { 1 }];
                let variance = covariance.matrix[(k, k)];
                let unit = if part < 4 { 2.0 * variance } else { variance.sqrt() };
                let error = &mut errors[part * count + k];
                *error = if covariance.undetermined[k] || variance <= 0.0 { 0.0 } else { *error / unit };
            }
        }
        errors
    }
}
