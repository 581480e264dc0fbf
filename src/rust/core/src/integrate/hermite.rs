//! Product Gauss-Hermite rules, from the eigenvectors of the Jacobi matrix (Golub and Welsch 1969).

use super::{Detail, Frame, Integrand, Mode, WeightedSums};
use crate::Result;
use crate::linalg::{Matrix, add_scaled};
use crate::simd::Lanes;

/// The nodes, `order` of them along each axis, with weights for a function that includes the factor `exp(-z'z / 2)`.
/// That factor alone sums to one.
pub fn nodes(dimension: usize, order: usize) -> Vec<(Vec<f64>, f64)> {
    let recurrence = |i: usize, j: usize| if i.abs_diff(j) == 1 { (i.max(j) as f64).sqrt() } else { 0.0 };
    let Some((points, vectors)) = Matrix::from_fn(order, order, recurrence).eigen() else {
        return Vec::new();
    };
    let node = |number: usize| {
        let along_axes = (0..dimension as u32).map(|axis| number / order.pow(axis) % order);
        (
            along_axes.clone().map(|k| points[k]).collect(),
            along_axes.map(|k| vectors[(0, k)].powi(2) * (0.5 * points[k].powi(2)).exp()).product(),
        )
    };
    (0..order.pow(dimension as u32)).map(node).collect()
}

/// The adaptive rule (Liu and Pierce 1994): centred on the `mode`, and scaled by the curvature there.
pub fn integrate(integrand: &mut impl Integrand, mode: &Mode, order: usize) -> Result<WeightedSums> {
    let frame = Frame::new(&mode.location, &mode.factor);
    let mut sums = WeightedSums::new(integrand, mode.log_mass());
    for nodes in nodes(integrand.dimension(), order).chunks(integrand.width()) {
        let mut z = Lanes::zeros(integrand.dimension(), nodes.len());
        nodes.iter().enumerate().for_each(|(lane, (node, _))| z.set_lane(lane, node));
        let log_volume = mode.log_mass() - mode.log_density;
        let mut log_weights: Vec<f64> = nodes.iter().map(|(_, weight)| log_volume + weight.ln()).collect();
        add_scaled(
            &mut log_weights,
            1.0,
            integrand.evaluate(&frame, &z, 0..nodes.len(), Detail::Quantities)?,
        );
        sums.add(integrand, &mut log_weights);
    }
    Ok(sums)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rule_has_the_normal_moments_up_to_its_degree() {
        let moment = |order: usize, [a, b]: [i32; 2]| -> f64 {
            let function =
                |z: &[f64]| z[0].powi(a) * z[1].powi(b) * (-0.5 * (z[0] * z[0] + z[1] * z[1])).exp();
            nodes(2, order).iter().map(|(z, weight)| weight * function(z)).sum()
        };
        for (order, powers, exact) in
            [(3, [0, 0], 1.0), (3, [4, 2], 3.0), (3, [5, 0], 0.0), (6, [10, 4], 2835.0)]
        {
            assert!((moment(order, powers) - exact).abs() < 1e-9, "{order}, {powers:?}");
        }
    }
}
