//! From a graph to straight-line instructions on registers, one list per stage.

use super::branches::{Branches, Guards};
use super::data::DataPlan;
use super::graph::{Expr, Graph, Id, Node, Stage};
use super::op::{Binary, Unary};
use super::plan::{Allocator, ExecutionPlan, issue_stage};
use crate::special::{Partial, Special};

pub(super) type Register = usize;

/// Holds 1.
pub(super) const ONE: Register = 0;
/// How often the present row or dose counts in each lane.
pub(super) const COUNT: Register = 1;
pub(super) const RESERVED: usize = 2;

#[derive(Debug, Clone, Copy)]
pub(super) struct Product {
    /// As [`Binary::Scale`], else as [`Binary::Mul`].
    pub is_scale: bool,
    pub factors: [Register; 2],
}

/// What is done with a product in the same instruction.
#[derive(Debug, Clone, Copy)]
pub(super) enum Fused {
    Exp,
    Plus(Register),
    /// The product is subtracted from the register.
    From(Register),
    /// The product is added to another product, and both to the register if there is one.
    Pair([Register; 2], Option<Register>),
}

/// The target comes first.
#[derive(Debug, Clone)]
pub(super) enum Instruction {
    Constant(Register, f64),
    Variable(Register, usize),
    Column(Register, usize),
    DoseColumn(Register, usize),
    NewDose(Register),
    External(Register, usize),
    Unary(Register, Unary, Register),
    Binary(Register, Binary, Register, Register),
    /// With the bit of its condition, if that is tested.
    Select(Register, [Register; 3], Option<u32>),
    /// Notes at this bit which branches the register leads to.
    Test(u32, Register),
    Special(Vec<(Register, Partial)>, Special, [Register; 3]),
    Fused(Register, Fused, Product),
    /// Adds to a sum as often as the [`COUNT`] says.
    Accumulate(Register, Product),
}

#[derive(Debug, Clone, Default)]
pub struct Tape {
    /// Each instruction with the branches that it serves.
    pub(super) stages: [Vec<(Instruction, Branches)>; 5],
    pub(super) registers: usize,
    pub(super) row_sums: Vec<Register>,
    pub(super) dose_sums: Vec<Register>,
    /// Each state and its next value.
    pub(super) states: Vec<(Register, Register)>,
    /// Copies of the states that are another's next value, so that all move on together.
    pub(super) saved_states: Vec<(Register, Register)>,
    pub(super) dose_finished: Option<Register>,
    pub(super) outputs: Vec<Register>,
    pub(super) per_row: bool,
    /// The derivatives of the external functions that a run needs, in the order it expects them.
    pub external: Vec<(u32, Partial)>,
}

impl Tape {
    pub fn outputs(&self) -> usize {
        self.outputs.len()
    }

    /// Whether each row adds to the totals what its own columns give, so that equal rows add the same.
    pub(super) fn has_independent_rows(&self) -> bool {
        !self.per_row && self.states.is_empty() && self.dose_finished.is_none() && self.external.is_empty()
    }

    /// Instructions per row: a rough measure of cost.
    pub fn row_cost(&self) -> usize {
        self.stages[1..4].iter().map(Vec::len).sum()
    }
}

/// Compiles tapes that share one [`DataPlan`]. It sees no data, so the tapes serve any table.
pub struct Compiler<'g> {
    graph: &'g Graph,
    dose_finished: Option<Expr<'g>>,
    columns: Vec<Id>,
}

impl<'g> Compiler<'g> {
    /// `dose_finished` is not zero once a dose has nothing more to add at later rows.
    pub fn new(graph: &'g Graph, dose_finished: Option<Expr<'g>>) -> Self {
        Self { graph, dose_finished, columns: Vec::new() }
    }

