//! Many small integrals at once, one in each lane, against the standard normal distribution.
//!
//! All lanes take the same nodes, each in the frame of its own mode. A Gaussian function gets the rule of
//! [`super::cubature`]. Any other gets a shifted lattice, which grows until every lane is negligible.

use super::{Ascent, cubature};
use crate::Result;
use crate::linalg::{Matrix, add_scaled, packed};
use crate::runtime::Seed;
use crate::simd::{self, Lanes, vectorised};
use rustc_hash::FxHashSet;

/// The most variables that a lattice can have.
pub const MAX_DIMENSION: usize = 4;

/// By dimension: the spacing in standard deviations, times the depth; and the most nodes.
const SPACINGS: [f64; MAX_DIMENSION] = [12.0, 13.5, 14.5, 15.0];
const BUDGETS: [usize; MAX_DIMENSION] = [400, 4000, 30_000, 100_000];

/// Growth may stop this far short of the depth, since the last nodes lie beyond those that stop it.
const OVERSHOOT: f64 = 3.0;

/// The lattice finds a mode's mass from this near, in squared standard deviations.
const NEAR: f64 = 0.05;
const MOST_STEPS: usize = 30;

/// A quadratic's height follows from a step up to this squared length; a longer one would lose digits.
const SHORT: f64 = 1e5;

/// Louis' formula loses a factor of the curvature to cancellation. The depth makes up for this much.
const MOST_CURVATURE: f64 = 1e6;

/// The logarithm of a function in each lane.
pub trait Strands {
    /// At `points`, with the gradient and the packed Hessian in them.
    fn with_slopes(&mut self, points: &Lanes) -> Result<&Lanes>;

    /// At `points`.
    fn value(&mut self, points: &Lanes) -> Result<&[f64]>;

    /// Takes in the points last given to [`Strands::value`], with these weights.
    fn add(&mut self, points: &Lanes, weights: &mut [f64]) -> Result<()>;
}

#[derive(Debug, Default)]
pub struct BatchedQuadrature {
    ascent: Ascent,
    offsets: Lanes,
    shifts: Lanes,
    weights: Vec<f64>,
    seen: FxHashSet<[i16; MAX_DIMENSION]>,
    /// The logarithm of the factor that the weights lack, for each lane.
    pub log_scale: Vec<f64>,
}

impl BatchedQuadrature {
    /// Finds each lane's mode. For a Gaussian function, that makes `log_scale` the whole integral.
    pub fn climb(
        &mut self,
        strands: &mut impl Strands,
        (dimension, count): (usize, usize),
        is_gaussian: bool,
    ) -> Result<()> {
        let ascent = &mut self.ascent;
        self.offsets.clear(dimension, count);
        ascent.begin(&Matrix::identity(dimension), [&self.offsets; 2], is_gaussian);
        for _ in 0..MOST_STEPS {
            let out = strands.with_slopes(&ascent.trial)?;
            ascent.advance(out);
            if !ascent.length.iter().any(|&length| length > if is_gaussian { SHORT } else { NEAR }) {
                break;
            }
        }
        if is_gaussian {
            ascent.location.copy_from(&ascent.trial);
            add_scaled(&mut ascent.height, 0.5, &ascent.length);
        }
        self.log_scale.clear();
        self.log_scale.resize(count, 1.0);
        for a in 0..dimension {
            self.log_scale
                .iter_mut()
                .zip(&ascent.factor[packed(a, a)])
                .for_each(|(own, pivot)| *own /= pivot);
        }
        simd::ln_in_place(&mut self.log_scale);
        add_scaled(&mut self.log_scale, 1.0, &ascent.height);
        Ok(())
    }

    /// Turns `offsets` from standard deviations into points.
    #[inline(always)]
    fn place(&mut self) {
        self.ascent.factor.solve_upper(&mut self.offsets);
        (0..self.offsets.rows())
            .for_each(|a| add_scaled(&mut self.offsets[a], 1.0, &self.ascent.location[a]));
    }

