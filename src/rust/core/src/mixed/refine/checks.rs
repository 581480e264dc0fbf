//! Checks that the likelihood near the estimate is what its derivatives say.

use super::{CONVERGED, NEAR, Refinement};
use crate::dynamics::Equations;
use crate::estimate::Marginal;
use crate::information::{Covariances, Estimator};
use crate::mixed::parameters::Slot;
use crate::{Error, Result};

/// Scores whose information is this many times less than the curvature are no chance shortfall.
const VANISHING_SCORES: f64 = 400.0;

/// One standard error from a maximum a parabola has fallen by a half. Outside this range it is none.
const PARABOLIC_FALL: std::ops::Range<f64> = 0.02..20.0;

/// A fall this deep on one side is enough. On the level side, so long a step carries the integrals' errors
/// into the other parameters.
const CLIFF: f64 = 1000.0;

/// The step of the differences that check derivatives, in conditional standard errors.
const PROBE: f64 = 0.25;

/// A relative error of the curvature that moves a standard error by more than a per cent.
const CURVATURE_MISSED: f64 = 0.03;

/// An error of the slope that moves the estimate by this many standard errors.
const SLOPE_MISSED: f64 = 0.05;

/// Times the log-likelihood's error: three errors of a difference over such steps.
const NOISE_MARGIN: f64 = 10.0;

/// Each zero that is predicted exactly adds one to the log-likelihood's slope in minus the log of the
/// deviation. Half of that is taken as the sign of one.
const SPIKE_SLOPE: f64 = 0.5;

/// How far the log of the deviation is lowered to see whether the slope lasts.
const SPIKE_PROBE: f64 = 10.0;

