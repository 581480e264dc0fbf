//! The expression graph's store of nodes. Equal nodes are stored once (hash-consing), so common
//! subexpressions are shared.

use super::op::{Binary, Unary};
use crate::special::{Partial, Special};
use rustc_hash::{FxHashMap, FxHashSet};
use std::cell::RefCell;

/// A node's place in its graph. Operands come before the nodes that use them.
pub type Id = u32;

/// When a node is computed, in order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Stage {
    /// Once, before the subject's rows.
    Subject,
    /// For each row.
    Row,
    /// For each dose that is still entering the body at a row.
    Dose,
    /// For each row, once its doses are summed.
    AfterDoses,
    /// Once, after the rows.
    Total,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Node {
    /// The bits of a number.
    Constant(u64),
    /// A quantity that differs between lanes, and that derivatives are taken by.
    Variable(u32),
    /// A column of the table (of its doses, at [`Stage::Dose`]).
    Column(u32, Stage),
    /// 1 at the first row that sees a dose, 0 at later ones.
    NewDose,
    /// One of the functions of the graph's external arguments that the caller computes, or a derivative of it.
    External(u32, Partial),
    /// The value a state had after the previous row; zero at the first.
    State(u32),
    Unary(Unary, Id),
    Binary(Binary, Id, Id),
    Select(Id, Id, Id),
    Special(Special, Partial, [Id; 3]),
    DoseSum(Id),
    /// The sum over the subject's observed rows.
    RowSum(Id),
}

impl Node {
    pub fn operands(self) -> impl Iterator<Item = Id> {
        let (ids, count) = match self {
            Self::Unary(_, a) | Self::DoseSum(a) | Self::RowSum(a) => ([a, 0, 0], 1),
            Self::Binary(_, a, b) => ([a, b, 0], 2),
            Self::Select(a, b, c) | Self::Special(_, _, [a, b, c]) => ([a, b, c], 3),
            Self::Constant(_)
            | Self::Variable(_)
            | Self::Column(..)
            | Self::NewDose
            | Self::External(..)
            | Self::State(_) => ([0; 3], 0),
        };
        ids.into_iter().take(count)
    }

    pub(super) fn map_operands(self, mut map: impl FnMut(Id) -> Id) -> Self {
        match self {
            Self::Unary(op, a) => Self::Unary(op, map(a)),
            Self::Binary(op, a, b) => Self::Binary(op, map(a), map(b)),
            Self::Select(a, b, c) => Self::Select(map(a), map(b), map(c)),
            Self::Special(function, partial, arguments) => {
                Self::Special(function, partial, arguments.map(map))
            }
            Self::DoseSum(a) => Self::DoseSum(map(a)),
            Self::RowSum(a) => Self::RowSum(map(a)),
            _ => self,
        }
    }
}

#[derive(Clone, Copy)]
struct Entry {
    node: Node,
    stage: Stage,
    is_data: bool,
}

/// The rewrites whose results are remembered.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Rewrite {
    Derivative(u32),
    RowSum,
    AtDose(usize),
    Log,
}

#[derive(Default)]
struct Store {
    entries: Vec<Entry>,
    ids: FxHashMap<Node, Id>,
    rewrites: FxHashMap<(Rewrite, Id), Id>,
    updates: Vec<Id>,
    external_arguments: Vec<Id>,
    /// Each external function's stage, and the arguments that it depends on.
    externals: Vec<(Stage, Vec<u8>)>,
}

#[derive(Default)]
pub struct Graph(RefCell<Store>);

/// A handle on a node, with arithmetic.
#[derive(Clone, Copy)]
pub struct Expr<'g> {
    pub(super) graph: &'g Graph,
    pub(super) id: Id,
}

impl PartialEq for Expr<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

impl Eq for Expr<'_> {}

impl std::hash::Hash for Expr<'_> {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.id.hash(state);
    }
}

impl Graph {
    pub fn size(&self) -> usize {
        self.0.borrow().entries.len()
    }

