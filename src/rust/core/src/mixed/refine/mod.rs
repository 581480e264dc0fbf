//! Finishing the maximisation by Newton's method on the integrated likelihood.

mod bending;
mod boundary;
mod checks;
mod corners;
mod decisions;
mod edges;
mod effort;
mod non_centring;
mod peak;
mod solver;
mod stopping;

pub use peak::Peak;

use crate::error::in_time;
use crate::estimate::{CONVERGED, LogLikelihood, Marginal, Maximiser, NewtonStep, Next};
use crate::fitting::Edge;
use crate::information::{Accuracy, Inference, Reparametrisation, Sums};
use crate::linalg::Matrix;
use crate::mixed::marginal::{Evaluation, Integrator, Starts};
use crate::mixed::model::Model;
use crate::mixed::parameters::Layout;
use crate::runtime::Seed;
use crate::{Error, Result};
use solver::SolverError;

/// Sound fits take a handful of passes; this many only end a search that is lost.
const MOST_PASSES: usize = 80;

/// Steps shorter than this many standard errors are near enough to judge the numerical error.
const NEAR: f64 = 0.3;

/// Beyond this many, the subjects say little about what the maximum will be like.
const FAR: f64 = 3.0;

/// At a precision finer than this the slightest modes matter, so they are looked for again in any case.
const FINE: f64 = 1e-3;

/// A line search that starts from kept points goes back to them after so many trials with fresh ones.
const FRESH_TRIALS: usize = 2;

/// When a search ends.
enum Goal {
    /// Near a maximum; or sooner, on the way to a `known` one or to one below the `floor`.
    Location {
        known: Vec<Peak>,
        floor: f64,
    },
    Accuracy,
}

pub struct Refinement<'a> {
    pub model: Model<'a>,
    pub evaluation: Evaluation,
    integrator: Integrator,
    pub seed: Seed,
    /// The numerical error that the caller asked for.
    precision: Option<f64>,
    /// How far the parameters have moved, in standard errors, since points were last sampled.
    drift: f64,
    /// The error that those points gave there, and how often they were drawn again because it grew.
    when_drawn: Option<Accuracy>,
    redrawings: usize,
    /// Whether the next passes are too far off to keep those points.
    is_adrift: bool,
    passes_at_review: usize,
    /// How far the parameters have moved, in standard errors, since the last wide search for modes.
    travelled: f64,
    /// How often all subjects' effort was raised to see whether a flat direction is real.
    second_looks: usize,
    /// How often it was raised on the way, because noise was steering the steps.
    unblurrings: usize,
    has_repivoted: bool,
    /// Whether steering has been tried in place of pins, and was no better.
    keeps_pins: bool,
    /// If it was better: the layout with pins, until that has had a second trial.
    before_unpinning: Option<Layout>,
    /// A root's slot for each time that it was set to zero.
    zeroed: Vec<usize>,
    /// By slot.
    edges: Vec<Edge>,
    /// Slots that were tried at an edge and are not to be tried again.
    tried_at_edge: Vec<usize>,
    /// Slots that are held because they run off to infinity with others.
    runaways: Vec<usize>,
    /// Whether the last line search met values at which the likelihood is undefined.
    has_met_wall: bool,
    has_met_corner: bool,
    /// If the evaluation stands for both sides of a corner: the free entries whose slope jumps there.
    corner: Option<Vec<bool>>,
    goal: Goal,
    /// The points that a search for the maximum's place has passed, where sampling makes it dear.
    trail: Vec<Peak>,
    /// The final inference, if that has been made.
    settled: Option<Inference>,
    pub solver_error: SolverError,
    pub steps: usize,
    pub passes: usize,
}

impl<'a> Refinement<'a> {
    pub fn new(model: Model<'a>, working: &[f64], seed: Seed) -> Result<Self> {
        Self::with(Integrator::new(&model, seed), model, (working, None), (seed, None))
    }

    /// For a first guess, which gets a cheaper pass. `states` are latent variables, a column per
    /// subject, from which to look for modes.
    pub fn scouting(
        model: Model<'a>,
        working: &[f64],
        states: Option<&Matrix>,
        seed: Seed,
        precision: Option<f64>,
    ) -> Result<Self> {
        let mut integrator = Integrator::new(&model, seed);
        integrator.pilot_next_pass(stopping::can_sketch(&model, states.is_none()));
        Self::with(integrator, model, (working, states), (seed, precision))
    }

