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

    /// About the variance of the change in the points' log-weights.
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mixed::model::{Block, ErrorModel, Response, Specification};
    use crate::mixed::parameters::{Classes, Form};
    use crate::transform::Transform;

    #[test]
    fn a_quadratic_in_the_natural_parameters_is_carried_exactly() {
        let blocks = [vec![0, 1], vec![2]].map(|parameters| Block { parameters, ..Block::default() });
        let specification = Specification {
            classes: Classes::default(),
            terms: Vec::new(),
            responses: vec![Response::Mean(0, ErrorModel::Constant)],
            transforms: vec![Transform::Identity; 3],
            covariate_targets: Vec::new(),
            blocks: blocks.into(),
            free: vec![true; 8],
            bounds: Vec::new(),
            dose_columns: Vec::new(),
        };
        // Its locals are its slots: three means, three variances, a covariance and a deviation.
        let layout = Layout::new(&specification, vec![Form::Centred; 2]);
        let place = |at: &[f64]| (Prior::new(&layout, at).unwrap(), [at[0], at[1], at[2], at[7]]);
        let difference = |at: &[f64], nudges: &[(usize, f64)]| {
            let mut at = at.to_vec();
            nudges.iter().for_each(|&(local, by)| at[local] += by);
            let distance =
                |x: [f64; 3]| place(&at).0.precision.quadratic_form(&[0, 1, 2].map(|a| x[a] - at[a]));
            let odds = distance([0.3, -0.2, 0.9]) - distance([-0.4, 0.5, 0.1]) + at[7];
            odds + 0.3 * odds * odds
        };
        let moments = |at: &[f64]| {
            let slope = |i: usize, (j, by): (usize, f64)| {
                (difference(at, &[(i, 1e-4), (j, by)]) - difference(at, &[(i, -1e-4), (j, by)])) / 2e-4
            };
            Moments {
                log_likelihood: difference(at, &[]),
                score: (0..8).map(|i| slope(i, (i, 0.0))).collect(),
                information: lower_pairs(8)
                    .map(|(i, j)| (slope(i, (j, -1e-4)) - slope(i, (j, 1e-4))) / 2e-4)
                    .collect(),
                missing: vec![0.0; 8],
            }
        };
        let (from, to) =
            ([0.1, 0.2, -0.3, 1.0, 1.5, 0.8, 0.4, 1.0], [0.6, -0.1, 0.2, 0.7, 1.9, 1.1, -0.2, 1.3]);
        let ((prior, variables), there, wanted) = (place(&from), place(&to), moments(&to));
        let correction = Correction::new(&layout, (&prior, &variables), vec![moments(&from)]);
        let found = &correction.at(&layout, (&there.0, &there.1))[0];
        let all = |own: &Moments| [&[own.log_likelihood][..], &own.score, &own.information].concat();
        for (found, wanted) in all(found).into_iter().zip(all(&wanted)) {
            assert!((found - wanted).abs() < 1e-4 * (1.0 + wanted.abs()), "{found} for {wanted}");
        }
    }
}
