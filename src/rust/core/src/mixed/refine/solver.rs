//! The numerical error of the solver of differential equations and of the integrals over nested groups.
//!
//! The error is measured by computing the results again at another tolerance, as in Richardson's method.

use super::Objective;
use crate::Result;
use crate::dynamics::{Equations, SolverOptions};
use crate::estimate::CONVERGED;
use crate::information::{Accuracy, Covariance, Estimator, Inference, Target};
use crate::linalg::{add_scaled, dot};
use crate::log::Decision;
use crate::mixed::model::Model;
use std::f64::consts::SQRT_2;

/// A step of the solver may err by this share of the precision aimed for, or of [`USUAL_PRECISION`].
const TOLERANCE_SHARE: f64 = 0.015;
const USUAL_PRECISION: f64 = 0.002;

/// The share for the integrals over nested groups. With [`TOLERANCE_SHARE`], a binary fit took half as long again.
const GROUPS_SHARE: f64 = 0.003;

/// The tolerance is tightened while the solver's error is above this share of the target.
const SOLVER_SHARE: f64 = 0.5;
const LEAST_TIGHTENING: f64 = 2.5;
const FINEST_TOLERANCE: f64 = 1e-11;

/// Replaces [`SOLVER_SHARE`] with surrogates or Gauss-Hermite rules, unless the caller gives a precision. In Friberg's
/// model, tightening at a lower share doubled the time and cut the error by only a quarter.
const COSTLY_SHARE: f64 = 1.7;

/// With fewer subjects than this for each parameter, the score matrix is nearly singular and magnifies any error. Costly
/// rules are then refined for the observed information alone.
const SUBJECTS_PER_PARAMETER: usize = 2;

/// An error this many times too large shows that the groups' nodes must also lie closer, or their rule be of higher order.
const ROUGH_GROUPS: f64 = 3.0;
const DENSITY_STEP: f64 = 1.6;
const HIGHEST_DENSITY: f64 = 10.0;

/// Groups that need a higher order of the Gauss-Hermite rule are far from Gaussian, and get the lattice.
const HIGHEST_HERMITE_ORDER: usize = 8;

/// The solver's tolerance for results of a given `precision`.
pub fn tolerance_for(model: &Model, precision: Option<f64>) -> f64 {
    let share = if model.has_inexact_groups() { GROUPS_SHARE } else { TOLERANCE_SHARE };
    share * precision.unwrap_or(USUAL_PRECISION)
}

/// The same for the search that comes first. Nested groups gain little from a coarser one.
pub fn search_tolerance(model: &Model, precision: Option<f64>) -> f64 {
    let is_coarse =
        model.solved_equations().is_some_and(Equations::is_stepped) && !model.has_inexact_groups();
    if is_coarse { SolverOptions::ROUGH.tolerance } else { tolerance_for(model, precision) }
}

/// Whether the equations are solved only well enough for the search.
pub fn is_searching(model: &Model, precision: Option<f64>) -> bool {
    model.solver_options.tolerance > tolerance_for(model, precision)
}

/// Options for an error that is `excess` times smaller. `None` if that is not needed, or cannot be had.
fn tightened(model: &Model, excess: f64, precision: Option<f64>) -> Option<SolverOptions> {
    let mut options = model.solver_options;
    let can_densify = model.has_inexact_groups() && options.density < HIGHEST_DENSITY;
    if !(excess > 1.0
        && (options.tolerance > FINEST_TOLERANCE || can_densify || model.hermite_order().is_some()))
    {
        return None;
    }
    // The next order takes five times as long, so a small excess is first blamed on the innermost lattices.
    let was_tightened = options.tolerance < tolerance_for(model, precision);
    if let Some(order) = model.hermite_order().filter(|_| was_tightened || excess > ROUGH_GROUPS) {
        options.hermite_order = (order < HIGHEST_HERMITE_ORDER).then_some(order + 1);
    }
    options.tolerance = (options.tolerance / LEAST_TIGHTENING.max(2.0 * excess)).max(FINEST_TOLERANCE);
    if can_densify && (excess > ROUGH_GROUPS || options.tolerance == FINEST_TOLERANCE) {
        options.density *= DENSITY_STEP;
    }
    Some(options)
}

/// A second computation, at `ratio` times the tolerance, differs by `difference` times the error.
struct Comparison {
    ratio: f64,
    difference: f64,
    /// Whether the two are about equally accurate and independent, so that their mean is better than either.
    is_replicate: bool,
}

impl Comparison {
    /// The finer result is all but exact, so the difference is the error. It is doubled to be safe.
    const FINER: Self = Self { ratio: 1.0 / 64.0, difference: 0.5, is_replicate: false };

    /// `None` for a model with neither source of error.
    fn suited_to(Objective { model, evaluation, .. }: &Objective) -> Option<Self> {
        let equations = model.solved_equations();
        let by = |ratio: f64, difference: f64| Self { ratio, difference, is_replicate: false };
        match (equations.is_some(), model.has_inexact_groups()) {
            // Steps that an input or a row keeps short are the same at any coarser tolerance, whatever their
            // error.
            (true, _) if equations.is_some_and(Equations::is_forced) => Some(Self::FINER),
            // The next order and this tolerance are far more accurate, so the difference is the error.
            _ if model.hermite_order().is_some() => Some(by(1.0 / 16.0, 1.0)),
            // Any other tolerance trains the surrogates on other points, which gives an independent error.
            _ if evaluation.has_surrogates() => Some(Self { is_replicate: true, ..by(2.0, SQRT_2) }),
            // Errors go about as the tolerance, but steps that end at a row do not lengthen.
            (true, false) => Some(by(16.0, 10.0)),
            // Any other tolerance shifts the groups' lattices at random, which gives an independent error.
            (false, true) => Some(by(1.001, SQRT_2)),
            (true, true) => Some(by(4.0, 2.0)),
            (false, false) => None,
        }
    }
}

