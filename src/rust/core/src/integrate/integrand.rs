//! One subject's complete likelihood and its derivatives, summed over weighted points.
//!
//! Fisher's identity gives the score as the conditional mean of the complete score. Louis' formula
//! gives the information as the mean complete information less that score's conditional variance.

use crate::expr::{Registers, Subjects, Tape};
use crate::linalg::{Matrix, add_scaled, lower_pairs, packed, triangle};
use crate::mixed::model::Model;
use crate::mixed::prior::Prior;
use crate::simd::{self, Lanes, vectorised};
use crate::{Error, Result};

/// A subject's log-likelihood and its derivatives by the locals.
#[derive(Debug, Clone)]
pub struct Moments {
    pub log_likelihood: f64,
    pub score: Vec<f64>,
    /// Packed.
    pub information: Vec<f64>,
}

impl Moments {
    pub fn is_finite(&self) -> bool {
        self.log_likelihood.is_finite() && self.score.iter().chain(&self.information).all(|x| x.is_finite())
    }
}

/// Weighted sums over points. The weights are relative to `exp(shift)`.
#[derive(Debug, Clone)]
pub struct Tally {
    pub shift: f64,
    /// The packed products of the complete scores and a final 1; then the packed second derivatives
    /// by the variable locals.
    sums: Vec<f64>,
}

impl Tally {
    fn move_shift(&mut self, shift: f64) {
        let factor = (self.shift - shift).exp();
        self.sums.iter_mut().for_each(|sum| *sum *= factor);
        self.shift = shift;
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
    weights: Vec<f64>,
}

/// The points `centre + root z`.
#[derive(Debug, Clone)]
pub struct Frame {
    pub centre: Vec<f64>,
    pub root: Matrix,
}

impl Frame {
    /// The frame in which a Gaussian with this Cholesky factor of its precision is standard.
    pub fn new(centre: &[f64], precision_factor: &Matrix) -> Self {
        let mut inverse = Matrix::identity(centre.len());
        (0..centre.len()).for_each(|j| precision_factor.solve_lower(inverse.column_mut(j)));
        Self { centre: centre.to_vec(), root: inverse.transpose() }
    }

    /// Writes the points for these `lanes` of `z` to the first rows of `points`.
    #[inline(always)]
    pub fn place(&self, z: &Lanes, lanes: std::ops::Range<usize>, points: &mut Lanes) {
        for (a, &centre) in self.centre.iter().enumerate() {
            points[a].fill(centre);
            for b in a..self.centre.len() {
                add_scaled(&mut points[a], self.root[(a, b)], &z[b][lanes.clone()]);
            }
        }
    }
}

pub struct Integrand<'a> {
    model: &'a Model<'a>,
    pub prior: &'a Prior,
    subject: usize,
    /// The graph's variables, with the latent ones at their means.
    base: Vec<f64>,
    scratch: &'a mut Scratch,
    nodes: usize,
}

impl<'a> Integrand<'a> {
    pub fn new(
        model: &'a Model,
        prior: &'a Prior,
        working: &[f64],
        subject: usize,
        scratch: &'a mut Scratch,
    ) -> Self {
        let mut base = vec![0.0; model.layout.variables];
        model.layout.fill_variables(model.problem, working, subject, &mut base);
        Self { model, prior, subject, base, scratch, nodes: 0 }
    }

    pub fn dimension(&self) -> usize {
        self.model.layout.dimension
    }

    /// The most points to evaluate at once.
    pub fn width(&self) -> usize {
        self.model.width()
    }

    /// The number of points evaluated so far.
    pub fn nodes(&self) -> usize {
        self.nodes
    }

    pub fn not_finite(&self) -> Error {
        let problem = self.model.problem;
        Error::NotFinite { record: problem.record_numbers[problem.table.starts[self.subject]] }
    }

    pub fn tally(&self, shift: f64) -> Tally {
        let layout = &self.model.layout;
        Tally {
            shift,
            sums: vec![0.0; triangle(layout.locals() + 1) + triangle(layout.variable_locals.len())],
        }
    }

    /// The log-density at these `lanes` of `z` in `frame`, with the derivatives kept for [`Integrand::add`].
    pub fn evaluate(&mut self, frame: &Frame, z: &Lanes, lanes: std::ops::Range<usize>) -> Result<&[f64]> {
        self.run(&self.model.by_locals, frame, z, lanes)
    }

