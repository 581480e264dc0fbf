//! Each subject's likelihood, score and information at given parameters, by integrating over its
//! latent variables.
//!
//! Every inexact rule is randomised and run twice. Half the difference is a draw of the error of the
//! mean, so the reported error is an estimate, not a bound, and effort goes where the error is.

mod effort;
mod integrand;
pub mod modes;
mod search;

pub use integrand::{LARGEST_DERIVATIVE, Moments};

use crate::estimate::Height;
use crate::information::{Noise, ScoreVisitor, Sums};
use crate::integrate::{Effort, Integrand, Mode, Rule, Shared, Workspace};
use crate::linalg::{Matrix, dot, packed, triangle};
use crate::mixed::model::Model;
use crate::mixed::parameters::Prior;
use crate::runtime::{Seed, map_each};
use crate::{Error, Result};
use integrand::{Scratch, SubjectIntegrand};

#[derive(Debug, Clone)]
pub struct Integral {
    pub subject: usize,
    pub value: Moments,
    /// A draw of the error of `value`; none for an exact rule or a scouting pass.
    pub error: Option<Moments>,
    /// The heaviest first.
    pub modes: Vec<Mode>,
    pub rule: Rule,
    pub nodes: usize,
}

/// Where the search for a subject's modes begins.
#[derive(Clone, Copy)]
pub enum Starts<'a> {
    /// All around the prior, and from these latent variables (a column per subject) if given.
    Everywhere(Option<&'a Matrix>),
    /// From the modes found at nearby parameters.
    From(&'a Evaluation),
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
    shared: Shared,
}

/// All subjects' integrals at one value of the parameters, on the working scale.
#[derive(Debug, Clone)]
pub struct Evaluation {
    pub working: Vec<f64>,
    pub log_likelihood: f64,
    /// Its standard error.
    pub log_likelihood_error: f64,
    pub sums: Sums,
    /// A column per subject.
    pub scores: Matrix,
    pub integrals: Vec<Integral>,
}

impl Integrator {
    pub fn new(model: &Model, seed: Seed) -> Self {
        let efforts =
            vec![Effort::new(model.layout.dimension, model.code.is_linear); model.problem.subjects()];
        Self { efforts, seed, epoch: 0, is_scouting: false, shared: Shared::default() }
    }

    /// Makes the next pass half as dear, and leaves its error unknown.
    pub fn scout(&mut self) {
        self.is_scouting = true;
    }

    /// Fails with [`Error::NotFinite`] or [`Error::Parameters`] where the likelihood is not defined.
    pub fn evaluate(&mut self, model: &Model, working: &[f64], starts: Starts) -> Result<Evaluation> {
        let prior = Prior::required(&model.layout, working)?;
        let runs = if std::mem::take(&mut self.is_scouting) { 1 } else { 2 };
        let (seed, shared) = (self.seed.child(self.epoch), &self.shared);
        let is_parallel = model.problem.capabilities.is_parallel;
        // Small tasks balance the threads; a solver that runs alone wants many subjects in each call.
        let size = if is_parallel { (self.efforts.len() / 16).clamp(3, 32).next_power_of_two() } else { 128 };
        let mut chunks: Vec<(usize, &mut [Effort])> = self.efforts.chunks_mut(size).enumerate().collect();
        let integrals = map_each(&mut chunks, is_parallel, |(chunk, efforts)| {
            let (mut scratch, mut workspace) = (Scratch::default(), Workspace::default());
            let subjects: Vec<usize> = (*chunk * size..).take(efforts.len()).collect();
            let modes =
                search::modes(model, &prior, working, &subjects, starts, seed, &mut scratch.registers)?;
            let integrate = |((effort, modes), &subject): ((&mut Effort, Vec<Mode>), &usize)| {
                let mut integrand = SubjectIntegrand::new(model, &prior, working, subject, &mut scratch);
                let seeds = [0, 1].map(|run| seed.child(subject).child(run));
                let tallies =
                    effort.integrate(&mut integrand, &modes, &seeds[..runs], (shared, &mut workspace))?;
                let (value, error) = integrand.combine(tallies);
                if !value.is_finite() {
                    return Err(integrand.not_finite());
                }
                let error = error.map(|error| if error.is_finite() { error } else { value.clone() });
                Ok(Integral { subject, value, error, modes, rule: effort.rule, nodes: integrand.nodes() })
            };
            efforts.iter_mut().zip(modes).zip(&subjects).map(integrate).collect::<Result<Vec<_>>>()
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
        let sums = Sums::new(&scores, None, Matrix::from_packed(count, &observed));
        if !sums.is_finite() {
            return Err(Error::Parameters("The information overflows at these values.".into()));
        }
        let errors = integrals.iter().filter_map(|integral| integral.error.as_ref());
        Ok(Self {
            working: working.to_vec(),
            log_likelihood: integrals.iter().map(|integral| integral.value.log_likelihood).sum(),
            log_likelihood_error: errors.map(|error| error.log_likelihood.powi(2)).sum::<f64>().sqrt(),
            sums,
            scores,
            integrals,
        })
    }

    /// The score information without the bias of squaring noisy scores. Taking out the square of
    /// half the difference leaves the product of the two independent runs.
    pub fn unbiased_score_information(&self, model: &Model) -> Matrix {
        let (noise, mut information) = (self.noise(model), self.sums.score.clone());
        for source in 0..noise.sources() {
            noise.score_errors(source, &mut |_, _, error| information.add_outer(-1.0, error));
        }
        information
    }

    pub fn height(&self) -> Height {
        let error = self.is_checked().then_some(self.log_likelihood_error);
        Height { value: self.log_likelihood, error, subjects: self.sums.subjects }
    }

    /// Whether the error is known: true unless this comes from scouting.
    pub fn is_checked(&self) -> bool {
        self.integrals.iter().all(|integral| integral.rule == Rule::Exact || integral.error.is_some())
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
        let Some(error) = &self.evaluation.integrals[subject].error else { return };
        let mut global = vec![0.0; self.model.layout.free.len()];
        self.model.layout.spread(self.model.problem, subject, &error.score, &mut global);
        visit(1.0, self.evaluation.scores.column(subject), &global);
    }

    fn observed_error(&self, subject: usize, left: &[f64], right: &[f64]) -> f64 {
        let Some(error) = &self.evaluation.integrals[subject].error else { return 0.0 };
        let count = error.score.len();
        let mut locals = vec![0.0; 2 * count];
        let (first, second) = locals.split_at_mut(count);
        self.model.layout.gather(self.model.problem, subject, left, first);
        self.model.layout.gather(self.model.problem, subject, right, second);
        let row = |i: usize| {
            let entries = &error.information[packed(i, 0)..=packed(i, i)];
            first[i] * dot(entries, &second[..=i]) + second[i] * dot(&entries[..i], &first[..i])
        };
        (0..count).map(row).sum()
    }
}
