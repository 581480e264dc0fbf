//! One subject's integrals in a pass.

use super::integrand::{Moments, Scratch, SubjectIntegrand};
use super::{Starts, search};
use crate::Result;
use crate::integrate::{Effort, Integrand, Mode, Rule, Runs, Shared, Survey, Workspace};
use crate::mixed::model::{Model, Slopes};
use crate::mixed::parameters::Prior;
use crate::runtime::Seed;
use std::ops::Range;
use std::sync::Arc;

#[derive(Debug, Clone)]
pub struct Integral {
    pub subject: usize,
    pub value: Moments,
    /// A draw of the error of `value`; none for an exact rule or a scouting pass.
    pub error: Option<Moments>,
    /// The heaviest first.
    pub modes: Vec<Mode>,
    pub rule: Rule,
    pub nodes: usize,
    pub anchor: Option<Arc<Anchor>>,
    /// In a mixture, each class's probability and its own integral, which is empty if that is zero.
    pub classes: Vec<(f64, Integral)>,
}

/// A sampled integral, as far as nearby parameters can build on it.
#[derive(Debug)]
pub struct Anchor {
    pub survey: Survey,
    /// What the whole runs add to the value and to the error of their first parts.
    corrections: [Option<Moments>; 2],
    /// The steering's rates, and the graph's variables.
    rates: Vec<f64>,
    variables: Vec<f64>,
    epoch: usize,
}

/// What all subjects share in a pass, for one class.
pub struct Pass<'a> {
    pub model: &'a Model<'a>,
    pub prior: &'a Prior,
    pub slopes: Option<&'a Slopes<'a>>,
    pub class: usize,
    /// As that class sees it, and whether the earlier evaluation had the same.
    pub working: &'a [f64],
    pub has_stayed: bool,
    pub starts: Starts<'a>,
    /// Whether each subject keeps its earlier integrals; empty if none does.
    pub is_kept: &'a [bool],
    pub runs: usize,
    pub epoch: usize,
    pub seed: Seed,
    pub shared: &'a Shared,
}

fn shifted(moments: Option<Moments>, factor: f64, by: Option<&Moments>) -> Option<Moments> {
    moments.zip(by).map(|(mut moments, by)| {
        moments.add_scaled(factor, by);
        moments
    })
}

