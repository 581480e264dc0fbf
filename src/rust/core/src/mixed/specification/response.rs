//! The kinds of endpoint, each with the terms of the formula that its distribution takes.

use super::{Correlation, ErrorModel};
use crate::dynamics::Antiderivative;
use crate::formula::{StateProperty, Term, reaching};

#[derive(Debug, Clone)]
pub enum Response {
    /// A prediction with a residual error.
    Mean(usize, ErrorModel),
    /// A distribution by R's name, with its arguments by name.
    Distribution(String, Vec<(String, usize)>),
    LogDensity(usize),
    /// The probabilities of the codes from 1, or all their cumulative ones but the last.
    Categories {
        terms: Vec<usize>,
        is_cumulative: bool,
    },
    Hazard(Hazard),
}

/// The response is 1 for an event at the row's time, and 0 for none since the subject was last seen at risk.
#[derive(Debug, Clone)]
pub struct Hazard {
    pub rate: usize,
    /// If the rate is that of a distribution: the log of that distribution's upper tail at the running time.
    pub log_survival: Option<usize>,
    /// For each record, the time before which there is no risk. Without it, that time is zero.
    pub entry: Option<usize>,
    /// For each record, the time after which its event came, if some events are censored to intervals.
    pub event_after: Option<usize>,
    pub after_event: AfterEvent,
    /// The columns that hold the time of the last event, and those that count the earlier events.
    pub event_columns: [Vec<usize>; 2],
    /// Where the cumulative hazard has no closed form: the states of the equations that integrate the rate
    /// from `entry` and from `event_after`.
    pub states: [Option<usize>; 2],
}

/// What follows a simulated event.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum AfterEvent {
    /// The subject leaves the study.
    Leave,
    /// The subject stays, but has no further event of this kind.
    Stay,
    Repeat,
}

impl Response {
    pub fn error_model(&self) -> Option<&ErrorModel> {
        match self {
            Self::Mean(_, error) => Some(error),
            _ => None,
        }
    }

    pub fn correlation(&self) -> Option<Correlation> {
        self.error_model()?.correlation
    }

    pub fn hazard(&self) -> Option<&Hazard> {
        match self {
            Self::Hazard(hazard) => Some(hazard),
            _ => None,
        }
    }

    /// The terms that the response reads.
    pub fn terms(&self) -> Vec<usize> {
        match self {
            Self::Mean(term, error) => {
                [*term].into_iter().chain(error.arguments.iter().map(|named| named.1)).collect()
            }
            Self::LogDensity(term) => vec![*term],
            Self::Distribution(_, named) => named.iter().map(|&(_, term)| term).collect(),
            Self::Categories { terms, .. } => terms.clone(),
            Self::Hazard(Hazard { rate, entry, event_after, states, .. }) => {
                [Some(*rate), *entry, *event_after].into_iter().chain(*states).flatten().collect()
            }
        }
    }

    pub fn residual_variances(&self) -> usize {
        self.error_model().map_or(0, ErrorModel::variances)
    }
}

impl Hazard {
    /// The name and the arguments of the distribution whose rate this is, unless those change with time.
    pub fn distribution<'a>(&self, terms: &'a [Term]) -> Option<(&'a str, &'a [(String, usize)])> {
        let Term::Distribution(name, _, named) = terms.get(self.log_survival?)? else { return None };
        let moves = reaching(terms, |_, term| matches!(term, Term::Time | Term::State(_)));
        let is_fixed =
            |(argument, term): &(String, usize)| argument == "x" || moves.get(*term) == Some(&false);
        named.iter().all(is_fixed).then_some((name, named))
    }

    /// Adds the equation `dH/dt = rate` for each integral, unless that has a closed form.
    pub(super) fn add_states_if_needed(&mut self, terms: &mut Vec<Term>) {
        if self.distribution(terms).is_none() && !Antiderivative::exists(terms, self.rate) {
            self.states = [
                Some(add_integral(terms, self.rate, self.entry)),
                self.event_after.map(|opens| add_integral(terms, self.rate, Some(opens))),
            ];
        }
    }

    pub fn has_states(&self) -> bool {
        self.states[0].is_some()
    }

    /// Whether the closed form must be added up from record to record, since columns change in between.
    pub fn is_stepwise(&self, terms: &[Term], is_constant: &[bool]) -> bool {
        let varies = |_, term: &Term| matches!(term, Term::Column(k) if is_constant.get(*k) == Some(&false));
        !self.has_states() && reaching(terms, varies).get(self.rate) == Some(&true)
    }
}

/// Adds a state that integrates the `rate` from the time at which it `opens`, and gives that state's term.
fn add_integral(terms: &mut Vec<Term>, mut rate: usize, opens: Option<usize>) -> usize {
    let is_equation = |term: &&Term| matches!(term, Term::Describes { part: StateProperty::Derivative, .. });
    let state = terms.iter().filter(is_equation).count();
    let mut add = |term: Term| {
        terms.push(term);
        terms.len() - 1
    };
    if let Some(opens) = opens {
        let [time, zero] = [Term::Time, Term::Number(0.0)].map(&mut add);
        let is_open = add(Term::Call(">".into(), vec![time, opens]));
        rate = add(Term::Call("ifelse".into(), vec![is_open, rate, zero]));
    }
    let integral = add(Term::State(state));
    add(Term::Describes { state, part: StateProperty::Derivative, term: rate });
    add(Term::Describes { state, part: StateProperty::Accumulator, term: integral });
    integral
}
