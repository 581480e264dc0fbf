//! Subjects' conditional modes: gives the [`ModeFinder`] a panel of subjects, and collects its results.

use crate::Result;
use crate::dynamics::SolverOptions;
use crate::expr::{Panel, Registers, Subjects, Tape};
use crate::integrate::{LaneLikelihood, Mode, ModeFinder};
use crate::mixed::model::Model;
use crate::mixed::parameters::Prior;
use crate::simd::{Lanes, padded};
use std::borrow::Cow;

/// Finished lanes are dropped once that pays. Dropping costs about this many instructions for each row of a lane
/// that stays, plus an overhead worth this many lanes.
const COMPACTION_COST: usize = 35;
const COMPACTION_OVERHEAD: usize = 32;

/// The squared length of a step whose gain is lost in the error of a solver, or of an inner integral.
const UNRESOLVED: f64 = 1e-3;

/// The solver's tolerance where an approximate Hessian will do.
const ROUGH_TOLERANCE: f64 = 1e-3;

#[derive(Debug, Clone, Copy)]
pub struct ModeOptions {
    pub steps: usize,
    /// The squared length, in standard deviations, of a step not worth taking.
    pub tolerance: f64,
    /// Whether an approximate Hessian will do, for the steps and at the mode.
    pub is_rough: bool,
}

/// Whether a lane, at this point and log-density, has reached a mode that was found before.
pub type IsKnown<'a> = dyn Fn(usize, &[f64], f64) -> bool + 'a;

/// A search for one mode in each lane of a panel.
pub struct ModeSearch<'a> {
    pub model: &'a Model<'a>,
    pub prior: &'a Prior,
    pub panel: &'a Panel,
    pub options: ModeOptions,
}

impl ModeSearch<'_> {
    /// `starts` and `means` hold the graph's variables, with the latent ones at their starts and at their prior
    /// means. A lane gives up, with no mode, once `is_known` holds for it.
    pub fn run(
        &self,
        starts: &Lanes,
        means: &Lanes,
        is_known: &IsKnown,
        registers: &mut Registers,
    ) -> Result<Vec<Option<Mode>>> {
        let &Self { model, prior, panel, options } = self;
        // Where modes only place the nodes, they and their curvature need not be exact.
        let finest = if options.is_rough { ROUGH_TOLERANCE } else { SolverOptions::ORDINARY.tolerance };
        let rough = SolverOptions {
            order: 1,
            tolerance: model.solver_options.tolerance.max(finest),
            ..model.solver_options
        };
        let rough_tape = model.code.by_latent_roughly.as_ref().filter(|_| options.is_rough);
        let mut likelihood = PanelLikelihood {
            search: self,
            solver_options: if model.is_gaussian() { model.solver_options } else { rough },
            tape: rough_tape.unwrap_or(&model.code.by_latent),
            panel: Cow::Borrowed(panel),
            variables: starts.clone(),
            out: Lanes::default(),
            registers,
            is_known,
            active: (0..starts.count()).map(|lane| (lane, lane)).collect(),
            modes: vec![None; starts.count()],
        };
        let mut finder = ModeFinder::default();
        finder.begin(&prior.precision, starts, means, model.code.is_linear);
        let unresolved =
            f64::from(model.solved_equations().is_some() || model.has_inexact_groups()) * UNRESOLVED;
        match model.code.is_linear {
            true => finder.run(&mut likelihood, 1, 0.0)?,
            false => finder.run(&mut likelihood, options.steps, options.tolerance.max(unresolved))?,
        }
        Ok(likelihood.modes)
    }

    /// As [`ModeSearch::run`], where no modes are known yet.
    pub fn each(&self, starts: &Lanes, means: &Lanes, registers: &mut Registers) -> Result<Vec<Mode>> {
        Ok(self.run(starts, means, &|_, _, _| false, registers)?.into_iter().flatten().collect())
    }
}

struct PanelLikelihood<'a> {
    search: &'a ModeSearch<'a>,
    solver_options: SolverOptions,
    tape: &'a Tape,
    /// The lanes that have not been dropped.
    panel: Cow<'a, Panel>,
    variables: Lanes,
    out: Lanes,
    registers: &'a mut Registers,
    is_known: &'a IsKnown<'a>,
    /// Each unfinished lane, with its position in `modes`.
    active: Vec<(usize, usize)>,
    modes: Vec<Option<Mode>>,
}

impl LaneLikelihood for PanelLikelihood<'_> {
    fn derivatives(&mut self, points: &Lanes) -> Result<&Lanes> {
        let Self { search, solver_options, tape, panel, variables, registers, out, .. } = self;
        (0..points.rows()).for_each(|a| variables[a].copy_from_slice(&points[a]));
        search.model.run_with(*solver_options, tape, Subjects::Many(panel), variables, registers, out)?;
        Ok(out)
    }

    fn review(&mut self, finder: &mut ModeFinder, tolerance: f64) -> bool {
        let ModeSearch { model, prior, .. } = self.search;
        let mut point = vec![0.0; finder.location.rows()];
        self.active.retain(|&(lane, position)| {
            point.iter_mut().enumerate().for_each(|(a, x)| *x = finder.location[a][lane]);
            if (self.is_known)(position, &point, finder.log_density[lane] + prior.log_density_at_mean) {
                return false;
            }
            let goes_on = finder.length[lane] > tolerance;
            self.modes[position] = (!goes_on).then(|| finder.mode(lane, prior.log_density_at_mean));
            goes_on
        });
        let count = self.active.len();
        let idle = padded(self.variables.count()) - padded(count);
        if count > 0 && idle * model.row_cost(self.tape) > COMPACTION_COST * (count + COMPACTION_OVERHEAD) {
            let lanes: Vec<usize> = self.active.iter().map(|&(lane, _)| lane).collect();
            let subjects = lanes.iter().map(|&lane| self.panel.subjects[lane]).collect();
            self.panel = Cow::Owned(Panel::new(&model.table, subjects));
            self.variables = self.variables.select(&lanes);
            finder.keep(&lanes);
            self.active.iter_mut().enumerate().for_each(|(new, (lane, _))| *lane = new);
        }
        count == 0
    }
}
