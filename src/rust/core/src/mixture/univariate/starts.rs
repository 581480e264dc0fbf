//! Starting values for a mixture. They depend on the data alone, so no seed changes the result.

use super::{Component, ComponentFamily, Mixture, Sample};
use crate::mixture::pick;
use crate::runtime::{Generator, Seed};
use rand::RngExt;

/// Random starts for each component after the first, since each brings more local maxima.
const STARTS_PER_COMPONENT: usize = 6;

/// The most random starts, which bounds the time that many components take.
const MOST_RANDOM_STARTS: usize = 48;

/// The first starts, which cut the data into equal shares, into equal ranges and at the widest gaps.
const PLAIN_STARTS: usize = 3;

/// One in this many of the later starts has a wide component. Odd, so that both kinds of random start get
/// some.
const WIDE_INTERVAL: usize = 3;

/// The wide component's variance over the sample's, so that it encloses the other components.
const WIDE_VARIANCE: f64 = 2.0;

/// A component's variance over that of the values between its cuts, since the cuts take off its tails.
const INFLATION: f64 = 2.0;

/// The least Poisson mean to start from, since EM can never leave zero.
const LEAST_RATE: f64 = 0.2;

/// Every start cuts the sorted values into one interval for each component, the first into equal shares.
/// `held` has the values of the entries that are not free.
pub fn all(mixture: &Mixture, sample: &Sample, held: &[f64]) -> Vec<Vec<f64>> {
    let (count, values) = (mixture.components, &sample.values);
    let cumulative: Vec<f64> =
        sample.weights.iter().scan(0.0, |sum, weight| Some(std::mem::replace(sum, *sum + weight))).collect();
    let total = sample.total();
    let by_share = |share: f64| cumulative.partition_point(|&below| below < share * total);
    let by_value = |x: f64| values.partition_point(|&value| value < x);
    let fractions = || (1..count).map(|k| k as f64 / count as f64);
    let mut cuts: Vec<Vec<usize>> = vec![fractions().map(by_share).collect()];
    if count > 1 {
        cuts.push(
            fractions()
                .map(|share| by_value(values[0] + share * (values[values.len() - 1] - values[0])))
                .collect(),
        );
        let mut gaps: Vec<usize> = (1..values.len()).collect();
        gaps.sort_by(|&a, &b| (values[b] - values[b - 1]).total_cmp(&(values[a] - values[a - 1])));
        cuts.push(gaps.into_iter().take(count - 1).collect());
    }
    let mut rng = Seed(0).generator();
    for round in 0..(STARTS_PER_COMPONENT * (count - 1)).min(MOST_RANDOM_STARTS) {
        cuts.push(match round % 2 {
            0 => fractions().map(|_| by_share(rng.random())).collect(),
            _ => distant_centres(sample, count, &mut rng)
                .windows(2)
                .map(|pair| by_value(0.5 * (pair[0] + pair[1])))
                .collect(),
        });
    }
    let overall = sample.moments(0..values.len()).2;
    let start = |(index, cuts): (usize, Vec<usize>)| {
        let mut components = split(mixture, sample, cuts, overall);
        // Some components may lie inside another, which no split of the line suggests.
        if index >= PLAIN_STARTS && index % WIDE_INTERVAL == 0 {
            components[rng.random_range(0..count)].variance = WIDE_VARIANCE * overall;
        }
        mixture.pack_holding(&components, held)
    };
    cuts.into_iter().enumerate().map(start).collect()
}

/// A component for each interval between `cuts`, which are first moved apart so that none is empty. `overall`
/// is the sample's variance.
fn split(mixture: &Mixture, sample: &Sample, mut cuts: Vec<usize>, overall: f64) -> Vec<Component> {
    let (count, length) = (mixture.components, sample.values.len());
    cuts.sort_unstable();
    cuts.resize(count, length);
    let mut start = 0;
    let component = |(k, cut): (usize, usize)| {
        let end = cut.min(length.saturating_sub(count - 1 - k)).max(start + 1).min(length);
        let (weight, mean, variance) = sample.moments(start.min(length - 1)..end);
        start = end;
        let floor = sample.gap_at(mean).powi(2).min(overall);
        let mean = if mixture.kind == ComponentFamily::Poisson { mean.max(LEAST_RATE) } else { mean };
        Component { mean, variance: (INFLATION * variance).max(floor), weight }
    };
    cuts.into_iter().enumerate().map(component).collect()
}

/// Sorted centres, each drawn with a chance proportional to its squared distance from the nearest earlier
/// centre (k-means++; Arthur and Vassilvitskii 2007).
fn distant_centres(sample: &Sample, count: usize, rng: &mut Generator) -> Vec<f64> {
    let mut centres: Vec<f64> = Vec::new();
    for _ in 0..count {
        let distance = |value: f64| {
            centres.iter().map(|centre| (value - centre).powi(2)).reduce(f64::min).unwrap_or(1.0)
        };
        let chances: Vec<f64> = sample
            .values
            .iter()
            .zip(&sample.weights)
            .map(|(&value, weight)| weight * distance(value))
            .collect();
        let drawn = pick(chances.iter().copied(), rng.random::<f64>() * chances.iter().sum::<f64>());
        centres.push(sample.values[drawn.unwrap_or(0)]);
    }
    centres.sort_by(f64::total_cmp);
    centres
}
