//! Starting values.
//!
//! The pooled model is fitted from the user's start and from points around it. That brings a poor
//! start near, and gives the variances their size in the data's own units. But it can mislead, so the
//! user's start is kept beside its maxima, and [`trials`] of the whole model decide between them.

mod knots;
mod mirrors;
mod pooled;
mod trials;

pub use knots::Knots;
pub use mirrors::Mirrors;
pub use trials::{Trial, Trials};

use crate::expr::Panel;
use crate::mixed::model::Problem;
use crate::mixed::model::{ResidualScale, first_undefined_record};
use crate::mixed::parameters::{Layout, Slot};
use crate::runtime::{Monitor, Seed, map_each};
use crate::transform::Transform;
use crate::{Error, Result};
use pooled::{Pooled, Summit};
use rand::RngExt;

/// Other starts are this many times the user's, or a fraction.
const SPREAD: f64 = 5.0;

/// Pooled maxima this far below the best are no rivals.
const POOLED_REACH: f64 = 12.0;

/// Nor are those within this squared distance of another, in the pooled model's standard errors.
const POOLED_DISTINCT: f64 = 16.0;

/// The most pooled maxima that become starts.
const MOST_SUMMITS: usize = 3;

/// The subjects on whom pooled maxima are looked for, and on whom they are finished: at least so many,
/// and so many for each parameter.
const SEARCH_SAMPLE: [usize; 2] = [32, 4];
const FINISHING_SAMPLE: [usize; 2] = [512, 16];

/// A start's neighbours at this relative distance show whether it is a removable singularity.
const NEIGHBOUR: f64 = 1e-6;

/// Their log-likelihoods agree when they differ by less than this share.
const AGREEMENT: f64 = 1e-3;

/// The relative step off such a singularity.
const STEP_OFF: f64 = 0.1;

/// The starting variances on a transformed scale: wide enough to roam, and not so wide as to get lost.
pub const STARTING_VARIANCES: (f64, f64) = (0.1, 1.0);

/// The share of such a variance that one between groups within a subject starts from.
const WITHIN_SUBJECTS: f64 = 0.5;

/// Variances are tripled at most this often to admit a covariance: enough for any units.
const TRIPLINGS: usize = 40;

/// `given` with a provisional value for each variance that is NaN.
pub fn provisional(problem: &Problem, given: &[f64]) -> Vec<f64> {
    let slots = Layout::pooled(problem.specification).slots;
    let fill = |(&value, &slot): (&f64, &Slot)| match value.is_nan() {
        true => f64::from(!matches!(slot, Slot::Covariance { row, column, .. } if row != column)),
        false => value,
    };
    problem.specification.classes.each(given, |own| own.iter().zip(&slots).map(fill).collect())
}

/// Completes `given`, in which variances that the user left out are NaN. The first start has the user's
/// own values; if the search is to be `wide`, those that the pooled model leads to follow.
pub fn candidates(
    problem: &Problem,
    given: &[f64],
    wide: bool,
    seed: Seed,
    monitor: &Monitor,
) -> Result<Vec<Vec<f64>>> {
    let pooled = Pooled::new(problem, &provisional(problem, given), monitor)?;
    let nudged = step_off_singularity(&pooled, pooled.model.all_panels())?;
    if !wide && !given.iter().any(|value| value.is_nan()) {
        return Ok(vec![pooled.model.layout.to_reported(problem.specification, &nudged)]);
    }

    let search = Search { scale: ResidualScale::new(problem, monitor)?, pooled, given };
    let parameters = search.pooled.model.layout.free.len();
    let panels = |[least, each]: [usize; 2]| {
        search.pooled.model.panels(&problem.spread_of_subjects(least.max(each * parameters)), 1)
    };
    let larger_sample = panels(FINISHING_SAMPLE);
    let mut summits = match wide {
        true => search.summits(&panels(SEARCH_SAMPLE), nudged.clone(), seed)?,
        false => search.climb(&larger_sample, nudged.clone(), 1.0)?.into_iter().collect(),
    };
    let finish = |summit: &mut Summit| search.pooled.climb(&larger_sample, summit.working.clone(), 1.0);
    let finished: Vec<Summit> =
        map_each(&mut summits, problem.capabilities.is_parallel, finish)?.into_iter().flatten().collect();
    let mut own = nudged;
    search.scale.set(&larger_sample, &mut own)?;
    let others = finished
        .iter()
        .filter(|_| wide)
        .map(|summit| search.complete(&larger_sample, &summit.working, Some(summit)));
    Ok([search.complete(&larger_sample, &own, finished.first())].into_iter().chain(others).collect())
}

/// The user's start, moved a little if it sits on a removable singularity.
fn step_off_singularity(pooled: &Pooled, panels: &[Panel]) -> Result<Vec<f64>> {
    let nudged = |size: f64| {
        let mut working = pooled.anchor.clone();
        for (k, slot, scale) in pooled.population_values() {
            // Unequal steps, so that no simple relation between the parameters survives.
            working[slot] +=
                size * (1.0 + 0.5 / (k as f64 + 1.0).sqrt()) * if scale > 0.0 { scale } else { 1.0 };
        }
        working
    };
    let value = |size: f64| pooled.value(panels, &nudged(size));
    let [at, above, nearer, below] =
        [value(0.0)?, value(2.0 * NEIGHBOUR)?, value(NEIGHBOUR)?, value(-NEIGHBOUR)?];
    let agree = |a: f64, b: f64| (a - b).abs() <= AGREEMENT * (1.0 + a.abs());
    if agree(above, nearer) && agree(nearer, below) && !(at.is_finite() && agree(nearer, at)) {
        return Ok(nudged(STEP_OFF));
    }
    if at.is_finite() {
        return Ok(pooled.anchor.clone());
    }
    Err(Error::NotFinite { record: first_undefined_record(&pooled.model, &pooled.anchor)? })
}

