//! Pilot runs: short runs of SAEM on a sample of the subjects, which show where each start leads.
//!
//! They add half to a small fit's work. Without them, one fit in twenty from a rough start misses the highest
//! maximum.

use super::pooled_search::{LARGEST_VARIANCE, LEAST_VARIANCE};
use super::{FlipFlop, Knots};
use crate::dynamics::SolverOptions;
use crate::error::in_time;
use crate::expr::{Panel, Registers};
use crate::linalg::Matrix;
use crate::log::Decision;
use crate::mixed::marginal::modes::{ModeOptions, ModeSearch};
use crate::mixed::model::Model;
use crate::mixed::parameters::{Form, Prior, Slot};
use crate::mixed::stochastic::Stochastic;
use crate::runtime::{Seed, map_each};
use crate::saem::{Run, Schedule};
use crate::simd::Lanes;
use crate::transform::Transform;
use crate::{Error, Result};

/// A run's burn-in and averaging: enough to choose a maximum, though not to reach it.
const ITERATIONS: (usize, usize) = (24, 8);

/// The same for a first run that holds a parameter between two knots, while the others adapt.
const HELD_ITERATIONS: (usize, usize) = (14, 2);

/// A wrong ranking costs a large study many passes: half the time with 12,000 subjects. So the runs' work grows with
/// each this many subjects, up to the square of [`MOST_THOROUGHNESS`].
const LARGE_STUDY: usize = 1000;
const MOST_THOROUGHNESS: usize = 4;

/// Laplace's approximation needs the modes only roughly.
const MODES: ModeOptions = ModeOptions { steps: 20, tolerance: 1e-2, is_rough: false };

/// The intervals between knots that are tried: so many on each side of the best, and so many over the range.
/// They double the work. Without them, one in ten fits of a change point to data with three bends ends 100 too low.
const NEAR_INTERVALS: usize = 2;
const FAR_INTERVALS: usize = 6;

/// Starts next to the best run are tried, and then next to any run that beats it, at most this often.
const ROUNDS: usize = 4;

/// A flip-flop solution within this of where a run ended, on a logarithmic scale, has been tried.
const TRIED: f64 = 0.4;

/// A run must gain this much log-likelihood to count as better than another.
const PROGRESS: f64 = 2.0;

/// On the working scale.
#[derive(Debug, Clone)]
pub struct PilotRun {
    /// Where a run on all subjects should begin, to follow this one.
    pub start: Vec<f64>,
    pub estimate: Vec<f64>,
    /// Laplace's approximation to each sampled subject's log-likelihood.
    log_likelihoods: Vec<f64>,
}

impl PilotRun {
    /// Whether the two seem bound for the same maximum.
    pub fn is_like(&self, other: &Self, flip_flop: Option<&FlipFlop>) -> bool {
        (self.log_likelihood() - other.log_likelihood()).abs() < PROGRESS
            && flip_flop.is_none_or(|flip_flop| flip_flop.distance(&self.estimate, &other.estimate) < TRIED)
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
            .map(|(lower, higher)| (higher - lower - total / count).powi(2))
            .sum();
        (total, (squares * (1.0 - count / subjects as f64)).sqrt())
    }
}

struct Start {
    working: Vec<f64>,
    /// The slot of a parameter that is held at first.
    held: Option<usize>,
}

pub struct PilotRuns<'a> {
    model: Model<'a>,
    sample: Vec<usize>,
    /// Multiplies the sample and the iterations.
    thoroughness: usize,
    seed: Seed,
    /// The highest first.
    pub runs: Vec<PilotRun>,
    /// Each parameter with a value at which it was held.
    held: Vec<(usize, f64)>,
}

