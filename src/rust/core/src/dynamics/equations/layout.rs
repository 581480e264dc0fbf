//! The state layout: which row of the solver's memory holds each quantity, and each of its derivatives.

use super::structure::Structure;
use super::writer::Description;
use crate::dynamics::dosing::DOSE_COLUMNS;
use crate::special::Partial;
use std::collections::BTreeSet;

/// The `wanted` derivatives and the lower ones that they need, up to an `order`, lowest first.
pub fn closure(wanted: &[(u32, Partial)], order: usize) -> Vec<Partial> {
    let beneath =
        wanted.iter().flat_map(|&(_, partial)| partial.arguments().map(Partial::First).chain([partial]));
    Vec::from_iter(
        beneath.filter(|partial| partial.order() <= order).chain([Partial::Value]).collect::<BTreeSet<_>>(),
    )
}

/// One derivative of a state.
#[derive(Debug, Clone, Copy)]
pub struct Component {
    pub state: usize,
    /// The derivative's position in [`StateLayout::partials`].
    pub partial: usize,
    /// The row of the state's value.
    pub value: usize,
    pub is_accumulator: bool,
    pub is_integral: bool,
}

/// A quantity's rows, each with its position among the partials. The value's comes first, and derivatives
/// that must be zero have none.
pub type Rows = Vec<(usize, usize)>;

pub struct StateLayout {
    pub partials: Vec<Partial>,
    /// The first rows: the states without a closed form, by order of derivative, and then the states with
    /// one.
    pub components: Vec<Component>,
    /// The number of components without a closed form.
    pub stepped: usize,
    /// How many of those components are values, and how many are values or first derivatives.
    pub controlled: [usize; 2],
    pub states: Vec<Rows>,
    /// The infusions into each state; no rows if there are none.
    pub flows: Vec<Rows>,
    /// When the present segment begins, and how long it is.
    pub clock: Rows,
    pub span: Rows,
    /// How far the steps have come within the segment, and the next step's length.
    pub position: usize,
    pub step: usize,
    /// The switch that ends the segment: its time, the number of its function, and that function's slope.
    pub crossing: [usize; 3],
    /// The first row of the parameters, of the formula's columns, of the flags that compartments are on, and
    /// of the doses' columns.
    pub parameters: usize,
    pub columns: usize,
    pub is_on: usize,
    pub dose_columns: usize,
    pub rows: usize,
}

impl StateLayout {
    pub fn new(description: &Description, structure: &Structure, partials: &[Partial]) -> Self {
        let moves = |parameters: &BTreeSet<usize>, partial: usize| {
            partials[partial].arguments().all(|argument| parameters.contains(&argument.into()))
        };
        let (mut components, mut states) = (Vec::new(), vec![Rows::new(); description.states]);
        let closed: Vec<usize> = structure.groups.iter().flat_map(|group| group.states.clone()).collect();
        for set in [&structure.rest, &closed] {
            for (partial, &state) in
                (0..partials.len()).flat_map(|partial| set.iter().map(move |state| (partial, state)))
            {
                if moves(&structure.parameters[state], partial) {
                    states[state].push((partial, components.len()));
                    components.push(Component {
                        state,
                        partial,
                        value: states[state][0].1,
                        is_accumulator: structure.accumulators.contains(&state),
                        is_integral: structure.integrals.contains(&state),
                    });
                }
            }
        }
        let up_to = |order: usize| {
            let is_within = |component: &&Component| partials[component.partial].order() <= order;
            components
                .iter()
                .filter(|component| structure.rest.contains(&component.state))
                .filter(is_within)
                .count()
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
        let columns = next + 5 + description.transforms.len();
        let is_on = columns + dosing.formula_columns;
        let dose_columns = is_on + description.switched.len();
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
            crossing: [next + 2, next + 3, next + 4],
            parameters: next + 5,
            columns,
            is_on,
            dose_columns,
            rows: dose_columns + 2 * dosing.formula_columns + DOSE_COLUMNS,
        }
    }

    /// Whether the time of an event has a derivative that is wanted.
    pub fn is_timed(&self) -> bool {
        self.clock.len() > 1
    }

    /// The pairs of partials whose products add up to a product's partial, by Leibniz's rule.
    pub fn splits(&self, whole: usize) -> Vec<[usize; 2]> {
        match self.partials[whole] {
            Partial::Value => vec![[0, 0]],
            Partial::First(_) => vec![[whole, 0], [0, whole]],
            Partial::Second(i, j) => {
                let [i, j] =
                    [i, j].map(|index| self.partials.binary_search(&Partial::First(index)).unwrap_or(0));
                vec![[whole, 0], [0, whole], [i, j], [j, i]]
            }
        }
    }

    pub fn row(&self, rows: &Rows, partial: Partial) -> Option<usize> {
        rows.iter().find(|&&(index, _)| self.partials[index] == partial).map(|&(_, row)| row)
    }
}
