//! The search for the likelihood's distinct local maxima, and the choice between them.
//!
//! Pilot runs rank the starts, and SAEM runs from the best. Newton's method then locates the maximum next to
//! SAEM's estimate, and those next to any pilot runs that ended elsewhere and about as high. It also
//! looks across the nearest *knots*: the values at which a lag or a change point meets an observation.

use super::model::Model;
use super::refine::{LocalMaximum, Refinement};
use super::results::{SaemRun, for_caller, run_saem};
use super::specification::ParameterPrior;
use super::start::{self, FlipFlop, InitialValues, Knots, PilotRun, PilotRuns};
use crate::dynamics::SolverOptions;
use crate::fitting::{Maximum, Options, StartOrigin};
use crate::linalg::Matrix;
use crate::log::Decision;
use crate::{Error, Result};

/// Maxima further than this below the best are not followed up. It is also the lead that a flip-flop solution
/// needs over the one on the side of the user's start: below that, only the user knows which is meant.
const CLEARLY: f64 = 10.0;

/// What a pilot run's log-likelihood may lack, through its shortness and Laplace's approximation.
const PILOT_ERROR: f64 = 6.0;

/// If the pilot runs had less than this share of the subjects, a doubtful one is compared again on all of them before
/// it is followed. That saves an eighth of the time with 12,000 subjects.
const SMALL_SAMPLE: f64 = 0.25;

/// A pilot run that ends within this many standard errors of a maximum is taken to belong to it. Each unit of
/// log-likelihood that the run lacks adds [`SCATTER_GROWTH`] to the square of this.
const SCATTER: f64 = 3.5;
const SCATTER_GROWTH: f64 = 4.0;

/// The shares of the way back to the start that are tried, if the likelihood is undefined at SAEM's estimate.
/// Without them, a negative binomial fit whose dispersion ends at zero fails.
const RETREATS: [f64; 3] = [0.05, 0.3, 1.0];

/// The density of the nested groups' nodes in a run of SAEM that will be refined. Their error stays far below
/// the run's noise, and this saves 10 to 20% of such a fit's work.
const SPARSE_NODES: f64 = 0.8;

/// Where draws are costly, SAEM goes on from the best pilot run with this burn-in and averaging. That saves a tenth
/// of the time of a fit with an effect compartment.
const AFTER_PILOT: (usize, usize) = (2, 12);

/// A maximum with the refinement that reached it.
pub struct Candidate<'a> {
    pub maximum: LocalMaximum,
    pub refinement: Refinement<'a>,
    /// Whether it is the one next to SAEM's estimate.
    pub is_from_saem: bool,
}

pub struct Multistart<'a> {
    model: &'a Model<'a>,
    /// On the working scale, the user's first.
    starts: Vec<Vec<f64>>,
    options: &'a Options,
    knots: Knots<'a>,
    flip_flop: Option<FlipFlop<'a>>,
    /// `None` where the likelihood shows no sign of a second maximum.
    pilots: Option<PilotRuns<'a>>,
    /// Where SAEM began, once pilot runs have been made.
    saem_start: Option<Vec<f64>>,
    candidates: Vec<Candidate<'a>>,
}

impl<'a> Multistart<'a> {
    pub fn new(starts: &'a InitialValues<'a>, options: &'a Options) -> Result<Self> {
        let InitialValues { model, working, is_wide } = starts;
        let knots = Knots::new(model.problem, model.monitor)?;
        start::refuse_reachable_zeros(model, &knots, &working[0])?;
        let mut multistart = Self {
            model,
            starts: working.clone(),
            options,
            knots,
            flip_flop: None,
            pilots: None,
            saem_start: None,
            candidates: Vec::new(),
        };
        if *is_wide {
            multistart.plan_pilots()?;
        }
        Ok(multistart)
    }

    fn plan_pilots(&mut self) -> Result<()> {
        let (model, knots) = (self.model, self.knots.parameters());
        let held = [knots.clone(), model.mu_referenced_parameters()].concat();
        self.flip_flop = FlipFlop::new(model.problem, &self.starts[0], &held, model.monitor)?;
        // The starts are the user's and the pooled maxima, so a third means a second pooled maximum.
        let may_have_rivals = self.flip_flop.is_some() || !knots.is_empty() || self.starts.len() > 2;
        self.pilots = may_have_rivals.then(|| PilotRuns::new(model, self.options.seed.branch("trials")));
        Ok(())
    }

    /// Makes the pilot runs around the `guess` of an earlier fit, which was stopped before it had followed them.
    /// They come last, so that a fit which is stopped again has come nearer to a maximum.
    pub fn resume_search(&mut self, guess: &[f64]) -> Result<()> {
        let Some(starts) = start::unless_undefined(start::around(self.model, guess, self.options))? else {
            return Ok(());
        };
        self.starts = starts;
        self.plan_pilots()?;
        if let Some(pilots) = &mut self.pilots {
            pilots.explore(&self.starts, self.flip_flop.as_ref(), &self.knots)?;
            self.model.monitor.log(pilots.summary(), f64::NAN);
        }
        Ok(())
    }

