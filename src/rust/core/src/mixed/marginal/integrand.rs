//! One subject's complete likelihood and its derivatives, summed over weighted points.
//!
//! Fisher's identity gives the score as the conditional mean of the complete score. Louis' formula
//! gives the information as the mean complete information less that score's conditional variance.

use crate::expr::{Registers, Subjects};
use crate::integrate::{Detail, Frame, Integrand, Mode, Rule, Tally};
use crate::linalg::{Matrix, add_scaled, lower_pairs, packed, triangle};
use crate::mixed::model::{Model, Slopes};
use crate::mixed::parameters::Prior;
use crate::simd::{self, Lanes, vectorised};
use crate::{Error, Result};
use std::ops::Range;

/// Derivatives above this would overflow when they are squared.
pub const LARGEST_DERIVATIVE: f64 = 1e150;

/// Runs whose log-likelihoods lie further than this from their mean tell nothing of their bias.
const SMALL_DISAGREEMENT: f64 = 0.5;

/// The leaders' scores are differenced over this many standard deviations to each side of a mode.
const PROBE: f64 = 0.2;

/// A subject's log-likelihood and its derivatives by the locals.
#[derive(Debug, Clone, Default)]
pub struct Moments {
    pub log_likelihood: f64,
    pub score: Vec<f64>,
    /// Packed.
    pub information: Vec<f64>,
    /// The conditional variance of each complete score: what Louis' formula takes off the diagonal.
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

/// Buffers that outlive a subject.
#[derive(Debug, Default)]
pub struct Scratch {
    pub registers: Registers,
    variables: Lanes,
    deviations: Lanes,
    out: Lanes,
    scores: Lanes,
    log_densities: Vec<f64>,
}

/// Its sums are the packed products of the complete scores and a final 1, then the packed second
/// derivatives by the variable locals.
pub struct SubjectIntegrand<'a> {
    model: &'a Model<'a>,
    pub prior: &'a Prior,
    subject: usize,
    /// The graph's variables, with the latent ones at their means.
    base: Vec<f64>,
    slopes: Option<&'a Slopes<'a>>,
    pub rates: Vec<f64>,
    scratch: &'a mut Scratch,
    nodes: usize,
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
        Self { model, prior, subject, base, slopes: None, rates: Vec::new(), scratch, nodes: 0 }
    }

    /// With `slopes`, the rows are not differentiated by the riders.
    pub fn sparing_riders(self, slopes: Option<&'a Slopes<'a>>) -> Self {
        Self { slopes, ..self }
    }

    /// Sets the steering's rates, in the order of [`crate::mixed::parameters::Layout::steered_locals`].
    pub fn steer(&mut self, rates: Vec<f64>) {
        self.model.layout.steering.set(&rates, &mut self.base);
        self.rates = rates;
    }

    /// Steers at the rates at which a `mode` moves. Those of the mean would be noisy, and far off wherever
    /// weight passes from one mode to another.
    pub fn follow(&mut self, mode: &Mode, working: &[f64]) -> Result<()> {
        let (layout, dimension) = (&self.model.layout, self.dimension());
        if layout.steering.leaders.is_empty() {
            return Ok(());
        }
        let (frame, mut z) =
            (Frame::new(&mode.location, &mode.factor), Lanes::zeros(dimension, 2 * dimension));
        (0..dimension).for_each(|axis| z[axis][2 * axis..][..2].copy_from_slice(&[PROBE, -PROBE]));
        self.steer(Vec::new());
        self.evaluate(&frame, &z, 0..2 * dimension, Detail::Quantities)?;
        let to_effects = layout.latent_to_effects(working).times(&frame.root);
        let moves = |leader: usize| {
            let scores = &self.scratch.out[1 + leader - layout.prior_locals()];
            let slopes: Vec<f64> =
                scores.chunks_exact(2).map(|own| (own[0] - own[1]) / (2.0 * PROBE)).collect();
            to_effects.apply(&slopes)
        };
        let moves: Vec<Vec<f64>> = layout.leading_locals().map(moves).collect();
        let rates =
            layout.steering.followers.iter().flat_map(|&effect| moves.iter().map(move |own| own[effect]));
        // Any rates give the same integrals.
        self.steer(rates.map(|rate| if rate.is_finite() { rate } else { 0.0 }).collect());
        Ok(())
    }

    /// The chain rule, for the locals that move others: to a score, its packed information, and the packed
    /// covariance of its complete form.
    fn pass_on(&self, score: &mut [f64], [information, missing]: [&mut [f64]; 2]) {
        let layout = &self.model.layout;
        let (first, hosts) =
            (layout.prior_locals(), || self.slopes.iter().flat_map(|own| own.hosts(self.subject)));
        let riders = hosts().flat_map(|(host, (slopes, _))| {
            (first..).zip(slopes).map(move |(own, &slope)| ((host, own), slope))
        });
        let leaders = layout.steered_locals().zip(self.rates.iter().map(|rate| -rate));
        for ((moved, own), slope) in riders.chain(leaders).filter(|&(_, slope)| slope != 0.0) {
            score[own] += slope * score[moved];
            for matrix in [&mut *information, &mut *missing] {
                matrix[packed(own, own)] +=
                    slope * (2.0 * matrix[packed(own, moved)] + slope * matrix[packed(moved, moved)]);
                for other in (0..score.len()).filter(|&other| other != own) {
                    matrix[packed(own, other)] += slope * matrix[packed(moved, other)];
                }
            }
        }
        for (host, (slopes, bends)) in hosts() {
            for ((k, l), bend) in lower_pairs(slopes.len()).zip(bends) {
                information[packed(first + k, first + l)] -= bend * score[host];
            }
        }
    }

    /// The number of points evaluated so far.
    pub fn nodes(&self) -> usize {
        self.nodes
    }

    pub fn moments(&self, tally: &Tally) -> Moments {
        let layout = &self.model.layout;
        let (locals, first) = (layout.locals(), layout.prior_locals());
        let mass = tally.sums[packed(locals, locals)];
        let mut score: Vec<f64> = (0..locals).map(|i| tally.sums[packed(locals, i)] / mass).collect();
        let mut missing: Vec<f64> =
            lower_pairs(locals).map(|(i, j)| tally.sums[packed(i, j)] / mass - score[i] * score[j]).collect();
        let complete = |(i, j): (usize, usize)| {
            if i < first {
                self.prior.curvature(layout, (i, j), 1.0, |local| score[local])
            } else if j >= first {
                -tally.sums[triangle(locals + 1) + packed(i - first, j - first)] / mass
            } else {
                0.0
            }
        };
        let mut information: Vec<f64> =
            lower_pairs(locals).zip(&missing).map(|(pair, missing)| complete(pair) - missing).collect();
        self.pass_on(&mut score, [&mut information, &mut missing]);
        let missing = (0..locals).map(|i| missing[packed(i, i)]).collect();
        Moments { log_likelihood: tally.shift + mass.ln(), score, information, missing }
    }

    /// The mean of two independent tallies, and half their difference; or the value of a single one.
    pub fn combine(&self, tallies: Vec<Tally>, rule: Rule) -> (Moments, Option<Moments>) {
        let [first, second] = match <[Tally; 2]>::try_from(tallies) {
            Ok(pair) => pair,
            Err(single) => return (self.moments(&single[0]), None),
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
            // A ratio of sampled sums is biased, which would add up over subjects. Each run has twice the bias.
            let mut bias = value.clone();
            [a, b].iter().for_each(|run| bias.add_scaled(-0.5, run));
            if bias.is_finite() && error.log_likelihood.abs() < SMALL_DISAGREEMENT {
                value.add_scaled(1.0, &bias);
            }
        }
        (value, Some(error))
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
        let code = &self.model.code;
        let by_locals = self.slopes.map_or(&code.by_locals, |slopes| &slopes.offsets.by_others);
        let tape = if detail == Detail::Density { &code.value } else { by_locals };
        let (count, dimension, base) = (lanes.len(), self.dimension(), &self.base);
        let Scratch { registers, variables, deviations, out, scores, log_densities, .. } = &mut *self.scratch;
        self.nodes += count;
        variables.reshape(base.len(), count);
        deviations.reshape(dimension, count);
        scores.reshape(self.model.layout.locals() + 1, count);
        log_densities.resize(count, 0.0);
        vectorised(
            #[inline(always)]
            || {
                frame.place(z, lanes, variables);
                (dimension..base.len()).for_each(|row| variables[row].fill(base[row]));
                for a in 0..dimension {
                    deviations[a]
                        .iter_mut()
                        .zip(&variables[a])
                        .for_each(|(deviation, x)| *deviation = x - base[a]);
                }
            },
        );
        self.model.run(tape, Subjects::One(self.subject), variables, registers, out)?;
        vectorised(
            #[inline(always)]
            || {
                // Where the model is undefined the point has no weight.
                for (density, &value) in log_densities.iter_mut().zip(&out[0]) {
                    *density = if value < f64::INFINITY { value } else { f64::NEG_INFINITY };
                }
                self.prior.evaluate(deviations, scores, log_densities);
            },
        );
        Ok(log_densities)
    }

    fn accumulate(&mut self, weights: &mut [f64], sums: &mut [f64]) {
        let layout = &self.model.layout;
        let Scratch { out, scores, .. } = &mut *self.scratch;
        let (first, count) = (layout.prior_locals(), layout.variable_locals.len());
        vectorised(
            #[inline(always)]
            || {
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
            },
        );
        let (products, second) = sums.split_at_mut(triangle(scores.rows()));
        simd::add_products(products, scores, scores.rows(), weights);
        second.iter_mut().enumerate().for_each(|(k, sum)| *sum += simd::dot(weights, &out[1 + count + k]));
    }
}