struct Search<'a> {
    pooled: Pooled<'a>,
    scale: ResidualScale<'a>,
    given: &'a [f64],
}

impl Search<'_> {
    fn climb(&self, panels: &[Panel], mut working: Vec<f64>, pull: f64) -> Result<Option<Summit>> {
        self.scale.set(panels, &mut working)?;
        self.pooled.climb(panels, working, pull)
    }

    /// The maximum nearest the user's start, then up to two others that are about as good as the best.
    fn summits(&self, panels: &[Panel], own: Vec<f64>, seed: Seed) -> Result<Vec<Summit>> {
        let model = &self.pooled.model;
        let mut starts = vec![(own.clone(), 1.0)];
        // A climb with no pull may stray far, where an external solver would fail or stall.
        if model.problem.capabilities.tolerates_extremes {
            starts.push((own.clone(), 0.0));
        }
        starts.extend(self.starts_around(&own, seed).into_iter().map(|start| (start, 1.0)));
        let climbed = map_each(&mut starts, model.problem.capabilities.is_parallel, |(start, pull)| {
            if (*start != own || *pull == 0.0) && model.monitor.is_out_of_time() {
                return Ok(None);
            }
            match self.climb(panels, start.clone(), *pull)? {
                Some(summit) if *pull == 0.0 => self.pooled.climb(panels, summit.working, 1.0),
                other => Ok(other),
            }
        })?;
        let mut others: Vec<Summit> = climbed.into_iter().flatten().collect();
        let mut summits: Vec<Summit> = others.drain(..others.len().min(1)).collect();
        others.sort_by(|a, b| b.value.total_cmp(&a.value));
        let floor =
            summits.iter().chain(others.first()).map(|summit| summit.value).fold(f64::NEG_INFINITY, f64::max)
                - POOLED_REACH;
        for summit in others.into_iter().filter(|summit| summit.value > floor) {
            let is_distinct = |other: &Summit| {
                let free = model.layout.free.iter();
                let offset: Vec<f64> =
                    free.map(|free| summit.working[free.slot] - other.working[free.slot]).collect();
                other.curvature.quadratic_form(&offset).abs() > POOLED_DISTINCT
            };
            if summits.len() < MOST_SUMMITS && summits.iter().all(is_distinct) {
                summits.push(summit);
            }
        }
        Ok(summits)
    }

    /// Corners of the box around the start: all of a small one, else eight.
    fn starts_around(&self, own: &[f64], seed: Seed) -> Vec<Vec<f64>> {
        let transforms = &self.pooled.model.problem.specification.transforms;
        let slots: Vec<usize> = self
            .pooled
            .population_values()
            .filter(|&(.., scale)| scale > 0.0)
            .map(|(_, slot, _)| slot)
            .collect();
        let mut rng = seed.branch("corners").generator();
        let corners = if slots.is_empty() { 0 } else { 1usize << slots.len().min(3) };
        let corner = |index: usize| {
            let mut start = own.to_vec();
            for (bit, &slot) in slots.iter().enumerate() {
                let factor = if (bit < 3 && index >> bit & 1 == 1) || (bit >= 3 && rng.random()) {
                    SPREAD
                } else {
                    SPREAD.recip()
                };
                start[slot] = if transforms[slot] == Transform::Identity {
                    own[slot] * factor
                } else {
                    own[slot] + factor.ln()
                };
            }
            start
        };
        (0..corners).map(corner).collect()
    }

    /// A start for the whole model, as reported values, with the spread that a pooled `summit` shows.
    fn complete(&self, panels: &[Panel], working: &[f64], summit: Option<&Summit>) -> Vec<f64> {
        let model = &self.pooled.model;
        let (layout, specification) = (&model.layout, model.problem.specification);
        let mut reported = layout.to_reported(specification, working);
        let subjects = panels.iter().map(|panel| panel.subjects.len()).sum::<usize>() as f64;
        for (slot, value) in reported.iter_mut().enumerate() {
            match layout.slots[slot] {
                Slot::Coefficient { .. } => {}
                _ if !self.given[slot].is_nan() => *value = self.given[slot],
                Slot::Covariance { block, row, column } if row == column => {
                    let parameter = layout.owners[row];
                    // The variance of the subjects' own one-step estimates: their spread and their noise.
                    let free = layout.free.iter().position(|free| free.slot == parameter);
                    let spread = free
                        .zip(summit)
                        .map(|(k, at)| subjects * at.squares[k] / at.curvature[(k, k)].powi(2));
                    let spread = spread.filter(|spread| spread.is_normal());
                    *value = match specification.transforms[parameter] {
                        Transform::Identity => spread
                            .unwrap_or(Some(working[parameter].powi(2)).filter(|v| *v > 0.0).unwrap_or(1.0)),
                        _ => spread.unwrap_or(1.0).clamp(STARTING_VARIANCES.0, STARTING_VARIANCES.1),
                    };
                    let own = &specification.blocks[block];
                    if own.level > 0 || !own.stand_ins.is_empty() {
                        *value *= WITHIN_SUBJECTS;
                    }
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
        let chosen: Vec<usize> = layout
            .entries(block)
            .filter(|&(slot, a, b)| a == b && given[slot].is_nan())
            .map(|e| e.0)
            .collect();
        for _ in 0..TRIPLINGS {
            if layout.matrix(block, reported, true).cholesky().is_none() {
                chosen.iter().for_each(|&slot| reported[slot] *= 3.0);
            }
        }
    }
}
