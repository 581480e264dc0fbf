//! The kinds of endpoint, each with the terms of the formula that its distribution takes.

use super::ErrorModel;
use crate::dynamics::Antiderivative;
use crate::formula::{Part, Term, reaching};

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
    /// The time before which there is no risk.
    pub entry: Option<usize>,
    pub after_event: AfterEvent,
    /// The state of the equations that is the cumulative hazard, where that has no closed form.
    pub cumulative_state: Option<usize>,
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
    pub fn error_model(&self) -> Option<ErrorModel> {
        match *self {
            Self::Mean(_, error) => Some(error),
            _ => None,
        }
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
            Self::Mean(term, _) | Self::LogDensity(term) => vec![*term],
            Self::Distribution(_, named) => named.iter().map(|&(_, term)| term).collect(),
            Self::Categories { terms, .. } => terms.clone(),
            Self::Hazard(Hazard { rate, entry, cumulative_state, .. }) => {
                [Some(*rate), *entry, *cumulative_state].into_iter().flatten().collect()
            }
        }
    }

    pub fn residual_variances(&self) -> usize {
        self.error_model().map_or(0, ErrorModel::variances)
    }
}

impl Hazard {
    /// Adds the equation `dH/dt = rate`, from the time of entry on, unless the rate has an antiderivative.
    pub(super) fn add_state_if_needed(&mut self, terms: &mut Vec<Term>) {
        if Antiderivative::exists(terms, self.rate) {
            return;
        }
        let is_equation = |term: &&Term| matches!(term, Term::Describes { part: Part::Derivative, .. });
        let state = terms.iter().filter(is_equation).count();
        let mut add = |term: Term| {
            terms.push(term);
            terms.len() - 1
        };
        let mut rate = self.rate;
        if let Some(entry) = self.entry {
            let [time, zero] = [Term::Time, Term::Number(0.0)].map(&mut add);
            let is_at_risk = add(Term::Call(">".into(), vec![time, entry]));
            rate = add(Term::Call("ifelse".into(), vec![is_at_risk, rate, zero]));
        }
        let cumulative = add(Term::State(state));
        add(Term::Describes { state, part: Part::Derivative, term: rate });
        add(Term::Describes { state, part: Part::Accumulator, term: cumulative });
        self.cumulative_state = Some(cumulative);
    }

    /// Whether the closed form must be added up from record to record, since columns change in between.
    pub fn is_stepwise(&self, terms: &[Term], is_constant: &[bool]) -> bool {
        let varies = |_, term: &Term| matches!(term, Term::Column(k) if is_constant.get(*k) == Some(&false));
        self.cumulative_state.is_none() && reaching(terms, varies).get(self.rate) == Some(&true)
    }
}
