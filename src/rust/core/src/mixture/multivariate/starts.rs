//! Starting values. They depend on the data alone, so no seed changes the result.

use super::sample::Row;
use super::{Component, Mixture, Sample, pooled, sort};
use crate::Result;
use crate::linalg::{Matrix, add_scaled, dot, lower_pairs};
use crate::mixture::Optimiser;
use crate::mixture::optimiser::{SMALL_GAIN, unless_dropped};
use crate::mixture::pick;
use crate::runtime::{Generator, Seed};
use rand::RngExt;

/// A start's covariance over that of all the data: small, so that rows go to their nearest centre.
const NARROWING: f64 = 0.2;

/// Cycles of EM with one covariance for all, which cannot collapse while the centres settle.
const SETTLING_CYCLES: usize = 3;

/// Cycles of EM for one Gaussian, which needs more than one only where cells are missing.
const WHOLE_CYCLES: usize = 20;

/// How many pairs of components are tried as one.
const MERGERS: usize = 3;

/// The halves of a component lie this many standard deviations from its mean.
const SPLIT_OFFSET: f64 = 0.8;

/// In a concentric split, the inner component has this share of the covariance, and the outer the inverse.
const CORE: f64 = 0.5;

/// What starts are drawn from.
pub struct Starts<'a> {
    optimiser: Optimiser<'a, Mixture>,
    rows: Vec<Row>,
    /// One Gaussian for all the data.
    whole: Component,
}

impl<'a> Starts<'a> {
    pub fn new(optimiser: Optimiser<'a, Mixture>) -> Result<Self> {
        let (sample, single) = (optimiser.sample, optimiser.mixture.variant(1, false));
        let plain = Component { mean: sample.means.clone(), covariance: spreads(sample), weight: 1.0 };
        let fitted = Optimiser { mixture: &single, ..optimiser }.em(
            single.pack(std::slice::from_ref(&plain)),
            WHOLE_CYCLES,
            |_| SMALL_GAIN,
        );
        let whole =
            unless_dropped(fitted)?.map_or(plain, |optimum| single.unpack(&optimum.theta).swap_remove(0));
        let mut rows = sample.listed(|weight, _| Some(weight));
        for row in &mut rows {
            row.values
                .iter_mut()
                .zip(&whole.mean)
                .filter(|(x, _)| x.is_nan())
                .for_each(|(x, &mean)| *x = mean);
        }
        Ok(Self { optimiser, rows, whole })
    }

    /// Equal shares of the rows along a column, each with the variances of all the data.
    pub fn slices(&self, column: usize) -> Vec<Component> {
        let count = self.optimiser.mixture.components;
        let mut order: Vec<&Row> = self.rows.iter().collect();
        order.sort_by(|a, b| a.values[column].total_cmp(&b.values[column]));
        let component = |k: usize| {
            let first = k * order.len() / count;
            let slice = &order[first..((k + 1) * order.len() / count).max(first + 1)];
            let (total, mut mean) =
                (slice.iter().map(|row| row.weight).sum::<f64>(), vec![0.0; self.whole.mean.len()]);
            slice.iter().for_each(|row| add_scaled(&mut mean, row.weight / total, &row.values));
            Component { mean, covariance: spreads(self.optimiser.sample), weight: total }
        };
        (0..count).map(component).collect()
    }

    /// The first few even numbers slice a column each. The other starts centre the components on random rows,
    /// near or far apart, and with or without regard to the correlations.
    pub fn numbered(&self, number: usize) -> Result<Vec<Component>> {
        let Optimiser { mixture, sample, .. } = self.optimiser;
        let metric = if number % 3 == 2 { self.whole.covariance.clone() } else { spreads(sample) };
        let centres = match number % 2 == 0 && number / 2 < mixture.dimension {
            true => self.slices(number / 2).into_iter().map(|slice| slice.mean).collect(),
            false => {
                self.centres(Vec::new(), &metric, number % 5 < 3, &mut Seed(0).child(number).generator())
            }
        };
        let around = |mean| Component { mean, covariance: metric.scaled(NARROWING), weight: 1.0 };
        let mut components: Vec<Component> = centres.into_iter().map(around).collect();
        if number % 4 < 2 {
            let shared = mixture.variant(mixture.components, true);
            let settled = Optimiser { mixture: &shared, ..self.optimiser }.em(
                shared.pack(&components),
                SETTLING_CYCLES,
                |_| SMALL_GAIN,
            );
            components = unless_dropped(settled)?.map_or(components, |optimum| shared.unpack(&optimum.theta));
        }
        sort(&mut components);
        Ok(components)
    }

