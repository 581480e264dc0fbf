//! Leaving a refinement's integrals to a later fit, and going on from them. See [`crate::mixed::marginal::Bequest`].

use super::{Refinement, solver};
use crate::Result;
use crate::dynamics::Care;
use crate::fitting::Legacy;
use crate::information::Accuracy;
use crate::mixed::marginal::{Bequest, Integrator};
use crate::mixed::model::Model;
use crate::mixed::parameters::{Form, Layout};
use crate::runtime::Seed;

/// Changes whenever the rows' meaning does. A legacy in another format goes unused.
const FORMAT: u64 = 1;

fn numbers(counts: &[usize]) -> Vec<f64> {
    counts.iter().map(|&count| count as f64).collect()
}

fn counts(numbers: &[f64]) -> Vec<usize> {
    numbers.iter().map(|&number| number as usize).collect()
}

/// Binds the rows to the structure of a model, and shows any damage to them.
fn seal(rows: &[Vec<f64>], model: &Model) -> Vec<f64> {
    let specification = model.problem.specification;
    let layout = Layout::new(specification, vec![Form::Centred; specification.blocks.len()]);
    let sizes = layout.blocks.iter().map(|block| block.len()).collect();
    let whole = vec![model.problem.subjects(), layout.dimension, layout.variables];
    let free = (0..layout.slots.len())
        .filter(|&slot| layout.slots[slot].covariate().is_none())
        .map(|slot| usize::from(specification.free[slot]));
    let structure = [whole, sizes, layout.random.clone(), free.collect()].map(|own| numbers(&own));
    let mix = |seed: Seed, row: &Vec<f64>| row.iter().copied().fold(seed.child(row.len()), Seed::mixed_with);
    vec![(structure.iter().chain(rows).fold(Seed(FORMAT), mix).0 >> 12) as f64]
}

fn layout_rows(layout: &Layout) -> impl Iterator<Item = Vec<f64>> {
    let orders = layout.forms.iter().map(|form| match form {
        Form::Standardised(order) => &order[..],
        _ => &[],
    });
    let steering = &layout.steering;
    orders
        .chain(
            [
                &layout.pinned,
                &steering.blocks,
                &steering.leaders,
                &steering.followers,
                &layout.variable_locals,
            ]
            .map(|own| &own[..]),
        )
        .map(numbers)
}

fn read_layout<'a>(rows: &mut impl Iterator<Item = &'a [f64]>, model: &Model) -> Option<Layout> {
    let (specification, mut next) = (model.problem.specification, || rows.next().map(counts));
    let form = |order: Vec<usize>| if order.is_empty() { Form::Centred } else { Form::Standardised(order) };
    let forms = specification.blocks.iter().map(|_| next().map(form)).collect::<Option<_>>()?;
    let layout = Layout { pinned: next()?, ..Layout::new(specification, forms) };
    let layout = layout.unpinned(next()?).steered(next()?, next()?);
    // A covariate on a fixed parameter can add a local.
    (layout.variable_locals == next()?).then_some(layout)
}

impl<'a> Refinement<'a> {
    /// `None` if a later fit would gain nothing by it.
    pub fn legacy(&self, accuracy: Accuracy) -> Result<Option<Legacy>> {
        let (model, working) = (&self.model, &self.evaluation.working);
        if !self.integrator.is_sampling() || self.corner.is_some() || model.layout.dimension == 0 {
            return Ok(None);
        }
        let Some(subjects) = self.integrator.bequeath(model, &self.evaluation)? else { return Ok(None) };
        let Accuracy { standard_error, estimate, log_likelihood } =
            self.integrator.inherited_accuracy().unwrap_or(accuracy);
        let mut rows = vec![
            vec![
                standard_error,
                estimate,
                log_likelihood,
                model.care.tolerance,
                model.care.density,
                self.keeps_pins.into(),
            ],
            working[model.problem.specification.coefficients()..].to_vec(),
        ];
        rows.extend(layout_rows(&model.layout).chain(subjects));
        rows.push(seal(&rows, model));
        Ok(Some(Legacy(rows)))
    }

    /// At the estimate of the fit that left a `legacy`, whose coefficients are those of the reported `start`.
    /// `None` unless the model there is that fit's, with the same data.
    pub fn inheriting(
        model: &Model<'a>,
        (Legacy(rows), start): (&Legacy, &[f64]),
        (seed, precision): (Seed, Option<f64>),
    ) -> Result<Option<Self>> {
        let Some((_, rows)) = rows.split_last().filter(|(last, rows)| **last == seal(rows, model)) else {
            return Ok(None);
        };
        let mut rows = rows.iter().map(Vec::as_slice);
        let (
            Some(&[standard_error, estimate, log_likelihood, tolerance, density, keeps_pins]),
            Some(spreads),
            Some(layout),
        ) = (rows.next(), rows.next(), read_layout(&mut rows, model))
        else {
            return Ok(None);
        };
        let specification = model.problem.specification;
        let mut working = Layout::pooled(specification).to_working(specification, start)?;
        working.splice(specification.coefficients().., spreads.iter().copied());
        let is_usual = layout.forms == model.layout.forms
            && layout.pinned.is_empty()
            && layout.steering == model.layout.steering;
        let care = Care { tolerance: solver::tolerance(precision).min(tolerance), density, ..model.care };
        let model = if is_usual { model.copy() } else { model.with_layout(layout)? }.with_care(care);

        let mut integrator = Integrator::new(&model, seed);
        let read = |subject: usize| Bequest::read(&mut rows, (&model, &integrator), subject);
        let Some(bequests) = (0..model.problem.subjects()).map(read).collect() else { return Ok(None) };
        let accuracy = Accuracy { standard_error, estimate, log_likelihood };
        let evaluation = integrator.inherit((&model, &working), bequests, accuracy)?;
        let refinement = |evaluation| Self {
            keeps_pins: keeps_pins != 0.0,
            ..Self::at(evaluation, integrator, model, (seed, precision))
        };
        Ok(evaluation.map(refinement))
    }
}
