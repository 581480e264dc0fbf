//! Batched adaptive quadrature: many integrals `∫ f(b) φ(b) db` at once, one in each lane, with `φ` the
//! standard normal density in a few dimensions. These are the inner integrals over the random effects of
//! nested groups.
//!
//! Each lane is centred on its mode `m`, and scaled by the Cholesky factor `L` of its curvature there
//! (Pinheiro and Bates 1995). All lanes then share the nodes `z` of the trapezoid rule with spacing `h`, each
//! lane with its random shift `u`:
//!
//! ```text
//!   integral ≈ h^d / |L| Σ f(b) φ(b),    b = m + L'⁻¹ (z + u)
//! ```
//!
//! The lattice grows outward until its new nodes are negligible in every lane. A Gaussian `f` gets the exact
//! rule of [`super::cubature`] instead, and a nearly Gaussian one can do with [`super::hermite`]'s few nodes.

use super::{LaneLikelihood, ModeFinder, cubature, hermite};
use crate::Result;
use crate::linalg::{Matrix, add_scaled, packed};
use crate::runtime::{Generator, Seed};
use crate::simd::{self, Lanes, vectorise};
use rand::RngExt;
use rand_distr::StandardNormal;
use rustc_hash::FxHashSet;

/// The most variables that a lattice can have.
pub const MAX_DIMENSION: usize = 4;

/// By dimension: the spacing in standard deviations times `-ln(tolerance)`, and the most nodes.
const SPACINGS: [f64; MAX_DIMENSION] = [12.0, 13.5, 14.5, 15.0];
const BUDGETS: [usize; MAX_DIMENSION] = [400, 4000, 30_000, 100_000];

/// Growth stops at a log-weight this far above `ln(tolerance)`, since the neighbours of the last nodes with
/// weight are summed too.
const OVERSHOOT: f64 = 3.0;

/// The lattice's centre need only be this near the mode, in squared standard deviations.
const NEAR: f64 = 0.05;
const MOST_STEPS: usize = 29;

/// A lane gets no integral if it ends so many squared standard deviations from its mode, or below this log-density. Its
/// lattice would only grow to the budget, which takes fifty times the work, and end with none.
const LOST: f64 = 400.0;
const HOPELESS: f64 = -1e12;

/// A quadratic's maximum is extrapolated over a step up to this squared length; a longer one would lose
/// digits.
const SHORT: f64 = 1e5;

/// Cancellation in Louis' formula magnifies errors by the curvature. The lattice reaches further to make up
/// for that, up to this curvature.
const MOST_CURVATURE: f64 = 1e6;

/// The logarithm of `f` in each lane, and the sums that are built up over the nodes.
pub trait BatchedIntegrand {
    /// As [`LaneLikelihood::derivatives`].
    fn with_slopes(&mut self, points: &Lanes) -> Result<&Lanes>;

    /// The logarithm of `f` at `points`.
    fn value(&mut self, points: &Lanes) -> Result<&[f64]>;

    /// Adds the points last given to [`BatchedIntegrand::value`] to the sums, with these weights.
    fn add(&mut self, points: &Lanes, weights: &mut [f64]) -> Result<()>;
}

impl<I: BatchedIntegrand> LaneLikelihood for I {
    fn derivatives(&mut self, points: &Lanes) -> Result<&Lanes> {
        self.with_slopes(points)
    }
}

/// An integrand whose lanes each keep one of their nodes, with a chance in proportion to its weight.
struct NodeChoice<'a, I> {
    integrand: &'a mut I,
    rng: Generator,
    masses: Vec<f64>,
    chosen: Lanes,
}

impl<I: BatchedIntegrand> BatchedIntegrand for NodeChoice<'_, I> {
    fn with_slopes(&mut self, points: &Lanes) -> Result<&Lanes> {
        self.integrand.with_slopes(points)
    }

    fn value(&mut self, points: &Lanes) -> Result<&[f64]> {
        self.integrand.value(points)
    }

    fn add(&mut self, points: &Lanes, weights: &mut [f64]) -> Result<()> {
        for (lane, (mass, weight)) in self.masses.iter_mut().zip(&*weights).enumerate() {
            *mass += weight;
            if self.rng.random::<f64>() * *mass < *weight {
                (0..points.rows()).for_each(|a| self.chosen[a][lane] = points[a][lane]);
            }
        }
        Ok(())
    }
}

