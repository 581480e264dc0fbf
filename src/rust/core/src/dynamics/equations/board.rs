//! Which row of the board holds each of a solve's quantities, and each of their derivatives.

use super::structure::Structure;
use super::writer::Description;
use crate::dynamics::dosing::DOSE_COLUMNS;
use crate::special::Partial;
use std::collections::BTreeSet;

/// The derivatives that are `wanted` and those beneath them, from the lowest up to an `order`.
pub fn closure(wanted: &[(u32, Partial)], order: usize) -> Vec<Partial> {
    let beneath = wanted.iter().flat_map(|&(_, own)| own.arguments().map(Partial::First).chain([own]));
    Vec::from_iter(
        beneath
            .filter(|own| own.arguments().count() <= order)
            .chain([Partial::Value])
            .collect::<BTreeSet<_>>(),
    )
}

/// One derivative of a state.
#[derive(Debug, Clone, Copy)]
pub struct Component {
    pub state: usize,
    /// Its position among the partials.
    pub partial: usize,
    /// The row of the state's value.
    pub value: usize,
    pub is_tally: bool,
}

/// A quantity's rows, each with its position among the partials. The value's comes first, and derivatives
/// that must be zero have none.
pub type Rows = Vec<(usize, usize)>;

pub struct Board {
    pub partials: Vec<Partial>,
    /// They are the first rows: those of the states without a closed form, by order, and then the others'.
    pub components: Vec<Component>,
    /// How many belong to the former, and how many of those are values, or values and first derivatives.
    pub stepped: usize,
    pub controlled: [usize; 2],
    pub states: Vec<Rows>,
    /// The infusions into each state; no rows if there are none.
    pub flows: Vec<Rows>,
    /// When the present stretch begins, and how long it is.
    pub clock: Rows,
    pub span: Rows,
    /// Within the stretch: how far the steps have come, and the next one's length.
    pub position: usize,
    pub step: usize,
    /// The first of the parameters, of the formula's columns, and of the doses' columns.
    pub parameters: usize,
    pub columns: usize,
    pub dose_columns: usize,
    pub rows: usize,
}

impl Board {
    pub fn new(description: &Description, structure: &Structure, partials: &[Partial]) -> Self {
        let moves = |parameters: &BTreeSet<usize>, partial: usize| {
            partials[partial].arguments().all(|own| parameters.contains(&own.into()))
        };
        let (mut components, mut states) = (Vec::new(), vec![Rows::new(); description.states]);
        let closed: Vec<usize> = structure.groups.iter().flat_map(|group| group.states.clone()).collect();
        for set in [&structure.rest, &closed] {
            for (partial, &state) in
                (0..partials.len()).flat_map(|partial| set.iter().map(move |state| (partial, state)))
            {
                if moves(&structure.parameters[state], partial) {
                    states[state].push((partial, components.len()));
                    let is_tally = structure.tallies.contains(&state);
                    components.push(Component { state, partial, value: states[state][0].1, is_tally });
                }
            }
        }
        let up_to = |order: usize| {
            let is_within = |own: &&Component| partials[own.partial].arguments().count() <= order;
            components.iter().filter(|own| structure.rest.contains(&own.state)).filter(is_within).count()
        };
        let mut next = components.len();
        let mut rows_for = |parameters: &BTreeSet<usize>| {
            let rows: Rows =
                (0..partials.len()).filter(|&partial| moves(parameters, partial)).zip(next..).collect();
            next += rows.len();
            rows
        };
        let dosing = &description.dosing;
        let flow = |state: usize| match dosing.has_infusions && dosing.targets.contains(&state) {
            true => rows_for(&structure.dose_parameters),
            false => Rows::new(),
        };
        let flows = (0..description.states).map(flow).collect();
        let (clock, span) = (rows_for(&structure.timing), rows_for(&structure.timing));
        let columns = next + 2 + description.transforms.len();
        let dose_columns = columns + dosing.formula_columns;
        Self {
            partials: partials.to_vec(),
            stepped: up_to(2),
            controlled: [up_to(0), up_to(1)],
            components,
            states,
            flows,
            clock,
            span,
            position: next,
            step: next + 1,
            parameters: next + 2,
            columns,
            dose_columns,
            rows: dose_columns + 2 * dosing.formula_columns + DOSE_COLUMNS,
        }
    }

    /// Whether a derivative that is wanted moves an event.
    pub fn is_timed(&self) -> bool {
        self.clock.len() > 1
    }

    pub fn row(&self, rows: &Rows, partial: Partial) -> Option<usize> {
        rows.iter().find(|own| self.partials[own.0] == partial).map(|own| own.1)
    }
}