impl Pass<'_> {
    /// The modes of these subjects; none for those who keep their points.
    pub fn modes(&self, subjects: Range<usize>, scratch: &mut Scratch) -> Result<Vec<Vec<Mode>>> {
        let is_afresh = |&subject: &usize| self.anchored(subject).is_none() && self.kept(subject).is_none();
        let afresh: Vec<usize> = subjects.clone().filter(is_afresh).collect();
        let mut found = search::modes(self, &afresh, &mut scratch.registers)?.into_iter();
        Ok(subjects
            .map(|subject| is_afresh(&subject).then(|| found.next()).flatten().unwrap_or_default())
            .collect())
    }

    /// A subject's integral for this class, in the evaluation that the pass starts from.
    pub fn earlier(&self, subject: usize) -> Option<&Integral> {
        Some(self.starts.earlier()?.integrals[subject].by_class().nth(self.class)?.1)
    }

    pub fn kept(&self, subject: usize) -> Option<&Integral> {
        let earlier = self.starts.earlier().filter(|_| self.is_kept.get(subject) == Some(&true))?;
        Some(&earlier.integrals[subject])
    }

    /// Roughly, the log-likelihood of a subject that has these `modes`.
    pub fn guess(&self, subject: usize, modes: &[Mode]) -> f64 {
        let earlier = self.anchored(subject).map(|own| own.0.value.log_likelihood);
        earlier.or(modes.first().map(Mode::log_mass)).unwrap_or(f64::NEG_INFINITY)
    }

    pub fn integrate(
        &self,
        (subject, effort): (usize, &mut Effort),
        modes: Vec<Mode>,
        (scratch, workspace): (&mut Scratch, &mut Workspace),
    ) -> Result<Integral> {
        let mut integrand = SubjectIntegrand::new(self.model, self.prior, self.working, subject, scratch)
            .sparing_riders(self.slopes);
        let mut integral = match self.anchored(subject) {
            Some(earlier) => self.beside(earlier, &mut integrand, workspace)?,
            None => self.afresh((subject, effort), modes, &mut integrand, workspace)?,
        };
        if !integral.value.is_finite() {
            return Err(integrand.not_finite());
        }
        integral
            .error
            .iter_mut()
            .filter(|error| !error.is_finite())
            .for_each(|error| error.clone_from(&integral.value));
        Ok(integral)
    }

    fn anchored(&self, subject: usize) -> Option<(&Integral, &Anchor)> {
        let integral = self.earlier(subject).filter(|_| matches!(self.starts, Starts::Beside(_)))?;
        Some((integral, integral.anchor.as_deref().filter(|anchor| anchor.epoch == self.epoch)?))
    }

    fn beside(
        &self,
        (earlier, anchor): (&Integral, &Anchor),
        integrand: &mut SubjectIntegrand,
        workspace: &mut Workspace,
    ) -> Result<Integral> {
        integrand.steer(anchor.rates.clone());
        let (frame, determinant) = integrand.transport(&anchor.variables);
        let place = (&frame, earlier.value.log_likelihood);
        let tallies = self.shared.repeat(&anchor.survey, integrand, place, workspace)?;
        let tallies = tallies.iter().map(|tally| tally.times(determinant)).collect();
        let (mut value, error) = integrand.combine(tallies, earlier.rule);
        anchor.corrections[0].iter().for_each(|correction| value.add_scaled(1.0, correction));
        Ok(Integral { value, error: shifted(error, 1.0, anchor.corrections[1].as_ref()), ..earlier.clone() })
    }

    fn afresh(
        &self,
        (subject, effort): (usize, &mut Effort),
        modes: Vec<Mode>,
        integrand: &mut SubjectIntegrand,
        workspace: &mut Workspace,
    ) -> Result<Integral> {
        if let Some(mode) = modes.first() {
            integrand.follow(mode, self.working)?;
        }
        let seeds = [0, 1].map(|run| self.seed.child(subject).child(run));
        let earlier = self.earlier(subject).and_then(|earlier| earlier.anchor.as_deref());
        let known = (&modes[..], earlier.map(|anchor| &anchor.survey));
        let Runs { tallies, survey } =
            effort.integrate(integrand, known, &seeds[..self.runs], (self.shared, workspace))?;
        let (value, error) = integrand.combine(tallies, effort.rule);
        let anchor = survey.map(|(survey, firsts)| {
            let (rough, its_error) = integrand.combine(firsts, effort.rule);
            let corrections = [
                shifted(Some(value.clone()), -1.0, Some(&rough)),
                shifted(error.clone(), -1.0, its_error.as_ref()),
            ];
            let (rates, variables) = (integrand.rates.clone(), integrand.base.clone());
            Arc::new(Anchor { survey, corrections, rates, variables, epoch: self.epoch })
        });
        Ok(Integral {
            subject,
            value,
            error,
            modes,
            rule: effort.rule,
            nodes: integrand.nodes(),
            anchor,
            classes: Vec::new(),
        })
    }
}

impl Integral {
    /// Of a class that the subject cannot be in.
    pub fn empty(subject: usize, modes: Vec<Mode>) -> Self {
        let value = Moments { log_likelihood: f64::NEG_INFINITY, ..Moments::default() };
        Self {
            subject,
            value,
            error: None,
            modes,
            rule: Rule::Exact,
            nodes: 0,
            anchor: None,
            classes: Vec::new(),
        }
    }

    /// Each class's probability and integral. Without classes there is one.
    pub fn by_class(&self) -> impl Iterator<Item = (f64, &Self)> {
        self.classes.iter().map(|own| (own.0, &own.1)).chain(self.classes.is_empty().then_some((1.0, self)))
    }

    /// Whether the error is known: true unless this comes from scouting.
    pub fn is_checked(&self) -> bool {
        self.rule == Rule::Exact || self.error.is_some()
    }
}
