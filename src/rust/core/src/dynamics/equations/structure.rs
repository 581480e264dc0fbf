//! Analysing the form of the equations, to choose how each state is solved.

use super::switches::Switches;
use super::writer::{Description, FORMAL_TIME, Values, Writer};
use crate::Result;
use crate::dynamics::compartments::Compartments;
use crate::dynamics::course::delivery;
use crate::dynamics::disposition::{Disposition, Exchange};
use crate::expr::{Expr, Graph};
use crate::formula::{StateProperty, Term};
use std::collections::BTreeSet;

type Set = BTreeSet<usize>;

/// States that form [`Compartments`], in that order, and that no other state acts on.
#[derive(Debug, Clone)]
pub struct Group {
    pub states: Vec<usize>,
    has_depot: bool,
}

impl Group {
    fn central(&self) -> usize {
        self.states[usize::from(self.has_depot)]
    }

    fn periphery(&self) -> &[usize] {
        &self.states[1 + usize::from(self.has_depot)..]
    }

    /// The rate of elimination, then that to each peripheral compartment and back.
    fn rates<'g>(&self, formal: &Values<'_, 'g>) -> (Expr<'g>, Vec<Exchange<'g>>) {
        let central = self.central();
        let exchange = |&state: &usize| Exchange {
            out: formal.coefficient(state, central),
            back: formal.coefficient(central, state),
        };
        let periphery: Vec<Exchange> = self.periphery().iter().map(exchange).collect();
        let lost = periphery
            .iter()
            .fold(-formal.coefficient(central, central), |rest, exchange| rest - exchange.out);
        (if periphery.is_empty() { lost } else { lost.collected() }, periphery)
    }

    /// The compartments, and a term that is zero, or NaN where a rate of exchange is negative. The rate of
    /// elimination may be negative.
    pub fn compartments<'g>(&self, formal: &Values<'_, 'g>) -> (Compartments<'g>, Expr<'g>) {
        let (elimination, periphery) = self.rates(formal);
        let rates = periphery.iter().flat_map(|exchange| [exchange.out, exchange.back]);
        let validity = rates.fold(elimination.number(0.0), |sum, rate| sum + rate.nan_if_negative());
        let absorption = self.has_depot.then(|| formal.coefficient(self.central(), self.states[0]));
        let disposition =
            Disposition::new(elimination, periphery.first().copied(), periphery.get(1).copied());
        (Compartments { absorption, disposition }, validity)
    }

    /// The group that has this `central` compartment, if there is one. `sources` has the states that each
    /// equation reads.
    fn around(central: usize, sources: &[Set], formal: &Values) -> Option<Self> {
        let others = sources[central].iter().copied().filter(|&state| state != central);
        let (periphery, depots): (Vec<usize>, Vec<usize>) =
            others.partition(|&state| sources[state].contains(&central));
        let group =
            Self { states: [&depots[..], &[central], &periphery].concat(), has_depot: !depots.is_empty() };
        let feeds_only_central = |&state: &usize| {
            sources[state].iter().all(|&source| source == state || source == central)
                && (formal.coefficient(state, state) + formal.coefficient(central, state)).collected().is(0.0)
        };
        let has_true_rates =
            || group.rates(formal).1.iter().all(|exchange| exchange.out.is_rate() && exchange.back.is_rate());
        let is_group = depots.len() <= 1
            && periphery.len() <= 2
            && depots.iter().chain(&periphery).all(feeds_only_central)
            && group.states.iter().all(|&state| formal.input(state).is(0.0))
            && has_true_rates();
        is_group.then_some(group)
    }
}

