//! The search for the pooled model's maxima, and the starts for the whole model that they give.

use super::pooled::{Point, Pooled};
use super::provisional;
use crate::expr::Panel;
use crate::log::Decision;
use crate::mixed::model::{ResidualScale, first_undefined_record};
use crate::mixed::parameters::Layout;
use crate::mixed::problem::Problem;
use crate::mixed::specification::Slot;
use crate::runtime::{Monitor, Seed, map_each};
use crate::transform::Transform;
use crate::{Error, Result};
use rand::RngExt;

/// Other starts are the user's, multiplied or divided by this. They add 3% to the work, and without them a
/// saturable PK fit ends 29 below its maximum.
const SPREAD: f64 = 5.0;

/// Pooled maxima this far below the best are no rivals.
const REACH: f64 = 12.0;

/// Two pooled maxima within this squared distance, in the pooled model's standard errors, are one.
const DISTINCT: f64 = 16.0;

/// The rows that the search needs for each parameter.
const ROWS_PER_PARAMETER: usize = 20;

/// The most pooled maxima that become starts.
const MOST_MAXIMA: usize = 3;

/// A start's neighbours at this relative distance show whether it is a removable singularity, as `ka = k` is.
const NEIGHBOUR: f64 = 1e-6;

/// The neighbours' log-likelihoods agree when they differ by less than this share.
const AGREEMENT: f64 = 1e-3;

/// The relative step off such a singularity.
const STEP_OFF: f64 = 0.1;

/// The range of starting variances on a transformed scale: wide enough for the chains to move, and not so wide
/// that they get lost.
pub const LEAST_VARIANCE: f64 = 0.1;
pub const LARGEST_VARIANCE: f64 = 1.0;

/// A variance between groups within a subject starts at this share of one between subjects.
const WITHIN_SUBJECTS: f64 = 0.5;

/// Variances are tripled at most this often to admit a covariance: enough for any units.
const TRIPLINGS: usize = 40;

/// Completes `given`, in which the variances that the user left out are NaN. The first start has the user's
/// values. If the search `is_wide`, the pooled model's maxima follow.
pub fn starts(
    problem: &Problem,
    given: &[f64],
    is_wide: bool,
    seed: Seed,
    monitor: &Monitor,
) -> Result<Vec<Vec<f64>>> {
    let pooled = Pooled::new(problem, &provisional(problem, given), monitor)?;
    let mut users = step_off_singularity(&pooled)?;
    if !is_wide && !given.iter().any(|value| value.is_nan()) {
        return Ok(vec![pooled.model.layout.to_reported(problem.specification, &users)]);
    }
    let search = PooledSearch { scale: ResidualScale::new(problem, monitor)?, pooled, given };
    // Maxima are looked for on a few subjects, and finished on more.
    let parameters = search.pooled.model.layout.free.len();
    let sample = |subjects: usize| search.pooled.model.panels(&problem.spread_of_subjects(subjects), 1);
    let panels = sample((16 * parameters).max(512));
    let mut rough = match is_wide {
        true => search.maxima(&sample(search.few_subjects()), &users, seed)?,
        false => search.climb(&panels, users.clone())?.into_iter().collect(),
    };
    let finish = |point: &mut Point| search.pooled.climb(&panels, point.working.clone());
    let maxima: Vec<Point> =
        map_each(&mut rough, problem.capabilities.is_parallel, finish)?.into_iter().flatten().collect();
    let reason = format!("it gives the variances their size; distinct maxima: {}", maxima.len());
    monitor.log(Decision::new("fit the pooled model", reason), f64::NAN);

    search.scale.set(&panels, &mut users)?;
    let others =
        maxima.iter().filter(|_| is_wide).map(|point| search.complete(&panels, &point.working, Some(point)));
    Ok([search.complete(&panels, &users, maxima.first())].into_iter().chain(others).collect())
}

/// The user's start, moved a little if it sits on a removable singularity.
fn step_off_singularity(pooled: &Pooled) -> Result<Vec<f64>> {
    let nudged = |size: f64| {
        let mut working = pooled.start.clone();
        for value in pooled.population_values() {
            // Unequal steps, so that no simple relation between the parameters survives.
            let unit = if value.scale > 0.0 { value.scale } else { 1.0 };
            working[value.slot] += size * (1.0 + 0.5 / (value.entry as f64 + 1.0).sqrt()) * unit;
        }
        working
    };
    let value = |size: f64| pooled.log_likelihood(&nudged(size));
    let [at, above, nearer, below] =
        [value(0.0)?, value(2.0 * NEIGHBOUR)?, value(NEIGHBOUR)?, value(-NEIGHBOUR)?];
    let agree = |a: f64, b: f64| (a - b).abs() <= AGREEMENT * (1.0 + a.abs());
    if agree(above, nearer) && agree(nearer, below) && !(at.is_finite() && agree(nearer, at)) {
        pooled
            .model
            .monitor
            .log(Decision::new("move the start", "it lies on a removable singularity"), f64::NAN);
        return Ok(nudged(STEP_OFF));
    }
    if at.is_finite() {
        return Ok(pooled.start.clone());
    }
    Err(Error::NotFinite { record: first_undefined_record(&pooled.model, &pooled.start)? })
}

/// The pooled model, with the caller's `given` start and a way to size its residual variances.
struct PooledSearch<'a> {
    pooled: Pooled<'a>,
    scale: ResidualScale<'a>,
    given: &'a [f64],
}

