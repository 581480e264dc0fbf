//! Differential equations, solved over many lanes with exact derivatives by the parameters.
//!
//! The [`Structure`] picks the method. The usual compartments are solved in the model's graph. All other
//! systems are solved here, one segment at a time, where a segment ends at a dose, a row of the
//! data, or a stop that an input asks for.
//!
//! Whole steps are written into a graph and differentiated, so the derivatives are exactly those of the
//! computed solution (internal numerical differentiation; Bock 1981). Where a lag or a duration moves an
//! event, time is scaled so that each segment runs from 0 to 1, which makes the segment's ends parameters
//! like any other.

mod compaction;
mod doses;
mod exponential;
mod forcing;
mod layout;
mod methods;
mod products;
mod pulses;
mod repeated;
mod routines;
mod run;
mod segment;
mod steps;
mod structure;
mod switches;
#[cfg(test)]
mod tests;
mod writer;

use super::course::{Course, delivery};
use super::delivery::gaps;
use super::dosing::{Dosing, Needs, RowColumn};
use super::{Request, Solver};
use crate::expr::{Expr, Stage};
use crate::formula::{StateProperty, Term};
use crate::simd::Lanes;
use crate::special::Partial;
use crate::transform::Transform;
use crate::{Cause, Result};
use routines::Routines;
use rustc_hash::FxHashMap;
use std::sync::{Arc, Mutex, PoisonError};
use structure::Structure;
pub use writer::Drift;
use writer::{Description, Writer};

/// A lane that could not be solved.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Failure {
    pub lane: usize,
    pub time: f64,
    pub cause: Cause,
}

/// Instructions in a typical row's steps, for each term of the formula and for each state.
const TERM_COST: usize = 8;
const STATE_COST: usize = 60;

pub struct Equations {
    description: Description,
    structure: Structure,
    /// The compiled routines for each set of derivatives that has been asked for.
    compiled: Mutex<FxHashMap<Vec<Partial>, Arc<Routines>>>,
}

impl Equations {
    /// `None` if the formula has no differential equations.
    pub fn new(
        terms: &[Term],
        transforms: &[Transform],
        is_constant: &[bool],
        dosing: &Dosing,
    ) -> Result<Option<Self>> {
        let Some(mut description) = Description::new(terms, transforms, is_constant, dosing)? else {
            return Ok(None);
        };
        let mut structure = Structure::new(&description)?;
        if (dosing.has_steady_states || dosing.has_plateaus) && !structure.frozen.is_empty() {
            description
                .switched
                .extend(structure.frozen.iter().filter(|state| !dosing.switched.contains(state)));
            structure = Structure::new(&description)?;
        }
        Ok(Some(Self { structure, description, compiled: Mutex::default() }))
    }

    /// The same equations with `count` arguments, where the further arguments belong to the `drifts`.
    pub fn drifting(&self, drifts: Vec<Drift>, count: usize) -> Result<Self> {
        let mut description = Description { drifts, ..self.description.clone() };
        description.transforms.resize(count, Transform::Identity);
        Ok(Self { structure: Structure::new(&description)?, description, compiled: Mutex::default() })
    }

    /// Whether the equations are solved here, rather than in the model's graph.
    pub fn needs_solver(&self) -> bool {
        !self.structure.is_in_graph
    }

    /// Whether every state is in one of the usual compartments.
    pub fn has_closed_form(&self) -> bool {
        self.structure.rest.is_empty()
    }

    /// Whether some state has no closed form or matrix exponential, so that the work follows the tolerance.
    pub fn is_stepped(&self) -> bool {
        !self.structure.is_linear && !self.structure.rest.is_empty()
    }

    /// Whether the equations have jumps or kinks at times that the solver cannot foresee, so that derivatives
    /// may miss a term.
    pub fn has_hidden_kinks(&self) -> bool {
        self.structure.has_hidden_kinks
    }

