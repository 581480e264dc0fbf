//! The search for the highest maximum, and what is reported of it.

use super::climb::Climber;
use super::pass::{Pass, share};
use super::starts::{Starts, mergers, splits};
use super::{Component, Mixture, Sample, outside};
use crate::estimate::{CONVERGED, NewtonStep};
use crate::fitting::Maximum;
use crate::information::{NoNoise, Output, Reparametrisation, Sums};
use crate::linalg::{Matrix, lower_pairs};
use crate::mixture::Fit;
use crate::mixture::em::{SMALL_GAIN, Summit};
use crate::mixture::fit::{RIVAL, SCOUTING_CYCLES, unless_dropped};
use crate::runtime::{Monitor, map_each};
use crate::{Error, Result};

/// The starts are tried on about this many rows, or this many for each parameter if that is more.
const SCOUTING_ROWS: (usize, usize) = (1500, 15);

/// The fewest and the most starts for each component after the first.
const STARTS_PER_COMPONENT: (usize, usize) = (6, 40);

/// Between those bounds, the starts times the cells and components of each.
const SCOUTING_WORK: usize = 1_000_000;

/// The most rounds in which the best mixture's components are merged, split and moved.
const MOST_REARRANGEMENTS: usize = 5;

/// How many of the best results of EM are finished, which may change their ranking.
const FINALISTS: usize = 6;

/// Results of EM closer than this in log-likelihood are taken for one maximum.
const SAME_SUMMIT: f64 = 10.0 * SMALL_GAIN;

/// A climb is given up when a cycle gains less than this share of its gap to the best.
const HOPELESS: f64 = 2e-3;

/// EM is far cheaper than Newton's method, so it goes on until it gains this little.
const FINAL_GAIN: f64 = 1e-6;

/// Enough cycles of EM to follow a ridge.
const MOST_CYCLES: usize = 200;

/// The results of EM from many starts.
struct Survey<'a> {
    scout: Climber<'a>,
    /// Has the values that are held.
    given: &'a [f64],
    /// The highest first.
    summits: Vec<Summit>,
    tried: usize,
}

impl<'a> Survey<'a> {
    fn new(scout: Climber<'a>, given: &'a [f64]) -> Self {
        Self { scout, given, summits: Vec::new(), tried: 0 }
    }

    fn height(&self) -> f64 {
        self.summits.first().map_or(f64::NEG_INFINITY, |best| best.log_likelihood)
    }

    fn climb(&mut self, count: usize, start: impl Fn(usize) -> Result<Vec<Component>> + Sync) -> Result<()> {
        let (scout, best) = (self.scout, self.height());
        let climbed = map_each(&mut (0..count).collect::<Vec<_>>(), count > 1, |&mut number| {
            let theta = scout.mixture.pack_holding(&start(number)?, self.given);
            let least_gain = |height: f64| (SMALL_GAIN * scout.sample.grain).max(HOPELESS * (best - height));
            unless_dropped(scout.em(theta, SCOUTING_CYCLES, least_gain).and_then(|top| scout.genuine(top)))
        })?;
        self.tried += count;
        self.summits.extend(climbed.into_iter().flatten());
        self.summits.sort_by(|a, b| b.log_likelihood.total_cmp(&a.log_likelihood));
        Ok(())
    }

    /// Tries starts from the data, and then rearranges the best result while that gains.
    fn explore(&mut self) -> Result<()> {
        let (Climber { mixture, sample, monitor }, starts) = (self.scout, Starts::new(self.scout)?);
        let further = mixture.components - 1;
        let affordable = SCOUTING_WORK / (sample.rows * mixture.dimension * mixture.components);
        let count = affordable.clamp(STARTS_PER_COMPONENT.0 * further, STARTS_PER_COMPONENT.1 * further);
        // The first few set the height by which the others are given up.
        let first = 2 * further.max(1);
        self.climb(first, |number| starts.numbered(number))?;
        self.climb(count.saturating_sub(first), |number| starts.numbered(first + number))?;
        for _ in 0..if further > 0 { MOST_REARRANGEMENTS } else { 0 } {
            let Some(best) = self.summits.first().filter(|_| !monitor.is_out_of_time()) else { break };
            let (before, merged) = (best.log_likelihood, mergers(&self.scout, &best.theta)?);
            let divided: Vec<_> = merged.iter().flat_map(|fewer| splits(fewer, sample)).collect();
            let (components, tried) = (mixture.unpack(&best.theta), self.tried);
            self.climb(divided.len() + count, |number| {
                Ok(divided.get(number).cloned().unwrap_or_else(|| starts.moved(&components, tried + number)))
            })?;
            if self.height() < before + SAME_SUMMIT * sample.grain {
                break;
            }
        }
        Ok(())
    }

