//! Short runs of the whole model on a sample of the subjects, to see where starts lead.

use super::{Knots, Mirrors, STARTING_VARIANCES};
use crate::Result;
use crate::dynamics::SolverOptions;
use crate::expr::{Panel, Registers};
use crate::integrate::Mode;
use crate::linalg::Matrix;
use crate::mixed::marginal::modes::{self, Patience};
use crate::mixed::model::Model;
use crate::mixed::parameters::{Form, Prior, Slot};
use crate::mixed::stochastic::Stochastic;
use crate::runtime::{Seed, map_each};
use crate::saem::{Run, Schedule};
use crate::simd::Lanes;
use crate::transform::Transform;

/// The sample has at least so many subjects, and so many for each parameter.
const SAMPLE: [usize; 2] = [64, 4];

/// A trial's burn-in and averaging: enough to choose a maximum, though not to reach it.
const ITERATIONS: (usize, usize) = (24, 8);

/// The iterations for which a parameter is first held between two knots, while the others adapt.
const HELD_ITERATIONS: (usize, usize) = (14, 2);

/// Laplace's formula needs the modes only roughly.
const MODES: Patience = Patience { steps: 20, tolerance: 1e-2, is_rough: false };

/// The stretches between knots that are tried: so many on each side of the best, and so many over the range.
const NEAR_STRETCHES: usize = 2;
const FAR_STRETCHES: usize = 6;

/// The neighbours of the best trial are tried, and those of the next best to appear, at most this often.
const ROUNDS: usize = 4;

/// An image within this of where a trial began or ended, on a logarithmic scale, has been tried.
const TRIED: f64 = 0.4;

/// A new best must lead by this much to have neighbours of its own.
const PROGRESS: f64 = 2.0;

/// On the working scale.
#[derive(Debug, Clone)]
pub struct Trial {
    /// Where a run on all subjects should begin, to follow this one.
    pub start: Vec<f64>,
    pub estimate: Vec<f64>,
    /// Laplace's approximation to each sampled subject's log-likelihood.
    log_likelihoods: Vec<f64>,
}

impl Trial {
    /// Whether the two seem bound for the same maximum.
    pub fn is_like(&self, other: &Self, mirrors: Option<&Mirrors>) -> bool {
        (self.log_likelihood() - other.log_likelihood()).abs() < PROGRESS
            && mirrors.is_none_or(|mirrors| mirrors.distance(&self.estimate, &other.estimate) < TRIED)
    }

    pub fn log_likelihood(&self) -> f64 {
        self.log_likelihoods.iter().sum()
    }

    /// How far this falls short of `other` on the sample, and the standard error of that over all `subjects`.
    pub fn shortfall(&self, other: &Self, subjects: usize) -> (f64, f64) {
        let count = self.log_likelihoods.len() as f64;
        let total = other.log_likelihood() - self.log_likelihood();
        let squares: f64 = self
            .log_likelihoods
            .iter()
            .zip(&other.log_likelihoods)
            .map(|(own, its)| (its - own - total / count).powi(2))
            .sum();
        (total, (squares * (1.0 - count / subjects as f64)).sqrt())
    }
}

pub struct Trials<'a> {
    model: Model<'a>,
    pub sample: Vec<usize>,
    seed: Seed,
    /// The highest first.
    pub done: Vec<Trial>,
    /// Each parameter with a value at which it was held.
    held: Vec<(usize, f64)>,
}

impl<'a> Trials<'a> {
    pub fn new(model: &'a Model<'a>, seed: Seed) -> Self {
        let sample = model.problem.spread_of_subjects(SAMPLE[0].max(SAMPLE[1] * model.layout.free.len()));
        Self {
            model: model.copy().with_solver_options(SolverOptions::ROUGH),
            sample,
            seed,
            done: Vec::new(),
            held: Vec::new(),
        }
    }

    /// Tries the `starts`, then the mirror images of the best and the other stretches between its knots.
    pub fn explore(&mut self, starts: &[Vec<f64>], mirrors: Option<&Mirrors>, knots: &Knots) -> Result<()> {
        self.run(starts.iter().map(|start| (start.clone(), None)).collect())?;
        let mut explored = f64::NEG_INFINITY;
        for round in 0..ROUNDS {
            let Some(best) =
                self.done.first().filter(|best| best.log_likelihood() > explored + PROGRESS).cloned()
            else {
                break;
            };
            explored = best.log_likelihood();
            let mut next = self.other_stretches(&best.estimate, knots)?;
            if let Some(mirrors) = mirrors {
                let is_new = |image: &Vec<f64>| {
                    self.done.iter().all(|trial| mirrors.distance(image, &trial.estimate) > TRIED)
                };
                let images = mirrors.images(&best.estimate, self.seed.branch("images").child(round))?;
                next.extend(
                    images
                        .into_iter()
                        .filter(is_new)
                        .map(|image| (self.loosened(image, &best.estimate), None)),
                );
            }
            self.run(next)?;
        }
        Ok(())
    }

