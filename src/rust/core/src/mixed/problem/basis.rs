//! An equivalent model in parameters that the data make well conditioned, and the way back.
//!
//! With the calendar year as a covariate, the intercept at year zero is nearly a function of the slope.
//! Sums of products in those parameters lose their digits, and EM crawls. So the fit is made in the
//! intercept at the data's centre. Two linear changes do this, on the parameters' transformed scale:
//!
//! * The *shear* `S` gives the caller's structural parameters as `S p`, where they share a linear predictor
//!   in the formula. A block's covariance matrix becomes `S Ω S'`.
//! * The *mixing* `M` replaces a parameter's covariates `X` by `X M`, so the caller's coefficients are `M b`.
//!
//! Both are unit triangular in some order, and keep which entries are free. `model::conditioning` chooses
//! them.

use super::Problem;
use crate::information::Output;
use crate::linalg::{Matrix, add_scaled};
use crate::mixed::specification::{Block, Slot, Specification};
use crate::transform::Transform;

#[derive(Debug, Clone)]
pub struct Basis {
    pub shear: Matrix,
    mixing: Matrix,
    /// The caller's whole vector by the new one, and the reverse.
    expansion: Matrix,
    contraction: Matrix,
    /// The relative rounding error of the new covariates.
    pub rounding: f64,
}

/// The inverse of the identity plus a nilpotent matrix. Unlike elimination, this keeps zeros exact.
fn unipotent_inverse(matrix: &Matrix) -> Matrix {
    let identity = Matrix::identity(matrix.rows());
    let mut rest = matrix.clone();
    rest.add_scaled(-1.0, &identity);
    let mut inverse = identity.clone();
    let mut power = identity;
    for _ in 0..matrix.rows() {
        power = power.times(&rest).scaled(-1.0);
        if power.values().iter().all(|&x| x == 0.0) {
            break;
        }
        inverse.add_scaled(1.0, &power);
    }
    inverse
}

/// Applies a function of its transform to each population value.
fn on_values(specification: &Specification, theta: &[f64], change: fn(Transform, f64) -> f64) -> Vec<f64> {
    let changed = |slot: usize| specification.transform(slot).map(|transform| change(transform, theta[slot]));
    (0..theta.len()).map(|slot| changed(slot).unwrap_or(theta[slot])).collect()
}

impl Basis {
    /// `twin(c, j)` is the slot of parameter `j`'s coefficient for the same covariate as slot `c`.
    pub fn new(
        specification: &Specification,
        shear: Matrix,
        mixing: Matrix,
        twin: impl Fn(usize, usize) -> Option<usize>,
        rounding: f64,
    ) -> Self {
        let slots = specification.slots();
        let size = slots.len();
        let random: Vec<usize> = specification.blocks.iter().flat_map(Block::targets).collect();
        let sheared = Matrix::from_fn(size, size, |of, by| match (slots[of], slots[by]) {
            (Slot::Coefficient { parameter: j, .. }, Slot::Coefficient { parameter: k, .. }) if j != k => {
                if twin(by, j) == Some(of) {
                    shear[(j, k)]
                } else {
                    0.0
                }
            }
            (
                Slot::Covariance { block, row: a, column: b },
                Slot::Covariance { block: other, row: c, column: d },
            ) if block == other => {
                let product =
                    |c: usize, d: usize| shear[(random[a], random[c])] * shear[(random[b], random[d])];
                product(c, d) + if c == d { 0.0 } else { product(d, c) }
            }
            _ => f64::from(of == by),
        });
        let mixed = Matrix::from_fn(size, size, |of, by| match of.max(by) < mixing.rows() {
            true => mixing[(of, by)],
            false => f64::from(of == by),
        });
        let contraction = unipotent_inverse(&mixed).times(&unipotent_inverse(&sheared));
        Self { shear, mixing, expansion: sheared.times(&mixed), contraction, rounding }
    }

    /// The new covariates, from a problem that has the caller's.
    pub fn covariates(&self, problem: &Problem) -> Vec<Vec<f64>> {
        let first = self.shear.rows();
        let column = |by: usize| {
            let mut values = vec![self.mixing.column(by)[..first].iter().sum(); problem.subjects()];
            for (covariate, &weight) in problem.covariates.iter().zip(&self.mixing.column(by)[first..]) {
                add_scaled(&mut values, weight, covariate);
            }
            values
        };
        let of_odds = problem.covariates[self.mixing.rows() - first..].iter().cloned();
        (first..self.mixing.rows()).map(column).chain(of_odds).collect()
    }

    /// The caller's values in this basis. A variance of NaN is to be found from the data, and so then are all
    /// the variances of its block, if the shear mixes them.
    pub fn enter(&self, specification: &Specification, theta: &[f64]) -> Vec<f64> {
        specification.classes.each(theta, |plain| self.enter_class(specification, plain))
    }

