//! What the form of the equations says of how to solve them.

use super::switches::Switches;
use super::writer::{Description, FORMAL_TIME, Values, Writer, formal_state};
use crate::Result;
use crate::dynamics::compartments::Compartments;
use crate::dynamics::course::delivery;
use crate::dynamics::disposition::{Disposition, Exchange};
use crate::expr::{Expr, Graph};
use crate::formula::{Part, Term};
use std::collections::BTreeSet;

type Set = BTreeSet<usize>;

/// States that are [`Compartments`], in their order, and that no others act on.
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
        let exchange = |&own: &usize| Exchange {
            out: formal.coefficient(own, central),
            back: formal.coefficient(central, own),
        };
        let periphery: Vec<Exchange> = self.periphery().iter().map(exchange).collect();
        let lost = periphery.iter().fold(-formal.coefficient(central, central), |rest, own| rest - own.out);
        (if periphery.is_empty() { lost } else { lost.collected() }, periphery)
    }

    /// With zero, or NaN where a rate of exchange is negative. That of elimination may be.
    pub fn compartments<'g>(&self, formal: &Values<'_, 'g>) -> (Compartments<'g>, Expr<'g>) {
        let (elimination, periphery) = self.rates(formal);
        let rates = periphery.iter().flat_map(|own| [own.out, own.back]);
        let validity = rates.fold(elimination.number(0.0), |sum, rate| sum + rate.nan_if_negative());
        let absorption = self.has_depot.then(|| formal.coefficient(self.central(), self.states[0]));
        let disposition =
            Disposition::new(elimination, periphery.first().copied(), periphery.get(1).copied());
        (Compartments { absorption, disposition }, validity)
    }

    /// The group of which a state is the central compartment, if it is one. `sources` are what each reads.
    fn around(central: usize, sources: &[Set], formal: &Values) -> Option<Self> {
        let others = sources[central].iter().copied().filter(|&own| own != central);
        let (periphery, depots): (Vec<usize>, Vec<usize>) =
            others.partition(|&own| sources[own].contains(&central));
        let group =
            Self { states: [&depots[..], &[central], &periphery].concat(), has_depot: !depots.is_empty() };
        let feeds_only_central = |&own: &usize| {
            sources[own].iter().all(|&source| source == own || source == central)
                && (formal.coefficient(own, own) + formal.coefficient(central, own)).collected().is(0.0)
        };
        let has_true_rates =
            || group.rates(formal).1.iter().all(|own| own.out.is_rate() && own.back.is_rate());
        let is_group = depots.len() <= 1
            && periphery.len() <= 2
            && depots.iter().chain(&periphery).all(feeds_only_central)
            && group.states.iter().all(|&own| formal.input(own).is(0.0))
            && has_true_rates();
        is_group.then_some(group)
    }
}

pub struct Structure {
    /// Solved in closed form.
    pub groups: Vec<Group>,
    /// The other states.
    pub rest: Vec<usize>,
    /// Whether those are solved by the matrix exponential, rather than by steps. There are then no groups.
    pub is_linear: bool,
    pub is_in_graph: bool,
    pub is_autonomous: bool,
    pub has_hidden_kinks: bool,
    pub switches: Switches,
    /// The states that a steady state leaves as they were.
    pub tallies: Set,
    /// Whether the rate of one of them may be infinite or undefined at time zero, as a hazard's often is.
    pub starts_singular: bool,
    /// The columns that the equations or the initial values read, and that vary within a subject.
    pub varying: Vec<usize>,
    /// The states that each one's equation reads.
    pub sources: Vec<Set>,
    /// The parameters that each state depends on, those that the doses do, and those that move an event.
    pub parameters: Vec<Set>,
    pub dose_parameters: Set,
    pub timing: Set,
}

