//! The equations as the formula gives them, and their values in any graph.

use crate::distribution::Law;
use crate::dynamics::dosing::Dosing;
use crate::expr::{Expr, Graph, Stage};
use crate::formula::{self, StateProperty, Term, damaged, lookup};
use crate::transform::Transform;
use crate::{Error, Result};

/// Variables from here on stand for the time and then the states, so that derivatives can be taken by them.
pub const FORMAL_TIME: usize = 1 << 24;

pub fn formal_state(state: usize) -> usize {
    FORMAL_TIME + 1 + state
}

/// For partial non-centring: a `parameter` gains the product of two further arguments, a shared `distance`
/// and a `rate`. One derivative by the distance then replaces the derivatives by all the parameters that it
/// moves.
#[derive(Debug, Clone, Copy)]
pub struct Drift {
    pub parameter: usize,
    pub distance: usize,
    pub rate: usize,
}

#[derive(Clone)]
pub struct Description {
    pub terms: Vec<Term>,
    /// One for each argument.
    pub transforms: Vec<Transform>,
    pub drifts: Vec<Drift>,
    /// Whether each of the formula's columns is constant within every subject.
    pub is_constant: Vec<bool>,
    pub dosing: Dosing,
    pub states: usize,
    /// The states that may be turned off, by a record or during the search for a steady state.
    pub switched: Vec<usize>,
    /// A state, a part of its description, and the term that gives it.
    pub parts: Vec<(usize, StateProperty, usize)>,
}

impl Description {
    pub fn new(
        terms: &[Term],
        transforms: &[Transform],
        is_constant: &[bool],
        dosing: &Dosing,
    ) -> Result<Option<Self>> {
        let described = |term: &Term| match *term {
            Term::Describes { state, part, term } => Some((state, part, term)),
            _ => None,
        };
        let parts: Vec<_> = terms.iter().filter_map(described).collect();
        let states = parts.iter().filter(|&&(_, part, _)| part == StateProperty::Derivative).count();
        if states > 0 && terms.iter().any(|term| matches!(term, Term::Concentration(_))) {
            return Err(Error::Model(
                "Beside a hazard that is integrated numerically, a formula can have only one model of `pk_conc()`.".into(),
            ));
        }
        let description = Self {
            terms: terms.to_vec(),
            transforms: transforms.to_vec(),
            drifts: Vec::new(),
            is_constant: is_constant.to_vec(),
            dosing: dosing.clone(),
            states,
            switched: dosing.switched.clone(),
            parts,
        };
        let is_whole = (0..states).all(|state| description.term(state, StateProperty::Derivative).is_some())
            && description.parts.iter().all(|&(state, _, term)| state < states && term < terms.len())
            && (states == 0 || dosing.targets.iter().all(|&target| target < states));
        if is_whole { Ok((states > 0).then_some(description)) } else { Err(damaged()) }
    }

    pub fn term(&self, state: usize, part: StateProperty) -> Option<usize> {
        self.parts.iter().find(|entry| (entry.0, entry.1) == (state, part)).map(|&(_, _, term)| term)
    }

    pub fn reaching(&self, test: impl Fn(&Term) -> bool) -> Vec<bool> {
        formula::reaching(&self.terms, |_, term| test(term))
    }

    /// The formula's columns, and then whether each compartment that may be turned off is on.
    pub fn columns<'g>(&self, graph: &'g Graph) -> Vec<Expr<'g>> {
        let is_constant = self.is_constant.iter().chain(self.switched.iter().map(|_| &false));
        let stages = is_constant.map(|&flag| if flag { Stage::Subject } else { Stage::Row });
        stages.enumerate().map(|(index, stage)| graph.column(index, stage)).collect()
    }
}

/// Every term's value.
pub struct Values<'a, 'g> {
    description: &'a Description,
    pub terms: Vec<Expr<'g>>,
    /// Whether each compartment that may be turned off is on.
    is_on: Vec<Expr<'g>>,
}

