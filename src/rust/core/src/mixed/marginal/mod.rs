//! Each subject's marginal likelihood, score and information at given parameters, by integrating over its
//! latent variables.
//!
//! A pass finds each subject's modes (`search`), applies the subject's rule of integration (`subject`,
//! `integrand`), sums over any latent classes (`classes`), and adds up the subjects (`evaluation`).
//!
//! Every inexact rule is randomised and run twice. Half the difference is a draw of the error of the mean, so
//! the reported error is an estimate and not a bound. More points go where that error is largest (`effort`).

mod classes;
mod correction;
mod draws;
mod effort;
mod evaluation;
mod groups;
pub(super) mod integrand;
pub mod modes;
mod non_centring;
mod search;
mod subject;
mod surrogate;
mod transport;
pub mod without_effects;

pub use classes::is_degenerate;
pub use draws::{EffectDraws, conditional_draws};
pub use evaluation::Evaluation;
pub use groups::group_effects;

use crate::Result;
use crate::integrate::{Effort, Mode, Rule, Shared};
use crate::linalg::Matrix;
use crate::mixed::model::Model;
use crate::mixed::parameters::Prior;
use crate::runtime::{Seed, map_each};
use classes::{AllClassesPass, Modes};
use integrand::Scratch;
use subject::ClassPass;
pub use subject::Integral;

/// A pass is cut into about this many tasks, within these bounds on a task's subjects.
const TASKS: usize = 16;
const SMALLEST_TASK: usize = 3;
const LARGEST_TASK: usize = 32;

/// The subjects in a task where the model cannot run on several threads.
const LONE_TASK: usize = 128;

/// With this many points in a run, or with a solver, one subject is work enough for a task.
const LONG_RUN: usize = 4096;

