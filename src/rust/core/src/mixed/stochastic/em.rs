//! Short runs of EM for classes without random effects. They take the steps that [`super::Classified`] would,
//! but draw nothing and keep no by-product, so one evaluation of the model serves an iteration.

use super::classes::{LEAK, drop_slight, normalise, weighted_log_likelihood};
use super::{BACKTRACKING, SLACK, quadratic};
use crate::Result;
use crate::expr::{Panel, Registers, Tape};
use crate::integrate::LARGEST_DERIVATIVE;
use crate::linalg::{Matrix, triangle};
use crate::mixed::marginal::without_effects::Terms;
use crate::mixed::model::Model;

/// A given partition of the subjects is held for this many iterations.
const HELD: usize = 3;

pub struct Em<'a> {
    model: &'a Model<'a>,
    panels: &'a [Panel],
    /// For each panel, at the present values.
    terms: Vec<Terms>,
    registers: Registers,
    pub working: Vec<f64>,
}

impl<'a> Em<'a> {
    /// Iterates from `start`. A `partition` gives a class for each of the panels' subjects, to begin from.
    pub fn run(
        model: &'a Model<'a>,
        panels: &'a [Panel],
        start: &[f64],
        partition: Option<&[usize]>,
        iterations: usize,
    ) -> Result<Self> {
        let terms = panels.iter().map(|_| Terms::default()).collect();
        let mut run = Self { model, panels, terms, registers: Registers::default(), working: start.to_vec() };
        run.evaluate(&model.code.by_locals)?;
        for done in 0..iterations {
            run.expect(partition.filter(|_| done < HELD));
            run.maximise(if done + 1 < iterations { &model.code.by_locals } else { &model.code.value })?;
        }
        Ok(run)
    }

    /// The log-likelihood, and the classes' probabilities with a column per subject.
    pub fn weigh(&mut self) -> (f64, Matrix) {
        let (classes, mut log_likelihood, mut probabilities) =
            (self.model.layout.classes.count, 0.0, Vec::new());
        for terms in &mut self.terms {
            log_likelihood += terms.weigh().iter().sum::<f64>();
            terms.weights.append_to(&mut probabilities);
        }
        (log_likelihood, Matrix::from_values(classes, probabilities.len() / classes, probabilities))
    }

    fn evaluate(&mut self, tape: &Tape) -> Result<()> {
        let mut parts = self.terms.iter_mut().zip(self.panels);
        parts.try_for_each(|(terms, panel)| {
            terms.run(self.model, tape, panel, &self.working, &mut self.registers)
        })
    }

    fn expect(&mut self, mut partition: Option<&[usize]>) {
        for (terms, panel) in self.terms.iter_mut().zip(self.panels) {
            // A subject is not in a class where its likelihood is undefined.
            for out in &mut terms.outs {
                out[0].iter_mut().for_each(|value| {
                    *value = if *value < f64::INFINITY { *value } else { f64::NEG_INFINITY }
                });
            }
            let Some((members, rest)) = partition.map(|all| all.split_at(panel.subjects.len())) else {
                terms.weigh();
                drop_slight(&mut terms.weights);
                continue;
            };
            partition = Some(rest);
            terms.weights.reshape(terms.outs.len(), members.len());
            for (class, out) in terms.outs.iter().enumerate() {
                for ((weight, &member), value) in terms.weights[class].iter_mut().zip(members).zip(&out[0]) {
                    let given = if member == class { 0.0 } else { LEAK.ln() };
                    *weight = if value.is_finite() { given } else { f64::NEG_INFINITY };
                }
            }
            normalise(&mut terms.weights);
        }
    }

    /// The rows' log-likelihood given the classes, averaged with the weights.
    fn log_likelihood(&self) -> f64 {
        let of_panel = |Terms { outs, weights, .. }: &Terms| {
            outs.iter()
                .enumerate()
                .map(|(class, out)| weighted_log_likelihood(&weights[class], &out[0]))
                .sum::<f64>()
        };
        self.terms.iter().map(of_panel).sum()
    }

    /// The gradient of EM's objective Q, and its packed curvature.
    fn derivatives(&mut self) -> (Vec<f64>, Vec<f64>) {
        let count = self.model.layout.free.len();
        let (mut gradient, mut curvature) = (vec![0.0; count], vec![0.0; triangle(count)]);
        self.terms.iter_mut().for_each(|terms| terms.add_complete(self.model, &mut gradient, &mut curvature));
        (gradient, curvature)
    }

    /// Takes a step, and runs the `tape` at its end.
    fn maximise(&mut self, tape: &Tape) -> Result<()> {
        let (mut gradient, mut curvature) = self.derivatives();
        if !gradient.iter().chain(&curvature).all(|derivative| derivative.abs() < LARGEST_DERIVATIVE) {
            // A derivative can overflow where the value does not; such a subject says nothing.
            for terms in &mut self.terms {
                terms.clear_derivatives(|_, derivative| derivative.abs() < LARGEST_DERIVATIVE);
            }
            (gradient, curvature) = self.derivatives();
        }
        quadratic::regularise(self.model, &self.working, &gradient, &mut curvature);
        let curvature = Matrix::from_packed(gradient.len(), &curvature);
        let new = quadratic::step(self.model, &self.working, &gradient, &curvature);
        let (floor, old) = (
            self.log_likelihood() - (SLACK + gradient.len()) as f64,
            std::mem::replace(&mut self.working, new),
        );
        for share in BACKTRACKING {
            self.evaluate(tape)?;
            if self.log_likelihood() >= floor {
                break;
            }
            self.working.iter_mut().zip(&old).for_each(|(new, old)| *new = old + share * (*new - old));
        }
        Ok(())
    }
}