    /// After [`BatchedQuadrature::climb`], for a Gaussian function.
    pub fn exact(&mut self, strands: &mut impl Strands) -> Result<()> {
        let (nodes, weights) = cubature::nodes(self.offsets.rows());
        for (node, weight) in weights.into_iter().enumerate() {
            (0..nodes.rows()).for_each(|a| self.offsets[a].fill(nodes[a][node]));
            vectorised(
                #[inline(always)]
                || self.place(),
            );
            strands.value(&self.offsets)?;
            self.weights.clear();
            self.weights.resize(self.offsets.count(), weight);
            strands.add(&self.offsets, &mut self.weights)?;
        }
        Ok(())
    }

    /// After [`BatchedQuadrature::climb`], for any function, with an error of about the `tolerance`. Each lane's lattice
    /// is shifted by its seed and that tolerance, so that errors cancel, and another tolerance shows them.
    /// A function with features much narrower than its mode needs a `density` above one.
    pub fn lattice(
        &mut self,
        strands: &mut impl Strands,
        (tolerance, density): (f64, f64),
        seed: impl Fn(usize) -> Seed,
    ) -> Result<()> {
        let (dimension, count) = (self.offsets.rows(), self.offsets.count());
        let spacing = SPACINGS[dimension - 1] / (density * -tolerance.ln());
        let budget = (BUDGETS[dimension - 1] as f64 * density.powi(dimension as i32)) as usize;
        let pivots = (0..dimension).flat_map(|a| &self.ascent.factor[packed(a, a)]);
        let curvature = pivots.fold(1.0, |most: f64, pivot| most.max(pivot * pivot)).min(MOST_CURVATURE);
        let floor = tolerance * OVERSHOOT.exp() / curvature;
        self.shifts.reshape(dimension, count);
        for (a, lane) in (0..dimension).flat_map(|a| (0..count).map(move |lane| (a, lane))) {
            let bits = Seed(seed(lane).0 ^ tolerance.to_bits()).child(a).0;
            self.shifts[a][lane] = spacing * ((bits >> 11) as f64 / (1u64 << 53) as f64 - 0.5);
        }
        let cell = dimension as f64 * (spacing.ln() - crate::special::LN_SQRT_2PI);
        self.log_scale.iter_mut().for_each(|own| *own += cell);

        let (mut sites, mut next) = (vec![[0; MAX_DIMENSION]], 0);
        self.seen.clear();
        self.seen.insert(sites[0]);
        while let Some(&site) = sites.get(next) {
            next += 1;
            self.weigh(strands, site.map(|steps| spacing * f64::from(steps)))?;
            if sites.len() > budget {
                // What has no end in sight has no integral.
                let lanes = self.log_scale.iter_mut().zip(&self.weights);
                lanes.filter(|(_, weight)| **weight > floor).for_each(|(own, _)| *own = f64::NAN);
            } else if self.weights.iter().fold(false, |any, &weight| any | (weight > floor)) {
                for (axis, step) in (0..dimension).flat_map(|axis| [(axis, 1), (axis, -1)]) {
                    let mut neighbour = site;
                    neighbour[axis] += step;
                    sites.extend(self.seen.insert(neighbour).then_some(neighbour));
                }
            }
            strands.add(&self.offsets, &mut self.weights)?;
        }
        Ok(())
    }

    /// Evaluates a node, and sets its weights: zero where the function is undefined.
    fn weigh(&mut self, strands: &mut impl Strands, node: [f64; MAX_DIMENSION]) -> Result<()> {
        vectorised(
            #[inline(always)]
            || {
                for (a, along) in node.into_iter().enumerate().take(self.offsets.rows()) {
                    self.offsets[a]
                        .iter_mut()
                        .zip(&self.shifts[a])
                        .for_each(|(own, shift)| *own = along + shift);
                }
                self.place();
            },
        );
        self.weights.clear();
        self.weights.extend(strands.value(&self.offsets)?);
        vectorised(
            #[inline(always)]
            || {
                for a in 0..self.offsets.rows() {
                    self.weights.iter_mut().zip(&self.offsets[a]).for_each(|(own, x)| *own -= 0.5 * x * x);
                }
                for (own, height) in self.weights.iter_mut().zip(&self.ascent.height) {
                    *own = if *own - height < f64::INFINITY { *own - height } else { f64::NEG_INFINITY };
                }
            },
        );
        simd::exp_in_place(&mut self.weights);
        Ok(())
    }
}
