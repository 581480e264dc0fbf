//! A fit's sampled integrals, kept for a later fit that only adds covariates.
//!
//! With its new coefficients at zero that model is the old one, and each subject has the same locals. So its
//! integrals there are known, and short runs show how they change as the parameters move.

use super::effort::points;
use super::inheritance::Inheritance;
use super::integrand::{Moments, Scratch, SubjectIntegrand};
use super::subject::{Drawing, Integral, Pass};
use super::{Evaluation, Integrator, Starts, TASKS};
use crate::Result;
use crate::information::Accuracy;
use crate::integrate::{Detail, Effort, Frame, Integrand, Survey, Workspace};
use crate::mixed::model::Model;
use crate::mixed::parameters::Prior;
use crate::runtime::map_each;
use crate::simd::Lanes;

/// With fewer than this many times the least points, a fit has too little to leave.
const WORTH_KEEPING: f64 = 2.0;

/// Log-densities this close come from the same model and data.
const SAME_DENSITY: f64 = 1e-7;

/// One subject's part.
pub struct Bequest {
    effort: Effort,
    /// The complete log-density at its first mode.
    density: f64,
    value: Moments,
    error: Moments,
    drawing: Drawing,
}

fn density_at_mode(integrand: &mut SubjectIntegrand, survey: &Survey) -> Result<f64> {
    let (location, dimension) = (&survey.modes[0].location, integrand.dimension());
    let frame = Frame { centre: location.clone(), ..Frame::identity(dimension) };
    Ok(integrand.evaluate(&frame, &Lanes::zeros(dimension, 1), 0..1, Detail::Density)?[0])
}

impl Bequest {
    /// From the next rows that [`Integrator::bequeath`] wrote.
    pub fn read<'a>(
        rows: &mut impl Iterator<Item = &'a [f64]>,
        (model, integrator): (&Model, &Integrator),
        subject: usize,
    ) -> Option<Self> {
        let &[level, density] = rows.next()? else { return None };
        let effort = Effort::new(model.layout.dimension, false).at_level(level as u8);
        let mut moments = || {
            let (&log_likelihood, rest) = rows.next()?.split_first()?;
            let (score, information) = rest.split_at_checked(model.layout.locals())?;
            let (score, information) = (score.to_vec(), information.to_vec());
            Some(Moments { log_likelihood, score, information, missing: Vec::new() })
        };
        let (value, error) = (moments()?, moments()?);
        let (rates, variables) = (rows.next()?.to_vec(), rows.next()?.to_vec());
        let seeds = [0, 1].map(|run| integrator.seed.branch("legacy").child(subject).child(run));
        let survey = effort.read_survey(rows, &seeds)?;
        Some(Self { effort, density, value, error, drawing: Drawing { survey, rates, variables } })
    }
}

impl Pass<'_> {
    /// `None` unless the model and the subject's rows are as they were.
    fn inherit(
        &self,
        (subject, bequest): (usize, Bequest),
        (scratch, workspace): (&mut Scratch, &mut Workspace),
    ) -> Result<Option<Integral>> {
        let Bequest { effort, density, value, error, drawing } = bequest;
        let mut integrand = self.integrand(subject, scratch);
        let is_same = (density_at_mode(&mut integrand, &drawing.survey)? - density).abs() < SAME_DENSITY;
        if !is_same {
            return Ok(None);
        }
        let short = self.repeat(&drawing, value.log_likelihood, &mut integrand, workspace)?;
        let value = Moments { missing: short.0.missing.clone(), ..value };
        Ok(short.0.is_finite().then(|| Integral {
            modes: drawing.survey.modes.clone(),
            anchor: Some(self.anchor(
                (drawing, None),
                [(&value, Some(&error)), (&short.0, short.1.as_ref())],
                &integrand,
            )),
            nodes: 2 * effort.points().unwrap_or(0),
            rule: effort.rule,
            error: Some(error),
            tilt: Some(0.0),
            value,
            ..Integral::empty(subject, Vec::new())
        }))
    }
}

impl Integrator {
    /// Each subject's rows in turn. `None` if a later fit would gain nothing by them.
    pub fn bequeath(&self, model: &Model, evaluation: &Evaluation) -> Result<Option<Vec<Vec<f64>>>> {
        let efforts = self.inheritance.as_ref().and_then(|own| own.efforts.as_ref()).unwrap_or(&self.efforts);
        let least = Effort::new(model.layout.dimension, false).points().unwrap_or(usize::MAX) as f64;
        if model.layout.classes.are_several()
            || points(efforts) < WORTH_KEEPING * least * efforts.len() as f64
        {
            return Ok(None);
        }
        let (working, mut scratch, mut rows) = (&evaluation.working, Scratch::default(), Vec::new());
        let prior = Prior::required(&model.layout, working)?;
        for (integral, effort) in evaluation.integrals.iter().zip(efforts) {
            let (Some(error), Some(anchor)) = (&integral.error, &integral.anchor) else { return Ok(None) };
            let Drawing { survey, rates, variables } = &anchor.drawing;
            let mut integrand = SubjectIntegrand::new(model, &prior, working, integral.subject, &mut scratch);
            rows.push(vec![effort.level().into(), density_at_mode(&mut integrand, survey)?]);
            rows.extend(
                [&integral.value, error]
                    .map(|own| [&[own.log_likelihood][..], &own.score, &own.information].concat()),
            );
            rows.extend([rates.clone(), variables.clone()]);
            rows.extend(survey.rows());
        }
        Ok(Some(rows))
    }

    /// The evaluation at the `working` values of the fit that left these `bequests`, and reached this
    /// `accuracy`. `None` if they belong to another model, or to other data.
    pub fn inherit(
        &mut self,
        (model, working): (&Model, &[f64]),
        bequests: Vec<Bequest>,
        accuracy: Accuracy,
    ) -> Result<Option<Evaluation>> {
        let Some(prior) = Prior::new(&model.layout, working) else { return Ok(None) };
        let slopes = model.slopes(working)?;
        let pass = Pass {
            model,
            prior: &prior,
            slopes: slopes.as_ref(),
            class: 0,
            working,
            has_stayed: false,
            starts: Starts::Everywhere(None),
            is_kept: &[],
            runs: 2,
            epoch: self.epoch,
            bearable_tilt: 0.0,
            seed: self.seed,
            shared: &self.shared,
        };
        let (efforts, size) =
            (bequests.iter().map(|own| own.effort.clone()).collect(), bequests.len().div_ceil(TASKS));
        let mut numbered = bequests.into_iter().enumerate();
        let mut tasks: Vec<Vec<_>> = (0..TASKS).map(|_| numbered.by_ref().take(size).collect()).collect();
        let integrals = map_each(&mut tasks, model.problem.capabilities.is_parallel, |task| {
            let (mut scratch, mut workspace) = (Scratch::default(), Workspace::default());
            task.drain(..)
                .map(|own| pass.inherit(own, (&mut scratch, &mut workspace)))
                .collect::<Result<Vec<_>>>()
        })?;
        let Some(integrals) = integrals.into_iter().flatten().collect() else { return Ok(None) };
        self.inheritance = Some(Inheritance::new(efforts, accuracy));
        Evaluation::new(model, working, integrals).map(Some)
    }
}
