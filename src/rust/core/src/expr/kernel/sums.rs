//! Finds the sums of products in a graph, so that each can be one instruction.

use crate::expr::graph::{Expr, Node};
use crate::expr::op::{Binary, Unary};

/// `coefficient` times up to two `factors`.
#[derive(Clone, Copy)]
pub struct Monomial<'g> {
    pub coefficient: f64,
    pub factors: [Option<Expr<'g>>; 2],
    /// Whether the product is a [`Binary::Scale`].
    pub is_scale: bool,
}

/// Writes a node as a sum of products. It may take apart the nodes that nothing else reads.
pub struct Expansion<'a, 'g> {
    is_read_once: &'a dyn Fn(Expr) -> bool,
    pub terms: Vec<Monomial<'g>>,
    /// The nodes that were taken apart, and need no instruction.
    pub absorbed: Vec<Expr<'g>>,
}

/// The operands of a sum or a difference, each with its sign.
fn summands(expr: Expr<'_>) -> Option<[(f64, Expr<'_>); 2]> {
    let Node::Binary(op @ (Binary::Add | Binary::Sub), a, b) = expr.node() else { return None };
    Some([(1.0, expr.sibling(a)), (if op == Binary::Add { 1.0 } else { -1.0 }, expr.sibling(b))])
}

/// The number and the node of which this one is the product. A graph puts the number first.
fn multiple(expr: Expr<'_>) -> Option<(f64, Expr<'_>)> {
    match expr.node() {
        Node::Unary(Unary::Neg, x) => Some((-1.0, expr.sibling(x))),
        Node::Binary(Binary::Mul, a, b) => Some((expr.sibling(a).as_constant()?, expr.sibling(b))),
        _ => None,
    }
}

fn is_from_chain_rule(sum: Expr) -> bool {
    sum.node().operands().any(|id| matches!(sum.sibling(id).node(), Node::Binary(Binary::Scale, ..)))
}

impl<'a, 'g> Expansion<'a, 'g> {
    /// `None` for a node that is no number, sum or product.
    pub fn of(expr: Expr<'g>, is_read_once: &'a dyn Fn(Expr) -> bool) -> Option<Self> {
        let mut expansion = Self { is_read_once, terms: Vec::new(), absorbed: Vec::new() };
        expansion.expand(1.0, expr).then_some(expansion)
    }

    /// Adds the terms of `coefficient * expr`. False if it has none but itself.
    fn expand(&mut self, coefficient: f64, expr: Expr<'g>) -> bool {
        if let Some(value) = expr.as_constant() {
            self.terms.push(Monomial {
                coefficient: coefficient * value,
                factors: [None; 2],
                is_scale: false,
            });
        } else if let Some((number, rest)) = multiple(expr) {
            self.add(coefficient * number, rest, self.terms.is_empty());
        } else if let Some(mut pair) = summands(expr) {
            // The operand that is itself a sum comes first, so the additions keep their order.
            if summands(pair[0].1).is_none() {
                pair.reverse();
            }
            for (sign, operand) in pair {
                self.add(coefficient * sign, operand, self.terms.is_empty());
            }
        } else if let Node::Binary(op @ (Binary::Mul | Binary::Scale), a, b) = expr.node() {
            let [(first, a), (second, b)] = [a, b].map(|id| self.without_number(expr.sibling(id)));
            self.terms.push(Monomial {
                coefficient: coefficient * first * second,
                factors: [Some(a), Some(b)],
                is_scale: op == Binary::Scale,
            });
        } else {
            return false;
        }
        true
    }

    /// Adds an operand, taken apart if that rounds no worse. A formula may rely on its brackets to cancel
    /// exactly, so a sum is opened only if it `is_first` and has no multiplier. The chain rule relies on none.
    fn add(&mut self, coefficient: f64, operand: Expr<'g>, is_first: bool) {
        let may_open = summands(operand).is_none()
            || (is_first && coefficient.abs() == 1.0)
            || is_from_chain_rule(operand);
        let is_absorbed = may_open && (self.is_read_once)(operand);
        if (is_absorbed || operand.as_constant().is_some()) && self.expand(coefficient, operand) {
            self.absorbed.extend(is_absorbed.then_some(operand));
        } else {
            self.terms.push(Monomial { coefficient, factors: [None, Some(operand)], is_scale: false });
        }
    }

    fn without_number(&mut self, factor: Expr<'g>) -> (f64, Expr<'g>) {
        let parts = multiple(factor).filter(|(number, _)| number.is_finite() && (self.is_read_once)(factor));
        self.absorbed.extend(parts.map(|_| factor));
        parts.unwrap_or((1.0, factor))
    }
}
