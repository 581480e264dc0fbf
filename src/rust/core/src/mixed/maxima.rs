//! Finding the likelihood's distinct maxima, and choosing between them.

use super::model::{Curves, ErrorModel, Model};
use super::refine::{Peak, Refinement};
use super::start::{Knots, Mirrors, Trial, Trials};
use crate::fitting::{Maximum, Options};
use crate::linalg::Matrix;
use crate::runtime::Seed;
use crate::{Error, Result};

/// Maxima further than this below the best are not followed up. It is also the lead that a mirror image
/// needs over the side that the user started on: below that, only the user knows which is meant.
const CLEARLY: f64 = 10.0;

/// What a trial's height may lack, through its short run and Laplace's formula.
const TRIAL_ERROR: f64 = 6.0;

/// A trial that ends within this many standard errors of a maximum is taken to belong to it. Each unit
/// of height that it lacks adds [`SLOPE`] to the square.
const SCATTER: f64 = 3.5;
const SLOPE: f64 = 4.0;

/// Stretches between knots are searched up to this many standard errors from the best maximum, at
/// points at least [`HOP`] of them apart.
const HOP_REACH: f64 = 3.0;
const HOP: f64 = 0.4;

/// The share of the responses' size at which the additive deviation begins a second descent.
const LARGE_DEVIATION: f64 = 0.3;

/// How far back towards the start an estimate is taken, while the likelihood is undefined there.
const RETREATS: [f64; 3] = [0.05, 0.3, 1.0];

/// A maximum with the refinement that reached it.
pub struct Found<'a> {
    pub peak: Peak,
    pub refinement: Refinement<'a>,
    /// Whether it is where the main run led.
    pub is_main: bool,
}

pub struct Search<'a> {
    model: &'a Model<'a>,
    /// On the working scale, the user's first.
    starts: Vec<Vec<f64>>,
    has_trials: bool,
    knots: Knots<'a>,
    mirrors: Option<Mirrors<'a>>,
    trials: Trials<'a>,
    found: Vec<Found<'a>>,
    seed: Seed,
    precision: Option<f64>,
}

impl<'a> Search<'a> {
    /// The first of the `starts` is the user's. Unless it is to be `wide`, the search only crosses corners.
    pub fn new(model: &'a Model<'a>, starts: Vec<Vec<f64>>, wide: bool, options: &Options) -> Result<Self> {
        let (seed, precision) = (options.seed, options.schedule.precision);
        let (problem, monitor) = (model.problem, model.monitor);
        let knots = Knots::new(problem, monitor)?;
        refuse_reachable_zeros(model, &knots, &starts[0])?;
        let still = [knots.parameters(), model.mu_referenced_parameters()].concat();
        let mirrors = if wide { Mirrors::new(problem, &starts[0], &still, monitor)? } else { None };
        let has_trials = wide && (mirrors.is_some() || !knots.parameters().is_empty() || starts.len() > 2);
        let trials = Trials::new(model, seed.branch("trials"));
        Ok(Self { model, starts, has_trials, knots, mirrors, trials, found: Vec::new(), seed, precision })
    }

    /// Tries the starts, and gives the main run that `run` makes from the best. That is mostly as good as
    /// the pooled maximum next to the user's start, so a run from there is made meanwhile if a thread is idle.
    pub fn lead_off<R: Send>(&mut self, run: impl Fn(&[f64]) -> Result<R> + Sync) -> Result<R> {
        let Self { model, starts, knots, mirrors, trials, .. } = self;
        let likely = starts[usize::from(starts.len() > 1)].clone();
        if !self.has_trials {
            return run(&likely);
        }
        let is_idle = rayon::current_num_threads() > 1
            && model.problem.capabilities.is_parallel
            && model.panels(&model.problem.everyone(), 1).len() == 1;
        let mut explore = || trials.explore(starts, mirrors.as_ref(), knots);
        let (early, explored) = if is_idle && knots.parameters().is_empty() {
            rayon::join(|| Some(run(&likely)), explore)
        } else {
            (None, explore())
        };
        explored?;
        let points: Vec<_> =
            self.trials.done.iter().map(|trial| (&trial.estimate[..], trial.log_likelihood())).collect();
        let best = self.trials.done.get(self.preferred(&points, CLEARLY * self.sampled_share())?);
        let is_alike = |best: &&Trial| {
            let own = self.trials.done.iter().find(|trial| trial.start == likely);
            self.knots.parameters().is_empty()
                && own.is_some_and(|own| own.is_like(best, self.mirrors.as_ref()))
        };
        match best.filter(|best| !is_alike(best)) {
            Some(best) => run(&best.start),
            None => early.unwrap_or_else(|| run(&likely)),
        }
    }

