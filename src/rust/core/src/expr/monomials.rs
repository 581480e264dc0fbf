//! Expressions as sums of products, in which equal terms cancel however they were written.

use super::graph::{Expr, Id, Node};
use super::op::{Binary, Unary};
use std::collections::BTreeMap;

/// A product of sums with more terms than this is left as it is.
const MOST_TERMS: usize = 32;

/// Coefficients that cancel to this share of their size differed only by rounding.
const CANCELLED: f64 = 1e-14;

/// Each factor's power.
type Factors = BTreeMap<Id, i32>;

#[derive(Default)]
struct Sum(BTreeMap<Factors, f64>);

impl Sum {
    fn single(factors: Factors, coefficient: f64) -> Self {
        Self::default().plus(1.0, &Self(BTreeMap::from([(factors, coefficient)])))
    }

    fn plus(mut self, sign: f64, other: &Self) -> Self {
        for (factors, coefficient) in &other.0 {
            let sum = self.0.remove(factors).unwrap_or(0.0) + sign * coefficient;
            if !sum.is_finite() || sum.abs() > CANCELLED * coefficient.abs() {
                self.0.insert(factors.clone(), sum);
            }
        }
        self
    }

    fn times(&self, other: &Self) -> Option<Self> {
        let pairs = self.0.iter().flat_map(|left| other.0.iter().map(move |right| (left, right)));
        (self.0.len() * other.0.len() <= MOST_TERMS).then(|| {
            pairs.fold(Self::default(), |sum, ((first, a), (second, b))| {
                let mut factors = first.clone();
                second.iter().for_each(|(&id, power)| *factors.entry(id).or_default() += power);
                factors.retain(|_, power| *power != 0);
                sum.plus(1.0, &Self::single(factors, a * b))
            })
        })
    }

    /// `depth` bounds the work on expressions that share much.
    fn of(expr: Expr, depth: u8) -> Self {
        let factor = |id: Id, power: i32| Self::single(Factors::from([(id, power)]), 1.0);
        let of = |id| Self::of(expr.sibling(id), depth - 1);
        let reciprocal = |id| match Vec::from_iter(of(id).0).as_slice() {
            [(factors, coefficient)] => {
                Self::single(factors.iter().map(|(&id, power)| (id, -power)).collect(), coefficient.recip())
            }
            _ => factor(id, -1),
        };
        let expanded = match expr.node() {
            Node::Constant(bits) => Some(Self::single(Factors::new(), f64::from_bits(bits))),
            _ if depth == 0 => None,
            Node::Unary(Unary::Neg, x) => Some(Self::default().plus(-1.0, &of(x))),
            Node::Binary(Binary::Add, a, b) => Some(of(a).plus(1.0, &of(b))),
            Node::Binary(Binary::Sub, a, b) => Some(of(a).plus(-1.0, &of(b))),
            Node::Binary(Binary::Mul | Binary::Scale, a, b) => of(a).times(&of(b)),
            Node::Binary(Binary::Div, a, b) => of(a).times(&reciprocal(b)),
            _ => None,
        };
        expanded.unwrap_or_else(|| factor(expr.id, 1))
    }
}

/// Deeper than rate constants are written.
const DEPTH: u8 = 18;

impl Expr<'_> {
    /// The same value, with like terms collected.
    pub fn collected(self) -> Self {
        Sum::of(self, DEPTH).0.into_iter().fold(self.number(0.0), |sum, (factors, coefficient)| {
            let power = |(id, power): (Id, i32)| self.sibling(id).pow(self.number(power.into()));
            sum + factors
                .into_iter()
                .map(power)
                .fold(self.number(coefficient), |product, factor| product * factor)
        })
    }

    /// Whether the form shows that this is not negative, provided that the data and its divisors are not.
    /// A divisor, such as a volume with covariates, could change its sign only by way of an infinite rate.
    pub fn is_rate(self) -> bool {
        let is_rate = |id| self.sibling(id).is_rate();
        let is_factor = |(&id, &power): (&Id, &i32)| match self.sibling(id).node() {
            _ if power < 0 => true,
            _ if self.sibling(id).is_data() || self.sibling(id).is_nonnegative() => true,
            Node::Binary(Binary::Pow, base, _) => is_rate(base),
            Node::Binary(Binary::Add, a, b) | Node::Select(_, a, b) => is_rate(a) && is_rate(b),
            _ => false,
        };
        Sum::of(self, DEPTH)
            .0
            .iter()
            .all(|(factors, &coefficient)| coefficient > 0.0 && factors.iter().all(is_factor))
    }
}
