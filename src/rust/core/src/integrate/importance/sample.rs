//! The weighted points that a run leaves behind, thinned to as many as a sketch needs.

use crate::linalg::add_scaled;
use crate::simd::{self, Lanes};

/// Points as they are drawn.
#[derive(Debug, Default)]
pub struct Harvest {
    /// A row for each axis.
    points: Vec<Vec<f64>>,
    log_weights: Vec<f64>,
    log_intensities: Vec<f64>,
}

pub struct Sample {
    pub points: Lanes,
    /// They sum to one.
    pub weights: Vec<f64>,
    /// Each point's weight before the thinning, over the mean weight.
    pub ratios: Vec<f64>,
    /// The independent points that it is worth.
    pub effective: f64,
}

/// Turns logarithms into weights that sum to one, and gives the number of points that they are worth.
fn normalise(weights: &mut [f64]) -> Option<f64> {
    let highest = weights.iter().fold(f64::NEG_INFINITY, |most, &own| if own > most { own } else { most });
    weights.iter_mut().for_each(|weight| *weight -= highest);
    simd::exp_in_place(weights);
    let scale = Some(weights.iter().sum::<f64>().recip()).filter(|scale| scale.is_finite())?;
    weights.iter_mut().for_each(|weight| *weight *= scale);
    Some(simd::dot(weights, weights).recip())
}

impl Harvest {
    pub fn clear(&mut self) {
        self.points.iter_mut().for_each(Vec::clear);
        self.log_weights.clear();
        self.log_intensities.clear();
    }

    pub fn count(&self) -> usize {
        self.log_weights.len()
    }

    pub fn add(&mut self, points: &Lanes, log_weights: &[f64], log_intensities: &[f64]) {
        self.points.resize(points.rows(), Vec::new());
        self.points.iter_mut().enumerate().for_each(|(axis, own)| own.extend_from_slice(&points[axis]));
        self.log_weights.extend_from_slice(log_weights);
        self.log_intensities.extend_from_slice(log_intensities);
    }

    /// A sample of this `power` of the integrand, and what the points were worth for the integrand itself.
    /// About `most` are kept, each with a chance in proportion to its weight, and so all the heavy ones.
    /// `None` if they have no weight.
    pub fn thinned(&mut self, most: usize, power: f64) -> Option<(Sample, f64)> {
        let weights = &mut self.log_intensities;
        weights.iter_mut().for_each(|weight| *weight *= power - 1.0);
        add_scaled(weights, power, &self.log_weights);
        let (worth, effective) = (normalise(&mut self.log_weights)?, normalise(weights)?);
        let unit = if weights.len() <= most { f64::MIN_POSITIVE } else { (most as f64).recip() };
        let (mut kept, mut owed) = (Vec::with_capacity(most + 1), 0.5);
        for (index, &weight) in weights.iter().enumerate() {
            // The irrational offsets keep the choice out of step with the sequence's own periods.
            owed += (weight / unit).min(1.0);
            if weight >= unit || owed >= 0.5 + (kept.len() as f64 * std::f64::consts::LN_2).fract() {
                owed -= 1.0;
                kept.push(index);
            }
        }
        let mut points = Lanes::zeros(self.points.len(), kept.len());
        for (axis, own) in self.points.iter().enumerate() {
            points[axis].iter_mut().zip(&kept).for_each(|(x, &index)| *x = own[index]);
        }
        let sample = Sample {
            points,
            weights: kept.iter().map(|&index| weights[index].max(unit)).collect(),
            ratios: kept.iter().map(|&index| weights[index] * weights.len() as f64).collect(),
            effective: effective.min(kept.len() as f64),
        };
        Some((sample, worth))
    }
}
