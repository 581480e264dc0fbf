//! The mode finder: a damped Newton's method, in every lane at once, for the mode of a likelihood times a
//! Gaussian prior.
//!
//! With `g` the gradient of the log-density, `H` the likelihood's Hessian and `P` the prior's precision, the
//! step solves `(2 w P - H) step = g`. The weight `w` starts at a half, and is tripled until `w P - H` is
//! positive definite (Levenberg 1944; Marquardt 1963), and raised further if steps stay too long. A step that lowers
//! the log-density is shortened.

use super::Mode;
use crate::Result;
use crate::linalg::{Matrix, add_elementwise, add_scaled, lower_pairs, packed, set_elementwise, triangle};
use crate::simd::{Lanes, vectorise};

/// The longest step, in standard deviations of the prior.
const LONGEST_STEP: f64 = 2.0;

/// Times the gradient's norm over [`LONGEST_STEP`], this is added to `w`. A half would keep every step within that
/// length; less keeps more of Newton's direction.
const DAMPING_SHARE: f64 = 0.25;

/// What is left of a step after it has lowered the log-density.
const BACKTRACK: f64 = 0.3;

/// So many steps are only cut to the longest length. Damping them too costs a two-compartment fit a tenth more work.
const UNDAMPED_STEPS: usize = 4;

/// The most times that the prior's weight in the curvature is tripled.
const MOST_DAMPINGS: usize = 40;

/// A log-likelihood in each lane.
pub trait LaneLikelihood {
    /// Rows for the log-likelihood at `points`, its gradient, and its packed Hessian.
    fn derivatives(&mut self, points: &Lanes) -> Result<&Lanes>;

    /// Whether the search is over, where a step is not worth taking if its squared length is within `tolerance`.
    /// May also collect the modes of lanes that have converged, and drop those lanes.
    fn review(&mut self, finder: &mut ModeFinder, tolerance: f64) -> bool {
        !finder.length.iter().any(|&length| length > tolerance)
    }
}

/// Vectors have an entry for each lane.
#[derive(Debug, Default)]
pub struct ModeFinder {
    /// The best point so far, and the packed Cholesky factor of the curvature there.
    pub location: Lanes,
    pub factor: Lanes,
    /// At `location`, less the prior's log-density at its mean.
    pub log_density: Vec<f64>,
    /// The point to evaluate next, and the squared length of the step there, in standard deviations.
    pub trial: Lanes,
    pub length: Vec<f64>,
    means: Lanes,
    precision: Matrix,
    /// Whether the log-likelihood is quadratic, so that every step is accepted at full length.
    is_quadratic: bool,
    gradient: Lanes,
    step: Lanes,
    newton_step: Lanes,
    new_factor: Lanes,
    new_log_density: Vec<f64>,
    /// Each lane's `w`.
    prior_weight: Vec<f64>,
    scratch: Vec<f64>,
}

/// Copies the `new` values in the lanes whose trial was accepted, where `log_densities` is not NaN.
#[inline(always)]
fn adopt(values: &mut [f64], new: &[f64], log_densities: &[f64]) {
    for ((value, &new), log_density) in values.iter_mut().zip(new).zip(log_densities) {
        *value = if log_density.is_nan() { *value } else { new };
    }
}

/// Sets `x' matrix x` for each lane's `x`.
#[inline(always)]
fn set_quadratic_forms(forms: &mut [f64], matrix: &Matrix, x: &Lanes) {
    forms.fill(0.0);
    for (a, b) in lower_pairs(matrix.rows()) {
        add_elementwise(forms, matrix[(a, b)] * if a == b { 1.0 } else { 2.0 }, &x[a], &x[b]);
    }
}

impl ModeFinder {
    /// Sets up a search from the first rows of `starts`. The first rows of `means` are the prior's means.
    pub fn begin(&mut self, precision: &Matrix, starts: &Lanes, means: &Lanes, is_quadratic: bool) {
        let (dimension, count) = (precision.rows(), starts.count());
        for (target, source) in
            [(&mut self.location, starts), (&mut self.trial, starts), (&mut self.means, means)]
        {
            target.reshape(dimension, count);
            (0..dimension).for_each(|a| target[a].copy_from_slice(&source[a]));
        }
        let factor = precision.cholesky().unwrap_or_else(|| Matrix::identity(dimension));
        self.factor.reshape(triangle(dimension), count);
        lower_pairs(dimension).for_each(|(a, b)| self.factor[packed(a, b)].fill(factor[(a, b)]));
        self.log_density.clear();
        self.log_density.resize(count, f64::NEG_INFINITY);
        self.precision.clone_from(precision);
        self.is_quadratic = is_quadratic;
    }