    /// Finishes the best distinct results on all the data.
    fn finish(&self, climber: &Climber) -> Result<Fit> {
        let (grain, mut failure) = (self.scout.sample.grain, Error::Collapsed);
        let (mut dropped, mut finalists) = (self.tried - self.summits.len(), Vec::<&Summit>::new());
        let mut tops: Vec<(Summit, Sums, usize)> = Vec::new();
        for summit in &self.summits {
            // EM ranks poorly where values are held.
            let gap = finalists.first().map_or(0.0, |first| first.log_likelihood - summit.log_likelihood);
            let is_far = gap > 2.0 * RIVAL * grain && !climber.mixture.free.contains(&false);
            if is_far
                || finalists.len() == FINALISTS
                || (!tops.is_empty() && climber.monitor.is_out_of_time())
            {
                break;
            }
            if finalists
                .last()
                .is_some_and(|last| last.log_likelihood - summit.log_likelihood < SAME_SUMMIT * grain)
            {
                continue;
            }
            match top_from(climber, &summit.theta, &tops) {
                Ok(top) => {
                    finalists.push(summit);
                    tops.extend(top);
                    tops.sort_by(|a, b| b.0.log_likelihood.total_cmp(&a.0.log_likelihood));
                }
                Err(Error::Collapsed) => dropped += 1,
                Err(Error::OutOfOrder) => (dropped, failure) = (dropped + 1, Error::OutOfOrder),
                Err(other) => return Err(other),
            }
        }
        tops.dedup_by(|a, b| b.0.log_likelihood - a.0.log_likelihood < SMALL_GAIN);
        let mut tops = tops.into_iter();
        let (summit, sums, steps) = tops.next().ok_or(failure)?;
        let mut fit = conclude(climber.mixture, summit, &sums, steps)?;
        for (Summit { theta, log_likelihood }, sums, _) in tops {
            if fit.log_likelihood - log_likelihood < RIVAL
                && NewtonStep::new(&sums, &NoNoise)?.size < CONVERGED
            {
                fit.maxima.push(Maximum { theta, log_likelihood, is_mirror: false });
            }
        }
        Ok(Fit { starts: (self.tried, dropped), ..fit })
    }
}

/// The maximum above `theta`; `None` if it is far below the first of the `known` ones, or one of them.
fn top_from(
    climber: &Climber,
    theta: &[f64],
    known: &[(Summit, Sums, usize)],
) -> Result<Option<(Summit, Sums, usize)>> {
    let (mixture, is_all_free) = (climber.mixture, !climber.mixture.free.contains(&false));
    let goal = known.first().map_or(f64::NEG_INFINITY, |best| best.0.log_likelihood - RIVAL);
    let near =
        climber.em(theta.to_vec(), MOST_CYCLES, |height| FINAL_GAIN.max(HOPELESS * (goal - height)))?;
    let is_known = known.iter().any(|top| (top.0.log_likelihood - near.log_likelihood).abs() < SMALL_GAIN);
    if is_all_free && (is_known || near.log_likelihood < goal) {
        return Ok(None);
    }
    let top = climber.newton(mixture.in_order(&near.theta).unwrap_or(near.theta))?;
    let ordered = mixture.in_order(&top.0.theta)?;
    if ordered == top.0.theta {
        return Ok(Some(top));
    }
    let sums = climber.pass(&ordered, true)?.sums(mixture, &ordered);
    Ok(Some((Summit { theta: ordered, ..top.0 }, sums, top.2)))
}

fn coarse(mixture: &Mixture, sample: &Sample) -> Option<Sample> {
    sample.coarse(SCOUTING_ROWS.0.max(SCOUTING_ROWS.1 * mixture.parameters()))
}

fn check(mixture: &Mixture, sample: &Sample, theta: &[f64]) -> Result<()> {
    if sample.rows == 0 || sample.means.len() != mixture.dimension {
        return Err(Error::Model("The model and its data do not match.".into()));
    }
    mixture.check_shape(theta)
}

/// `given` is NaN where the user gave no value. If it has a value for a free entry, it is the only start.
pub fn fit(mixture: &Mixture, sample: &Sample, given: &[f64], monitor: &Monitor) -> Result<Fit> {
    check(mixture, sample, given)?;
    let (climber, coarse) = (Climber { mixture, sample, monitor }, coarse(mixture, sample));
    let scout = Climber { sample: coarse.as_ref().unwrap_or(sample), ..climber };
    let known = Mixture { free: given.iter().map(|value| value.is_nan()).collect(), ..mixture.clone() };
    if known.free.contains(&false) {
        let theta = known.pack_holding(&Starts::new(scout)?.slices(0), given);
        mixture.checked(&theta)?;
        if known.free != mixture.free {
            let summits = vec![Summit { theta, log_likelihood: 0.0 }];
            return Survey { summits, tried: 1, ..Survey::new(climber, given) }.finish(&climber);
        }
    }
    let search = |scout: Climber| {
        let mut survey = Survey::new(scout, given);
        survey.explore()?;
        survey.finish(&climber)
    };
    match search(scout) {
        // A small component may collapse on a selection of the rows though not on all.
        Err(Error::Collapsed) if coarse.is_some() => search(climber),
        other => other,
    }
}

