//! One subject's complete-data likelihood and its derivatives, summed over weighted points.
//!
//! Let `s` be the complete-data score, `H` the complete-data Hessian, and `E` the expectation over the latent
//! variables given the subject's data. Then the marginal likelihood has
//!
//! ```text
//!   score       = E[s]                              (Fisher's identity)
//!   information = E[-H] - (E[s s'] - E[s] E[s]')    (Louis 1982)
//! ```
//!
//! Derivatives are taken by the locals: the few quantities through which the parameters reach one subject
//! (see [`crate::mixed::parameters::Layout`]).

use super::non_centring::Shear;
use crate::dynamics::Surrogate;
use crate::expr::{Registers, Subjects, Tape};
use crate::integrate::LARGEST_DERIVATIVE;
use crate::integrate::{Detail, Frame, Integrand, Rule, WeightedSums};
use crate::linalg::{Matrix, add_scaled, lower_pairs, packed, triangle};
use crate::mixed::model::{Model, Slopes};
use crate::mixed::parameters::Prior;
use crate::simd::{self, Lanes, vectorise};
use crate::{Error, Result};
use std::ops::Range;

/// Two runs whose log-likelihoods lie further than this from their mean say nothing about their bias.
const SMALL_DISAGREEMENT: f64 = 0.5;

/// A subject's log-likelihood and its derivatives by the locals.
#[derive(Debug, Clone, Default)]
pub struct Moments {
    pub log_likelihood: f64,
    pub score: Vec<f64>,
    /// Packed.
    pub information: Vec<f64>,
    /// The missing information's diagonal: the conditional variance of each complete-data score.
    pub missing: Vec<f64>,
}

impl Moments {
    pub fn add_scaled(&mut self, factor: f64, other: &Self) {
        self.log_likelihood += factor * other.log_likelihood;
        add_scaled(&mut self.score, factor, &other.score);
        add_scaled(&mut self.information, factor, &other.information);
    }

    pub fn is_finite(&self) -> bool {
        self.log_likelihood.is_finite() && self.score.iter().chain(&self.information).all(|x| x.is_finite())
    }
}

/// What the runs of a rule give. One run gives only the `value`.
pub struct MomentsWithError {
    pub value: Moments,
    /// Half the difference of two runs, which is a draw of the error of their mean.
    pub error: Option<Moments>,
    pub first_run: Option<Moments>,
}

/// Buffers that outlive a subject.
#[derive(Debug, Default)]
pub struct Scratch {
    pub registers: Registers,
    variables: Lanes,
    deviations: Lanes,
    pub(super) out: Lanes,
    scores: Lanes,
    log_densities: Vec<f64>,
}

/// The sums are the packed products of the complete-data scores and a final 1, and then the packed second
/// derivatives by the locals that are graph variables.
pub struct SubjectIntegrand<'a> {
    pub(super) model: &'a Model<'a>,
    pub prior: &'a Prior,
    pub(super) subject: usize,
    /// The graph's variables, with the latent ones at their means.
    pub(super) base: Vec<f64>,
    /// The derivatives of the mu-referenced terms, if those are taken by the chain rule.
    pub(super) slopes: Option<&'a Slopes<'a>>,
    /// Of the partial non-centring.
    pub(super) rates: Vec<f64>,
    pub(super) shears: Vec<Shear>,
    pub(super) scratch: &'a mut Scratch,
    /// Stands in for the solver of the subject's equations.
    pub(super) surrogate: Option<Surrogate>,
    /// The number of points evaluated so far.
    pub(super) nodes: usize,
}

impl<'a> SubjectIntegrand<'a> {
    pub fn new(
        model: &'a Model,
        prior: &'a Prior,
        working: &[f64],
        subject: usize,
        scratch: &'a mut Scratch,
    ) -> Self {
        let mut base = vec![0.0; model.layout.variables];
        model.layout.fill_variables(model.problem, working, subject, &mut base);
        Self {
            model,
            prior,
            subject,
            base,
            slopes: None,
            rates: Vec::new(),
            shears: Vec::new(),
            scratch,
            surrogate: None,
            nodes: 0,
        }
    }

    /// With `slopes`, derivatives by the mu-referenced terms' coefficients follow by the chain rule after
    /// integrating.
    pub fn with_mu_offsets(self, slopes: Option<&'a Slopes<'a>>) -> Self {
        Self { slopes, ..self }
    }