    /// Takes at most `steps` steps, or stops when [`LaneLikelihood::review`] says so.
    pub fn run(&mut self, likelihood: &mut impl LaneLikelihood, steps: usize, tolerance: f64) -> Result<()> {
        for step in 0..=steps {
            self.advance(likelihood.derivatives(&self.trial)?, step >= UNDAMPED_STEPS && !self.is_quadratic);
            if likelihood.review(self, if step < steps { tolerance } else { f64::INFINITY }) {
                break;
            }
        }
        Ok(())
    }

    /// Drops all but these lanes.
    pub fn keep(&mut self, lanes: &[usize]) {
        for rows in [&mut self.location, &mut self.factor, &mut self.trial, &mut self.means] {
            *rows = rows.select(lanes);
        }
        self.log_density = lanes.iter().map(|&lane| self.log_density[lane]).collect();
    }

    /// A lane's best point so far. `log_density_at_mean` is the prior's log-density at its mean.
    pub fn mode(&self, lane: usize, log_density_at_mean: f64) -> Mode {
        let size = self.location.rows();
        let entry = |a: usize, b: usize| if a < b { 0.0 } else { self.factor[packed(a, b)][lane] };
        Mode {
            location: self.location.lane(lane),
            factor: Matrix::from_fn(size, size, entry),
            log_density: self.log_density[lane] + log_density_at_mean,
        }
    }

    /// Accepts or rejects each trial point, and sets the next. `out` is as from
    /// [`LaneLikelihood::derivatives`].
    fn advance(&mut self, out: &Lanes, damps_long_steps: bool) {
        let (dimension, count) = (self.location.rows(), self.log_density.len());
        [&mut self.gradient, &mut self.step].into_iter().for_each(|lanes| lanes.reshape(dimension, count));
        self.new_factor.reshape(triangle(dimension), count);
        for values in [&mut self.new_log_density, &mut self.length, &mut self.prior_weight, &mut self.scratch]
        {
            values.resize(count, 0.0);
        }
        vectorise!({
            self.test_trials(out);
            self.set_prior_weight(out);
            self.solve(out);
            if damps_long_steps && self.damp_long_steps() {
                self.solve(out);
            }
            for a in 0..dimension {
                adopt(&mut self.location[a], &self.trial[a], &self.new_log_density);
            }
            for entry in 0..triangle(dimension) {
                adopt(&mut self.factor[entry], &self.new_factor[entry], &self.new_log_density);
            }
            adopt(&mut self.log_density, &self.new_log_density, &self.new_log_density);
            self.set_step();
        });
    }

    /// Sets the gradient and the log-density at the trial points; the latter is NaN where a trial is
    /// rejected.
    #[inline(always)]
    fn test_trials(&mut self, out: &Lanes) {
        let dimension = self.location.rows();
        self.new_log_density.copy_from_slice(&out[0]);
        for a in 0..dimension {
            set_elementwise(&mut self.step[a], &self.trial[a], &self.means[a], |x, mean| x - mean);
        }
        for a in 0..dimension {
            self.gradient[a].fill(0.0);
            for b in 0..dimension {
                add_scaled(&mut self.gradient[a], -self.precision[(a, b)], &self.step[b]);
            }
            add_elementwise(&mut self.new_log_density, 0.5, &self.gradient[a], &self.step[a]);
            add_scaled(&mut self.gradient[a], 1.0, &out[1 + a]);
        }
        // Zero times anything that is not finite is NaN.
        for row in 0..out.rows() {
            add_scaled(&mut self.new_log_density, 0.0, &out[row]);
        }
        if !self.is_quadratic {
            for (new, &old) in self.new_log_density.iter_mut().zip(&self.log_density) {
                *new = if *new >= old { *new } else { f64::NAN };
            }
        }
    }

