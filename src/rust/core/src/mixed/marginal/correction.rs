//! What a long run adds to a short one, as a function of the parameters.
//!
//! The difference of their log-likelihoods is known at one point, with two derivatives. Elsewhere it is
//! taken to be quadratic: in the natural parameters of the prior, since the points' log-weights are linear
//! in those, and in the other locals as they are.

use super::integrand::Moments;
use crate::linalg::{Matrix, add_scaled, dot, lower_pairs};
use crate::mixed::parameters::{Layout, Prior};

/// One subject's parameters: the prior, and the graph's variables with the latent ones at their means.
pub type Place<'a> = (&'a Prior, &'a [f64]);

#[derive(Debug)]
pub struct Correction {
    differences: Vec<Quadratic>,
    /// Where they were taken.
    covariance: Matrix,
    variables: Vec<f64>,
    /// The conditional variance of each complete score there.
    variances: Vec<f64>,
}

/// In coordinates that are linear in the natural parameters, and agree with the locals to first order.
#[derive(Debug)]
struct Quadratic {
    value: f64,
    slope: Vec<f64>,
    bend: Matrix,
}

/// Turns an information into the second derivatives by the natural parameters, or those into it.
fn exchanged(layout: &Layout, prior: &Prior, score: &[f64], matrix: &[f64]) -> Vec<f64> {
    let complete = |(i, j): (usize, usize)| match i < layout.prior_locals() {
        true => prior.curvature(layout, (i, j), 0.0, |local| score[local]),
        false => 0.0,
    };
    lower_pairs(score.len()).zip(matrix).map(|(pair, own)| complete(pair) - own).collect()
}

impl Correction {
    /// The first of the `differences` has the long run's own `missing`.
    pub fn new(layout: &Layout, (prior, variables): Place, differences: Vec<Moments>) -> Self {
        let quadratic = |Moments { log_likelihood, score, information, .. }| Quadratic {
            value: log_likelihood,
            bend: Matrix::from_packed(layout.locals(), &exchanged(layout, prior, &score, &information)),
            slope: score,
        };
        Self {
            variances: differences[0].missing.clone(),
            differences: differences.into_iter().map(quadratic).collect(),
            covariance: prior.covariance.clone(),
            variables: variables.to_vec(),
        }
    }

    /// The differences at another place.
    pub fn at(&self, layout: &Layout, place: Place) -> Vec<Moments> {
        let (mut offset, by_locals) = self.coordinates(layout, place);
        // Once other points carry the weight, the derivatives say less and less.
        let trust = (1.0 + self.squared_tilt(&offset)).recip();
        offset.iter_mut().for_each(|own| *own *= trust);
        let moments = |Quadratic { value, slope, bend }: &Quadratic| {
            let mut there = bend.apply(&offset);
            let log_likelihood = value + dot(slope, &offset) + 0.5 * dot(&there, &offset);
            add_scaled(&mut there, 1.0, slope);
            let score = by_locals.apply(&there);
            let information = exchanged(layout, place.0, &score, &by_locals.sandwich(bend).to_packed());
            Moments { log_likelihood, score, information, missing: Vec::new() }
        };
        self.differences.iter().map(moments).collect()
    }

    /// About the standard deviation of the change in the points' log-weights, on the way to another place.
    pub fn tilt(&self, layout: &Layout, place: Place) -> f64 {
        self.squared_tilt(&self.coordinates(layout, place).0).sqrt()
    }

    fn squared_tilt(&self, offset: &[f64]) -> f64 {
        offset.iter().zip(&self.variances).map(|(offset, variance)| offset * offset * variance.abs()).sum()
    }

    /// The coordinates of a place, and their derivatives with a row for each local.
    fn coordinates(&self, layout: &Layout, (prior, variables): Place) -> (Vec<f64>, Matrix) {
        let (dimension, entries) = (layout.dimension, &layout.covariance_locals);
        let moved = |variable: usize| variables[variable] - self.variables[variable];
        let pull = prior.precision.apply(&(0..dimension).map(moved).collect::<Vec<_>>());
        let ratio = self.covariance.times(&prior.precision);
        let shrunk = ratio.times(&self.covariance);
        let mut offset = self.covariance.apply(&pull);
        offset.extend(entries.iter().map(|&entry| self.covariance[entry] - shrunk[entry]));
        offset.extend(layout.variable_locals.iter().copied().map(moved));

        let mut by_locals = Matrix::identity(layout.locals());
        for coordinate in 0..dimension {
            (0..dimension).for_each(|mean| by_locals[(mean, coordinate)] = ratio[(coordinate, mean)]);
        }
        for (local, &entry) in (dimension..).zip(entries) {
            let cells = || {
                layout
                    .repeats(entry)
                    .flat_map(|(a, b)| [(a, b), (b, a)].into_iter().skip(usize::from(a == b)))
            };
            for c in 0..dimension {
                by_locals[(local, c)] = -cells().map(|(a, b)| ratio[(c, a)] * pull[b]).sum::<f64>();
            }
            for (coordinate, &(c, d)) in (dimension..).zip(entries) {
                by_locals[(local, coordinate)] = cells().map(|(a, b)| ratio[(c, a)] * ratio[(d, b)]).sum();
            }
        }
        (offset, by_locals)
    }
}