pub struct Structure {
    /// The states that are solved in closed form.
    pub groups: Vec<Group>,
    /// The other states.
    pub rest: Vec<usize>,
    /// Whether `rest` is solved by the matrix exponential, rather than by steps. There are then no groups.
    pub is_linear: bool,
    pub is_in_graph: bool,
    /// The states whose equations read the time.
    pub forced: Set,
    /// Whether a state that is stepped reads one in closed form.
    pub is_driven: bool,
    pub has_hidden_kinks: bool,
    pub switches: Switches,
    /// The cumulative hazards.
    pub accumulators: Set,
    /// The states that only integrate the others, as an area under a curve or a cumulative hazard does. They
    /// need have no steady state.
    pub integrals: Set,
    /// The integrals that stand still while a steady state is searched for: the hazards, and others that read
    /// the time. They may be undefined before the start.
    pub frozen: Set,
    /// Whether an accumulator's rate may be infinite or undefined at time zero, as a hazard often is.
    pub starts_singular: bool,
    /// The columns that the equations or the initial values read, and that vary within a subject.
    pub varying: Vec<usize>,
    /// For each state, the states that its equation reads.
    pub sources: Vec<Set>,
    /// The parameters that each state depends on, that the doses depend on, and that move an event's time.
    pub parameters: Vec<Set>,
    pub dose_parameters: Set,
    pub timing: Set,
}

impl Structure {
    pub fn new(description: &Description) -> Result<Self> {
        let (graph, count, states) = (Graph::default(), description.transforms.len(), 0..description.states);
        let variables: Vec<Expr> = (0..count).map(|index| graph.variable(index)).collect();
        let writer = Writer::new(description, &variables, description.columns(&graph));
        let formal = writer.formal(graph.variable(FORMAL_TIME))?;
        let mut switches = Switches::new(description, &formal, &[]);
        let parameters_of = |expr: Expr| expr.variables().into_iter().filter(|&variable| variable < count);
        let sources: Vec<Set> =
            states.clone().map(|state| Set::from_iter(formal.states_in(formal.derivative(state)))).collect();

        let is_smooth = |state: usize, switches: &Switches| {
            description.term(state, StateProperty::Derivative).is_some_and(|term| !switches.is_hidden[term])
        };
        let is_linear_state = |state: usize| {
            let is_constant = |&from: &usize| {
                formal.coefficient(state, from).variables().iter().all(|&variable| variable <= FORMAL_TIME)
            };
            is_smooth(state, &switches)
                && formal.derivative(state).derivative(FORMAL_TIME).is(0.0)
                && sources[state].iter().all(is_constant)
        };
        let is_linear_state: Vec<bool> = states.clone().map(is_linear_state).collect();
        let mut groups = largest_groups(&sources, &is_linear_state, &formal);
        let mut rest: Vec<usize> =
            states.clone().filter(|state| groups.iter().all(|group| !group.states.contains(state))).collect();
        let is_linear = !rest.is_empty() && is_linear_state.iter().all(|&flag| flag);
        if is_linear {
            (groups, rest) = (Vec::new(), states.clone().collect());
        }
        let closed: Vec<usize> = groups.iter().flat_map(|group| group.states.clone()).collect();
        if !closed.is_empty() && switches.is_hidden.contains(&true) {
            switches = Switches::new(description, &formal, &closed);
        }

        let dose = delivery(&description.dosing, variables[0], &|state, part| formal.get(state, part));
        let dose_parameters: Set =
            [dose.amount, dose.flow, dose.lag, dose.duration].into_iter().flat_map(parameters_of).collect();
        let direct_parameters = |state: usize| {
            let values = [StateProperty::Derivative, StateProperty::Initial]
                .into_iter()
                .filter_map(|part| formal.get(state, part));
            let dosed = dose_parameters.iter().filter(|_| description.dosing.targets.contains(&state));
            values.flat_map(parameters_of).chain(dosed.copied()).collect()
        };
        let mut parameters = inherited(states.clone().map(direct_parameters).collect(), &sources);
        let mut timing = Set::new();
        for event in
            switches.arguments(&description.terms, &formal).into_iter().chain([dose.lag, dose.duration])
        {
            timing.extend(parameters_of(event));
            timing.extend(formal.states_in(event).into_iter().flat_map(|state| &parameters[state]));
        }
        parameters.iter_mut().for_each(|set| set.extend(&timing));
        let moves = description.reaching(|term| matches!(term, Term::Time));
        let reads_time = |&state: &usize| {
            description.term(state, StateProperty::Derivative).is_some_and(|term| moves[term])
        };
        let forced: Set = states.clone().filter(reads_time).collect();
        let starts_empty = states
            .clone()
            .all(|state| formal.get(state, StateProperty::Initial).is_none_or(|value| value.is(0.0)));
        let is_read = |&column: &usize| {
            let reads = description.reaching(|term| matches!(*term, Term::Column(other) if other == column));
            description.parts.iter().any(|&(_, part, term)| {
                matches!(part, StateProperty::Derivative | StateProperty::Initial) && reads[term]
            })
        };
        let accumulators: Set = states
            .clone()
            .filter(|&state| description.term(state, StateProperty::Accumulator).is_some())
            .collect();
        let is_singular = description.reaching(|term| match term {
            Term::Call(name, operands) if name == "/" => {
                operands.last().is_some_and(|&operand| moves[operand])
            }
            Term::Call(name, operands) if ["^", "sqrt", "log", "log2", "log10"].contains(&name.as_str()) => {
                operands.first().is_some_and(|&operand| moves[operand])
            }
            Term::Distribution(..) => term.operands().iter().any(|&operand| moves[operand]),
            _ => false,
        });
        let rates =
            accumulators.iter().filter_map(|&state| description.term(state, StateProperty::Derivative));
        let integrals = integrals(&sources);
        Ok(Self {
            starts_singular: rates.into_iter().any(|term| is_singular[term]),
            varying: (0..description.is_constant.len())
                .filter(|&column| !description.is_constant[column])
                .filter(is_read)
                .collect(),
            is_in_graph: groups.len() == 1
                && rest.is_empty()
                && forced.is_empty()
                // A steady state is a reset in the graph, but leaves nothing of the initial amounts.
                && (starts_empty || !(description.dosing.has_steady_states || description.dosing.has_plateaus))
                && !description.dosing.has_alterations,
            frozen: &accumulators | &(&integrals & &forced),
            accumulators,
            integrals,
            is_driven: rest.iter().any(|&state| sources[state].iter().any(|source| closed.contains(source))),
            has_hidden_kinks: !states.clone().all(|state| is_smooth(state, &switches)),
            parameters,
            groups,
            rest,
            is_linear,
            forced,
            switches,
            sources,
            dose_parameters,
            timing,
        })
    }
}

