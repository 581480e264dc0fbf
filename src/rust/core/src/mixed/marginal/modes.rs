//! The modes of subjects' latent variables given their data, by Newton's method over many lanes.

use crate::Result;
use crate::dynamics::Care;
use crate::expr::{Panel, Registers, Subjects};
use crate::integrate::Mode;
use crate::linalg::{Matrix, add_scaled, dot, packed};
use crate::mixed::model::Model;
use crate::mixed::parameters::Prior;
use crate::simd::{Lanes, padded};
use std::borrow::Cow;

/// The longest step, in standard deviations of the prior.
const REACH: f64 = 2.0;

/// What is left of a step that loses height.
const BACKTRACK: f64 = 0.3;

/// Lanes that have finished are dropped once they are this many times those that have not.
const IDLE_RATIO: usize = 3;

/// A flat curvature gets more of the prior's, tripled at each of up to so many tries.
const STIFFENINGS: usize = 40;

/// The squared length of a step whose gain is lost in the error of a solver.
const UNRESOLVED: f64 = 1e-3;

/// When a search stops.
#[derive(Debug, Clone, Copy)]
pub struct Patience {
    pub steps: usize,
    /// The squared length, in standard deviations, of a step not worth taking.
    pub tolerance: f64,
}

/// Whether a lane has reached a mode that was found before.
pub type IsKnown<'a> = dyn Fn(usize, &Mode) -> bool + 'a;

/// Climbs from the latent variables in each lane of `variables`, whose prior `means` are given.
/// A lane gives up once `is_known` holds for it and the mode it has reached.
pub fn find(
    model: &Model,
    prior: &Prior,
    panel: &Panel,
    (variables, means): (&Lanes, &Lanes),
    (patience, is_known): (Patience, &IsKnown),
    registers: &mut Registers,
) -> Result<Vec<Mode>> {
    let dimension = model.layout.dimension;
    let mut stepper = Stepper::new(prior, model.code.is_linear);
    let start = |lane: usize| Mode {
        location: (0..dimension).map(|a| variables[a][lane]).collect(),
        factor: stepper.prior_factor.clone(),
        log_density: f64::NEG_INFINITY,
    };
    let mut modes: Vec<Mode> = (0..variables.count()).map(start).collect();
    let (mut panel, mut trial, mut means) = (Cow::Borrowed(panel), variables.clone(), Cow::Borrowed(means));
    // Each lane still climbing, with its first number.
    let mut active: Vec<(usize, usize)> = (0..variables.count()).map(|lane| (lane, lane)).collect();
    let mut out = Lanes::default();
    let unresolved = model.solved_equations().map_or(0.0, |_| UNRESOLVED);
    // A quadratic needs one step, and one more look for the value.
    let (steps, tolerance) =
        if model.code.is_linear { (1, 0.0) } else { (patience.steps, patience.tolerance.max(unresolved)) };
    // Where modes only place the nodes, they and their curvature need not be exact.
    let rough =
        Care { order: 1, tolerance: model.care.tolerance.max(Care::ORDINARY.tolerance), ..model.care };
    let care = if model.is_gaussian() { model.care } else { rough };
    for _ in 0..=steps {
        model.run_with(care, (&model.code.by_latent, Subjects::Many(&panel)), &trial, registers, &mut out)?;
        active.retain(|&(lane, first)| {
            stepper.advance(&mut modes[first], lane, &mut trial, &means, &out) > tolerance
                && !is_known(first, &modes[first])
        });
        if active.is_empty() {
            break;
        }
        if IDLE_RATIO * padded(active.len()) <= trial.count() {
            let lanes: Vec<usize> = active.iter().map(|&(lane, _)| lane).collect();
            panel = Cow::Owned(Panel::new(
                &model.table,
                lanes.iter().map(|&lane| panel.subjects[lane]).collect(),
            ));
            (trial, means) = (trial.select(&lanes), Cow::Owned(means.select(&lanes)));
            active.iter_mut().enumerate().for_each(|(position, (lane, _))| *lane = position);
        }
    }
    Ok(modes)
}

/// For a search that knows of no modes yet.
pub fn none_known(_: usize, _: &Mode) -> bool {
    false
}

/// Scratch space for one lane's step.
struct Stepper<'a> {
    prior: &'a Prior,
    prior_factor: Matrix,
    is_quadratic: bool,
    point: Vec<f64>,
    gradient: Vec<f64>,
    step: Vec<f64>,
}

impl<'a> Stepper<'a> {
    fn new(prior: &'a Prior, is_quadratic: bool) -> Self {
        let zeros = vec![0.0; prior.precision.rows()];
        let prior_factor = prior.precision.cholesky().unwrap_or_else(|| Matrix::identity(zeros.len()));
        Self { prior, prior_factor, is_quadratic, point: zeros.clone(), gradient: zeros.clone(), step: zeros }
    }

    /// Takes or refuses the lane's trial point and sets the next. Returns the next step's squared length.
    fn advance(
        &mut self,
        mode: &mut Mode,
        lane: usize,
        trial: &mut Lanes,
        means: &Lanes,
        out: &Lanes,
    ) -> f64 {
        let dimension = self.point.len();
        for a in 0..dimension {
            self.point[a] = trial[a][lane];
            self.step[a] = self.point[a] - means[a][lane];
        }
        let mut log_density = out[0][lane] + self.prior.log_peak;
        for a in 0..dimension {
            let pull = dot(self.prior.precision.column(a), &self.step);
            log_density -= 0.5 * pull * self.step[a];
            self.gradient[a] = out[1 + a][lane] - pull;
        }
        let is_finite = (0..out.rows()).all(|row| out[row][lane].is_finite());
        if !(is_finite && (self.is_quadratic || log_density >= mode.log_density)) {
            self.point
                .iter_mut()
                .zip(&mode.location)
                .for_each(|(x, from)| *x = from + BACKTRACK * (*x - from));
            trial.set_lane(lane, &self.point);
            return mode.distance(&self.point);
        }
        mode.location.copy_from_slice(&self.point);
        mode.log_density = log_density;
        self.set_curvature(&mut mode.factor, |a, b| -out[1 + dimension + packed(a, b)][lane]);
        self.step.copy_from_slice(&self.gradient);
        mode.factor.solve_factored(&mut self.step);
        let length = self.prior.precision.quadratic_form(&self.step).sqrt();
        let share = if self.is_quadratic { 1.0 } else { (REACH / length).min(1.0) };
        add_scaled(&mut self.point, share, &self.step);
        trial.set_lane(lane, &self.point);
        dot(&self.step, &self.gradient)
    }

    /// Factors the data's curvature plus the prior's, with more of the prior's where that is too flat.
    fn set_curvature(&self, factor: &mut Matrix, data: impl Fn(usize, usize) -> f64) {
        let mut try_with = |weight: f64| {
            for b in 0..self.point.len() {
                for a in b..self.point.len() {
                    factor[(a, b)] = data(a, b) + weight * self.prior.precision[(a, b)];
                }
            }
            factor.factorise()
        };
        let mut weights = std::iter::successors(Some(0.5), |weight| Some(weight * 3.0)).take(STIFFENINGS);
        if !weights.find(|&weight| try_with(weight)).is_some_and(|weight| try_with(2.0 * weight)) {
            factor.clone_from(&self.prior_factor);
        }
    }
}
