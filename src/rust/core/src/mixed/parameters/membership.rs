//! The probabilities of latent classes: a multinomial logit in the covariates, against the last class.

use super::multiplier;
use crate::mixed::problem::Problem;
use crate::mixed::specification::Classes;
use crate::simd::Lanes;

/// Turns logarithms of weights into probabilities, and gives the logarithm of their sum.
pub fn normalise(logs: &mut [f64]) -> f64 {
    let top = logs.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    logs.iter_mut().for_each(|log| *log = (*log - top).exp());
    let total: f64 = logs.iter().sum();
    logs.iter_mut().for_each(|weight| *weight /= total);
    top + total.ln()
}

impl Classes {
    /// All the weights at zero covariates, from the working vector.
    pub fn shares(&self, working: &[f64]) -> Vec<f64> {
        let mut shares = [&working[self.weights()], &[0.0]].concat();
        normalise(&mut shares);
        shares
    }

    /// The logarithms of a subject's probabilities of each class, before its data are seen.
    pub fn log_priors(&self, problem: &Problem, working: &[f64], subject: usize) -> Vec<f64> {
        let logs = self.log_odds(problem, working, &[subject]).lane(0);
        let total = normalise(&mut logs.clone());
        logs.iter().map(|log| log - total).collect()
    }

    /// Each class's log odds against the last, with a lane for each subject.
    pub fn log_odds(&self, problem: &Problem, working: &[f64], subjects: &[usize]) -> Lanes {
        let mut logs = Lanes::zeros(self.count, subjects.len());
        for class in 0..self.count {
            for (slot, covariate) in self.odds(class) {
                let multipliers = subjects.iter().map(|&subject| multiplier(problem, covariate, subject));
                logs[class].iter_mut().zip(multipliers).for_each(|(sum, x)| *sum += working[slot] * x);
            }
        }
        logs
    }

    /// The working vector of the same mixture, in which class `k` is what class `order[k]` was.
    pub fn relabelled(&self, working: &[f64], order: &[usize]) -> Vec<f64> {
        let mut relabelled = working.to_vec();
        let odds =
            |class: usize, term: usize| self.odds(class).nth(term).map_or(0.0, |(slot, _)| working[slot]);
        for (class, &was) in order.iter().enumerate() {
            for &plain in &self.varied {
                relabelled[self.slot(class, plain)] = working[self.slot(was, plain)];
            }
            for (term, (slot, _)) in self.odds(class).enumerate() {
                relabelled[slot] = odds(was, term) - odds(order[self.count - 1], term);
            }
        }
        relabelled
    }
}
