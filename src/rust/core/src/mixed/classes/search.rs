//! Finding the maxima for one number of classes: short runs from many starts, longer ones from the best, and
//! Newton's method from those that differ.

use super::splits::Stage;
use super::{SEARCH_SEED, are_exchangeable};
use crate::dynamics::SolverOptions;
use crate::expr::{Panel, Registers};
use crate::fitting::Options;
use crate::linalg::{Matrix, add_scaled};
use crate::mixed::marginal::modes::{self, Patience};
use crate::mixed::marginal::{flat, is_degenerate};
use crate::mixed::model::Model;
use crate::mixed::parameters::Prior;
use crate::mixed::refine::{Peak, Refinement};
use crate::mixed::stochastic::{Classified, Em};
use crate::runtime::map_each;
use crate::saem::{Run, Schedule};
use crate::simd::Lanes;
use crate::{Error, Result};

/// Runs are made on at least so many subjects, and so many for each parameter: without random effects, and with.
const SAMPLE: [[usize; 2]; 2] = [[400, 40], [200, 20]];

/// Likewise: the random splits of a stage for each further parameter or class.
const RANDOM_SPLITS: [usize; 2] = [3, 2];

/// A round of runs: each one's burn-in and averaging, and how many go on from it for each class but one.
type Round = ((usize, usize), usize);

/// With random effects; and without, for two classes and for more. Those take longer to part.
const MIXED_ROUNDS: &[Round] = &[((9, 3), 3), ((18, 6), 3)];
const PAIR_ROUNDS: &[Round] = &[((4, 0), 8), ((4, 0), 6), ((8, 0), 4), ((16, 0), 4)];
const LONG_ROUNDS: &[Round] = &[((7, 0), 8), ((10, 0), 6), ((16, 0), 5), ((30, 0), 4)];

/// From three classes on, one of the best maximum's is given up for a split of another, at most this often.
const EXCHANGES: usize = 3;

/// Runs and maxima further than this below the best are given up. Each round to come may make up five times as much.
const REACH: f64 = 10.0;

/// Two classes are alike if they differ in less than this share of their subjects.
const ALIKE: f64 = 0.1;

/// Maxima with such classes are one if their heights differ by less than this, beside their errors.
const SAME_HEIGHT: f64 = 0.05;

const MODES: Patience = Patience { steps: 20, tolerance: 1e-2, is_rough: false };

/// Where a run ended, with Laplace's approximation to the sample's log-likelihood and probabilities there.
struct Trial {
    working: Vec<f64>,
    log_likelihood: f64,
    probabilities: Matrix,
}

pub type Found<'a> = (Peak, Refinement<'a>);

pub struct Search<'a> {
    model: &'a Model<'a>,
    /// Reported values that hold the fixed ones, and the same on the working scale.
    given: (&'a [f64], &'a [f64]),
    sample: Vec<usize>,
    options: &'a Options,
    pub found: Vec<Found<'a>>,
    /// The highest point at which a search ended in an empty or collapsed class.
    degenerate: Option<Found<'a>>,
}

/// `working` with the classes in the order of their key, unless fixed values tell them apart.
pub fn ordered(model: &Model, working: &[f64]) -> Vec<f64> {
    let (problem, classes) = (model.problem, &model.layout.classes);
    let theta = problem.for_caller(&model.layout.to_reported(problem.specification, working));
    let mut order: Vec<usize> = (0..classes.count).collect();
    order.sort_by(|&a, &b| {
        theta[classes.slot(a, classes.key)].total_cmp(&theta[classes.slot(b, classes.key)])
    });
    match are_exchangeable(problem.specification) && !order.is_sorted() {
        true => classes.relabelled(working, &order),
        false => working.to_vec(),
    }
}

impl<'a> Search<'a> {
    pub fn new(model: &'a Model<'a>, given: (&'a [f64], &'a [f64]), options: &'a Options) -> Self {
        let [least, each] = SAMPLE[usize::from(model.layout.latents() > 0)];
        let sample = model.problem.spread_of_subjects(least.max(each * model.layout.free.len()));
        Self { model, given, sample, options, found: Vec::new(), degenerate: None }
    }

    /// The maxima, highest first, and a degenerate point if there was one.
    pub fn finish(mut self) -> (Vec<Found<'a>>, Option<Refinement<'a>>) {
        self.found.sort_by(|a, b| b.0.log_likelihood.total_cmp(&a.0.log_likelihood));
        (self.found, self.degenerate.map(|own| own.1))
    }