    /// Among points with their heights, the highest, or its image on the user's side if that is not
    /// lower by `margin`.
    fn preferred(&self, points: &[(&[f64], f64)], margin: f64) -> Result<usize> {
        let best = (0..points.len()).rev().max_by(|&a, &b| points[a].1.total_cmp(&points[b].1)).unwrap_or(0);
        let Some(mirrors) = &self.mirrors else { return Ok(best) };
        let mut sides = Vec::new();
        for (index, &(point, log_likelihood)) in points.iter().enumerate() {
            if index != best
                && log_likelihood > points[best].1 - margin
                && mirrors.are_mirrored(points[best].0, point)?
            {
                sides.push(index);
            }
        }
        sides.sort_by(|&a, &b| points[b].1.total_cmp(&points[a].1));
        let (mut chosen, mut nearest) = (best, None);
        for index in sides {
            let present = nearest.map_or_else(|| mirrors.remoteness(&self.starts[0], points[best].0), Ok)?;
            let own = mirrors.remoteness(&self.starts[0], points[index].0)?;
            let is_other_side = chosen == best || mirrors.are_mirrored(points[chosen].0, points[index].0)?;
            (chosen, nearest) =
                if own < present && is_other_side { (index, Some(own)) } else { (chosen, Some(present)) };
        }
        Ok(chosen)
    }

    fn sampled_share(&self) -> f64 {
        self.trials.sample.len() as f64 / self.model.problem.subjects() as f64
    }

    /// Climbs from `working`, and keeps the maximum if it is a new one that matters.
    pub fn locate(&mut self, working: &[f64], states: Option<&Matrix>) -> Result<()> {
        self.locate_within(CLEARLY, working, states).map(drop)
    }

    /// Gives up on a maximum that seems to lie more than `reach` below the best. False if the search failed.
    fn locate_within(&mut self, reach: f64, working: &[f64], states: Option<&Matrix>) -> Result<bool> {
        if !self.found.is_empty() && self.model.monitor.is_out_of_time() {
            return Ok(false);
        }
        let known: Vec<Peak> = self.found.iter().map(|found| found.peak.clone()).collect();
        let floor = known.iter().map(|peak| peak.log_likelihood).fold(f64::NEG_INFINITY, f64::max) - reach;
        let attempt = |working: &[f64]| {
            let mut refinement = Refinement::scouting(
                self.model.copy(),
                working,
                states,
                self.seed.branch("integration"),
                self.precision,
            )?;
            let peak = refinement.locate(&known, floor)?;
            Ok(peak.map(|peak| Found { peak, refinement, is_main: states.is_some() }))
        };
        let mut outcome = attempt(working);
        // The mean of iterates next to the edge of the model's domain may lie beyond it.
        for share in RETREATS {
            if states.is_some() && matches!(outcome, Err(Error::NotFinite { .. })) {
                outcome = attempt(
                    &working
                        .iter()
                        .zip(&self.starts[0])
                        .map(|(end, start)| end + share * (start - end))
                        .collect::<Vec<_>>(),
                );
            }
        }
        let (problem, layout) = (self.model.problem, &self.model.layout);
        let endangered = layout.endangered_deviations(problem);
        if matches!(outcome, Err(Error::ExactZeros)) && !endangered.is_empty() {
            let (responses, mut from_above) =
                (&problem.table.columns[problem.shape.response_column()], working.to_vec());
            for (slot, _) in endangered {
                let own = (0..responses.len())
                    .filter(|&row| layout.deviations[problem.endpoint(row)].contains(&slot));
                let squares: f64 = own.clone().map(|row| responses[row].powi(2)).sum();
                from_above[slot] = LARGE_DEVIATION * (squares / own.count() as f64).sqrt();
            }
            outcome = attempt(&from_above);
        }
        match outcome {
            Ok(found) => self.found.extend(found),
            Err(Error::ExactZeros) => return Ok(false),
            // Only the main run's failure is the user's concern.
            Err(Error::NotFinite { .. } | Error::Parameters(_) | Error::Numerical(_)) if states.is_none() => {
                return Ok(false);
            }
            Err(other) => return Err(other),
        }
        Ok(true)
    }

    /// Follows up each trial that may lead to another maximum about as high as the best, and then the
    /// stretches between knots around that.
    pub fn follow_rivals(&mut self) -> Result<()> {
        let (share, subjects) = (self.sampled_share(), self.model.problem.subjects());
        let mut leader: Option<Trial> = None;
        // A trial can lag far behind its maximum, so the user's side is never given up on that evidence.
        let points: Vec<_> =
            self.trials.done.iter().map(|trial| (&trial.estimate[..], trial.log_likelihood())).collect();
        let on_own_side = self.preferred(&points, f64::INFINITY)?;
        for (index, trial) in self.trials.done.clone().into_iter().enumerate() {
            let (shortfall, error) =
                leader.as_ref().map_or((0.0, 0.0), |leader| trial.shortfall(leader, subjects));
            if index != on_own_side && shortfall > CLEARLY * share + TRIAL_ERROR + 2.0 * error {
                continue;
            }
            let belongs = |found: &Found| {
                found.peak.distance(&trial.estimate).powi(2) * share < SCATTER * SCATTER + SLOPE * shortfall
            };
            let reach = if index == on_own_side { f64::INFINITY } else { CLEARLY };
            // Trials that end in the spike at exact zeros set no standard.
            if self.found.iter().any(belongs) || self.locate_within(reach, &trial.estimate, None)? {
                leader.get_or_insert(trial);
            }
        }
        let mut searched = f64::NEG_INFINITY;
        while let Some(best) = self.highest().filter(|best| best.log_likelihood > searched) {
            searched = best.log_likelihood;
            for start in self.hops(&best)? {
                self.locate(&start, None)?;
            }
        }
        Ok(())
    }

