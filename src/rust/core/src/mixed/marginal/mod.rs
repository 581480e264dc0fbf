//! Each subject's likelihood, score and information at given parameters, by integrating over its
//! latent variables.
//!
//! Every inexact rule is randomised and run twice. Half the difference is a draw of the error of the
//! mean, so the reported error is an estimate, not a bound, and effort goes where the error is.

mod classes;
mod correction;
mod effort;
pub mod flat;
mod groups;
mod inheritance;
pub(super) mod integrand;
mod legacy;
pub mod modes;
mod search;
mod steering;
mod subject;
mod transport;

pub use classes::is_degenerate;
pub use groups::group_effects;
pub use integrand::LARGEST_DERIVATIVE;
pub use legacy::Bequest;

use crate::estimate::Height;
use crate::information::{Noise, ScoreVisitor, Sums};
use crate::integrate::{Effort, Rule, Shared};
use crate::linalg::{Matrix, dot, packed, triangle};
use crate::mixed::model::Model;
use crate::mixed::parameters::{Free, Prior, multiplier};
use crate::runtime::{Seed, map_each};
use crate::{Error, Result};
use classes::{Modes, Sweep};
use inheritance::Inheritance;
use integrand::Scratch;
use std::sync::LazyLock;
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

/// So many of a subject's locals are held on the stack, where they are wanted too often to allocate.
const FEW_LOCALS: usize = 16;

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
    Beside(&'a Evaluation),
}

impl<'a> Starts<'a> {
    fn earlier(self) -> Option<&'a Evaluation> {
        match self {
            Self::Everywhere(_) => None,
            Self::From(earlier) | Self::Around(earlier) | Self::Beside(earlier) => Some(earlier),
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
    is_scouting: bool,
    /// The subjects whose grids were refined by the last rise in effort, if it changed nothing else.
    refined: Vec<usize>,
    inheritance: Option<Inheritance>,
    shared: Shared,
}

/// All subjects' integrals at one value of the parameters, on the working scale.
#[derive(Debug, Clone)]
pub struct Evaluation {
    pub working: Vec<f64>,
    pub log_likelihood: f64,
    /// Its standard error, from the rules and from rounding.
    pub log_likelihood_error: f64,
    pub sums: Sums,
    /// Both have a column per subject; the second has a row per class.
    pub scores: Matrix,
    pub probabilities: Matrix,
    /// Each subject's log-likelihood.
    pub heights: Vec<f64>,
    /// Empty if the subjects have no latent variables.
    pub integrals: Vec<Integral>,
}

impl Integrator {
    pub fn new(model: &Model, seed: Seed) -> Self {
        let efforts =
            vec![Effort::new(model.layout.dimension, model.code.is_linear); model.problem.subjects()];
        Self {
            efforts,
            seed,
            epoch: 0,
            is_scouting: false,
            refined: Vec::new(),
            inheritance: None,
            shared: Shared::new(seed.branch("points")),
        }
    }

    /// For the same model in other latent variables. Sampling keeps its effort.
    pub fn begin_again(&mut self, model: &Model) {
        self.inheritance = None;
        if model.code.is_linear || !self.is_sampling() {
            *self = Self::new(model, self.seed);
        }
    }

