//! Integrating a subject with a [`Surrogate`] in the solver's place, wherever one is accurate and pays.
//!
//! The surrogate interpolates the states between true solves at some *centres*. An integral is accepted only if the
//! solver confirms its density at test points that are drawn among the integral's own nodes. Otherwise more centres
//! are spread over those nodes. While the centres are too few, cheap integrals of the density alone provide the
//! nodes. Once a surrogate would cost as much as solving at every node, the subject goes without one.
//!
//! The centres are kept from pass to pass, so the integrals stay smooth in the parameters. A pass that keeps its
//! points, after a short step, is not tested again. Nor are the derivatives. What error remains is measured at the end
//! of a fit, by training on other centres (see `refine/solver.rs`).

mod fitting;

use super::integrand::SubjectIntegrand;
use super::subject::ClassPass;
use crate::dynamics::{CentreSolutions, Surrogate};
use crate::integrate::{
    Detail, Effort, Frame, Integrand, Mode, Reservoir, Runs, SamplingRecord, TemperedSample, Workspace,
};
use crate::linalg::triangle;
use crate::runtime::Seed;
use crate::simd::{Lanes, PACK};
use crate::{Error, Result};
use fitting::{MOST_CENTRES, SurrogateFitter};
use std::sync::Arc;

/// The root mean square error allowed in the log-density, as a multiple of the solver's tolerance.
const ERROR_PER_TOLERANCE: f64 = 130.0;

/// A sampled integral allows this much over the root of its points, which stays below its own error.
const SAMPLING_SLACK: f64 = 0.5;

/// Beyond this many centres the allowed error grows with their number. Such errors change sign too often to move
/// an integral much.
const MANY_CENTRES: f64 = 100.0;

/// With the most centres it grows by this factor again. The alternative is to solve at every node, which made one pass
/// of a stiff fit take longer than all the others.
const LAST_SLACK: f64 = 4.0;

/// A test is noisy, so a surrogate that has passed one may exceed the allowed error by this factor in later ones.
const RETEST_SLACK: f64 = 2.5;

/// A surrogate with a smaller error than this shows how many nodes the subject needs. A first test allows no more.
const ROUGHLY_RIGHT: f64 = 0.2;

/// A mode that has moved further than this, in mean squared standard deviations, needs new centres.
const SAME_MODE: f64 = 3.0;

/// The points at which a surrogate is compared with the solver.
const TEST_POINTS: usize = 2 * PACK;

/// The centres are chosen among this many times as many nodes.
const NODES_PER_CENTRE: usize = 3;

/// The least and the most that the centres are multiplied by after a failed test.
const GROWTH: (f64, f64) = (1.4, 3.0);

/// The most sets of centres that are tried in one pass, and the most integrals that provide the nodes for one.
const MOST_ROUNDS: usize = 12;
const MOST_RUNS: usize = 32;

/// The radial functions' first width, in spreads of the centres. After a failed test, twice and half the width are
/// tried: the best ranged from 2 to 32 in four published models.
const FIRST_WIDTH: f64 = 8.0;

/// The most numbers that all subjects' surrogates may hold between passes.
const MEMORY: usize = 1 << 24;

/// What a subject keeps of its surrogate from pass to pass.
#[derive(Debug, Clone)]
pub struct SurrogateState {
    /// In the latent variables. Any leading part is evenly spread.
    centres: Lanes,
    /// The subject's modes when the centres last served.
    modes: Vec<Mode>,
    width: f64,
    /// The error when these centres were tested, and the solver's tolerance then.
    pub error: f64,
    tolerance: f64,
    /// The instructions for one node, if the integral used the surrogate.
    pub node_cost: Option<f64>,
    /// That surrogate, where memory allows.
    surrogate: Option<Arc<Surrogate>>,
}

/// One subject's surrogate in one pass.
pub struct SurrogateTrainer<'a> {
    pass: &'a ClassPass<'a>,
    fitter: SurrogateFitter<'a>,
    modes: &'a [Mode],
    state: SurrogateState,
    /// The last sampled integral, whose proposal the next one starts from.
    record: Option<SamplingRecord>,
    /// The error allowed with few centres.
    base_error: f64,
    /// About how many nodes the pass will take.
    nodes: usize,
    /// Moves on with every use.
    seed: Seed,
}

