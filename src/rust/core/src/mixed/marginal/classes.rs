//! A subject's likelihood in a latent-class model: the weighted sum of its likelihoods in each class.
//!
//! Fisher's identity and Louis' formula apply once more, with the class as the latent variable. The score is
//! the posterior mean of the classes' scores. The information is the posterior mean of the classes'
//! informations, less the posterior variance of their scores.

use super::Evaluation;
use super::integrand::{Moments, Scratch};
use super::subject::{ClassPass, Integral};
use crate::integrate::LARGEST_DERIVATIVE;
use crate::integrate::{Effort, Mode, Rule, Workspace};
use crate::linalg::{Matrix, lower_pairs, packed, triangle};
use crate::mixed::model::Model;
use crate::mixed::parameters::{Layout, normalise};
use crate::{Error, Result};
use std::ops::Range;

/// A class is not integrated if its approximate log-probability lies this far below that of the subject's
/// best class.
const NEGLIGIBLE: f64 = 24.0;

/// A class with fewer subjects than this is empty.
const EMPTY: f64 = 0.5;

/// A class with a separate residual variance has collapsed unless it has this many observations for each of
/// its class-specific parameters. With fewer, its curve can pass almost through the observations.
const OBSERVATIONS_EACH: f64 = 2.0;

/// A class has also collapsed if its residual deviation is below this share of another class's, as on tied
/// responses.
const SPIKE: f64 = 1e-4;

/// A pass over the subjects, in all classes.
pub struct AllClassesPass<'a> {
    pub passes: Vec<ClassPass<'a>>,
    pub working: &'a [f64],
}

/// For each class, each subject's modes.
pub type Modes = Vec<Vec<Vec<Mode>>>;

impl AllClassesPass<'_> {
    pub fn modes(&self, subjects: Range<usize>, scratch: &mut Scratch) -> Result<Modes> {
        self.passes.iter().map(|pass| pass.modes(subjects.clone(), scratch)).collect()
    }

    /// Integrates the subjects from `first` on, one for each of the `efforts`. `known` has all subjects'
    /// modes, or is empty.
    pub fn integrate(&self, first: usize, efforts: &mut [Effort], known: &Modes) -> Result<Vec<Integral>> {
        let model = self.passes[0].model;
        let mut scratch = Scratch::default();
        let mut workspace = Workspace::default();
        let subjects = first..first + efforts.len();
        let mut modes = match known.is_empty() {
            true => self.modes(subjects.clone(), &mut scratch)?,
            false => known.iter().map(|all| all[subjects.clone()].to_vec()).collect(),
        };
        let integrate = |(subject, effort): (usize, &mut Effort)| {
            let mut found = modes.iter_mut().map(|all| std::mem::take(&mut all[subject - first]));
            if let [pass] = &self.passes[..] {
                let modes = found.next().unwrap_or_default();
                return pass.integrate(subject, effort, modes, &mut scratch, &mut workspace);
            }
            let candidates: Vec<_> = self.passes.iter().zip(found).collect();
            let priors = model.layout.classes.log_priors(model.problem, self.working, subject);
            let guess = |pass: &ClassPass, modes: &[Mode]| {
                priors[pass.class] + pass.rough_log_likelihood(subject, modes)
            };
            let floor =
                candidates.iter().map(|(pass, modes)| guess(pass, modes)).fold(f64::NEG_INFINITY, f64::max)
                    - NEGLIGIBLE;
            let parts = candidates.into_iter().map(|(pass, modes)| match guess(pass, &modes) > floor {
                true => pass.integrate(subject, effort, modes, &mut scratch, &mut workspace),
                false => Ok(Integral::empty(subject, modes)),
            });
            self.checked(combine_classes(&model.layout, &priors, parts.collect::<Result<_>>()?))
        };
        (first..).zip(efforts).map(integrate).collect()
    }

    fn checked(&self, integral: Integral) -> Result<Integral> {
        let (problem, value) = (self.passes[0].model.problem, &integral.value);
        if value.is_finite() && value.score.iter().all(|score| score.abs() < LARGEST_DERIVATIVE) {
            return Ok(integral);
        }
        Err(Error::NotFinite { record: problem.record_numbers[problem.table.starts[integral.subject]] })
    }
}

