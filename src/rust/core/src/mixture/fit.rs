//! Fitting a mixture.

use super::em::{Optimiser, SMALL_GAIN, Summit};
use super::pass::{Pass, Point};
use super::stochastic::Stochastic;
use super::{IMPOSSIBLE, Kind, Mixture, Sample, starts};
use crate::estimate::{CONVERGED, NewtonStep};
use crate::fitting::{Diagnosis, Maximum, Options, Stochastics};
use crate::information::{Inference, NoNoise, Reparametrisation, Sums};
use crate::runtime::{Monitor, map_each};
use crate::saem::{LatentModel, Run};
use crate::{Error, Result};

/// The starts are tried on the data in about this many bins, which keep its shape at a fixed cost.
const BINS: usize = 500;

/// How many of the best results of EM are finished by Newton's method, which may change their ranking.
const FINALISTS: usize = 4;

/// Maxima within this of the best are finished too, and reported.
pub const RIVAL: f64 = 10.0;

/// Cycles of EM for each start: enough to rank the starts, not to finish them.
pub const SCOUTING_CYCLES: usize = 40;

/// Results of EM closer than this in log-likelihood are one maximum, as EM stops no nearer to it.
const SAME_SUMMIT: f64 = SMALL_GAIN;

/// With no more values times components than this, a start is too quick to hand to another thread.
const LEAST_SHARED_WORK: usize = 200;

/// By default an iteration of SAEM draws at least this many classes, so that small samples are no noisier.
const FEWEST_DRAWS: f64 = 20_000.0;

/// The relative change in a held value that is only rounding, as when the last weight is recomputed.
pub const HELD_ROUNDING: f64 = 1e-12;

#[derive(Debug, Clone)]
pub struct Fit {
    pub theta: Vec<f64>,
    pub log_likelihood: f64,
    pub inference: Inference,
    pub diagnosis: Diagnosis,
    pub stochastics: Option<Stochastics>,
    /// The starts tried, and those dropped.
    pub starts: (usize, usize),
    /// The other maxima that were found.
    pub maxima: Vec<Maximum>,
}

impl Fit {
    /// `coinciding` flags the free parameters of components that cannot be told apart.
    pub(super) fn at(
        summit: Summit,
        sums: &Sums,
        change: &Reparametrisation,
        coinciding: &[bool],
        newton_steps: usize,
    ) -> Result<Self> {
        let distance = NewtonStep::new(sums, &NoNoise)?.size;
        let is_converged = distance < CONVERGED;
        let mut inference = Inference::new(sums, &NoNoise, change, is_converged)?;
        inference.covariances.mark_unidentified(coinciding);
        Ok(Self {
            log_likelihood: summit.log_likelihood,
            theta: summit.theta,
            diagnosis: Diagnosis { distance, is_converged, newton_steps, ..Diagnosis::default() },
            inference,
            stochastics: None,
            starts: (1, 0),
            maxima: Vec::new(),
        })
    }
}

