//! The routines that the solver runs, each written from the equations and compiled when first needed.

use super::exponential::Sparsity;
use super::forcing::{Forcing, RESOLUTION};
use super::layout::{Rows, StateLayout};
use super::methods::Step;
use super::structure::Structure;
use super::writer::{Description, FORMAL_TIME, Values, Writer, formal_state};
use crate::dynamics::compartments::{choose, plus};
use crate::dynamics::delivery::Delivery;
use crate::dynamics::dosing::DoseColumn;
use crate::expr::{Expr, Graph, Node, Place, Routine, Stage, Unary};
use crate::formula::{StateProperty, Term};
use crate::special::Partial;
use crate::{Error, Result};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

/// How often a routine's inputs change: with the subject or its record, with the segment, or before every
/// run.
pub const BY_ROW: usize = 0;
pub const BY_SEGMENT: usize = 1;
pub const BY_RUN: usize = 2;

/// The share of a segment at which its branches are read. It is no simple fraction, so that it does not fall
/// where a function only touches its threshold.
const MIDDLE: f64 = 0.449_489_742_783_178;

/// A negative power of the time, as in Weibull absorption, is infinite at zero. So the power's base is kept
/// above this share of its value in the middle of the segment.
const FIRST_MOMENT: f64 = 1e-40;

/// At a switch, rounding may leave the base of a power, a root or a logarithm this far below zero.
const ROUNDING: f64 = 1e-9;

/// Where a hazard may be singular at time zero, the first stage is taken this share of a step later.
const NUDGE: f64 = 1e-6;

/// The most nodes that a step's derivatives may come to.
const MAX_GRAPH: usize = 4_000_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Job {
    /// Every component's initial value.
    Initial,
    /// A dose's lag, amount, flow and the delay of its end, each with every partial.
    Dose,
    /// The terms of the [`Forcing`] that do not depend on the time.
    Forcing,
    /// The derivatives of the time of the switch that ends the segment.
    Switch,
    /// The largest rate at which a state in closed form relaxes by itself.
    Fastest,
    /// The components in closed form, at the end of the segment.
    Closed,
    /// The components without a closed form after a step, and then the errors of the controlled components.
    Explicit,
    Stiff,
    /// The largest rate at which a state relaxes by itself: the most negative diagonal entry of the Jacobian.
    Stiffness,
    /// For each state, the span times the coefficient of each of its sources and then times its input,
    /// each with every partial.
    Coefficients,
}

pub const JOBS: usize = 10;

pub struct Compiled {
    pub routine: Routine,
    /// For each output.
    pub is_zero: Vec<bool>,
    /// Empty for every job but [`Job::Forcing`].
    pub forcing: Forcing,
}

pub struct Routines {
    pub layout: StateLayout,
    compiled: [OnceLock<Result<Compiled>>; JOBS],
    rows: AtomicUsize,
    pub plan: OnceLock<Sparsity>,
}

impl Routines {
    pub fn new(description: &Description, structure: &Structure, partials: &[Partial]) -> Self {
        let layout = StateLayout::new(description, structure, partials);
        Self { rows: layout.rows.into(), layout, compiled: Default::default(), plan: OnceLock::new() }
    }

    pub fn get(&self, job: Job, description: &Description, structure: &Structure) -> Result<&Compiled> {
        let compile = || {
            let graph = Graph::default();
            let inputs = Inputs::new(&graph, description, structure, &self.layout);
            let mut forcing = Forcing::default();
            let outputs = inputs.outputs(job, &mut forcing)?;
            let reserve = |rows: usize| self.rows.fetch_add(rows, Ordering::Relaxed);
            let routine = Routine::new(&graph, &outputs, |node| inputs.place(node), reserve);
            Ok(Compiled { routine, is_zero: outputs.iter().map(|output| output.is(0.0)).collect(), forcing })
        };
        self.compiled[job as usize].get_or_init(compile).as_ref().map_err(Clone::clone)
    }
}

