//! The multivariate mixture's implementation of [`Family`], with its step of EM.

use super::pass::{Moments, share};
use super::search::{self, MOST_CYCLES};
use super::starts::Starts;
use super::{Mixture, Sample};
use crate::Result;
use crate::information::{Output, Reparametrisation, Sums};
use crate::linalg::{Matrix, add_scaled, lower_pairs};
use crate::mixture::family::PassTotals;
use crate::mixture::optimiser::{Optimum, SMALL_GAIN};
use crate::mixture::search::{HOPELESS, MixtureSearch, PILOT_CYCLES, RIVAL};
use crate::mixture::{Family, Fit, Optimiser};
use crate::runtime::Monitor;

/// Pilot runs use about this many rows, or this many for each parameter if that is more.
const PILOT_ROWS: usize = 1500;
const PILOT_ROWS_PER_PARAMETER: usize = 15;

/// A pass of EM is far cheaper than one of Newton's method, so EM goes on until a cycle gains this little.
const FINAL_GAIN: f64 = 1e-6;

impl Family for Mixture {
    type Sample = Sample;
    type Moments = Moments;

    const DISTINCT_GAPS: std::ops::Range<f64> = 10.0 * SMALL_GAIN..2.0 * RIVAL;
    const FINALISTS: usize = 6;

    fn components(&self) -> usize {
        self.components
    }

    fn free(&self) -> &[bool] {
        &self.free
    }

    fn first_weight(&self) -> usize {
        self.components * self.dimension + self.matrices() * (self.dimension + self.pairs())
    }

    /// The means, and then the [`Mixture::entries`].
    fn slots(&self, k: usize) -> impl Iterator<Item = usize> {
        let (size, pairs, matrix) = (self.dimension, self.pairs(), k % self.matrices());
        let variances = (self.components + matrix) * size;
        let covariances = (self.components + self.matrices()) * size + matrix * pairs;
        (k * size..(k + 1) * size).chain(variances..variances + size).chain(covariances..covariances + pairs)
    }

    fn units(&self, theta: &[f64]) -> Vec<f64> {
        let mut units = theta.to_vec();
        for k in 0..self.components {
            let spread: Vec<f64> = self.covariance(theta, k).diagonal().iter().map(|v| v.sqrt()).collect();
            let scales = spread.iter().copied().chain(self.entries().map(|(a, b)| spread[a] * spread[b]));
            self.slots(k).zip(scales).for_each(|(slot, unit)| units[slot] = unit);
        }
        units
    }

    fn sample(&self, values: &[f64], weights: Option<&[f64]>) -> Result<Sample> {
        Sample::new(values, self.dimension, weights)
    }

    fn size(sample: &Sample) -> usize {
        sample.rows
    }

    fn coarse(&self, sample: &Sample) -> Option<Sample> {
        sample.coarse(PILOT_ROWS.max(PILOT_ROWS_PER_PARAMETER * self.parameters()))
    }

    fn thinning(sample: &Sample) -> f64 {
        sample.thinning
    }

    fn pass(
        &self,
        theta: &[f64],
        sample: &Sample,
        with_derivatives: bool,
        monitor: &Monitor,
    ) -> Result<PassTotals<Moments>> {
        let components = self.unpack(theta);
        if components.iter().any(|component| component.weight <= 0.0) {
            return Err(crate::mixture::outside());
        }
        PassTotals::new(self, &components, sample, with_derivatives, monitor)
    }

    fn count(moments: &Moments) -> f64 {
        moments.count()
    }

    /// A row's expected deviation from the mean, missing cells included, is the covariance times the mean's score.
    /// With held covariances the step is not an exact maximisation.
    fn em_update(&self, theta: &[f64], pass: &PassTotals<Moments>) -> Vec<f64> {
        let mut components = self.unpack(theta);
        for (k, (component, moments)) in components.iter_mut().zip(&pass.moments).enumerate() {
            component.weight = moments.count().max(f64::MIN_POSITIVE);
            let score: Vec<f64> = (0..self.dimension).map(|a| moments.score(a) / component.weight).collect();
            let shift = component.covariance.apply(&score);
            let change = component.covariance.sandwich(&moments.excess);
            component.covariance.add_scaled(component.weight.recip(), &change);
            // The scatter is about the new mean, whose held entries do not shift.
            let held_shift: Vec<f64> =
                shift.iter().zip(self.slots(k)).map(|(x, slot)| x * f64::from(!self.free[slot])).collect();
            component.covariance.add_outer(-1.0, &shift);
            component.covariance.add_outer(1.0, &held_shift);
            add_scaled(&mut component.mean, 1.0, &shift);
        }
        self.pack_holding(&components, theta)
    }

