//! Exact integrals of a Gaussian function against polynomials.
//!
//! Laplace's formula gives the mass. The scores of a linear Gaussian model are quadratic, so no moment above
//! the fourth is needed. The fully symmetric rule of degree five, with `2 d² + 1` nodes, has those moments
//! exactly (McNamee and Stenger 1967).

use super::{Detail, Frame, Integrand, Mode, WeightedSums};
use crate::Result;
use crate::linalg::lower_pairs;
use crate::simd::Lanes;

/// The rule's nodes for the standard normal distribution, and their weights.
pub fn nodes(dimension: usize) -> (Lanes, Vec<f64>) {
    let (d, radius) = (dimension as f64, 3f64.sqrt());
    let mut z = Lanes::zeros(dimension, 2 * dimension * dimension + 1);
    let mut weights = vec![1.0 + (d * d - 7.0 * d) / 18.0];
    for (a, b) in lower_pairs(dimension) {
        let signs = [(1.0, 1.0), (-1.0, -1.0), (1.0, -1.0), (-1.0, 1.0)];
        for (first, second) in signs.into_iter().take(if a == b { 2 } else { 4 }) {
            z[a][weights.len()] = first * radius;
            z[b][weights.len()] = second * radius;
            weights.push(if a == b { (4.0 - d) / 18.0 } else { 1.0 / 36.0 });
        }
    }
    (z, weights)
}

pub fn integrate(integrand: &mut impl Integrand, mode: &Mode) -> Result<WeightedSums> {
    let (z, mut weights) = nodes(integrand.dimension());
    let mut sums = WeightedSums::new(integrand, mode.log_mass());
    integrand.evaluate(
        &Frame::new(&mode.location, &mode.factor),
        &z,
        0..weights.len(),
        Detail::Quantities,
    )?;
    let wanted = weights.clone();
    integrand.accumulate(&mut weights, &mut sums.sums);
    if weights != wanted {
        return Err(integrand.not_finite());
    }
    Ok(sums)
}