impl<'a> PilotRuns<'a> {
    pub fn new(model: &'a Model<'a>, seed: Seed) -> Self {
        let thoroughness = (model.problem.subjects() / LARGE_STUDY).isqrt().clamp(1, MOST_THOROUGHNESS);
        let usual = (4 * model.layout.free.len()).max(64);
        let subjects = if model.has_costly_draws() { usual / 2 } else { usual };
        let sample = model.problem.spread_of_subjects(thoroughness * subjects);
        Self {
            model: model.copy().with_solver_options(SolverOptions::ROUGH),
            sample,
            thoroughness,
            seed,
            runs: Vec::new(),
            held: Vec::new(),
        }
    }

    /// The sample's share of the subjects.
    pub fn sampled_share(&self) -> f64 {
        self.sample.len() as f64 / self.model.problem.subjects() as f64
    }

    /// As [`PilotRun::shortfall`], over all subjects and so with no sampling error.
    pub fn whole_shortfall(&self, run: &PilotRun, other: &PilotRun) -> Result<f64> {
        let model = &self.model;
        let total = |PilotRun { estimate, .. }: &PilotRun| -> Result<f64> {
            let prior = Prior::required(&model.layout, estimate)?;
            let mut panels = model.panels(&model.problem.everyone(), 1);
            let of_panel = |panel: &mut Panel| laplace(model, &prior, estimate, panel, None);
            Ok(map_each(&mut panels, model.problem.capabilities.is_parallel, of_panel)?
                .iter()
                .flatten()
                .sum())
        };
        Ok(total(other)? - total(run)?)
    }

    pub fn summary(&self) -> Decision {
        let reason = format!("to rank {} starts on {} subjects", self.runs.len(), self.sample.len());
        Decision::new("make pilot runs", reason)
    }

    /// Tries the `starts`, then the flip-flop solutions of the best and the other intervals between its knots.
    /// If time runs out, the runs that have ended are kept.
    pub fn explore(
        &mut self,
        starts: &[Vec<f64>],
        flip_flop: Option<&FlipFlop>,
        knots: &Knots,
    ) -> Result<()> {
        let given = starts.iter().map(|start| Start { working: start.clone(), held: None });
        self.run(given.collect())?;
        let mut explored = f64::NEG_INFINITY;
        for round in 0..ROUNDS {
            let Some(best) =
                self.runs.first().filter(|best| best.log_likelihood() > explored + PROGRESS).cloned()
            else {
                break;
            };
            explored = best.log_likelihood();
            let mut next = self.other_intervals(&best.estimate, knots)?;
            if let Some(flip_flop) = flip_flop {
                let is_new = |solution: &Vec<f64>| {
                    self.runs.iter().all(|run| flip_flop.distance(solution, &run.estimate) > TRIED)
                };
                let solutions =
                    flip_flop.solutions(&best.estimate, self.seed.branch("images").child(round))?;
                next.extend(solutions.into_iter().filter(is_new).map(|solution| Start {
                    working: self.with_wider_variances(solution, &best.estimate),
                    held: None,
                }));
            }
            self.run(next)?;
        }
        Ok(())
    }

    fn other_intervals(&mut self, best: &[f64], knots: &Knots) -> Result<Vec<Start>> {
        let mut starts = Vec::new();
        for parameter in knots.parameters() {
            let places = knots.of(parameter, best)?;
            let middles = Knots::middles(&places);
            let here = places.partition_point(|&knot| knot < best[parameter]);
            let far = (0..FAR_INTERVALS).map(|k| (2 * k + 1) * middles.len() / (2 * FAR_INTERVALS));
            // Among many knots, neighbours are too alike for a run to tell apart.
            let stride = middles.len().div_ceil(4 * FAR_INTERVALS);
            let near = (1..=NEAR_INTERVALS).flat_map(|k| [here.wrapping_sub(k * stride), here + k * stride]);
            for interval in near.chain(far).filter(|&interval| interval < middles.len()) {
                let was_tried = |&(j, value): &(usize, f64)| {
                    j == parameter && places.partition_point(|&knot| knot < value) == interval
                };
                if !self.held.iter().any(was_tried) {
                    self.held.push((parameter, middles[interval]));
                    let mut start = best.to_vec();
                    start[parameter] = middles[interval];
                    starts.push(Start {
                        working: self.with_wider_variances(start, best),
                        held: Some(parameter),
                    });
                }
            }
        }
        Ok(starts)
    }