impl<'a> SurrogateTrainer<'a> {
    /// `None` for a model that can have no surrogate.
    pub fn new(
        pass: &'a ClassPass<'a>,
        integrand: &mut SubjectIntegrand,
        effort: &Effort,
        modes: &'a [Mode],
    ) -> Option<Self> {
        let fitter =
            SurrogateFitter::new(pass.model, integrand.subject, &pass.model.by_locals(pass.slopes).external)?;
        let (earlier, seed) =
            (pass.earlier(integrand.subject), pass.seed.branch("surrogate").child(integrand.subject));
        let kept = earlier.and_then(|earlier| earlier.surrogate.as_deref());
        let state = match kept.filter(|kept| kept.covers(modes)) {
            Some(kept) => kept.clone(),
            None => SurrogateState::first(&fitter, integrand, modes, pass, seed)?,
        };
        // A pass that repeats the last, to measure its error, aims for the same accuracy at its other tolerance.
        let tolerance = if pass.is_repeat() { state.tolerance } else { pass.model.solver_options.tolerance };
        let usual = ERROR_PER_TOLERANCE * tolerance;
        let base_error =
            usual.max(effort.points().map_or(0.0, |points| SAMPLING_SLACK / (points as f64).sqrt()));
        Some(Self {
            pass,
            fitter,
            modes,
            state,
            record: pass.earlier_record(integrand.subject).cloned(),
            base_error,
            nodes: (pass.runs * effort.least_points(pass.shared))
                .max(earlier.map_or(0, |earlier| earlier.nodes)),
            seed,
        })
    }

    /// Integrates as [`Effort::integrate`] does, with a run for each of the `seeds`.
    pub fn integrate(
        mut self,
        integrand: &mut SubjectIntegrand,
        effort: &mut Effort,
        seeds: &[Seed],
        workspace: &mut Workspace,
    ) -> Result<(Runs, SurrogateState)> {
        let (identity, shared) = (Frame::identity(integrand.dimension()), self.pass.shared);
        let mut is_ready = self.shift(integrand, &identity);
        if self.is_at_other_tolerance() {
            is_ready = self.retrain(integrand, workspace)?;
        }
        for _ in 0..MOST_ROUNDS {
            if !(is_ready || self.train(integrand, workspace)?) {
                break;
            }
            let (mut reservoir, mut tried) = (self.reservoir(), effort.clone());
            integrand.nodes = 0;
            let recording = &mut reservoir.recording(integrand, Detail::Quantities);
            let runs = unless_undefined(tried.integrate(
                recording,
                self.modes,
                self.record.as_ref(),
                seeds,
                shared,
                workspace,
            ))?;
            let (nodes, Some(test)) = (integrand.nodes, reservoir.draw(TEST_POINTS)) else { break };
            let error =
                test.relative_difference([&test.log_densities, &true_log_densities(integrand, &test)?]);
            if let Some(runs) = runs.filter(|_| error <= RETEST_SLACK * self.allowed_error()) {
                (*effort, integrand.nodes) = (tried, nodes);
                self.state.modes = self.modes.to_vec();
                self.state.node_cost = Some(self.fitter.node_cost(self.state.centres.count()));
                return Ok((runs, self.state));
            }
            is_ready = false;
            if !self.move_centres(integrand, reservoir, error, workspace)? {
                break;
            }
        }
        (integrand.surrogate, integrand.nodes) = (None, 0);
        let runs = effort.integrate(integrand, self.modes, self.record.as_ref(), seeds, shared, workspace)?;
        Ok((runs, SurrogateState { node_cost: None, surrogate: None, ..self.state }))
    }

    /// For a pass that keeps its points, which `frame` maps: gives the `integrand` a surrogate if the last pass had one.
    pub fn serve_kept_points(
        mut self,
        integrand: &mut SubjectIntegrand,
        frame: &Frame,
        workspace: &mut Workspace,
    ) -> Result<()> {
        let is_fitted = match self.state.node_cost {
            None => false,
            Some(_) if self.is_at_other_tolerance() => self.retrain(integrand, workspace)?,
            Some(_) => {
                self.shift(integrand, frame)
                    || (self.refit_values(integrand, frame)? && self.finish(integrand, frame)?)
            }
        };
        integrand.surrogate.take_if(|_| !is_fitted);
        Ok(())
    }

    fn is_at_other_tolerance(&self) -> bool {
        self.state.node_cost.is_some() && self.state.tolerance != self.pass.model.solver_options.tolerance
    }

    /// Takes the last pass's surrogate, if it is accurate enough and can follow the parameters without new solves.
    fn shift(&self, integrand: &mut SubjectIntegrand, frame: &Frame) -> bool {
        let SurrogateState { centres, error, surrogate, .. } = &self.state;
        let kept = surrogate.as_ref().filter(|_| *error <= RETEST_SLACK * self.allowed_error());
        kept.is_some_and(|kept| self.fitter.shift(integrand, frame, centres, kept))
    }

