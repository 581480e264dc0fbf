//! The totals of a pass over the subjects, and their numerical error.

use super::Integral;
use super::surrogate::SurrogateState;
use crate::dynamics::Equations;
use crate::estimate::LogLikelihood;
use crate::information::{Noise, ScoreVisitor, Sums};
use crate::linalg::{Matrix, dot, packed, triangle};
use crate::mixed::model::Model;
use crate::mixed::parameters::{Free, Prior, multiplier};
use crate::mixed::specification::Penalty;
use crate::transform::Transform;
use crate::{Error, Result};
use std::sync::LazyLock;

/// Up to this many locals are held on the stack, in a function that is called too often to allocate.
const FEW_LOCALS: usize = 16;

/// At most about this share of a surrogate's error in the log-density is left in the integral's logarithm.
const SURROGATE_BIAS: f64 = 0.2;

/// A standard error beyond this on a transformed scale rests on a curvature that is lost in the error of a solver's
/// steps. Following such a ridge gains about a hundredth in the log-likelihood, and tripled the time of a stiff fit.
const LARGEST_ERROR: f64 = 10.0;

/// So does one beyond this, if the parameters' own curvatures cancel to this share along the ridge.
const LARGE_ERROR: f64 = 2.0;
const CANCELLATION: f64 = 0.01;

/// All subjects' integrals at one value of the parameters, on the working scale.
#[derive(Debug, Clone)]
pub struct Evaluation {
    pub working: Vec<f64>,
    /// With any penalty, as are the `sums`.
    pub log_likelihood: f64,
    /// The log-likelihood's standard error, from the integration rules and from rounding.
    pub log_likelihood_error: f64,
    pub sums: Sums,
    /// The data's own sums, where a penalty has been added to those above.
    pub unpenalised: Option<Sums>,
    /// A column per subject.
    pub scores: Matrix,
    /// The posterior probabilities of the classes, a column per subject.
    pub probabilities: Matrix,
    /// Each subject's log-likelihood.
    pub log_likelihoods: Vec<f64>,
    /// Empty if the subjects have no latent variables.
    pub integrals: Vec<Integral>,
}

impl Evaluation {
    pub(super) fn new(model: &Model, working: &[f64], integrals: Vec<Integral>) -> Result<Self> {
        let (layout, count) = (&model.layout, model.layout.free.len());
        let (mut scores, mut observed) = (Matrix::zeros(count, integrals.len()), vec![0.0; triangle(count)]);
        for Integral { subject, value, .. } in &integrals {
            layout.spread(model.problem, *subject, &value.score, scores.column_mut(*subject));
            layout.add_spread(model.problem, *subject, &value.information, &mut observed);
        }
        let of =
            |class: usize, subject: usize| integrals[subject].classes.get(class).map_or(1.0, |pair| pair.0);
        let probabilities = Matrix::from_fn(layout.classes.count, integrals.len(), of);
        let log_likelihoods = integrals.iter().map(|integral| integral.value.log_likelihood).collect();
        let exact = Self::from_sums(model, working, log_likelihoods, probabilities, scores, &observed)?;
        let errors = integrals.iter().filter_map(|integral| integral.error.as_ref());
        let variance: f64 = errors.map(|error| error.log_likelihood.powi(2)).sum();
        Ok(Self {
            log_likelihood_error: exact.log_likelihood_error.hypot(variance.sqrt()),
            integrals,
            ..exact
        })
    }

    pub(super) fn from_sums(
        model: &Model,
        working: &[f64],
        log_likelihoods: Vec<f64>,
        probabilities: Matrix,
        scores: Matrix,
        observed: &[f64],
    ) -> Result<Self> {
        let sums = Sums::new(&scores, None, Matrix::from_packed(scores.rows(), observed));
        if !sums.is_finite() {
            return Err(Error::Parameters("The information overflows at these values.".into()));
        }
        // Each row's rounding, and what the choice of a solver's steps changes from one point to the next.
        let rounding = model.problem.basis.as_ref().map_or(0.0, |basis| basis.rounding);
        let jitter = f64::from(model.solved_equations().is_some() || model.has_inexact_groups())
            * model.solver_options.tolerance;
        Ok(Self {
            working: working.to_vec(),
            log_likelihood: log_likelihoods.iter().sum(),
            log_likelihood_error: rounding.hypot(jitter) * (model.table.observed.len() as f64).sqrt(),
            sums,
            unpenalised: None,
            scores,
            probabilities,
            log_likelihoods,
            integrals: Vec::new(),
        })
    }

    /// Adds a `penalty` to the data's log-likelihood and sums, in place of any earlier one.
    pub fn penalise(&mut self, penalty: &Penalty) {
        self.sums = self.unpenalised.get_or_insert_with(|| self.sums.clone()).clone();
        self.sums.add(&penalty.sums);
        self.log_likelihood = self.log_likelihoods.iter().sum::<f64>() + penalty.value;
    }