    /// `components` with one of them moved to a random row, which no small step could do.
    pub fn moved(&self, components: &[Component], number: usize) -> Vec<Component> {
        let (count, metric) = (components.len(), pooled(components));
        let (mut rest, turn) = (components.to_vec(), number / count);
        rest.remove(number % count);
        let placed = rest.iter().map(|component| component.mean.clone()).collect();
        let mut rng = Seed(0).branch("moves").child(number).generator();
        let mean = self.centres(placed, &metric, turn % 2 == 0, &mut rng).swap_remove(count - 1);
        let covariance = metric.scaled(if turn % 3 == 2 { NARROWING } else { 1.0 });
        rest.push(Component { mean, covariance, weight: (count as f64).recip() });
        sort(&mut rest);
        rest
    }

    /// Completes `centres` with random rows. If `apart`, a row's chance is proportional to its squared
    /// distance from the nearest centre (k-means++; Arthur and Vassilvitskii 2007).
    fn centres(
        &self,
        mut centres: Vec<Vec<f64>>,
        metric: &Matrix,
        apart: bool,
        rng: &mut Generator,
    ) -> Vec<Vec<f64>> {
        let root = metric.cholesky().filter(|_| apart);
        let (mut nearest, mut gap) = (vec![1.0; self.rows.len()], self.whole.mean.clone());
        let count = self.optimiser.mixture.components;
        for k in 0..count {
            if k == centres.len() {
                let chances = || self.rows.iter().zip(&nearest).map(|(row, distance)| row.weight * distance);
                let drawn = pick(chances(), rng.random::<f64>() * chances().sum::<f64>());
                centres.push(self.rows[drawn.unwrap_or(0)].values.clone());
            }
            let Some(root) = root.as_ref().filter(|_| k + 1 < count) else { continue };
            for (row, nearest) in self.rows.iter().zip(&mut nearest) {
                gap.copy_from_slice(&row.values);
                add_scaled(&mut gap, -1.0, &centres[k]);
                root.solve_lower(&mut gap);
                *nearest = if k == 0 { dot(&gap, &gap) } else { dot(&gap, &gap).min(*nearest) };
            }
        }
        centres
    }
}

/// The columns' variances, as a matrix.
fn spreads(sample: &Sample) -> Matrix {
    let size = sample.variances.len();
    Matrix::from_fn(size, size, |a, b| if a == b { sample.variances[a] } else { 0.0 })
}

/// The best few mixtures in which two of the components have become one.
pub fn mergers(optimiser: Optimiser<Mixture>, theta: &[f64]) -> Result<Vec<Vec<Component>>> {
    let components = optimiser.mixture.unpack(theta);
    let fewer = optimiser.mixture.variant(components.len() - 1, optimiser.mixture.is_shared);
    let mut all = Vec::new();
    for (j, k) in lower_pairs(components.len()).filter(|(j, k)| j != k) {
        let mut rest = components.clone();
        let pair = [rest.remove(j), rest.remove(k)];
        let weight = pair[0].weight + pair[1].weight;
        let (mut merged, share) =
            (Component { covariance: pooled(&pair), weight, ..pair[0].clone() }, pair[1].weight / weight);
        let gap: Vec<f64> = pair[1].mean.iter().zip(&pair[0].mean).map(|(a, b)| a - b).collect();
        add_scaled(&mut merged.mean, share, &gap);
        merged.covariance.add_outer(share * (1.0 - share), &gap);
        rest.push(merged);
        if let Some(pass) =
            unless_dropped(Optimiser { mixture: &fewer, ..optimiser }.pass(&fewer.pack(&rest), false))?
        {
            all.push((pass.log_likelihood, rest));
        }
    }
    all.sort_by(|a, b| b.0.total_cmp(&a.0));
    Ok(all.into_iter().take(MERGERS).map(|(_, rest)| rest).collect())
}

/// The mixtures in which one of the components has become two: halves along its longest axis, or a concentric
/// pair.
pub fn splits(components: &[Component], sample: &Sample) -> Vec<Vec<Component>> {
    let factors: Vec<f64> = sample.variances.iter().map(|variance| variance.sqrt().recip()).collect();
    let mut all = Vec::new();
    for (k, component) in components.iter().enumerate() {
        let Some((values, vectors)) = component.covariance.rescaled(&factors).eigen() else { continue };
        let (last, weight) = (values.len() - 1, 0.5 * component.weight);
        let axis: Vec<f64> = vectors
            .column(last)
            .iter()
            .zip(&factors)
            .map(|(v, f)| SPLIT_OFFSET * values[last].sqrt() * v / f)
            .collect();
        let halves = [-1.0, 1.0].map(|side| {
            let mut half = Component { weight, ..component.clone() };
            add_scaled(&mut half.mean, side, &axis);
            half.covariance.add_outer(-1.0, &axis);
            half
        });
        let layers = [CORE, CORE.recip()].map(|factor| Component {
            mean: component.mean.clone(),
            covariance: component.covariance.scaled(factor),
            weight,
        });
        for pair in [halves, layers] {
            let mut more = [&components[..k], &pair, &components[k + 1..]].concat();
            sort(&mut more);
            all.push(more);
        }
    }
    all
}