impl<'g> Values<'_, 'g> {
    pub fn get(&self, state: usize, part: StateProperty) -> Option<Expr<'g>> {
        self.description.term(state, part).map(|term| self.terms[term])
    }

    pub fn derivative(&self, state: usize) -> Expr<'g> {
        let slope = self.get(state, StateProperty::Derivative).unwrap_or(self.terms[0].number(f64::NAN));
        let mut switched = self.description.switched.iter().zip(&self.is_on);
        let switch = switched.find(|&(&other, _)| other == state);
        switch.map_or(slope, |(_, is_on)| is_on.select(slope, slope.number(0.0)))
    }

    /// An entry of the Jacobian, for values at the formal states.
    pub fn coefficient(&self, to: usize, from: usize) -> Expr<'g> {
        self.derivative(to).derivative(formal_state(from))
    }

    /// A linear equation's constant term: the constant zero if the form shows that there is none.
    pub fn input(&self, to: usize) -> Expr<'g> {
        let whole = self.derivative(to);
        if self.is_homogeneous(whole) { whole.number(0.0) } else { whole }
    }

    /// Whether the form of an expression of the formal states shows it to be a sum of their multiples.
    pub fn is_homogeneous(&self, whole: Expr<'g>) -> bool {
        let share = |variable: usize| whole.derivative(variable) * whole.graph().variable(variable);
        let shares = (0..self.description.states).map(formal_state).map(share);
        shares.fold(whole, |rest, share| rest - share).collected().is(0.0)
    }

    /// The formal states that an expression reads, ascending.
    pub fn states_in(&self, expr: Expr<'g>) -> Vec<usize> {
        let variables = expr.variables();
        (0..self.description.states).filter(|&state| variables.contains(&formal_state(state))).collect()
    }
}

/// Takes a call's position, its function and its operands, and may replace the call's value. It may also
/// replace the point at which a distribution is evaluated, which is then the only operand.
pub type Rewriter<'a, 'g> = &'a dyn Fn(usize, &str, &[Expr<'g>]) -> Option<Expr<'g>>;

pub struct Writer<'a, 'g> {
    pub description: &'a Description,
    pub graph: &'g Graph,
    transformed: Vec<Expr<'g>>,
    columns: Vec<Expr<'g>>,
}

impl<'a, 'g> Writer<'a, 'g> {
    pub fn new(description: &'a Description, arguments: &[Expr<'g>], columns: Vec<Expr<'g>>) -> Self {
        let mut transformed = arguments.to_vec();
        for &Drift { parameter, distance, rate } in &description.drifts {
            transformed[parameter] = transformed[parameter] + arguments[rate] * arguments[distance];
        }
        Self { description, graph: arguments[0].graph(), transformed, columns }
    }

    pub fn values(
        &self,
        time: Expr<'g>,
        states: &[Expr<'g>],
        rewrite: Rewriter<'_, 'g>,
    ) -> Result<Values<'a, 'g>> {
        let terms = formula::build(self.graph, &self.description.terms, |term, earlier| {
            Ok(match term {
                Term::Parameter(index) => Some(
                    lookup(&self.description.transforms, *index)?
                        .invert_expr(lookup(&self.transformed, *index)?),
                ),
                Term::Transformed(index) => Some(lookup(&self.transformed, *index)?),
                Term::Column(index) => Some(lookup(&self.columns, *index)?),
                Term::State(index) => Some(lookup(states, *index)?),
                Term::Time => Some(time),
                Term::Call(name, operands) => {
                    let operands = operands
                        .iter()
                        .map(|&operand| lookup(earlier, operand))
                        .collect::<Result<Vec<_>>>()?;
                    rewrite(earlier.len(), name, &operands)
                }
                Term::Distribution(name, tail, named) => {
                    let named = formula::resolve(named, earlier)?;
                    let x = named.iter().find(|(argument, _)| *argument == "x");
                    match x.and_then(|&(_, x)| rewrite(earlier.len(), name, &[x])) {
                        Some(x) => Some(Law::from_call(self.graph, name, &named)?.log_at(x, *tail)),
                        None => None,
                    }
                }
                _ => None,
            })
        })?;
        let is_on = self.columns[self.description.is_constant.len()..].to_vec();
        Ok(Values { description: self.description, terms, is_on })
    }

    /// The values with variables for the states, so that derivatives can be taken by the states.
    pub fn formal(&self, time: Expr<'g>) -> Result<Values<'a, 'g>> {
        self.values(time, &self.formal_states(), &|_, _, _| None)
    }

    pub fn formal_states(&self) -> Vec<Expr<'g>> {
        (0..self.description.states).map(|state| self.graph.variable(formal_state(state))).collect()
    }
}
