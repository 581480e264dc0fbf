//! The search for a mixture's highest maximum: short pilot runs of EM from many starts, of which the best few
//! are run to convergence (the emEM strategy of Biernacki, Celeux and Govaert 2003).

use super::optimiser::{Optimiser, Optimum, SMALL_GAIN, unless_dropped};
use super::{Family, Fit};
use crate::estimate::CONVERGED;
use crate::fitting::{Maximum, StartOrigin};
use crate::information::Sums;
use crate::log::Decision;
use crate::runtime::map_each;
use crate::{Error, Result};

/// Cycles of EM in a pilot run: enough to rank the starts, not to converge.
pub const PILOT_CYCLES: usize = 40;

/// A run is given up when a cycle of EM gains less than this share of its gap to the best log-likelihood.
pub const HOPELESS: f64 = 2e-3;

/// Local maxima within this much log-likelihood of the highest are reported too.
pub const RIVAL: f64 = 10.0;

/// With no more rows times parameters than this, a pilot run is too quick to hand to another thread.
const LEAST_SHARED_WORK: usize = 300;

pub struct MixtureSearch<'a, F: Family> {
    /// Has the sample that the pilot runs use, which may be a coarse one.
    pub pilot: Optimiser<'a, F>,
    /// Has the values of the held parameters.
    pub given: &'a [f64],
    /// The results of the pilot runs that did not collapse, the highest first.
    pub results: Vec<Optimum>,
    pub tried: usize,
    /// Where the time limit stopped an earlier fit. It is continued before any pilot run.
    pub resumed: Option<&'a [f64]>,
}

/// A pilot run that has been continued to its maximum on all the data.
struct Finalist {
    optimum: Optimum,
    sums: Sums,
    is_converged: bool,
    /// The log-likelihood that [`Family::approach`] gave, perhaps on the coarse sample.
    approached: f64,
}

impl<'a, F: Family> MixtureSearch<'a, F> {
    pub fn new(pilot: Optimiser<'a, F>, given: &'a [f64]) -> Self {
        Self { pilot, given, results: Vec::new(), tried: 0, resumed: None }
    }

    pub fn best_log_likelihood(&self) -> f64 {
        self.results.first().map_or(f64::NEG_INFINITY, |best| best.log_likelihood)
    }

    /// Makes a pilot run from each of `count` numbered starts.
    pub fn try_starts(
        &mut self,
        count: usize,
        start: impl Fn(usize) -> Result<Vec<f64>> + Sync,
    ) -> Result<()> {
        let Optimiser { mixture, sample, monitor } = self.pilot;
        let best = self.best_log_likelihood();
        let least_gain = |reached: f64| (SMALL_GAIN * F::thinning(sample)).max(HOPELESS * (best - reached));
        let is_shared = count > 1 && F::size(sample) * mixture.parameters() > LEAST_SHARED_WORK;
        let results = map_each(&mut (0..count).collect::<Vec<_>>(), is_shared, |&mut number| {
            if (number > 0 || !self.results.is_empty()) && monitor.is_out_of_time() {
                return Ok(None);
            }
            let theta = start(number)?;
            monitor.keep_start(&theta, StartOrigin::Guess);
            let result = unless_dropped(self.pilot.em(theta, PILOT_CYCLES, least_gain))?;
            Ok(result.filter(|result| !mixture.is_spurious(&result.theta, sample)))
        })?;
        self.tried += count;
        self.results.extend(results.into_iter().flatten());
        self.results.sort_by(|a, b| b.log_likelihood.total_cmp(&a.log_likelihood));
        if let Some(best) = self.results.first().filter(|_| self.resumed.is_none()) {
            monitor.keep(&best.theta, None);
        }
        Ok(())
    }

