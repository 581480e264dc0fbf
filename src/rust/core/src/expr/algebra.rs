//! Building expressions. Constants fold, factors that are constant within a subject move out of the loop over
//! its rows, and logarithms of probabilities take their stable forms.

use super::graph::{Expr, Id, Node, Rewrite, Stage};
use super::op::{Binary, Unary, select};
use crate::special::{Partial, Special};
use std::ops::{Add, Div, Mul, Neg, Sub};

/// Below this, 1 - exp(-exp(x)) is exp(x) to rounding.
const NEGLIGIBLE_EXPONENT: f64 = -40.0;

/// Whole powers up to this are cheaper as products than through a logarithm.
const LONGEST_PRODUCT: f64 = 16.0;

/// From here on Stirling's series is exact to rounding, and the difference of two ln Γ is not.
const STIRLING_FROM: f64 = 1e4;

macro_rules! operator {
    ($trait:ident, $method:ident) => {
        impl $trait for Expr<'_> {
            type Output = Self;
            fn $method(self, other: Self) -> Self {
                self.binary(Binary::$trait, other)
            }
        }
        impl $trait<f64> for Expr<'_> {
            type Output = Self;
            fn $method(self, other: f64) -> Self {
                self.binary(Binary::$trait, self.number(other))
            }
        }
        impl<'g> $trait<Expr<'g>> for f64 {
            type Output = Expr<'g>;
            fn $method(self, other: Expr<'g>) -> Expr<'g> {
                other.number(self).binary(Binary::$trait, other)
            }
        }
    };
}
operator!(Add, add);
operator!(Sub, sub);
operator!(Mul, mul);
operator!(Div, div);

impl Neg for Expr<'_> {
    type Output = Self;
    fn neg(self) -> Self {
        self.unary(Unary::Neg)
    }
}

