//! The exact integrals of a linear Gaussian model.
//!
//! Given the data the latent variables are Gaussian, so Laplace's formula is the likelihood. The
//! complete scores are quadratic in them, so no moment above the fourth is needed, and the fully
//! symmetric rule of degree five has those exactly.

use super::integrand::{Frame, Integrand, Moments};
use crate::Result;
use crate::linalg::lower_pairs;
use crate::mixed::modes::Mode;
use crate::simd::Lanes;

pub fn integrate(integrand: &mut Integrand, mode: &Mode) -> Result<Moments> {
    let dimension = integrand.dimension();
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
    let mut tally = integrand.tally(mode.log_mass());
    integrand.evaluate(&Frame::new(&mode.location, &mode.factor), &z, 0..weights.len())?;
    let wanted = weights.clone();
    integrand.add_weighted(&mut weights, &mut tally);
    if weights != wanted {
        return Err(integrand.not_finite());
    }
    Ok(integrand.moments(&tally))
}
