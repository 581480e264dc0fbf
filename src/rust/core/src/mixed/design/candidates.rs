//! The information of arms that compete in a search for a design.
//!
//! Arms with the same [`Streams`] get the same random effects and residuals, whenever they are evaluated. With
//! such common random numbers, the difference between two designs is far more precise than either's value.

use super::batch::{Batch, Form, estimates, plain_products};
use super::expected::{Arm, CompiledArm, Method};
use super::simulate::Latents;
use super::{linear, linearised};
use crate::linalg::Matrix;
use crate::mixed::model::Model;
use crate::runtime::{Monitor, Seed, map_each};
use crate::{Error, Result};
use std::ops::Range;

/// The random streams of an arm's subjects, and of each record's response.
pub struct Streams {
    pub arm: usize,
    pub records: Vec<usize>,
}

/// One subject's information in an arm.
#[derive(Default)]
pub struct Estimates {
    /// For each estimator, a matrix from each batch. The first estimator is [`plain_products`]. A linearisation has
    /// one estimator, a closed form also one batch, and an arm at which the model is undefined has none.
    pub by_estimator: Vec<Vec<Matrix>>,
    /// About how many instructions it took to integrate a simulated subject.
    pub cost: f64,
}

impl Estimates {
    fn without_integrals(batches: Option<Vec<Matrix>>) -> Self {
        Self { by_estimator: Vec::from_iter(batches), cost: 0.0 }
    }
}

/// `None` for a failure that another design might not have.
fn if_defined<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(Error::NotFinite { .. } | Error::Unsolved(_) | Error::Parameters(_) | Error::Numerical(_)) => {
            Ok(None)
        }
        other => other.map(Some),
    }
}

fn in_closed_form(
    arms: &[Arm],
    information: impl Fn(&Arm) -> Result<Option<Matrix>> + Sync,
) -> Result<Vec<Estimates>> {
    let is_parallel = arms.iter().all(|arm| arm.problem.capabilities.is_parallel);
    map_each(&mut Vec::from_iter(arms), is_parallel, |arm| {
        Ok(Estimates::without_integrals(if_defined(information(arm))?.flatten().map(|matrix| vec![matrix])))
    })
}

/// For each arm, what `compute` gives from each batch's seed; `None` if any is undefined.
fn each_batch<T: Send>(
    arms: &[CompiledArm],
    batches: Range<usize>,
    seed: Seed,
    compute: impl Fn(&CompiledArm, Seed) -> Result<Option<T>> + Sync,
) -> Result<Vec<Option<Vec<T>>>> {
    let mut tasks: Vec<_> =
        arms.iter().flat_map(|arm| batches.clone().map(move |index| (arm, index))).collect();
    let is_parallel = arms.iter().all(|compiled| compiled.arm.problem.capabilities.is_parallel);
    let computed = map_each(&mut tasks, is_parallel, |&mut (compiled, index)| {
        let number = compiled.arm.streams.as_ref().map_or(0, |streams| streams.arm);
        Ok(if_defined(compute(compiled, seed.child(index).child(number)))?.flatten())
    })?;
    let mut computed = computed.into_iter();
    let of_arm = |_| Vec::from_iter(computed.by_ref().take(batches.len())).into_iter().collect();
    Ok(arms.iter().map(of_arm).collect())
}

/// Arms of the same shape, which differ only in their data, share their equations' compiled routines.
fn share_equations(arms: &mut [Arm]) {
    for later in 1..arms.len() {
        let (earlier, rest) = arms.split_at_mut(later);
        if let Some(like) = earlier.iter().find(|arm| arm.problem.shape == rest[0].problem.shape) {
            rest[0].problem.equations.clone_from(&like.problem.equations);
        }
    }
}

/// Each arm's estimates from these `batches`.
pub fn candidate_information(
    mut arms: Vec<Arm>,
    theta: &[f64],
    method: Method,
    batches: Range<usize>,
    seed: Seed,
    monitor: &Monitor,
) -> Result<Vec<Estimates>> {
    share_equations(&mut arms);
    if method == Method::Linearised {
        return in_closed_form(&arms, |arm| linearised::mean_information(&arm.problem, theta, None, monitor));
    }
    let mut compiled: Vec<CompiledArm> = Vec::new();
    for arm in &arms {
        let like =
            compiled.iter().map(|other| &other.model).find(|model| model.problem.shape == arm.problem.shape);
        let model = match like {
            Some(like) => like.on(&arm.problem)?,
            None => Model::at(&arm.problem, theta, monitor)?.0,
        };
        compiled.push(CompiledArm::new(arm, model, theta)?);
    }
    if compiled.iter().all(CompiledArm::is_linear) {
        return in_closed_form(&arms, |arm| linear::mean_information(&arm.problem, theta, monitor).map(Some));
    }
    if method == Method::Conditional {
        let linearise = |compiled: &CompiledArm, seed: Seed| {
            let Latents { effects, .. } = compiled.draw_latents(seed, &mut seed.generator());
            linearised::mean_information(&compiled.arm.problem, theta, Some(&effects), monitor)
        };
        let matrices = each_batch(&compiled, batches, seed, linearise)?;
        return Ok(matrices.into_iter().map(Estimates::without_integrals).collect());
    }
    let simulated =
        each_batch(&compiled, batches, seed, |compiled, seed| compiled.simulate(seed, method).map(Some))?;
    let estimate = |(compiled, batches): (&CompiledArm, Option<Vec<Batch>>)| {
        let Some(batches) = batches.as_ref().map(Vec::from_iter) else { return Estimates::default() };
        let plain = batches.iter().map(|batch| plain_products(batch)).collect();
        let mut by_estimator = vec![plain, estimates(&batches, Form::Products)];
        by_estimator.extend(compiled.is_smooth().then(|| estimates(&batches, Form::Curvature)));
        by_estimator.iter_mut().flatten().for_each(|matrix| *matrix = compiled.reported(matrix));
        let cost = batches.iter().map(|batch| batch.cost).sum::<f64>() / batches.len() as f64;
        Estimates { by_estimator, cost }
    };
    Ok(compiled.iter().zip(simulated).map(estimate).collect())
}