fn largest_groups(sources: &[Set], is_linear_state: &[bool], formal: &Values) -> Vec<Group> {
    let is_closed = |&central: &usize| {
        is_linear_state[central] && sources[central].iter().all(|&source| is_linear_state[source])
    };
    let mut candidates: Vec<Group> = (0..sources.len())
        .filter(is_closed)
        .filter_map(|central| Group::around(central, sources, formal))
        .collect();
    candidates.sort_by_key(|group| std::cmp::Reverse(group.states.len()));
    let mut groups: Vec<Group> = Vec::new();
    for group in candidates {
        if groups.iter().all(|other| group.states.iter().all(|state| !other.states.contains(state))) {
            groups.push(group);
        }
    }
    groups
}

/// The states that no equation reads, but for those of other such states.
fn integrals(sources: &[Set]) -> Set {
    let mut found = Set::new();
    let is_unread = |state: &usize, found: &Set| {
        sources.iter().enumerate().all(|(reader, read)| found.contains(&reader) || !read.contains(state))
    };
    while let Some(state) =
        (0..sources.len()).find(|state| !found.contains(state) && is_unread(state, &found))
    {
        found.insert(state);
    }
    found
}

/// Adds to each state's set of parameters the sets of all states that act on it, directly or not.
fn inherited(mut sets: Vec<Set>, sources: &[Set]) -> Vec<Set> {
    let links: Vec<(usize, usize)> =
        sources.iter().enumerate().flat_map(|(to, all)| all.iter().map(move |&from| (to, from))).collect();
    while let Some(&(to, from)) = links.iter().find(|&&(to, from)| !sets[from].is_subset(&sets[to])) {
        let more = sets[from].clone();
        sets[to].extend(more);
    }
    sets
}