impl Structure {
    pub fn new(description: &Description) -> Result<Self> {
        let (graph, count, states) = (Graph::default(), description.transforms.len(), 0..description.states);
        let variables: Vec<Expr> = (0..count).map(|index| graph.variable(index)).collect();
        let columns =
            (0..description.is_constant.len()).map(|index| description.column(&graph, index)).collect();
        let formal = Writer::new(description, &variables, columns).formal(graph.variable(FORMAL_TIME))?;
        let switches = Switches::new(description, &formal);
        let read = |expr: Expr| Set::from_iter(expr.variables());
        let parameters_of = |expr: Expr| expr.variables().into_iter().filter(|&own| own < count);
        let reads: Vec<Set> = states.clone().map(|state| read(formal.derivative(state))).collect();
        let sources: Vec<Set> = reads
            .iter()
            .map(|own| states.clone().filter(|&state| own.contains(&formal_state(state))).collect())
            .collect();

        let is_smooth = |state: usize| {
            description.term(state, Part::Derivative).is_some_and(|term| !switches.is_hidden[term])
        };
        let is_straight = |state: usize| {
            let is_constant = |&from: &usize| {
                formal.coefficient(state, from).variables().iter().all(|&own| own <= FORMAL_TIME)
            };
            is_smooth(state)
                && formal.derivative(state).derivative(FORMAL_TIME).is(0.0)
                && sources[state].iter().all(is_constant)
        };
        let is_straight: Vec<bool> = states.clone().map(is_straight).collect();
        let mut groups = largest_groups(&sources, &is_straight, &formal);
        let mut rest: Vec<usize> =
            states.clone().filter(|own| groups.iter().all(|group| !group.states.contains(own))).collect();
        let is_linear = !rest.is_empty() && is_straight.iter().all(|&flag| flag);
        if is_linear {
            (groups, rest) = (Vec::new(), states.clone().collect());
        }

        let dose = delivery(&description.dosing, variables[0], &|state, part| formal.get(state, part));
        let switched = switches.terms.iter().map(|&term| description.terms[term].operands());
        let events = switched.flatten().map(|term| formal.terms[term]).chain([dose.lag, dose.duration]);
        let timing: Set = events.flat_map(parameters_of).collect();
        let dose_parameters: Set =
            [dose.amount, dose.flow, dose.lag, dose.duration].into_iter().flat_map(parameters_of).collect();
        let own_parameters = |state: usize| {
            let own =
                [Part::Derivative, Part::Initial].into_iter().filter_map(|part| formal.get(state, part));
            let dosed = dose_parameters.iter().filter(|_| description.dosing.targets.contains(&state));
            own.flat_map(parameters_of).chain(dosed.chain(&timing).copied()).collect()
        };
        let moves = description.reaching(|term| matches!(term, Term::Time));
        let is_autonomous =
            description.parts.iter().all(|&(_, part, term)| part != Part::Derivative || !moves[term]);
        let starts_empty =
            states.clone().all(|state| formal.get(state, Part::Initial).is_none_or(|value| value.is(0.0)));
        let is_read = |&column: &usize| {
            let reads = description.reaching(|term| matches!(*term, Term::Column(own) if own == column));
            description
                .parts
                .iter()
                .any(|&(_, part, term)| matches!(part, Part::Derivative | Part::Initial) && reads[term])
        };
        let tallies: Set =
            states.clone().filter(|&own| description.term(own, Part::Tally).is_some()).collect();
        let is_singular = description.reaching(|term| match term {
            Term::Call(name, operands) if name == "/" => operands.last().is_some_and(|&own| moves[own]),
            Term::Call(name, operands) if ["^", "sqrt", "log", "log2", "log10"].contains(&name.as_str()) => {
                operands.first().is_some_and(|&own| moves[own])
            }
            Term::Distribution(..) => term.operands().iter().any(|&own| moves[own]),
            _ => false,
        });
        let rates = tallies.iter().filter_map(|&state| description.term(state, Part::Derivative));
        Ok(Self {
            starts_singular: rates.into_iter().any(|term| is_singular[term]),
            varying: (0..description.is_constant.len())
                .filter(|&own| !description.is_constant[own])
                .filter(is_read)
                .collect(),
            is_in_graph: groups.len() == 1 && rest.is_empty() && is_autonomous && starts_empty,
            tallies,
            has_hidden_kinks: !states.clone().all(is_smooth),
            parameters: inherited(states.map(own_parameters).collect(), &sources),
            groups,
            rest,
            is_linear,
            is_autonomous,
            switches,
            sources,
            dose_parameters,
            timing,
        })
    }
}

fn largest_groups(sources: &[Set], is_straight: &[bool], formal: &Values) -> Vec<Group> {
    let is_closed =
        |&central: &usize| is_straight[central] && sources[central].iter().all(|&own| is_straight[own]);
    let mut candidates: Vec<Group> = (0..sources.len())
        .filter(is_closed)
        .filter_map(|central| Group::around(central, sources, formal))
        .collect();
    candidates.sort_by_key(|group| std::cmp::Reverse(group.states.len()));
    let mut groups: Vec<Group> = Vec::new();
    for group in candidates {
        if groups.iter().all(|other| group.states.iter().all(|own| !other.states.contains(own))) {
            groups.push(group);
        }
    }
    groups
}

/// Each state's `own` parameters, and those of all that act on it.
fn inherited(mut own: Vec<Set>, sources: &[Set]) -> Vec<Set> {
    let links: Vec<(usize, usize)> =
        sources.iter().enumerate().flat_map(|(to, all)| all.iter().map(move |&from| (to, from))).collect();
    while let Some(&(to, from)) = links.iter().find(|&&(to, from)| !own[from].is_subset(&own[to])) {
        let more = own[from].clone();
        own[to].extend(more);
    }
    own
}
