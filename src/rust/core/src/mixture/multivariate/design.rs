//! Samples from a mixture, and its expected information.

use super::{Component, Mixture, Sample, outside};
use crate::Result;
use crate::information::Expected;
use crate::linalg::{Matrix, add_scaled};
use crate::mixture::family::{Family, PassTotals};
use crate::mixture::univariate::{self, ComponentFamily, expected::gaussian_rule};
use crate::mixture::{DRAWS_PER_CHECK, pick};
use crate::runtime::{Monitor, Seed, map_each};
use crate::special::qnorm;
use rand::RngExt;
use rand_distr::StandardNormal;

/// Independent estimates of the expected information, whose spread gives its error.
const BATCHES: usize = 16;

/// A batch's Sobol points for each component: at first, and at most, which is the length of the sequence.
const FIRST_POINTS: usize = 1 << 11;
const MOST_POINTS: usize = 1 << 16;

/// Half the spacing of the Sobol points' coordinates, which keeps them off zero.
const HALF_STEP: f64 = 0.5 / (1 << 23) as f64;

fn roots(components: &[Component]) -> Result<Vec<Matrix>> {
    components.iter().map(|component| component.covariance.cholesky().ok_or_else(outside)).collect()
}

/// The point of a component that has these standard normal coordinates.
fn point(component: &Component, root: &Matrix, mut normal: impl FnMut(usize) -> f64) -> Vec<f64> {
    let mut point = component.mean.clone();
    (0..point.len()).for_each(|a| add_scaled(&mut point, normal(a), root.column(a)));
    point
}

/// `size` rows, with the columns of one replicate after those of another.
pub fn simulate(
    mixture: &Mixture,
    theta: &[f64],
    size: usize,
    replicates: usize,
    seed: Seed,
    monitor: &Monitor,
) -> Result<Matrix> {
    let components = mixture.checked(theta)?;
    let (roots, mut result) = (roots(&components)?, Matrix::zeros(size, replicates * mixture.dimension));
    for replicate in 0..replicates {
        let mut rng = seed.child(replicate).generator();
        for row in 0..size {
            if row % DRAWS_PER_CHECK == 0 {
                monitor.check()?;
            }
            let k = pick(components.iter().map(|c| c.weight), rng.random()).unwrap_or(components.len() - 1);
            let values = point(&components[k], &roots[k], |_| rng.sample(StandardNormal));
            for (a, value) in values.into_iter().enumerate() {
                result[(row, replicate * mixture.dimension + a)] = value;
            }
        }
    }
    Ok(result)
}

/// In one dimension the quadrature rule of the univariate mixtures is exact to rounding.
fn expected_on_a_line(
    mixture: &Mixture,
    theta: &[f64],
    subjects: f64,
    monitor: &Monitor,
) -> Result<Expected> {
    let components = mixture.checked(theta)?;
    let separate = mixture.variant(mixture.components, false);
    let values = separate.pack(&components);
    let line = univariate::Mixture {
        kind: ComponentFamily::Gaussian,
        components: mixture.components,
        free: separate.free,
    };
    let rule = gaussian_rule(&line, &values)?;
    let sample = Sample::new(&rule.values, 1, Some(&rule.weights))?;
    let information =
        PassTotals::new(mixture, &components, &sample, true, monitor)?.sums(mixture, theta).score;
    Expected::new(information.scaled(subjects), vec![false; information.rows()], Vec::new())
}

/// The scores' mean outer product over scrambled Sobol points from each component. The points are doubled
/// until the standard errors' relative error is within `precision`. Also gives the points in a batch.
pub fn expected_information(
    mixture: &Mixture,
    theta: &[f64],
    subjects: f64,
    precision: f64,
    seed: Seed,
    monitor: &Monitor,
) -> Result<(Expected, usize)> {
    if mixture.dimension == 1 {
        return Ok((expected_on_a_line(mixture, theta, subjects, monitor)?, 0));
    }
    let components = mixture.checked(theta)?;
    let (roots, count) = (roots(&components)?, mixture.free_slots().len());
    let mut batches = vec![Matrix::zeros(count, count); BATCHES];
    let mut points = 0..FIRST_POINTS;
    loop {
        map_each(&mut batches.iter_mut().enumerate().collect::<Vec<_>>(), true, |(batch, total)| {
            for (k, (component, root)) in components.iter().zip(&roots).enumerate() {
                let scramble = seed.child(*batch).child(k).0 as u32;
                let draw = |index: usize| {
                    let uniform =
                        |a: usize| f64::from(sobol_burley::sample(index as u32, a as u32, scramble));
                    point(component, root, |a| qnorm(uniform(a) + HALF_STEP))
                };
                let rows: Vec<Vec<f64>> = points.clone().map(draw).collect();
                let sample = Sample::from_fn(rows.len(), mixture.dimension, |i, a| rows[i][a], |_| 1.0);
                let sums =
                    PassTotals::new(mixture, &components, &sample, true, monitor)?.sums(mixture, theta);
                total.add_scaled(component.weight, &sums.score);
            }
            Ok(())
        })?;
        let estimates: Vec<Matrix> =
            batches.iter().map(|total| total.scaled(subjects / points.end as f64)).collect();
        let mut mean = Matrix::zeros(count, count);
        estimates.iter().for_each(|estimate| mean.add_scaled((BATCHES as f64).recip(), estimate));
        let mut expected = Expected::new(mean, vec![false; count], estimates)?;
        expected.inference.covariances.mark_unidentified(&mixture.coinciding(theta));
        if expected.worst_error() <= precision || points.end == MOST_POINTS || monitor.is_out_of_time() {
            return Ok((expected, points.end * mixture.components));
        }
        points = points.end..2 * points.end;
    }
}
