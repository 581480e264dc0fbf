//! One subject's integrals in a pass.

use super::integrand::{Moments, Scratch, SubjectIntegrand};
use super::{Starts, search};
use crate::integrate::{Effort, Integrand, Mode, Rule, Runs, Shared, Survey, Workspace};
use crate::mixed::model::Model;
use crate::mixed::parameters::Prior;
use crate::runtime::Seed;
use crate::{Error, Result};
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
}

/// A sampled integral, as far as nearby parameters can build on it.
#[derive(Debug)]
pub struct Anchor {
    pub survey: Survey,
    /// What the whole runs add to the value and to the error of their first parts.
    corrections: [Option<Moments>; 2],
    epoch: usize,
}

/// What all subjects share in a pass.
pub struct Pass<'a> {
    pub model: &'a Model<'a>,
    pub prior: &'a Prior,
    pub working: &'a [f64],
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

    fn kept(&self, subject: usize) -> Option<&Integral> {
        let earlier = self.starts.earlier().filter(|_| self.is_kept.get(subject) == Some(&true))?;
        Some(&earlier.integrals[subject])
    }

    /// For the subjects from `first` on, who have these `efforts`. Every subject's modes may be `known`.
    pub fn integrate(
        &self,
        first: usize,
        efforts: &mut [Effort],
        known: &[Vec<Mode>],
    ) -> Result<Vec<Integral>> {
        let (mut scratch, mut workspace, subjects) =
            (Scratch::default(), Workspace::default(), first..first + efforts.len());
        let modes = known
            .get(subjects.clone())
            .map_or_else(|| self.modes(subjects, &mut scratch), |own| Ok(own.to_vec()))?;
        let can_give_up = self.starts.earlier().is_some_and(|earlier| earlier.integrals[first].is_checked());
        let integrate = |((subject, effort), modes): ((usize, &mut Effort), Vec<Mode>)| {
            if can_give_up && self.model.monitor.is_out_of_time() {
                return Err(Error::OutOfTime);
            }
            if let Some(integral) = self.kept(subject) {
                return Ok(integral.clone());
            }
            let mut integrand =
                SubjectIntegrand::new(self.model, self.prior, self.working, subject, &mut scratch);
            let mut integral = match self.anchored(subject) {
                Some(earlier) => self.beside(earlier, &mut integrand, &mut workspace)?,
                None => self.afresh((subject, effort), modes, &mut integrand, &mut workspace)?,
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
        };
        (first..).zip(efforts).zip(modes).map(integrate).collect()
    }

    fn anchored(&self, subject: usize) -> Option<(&Integral, &Anchor)> {
        let Starts::Beside(earlier) = self.starts else { return None };
        let integral = &earlier.integrals[subject];
        Some((integral, integral.anchor.as_deref().filter(|anchor| anchor.epoch == self.epoch)?))
    }

    fn beside(
        &self,
        (earlier, anchor): (&Integral, &Anchor),
        integrand: &mut SubjectIntegrand,
        workspace: &mut Workspace,
    ) -> Result<Integral> {
        let tallies =
            self.shared.repeat(&anchor.survey, integrand, earlier.value.log_likelihood, workspace)?;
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
        let seeds = [0, 1].map(|run| self.seed.child(subject).child(run));
        let earlier = self.starts.earlier().and_then(|earlier| earlier.integrals[subject].anchor.as_deref());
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
            Arc::new(Anchor { survey, corrections, epoch: self.epoch })
        });
        Ok(Integral { subject, value, error, modes, rule: effort.rule, nodes: integrand.nodes(), anchor })
    }
}

impl Integral {
    /// Whether the error is known: true unless this comes from scouting.
    pub fn is_checked(&self) -> bool {
        self.rule == Rule::Exact || self.error.is_some()
    }
}