    fn refit_values(&self, integrand: &mut SubjectIntegrand, frame: &Frame) -> Result<bool> {
        let solves = self.fitter.solve(integrand, frame, &self.state.centres, 0)?;
        Ok(self.fitter.fit_values(integrand, &solves, self.state.width))
    }

    /// Trains on other centres than the last pass's, so that the two passes' errors are independent.
    fn retrain(&mut self, integrand: &mut SubjectIntegrand, workspace: &mut Workspace) -> Result<bool> {
        let (identity, reservoir) = (Frame::identity(integrand.dimension()), self.reservoir());
        let has_values = self.shift(integrand, &identity) || self.refit_values(integrand, &identity)?;
        Ok(has_values
            && self.move_centres(integrand, reservoir, self.state.error, workspace)?
            && self.train(integrand, workspace)?)
    }

    /// Fits surrogates to ever more centres, until one passes a test on a cheap integral. False if none pays.
    fn train(&mut self, integrand: &mut SubjectIntegrand, workspace: &mut Workspace) -> Result<bool> {
        let identity = Frame::identity(integrand.dimension());
        for _ in 0..MOST_ROUNDS {
            if !self.fitter.pays(self.state.centres.count(), self.nodes) {
                break;
            }
            let fitter = self.fitter.clone();
            let solves = fitter.solve(integrand, &identity, &self.state.centres, 0)?;
            if !fitter.fit_values(integrand, &solves, self.state.width) {
                break;
            }
            let mut reservoir = self.reservoir();
            let Some(test) = self.draw(integrand, &mut reservoir, TEST_POINTS, workspace)? else { break };
            let has_passed = self.state.error <= self.allowed_error();
            let allowed = self.allowed_error() * if has_passed { RETEST_SLACK } else { 1.0 };
            let error = self.choose_width(integrand, &solves, &test, allowed)?;
            if error <= allowed {
                self.state.error = if has_passed { self.state.error } else { error };
                self.state.tolerance = self.pass.model.solver_options.tolerance;
                return self.finish(integrand, &identity);
            }
            // Spurious mass would overstate the nodes, but only a surrogate that is far off has any.
            if error < ROUGHLY_RIGHT {
                self.nodes = self.nodes.max(self.pass.runs * reservoir.seen);
            }
            if !self.move_centres(integrand, reservoir, error, workspace)? {
                break;
            }
        }
        Ok(false)
    }

    /// Adds the derivatives to a surrogate for the values, and keeps it for the next pass.
    fn finish(&mut self, integrand: &mut SubjectIntegrand, frame: &Frame) -> Result<bool> {
        let is_fitted = self.fitter.fit_derivatives(integrand, frame, &self.state.centres)?;
        let is_small =
            |surrogate: &&Surrogate| surrogate.size() * self.pass.model.problem.subjects() <= MEMORY;
        self.state.surrogate = integrand.surrogate.as_ref().filter(is_small).cloned().map(Arc::new);
        Ok(is_fitted)
    }

    /// The error at the `test` points. If that is above the `allowed` one, the next widths up and down are tried, and the
    /// `integrand` is left with the best.
    fn choose_width(
        &mut self,
        integrand: &mut SubjectIntegrand,
        solves: &CentreSolutions,
        test: &TemperedSample,
        allowed: f64,
    ) -> Result<f64> {
        let solved = true_log_densities(integrand, test)?;
        let (mut least, mut best) =
            (test.relative_difference([&test.log_densities, &solved]), integrand.surrogate.take());
        let first = self.state.width;
        for width in [2.0 * first, 0.5 * first] {
            let is_open = least > allowed && self.state.width == first;
            if is_open && self.fitter.fit_values(integrand, solves, width) {
                let error = test.relative_difference([&log_densities(integrand, test)?, &solved]);
                if error < least {
                    (least, self.state.width, best) = (error, width, integrand.surrogate.take());
                }
            }
        }
        integrand.surrogate = best;
        Ok(least)
    }