/// A log-likelihood that one component fewer reaches, with nothing held. It is that model's maximum
/// wherever it comes near the fit's. `None` if every start collapses.
pub fn height_with_fewer(
    mixture: &Mixture,
    sample: &Sample,
    fit: &Fit,
    monitor: &Monitor,
) -> Result<Option<f64>> {
    if mixture.components < 2 {
        return Ok(None);
    }
    let (fewer, coarse) =
        (mixture.variant(mixture.components - 1, mixture.is_shared), coarse(mixture, sample));
    let scout = Climber { mixture, sample: coarse.as_ref().unwrap_or(sample), monitor };
    let starts = mergers(&scout, &fit.theta)?;
    let mut survey = Survey::new(Climber { mixture: &fewer, ..scout }, &[]);
    survey.climb(starts.len(), |number| Ok(starts[number].clone()))?;
    if coarse.is_none() {
        survey.explore()?;
    }
    let Some(best) = survey.summits.first() else { return Ok(None) };
    let least_gain = |height: f64| SMALL_GAIN.max(HOPELESS * (fit.log_likelihood - height));
    let top = Climber { mixture: &fewer, sample, monitor }.em(best.theta.clone(), MOST_CYCLES, least_gain);
    Ok(unless_dropped(top)?.map(|top| top.log_likelihood))
}

/// The fit with each component numbered as the one most like it in `reference`. Where the first column
/// hardly tells components apart, its order would mix them up between replicates.
pub fn relabelled(
    mixture: &Mixture,
    sample: &Sample,
    fit: Fit,
    reference: &[f64],
    monitor: &Monitor,
) -> Result<Fit> {
    if mixture.free.contains(&false) {
        return Ok(fit);
    }
    let (own, wanted) = (mixture.unpack(&fit.theta), mixture.checked(reference)?);
    let places = (0..own.len()).flat_map(|j| (0..own.len()).map(move |k| (j, k)));
    let mut pairs: Vec<_> = places.map(|(j, k)| (own[j].distance(&wanted[k]), j, k)).collect();
    pairs.sort_by(|a, b| a.0.total_cmp(&b.0));
    let mut sources = vec![None; own.len()];
    for (_, j, k) in pairs {
        if sources[k].is_none() && !sources.contains(&Some(j)) {
            sources[k] = Some(j);
        }
    }
    if sources.is_sorted() {
        return Ok(fit);
    }
    let components: Vec<Component> = sources.into_iter().flatten().map(|j| own[j].clone()).collect();
    evaluate(mixture, sample, &mixture.pack(&components), monitor)
}

/// The results at given values.
pub fn evaluate(mixture: &Mixture, sample: &Sample, theta: &[f64], monitor: &Monitor) -> Result<Fit> {
    check(mixture, sample, theta)?;
    let pass = Pass::new(mixture, &mixture.checked(theta)?, sample, true, monitor)?;
    if !pass.log_likelihood.is_finite() {
        return Err(outside());
    }
    conclude(
        mixture,
        Summit { theta: theta.to_vec(), log_likelihood: pass.log_likelihood },
        &pass.sums(mixture, theta),
        0,
    )
}

fn conclude(mixture: &Mixture, summit: Summit, sums: &Sums, newton_steps: usize) -> Result<Fit> {
    let (plain, coinciding) =
        (Reparametrisation::identity(sums.gradient.len()), mixture.coinciding(&summit.theta));
    if let Some(output) = whitening(mixture, &summit.theta) {
        let white = sums.by(&output.forward);
        let change = Reparametrisation { output: Some(output), ..plain.clone() };
        let mut fit = Fit::at(summit.clone(), &white, &change, &coinciding, newton_steps)?;
        // Only the parameters' own coordinates show which of them a flat direction moves.
        if !fit.inference.covariances.unidentified.contains(&true) {
            fit.inference.sums = sums.clone();
            return Ok(fit);
        }
    }
    Fit::at(summit, sums, &plain, &coinciding, newton_steps)
}

/// The change from coordinates in which each component's covariance is the identity. Rank is judged
/// there, since correlated columns would make a well determined direction look flat.
fn whitening(mixture: &Mixture, theta: &[f64]) -> Option<Output> {
    if mixture.pairs() == 0 || mixture.free.contains(&false) {
        return None;
    }
    let (size, count) = (mixture.dimension, mixture.parameters());
    let mut changes = [Matrix::identity(count), Matrix::identity(count)];
    for k in 0..mixture.components {
        let (root, slots) = (mixture.covariance(theta, k).cholesky()?, mixture.slots(k).collect::<Vec<_>>());
        let mut inverse = Matrix::identity(size);
        inverse.columns_mut().for_each(|column| root.solve_lower(column));
        let entries = || mixture.entries().zip(&slots[size..]);
        for (change, by) in changes.iter_mut().zip([root, inverse]) {
            lower_pairs(size).for_each(|(a, b)| change[(slots[a], slots[b])] = by[(a, b)]);
            for ((a, b), &row) in entries() {
                for ((c, d), &column) in entries() {
                    change[(row, column)] =
                        share((c, d)) * (by[(a, c)] * by[(b, d)] + by[(a, d)] * by[(b, c)]);
                }
            }
        }
    }
    let [forward, backward] = changes;
    Some(Output { forward, backward, curvature: Matrix::zeros(count, count), rounding: 0.0 })
}
