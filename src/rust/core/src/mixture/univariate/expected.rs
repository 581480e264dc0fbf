//! A mixture's expected information: the mean outer product of the scores, under a quadrature rule that is
//! exact to rounding.

use super::pass::Point;
use super::{Component, ComponentFamily, LOG_OF_ZERO, Mixture, Sample};
use crate::Result;
use crate::information::Expected;
use crate::runtime::Monitor;
use crate::special::ln_gamma;

/// Standard deviations beyond which a component has no mass worth counting.
const REACH: f64 = 14.0;

/// Added to a Poisson standard deviation, since a small mean has a longer tail than a Gaussian.
const POISSON_ALLOWANCE: f64 = 3.0;

/// Panels per standard deviation: fine enough to follow the class probabilities where they switch.
const PANELS: f64 = 8.0;

/// Counts kept per standard deviation of a wide Poisson component, at which its sum is still exact.
const COUNTS_KEPT: f64 = 50.0;

/// The positive half of the six-point Gauss-Legendre rule: nodes and weights.
const LEGENDRE: [(f64, f64); 3] = [
    (0.238_619_186_083_196_9, 0.467_913_934_572_691),
    (0.661_209_386_466_264_5, 0.360_761_573_048_138_6),
    (0.932_469_514_203_152, 0.171_324_492_379_170_3),
];

impl Mixture {
    pub fn expected_information(&self, theta: &[f64], subjects: f64, monitor: &Monitor) -> Result<Expected> {
        self.check(theta)?;
        let point = Point::new(self, theta);
        let rule = match self.kind {
            ComponentFamily::Gaussian => gaussian_rule(self, theta)?,
            ComponentFamily::Poisson => poisson_rule(&point.components),
        };
        let information = point.sums(&point.pass(&rule, true, monitor)?).score;
        Expected::new(information.scaled(subjects), self.on_boundary(theta), Vec::new())
    }
}

/// A composite Gauss-Legendre rule for the mixture's density. Within each component's reach there are at
/// least [`PANELS`] panels to its standard deviation.
pub fn gaussian_rule(mixture: &Mixture, theta: &[f64]) -> Result<Sample> {
    let last = (PANELS * REACH) as i32;
    let edges_of = |c: &Component| {
        let (mean, step) = (c.mean, c.variance.sqrt() / PANELS);
        (-last..=last).map(move |k| mean + f64::from(k) * step)
    };
    let mut edges: Vec<f64> = mixture.unpack(theta).iter().flat_map(edges_of).collect();
    edges.sort_by(f64::total_cmp);
    let mut rule = Sample::default();
    for panel in edges.windows(2) {
        let (middle, half) = (0.5 * (panel[0] + panel[1]), 0.5 * (panel[1] - panel[0]));
        for (node, weight) in LEGENDRE {
            rule.values.extend([middle - half * node, middle + half * node]);
            rule.weights.extend([half * weight; 2]);
        }
    }
    let log_density = mixture.rows(theta, &rule.values)?.log_density;
    rule.weights.iter_mut().zip(log_density).for_each(|(weight, log_density)| *weight *= log_density.exp());
    Ok(rule)
}

/// Each component's counts with their probabilities. A wide component is smooth enough to skip counts.
fn poisson_rule(components: &[Component]) -> Sample {
    let mut rule = Sample::default();
    for &Component { mean, weight, .. } in components {
        let (stride, reach) =
            ((mean.sqrt() / COUNTS_KEPT).floor().max(1.0), REACH * (mean.sqrt() + POISSON_ALLOWANCE));
        let first = (mean - reach).floor().max(0.0);
        for count in (0..).map(|k| first + f64::from(k) * stride).take_while(|&count| count < mean + reach) {
            let log_probability = count * mean.ln().max(LOG_OF_ZERO) - mean - ln_gamma(count + 1.0);
            rule.values.push(count);
            rule.weights.push(weight * stride * log_probability.exp());
        }
    }
    rule
}
