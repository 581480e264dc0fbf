//! Expressions as functions of one variable, with bounds on their values and slopes over any stretch of it.

use super::graph::{Expr, Id, Node};
use super::interval::Interval;
use super::op::{Binary, select};
use crate::special::{Partial, Special};
use rustc_hash::{FxHashMap, FxHashSet};

/// The nodes that the `roots` are computed from and that depend on a variable which `is_source`, with
/// operands first.
pub fn dependent_nodes<'g>(roots: &[Expr<'g>], is_source: impl Fn(usize) -> bool) -> Vec<Expr<'g>> {
    let mut nodes: Vec<Expr> = roots.iter().flat_map(|root| root.dependencies()).collect();
    nodes.sort_by_key(|node| node.id);
    nodes.dedup();
    let mut found = FxHashSet::default();
    nodes.retain(|expr| {
        let depends = match expr.node() {
            Node::Variable(index) => is_source(index as usize),
            node => node.operands().any(|operand| found.contains(&operand)),
        };
        depends && found.insert(expr.id)
    });
    nodes
}

/// The slots of a function's value and of its derivative. The variable has the first slot.
#[derive(Clone, Copy)]
struct FunctionSlots {
    value: usize,
    slope: usize,
}

enum Instruction {
    /// Fills a slot with an operation on other slots.
    Compute(usize, Node),
    /// Narrows a value's bounds by those of its slope.
    Narrow(FunctionSlots),
}

#[derive(Default)]
pub struct Curves {
    instructions: Vec<Instruction>,
    /// The slots of the terms that do not depend on the variable, which the caller computes.
    constants: Vec<usize>,
    functions: Vec<FunctionSlots>,
    size: usize,
}

struct CurvesBuilder<'g> {
    curves: Curves,
    constants: Vec<Expr<'g>>,
    moving: FxHashSet<Expr<'g>>,
    slots: FxHashMap<Expr<'g>, usize>,
}

impl<'g> CurvesBuilder<'g> {
    fn slot(&mut self, expr: Expr<'g>) -> usize {
        if let Some(&slot) = self.slots.get(&expr) {
            return slot;
        }
        let slot = self.slots.len();
        self.slots.insert(expr, slot);
        if self.moving.contains(&expr) {
            let node = expr.node().map_operands(|operand| self.slot(expr.sibling(operand)) as Id);
            self.curves.instructions.push(Instruction::Compute(slot, node));
        } else {
            self.curves.constants.push(slot);
            self.constants.push(expr);
        }
        slot
    }
}

impl Curves {
    /// Also gives the constant terms, whose values [`Stretch::new`] takes. A function's bounds are narrower
    /// if the functions within it come before it.
    pub fn new<'g>(functions: &[Expr<'g>], variable: usize) -> (Self, Vec<Expr<'g>>) {
        let Some(first) = functions.first() else { return Default::default() };
        let slopes: Vec<Expr> = functions.iter().map(|function| function.derivative(variable)).collect();
        let mut builder = CurvesBuilder {
            curves: Self::default(),
            constants: Vec::new(),
            moving: dependent_nodes(&[functions, &slopes].concat(), |index| index == variable)
                .into_iter()
                .collect(),
            slots: FxHashMap::from_iter([(first.graph.variable(variable), 0)]),
        };
        for (&function, slope) in functions.iter().zip(slopes) {
            let slots = FunctionSlots { value: builder.slot(function), slope: builder.slot(slope) };
            builder.curves.functions.push(slots);
            builder.curves.instructions.push(Instruction::Narrow(slots));
        }
        (Self { size: builder.slots.len(), ..builder.curves }, builder.constants)
    }

    pub fn count(&self) -> usize {
        self.functions.len()
    }

    pub fn constant_count(&self) -> usize {
        self.constants.len()
    }
}

/// What is known of one function over a stretch.
#[derive(Debug, Clone, Copy)]
pub struct CurveBounds {
    pub values: Interval,
    pub slopes: Interval,
    /// At the stretch's start and at its end.
    pub end_values: [f64; 2],
    pub end_slopes: [f64; 2],
}

impl CurveBounds {
    /// Unbounded values may hide a pole, across which the slope's sign says nothing.
    pub fn is_monotone(&self) -> bool {
        self.slopes.has_one_sign() && self.values.width().is_finite()
    }
}

/// Every slot's value at the two ends of a stretch, and its bounds in between.
#[derive(Default)]
pub struct StretchMemory {
    ends: [Vec<f64>; 2],
    ranges: Vec<Interval>,
}