    /// Whether steps may be kept short by inputs that depend on time, or by the rows of a hazard, whatever
    /// the tolerance.
    pub fn is_forced(&self) -> bool {
        let Structure { forced, accumulators, is_linear, rest, .. } = &self.structure;
        !is_linear && rest.iter().any(|state| forced.contains(state) || accumulators.contains(state))
    }

    /// The arguments that some state depends on, each with its scale.
    pub fn arguments(&self) -> Vec<(usize, Transform)> {
        let is_read =
            |(argument, _): &(usize, _)| self.structure.parameters.iter().any(|set| set.contains(argument));
        self.description.transforms.iter().copied().enumerate().filter(is_read).collect()
    }

    pub fn needs(&self) -> Needs {
        let description = &self.description;
        let moves = description.reaching(|term| matches!(term, Term::Time));
        let is_rate =
            |part: StateProperty| matches!(part, StateProperty::Derivative | StateProperty::Initial);
        Needs {
            every_record: !self.structure.varying.is_empty(),
            allows_series: description.parts.iter().all(|&(_, part, term)| is_rate(part) || !moves[term]),
            spare_doses: if self.needs_solver() { 0 } else { 2 },
            has_accumulators: !self.structure.accumulators.is_empty(),
        }
    }

    /// About as many instructions as a row takes to give what is `wanted`.
    pub fn row_cost(&self, wanted: &[(u32, Partial)]) -> usize {
        let each = TERM_COST * self.description.terms.len() + STATE_COST * self.description.states;
        each * layout::closure(wanted, 2).len()
    }

    /// The states at each row of a model's graph, given its parameters on their transformed scale.
    pub fn course<'g>(&self, transformed: &[Expr<'g>], dosing: &Dosing) -> Result<Course<'g>> {
        let (description, graph) = (&self.description, transformed[0].graph());
        let row = |column| graph.column(dosing.row_column(column), Stage::Row);
        let writer = Writer::new(description, transformed, description.columns(graph));
        let formal = writer.formal(row(RowColumn::Time))?;
        let routes = |state: usize, part: StateProperty| formal.get(state, part);
        if let Some(group) = self.structure.groups.first().filter(|_| self.structure.is_in_graph) {
            let place = |state: usize| group.states.iter().position(|&other| other == state).unwrap_or(0);
            let (compartments, validity) = group.compartments(&formal);
            let at_start = writer.formal(row(RowColumn::Start))?;
            let initial =
                |&state: &usize| at_start.get(state, StateProperty::Initial).unwrap_or(graph.constant(0.0));
            let initial: Vec<Expr> = group.states.iter().map(initial).collect();
            let course = Course::new(&compartments, dosing, &routes, place, &initial);
            let amounts =
                (0..description.states).map(|state| course.amounts[place(state)] + validity).collect();
            return Ok(Course { amounts, ..course });
        }
        graph.set_external_arguments(transformed);
        let dose = delivery(dosing, transformed[0], &routes);
        Ok(Course {
            amounts: self
                .structure
                .parameters
                .iter()
                .map(|parameters| graph.external(Stage::Row, parameters.iter().copied()))
                .collect(),
            dose_finished: None,
            kinks: vec![dose.lag, dose.lag + dose.duration],
            gaps: gaps(dosing, row(RowColumn::SinceDose), &routes),
        })
    }

    /// Tells where the table has the dosing columns.
    pub fn with_dosing(mut self, dosing: &Dosing) -> Self {
        self.description.dosing = dosing.clone();
        self
    }
}

impl Solver for Equations {
    fn solve(&self, request: &Request, out: &mut Lanes) -> Result<Vec<Failure>> {
        let routines = {
            let mut compiled = self.compiled.lock().unwrap_or_else(PoisonError::into_inner);
            let new = |partials: &Vec<Partial>| {
                Arc::new(Routines::new(&self.description, &self.structure, partials))
            };
            compiled
                .entry(layout::closure(request.wanted, request.solver_options.order))
                .or_insert_with_key(new)
                .clone()
        };
        run::solve(self, &routines, request, out)
    }
}
