//! A mixture's data: distinct values in order, with their frequencies.

use rayon::prelude::*;

/// With no more values to a bin than this, merging them would save half the work at best.
const FEW_PER_BIN: usize = 4;

/// Fewer keys than this are sorted before a second thread could help.
const LEAST_SHARED_SORT: usize = 1 << 14;

#[derive(Debug, Clone, Default)]
pub struct Sample {
    pub values: Vec<f64>,
    pub weights: Vec<f64>,
}

impl Sample {
    /// Values with no weight are left out.
    pub fn new(values: &[f64], weights: Option<&[f64]>) -> Self {
        let mut sample =
            Self { values: Vec::with_capacity(values.len()), weights: Vec::with_capacity(values.len()) };
        if let Some(weights) = weights {
            let mut pairs: Vec<(f64, f64)> = values.iter().copied().zip(weights.iter().copied()).collect();
            pairs.par_sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
            pairs
                .into_iter()
                .filter(|&(_, weight)| weight > 0.0)
                .for_each(|(value, weight)| sample.push(value, weight));
        } else {
            // Integers sort faster than doubles. This map keeps their order and is its own inverse.
            let flip = |bits: i64| bits ^ ((bits >> 63) as u64 >> 1) as i64;
            let mut keys: Vec<i64> = values.iter().map(|value| flip(value.to_bits() as i64)).collect();
            sort_in_halves(&mut keys);
            keys.into_iter().for_each(|key| sample.push(f64::from_bits(flip(key) as u64), 1.0));
        }
        sample
    }

    fn push(&mut self, value: f64, weight: f64) {
        match (self.values.last(), self.weights.last_mut()) {
            (Some(&last), Some(total)) if last == value => *total += weight,
            _ => {
                self.values.push(value);
                self.weights.push(weight);
            }
        }
    }

    pub fn total(&self) -> f64 {
        self.weights.iter().sum()
    }

    /// The total weight, mean and variance of a range of the values.
    pub fn moments(&self, range: std::ops::Range<usize>) -> (f64, f64, f64) {
        let pairs = || self.values[range.clone()].iter().zip(&self.weights[range.clone()]);
        let total: f64 = pairs().map(|(_, weight)| weight).sum();
        let mean = pairs().map(|(value, weight)| weight * value).sum::<f64>() / total;
        (total, mean, pairs().map(|(value, weight)| weight * (value - mean).powi(2)).sum::<f64>() / total)
    }

    /// The values merged into at most about `2 * bins` bins, none heavy or wide; `None` if there are few
    /// already.
    pub fn coarse(&self, bins: usize) -> Option<Self> {
        if self.values.len() <= FEW_PER_BIN * bins {
            return None;
        }
        let heaviest = self.total() / bins as f64;
        let widest = (self.values[self.values.len() - 1] - self.values[0]) / bins as f64;
        let (mut coarse, mut first, mut total, mut sum) = (Self::default(), self.values[0], 0.0, 0.0);
        for (&value, &weight) in self.values.iter().zip(&self.weights) {
            if total >= heaviest || value - first > widest {
                coarse.push(first + sum / total, total);
                (first, total, sum) = (value, 0.0, 0.0);
            }
            (total, sum) = (total + weight, sum + weight * (value - first));
        }
        coarse.push(first + sum / total, total);
        Some(coarse)
    }

    /// The spacing of the data at `x`: the distance from the value nearest `x` to that value's nearest
    /// neighbour.
    pub fn gap_at(&self, x: f64) -> f64 {
        let (values, above) = (&self.values, self.values.partition_point(|&value| value < x));
        let nearest = if above == values.len() || (above > 0 && x - values[above - 1] < values[above] - x) {
            above - 1
        } else {
            above
        };
        let neighbours = &values[nearest.saturating_sub(1)..values.len().min(nearest + 2)];
        neighbours.windows(2).map(|pair| pair[1] - pair[0]).fold(f64::INFINITY, f64::min)
    }
}

/// The standard library's sort, which outruns rayon's, on two threads.
fn sort_in_halves(keys: &mut [i64]) {
    if keys.len() < LEAST_SHARED_SORT {
        return keys.sort_unstable();
    }
    let (lower, _, upper) = keys.select_nth_unstable(keys.len() / 2);
    rayon::join(|| lower.sort_unstable(), || upper.sort_unstable());
}
