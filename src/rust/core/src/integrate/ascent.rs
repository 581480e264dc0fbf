//! Newton's method in every lane at once, towards the mode of a function times a Gaussian prior.

use super::Mode;
use crate::linalg::{Matrix, add_scaled, lower_pairs, packed, triangle};
use crate::simd::{Lanes, vectorised};

/// The longest step, in standard deviations of the prior.
const REACH: f64 = 2.0;

/// What is left of a step that loses height.
const BACKTRACK: f64 = 0.3;

/// A flat curvature gets more of the prior's, tripled at each of up to so many tries.
const STIFFENINGS: usize = 40;

/// Vectors have an entry for each lane.
#[derive(Debug, Default)]
pub struct Ascent {
    /// The highest point so far, the packed Cholesky factor of the curvature there, and the log-density
    /// less that of the prior at its mean.
    pub location: Lanes,
    pub factor: Lanes,
    pub height: Vec<f64>,
    /// The point to evaluate next, and the squared length of the step to it, in standard deviations.
    pub trial: Lanes,
    pub length: Vec<f64>,
    means: Lanes,
    precision: Matrix,
    /// Whether the function's logarithm is quadratic, so that every step is whole and is taken.
    is_quadratic: bool,
    gradient: Lanes,
    step: Lanes,
    new_factor: Lanes,
    new_height: Vec<f64>,
    scratch: Vec<f64>,
}

#[inline(always)]
fn add_products(target: &mut [f64], factor: f64, a: &[f64], b: &[f64]) {
    target.iter_mut().zip(a).zip(b).for_each(|((own, a), b)| *own += factor * a * b);
}

/// Takes the `new` values in the lanes that have a height.
#[inline(always)]
fn adopt(own: &mut [f64], new: &[f64], heights: &[f64]) {
    for ((own, &new), height) in own.iter_mut().zip(new).zip(heights) {
        *own = if height.is_nan() { *own } else { new };
    }
}

impl Ascent {
    /// Begins at the first rows of `starts`, with the prior's means in those of `means`.
    pub fn begin(&mut self, precision: &Matrix, [starts, means]: [&Lanes; 2], is_quadratic: bool) {
        let (dimension, count) = (precision.rows(), starts.count());
        for (own, source) in
            [(&mut self.location, starts), (&mut self.trial, starts), (&mut self.means, means)]
        {
            own.reshape(dimension, count);
            (0..dimension).for_each(|a| own[a].copy_from_slice(&source[a]));
        }
        let factor = precision.cholesky().unwrap_or_else(|| Matrix::identity(dimension));
        self.factor.reshape(triangle(dimension), count);
        lower_pairs(dimension).for_each(|(a, b)| self.factor[packed(a, b)].fill(factor[(a, b)]));
        self.height.clear();
        self.height.resize(count, f64::NEG_INFINITY);
        self.precision.clone_from(precision);
        self.is_quadratic = is_quadratic;
    }

    /// Drops all but these lanes.
    pub fn keep(&mut self, lanes: &[usize]) {
        for own in [&mut self.location, &mut self.factor, &mut self.trial, &mut self.means] {
            *own = own.select(lanes);
        }
        self.height = lanes.iter().map(|&lane| self.height[lane]).collect();
    }

    /// Where a lane stands, if the prior has this log-density at its mean.
    pub fn mode(&self, lane: usize, log_peak: f64) -> Mode {
        let size = self.location.rows();
        let entry = |a: usize, b: usize| if a < b { 0.0 } else { self.factor[packed(a, b)][lane] };
        Mode {
            location: self.location.lane(lane),
            factor: Matrix::from_fn(size, size, entry),
            log_density: self.height[lane] + log_peak,
        }
    }

    /// Takes or refuses each trial point and sets the next. `out` has the function's logarithm at them,
    /// its gradient, and its packed Hessian.
    pub fn advance(&mut self, out: &Lanes) {
        let (dimension, count) = (self.location.rows(), self.height.len());
        [&mut self.gradient, &mut self.step].into_iter().for_each(|own| own.reshape(dimension, count));
        self.new_factor.reshape(triangle(dimension), count);
        for own in [&mut self.new_height, &mut self.length, &mut self.scratch] {
            own.resize(count, 0.0);
        }
        vectorised(
            #[inline(always)]
            || {
                self.judge(out);
                self.set_curvature(out);
                for a in 0..dimension {
                    adopt(&mut self.location[a], &self.trial[a], &self.new_height);
                }
                for entry in 0..triangle(dimension) {
                    adopt(&mut self.factor[entry], &self.new_factor[entry], &self.new_height);
                }
                adopt(&mut self.height, &self.new_height, &self.new_height);
                self.set_step();
            },
        );
    }

