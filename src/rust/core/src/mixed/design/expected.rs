//! The expected information of a design.

use super::batch::{Batch, Form, estimates, plain_products};
use super::events::Drawn;
use super::linear;
use super::simulate::Simulator;
use crate::formula::damaged;
use crate::information::{Estimator, Expected, Reparametrisation};
use crate::integrate::normal_points;
use crate::linalg::Matrix;
use crate::mixed::marginal::{Integrator, Starts};
use crate::mixed::model::{Model, conditioned_basis};
use crate::mixed::parameters::Held;
use crate::mixed::problem::{Problem, censoring_code};
use crate::runtime::{Monitor, Progress, Seed, map_each};
use crate::simd::Lanes;
use crate::special::Tail;
use crate::{Error, Result};

/// Fewer batches would not show the error of their mean.
const FEWEST_BATCHES: usize = 32;

/// When to stop simulating: once the standard errors have this relative `precision`, or at `most_batches`.
#[derive(Debug, Clone, Copy)]
pub struct Budget {
    pub precision: f64,
    pub most_batches: usize,
}

/// Subjects of a design who are treated alike.
pub struct Arm<'a> {
    problem: Problem<'a>,
    subjects: f64,
    /// For each record, the values below and above which the response is censored, and the other end of
    /// the interval that the response then lies in.
    limits: [Vec<f64>; 2],
    ends: Vec<f64>,
    first_record: usize,
}

impl<'a> Arm<'a> {
    /// `problem` holds the subjects of one simulated batch; their mean information stands for each of the
    /// arm's `subjects`. The caller numbers the records of all arms in one run, this arm's from
    /// `first_record`.
    pub fn new(problem: Problem<'a>, subjects: f64, limits: [Vec<f64>; 2], first_record: usize) -> Self {
        let mut ends = vec![f64::INFINITY; problem.records];
        if problem.shape.has_limits {
            let column = &problem.table.columns[problem.shape.limit_column()];
            problem.record_numbers.iter().zip(column).for_each(|(&record, &end)| ends[record] = end);
        }
        let mut arm = Self { problem, subjects, limits, ends, first_record };
        // The caller's function is asked about records by the numbers of that run.
        let offset = arm.offset();
        arm.problem.record_numbers.iter_mut().for_each(|record| *record += offset);
        arm
    }

    /// What the problem's numbers of records exceed the numbers within the arm by.
    fn offset(&self) -> usize {
        self.problem.function.map_or(0, |_| self.first_record)
    }

    /// The response that is recorded for a draw, and its censoring code.
    fn censor(&self, record: usize, draw: f64) -> (f64, f64) {
        let (bound, code) = match self.limits.each_ref().map(|limits| limits[record]) {
            [lower, _] if draw < lower => (lower, censoring_code(Tail::Lower)),
            [_, upper] if draw > upper => (upper, censoring_code(Tail::Upper)),
            _ => return (draw, 0.0),
        };
        // A draw beyond the interval's other end is censored there.
        let end = self.ends[record];
        let is_beyond = end.is_finite() && (end - draw) * code > 0.0 && (bound - end) * code > 0.0;
        (if is_beyond { end } else { bound }, code)
    }

    /// The problem of a simulated study, whose records are not the design's.
    fn with_study(&self, drawn: &[Drawn]) -> Result<Problem<'a>> {
        let mut records = self.problem.source.as_ref().ok_or_else(damaged)?.rearranged(drawn);
        for (record, row) in
            drawn.iter().enumerate().filter(|(_, row)| row.added.is_none() && !row.response.is_nan())
        {
            let (response, code) = self.censor(row.source, row.response);
            (records.response[record], records.censoring[record]) = (response, code);
            if let Some(end) = records.limit.get_mut(record).filter(|end| (response - **end) * code <= 0.0) {
                *end = f64::INFINITY;
            }
        }
        self.problem.with_records(&records)
    }

    /// An error about one of the arm's records, by the caller's number.
    fn renumber(&self, error: Error) -> Error {
        error.renumbered(|record| record + self.first_record - self.offset())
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
        let gradient = vec![0.0; model.layout.free.len()];
        let change =
            model.layout.to_reported_derivatives(&arm.problem, &working, &gradient, Held::default())?;
        Ok(Self { arm, simulator: Simulator::new(&arm.problem, theta, monitor)?, model, working, change })
    }

    fn simulate(&self, seed: Seed) -> Result<Batch> {
        let Self { arm, simulator, model, working, .. } = self;
        // The random effects carry most of the variance of the scores, so they are spread evenly.
        let mut z = Lanes::zeros(simulator.dimension(), arm.problem.subjects());
        let mut rng = seed.generator();
        normal_points(&mut z, seed.branch("effects"));
        let effects = simulator
            .latents(Some(Matrix::from_fn(z.rows(), z.count(), |a, subject| z[a][subject])), &mut rng);
        let analyse = |problem: &Problem| {
            let model = model.on(problem)?;
            let mut integrator = Integrator::new(&model, seed.branch("integration"));
            Ok(Batch::new(&model, &integrator.evaluate(&model, working, Starts::Everywhere(None))?))
        };
        if arm.problem.source.is_some() {
            let drawn = simulator.study(&effects, &mut rng)?;
            return analyse(&arm.with_study(&drawn)?)
                .map_err(|error: Error| error.renumbered(|record| drawn[record].source));
        }
        let draws = arm.problem.record_numbers.iter().zip(simulator.responses(&effects, &mut rng)?);
        let (responses, codes) = draws.map(|(record, draw)| arm.censor(record - arm.offset(), draw)).unzip();
        analyse(&arm.problem.with_responses(responses, codes))
    }
}

