//! Finding the maxima for one number of classes: short runs from many starts, longer ones from the best, and
//! Newton's method from those that differ. This is the emEM strategy of Biernacki, Celeux and Govaert (2003).

use super::labels::{are_alike, are_exchangeable, labellings, ordered};
use super::splits::Stage;
use crate::Result;
use crate::dynamics::SolverOptions;
use crate::expr::Panel;
use crate::fitting::Options;
use crate::linalg::{Matrix, add_scaled};
use crate::log::Decision;
use crate::mixed::marginal::{is_degenerate, without_effects};
use crate::mixed::model::Model;
use crate::mixed::parameters::Prior;
use crate::mixed::refine::{LocalMaximum, Refinement};
use crate::mixed::start::{laplace, unless_undefined};
use crate::mixed::stochastic::{Classified, Em};
use crate::runtime::{Seed, map_each};
use crate::saem::{Run, Schedule};

pub const SEARCH_SEED: Seed = Seed(0);

/// From three classes on, a class of the best maximum is given up for a split of another, at most this often.
/// This doubles the time, and finds a higher maximum in one four-class regression in ten.
const EXCHANGES: usize = 3;

/// A new best maximum must gain this much to have its classes exchanged in turn.
const PROGRESS: f64 = 0.05;

/// Runs and maxima further than this below the best are given up. Each round to come may make up five times as much.
const REACH: f64 = 10.0;

/// A round of runs.
struct Round {
    burn_in: usize,
    averaging: usize,
    /// How many runs go on to the next round, for each class beyond the first.
    kept: usize,
}

/// How much searching a kind of model gets.
struct SearchEffort {
    rounds: Vec<Round>,
    /// The size of the sample of subjects that the runs use.
    subjects: usize,
    /// The random splits of each stage.
    random_splits: usize,
}

impl SearchEffort {
    fn for_model(model: &Model) -> Self {
        let (classes, parameters) = (&model.layout.classes, model.layout.free.len());
        let complexity = classes.varied.len().min(5) + classes.count - 3;
        if model.layout.latents() > 0 {
            let rounds = [(9, 3), (18, 6)].map(|(burn_in, averaging)| Round { burn_in, averaging, kept: 3 });
            return Self {
                rounds: rounds.into(),
                subjects: (20 * parameters).max(200),
                random_splits: 2 * complexity,
            };
        }
        // EM is cheap, so it gets more rounds. Three or more classes take longer to separate than two.
        let rounds = match classes.count {
            2 => [(4, 8), (4, 6), (8, 4), (16, 4)],
            _ => [(7, 8), (10, 6), (16, 5), (30, 4)],
        };
        let rounds = rounds.map(|(burn_in, kept)| Round { burn_in, averaging: 0, kept });
        Self { rounds: rounds.into(), subjects: (40 * parameters).max(400), random_splits: 3 * complexity }
    }
}

struct Start {
    working: Vec<f64>,
    /// Each sampled subject's class in the first iteration.
    partition: Option<Vec<usize>>,
}

/// Where a short run ended, with the sample's log-likelihood and class probabilities there.
struct PilotRun {
    working: Vec<f64>,
    log_likelihood: f64,
    probabilities: Matrix,
}

pub struct Candidate<'a> {
    pub maximum: LocalMaximum,
    pub refinement: Refinement<'a>,
}

pub struct ClassSearch<'a> {
    model: &'a Model<'a>,
    /// The given start, which holds the fixed values: as reported values, and on the working scale.
    given: &'a [f64],
    given_working: &'a [f64],
    options: &'a Options,
    plan: SearchEffort,
    sample: Vec<usize>,
    pub candidates: Vec<Candidate<'a>>,
    /// The highest point at which a search ended in an empty or collapsed class.
    degenerate: Option<Candidate<'a>>,
}

impl<'a> ClassSearch<'a> {
    pub fn new(
        model: &'a Model<'a>,
        given: &'a [f64],
        given_working: &'a [f64],
        options: &'a Options,
    ) -> Self {
        let plan = SearchEffort::for_model(model);
        let sample = model.problem.spread_of_subjects(plan.subjects);
        model.monitor.begin_stage("search for classes");
        Self { model, given, given_working, options, plan, sample, candidates: Vec::new(), degenerate: None }
    }

    /// The maxima, highest first, and a degenerate point if there was one.
    pub fn finish(mut self) -> (Vec<Candidate<'a>>, Option<Candidate<'a>>) {
        self.candidates.sort_by(|a, b| b.maximum.log_likelihood.total_cmp(&a.maximum.log_likelihood));
        (self.candidates, self.degenerate)
    }

