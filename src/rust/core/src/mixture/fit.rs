//! Fitting a mixture, or evaluating one at given values, and what is reported.

use super::Family;
use super::optimiser::{IMPOSSIBLE, Optimiser, Optimum};
use super::search::MixtureSearch;
use crate::estimate::{CONVERGED, NewtonStep};
use crate::fitting::{Diagnosis, Maximum, StartOrigin, Stochastics};
use crate::information::{Inference, NoNoise, Reparametrisation, Sums};
use crate::{Error, Result};

#[derive(Debug, Clone)]
pub struct Fit {
    pub theta: Vec<f64>,
    pub log_likelihood: f64,
    pub inference: Inference,
    pub diagnosis: Diagnosis,
    pub stochastics: Option<Stochastics>,
    pub starts_tried: usize,
    /// The starts that collapsed, or could not be put in order.
    pub starts_dropped: usize,
    /// The other local maxima that were found.
    pub maxima: Vec<Maximum>,
}

impl Fit {
    /// `change` maps the coordinates of `sums` to the parameters.
    pub(super) fn new(
        mixture: &impl Family,
        optimum: &Optimum,
        sums: &Sums,
        change: &Reparametrisation,
    ) -> Result<Self> {
        let &Optimum { ref theta, log_likelihood, newton_steps } = optimum;
        let distance = NewtonStep::new(sums, &NoNoise)?.size;
        let is_converged = distance < CONVERGED;
        let mut inference = Inference::new(sums, &NoNoise, change, is_converged)?;
        inference.covariances.mark_unidentified(&mixture.coinciding(theta));
        Ok(Self {
            theta: theta.clone(),
            log_likelihood,
            inference,
            diagnosis: Diagnosis { distance, is_converged, newton_steps, ..Diagnosis::default() },
            stochastics: None,
            starts_tried: 1,
            starts_dropped: 0,
            maxima: Vec::new(),
        })
    }
}

impl<F: Family> Optimiser<'_, F> {
    pub(super) fn check(self, theta: &[f64]) -> Result<()> {
        if F::size(self.sample) == 0 {
            return Err(Error::Model("The model and its data do not match.".into()));
        }
        self.mixture.check_shape(theta)
    }

    pub(super) fn report(self, optimum: &Optimum, sums: &Sums) -> Result<Fit> {
        self.monitor.check_before_inverting(sums.gradient.len())?;
        let mut fit = self.mixture.report(optimum, sums)?;
        fit.log_likelihood += self.mixture.log_constant(self.sample);
        Ok(fit)
    }
}

/// Whether the user has given a value, not NaN, for a parameter that is estimated.
pub(super) fn has_start(mixture: &impl Family, given: &[f64]) -> bool {
    given.iter().zip(mixture.free()).any(|(value, &is_free)| is_free && !value.is_nan())
}

/// `given` is NaN where the user gave no value. If it has a value for a free parameter, it is the only start.
pub fn fit<F: Family>(full: Optimiser<F>, given: &[f64]) -> Result<Fit> {
    full.resume(given, None)
}

impl<F: Family> Optimiser<'_, F> {
    /// As [`fit`], with one more start: the values at which an earlier fit `stopped`.
    pub fn resume(self, given: &[f64], stopped: Option<&[f64]>) -> Result<Fit> {
        let full = self;
        full.check(given)?;
        if let Some(theta) = stopped {
            full.check(theta)?;
            full.monitor.keep_start(theta, StartOrigin::Guess);
        }
        let coarse = full.mixture.coarse(full.sample);
        let pilot = Optimiser { sample: coarse.as_ref().unwrap_or(full.sample), ..full };
        let has_values = given.iter().any(|value| !value.is_nan());
        // Completing the values also checks the held ones.
        let start = has_values.then(|| F::complete(pilot, given)).transpose()?;
        let search_on = |pilot: Optimiser<F>| {
            let mut search = MixtureSearch { resumed: stopped, ..MixtureSearch::new(pilot, given) };
            match start.as_ref().filter(|_| has_start(full.mixture, given)) {
                Some(start) => search.try_starts(1, |_| Ok(start.clone()))?,
                None => F::explore(&mut search)?,
            }
            search.finish(full)
        };
        match search_on(pilot) {
            // A small component may collapse on the coarse sample though not on all the data.
            Err(Error::Collapsed | Error::OutOfOrder) if coarse.is_some() => search_on(full),
            other => other,
        }
    }

    /// Runs `work`, whose iterations stop by themselves at the time limit. If they cannot end in the overtime, the
    /// result is the checkpoint with nothing computed at it.
    pub fn within_time(self, work: impl FnOnce() -> Result<Fit>) -> Result<Fit> {
        let Optimiser { mixture, monitor, .. } = self;
        if let Some(fit) = monitor.unless_cut_short(monitor.in_overtime(work))? {
            return Ok(fit);
        }
        let theta = monitor.checkpoint().ok_or(Error::OutOfTime)?.theta;
        Ok(Fit {
            theta: mixture.in_order(&theta).unwrap_or(theta),
            log_likelihood: f64::NAN,
            inference: Inference::unknown(mixture.free_slots().len()),
            diagnosis: Diagnosis::unknown(),
            stochastics: None,
            starts_tried: 1,
            starts_dropped: 0,
            maxima: Vec::new(),
        })
    }

    /// The highest log-likelihood with a component fewer than the `fit`; `None` if the time limit left it in doubt.
    pub fn with_fewer(self, fit: &Fit) -> Result<Option<f64>> {
        let monitor = self.monitor;
        if self.mixture.components() < 2 || monitor.was_cut_short() {
            return Ok(None);
        }
        let found = monitor.unless_cut_short(F::log_likelihood_with_fewer(self, fit))?;
        Ok(found.flatten().filter(|_| !monitor.was_cut_short()))
    }
}

/// The results at given values.
pub fn evaluate<F: Family>(optimiser: Optimiser<F>, theta: &[f64]) -> Result<Fit> {
    optimiser.check(theta)?;
    let Optimiser { mixture, sample, monitor } = optimiser;
    if theta.iter().any(|value| !value.is_finite()) {
        return Err(super::outside());
    }
    let pass = mixture.pass(theta, sample, true, monitor)?;
    if !(IMPOSSIBLE..f64::INFINITY).contains(&pass.log_likelihood) {
        return Err(Error::Parameters("The data are impossible at these values.".into()));
    }
    optimiser.report(&Optimum::new(theta.to_vec(), pass.log_likelihood), &mixture.sums(theta, &pass))
}