    fn sums(&self, theta: &[f64], pass: &PassTotals<Moments>) -> Sums {
        pass.sums(self, theta)
    }

    fn has_collapsed(&self, theta: &[f64], sample: &Sample) -> bool {
        self.unpack(theta).iter().enumerate().any(|(k, component)| self.is_singular(k, component, sample))
    }

    fn is_spurious(&self, theta: &[f64], sample: &Sample) -> bool {
        self.has_spurious_component(theta, sample)
    }

    /// EM completes a collapse that Newton's method halts short of.
    fn is_collapsing(optimiser: Optimiser<Self>, theta: &[f64]) -> Result<bool> {
        let further = optimiser.em(theta.to_vec(), PILOT_CYCLES, |_| 0.0)?;
        Ok(optimiser.mixture.is_nearly_singular(theta)
            || optimiser.mixture.is_nearly_singular(&further.theta))
    }

    fn complete(pilot: Optimiser<Self>, given: &[f64]) -> Result<Vec<f64>> {
        let known =
            Self { free: given.iter().map(|value| value.is_nan()).collect(), ..pilot.mixture.clone() };
        let theta = known.pack_holding(&Starts::new(pilot)?.slices(0), given);
        known.checked(&theta).map(|_| theta)
    }

    fn explore(search: &mut MixtureSearch<Self>) -> Result<()> {
        search::explore(search)
    }

    /// By EM on all the data. With held values EM misses the maximum, so Newton's method must follow.
    fn approach(_: Optimiser<Self>, full: Optimiser<Self>, theta: Vec<f64>, goal: f64) -> Result<Optimum> {
        let near = full.em(theta, MOST_CYCLES, |reached| FINAL_GAIN.max(HOPELESS * (goal - reached)))?;
        if full.mixture.free.contains(&false) { Ok(full.newton(near.theta)?.0) } else { Ok(near) }
    }

    /// Rank is judged in whitened coordinates, since correlated columns would make a well determined direction
    /// look flat.
    fn report(&self, optimum: &Optimum, sums: &Sums) -> Result<Fit> {
        let identity = Reparametrisation::identity(sums.gradient.len());
        if let Some(output) = whitening(self, &optimum.theta) {
            let whitened = sums.by(&output.forward);
            let change = Reparametrisation { output: Some(output), ..identity.clone() };
            let mut fit = Fit::new(self, optimum, &whitened, &change)?;
            // Only the original coordinates show which parameters a flat direction moves.
            if !fit.inference.covariances.unidentified.contains(&true) {
                fit.inference.sums = sums.clone();
                return Ok(fit);
            }
        }
        Fit::new(self, optimum, sums, &identity)
    }

    fn log_likelihood_with_fewer(optimiser: Optimiser<Self>, fit: &Fit) -> Result<Option<f64>> {
        search::with_fewer(optimiser, fit)
    }
}

/// The linear map to the parameters from coordinates in which each component's covariance is the identity.
fn whitening(mixture: &Mixture, theta: &[f64]) -> Option<Output> {
    if mixture.pairs() == 0 || mixture.free.contains(&false) {
        return None;
    }
    let (size, count) = (mixture.dimension, mixture.parameters());
    let mut changes = [Matrix::identity(count), Matrix::identity(count)];
    for k in 0..mixture.components {
        let (root, slots) = (mixture.covariance(theta, k).cholesky()?, mixture.slots(k).collect::<Vec<_>>());
        let inverse = root.inverse_lower();
        let entries = || mixture.entries().zip(&slots[size..]);
        for (change, by) in changes.iter_mut().zip([root, inverse]) {
            lower_pairs(size).for_each(|(a, b)| change[(slots[a], slots[b])] = by[(a, b)]);
            for ((a, b), &row) in entries() {
                for ((c, d), &column) in entries() {
                    change[(row, column)] =
                        share((c, d)) * (by[(a, c)] * by[(b, d)] + by[(a, d)] * by[(b, c)]);
                }
            }
        }
    }
    let [forward, backward] = changes;
    Some(Output { forward, backward, curvature: Matrix::zeros(count, count), rounding: 0.0 })
}
