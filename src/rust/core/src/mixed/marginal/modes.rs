//! The modes of subjects' latent variables given their data, by Newton's method over many lanes.

use crate::Result;
use crate::dynamics::SolverOptions;
use crate::expr::{Panel, Registers, Subjects};
use crate::integrate::{Ascent, Mode};
use crate::mixed::model::Model;
use crate::mixed::parameters::Prior;
use crate::simd::{Lanes, padded};
use std::borrow::Cow;

/// Lanes that have finished are dropped once that pays. It costs about so many instructions for each row of
/// a lane that stays, and as much again as so many lanes.
const REPACKING: (usize, usize) = (35, 32);

/// The squared length of a step whose gain is lost in the error of a solver, or of an inner integral.
const UNRESOLVED: f64 = 1e-3;

/// When a search stops.
#[derive(Debug, Clone, Copy)]
pub struct Patience {
    pub steps: usize,
    /// The squared length, in standard deviations, of a step not worth taking.
    pub tolerance: f64,
    /// Whether a rough curvature will do, for the steps and at the mode.
    pub is_rough: bool,
}

/// Whether a lane, at this point and log-density, has reached a mode that was found before.
pub type IsKnown<'a> = dyn Fn(usize, &[f64], f64) -> bool + 'a;

/// Climbs from the latent variables in each lane of `variables`, whose prior `means` are given.
/// A lane gives up, with no mode, once `is_known` holds for it.
pub fn find(
    model: &Model,
    prior: &Prior,
    panel: &Panel,
    (variables, means): (&Lanes, &Lanes),
    (patience, is_known): (Patience, &IsKnown),
    registers: &mut Registers,
) -> Result<Vec<Option<Mode>>> {
    let (dimension, mut ascent) = (model.layout.dimension, Ascent::default());
    ascent.begin(&prior.precision, [variables, means], model.code.is_linear);
    let (mut modes, mut point) = (vec![None; variables.count()], vec![0.0; dimension]);
    let (mut panel, mut trial) = (Cow::Borrowed(panel), variables.clone());
    // Each lane still climbing, with its first number.
    let mut active: Vec<(usize, usize)> = (0..variables.count()).map(|lane| (lane, lane)).collect();
    let mut out = Lanes::default();
    let unresolved = f64::from(model.solved_equations().is_some() || model.has_inner_error()) * UNRESOLVED;
    // A quadratic needs one step, and one more look for the value.
    let (steps, tolerance) =
        if model.code.is_linear { (1, 0.0) } else { (patience.steps, patience.tolerance.max(unresolved)) };
    // Where modes only place the nodes, they and their curvature need not be exact.
    let rough = SolverOptions {
        order: 1,
        tolerance: model.solver_options.tolerance.max(SolverOptions::ORDINARY.tolerance),
        ..model.solver_options
    };
    let solver_options = if model.is_gaussian() { model.solver_options } else { rough };
    let tape =
        model.code.by_latent_roughly.as_ref().filter(|_| patience.is_rough).unwrap_or(&model.code.by_latent);
    for step in 0..=steps {
        model.run_with(solver_options, (tape, Subjects::Many(&panel)), &trial, registers, &mut out)?;
        ascent.advance(&out);
        (0..dimension).for_each(|a| trial[a].copy_from_slice(&ascent.trial[a]));
        active.retain(|&(lane, first)| {
            point.iter_mut().enumerate().for_each(|(a, x)| *x = ascent.location[a][lane]);
            if is_known(first, &point, ascent.height[lane] + prior.log_peak) {
                return false;
            }
            let goes_on = ascent.length[lane] > tolerance && step < steps;
            modes[first] = (!goes_on).then(|| ascent.mode(lane, prior.log_peak));
            goes_on
        });
        if active.is_empty() {
            break;
        }
        let idle = padded(trial.count()) - padded(active.len());
        if idle * model.row_cost(tape) > REPACKING.0 * (active.len() + REPACKING.1) {
            let lanes: Vec<usize> = active.iter().map(|&(lane, _)| lane).collect();
            panel = Cow::Owned(Panel::new(
                &model.table,
                lanes.iter().map(|&lane| panel.subjects[lane]).collect(),
            ));
            trial = trial.select(&lanes);
            ascent.keep(&lanes);
            active.iter_mut().enumerate().for_each(|(position, (lane, _))| *lane = position);
        }
    }
    Ok(modes)
}

/// As [`find`], for a search that knows of no modes yet.
pub fn find_each(
    model: &Model,
    prior: &Prior,
    (panel, patience): (&Panel, Patience),
    starts: (&Lanes, &Lanes),
    registers: &mut Registers,
) -> Result<Vec<Mode>> {
    Ok(find(model, prior, panel, starts, (patience, &|_, _, _| false), registers)?
        .into_iter()
        .flatten()
        .collect())
}
