//! Expression graphs: built from a formula, differentiated symbolically, and run over SIMD lanes.
//!
//! A node's [`Stage`] says how often it changes, so that each is computed as seldom as possible.

mod algebra;
mod arguments;
mod branches;
mod curves;
mod data;
mod derivative;
mod evaluate;
mod functions;
mod graph;
mod interval;
mod kernel;
mod monomials;
mod normal;
mod op;
mod panel;
mod plan;
mod routine;
mod table;
mod tape;
#[cfg(test)]
mod tests;

pub use arguments::Arguments;
pub use curves::{CurveBounds, Curves, Stretch, StretchMemory, dependent_nodes};
pub use data::DataPlan;
pub use evaluate::{Registers, Subjects};
pub use functions::{FUNCTIONS, call, is_rough};
pub use graph::{Expr, Graph, Node, Stage};
pub use normal::Regressions;
pub use op::{Binary, Unary};
pub use panel::{Batch, Contents, Panel};
pub use routine::{Place, Routine, RoutineMemory};
pub use table::{Doses, Table};
pub use tape::{Compiler, Tape};