#[derive(Debug, Default)]
pub struct BatchedQuadrature {
    finder: ModeFinder,
    offsets: Lanes,
    shifts: Lanes,
    weights: Vec<f64>,
    seen: FxHashSet<[i16; MAX_DIMENSION]>,
    /// For each lane, the logarithm of the factor by which the weighted sums must be multiplied.
    pub log_scale: Vec<f64>,
}

impl BatchedQuadrature {
    /// Finds each lane's mode. For a Gaussian `f`, `log_scale` is then the logarithm of the whole integral.
    pub fn find_modes(
        &mut self,
        integrand: &mut impl BatchedIntegrand,
        dimension: usize,
        count: usize,
        is_gaussian: bool,
    ) -> Result<()> {
        let finder = &mut self.finder;
        self.offsets.clear(dimension, count);
        finder.begin(&Matrix::identity(dimension), &self.offsets, &self.offsets, is_gaussian);
        finder.run(integrand, MOST_STEPS, if is_gaussian { SHORT } else { NEAR })?;
        if is_gaussian {
            finder.location.copy_from(&finder.trial);
            add_scaled(&mut finder.log_density, 0.5, &finder.length);
        }
        for (log_density, &length) in
            finder.log_density.iter_mut().zip(&finder.length).filter(|_| !is_gaussian)
        {
            if length > LOST || *log_density < HOPELESS {
                *log_density = f64::NAN;
            }
        }
        self.log_scale.clear();
        self.log_scale.resize(count, 1.0);
        for a in 0..dimension {
            self.log_scale
                .iter_mut()
                .zip(&finder.factor[packed(a, a)])
                .for_each(|(scale, pivot)| *scale /= pivot);
        }
        simd::ln_in_place(&mut self.log_scale);
        add_scaled(&mut self.log_scale, 1.0, &finder.log_density);
        Ok(())
    }

    /// Turns `offsets` from `z` into `b`.
    #[inline(always)]
    fn place(&mut self) {
        self.finder.factor.solve_upper(&mut self.offsets);
        (0..self.offsets.rows())
            .for_each(|a| add_scaled(&mut self.offsets[a], 1.0, &self.finder.location[a]));
    }

    /// Sums over the exact rule for a Gaussian `f`, after [`BatchedQuadrature::find_modes`].
    pub fn exact(&mut self, integrand: &mut impl BatchedIntegrand) -> Result<()> {
        let (nodes, weights) = cubature::nodes(self.offsets.rows());
        for (node, weight) in weights.into_iter().enumerate() {
            (0..nodes.rows()).for_each(|a| self.offsets[a].fill(nodes[a][node]));
            vectorise!(self.place());
            integrand.value(&self.offsets)?;
            self.weights.clear();
            self.weights.resize(self.offsets.count(), weight);
            integrand.add(&self.offsets, &mut self.weights)?;
        }
        Ok(())
    }

    /// Sums over the Gauss-Hermite rule of this `order`, after [`BatchedQuadrature::find_modes`].
    pub fn hermite(&mut self, integrand: &mut impl BatchedIntegrand, order: usize) -> Result<()> {
        // So few nodes need a closer centre than the lattice does, and Newton's next step is known already.
        self.finder.location.copy_from(&self.finder.trial);
        self.shifts.clear(self.offsets.rows(), self.offsets.count());
        for (node, factor) in hermite::nodes(self.offsets.rows(), order) {
            self.weigh(integrand, &node)?;
            self.weights.iter_mut().for_each(|weight| *weight *= factor);
            integrand.add(&self.offsets, &mut self.weights)?;
        }
        Ok(())
    }