impl Refinement<'_> {
    /// The parameters whose likelihood keeps rising, or stays level, as they run off to infinity.
    ///
    /// There the scores vanish much faster than the curvature. That is only a suspicion, since a
    /// single subject's own coefficient has no score either; a look one standard error to each side decides.
    ///
    /// As many are held as there are such directions, so that the others have their limiting information.
    pub fn hold_runaways(&mut self) -> Result<Vec<bool>> {
        let mut unbounded = vec![false; self.reported().len()];
        loop {
            let found = self.runaways()?;
            let Some(first) = found.iter().position(|&flag| flag) else { return Ok(unbounded) };
            unbounded.iter_mut().zip(found).for_each(|(flag, found)| *flag |= found);
            self.runaways.push(self.model.layout.free[self.reported()[first]].slot);
        }
    }

    /// The free entries that the caller did not fix.
    pub fn reported(&self) -> Vec<usize> {
        let (free, specification) = (&self.model.layout.free, self.model.problem.specification);
        (0..free.len()).filter(|&k| specification.free[free[k].slot]).collect()
    }

    fn runaways(&mut self) -> Result<Vec<bool>> {
        let step = self.maximiser().step(self)?;
        let (change, own) = (self.own_reparametrisation()?, &self.evaluation);
        let covariances =
            Covariances::without_errors(&own.sums, &own.noise(&self.model), &change, step.size < CONVERGED)?;
        let (sums, count) = (change.apply(&own.sums), change.held.len());
        let [score, observed] =
            [Estimator::Score, Estimator::Observed].map(|estimator| covariances.of(estimator));
        let has_enough_subjects = sums.subjects > count as f64;
        let mut unbounded = vec![false; count];
        for (k, entry) in self.reported().into_iter().enumerate() {
            if step.size >= NEAR || observed.undetermined[k] || step.covariance[(entry, entry)] <= 0.0 {
                continue;
            }
            let is_suspect = match has_enough_subjects {
                true => {
                    score.undetermined[k] || score.matrix[(k, k)] > VANISHING_SCORES * observed.matrix[(k, k)]
                }
                false => sums.score[(k, k)] < sums.observed[(k, k)] / VANISHING_SCORES,
            };
            let is_coefficient = matches!(
                self.model.layout.kind(self.model.layout.free[entry].slot),
                Slot::Coefficient { .. } | Slot::Odds
            );
            if !is_suspect && (step.size < CONVERGED || !is_coefficient) {
                continue;
            }
            let (mut least_fall, mut most_fall) = (f64::INFINITY, 0.0_f64);
            for side in [1.0, -1.0] {
                let factor = side / step.covariance[(entry, entry)].sqrt();
                let probe: Vec<f64> = step.covariance.column(entry).iter().map(|x| factor * x).collect();
                if let Some((trial, _)) = self.try_step(&probe)? {
                    let fall = self.evaluation.log_likelihood - trial.log_likelihood;
                    (least_fall, most_fall) = (least_fall.min(fall), most_fall.max(fall));
                }
            }
            unbounded[k] = least_fall < PARABOLIC_FALL.start
                || (is_suspect && is_coefficient && (least_fall > PARABOLIC_FALL.end || most_fall > CLIFF));
        }
        Ok(unbounded)
    }

    /// Fails once an additive deviation is on its way into the spike that exact zeros put at zero.
    pub(super) fn check_zeros(&mut self) -> Result<()> {
        let endangered = self.model.layout.endangered_deviations(self.model.problem);
        endangered.into_iter().try_for_each(|(slot, floor)| self.check_deviation(slot, floor))
    }

    fn check_deviation(&mut self, slot: usize, floor: f64) -> Result<()> {
        let (layout, working) = (&self.model.layout, &self.evaluation.working);
        let slope =
            layout.free.iter().zip(&self.evaluation.sums.gradient).find(|(free, _)| free.slot == slot);
        if working[slot].abs() > floor || slope.is_none_or(|(_, slope)| slope * working[slot] > -SPIKE_SLOPE)
        {
            return Ok(());
        }
        let (mut lower, present) = (working.clone(), self.evaluation.log_likelihood);
        lower[slot] *= (-SPIKE_PROBE).exp();
        match self.try_at(&lower)? {
            Some(trial) if trial.log_likelihood > present + SPIKE_SLOPE * SPIKE_PROBE => {
                Err(Error::ExactZeros)
            }
            _ => Ok(()),
        }
    }

    /// The parameters whose derivatives are wrong because they move a jump or a corner of the
    /// likelihood across the range of a random effect. Differences of the integrals tell.
    pub fn not_smooth(&mut self) -> Result<Vec<bool>> {
        self.reported().into_iter().map(|k| self.is_rough_in(k)).collect()
    }

    fn is_rough_in(&mut self, k: usize) -> Result<bool> {
        let (layout, sums) = (&self.model.layout, &self.evaluation.sums);
        let (slot, dimension, count) = (layout.free[k].slot, layout.latents(), layout.free.len());
        let Some(own) = layout.variable(slot).filter(|&variable| variable >= dimension) else {
            return Ok(false);
        };
        let corners: Vec<_> = self.model.code.kinks.iter().filter(|corner| corner.contains(&own)).collect();
        if corners.is_empty() || self.held()[k] || layout.is_on_boundary(slot, &self.evaluation.working) {
            return Ok(false);
        }
        let (curvature, gradient) = (sums.observed[(k, k)], sums.gradient[k]);
        let unit = curvature.abs().max(sums.score[(k, k)]).sqrt().recip();
        // With no derivative at all, it does nothing but move a jump.
        let is_crossed = corners.iter().any(|corner| corner.iter().any(|&variable| variable < dimension))
            || self.model.solved_equations().is_some_and(Equations::has_hidden_kinks);
        if unit.is_infinite() || !is_crossed {
            return Ok(unit.is_infinite());
        }
        let mut probe =
            |length: f64| self.try_step(&(0..count).map(|l| f64::from(l == k) * length).collect::<Vec<_>>());
        let (Some((up, _)), Some((down, _))) = (probe(PROBE * unit)?, probe(-PROBE * unit)?) else {
            return Ok(false);
        };
        let bend = (down.sums.gradient[k] - up.sums.gradient[k]) / (2.0 * PROBE * unit);
        let slope = (up.log_likelihood - down.log_likelihood) / (2.0 * PROBE) - gradient * unit;
        Ok((bend - curvature).abs() * unit * unit > CURVATURE_MISSED
            || slope.abs() > SLOPE_MISSED + NOISE_MARGIN * up.log_likelihood_error)
    }
}