    fn other_stretches(&mut self, best: &[f64], knots: &Knots) -> Result<Vec<(Vec<f64>, Option<usize>)>> {
        let mut starts = Vec::new();
        for parameter in knots.parameters() {
            let own = knots.of(parameter, best)?;
            let (middles, here) = (Knots::middles(&own), own.partition_point(|&knot| knot < best[parameter]));
            let far = (0..FAR_STRETCHES).map(|k| (2 * k + 1) * middles.len() / (2 * FAR_STRETCHES));
            // Among many knots, neighbours are too alike for a trial to tell apart.
            let stride = middles.len().div_ceil(4 * FAR_STRETCHES);
            let near = (1..=NEAR_STRETCHES).flat_map(|k| [here.wrapping_sub(k * stride), here + k * stride]);
            for stretch in near.chain(far).filter(|&stretch| stretch < middles.len()) {
                let was_tried = |&(j, value): &(usize, f64)| {
                    j == parameter && own.partition_point(|&knot| knot < value) == stretch
                };
                if !self.held.iter().any(was_tried) {
                    self.held.push((parameter, middles[stretch]));
                    let mut start = best.to_vec();
                    start[parameter] = middles[stretch];
                    starts.push((self.loosened(start, best), Some(parameter)));
                }
            }
        }
        Ok(starts)
    }

    /// `start` with variances that let the subjects find their new places, having come from `origin`.
    fn loosened(&self, mut start: Vec<f64>, origin: &[f64]) -> Vec<f64> {
        let (layout, specification) = (&self.model.layout, self.model.problem.specification);
        let is_transformed = |row: usize| specification.transforms[layout.owners[row]] != Transform::Identity;
        let variances = || {
            layout.free.iter().filter_map(|free| match layout.slots[free.slot] {
                Slot::Covariance { block, row, column }
                    if row == column && layout.forms[block] == Form::Centred =>
                {
                    Some((free.slot, row))
                }
                _ => None,
            })
        };
        let widest = variances()
            .filter(|&(_, row)| is_transformed(row))
            .map(|(slot, _)| origin[slot])
            .fold(STARTING_VARIANCES.0, f64::max);
        for (slot, row) in variances() {
            let growth = start[layout.owners[row]] / origin[layout.owners[row]];
            start[slot] = match is_transformed(row) {
                true => start[slot].max(widest.min(STARTING_VARIANCES.1)),
                false => start[slot] * if growth.is_finite() { growth.powi(2).max(1.0) } else { 1.0 },
            };
        }
        start
    }

    /// Each start may have a parameter that is held at first.
    fn run(&mut self, mut starts: Vec<(Vec<f64>, Option<usize>)>) -> Result<()> {
        let is_parallel = self.model.problem.capabilities.is_parallel && starts.len() > 1;
        if !self.done.is_empty() && self.model.monitor.is_out_of_time() {
            return Ok(());
        }
        let trials = map_each(&mut starts, is_parallel, |(start, held)| {
            let start = match *held {
                Some(slot) => self.approximate(&self.model.holding(slot), start, HELD_ITERATIONS)?.0,
                None => start.clone(),
            };
            let (estimate, states) = self.approximate(&self.model, &start, ITERATIONS)?;
            Ok(Trial { log_likelihoods: self.laplace(&estimate, &states)?, start, estimate })
        })?;
        self.done.extend(trials.into_iter().filter(|trial| trial.log_likelihood().is_finite()));
        self.done.sort_by(|a, b| b.log_likelihood().total_cmp(&a.log_likelihood()));
        Ok(())
    }

    /// The estimate of a short run, and its chains' states.
    fn approximate(
        &self,
        model: &Model,
        start: &[f64],
        iterations: (usize, usize),
    ) -> Result<(Vec<f64>, Matrix)> {
        let stochastic = Stochastic::new(model, &self.sample, None, start);
        let schedule = Schedule { iterations: Some(iterations), ..Schedule::default() };
        let run = Run::bare(&stochastic, stochastic.cohorts(self.seed)?, start, &schedule, model.monitor)?;
        Ok((run.estimate(), stochastic.states(&run)))
    }

    fn laplace(&self, theta: &[f64], states: &Matrix) -> Result<Vec<f64>> {
        let model = &self.model;
        let Some(prior) = Prior::new(&model.layout, theta) else { return Ok(vec![f64::NEG_INFINITY]) };
        let (panel, mut means) = (Panel::new(&model.table, self.sample.clone()), Lanes::default());
        model.fill_variables(theta, &panel.subjects, &mut means);
        let mut variables = means.clone();
        (0..states.columns()).for_each(|lane| variables.set_lane(lane, states.column(lane)));
        let modes = modes::find_each(
            model,
            &prior,
            (&panel, MODES),
            (&variables, &means),
            &mut Registers::default(),
        )?;
        Ok(modes.iter().map(Mode::log_mass).collect())
    }
}
