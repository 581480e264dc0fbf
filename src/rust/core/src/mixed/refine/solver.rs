//! What the solver of differential equations and the integrals over groups add to the numerical error, and
//! where the solver fails.

use super::Refinement;
use crate::estimate::CONVERGED;
use crate::expr::{Registers, Subjects};
use crate::information::{Accuracy, Inference};
use crate::linalg::{add_scaled, dot};
use crate::mixed::parameters::Prior;
use crate::simd::Lanes;
use crate::{Result, Unsolved};

/// A step may err by this share of the precision that is aimed for, which is this if none is asked for.
const TOLERANCE_SHARE: f64 = 0.003;
const PRECISION: f64 = 0.002;

/// The results are computed again at this many times the tolerance. Errors go about as the tolerance, but
/// steps that end at a row do not lengthen, so the difference is taken for only so many times the error.
const COARSER: f64 = 16.0;
const DIFFERENCE: f64 = 10.0;

/// The same two for the groups' lattices, which any other tolerance shifts anew; and for both at once.
const SHIFTED: (f64, f64) = (1.001, std::f64::consts::SQRT_2);
const BOTH: (f64, f64) = (4.0, 2.0);

/// The tolerance is tightened while the error is above this share of the target, and not below this.
const SOLVER_SHARE: f64 = 0.3;
const FINEST: f64 = 1e-11;

/// An error this many times too large shows that the groups' nodes must also lie closer: by a step, up to a limit.
const ROUGH_GROUPS: f64 = 3.0;
const DENSER: (f64, f64) = (1.6, 10.0);

/// Failures are looked for along each axis of a subject's mode, at so many points so many deviations apart.
const PROBES: (usize, f64) = (16, 0.4);

/// One matters if the point before it has a log-density within this of the mode's.
const WEIGHTY: f64 = 7.0;

pub fn tolerance(precision: Option<f64>) -> f64 {
    TOLERANCE_SHARE * precision.unwrap_or(PRECISION)
}

/// The relative errors of each estimator's standard errors, and the errors of the estimates and the log-likelihood.
#[derive(Debug, Clone, Default)]
pub struct SolverError {
    standard_errors: Vec<Vec<f64>>,
    estimate: f64,
    pub log_likelihood: f64,
}

impl SolverError {
    pub fn add_to(&self, inference: &mut Inference) {
        inference.covariances.add_errors(&self.standard_errors, self.estimate);
    }
}

impl Refinement<'_> {
    /// Measures the solver's error. True if that was too large, so that the tolerance has been tightened.
    pub(super) fn check_solver(&mut self) -> Result<bool> {
        let (coarser, difference) =
            match (self.model.solved_equations().is_some(), self.model.has_inner_error()) {
                (true, false) => (COARSER, DIFFERENCE),
                (false, true) => SHIFTED,
                (true, true) => BOTH,
                (false, false) => return Ok(false),
            };
        let (step, tolerance) = (self.maximiser().step(self)?, self.model.solver_options.tolerance);
        let infer = |this: &Self| this.inference_by(&this.reparametrisation()?, step.size < CONVERGED);
        self.model.program.solver_options.tolerance = coarser * tolerance;
        self.is_adrift = false;
        let coarse = self.try_at(&self.evaluation.working.clone());
        self.model.program.solver_options.tolerance = tolerance;
        let Some(coarse) = coarse? else { return Ok(false) };
        let own = infer(self)?;
        let present = std::mem::replace(&mut self.evaluation, coarse);
        let mut pull = std::mem::replace(&mut self.evaluation.sums.gradient, present.sums.gradient.clone());
        let (there, log_likelihood) = (infer(self), self.evaluation.log_likelihood);
        self.evaluation = present;
        add_scaled(&mut pull, -1.0, &self.evaluation.sums.gradient);
        let mut standard_errors = own.covariances.differences(&there?.covariances);
        standard_errors.iter_mut().flatten().for_each(|error| *error /= difference);
        let error = SolverError {
            estimate: dot(&pull, &step.covariance.apply(&pull)).max(0.0).sqrt() / difference,
            log_likelihood: (log_likelihood - self.evaluation.log_likelihood).abs() / difference,
            standard_errors,
        };
        let accuracy = Accuracy {
            standard_error: error.standard_errors.iter().take(2).flatten().copied().fold(0.0, f64::max),
            estimate: error.estimate,
            log_likelihood: error.log_likelihood,
        };
        self.solver_error = error;
        let excess = self.target().excess(accuracy) / SOLVER_SHARE;
        let has_groups = self.model.has_inner_error();
        let solver_options = &mut self.model.program.solver_options;
        let can_densify = has_groups && solver_options.density < DENSER.1;
        let is_tightened = excess > 1.0
            && (tolerance > FINEST || can_densify)
            && !self.model.program.monitor.is_out_of_time();
        if is_tightened {
            solver_options.tolerance = (tolerance / COARSER.max(2.0 * excess)).max(FINEST);
            if can_densify && (excess > ROUGH_GROUPS || solver_options.tolerance == FINEST) {
                solver_options.density *= DENSER.0;
            }
            self.integrate_again(false)?;
        }
        Ok(is_tightened)
    }

    /// The subjects whose equations fail at values of the random effects that would have had weight.
    pub fn unsolved(&self) -> Result<Vec<Unsolved>> {
        let (model, dimension) = (&self.model, self.model.layout.dimension);
        if !model.monitor.has_seen_failures() || dimension == 0 {
            return Ok(Vec::new());
        }
        let (mut variables, mut out, mut registers) =
            (Lanes::default(), Lanes::default(), Registers::default());
        let mut found = Vec::new();
        for integral in &self.evaluation.integrals {
            let working = &model
                .layout
                .classes
                .view(self.evaluation.likeliest(integral.subject).0, &self.evaluation.working);
            let prior = Prior::required(&model.layout, working)?;
            let (mode, subjects) = (&integral.modes[0], Subjects::One(integral.subject));
            model.fill_variables(working, &vec![integral.subject; 2 * dimension * PROBES.0], &mut variables);
            let (mean, covariance) = (variables.lane(0), mode.factor.inverse_factored());
            let mut densities = Vec::new();
            for lane in 0..variables.count() {
                let (ray, mut point) = (lane / PROBES.0, mode.location.clone());
                let distance = [1.0, -1.0][ray % 2] * PROBES.1 * (lane % PROBES.0) as f64;
                add_scaled(
                    &mut point,
                    distance / covariance[(ray / 2, ray / 2)].sqrt(),
                    covariance.column(ray / 2),
                );
                variables.set_lane(lane, &point);
                add_scaled(&mut point, -1.0, &mean[..dimension]);
                densities.push(prior.log_peak - 0.5 * prior.precision.quadratic_form(&point));
            }
            let failures = model.run(&model.code.value, subjects, &variables, &mut registers, &mut out)?;
            let is_weighty = |lane: usize| densities[lane] + out[0][lane] > mode.log_density - WEIGHTY;
            let first = failures.into_iter().find(|own| own.lane % PROBES.0 > 0 && is_weighty(own.lane - 1));
            found.extend(first.map(|failure| model.unsolved(model.table.starts[integral.subject], failure)));
        }
        Ok(found)
    }
}
