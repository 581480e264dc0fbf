//! Stochastic approximation EM (Delyon, Lavielle and Moulines 1999), with the information as a by-product.
//!
//! Each iteration draws the latent variables, moves each subject's statistics `s` towards their value `S` at
//! the draw by `s += step * (S - s)`, and maximises. The subjects' scores follow from their averaged
//! statistics (Delattre and Kuhn 2023), and the observed information from the formula of Louis (1982).

mod approximation;
mod by_product;
mod schedule;
#[cfg(test)]
mod tests;

pub use by_product::ByProduct;
pub use schedule::{Iteration, Schedule};

use crate::information::{Covariances, Reparametrisation};
use crate::linalg::{Matrix, add_scaled, dot, packed, triangle};
use crate::runtime::{Monitor, map_each};
use crate::simd::{self, Lanes};
use crate::{Error, Result};
use approximation::StochasticApproximation;
use schedule::{Phase, SHORTEST_AVERAGING};

/// What the algorithm needs of a model. Subjects come in chunks, which are simulated independently.
pub trait LatentModel: Sync {
    type Chunk: Send + Sync;

    /// The number of free parameters: the length of a score.
    fn parameters(&self) -> usize;

    /// The number of totals that the maximisation reads.
    fn totals(&self) -> usize;

    /// The number of statistics that a chunk's subjects have between them.
    fn statistics(&self, chunk: &Self::Chunk) -> usize;

    /// Whether an iteration takes long enough to share between threads.
    fn is_worth_sharing(&self) -> bool;

    /// Moves the chunk's latent variables under `theta`, and fills in `draw`, which starts at zero.
    fn simulate(
        &self,
        chunk: &mut Self::Chunk,
        theta: &[f64],
        iteration: Iteration,
        draw: Draw,
    ) -> Result<()>;

    /// The parameters that maximise EM's objective Q as approximated by `totals`, found from `theta`.
    fn maximise(&self, theta: &[f64], totals: &[f64], iteration: Iteration) -> Vec<f64>;

    /// Brings the chunks from the `old` parameters to the `new`. Gives the parameters reached, since the step
    /// may be shortened.
    fn adopt(
        &self,
        _cohorts: &mut [&mut Self::Chunk],
        _old: &[f64],
        new: Vec<f64>,
        _iteration: Iteration,
    ) -> Result<Vec<f64>> {
        Ok(new)
    }

    /// Writes the subjects' scores that follow from their `statistics`, a row per free parameter.
    fn scores(&self, chunk: &Self::Chunk, theta: &[f64], statistics: &[f64], scores: &mut Lanes);

    /// How many subjects each of the chunk's subjects stands for, if not one.
    fn weights<'a>(&'a self, _cohort: &'a Self::Chunk) -> Option<&'a [f64]> {
        None
    }

    /// The derivatives of the free entries by the parameters whose information is traced, if they differ.
    fn traced_jacobian(&self, _theta: &[f64]) -> Option<Matrix> {
        None
    }

    /// The free entries of `theta`.
    fn free(&self, theta: &[f64]) -> Vec<f64>;
}

/// One chunk's part in an iteration.
pub struct Draw<'a> {
    /// The statistics of the separate subjects.
    pub statistics: &'a mut [f64],
    pub totals: &'a mut [f64],
    /// The packed sum of the complete information less the outer product of the complete score.
    pub louis: &'a mut [f64],
}

/// The course of a run: an entry per iteration.
#[derive(Debug, Clone, Default)]
pub struct Trace {
    pub theta: Vec<Vec<f64>>,
    /// The estimate from the averaged statistics, and the diagonals of the score and observed information
    /// there.
    pub estimate: Vec<Vec<f64>>,
    pub score: Vec<Vec<f64>>,
    pub observed: Vec<Vec<f64>>,
    pub burn_in: usize,
}

struct Unit<B> {
    chunk: B,
    statistics: StochasticApproximation,
    /// The model's totals, then Louis' sum.
    totals: Vec<f64>,
    scores: Lanes,
}

/// A run of the algorithm.
pub struct Run<'a, M: LatentModel> {
    model: &'a M,
    units: Vec<Unit<M::Chunk>>,
    totals: StochasticApproximation,
    /// The iterates, and their average.
    theta: StochasticApproximation,
    iteration: Iteration,
    is_traced: bool,
    is_cut_short: bool,
    /// The diagonal of the latest score information.
    information: Vec<f64>,
    pub trace: Trace,
}

