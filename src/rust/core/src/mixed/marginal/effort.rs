//! Raising the effort, for the subjects whose errors matter most, until the results are accurate.

use super::{Evaluation, Integrator};
use crate::information::{Accuracy, Covariances, Target};

impl Integrator {
    /// Raises the effort if the `target` is missed. False if it is met, or if more effort cannot help.
    pub fn work_harder(
        &mut self,
        evaluation: &Evaluation,
        covariances: &Covariances,
        target: Target,
    ) -> bool {
        let excess = target.excess(Accuracy::new(covariances, evaluation.log_likelihood_error));
        if excess <= 1.0 {
            return false;
        }
        let Target(wanted) = target;
        let errors = evaluation
            .integrals
            .iter()
            .map(|integral| integral.error.as_ref().map_or(0.0, |e| e.log_likelihood));
        let share = errors.zip(&covariances.variance_shares).map(|(log_likelihood, share)| {
            share / wanted.standard_error.powi(2) + (log_likelihood / wanted.log_likelihood).powi(2)
        });
        let mut ranking: Vec<(usize, f64)> = share.enumerate().collect();
        ranking.sort_by(|a, b| b.1.total_cmp(&a.1));
        let total: f64 = ranking.iter().map(|(_, share)| share).sum();
        // One draw of a subject's error may be small by luck, so aim well below the target.
        let (mut left, mut relieved) = (total, 0.0);
        for (subject, share) in ranking {
            if left <= total * 0.1 / (excess * excess) {
                break;
            }
            left -= share;
            if self.efforts[subject].raise(excess) {
                relieved += share;
            }
        }
        self.epoch += 1;
        relieved > 0.1 * total
    }

    /// Raises every subject's effort. False if none could be.
    pub fn work_harder_everywhere(&mut self) -> bool {
        self.epoch += 1;
        self.efforts.iter_mut().fold(false, |any, effort| effort.raise(2.0) | any)
    }
}
