//! What carries a subject from row to row: dosing records, compartments in closed form, and solvers
//! that run outside the expression graph.

mod callback;
mod compartments;
mod disposition;
pub mod dosing;

pub use callback::{Callback, ModelFunction};
pub use compartments::concentration;
pub use dosing::{Dosing, DosingRecords};

use crate::Result;
use crate::expr::{Subjects, Table};
use crate::simd::{Lanes, WIDTH};
use crate::special::Partial;

/// What the algorithms may assume of whatever evaluates a model.
#[derive(Debug, Clone, Copy)]
pub struct Capabilities {
    /// How many lanes are best run at once.
    pub width: usize,
    /// Whether threads gain from running it side by side.
    pub is_parallel: bool,
    /// Whether its derivatives are exact and cheap, rather than differences.
    pub has_exact_derivatives: bool,
    /// Whether it gives NaN far from the data, rather than failing or stalling.
    pub tolerates_extremes: bool,
    /// Whether a subject's rows may come in any order, dosing aside.
    pub ignores_row_order: bool,
}

impl Capabilities {
    /// Of a model that is wholly in the graph.
    pub const GRAPH: Self = Self {
        width: WIDTH,
        is_parallel: true,
        has_exact_derivatives: true,
        tolerates_extremes: true,
        ignores_row_order: true,
    };
}

/// The lanes that a solver is asked about.
pub struct Request<'a> {
    pub table: &'a Table,
    /// The caller's number for each row of the table.
    pub record_numbers: &'a [usize],
    pub subjects: Subjects<'a>,
    /// The structural parameters on their transformed scale.
    pub arguments: &'a Lanes,
    /// The value, and derivatives by the arguments.
    pub wanted: &'a [Partial],
}

/// Gives the graph's external node its values. Each kind declares its [`Capabilities`] as a constant.
pub trait Solver: Sync {
    /// Writes, for each data row in turn, one row of `out` for each wanted derivative.
    fn solve(&self, request: &Request, out: &mut Lanes) -> Result<()>;
}