    /// The log-density alone.
    pub fn log_density(&mut self, frame: &Frame, z: &Lanes, lanes: std::ops::Range<usize>) -> Result<&[f64]> {
        self.run(&self.model.value, frame, z, lanes)
    }

    /// The points last evaluated, in the first rows.
    pub fn points(&self) -> &Lanes {
        &self.scratch.variables
    }

    fn run(
        &mut self,
        tape: &Tape,
        frame: &Frame,
        z: &Lanes,
        lanes: std::ops::Range<usize>,
    ) -> Result<&[f64]> {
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

    /// Adds the points last evaluated, each weighted by its density over `exp(log_divisors)`.
    pub fn add(&mut self, log_divisors: Option<&[f64]>, tally: &mut Tally) {
        let mut weights = std::mem::take(&mut self.scratch.weights);
        weights.clone_from(&self.scratch.log_densities);
        log_divisors.into_iter().for_each(|divisors| add_scaled(&mut weights, -1.0, divisors));
        let limit = tally.shift + 100.0;
        if weights.iter().fold(false, |any, &weight| any | (weight > limit)) {
            tally.move_shift(weights.iter().copied().fold(limit, f64::max));
        }
        weights.iter_mut().for_each(|weight| *weight -= tally.shift);
        simd::exp_in_place(&mut weights);
        self.add_weighted(&mut weights, tally);
        self.scratch.weights = weights;
    }

    /// Adds the points last evaluated with these very weights.
    pub fn add_weighted(&mut self, weights: &mut [f64], tally: &mut Tally) {
        let layout = &self.model.layout;
        let Scratch { out, scores, .. } = &mut *self.scratch;
        let (first, count) = (layout.prior_locals(), layout.variable_locals.len());
        vectorised(
            #[inline(always)]
            || {
                // Points with no weight, or on a removable singularity, must not spread their NaN.
                for row in 1..=count + triangle(count) {
                    for (weight, value) in weights.iter_mut().zip(&mut out[row]) {
                        let is_usable = value.abs() < 1e150;
                        (*weight, *value) = if is_usable { (*weight, *value) } else { (0.0, 0.0) };
                    }
                }
                self.prior.covariance_scores(layout, scores);
                (0..count).for_each(|k| scores[first + k].copy_from_slice(&out[1 + k]));
                scores[first + count].fill(1.0);
            },
        );
        let (products, second) = tally.sums.split_at_mut(triangle(scores.rows()));
        simd::add_products(products, scores, scores.rows(), weights);
        second.iter_mut().enumerate().for_each(|(k, sum)| *sum += simd::dot(weights, &out[1 + count + k]));
    }

    pub fn moments(&self, tally: &Tally) -> Moments {
        let layout = &self.model.layout;
        let (locals, first) = (layout.locals(), layout.prior_locals());
        let mass = tally.sums[packed(locals, locals)];
        let score: Vec<f64> = (0..locals).map(|i| tally.sums[packed(locals, i)] / mass).collect();
        let information = lower_pairs(locals).map(|(i, j)| {
            let complete = if i < first {
                self.prior.curvature(layout, (i, j), 1.0, |local| score[local])
            } else if j >= first {
                -tally.sums[triangle(locals + 1) + packed(i - first, j - first)] / mass
            } else {
                0.0
            };
            complete - (tally.sums[packed(i, j)] / mass - score[i] * score[j])
        });
        Moments { log_likelihood: tally.shift + mass.ln(), information: information.collect(), score }
    }

    /// The mean of two independent tallies, and half their difference; or the value of a single one.
    pub fn combine(&self, tallies: Vec<Tally>) -> (Moments, Option<Moments>) {
        let [mut first, mut second] = match <[Tally; 2]>::try_from(tallies) {
            Ok(pair) => pair,
            Err(single) => return (self.moments(&single[0]), None),
        };
        let (a, b) = (self.moments(&first), self.moments(&second));
        let half_difference = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| 0.5 * (a - b)).collect();
        let error = Moments {
            log_likelihood: 0.5 * (a.log_likelihood - b.log_likelihood),
            score: half_difference(&a.score, &b.score),
            information: half_difference(&a.information, &b.information),
        };
        let shift = first.shift.max(second.shift);
        first.move_shift(shift);
        second.move_shift(shift);
        add_scaled(&mut first.sums, 1.0, &second.sums);
        first.shift -= std::f64::consts::LN_2;
        (self.moments(&first), Some(error))
    }
}
