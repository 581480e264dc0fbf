//! A subject's likelihood as the weighted sum of those that it has in each class.
//!
//! Fisher's and Louis' formulas apply once more, with the class for the latent variable: the score is the
//! classes' mean score, and the information is their mean information less the variance of their scores.

use super::Evaluation;
use super::integrand::{LARGEST_DERIVATIVE, Moments, Scratch};
use super::subject::{Integral, Pass};
use crate::integrate::{Effort, Mode, Rule, Workspace};
use crate::linalg::{Matrix, lower_pairs, packed, triangle};
use crate::mixed::model::Model;
use crate::mixed::parameters::{Layout, normalise};
use crate::{Error, Result};
use std::ops::Range;

/// A class that seems to lie this far below a subject's best, in log-probability, is not integrated.
const NEGLIGIBLE: f64 = 24.0;

/// A class with fewer subjects than this is empty.
const EMPTY: f64 = 0.5;

/// A class with a residual variance of its own has collapsed unless it has so many observations for each of its
/// own parameters: with fewer it can pass almost through them.
const OBSERVATIONS_EACH: f64 = 2.0;

/// It has too if its residual deviation is below this share of another class's, as on tied responses.
const SPIKE: f64 = 1e-4;

/// A pass over the subjects, in all classes.
pub struct Sweep<'a> {
    pub passes: Vec<Pass<'a>>,
    pub working: &'a [f64],
}

/// For each class, each subject's modes.
pub type Modes = Vec<Vec<Vec<Mode>>>;

impl Sweep<'_> {
    pub fn modes(&self, subjects: Range<usize>, scratch: &mut Scratch) -> Result<Modes> {
        self.passes.iter().map(|pass| pass.modes(subjects.clone(), scratch)).collect()
    }

    /// For the subjects from `first` on, who have these `efforts`. Every subject's modes may be `known`.
    pub fn integrate(&self, first: usize, efforts: &mut [Effort], known: &Modes) -> Result<Vec<Integral>> {
        let Pass { model, starts, .. } = self.passes[0];
        let (mut scratch, mut workspace) = (Scratch::default(), Workspace::default());
        let subjects = first..first + efforts.len();
        let can_give_up = starts.earlier().is_some_and(|earlier| earlier.integrals[first].has_known_error());
        let in_time =
            || if can_give_up && model.monitor.is_out_of_time() { Err(Error::OutOfTime) } else { Ok(()) };
        let mut modes = match known.is_empty() {
            true => self.modes(subjects.clone(), &mut scratch)?,
            false => known.iter().map(|own| own[subjects.clone()].to_vec()).collect(),
        };
        let integrate = |(subject, effort): (usize, &mut Effort)| {
            in_time()?;
            if let Some(integral) = self.passes[0].kept(subject) {
                return Ok(integral.clone());
            }
            let mut own = modes.iter_mut().map(|all| std::mem::take(&mut all[subject - first]));
            if let [pass] = &self.passes[..] {
                let modes = own.next().unwrap_or_default();
                return pass.integrate((subject, effort), modes, (&mut scratch, &mut workspace));
            }
            let own: Vec<_> = self.passes.iter().zip(own).collect();
            let priors = model.layout.classes.log_priors(model.problem, self.working, subject);
            let guess = |(pass, modes): &(&Pass, Vec<Mode>)| priors[pass.class] + pass.guess(subject, modes);
            let floor = own.iter().map(guess).fold(f64::NEG_INFINITY, f64::max) - NEGLIGIBLE;
            let parts = own.into_iter().map(|own| match guess(&own) > floor {
                true => own.0.integrate((subject, effort), own.1, (&mut scratch, &mut workspace)),
                false => Ok(Integral::empty(subject, own.1)),
            });
            self.checked(mixed(&model.layout, &priors, parts.collect::<Result<_>>()?))
        };
        (first..).zip(efforts).map(integrate).collect()
    }

    fn checked(&self, integral: Integral) -> Result<Integral> {
        let (problem, value) = (self.passes[0].model.problem, &integral.value);
        if value.is_finite() && value.score.iter().all(|own| own.abs() < LARGEST_DERIVATIVE) {
            return Ok(integral);
        }
        Err(Error::NotFinite { record: problem.record_numbers[problem.table.starts[integral.subject]] })
    }
}

/// A subject's integral from its classes' own.
fn mixed(layout: &Layout, log_priors: &[f64], parts: Vec<Integral>) -> Integral {
    let (value, probabilities) =
        mixture(layout, log_priors, &parts.iter().map(|own| &own.value).collect::<Vec<_>>());
    let error = parts.iter().any(|own| own.error.is_some()).then(|| {
        let [mut up, down] = [1.0, -1.0].map(|side| {
            let moved = |own: &Integral| {
                let mut value = own.value.clone();
                own.error.iter().for_each(|error| value.add_scaled(side, error));
                value
            };
            let moved: Vec<Moments> = parts.iter().map(moved).collect();
            mixture(layout, log_priors, &moved.iter().collect::<Vec<_>>()).0
        });
        let same = up.clone();
        up.add_scaled(-0.5, &same);
        up.add_scaled(-0.5, &down);
        up
    });
    let rules = || parts.iter().map(|own| own.rule);
    let rule = [Rule::Importance, Rule::Grid].into_iter().find(|&rule| rules().any(|own| own == rule));
    let mut whole = Integral {
        value,
        error,
        rule: rule.unwrap_or(Rule::Exact),
        nodes: parts.iter().map(|own| own.nodes).sum(),
        ..Integral::empty(parts[0].subject, Vec::new())
    };
    let likeliest = &parts[most_probable(&probabilities)];
    (whole.modes, whole.anchor) = (likeliest.modes.clone(), likeliest.anchor.clone());
    whole.classes = probabilities.into_iter().zip(parts).collect();
    whole
}

