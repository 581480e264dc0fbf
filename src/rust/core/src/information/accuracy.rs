//! The numerical error of a fit, and the error aimed for.

use super::Covariances;

/// Standard errors of the numerical results.
#[derive(Debug, Clone, Copy, Default)]
pub struct Accuracy {
    /// The worst score or observed standard error's, as a fraction of it.
    pub standard_error: f64,
    /// The worst estimate's, in standard errors.
    pub estimate: f64,
    pub log_likelihood: f64,
}

/// The accuracy aimed for.
#[derive(Debug, Clone, Copy)]
pub struct Target(pub Accuracy);

impl Accuracy {
    pub fn new(covariances: &Covariances, log_likelihood: f64) -> Self {
        Self {
            standard_error: covariances.worst_error(),
            estimate: covariances.estimate_error,
            log_likelihood,
        }
    }
}

impl Target {
    /// The log-likelihood is a sum, so beyond a thousand subjects its target is one per subject.
    pub fn for_subjects(subjects: usize) -> Self {
        let log_likelihood = 0.01 * (subjects as f64 / 1000.0).sqrt().max(1.0);
        Self(Accuracy { standard_error: 0.002, estimate: 0.01, log_likelihood })
    }

    /// How many times too large the worst error is.
    pub fn excess(self, found: Accuracy) -> f64 {
        let Self(wanted) = self;
        (found.standard_error / wanted.standard_error)
            .max(found.estimate / wanted.estimate)
            .max(found.log_likelihood / wanted.log_likelihood)
    }
}