/// Exact for a linear Gaussian model, and otherwise a mean over batches of simulated subjects.
/// `whole` has the subjects of all the arms.
pub fn expected_information(
    whole: &Problem,
    mut arms: Vec<Arm>,
    theta: &[f64],
    budget: Budget,
    seed: Seed,
    monitor: &Monitor,
) -> Result<Expected> {
    let Some(basis) = conditioned_basis(whole, theta, monitor)? else {
        return sum_over_arms(&arms, theta, budget, seed, monitor);
    };
    arms.iter_mut().for_each(|arm| arm.problem = arm.problem.in_basis(basis.clone()));
    let theta = basis.enter(whole.specification, theta);
    let expected = sum_over_arms(&arms, &theta, budget, seed, monitor)?;
    let held = &expected.inference.held;
    let output = basis.output(
        whole.specification,
        &theta,
        &vec![0.0; held.len()],
        &Matrix::identity(held.len()),
        held,
    );
    expected.changed_to(output)
}

fn sum_over_arms(
    arms: &[Arm],
    theta: &[f64],
    budget: Budget,
    seed: Seed,
    monitor: &Monitor,
) -> Result<Expected> {
    let Budget { precision, most_batches } = budget;
    let compiled =
        arms.iter().map(|arm| CompiledArm::new(arm, theta, monitor)).collect::<Result<Vec<_>>>()?;
    let is_exact = compiled.iter().all(|compiled| {
        compiled.model.code.is_linear
            && !compiled.model.layout.classes.are_several()
            && linear::covers(compiled.arm.problem.specification)
            && compiled.arm.limits.iter().flatten().all(|x| x.is_infinite())
    });
    let count =
        arms.first().map_or(0, |arm| arm.problem.specification.free.iter().filter(|free| **free).count());
    if is_exact {
        let mut total = Matrix::zeros(count, count);
        for arm in arms {
            total.add_scaled(
                arm.subjects,
                &linear::mean_information(&arm.problem, theta, monitor)
                    .map_err(|error| arm.renumber(error))?,
            );
        }
        return Expected::new(total, vec![false; count], Vec::new());
    }
    let mut batches: Vec<Vec<Batch>> = Vec::new();
    let mut wanted = FEWEST_BATCHES;
    let is_shared = arms.iter().all(|arm| arm.problem.capabilities.is_parallel);
    loop {
        let mut indices: Vec<usize> = (batches.len()..wanted.min(most_batches.max(2))).collect();
        batches.extend(map_each(&mut indices, is_shared, |&mut index| {
            let simulate = |(number, compiled): (usize, &CompiledArm)| {
                compiled
                    .simulate(seed.child(index).child(number))
                    .map_err(|error| compiled.arm.renumber(error))
            };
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

/// The estimate with the least Monte Carlo error, from batches that each have a part for every arm.
fn best_estimate(arms: &[CompiledArm], batches: &[Vec<Batch>]) -> Result<Expected> {
    let summed = |estimates: &dyn Fn(&[&Batch]) -> Vec<Matrix>| {
        let count = arms[0].change.held.len();
        let mut mean = Matrix::zeros(count, count);
        let mut totals = vec![mean.clone(); batches.len()];
        for (number, CompiledArm { arm, change, .. }) in arms.iter().enumerate() {
            let of_arm: Vec<&Batch> = batches.iter().map(|parts| &parts[number]).collect();
            for (total, estimate) in totals.iter_mut().zip(estimates(&of_arm)) {
                total.add_scaled(arm.subjects, &change.jacobian.transpose().sandwich(&estimate));
            }
        }
        totals.iter().for_each(|total| mean.add_scaled((batches.len() as f64).recip(), total));
        Expected::new(mean, arms[0].change.held.clone(), totals)
    };
    let mut best = summed(&|of_arm| of_arm.iter().map(|batch| plain_products(batch)).collect())?;
    let is_regular = |expected: &Expected| {
        expected.inference.covariances.of(Estimator::Observed).undetermined == expected.inference.held
    };
    if !is_regular(&best) {
        return Ok(best);
    }
    // Second derivatives miss a term where a parameter without a random effect moves a kink.
    let is_smooth = |CompiledArm { model, .. }: &CompiledArm| {
        model.code.kinks.iter().flatten().all(|&variable| variable < model.layout.dimension)
    };
    for form in [Form::Products].into_iter().chain(arms.iter().all(is_smooth).then_some(Form::Curvature)) {
        let other = summed(&|of_arm| estimates(of_arm, form))?;
        if is_regular(&other) && other.worst_error() < best.worst_error() {
            best = other;
        }
    }
    Ok(best)
}
