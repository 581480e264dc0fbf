//! The delta method, from the numerical errors of the subjects' scores and information to those of the
//! standard errors.
//!
//! A vector of errors has five parts, each with an entry per parameter: the relative errors of the standard
//! errors under the four estimators, and then the errors of the estimates, in standard errors.

use super::covariance::Covariance;
use super::{Covariances, Noise, Sums};
use crate::linalg::{Matrix, add_scaled, dot};
use rayon::prelude::*;

/// Results whose only error is less rounding than this are called exact.
const UNREPORTED_ROUNDING: f64 = 1e-9;

/// Enough to be worth a thread's while.
const SOURCES_PER_TASK: usize = 32;

/// A few draws may show two errors cancelling by chance, so their sum keeps at least this share of their
/// variances.
const LEAST_UNCANCELLED: f64 = 0.15;

/// One random combination of the noise's sources, and the covariances at the estimates that this combination
/// moves to.
pub struct Perturbation {
    /// The sign of each source in the combination.
    pub signs: Vec<f64>,
    pub moved: Covariances,
}

impl Covariances {
    /// Noise reaches a standard error directly, and indirectly by moving the estimates. This replaces
    /// [`Sums::sensitivity`] for the indirect part by what the `perturbations` show, including the two parts'
    /// correlation.
    pub fn allow_for_perturbations(
        &mut self,
        perturbations: &[Perturbation],
        sums: &Sums,
        noise: &dyn Noise,
    ) {
        let count = self.unidentified.len();
        let (mut variances, mut draws) =
            (vec![0.0; 5 * count], vec![vec![0.0; 5 * count]; perturbations.len()]);
        for source in 0..noise.sources() {
            let errors = self.errors_from(source, sums, noise);
            variances.iter_mut().zip(&errors).for_each(|(sum, error)| *sum += error * error);
            draws
                .iter_mut()
                .zip(perturbations)
                .for_each(|(draw, perturbation)| add_scaled(draw, perturbation.signs[source], &errors));
        }
        for (part, covariance) in self.by_estimator.iter_mut().enumerate() {
            for k in (0..count).filter(|&k| !covariance.undetermined[k]) {
                let change = |perturbation: &Perturbation| {
                    let there = &perturbation.moved.by_estimator[part];
                    if there.undetermined[k] {
                        1.0
                    } else {
                        0.5 * (there.matrix[(k, k)] / covariance.matrix[(k, k)]).ln()
                    }
                };
                let direct: Vec<f64> = draws.iter().map(|draw| draw[part * count + k]).collect();
                let indirect: Vec<f64> = perturbations.iter().map(change).collect();
                covariance.relative_error[k] =
                    joint_variance(variances[part * count + k], &direct, &indirect)
                        .sqrt()
                        .hypot(self.rounding);
            }
        }
    }

    /// Adds a relative `error` that every standard error has.
    fn add_error(&mut self, error: f64) {
        self.by_estimator
            .iter_mut()
            .flat_map(|covariance| &mut covariance.relative_error)
            .for_each(|relative| *relative = relative.hypot(error));
    }

    /// For each estimator, the relative differences of its standard errors from the `other`'s. At a maximum, a
    /// parameter that has none gets zero. Elsewhere few may have one, and the matrices must still be accurate.
    pub fn differences(&self, other: &Self, at_maximum: bool) -> Vec<Vec<f64>> {
        let differences = |(own, other): (&Covariance, &Covariance)| {
            let difference = |k: usize| {
                let difference = 0.5 * (other.matrix[(k, k)] / own.matrix[(k, k)] - 1.0).abs();
                if difference.is_finite() && !(at_maximum && own.undetermined[k]) { difference } else { 0.0 }
            };
            (0..own.undetermined.len()).map(difference).collect()
        };
        self.by_estimator.iter().zip(&other.by_estimator).map(differences).collect()
    }