/// `given` is NaN where the user gave no value. If it has a value for a free entry, it is the only start.
/// With `saem`, the stochastic approximation runs from that start, or else from EM's optimum.
pub fn fit(
    mixture: &Mixture,
    sample: &Sample,
    given: &[f64],
    saem: Option<&Options>,
    monitor: &Monitor,
) -> Result<Fit> {
    if sample.values.is_empty() || given.len() != mixture.parameters() || mixture.free.len() != given.len() {
        return Err(Error::Model("The model and its data do not match.".into()));
    }
    let coarse = sample.coarse(BINS);
    let known = Mixture { free: given.iter().map(|value| value.is_nan()).collect(), ..mixture.clone() };
    let mut starts = starts::all(&known, coarse.as_ref().unwrap_or(sample), given);
    let is_users = known.free != mixture.free;
    starts.truncate(if is_users { 1 } else { starts.len() });
    let optimiser = Optimiser { mixture, sample, monitor };
    let Some(options) = saem else { return search(&optimiser, coarse.as_ref(), starts) };

    let start =
        if is_users { starts.swap_remove(0) } else { search(&optimiser, coarse.as_ref(), starts)?.theta };
    mixture.check(&start)?;
    let chains = options.chains.unwrap_or((FEWEST_DRAWS / sample.total()).ceil() as usize);
    let stochastic = Stochastic { mixture, sample, chains, centres: start[..mixture.components].to_vec() };
    let start = in_order(mixture, &start)?;
    let run = Run::new(&stochastic, stochastic.cohorts(options.seed), &start, &options.schedule, monitor)?;
    let by_product = run.by_product();
    let distance = run.distance_left(&by_product);
    let mut trace = run.trace;
    trace.theta.iter_mut().for_each(|theta| *theta = stochastic.free(theta));
    let stochastics = Stochastics {
        sums: by_product.sums.clone(),
        trace,
        chains,
        is_exponential: true,
        effective_draws: Vec::new(),
    };
    if in_order(mixture, &by_product.theta)? != by_product.theta {
        return Err(Error::Numerical(
            "Two components changed places during the run. Use EM, or more chains.".into(),
        ));
    }
    let fit = if options.schedule.is_final {
        let inference = Inference::new(
            &by_product.sums,
            &by_product,
            &reparametrisation(mixture, &by_product.theta),
            false,
        )?;
        Fit {
            diagnosis: Diagnosis::stochastic(&inference, distance, options.schedule.precision),
            inference,
            ..evaluate(mixture, sample, &by_product.theta, monitor)?
        }
    } else {
        finish(&optimiser, by_product.theta)?
    };
    Ok(Fit { stochastics: Some(stochastics), ..fit })
}

/// The highest log-likelihood found with one component fewer and nothing held. `None` if there is no
/// such mixture, or every start collapses.
pub fn height_with_fewer(mixture: &Mixture, sample: &Sample, monitor: &Monitor) -> Result<Option<f64>> {
    if mixture.components < 2 {
        return Ok(None);
    }
    let mut fewer = Mixture { components: mixture.components - 1, ..mixture.clone() };
    fewer.free = vec![true; fewer.parameters()];
    // The bins are fine enough for their maximum to serve for all the data.
    let (coarse, given) = (sample.coarse(BINS), vec![f64::NAN; fewer.parameters()]);
    let Some(top) = unless_dropped(fit(&fewer, coarse.as_ref().unwrap_or(sample), &given, None, monitor))?
    else {
        return Ok(None);
    };
    let point = Point::new(&fewer, &top.theta);
    Ok(Some(
        Pass::new(&point, sample, false, monitor)?.log_likelihood + log_base(&point, mixture.kind, sample),
    ))
}

/// The results at given values.
pub fn evaluate(mixture: &Mixture, sample: &Sample, theta: &[f64], monitor: &Monitor) -> Result<Fit> {
    mixture.check(theta)?;
    let point = Point::new(mixture, theta);
    let pass = Pass::new(&point, sample, true, monitor)?;
    if pass.log_likelihood < IMPOSSIBLE {
        return Err(Error::Parameters("The data are impossible at these values.".into()));
    }
    conclude(
        mixture,
        sample,
        Summit { theta: theta.to_vec(), log_likelihood: pass.log_likelihood },
        &pass.sums(&point),
        0,
    )
}

/// `None` for the errors that only end one start.
pub fn unless_dropped<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::Collapsed | Error::OutOfOrder) => Ok(None),
        other => other.map(Some),
    }
}

