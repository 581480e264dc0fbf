//! The terms that the data alone fix. They are computed once, as the columns that tapes read.

use super::graph::{Graph, Id, Node};
use super::op::select;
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
        Table {
            starts: source.starts.clone(),
            columns: self.columns.iter().filter_map(|id| values.remove(id)).collect(),
            observed: source.observed.clone(),
            doses: source.doses.clone(),
        }
    }
}

fn compute(node: Node, operands: &[&[f64]], table: &Table) -> Vec<f64> {
    let each_row = |value: &dyn Fn(usize) -> f64| (0..table.observed.len()).map(value).collect();
    let three = |row: usize| [operands[0][row], operands[1][row], operands[2][row]];
    match node {
        Node::Constant(bits) => each_row(&|_| f64::from_bits(bits)),
        Node::Column(index, _) => table.columns[index as usize].clone(),
        Node::Unary(op, _) => each_row(&|row| op.apply(operands[0][row])),
        Node::Binary(op, ..) => each_row(&|row| op.apply(operands[0][row], operands[1][row])),
        Node::Select(..) => each_row(&|row| select(operands[0][row], operands[1][row], operands[2][row])),
        Node::Special(function, ..) => each_row(&|row| function.value(three(row))),
        Node::RowSum(_) => (0..table.subjects())
            .flat_map(|subject| {
                let observed = table.rows(subject).filter(|&row| table.observed[row] != 0.0);
                std::iter::repeat_n(observed.map(|row| operands[0][row]).sum(), table.rows(subject).len())
            })
            .collect(),
        Node::Variable(_) | Node::NewDose | Node::External(..) | Node::State(_) | Node::DoseSum(_) => {
            unreachable!("{node:?} is not data")
        }
    }
}