impl PooledSearch<'_> {
    /// How many subjects the maxima are looked for on. Where a solver makes subjects dear, enough rows will do,
    /// which saves a fifth of a stiff fit's time.
    fn few_subjects(&self) -> usize {
        let model = &self.pooled.model;
        let (parameters, subjects) = (model.layout.free.len(), model.problem.subjects());
        let usual = (4 * parameters).max(32);
        let for_rows = (ROWS_PER_PARAMETER * parameters * subjects).div_ceil(model.table.observed.len());
        if model.solved_equations().is_some() { usual.min(for_rows.next_multiple_of(16)) } else { usual }
    }

    /// Climbs from `working`, with the residual variances first set to what the residuals there show.
    fn climb(&self, panels: &[Panel], mut working: Vec<f64>) -> Result<Option<Point>> {
        self.scale.set(panels, &mut working)?;
        self.pooled.climb(panels, working)
    }

    /// The maximum nearest the `users` start, then others that are about as high as the best.
    fn maxima(&self, panels: &[Panel], users: &[f64], seed: Seed) -> Result<Vec<Point>> {
        let model = &self.pooled.model;
        let mut starts = [vec![users.to_vec()], self.starts_around(users, seed)].concat();
        let climbed = map_each(&mut starts, model.problem.capabilities.is_parallel, |start| {
            self.climb(panels, start.clone())
        })?;
        let mut others: Vec<Point> = climbed.into_iter().flatten().collect();
        let mut maxima: Vec<Point> = others.drain(..others.len().min(1)).collect();
        others.sort_by(|a, b| b.value.total_cmp(&a.value));
        let best =
            maxima.iter().chain(others.first()).map(|point| point.value).fold(f64::NEG_INFINITY, f64::max);
        for point in others.into_iter().filter(|point| point.value > best - REACH) {
            let is_distinct = |kept: &Point| {
                let slots = model.layout.free.iter().map(|free| free.slot);
                let offset: Vec<f64> = slots.map(|slot| point.working[slot] - kept.working[slot]).collect();
                kept.curvature.quadratic_form(&offset).abs() > DISTINCT
            };
            if maxima.len() < MOST_MAXIMA && maxima.iter().all(is_distinct) {
                maxima.push(point);
            }
        }
        Ok(maxima)
    }

    /// Up to eight vertices of a box around the `centre`: all combinations for the first three parameters, and a
    /// random side for each further one.
    fn starts_around(&self, centre: &[f64], seed: Seed) -> Vec<Vec<f64>> {
        let transforms = &self.pooled.model.problem.specification.transforms;
        let scaled = self.pooled.population_values().filter(|value| value.scale > 0.0);
        let slots: Vec<usize> = scaled.map(|value| value.slot).collect();
        let mut rng = seed.branch("corners").generator();
        let vertex = |index: usize| {
            let mut start = centre.to_vec();
            for (bit, &slot) in slots.iter().enumerate() {
                let is_raised = if bit < 3 { index >> bit & 1 == 1 } else { rng.random() };
                let factor = if is_raised { SPREAD } else { SPREAD.recip() };
                start[slot] = match transforms[slot] {
                    Transform::Identity => centre[slot] * factor,
                    _ => centre[slot] + factor.ln(),
                };
            }
            start
        };
        (0..if slots.is_empty() { 0 } else { 1 << slots.len().min(3) }).map(vertex).collect()
    }

    /// A start for the whole model, as reported values: the coefficients of `working`, and the variances that a
    /// pooled `maximum` suggests.
    fn complete(&self, panels: &[Panel], working: &[f64], maximum: Option<&Point>) -> Vec<f64> {
        let (layout, specification) = (&self.pooled.model.layout, self.pooled.model.problem.specification);
        let subjects = panels.iter().map(|panel| panel.subjects.len()).sum::<usize>() as f64;
        let variance = |parameter: usize| {
            // The variance of the subjects' one-step estimates, which holds both their spread and their noise.
            let entry = layout.free.iter().position(|free| free.slot == parameter);
            let spread = entry
                .zip(maximum)
                .map(|(k, at)| subjects * at.squared_scores[k] / at.curvature[(k, k)].powi(2));
            let spread = spread.filter(|spread| spread.is_normal());
            match specification.transforms[parameter] {
                Transform::Identity => {
                    spread.or(Some(working[parameter].powi(2)).filter(|v| *v > 0.0)).unwrap_or(1.0)
                }
                _ => spread.unwrap_or(1.0).clamp(LEAST_VARIANCE, LARGEST_VARIANCE),
            }
        };
        let mut reported = layout.to_reported(specification, working);
        for (slot, value) in reported.iter_mut().enumerate() {
            match layout.slots[slot] {
                Slot::Coefficient { .. } => {}
                _ if !self.given[slot].is_nan() => *value = self.given[slot],
                Slot::Covariance { block, row, column } if row == column => {
                    let block = &specification.blocks[block];
                    let is_within_subjects = block.level > 0 || !block.copy_targets.is_empty();
                    *value =
                        variance(layout.owners[row]) * if is_within_subjects { WITHIN_SUBJECTS } else { 1.0 };
                }
                _ => {}
            }
        }
        widen_to_fit_covariances(layout, self.given, &mut reported);
        reported
    }
}

/// Enlarges the variances chosen here until they admit the covariances that the user gave.
fn widen_to_fit_covariances(layout: &Layout, given: &[f64], reported: &mut [f64]) {
    for block in 0..layout.blocks.len() {
        let chosen =
            || layout.entries(block).filter(|&(slot, row, column)| row == column && given[slot].is_nan());
        for _ in 0..TRIPLINGS {
            if layout.matrix(block, reported, true).cholesky().is_none() {
                chosen().for_each(|(slot, ..)| reported[slot] *= 3.0);
            }
        }
    }
}