    /// Sets the gradient, and the new height: NaN where the trial is refused.
    #[inline(always)]
    fn judge(&mut self, out: &Lanes) {
        let dimension = self.location.rows();
        self.new_height.copy_from_slice(&out[0]);
        for a in 0..dimension {
            self.step[a].copy_from_slice(&self.trial[a]);
            add_scaled(&mut self.step[a], -1.0, &self.means[a]);
        }
        for a in 0..dimension {
            self.gradient[a].fill(0.0);
            for b in 0..dimension {
                add_scaled(&mut self.gradient[a], -self.precision[(a, b)], &self.step[b]);
            }
            add_products(&mut self.new_height, 0.5, &self.gradient[a], &self.step[a]);
            add_scaled(&mut self.gradient[a], 1.0, &out[1 + a]);
        }
        // Zero times anything that is not finite is NaN.
        for row in 0..out.rows() {
            add_scaled(&mut self.new_height, 0.0, &out[row]);
        }
        if !self.is_quadratic {
            for (new, &old) in self.new_height.iter_mut().zip(&self.height) {
                *new = if *new >= old { *new } else { f64::NAN };
            }
        }
    }

    /// Factors the function's curvature plus the prior's, with more of the prior's where that is too flat.
    #[inline(always)]
    fn set_curvature(&mut self, out: &Lanes) {
        let Some(last) = self.new_factor.rows().checked_sub(1) else { return };
        self.scratch.fill(0.5);
        for _ in 0..STIFFENINGS {
            self.factorise(out, 1.0);
            let mut is_flat = false;
            for ((weight, pivot), height) in
                self.scratch.iter_mut().zip(&self.new_factor[last]).zip(&self.new_height)
            {
                let fails = pivot.is_nan() & !height.is_nan();
                *weight *= if fails { 3.0 } else { 1.0 };
                is_flat |= fails;
            }
            if !is_flat {
                break;
            }
        }
        self.factorise(out, 2.0);
        for lane in 0..self.height.len() {
            if self.new_factor[last][lane].is_nan() {
                (0..=last).for_each(|entry| self.new_factor[entry][lane] = self.factor[entry][lane]);
            }
        }
    }

    /// With this multiple of each lane's weight for the prior.
    #[inline(always)]
    fn factorise(&mut self, out: &Lanes, multiple: f64) {
        let dimension = self.location.rows();
        for (a, b) in lower_pairs(dimension) {
            let (prior, bends) = (multiple * self.precision[(a, b)], &out[1 + dimension + packed(a, b)]);
            for ((own, weight), bend) in
                self.new_factor[packed(a, b)].iter_mut().zip(&self.scratch).zip(bends)
            {
                *own = weight * prior - bend;
            }
        }
        self.new_factor.factorise(dimension);
    }

    /// Newton's step where the trial was taken, and a part of the last one elsewhere.
    #[inline(always)]
    fn set_step(&mut self) {
        let dimension = self.location.rows();
        self.factor.solve_lower(&mut self.gradient);
        self.factor.solve_upper(&mut self.gradient);
        for a in 0..dimension {
            for ((step, trial), from) in self.step[a].iter_mut().zip(&self.trial[a]).zip(&self.location[a]) {
                *step = BACKTRACK * (trial - from);
            }
            adopt(&mut self.step[a], &self.gradient[a], &self.new_height);
        }
        self.length.fill(0.0);
        for b in 0..dimension {
            self.scratch.fill(0.0);
            for a in b..dimension {
                add_products(&mut self.scratch, 1.0, &self.factor[packed(a, b)], &self.step[a]);
            }
            add_products(&mut self.length, 1.0, &self.scratch, &self.scratch);
        }
        self.scratch.fill(0.0);
        for (a, b) in lower_pairs(if self.is_quadratic { 0 } else { dimension }) {
            let weight = self.precision[(a, b)] * if a == b { 1.0 } else { 2.0 };
            add_products(&mut self.scratch, weight, &self.step[a], &self.step[b]);
        }
        for share in &mut self.scratch {
            *share = if *share > REACH * REACH { REACH / share.sqrt() } else { 1.0 };
        }
        for a in 0..dimension {
            self.trial[a].copy_from_slice(&self.location[a]);
            add_products(&mut self.trial[a], 1.0, &self.scratch, &self.step[a]);
        }
    }
}
