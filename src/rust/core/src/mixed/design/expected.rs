//! The expected information of a design.

use super::linear;
use super::simulate::Simulator;
use crate::Result;
use crate::information::Expected;
use crate::integrate::normal_points;
use crate::linalg::Matrix;
use crate::mixed::model::Model;
use crate::mixed::model::Problem;
use crate::mixed::model::censoring_code;
use crate::mixed::refine::Refinement;
use crate::runtime::{Monitor, Seed, map_each};
use crate::simd::Lanes;
use crate::special::Tail;

/// Part of a design.
pub struct Arm<'a> {
    problem: Problem<'a>,
    subjects: f64,
    /// For each row, the values below and above which the response is censored.
    limits: [Vec<f64>; 2],
}

impl<'a> Arm<'a> {
    /// `problem` holds the subjects of one simulated batch; their mean information stands for each
    /// of the arm's `subjects`. `limits` are by
    /// record. The caller numbers the records of all arms in one run, this arm's from `first_record`.
    pub fn new(mut problem: Problem<'a>, subjects: f64, limits: &[Vec<f64>; 2], first_record: usize) -> Self {
        let limits = limits
            .each_ref()
            .map(|limits| problem.record_numbers.iter().map(|&record| limits[record]).collect());
        problem.record_numbers.iter_mut().for_each(|record| *record += first_record);
        Self { problem, subjects, limits }
    }
}

/// What all of an arm's batches share.
struct CompiledArm<'a> {
    arm: &'a Arm<'a>,
    simulator: Simulator<'a>,
    model: Model<'a>,
    working: Vec<f64>,
}

impl<'a> CompiledArm<'a> {
    fn new(arm: &'a Arm<'a>, theta: &[f64], monitor: &'a Monitor) -> Result<Self> {
        let (model, working) = Model::at(&arm.problem, theta, monitor)?;
        Ok(Self { arm, simulator: Simulator::new(&arm.problem, theta, monitor)?, model, working })
    }
}

/// Exact for a linear Gaussian model. Otherwise batches are simulated, sixteen at a time, until the
/// standard errors have the relative `precision` or there are `most_batches`.
pub fn expected_information(
    arms: &[Arm],
    theta: &[f64],
    (precision, most_batches): (f64, usize),
    seed: Seed,
    monitor: &Monitor,
) -> Result<Expected> {
    let compiled =
        arms.iter().map(|arm| CompiledArm::new(arm, theta, monitor)).collect::<Result<Vec<_>>>()?;
    let is_exact = compiled
        .iter()
        .all(|own| own.model.code.is_linear && own.arm.limits.iter().flatten().all(|x| x.is_infinite()));
    let count =
        arms.first().map_or(0, |arm| arm.problem.specification.free.iter().filter(|free| **free).count());
    if is_exact {
        let mut total = Matrix::zeros(count, count);
        for arm in arms {
            total.add_scaled(arm.subjects, &linear::mean_information(&arm.problem, theta, monitor)?);
        }
        return Expected::new(total, vec![false; count], Vec::new());
    }
    let mut batches: Vec<Matrix> = Vec::new();
    let mut held = vec![false; count];
    loop {
        let mut indices: Vec<usize> = (batches.len()..most_batches.max(2).min(batches.len() + 16)).collect();
        monitor.report("Simulating", batches.len(), most_batches);
        let is_shared = arms.iter().all(|arm| arm.problem.capabilities.is_parallel);
        for (batch, own_held) in map_each(&mut indices, is_shared, |&mut index| {
            let (mut batch, mut held) = (Matrix::zeros(count, count), Vec::new());
            for (number, compiled) in compiled.iter().enumerate() {
                let own = simulated_information(compiled, seed.child(index).child(number))?;
                batch.add_scaled(compiled.arm.subjects, &own.0);
                held = own.1;
            }
            Ok((batch, held))
        })? {
            batches.push(batch);
            held = own_held;
        }
        let mut mean = Matrix::zeros(count, count);
        batches.iter().for_each(|batch| mean.add_scaled((batches.len() as f64).recip(), batch));
        let expected = Expected::new(mean, held.clone(), batches)?;
        if expected.batches.len() >= most_batches
            || (expected.batches.len() >= 32 && expected.worst_error() <= precision)
        {
            return Ok(expected);
        }
        batches = expected.batches;
    }
}

/// One subject's information, from a batch of simulated subjects; and the parameters on a boundary.
fn simulated_information(
    CompiledArm { arm, simulator, model, working }: &CompiledArm,
    seed: Seed,
) -> Result<(Matrix, Vec<bool>)> {
    // The random effects carry most of the variance of the scores, so they are spread evenly.
    let mut z = Lanes::zeros(simulator.root.rows(), arm.problem.subjects());
    normal_points(&mut z, 0, seed.branch("effects"));
    let effects = simulator.root.times(&Matrix::from_fn(z.rows(), z.count(), |a, subject| z[a][subject]));
    let censor = |(row, response): (usize, f64)| match arm.limits.each_ref().map(|limits| limits[row]) {
        [lower, _] if response < lower => (lower, censoring_code(Tail::Lower)),
        [_, upper] if response > upper => (upper, censoring_code(Tail::Upper)),
        _ => (response, 0.0),
    };
    let (responses, codes) =
        simulator.responses(&effects, &mut seed.generator())?.into_iter().enumerate().map(censor).unzip();
    let problem = arm.problem.with_responses(responses, codes);
    let refinement = Refinement::new(model.on(&problem)?, working, None, seed.branch("integration"))?;
    let change = refinement.reparametrisation()?;
    let products = refinement.evaluation.unbiased_score_information(&refinement.model);
    Ok((
        change.jacobian.transpose().sandwich(&products).scaled((problem.subjects() as f64).recip()),
        change.held,
    ))
}