    /// Starts from splits of the first and the last of the `stages`, and from the given values if `tries_given`.
    /// Then exchanges classes of the best maximum, as in split-and-merge EM (Ueda and others 2000).
    pub fn explore(&mut self, stages: &[Stage], tries_given: bool) -> Result<()> {
        if stages.is_empty() {
            return Ok(());
        }
        let mut starts = self.splits_of(stages.iter().take(1).chain(stages.iter().skip(1).last()));
        starts.extend(tries_given.then(|| Start { working: self.given_working.to_vec(), partition: None }));
        self.follow(starts)?;
        let layout = &self.model.layout;
        let can_exchange = layout.classes.count > 2 && are_exchangeable(self.model.problem.specification);
        let mut explored = f64::NEG_INFINITY;
        for _ in (0..EXCHANGES).filter(|_| can_exchange) {
            let best = self.highest().filter(|best| best.maximum.log_likelihood > explored + PROGRESS);
            let Some(Candidate { maximum, refinement }) = best else { break };
            explored = maximum.log_likelihood;
            let theta = layout.interior(&maximum.theta, self.given_working);
            let stage = Stage::new(&refinement.objective, theta, explored, &layout.classes);
            self.follow(self.splits_of([&stage].into_iter()))?;
        }
        Ok(())
    }

