//! The expected information of a design.

use super::batch::{Batch, Form, estimates, plain_products};
use super::candidates::Streams;
use super::events::Drawn;
use super::simulate::{Latents, Simulator};
use super::{linear, linearised};
use crate::formula::damaged;
use crate::information::{Estimator, Expected, Reparametrisation};
use crate::integrate::normal_points;
use crate::linalg::Matrix;
use crate::mixed::marginal::{Integrator, Starts};
use crate::mixed::model::{Model, conditioned_basis};
use crate::mixed::parameters::{self, HeldEntries};
use crate::mixed::problem::{Problem, censoring_code};
use crate::runtime::{Generator, Monitor, Progress, Seed, map_each};
use crate::simd::Lanes;
use crate::special::Tail;
use crate::{Error, Result};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Method {
    Exact,
    /// As `Exact`, but each simulated subject is integrated once, coarsely, and from the mode next to its true
    /// effects.
    Rough,
    /// Linearised at each simulated subject's effects. Only a search uses this.
    Conditional,
    Linearised,
}

/// When to stop simulating: once the standard errors have this relative `precision`, or at `most_batches`.
#[derive(Debug, Clone, Copy)]
pub struct Budget {
    pub precision: f64,
    /// Enough to show the error of their mean.
    pub fewest_batches: usize,
    pub most_batches: usize,
}

/// Subjects of a design who are treated alike.
pub struct Arm<'a> {
    pub(super) problem: Problem<'a>,
    pub(super) streams: Option<Streams>,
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
    pub fn new(
        problem: Problem<'a>,
        subjects: f64,
        limits: [Vec<f64>; 2],
        first_record: usize,
        streams: Option<Streams>,
    ) -> Self {
        let mut ends = vec![f64::INFINITY; problem.records];
        if problem.shape.has_limits {
            let column = &problem.table.columns[problem.shape.limit_column()];
            problem.record_numbers.iter().zip(column).for_each(|(&record, &end)| ends[record] = end);
        }
        let mut arm = Self { problem, streams, subjects, limits, ends, first_record };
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
pub(super) struct CompiledArm<'a> {
    pub arm: &'a Arm<'a>,
    simulator: Simulator<'a>,
    pub model: Model<'a>,
    working: Vec<f64>,
    change: Reparametrisation,
}

impl<'a> CompiledArm<'a> {
    /// The `model` is that of the arm's problem at `theta`.
    pub fn new(arm: &'a Arm<'a>, model: Model<'a>, theta: &[f64]) -> Result<Self> {
        let working = model.layout.to_working(arm.problem.specification, theta)?;
        let gradient = vec![0.0; model.layout.free.len()];
        let change = model.layout.to_reported_derivatives(
            &arm.problem,
            &working,
            &gradient,
            HeldEntries::default(),
        )?;
        let mut simulator = Simulator::new(&arm.problem, theta, model.monitor)?;
        if let Some(streams) = &arm.streams {
            let of_row = |record: &usize| streams.records.get(record - arm.offset()).copied();
            let by_row = arm.problem.record_numbers.iter().map(of_row).collect::<Option<_>>();
            simulator.streams = Some(by_row.ok_or_else(damaged)?);
        }
        Ok(Self { arm, simulator, model, working, change })
    }

    /// Whether the information has the closed form of [`linear`].
    pub fn is_linear(&self) -> bool {
        self.model.code.is_linear
            && !self.model.layout.classes.are_several()
            && linear::covers(self.arm.problem.specification)
            && self.arm.limits.iter().flatten().all(|x| x.is_infinite())
    }

    /// Whether the curvature estimates the information. Second derivatives miss a term where a parameter without
    /// a random effect moves a kink.
    pub fn is_smooth(&self) -> bool {
        self.model.code.kinks.iter().flatten().all(|&variable| variable < self.model.layout.dimension)
    }

    /// An information matrix by the reported parameters, from one by the working ones.
    pub fn reported(&self, information: &Matrix) -> Matrix {
        self.change.jacobian.transpose().sandwich(information)
    }

    /// The latent variables of the `problem`'s subjects, if they are just their means plus the effects drawn.
    fn true_latents(&self, problem: &Problem, latents: &Latents) -> Option<Matrix> {
        let layout = &self.model.layout;
        let mut blocks = problem.specification.blocks.iter().zip(&layout.forms);
        if layout.classes.are_several()
            || blocks.any(|(block, form)| block.level == 0 && *form != parameters::Form::Centred)
        {
            return None;
        }
        let mut means = vec![0.0; layout.variables];
        let mut truth = Matrix::zeros(layout.dimension, problem.subjects());
        for (subject, &number) in problem.levels[0].numbers.iter().enumerate() {
            layout.fill_variables(problem, &self.working, subject, &mut means);
            (0..layout.dimension)
                .for_each(|a| truth[(a, subject)] = means[a] + latents.effects[0][(a, number)]);
        }
        Some(truth)
    }