/// The solver's memory as expressions. The graph's variables are the rows from the parameters on.
struct Inputs<'a, 'g> {
    writer: Writer<'a, 'g>,
    structure: &'a Structure,
    layout: &'a StateLayout,
    /// Each external function's rows and level.
    externals: Vec<(Rows, usize)>,
    parameters: Vec<Expr<'g>>,
    states: Vec<Expr<'g>>,
    flows: Vec<Expr<'g>>,
    clock: Expr<'g>,
    span: Expr<'g>,
    position: Expr<'g>,
    step: Expr<'g>,
    crossing: [Expr<'g>; 3],
}

/// The formula at a moment within the segment, which decides the branches for all of it.
struct SegmentBranches<'a, 'g> {
    /// With placeholders for the states.
    formal: Values<'a, 'g>,
    /// With the values of the states in closed form.
    known: Values<'a, 'g>,
}

impl<'a, 'g> Inputs<'a, 'g> {
    fn new(
        graph: &'g Graph,
        description: &'a Description,
        structure: &'a Structure,
        layout: &'a StateLayout,
    ) -> Self {
        let variables = |rows: std::ops::Range<usize>| {
            rows.map(|row| graph.variable(row - layout.parameters)).collect::<Vec<_>>()
        };
        let parameters = variables(layout.parameters..layout.columns);
        graph.set_external_arguments(&parameters);
        let mut externals = Vec::new();
        let mut external = |rows: &Rows, level: usize| {
            if rows.is_empty() {
                return graph.constant(0.0);
            }
            externals.push((rows.clone(), level));
            let arguments = (0..parameters.len())
                .filter(|&parameter| layout.row(rows, Partial::First(parameter as u8)).is_some());
            graph.external(if level == BY_RUN { Stage::Row } else { Stage::Subject }, arguments)
        };
        let level = |state: usize| if structure.rest.contains(&state) { BY_RUN } else { BY_SEGMENT };
        Self {
            states: layout
                .states
                .iter()
                .enumerate()
                .map(|(state, rows)| external(rows, level(state)))
                .collect(),
            flows: layout.flows.iter().map(|rows| external(rows, BY_SEGMENT)).collect(),
            clock: external(&layout.clock, BY_SEGMENT),
            span: external(&layout.span, BY_SEGMENT),
            position: external(&vec![(0, layout.position)], BY_RUN),
            step: external(&vec![(0, layout.step)], BY_RUN),
            crossing: layout.crossing.map(|row| external(&vec![(0, row)], BY_RUN)),
            writer: Writer::new(description, &parameters, variables(layout.columns..layout.dose_columns)),
            parameters,
            structure,
            layout,
            externals,
        }
    }

    fn place(&self, node: Node) -> Place {
        match node {
            Node::Variable(index) if (index as usize) < FORMAL_TIME => {
                let row = self.layout.parameters + index as usize;
                Place::Row { row, level: if row < self.layout.dose_columns { BY_ROW } else { BY_RUN } }
            }
            Node::External(function, partial) => {
                let (rows, level) = &self.externals[function as usize];
                self.layout.row(rows, partial).map_or(Place::Zero, |row| Place::Row { row, level: *level })
            }
            _ => Place::Zero,
        }
    }

    /// Every term's value, with each switch held on the branch that it takes at the `reference`.
    fn values(
        &self,
        time: Expr<'g>,
        states: &[Expr<'g>],
        reference: &SegmentBranches<'a, 'g>,
    ) -> Result<Values<'a, 'g>> {
        let (description, switches, zero) =
            (self.writer.description, &self.structure.switches, time.number(0.0));
        let has_state = description.reaching(|term| matches!(term, Term::State(_)));
        let moves = description.reaching(|term| matches!(term, Term::Time));
        self.writer.values(time, states, &|position, name, operands| {
            let term = &description.terms[position];
            let first = *term.operands().first()?;
            // Within a step a state that is near zero may dip below it, where its powers are undefined.
            let clipped = |x: Expr<'g>| x.less(zero).select(zero, x);
            let raised = |x: Expr<'g>| {
                let least = FIRST_MOMENT * reference.known.terms[first];
                (x.number(-ROUNDING).at_most(x) * x.less(least)).select(least, x)
            };
            let is_input = moves[first] && !has_state[position];
            let may_be_rounded = is_input && !switches.terms.is_empty();
            let may_be = |power: Expr, test: fn(f64) -> bool| power.as_constant().is_none_or(test);
            match (name, operands) {
                ("^", &[base, power]) if has_state[first] && may_be(power, |p| p.fract() != 0.0) => {
                    Some(power.equals(power.unary(Unary::Floor)).select(base, clipped(base)).pow(power))
                }
                ("^", &[base, power])
                    if (is_input && may_be(power, |p| p < 0.0))
                        || (may_be_rounded && may_be(power, |p| p.fract() != 0.0)) =>
                {
                    Some(raised(base).pow(power))
                }
                ("sqrt", &[x]) if has_state[position] => Some(clipped(x).sqrt()),
                ("sqrt", &[x]) if may_be_rounded => Some(raised(x).sqrt()),
                ("log", &[x]) if may_be_rounded => Some(raised(x).ln()),
                _ => switches.held(position, term, operands, &reference.known),
            }
        })
    }

    /// The formula's values within the segment, with placeholders for the states.
    fn middle(&self) -> Result<Values<'a, 'g>> {
        self.writer.formal(self.clock + MIDDLE * self.span)
    }

    /// The reference that lies a time `elapsed` into the segment.
    fn reference(&self, elapsed: Expr<'g>) -> Result<SegmentBranches<'a, 'g>> {
        let formal = self.writer.formal(self.clock + elapsed)?;
        let known =
            self.writer.values(self.clock + elapsed, &self.closed_at(elapsed, &formal), &|_, _, _| None)?;
        Ok(SegmentBranches { formal, known })
    }

