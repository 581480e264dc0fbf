//! Switches: jumps and kinks in time, such as `t < onset` or `t %% 24`. The solver stops at each, and between
//! two stops takes the branch that holds in the middle.

use super::writer::{Description, FORMAL_TIME, Values};
use crate::expr::{self, Binary, Expr, Unary};
use crate::formula::{self, Part, Term};

pub struct Switches {
    /// The calls in the equations that switch at times which can be solved for.
    pub terms: Vec<usize>,
    /// For each term, whether it depends on a call that switches at times which cannot be solved for.
    pub is_hidden: Vec<bool>,
}

/// Where a call or its derivative jumps.
enum Discontinuity<'g> {
    AtZero(Expr<'g>),
    AtWholeNumbers(Expr<'g>),
}

fn discontinuity<'g>(name: &str, operands: &[Expr<'g>]) -> Option<Discontinuity<'g>> {
    Some(match (name, operands) {
        ("abs" | "sign", &[x]) => Discontinuity::AtZero(x),
        ("<" | ">" | "<=" | ">=" | "pmin" | "pmax", &[a, b]) => Discontinuity::AtZero(a - b),
        ("floor" | "ceiling" | "trunc", &[x]) => Discontinuity::AtWholeNumbers(x),
        ("round", &[x]) => Discontinuity::AtWholeNumbers(x + 0.5),
        ("%%" | "%/%", &[a, b]) => Discontinuity::AtWholeNumbers(a / b),
        _ => return None,
    })
}

/// A call's function and the values of its operands.
fn call<'a, 'g>(term: &'a Term, values: &Values<'_, 'g>) -> Option<(&'a str, Vec<Expr<'g>>)> {
    let Term::Call(name, operands) = term else { return None };
    Some((name, operands.iter().map(|&operand| values.terms[operand]).collect()))
}

impl Switches {
    pub fn new(description: &Description, formal: &Values) -> Self {
        let terms = &description.terms;
        let moves = description.reaching(|term| matches!(term, Term::Time));
        let has_state = description.reaching(|term| matches!(term, Term::State(_)));
        let discontinuity_of = |position: usize| {
            call(&terms[position], formal).and_then(|(name, operands)| discontinuity(name, &operands))
        };
        let is_foreseen = |position: usize| match discontinuity_of(position) {
            Some(Discontinuity::AtZero(x) | Discontinuity::AtWholeNumbers(x)) => {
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
                terms[position].operands().into_iter().for_each(|operand| is_read[operand] = true);
            }
        }
        let is_switch = |&term: &usize| {
            is_read[term] && moves[term] && !is_hidden[term] && discontinuity_of(term).is_some()
        };
        Self { terms: (0..terms.len()).filter(is_switch).collect(), is_hidden }
    }

    /// The value of a switch with these `operands`, on the branch that it takes in the `middle`.
    pub fn held<'g>(
        &self,
        position: usize,
        term: &Term,
        operands: &[Expr<'g>],
        middle: &Values<'_, 'g>,
    ) -> Option<Expr<'g>> {
        let (name, there) = call(term, middle).filter(|_| self.terms.contains(&position))?;
        Some(match (name, operands, &there[..]) {
            ("abs", &[x], &[there]) => there.unary(Unary::Sign) * x,
            ("pmin", &[a, b], &[c, d]) => c.at_most(d).select(a, b),
            ("pmax", &[a, b], &[c, d]) => c.at_most(d).select(b, a),
            ("%%", &[a, b], &[c, d]) => a - b * c.binary(Binary::Quotient, d),
            _ => expr::call(name, &there).ok()?,
        })
    }

    /// The first switch after `soon`. `values` are taken at `now` plus the formal time, on the branches that
    /// hold at `soon`.
    pub fn next<'g>(&self, terms: &[Term], [now, soon]: [Expr<'g>; 2], values: &Values<'_, 'g>) -> Expr<'g> {
        let discontinuities = self.terms.iter().filter_map(|&term| {
            call(&terms[term], values).and_then(|(name, operands)| discontinuity(name, &operands))
        });
        discontinuities.fold(now.number(f64::INFINITY), |first, discontinuity| {
            let (Discontinuity::AtZero(x) | Discontinuity::AtWholeNumbers(x)) = discontinuity;
            let slope = x.derivative(FORMAL_TIME);
            let level = match discontinuity {
                Discontinuity::AtZero(_) => now.number(0.0),
                Discontinuity::AtWholeNumbers(_) => {
                    (x + slope * (soon - now)).unary(Unary::Floor) + now.number(0.0).less(slope)
                }
            };
            let time = now + (level - x) / slope;
            let is_first = time.is_nan().then(0.0, soon.less(time) * time.less(first));
            is_first.select(time, first)
        })
    }
}