    /// Sums over the lattice, after [`BatchedQuadrature::find_modes`], with a relative error of about `tolerance`.
    /// A lane's shift depends on its seed and on the tolerance, so that the lanes' errors tend to cancel, and
    /// a run with another tolerance reveals them. An `f` with features much narrower than its mode needs a
    /// `density` above one.
    pub fn lattice(
        &mut self,
        integrand: &mut impl BatchedIntegrand,
        tolerance: f64,
        density: f64,
        seed: impl Fn(usize) -> Seed,
    ) -> Result<()> {
        let (dimension, count) = (self.offsets.rows(), self.offsets.count());
        let spacing = SPACINGS[dimension - 1] / (density * -tolerance.ln());
        let budget = (BUDGETS[dimension - 1] as f64 * density.powi(dimension as i32)) as usize;
        let pivots = (0..dimension).flat_map(|a| &self.finder.factor[packed(a, a)]);
        let curvature = pivots.fold(1.0, |most: f64, pivot| most.max(pivot * pivot)).min(MOST_CURVATURE);
        let floor = tolerance * OVERSHOOT.exp() / curvature;
        self.shifts.reshape(dimension, count);
        for (a, lane) in (0..dimension).flat_map(|a| (0..count).map(move |lane| (a, lane))) {
            let bits = Seed(seed(lane).0 ^ tolerance.to_bits()).child(a).0;
            self.shifts[a][lane] = spacing * ((bits >> 11) as f64 / (1u64 << 53) as f64 - 0.5);
        }
        let cell = dimension as f64 * (spacing.ln() - crate::special::LN_SQRT_2PI);
        self.log_scale.iter_mut().for_each(|scale| *scale += cell);

        let (mut sites, mut next) = (vec![[0; MAX_DIMENSION]], 0);
        self.seen.clear();
        self.seen.insert(sites[0]);
        while let Some(&site) = sites.get(next) {
            next += 1;
            self.weigh(integrand, &site.map(|steps| spacing * f64::from(steps)))?;
            if sites.len() > budget {
                // A lane that still has weight when the budget is spent gets no integral.
                let lanes = self.log_scale.iter_mut().zip(&self.weights);
                lanes.filter(|(_, weight)| **weight > floor).for_each(|(scale, _)| *scale = f64::NAN);
            } else if self.weights.iter().fold(false, |any, &weight| any | (weight > floor)) {
                for (axis, step) in (0..dimension).flat_map(|axis| [(axis, 1), (axis, -1)]) {
                    let mut neighbour = site;
                    neighbour[axis] += step;
                    sites.extend(self.seen.insert(neighbour).then_some(neighbour));
                }
            }
            integrand.add(&self.offsets, &mut self.weights)?;
        }
        Ok(())
    }

    /// A draw in each lane from the density that is proportional to a Gaussian `f φ`, after
    /// [`BatchedQuadrature::find_modes`].
    pub fn gaussian_draws(&mut self, seed: Seed) -> Lanes {
        let mut rng = seed.generator();
        for a in 0..self.offsets.rows() {
            self.offsets[a].fill_with(|| rng.sample(StandardNormal));
        }
        self.place();
        self.offsets.clone()
    }

    /// The same for any `f`. The lattice's shift is uniform, so a node that is chosen by its weight has that
    /// density, to within the rule's `tolerance`.
    pub fn draws(
        &mut self,
        integrand: &mut impl BatchedIntegrand,
        tolerance: f64,
        seed: Seed,
    ) -> Result<Lanes> {
        let (masses, chosen) = (vec![0.0; self.offsets.count()], self.finder.location.clone());
        let mut choice = NodeChoice { integrand, rng: seed.generator(), masses, chosen };
        self.lattice(&mut choice, tolerance, 1.0, |lane| seed.child(lane))?;
        Ok(choice.chosen)
    }

    /// Evaluates a node, and sets its weights: zero where the function is undefined.
    fn weigh(&mut self, integrand: &mut impl BatchedIntegrand, node: &[f64]) -> Result<()> {
        vectorise!({
            for (a, along) in node.iter().enumerate().take(self.offsets.rows()) {
                self.offsets[a]
                    .iter_mut()
                    .zip(&self.shifts[a])
                    .for_each(|(offset, shift)| *offset = along + shift);
            }
            self.place();
        });
        self.weights.clear();
        self.weights.extend(integrand.value(&self.offsets)?);
        vectorise!({
            for a in 0..self.offsets.rows() {
                self.weights.iter_mut().zip(&self.offsets[a]).for_each(|(weight, x)| *weight -= 0.5 * x * x);
            }
            for (weight, log_density) in self.weights.iter_mut().zip(&self.finder.log_density) {
                *weight = if *weight - log_density < f64::INFINITY {
                    *weight - log_density
                } else {
                    f64::NEG_INFINITY
                };
            }
        });
        simd::exp_in_place(&mut self.weights);
        Ok(())
    }
}