    /// Raises `w` until the curvature is positive definite.
    #[inline(always)]
    fn set_prior_weight(&mut self, out: &Lanes) {
        let Some(last) = self.new_factor.rows().checked_sub(1) else { return };
        self.prior_weight.fill(0.5);
        for _ in 0..MOST_DAMPINGS {
            self.factorise(out, 1.0);
            let mut is_indefinite = false;
            for ((weight, pivot), log_density) in
                self.prior_weight.iter_mut().zip(&self.new_factor[last]).zip(&self.new_log_density)
            {
                let fails = pivot.is_nan() & !log_density.is_nan();
                *weight *= if fails { 3.0 } else { 1.0 };
                is_indefinite |= fails;
            }
            if !is_indefinite {
                break;
            }
        }
    }

    /// Solves for Newton's step. A lane where damping has failed keeps its last factor.
    #[inline(always)]
    fn solve(&mut self, out: &Lanes) {
        let Some(last) = self.new_factor.rows().checked_sub(1) else { return };
        self.factorise(out, 2.0);
        for lane in 0..self.log_density.len() {
            if self.new_factor[last][lane].is_nan() {
                (0..=last).for_each(|entry| self.new_factor[entry][lane] = self.factor[entry][lane]);
            }
        }
        self.newton_step.copy_from(&self.gradient);
        self.new_factor.solve_lower(&mut self.newton_step);
        self.new_factor.solve_upper(&mut self.newton_step);
    }

    /// Where a step is too long, raises `w` in proportion to the gradient's norm (Polyak 2009). True if
    /// there is such a lane. A step that is merely cut short follows the flattest direction: where a proportional error
    /// has a prediction far too small, such steps run dozens of standard deviations along the wall that this makes.
    #[inline(always)]
    fn damp_long_steps(&mut self) -> bool {
        set_quadratic_forms(&mut self.scratch, &self.precision, &self.newton_step);
        let is_long = |&square: &f64| square > LONGEST_STEP * LONGEST_STEP;
        let Some(factor) = self.scratch.iter().any(is_long).then(|| self.precision.cholesky()).flatten()
        else {
            return false;
        };
        let mut squared_norms = vec![0.0; self.scratch.len()];
        set_quadratic_forms(&mut squared_norms, &factor.inverse_factored(), &self.gradient);
        for ((weight, square), squared_norm) in
            self.prior_weight.iter_mut().zip(&self.scratch).zip(squared_norms)
        {
            *weight += if is_long(square) { DAMPING_SHARE * squared_norm.sqrt() / LONGEST_STEP } else { 0.0 };
        }
        true
    }

    /// Factors `multiple * w P - H`, with each lane's `w`.
    #[inline(always)]
    fn factorise(&mut self, out: &Lanes, multiple: f64) {
        let dimension = self.location.rows();
        for (a, b) in lower_pairs(dimension) {
            let (prior, hessians) = (multiple * self.precision[(a, b)], &out[1 + dimension + packed(a, b)]);
            set_elementwise(&mut self.new_factor[packed(a, b)], &self.prior_weight, hessians, |w, h| {
                w * prior - h
            });
        }
        self.new_factor.factorise(dimension);
    }

    /// Newton's step where the trial was accepted, and a shortened last step elsewhere.
    #[inline(always)]
    fn set_step(&mut self) {
        let dimension = self.location.rows();
        for a in 0..dimension {
            set_elementwise(&mut self.step[a], &self.trial[a], &self.location[a], |x, from| {
                BACKTRACK * (x - from)
            });
            adopt(&mut self.step[a], &self.newton_step[a], &self.new_log_density);
        }
        self.length.fill(0.0);
        for b in 0..dimension {
            self.scratch.fill(0.0);
            for a in b..dimension {
                add_elementwise(&mut self.scratch, 1.0, &self.factor[packed(a, b)], &self.step[a]);
            }
            add_elementwise(&mut self.length, 1.0, &self.scratch, &self.scratch);
        }
        set_quadratic_forms(&mut self.scratch, &self.precision, &self.step);
        for share in &mut self.scratch {
            let is_long = *share > LONGEST_STEP * LONGEST_STEP && !self.is_quadratic;
            *share = if is_long { LONGEST_STEP / share.sqrt() } else { 1.0 };
        }
        for a in 0..dimension {
            self.trial[a].copy_from_slice(&self.location[a]);
            add_elementwise(&mut self.trial[a], 1.0, &self.scratch, &self.step[a]);
        }
    }
}