    /// Whether there are pilot runs to follow, beside the run of SAEM.
    pub fn has_pilots(&self) -> bool {
        self.pilots.is_some()
    }

    /// Makes the pilot runs, and runs SAEM with these `settings` from the best start.
    pub fn run_saem(&mut self, settings: &Options) -> Result<SaemRun> {
        let model = self.model;
        let mut settings = settings.clone();
        settings.schedule.is_brief |=
            model.problem.has_groups() || model.layout.dimension == 0 || model.has_costly_draws();
        let continues_pilot =
            model.has_costly_draws() && !settings.schedule.is_final && settings.schedule.iterations.is_none();
        let sparse = if settings.schedule.is_final { model.copy() } else { with_sparse_groups(model) };
        let run = |start: &[f64]| run_saem(&sparse, start, &settings);

        let usual = start::usual(&self.starts);
        let Some(mut pilots) = self.pilots.take() else { return logged(model, run(usual)) };
        let mut explore = || pilots.explore(&self.starts, self.flip_flop.as_ref(), &self.knots);
        // The usual start is mostly as good as the best. So if SAEM can use only one thread, it runs meanwhile.
        let can_overlap = model.problem.capabilities.is_parallel
            && !continues_pilot
            && model.panels(&model.problem.everyone(), 1).len() == 1
            && self.knots.parameters().is_empty();
        let (early, explored) =
            if can_overlap { rayon::join(|| Some(run(usual)), explore) } else { (None, explore()) };
        if let Some(best) = pilots.runs.first() {
            model.monitor.keep(
                &for_caller(model, &best.estimate),
                Some(StartOrigin::Unfinished { has_settled: false }),
            );
        }
        explored?;
        model.monitor.begin_stage("pilot runs");
        model.monitor.log(pilots.summary(), f64::NAN);
        let best = pilots.runs.get(self.preferred_pilot(&pilots, CLEARLY * pilots.sampled_share())?);
        let better = best.filter(|best| continues_pilot || self.leads_elsewhere(&pilots, best, usual));
        let start = better.map_or(usual, |best| &best.start);
        if start != usual {
            self.log("change the start", "the preferred pilot run began at another start");
        }
        let outcome = match better {
            Some(best) if continues_pilot => {
                let mut brief = settings.clone();
                brief.schedule.iterations = Some(AFTER_PILOT);
                run_saem(&sparse, &best.estimate, &brief)
            }
            Some(best) => run(&best.start),
            None => early.unwrap_or_else(|| run(usual)),
        };
        self.saem_start = Some(start.to_vec());
        self.pilots = Some(pilots);
        logged(model, outcome)
    }

    /// Whether the `best` run seems bound for another maximum than the run from the `usual` start.
    fn leads_elsewhere(&self, pilots: &PilotRuns, best: &PilotRun, usual: &[f64]) -> bool {
        let from_usual =
            pilots.runs.iter().find(|run| run.start == usual).filter(|_| self.knots.parameters().is_empty());
        from_usual.is_none_or(|run| !run.is_like(best, self.flip_flop.as_ref()))
    }

    fn preferred_pilot(&self, pilots: &PilotRuns, margin: f64) -> Result<usize> {
        let points: Vec<_> =
            pilots.runs.iter().map(|run| (&run.estimate[..], run.log_likelihood())).collect();
        self.preferred(&points, margin)
    }

    /// Among points with their log-likelihoods, the highest; or its flip-flop solution on the side of the user's
    /// start, if that is not lower by `margin`.
    fn preferred(&self, points: &[(&[f64], f64)], margin: f64) -> Result<usize> {
        let best = (0..points.len()).rev().max_by(|&a, &b| points[a].1.total_cmp(&points[b].1)).unwrap_or(0);
        let Some(flip_flop) = &self.flip_flop else { return Ok(best) };
        let mut equivalents = Vec::new();
        for (index, &(point, log_likelihood)) in points.iter().enumerate() {
            if index != best
                && log_likelihood > points[best].1 - margin
                && flip_flop.are_equivalent(points[best].0, point)?
            {
                equivalents.push(index);
            }
        }
        equivalents.sort_by(|&a, &b| points[b].1.total_cmp(&points[a].1));
        let remoteness = |index: usize| flip_flop.remoteness(&self.starts[0], points[index].0);
        let mut chosen = best;
        for index in equivalents {
            let is_other_side =
                chosen == best || flip_flop.are_equivalent(points[chosen].0, points[index].0)?;
            if is_other_side && remoteness(index)? < remoteness(chosen)? {
                chosen = index;
            }
        }
        Ok(chosen)
    }

