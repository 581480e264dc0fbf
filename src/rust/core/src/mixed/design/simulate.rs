//! Simulating responses.

use crate::distribution::Distribution;
use crate::dynamics::Care;
use crate::linalg::Matrix;
use crate::mixed::model::Problem;
use crate::mixed::model::RowModel;
use crate::mixed::parameters::Layout;
use crate::runtime::{Generator, Monitor, Seed, map_each};
use crate::{Error, Result};
use rand::RngExt;
use rand_distr::StandardNormal;

pub struct Simulator<'a> {
    model: RowModel<'a>,
    distribution: &'static dyn Distribution,
    working: Vec<f64>,
    /// Turns standard normal variables into random effects.
    pub root: Matrix,
}

impl<'a> Simulator<'a> {
    pub fn new(problem: &'a Problem<'a>, reported: &[f64], monitor: &'a Monitor) -> Result<Self> {
        let no_law = || Error::Model("A `log_density()` model cannot be simulated.".into());
        let mut distribution = None;
        let model = RowModel::new(problem, monitor, |likelihood, _| {
            let law = likelihood.law.as_ref().ok_or_else(no_law)?;
            distribution = Some(law.distribution);
            Ok(law.parameters.iter().map(|&parameter| parameter + law.validity).collect())
        })?;
        let working = model.program.layout.to_working(problem.specification, reported)?;
        let root = Layout::effects_root(problem.specification, reported)?;
        Ok(Self {
            model: model.with_care(Care::FINE),
            distribution: distribution.ok_or_else(no_law)?,
            working,
            root,
        })
    }

    /// A response for each row of the table, given a column of random effects for each subject.
    pub fn responses(&self, effects: &Matrix, rng: &mut Generator) -> Result<Vec<f64>> {
        let problem = self.model.program.problem;
        let mut responses = vec![f64::NAN; problem.table.observed.len()];
        let mut undefined = None;
        let unsolved = self.model.for_each_row(
            &problem.everyone(),
            &self.working,
            Some(effects),
            |row, parameters| {
                if problem.table.observed[row] != 0.0 && undefined.is_none() {
                    match self.distribution.draw(parameters, rng).filter(|y| y.is_finite()) {
                        Some(response) => responses[row] = response,
                        None => undefined = Some(Error::NotFinite { record: problem.record_numbers[row] }),
                    }
                }
                Ok(())
            },
        )?;
        undefined
            .map_or(Ok(responses), |error| Err(unsolved.first().map_or(error, |&own| Error::Unsolved(own))))
    }
}

/// A column per replicate and a row per record, with new random effects each time and no censoring.
pub fn simulate(
    problem: &Problem,
    reported: &[f64],
    replicates: usize,
    seed: Seed,
    monitor: &Monitor,
) -> Result<Matrix> {
    let simulator = Simulator::new(problem, reported, monitor)?;
    let mut result = Matrix::from_fn(problem.records, replicates, |_, _| f64::NAN);
    let mut columns: Vec<_> = result.columns_mut().enumerate().collect();
    map_each(&mut columns, problem.capabilities.is_parallel, |(replicate, column)| {
        let mut rng = seed.child(*replicate).generator();
        let standard =
            Matrix::from_fn(simulator.root.rows(), problem.subjects(), |_, _| rng.sample(StandardNormal));
        let responses = simulator.responses(&simulator.root.times(&standard), &mut rng)?;
        problem
            .record_numbers
            .iter()
            .zip(responses)
            .for_each(|(&record, response)| column[record] = response);
        Ok(())
    })?;
    Ok(result)
}
