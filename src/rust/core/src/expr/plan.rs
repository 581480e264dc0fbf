//! Which nodes a tape computes, in what order, and in which registers.

use super::graph::{Expr, Graph, Id, Node, Stage};
use super::op::{Binary, Unary};
use super::tape::{RESERVED, Register};
use rustc_hash::{FxHashMap, FxHashSet};

/// The operands that a node's instruction reads. Data is loaded whole, so it has none.
fn reads(expr: Expr<'_>) -> impl Iterator<Item = Expr<'_>> {
    expr.node().operands().filter(move |_| !expr.is_data()).map(move |id| expr.sibling(id))
}

/// The stage whose list holds a node's instruction: a sum is added to inside its loop.
pub fn issue_stage(expr: Expr) -> Stage {
    match expr.node() {
        Node::DoseSum(_) => Stage::Dose,
        Node::RowSum(x) if !expr.is_data() => expr.sibling(x).stage().max(Stage::Row),
        _ => expr.stage(),
    }
}

/// The nodes that a tape needs, in the order they are computed.
pub struct ExecutionPlan<'g> {
    pub order: Vec<Expr<'g>>,
    /// How often each node is read; `None` for those that must keep their register throughout.
    uses: Vec<Option<u32>>,
    pub dose_finished: Option<Expr<'g>>,
    /// The nodes that are read by more than instructions: outputs, sums, states and their next values.
    kept: FxHashSet<Id>,
    /// Products that are computed by the one instruction that reads them.
    is_fused: Vec<bool>,
    /// Sums that take in two such products, with the term beside them if there is one.
    pairs: FxHashMap<Id, ([Id; 2], Option<Id>)>,
    /// What some nodes read in place of their operands.
    replaced: FxHashMap<Id, Vec<Id>>,
}

