//! Steps of the working vector: how long one may be, and where it leads.

use super::{Free, Layout, Slot, multiplier};
use crate::mixed::problem::Problem;
use crate::transform::Transform;

/// The longest step on a logarithmic scale: a factor of five.
const REACH: f64 = 1.6;

impl Layout {
    /// The share of a step worth trusting: it changes no variance, and no subject's transformed
    /// parameter, by more than a factor of about five.
    pub fn trusted_share(&self, problem: &Problem, working: &[f64], step: &[f64]) -> f64 {
        let transforms = &problem.specification.transforms;
        let reach = |is_counted: &dyn Fn(&Free) -> bool| {
            let moves: Vec<_> = self.free.iter().zip(step).filter(|(free, _)| is_counted(free)).collect();
            let varies = moves.iter().any(|(free, _)| free.covariate.is_some());
            let of_subject = |subject: usize| {
                let terms =
                    moves.iter().map(|(free, change)| *change * multiplier(problem, free.covariate, subject));
                terms.sum::<f64>().abs()
            };
            (0..if varies { problem.subjects() } else { 1 }).map(of_subject).fold(0.0, f64::max)
        };
        let mut longest: f64 = 0.0;
        for class in 0..self.classes.count {
            for parameter in (0..transforms.len()).filter(|&j| transforms[j] != Transform::Identity) {
                longest = longest.max(reach(&|free| {
                    matches!(self.kind(free.slot), Slot::Coefficient { parameter: j, .. } if j == parameter)
                        && self.classes.owner(free.slot).is_none_or(|owner| owner == class)
                }));
            }
            longest = longest.max(0.5 * reach(&|free| free.local == self.first_odds() + class));
        }
        for (free, change) in self.free.iter().zip(step).filter(|(free, _)| self.is_variance(free.slot)) {
            longest = longest.max((change / working[free.slot]).abs());
        }
        // The likelihood has a spike where these deviations are zero. If they fall by at most half in a step,
        // they cannot jump over a maximum on the way there.
        let lone =
            self.deviations.iter().filter(|slots| slots.len() == 1 && self.classes.varies(slots.start));
        let of_classes = lone.flat_map(|slots| self.classes.copies(slots.start));
        for slot in self.endangered_deviations(problem).into_iter().map(|(slot, _)| slot).chain(of_classes) {
            let entry = self.free.iter().zip(step).filter(|(free, _)| free.slot == slot);
            longest =
                entry.fold(longest, |most, (_, change)| most.max(-2.0 * REACH * change / working[slot]));
        }
        (REACH / longest).min(1.0)
    }

    /// The working vector after a step of the free entries. Centred variances move on the log scale,
    /// and take their covariances along, so that long steps stay in the parameter space.
    pub fn moved(&self, working: &[f64], step: &[f64]) -> Vec<f64> {
        let mut moved = working.to_vec();
        let mut growth = vec![0.0; self.random.len()];
        for (free, &change) in self.free.iter().zip(step) {
            let value = working[free.slot];
            moved[free.slot] = match self.kind(free.slot) {
                Slot::Covariance { row, .. } if self.is_variance(free.slot) => {
                    growth[row] = change / value;
                    value * growth[row].exp()
                }
                Slot::Covariance { row, column, .. } if self.variable(free.slot).is_none() => {
                    let shared = 0.5 * (growth[row] + growth[column]);
                    (value + change - value * shared) * shared.exp()
                }
                _ => value + change,
            };
        }
        moved
    }
}
