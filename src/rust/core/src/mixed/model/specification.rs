//! A mixed-effects model and its data, as the caller describes them.

use crate::dynamics::DosingRecords;
pub use crate::formula::Term;
use crate::linalg::triangle;
use crate::transform::Transform;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ErrorModel {
    Constant,
    Proportional,
    Combined,
    Exponential,
}

#[derive(Debug, Clone)]
pub enum Response {
    /// The term is the mean of a Gaussian response.
    Mean(usize, ErrorModel),
    /// A distribution by R's name, with its arguments by name.
    Distribution(String, Vec<(String, usize)>),
    LogDensity(usize),
}

/// The parameter vector holds, in order: population values, covariates' coefficients, each block's
/// variances, each block's covariances, residual variances.
#[derive(Debug, Clone)]
pub struct Specification {
    pub terms: Vec<Term>,
    pub response: Response,
    /// One per structural parameter.
    pub transforms: Vec<Transform>,
    /// The structural parameter that each covariate acts on.
    pub covariate_targets: Vec<usize>,
    /// Structural parameters whose random effects are correlated with each other.
    pub blocks: Vec<Vec<usize>>,
    /// For the whole parameter vector: estimated, or held at its value.
    pub free: Vec<bool>,
    /// The formula's columns that describe a dose, so that an additional one keeps its record's values.
    pub dose_columns: Vec<usize>,
}

impl Specification {
    pub fn error_model(&self) -> Option<ErrorModel> {
        match self.response {
            Response::Mean(_, error) => Some(error),
            _ => None,
        }
    }

    pub fn residual_variances(&self) -> usize {
        self.error_model().map_or(0, |error| if error == ErrorModel::Combined { 2 } else { 1 })
    }

    pub fn parameters(&self) -> usize {
        let covariances: usize = self.blocks.iter().map(|block| triangle(block.len())).sum();
        self.transforms.len() + self.covariate_targets.len() + covariances + self.residual_variances()
    }
}

/// The data, one entry per record.
#[derive(Debug, Clone, Default)]
pub struct Records {
    /// Subjects are numbered from zero, with no gaps, and each has an observation.
    pub subject: Vec<usize>,
    pub observed: Vec<bool>,
    pub response: Vec<f64>,
    /// 0 where the response is exact, 1 where the truth lies below it, -1 above.
    pub censoring: Vec<f64>,
    /// The other end of a censored response's interval, where it is finite. Empty if there are none.
    pub limit: Vec<f64>,
    pub columns: Vec<Vec<f64>>,
    /// For each covariate, a value per subject.
    pub covariates: Vec<Vec<f64>>,
    pub dosing: Option<DosingRecords>,
}