impl<'a, M: LatentModel> Run<'a, M> {
    /// Iterates from `theta` until the schedule ends.
    pub fn new(
        model: &'a M,
        chunks: Vec<M::Chunk>,
        theta: &[f64],
        schedule: &Schedule,
        monitor: &Monitor,
    ) -> Result<Self> {
        Self::begin(model, chunks, theta, schedule, true).finish(schedule, monitor)
    }

    /// A cheaper run that keeps no trace, so its `schedule` must give the iterations.
    pub fn bare(
        model: &'a M,
        chunks: Vec<M::Chunk>,
        theta: &[f64],
        schedule: &Schedule,
        monitor: &Monitor,
    ) -> Result<Self> {
        Self::begin(model, chunks, theta, schedule, false).finish(schedule, monitor)
    }

    fn begin(
        model: &'a M,
        chunks: Vec<M::Chunk>,
        theta: &[f64],
        schedule: &Schedule,
        is_traced: bool,
    ) -> Self {
        let totals = vec![0.0; model.totals() + triangle(model.parameters())];
        let unit = |chunk| Unit {
            statistics: StochasticApproximation::new(vec![0.0; model.statistics(&chunk)], schedule.is_final),
            chunk,
            totals: totals.clone(),
            scores: Lanes::default(),
        };
        Self {
            is_traced,
            is_cut_short: false,
            information: vec![0.0; model.parameters()],
            model,
            units: chunks.into_iter().map(unit).collect(),
            totals: StochasticApproximation::new(totals.clone(), schedule.is_final),
            theta: StochasticApproximation::new(theta.to_vec(), false),
            iteration: Iteration::default(),
            trace: Trace::default(),
        }
    }

    /// A traced run that is out of time ends with the iterations that it has completed, if there are any.
    fn finish(self, schedule: &Schedule, monitor: &Monitor) -> Result<Self> {
        let (mut run, mut phase) = (self, Phase::BurnIn);
        loop {
            phase = schedule.next_phase(phase, &run)?;
            let (completed, has_result) = (run.iteration, !run.trace.theta.is_empty());
            if phase == Phase::Done {
                return Ok(run);
            }
            if has_result && monitor.is_out_of_time() {
                return Ok(Self { is_cut_short: true, ..run });
            }
            let burn_in = run.trace.burn_in + usize::from(phase == Phase::BurnIn);
            run.iteration = schedule.iteration(completed.number + 1, burn_in);
            monitor.report("SAEM", run.iteration.number, schedule.longest());
            match monitor.check().and_then(|()| run.iterate()) {
                Err(Error::OutOfTime) if has_result => {
                    return Ok(Self { iteration: completed, is_cut_short: true, ..run });
                }
                outcome => outcome?,
            }
            run.trace.burn_in = burn_in;
        }
    }

    fn iterate(&mut self) -> Result<()> {
        let (model, iteration, theta) = (self.model, self.iteration, self.theta.current.clone());
        map_each(&mut self.units, model.is_worth_sharing(), |unit| {
            unit.totals.fill(0.0);
            let (totals, louis) = unit.totals.split_at_mut(model.totals());
            let draw = Draw { statistics: unit.statistics.blank_draw(), totals, louis };
            model.simulate(&mut unit.chunk, &theta, iteration, draw)?;
            unit.statistics.absorb(iteration);
            Ok(())
        })?;
        let draw = self.totals.blank_draw();
        self.units.iter().for_each(|unit| add_scaled(draw, 1.0, &unit.totals));
        self.totals.absorb(iteration);

        let proposed = model.maximise(&theta, &self.totals.current[..model.totals()], iteration);
        let mut chunks: Vec<_> = self.units.iter_mut().map(|unit| &mut unit.chunk).collect();
        let adopted = model.adopt(&mut chunks, &theta, proposed, iteration)?;
        self.theta.blank_draw().copy_from_slice(&adopted);
        self.theta.absorb(Iteration { step: 1.0, ..iteration });
        if self.is_traced { self.record() } else { Ok(()) }
    }

    /// The estimate from the averaged statistics; in the burn-in, the current iterate.
    pub fn estimate(&self) -> Vec<f64> {
        match self.iteration.averaged {
            0 => self.theta.current.clone(),
            _ => self.estimate_from(&self.totals.average),
        }
    }