    /// A batch's classes and effects. The effects carry most of the variance of the scores, so they are spread evenly.
    pub fn draw_latents(&self, seed: Seed, rng: &mut Generator) -> Latents {
        let mut z = Lanes::zeros(self.simulator.dimension(), self.arm.problem.subjects());
        normal_points(&mut z, seed.branch("effects"));
        self.simulator.latents(Some(Matrix::from_fn(z.rows(), z.count(), |a, subject| z[a][subject])), rng)
    }

    pub fn simulate(&self, seed: Seed, method: Method) -> Result<Batch> {
        let Self { arm, simulator, model, working, .. } = self;
        let mut rng = seed.generator();
        let effects = self.draw_latents(seed, &mut rng);
        let analyse = |problem: &Problem| {
            let model = model.on(problem)?;
            let mut integrator = Integrator::new(&model, seed.branch("integration"));
            let truth = self.true_latents(problem, &effects);
            let mut starts = Starts::Everywhere(truth.as_ref());
            if method == Method::Rough {
                integrator.pilot_next_pass(true);
                starts = truth.as_ref().map_or(starts, Starts::RoughlyAt);
            }
            Ok(Batch::new(&model, &integrator.evaluate(&model, working, starts)?))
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
    method: Method,
    budget: Budget,
    seed: Seed,
    monitor: &Monitor,
) -> Result<Expected> {
    let Some(basis) = conditioned_basis(whole, theta, monitor)? else {
        return sum_over_arms(&arms, theta, method, budget, seed, monitor);
    };
    arms.iter_mut().for_each(|arm| arm.problem = arm.problem.in_basis(basis.clone()));
    let theta = basis.enter(whole.specification, theta);
    let expected = sum_over_arms(&arms, &theta, method, budget, seed, monitor)?;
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

/// The information of all the arms' subjects, from a closed form for one subject `of_arm`.
fn sum_closed_forms(arms: &[Arm], of_arm: impl Fn(&Problem) -> Result<Matrix>) -> Result<Expected> {
    let count =
        arms.first().map_or(0, |arm| arm.problem.specification.free.iter().filter(|free| **free).count());
    let mut total = Matrix::zeros(count, count);
    for arm in arms {
        total.add_scaled(arm.subjects, &of_arm(&arm.problem).map_err(|error| arm.renumber(error))?);
    }
    Expected::new(total, vec![false; count], Vec::new())
}

fn sum_over_arms(
    arms: &[Arm],
    theta: &[f64],
    method: Method,
    budget: Budget,
    seed: Seed,
    monitor: &Monitor,
) -> Result<Expected> {
    if method == Method::Linearised {
        let refusal = "Only a model with independent normal or log-normal errors and no latent classes can be \
                       linearised. Use `method = \"exact\"`.";
        return sum_closed_forms(arms, |problem| {
            linearised::mean_information(problem, theta, None, monitor)?
                .ok_or_else(|| Error::Model(refusal.into()))
        });
    }
    let Budget { precision, fewest_batches, most_batches } = budget;
    let mut compiled = Vec::new();
    for arm in arms {
        compiled.push(CompiledArm::new(arm, Model::at(&arm.problem, theta, monitor)?.0, theta)?);
    }
    if compiled.iter().all(CompiledArm::is_linear) {
        return sum_closed_forms(arms, |problem| linear::mean_information(problem, theta, monitor));
    }
    let mut batches: Vec<Vec<Batch>> = Vec::new();
    let mut wanted = fewest_batches;
    let is_shared = arms.iter().all(|arm| arm.problem.capabilities.is_parallel);
    loop {
        let mut indices: Vec<usize> = (batches.len()..wanted.min(most_batches.max(2))).collect();
        batches.extend(map_each(&mut indices, is_shared, |&mut index| {
            let simulate = |(number, compiled): (usize, &CompiledArm)| {
                compiled
                    .simulate(seed.child(index).child(number), method)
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
        wanted = (needed as usize).clamp(batches.len() + fewest_batches / 2, 2 * batches.len());
    }
}

/// The estimate with the least Monte Carlo error, from batches that each have a part for every arm.
fn best_estimate(arms: &[CompiledArm], batches: &[Vec<Batch>]) -> Result<Expected> {
    let summed = |estimates: &dyn Fn(&[&Batch]) -> Vec<Matrix>| {
        let count = arms[0].change.held.len();
        let mut mean = Matrix::zeros(count, count);
        let mut totals = vec![mean.clone(); batches.len()];
        for (number, compiled) in arms.iter().enumerate() {
            let of_arm: Vec<&Batch> = batches.iter().map(|parts| &parts[number]).collect();
            for (total, estimate) in totals.iter_mut().zip(estimates(&of_arm)) {
                total.add_scaled(compiled.arm.subjects, &compiled.reported(&estimate));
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
    for form in
        [Form::Products].into_iter().chain(arms.iter().all(CompiledArm::is_smooth).then_some(Form::Curvature))
    {
        let other = summed(&|of_arm| estimates(of_arm, form))?;
        if is_regular(&other) && other.worst_error() < best.worst_error() {
            best = other;
        }
    }
    Ok(best)
}