    pub(super) fn at(&self, id: Id) -> Expr<'_> {
        Expr { graph: self, id }
    }

    pub(super) fn insert(&self, node: Node) -> Expr<'_> {
        let mut store = self.0.borrow_mut();
        if let Some(&id) = store.ids.get(&node) {
            return self.at(id);
        }
        let operands = || node.operands().map(|id| store.entries[id as usize]);
        let is_data = match node {
            Node::Variable(_) | Node::NewDose | Node::External(..) | Node::State(_) | Node::DoseSum(_) => {
                false
            }
            Node::Constant(_)
            | Node::Column(..)
            | Node::Unary(..)
            | Node::Binary(..)
            | Node::Select(..)
            | Node::Special(..)
            | Node::RowSum(_) => operands().all(|entry| entry.is_data && entry.stage != Stage::Dose),
        };
        let stage = match node {
            Node::Column(_, stage) => stage,
            Node::External(function, _) => store.externals[function as usize].0,
            Node::State(_) => Stage::Row,
            Node::NewDose => Stage::Dose,
            Node::DoseSum(_) => Stage::AfterDoses,
            Node::RowSum(_) if is_data => Stage::Subject,
            Node::RowSum(_) => Stage::Total,
            _ => operands().map(|entry| entry.stage).max().unwrap_or(Stage::Subject),
        };
        let id = store.entries.len() as Id;
        store.entries.push(Entry { node, stage, is_data });
        store.ids.insert(node, id);
        self.at(id)
    }

    pub fn constant(&self, value: f64) -> Expr<'_> {
        // Adding zero turns -0 into 0.
        self.insert(Node::Constant((value + 0.0).to_bits()))
    }

    pub fn variable(&self, index: usize) -> Expr<'_> {
        self.insert(Node::Variable(index as u32))
    }

    pub fn column(&self, index: usize, stage: Stage) -> Expr<'_> {
        self.insert(Node::Column(index as u32, stage))
    }

    pub fn new_dose(&self) -> Expr<'_> {
        self.insert(Node::NewDose)
    }

    pub fn set_external_arguments(&self, arguments: &[Expr]) {
        self.0.borrow_mut().external_arguments = arguments.iter().map(|a| a.id).collect();
    }

    /// The next external function, which depends on the `arguments` with these numbers.
    pub fn external(&self, stage: Stage, arguments: impl IntoIterator<Item = usize>) -> Expr<'_> {
        self.0.borrow_mut().externals.push((stage, arguments.into_iter().map(|index| index as u8).collect()));
        let function = self.0.borrow().externals.len() - 1;
        self.insert(Node::External(function as u32, Partial::Value))
    }

    pub(super) fn arguments_of(&self, function: u32) -> Vec<(u8, Expr<'_>)> {
        let store = self.0.borrow();
        let numbers = store.externals[function as usize].1.iter();
        numbers.map(|&index| (index, self.at(store.external_arguments[usize::from(index)]))).collect()
    }

    /// A quantity carried from row to row; [`Expr::carry`] gives it its next value.
    pub fn state(&self) -> Expr<'_> {
        let zero = self.constant(0.0).id;
        self.0.borrow_mut().updates.push(zero);
        let index = self.0.borrow().updates.len() - 1;
        self.insert(Node::State(index as u32))
    }

    pub(super) fn update(&self, state: u32) -> Expr<'_> {
        self.at(self.0.borrow().updates[state as usize])
    }
}

impl<'g> Expr<'g> {
    fn entry(self) -> Entry {
        self.graph.0.borrow().entries[self.id as usize]
    }

    pub fn graph(self) -> &'g Graph {
        self.graph
    }

    pub fn node(self) -> Node {
        self.entry().node
    }

    pub fn stage(self) -> Stage {
        self.entry().stage
    }

    /// Whether the data alone fix the value, so that it can be computed once and for all.
    pub fn is_data(self) -> bool {
        self.entry().is_data
    }

    pub fn as_constant(self) -> Option<f64> {
        match self.node() {
            Node::Constant(bits) => Some(f64::from_bits(bits)),
            _ => None,
        }
    }

    pub fn is(self, value: f64) -> bool {
        self.as_constant() == Some(value)
    }

    /// Makes `next` the value that this state has at the following row.
    pub fn carry(self, next: Expr) {
        if let Node::State(state) = self.node() {
            self.graph.0.borrow_mut().updates[state as usize] = next.id;
        }
    }

    pub(super) fn remember(self, rewrite: Rewrite, result: Self) -> Self {
        self.graph.0.borrow_mut().rewrites.insert((rewrite, self.id), result.id);
        result
    }

    pub(super) fn rewritten(self, rewrite: Rewrite, compute: impl FnOnce() -> Self) -> Self {
        let known = self.graph.0.borrow().rewrites.get(&(rewrite, self.id)).copied();
        known.map_or_else(|| self.remember(rewrite, compute()), |id| self.graph.at(id))
    }

    /// Every node that this one depends on, itself included.
    pub fn dependencies(self) -> Vec<Self> {
        let (mut seen, mut found) = (FxHashSet::from_iter([self.id]), vec![self]);
        let mut next = 0;
        while let Some(&expr) = found.get(next) {
            let sources = match expr.node() {
                Node::State(state) => vec![self.graph.update(state)],
                Node::External(function, _) => {
                    self.graph.arguments_of(function).into_iter().map(|(_, argument)| argument).collect()
                }
                node => node.operands().map(|id| self.graph.at(id)).collect(),
            };
            found.extend(sources.into_iter().filter(|source| seen.insert(source.id)));
            next += 1;
        }
        found
    }

    /// The variables that this node depends on.
    pub fn variables(self) -> Vec<usize> {
        let variable = |expr: Self| match expr.node() {
            Node::Variable(index) => Some(index as usize),
            _ => None,
        };
        self.dependencies().into_iter().filter_map(variable).collect()
    }
}