    fn estimate_from(&self, totals: &[f64]) -> Vec<f64> {
        self.model.maximise(&self.theta.average, &totals[..self.model.totals()], self.iteration)
    }

    fn record(&mut self) -> Result<()> {
        let (model, estimate) = (self.model, self.estimate());
        let jacobian = model.traced_jacobian(&estimate);
        let diagonals = map_each(&mut self.units, model.is_worth_sharing(), |unit| {
            model.scores(&unit.chunk, &estimate, &unit.statistics.average, &mut unit.scores);
            let square = |scores: &[f64]| match model.weights(&unit.chunk) {
                Some(weights) => {
                    scores.iter().zip(weights).map(|(score, weight)| weight * score * score).sum()
                }
                None => simd::dot(scores, scores),
            };
            let squares =
                |scores: &Lanes| (0..model.parameters()).map(|k| square(&scores[k])).collect::<Vec<f64>>();
            let untraced = squares(&unit.scores);
            Ok([
                jacobian
                    .as_ref()
                    .map_or_else(|| untraced.clone(), |jacobian| squares(&unit.scores.combined(jacobian))),
                untraced,
            ])
        })?;
        let mut score = vec![0.0; model.parameters()];
        self.information.fill(0.0);
        for [traced, untraced] in &diagonals {
            add_scaled(&mut score, 1.0, traced);
            add_scaled(&mut self.information, 1.0, untraced);
        }
        let louis = &self.totals.average[model.totals()..];
        let louis = match &jacobian {
            Some(jacobian) => {
                &jacobian.transpose().sandwich(&Matrix::from_packed(score.len(), louis)).to_packed()
            }
            None => louis,
        };
        self.trace
            .observed
            .push(score.iter().enumerate().map(|(k, square)| square + louis[packed(k, k)]).collect());
        self.trace.score.push(score);
        self.trace.estimate.push(estimate);
        self.trace.theta.push(self.theta.current.clone());
        Ok(())
    }

    /// Each chunk with its subjects' averaged statistics.
    pub fn chunks(&self) -> impl Iterator<Item = (&M::Chunk, &[f64])> {
        self.units.iter().map(|unit| (&unit.chunk, &unit.statistics.average[..]))
    }

    /// How far each free parameter's mean moved between the last two windows of `length` iterations, in units
    /// of one over the root of its information.
    pub fn drift(&self, length: usize) -> Vec<f64> {
        let theta = &self.trace.theta;
        let mut change = vec![0.0; self.model.parameters()];
        for (age, theta) in theta.iter().rev().take(2 * length).enumerate() {
            add_scaled(
                &mut change,
                if age < length { 1.0 } else { -1.0 } / length as f64,
                &self.model.free(theta),
            );
        }
        change.iter().zip(&self.information).map(|(change, score)| change.abs() * score.sqrt()).collect()
    }

    /// Roughly how many standard errors the run is from its limit: the longer of a Newton step
    /// from its estimate and its latest drift. Infinite if time ran out before the run could tell its error.
    pub fn distance_left(&self, by_product: &ByProduct) -> f64 {
        let sums = &by_product.sums;
        let length = (self.iteration.averaged.max(self.iteration.number / 2) / 3).max(1);
        let is_too_short = self.is_cut_short && self.iteration.averaged < SHORTEST_AVERAGING;
        let drift = if self.iteration.number > 1 && !is_too_short {
            // Steps that add up to less than one have gone only that share of the way.
            self.drift(length).into_iter().fold(0.0, f64::max)
                / (length as f64 * self.iteration.step).min(1.0)
        } else {
            f64::INFINITY
        };
        dot(&sums.observed.solve_uphill(&sums.gradient), &sums.gradient).sqrt().max(drift)
    }

    /// The largest relative Monte Carlo errors of the score and of the observed standard errors.
    fn errors(&self) -> Result<[f64; 2]> {
        let by_product = self.by_product();
        let same = Reparametrisation::identity(self.model.parameters());
        let covariances = Covariances::new(&by_product.sums, &by_product, &same, false)?;
        let is_unclear = covariances.is_noise_limited || covariances.not_concave.contains(&true);
        let worst = |k: usize| covariances.by_estimator[k].relative_error.iter().copied().fold(0.0, f64::max);
        Ok(if is_unclear { [f64::INFINITY; 2] } else { [worst(0), worst(1)] })
    }
}
