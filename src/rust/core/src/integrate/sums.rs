//! An integrand's weighted sums over the nodes of a rule, kept on a scale that cannot overflow.

use super::Integrand;
use crate::linalg::add_scaled;
use crate::simd;

/// A log-weight this far above the shift moves it, long before the sums could overflow.
const HEADROOM: f64 = 100.0;

/// The integrals are `exp(shift)` times `sums`.
#[derive(Debug, Clone)]
pub struct WeightedSums {
    pub shift: f64,
    pub sums: Vec<f64>,
}

impl WeightedSums {
    pub fn new(integrand: &impl Integrand, shift: f64) -> Self {
        Self { shift, sums: vec![0.0; integrand.sums()] }
    }

    pub fn times(&self, factor: f64) -> Self {
        Self { shift: self.shift + factor.ln(), sums: self.sums.clone() }
    }

    fn move_shift(&mut self, shift: f64) {
        let factor = (self.shift - shift).exp();
        self.sums.iter_mut().for_each(|sum| *sum *= factor);
        self.shift = shift;
    }

    /// Adds the points last evaluated. Their `log_weights` are overwritten.
    pub fn add(&mut self, integrand: &mut impl Integrand, log_weights: &mut [f64]) {
        let limit = self.shift + HEADROOM;
        if log_weights.iter().fold(false, |any, &weight| any | (weight > limit)) {
            self.move_shift(log_weights.iter().copied().fold(limit, f64::max));
        }
        log_weights.iter_mut().for_each(|weight| *weight -= self.shift);
        simd::exp_in_place(log_weights);
        integrand.accumulate(log_weights, &mut self.sums);
    }

    /// The mean of this and another estimate of the same integrals.
    pub fn averaged_with(mut self, mut other: Self) -> Self {
        let shift = self.shift.max(other.shift);
        self.move_shift(shift);
        other.move_shift(shift);
        add_scaled(&mut self.sums, 1.0, &other.sums);
        self.shift -= std::f64::consts::LN_2;
        self
    }
}