/// The moments by the mixture's locals, and the classes' probabilities.
fn mixture(layout: &Layout, log_priors: &[f64], parts: &[&Moments]) -> (Moments, Vec<f64>) {
    let (first, count) = (layout.first_odds(), layout.first_odds() + parts.len() - 1);
    let mut probabilities: Vec<f64> =
        parts.iter().zip(log_priors).map(|(own, prior)| own.log_likelihood + prior).collect();
    let log_likelihood = normalise(&mut probabilities);
    let priors: Vec<f64> = log_priors.iter().map(|own| own.exp()).collect();
    let slope = |class: usize, local: usize| match local.checked_sub(first) {
        Some(own) => f64::from(own == class) - priors[own],
        None => layout.local_in(class, local).map_or(0.0, |own| parts[class].score[own]),
    };
    let possible = || probabilities.iter().copied().enumerate().filter(|own| own.1 > 0.0);
    let score: Vec<f64> =
        (0..count).map(|i| possible().map(|(class, p)| p * slope(class, i)).sum()).collect();
    let (mut information, mut missing) = (vec![0.0; triangle(count)], vec![0.0; count]);
    let mut offsets = Vec::with_capacity(count);
    for (class, p) in possible() {
        offsets.clear();
        offsets.extend((0..count).map(|i| (layout.local_in(class, i), slope(class, i) - score[i])));
        let mut entries = information.iter_mut();
        for (i, &(one, a)) in offsets.iter().enumerate() {
            for (&(other, b), entry) in offsets[..=i].iter().zip(&mut entries) {
                let own = one.zip(other).map_or(0.0, |(k, l)| parts[class].information[packed(k, l)]);
                *entry += p * (own - a * b);
            }
            missing[i] += p * (a * a + one.map_or(0.0, |own| parts[class].missing[own]));
        }
    }
    for (k, l) in lower_pairs(parts.len() - 1) {
        information[packed(first + k, first + l)] += priors[k] * (f64::from(k == l) - priors[l]);
    }
    (Moments { log_likelihood, score, information, missing }, probabilities)
}

fn most_probable(probabilities: &[f64]) -> usize {
    (0..probabilities.len()).rev().max_by(|&a, &b| probabilities[a].total_cmp(&probabilities[b])).unwrap_or(0)
}

impl Evaluation {
    /// A subject's most probable class, and its integral in that.
    pub fn likeliest(&self, subject: usize) -> (usize, &Integral) {
        let (class, whole) = (most_probable(self.probabilities.column(subject)), self.integral(subject));
        (class, whole.classes.get(class).map_or(whole, |own| &own.1))
    }

    pub fn has_degenerate_class(&self, model: &Model) -> bool {
        model.layout.classes.are_several()
            && is_degenerate(model, &self.working, (0..model.problem.subjects(), &self.probabilities))
    }
}

/// Whether a class has emptied or collapsed, where these subjects have these probabilities.
pub fn is_degenerate(
    model: &Model,
    working: &[f64],
    (subjects, probabilities): (impl Iterator<Item = usize> + Clone, &Matrix),
) -> bool {
    let (layout, classes) = (&model.layout, &model.layout.classes);
    let rows = |subject: usize| model.table.observed[model.table.rows(subject)].iter().sum::<f64>();
    (0..classes.count).any(|class| {
        let observations = || {
            subjects
                .clone()
                .enumerate()
                .map(|(i, subject)| probabilities[(class, i)] * rows(subject))
                .sum::<f64>()
        };
        let own = layout.free.iter().filter(|free| classes.owner(free.slot) == Some(class)).count() as f64;
        // Every subject has an observation.
        let members: f64 = probabilities.values()[class..].iter().step_by(classes.count).sum();
        let is_thin = || members < OBSERVATIONS_EACH * own && observations() < OBSERVATIONS_EACH * own;
        let has_collapsed = |slots: &Range<usize>| {
            let size = |class: usize| {
                slots.clone().map(|slot| working[classes.slot(class, slot)].abs()).sum::<f64>()
            };
            slots.clone().any(|slot| {
                classes.varies(slot) && model.problem.specification.free[classes.slot(class, slot)]
            }) && (is_thin() || (0..classes.count).any(|other| size(class) < SPIKE * size(other)))
        };
        members < EMPTY || layout.deviations.iter().any(has_collapsed)
    })
}
