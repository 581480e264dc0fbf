//! Integrals over time in closed form: of sums of constants, exponentials and powers, each perhaps within
//! a window. That covers exponential, Gompertz, Weibull and piecewise constant hazards.

use crate::expr::{Expr, Graph, Unary};
use crate::formula::{self, Term};

/// A product of sums with more pieces than this is left to the solver.
const MOST_PIECES: usize = 32;

/// `factor * exp(level + slope * t) * t^power` for `t` from `opens` to `closes`. Absent parts have no effect.
#[derive(Clone, Copy)]
struct Piece<'g> {
    factor: Expr<'g>,
    level: Expr<'g>,
    slope: Option<Expr<'g>>,
    power: Option<Expr<'g>>,
    opens: Option<Expr<'g>>,
    closes: Option<Expr<'g>>,
}

fn merged<'g>(
    [a, b]: [Option<Expr<'g>>; 2],
    merge: impl Fn(Expr<'g>, Expr<'g>) -> Expr<'g>,
) -> Option<Expr<'g>> {
    a.zip(b).map(|(a, b)| merge(a, b)).or(a).or(b)
}

impl<'g> Piece<'g> {
    fn constant(factor: Expr<'g>) -> Self {
        Self { factor, level: factor.number(0.0), slope: None, power: None, opens: None, closes: None }
    }

    fn has_window(&self) -> bool {
        self.opens.or(self.closes).is_some()
    }

    fn times(self, other: Self) -> Self {
        Self {
            factor: self.factor * other.factor,
            level: self.level + other.level,
            slope: merged([self.slope, other.slope], |a, b| a + b),
            power: merged([self.power, other.power], |a, b| a + b),
            opens: merged([self.opens, other.opens], |a, b| a.sorted(b).1),
            closes: merged([self.closes, other.closes], |a, b| a.sorted(b).0),
        }
    }

    fn to_power(self, exponent: Expr<'g>) -> Option<Self> {
        (!self.has_window()).then(|| Self {
            factor: if self.factor.is(1.0) { self.factor } else { self.factor.pow(exponent) },
            level: self.level * exponent,
            slope: self.slope.map(|slope| slope * exponent),
            power: self.power.map(|power| power * exponent),
            ..self
        })
    }

    fn integral(&self, from: Expr<'g>, to: Expr<'g>) -> Expr<'g> {
        let from = self.opens.map_or(from, |opens| from.sorted(opens).1);
        let to = self.closes.map_or(to, |closes| to.sorted(closes).0);
        let (zero, is_open) = (to.number(0.0), from.less(to));
        // The integral of exp(level + rate * x) from `start` on, accurate also where the rate is zero.
        let growth = |rate: Expr<'g>, start: Expr<'g>, length: Expr<'g>| {
            (self.level + rate * start).exp() * (length * (rate * length).unary(Unary::ExpMoment(0)))
        };
        let whole = match (self.slope, self.power.map(|power| power + 1.0)) {
            (_, Some(rate)) => {
                let is_late = zero.less(from);
                let from_zero = (self.level + rate * to.ln()).exp() / rate + rate.nan_if_negative();
                is_late.select(growth(rate, from.ln(), (to / from).ln()), from_zero + from.nan_if_negative())
            }
            (Some(slope), None) => growth(slope, from, to - from),
            (None, None) => self.level.exp() * (to - from),
        };
        is_open.select(self.factor * whole, zero)
    }
}

/// A term of a formula as a function of time that can be integrated.
pub struct Antiderivative<'g>(Vec<Piece<'g>>);

/// Reads terms as pieces. `values` is only used for the terms that do not change with time, which `moves`
/// flags.
struct Reader<'a, 'g> {
    terms: &'a [Term],
    values: &'a [Expr<'g>],
    moves: Vec<bool>,
}

impl<'g> Antiderivative<'g> {
    /// `None` if the `term` has no closed form. `values` has every term's.
    pub fn new(terms: &[Term], values: &[Expr<'g>], term: usize) -> Option<Self> {
        let moves = formula::reaching(terms, |_, node| {
            matches!(node, Term::Time | Term::State(_) | Term::Concentration(_))
        });
        let pieces = Reader { terms, values, moves }.pieces(term)?;
        pieces.iter().all(|piece| piece.slope.and(piece.power).is_none()).then_some(Self(pieces))
    }

    pub fn exists(terms: &[Term], term: usize) -> bool {
        let graph = Graph::default();
        let unknowns: Vec<Expr> = (0..terms.len()).map(|index| graph.variable(index)).collect();
        Antiderivative::new(terms, &unknowns, term).is_some()
    }

    /// The integral; zero unless `to` is later than `from`.
    pub fn between(&self, from: Expr<'g>, to: Expr<'g>) -> Expr<'g> {
        self.0.iter().fold(to.number(0.0), |sum, piece| sum + piece.integral(from, to))
    }
}