    /// Spreads new centres over the `reservoir`'s nodes, as many as an `error` calls for. False if that failed.
    fn move_centres(
        &mut self,
        integrand: &mut SubjectIntegrand,
        mut reservoir: Reservoir,
        error: f64,
        workspace: &mut Workspace,
    ) -> Result<bool> {
        // Centres that passed in an earlier pass may only lie in the wrong place. Otherwise the error was seen to
        // fall about as `centres^(-10 / dimension)`.
        let excess =
            error.min(std::mem::replace(&mut self.state.error, f64::INFINITY)) / self.allowed_error();
        let growth = excess.powf(0.1 * integrand.dimension() as f64).clamp(GROWTH.0, GROWTH.1);
        let present = self.state.centres.count();
        let count =
            if excess <= 1.0 { present } else { ((growth * present as f64) as usize).next_multiple_of(PACK) };
        // A count beyond the limit ends the training.
        let count = count.min(MOST_CENTRES.max(present + 1));
        let nodes = self.draw(integrand, &mut reservoir, NODES_PER_CENTRE * count, workspace)?;
        let centres = nodes.and_then(|nodes| self.fitter.spread_out(integrand, &nodes, count));
        Ok(centres.map(|centres| self.state.centres = centres).is_some())
    }

    /// With room for the nodes that the next set of centres is chosen from.
    fn reservoir(&mut self) -> Reservoir {
        let centres = (GROWTH.1 * self.state.centres.count() as f64) as usize + PACK;
        Reservoir::new(NODES_PER_CENTRE * centres, self.next_seed())
    }

    /// Draws `count` points from the `reservoir`, after filling it as needed from the density's cheapest integrals.
    fn draw(
        &mut self,
        integrand: &mut SubjectIntegrand,
        reservoir: &mut Reservoir,
        count: usize,
        workspace: &mut Workspace,
    ) -> Result<Option<TemperedSample>> {
        for _ in 0..MOST_RUNS {
            if reservoir.seen >= count + count / 2 {
                break;
            }
            let (mut effort, seeds) = (Effort::new(integrand.dimension(), false), [self.next_seed()]);
            let recording = &mut reservoir.recording(integrand, Detail::Density);
            let run = effort.integrate(
                recording,
                self.modes,
                self.record.as_ref(),
                &seeds,
                self.pass.shared,
                workspace,
            );
            let Some(run) = unless_undefined(run)? else { break };
            self.record = run.record.or(self.record.take());
        }
        Ok(reservoir.draw(count))
    }

    fn allowed_error(&self) -> f64 {
        let centres = self.state.centres.count();
        let slack = if centres >= MOST_CENTRES { LAST_SLACK } else { 1.0 };
        (slack * (centres as f64 / MANY_CENTRES).max(1.0) * self.base_error).min(ROUGHLY_RIGHT)
    }

    fn next_seed(&mut self) -> Seed {
        self.seed = self.seed.child(0);
        self.seed
    }
}

impl SurrogateState {
    /// Whether each of the `modes` is near one at which the centres last passed a test.
    fn covers(&self, modes: &[Mode]) -> bool {
        let is_near =
            |new: &Mode, old: &Mode| old.distance(&new.location) < SAME_MODE * new.location.len() as f64;
        modes.iter().all(|new| self.modes.iter().any(|old| is_near(new, old)))
    }

    /// Over the Gaussian approximation at each of the `modes`, with three centres for each coefficient of a quadratic.
    fn first(
        fitter: &SurrogateFitter,
        integrand: &mut SubjectIntegrand,
        modes: &[Mode],
        pass: &ClassPass,
        seed: Seed,
    ) -> Option<Self> {
        let each = (3 * triangle(modes.first()?.location.len() + 1)).next_multiple_of(PACK);
        let nodes = TemperedSample::around(modes, NODES_PER_CENTRE * each, seed);
        Some(Self {
            centres: fitter.spread_out(integrand, &nodes, each * modes.len())?,
            modes: modes.to_vec(),
            width: FIRST_WIDTH,
            error: f64::INFINITY,
            tolerance: pass.model.solver_options.tolerance,
            node_cost: None,
            surrogate: None,
        })
    }
}

/// `None` where a surrogate's density has no integral, which says nothing of the true one.
fn unless_undefined(runs: Result<Runs>) -> Result<Option<Runs>> {
    match runs {
        Err(Error::NotFinite { .. }) => Ok(None),
        runs => runs.map(Some),
    }
}

fn log_densities(integrand: &mut SubjectIntegrand, test: &TemperedSample) -> Result<Vec<f64>> {
    let (identity, lanes) = (Frame::identity(integrand.dimension()), 0..test.points.count());
    Ok(integrand.evaluate(&identity, &test.points, lanes, Detail::Density)?.to_vec())
}

/// By the solver, whatever surrogate the `integrand` has.
fn true_log_densities(integrand: &mut SubjectIntegrand, test: &TemperedSample) -> Result<Vec<f64>> {
    let surrogate = integrand.surrogate.take();
    let solved = log_densities(integrand, test);
    integrand.surrogate = surrogate;
    solved
}