impl Expr<'_> {
    /// A constant in this expression's graph.
    pub fn number(self, value: f64) -> Self {
        self.graph.constant(value)
    }

    /// Another node of the same graph.
    pub fn sibling(self, id: Id) -> Self {
        self.graph.at(id)
    }

    pub fn unary(self, op: Unary) -> Self {
        match (op, self.node()) {
            (_, Node::Constant(bits)) => self.number(op.apply(f64::from_bits(bits))),
            (Unary::Neg, Node::Unary(Unary::Neg, x)) => self.sibling(x),
            (Unary::Neg, _) if self.invariant_factor().is_some() => self * -1.0,
            (Unary::Abs, _) if self.is_nonnegative() => self,
            (Unary::Log, _) => self.rewritten(Rewrite::Log, || self.stable_log()),
            _ => self.graph.insert(Node::Unary(op, self.id)),
        }
    }

    fn stable_log(self) -> Self {
        let at = |id| self.sibling(id);
        let plain = || self.graph.insert(Node::Unary(Unary::Log, self.id));
        // Splitting off a factor that cannot be negative or zero leaves the domain as it was.
        let splits = |a, b| {
            [a, b].iter().any(|&x| matches!(at(x).node(), Node::Unary(Unary::Exp | Unary::Logistic, _)))
        };
        match self.node() {
            Node::Unary(Unary::Exp, x) => at(x),
            Node::Unary(Unary::Logistic, x) => at(x).unary(Unary::LogLogistic),
            Node::Unary(Unary::Pnorm, x) => at(x).unary(Unary::LogPnorm),
            Node::Binary(Binary::Mul, a, b) if splits(a, b) => at(a).ln() + at(b).ln(),
            Node::Binary(Binary::Div, a, b) if splits(a, b) => at(a).ln() - at(b).ln(),
            Node::Unary(Unary::Neg, x) => match at(x).node() {
                Node::Unary(Unary::Expm1, power) => at(power).ln_one_minus_exp().unwrap_or_else(plain),
                _ => plain(),
            },
            _ => plain(),
        }
    }

    /// ln(1 - exp(self)) where `self` is minus an exponential, which may underflow.
    fn ln_one_minus_exp(self) -> Option<Self> {
        let Node::Unary(Unary::Exp, x) = (-self).node() else { return None };
        let direct = self.graph.insert(Node::Unary(Unary::Log, (-self.unary(Unary::Expm1)).id));
        Some(self.sibling(x).less(self.number(NEGLIGIBLE_EXPONENT)).select(self.sibling(x), direct))
    }

    pub fn binary(self, op: Binary, other: Self) -> Self {
        if let (Some(a), Some(b)) = (self.as_constant(), other.as_constant()) {
            return self.number(op.apply(a, b));
        }
        let plain = |a: Self, b: Self| self.graph.insert(Node::Binary(op, a.id, b.id));
        match op {
            Binary::Add | Binary::Sub if other.is(0.0) => self,
            Binary::Add if self.is(0.0) => other,
            Binary::Add if other.id < self.id => plain(other, self),
            Binary::Sub if self.is(0.0) => -other,
            Binary::Sub if self.is(1.0) => other.complement().unwrap_or_else(|| plain(self, other)),
            Binary::Mul | Binary::Scale => self.product(op, other),
            Binary::Div if other.is(1.0) || self.is(0.0) => self,
            Binary::Div if other.stage() < self.stage() && !other.is_data() => self * (1.0 / other),
            Binary::Div if self.is(1.0) => other.as_logistic().unwrap_or_else(|| plain(self, other)),
            Binary::Div => match other.as_logistic().map(Self::complement) {
                Some(Some(logistic)) if other == self + 1.0 => logistic,
                _ => plain(self, other),
            },
            Binary::Pow => {
                other.as_constant().and_then(|p| self.simple_power(p)).unwrap_or_else(|| plain(self, other))
            }
            _ => plain(self, other),
        }
    }

    /// `1 / self` as a logistic function, if `self` is `1 + exp(x)`.
    fn as_logistic(self) -> Option<Self> {
        let Node::Binary(Binary::Add, a, b) = self.node() else { return None };
        [(a, b), (b, a)].into_iter().find_map(|(one, exp)| match self.sibling(exp).node() {
            Node::Unary(Unary::Exp, x) if self.sibling(one).is(1.0) => {
                Some((-self.sibling(x)).unary(Unary::Logistic))
            }
            _ => None,
        })
    }

    /// `1 - self` without cancellation, where a form for it is known.
    fn complement(self) -> Option<Self> {
        match self.node() {
            Node::Unary(op @ (Unary::Logistic | Unary::Pnorm), x) => Some((-self.sibling(x)).unary(op)),
            Node::Unary(Unary::Exp, x) => Some(-self.sibling(x).unary(Unary::Expm1)),
            Node::Unary(Unary::Neg, x) => match self.sibling(x).node() {
                Node::Unary(Unary::Expm1, power) => Some(self.sibling(power).exp()),
                _ => None,
            },
            _ => None,
        }
    }

    /// Splits a product into its operation, a factor that is constant within a subject (but not data), and
    /// the rest.
    fn invariant_factor(self) -> Option<(Binary, Self, Self)> {
        let Node::Binary(op @ (Binary::Mul | Binary::Scale), a, b) = self.node() else { return None };
        let (a, b) = (self.sibling(a), self.sibling(b));
        (a.stage() == Stage::Subject && b.stage() > Stage::Subject && !self.is_data()).then_some((op, a, b))
    }

    /// Puts first the factor that changes least often (its [`Stage`]), so that slowly changing factors gather and
    /// are multiplied outside the loop over rows.
    fn product(self, op: Binary, other: Self) -> Self {
        let order = |x: Self| (x.stage(), x.as_constant().is_none(), x.id);
        let (a, b) = if order(self) <= order(other) { (self, other) } else { (other, self) };
        if a.is(0.0) {
            return a;
        }
        if a.is(1.0) {
            return b;
        }
        if a.stage() == Stage::Subject {
            if let Some((inner, invariant, varying)) = b.invariant_factor() {
                let op = if inner == Binary::Scale { inner } else { op };
                return a.product(op, invariant).product(op, varying);
            }
        }
        if a.is(-1.0) {
            return -b;
        }
        // The chain rule's invariant factors and signs move outward, and from there out of the sums over
        // rows.
        if op == Binary::Scale && a.stage() > Stage::Subject {
            for (factor, other) in [(a, b), (b, a)].into_iter().filter(|(factor, _)| !factor.is_data()) {
                if let Some((_, invariant, varying)) =
                    factor.invariant_factor().filter(|_| factor.stage() >= other.stage())
                {
                    return invariant.scale(varying.scale(other));
                }
                if let Node::Unary(Unary::Neg, x) = factor.node() {
                    return self.sibling(x).scale(other) * -1.0;
                }
            }
        }
        let op = if a.as_constant().is_some_and(f64::is_finite) { Binary::Mul } else { op };
        self.graph.insert(Node::Binary(op, a.id, b.id))
    }

    fn simple_power(self, exponent: f64) -> Option<Self> {
        if exponent == 0.5 {
            return Some(self.sqrt());
        }
        if exponent.fract() != 0.0 || exponent.abs() > LONGEST_PRODUCT {
            return None;
        }
        Some(match exponent as i32 {
            0 => self.number(1.0),
            1 => self,
            ..0 => 1.0 / self.simple_power(-exponent)?,
            n if n % 2 == 0 => self.simple_power(exponent / 2.0)?.square(),
            _ => self * self.simple_power(exponent - 1.0)?,
        })
    }

    /// `yes` where this is not zero, else `no`.
    pub fn select(self, yes: Self, no: Self) -> Self {
        match self.as_constant() {
            Some(condition) if !condition.is_nan() => [no, yes][select(condition, 1.0, 0.0) as usize],
            _ if yes == no => yes,
            _ => self.graph.insert(Node::Select(self.id, yes.id, no.id)),
        }
    }

    pub fn special(function: Special, arguments: [Self; 3]) -> Self {
        arguments[0].graph.insert(Node::Special(function, Partial::Value, arguments.map(|a| a.id)))
    }

    /// The sum over a row's doses, by which linear compartments superpose them.
    pub fn dose_sum(self) -> Self {
        if self.is(0.0) { self } else { self.graph.insert(Node::DoseSum(self.id)) }
    }

    /// The sum over a subject's observations, with as little as possible left inside the loop.
    pub fn row_sum(self) -> Self {
        self.rewritten(Rewrite::RowSum, || {
            let plain = |x: Self| self.graph.insert(Node::RowSum(x.id));
            let sum = |id| self.sibling(id).row_sum();
            if self.stage() == Stage::Subject {
                return self * plain(self.number(1.0));
            }
            match (self.node(), self.invariant_factor()) {
                _ if self.is_data() => plain(self),
                (_, Some((op, invariant, varying))) => invariant.binary(op, varying.row_sum()),
                (Node::Unary(Unary::Neg, x), _) => -sum(x),
                (Node::Binary(op @ (Binary::Add | Binary::Sub), a, b), _) => sum(a).binary(op, sum(b)),
                (Node::Select(rows, x, no), _)
                    if self.sibling(rows).is_data() && self.sibling(no).is(0.0) =>
                {
                    self.sibling(x).sum_over(self.sibling(rows)).unwrap_or_else(|| plain(self))
                }
                _ => plain(self),
            }
        })
    }

    /// [`Expr::row_sum`] over the `rows` that the data pick, if anything can leave the loop.
    fn sum_over(self, rows: Self) -> Option<Self> {
        let sum = |x: Self| rows.select(x, self.number(0.0)).row_sum();
        match (self.node(), self.invariant_factor()) {
            _ if self.stage() == Stage::Subject => Some(self.scale(sum(self.number(1.0)))),
            (_, Some((_, invariant, varying))) => Some(invariant.scale(sum(varying))),
            (Node::Unary(Unary::Neg, x), _) => Some(-sum(self.sibling(x))),
            (Node::Binary(op @ (Binary::Add | Binary::Sub), a, b), _) => {
                Some(sum(self.sibling(a)).binary(op, sum(self.sibling(b))))
            }
            _ => None,
        }
    }

    /// This expression with its columns read from the table of doses, where `place` maps the columns'
    /// numbers. Each `place` must have a distinct `key`, under which the result is cached.
    pub fn at_dose(self, key: usize, place: &dyn Fn(usize) -> usize) -> Self {
        if self.stage() == Stage::Subject {
            return self;
        }
        self.rewritten(Rewrite::AtDose(key), || {
            let moved = |id| self.sibling(id).at_dose(key, place);
            match self.node() {
                Node::Column(index, _) => self.graph.column(place(index as usize), Stage::Dose),
                Node::Unary(op, x) => moved(x).unary(op),
                Node::Binary(op, a, b) => moved(a).binary(op, moved(b)),
                Node::Special(function, _, arguments) => Self::special(function, arguments.map(moved)),
                Node::Select(condition, yes, no) => moved(condition).select(moved(yes), moved(no)),
                _ => self,
            }
        })
    }

    /// Whether the form alone shows that this is never below zero.
    pub fn is_nonnegative(self) -> bool {
        self.is_nonnegative_within(4)
    }

    fn is_nonnegative_within(self, depth: u8) -> bool {
        let holds = |id| depth > 0 && self.sibling(id).is_nonnegative_within(depth - 1);
        match self.node() {
            Node::Constant(bits) => f64::from_bits(bits) >= 0.0,
            Node::Unary(Unary::Exp | Unary::Sqrt | Unary::Abs | Unary::Logistic | Unary::Pnorm, _) => true,
            Node::Binary(Binary::Mul, a, b) if a == b => true,
            Node::Binary(Binary::Add | Binary::Mul | Binary::Div, a, b) => holds(a) && holds(b),
            _ => false,
        }
    }

    /// Zero, or NaN where this is negative: added to a density, it marks impossible arguments.
    pub fn nan_if_negative(self) -> Self {
        let zero = self.number(0.0);
        if self.is_nonnegative() { zero } else { self.less(zero).select(self.number(f64::NAN), zero) }
    }

    /// A product that is zero if either factor is, even if the other is not finite.
    pub fn scale(self, other: Self) -> Self {
        self.binary(Binary::Scale, other)
    }

    pub fn square(self) -> Self {
        self * self
    }

    pub fn pow(self, exponent: Self) -> Self {
        self.binary(Binary::Pow, exponent)
    }

    pub fn exp(self) -> Self {
        self.unary(Unary::Exp)
    }

    pub fn ln(self) -> Self {
        self.unary(Unary::Log)
    }

    pub fn sqrt(self) -> Self {
        self.unary(Unary::Sqrt)
    }

    pub fn ln_gamma(self) -> Self {
        self.unary(Unary::LogGamma)
    }

    pub fn less(self, other: Self) -> Self {
        self.binary(Binary::Less, other)
    }

    pub fn at_most(self, other: Self) -> Self {
        self.binary(Binary::AtMost, other)
    }

    pub fn equals(self, other: Self) -> Self {
        self.binary(Binary::Equal, other)
    }

    pub fn is_zero(self) -> Self {
        self.equals(self.number(0.0))
    }

    pub fn is_nan(self) -> Self {
        self.unary(Unary::IsNan)
    }

    /// 1 or 0, and NaN for NaN.
    pub fn is_infinite(self) -> Self {
        self.unary(Unary::Abs).equals(self.number(f64::INFINITY))
    }

    /// [`Expr::select`] with a number for where this holds.
    pub fn then(self, value: f64, otherwise: Self) -> Self {
        self.select(self.number(value), otherwise)
    }

    /// Undoes the rewriting of a division as a product with a reciprocal, for `floor()` and the like, where a
    /// rounding error would change the result.
    pub(super) fn exact_ratio(self) -> Self {
        let Node::Binary(Binary::Mul, reciprocal, numerator) = self.node() else { return self };
        match self.sibling(reciprocal).node() {
            Node::Binary(Binary::Div, one, divisor) if self.sibling(one).is(1.0) => {
                self.graph.insert(Node::Binary(Binary::Div, numerator, divisor))
            }
            _ => self,
        }
    }

    /// ln Γ(self + step) - ln Γ(self) - step ln(self), by Stirling's series where that would cancel.
    pub fn ln_gamma_excess(self, step: Self) -> Self {
        let end = step + self;
        let direct = end.ln_gamma() - self.ln_gamma() - step * self.ln();
        let series = (end - 0.5) * (step / self).unary(Unary::Log1p) - step - step / (12.0 * self * end);
        self.less(self.number(STIRLING_FROM)).select(direct, series)
    }

    /// The smaller and the larger. At a tie they stay distinct, and so do their derivatives.
    pub fn sorted(self, other: Self) -> (Self, Self) {
        let in_order = self.at_most(other);
        (in_order.select(self, other), in_order.select(other, self))
    }
}
