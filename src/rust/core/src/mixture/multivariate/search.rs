//! Which starts a multivariate mixture tries, and the labels of its result.

use super::Mixture;
use super::starts::{Starts, mergers, splits};
use crate::Result;
use crate::mixture::optimiser::{SMALL_GAIN, unless_dropped};
use crate::mixture::search::{HOPELESS, MixtureSearch};
use crate::mixture::{Family, Fit, Optimiser, evaluate};

/// The fewest and the most starts for each component after the first.
const FEWEST_STARTS: usize = 6;
const MOST_STARTS: usize = 40;

/// Between those bounds, the number of starts times the data's cells times the components.
const PILOT_WORK: usize = 1_000_000;

/// The most rounds in which the best mixture's components are merged, split and moved.
const MOST_REARRANGEMENTS: usize = 5;

/// Enough cycles of EM to follow a ridge.
pub const MOST_CYCLES: usize = 200;

/// Tries starts from the data, and then rearranges the best result for as long as that gains: by merging two
/// components and splitting one (Ueda, Nakano, Ghahramani and Hinton 2000), or by moving one.
pub fn explore(search: &mut MixtureSearch<Mixture>) -> Result<()> {
    let MixtureSearch { pilot, given, .. } = *search;
    let Optimiser { mixture, sample, monitor } = pilot;
    let starts = Starts::new(pilot)?;
    let numbered = |number: usize| Ok(mixture.pack_holding(&starts.numbered(number)?, given));
    let further = mixture.components - 1;
    let affordable = PILOT_WORK / (sample.rows * mixture.dimension * mixture.components);
    let count = affordable.clamp(FEWEST_STARTS * further, MOST_STARTS * further);
    // The first few runs set the log-likelihood against which later runs are given up.
    let first = 2 * further.max(1);
    search.try_starts(first, numbered)?;
    search.try_starts(count.saturating_sub(first), |number| numbered(first + number))?;
    for _ in 0..if further > 0 { MOST_REARRANGEMENTS } else { 0 } {
        let Some(best) = search.results.first().filter(|_| !monitor.is_out_of_time()).cloned() else { break };
        let divided: Vec<_> =
            mergers(pilot, &best.theta)?.iter().flat_map(|fewer| splits(fewer, sample)).collect();
        let components = mixture.unpack(&best.theta);
        let tried = search.tried;
        search.try_starts(divided.len() + count, |number| {
            let start =
                divided.get(number).cloned().unwrap_or_else(|| starts.moved(&components, tried + number));
            Ok(mixture.pack_holding(&start, given))
        })?;
        if search.best_log_likelihood() < best.log_likelihood + Mixture::DISTINCT_GAPS.start * sample.thinning
        {
            break;
        }
    }
    Ok(())
}

/// See [`Family::log_likelihood_with_fewer`]. The starts merge two of the fit's components; a small sample can
/// afford the whole search as well.
pub fn with_fewer(full: Optimiser<Mixture>, fit: &Fit) -> Result<Option<f64>> {
    let fewer = full.mixture.variant(full.mixture.components - 1, full.mixture.is_shared);
    let coarse = full.mixture.coarse(full.sample);
    let pilot = Optimiser { sample: coarse.as_ref().unwrap_or(full.sample), ..full };
    let starts = mergers(pilot, &fit.theta)?;
    let mut search = MixtureSearch::new(Optimiser { mixture: &fewer, ..pilot }, &[]);
    search.try_starts(starts.len(), |number| Ok(fewer.pack(&starts[number])))?;
    if coarse.is_none() {
        explore(&mut search)?;
    }
    let Some(best) = search.results.first() else { return Ok(None) };
    let least_gain = |reached: f64| SMALL_GAIN.max(HOPELESS * (fit.log_likelihood - reached));
    let optimum = Optimiser { mixture: &fewer, ..full }.em(best.theta.clone(), MOST_CYCLES, least_gain);
    Ok(unless_dropped(optimum)?.map(|optimum| optimum.log_likelihood))
}

/// The fit with each component numbered as the one most like it in `reference`. Where the first column hardly
/// tells components apart, ordering by that column would switch labels between replicates.
pub fn relabelled(optimiser: Optimiser<Mixture>, fit: Fit, reference: &[f64]) -> Result<Fit> {
    let mixture = optimiser.mixture;
    if mixture.free.contains(&false) {
        return Ok(fit);
    }
    let (found, wanted) = (mixture.unpack(&fit.theta), mixture.checked(reference)?);
    let places = (0..found.len()).flat_map(|j| (0..found.len()).map(move |k| (j, k)));
    let mut pairs: Vec<_> = places.map(|(j, k)| (found[j].distance(&wanted[k]), j, k)).collect();
    pairs.sort_by(|a, b| a.0.total_cmp(&b.0));
    let mut sources = vec![None; found.len()];
    for (_, j, k) in pairs {
        if sources[k].is_none() && !sources.contains(&Some(j)) {
            sources[k] = Some(j);
        }
    }
    if sources.is_sorted() {
        return Ok(fit);
    }
    let sources: Vec<usize> = sources.into_iter().flatten().collect();
    evaluate(optimiser, &mixture.permuted(&fit.theta, &sources)?)
}
