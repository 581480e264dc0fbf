//! The expected information of a design.

use super::batch::{Batch, Form, estimates, plain_products};
use super::linear;
use super::simulate::Simulator;
use crate::Result;
use crate::information::{Estimator, Expected, Reparametrisation};
use crate::integrate::normal_points;
use crate::linalg::Matrix;
use crate::mixed::marginal::{Integrator, Starts};
use crate::mixed::model::Model;
use crate::mixed::model::Problem;
use crate::mixed::model::censoring_code;
use crate::mixed::parameters::conditioned_basis;
use crate::runtime::{Monitor, Progress, Seed, map_each};
use crate::simd::Lanes;
use crate::special::Tail;

/// Fewer would not show their own error.
const FEWEST_BATCHES: usize = 32;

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

    /// The response that is recorded for a draw, and its censoring code.
    fn censor(&self, row: usize, draw: f64) -> (f64, f64) {
        let (bound, code) = match self.limits.each_ref().map(|limits| limits[row]) {
            [lower, _] if draw < lower => (lower, censoring_code(Tail::Lower)),
            [_, upper] if draw > upper => (upper, censoring_code(Tail::Upper)),
            _ => return (draw, 0.0),
        };
        let Problem { shape, table, .. } = &self.problem;
        // A draw beyond the interval's other end is censored there.
        let end = shape.has_limits.then(|| table.columns[shape.limit_column()][row]);
        (end.filter(|end| (end - draw) * code > 0.0 && (bound - end) * code > 0.0).unwrap_or(bound), code)
    }
}

/// What all of an arm's batches share.
struct CompiledArm<'a> {
    arm: &'a Arm<'a>,
    simulator: Simulator<'a>,
    model: Model<'a>,
    working: Vec<f64>,
    change: Reparametrisation,
}

impl<'a> CompiledArm<'a> {
    fn new(arm: &'a Arm<'a>, theta: &[f64], monitor: &'a Monitor) -> Result<Self> {
        let (model, working) = Model::at(&arm.problem, theta, monitor)?;
        let count = model.layout.free.len();
        let change = model.layout.reparametrisation(
            &arm.problem,
            (&working, &vec![0.0; count]),
            &vec![false; count],
        )?;
        Ok(Self { arm, simulator: Simulator::new(&arm.problem, theta, monitor)?, model, working, change })
    }

    fn simulate(&self, seed: Seed) -> Result<Batch> {
        let Self { arm, simulator, model, working, .. } = self;
        // The random effects carry most of the variance of the scores, so they are spread evenly.
        let mut z = Lanes::zeros(simulator.root.rows(), arm.problem.subjects());
        normal_points(&mut z, seed.branch("effects"));
        let effects = simulator.root.times(&Matrix::from_fn(z.rows(), z.count(), |a, subject| z[a][subject]));
        let draws = simulator.responses(&effects, &mut seed.generator())?;
        let (responses, codes) =
            draws.into_iter().enumerate().map(|(row, draw)| arm.censor(row, draw)).unzip();
        let problem = arm.problem.with_responses(responses, codes);
        let model = model.on(&problem)?;
        let evaluation = Integrator::new(&model, seed.branch("integration")).evaluate(
            &model,
            working,
            Starts::Everywhere(None),
        )?;
        Ok(Batch::new(&model, &evaluation))
    }
}

/// Exact for a linear Gaussian model. Otherwise batches are simulated until the
/// standard errors have the relative `precision` or there are `most_batches`.
///
/// `whole` has the subjects of all the arms.
pub fn expected_information(
    whole: &Problem,
    mut arms: Vec<Arm>,
    theta: &[f64],
    effort: (f64, usize),
    seed: Seed,
    monitor: &Monitor,
) -> Result<Expected> {
    let Some(basis) = conditioned_basis(whole, theta, monitor)? else {
        return in_own_basis(&arms, theta, effort, seed, monitor);
    };
    arms.iter_mut().for_each(|arm| arm.problem = arm.problem.in_basis(basis.clone()));
    let theta = basis.enter(whole.specification, theta);
    let expected = in_own_basis(&arms, &theta, effort, seed, monitor)?;
    let held = &expected.inference.held;
    let output = basis.output(
        whole.specification,
        (&theta, &vec![0.0; held.len()]),
        &Matrix::identity(held.len()),
        held,
    );
    expected.changed_to(output)
}

fn in_own_basis(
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
    let mut batches: Vec<Vec<Batch>> = Vec::new();
    let (mut wanted, is_shared) =
        (FEWEST_BATCHES, arms.iter().all(|arm| arm.problem.capabilities.is_parallel));
    loop {
        let mut indices: Vec<usize> = (batches.len()..wanted.min(most_batches.max(2))).collect();
        batches.extend(map_each(&mut indices, is_shared, |&mut index| {
            let simulate =
                |(number, arm): (usize, &CompiledArm)| arm.simulate(seed.child(index).child(number));
            compiled.iter().enumerate().map(simulate).collect()
        })?);
        let expected = best_estimate(&compiled, &batches)?;
        let excess = expected.worst_error() / precision;
        if batches.len() >= most_batches || excess <= 1.0 {
            return Ok(expected);
        }
        let needed = batches.len() as f64 * excess * excess;
        monitor.show(Progress {
            stage: "Simulating",
            done: batches.len(),
            total: most_batches.min(needed as usize),
            error: Some(expected.worst_error()),
        });
        if monitor.is_out_of_time() {
            return Ok(expected);
        }
        wanted = (needed as usize).clamp(batches.len() + FEWEST_BATCHES / 2, 2 * batches.len());
    }
}

/// From batches, each with a part for every arm.
fn best_estimate(arms: &[CompiledArm], batches: &[Vec<Batch>]) -> Result<Expected> {
    let summed = |estimates: &dyn Fn(&[&Batch]) -> Vec<Matrix>| {
        let count = arms[0].change.held.len();
        let (mut totals, mut mean) =
            (vec![Matrix::zeros(count, count); batches.len()], Matrix::zeros(count, count));
        for (number, CompiledArm { arm, change, .. }) in arms.iter().enumerate() {
            let own: Vec<&Batch> = batches.iter().map(|parts| &parts[number]).collect();
            for (total, estimate) in totals.iter_mut().zip(estimates(&own)) {
                total.add_scaled(arm.subjects, &change.jacobian.transpose().sandwich(&estimate));
            }
        }
        totals.iter().for_each(|total| mean.add_scaled((batches.len() as f64).recip(), total));
        Expected::new(mean, arms[0].change.held.clone(), totals)
    };
    let mut best = summed(&|own| own.iter().map(|batch| plain_products(batch)).collect())?;
    let is_regular = |expected: &Expected| {
        expected.inference.covariances.of(Estimator::Observed).undetermined == expected.inference.held
    };
    if !is_regular(&best) {
        return Ok(best);
    }
    // Second derivatives miss a term where a parameter without a random effect moves a corner.
    let is_smooth = |CompiledArm { model, .. }: &CompiledArm| {
        model.code.corners.iter().flatten().all(|&variable| variable < model.layout.dimension)
    };
    for form in [Form::Products].into_iter().chain(arms.iter().all(is_smooth).then_some(Form::Curvature)) {
        let other = summed(&|own| estimates(own, form))?;
        if is_regular(&other) && other.worst_error() < best.worst_error() {
            best = other;
        }
    }
    Ok(best)
}
