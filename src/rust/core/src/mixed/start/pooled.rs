//! The model without its random effects, fitted roughly as a start for the real one.

use crate::Result;
use crate::dynamics::SolverOptions;
use crate::estimate::{LogLikelihood, Marginal, Maximiser, NewtonStep, Next};
use crate::expr::{Panel, Registers, Subjects};
use crate::information::Sums;
use crate::linalg::{Matrix, add_scaled, triangle};
use crate::mixed::model::Model;
use crate::mixed::model::Problem;
use crate::mixed::parameters::{Free, Layout};
use crate::runtime::Monitor;
use crate::simd::Lanes;
use crate::transform::Transform;

/// A start need be no nearer the pooled maximum than this, in its standard errors.
const NEAR_ENOUGH: f64 = 0.22;

/// A climb that takes longer is lost on a plateau.
const MOST_PASSES: usize = 60;

pub struct Pooled<'a> {
    pub model: Model<'a>,
    /// The user's start, on the working scale.
    pub anchor: Vec<f64>,
}

/// The pooled log-likelihood at a point, with its derivatives by the free entries.
#[derive(Debug, Clone)]
pub struct Summit {
    pub working: Vec<f64>,
    pub value: f64,
    gradient: Vec<f64>,
    pub curvature: Matrix,
    /// Each entry's sum of squared scores.
    pub squares: Vec<f64>,
}

impl<'a> Pooled<'a> {
    pub fn new(problem: &'a Problem<'a>, reported: &[f64], monitor: &'a Monitor) -> Result<Self> {
        let layout = Layout::pooled(problem.specification);
        let anchor = layout.to_working(problem.specification, reported)?;
        Ok(Self {
            model: Model::new(problem, layout, monitor)?.with_solver_options(SolverOptions::ROUGH),
            anchor,
        })
    }

    /// The free population values: each one's index among the free entries, its slot, and the change
    /// that counts as a large one. A parameter with units that starts at zero has no such scale.
    pub fn population_values(&self) -> impl Iterator<Item = (usize, usize, f64)> {
        let transforms = &self.model.problem.specification.transforms;
        let free = self.model.layout.free.iter().enumerate().filter(|(_, free)| free.slot < transforms.len());
        free.map(|(k, free)| match transforms[free.slot] {
            Transform::Identity => (k, free.slot, self.anchor[free.slot].abs()),
            _ => (k, free.slot, 1.0),
        })
    }

    /// A heavy-tailed pull towards the user's start. It stops drift where the pooled data say nothing.
    fn penalty(&self, working: &[f64]) -> f64 {
        let scaled = self.population_values().filter(|&(.., scale)| scale > 0.0);
        scaled.map(|(_, slot, scale)| ((working[slot] - self.anchor[slot]) / scale).powi(2).ln_1p()).sum()
    }

    /// The log-likelihood alone.
    pub fn value(&self, panels: &[Panel], working: &[f64]) -> Result<f64> {
        let (mut variables, mut out, mut registers) =
            (Lanes::default(), Lanes::default(), Registers::default());
        let part = |panel: &Panel| {
            self.model.fill_variables(working, &panel.subjects, &mut variables);
            self.model.run(
                &self.model.code.value,
                Subjects::Many(panel),
                &variables,
                &mut registers,
                &mut out,
            )?;
            Ok(out[0].iter().sum::<f64>())
        };
        panels.iter().map(part).sum()
    }

    fn evaluate(
        &self,
        panels: &[Panel],
        working: Vec<f64>,
        pull: f64,
        registers: &mut Registers,
    ) -> Result<Summit> {
        let (model, count) = (&self.model, self.model.layout.free.len());
        let locals = model.layout.locals();
        let (mut variables, mut out) = (Lanes::default(), Lanes::default());
        let (mut value, mut gradient, mut squares) = (0.0, vec![0.0; count], vec![0.0; count]);
        let (mut hessian, mut own, mut score) = (vec![0.0; triangle(count)], Vec::new(), vec![0.0; count]);
        for panel in panels {
            model.fill_variables(&working, &panel.subjects, &mut variables);
            model.run(&model.code.by_locals, Subjects::Many(panel), &variables, registers, &mut out)?;
            for (lane, &subject) in panel.subjects.iter().enumerate() {
                own.clear();
                own.extend((0..out.rows()).map(|row| out[row][lane]));
                value += own[0];
                model.layout.spread(model.problem, subject, &own[1..], &mut score);
                model.layout.add_spread(model.problem, subject, &own[1 + locals..], &mut hessian);
                add_scaled(&mut gradient, 1.0, &score);
                squares.iter_mut().zip(&score).for_each(|(sum, score)| *sum += score * score);
            }
        }
        let mut curvature = Matrix::from_packed(count, &hessian).scaled(-1.0);
        for (k, slot, scale) in self.population_values().filter(|&(.., scale)| scale > 0.0) {
            let offset = working[slot] - self.anchor[slot];
            let stiffness = 2.0 * pull / (scale * scale + offset * offset);
            gradient[k] -= stiffness * offset;
            curvature[(k, k)] += stiffness;
        }
        let value = if curvature.is_finite() { value - pull * self.penalty(&working) } else { f64::NAN };
        Ok(Summit { working, value, gradient, curvature, squares })
    }