fn product<'g>(a: &[Piece<'g>], b: &[Piece<'g>]) -> Option<Vec<Piece<'g>>> {
    let pairs = a.iter().flat_map(|piece| b.iter().map(|other| piece.times(*other)));
    (a.len() * b.len() <= MOST_PIECES).then(|| pairs.collect())
}

impl<'g> Reader<'_, 'g> {
    fn constant_value(&self, term: usize) -> Option<Expr<'g>> {
        self.values.get(term).copied().filter(|_| !self.moves[term])
    }

    fn call(&self, term: usize) -> Option<(&str, &[usize])> {
        match self.terms.get(term)? {
            Term::Call(name, operands) if operands.iter().all(|&operand| operand < term) => {
                Some((name, operands))
            }
            _ => None,
        }
    }

    fn single(&self, term: usize) -> Option<Piece<'g>> {
        <[Piece; 1]>::try_from(self.pieces(term)?).ok().map(|[piece]| piece)
    }

    fn pieces(&self, term: usize) -> Option<Vec<Piece<'g>>> {
        let one = self.values.get(term)?.number(1.0);
        let scaled = |term: usize, factor: Expr<'g>| product(&self.pieces(term)?, &[Piece::constant(factor)]);
        if let Some(value) = self.constant_value(term) {
            return Some(vec![Piece::constant(value)]);
        }
        if matches!(self.terms[term], Term::Time) {
            return Some(vec![Piece { power: Some(one), ..Piece::constant(one) }]);
        }
        let pieces = match self.call(term)? {
            ("+", &[x]) => self.pieces(x)?,
            ("-", &[x]) => scaled(x, -one)?,
            ("+", &[a, b]) => [self.pieces(a)?, self.pieces(b)?].concat(),
            ("-", &[a, b]) => [self.pieces(a)?, scaled(b, -one)?].concat(),
            ("*", &[a, b]) => product(&self.pieces(a)?, &self.pieces(b)?)?,
            ("/", &[a, b]) => product(&self.pieces(a)?, &[self.single(b)?.to_power(-one)?])?,
            ("sqrt", &[x]) => vec![self.single(x)?.to_power(0.5 * one)?],
            ("^", &[a, b]) => vec![match self.constant_value(b) {
                Some(exponent) => self.single(a)?.to_power(exponent)?,
                None => self.exponential(b)?.to_power(self.constant_value(a)?.ln())?,
            }],
            ("exp", &[x]) => vec![self.exponential(x)?],
            ("ifelse", &[test, yes, no]) => match self.constant_value(test) {
                Some(test) => [self.where_holds(test, yes)?, self.where_holds(test.is_zero(), no)?].concat(),
                None => {
                    let [holds, fails] = self.windows(test)?;
                    [product(&self.pieces(yes)?, &[holds])?, product(&self.pieces(no)?, &[fails])?].concat()
                }
            },
            _ => vec![self.windows(term)?[0]],
        };
        (pieces.len() <= MOST_PIECES).then_some(pieces)
    }

    /// A term's pieces, with windows that never open where the `test` fails.
    fn where_holds(&self, test: Expr<'g>, term: usize) -> Option<Vec<Piece<'g>>> {
        let opens = Some(test.then(f64::NEG_INFINITY, test.number(f64::INFINITY)));
        product(&self.pieces(term)?, &[Piece { opens, ..Piece::constant(test.number(1.0)) }])
    }

    /// Where a comparison of the time holds, and where it fails.
    fn windows(&self, term: usize) -> Option<[Piece<'g>; 2]> {
        let (name @ ("<" | "<=" | ">" | ">="), &[a, b]) = self.call(term)? else { return None };
        let is_first = matches!(self.terms[a], Term::Time);
        let (time, cut) = if is_first { (a, b) } else { (b, a) };
        let cut = self.constant_value(cut).filter(|_| matches!(self.terms[time], Term::Time))?;
        let whole = Piece::constant(cut.number(1.0));
        let (before, after) = (Piece { closes: Some(cut), ..whole }, Piece { opens: Some(cut), ..whole });
        Some(if is_first == name.starts_with('<') { [before, after] } else { [after, before] })
    }

    /// The exponential of a term that is linear in the time and its logarithm.
    fn exponential(&self, term: usize) -> Option<Piece<'g>> {
        let one = self.values.get(term)?.number(1.0);
        if let Some(level) = self.constant_value(term) {
            return Some(Piece { level, ..Piece::constant(one) });
        }
        if matches!(self.terms[term], Term::Time) {
            return Some(Piece { slope: Some(one), ..Piece::constant(one) });
        }
        match self.call(term)? {
            ("+", &[x]) => self.exponential(x),
            ("-", &[x]) => self.exponential(x)?.to_power(-one),
            ("+", &[a, b]) => Some(self.exponential(a)?.times(self.exponential(b)?)),
            ("-", &[a, b]) => Some(self.exponential(a)?.times(self.exponential(b)?.to_power(-one)?)),
            ("*", &[a, b]) if self.moves[a] => self.exponential(a)?.to_power(self.constant_value(b)?),
            ("*", &[a, b]) => self.exponential(b)?.to_power(self.constant_value(a)?),
            ("/", &[a, b]) => self.exponential(a)?.to_power(one / self.constant_value(b)?),
            ("log", &[x]) => self.single(x).filter(|piece| !piece.has_window()),
            _ => None,
        }
    }
}