    /// Adds relative `errors` as from [`Covariances::differences`], and an error of the estimates.
    pub fn add_errors(&mut self, errors: &[Vec<f64>], estimate: f64) {
        for (covariance, errors) in self.by_estimator.iter_mut().zip(errors) {
            covariance
                .relative_error
                .iter_mut()
                .zip(errors)
                .for_each(|(relative, error)| *relative = relative.hypot(*error));
        }
        self.estimate_error = self.estimate_error.hypot(estimate);
    }

    /// Adds a relative error of every subject's moments. A nearly singular score matrix magnifies it.
    pub fn add_bias(&mut self, error: f64) {
        let observed = self.by_estimator[1].matrix.diagonal();
        for Covariance { matrix, relative_error, .. } in &mut self.by_estimator {
            for (k, relative) in relative_error.iter_mut().enumerate() {
                let magnified = Some((matrix[(k, k)] / observed[k]).sqrt()).filter(|ratio| ratio.is_finite());
                *relative = relative.hypot(error * magnified.map_or(1.0, |ratio| ratio.max(1.0)));
            }
        }
    }

    /// Adds the effect of having stopped `distance` standard errors short of the maximum.
    pub fn allow_for(&mut self, distance: f64, sums: &Sums) {
        let share = distance / (sums.gradient.len() as f64).sqrt();
        self.add_error(distance * sums.sensitivity_to_stopping());
        self.estimate_error = self.estimate_error.hypot(share);
    }

    /// Carries each source's error to the standard errors, to first order.
    pub(super) fn propagate(&mut self, sums: &Sums, noise: &dyn Noise) {
        let count = self.unidentified.len();
        let rounding = if self.rounding > UNREPORTED_ROUNDING { self.rounding } else { 0.0 };
        let chunks: Vec<(Vec<f64>, Vec<f64>)> = (0..noise.sources().div_ceil(SOURCES_PER_TASK))
            .into_par_iter()
            .map(|chunk| {
                let mut squares = vec![0.0; 5 * count];
                let share = (SOURCES_PER_TASK * chunk
                    ..noise.sources().min(SOURCES_PER_TASK * chunk + SOURCES_PER_TASK))
                    .map(|source| {
                        let errors = self.errors_from(source, sums, noise);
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
                    (total(part, k) + sums.sensitivity().powi(2) * total(4, k)).sqrt().hypot(rounding);
            }
        }
        self.estimate_error = (0..count).map(|k| total(4, k).sqrt()).fold(0.0, f64::max);
        self.variance_shares = chunks.into_iter().flat_map(|(share, _)| share).collect();
    }

    /// One source's relative error in each estimator's standard errors, then its error in the estimates.
    fn errors_from(&self, source: usize, sums: &Sums, noise: &dyn Noise) -> Vec<f64> {
        let count = self.unidentified.len();
        let [score, observed, centered, sandwich] = &self.directions;
        let mut errors = vec![0.0; 5 * count];
        noise.score_errors(source, &mut |weight, scores, error| {
            for k in 0..count {
                let along = |directions: &Matrix, vector: &[f64]| dot(directions.column(k), vector);
                let deviation = along(centered, scores) - along(centered, &sums.gradient) / sums.subjects;
                errors[k] -= 2.0 * weight * along(score, scores) * along(score, error);
                errors[2 * count + k] -= 2.0 * weight * deviation * along(centered, error);
                errors[3 * count + k] += 2.0 * weight * along(observed, scores) * along(observed, error);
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

/// The variance of the sum of two errors, by regressing draws of the `second` on the `first`, whose
/// `variance` is known.
fn joint_variance(variance: f64, first: &[f64], second: &[f64]) -> f64 {
    let (count, squares) = (first.len() as f64, dot(second, second));
    let slope = dot(first, second) / dot(first, first).max(f64::MIN_POSITIVE);
    let unexplained = (squares - slope * dot(first, second)) / (count - 1.0);
    // The slope's sampling variance inflates its square, and is taken off.
    let explained = variance * (1.0 + slope).powi(2) - unexplained / count;
    (explained + unexplained).max(LEAST_UNCANCELLED * (variance + squares / count))
}