/// Where the search for a subject's modes begins.
#[derive(Clone, Copy)]
pub enum Starts<'a> {
    /// A wide search, which begins at these latent variables (a column per subject) or else at the prior's
    /// mean.
    Everywhere(Option<&'a Matrix>),
    /// Only from the prior's mean.
    Mean,
    /// Only from these latent variables, a column per subject, and only to about a tenth of a standard deviation.
    RoughlyAt(&'a Matrix),
    /// Only from the modes found at nearby parameters.
    From(&'a Evaluation),
    /// A wide search, which begins at the modes found at nearby parameters.
    Around(&'a Evaluation),
    /// As `From`, at parameters so near that sampled subjects keep their points. Only the first part of each
    /// run is evaluated again (see `correction`).
    KeepingPoints(&'a Evaluation),
    /// As `KeepingPoints`, for a change so small that one run of each rule shows it, at half the cost. The change in
    /// that run is added to the earlier integrals, which keep their errors.
    Differencing(&'a Evaluation),
}

impl<'a> Starts<'a> {
    fn earlier(self) -> Option<&'a Evaluation> {
        match self {
            Self::Everywhere(_) | Self::Mean | Self::RoughlyAt(_) => None,
            Self::From(earlier)
            | Self::Around(earlier)
            | Self::KeepingPoints(earlier)
            | Self::Differencing(earlier) => Some(earlier),
        }
    }

    fn keeps_points(self) -> bool {
        matches!(self, Self::KeepingPoints(_) | Self::Differencing(_))
    }
}

/// The rule and the effort for each subject.
pub struct Integrator {
    efforts: Vec<Effort>,
    seed: Seed,
    /// Counts the changes of effort. The random shifts are drawn afresh at each change, so that one lucky
    /// draw cannot end the search. In between they stay the same, which makes the integrals smooth in the
    /// parameters.
    epoch: usize,
    /// Whether the next pass runs each rule only once.
    is_pilot: bool,
    shared: Shared,
}

impl Integrator {
    pub fn new(model: &Model, seed: Seed) -> Self {
        let efforts = vec![least_effort(model); model.problem.subjects()];
        Self { efforts, seed, epoch: 0, is_pilot: false, shared: Shared::new(seed.branch("points")) }
    }

    /// For the same model in other latent variables. Importance sampling keeps its effort.
    pub fn reset(&mut self, model: &Model) {
        if model.code.is_linear || !self.is_sampling() {
            *self = Self::new(model, self.seed);
        }
    }

    /// Makes the next pass run each rule once, which halves its cost and leaves its error unknown. Without
    /// such passes, most fits by quadrature take 15 to 37% more work. With `is_coarse` the grids are coarser
    /// too; without that, a three-effect PK fit takes 11% more.
    pub fn pilot_next_pass(&mut self, is_coarse: bool) {
        // Sampling begins with so few points that it can afford both runs.
        self.is_pilot = !self.is_sampling();
        self.shared.set_coarse(is_coarse);
    }

    /// Whether the dimension is too high for a grid.
    pub fn is_sampling(&self) -> bool {
        self.efforts.iter().all(|effort| effort.rule == Rule::Importance)
    }

    /// Fails with [`crate::Error::NotFinite`] or [`crate::Error::Parameters`] where the likelihood is not defined.
    pub fn evaluate(&mut self, model: &Model, working: &[f64], starts: Starts) -> Result<Evaluation> {
        let evaluation = self.evaluate_trial(model, working, starts, f64::INFINITY)?;
        Ok(evaluation.expect("no fall is beyond infinity"))
    }

    /// As [`Self::evaluate`], but it may give `None` without integrating if Laplace's approximation has fallen by more
    /// than `largest_fall` since the earlier pass. Far from the maximum, one stiff pass can cost more than a whole fit.
    pub fn evaluate_trial(
        &mut self,
        model: &Model,
        working: &[f64],
        starts: Starts,
        largest_fall: f64,
    ) -> Result<Option<Evaluation>> {
        if model.layout.dimension == 0 {
            return without_effects::evaluate(model, working).map(Some);
        }
        let classes = &model.layout.classes;
        let views: Vec<_> = (0..classes.count).map(|class| classes.view(class, working)).collect();
        let priors =
            views.iter().map(|view| Prior::required(&model.layout, view)).collect::<Result<Vec<_>>>()?;
        let slopes = views.iter().map(|view| model.slopes(view)).collect::<Result<Vec<_>>>()?;
        let is_pilot = std::mem::take(&mut self.is_pilot);
        if !is_pilot {
            self.shared.set_coarse(false);
        }
        self.shared.hermite_order = model.hermite_order();
        let runs = if is_pilot || matches!(starts, Starts::Differencing(_)) { 1 } else { 2 };
        let pass = |class: usize| ClassPass {
            model,
            prior: &priors[class],
            slopes: slopes[class].as_ref(),
            class,
            working: &views[class],
            has_stayed: starts.earlier().is_some_and(|earlier| earlier.working == working),
            starts,
            runs,
            epoch: self.epoch,
            seed: self.seed.child(self.epoch),
            shared: &self.shared,
        };
        let all_classes = AllClassesPass { passes: (0..classes.count).map(pass).collect(), working };
        let is_parallel = model.problem.capabilities.is_parallel;
        // Small tasks balance the threads; a solver that runs alone wants many subjects in each call.
        let size = match self.efforts.iter().filter_map(Effort::points).max() {
            _ if !is_parallel => model.width().min(LONE_TASK),
            points if points >= Some(LONG_RUN) || model.solved_equations().is_some() => 1,
            _ if model.problem.has_groups() => (self.efforts.len() / (4 * TASKS)).clamp(1, LARGEST_TASK),
            _ => (self.efforts.len() / TASKS).clamp(SMALLEST_TASK, LARGEST_TASK).next_power_of_two(),
        };
        // A step of the mode finder costs much the same for a few lanes as for dozens, so where tasks are
        // small the modes are found first, in larger ones.
        let (mut known, count) = (Modes::new(), self.efforts.len());
        if model.solved_equations().is_some()
            || (is_parallel && size < LARGEST_TASK && !model.problem.has_groups())
        {
            let size = count.div_ceil(count.div_ceil(LARGEST_TASK).next_multiple_of(2));
            let mut firsts: Vec<usize> = (0..count).step_by(size).collect();
            let search = |first: &mut usize| {
                all_classes.modes(*first..count.min(*first + size), &mut Scratch::default())
            };
            known.resize(classes.count, Vec::new());
            for found in map_each(&mut firsts, is_parallel, search)? {
                known.iter_mut().zip(found).for_each(|(all, modes)| all.extend(modes));
            }
        }
        if largest_fall.is_finite() && laplace_fall(&known, starts) > largest_fall {
            return Ok(None);
        }
        let mut chunks: Vec<(usize, &mut [Effort])> = self.efforts.chunks_mut(size).enumerate().collect();
        let integrals = map_each(&mut chunks, is_parallel, |(chunk, efforts)| {
            all_classes.integrate(*chunk * size, efforts, &known)
        })?;
        Evaluation::new(model, working, integrals.into_iter().flatten().collect()).map(Some)
    }
}

fn least_effort(model: &Model) -> Effort {
    let effort = Effort::new(model.layout.dimension, model.code.is_linear);
    if model.is_deeply_nested() { effort.preferring_hermite() } else { effort }
}

/// How far Laplace's approximation at the `known` modes lies below that of the earlier pass. Zero with classes.
fn laplace_fall(known: &Modes, starts: Starts) -> f64 {
    let ([modes], Some(earlier)) = (&known[..], starts.earlier()) else { return 0.0 };
    let fall =
        |(now, then): (&Vec<Mode>, &Integral)| Some(then.modes.first()?.log_mass() - now.first()?.log_mass());
    modes.iter().zip(&earlier.integrals).filter_map(fall).sum()
}
