//! Starts for a model with more classes, by splitting those of a maximum with fewer.
//!
//! A subject's score says which way it pulls its class's own parameters, so cuts across the scores part the
//! subjects who want different values.

use crate::linalg::{Matrix, dot};
use crate::mixed::model::Specification;
use crate::mixed::parameters::Classes;
use crate::mixed::refine::Refinement;
use crate::runtime::Generator;
use rand::RngExt;
use rand_distr::StandardNormal;

/// The shares of a class that cuts along each parameter's own score leave on the lower side.
const CUTS: [f64; 3] = [0.5, 0.12, 0.88];

/// So many parameters get those cuts.
const MOST_AXES: usize = 6;

/// Other cuts leave at least this share on each side.
const LEAST_SHARE: f64 = 0.08;

/// A maximum, as far as later stages build on it.
pub struct Stage {
    classes: Classes,
    theta: Vec<f64>,
    pub height: f64,
    /// Each subject's most probable class, and its scores for that class's own parameters, a column each.
    members: Vec<usize>,
    scores: Matrix,
}

/// Each subject's class, and the earlier class that each class comes from.
pub struct Split {
    pub members: Vec<usize>,
    parents: Vec<usize>,
}

impl Stage {
    /// `wanted` are the classes of the final model.
    pub fn new(maximum: &Refinement, (theta, height): (Vec<f64>, f64), wanted: &Classes) -> Self {
        let (layout, evaluation) = (&maximum.model.layout, &maximum.evaluation);
        let members: Vec<usize> =
            (0..evaluation.integrals.len()).map(|own| evaluation.likeliest(own).0).collect();
        let entry = |class: usize, plain: usize| {
            layout.free.iter().position(|free| free.slot == layout.classes.slot(class, plain))
        };
        let entries: Vec<Vec<usize>> = (0..layout.classes.count)
            .map(|class| wanted.varied.iter().filter_map(|&plain| entry(class, plain)).collect())
            .collect();
        let score = |k: usize, subject: usize| evaluation.scores[(entries[members[subject]][k], subject)];
        let scores = Matrix::from_fn(entries[0].len(), members.len(), score);
        Self { classes: layout.classes.clone(), theta, height, members, scores }
    }

    /// `start`, with this stage's first class in place of the variances that it leaves out.
    pub fn completing(&self, classes: &Classes, start: &[f64]) -> Vec<f64> {
        let fill = |(own, found): (&f64, &f64)| if own.is_nan() { *found } else { *own };
        classes.each(start, |own| own.iter().zip(&self.theta).map(fill).collect())
    }

    /// The same mixture with more classes, of which the last repeat this one's last. See [`Stage::start`].
    pub fn widened(&self, specification: &Specification, given: &[f64]) -> Vec<f64> {
        let (classes, last) = (&specification.classes, self.classes.count - 1);
        let parents: Vec<usize> = (0..classes.count).map(|class| class.min(last)).collect();
        let mut theta = self.start(specification, &Split { members: Vec::new(), parents }, given);
        let weights = if last > 0 { &self.theta[self.classes.weights()] } else { &[] };
        theta[classes.weights()].fill((1.0 - weights.iter().sum::<f64>()) / (classes.count - last) as f64);
        for class in 0..last {
            classes
                .odds(class)
                .zip(self.classes.odds(class))
                .for_each(|(own, was)| theta[own.0] = self.theta[was.0]);
        }
        theta
    }

    /// Reported values in which each class has its parent's, and all have one weight. Fixed ones are as `given`.
    pub fn start(&self, specification: &Specification, split: &Split, given: &[f64]) -> Vec<f64> {
        let classes = &specification.classes;
        let is_weighed = classes.weights().all(|slot| specification.free[slot]);
        let value = |(slot, &given): (usize, &f64)| match classes.origin(slot) {
            _ if !specification.free[slot] => given,
            Some(plain) => {
                self.theta[self.classes.slot(split.parents[classes.owner(slot).unwrap_or(0)], plain)]
            }
            None if !classes.weights().contains(&slot) => 0.0,
            None if is_weighed => (classes.count as f64).recip(),
            None => given,
        };
        given.iter().enumerate().map(value).collect()
    }

    /// Ways to make `count` classes of this stage's: along each parameter's score, and so many at `random`.
    pub fn splits(&self, count: usize, random: usize, rng: &mut Generator) -> Vec<Split> {
        let (size, own) = (self.scores.rows(), self.classes.count);
        let whole = || Split { members: self.members.clone(), parents: (0..own).collect() };
        let mut splits = Vec::new();
        for (class, axis) in
            (0..own).flat_map(|class| (0..size.min(MOST_AXES)).map(move |axis| (class, axis)))
        {
            let direction: Vec<f64> = (0..size).map(|k| f64::from(k == axis)).collect();
            for first in CUTS {
                let mut split = whole();
                for added in 0..count - own {
                    let (cut, share) = if added == 0 { (class, first) } else { (own + added - 1, 0.5) };
                    self.cut(&mut split, cut, (&direction, share * 2.0 / (count - own + 1 - added) as f64));
                }
                splits.push(split);
            }
        }
        for _ in 0..random {
            let mut split = whole();
            while split.parents.len() < count {
                let class = split.members[rng.random_range(0..split.members.len())];
                let direction = self.any_direction(&split, class, rng);
                self.cut(&mut split, class, (&direction, rng.random_range(LEAST_SHARE..1.0 - LEAST_SHARE)));
            }
            splits.push(split);
        }
        splits
    }

    /// One in which the scores of a class are as likely to spread as in any other.
    fn any_direction(&self, split: &Split, class: usize, rng: &mut Generator) -> Vec<f64> {
        let size = self.scores.rows();
        let (mut spread, mut pull) = (Matrix::zeros(size, size), vec![0.0; size]);
        for subject in (0..split.members.len()).filter(|&own| split.members[own] == class) {
            spread.add_outer(1.0, self.scores.column(subject));
            crate::linalg::add_scaled(&mut pull, rng.sample(StandardNormal), self.scores.column(subject));
        }
        spread.solve_uphill(&pull)
    }

    /// Makes a new class of the members beyond a `share` of them along a `direction`.
    fn cut(&self, split: &mut Split, class: usize, (direction, share): (&[f64], f64)) {
        let members = (0..split.members.len()).filter(|&own| split.members[own] == class);
        let mut places: Vec<(f64, usize)> =
            members.map(|own| (dot(direction, self.scores.column(own)), own)).collect();
        let kept = (share * places.len() as f64) as usize;
        if kept < places.len() {
            places.select_nth_unstable_by(kept, |a, b| a.0.total_cmp(&b.0));
            places[kept..].iter().for_each(|own| split.members[own.1] = split.parents.len());
        }
        split.parents.push(split.parents[class]);
    }
}