    fn with(
        mut integrator: Integrator,
        mut model: Model<'a>,
        (working, states): (&[f64], Option<&Matrix>),
        (seed, precision): (Seed, Option<f64>),
    ) -> Result<Self> {
        model.program.solver_options.tolerance = solver::tolerance(precision);
        let evaluation = integrator.evaluate(&model, working, Starts::Everywhere(states))?;
        Ok(Self::at(evaluation, integrator, model, (seed, precision)))
    }

    fn at(
        evaluation: Evaluation,
        integrator: Integrator,
        model: Model<'a>,
        (seed, precision): (Seed, Option<f64>),
    ) -> Self {
        Self {
            edges: vec![Edge::Inside; evaluation.working.len()],
            tried_at_edge: Vec::new(),
            runaways: Vec::new(),
            has_met_wall: false,
            has_met_corner: false,
            corner: None,
            goal: Goal::Accuracy,
            trail: Vec::new(),
            settled: None,
            solver_error: SolverError::default(),
            steps: 0,
            passes: 1,
            model,
            evaluation,
            integrator,
            seed,
            precision,
            drift: 0.0,
            when_drawn: None,
            redrawings: 0,
            is_adrift: false,
            passes_at_review: 0,
            travelled: if precision.is_some_and(|precision| precision < FINE) { f64::INFINITY } else { 0.0 },
            second_looks: 0,
            unblurrings: 0,
            has_repivoted: false,
            keeps_pins: false,
            before_unpinning: None,
            zeroed: Vec::new(),
        }
    }

    /// Raises the effort at the present parameters until the results are accurate.
    pub fn sharpen(&mut self) -> Result<()> {
        self.standardise_weak_blocks()?;
        self.steer(&self.maximiser().step(self)?)?;
        for _ in 0..MOST_PASSES {
            if !self.increase_effort(&self.inference(false)?.covariances, &self.maximiser().step(self)?) {
                break;
            }
            if in_time(self.integrate_again(false))?.is_none() {
                break;
            }
        }
        while in_time(self.check_solver())? == Some(true) {}
        Ok(())
    }

    pub fn maximiser(&self) -> Maximiser {
        Maximiser::new(self.held(), MOST_PASSES)
    }

    fn climb(&mut self, goal: Goal) -> Result<Maximiser> {
        let mut search = self.maximiser();
        self.goal = goal;
        in_time(search.run(self))?;
        (self.steps, self.is_adrift) = (self.steps + search.steps, false);
        Ok(search)
    }

    /// Climbs until the maximum's height is known. `None` if it is a `known` one, or lies below `floor`.
    pub fn locate(&mut self, known: &[Peak], floor: f64) -> Result<Option<Peak>> {
        let search = self.climb(Goal::Location { known: known.to_vec(), floor })?;
        let step = search.step(self)?;
        let peak = Peak { trail: std::mem::take(&mut self.trail).into(), ..self.peak(&step) };
        Ok((!self.is_futile(&step) && !known.iter().any(|other| other.is_same(&peak))).then_some(peak))
    }

    fn is_futile(&self, step: &NewtonStep) -> bool {
        let Goal::Location { known, floor } = &self.goal else { return false };
        // Twice the gain that the step promises.
        let hope = self.evaluation.log_likelihood + step.size.powi(2);
        let is_drawn_to = |peak: &Peak| peak.attracts(&self.evaluation.working, hope);
        let is_on_trail =
            |peak: &Peak| peak.was_reached_from(&self.evaluation.working, self.evaluation.log_likelihood);
        let is_bound = |peak: &Peak| (step.is_concave && is_drawn_to(peak)) || is_on_trail(peak);
        (step.is_concave && hope < *floor) || (!self.model.has_sharp_kinks() && known.iter().any(is_bound))
    }

    /// `None` where the likelihood is not defined.
    fn try_at(&mut self, working: &[f64]) -> Result<Option<Evaluation>> {
        if self.model.layout.has_vanished_deviation(self.model.problem, working) {
            return Ok(None);
        }
        self.passes += 1;
        let starts = if self.is_adrift {
            Starts::From(&self.evaluation)
        } else {
            Starts::KeepingPoints(&self.evaluation)
        };
        match self.integrator.evaluate(&self.model, working, starts) {
            Err(Error::NotFinite { .. } | Error::Parameters(_)) => {
                self.has_met_wall = true;
                Ok(None)
            }
            other => other.map(Some),
        }
    }