fn search(optimiser: &Optimiser, coarse: Option<&Sample>, mut starts: Vec<Vec<f64>>) -> Result<Fit> {
    let scout = Optimiser { sample: coarse.unwrap_or(optimiser.sample), ..*optimiser };
    let is_shared = scout.sample.values.len() * optimiser.mixture.components > LEAST_SHARED_WORK;
    let climbed = map_each(&mut starts, is_shared, |start| {
        unless_dropped(scout.accelerated_em(start.clone(), SCOUTING_CYCLES))
    })?;
    let mut summits: Vec<Summit> = climbed.into_iter().flatten().collect();
    let mut dropped = starts.len() - summits.len();
    summits.sort_by(|a, b| b.log_likelihood.total_cmp(&a.log_likelihood));

    let (mut finalists, mut failure) = (Vec::new(), Error::Collapsed);
    let mut last = f64::NAN;
    for summit in summits {
        if finalists.len() == FINALISTS || (summit.log_likelihood - last).abs() < SAME_SUMMIT {
            continue;
        }
        match scout
            .newton(summit.theta)
            .and_then(|(top, _, steps)| Ok((top.log_likelihood, in_order(scout.mixture, &top.theta)?, steps)))
        {
            Ok(finalist) => {
                finalists.push(finalist);
                last = summit.log_likelihood;
            }
            Err(Error::Collapsed) => dropped += 1,
            Err(Error::OutOfOrder) => (dropped, failure) = (dropped + 1, Error::OutOfOrder),
            Err(other) => return Err(other),
        }
    }
    finalists.sort_by(|a, b| b.0.total_cmp(&a.0));
    let mut finalists = finalists.into_iter();
    while let Some((top, theta, steps)) = finalists.next() {
        if let Some(mut fit) = unless_dropped(finish(optimiser, theta))? {
            fit.diagnosis.newton_steps += steps;
            let mut maxima: Vec<Maximum> = Vec::new();
            for (_, theta, _) in finalists.filter(|other| (SAME_SUMMIT..RIVAL).contains(&(top - other.0))) {
                let Some(other) = unless_dropped(finish(optimiser, theta))? else { continue };
                let last = maxima.last().map_or(fit.log_likelihood, |last| last.log_likelihood);
                if other.diagnosis.is_converged && (other.log_likelihood - last).abs() > SAME_SUMMIT {
                    maxima.push(Maximum {
                        theta: other.theta,
                        log_likelihood: other.log_likelihood,
                        is_mirror: false,
                    });
                }
            }
            return Ok(Fit { starts: (starts.len(), dropped), maxima, ..fit });
        }
    }
    // A narrow component may collapse onto a bin though not onto a point.
    if coarse.is_some() { search(optimiser, None, starts) } else { Err(failure) }
}

fn finish(optimiser: &Optimiser, theta: Vec<f64>) -> Result<Fit> {
    let (summit, sums, steps) = optimiser.newton(theta)?;
    let ordered = in_order(optimiser.mixture, &summit.theta)?;
    if ordered != summit.theta {
        return evaluate(optimiser.mixture, optimiser.sample, &ordered, optimiser.monitor);
    }
    conclude(optimiser.mixture, optimiser.sample, summit, &sums, steps)
}

/// The components by increasing mean, unless that would move a held value.
fn in_order(mixture: &Mixture, theta: &[f64]) -> Result<Vec<f64>> {
    let mut components = mixture.unpack(theta);
    components.sort_by(|a, b| a.mean.total_cmp(&b.mean));
    let mut ordered = mixture.pack(&components);
    for slot in (0..theta.len()).filter(|&slot| !mixture.free[slot]) {
        if (ordered[slot] - theta[slot]).abs() > HELD_ROUNDING * theta[slot].abs() {
            return Err(Error::OutOfOrder);
        }
        ordered[slot] = theta[slot];
    }
    Ok(ordered)
}

fn reparametrisation(mixture: &Mixture, theta: &[f64]) -> Reparametrisation {
    let held = mixture.on_boundary(theta);
    Reparametrisation { held: held.clone(), ..Reparametrisation::identity(held.len()) }
}

/// The part of the log-likelihood that no parameter changes.
fn log_base(point: &Point, kind: Kind, sample: &Sample) -> f64 {
    match kind {
        Kind::Gaussian => sample.total() * point.log_base(0.0),
        Kind::Poisson => sample
            .values
            .iter()
            .zip(&sample.weights)
            .map(|(&value, weight)| weight * point.log_base(value))
            .sum(),
    }
}

fn conclude(
    mixture: &Mixture,
    sample: &Sample,
    summit: Summit,
    sums: &Sums,
    newton_steps: usize,
) -> Result<Fit> {
    let point = Point::new(mixture, &summit.theta);
    let base = log_base(&point, mixture.kind, sample);
    let (change, coinciding) = (reparametrisation(mixture, &summit.theta), mixture.coinciding(&summit.theta));
    let summit = Summit { log_likelihood: summit.log_likelihood + base, ..summit };
    Fit::at(summit, sums, &change, &coinciding, newton_steps)
}
