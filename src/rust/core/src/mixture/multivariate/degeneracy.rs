//! Recognising degenerate components. The likelihood is unbounded where a covariance matrix becomes singular, and
//! has spurious local maxima where a component fits a few rows that lie near a plane by chance (Day 1969).

use super::{Component, Mixture, Sample, pooled};
use crate::linalg::add_scaled;
use crate::mixture::Family;

/// A standard deviation counts as zero below these shares of its column's standard deviation, or of the mean.
const NO_SPREAD: f64 = 1e-10;
const MEAN_ROUNDING: f64 = 1e-13;

/// A column whose standard deviation given the earlier columns is below this share of its marginal one lies in
/// their plane.
const IN_A_PLANE: f64 = 1e-5;

/// Rounding can halt EM short of [`IN_A_PLANE`]. So where a run has not converged, the limit is the smaller of these
/// shares: of the marginal standard deviation, and of the conditional one in the mixture as a whole.
const NEARLY_IN_A_PLANE: f64 = 1e-3;
const THIN_BESIDE_WHOLE: f64 = 1e-2;

/// A component is small if it has fewer rows than this many times one more than its covariance needs.
const FEW_ROWS: f64 = 2.0;

/// A small component is spurious if its covariance, relative to the pooled one, has a condition number above this.
const ILL_CONDITIONED: f64 = 1e3;

impl Mixture {
    /// Whether any entry of component `k`'s covariance is estimated.
    fn can_shrink(&self, k: usize) -> bool {
        self.slots(k).skip(self.dimension).any(|slot| self.free[slot])
    }

    pub(super) fn is_singular(&self, k: usize, component: &Component, sample: &Sample) -> bool {
        let Some(factor) = component.covariance.cholesky() else { return true };
        let has_no_spread = |a: usize| {
            let spread = component.covariance[(a, a)].sqrt();
            spread < NO_SPREAD * sample.variances[a].sqrt()
                || spread < MEAN_ROUNDING * component.mean[a].abs()
                || factor[(a, a)] < IN_A_PLANE * spread
        };
        self.can_shrink(k) && (0..self.dimension).any(has_no_spread)
    }

    pub(super) fn is_nearly_singular(&self, theta: &[f64]) -> bool {
        let components = self.unpack(theta);
        let mut centre = vec![0.0; self.dimension];
        components.iter().for_each(|component| add_scaled(&mut centre, component.weight, &component.mean));
        let mut whole = pooled(&components);
        for Component { mean, weight, .. } in &components {
            whole.add_outer(*weight, &mean.iter().zip(&centre).map(|(x, c)| x - c).collect::<Vec<_>>());
        }
        let Some(whole) = whole.cholesky() else { return true };
        components.iter().enumerate().any(|(k, Component { covariance, .. })| {
            let Some(factor) = covariance.cholesky() else { return true };
            let limit = |a: usize| {
                (NEARLY_IN_A_PLANE * covariance[(a, a)].sqrt()).min(THIN_BESIDE_WHOLE * whole[(a, a)])
            };
            self.can_shrink(k) && (0..self.dimension).any(|a| factor[(a, a)] < limit(a))
        })
    }

    pub(super) fn has_spurious_component(&self, theta: &[f64], sample: &Sample) -> bool {
        let components = self.unpack(theta);
        let Some(root) = pooled(&components).cholesky() else { return true };
        let whitening = root.inverse_lower();
        let needed = if self.is_diagonal { 2.0 } else { self.dimension as f64 + 1.0 };
        let is_spurious = |(k, component): (usize, &Component)| {
            let rows = component.weight * sample.total;
            let is_flat = || {
                let spectrum = whitening.sandwich(&component.covariance).eigen();
                spectrum.is_none_or(|(values, _)| ILL_CONDITIONED * values[0] < values[values.len() - 1])
            };
            self.can_shrink(k) && (rows < needed - 0.5 || (rows < FEW_ROWS * (needed + 1.0) && is_flat()))
        };
        self.matrices() > 1 && components.iter().enumerate().any(is_spurious)
    }
}