    /// Makes the next pass half as dear, and leaves its error unknown. A sketch is cheaper still.
    pub fn scout(&mut self, is_sketch: bool) {
        // Sampling begins with so few points that it can afford both runs.
        self.is_scouting = !self.is_sampling();
        self.shared.set_sketching(is_sketch);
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
    pub fn mend(&mut self, model: &Model, earlier: &Evaluation) -> Result<Option<Evaluation>> {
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
        let slopes =
            |own: &[f64]| model.code.offsets.as_ref().map_or(Ok(None), |offsets| offsets.at(model, own));
        let slopes = views.iter().map(|own| slopes(own)).collect::<Result<Vec<_>>>()?;
        let runs = if std::mem::take(&mut self.is_scouting) { 1 } else { 2 };
        if runs > 1 {
            self.shared.set_sketching(false);
        }
        let bearable_tilt = self.bearable_tilt();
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
            bearable_tilt,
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

impl Evaluation {
    fn new(model: &Model, working: &[f64], integrals: Vec<Integral>) -> Result<Self> {
        let (layout, count) = (&model.layout, model.layout.free.len());
        let (mut scores, mut observed) = (Matrix::zeros(count, integrals.len()), vec![0.0; triangle(count)]);
        for Integral { subject, value, .. } in &integrals {
            layout.spread(model.problem, *subject, &value.score, scores.column_mut(*subject));
            layout.add_spread(model.problem, *subject, &value.information, &mut observed);
        }
        let of =
            |class: usize, subject: usize| integrals[subject].classes.get(class).map_or(1.0, |own| own.0);
        let probabilities = Matrix::from_fn(layout.classes.count, integrals.len(), of);
        let heights = integrals.iter().map(|integral| integral.value.log_likelihood).collect();
        let exact = Self::from_sums(model, working, (heights, probabilities), (scores, &observed))?;
        let errors = integrals.iter().filter_map(|integral| integral.error.as_ref());
        let variance: f64 = errors.map(|error| error.log_likelihood.powi(2)).sum();
        Ok(Self {
            log_likelihood_error: exact.log_likelihood_error.hypot(variance.sqrt()),
            integrals,
            ..exact
        })
    }

    fn from_sums(
        model: &Model,
        working: &[f64],
        (heights, probabilities): (Vec<f64>, Matrix),
        (scores, observed): (Matrix, &[f64]),
    ) -> Result<Self> {
        let sums = Sums::new(&scores, None, Matrix::from_packed(scores.rows(), observed));
        if !sums.is_finite() {
            return Err(Error::Parameters("The information overflows at these values.".into()));
        }
        // Each row's rounding, and what the choice of a solver's steps changes from one point to the next.
        let rounding = model.problem.basis.as_ref().map_or(0.0, |basis| basis.rounding);
        let jitter =
            f64::from(model.solved_equations().is_some() || model.has_inner_error()) * model.care.tolerance;
        Ok(Self {
            working: working.to_vec(),
            log_likelihood: heights.iter().sum(),
            log_likelihood_error: rounding.hypot(jitter) * (model.table.observed.len() as f64).sqrt(),
            sums,
            scores,
            probabilities,
            heights,
            integrals: Vec::new(),
        })
    }

    /// A subject's integral. Without latent variables that is one exact node.
    pub fn integral(&self, subject: usize) -> &Integral {
        static POINT: LazyLock<Integral> =
            LazyLock::new(|| Integral { nodes: 1, ..Integral::empty(0, Vec::new()) });
        self.integrals.get(subject).unwrap_or(&POINT)
    }

    /// How many times the information on each free entry is exceeded by the terms that it is the difference of.
    pub fn cancellations(&self, model: &Model, covariance: &Matrix) -> Vec<f64> {
        if model.layout.dimension == 0 {
            return vec![1.0; model.layout.free.len()];
        }
        let ratio = |(k, free): (usize, &Free)| {
            let own = |Integral { subject, value, .. }: &Integral| {
                value.missing[free.local] * multiplier(model.problem, free.covariate, *subject).powi(2)
            };
            covariance[(k, k)] * self.integrals.iter().map(own).sum::<f64>()
        };
        model.layout.free.iter().enumerate().map(ratio).collect()
    }

    /// The worst of those.
    pub fn cancellation(&self, model: &Model, covariance: &Matrix) -> f64 {
        self.cancellations(model, covariance).into_iter().fold(1.0, f64::max)
    }

    /// The latent variables at each subject's heaviest mode, a column each.
    pub fn heaviest_modes(&self) -> Matrix {
        Matrix::from_fn(
            self.integral(0).modes.first().map_or(0, |own| own.location.len()),
            self.heights.len(),
            |a, subject| self.integrals[subject].modes[0].location[a],
        )
    }

    /// Each subject's conditional mean and covariance of its random effects, in its most probable class.
    /// Empty if there are none.
    pub fn random_effects(&self, model: &Model) -> Result<Vec<(Vec<f64>, Matrix)>> {
        let (layout, dimension) = (&model.layout, model.layout.dimension);
        let of_class = |class: usize| {
            let working = layout.classes.view(class, &self.working);
            let prior = Prior::required(layout, &working)?;
            // The score of the latent variables' mean is the precision times their deviation.
            Ok((layout.latent_to_effects(&working).times(&prior.covariance), prior.precision))
        };
        let maps = (0..layout.classes.count).map(of_class).collect::<Result<Vec<_>>>()?;
        let moments = (0..self.integrals.len()).map(|own| self.likeliest(own)).map(
            |(class, Integral { value, .. })| {
                let (map, mut variance) = (&maps[class].0, maps[class].1.clone());
                variance.add_scaled(
                    -1.0,
                    &Matrix::from_packed(dimension, &value.information[..triangle(dimension)]),
                );
                (map.apply(&value.score[..dimension]), map.sandwich(&variance))
            },
        );
        Ok(moments.collect())
    }

    /// This evaluation with the weighted mean of the derivatives of several that lie next to it.
    pub fn blended(&self, model: &Model, parts: &[Self], weights: &[f64]) -> Result<Self> {
        let (mut scores, mut observed) = (self.scores.scaled(0.0), self.sums.observed.scaled(0.0));
        for (part, &weight) in parts.iter().zip(weights) {
            scores.add_scaled(weight, &part.scores);
            observed.add_scaled(weight, &part.sums.observed);
        }
        let subjects = (self.heights.clone(), self.probabilities.clone());
        let blend = Self::from_sums(model, &self.working, subjects, (scores, &observed.to_packed()))?;
        Ok(Self {
            log_likelihood_error: self.log_likelihood_error,
            integrals: self.integrals.clone(),
            ..blend
        })
    }

    pub fn height(&self) -> Height {
        let error = self.is_checked().then_some(self.log_likelihood_error);
        Height { value: self.log_likelihood, error, subjects: self.sums.subjects }
    }

    /// Whether the error is known: true unless this comes from scouting.
    pub fn is_checked(&self) -> bool {
        self.integrals.iter().all(Integral::is_checked)
    }

    pub fn noise<'a>(&'a self, model: &'a Model<'a>) -> impl Noise + 'a {
        IntegrationNoise { model, evaluation: self }
    }
}

/// Each subject is one source.
struct IntegrationNoise<'a> {
    model: &'a Model<'a>,
    evaluation: &'a Evaluation,
}

impl Noise for IntegrationNoise<'_> {
    fn sources(&self) -> usize {
        let integrals = &self.evaluation.integrals;
        if integrals.iter().all(|integral| integral.error.is_none()) { 0 } else { integrals.len() }
    }

    fn score_errors(&self, subject: usize, visit: &mut ScoreVisitor) {
        let Some(error) = &self.evaluation.integral(subject).error else { return };
        let mut global = vec![0.0; self.model.layout.free.len()];
        self.model.layout.spread(self.model.problem, subject, &error.score, &mut global);
        visit(1.0, self.evaluation.scores.column(subject), &global);
    }

    fn observed_error(&self, subject: usize, left: &[f64], right: &[f64]) -> f64 {
        let Some(error) = &self.evaluation.integral(subject).error else { return 0.0 };
        let count = error.score.len();
        let (mut few, mut many) = ([0.0; 2 * FEW_LOCALS], Vec::new());
        many.resize(if count > FEW_LOCALS { 2 * count } else { 0 }, 0.0);
        let (first, second) = few.get_mut(..2 * count).unwrap_or(&mut many).split_at_mut(count);
        self.model.layout.gather(self.model.problem, subject, left, first);
        self.model.layout.gather(self.model.problem, subject, right, second);
        let row = |i: usize| {
            let entries = &error.information[packed(i, 0)..=packed(i, i)];
            first[i] * dot(entries, &second[..=i]) + second[i] * dot(&entries[..i], &first[..i])
        };
        (0..count).map(row).sum()
    }
}
