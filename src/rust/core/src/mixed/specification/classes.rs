//! Where latent classes keep their values in the parameter vector.
//!
//! The vector begins with the *plain* slots of a model without classes, which hold the first class's values.
//! The entries of each further class follow; then the weights of all classes but the last, which on the
//! working scale are log odds against the last; then, class after class, the covariates' coefficients on
//! those odds.

use crate::Result;
use std::borrow::Cow;
use std::ops::Range;

#[derive(Debug, Clone)]
pub struct Classes {
    pub count: usize,
    /// The number of plain slots.
    pub plain: usize,
    /// The plain slots that differ between classes, ascending, and the one by which classes are ordered.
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
        let weights = self.weights();
        let width = self.membership.len();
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

    /// `values` with one class's entries in the plain slots, where the model without classes looks for them.
    pub fn view<'v>(&self, class: usize, values: &'v [f64]) -> Cow<'v, [f64]> {
        let mut view = Cow::Borrowed(values);
        for &plain in self.varied.iter().filter(|_| class > 0) {
            view.to_mut()[plain] = values[self.slot(class, plain)];
        }
        view
    }

    /// Applies a `change` of the plain slots to each class's values.
    pub fn each(&self, values: &[f64], change: impl Fn(&[f64]) -> Vec<f64>) -> Vec<f64> {
        self.try_each(values, |plain| Ok(change(plain))).unwrap_or_default()
    }

    pub fn try_each(&self, values: &[f64], change: impl Fn(&[f64]) -> Result<Vec<f64>>) -> Result<Vec<f64>> {
        let plain = self.plain.min(values.len());
        let mut changed = change(&values[..plain])?;
        for class in 1..self.count {
            let of_class = change(&self.view(class, values)[..plain])?;
            changed.extend(self.varied.iter().map(|&slot| of_class[slot]));
        }
        changed.extend_from_slice(&values[changed.len()..]);
        Ok(changed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_slot_leads_back_to_its_class_and_plain_slot() {
        let classes = Classes { count: 3, plain: 4, varied: vec![1, 3], key: 1, membership: 0..1 };
        for (class, plain) in (0..3).flat_map(|class| [(class, 1), (class, 3)]) {
            let slot = classes.slot(class, plain);
            assert_eq!((classes.owner(slot), classes.origin(slot)), (Some(class), Some(plain)));
        }
        assert_eq!(classes.odds(1).collect::<Vec<_>>(), [(9, None), (11, Some(0))]);
        assert_eq!(classes.odds(2).count(), 0);
    }
}