    /// A tape that gives each of `outputs` once per subject.
    pub fn totals(&mut self, outputs: &[Expr<'g>]) -> Tape {
        self.compile(outputs, false)
    }

    /// A tape that gives each of `outputs` at every row.
    pub fn per_row(&mut self, outputs: &[Expr<'g>]) -> Tape {
        self.compile(outputs, true)
    }

    /// How to make the table that the tapes run on.
    pub fn finish(self) -> DataPlan {
        DataPlan::new(self.graph, self.columns)
    }

    fn compile(&mut self, outputs: &[Expr<'g>], per_row: bool) -> Tape {
        let plan = ExecutionPlan::new(self.graph, outputs, self.dose_finished);
        let (mut allocator, guards) = (Allocator::new(&plan), Guards::new(&plan));
        let mut tape = Tape { per_row, ..Tape::default() };
        // Sums and states outlive a pass through their loop, so they never share a register.
        for &expr in plan.order.iter().filter(|expr| !expr.is_data()) {
            match expr.node() {
                Node::RowSum(_) => tape.row_sums.push(allocator.assign(expr.id)),
                Node::DoseSum(_) => tape.dose_sums.push(allocator.assign(expr.id)),
                Node::State(_) => _ = allocator.assign(expr.id),
                _ => {}
            }
        }
        for &expr in &plan.order {
            let instruction = self.instruction(expr, &plan, &guards, &mut allocator, &mut tape.external);
            let test = guards.bit_of(expr.id).map(|bit| Instruction::Test(bit, allocator.of(expr.id)));
            tape.stages[issue_stage(expr) as usize]
                .extend(instruction.into_iter().chain(test).map(|step| (step, guards.needs(expr))));
            plan.sources(expr).into_iter().for_each(|source| allocator.release(source));
        }
        for &expr in &plan.order {
            if let Node::State(state) = expr.node() {
                let update = self.graph.update(state);
                let mut next = allocator.of(update.id);
                if matches!(update.node(), Node::State(_)) {
                    let spare = allocator.spare();
                    tape.saved_states.push((spare, std::mem::replace(&mut next, spare)));
                }
                tape.states.push((allocator.of(expr.id), next));
            }
        }
        tape.dose_finished = plan.dose_finished.map(|expr| allocator.of(expr.id));
        tape.outputs = outputs.iter().map(|expr| allocator.of(expr.id)).collect();
        tape.registers = allocator.count;
        tape
    }

    fn instruction(
        &mut self,
        expr: Expr,
        plan: &ExecutionPlan,
        guards: &Guards,
        allocator: &mut Allocator,
        external: &mut Vec<(u32, Partial)>,
    ) -> Option<Instruction> {
        let already_computed = allocator.assigned[expr.id as usize].is_some();
        let target = allocator.assign(expr.id);
        let of = |id| allocator.of(id);
        let product = |id| {
            let (op, factors) = plan.fused(expr.sibling(id))?;
            Some(Product { is_scale: op == Binary::Scale, factors: factors.map(of) })
        };
        let fused = |fused, id| product(id).map(|product| Instruction::Fused(target, fused, product));
        Some(match expr.node() {
            Node::Constant(bits) => Instruction::Constant(target, f64::from_bits(bits)),
            Node::Column(index, Stage::Dose) => Instruction::DoseColumn(target, index as usize),
            Node::Column(..) => Instruction::Column(target, position_or_push(&mut self.columns, expr.id)),
            _ if expr.is_data() => Instruction::Column(target, position_or_push(&mut self.columns, expr.id)),
            Node::Variable(index) => Instruction::Variable(target, index as usize),
            Node::NewDose => Instruction::NewDose(target),
            Node::External(function, partial) => {
                Instruction::External(target, position_or_push(external, (function, partial)))
            }
            Node::State(_) => return None,
            Node::Unary(op, x) => {
                fused(Fused::Exp, x).unwrap_or_else(|| Instruction::Unary(target, op, of(x)))
            }
            Node::Binary(Binary::Add, ..) if plan.pair(expr).is_some() => {
                let ([first, second], rest) = plan.pair(expr)?;
                fused(Fused::Pair(product(second)?.factors, rest.map(of)), first)?
            }
            Node::Binary(Binary::Add, a, b) if product(a).is_some() => fused(Fused::Plus(of(b)), a)?,
            Node::Binary(Binary::Add, a, b) if product(b).is_some() => fused(Fused::Plus(of(a)), b)?,
            Node::Binary(Binary::Sub, a, b) if product(b).is_some() => fused(Fused::From(of(a)), b)?,
            Node::Binary(op, a, b) => Instruction::Binary(target, op, of(a), of(b)),
            Node::Select(condition, yes, no) => {
                Instruction::Select(target, [condition, yes, no].map(of), guards.bit_of(condition))
            }
            Node::RowSum(x) | Node::DoseSum(x) => Instruction::Accumulate(
                target,
                product(x).unwrap_or_else(|| Product { is_scale: false, factors: [ONE, of(x)] }),
            ),
            Node::Special(..) if already_computed => return None,
            // One evaluation yields the value and all its derivatives.
            Node::Special(function, _, arguments) => {
                let sources = arguments.map(of);
                let targets = plan.order.iter().filter_map(|other| match other.node() {
                    Node::Special(f, partial, a) if (f, a) == (function, arguments) => {
                        Some((allocator.assign(other.id), partial))
                    }
                    _ => None,
                });
                Instruction::Special(targets.collect(), function, sources)
            }
        })
    }
}

fn position_or_push<T: PartialEq>(list: &mut Vec<T>, item: T) -> usize {
    list.iter().position(|other| *other == item).unwrap_or_else(|| {
        list.push(item);
        list.len() - 1
    })
}