    /// Splits the first and the last of the `stages`, and starts from the given values if they `are_tried`.
    pub fn explore(&mut self, stages: &[Stage], are_tried: bool) -> Result<()> {
        if stages.is_empty() {
            return Ok(());
        }
        self.split(stages.iter().take(1).chain(stages.iter().skip(1).last()), are_tried)?;
        let (layout, mut explored) = (&self.model.layout, f64::NEG_INFINITY);
        let is_open = layout.classes.count > 2 && are_exchangeable(self.model.problem.specification);
        for _ in (0..EXCHANGES).filter(|_| is_open) {
            let best = self.found.iter().max_by(|a, b| a.0.log_likelihood.total_cmp(&b.0.log_likelihood));
            let Some((peak, best)) = best.filter(|best| best.0.log_likelihood > explored + SAME_HEIGHT)
            else {
                break;
            };
            explored = peak.log_likelihood;
            let stage = Stage::new(
                best,
                (layout.interior(&peak.theta, self.given.1), peak.log_likelihood),
                &layout.classes,
            );
            self.split([&stage].into_iter(), false)?;
        }
        Ok(())
    }

    fn split<'s>(&mut self, stages: impl Iterator<Item = &'s Stage>, are_tried: bool) -> Result<()> {
        let (layout, specification) = (&self.model.layout, self.model.problem.specification);
        let (classes, kind) = (&layout.classes, usize::from(layout.latents() > 0));
        let random = RANDOM_SPLITS[kind] * (classes.varied.len().min(5) + classes.count - 3);
        let (mut rng, mut starts) = (SEARCH_SEED.branch("splits").generator(), Vec::new());
        for stage in stages {
            for split in stage.splits(&self.sample, (classes.count, random), &mut rng) {
                // A block with fixed entries may not admit the values of a stage that estimated them.
                let Ok(working) =
                    layout.to_working(specification, &stage.start(specification, &split, self.given.0))
                else {
                    continue;
                };
                if !are_exchangeable(specification) {
                    let reversed = split.members.iter().map(|class| classes.count - 1 - class).collect();
                    starts.push((working.clone(), Some(reversed)));
                }
                starts.push((working, Some(split.members)));
            }
        }
        starts.extend(are_tried.then(|| (self.given.1.to_vec(), None)));
        let mut trials = Vec::new();
        let rounds = match (layout.latents(), classes.count) {
            (0, 2) => PAIR_ROUNDS,
            (0, _) => LONG_ROUNDS,
            _ => MIXED_ROUNDS,
        };
        for (round, &(iterations, most)) in rounds.iter().enumerate() {
            let reach = REACH * (1 + 5 * (rounds.len() - 1 - round)) as f64;
            trials = self.distinct(self.run(starts, iterations)?, reach, most * (classes.count - 1));
            starts = trials.iter().map(|trial| (trial.working.clone(), None)).collect();
        }
        for trial in trials {
            if !self.found.iter().any(|found| are_alike(&self.on_sample(&found.1), &trial.probabilities)) {
                self.locate(&trial.working)?;
            }
        }
        Ok(())
    }

    /// The `most` highest that are within `reach` of the best, and unlike each other.
    fn distinct(&self, mut trials: Vec<Trial>, reach: f64, most: usize) -> Vec<Trial> {
        trials.sort_by(|a, b| b.log_likelihood.total_cmp(&a.log_likelihood));
        let mut kept: Vec<Trial> = Vec::new();
        for trial in trials {
            let is_rival = |other: &Trial| {
                trial.log_likelihood > other.log_likelihood - reach
                    && !are_alike(&trial.probabilities, &other.probabilities)
            };
            if kept.len() < most && kept.iter().all(is_rival) {
                kept.push(trial);
            }
        }
        kept
    }

    /// Those of the runs that end in proper classes. Each start may have a partition of the subjects.
    fn run(
        &self,
        mut starts: Vec<(Vec<f64>, Option<Vec<usize>>)>,
        iterations: (usize, usize),
    ) -> Result<Vec<Trial>> {
        let model = &self.model.copy().with_solver_options(SolverOptions::ROUGH);
        let panel = |subjects: &[usize]| Panel::new(&model.table, subjects.to_vec());
        let panels: Vec<Panel> = self.sample.chunks(model.width()).map(panel).collect();
        let trials = map_each(&mut starts, model.problem.capabilities.is_parallel, |(start, partition)| {
            let is_proper = |own: &Trial| {
                own.log_likelihood.is_finite()
                    && !is_degenerate(model, &own.working, (self.sample.iter().copied(), &own.probabilities))
            };
            Ok(passed_over(self.trial(model, &panels, (start, partition.as_deref()), iterations))?
                .filter(is_proper))
        })?;
        Ok(trials.into_iter().flatten().collect())
    }

    fn trial(
        &self,
        model: &Model,
        panels: &[Panel],
        (start, partition): (&[f64], Option<&[usize]>),
        iterations: (usize, usize),
    ) -> Result<Trial> {
        if model.layout.dimension == 0 {
            let mut run = Em::run(model, panels, (start, partition), iterations.0 + iterations.1)?;
            let (log_likelihood, probabilities) = run.weigh();
            return Ok(Trial { working: run.working, log_likelihood, probabilities });
        }
        let mut classified = Classified::new(model, &self.sample, None);
        (classified.partition, classified.has_by_product) = (partition, false);
        let cohorts = classified.cohorts(start, SEARCH_SEED)?;
        let schedule = Schedule { iterations: Some(iterations), ..Schedule::default() };
        self.weigh(
            model,
            panels,
            Run::bare(&classified, cohorts, start, &schedule, model.monitor)?.estimate(),
        )
    }

    fn weigh(&self, model: &Model, panels: &[Panel], working: Vec<f64>) -> Result<Trial> {
        let (classes, mut registers, mut means) =
            (&model.layout.classes, Registers::default(), Lanes::default());
        let mut logs = classes.log_odds(model.problem, &working, &self.sample);
        let totals = flat::normalise(&mut logs.clone());
        for class in 0..classes.count {
            let (own, mut masses) = (classes.view(class, &working), Vec::new());
            let prior = Prior::required(&model.layout, &own)?;
            for panel in panels {
                model.fill_variables(&own, &panel.subjects, &mut means);
                let modes =
                    modes::find_each(model, &prior, (panel, MODES), (&means, &means), &mut registers)?;
                masses.extend(modes.iter().map(|mode| mode.log_mass()));
            }
            add_scaled(&mut logs[class], 1.0, &masses);
        }
        let log_likelihood =
            flat::normalise(&mut logs).iter().zip(totals).map(|(own, total)| own - total).sum();
        let probabilities = Matrix::from_fn(classes.count, self.sample.len(), |class, i| logs[class][i]);
        Ok(Trial { working, log_likelihood, probabilities })
    }

    fn on_sample(&self, maximum: &Refinement) -> Matrix {
        let of = |class: usize, i: usize| maximum.evaluation.probabilities[(class, self.sample[i])];
        Matrix::from_fn(self.model.layout.classes.count, self.sample.len(), of)
    }

    /// Climbs from `working`, and keeps the maximum if it is a new one that matters.
    pub fn locate(&mut self, working: &[f64]) -> Result<()> {
        if !self.found.is_empty() && self.model.monitor.is_out_of_time() {
            return Ok(());
        }
        let floor =
            self.found.iter().map(|own| own.0.log_likelihood).fold(f64::NEG_INFINITY, f64::max) - REACH;
        let attempt = || {
            let (seed, precision) =
                (self.options.seed.branch("integration"), self.options.schedule.precision);
            let mut refinement = Refinement::scouting(
                self.model.copy(),
                &ordered(self.model, working),
                None,
                seed,
                precision,
            )?;
            Ok(refinement.locate(&[], floor)?.map(|peak| (peak, refinement)))
        };
        let Some((peak, refinement)) = passed_over(attempt())?.flatten() else { return Ok(()) };
        let is_same = |(other, its): &Found| {
            (peak.log_likelihood - other.log_likelihood).abs()
                < SAME_HEIGHT + 3.0 * peak.error.hypot(other.error)
                && are_alike(&self.on_sample(its), &self.on_sample(&refinement))
        };
        if refinement.evaluation.has_degenerate_class(&refinement.model) {
            if self.degenerate.as_ref().is_none_or(|own| own.0.log_likelihood < peak.log_likelihood) {
                self.degenerate = Some((peak, refinement));
            }
        } else if !self.found.iter().any(is_same) {
            self.found.push((peak, refinement));
        }
        Ok(())
    }
}

/// `None` for a start that leads where the likelihood is undefined or has no maximum.
fn passed_over<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(Error::NotFinite { .. } | Error::Parameters(_) | Error::Numerical(_) | Error::ExactZeros) => {
            Ok(None)
        }
        other => other.map(Some),
    }
}

/// Whether every class of the one has much the same subjects as some class of the other.
fn are_alike(one: &Matrix, other: &Matrix) -> bool {
    let matches = |a: usize, b: usize| {
        let pairs = || (0..one.columns()).map(|i| (one[(a, i)], other[(b, i)]));
        pairs().map(|(p, q)| (p - q).abs()).sum::<f64>() < ALIKE * pairs().map(|(p, q)| p + q).sum::<f64>()
    };
    (0..one.rows()).all(|a| (0..other.rows()).any(|b| matches(a, b)))
}