/// Curves, at given values of their constants, over a stretch of the variable whose ends can be moved.
pub struct Stretch<'a> {
    curves: &'a Curves,
    memory: &'a mut StretchMemory,
}

fn special(function: Special, partial: Partial, arguments: [f64; 3]) -> f64 {
    if partial == Partial::Value {
        function.value(arguments)
    } else {
        function.jet(arguments).partial(partial)
    }
}

impl<'a> Stretch<'a> {
    pub fn new(
        curves: &'a Curves,
        constants: impl Iterator<Item = f64>,
        memory: &'a mut StretchMemory,
    ) -> Self {
        let StretchMemory { ends: [start, end], ranges } = memory;
        start.resize(curves.size, 0.0);
        end.resize(curves.size, 0.0);
        ranges.resize(curves.size, Interval::ENTIRE);
        for (&slot, value) in curves.constants.iter().zip(constants) {
            (start[slot], end[slot], ranges[slot]) = (value, value, Interval::point(value));
        }
        Self { curves, memory }
    }

    fn evaluate(&mut self, end: usize, variable: f64) {
        let values = &mut self.memory.ends[end];
        values[0] = variable;
        for instruction in &self.curves.instructions {
            let &Instruction::Compute(slot, node) = instruction else { continue };
            let at = |operand: Id| values[operand as usize];
            values[slot] = match node {
                Node::Unary(op, x) => op.apply(at(x)),
                Node::Binary(op, a, b) => op.apply(at(a), at(b)),
                Node::Select(test, yes, no) => select(at(test), at(yes), at(no)),
                Node::Special(function, partial, arguments) => special(function, partial, arguments.map(at)),
                _ => f64::NAN,
            };
        }
    }

    /// Moves the start. Only the values there are known until the end is moved too.
    pub fn start_at(&mut self, variable: f64) {
        self.evaluate(0, variable);
    }

    /// One function's value and slope at a point. The stretch's end is then unknown.
    pub fn probe(&mut self, function: usize, variable: f64) -> [f64; 2] {
        self.evaluate(1, variable);
        let FunctionSlots { value, slope } = self.curves.functions[function];
        [value, slope].map(|slot| self.memory.ends[1][slot])
    }

    pub fn end_at(&mut self, variable: f64) {
        self.evaluate(1, variable);
        let StretchMemory { ends: [start, end], ranges } = &mut *self.memory;
        ranges[0] = Interval::between(start[0], variable);
        for instruction in &self.curves.instructions {
            match *instruction {
                Instruction::Compute(slot, node) => ranges[slot] = bound(node, ranges),
                Instruction::Narrow(FunctionSlots { value, slope }) => {
                    let ends = [start[value], end[value]];
                    ranges[value] = narrowed(ranges[value], ranges[slope], ends, ranges[0].width());
                }
            }
        }
    }

    pub fn bounds(&self, function: usize) -> CurveBounds {
        let (FunctionSlots { value, slope }, StretchMemory { ends, ranges }) =
            (self.curves.functions[function], &*self.memory);
        CurveBounds {
            values: ranges[value],
            slopes: ranges[slope],
            end_values: [ends[0][value], ends[1][value]],
            end_slopes: [ends[0][slope], ends[1][slope]],
        }
    }
}

fn bound(node: Node, ranges: &[Interval]) -> Interval {
    let at = |operand: Id| ranges[operand as usize];
    match node {
        Node::Unary(op, x) => at(x).unary(op),
        Node::Binary(Binary::Mul | Binary::Scale, a, b) if a == b => at(a).abs().map(|x| x * x),
        Node::Binary(op, a, b) => at(a).binary(op, at(b)),
        Node::Select(test, yes, no) => at(test).select(at(yes), at(no)),
        // Exact for a distribution's tail as one argument moves, and otherwise close over a short stretch.
        Node::Special(function, partial, arguments) => Interval::between(
            special(function, partial, arguments.map(|x| at(x).low)),
            special(function, partial, arguments.map(|x| at(x).high)),
        ),
        _ => Interval::ENTIRE,
    }
}

/// Applies the mean value theorem from both ends. The excess over the true range then falls as the square
/// of the `length`, and is none for a monotone function.
fn narrowed(values: Interval, slopes: Interval, [first, last]: [f64; 2], length: f64) -> Interval {
    if !(values.width() + first + last).is_finite() {
        return values;
    }
    let (fall, rise) = (slopes.low.min(0.0) * length, slopes.high.max(0.0) * length);
    let low = values.low.max(first + fall).max(last - rise);
    let high = values.high.min(first + rise).min(last - fall);
    Interval::between(low, high).union(Interval::between(first, last))
}