    fn highest(&self) -> Option<&Candidate<'a>> {
        self.candidates.iter().max_by(|a, b| a.maximum.log_likelihood.total_cmp(&b.maximum.log_likelihood))
    }

    fn splits_of<'s>(&self, stages: impl Iterator<Item = &'s Stage>) -> Vec<Start> {
        let (layout, specification) = (&self.model.layout, self.model.problem.specification);
        let count = layout.classes.count;
        let mut rng = SEARCH_SEED.branch("splits").generator();
        let mut starts = Vec::new();
        for stage in stages {
            for split in stage.splits(&self.sample, count, self.plan.random_splits, &mut rng) {
                // A block with fixed entries may not admit the values of a stage that estimated them.
                let reported = stage.start(specification, &split, self.given);
                let Ok(working) = layout.to_working(specification, &reported) else { continue };
                if !are_exchangeable(specification) {
                    let reversed = split.members.iter().map(|class| count - 1 - class).collect();
                    starts.push(Start { working: working.clone(), partition: Some(reversed) });
                }
                starts.push(Start { working, partition: Some(split.members) });
            }
        }
        starts
    }

    /// Takes the `starts` through the rounds, and locates the maxima of those that are left.
    fn follow(&mut self, mut starts: Vec<Start>) -> Result<()> {
        let count = self.model.layout.classes.count;
        let tried = starts.len();
        let mut runs = Vec::new();
        for (index, round) in self.plan.rounds.iter().enumerate() {
            let reach = REACH * (1 + 5 * (self.plan.rounds.len() - 1 - index)) as f64;
            runs = distinct(self.run_all(starts, round)?, reach, round.kept * (count - 1));
            starts = runs.iter().map(|run| Start { working: run.working.clone(), partition: None }).collect();
        }
        let reason = format!("to rank {tried} starts with {count} classes; distinct results: {}", runs.len());
        self.model.monitor.log(Decision::new("make pilot runs", reason), f64::NAN);
        for run in runs {
            let labellings = labellings(self.model.problem.specification, &run.working);
            for working in &labellings {
                self.locate(
                    working,
                    "the bounds make this labelling of a pilot run's classes another model",
                )?;
            }
            let is_known = |known: &Candidate| are_alike(&self.on_sample(known), &run.probabilities);
            if labellings.is_empty() && !self.candidates.iter().any(is_known) {
                self.locate(&run.working, "a pilot run ended in other classes than any known maximum's")?;
            }
        }
        Ok(())
    }

    /// The runs that end with no class empty or collapsed.
    fn run_all(&self, mut starts: Vec<Start>, round: &Round) -> Result<Vec<PilotRun>> {
        let model = &self.model.copy().with_solver_options(SolverOptions::ROUGH);
        let panel = |subjects: &[usize]| Panel::new(&model.table, subjects.to_vec());
        let panels: Vec<Panel> = self.sample.chunks(model.width()).map(panel).collect();
        let is_proper = |run: &PilotRun| {
            run.log_likelihood.is_finite()
                && !is_degenerate(model, &run.working, self.sample.iter().copied(), &run.probabilities)
        };
        let runs = map_each(&mut starts, model.problem.capabilities.is_parallel, |start| {
            Ok(unless_undefined(self.run(model, &panels, start, round))?.filter(is_proper))
        })?;
        Ok(runs.into_iter().flatten().collect())
    }

    fn run(&self, model: &Model, panels: &[Panel], start: &Start, round: &Round) -> Result<PilotRun> {
        let partition = start.partition.as_deref();
        if model.layout.dimension == 0 {
            let mut run = Em::run(model, panels, &start.working, partition, round.burn_in + round.averaging)?;
            let (log_likelihood, probabilities) = run.weigh();
            return Ok(PilotRun { working: run.working, log_likelihood, probabilities });
        }
        let mut classified = Classified::new(model, &self.sample, None);
        classified.partition = partition;
        classified.has_by_product = false;
        let chunks = classified.chunks(&start.working, SEARCH_SEED)?;
        let schedule = Schedule { iterations: Some((round.burn_in, round.averaging)), ..Schedule::default() };
        let run = Run::bare(&classified, chunks, &start.working, &schedule, model.monitor)?;
        self.by_laplace(model, panels, run.estimate())
    }

    fn by_laplace(&self, model: &Model, panels: &[Panel], working: Vec<f64>) -> Result<PilotRun> {
        let classes = &model.layout.classes;
        let mut logs = classes.log_odds(model.problem, &working, &self.sample);
        let log_total_odds = without_effects::normalise(&mut logs.clone());
        for class in 0..classes.count {
            let values = classes.view(class, &working);
            let prior = Prior::required(&model.layout, &values)?;
            let by_panel = panels.iter().map(|panel| laplace(model, &prior, &values, panel, None));
            add_scaled(&mut logs[class], 1.0, &by_panel.collect::<Result<Vec<_>>>()?.concat());
        }
        let log_likelihood = without_effects::normalise(&mut logs)
            .iter()
            .zip(log_total_odds)
            .map(|(sum, odds)| sum - odds)
            .sum();
        let probabilities = Matrix::from_fn(classes.count, self.sample.len(), |class, i| logs[class][i]);
        Ok(PilotRun { working, log_likelihood, probabilities })
    }

    /// The sampled subjects' class probabilities at a maximum.
    fn on_sample(&self, candidate: &Candidate) -> Matrix {
        let all = &candidate.refinement.objective.evaluation.probabilities;
        Matrix::from_fn(all.rows(), self.sample.len(), |class, i| all[(class, self.sample[i])])
    }

    /// Climbs from `working`, for the reason given, and keeps the maximum if it is a new one that matters.
    pub fn locate(&mut self, working: &[f64], reason: &str) -> Result<()> {
        let (model, options) = (self.model, self.options);
        model.monitor.log(Decision::new("try a start", reason), f64::NAN);
        let floor = self.highest().map_or(f64::NEG_INFINITY, |best| best.maximum.log_likelihood) - REACH;
        let attempt = || {
            let (seed, precision) = (options.seed.branch("integration"), options.schedule.precision);
            let mut refinement =
                Refinement::starting(model.copy(), &ordered(model, working), None, seed, precision)?;
            Ok(refinement.locate(&[], floor)?.map(|maximum| Candidate { maximum, refinement }))
        };
        let Some(found) = unless_undefined(attempt())?.flatten() else { return Ok(()) };
        let is_same = |known: &Candidate| {
            found.maximum.is_level_with(&known.maximum)
                && are_alike(&self.on_sample(known), &self.on_sample(&found))
        };
        let objective = &found.refinement.objective;
        if objective.evaluation.has_degenerate_class(&objective.model) {
            if self
                .degenerate
                .as_ref()
                .is_none_or(|known| known.maximum.log_likelihood < found.maximum.log_likelihood)
            {
                self.degenerate = Some(found);
            }
        } else if !self.candidates.iter().any(is_same) {
            self.candidates.push(found);
        }
        Ok(())
    }
}

/// The `most` highest runs that are within `reach` of the best, and unlike each other.
fn distinct(mut runs: Vec<PilotRun>, reach: f64, most: usize) -> Vec<PilotRun> {
    runs.sort_by(|a, b| b.log_likelihood.total_cmp(&a.log_likelihood));
    let mut kept: Vec<PilotRun> = Vec::new();
    for run in runs {
        let is_rival = |higher: &PilotRun| {
            run.log_likelihood > higher.log_likelihood - reach
                && !are_alike(&run.probabilities, &higher.probabilities)
        };
        if kept.len() < most && kept.iter().all(is_rival) {
            kept.push(run);
        }
    }
    kept
}
