//! The stochastic approximation of a vector, its running average, and batches for its error.

use super::Iteration;
use crate::linalg::add_scaled;

/// Full batches are merged in pairs when there are this many: enough for a variance, yet long ones.
const MAX_BATCHES: usize = 16;

pub struct StochasticApproximation {
    draw: Vec<f64>,
    pub current: Vec<f64>,
    /// The average of `current` (Polyak and Juditsky 1992), with weights that grow with the iteration so that
    /// the start is forgotten. In the burn-in this equals `current`.
    pub average: Vec<f64>,
    batches: Option<Batches>,
}

#[derive(Default)]
struct Batches {
    /// Each batch's total weight and weighted sum of draws.
    sums: Vec<(f64, Vec<f64>)>,
    doublings: u32,
}

impl StochasticApproximation {
    pub fn new(start: Vec<f64>, with_batches: bool) -> Self {
        Self {
            draw: start.clone(),
            average: start.clone(),
            current: start,
            batches: with_batches.then(Batches::default),
        }
    }

    pub fn blank_draw(&mut self) -> &mut [f64] {
        self.draw.fill(0.0);
        &mut self.draw
    }

    /// Moves towards the draw.
    pub fn absorb(&mut self, iteration: Iteration) {
        // There is nothing to keep before the first draw.
        let step = if iteration.number == 1 { 1.0 } else { iteration.step };
        let share = 2.0 / (iteration.averaged.max(1) + 1) as f64;
        for ((current, average), draw) in self.current.iter_mut().zip(&mut self.average).zip(&self.draw) {
            *current = (1.0 - step) * *current + step * draw;
            *average = (1.0 - share) * *average + share * *current;
        }
        if let (Some(batches), 1..) = (&mut self.batches, iteration.averaged) {
            batches.add(iteration.averaged, &self.draw);
        }
    }

    pub fn batches(&self) -> usize {
        self.batches.as_ref().map_or(0, |batches| batches.sums.len())
    }

    /// The average moved by one batch's deviation, scaled so that the squared moves of all batches add up to
    /// the batch-means estimate of the average's variance.
    pub fn perturbed(&self, batch: usize) -> Vec<f64> {
        let mut perturbed = self.average.clone();
        // An iteration that the time limit broke off may have merged the batches of some chunks only.
        let has_batch = |batches: &&Batches| batches.sums.len() > batch.max(1);
        let Some(Batches { sums, .. }) = self.batches.as_ref().filter(has_batch) else {
            return perturbed;
        };
        let total: f64 = sums.iter().map(|(weight, _)| weight).sum();
        let correction = (1.0 - sums.iter().map(|(weight, _)| (weight / total).powi(2)).sum::<f64>()).sqrt();
        for (other, (_, sum)) in sums.iter().enumerate() {
            add_scaled(
                &mut perturbed,
                (f64::from(other == batch) - sums[batch].0 / total) / (total * correction),
                sum,
            );
        }
        perturbed
    }
}

impl Batches {
    fn add(&mut self, averaged: usize, draw: &[f64]) {
        if (averaged - 1) >> self.doublings == MAX_BATCHES {
            self.doublings += 1;
            let merge = |pair: &[(f64, Vec<f64>)]| {
                (pair[0].0 + pair[1].0, pair[0].1.iter().zip(&pair[1].1).map(|(a, b)| a + b).collect())
            };
            self.sums = self.sums.chunks_exact(2).map(merge).collect();
        }
        let index = (averaged - 1) >> self.doublings;
        self.sums.resize_with(index + 1, || (0.0, vec![0.0; draw.len()]));
        self.sums[index].0 += averaged as f64;
        add_scaled(&mut self.sums[index].1, averaged as f64, draw);
    }
}
