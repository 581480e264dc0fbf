//! Switches: jumps and kinks whose times can be foreseen, such as `t %% 24 < 8`, `sin(t) > level`, or a
//! threshold on a state that has a closed form. The solver stops at each, and between two stops keeps to one
//! branch.

use super::writer::{Description, FORMAL_TIME, Values};
use crate::distribution::{DISTRIBUTIONS, Support};
use crate::expr::{self, Binary, Expr, Unary};
use crate::formula::{self, StateProperty, Term};

pub struct Switches {
    /// The terms of the equations that switch at times which can be foreseen.
    pub terms: Vec<usize>,
    /// For each term, whether it depends on one that switches at times which cannot be foreseen.
    pub is_hidden: Vec<bool>,
}

/// Where a term or its derivative jumps.
#[derive(Clone, Copy)]
enum Discontinuity<'g> {
    AtZero(Expr<'g>),
    AtWholeNumbers(Expr<'g>),
}

impl<'g> Discontinuity<'g> {
    fn of(term: &Term, values: &Values<'_, 'g>) -> Option<Self> {
        let (name, operands) = call(term, values)?;
        Some(match (name, &operands[..]) {
            ("abs" | "sign", &[x]) => Self::AtZero(x),
            ("<" | ">" | "<=" | ">=" | "pmin" | "pmax", &[a, b]) => Self::AtZero(a - b),
            ("floor" | "ceiling" | "trunc", &[x]) => Self::AtWholeNumbers(x),
            ("round", &[x]) => Self::AtWholeNumbers(x + 0.5),
            ("%%" | "%/%", &[a, b]) => Self::AtWholeNumbers(a / b),
            (_, &[x]) => match support(name)? {
                Support::Positive | Support::NonNegative => Self::AtZero(x),
                Support::Interval => Self::AtZero(x * (1.0 - x)),
                Support::Count => Self::AtWholeNumbers(x),
                Support::Real => return None,
            },
            _ => return None,
        })
    }

    fn argument(self) -> Expr<'g> {
        let (Self::AtZero(x) | Self::AtWholeNumbers(x)) = self;
        x
    }

    /// The states that are `closed` have a closed form.
    fn is_foreseen(self, formal: &Values<'_, 'g>, closed: &[usize]) -> bool {
        let (x, states) = (self.argument(), formal.states_in(self.argument()));
        // A single state that is compared with zero, as in `pmax(conc, 0)`, seldom crosses it. It is
        // left to the solver's steps, since a search for crossings would only cost time.
        let is_guard = matches!(self, Self::AtZero(_))
            && states.len() == 1
            && !x.variables().contains(&FORMAL_TIME)
            && formal.is_homogeneous(x);
        !is_guard && states.iter().all(|state| closed.contains(state))
    }
}

fn support(name: &str) -> Option<Support> {
    DISTRIBUTIONS.iter().find(|distribution| distribution.name() == name).map(|found| found.support())
}

/// A call's function and the values of its operands; or a distribution, and where it is evaluated.
fn call<'a, 'g>(term: &'a Term, values: &Values<'_, 'g>) -> Option<(&'a str, Vec<Expr<'g>>)> {
    match term {
        Term::Call(name, operands) => Some((name, operands.iter().map(|&at| values.terms[at]).collect())),
        Term::Distribution(name, _, named) => named
            .iter()
            .find(|(argument, _)| argument == "x")
            .map(|&(_, x)| (&name[..], vec![values.terms[x]])),
        _ => None,
    }
}

impl Switches {
    pub fn new(description: &Description, formal: &Values, closed: &[usize]) -> Self {
        let terms = &description.terms;
        let discontinuity = |position: usize| Discontinuity::of(&terms[position], formal);
        let is_hidden = formula::reaching(terms, |position, _| {
            discontinuity(position).is_some_and(|found| !found.is_foreseen(formal, closed))
        });
        let mut is_read = vec![false; terms.len()];
        description
            .parts
            .iter()
            .for_each(|&(_, part, term)| is_read[term] |= part == StateProperty::Derivative);
        for position in (0..terms.len()).rev() {
            if is_read[position] {
                terms[position].operands().into_iter().for_each(|operand| is_read[operand] = true);
            }
        }
        // The variables from `FORMAL_TIME` on are time and the states. The others change only at records.
        let moves =
            |found: Discontinuity| found.argument().variables().iter().any(|&index| index >= FORMAL_TIME);
        let is_switch =
            |&term: &usize| is_read[term] && !is_hidden[term] && discontinuity(term).is_some_and(moves);
        Self { terms: (0..terms.len()).filter(is_switch).collect(), is_hidden }
    }

    /// What each switch compares with zero or with the whole numbers.
    pub fn arguments<'g>(&self, terms: &[Term], values: &Values<'_, 'g>) -> Vec<Expr<'g>> {
        let found = self.terms.iter().filter_map(|&term| Discontinuity::of(&terms[term], values));
        found.map(Discontinuity::argument).collect()
    }

    /// The value of a switch with these `operands`, on the branch that it takes at the `reference` values.
    /// For a distribution this is the point at which to evaluate it.
    pub fn held<'g>(
        &self,
        position: usize,
        term: &Term,
        operands: &[Expr<'g>],
        reference: &Values<'_, 'g>,
    ) -> Option<Expr<'g>> {
        let (name, there) = call(term, reference).filter(|_| self.terms.contains(&position))?;
        Some(match (name, operands, &there[..]) {
            ("abs", &[x], &[there]) => there.unary(Unary::Sign) * x,
            ("pmin", &[a, b], &[c, d]) => c.at_most(d).select(a, b),
            ("pmax", &[a, b], &[c, d]) => c.at_most(d).select(b, a),
            ("%%", &[a, b], &[c, d]) => a - b * c.binary(Binary::Quotient, d),
            (_, _, &[there]) if support(name) == Some(Support::Count) => there,
            (_, &[x], &[there]) if support(name).is_some() => {
                let zero = x.number(0.0);
                zero.less(there).select(x.less(zero).select(zero, x), there)
            }
            _ => expr::call(name, &there).ok()?,
        })
    }

    /// Functions of the `values` that change their sign where a switch leaves its branch at the `reference`.
    pub fn boundaries<'g>(
        &self,
        terms: &[Term],
        values: &Values<'_, 'g>,
        reference: &Values<'_, 'g>,
    ) -> Vec<Expr<'g>> {
        let of_switch = |(&term, x): (&usize, Expr<'g>)| match Discontinuity::of(&terms[term], reference) {
            Some(Discontinuity::AtWholeNumbers(there)) => {
                let below = there.unary(Unary::Floor);
                vec![x - below, x - (below + 1.0)]
            }
            _ => vec![x],
        };
        self.terms.iter().zip(self.arguments(terms, values)).flat_map(of_switch).collect()
    }
}