    fn tape(&self, detail: Detail) -> &'a Tape {
        if detail == Detail::Density { &self.model.code.value } else { self.model.by_locals(self.slopes) }
    }

    /// Sets the graph's variables, with the latent ones at these `lanes` of `z` in `frame`.
    fn place(&mut self, frame: &Frame, z: &Lanes, lanes: Range<usize>) {
        let (base, variables) = (&self.base, &mut self.scratch.variables);
        variables.reshape(base.len(), lanes.len());
        vectorise!({
            frame.place(z, lanes, variables);
            (frame.centre.len()..base.len()).for_each(|row| variables[row].fill(base[row]));
        });
    }

    /// The solver's arguments at the points `z` in `frame`.
    pub(super) fn solver_arguments(&mut self, frame: &Frame, z: &Lanes) -> Lanes {
        self.place(frame, z, 0..z.count());
        let (Scratch { registers, variables, .. }, mut arguments) = (&mut *self.scratch, Lanes::default());
        self.model.solver_arguments(self.subject, variables, registers, &mut arguments);
        arguments
    }

    /// Applies Fisher's identity and Louis' formula.
    pub fn moments(&self, sums: &WeightedSums) -> Moments {
        let layout = &self.model.layout;
        let (locals, first) = (layout.locals(), layout.prior_locals());
        let mass = sums.sums[packed(locals, locals)];
        let mut score: Vec<f64> = (0..locals).map(|i| sums.sums[packed(locals, i)] / mass).collect();
        let mut missing: Vec<f64> =
            lower_pairs(locals).map(|(i, j)| sums.sums[packed(i, j)] / mass - score[i] * score[j]).collect();
        let complete = |(i, j): (usize, usize)| {
            if i < first {
                self.prior.curvature(layout, (i, j), 1.0, |local| score[local])
            } else if j >= first {
                -sums.sums[triangle(locals + 1) + packed(i - first, j - first)] / mass
            } else {
                0.0
            }
        };
        let mut information: Vec<f64> =
            lower_pairs(locals).zip(&missing).map(|(pair, missing)| complete(pair) - missing).collect();
        self.add_shears(|i, j| sums.sums[packed(i, j)] / mass, &mut score, &mut information);
        self.apply_chain_rule(&mut score, &mut information, &mut missing);
        let missing = (0..locals).map(|i| missing[packed(i, i)]).collect();
        Moments { log_likelihood: sums.shift + mass.ln(), score, information, missing }
    }

    /// The moments from the mean of one or two independent `estimates`.
    pub fn combine(&self, estimates: Vec<WeightedSums>, rule: Rule) -> MomentsWithError {
        let [first, second] = match <[WeightedSums; 2]>::try_from(estimates) {
            Ok(pair) => pair,
            Err(single) => {
                return MomentsWithError { value: self.moments(&single[0]), error: None, first_run: None };
            }
        };
        let (a, b) = (self.moments(&first), self.moments(&second));
        let half_difference = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| 0.5 * (a - b)).collect();
        let error = Moments {
            log_likelihood: 0.5 * (a.log_likelihood - b.log_likelihood),
            score: half_difference(&a.score, &b.score),
            information: half_difference(&a.information, &b.information),
            missing: Vec::new(),
        };
        let mut value = self.moments(&first.averaged_with(second));
        if rule == Rule::Importance {
            // A ratio of sampled sums has a bias of order 1/n, which would add up over subjects. Each run
            // alone has twice the bias, so the jackknife removes it (Quenouille 1956).
            let mut bias = value.clone();
            [&a, &b].iter().for_each(|run| bias.add_scaled(-0.5, run));
            if bias.is_finite() && error.log_likelihood.abs() < SMALL_DISAGREEMENT {
                value.add_scaled(1.0, &bias);
            }
        }
        MomentsWithError { value, error: Some(error), first_run: Some(a).filter(Moments::is_finite) }
    }
}

impl Integrand for SubjectIntegrand<'_> {
    fn dimension(&self) -> usize {
        self.model.layout.dimension
    }

    fn width(&self) -> usize {
        self.model.width()
    }

    fn envelope(&self) -> &Matrix {
        &self.prior.covariance
    }

    fn sums(&self) -> usize {
        triangle(self.model.layout.locals() + 1) + triangle(self.model.layout.variable_locals.len())
    }

    fn points(&self) -> &Lanes {
        &self.scratch.variables
    }

    fn not_finite(&self) -> Error {
        let problem = self.model.problem;
        Error::NotFinite { record: problem.record_numbers[problem.table.starts[self.subject]] }
    }

    fn evaluate(&mut self, frame: &Frame, z: &Lanes, lanes: Range<usize>, detail: Detail) -> Result<&[f64]> {
        let (tape, count, dimension) = (self.tape(detail), lanes.len(), self.dimension());
        self.place(frame, z, lanes);
        let base = &self.base;
        let Scratch { registers, variables, deviations, out, scores, log_densities, .. } = &mut *self.scratch;
        self.nodes += count;
        deviations.reshape(dimension, count);
        scores.reshape(self.model.layout.locals() + 1, count);
        log_densities.resize(count, 0.0);
        vectorise!({
            for a in 0..dimension {
                deviations[a]
                    .iter_mut()
                    .zip(&variables[a])
                    .for_each(|(deviation, x)| *deviation = x - base[a]);
            }
        });
        match &self.surrogate {
            Some(surrogate) => {
                self.model.run_surrogate(surrogate, tape, self.subject, variables, registers, out)?
            }
            None => _ = self.model.run(tape, Subjects::One(self.subject), variables, registers, out)?,
        }
        vectorise!({
            // Where the model is undefined the point has no weight.
            for (density, &value) in log_densities.iter_mut().zip(&out[0]) {
                *density = if value < f64::INFINITY { value } else { f64::NEG_INFINITY };
            }
            self.prior.evaluate(deviations, scores, log_densities);
        });
        Ok(log_densities)
    }

    fn accumulate(&mut self, weights: &mut [f64], sums: &mut [f64]) {
        let layout = &self.model.layout;
        let Scratch { out, scores, .. } = &mut *self.scratch;
        let (first, count) = (layout.prior_locals(), layout.variable_locals.len());
        vectorise!({
            // Points with no weight, or on a removable singularity, must not spread their NaN.
            for row in 1..=count + triangle(count) {
                for (weight, value) in weights.iter_mut().zip(&mut out[row]) {
                    let is_usable = value.abs() < LARGEST_DERIVATIVE;
                    (*weight, *value) = if is_usable { (*weight, *value) } else { (0.0, 0.0) };
                }
            }
            self.prior.covariance_scores(layout, scores);
            (0..count).for_each(|k| scores[first + k].copy_from_slice(&out[1 + k]));
            scores[first + count].fill(1.0);
            self.shears.iter().for_each(|shear| shear.add_to_scores(scores));
        });
        let (products, second) = sums.split_at_mut(triangle(scores.rows()));
        simd::add_products(products, scores, scores.rows(), weights);
        second.iter_mut().enumerate().for_each(|(k, sum)| *sum += simd::dot(weights, &out[1 + count + k]));
    }
}
