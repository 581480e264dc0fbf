//! One subject's integral in one class: by its rule, or from the points that it kept from nearby parameters.

use super::correction::Correction;
use super::integrand::{Moments, MomentsWithError, Scratch, SubjectIntegrand};
use super::surrogate::{SurrogateState, SurrogateTrainer};
use super::{Starts, search};
use crate::Result;
use crate::integrate::{Effort, Integrand, Mode, Rule, Runs, SamplingRecord, Shared, Workspace};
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
    /// A draw of the error of `value`; none for an exact rule or a pilot pass.
    pub error: Option<Moments>,
    /// The estimate of the first run alone, on the points that a later pass can keep.
    pub(super) first_run: Option<Moments>,
    /// The heaviest first.
    pub modes: Vec<Mode>,
    pub rule: Rule,
    pub nodes: usize,
    pub kept_points: Option<Arc<KeptPoints>>,
    /// What the next pass needs of the solver's surrogate.
    pub surrogate: Option<Arc<SurrogateState>>,
    /// With latent classes, each class's posterior probability and integral.
    pub classes: Vec<(f64, Integral)>,
}

/// The points of an importance sample, with what is needed to use them again at nearby parameters.
#[derive(Debug)]
pub struct KeptPoints {
    pub record: SamplingRecord,
    /// The rates of the partial non-centring, and the graph's variables, when the points were drawn.
    rates: Vec<f64>,
    variables: Vec<f64>,
    correction: Correction,
    /// The points serve only while the [`super::Integrator`]'s effort is unchanged.
    epoch: usize,
}

/// What all subjects share in a pass, for one class.
pub struct ClassPass<'a> {
    pub model: &'a Model<'a>,
    pub prior: &'a Prior,
    pub slopes: Option<&'a Slopes<'a>>,
    pub class: usize,
    /// The working parameters of this class.
    pub working: &'a [f64],
    /// Whether the earlier evaluation was at the same parameters.
    pub has_stayed: bool,
    pub starts: Starts<'a>,
    /// How often each rule is run: twice, or once in a pilot pass or one that is made for differences.
    pub runs: usize,
    pub epoch: usize,
    pub seed: Seed,
    pub shared: &'a Shared,
}

impl<'a> ClassPass<'a> {
    /// The modes of these subjects; none for a subject that keeps its points.
    pub fn modes(&self, subjects: Range<usize>, scratch: &mut Scratch) -> Result<Vec<Vec<Mode>>> {
        let is_afresh = |&subject: &usize| self.kept_points(subject).is_none();
        let afresh: Vec<usize> = subjects.clone().filter(is_afresh).collect();
        let mut found = search::modes(self, &afresh, &mut scratch.registers)?.into_iter();
        Ok(subjects
            .map(|subject| is_afresh(&subject).then(|| found.next()).flatten().unwrap_or_default())
            .collect())
    }

    /// Whether the pass repeats the earlier one at the same parameters and nodes, to show a change in the model.
    pub fn is_repeat(&self) -> bool {
        self.has_stayed && self.starts.keeps_points()
    }

    /// A subject's integral for this class, in the evaluation that the pass starts from.
    pub fn earlier(&self, subject: usize) -> Option<&Integral> {
        Some(self.starts.earlier()?.integrals[subject].by_class().nth(self.class)?.1)
    }

    /// The record of that integral, if it was sampled.
    pub fn earlier_record(&self, subject: usize) -> Option<&SamplingRecord> {
        Some(&self.earlier(subject)?.kept_points.as_ref()?.record)
    }

    /// The earlier log-likelihood of a subject that keeps its points, and otherwise Laplace's approximation.
    pub fn rough_log_likelihood(&self, subject: usize, modes: &[Mode]) -> f64 {
        let earlier = self.kept_points(subject).map(|(integral, _)| integral.value.log_likelihood);
        earlier.or(modes.first().map(Mode::log_mass)).unwrap_or(f64::NEG_INFINITY)
    }

    pub fn integrate(
        &self,
        subject: usize,
        effort: &mut Effort,
        modes: Vec<Mode>,
        scratch: &mut Scratch,
        workspace: &mut Workspace,
    ) -> Result<Integral> {
        let mut integrand = SubjectIntegrand::new(self.model, self.prior, self.working, subject, scratch)
            .with_mu_offsets(self.slopes);
        let mut integral = match self.kept_points(subject) {
            Some((earlier, kept)) => self.reuse(earlier, kept, effort, &mut integrand, workspace)?,
            None => self.afresh(effort, modes, &mut integrand, workspace)?,
        };
        if let (Starts::Differencing(_), Some(earlier)) = (self.starts, self.earlier(subject)) {
            integral.rebase_on(earlier);
        }
        if !integral.value.is_finite() {
            return Err(integrand.not_finite());
        }
        // If one of the two runs found no mass, the error is as large as the value.
        if integral.error.as_ref().is_some_and(|error| !error.is_finite()) {
            integral.error = Some(integral.value.clone());
        }
        Ok(integral)
    }

    /// The earlier integral and its points, if this pass may use them.
    fn kept_points(&self, subject: usize) -> Option<(&Integral, &KeptPoints)> {
        let integral = self.earlier(subject).filter(|_| self.starts.keeps_points())?;
        Some((integral, integral.kept_points.as_deref().filter(|kept| kept.epoch == self.epoch)?))
    }

