//! Each subject's likelihood, score and information at given parameters, by integrating over its
//! latent variables.
//!
//! Every inexact rule is randomised and run twice. Half the difference is a draw of the error of the
//! mean, so the reported error is an estimate, not a bound, and effort goes where the error is.

mod classes;
mod correction;
mod effort;
mod evaluation;
pub mod flat;
mod groups;
pub(super) mod integrand;
pub mod modes;
mod non_centring;
mod search;
mod subject;
mod transport;

pub use classes::is_degenerate;
pub use evaluation::Evaluation;
pub use groups::group_effects;
pub use integrand::LARGEST_DERIVATIVE;

use crate::integrate::{Effort, Rule, Shared};
use crate::linalg::Matrix;
use crate::mixed::model::Model;
use crate::mixed::parameters::Prior;
use crate::runtime::{Seed, map_each};
use crate::{Error, Result};
use classes::{Modes, Sweep};
use integrand::Scratch;
pub use subject::Integral;
use subject::Pass;

/// A pass is cut into about this many tasks, each with so many subjects at least and at most.
const TASKS: usize = 16;
const TASK: (usize, usize) = (3, 32);

/// The subjects in a task where the solver runs alone.
const LONE_TASK: usize = 128;

/// With this many points in a run, one subject is work enough for a task.
const LONG_RUN: usize = 4096;

/// With this many subjects, it is worth integrating again no more than one in so many.
const MANY_SUBJECTS: usize = 2000;
const FEW_AMONG: usize = 10;

