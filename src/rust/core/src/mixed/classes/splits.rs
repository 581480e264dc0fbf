//! Starts for a model with more classes, by splitting those of a maximum with fewer.
//!
//! A subject's score shows which way its data would move the parameters of its class. So a class is split by
//! ranking its subjects' scores along some direction, and cutting the ranking in two.

use crate::linalg::{Matrix, add_scaled, dot};
use crate::mixed::refine::Objective;
use crate::mixed::specification::{Classes, Specification};
use crate::runtime::Generator;
use rand::RngExt;
use rand_distr::StandardNormal;

/// The shares of a class that cuts along each parameter's score leave on the lower side.
const CUTS: [f64; 3] = [0.5, 0.12, 0.88];

/// At most this many parameters get those cuts.
const MOST_AXES: usize = 6;

/// Cuts in random directions leave at least this share on each side.
const LEAST_SHARE: f64 = 0.08;

/// A maximum, as far as later stages build on it.
pub struct Stage {
    classes: Classes,
    theta: Vec<f64>,
    pub log_likelihood: f64,
    /// Both have a column per subject. The scores are those for the parameters that vary by class, class after class.
    probabilities: Matrix,
    scores: Matrix,
}

/// Some subjects, each in the most probable of some of a stage's classes.
struct Assignment<'a> {
    stage: &'a Stage,
    sample: &'a [usize],
    whole: Split,
}

/// Each sampled subject's class, and the earlier class that each class comes from.
#[derive(Clone)]
pub struct Split {
    pub members: Vec<usize>,
    parents: Vec<usize>,
}

impl Stage {
    /// `wanted` are the classes of the final model.
    pub fn new(maximum: &Objective, theta: Vec<f64>, log_likelihood: f64, wanted: &Classes) -> Self {
        let (layout, evaluation) = (&maximum.model.layout, &maximum.evaluation);
        let entry = |class: usize, plain: usize| {
            layout.free.iter().position(|free| free.slot == layout.classes.slot(class, plain))
        };
        let entries_of =
            |class: usize| wanted.varied.iter().filter_map(move |&plain| Some((class, entry(class, plain)?)));
        let entries: Vec<(usize, usize)> = (0..layout.classes.count).flat_map(entries_of).collect();
        let probabilities = evaluation.probabilities.clone();
        let score = |row: usize, subject: usize| {
            let (class, k) = entries[row];
            evaluation.scores[(k, subject)] / probabilities[(class, subject)].max(f64::MIN_POSITIVE)
        };
        let scores = Matrix::from_fn(entries.len(), probabilities.columns(), score);
        Self { classes: layout.classes.clone(), theta, log_likelihood, probabilities, scores }
    }

    /// `start`, with this stage's first class in place of the variances that it leaves out.
    pub fn completing(&self, classes: &Classes, start: &[f64]) -> Vec<f64> {
        let fill = |(given, found): (&f64, &f64)| if given.is_nan() { *found } else { *given };
        classes.each(start, |values| values.iter().zip(&self.theta).map(fill).collect())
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
                .for_each(|(new, old)| theta[new.0] = self.theta[old.0]);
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

    /// Ways to make `count` classes of the `sample`: along each parameter's score, and so many at `random`. A stage
    /// that has as many already gives up each of them in turn.
    pub fn splits(&self, sample: &[usize], count: usize, random: usize, rng: &mut Generator) -> Vec<Split> {
        let present = self.classes.count;
        let of_kept = |lost: usize| {
            let parents: Vec<usize> = (0..present).filter(|&class| class != lost).collect();
            let member = |&subject: &usize| {
                let chance = |k: usize| self.probabilities[(parents[k], subject)];
                (0..parents.len()).max_by(|&a, &b| chance(a).total_cmp(&chance(b))).unwrap_or(0)
            };
            let whole = Split { members: sample.iter().map(member).collect(), parents };
            Assignment { stage: self, sample, whole }.splits(count, random, rng)
        };
        (if present == count { 0..present } else { present..present + 1 }).flat_map(of_kept).collect()
    }
}

impl Assignment<'_> {
    /// The number of parameters that vary by class.
    fn size(&self) -> usize {
        self.stage.scores.rows() / self.stage.classes.count
    }

    /// The scores of a class's members, with their places in the sample.
    fn scores<'s>(&'s self, split: &'s Split, class: usize) -> impl Iterator<Item = (usize, &'s [f64])> {
        let first = self.size() * split.parents[class];
        let members = self.sample.iter().enumerate().filter(move |&(place, _)| split.members[place] == class);
        members
            .map(move |(place, &subject)| (place, &self.stage.scores.column(subject)[first..][..self.size()]))
    }

    fn splits(&self, count: usize, random: usize, rng: &mut Generator) -> Vec<Split> {
        let size = self.size();
        let present = self.whole.parents.len();
        let mut splits = Vec::new();
        for (class, axis) in
            (0..present).flat_map(|class| (0..size.min(MOST_AXES)).map(move |axis| (class, axis)))
        {
            let direction: Vec<f64> = (0..size).map(|k| f64::from(k == axis)).collect();
            for first in CUTS {
                let mut split = self.whole.clone();
                for added in 0..count - present {
                    let (cut, share) = if added == 0 { (class, first) } else { (present + added - 1, 0.5) };
                    self.cut(&mut split, cut, &direction, share * 2.0 / (count - present + 1 - added) as f64);
                }
                splits.push(split);
            }
        }
        for _ in 0..random {
            let mut split = self.whole.clone();
            while split.parents.len() < count {
                let class = split.members[rng.random_range(0..split.members.len())];
                let direction = self.any_direction(&split, class, rng);
                self.cut(&mut split, class, &direction, rng.random_range(LEAST_SHARE..1.0 - LEAST_SHARE));
            }
            splits.push(split);
        }
        splits
    }

    /// A random direction that is uniform in the metric of a class's scores, so that units do not matter.
    fn any_direction(&self, split: &Split, class: usize, rng: &mut Generator) -> Vec<f64> {
        let (mut spread, mut random_sum) = (Matrix::zeros(self.size(), self.size()), vec![0.0; self.size()]);
        for (_, score) in self.scores(split, class) {
            spread.add_outer(1.0, score);
            add_scaled(&mut random_sum, rng.sample(StandardNormal), score);
        }
        spread.solve_uphill(&random_sum)
    }

    /// Makes a new class of the members beyond a `share` of them along a `direction`.
    fn cut(&self, split: &mut Split, class: usize, direction: &[f64], share: f64) {
        let mut places: Vec<(f64, usize)> =
            self.scores(split, class).map(|(place, score)| (dot(direction, score), place)).collect();
        let kept = (share * places.len() as f64) as usize;
        if kept < places.len() {
            places.select_nth_unstable_by(kept, |a, b| a.0.total_cmp(&b.0));
            places[kept..].iter().for_each(|&(_, place)| split.members[place] = split.parents.len());
        }
        split.parents.push(split.parents[class]);
    }
}