    fn highest(&self) -> Option<Peak> {
        self.found
            .iter()
            .map(|found| &found.peak)
            .max_by(|a, b| a.log_likelihood.total_cmp(&b.log_likelihood))
            .cloned()
    }

    /// Starts in the stretches around `peak`, with the other coefficients where its curvature puts them.
    fn hops(&self, peak: &Peak) -> Result<Vec<Vec<f64>>> {
        let (layout, mut starts) = (&self.model.layout, Vec::new());
        let working = layout
            .to_working(self.model.problem.specification, &layout.interior(&peak.theta, &self.starts[0]))?;
        for parameter in self.knots.parameters().into_iter().filter(|j| !layout.owners.contains(j)) {
            let (knots, error) =
                (self.knots.of(parameter, &working)?, peak.covariance[(parameter, parameter)].sqrt());
            for side in [-1.0, 1.0] {
                // In standard errors, outward from the peak.
                let mut ahead: Vec<f64> = knots
                    .iter()
                    .map(|knot| side * (knot - working[parameter]) / error)
                    .filter(|&at| at > -0.01)
                    .collect();
                ahead.sort_by(f64::total_cmp);
                let mut last = -HOP;
                for (index, &knot) in ahead.iter().enumerate().take_while(|(_, knot)| **knot < HOP_REACH) {
                    let at = ahead
                        .get(index + 1)
                        .map_or(f64::INFINITY, |next| 0.5 * (knot + next))
                        .min(knot + 1.0);
                    if at > last + HOP {
                        last = at;
                        let mut start = working.clone();
                        start
                            .iter_mut()
                            .zip(peak.covariance.column(parameter))
                            .for_each(|(x, c)| *x += side * at * c / error);
                        starts.push(start);
                    }
                }
            }
        }
        Ok(starts)
    }

    /// The maximum to report, and the others.
    pub fn choose(mut self) -> Result<(Found<'a>, Vec<Maximum>)> {
        if self.found.is_empty() {
            return Err(Error::ExactZeros);
        }
        let points: Vec<_> = self
            .found
            .iter()
            .map(|found| (&found.peak.coefficients[..], found.peak.log_likelihood))
            .collect();
        let chosen = self.found.remove(self.preferred(&points, CLEARLY)?);
        let mut others = Vec::new();
        for Found { peak, .. } in self.found.into_iter().filter(|found| found.peak.is_reached) {
            let is_mirror =
                |mirrors: &Mirrors| mirrors.are_mirrored(&chosen.peak.coefficients, &peak.coefficients);
            let is_mirror = self.mirrors.as_ref().map_or(Ok(false), is_mirror)?;
            others.push(Maximum { theta: peak.theta, log_likelihood: peak.log_likelihood, is_mirror });
        }
        Ok((chosen, others))
    }
}

/// Under proportional error a response of zero has an infinite density where its prediction is zero.
/// A random lag reaches that point whatever the parameters, so there is no maximum to look for.
fn refuse_reachable_zeros(model: &Model, knots: &Knots, working: &[f64]) -> Result<()> {
    let problem = model.problem;
    let is_at_risk = |endpoint: usize| {
        problem.floors[endpoint].beside_zeros.is_some()
            && problem.specification.responses[endpoint].error_model() == Some(ErrorModel::Proportional)
    };
    if !(0..problem.floors.len()).any(is_at_risk) {
        return Ok(());
    }
    let [responses, codes] = [problem.shape.response_column(), problem.shape.censoring_column()]
        .map(|column| &problem.table.columns[column]);
    let observed =
        |subject: usize| problem.table.rows(subject).filter(|&row| problem.table.observed[row] != 0.0);
    let is_zero =
        |row: usize| responses[row] == 0.0 && codes[row] == 0.0 && is_at_risk(problem.endpoint(row));
    let curves = Curves::new(problem, model.monitor)?;
    for parameter in knots.parameters() {
        let middles = Knots::middles(&knots.of(parameter, working)?);
        let shift = |value: &f64| {
            (0..problem.specification.transforms.len())
                .map(|j| f64::from(j == parameter) * (value - working[j]))
                .collect()
        };
        let shifts: Vec<Vec<f64>> = middles.first().into_iter().chain(middles.last()).map(shift).collect();
        for subject in
            (0..problem.subjects()).filter(|&subject| !shifts.is_empty() && observed(subject).any(is_zero))
        {
            for curve in curves.at(&[subject], working, &shifts)? {
                if observed(subject)
                    .zip(curve.values.iter().step_by(curves.per_row.max(1)))
                    .any(|(row, &value)| is_zero(row) && value == 0.0)
                {
                    return Err(Error::ExactZeros);
                }
            }
        }
    }
    Ok(())
}