/// Where the search for a subject's modes begins.
#[derive(Clone, Copy)]
pub enum Starts<'a> {
    /// All around the prior, and from these latent variables (a column per subject) if given.
    Everywhere(Option<&'a Matrix>),
    /// From the modes found at nearby parameters.
    From(&'a Evaluation),
    /// All around those.
    Around(&'a Evaluation),
    /// The same as `From`, at parameters so near that sampled subjects keep their points. A few of those
    /// then show how the integrals have changed.
    KeepingPoints(&'a Evaluation),
}

impl<'a> Starts<'a> {
    fn earlier(self) -> Option<&'a Evaluation> {
        match self {
            Self::Everywhere(_) => None,
            Self::From(earlier) | Self::Around(earlier) | Self::KeepingPoints(earlier) => Some(earlier),
        }
    }
}

/// The rule and the effort for each subject.
pub struct Integrator {
    efforts: Vec<Effort>,
    seed: Seed,
    /// Rules are drawn afresh whenever effort changes, so that a lucky draw cannot end the search.
    /// In between they stay the same, which makes the integrals smooth in the parameters.
    epoch: usize,
    /// Whether the next pass runs each rule only once.
    is_pilot: bool,
    /// The subjects whose grids were refined by the last rise in effort, if it changed nothing else.
    refined: Vec<usize>,
    shared: Shared,
}

impl Integrator {
    pub fn new(model: &Model, seed: Seed) -> Self {
        let efforts =
            vec![Effort::new(model.layout.dimension, model.code.is_linear); model.problem.subjects()];
        Self {
            efforts,
            seed,
            epoch: 0,
            is_pilot: false,
            refined: Vec::new(),
            shared: Shared::new(seed.branch("points")),
        }
    }

    /// For the same model in other latent variables. Sampling keeps its effort.
    pub fn reset(&mut self, model: &Model) {
        if model.code.is_linear || !self.is_sampling() {
            *self = Self::new(model, self.seed);
        }
    }

    /// Makes the next pass half as dear, and leaves its error unknown. A sketch is cheaper still.
    pub fn pilot_next_pass(&mut self, is_sketch: bool) {
        // Sampling begins with so few points that it can afford both runs.
        self.is_pilot = !self.is_sampling();
        self.shared.set_coarse(is_sketch);
    }

    /// Whether the dimension is too high for a grid.
    pub fn is_sampling(&self) -> bool {
        self.efforts.iter().all(|effort| effort.rule == Rule::Importance)
    }

    /// Fails with [`Error::NotFinite`] or [`Error::Parameters`] where the likelihood is not defined, and
    /// with [`Error::OutOfTime`] if there is an earlier result to fall back on.
    pub fn evaluate(&mut self, model: &Model, working: &[f64], starts: Starts) -> Result<Evaluation> {
        self.evaluate_but(&[], model, working, starts)
    }

    /// After a rise in effort for a few among many subjects, integrates those again at the same parameters.
    /// So that a lucky draw cannot hide an error, so are all whose grids had to grow far. `None` if a whole
    /// pass is in order.
    pub fn reintegrate_refined(&mut self, model: &Model, earlier: &Evaluation) -> Result<Option<Evaluation>> {
        let (count, refined) = (self.efforts.len(), std::mem::take(&mut self.refined));
        if count < MANY_SUBJECTS || refined.is_empty() || refined.len() > count / FEW_AMONG {
            return Ok(None);
        }
        let mut nodes: Vec<usize> = earlier.integrals.iter().map(|integral| integral.nodes).collect();
        let usual = *nodes.select_nth_unstable(count - count / FEW_AMONG).1;
        let mut is_kept: Vec<bool> =
            earlier.integrals.iter().map(|integral| integral.nodes <= usual).collect();
        refined.into_iter().for_each(|subject| is_kept[subject] = false);
        self.evaluate_but(&is_kept, model, &earlier.working, Starts::From(earlier)).map(Some)
    }

    fn evaluate_but(
        &mut self,
        is_kept: &[bool],
        model: &Model,
        working: &[f64],
        starts: Starts,
    ) -> Result<Evaluation> {
        self.refined.clear();
        if model.layout.dimension == 0 {
            let is_late = starts.earlier().is_some() && model.monitor.is_out_of_time();
            return if is_late { Err(Error::OutOfTime) } else { flat::evaluate(model, working) };
        }
        let classes = &model.layout.classes;
        let views: Vec<_> = (0..classes.count).map(|class| classes.view(class, working)).collect();
        let priors =
            views.iter().map(|own| Prior::required(&model.layout, own)).collect::<Result<Vec<_>>>()?;
        let slopes = views.iter().map(|own| model.slopes(own)).collect::<Result<Vec<_>>>()?;
        let runs = if std::mem::take(&mut self.is_pilot) { 1 } else { 2 };
        if runs > 1 {
            self.shared.set_coarse(false);
        }
        let pass = |class: usize| Pass {
            model,
            prior: &priors[class],
            slopes: slopes[class].as_ref(),
            class,
            working: &views[class],
            has_stayed: starts.earlier().is_some_and(|earlier| earlier.working == working),
            starts,
            is_kept,
            runs,
            epoch: self.epoch,
            seed: self.seed.child(self.epoch),
            shared: &self.shared,
        };
        let sweep = Sweep { passes: (0..classes.count).map(pass).collect(), working };
        let is_parallel = model.problem.capabilities.is_parallel;
        // Small tasks balance the threads; a solver that runs alone wants many subjects in each call.
        let size = match self.efforts.iter().filter_map(Effort::points).max() {
            _ if !is_parallel => model.width().min(LONE_TASK),
            Some(points) if points >= LONG_RUN => 1,
            _ if model.problem.has_groups() => (self.efforts.len() / (4 * TASKS)).clamp(1, TASK.1),
            _ => (self.efforts.len() / TASKS).clamp(TASK.0, TASK.1).next_power_of_two(),
        };
        // A step towards the modes costs much the same for a few lanes as for dozens.
        let (mut known, count) = (Modes::new(), self.efforts.len());
        if model.solved_equations().is_some() || (is_parallel && size < TASK.1 && !model.problem.has_groups())
        {
            let size = count.div_ceil(count.div_ceil(TASK.1).next_multiple_of(2));
            let mut firsts: Vec<usize> = (0..count).step_by(size).collect();
            let search =
                |first: &mut usize| sweep.modes(*first..count.min(*first + size), &mut Scratch::default());
            known.resize(classes.count, Vec::new());
            for found in map_each(&mut firsts, is_parallel, search)? {
                known.iter_mut().zip(found).for_each(|(all, own)| all.extend(own));
            }
        }
        let mut chunks: Vec<(usize, &mut [Effort])> = self.efforts.chunks_mut(size).enumerate().collect();
        let integrals = map_each(&mut chunks, is_parallel, |(chunk, efforts)| {
            sweep.integrate(*chunk * size, efforts, &known)
        })?;
        Evaluation::new(model, working, integrals.into_iter().flatten().collect())
    }
}
