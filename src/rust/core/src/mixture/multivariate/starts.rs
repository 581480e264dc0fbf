//! Starting values. They depend on the data alone, so no seed changes the result.

use super::climb::Climber;
use super::sample::Row;
use super::{Component, Sample, pooled, sort};
use crate::Result;
use crate::linalg::{Matrix, add_scaled, dot, lower_pairs};
use crate::mixture::em::SMALL_GAIN;
use crate::mixture::fit::unless_dropped;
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
const PARTING: f64 = 0.8;

/// The core of a component has this share of its covariance, and the halo the inverse.
const CORE: f64 = 0.5;

/// What starts are drawn from.
pub struct Starts<'a> {
    climber: Climber<'a>,
    rows: Vec<Row>,
    /// One Gaussian for all the data.
    whole: Component,
}

impl<'a> Starts<'a> {
    pub fn new(climber: Climber<'a>) -> Result<Self> {
        let (sample, single) = (climber.sample, climber.mixture.variant(1, false));
        let plain = Component { mean: sample.means.clone(), covariance: spreads(sample), weight: 1.0 };
        let fitted = Climber { mixture: &single, ..climber }.em(
            single.pack(std::slice::from_ref(&plain)),
            WHOLE_CYCLES,
            |_| SMALL_GAIN,
        );
        let whole =
            unless_dropped(fitted)?.map_or(plain, |summit| single.unpack(&summit.theta).swap_remove(0));
        let mut rows = sample.listed(|weight, _| Some(weight));
        for row in &mut rows {
            row.values
                .iter_mut()
                .zip(&whole.mean)
                .filter(|(x, _)| x.is_nan())
                .for_each(|(x, &mean)| *x = mean);
        }
        Ok(Self { climber, rows, whole })
    }

    /// Equal shares of the rows along a column, each with the variances of all the data.
    pub fn slices(&self, column: usize) -> Vec<Component> {
        let count = self.climber.mixture.components;
        let mut order: Vec<&Row> = self.rows.iter().collect();
        order.sort_by(|a, b| a.values[column].total_cmp(&b.values[column]));
        let component = |k: usize| {
            let first = k * order.len() / count;
            let own = &order[first..((k + 1) * order.len() / count).max(first + 1)];
            let (total, mut mean) =
                (own.iter().map(|row| row.weight).sum::<f64>(), vec![0.0; self.whole.mean.len()]);
            own.iter().for_each(|row| add_scaled(&mut mean, row.weight / total, &row.values));
            Component { mean, covariance: spreads(self.climber.sample), weight: total }
        };
        (0..count).map(component).collect()
    }

    /// The first few slice a column each. The others are rows drawn at random, near or far apart, with
    /// or without regard to the correlations.
    pub fn numbered(&self, number: usize) -> Result<Vec<Component>> {
        let Climber { mixture, sample, .. } = self.climber;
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
            let settled = Climber { mixture: &shared, ..self.climber }.em(
                shared.pack(&components),
                SETTLING_CYCLES,
                |_| SMALL_GAIN,
            );
            components = unless_dropped(settled)?.map_or(components, |summit| shared.unpack(&summit.theta));
        }
        sort(&mut components);
        Ok(components)
    }

    /// `components` with one of them moved to a random row, which no small step could do.
    pub fn moved(&self, components: &[Component], number: usize) -> Vec<Component> {
        let (count, metric) = (components.len(), pooled(components));
        let (mut rest, turn) = (components.to_vec(), number / count);
        rest.remove(number % count);
        let placed = rest.iter().map(|own| own.mean.clone()).collect();
        let mut rng = Seed(0).branch("moves").child(number).generator();
        let mean = self.centres(placed, &metric, turn % 2 == 0, &mut rng).swap_remove(count - 1);
        let covariance = metric.scaled(if turn % 3 == 2 { NARROWING } else { 1.0 });
        rest.push(Component { mean, covariance, weight: (count as f64).recip() });
        sort(&mut rest);
        rest
    }

    /// Completes `centres` with random rows; if `apart`, distant ones are the likelier.
    fn centres(
        &self,
        mut centres: Vec<Vec<f64>>,
        metric: &Matrix,
        apart: bool,
        rng: &mut Generator,
    ) -> Vec<Vec<f64>> {
        let root = metric.cholesky().filter(|_| apart);
        let (mut nearest, mut gap) = (vec![1.0; self.rows.len()], self.whole.mean.clone());
        let count = self.climber.mixture.components;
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
pub fn mergers(climber: &Climber, theta: &[f64]) -> Result<Vec<Vec<Component>>> {
    let components = climber.mixture.unpack(theta);
    let fewer = climber.mixture.variant(components.len() - 1, climber.mixture.is_shared);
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
            unless_dropped(Climber { mixture: &fewer, ..*climber }.pass(&fewer.pack(&rest), false))?
        {
            all.push((pass.log_likelihood, rest));
        }
    }
    all.sort_by(|a, b| b.0.total_cmp(&a.0));
    Ok(all.into_iter().take(MERGERS).map(|(_, rest)| rest).collect())
}

/// The mixtures in which one of the components has become two: halves along its longest axis, or a core
/// within a halo.
pub fn splits(components: &[Component], sample: &Sample) -> Vec<Vec<Component>> {
    let factors: Vec<f64> = sample.variances.iter().map(|variance| variance.sqrt().recip()).collect();
    let mut all = Vec::new();
    for (k, own) in components.iter().enumerate() {
        let Some((values, vectors)) = own.covariance.rescaled(&factors).eigen() else { continue };
        let (last, weight) = (values.len() - 1, 0.5 * own.weight);
        let axis: Vec<f64> = vectors
            .column(last)
            .iter()
            .zip(&factors)
            .map(|(v, f)| PARTING * values[last].sqrt() * v / f)
            .collect();
        let halves = [-1.0, 1.0].map(|side| {
            let mut half = Component { weight, ..own.clone() };
            add_scaled(&mut half.mean, side, &axis);
            half.covariance.add_outer(-1.0, &axis);
            half
        });
        let layers = [CORE, CORE.recip()].map(|factor| Component {
            mean: own.mean.clone(),
            covariance: own.covariance.scaled(factor),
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