    /// Newton's method from `working`, with the penalty times `pull`. `None` if the start is not finite.
    pub fn climb(&self, panels: &[Panel], working: Vec<f64>, pull: f64) -> Result<Option<Summit>> {
        let mut registers = Registers::default();
        let point = self.evaluate(panels, working, pull, &mut registers)?;
        if !point.value.is_finite() {
            return Ok(None);
        }
        let mut ascent = Ascent { pooled: self, panels, pull, registers, point };
        Maximiser::new(vec![false; self.model.layout.free.len()], MOST_PASSES).run(&mut ascent)?;
        Ok(Some(ascent.point))
    }
}

/// The pooled likelihood at the point that Newton's method has reached.
struct Ascent<'a> {
    pooled: &'a Pooled<'a>,
    panels: &'a [Panel],
    pull: f64,
    registers: Registers,
    point: Summit,
}

impl Marginal for Ascent<'_> {
    type Point = Summit;

    fn log_likelihood(&self) -> LogLikelihood {
        LogLikelihood::exact(self.point.value, 0.0)
    }

    /// The scores' products are not needed for a rough step.
    fn sums(&self) -> Sums {
        let (layout, Summit { working, gradient, curvature, .. }) = (&self.pooled.model.layout, &self.point);
        let mut observed = curvature.clone();
        // Standard deviations move on the log scale, where the likelihood is concave in them.
        for (k, free) in layout.free.iter().enumerate().filter(|(_, free)| layout.is_root(free.slot)) {
            observed[(k, k)] -= gradient[k] / working[free.slot];
        }
        let rests = |(k, free): (usize, &Free)| {
            layout.is_root(free.slot)
                && gradient[k] < 0.0
                && working[free.slot] <= layout.deviation_floor(self.pooled.model.problem, free.slot)
        };
        let rests: Vec<bool> = layout.free.iter().enumerate().map(rests).collect();
        Sums { gradient: gradient.clone(), score: observed.clone(), observed, ..Sums::default() }
            .holding(&rests)
    }

    fn newton_step(&self, sums: &Sums) -> Result<NewtonStep> {
        Ok(NewtonStep::rough(sums))
    }

    fn trusted_share(&self, step: &[f64]) -> f64 {
        let model = &self.pooled.model;
        model.layout.trusted_share(model.problem, &self.point.working, step)
    }

    fn try_step(&mut self, step: &[f64]) -> Result<Option<(Summit, LogLikelihood)>> {
        let (model, mut moved) = (&self.pooled.model, self.point.working.clone());
        for (free, change) in model.layout.free.iter().zip(step) {
            let value = &mut moved[free.slot];
            *value = match model.layout.is_root(free.slot) {
                true => (*value * (change / *value).clamp(-1.0, 1.0).exp())
                    .max(model.layout.deviation_floor(model.problem, free.slot)),
                false => *value + change,
            };
        }
        let trial = self.pooled.evaluate(self.panels, moved, self.pull, &mut self.registers)?;
        let log_likelihood = LogLikelihood::exact(trial.value, 0.0);
        Ok((trial.value.is_finite() && trial.value > self.point.value).then_some((trial, log_likelihood)))
    }

    fn accept(&mut self, point: Summit, _: f64) {
        self.point = point;
    }

    fn review(&mut self, step: &NewtonStep, search: &mut Maximiser) -> Result<Next> {
        // Without the pull, a short step may only mean a plateau.
        let is_there = step.size < NEAR_ENOUGH && (self.pull > 0.0 || step.is_concave);
        Ok(if is_there || search.is_stalled || self.pooled.model.monitor.is_out_of_time() {
            Next::Stop
        } else {
            Next::Step
        })
    }
}