impl<'g> ExecutionPlan<'g> {
    pub fn new(graph: &'g Graph, outputs: &[Expr<'g>], dose_finished: Option<Expr<'g>>) -> Self {
        let mut plan = Self::unfused(graph, outputs, dose_finished);
        plan.fuse_products();
        plan
    }

    /// With a step for every node.
    pub fn unfused(graph: &'g Graph, outputs: &[Expr<'g>], dose_finished: Option<Expr<'g>>) -> Self {
        let mut plan = Self {
            replaced: FxHashMap::default(),
            order: Vec::new(),
            uses: vec![Some(0); graph.size()],
            dose_finished: None,
            kept: FxHashSet::default(),
            is_fused: vec![false; graph.size()],
            pairs: FxHashMap::default(),
        };
        let mut seen = vec![false; graph.size()];
        let (mut pending, mut kept) = (outputs.to_vec(), outputs.to_vec());
        while let Some(expr) = pending.pop() {
            if std::mem::replace(&mut seen[expr.id as usize], true) {
                continue;
            }
            plan.order.push(expr);
            let also_needed = match expr.node() {
                Node::State(state) => Some(graph.update(state)),
                Node::DoseSum(_) => {
                    plan.dose_finished = dose_finished;
                    dose_finished
                }
                _ => None,
            };
            pending.extend(also_needed);
            kept.extend(also_needed);
            if matches!(expr.node(), Node::State(_) | Node::DoseSum(_) | Node::RowSum(_)) {
                kept.push(expr);
            }
            for operand in reads(expr) {
                pending.push(operand);
                let uses = &mut plan.uses[operand.id as usize];
                *uses = uses.filter(|_| issue_stage(operand) == issue_stage(expr)).map(|n| n + 1);
            }
        }
        kept.iter().for_each(|expr| plan.uses[expr.id as usize] = None);
        plan.kept = kept.iter().map(|expr| expr.id).collect();
        plan.order.sort_by_cached_key(|&expr| (issue_stage(expr), expr.id));
        plan
    }

    pub fn is_read_once(&self, expr: Expr) -> bool {
        self.uses[expr.id as usize] == Some(1)
    }

    /// Lets some nodes read other nodes than their operands, and drops the steps that nothing reads then.
    pub fn replace_sources(&mut self, replaced: FxHashMap<Id, Vec<Id>>) {
        self.replaced = replaced;
        self.uses.iter_mut().flatten().for_each(|uses| *uses = 0);
        for expr in std::mem::take(&mut self.order).into_iter().rev() {
            if self.uses[expr.id as usize] != Some(0) {
                for source in self.sources(expr) {
                    self.uses[source as usize].iter_mut().for_each(|uses| *uses += 1);
                }
                self.order.push(expr);
            }
        }
        self.order.reverse();
    }

    /// The number of nodes in the graph.
    pub fn size(&self) -> usize {
        self.uses.len()
    }

    pub fn is_output(&self, expr: Expr) -> bool {
        self.kept.contains(&expr.id)
    }

    /// A loop over the lanes costs more in loads and stores than in arithmetic, so products are fused into
    /// their readers.
    fn fuse_products(&mut self) {
        for &expr in self.order.iter().filter(|expr| !expr.is_data()) {
            let (candidates, allows_scale) = match expr.node() {
                Node::Unary(Unary::Exp, x) => ([x, x], false),
                Node::Binary(Binary::Add, a, b) => ([a, b], true),
                Node::Binary(Binary::Sub, _, x) | Node::RowSum(x) | Node::DoseSum(x) => ([x, x], true),
                _ => continue,
            };
            let is_fusable = |&id: &Id| {
                let is_product = match expr.sibling(id).node() {
                    Node::Binary(op, ..) => op == Binary::Mul || (op == Binary::Scale && allows_scale),
                    _ => false,
                };
                is_product && !expr.sibling(id).is_data() && self.uses[id as usize] == Some(1)
            };
            if let Some(id) = candidates.into_iter().find(is_fusable) {
                self.is_fused[id as usize] = true;
            }
        }
        self.fuse_pairs();
        self.order.retain(|expr| !self.is_fused[expr.id as usize]);
    }

    /// Fuses two products into one instruction, which halves the loops for long sums such as a Runge-Kutta
    /// stage.
    fn fuse_pairs(&mut self) {
        for index in 0..self.order.len() {
            let expr = self.order[index];
            let Some((first, other)) = self.plain_product_and_rest(expr) else { continue };
            let is_only_use = self.uses[other as usize] == Some(1) && !self.pairs.contains_key(&other);
            let inner = expr.sibling(other);
            let pair = match inner.node() {
                Node::Binary(Binary::Mul, ..) if !inner.is_data() => Some((other, None)),
                _ => self.plain_product_and_rest(inner).map(|(second, rest)| (second, Some(rest))),
            };
            if let Some((second, rest)) = pair.filter(|_| is_only_use) {
                self.is_fused[other as usize] = true;
                self.pairs.insert(expr.id, ([first, second], rest));
            }
        }
    }

    /// The two operands of a sum, if the first is a fused [`Binary::Mul`].
    fn plain_product_and_rest(&self, expr: Expr) -> Option<(Id, Id)> {
        let Node::Binary(Binary::Add, a, b) = expr.node() else { return None };
        let is_plain =
            |&(product, _): &(Id, Id)| matches!(self.fused(expr.sibling(product)), Some((Binary::Mul, _)));
        [(a, b), (b, a)].into_iter().find(is_plain).filter(|_| !expr.is_data())
    }

    pub fn pair(&self, expr: Expr) -> Option<([Id; 2], Option<Id>)> {
        self.pairs.get(&expr.id).copied()
    }

    /// The operation and the factors of a node that its reader computes.
    pub fn fused(&self, expr: Expr) -> Option<(Binary, [Id; 2])> {
        match expr.node() {
            Node::Binary(op, a, b) if self.is_fused[expr.id as usize] => Some((op, [a, b])),
            _ => None,
        }
    }

    /// The nodes whose registers an instruction reads.
    pub fn sources(&self, expr: Expr) -> Vec<Id> {
        if let Some(sources) = self.replaced.get(&expr.id) {
            return sources.clone();
        }
        let operands: Vec<Expr> = match self.pair(expr) {
            Some((products, rest)) => products.into_iter().chain(rest).map(|id| expr.sibling(id)).collect(),
            None => reads(expr).collect(),
        };
        operands
            .into_iter()
            .flat_map(|operand| self.fused(operand).map_or(vec![operand.id], |(_, ids)| ids.into()))
            .collect()
    }
}

/// Hands out registers, and reuses them so that a run stays in the fastest cache.
pub struct Allocator {
    pub assigned: Vec<Option<Register>>,
    uses_left: Vec<Option<u32>>,
    free: Vec<Register>,
    pub count: usize,
}

impl Allocator {
    pub fn new(plan: &ExecutionPlan) -> Self {
        Self {
            assigned: vec![None; plan.uses.len()],
            uses_left: plan.uses.clone(),
            free: Vec::new(),
            count: RESERVED,
        }
    }

    pub fn assign(&mut self, id: Id) -> Register {
        *self.assigned[id as usize].get_or_insert_with(|| {
            self.free.pop().unwrap_or_else(|| {
                self.count += 1;
                self.count - 1
            })
        })
    }

    /// A register that nothing else uses.
    pub fn spare(&mut self) -> Register {
        self.count += 1;
        self.count - 1
    }

    pub fn of(&self, id: Id) -> Register {
        self.assigned[id as usize].expect("operands are computed before their uses")
    }

    pub fn release(&mut self, id: Id) {
        if let Some(uses) = &mut self.uses_left[id as usize] {
            *uses -= 1;
            if *uses == 0 {
                self.free.push(self.of(id));
            }
        }
    }
}