#[derive(Debug, Clone, Default)]
pub struct SolverError {
    /// For each estimator, the relative errors of its standard errors.
    standard_errors: Vec<Vec<f64>>,
    /// In standard errors.
    estimate: f64,
    pub log_likelihood: f64,
}

impl SolverError {
    pub fn add_to(&self, inference: &mut Inference) {
        inference.covariances.add_errors(&self.standard_errors, self.estimate);
    }

    /// Measures the error. If that is too large, tightens the tolerance and integrates again.
    pub fn review(
        &mut self,
        objective: &mut Objective,
        target: Target,
        precision: Option<f64>,
    ) -> Result<Option<Decision>> {
        let Some(comparison) = Comparison::suited_to(objective) else { return Ok(None) };
        // The equations may have no solution at a coarser tolerance.
        let measured = match Self::measure(objective, comparison)? {
            None => Self::measure(objective, Comparison::FINER)?,
            measured => measured,
        };
        let Some(measured) = measured else { return self.without_measure(objective) };
        *self = measured;
        let excess = self.excess(objective, target, precision);
        let Some(options) = tightened(&objective.model, excess, precision) else { return Ok(None) };
        objective.model.program.solver_options = options;
        objective.reintegrate()?;
        let reason =
            format!("the error of the equations or nested integrals is {excess:.2} times its allowance");
        Ok(Some(Decision::new("tighten the tolerance", reason)))
    }

    /// How many times its allowance the error is.
    fn excess(
        &self,
        Objective { model, evaluation, .. }: &Objective,
        target: Target,
        precision: Option<f64>,
    ) -> f64 {
        let is_costly = evaluation.has_surrogates() || model.hermite_order().is_some();
        let is_lenient = is_costly && precision.is_none();
        let has_few_subjects = model.problem.subjects() < SUBJECTS_PER_PARAMETER * model.layout.free.len();
        let worst = |estimator: Estimator| {
            self.standard_errors[estimator as usize].iter().copied().fold(0.0, f64::max)
        };
        let of_score = if is_lenient && has_few_subjects { 0.0 } else { worst(Estimator::Score) };
        let standard_error = of_score.max(worst(Estimator::Observed));
        let share = match (is_costly, is_lenient) {
            (false, _) => SOLVER_SHARE,
            (true, false) => 1.0,
            (true, true) => COSTLY_SHARE,
        };
        target.excess(Accuracy {
            standard_error,
            estimate: self.estimate,
            log_likelihood: self.log_likelihood,
        }) / share
    }

    /// An error that cannot be measured may be large. Lattices then replace any Gauss-Hermite rule. Otherwise the error
    /// that a coarser tolerance had stands, and failing that it is taken to be as large as the standard errors.
    fn without_measure(&mut self, objective: &mut Objective) -> Result<Option<Decision>> {
        if objective.model.hermite_order().is_some() {
            objective.model.program.solver_options.hermite_order = None;
            objective.reintegrate()?;
            let reason = "the likelihood is undefined at the nodes of the next order";
            return Ok(Some(Decision::new("integrate again", reason)));
        }
        if self.standard_errors.is_empty() {
            let covariances = objective.inference_at(&objective.evaluation, false)?.covariances;
            let whole = |covariance: &Covariance| vec![1.0; covariance.relative_error.len()];
            self.standard_errors = covariances.by_estimator.iter().map(whole).collect();
        }
        Ok(None)
    }

    /// `None` if the likelihood is undefined at the other tolerance.
    fn measure(
        objective: &mut Objective,
        Comparison { ratio, difference, is_replicate }: Comparison,
    ) -> Result<Option<Self>> {
        let step = objective.step()?;
        let options = objective.model.solver_options;
        let hermite_order = options.hermite_order.map(|order| order + 1);
        objective.model.program.solver_options =
            SolverOptions { tolerance: ratio * options.tolerance, hermite_order, ..options };
        objective.draws_new_sample = false;
        // The values and the integrals' points stay the same.
        let second = objective.try_perturbed(&objective.evaluation.working.clone());
        objective.model.program.solver_options = options;
        let Some(mut second) = second? else { return Ok(None) };

        // The change of the gradient moves the estimates. The information is compared without it.
        let first = &objective.evaluation;
        let mut gradient_change = std::mem::replace(&mut second.sums.gradient, first.sums.gradient.clone());
        add_scaled(&mut gradient_change, -1.0, &first.sums.gradient);
        let at_maximum = step.size < CONVERGED;
        let covariances = |point| objective.inference_at(point, at_maximum).map(|found| found.covariances);
        let mut standard_errors = covariances(first)?.differences(&covariances(&second)?, at_maximum);
        standard_errors.iter_mut().flatten().for_each(|error| *error /= difference);
        let estimate =
            dot(&gradient_change, &step.covariance.apply(&gradient_change)).max(0.0).sqrt() / difference;
        let log_likelihood = (second.log_likelihood - first.log_likelihood).abs() / difference;
        // The scores stay as they are, so that the point stays the maximum. In Friberg's model, the mean spares half
        // of all fits a tighter tolerance, which would double their time.
        if is_replicate && objective.kink.is_none() {
            objective.average_information(&second)?;
            standard_errors[Estimator::Observed as usize].iter_mut().for_each(|error| *error /= SQRT_2);
        }
        Ok(Some(Self { standard_errors, estimate, log_likelihood }))
    }
}