    /// Locates the maximum next to SAEM's `estimate`. The `states` are its chains', a column per subject.
    pub fn locate_from_saem(&mut self, estimate: &[f64], states: &Matrix) -> Result<()> {
        self.model.monitor.begin_stage("search");
        let mut outcome = self.climb(estimate, Some(states), CLEARLY);
        // The mean of iterates next to the boundary of the model's domain may lie beyond it.
        for share in RETREATS {
            if matches!(outcome, Err(Error::NotFinite { .. })) {
                self.log("move towards the start", "the likelihood is undefined at SAEM's estimate");
                let moved =
                    estimate.iter().zip(&self.starts[0]).map(|(end, start)| end + share * (start - end));
                outcome = self.climb(&moved.collect::<Vec<_>>(), Some(states), CLEARLY);
            }
        }
        // SAEM ignores priors, and where the data say little it may have ended anywhere.
        if let Some(start) = self.at_prior_mode()? {
            self.locate_rival(&start, CLEARLY, "the prior has its mode there")?;
            if !self.candidates.is_empty() {
                return start::unless_undefined(outcome).map(drop);
            }
        }
        match outcome {
            Err(Error::ExactZeros) => Ok(()),
            other => other,
        }
    }

    /// The user's start, with the mode of the priors for the free parameters that have one.
    fn at_prior_mode(&self) -> Result<Option<Vec<f64>>> {
        let (problem, layout) = (self.model.problem, &self.model.layout);
        let (specification, priors) = (problem.specification, &problem.specification.penalties.priors);
        if priors.is_empty() {
            return Ok(None);
        }
        let mut theta = for_caller(self.model, &self.starts[0]);
        let modes = priors.iter().flat_map(ParameterPrior::slots_at_mode);
        modes.filter(|&(slot, _)| specification.free[slot]).for_each(|(slot, mode)| theta[slot] = mode);
        let in_basis = problem.basis.as_ref().map(|basis| basis.enter(specification, &theta));
        start::unless_undefined(layout.to_working(specification, &in_basis.unwrap_or(theta)))
    }

    /// Locates the maximum next to a rival `start`, for the reason given. False if that failed, which is of no
    /// concern to the user.
    fn locate_rival(&mut self, start: &[f64], reach: f64, reason: &str) -> Result<bool> {
        self.log("try another start", reason);
        Ok(start::unless_undefined(self.climb(start, None, reach))?.is_some())
    }

    /// Keeps the maximum next to `start` if it is a new one, and not more than `reach` below the best.
    fn climb(&mut self, start: &[f64], states: Option<&Matrix>, reach: f64) -> Result<()> {
        let known: Vec<LocalMaximum> =
            self.candidates.iter().map(|candidate| candidate.maximum.clone()).collect();
        let floor = self.highest().map_or(f64::NEG_INFINITY, |best| best.log_likelihood) - reach;
        let attempt = |start: &[f64]| {
            let seed = self.options.seed.branch("integration");
            let precision = self.options.schedule.precision;
            let mut refinement = Refinement::starting(self.model.copy(), start, states, seed, precision)?;
            let maximum = refinement.locate(&known, floor)?;
            Ok(maximum.map(|maximum| Candidate { maximum, refinement, is_from_saem: states.is_some() }))
        };
        let found = match attempt(start) {
            Err(Error::ExactZeros) => {
                self.log("try another start", "exact zeros drew the additive variance to zero");
                attempt(&start::with_large_deviations(self.model, start))
            }
            other => other,
        }?;
        self.candidates.extend(found);
        Ok(())
    }

    /// Locates the maxima that may be about as high as the best so far.
    pub fn follow_rivals(&mut self) -> Result<()> {
        self.follow_pilots()?;
        // SAEM and the pilot runs ignore bounds, so they may all have missed a maximum within them.
        if self.candidates.iter().any(|candidate| candidate.refinement.objective.is_on_bound()) {
            self.locate_rival(&self.starts[0].clone(), CLEARLY, "a maximum lies on a bound")?;
        }
        let mut searched = f64::NEG_INFINITY;
        while let Some(best) = self.highest().filter(|best| best.log_likelihood > searched) {
            searched = best.log_likelihood;
            let layout = &self.model.layout;
            let working = layout.to_working(
                self.model.problem.specification,
                &layout.interior(&best.theta, &self.starts[0]),
            )?;
            for start in self.knots.starts_around(&working, &best.covariance)? {
                self.locate_rival(&start, CLEARLY, "the next interval between knots may have a maximum")?;
            }
        }
        Ok(())
    }

