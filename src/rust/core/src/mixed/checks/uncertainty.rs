//! Simulating with parameters that are drawn too.

use crate::Result;
use crate::mixed::design::simulate;
use crate::mixed::problem::Problem;
use crate::runtime::{Monitor, Seed, map_each};
use rand::RngExt;
use rand_distr::StandardNormal;

pub fn standard_normals(count: usize, seed: Seed) -> Vec<f64> {
    let mut rng = seed.generator();
    (0..count).map(|_| rng.sample(StandardNormal)).collect()
}

/// One replicate of the records at each of several parameter vectors.
pub fn simulate_each(
    problem: &Problem,
    vectors: &[Vec<f64>],
    seed: Seed,
    monitor: &Monitor,
) -> Result<Vec<Vec<f64>>> {
    map_each(&mut Vec::from_iter(0..vectors.len()), problem.capabilities.is_parallel, |&mut index| {
        Ok(simulate(problem, &vectors[index], 1, seed.child(index), monitor)?.values().to_vec())
    })
}
