//! Latent classes: the entries of the parameter vector that differ between them, and their weights.
//!
//! The vector begins as that of a model without classes, holding the first class's values. Each further
//! class's own entries follow; then the weights of all classes but the last, which on the working scale are
//! log odds against it; then, class after class, the coefficients of the covariates on those odds.

use crate::Result;
use crate::mixed::model::Problem;
use crate::simd::Lanes;
use std::borrow::Cow;
use std::ops::Range;

#[derive(Debug, Clone)]
pub struct Classes {
    pub count: usize,
    /// The length of the vector without classes.
    pub plain: usize,
    /// The slots of that vector which differ between classes, ascending, and the one that orders them.
    pub varied: Vec<usize>,
    pub key: usize,
    /// The covariates that act on the odds.
    pub membership: Range<usize>,
}

impl Default for Classes {
    fn default() -> Self {
        Self { count: 1, plain: usize::MAX, varied: Vec::new(), key: 0, membership: 0..0 }
    }
}

/// Turns logarithms of weights into probabilities, and gives the logarithm of their sum.
pub fn normalise(logs: &mut [f64]) -> f64 {
    let top = logs.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    logs.iter_mut().for_each(|own| *own = (*own - top).exp());
    let total: f64 = logs.iter().sum();
    logs.iter_mut().for_each(|own| *own /= total);
    top + total.ln()
}

impl Classes {
    pub fn are_several(&self) -> bool {
        self.count > 1
    }

    /// The entries that the classes add to the plain vector.
    pub fn further(&self) -> usize {
        (self.count - 1) * (self.varied.len() + 1 + self.membership.len())
    }

    /// The slots of the weights.
    pub fn weights(&self) -> Range<usize> {
        let first = self.plain + (self.count - 1) * self.varied.len();
        first..first + (self.count - 1)
    }

    /// The slots that add to a class's log odds, each with its covariate. The last class has none.
    pub fn odds(&self, class: usize) -> impl Iterator<Item = (usize, Option<usize>)> + use<> {
        let (weights, width) = (self.weights(), self.membership.len());
        let slopes = (weights.end + class * width..).zip(self.membership.clone().map(Some));
        std::iter::once((weights.start + class, None))
            .chain(slopes)
            .take((class + 1 < self.count) as usize * (width + 1))
    }

    /// Where a class has its value of a plain slot.
    pub fn slot(&self, class: usize, plain: usize) -> usize {
        match self.varied.binary_search(&plain) {
            Ok(position) if class > 0 => self.plain + (class - 1) * self.varied.len() + position,
            _ => plain,
        }
    }

    /// Every slot that holds a value of this plain one.
    pub fn copies(&self, plain: usize) -> impl Iterator<Item = usize> {
        (0..if self.varies(plain) { self.count } else { 1 }).map(move |class| self.slot(class, plain))
    }

    pub fn varies(&self, plain: usize) -> bool {
        self.varied.contains(&plain)
    }

    /// The plain slot that this one is a value of; none for the odds.
    pub fn origin(&self, slot: usize) -> Option<usize> {
        match slot.checked_sub(self.plain) {
            None => Some(slot),
            Some(_) if slot >= self.weights().start => None,
            Some(offset) => Some(self.varied[offset % self.varied.len()]),
        }
    }

    /// The class that alone has this slot, if one does.
    pub fn owner(&self, slot: usize) -> Option<usize> {
        match slot.checked_sub(self.plain) {
            None => self.varies(slot).then_some(0),
            Some(offset) => self.origin(slot).map(|_| 1 + offset / self.varied.len()),
        }
    }

    /// `values` with a class's own in the plain slots, where the model without classes looks for them.
    pub fn view<'v>(&self, class: usize, values: &'v [f64]) -> Cow<'v, [f64]> {
        let mut view = Cow::Borrowed(values);
        for &plain in self.varied.iter().filter(|_| class > 0) {
            view.to_mut()[plain] = values[self.slot(class, plain)];
        }
        view
    }

    /// Applies a `change` of the plain slots to each class's values.
    pub fn each(&self, values: &[f64], change: impl Fn(&[f64]) -> Vec<f64>) -> Vec<f64> {
        self.try_each(values, |own| Ok(change(own))).unwrap_or_default()
    }

    pub fn try_each(&self, values: &[f64], change: impl Fn(&[f64]) -> Result<Vec<f64>>) -> Result<Vec<f64>> {
        let plain = self.plain.min(values.len());
        let mut changed = change(&values[..plain])?;
        for class in 1..self.count {
            let own = change(&self.view(class, values)[..plain])?;
            changed.extend(self.varied.iter().map(|&slot| own[slot]));
        }
        changed.extend_from_slice(&values[changed.len()..]);
        Ok(changed)
    }

    /// All the weights at zero covariates, from the working vector.
    pub fn shares(&self, working: &[f64]) -> Vec<f64> {
        let mut shares = [&working[self.weights()], &[0.0]].concat();
        normalise(&mut shares);
        shares
    }

    /// The logarithms of a subject's probabilities of each class, before its data are seen.
    pub fn log_priors(&self, problem: &Problem, working: &[f64], subject: usize) -> Vec<f64> {
        let mut logs = self.log_odds(problem, working, &[subject]).lane(0);
        let total = normalise(&mut logs.clone());
        logs.iter_mut().for_each(|own| *own -= total);
        logs
    }

    /// The same for several subjects, a lane each, and up to a constant in each.
    pub fn log_odds(&self, problem: &Problem, working: &[f64], subjects: &[usize]) -> Lanes {
        let mut logs = Lanes::zeros(self.count, subjects.len());
        for class in 0..self.count {
            for (slot, covariate) in self.odds(class) {
                let multipliers =
                    subjects.iter().map(|&subject| super::multiplier(problem, covariate, subject));
                logs[class].iter_mut().zip(multipliers).for_each(|(sum, x)| *sum += working[slot] * x);
            }
        }
        logs
    }

    /// The working vector of the same mixture, in which class `k` is what class `order[k]` was.
    pub fn relabelled(&self, working: &[f64], order: &[usize]) -> Vec<f64> {
        let mut relabelled = working.to_vec();
        let odds = |class: usize, term: usize| self.odds(class).nth(term).map_or(0.0, |own| working[own.0]);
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