    fn follow_pilots(&mut self) -> Result<()> {
        let Some(pilots) = self.pilots.take() else { return Ok(()) };
        let share = pilots.sampled_share();
        // A pilot run can lag far behind its maximum, so the user's side is not skipped for a low log-likelihood.
        let on_users_side = self.preferred_pilot(&pilots, f64::INFINITY)?;
        // The runs come highest first. This is the first that led to a maximum, with which the others are compared.
        let mut standard: Option<&PilotRun> = None;
        for (index, run) in pilots.runs.iter().enumerate() {
            let (shortfall, error) =
                standard.map_or((0.0, 0.0), |best| run.shortfall(best, self.model.problem.subjects()));
            if index != on_users_side && shortfall > CLEARLY * share + PILOT_ERROR + 2.0 * error {
                continue;
            }
            let is_known = self.candidates.iter().any(|Candidate { maximum, .. }| {
                maximum.distance(&run.estimate).powi(2) * share < SCATTER.powi(2) + SCATTER_GROWTH * shortfall
            });
            // SAEM climbed much higher from the same start, so this run had not reached a maximum. Its
            // log-likelihood can be compared only if it covers all subjects.
            let was_overtaken = self.saem_start.as_ref() == Some(&run.start)
                && share == 1.0
                && self
                    .highest()
                    .is_some_and(|best| run.log_likelihood() + PILOT_ERROR < best.log_likelihood - CLEARLY);
            let is_known = is_known || was_overtaken;
            if let Some(best) =
                standard.filter(|_| !is_known && index != on_users_side && share < SMALL_SAMPLE)
            {
                // A run's distance from its maximum costs in proportion to the subjects.
                let whole = pilots.whole_shortfall(run, best)?;
                if whole.is_finite() && whole > CLEARLY + PILOT_ERROR / share {
                    continue;
                }
            }
            let reach = if index == on_users_side { f64::INFINITY } else { CLEARLY };
            let has_maximum =
                is_known || self.locate_rival(&run.estimate, reach, "a pilot run ended elsewhere")?;
            if has_maximum && self.is_within_bounds(&run.estimate) {
                standard.get_or_insert(run);
            }
        }
        Ok(())
    }

    fn is_within_bounds(&self, working: &[f64]) -> bool {
        let theta = for_caller(self.model, working);
        self.model.problem.specification.bounds.iter().all(|bound| bound.contains(&theta))
    }

    fn highest(&self) -> Option<LocalMaximum> {
        let maxima = self.candidates.iter().map(|candidate| &candidate.maximum);
        maxima.max_by(|a, b| a.log_likelihood.total_cmp(&b.log_likelihood)).cloned()
    }

    /// The maximum to report, and the others in the caller's parameters.
    pub fn choose(mut self) -> Result<(Candidate<'a>, Vec<Maximum>)> {
        let highest = self.highest().ok_or(Error::ExactZeros)?.log_likelihood;
        let maxima = self.candidates.iter().map(|candidate| &candidate.maximum);
        let points: Vec<_> =
            maxima.map(|maximum| (&maximum.coefficients[..], maximum.log_likelihood)).collect();
        let chosen = self.candidates.remove(self.preferred(&points, CLEARLY)?);
        let reason = match chosen.maximum.log_likelihood < highest {
            true => "it is on the side of the start, and its flip-flop solution is not clearly higher".into(),
            false => format!("it is the highest of {} found", self.candidates.len() + 1),
        };
        self.model.monitor.log(Decision::new("choose a maximum", reason), chosen.maximum.log_likelihood);
        let mut others = Vec::new();
        for Candidate { maximum, .. } in self.candidates.into_iter().filter(|other| other.maximum.is_reached)
        {
            let is_mirror = match &self.flip_flop {
                Some(flip_flop) => {
                    flip_flop.are_equivalent(&chosen.maximum.coefficients, &maximum.coefficients)?
                }
                None => false,
            };
            let theta = self.model.problem.for_caller(&maximum.theta);
            others.push(Maximum { theta, log_likelihood: maximum.log_likelihood, is_mirror });
        }
        Ok((chosen, others))
    }

    fn log(&self, action: &'static str, reason: &str) {
        self.model.monitor.log(Decision::new(action, reason), f64::NAN);
    }
}

/// The `model` with fewer nodes for its nested groups, for a run of SAEM whose estimate is not the result.
pub fn with_sparse_groups<'a>(model: &Model<'a>) -> Model<'a> {
    let hermite_order = Some(SolverOptions::LEAST_HERMITE_ORDER);
    model.copy().with_solver_options(SolverOptions {
        density: SPARSE_NODES,
        hermite_order,
        ..model.solver_options
    })
}

/// The run may have been made beside the pilot runs, so it enters the log afterwards.
fn logged(model: &Model, run: Result<SaemRun>) -> Result<SaemRun> {
    run.inspect(|run| run.log(model.monitor))
}
