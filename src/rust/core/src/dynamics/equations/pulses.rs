//! How fast a smooth input can vary. A step's error estimate knows only the few times at which the equations
//! are evaluated, so a long step can miss a pulse altogether.
//!
//! Sums and products of functions that a few points resolve are resolved too. It is therefore enough that the
//! argument of each function which can make a pulse, such as `exp()` or `sin()`, changes little within a
//! step.

use super::writer::FORMAL_TIME;
use crate::expr::{Binary, CurveBounds, Expr, Node, Unary, dependent_nodes};
use rustc_hash::{FxHashMap, FxHashSet};
use std::f64::consts::PI;

/// The argument of a sigmoid or an exponential may change by this much, plus its distance from zero.
const MOST_CHANGE: f64 = 4.0;

/// Beyond this size of their argument those functions are constant, or so large that they hide nothing.
const SATURATED: f64 = 100.0;

/// A divisor may change by this factor. One above the second number leaves nothing of the quotient.
const MOST_RATIO: f64 = 10.0;
const HUGE_DIVISOR: f64 = 1e100;

/// Powers within this range make a pulse little narrower than their base does.
const MILD_POWERS: [f64; 2] = [-2.0, 8.0];

/// The kinds of function that can vary much faster than their argument.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PulseShape {
    Wave,
    Sigmoid,
    Exponential,
    Reciprocal,
}

impl PulseShape {
    /// Whether a few points across a stretch show all that the function does there.
    pub fn is_resolved(self, argument: &CurveBounds) -> bool {
        let (values, sizes) = (argument.values, argument.values.abs());
        // Where the equations are undefined, the steps will say so.
        if argument.end_values.iter().all(|value| value.is_nan()) {
            return true;
        }
        match self {
            Self::Wave => values.width() <= PI,
            Self::Sigmoid => sizes.low > SATURATED || values.width() <= MOST_CHANGE + sizes.low,
            // What only rises is largest at a step's end, where it is seen.
            Self::Exponential => {
                (argument.is_monotone() && argument.slopes.low >= 0.0) || Self::Sigmoid.is_resolved(argument)
            }
            Self::Reciprocal => {
                // A divisor such as `t^20 + 5^20` turns sharply where its relative growth picks up.
                let [before, after] = [0, 1].map(|end| argument.end_slopes[end] / argument.end_values[end]);
                let is_even = after.is_finite() && after - before <= 0.5 * before.abs().max(after.abs());
                sizes.low > HUGE_DIVISOR
                    || sizes.high <= MOST_RATIO * sizes.low
                    || (argument.is_monotone() && is_even)
            }
        }
    }

    /// Whether the function may leave the range of its two ends, rather than only jump between them.
    pub fn may_turn(self, argument: &CurveBounds) -> bool {
        let is_defined = !argument.end_values.iter().any(|value| value.is_nan());
        is_defined && (self == Self::Wave || !argument.slopes.has_one_sign())
    }
}

/// The shapes that a node has, each with its argument. `moves` tells what depends on the time.
fn shapes_of<'g>(expr: Expr<'g>, moves: impl Fn(Expr<'g>) -> bool) -> Vec<(PulseShape, Expr<'g>)> {
    use Unary::*;
    let (at, zero) = (|id| expr.sibling(id), expr.number(0.0));
    match expr.node() {
        Node::Unary(Sin | Cos | Tan, x) => vec![(PulseShape::Wave, at(x))],
        Node::Unary(Logistic | LogLogistic | Pnorm | LogPnorm | Tanh | Atan, x) => {
            vec![(PulseShape::Sigmoid, at(x))]
        }
        Node::Unary(Exp | Expm1, x) => vec![(PulseShape::Exponential, at(x))],
        Node::Binary(Binary::Div, _, divisor) if moves(at(divisor)) => {
            vec![(PulseShape::Reciprocal, at(divisor))]
        }
        Node::Binary(Binary::Pow, base, power) => {
            let (base, power) = (at(base), at(power));
            let logarithm = power * base.unary(Abs).ln();
            if moves(power) {
                return vec![(PulseShape::Exponential, logarithm)];
            }
            let [least, most] = MILD_POWERS.map(|limit| expr.number(limit));
            vec![
                (PulseShape::Reciprocal, power.less(zero).select(base, zero)),
                (PulseShape::Sigmoid, (power.less(least) + most.less(power)).select(logarithm, zero)),
            ]
        }
        Node::Special(_, _, [x, ..]) => vec![(PulseShape::Sigmoid, at(x)), (PulseShape::Sigmoid, expr)],
        _ => Vec::new(),
    }
}

/// The functions of the time in the `slopes` that can make a pulse, inner ones first, and their
/// arguments. An argument is zero in a branch that is not taken, and beside a factor of zero.
#[allow(clippy::mutable_key_type, reason = "an expression hashes as its node's number")]
pub fn shapes<'g>(slopes: &[Expr<'g>]) -> (Vec<PulseShape>, Vec<Expr<'g>>) {
    let nodes = dependent_nodes(slopes, |variable| variable == FORMAL_TIME);
    let moving: FxHashSet<Expr> = nodes.iter().copied().collect();
    let with_state = FxHashSet::from_iter(dependent_nodes(slopes, |variable| variable > FORMAL_TIME));
    let is_fixed = |expr: Expr| !moving.contains(&expr) && !with_state.contains(&expr);
    // For each node: by how many paths it now acts on the slopes.
    let mut paths: FxHashMap<Expr, Expr> = slopes.iter().map(|&slope| (slope, slope.number(1.0))).collect();
    let mut found = Vec::new();
    for &expr in nodes.iter().rev() {
        let (own, zero) = (paths[&expr], expr.number(0.0));
        let operands: Vec<Expr> = expr.node().operands().map(|id| expr.sibling(id)).collect();
        for (position, &operand) in operands.iter().enumerate() {
            let acts = match (expr.node(), &operands[..], position) {
                (Node::Select(..), &[test, ..], 1) if is_fixed(test) => 1.0 - test.is_zero(),
                (Node::Select(..), &[test, ..], 2) if is_fixed(test) => test.is_zero(),
                (Node::Binary(Binary::Mul, ..), ..) if is_fixed(operands[1 - position]) => {
                    1.0 - operands[1 - position].is_zero()
                }
                _ => expr.number(1.0),
            };
            let sum = paths.entry(operand).or_insert(zero);
            *sum = *sum + own.scale(acts);
        }
        for (shape, argument) in shapes_of(expr, |operand| moving.contains(&operand)) {
            if argument.variables().contains(&FORMAL_TIME) {
                found.push((shape, own.select(argument, zero)));
            }
        }
    }
    found.into_iter().rev().unzip()
}