/// A subject's integral from its integrals in each class. The error is a central difference along the
/// classes' errors.
fn combine_classes(layout: &Layout, log_priors: &[f64], parts: Vec<Integral>) -> Integral {
    let (value, probabilities) =
        mixture_moments(layout, log_priors, &parts.iter().map(|part| &part.value).collect::<Vec<_>>());
    let error = parts.iter().any(|part| part.error.is_some()).then(|| {
        let [mut up, down] = [1.0, -1.0].map(|side| {
            let moved = |part: &Integral| {
                let mut value = part.value.clone();
                part.error.iter().for_each(|error| value.add_scaled(side, error));
                value
            };
            let moved: Vec<Moments> = parts.iter().map(moved).collect();
            mixture_moments(layout, log_priors, &moved.iter().collect::<Vec<_>>()).0
        });
        let same = up.clone();
        up.add_scaled(-0.5, &same);
        up.add_scaled(-0.5, &down);
        up
    });
    let rules = || parts.iter().map(|part| part.rule);
    let rule = [Rule::Importance, Rule::Grid, Rule::Hermite]
        .into_iter()
        .find(|&rule| rules().any(|used| used == rule));
    let mut whole = Integral {
        value,
        error,
        rule: rule.unwrap_or(Rule::Exact),
        nodes: parts.iter().map(|part| part.nodes).sum(),
        ..Integral::empty(parts[0].subject, Vec::new())
    };
    let likeliest = &parts[most_probable(&probabilities)];
    (whole.modes, whole.kept_points) = (likeliest.modes.clone(), likeliest.kept_points.clone());
    whole.classes = probabilities.into_iter().zip(parts).collect();
    whole
}

/// The moments by the locals of all classes and the class odds, and the classes' posterior probabilities.
fn mixture_moments(layout: &Layout, log_priors: &[f64], parts: &[&Moments]) -> (Moments, Vec<f64>) {
    let (first, count) = (layout.first_odds(), layout.first_odds() + parts.len() - 1);
    let mut probabilities: Vec<f64> =
        parts.iter().zip(log_priors).map(|(part, prior)| part.log_likelihood + prior).collect();
    let log_likelihood = normalise(&mut probabilities);
    let priors: Vec<f64> = log_priors.iter().map(|log| log.exp()).collect();
    let slope = |class: usize, local: usize| match local.checked_sub(first) {
        Some(odds) => f64::from(odds == class) - priors[odds],
        None => layout.local_in(class, local).map_or(0.0, |index| parts[class].score[index]),
    };
    let possible = || probabilities.iter().copied().enumerate().filter(|pair| pair.1 > 0.0);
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
                let within = one.zip(other).map_or(0.0, |(k, l)| parts[class].information[packed(k, l)]);
                *entry += p * (within - a * b);
            }
            missing[i] += p * (a * a + one.map_or(0.0, |index| parts[class].missing[index]));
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
    /// A subject's most probable class, and the subject's integral in that class.
    pub fn likeliest(&self, subject: usize) -> (usize, &Integral) {
        let (class, whole) = (most_probable(self.probabilities.column(subject)), self.integral(subject));
        (class, whole.classes.get(class).map_or(whole, |pair| &pair.1))
    }

    pub fn has_degenerate_class(&self, model: &Model) -> bool {
        model.layout.classes.are_several()
            && is_degenerate(model, &self.working, 0..model.problem.subjects(), &self.probabilities)
    }
}

/// Whether a class has emptied or collapsed. `probabilities` has a column for each of the `subjects`.
pub fn is_degenerate(
    model: &Model,
    working: &[f64],
    subjects: impl Iterator<Item = usize> + Clone,
    probabilities: &Matrix,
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
        let parameters =
            layout.free.iter().filter(|free| classes.owner(free.slot) == Some(class)).count() as f64;
        // Every subject has an observation.
        let members: f64 = probabilities.values()[class..].iter().step_by(classes.count).sum();
        let is_thin =
            || members < OBSERVATIONS_EACH * parameters && observations() < OBSERVATIONS_EACH * parameters;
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