    /// Continues the best distinct pilot runs on the `full` data, and reports the highest maximum.
    pub fn finish(&self, full: Optimiser<F>) -> Result<Fit> {
        let thinning = F::thinning(self.pilot.sample);
        // EM ranks the starts poorly where values are held.
        let is_ranked = !full.mixture.free().contains(&false);
        let mut dropped = self.tried - self.results.len();
        let log =
            |action: &'static str, reason: String| full.monitor.log(Decision::new(action, reason), f64::NAN);
        full.monitor.begin_stage("search");
        log(
            "run pilots",
            format!("short runs of EM rank the starts: {} tried, {dropped} collapsed", self.tried),
        );
        let mut failure = Error::Collapsed;
        let mut finalists: Vec<Finalist> = Vec::new();
        if let Some(theta) = self.resumed {
            finalists.extend(unless_dropped(self.converge(full, theta, &[]))?.flatten());
        }
        // The log-likelihoods of the pilot runs that have been continued.
        let mut continued: Vec<f64> = Vec::new();
        for Optimum { theta, log_likelihood, .. } in &self.results {
            let is_far = |best: &f64| is_ranked && best - log_likelihood > F::DISTINCT_GAPS.end * thinning;
            if continued.first().is_some_and(is_far)
                || continued.len() == F::FINALISTS
                || (!finalists.is_empty() && full.monitor.is_out_of_time())
            {
                break;
            }
            if continued.last().is_some_and(|last| last - log_likelihood < F::DISTINCT_GAPS.start * thinning)
            {
                continue;
            }
            match self.converge(full, theta, &finalists) {
                Ok(finalist) => {
                    let outcome = match &finalist {
                        Some(Finalist { is_converged: true, .. }) => "it leads to a new maximum",
                        Some(_) => "Newton's method stops short of a maximum",
                        None => "it leads to a known maximum, or to a much lower one",
                    };
                    log("continue a pilot run", outcome.into());
                    continued.push(*log_likelihood);
                    finalists.extend(finalist);
                    finalists.sort_by(|a, b| b.optimum.log_likelihood.total_cmp(&a.optimum.log_likelihood));
                }
                Err(Error::Collapsed) => {
                    log("drop a start", "a component empties or collapses".into());
                    dropped += 1;
                }
                Err(Error::OutOfOrder) => {
                    log("drop a start", "ordering the components would move a held value".into());
                    dropped += 1;
                    failure = Error::OutOfOrder;
                }
                Err(Error::OutOfTime) if !finalists.is_empty() => break,
                Err(other) => return Err(other),
            }
        }
        // Of finalists at one maximum, one that has converged is kept.
        finalists.dedup_by(|lower, kept| {
            let is_same = kept.optimum.log_likelihood - lower.optimum.log_likelihood < SMALL_GAIN;
            if is_same && lower.is_converged && !kept.is_converged {
                std::mem::swap(lower, kept);
            }
            is_same
        });
        let (best, others) = finalists.split_first().ok_or(failure)?;
        full.monitor.keep(&best.optimum.theta, None);
        let mut fit = full.report(&best.optimum, &best.sums)?;
        let reason = format!("it is the highest of {} found", finalists.len());
        full.monitor.log(Decision::new("choose a maximum", reason), fit.log_likelihood);
        for Finalist { optimum, is_converged, .. } in others {
            let gap = best.optimum.log_likelihood - optimum.log_likelihood;
            if gap < RIVAL && *is_converged {
                let log_likelihood = fit.log_likelihood - gap;
                fit.maxima.push(Maximum { theta: optimum.theta.clone(), log_likelihood, is_mirror: false });
            }
        }
        Ok(Fit { starts_tried: self.tried, starts_dropped: dropped, ..fit })
    }

    /// The maximum that `theta` leads to; `None` if that is one of the `known` maxima, or far below the first.
    fn converge(&self, full: Optimiser<F>, theta: &[f64], known: &[Finalist]) -> Result<Option<Finalist>> {
        let goal = known.first().map_or(f64::NEG_INFINITY, |best| best.approached - RIVAL);
        let near = F::approach(self.pilot, full, theta.to_vec(), goal)?;
        if known.is_empty() {
            full.monitor.keep(&near.theta, None);
        }
        let approached = near.log_likelihood;
        let is_same =
            |other: &Finalist| other.is_converged && (other.approached - approached).abs() < SMALL_GAIN;
        if approached < goal || known.iter().any(is_same) {
            return Ok(None);
        }
        let (mut optimum, sums) = full.finish(near.theta)?;
        optimum.newton_steps += near.newton_steps;
        if known.is_empty() {
            full.monitor.keep(&optimum.theta, None);
        }
        let is_converged = full.newton_step(&sums)?.size < CONVERGED;
        Ok(Some(Finalist { optimum, sums, is_converged, approached }))
    }
}