    /// Integrates again at the same parameters, with a `wide` search for modes or without.
    fn integrate_again(&mut self, wide: bool) -> Result<()> {
        self.integrate_from(|present| if wide { Starts::Around(present) } else { Starts::From(present) })
    }

    fn integrate_from(&mut self, starts: impl Fn(&Evaluation) -> Starts) -> Result<()> {
        self.evaluation =
            self.integrator.evaluate(&self.model, &self.evaluation.working, starts(&self.evaluation))?;
        (self.corner, self.drift, self.passes) = (None, 0.0, self.passes + 1);
        Ok(())
    }

    fn sums_of(&self, evaluation: &Evaluation) -> Sums {
        let (layout, working) = (&self.model.layout, &evaluation.working);
        let mut sums = layout.along_ties(self.model.problem.specification, working, evaluation.sums.clone());
        let mut rests = vec![false; layout.free.len()];
        for (k, free) in layout.free.iter().enumerate() {
            if layout.is_variance(free.slot) {
                // The curvature on the log scale, on which variances move.
                sums.observed[(k, k)] -= sums.gradient[k] / working[free.slot];
            }
            // Where the likelihood falls away from the boundary, the entry stays there. So does one
            // that left it and came back: its maximum is too near to be told from zero.
            let has_returned = self.zeroed.iter().filter(|&&slot| slot == free.slot).count() > 1;
            rests[k] =
                layout.is_on_boundary(free.slot, working) && (sums.observed[(k, k)] >= 0.0 || has_returned);
        }
        sums.holding(&rests)
    }

    pub fn reparametrisation(&self) -> Result<Reparametrisation> {
        let Evaluation { working, sums, .. } = &self.evaluation;
        self.model.layout.reparametrisation(self.model.problem, (working, &sums.gradient), &self.held())
    }

    /// One that stops at the problem's own basis.
    fn own_reparametrisation(&self) -> Result<Reparametrisation> {
        Ok(Reparametrisation { output: None, ..self.reparametrisation()? })
    }

    /// In the problem's own basis.
    pub fn inference(&self, at_maximum: bool) -> Result<Inference> {
        self.inference_by(&self.own_reparametrisation()?, at_maximum)
    }

    pub fn inference_by(&self, change: &Reparametrisation, at_maximum: bool) -> Result<Inference> {
        Inference::new(&self.evaluation.sums, &self.evaluation.noise(&self.model), change, at_maximum)
    }
}

impl Marginal for Refinement<'_> {
    type Point = Evaluation;

    fn log_likelihood(&self) -> LogLikelihood {
        self.evaluation.log_likelihood()
    }

    fn sums(&self) -> Sums {
        self.sums_of(&self.evaluation)
    }

    fn newton_step(&self, sums: &Sums) -> Result<NewtonStep> {
        NewtonStep::new(sums, &self.evaluation.noise(&self.model)).map(|step| self.bent(step))
    }

    fn trusted_share(&self, step: &[f64]) -> f64 {
        self.model.layout.trusted_share(self.model.problem, &self.evaluation.working, step)
    }

    fn try_step(&mut self, step: &[f64]) -> Result<Option<(Evaluation, LogLikelihood)>> {
        // Kept points may have put the present height too high for any fresh ones to match.
        self.is_adrift &= self.drift == 0.0 || self.passes < self.passes_at_review + FRESH_TRIALS;
        let trial = self.try_at(&self.model.layout.moved(
            self.model.problem.specification,
            &self.evaluation.working,
            step,
        ))?;
        // Kept points grow noisier with every step, which must not excuse a fall.
        let is_kept = self.integrator.is_sampling() && !self.is_adrift;
        Ok(trial.map(|trial| {
            let log_likelihood = trial.log_likelihood();
            (trial, LogLikelihood { error: log_likelihood.error.filter(|_| !is_kept), ..log_likelihood })
        }))
    }

    fn accept(&mut self, evaluation: Evaluation, distance: f64) {
        self.evaluation = evaluation;
        self.corner = None;
        self.travelled += distance;
        self.drift = if std::mem::take(&mut self.is_adrift) { 0.0 } else { self.drift + distance };
    }

    fn review(&mut self, step: &NewtonStep, search: &mut Maximiser) -> Result<Next> {
        self.decide(step, search)
    }
}
