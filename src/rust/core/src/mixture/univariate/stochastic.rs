//! SAEM for a mixture. The classes are drawn directly from their posterior, and a subject's sufficient
//! statistics are its class indicators.

use super::pass::{CHUNK, Point, Powers, add_powers};
use super::{Mixture, Sample};
use crate::fitting::{Diagnosis, Options, Stochastics};
use crate::information::Inference;
use crate::linalg::add_scaled;
use crate::mixture::fit::has_start;
use crate::mixture::{Family, Fit, Optimiser, evaluate, fit};
use crate::runtime::{Generator, Seed, multinomial};
use crate::saem::{Draw, Iteration, LatentModel, Run};
use crate::simd::Lanes;
use crate::{Error, Result};

/// With no more values than this, an iteration is too quick to share between threads.
const LEAST_SHARED_VALUES: usize = 8 * CHUNK;

/// By default an iteration draws at least this many classes, so that small samples are no noisier than large.
const FEWEST_DRAWS: f64 = 20_000.0;

/// Runs SAEM from the user's start if `given` has one (see [`fit`]), and otherwise from the maximum.
pub fn fit_by_saem(optimiser: Optimiser<Mixture>, given: &[f64], options: &Options) -> Result<Fit> {
    optimiser.check(given)?;
    let Optimiser { mixture, sample, monitor } = optimiser;
    let start = if has_start(mixture, given) {
        Mixture::complete(optimiser, given)?
    } else {
        fit(optimiser, given)?.theta
    };
    mixture.check(&start)?;
    let start = mixture.in_order(&start)?;
    let chains = options.chains.unwrap_or((FEWEST_DRAWS / sample.total()).ceil() as usize);
    let model = Stochastic { mixture, sample, chains, centres: start[..mixture.components].to_vec() };
    let run = Run::new(&model, model.chunks(options.seed), &start, &options.schedule, monitor)?;
    let by_product = run.by_product();
    let theta = &by_product.theta;
    if mixture.in_order(theta)? != *theta {
        return Err(Error::Numerical(
            "Two components changed places during the run. Use EM, or more chains.".into(),
        ));
    }
    let fit = if options.schedule.is_final {
        let inference =
            Inference::new(&by_product.sums, &by_product, &mixture.reparametrisation(theta), false)?;
        let diagnosis =
            Diagnosis::stochastic(&inference, run.distance_left(&by_product), options.schedule.precision);
        Fit { diagnosis, inference, ..evaluate(optimiser, theta)? }
    } else {
        let (optimum, sums) = optimiser.finish(theta.clone())?;
        optimiser.report(&optimum, &sums)?
    };
    let mut trace = run.trace;
    trace.theta.iter_mut().for_each(|theta| *theta = model.free(theta));
    let stochastics = Stochastics {
        sums: by_product.sums,
        trace,
        chains,
        is_exponential: true,
        effective_draws: Vec::new(),
    };
    Ok(Fit { stochastics: Some(stochastics), ..fit })
}

struct Stochastic<'a> {
    mixture: &'a Mixture,
    sample: &'a Sample,
    /// Draws of each subject's class per iteration.
    chains: usize,
    /// Each component's power sums are taken about its entry here.
    centres: Vec<f64>,
}

/// A chunk of the values, with its stream of random numbers.
struct Chunk<'a> {
    values: &'a [f64],
    weights: &'a [f64],
    rng: Generator,
}

impl<'a> Stochastic<'a> {
    fn chunks(&self, seed: Seed) -> Vec<Chunk<'a>> {
        let chunks = self.sample.values.chunks(CHUNK).zip(self.sample.weights.chunks(CHUNK)).enumerate();
        chunks
            .map(|(index, (values, weights))| Chunk { values, weights, rng: seed.child(index).generator() })
            .collect()
    }
}

impl<'a> LatentModel for Stochastic<'a> {
    type Chunk = Chunk<'a>;

    fn parameters(&self) -> usize {
        self.mixture.free_slots().len()
    }

    fn totals(&self) -> usize {
        size_of::<Powers>() / size_of::<f64>() * self.mixture.components
    }

    fn statistics(&self, chunk: &Chunk) -> usize {
        self.mixture.components * chunk.values.len()
    }

    fn is_worth_sharing(&self) -> bool {
        self.sample.values.len() > LEAST_SHARED_VALUES
    }

    fn simulate(&self, chunk: &mut Chunk, theta: &[f64], _: Iteration, draw: Draw) -> Result<()> {
        let (point, count) = (Point::new(self.mixture, theta), chunk.values.len());
        let mut classes = Lanes::default();
        point.classify(chunk.values, &mut classes, &mut Vec::new());
        let (mut chances, mut counts) = (Vec::new(), Vec::new());
        // Subjects with equal values are interchangeable, so they share their draws.
        for (lane, weight) in chunk.weights.iter().enumerate() {
            let draws = (weight * self.chains as f64).ceil();
            chances.clear();
            chances.extend((0..self.mixture.components).map(|k| classes[k][lane]));
            multinomial(draws as u64, &chances, &mut chunk.rng, &mut counts);
            counts
                .iter()
                .enumerate()
                .for_each(|(k, drawn)| draw.statistics[k * count + lane] = drawn / draws);
        }
        let powers_about = |centres: &[f64]| -> Vec<Powers> {
            let powers = |(class, &centre)| {
                let mut powers = Powers::default();
                add_powers::<5>(&mut powers, centre, chunk.values, chunk.weights, class);
                powers
            };
            draw.statistics.chunks(count).zip(centres).map(powers).collect()
        };
        draw.totals.copy_from_slice(powers_about(&self.centres).as_flattened());
        add_scaled(draw.louis, -1.0, &point.relative_curvature(&powers_about(theta)));
        Ok(())
    }

    fn maximise(&self, theta: &[f64], totals: &[f64], _: Iteration) -> Vec<f64> {
        let powers: Vec<Powers> = totals.chunks(5).map(|chunk| std::array::from_fn(|m| chunk[m])).collect();
        // A draw that leaves a component empty, or with one value, is passed over.
        Some(self.mixture.maximise(theta, &powers, &self.centres))
            .filter(|new| self.mixture.is_valid(new))
            .unwrap_or_else(|| theta.to_vec())
    }

    fn scores(&self, chunk: &Chunk, theta: &[f64], statistics: &[f64], scores: &mut Lanes) {
        let count = chunk.values.len();
        Point::new(self.mixture, theta).scores(chunk.values, |k| &statistics[k * count..][..count], scores);
    }

    fn weights<'b>(&'b self, chunk: &'b Chunk) -> Option<&'b [f64]> {
        Some(chunk.weights)
    }

    fn free(&self, theta: &[f64]) -> Vec<f64> {
        self.mixture.free_slots().into_iter().map(|slot| theta[slot]).collect()
    }
}