    /// The reference just after the segment's start, for use before its end is known.
    fn outset(&self) -> Result<SegmentBranches<'a, 'g>> {
        self.reference(RESOLUTION * (1.0 + self.clock.unary(Unary::Abs)))
    }

    /// The functions that change their sign at a switch, at a `time`.
    fn boundaries(&self, time: Expr<'g>, outset: &SegmentBranches<'a, 'g>) -> Result<Vec<Expr<'g>>> {
        let values = self.values(time, &self.closed_at(time - self.clock, &outset.formal), outset)?;
        Ok(self.structure.switches.boundaries(&self.writer.description.terms, &values, &outset.known))
    }

    fn forcing(&self) -> Result<(Forcing, Vec<Expr<'g>>)> {
        let (time, outset) = (self.writer.graph.variable(FORMAL_TIME), self.outset()?);
        // The states keep their present values. Their placeholders add nothing, and mark what depends on
        // them.
        let values = self.values(time, &plus(&self.states, &self.writer.formal_states()), &outset)?;
        let slopes: Vec<Expr> = self.structure.rest.iter().map(|&state| values.derivative(state)).collect();
        Ok(Forcing::new(&self.boundaries(time, &outset)?, &slopes))
    }

    /// A switch's time as a function of the parameters. From the exact time, each of Newton's steps makes one
    /// more order of its derivatives exact, even with a slope that is a constant.
    fn switch_time(&self) -> Result<Expr<'g>> {
        let ([mut time, function, slope], outset) = (self.crossing, self.outset()?);
        let (zero, pace) = (time.number(0.0), 1.0 / slope);
        let pace = pace.is_infinite().select(zero, pace);
        for _ in 0..2 {
            let boundaries = self.boundaries(time, &outset)?.into_iter().zip(0..);
            let chosen = boundaries.fold(zero, |others, (value, number)| {
                function.equals(time.number(number.into())).select(value, others)
            });
            time = time - pace.scale(chosen);
        }
        Ok(time)
    }

    /// The states, with those in closed form as they are a `time` into the segment.
    fn closed_at(&self, time: Expr<'g>, middle: &Values<'a, 'g>) -> Vec<Expr<'g>> {
        let (mut states, zero) = (self.states.clone(), time.number(0.0));
        for group in &self.structure.groups {
            let (compartments, validity) = group.compartments(middle);
            let mut amounts = vec![zero; compartments.first()];
            amounts.extend(group.states.iter().map(|&state| self.states[state]));
            let flows: Vec<Expr> = group.states.iter().map(|&state| self.flows[state]).collect();
            let flow = compartments.with_amounts(&flows);
            // Most segments have no infusion, whose formula costs as much as all the rest of a step.
            let is_infused = flows.iter().fold(zero, |sum, flow| sum + flow.unary(Unary::Abs));
            let infused = choose(is_infused, &compartments.infused(&flow, time), &vec![zero; flow.len()]);
            let next = compartments.evolve(&amounts, &infused, time);
            group
                .states
                .iter()
                .zip(&next[compartments.first()..])
                .for_each(|(&state, &amount)| states[state] = amount + validity);
        }
        states
    }

    /// A change of variable for a hazard that is singular at time zero: gives the position at which the
    /// slopes are taken, and its derivative. From time zero the position goes as a fifth power, which smooths
    /// a power of the time. This is only done if all stepped states are accumulators, since other states
    /// would rise too slowly for their relative errors to pass.
    fn away_from_zero(&self, position: Expr<'g>) -> (Expr<'g>, Expr<'g>) {
        let Structure { starts_singular, rest, accumulators, .. } = self.structure;
        let (one, is_first) = (position.number(1.0), self.clock.is_zero());
        if !starts_singular {
            return (position, one);
        }
        let position = (is_first * position.is_zero()).select(NUDGE * self.step, position);
        if rest.iter().any(|state| !accumulators.contains(state)) {
            return (position, one);
        }
        let share = if self.layout.is_timed() { position } else { position / self.span };
        let fourth = (share * share) * (share * share);
        (is_first.select(position * fourth, position), is_first.select(5.0 * fourth, one))
    }

    /// The states in `rest` have no closed form, and are stepped. Where the segment's length has derivatives
    /// (`is_timed`), positions are shares of that length and not times.
    fn step(&self, job: Job) -> Result<Vec<Expr<'g>>> {
        let (middle, rest, layout) = (self.reference(MIDDLE * self.span)?, &self.structure.rest, self.layout);
        let unit = if layout.is_timed() { self.span } else { self.span.number(1.0) };
        let slopes = |position: Expr<'g>, stepped: &[Expr<'g>]| {
            let (position, pace) = self.away_from_zero(position);
            let mut states = self.closed_at(unit * position, &middle.formal);
            rest.iter().zip(stepped).for_each(|(&state, &value)| states[state] = value);
            let values = self.values(self.clock + unit * position, &states, &middle)?;
            Ok(rest
                .iter()
                .map(|&state| unit * pace * (values.derivative(state) + self.flows[state]))
                .collect())
        };
        let from: Vec<Expr> = rest.iter().map(|&state| self.states[state]).collect();
        // A kernel runs in the order of writing. Differentiating stage by stage keeps few values alive at once.
        let on_stage = &|stage: &[Expr<'g>]| {
            for &partial in &layout.partials {
                stage.iter().for_each(|value| _ = value.partial(partial));
            }
        };
        let (position, length) = (self.position, self.step);
        let step = Step { slopes: &slopes, states: rest, from: &from, position, length, on_stage };
        if job == Job::Stiffness {
            let rates = step
                .formal_slopes(self.position)?
                .into_iter()
                .zip(rest)
                .map(|(slope, &state)| -slope.derivative(formal_state(state)));
            return Ok(vec![rates.fold(unit.number(0.0), |most, rate| most.sorted(rate).1)]);
        }
        let results = if job == Job::Stiff { step.stiff()? } else { step.explicit()? };
        let mut outputs = Vec::new();
        for (values, count) in results.iter().zip([layout.stepped, layout.controlled[1]]) {
            for component in &layout.components[..count] {
                outputs.push(values[component.value].partial(layout.partials[component.partial]));
                if self.writer.graph.size() > MAX_GRAPH {
                    return Err(Error::Model(
                        "The equations' second derivatives need too many operations. Use fewer states or parameters.".into(),
                    ));
                }
            }
        }
        Ok(outputs)
    }

