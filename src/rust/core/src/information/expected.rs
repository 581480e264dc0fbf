//! An expected information matrix, exact or simulated.

use super::{Inference, NoNoise, Output, Reparametrisation, Sums};
use crate::Result;
use crate::linalg::Matrix;

#[derive(Debug, Clone)]
pub struct Expected {
    /// The information is `sums.observed`, and `sums.score` too.
    pub inference: Inference,
    /// Independent estimates whose mean is the information; none if the information is exact.
    pub batches: Vec<Matrix>,
}

impl Expected {
    pub fn new(information: Matrix, held: Vec<bool>, batches: Vec<Matrix>) -> Result<Self> {
        let count = information.rows();
        let sums = Sums {
            subjects: f64::INFINITY,
            gradient: vec![0.0; count],
            score: information.clone(),
            observed: information,
        };
        let change = Reparametrisation { held, ..Reparametrisation::identity(count) };
        Ok(Self { inference: Inference::new(&sums, &NoNoise, &change, false)?, batches })
    }

    /// The information on other parameters.
    pub fn changed_to(self, output: Output) -> Result<Self> {
        let batches = self.batches.iter().map(|batch| output.backward.transpose().sandwich(batch)).collect();
        let Inference { sums, held, .. } = self.inference;
        let change = Reparametrisation {
            output: Some(output),
            held,
            ..Reparametrisation::identity(sums.gradient.len())
        };
        Ok(Self { inference: Inference::new(&sums, &NoNoise, &change, false)?, batches })
    }

    /// The largest relative Monte Carlo error of a standard error.
    pub fn worst_error(&self) -> f64 {
        let (covariance, count) = (&self.inference.covariances.by_estimator[0], self.batches.len() as f64);
        let error = |k: usize| {
            let (column, variance) = (covariance.matrix.column(k), covariance.matrix[(k, k)]);
            let squares: f64 = self
                .batches
                .iter()
                .map(|batch| (batch.quadratic_form(column) / variance - 1.0).powi(2))
                .sum();
            0.5 * (squares / (count * (count - 1.0))).sqrt()
        };
        (0..covariance.undetermined.len())
            .filter(|&k| !covariance.undetermined[k])
            .map(error)
            .fold(0.0, f64::max)
    }
}
