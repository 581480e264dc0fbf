//! Straight-line programs with no rows of data, which run on a few lanes at a time.
//!
//! A solver's step has thousands of operations and often few lanes. A [`super::Tape`] would spend its time on
//! decoding and on memory. Here the registers stay in the cache, and a sum of products is one instruction.

mod run;
mod sums;

use super::branches::{Branches, Guards};
use super::graph::{Expr, Graph, Id, Node};
use super::op::{Binary, Unary};
use super::plan::{Allocator, ExecutionPlan};
use super::tape::{ONE, Register};
use crate::special::{Partial, Special};
use rustc_hash::FxHashMap;
use sums::{Expansion, Monomial};

/// Half the size of a [`Register`], since the program must share the cache with the registers.
type Index = u32;

#[derive(Debug, Clone, Copy)]
struct Term {
    coefficient: f64,
    factors: [Index; 2],
}

#[derive(Debug, Clone, Copy)]
enum Operation {
    /// Reads a row of the variables.
    Load(Index),
    /// Adds up a range of the kernel's terms.
    Sum(Index, Index),
    Unary(Unary, Index),
    Binary(Binary, Index, Index),
    /// With the bit of its condition, if that is tested.
    Select([Index; 3], Option<u8>),
    /// Notes at this bit whether any lane takes each branch of the condition in the target.
    Test(u8),
    Special(Special, Partial, [Index; 3]),
}

#[derive(Debug)]
struct Instruction {
    target: Index,
    operation: Operation,
    /// The branches that it serves.
    needs: Branches,
}

#[derive(Debug, Default)]
pub struct Kernel {
    instructions: Vec<Instruction>,
    terms: Vec<Term>,
    /// For each term, whether it is a [`Binary::Scale`]: a product in which zero times infinity is zero.
    is_scale: Vec<bool>,
    outputs: Vec<Register>,
    registers: usize,
}

impl Kernel {
    /// The `outputs` may read only variables and numbers, and any node made of numbers alone must be folded.
    pub fn new<'g>(graph: &'g Graph, outputs: &[Expr<'g>]) -> Self {
        let mut plan = ExecutionPlan::unfused(graph, outputs, None);
        let sums = fuse_sums(&mut plan);
        let (mut allocator, guards) = (Allocator::new(&plan), Guards::new(&plan));
        let mut kernel = Self::default();
        for &expr in &plan.order {
            let (target, needs) = (allocator.assign(expr.id) as Index, guards.needs(expr));
            let of = |id| allocator.of(id) as Index;
            let bit_of = |id| guards.bit_of(id).map(|bit| bit as u8);
            let operation = match (sums.get(&expr.id), expr.node()) {
                (Some(terms), _) => kernel.sum(terms, &allocator),
                (_, Node::Variable(row)) => Operation::Load(row),
                (_, Node::Unary(op, x)) => Operation::Unary(op, of(x)),
                (_, Node::Binary(op, a, b)) => Operation::Binary(op, of(a), of(b)),
                (_, Node::Select(test, yes, no)) => Operation::Select([test, yes, no].map(of), bit_of(test)),
                (_, Node::Special(function, partial, at)) => {
                    Operation::Special(function, partial, at.map(of))
                }
                (_, node) => unreachable!("a kernel has no rows of data, so no {node:?}"),
            };
            let operations = [operation].into_iter().chain(bit_of(expr.id).map(Operation::Test));
            kernel.instructions.extend(operations.map(|operation| Instruction { target, operation, needs }));
            plan.sources(expr).into_iter().for_each(|source| allocator.release(source));
        }
        let outputs = outputs.iter().map(|output| allocator.of(output.id)).collect();
        Self { outputs, registers: allocator.count, ..kernel }
    }

    fn sum(&mut self, monomials: &[Monomial], allocator: &Allocator) -> Operation {
        let first = self.terms.len();
        for &Monomial { coefficient, factors, is_scale } in monomials {
            let factors = factors.map(|factor| factor.map_or(ONE, |factor| allocator.of(factor.id)) as Index);
            self.terms.push(Term { coefficient, factors });
            self.is_scale.push(is_scale);
        }
        Operation::Sum(first as Index, self.terms.len() as Index)
    }
}

/// Makes each sum of products one step of the `plan`, and gives their terms.
fn fuse_sums<'g>(plan: &mut ExecutionPlan<'g>) -> FxHashMap<Id, Vec<Monomial<'g>>> {
    let (mut sums, mut is_absorbed) = (FxHashMap::default(), vec![false; plan.size()]);
    // Readers come first, so each sum takes in as much as it can.
    for &expr in plan.order.iter().rev() {
        let is_read_once = |operand: Expr| plan.is_read_once(operand);
        if let Some(expansion) =
            (!is_absorbed[expr.id as usize]).then(|| Expansion::of(expr, &is_read_once)).flatten()
        {
            expansion.absorbed.iter().for_each(|absorbed| is_absorbed[absorbed.id as usize] = true);
            sums.insert(expr.id, expansion.terms);
        }
    }
    let factors =
        |terms: &[Monomial]| terms.iter().flat_map(|term| term.factors).flatten().map(|x| x.id).collect();
    plan.replace_sources(sums.iter().map(|(&id, terms)| (id, factors(terms))).collect());
    sums
}