    fn enter_class(&self, specification: &Specification, theta: &[f64]) -> Vec<f64> {
        let mut linear = on_values(specification, theta, Transform::apply);
        let mut unknown: Vec<bool> = theta.iter().map(|value| value.is_nan()).collect();
        let slots = specification.slots();
        let is_changed =
            |slot: usize| (0..theta.len()).any(|by| by != slot && self.contraction[(slot, by)] != 0.0);
        for number in 0..specification.blocks.len() {
            let entries = slots.iter().enumerate().filter_map(|(slot, &kind)| match kind {
                Slot::Covariance { block, row, column } if block == number => Some((slot, row == column)),
                _ => None,
            });
            if entries.clone().any(|(slot, _)| is_changed(slot))
                && entries.clone().any(|(slot, _)| unknown[slot])
            {
                entries.for_each(|(slot, is_variance)| (linear[slot], unknown[slot]) = (0.0, is_variance));
            }
        }
        linear.iter_mut().zip(&unknown).filter(|(_, unknown)| **unknown).for_each(|(value, _)| *value = 0.0);
        let entered = on_values(specification, &self.contraction.apply(&linear), Transform::invert);
        entered
            .into_iter()
            .zip(unknown)
            .map(|(value, unknown)| if unknown { f64::NAN } else { value })
            .collect()
    }

    /// Values in this basis as the caller's.
    pub fn leave(&self, specification: &Specification, theta: &[f64]) -> Vec<f64> {
        let linear = self.expanded(specification, &on_values(specification, theta, Transform::apply));
        on_values(specification, &linear, Transform::invert)
    }

    /// The weights that make one of the caller's entries from the entries in this basis, with population
    /// values on their transformed scale.
    pub fn expansion_row(&self, specification: &Specification, slot: usize) -> Vec<f64> {
        let count = specification.free.len();
        let unit = |by: usize| (0..count).map(|k| f64::from(k == by)).collect::<Vec<_>>();
        (0..count).map(|by| self.expanded(specification, &unit(by))[slot]).collect()
    }

    fn expanded(&self, specification: &Specification, linear: &[f64]) -> Vec<f64> {
        specification.classes.each(linear, |plain| self.expansion.apply(plain))
    }

    /// The change of the free entries to the caller's, at `theta` in this basis, where the log-likelihood
    /// has this `gradient`. `completion` gives all free entries by those that are not `held`.
    pub fn output(
        &self,
        specification: &Specification,
        theta: &[f64],
        gradient: &[f64],
        completion: &Matrix,
        held: &[bool],
    ) -> Output {
        let free: Vec<usize> = (0..theta.len()).filter(|&slot| specification.free[slot]).collect();
        let count = free.len();
        let inner = on_values(specification, theta, Transform::apply);
        let slopes = |linear: &[f64]| -> Vec<(f64, f64)> {
            let at = |&slot: &usize| {
                specification.transform(slot).map_or((1.0, 0.0), |transform| transform.slopes(linear[slot]))
            };
            free.iter().map(at).collect()
        };
        let old = slopes(&inner);
        let new = slopes(&self.expanded(specification, &inner));
        let classes = &specification.classes;
        let entry = |map: &Matrix, of: usize, by: usize| match classes.origin(of).zip(classes.origin(by)) {
            Some(plain) if classes.slot(classes.owner(of).unwrap_or(0), plain.1) == by => map[plain],
            _ => f64::from(of == by),
        };
        let chain = |outer: &[(f64, f64)], map: &Matrix, inner: &[(f64, f64)]| {
            Matrix::from_fn(count, count, |i, j| outer[i].0 * entry(map, free[i], free[j]) / inner[j].0)
        };
        let forward = chain(&new, &self.expansion, &old).times(completion);
        let mut backward = chain(&old, &self.contraction, &new);
        if held.contains(&true) {
            let square = Matrix::from_fn(count, count, |i, j| {
                if held[i] || held[j] { f64::from(i == j) } else { forward[(i, j)] }
            });
            let mask: Vec<f64> = held.iter().map(|&held| f64::from(!held)).collect();
            backward = square.inverse().unwrap_or(backward).rescaled(&mask);
        }
        // Each transform's second derivative counts at the caller's value, and not at the value in this
        // basis.
        let mut curvature = Matrix::zeros(count, count);
        let rows = backward.transpose();
        let outer_gradient = rows.apply(gradient);
        for k in 0..count {
            curvature.add_outer(-gradient[k] * old[k].1 / old[k].0.powi(2), rows.column(k));
            curvature[(k, k)] += outer_gradient[k] * new[k].1 / new[k].0.powi(2);
        }
        Output { forward, backward, curvature, rounding: self.rounding }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mixed::specification::tests::example;

    #[test]
    fn a_shear_moves_values_and_covariances_and_can_be_undone() {
        let mut shear = Matrix::identity(3);
        shear[(1, 0)] = -2.0;
        let twin = |slot: usize, parameter: usize| (slot < 3).then_some(parameter);
        let basis = Basis::new(&example(), shear, Matrix::identity(4), twin, 0.0);
        let inner = [0.5, 1.0, 0.3, 0.7, 4.0, 1.0, 0.5, 0.2, 0.1];
        let outer = [0.5, (-1.0_f64).exp(), 0.3, 0.7, 4.0, 15.0, -7.5, 0.2, 0.1];
        let is_near = |a: Vec<f64>, b: [f64; 9]| a.iter().zip(b).all(|(a, b)| (a - b).abs() < 1e-14);
        assert!(is_near(basis.leave(&example(), &inner), outer));
        assert!(is_near(basis.enter(&example(), &outer), inner));
    }
}