    /// Evaluates the first part of each run at the kept points, and adds the [`Correction`].
    fn reuse(
        &self,
        earlier: &Integral,
        kept: &KeptPoints,
        effort: &Effort,
        integrand: &mut SubjectIntegrand,
        workspace: &mut Workspace,
    ) -> Result<Integral> {
        integrand.set_rates(kept.rates.clone());
        let (frame, determinant) = integrand.transport(&kept.variables);
        if let Some(trainer) = SurrogateTrainer::new(self, integrand, effort, &earlier.modes) {
            trainer.serve_kept_points(integrand, &frame, workspace)?;
        }
        let log_mass = earlier.value.log_likelihood;
        let runs = kept.record.repeat(integrand, &frame, log_mass, self.runs, self.shared, workspace)?;
        let MomentsWithError { mut value, mut error, first_run } =
            integrand.combine(runs.iter().map(|sums| sums.times(determinant)).collect(), Rule::Importance);
        // A single run gets its correction from `rebase_on`.
        if self.runs > 1 {
            let corrections = kept.correction.at(&self.model.layout, self.prior, &integrand.base);
            once(&mut value)
                .chain(&mut error)
                .zip(&corrections)
                .for_each(|(moments, by)| moments.add_scaled(1.0, by));
        }
        Ok(Integral { value, error, first_run, ..earlier.clone() })
    }

    fn afresh(
        &self,
        effort: &mut Effort,
        modes: Vec<Mode>,
        integrand: &mut SubjectIntegrand,
        workspace: &mut Workspace,
    ) -> Result<Integral> {
        let subject = integrand.subject;
        if let Some(mode) = modes.first() {
            integrand.set_rates_from_mode(mode, self.working)?;
        }
        let seeds = &[0, 1].map(|run| self.seed.child(subject).child(run))[..self.runs];
        let earlier = self.earlier_record(subject);
        let (Runs { estimates, record }, surrogate) =
            match SurrogateTrainer::new(self, integrand, effort, &modes) {
                Some(trainer) => {
                    let (runs, surrogate) = trainer.integrate(integrand, effort, seeds, workspace)?;
                    (runs, Some(Arc::new(surrogate)))
                }
                None => (effort.integrate(integrand, &modes, earlier, seeds, self.shared, workspace)?, None),
            };
        let MomentsWithError { value, error, mut first_run } = integrand.combine(estimates, effort.rule);
        let kept_points = record.map(|mut record| {
            let part = integrand.combine(std::mem::take(&mut record.first_parts), effort.rule);
            let mut differences: Vec<Moments> = once(&value).chain(&error).cloned().collect();
            for (whole, first) in differences.iter_mut().zip(once(&part.value).chain(&part.error)) {
                whole.add_scaled(-1.0, first);
            }
            first_run = part.first_run;
            let correction = Correction::new(&self.model.layout, self.prior, &integrand.base, differences);
            let (rates, variables) = (integrand.rates.clone(), integrand.base.clone());
            Arc::new(KeptPoints { record, rates, variables, correction, epoch: self.epoch })
        });
        Ok(Integral {
            subject,
            value,
            error,
            first_run,
            modes,
            rule: effort.rule,
            nodes: integrand.nodes,
            kept_points,
            surrogate,
            classes: Vec::new(),
        })
    }
}

impl Integral {
    /// The integral in a class that the subject cannot be in.
    pub fn empty(subject: usize, modes: Vec<Mode>) -> Self {
        let value = Moments { log_likelihood: f64::NEG_INFINITY, ..Moments::default() };
        Self {
            subject,
            value,
            error: None,
            first_run: None,
            modes,
            rule: Rule::Exact,
            nodes: 0,
            kept_points: None,
            surrogate: None,
            classes: Vec::new(),
        }
    }

    /// Turns the first run at new parameters into the `earlier` integral plus that run's change. The two share their
    /// points, so one run gives the change precisely.
    fn rebase_on(&mut self, earlier: &Self) {
        if let Some(first_run) = &earlier.first_run {
            self.value.add_scaled(1.0, &earlier.value);
            self.value.add_scaled(-1.0, first_run);
            self.error.clone_from(&earlier.error);
        }
    }

    pub(super) fn average_information(&mut self, replicate: &Self) {
        let entries = self.value.information.iter_mut().zip(&replicate.value.information);
        entries.for_each(|(own, other)| *own = 0.5 * (*own + other));
        self.classes
            .iter_mut()
            .zip(&replicate.classes)
            .for_each(|(own, other)| own.1.average_information(&other.1));
    }

    /// Each class's probability and integral. Without classes there is one.
    pub fn by_class(&self) -> impl Iterator<Item = (f64, &Self)> {
        self.classes
            .iter()
            .map(|pair| (pair.0, &pair.1))
            .chain(self.classes.is_empty().then_some((1.0, self)))
    }

    /// The instructions that the solver's surrogate took for a node, if there was one.
    pub fn surrogate_cost(&self) -> Option<f64> {
        self.surrogate.as_ref()?.node_cost
    }

    /// False for a pilot pass, which runs each rule only once.
    pub fn has_known_error(&self) -> bool {
        matches!(self.rule, Rule::Exact | Rule::Hermite) || self.error.is_some()
    }
}