    /// `start` with variances that let the subjects find their new places, having come from `origin`. This saves
    /// a fifth of the work with two compartments.
    fn with_wider_variances(&self, mut start: Vec<f64>, origin: &[f64]) -> Vec<f64> {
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
            .fold(LEAST_VARIANCE, f64::max);
        for (slot, row) in variances() {
            let growth = start[layout.owners[row]] / origin[layout.owners[row]];
            start[slot] = match is_transformed(row) {
                true => start[slot].max(widest.min(LARGEST_VARIANCE)),
                false => start[slot] * if growth.is_finite() { growth.powi(2).max(1.0) } else { 1.0 },
            };
        }
        start
    }

    fn run(&mut self, mut starts: Vec<Start>) -> Result<()> {
        let is_parallel = self.model.problem.capabilities.is_parallel && starts.len() > 1;
        let runs = map_each(&mut starts, is_parallel, |start| in_time(self.pilot_run(start)))?;
        // The first start is the user's. Without its run, the best of the others may be a poor one.
        let can_rank = !self.runs.is_empty() || runs.first().is_some_and(Option::is_some);
        let is_complete = runs.iter().all(Option::is_some);
        self.runs.extend(runs.into_iter().flatten().filter(|run| run.log_likelihood().is_finite()));
        self.runs.sort_by(|a, b| b.log_likelihood().total_cmp(&a.log_likelihood()));
        if !can_rank {
            self.runs.clear();
        }
        if is_complete { Ok(()) } else { Err(Error::OutOfTime) }
    }

    fn pilot_run(&self, Start { working, held }: &Start) -> Result<PilotRun> {
        let start = match *held {
            Some(slot) => self.short_run(&self.model.holding(slot), working, HELD_ITERATIONS)?.0,
            None => working.clone(),
        };
        let (estimate, states) = self.short_run(&self.model, &start, ITERATIONS)?;
        let log_likelihoods = match Prior::new(&self.model.layout, &estimate) {
            Some(prior) => {
                let panel = Panel::new(&self.model.table, self.sample.clone());
                laplace(&self.model, &prior, &estimate, &panel, Some(&states))?
            }
            None => vec![f64::NEG_INFINITY],
        };
        Ok(PilotRun { log_likelihoods, start, estimate })
    }

    /// The estimate of a short run, and its chains' states.
    fn short_run(
        &self,
        model: &Model,
        start: &[f64],
        (burn_in, averaging): (usize, usize),
    ) -> Result<(Vec<f64>, Matrix)> {
        let iterations = (self.thoroughness * burn_in, self.thoroughness * averaging);
        let stochastic = Stochastic::new(model, &self.sample, None, start);
        let schedule = Schedule { iterations: Some(iterations), ..Schedule::default() };
        let run = Run::bare(&stochastic, stochastic.chunks(self.seed)?, start, &schedule, model.monitor)?;
        Ok((run.estimate(), stochastic.states(&run)))
    }
}

/// Laplace's approximation to the log-likelihood of each subject in a `panel`. The search for the modes begins
/// at the `states`, a column per subject, or else at the latent variables' means.
pub fn laplace(
    model: &Model,
    prior: &Prior,
    working: &[f64],
    panel: &Panel,
    states: Option<&Matrix>,
) -> Result<Vec<f64>> {
    let mut means = Lanes::default();
    model.fill_variables(working, &panel.subjects, &mut means);
    let mut starts = means.clone();
    if let Some(states) = states {
        (0..states.columns()).for_each(|lane| starts.set_lane(lane, states.column(lane)));
    }
    let modes = ModeSearch { model, prior, panel, options: MODES }.each(
        &starts,
        &means,
        &mut Registers::default(),
    )?;
    Ok(modes.iter().map(|mode| mode.log_mass()).collect())
}