    /// A subject's integral. Without latent variables that is one exact node.
    pub fn integral(&self, subject: usize) -> &Integral {
        static POINT: LazyLock<Integral> =
            LazyLock::new(|| Integral { nodes: 1, ..Integral::empty(0, Vec::new()) });
        self.integrals.get(subject).unwrap_or(&POINT)
    }

    /// For each free parameter, the missing information times the estimate's variance: how much Louis'
    /// formula magnifies a relative error of integration.
    pub fn cancellations(&self, model: &Model, covariance: &Matrix) -> Vec<f64> {
        if model.layout.dimension == 0 {
            return vec![1.0; model.layout.free.len()];
        }
        let ratio = |(k, free): (usize, &Free)| {
            let missing = |Integral { subject, value, .. }: &Integral| {
                value.missing[free.local] * multiplier(model.problem, free.covariate, *subject).powi(2)
            };
            covariance[(k, k)] * self.integrals.iter().map(missing).sum::<f64>()
        };
        model.layout.free.iter().enumerate().map(ratio).collect()
    }

    /// The largest of [`Evaluation::cancellations`].
    pub fn cancellation(&self, model: &Model, covariance: &Matrix) -> f64 {
        self.cancellations(model, covariance).into_iter().fold(1.0, f64::max)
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
        let moments = (0..self.integrals.len()).map(|subject| self.likeliest(subject)).map(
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

    /// This evaluation with its derivatives replaced by a weighted mean of those of nearby `parts`, as at a
    /// kink. It has no penalty.
    pub fn blended(&self, model: &Model, parts: &[Self], weights: &[f64]) -> Result<Self> {
        let (mut scores, mut observed) = (self.scores.scaled(0.0), self.sums.observed.scaled(0.0));
        for (part, &weight) in parts.iter().zip(weights) {
            scores.add_scaled(weight, &part.scores);
            observed.add_scaled(weight, &part.unpenalised.as_ref().unwrap_or(&part.sums).observed);
        }

        let blend = Self::from_sums(
            model,
            &self.working,
            self.log_likelihoods.clone(),
            self.probabilities.clone(),
            scores,
            &observed.to_packed(),
        )?;
        Ok(Self {
            log_likelihood_error: self.log_likelihood_error,
            integrals: self.integrals.clone(),
            ..blend
        })
    }

    /// This evaluation with the mean of its own observed information and a `replicate`'s. It has no penalty.
    pub fn with_mean_information(&self, model: &Model, replicate: &Self) -> Result<Self> {
        let mut integrals = self.integrals.clone();
        integrals
            .iter_mut()
            .zip(&replicate.integrals)
            .for_each(|(own, other)| own.average_information(other));
        Self::new(model, &self.working, integrals)
    }

    /// The surrogates that the integrals took for the solver.
    fn surrogates(&self) -> impl Iterator<Item = &SurrogateState> {
        let parts = self.integrals.iter().flat_map(Integral::by_class);
        parts
            .filter_map(|(_, part)| part.surrogate.as_deref())
            .filter(|surrogate| surrogate.node_cost.is_some())
    }

    pub fn has_surrogates(&self) -> bool {
        self.surrogates().next().is_some()
    }

    /// For comparison with another pass, whose surrogates may have other centres.
    pub fn log_likelihood(&self) -> LogLikelihood {
        let squares: f64 = self.surrogates().map(|surrogate| surrogate.error.powi(2)).sum();
        let error = self
            .has_known_error()
            .then_some(self.log_likelihood_error.hypot(SURROGATE_BIAS * squares.sqrt()));
        LogLikelihood { value: self.log_likelihood, error, subjects: self.sums.subjects }
    }

    /// False for a pilot pass, which runs each rule only once.
    pub fn has_known_error(&self) -> bool {
        self.integrals.iter().all(Integral::has_known_error)
    }

    pub fn noise<'a>(&'a self, model: &'a Model<'a>) -> impl Noise + 'a {
        IntegrationNoise { model, evaluation: self }
    }
}

/// The error of integration, with each subject as one independent source.
struct IntegrationNoise<'a> {
    model: &'a Model<'a>,
    evaluation: &'a Evaluation,
}

impl Noise for IntegrationNoise<'_> {
    fn has_resolution(&self) -> bool {
        self.model.solved_equations().is_some_and(Equations::is_stepped)
    }

    fn resolution(&self, direction: &[f64]) -> f64 {
        let Model { program, .. } = self.model;
        let is_transformed = |free: &Free| {
            program
                .problem
                .specification
                .transform(free.slot)
                .is_some_and(|scale| scale != Transform::Identity)
        };
        if !self.has_resolution() {
            return 0.0;
        }
        let moves = program.layout.free.iter().zip(direction).filter(|(free, _)| is_transformed(free));
        let length: f64 = moves.map(|(_, change)| change * change).sum();
        let observed = &self.evaluation.sums.observed;
        let gross: f64 =
            direction.iter().enumerate().map(|(k, change)| change * change * observed[(k, k)].abs()).sum();
        (CANCELLATION * gross).min(length / LARGE_ERROR.powi(2)).max(length / LARGEST_ERROR.powi(2))
    }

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
