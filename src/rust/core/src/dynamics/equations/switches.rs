//! Jumps and corners in time, such as `t < onset` or `t %% 24`. The solver stops at each, and between two
//! stops takes the branch that holds in the middle.

use super::writer::{Description, FORMAL_TIME, Values};
use crate::expr::{self, Binary, Expr, Unary};
use crate::formula::{self, Part, Term};

pub struct Switches {
    /// The calls in the equations that turn at times which can be worked out.
    pub terms: Vec<usize>,
    /// For each term, whether it rests on a call that turns at other times.
    pub is_hidden: Vec<bool>,
}

/// Where a call turns.
enum Turn<'g> {
    AtZero(Expr<'g>),
    AtWholeNumbers(Expr<'g>),
}

fn turn<'g>(name: &str, operands: &[Expr<'g>]) -> Option<Turn<'g>> {
    Some(match (name, operands) {
        ("abs" | "sign", &[x]) => Turn::AtZero(x),
        ("<" | ">" | "<=" | ">=" | "pmin" | "pmax", &[a, b]) => Turn::AtZero(a - b),
        ("floor" | "ceiling" | "trunc", &[x]) => Turn::AtWholeNumbers(x),
        ("round", &[x]) => Turn::AtWholeNumbers(x + 0.5),
        ("%%" | "%/%", &[a, b]) => Turn::AtWholeNumbers(a / b),
        _ => return None,
    })
}

/// A call's function and the values of its operands.
fn call<'a, 'g>(term: &'a Term, values: &Values<'_, 'g>) -> Option<(&'a str, Vec<Expr<'g>>)> {
    let Term::Call(name, operands) = term else { return None };
    Some((name, operands.iter().map(|&own| values.terms[own]).collect()))
}

impl Switches {
    pub fn new(description: &Description, formal: &Values) -> Self {
        let terms = &description.terms;
        let moves = description.reaching(|term| matches!(term, Term::Time));
        let has_state = description.reaching(|term| matches!(term, Term::State(_)));
        let turn_of = |position: usize| {
            call(&terms[position], formal).and_then(|(name, operands)| turn(name, &operands))
        };
        let is_foreseen = |position: usize| match turn_of(position) {
            Some(Turn::AtZero(x) | Turn::AtWholeNumbers(x)) => {
                !has_state[position] && x.derivative(FORMAL_TIME).derivative(FORMAL_TIME).is(0.0)
            }
            None => true,
        };
        let is_hidden = formula::reaching(terms, |position, _| {
            (moves[position] || has_state[position]) && !is_foreseen(position)
        });
        let mut is_read = vec![false; terms.len()];
        description.parts.iter().for_each(|&(_, part, term)| is_read[term] |= part == Part::Derivative);
        for position in (0..terms.len()).rev() {
            if is_read[position] {
                terms[position].operands().into_iter().for_each(|own| is_read[own] = true);
            }
        }
        let is_switch =
            |&own: &usize| is_read[own] && moves[own] && !is_hidden[own] && turn_of(own).is_some();
        Self { terms: (0..terms.len()).filter(is_switch).collect(), is_hidden }
    }

    /// The value of a switch with these `operands`, on the branch that it takes in the `middle`.
    pub fn held<'g>(
        &self,
        term: (usize, &Term),
        operands: &[Expr<'g>],
        middle: &Values<'_, 'g>,
    ) -> Option<Expr<'g>> {
        let (name, there) = call(term.1, middle).filter(|_| self.terms.contains(&term.0))?;
        Some(match (name, operands, &there[..]) {
            ("abs", &[x], &[there]) => there.unary(Unary::Sign) * x,
            ("pmin", &[a, b], &[c, d]) => c.at_most(d).select(a, b),
            ("pmax", &[a, b], &[c, d]) => c.at_most(d).select(b, a),
            ("%%", &[a, b], &[c, d]) => a - b * c.binary(Binary::Quotient, d),
            _ => expr::call(name, &there).ok()?,
        })
    }

    /// The first time after `soon` at which any turns. `values` are at the time `now`, plus the formal time,
    /// on the branches of `soon`.
    pub fn next<'g>(&self, terms: &[Term], [now, soon]: [Expr<'g>; 2], values: &Values<'_, 'g>) -> Expr<'g> {
        let turns = self
            .terms
            .iter()
            .filter_map(|&own| call(&terms[own], values).and_then(|(name, operands)| turn(name, &operands)));
        turns.fold(now.number(f64::INFINITY), |first, turn| {
            let (Turn::AtZero(x) | Turn::AtWholeNumbers(x)) = turn;
            let slope = x.derivative(FORMAL_TIME);
            let level = match turn {
                Turn::AtZero(_) => now.number(0.0),
                Turn::AtWholeNumbers(_) => {
                    (x + slope * (soon - now)).unary(Unary::Floor) + now.number(0.0).less(slope)
                }
            };
            let time = now + (level - x) / slope;
            let is_first = time.is_nan().then(0.0, soon.less(time) * time.less(first));
            is_first.select(time, first)
        })
    }
}