    fn dose(&self) -> Result<[Expr<'g>; 4]> {
        let (description, layout) = (self.writer.description, self.layout);
        let dosing = &description.dosing;
        let column =
            |index: usize| self.writer.graph.variable(layout.dose_columns - layout.parameters + index);
        let dose = |name: DoseColumn| column(dosing.dose_column(name));
        let values = |first: usize| {
            let columns = (first..first + dosing.formula_columns).map(column).collect();
            Writer::new(description, &self.parameters, columns).formal(dose(DoseColumn::Clock))
        };
        let (on_record, in_force) = (values(0)?, values(dosing.formula_columns)?);
        let routes = |state: usize, part: StateProperty| {
            if part == StateProperty::Bioavailability { &in_force } else { &on_record }.get(state, part)
        };
        let Delivery { lag, amount, flow, duration, .. } = Delivery::new(dosing, &dose, &routes);
        Ok([lag, amount, flow, lag + duration])
    }

    fn outputs(&self, job: Job, forcing: &mut Forcing) -> Result<Vec<Expr<'g>>> {
        let (layout, zero) = (self.layout, self.clock.number(0.0));
        let in_full = |value: Expr<'g>| layout.partials.iter().map(move |&partial| value.partial(partial));
        let components = |states: &[Expr<'g>], first: usize| {
            layout.components[first..]
                .iter()
                .map(|component| states[component.state].partial(layout.partials[component.partial]))
                .collect()
        };
        Ok(match job {
            Job::Initial => {
                let values = self.writer.formal(self.clock)?;
                let states: Vec<Expr> = (0..self.states.len())
                    .map(|state| values.get(state, StateProperty::Initial).unwrap_or(zero))
                    .collect();
                components(&states, 0)
            }
            Job::Dose => self.dose()?.into_iter().flat_map(in_full).collect(),
            Job::Forcing => {
                let constants;
                (*forcing, constants) = self.forcing()?;
                constants
            }
            Job::Switch => {
                let time = self.switch_time()?;
                layout.clock[1..].iter().map(|&(partial, _)| time.partial(layout.partials[partial])).collect()
            }
            Job::Fastest => {
                let formal = self.middle()?;
                let closed = self.structure.groups.iter().flat_map(|group| &group.states);
                vec![closed.fold(zero, |most, &state| most.sorted(-formal.coefficient(state, state)).1)]
            }
            Job::Closed => components(&self.closed_at(self.span, &self.middle()?), layout.stepped),
            Job::Explicit | Job::Stiff | Job::Stiffness => self.step(job)?,
            Job::Coefficients => {
                let formal = self.middle()?;
                let entries = self.structure.sources.iter().enumerate().flat_map(|(to, sources)| {
                    let coefficients: Vec<Expr> =
                        sources.iter().map(|&from| formal.coefficient(to, from)).collect();
                    coefficients.into_iter().chain([formal.input(to) + self.flows[to]])
                });
                entries.flat_map(|entry| in_full(self.span * entry)).collect()
            }
        })
    }
}
