//! The terms that the data alone fix. They are computed once, as the columns that tapes read.

use super::graph::{Graph, Id, Node};
use super::op::{Binary, select};
use super::table::Table;
use rustc_hash::FxHashMap;
use std::collections::BTreeMap;

#[derive(Debug, Clone, Default)]
pub struct DataPlan {
    /// Operands come first.
    nodes: BTreeMap<Id, Node>,
    columns: Vec<Id>,
}

impl DataPlan {
    pub(super) fn new(graph: &Graph, columns: Vec<Id>) -> Self {
        let (mut nodes, mut pending) = (BTreeMap::new(), columns.clone());
        while let Some(id) = pending.pop() {
            let node = graph.at(id).node();
            if nodes.insert(id, node).is_none() {
                pending.extend(node.operands());
            }
        }
        Self { nodes, columns }
    }

    /// The table to run the tapes on, from one with the columns that the graph names.
    pub fn bind(&self, source: &Table) -> Table {
        let mut values = FxHashMap::<Id, Vec<f64>>::default();
        for (&id, &node) in &self.nodes {
            let operands: Vec<&[f64]> = node.operands().map(|operand| &values[&operand][..]).collect();
            let column = compute(node, &operands, source);
            values.insert(id, column);
        }
        let table = Table {
            starts: source.starts.clone(),
            columns: self.columns.iter().filter_map(|id| values.remove(id)).collect(),
            observed: source.observed.clone(),
            doses: source.doses.clone(),
            repeats: Vec::new(),
        };
        table.with_repeats()
    }
}

fn compute(node: Node, operands: &[&[f64]], table: &Table) -> Vec<f64> {
    let each_row = |value: &dyn Fn(usize) -> f64| (0..table.observed.len()).map(value).collect();
    // With the operation named in each arm, the commonest become vector loops.
    macro_rules! each_pair {
        ($op:expr) => {
            operands[0].iter().zip(operands[1]).map(|(&a, &b)| $op.apply(a, b)).collect()
        };
    }
    let three = |row: usize| [operands[0][row], operands[1][row], operands[2][row]];
    match node {
        Node::Constant(bits) => vec![f64::from_bits(bits); table.observed.len()],
        Node::Column(index, _) => table.columns[index as usize].clone(),
        Node::Unary(op, _) => each_row(&|row| op.apply(operands[0][row])),
        Node::Binary(Binary::Add, ..) => each_pair!(Binary::Add),
        Node::Binary(Binary::Mul, ..) => each_pair!(Binary::Mul),
        Node::Binary(Binary::Scale, ..) => each_pair!(Binary::Scale),
        Node::Binary(op, ..) => each_pair!(op),
        Node::Select(..) => each_row(&|row| select(operands[0][row], operands[1][row], operands[2][row])),
        Node::Special(function, ..) => each_row(&|row| function.value(three(row))),
        Node::RowSum(_) => {
            let mut sums = vec![0.0; table.observed.len()];
            for rows in (0..table.subjects()).map(|subject| table.rows(subject)) {
                let observed = rows.clone().filter(|&row| table.observed[row] != 0.0);
                let sum = observed.map(|row| operands[0][row]).sum();
                sums[rows].fill(sum);
            }
            sums
        }
        Node::Variable(_) | Node::NewDose | Node::External(..) | Node::State(_) | Node::DoseSum(_) => {
            unreachable!("{node:?} is not data")
        }
    }
}
