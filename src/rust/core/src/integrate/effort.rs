//! Raising the effort, for the subjects whose errors matter most, until the results are accurate.

use super::{Evaluation, Integrator, Rule, grid, importance};
use crate::information::Covariances;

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
    pub fn new(evaluation: &Evaluation, covariances: &Covariances) -> Self {
        Self {
            standard_error: covariances.worst_error(),
            estimate: covariances.estimate_error,
            log_likelihood: evaluation.log_likelihood_error,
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

impl Integrator {
    /// Raises the effort if the `target` is missed. False if it is met, or if more effort cannot help.
    pub fn work_harder(
        &mut self,
        evaluation: &Evaluation,
        covariances: &Covariances,
        target: Target,
    ) -> bool {
        let excess = target.excess(Accuracy::new(evaluation, covariances));
        if excess <= 1.0 {
            return false;
        }
        let Target(wanted) = target;
        let errors = evaluation
            .integrals
            .iter()
            .map(|integral| integral.error.as_ref().map_or(0.0, |e| e.log_likelihood));
        let blame = errors.zip(&covariances.blame).map(|(log_likelihood, blame)| {
            blame / wanted.standard_error.powi(2) + (log_likelihood / wanted.log_likelihood).powi(2)
        });
        let mut ranking: Vec<(usize, f64)> = blame.enumerate().collect();
        ranking.sort_by(|a, b| b.1.total_cmp(&a.1));
        let total: f64 = ranking.iter().map(|(_, blame)| blame).sum();
        // One draw of a subject's error may be small by luck, so aim well below the target.
        let (mut left, mut relieved) = (total, 0.0);
        for (subject, blame) in ranking {
            if left <= total * 0.1 / (excess * excess) {
                break;
            }
            left -= blame;
            if self.raise(subject, evaluation, excess) {
                relieved += blame;
            }
        }
        self.epoch += 1;
        relieved > 0.1 * total
    }

    /// Raises every subject's effort. False if none could be.
    pub fn work_harder_everywhere(&mut self, evaluation: &Evaluation) -> bool {
        self.epoch += 1;
        (0..self.efforts.len()).fold(false, |any, subject| self.raise(subject, evaluation, 2.0) | any)
    }

    fn raise(&mut self, subject: usize, evaluation: &Evaluation, excess: f64) -> bool {
        let effort = &mut self.efforts[subject];
        let (steps, highest) = match effort.rule {
            Rule::Exact => return false,
            Rule::Grid => (1, grid::MAX_LEVELS[evaluation.integrals[subject].modes[0].location.len() - 1]),
            // Doubling the points takes about a third off the error.
            Rule::Importance => ((1.5 * excess.log2()).ceil().clamp(1.0, 3.0) as u8, importance::MAX_LEVEL),
        };
        let can_rise = !effort.is_spent && effort.level < highest;
        if can_rise {
            effort.level = highest.min(effort.level + steps);
        }
        can_rise
    }
}
