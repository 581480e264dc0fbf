//! One subject's integrals in a pass.

use super::correction::Correction;
use super::integrand::{Moments, Scratch, SubjectIntegrand};
use super::{Starts, search};
use crate::Result;
use crate::integrate::{Effort, Integrand, Mode, Rule, Runs, Shared, Survey, Workspace};
use crate::mixed::model::{Model, Slopes};
use crate::mixed::parameters::Prior;
use crate::runtime::Seed;
use std::iter::once;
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
    pub drawing: Drawing,
    /// What the whole runs add to the value and to the error of their first parts.
    correction: Correction,
    epoch: usize,
}

/// A subject's points, with the steering's rates and the graph's variables where they were drawn.
#[derive(Debug)]
pub struct Drawing {
    pub survey: Survey,
    pub rates: Vec<f64>,
    pub variables: Vec<f64>,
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

impl<'a> Pass<'a> {
    /// The modes of these subjects; none for those who keep their points, unless the search is wide.
    pub fn modes(&self, subjects: Range<usize>, scratch: &mut Scratch) -> Result<Vec<Vec<Mode>>> {
        let is_wide = matches!(self.starts, Starts::Around(_));
        let is_afresh =
            |&subject: &usize| is_wide || (self.anchored(subject).is_none() && self.kept(subject).is_none());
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
        let mut integrand = self.integrand(subject, scratch);
        let mut integral = match self.anchored(subject).filter(|own| own.1.drawing.survey.reaches(&modes)) {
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

    pub fn integrand<'s>(&self, subject: usize, scratch: &'s mut Scratch) -> SubjectIntegrand<'s>
    where
        'a: 's,
    {
        SubjectIntegrand::new(self.model, self.prior, self.working, subject, scratch)
            .with_mu_offsets(self.slopes)
    }

    fn anchored(&self, subject: usize) -> Option<(&Integral, &Anchor)> {
        let integral = self.earlier(subject)?;
        let holds =
            |anchor: &&Anchor| anchor.epoch == self.epoch && matches!(self.starts, Starts::KeepingPoints(_));
        Some((integral, integral.anchor.as_deref().filter(holds)?))
    }

    /// The value and the error that the first parts of a drawing's runs give here.
    pub fn repeat(
        &self,
        drawing: &Drawing,
        log_mass: f64,
        integrand: &mut SubjectIntegrand,
        workspace: &mut Workspace,
    ) -> Result<(Moments, Option<Moments>)> {
        integrand.steer(drawing.rates.clone());
        let (frame, determinant) = integrand.transport(&drawing.variables);
        let tallies = self.shared.repeat(&drawing.survey, integrand, (&frame, log_mass), workspace)?;
        Ok(integrand
            .combine(tallies.iter().map(|tally| tally.times(determinant)).collect(), Rule::Importance))
    }

    fn beside(
        &self,
        (earlier, anchor): (&Integral, &Anchor),
        integrand: &mut SubjectIntegrand,
        workspace: &mut Workspace,
    ) -> Result<Integral> {
        let (mut value, mut error) =
            self.repeat(&anchor.drawing, earlier.value.log_likelihood, integrand, workspace)?;
        let (layout, place) = (&self.model.layout, (self.prior, &integrand.base[..]));
        let corrections = anchor.correction.at(layout, place);
        once(&mut value).chain(&mut error).zip(&corrections).for_each(|(own, by)| own.add_scaled(1.0, by));
        Ok(Integral { value, error, ..earlier.clone() })
    }

    /// From the value and the error of the whole runs, and those of their first parts.
    pub fn anchor(
        &self,
        drawing: Drawing,
        [whole, first]: [(&Moments, Option<&Moments>); 2],
        integrand: &SubjectIntegrand,
    ) -> Arc<Anchor> {
        let difference = |(whole, first): (&Moments, &Moments)| {
            let mut difference = whole.clone();
            difference.add_scaled(-1.0, first);
            difference
        };
        let differences = once((whole.0, first.0)).chain(whole.1.zip(first.1)).map(difference).collect();
        let correction = Correction::new(&self.model.layout, (self.prior, &integrand.base), differences);
        Arc::new(Anchor { drawing, correction, epoch: self.epoch })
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
        let known = (&modes[..], earlier.map(|anchor| &anchor.drawing.survey));
        let Runs { tallies, survey } =
            effort.integrate(integrand, known, &seeds[..self.runs], (self.shared, workspace))?;
        let (value, error) = integrand.combine(tallies, effort.rule);
        let anchor = survey.map(|(survey, firsts)| {
            let (short, its_error) = integrand.combine(firsts, effort.rule);
            let drawing =
                Drawing { survey, rates: integrand.rates.clone(), variables: integrand.base.clone() };
            let estimates = [(&value, error.as_ref()), (&short, its_error.as_ref())];
            self.anchor(drawing, estimates, integrand)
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
    pub fn has_known_error(&self) -> bool {
        self.rule == Rule::Exact || self.error.is_some()
    }
}
