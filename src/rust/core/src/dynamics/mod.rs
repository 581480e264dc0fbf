//! What carries a subject from row to row: dosing records, compartments in closed form, differential
//! equations, and the caller's own function.

mod callback;
mod compartments;
mod course;
mod delivery;
mod disposition;
pub mod dosing;
mod equations;
mod integral;
mod surrogate;

pub use callback::{Callback, ModelFunction};
pub use course::{Course, concentration, is_dose_argument};
pub use dosing::{DoseAction, Dosing, DosingRecords};
pub use equations::{Drift, Equations, Failure};
pub use integral::Antiderivative;
pub use surrogate::{CentreSolutions, Output, PrincipalAxes, RadialBasis, Surrogate};

use crate::Result;
use crate::expr::{Subjects, Table};
use crate::runtime::Monitor;
use crate::simd::{Lanes, WIDTH};
use crate::special::Partial;

/// What the algorithms may assume of whatever evaluates a model.
#[derive(Debug, Clone, Copy)]
pub struct Capabilities {
    /// How many lanes are best run at once.
    pub width: usize,
    /// Whether several threads can evaluate the model at once, and gain by that.
    pub is_parallel: bool,
    /// Whether derivatives are exact and cheap, rather than finite differences.
    pub has_exact_derivatives: bool,
    /// Whether extreme parameters give NaN, rather than an error or a stall.
    pub tolerates_extremes: bool,
    /// Whether a subject's rows may come in any order, dosing aside.
    pub ignores_row_order: bool,
}

impl Capabilities {
    /// For a model that is wholly in the expression graph.
    pub const GRAPH: Self = Self {
        width: WIDTH,
        is_parallel: true,
        has_exact_derivatives: true,
        tolerates_extremes: true,
        ignores_row_order: true,
    };
}

/// How accurately differential equations are solved, and the effects of nested groups integrated.
#[derive(Debug, Clone, Copy)]
pub struct SolverOptions {
    /// The relative error allowed in a step.
    pub tolerance: f64,
    /// Derivatives beyond this order are taken for zero. An order of one turns Newton's method into
    /// Gauss-Newton.
    pub order: usize,
    /// The most steps between two events, and the most dosing intervals on the way to a steady state.
    pub most_steps: usize,
    pub most_periods: usize,
    /// Divides the spacing of the quadrature nodes for nested groups.
    pub density: f64,
    /// The order of the Gauss-Hermite rule for the outer levels of a deeply nested model. That rule has
    /// no tolerance, so it is only for a search, or for results whose error will be measured.
    pub hermite_order: Option<usize>,
}

impl SolverOptions {
    /// Louis' formula needs fourth moments, which this order is the first to give.
    pub const LEAST_HERMITE_ORDER: usize = 3;

    /// For results that are shown.
    pub const FINE: Self = Self {
        tolerance: 1e-9,
        order: 2,
        most_steps: 100_000,
        most_periods: 2000,
        density: 1.0,
        hermite_order: None,
    };

    /// With errors below the Monte Carlo error of any stochastic approximation.
    pub const ORDINARY: Self = Self { tolerance: 1e-4, most_steps: 20_000, most_periods: 400, ..Self::FINE };

    /// For finding a start.
    pub const ROUGH: Self =
        Self { tolerance: 3e-4, order: 1, hermite_order: Some(Self::LEAST_HERMITE_ORDER), ..Self::ORDINARY };

    /// For telling whether two curves are the same, at parameters so scattered that failed solves do no harm.
    pub const HASTY: Self =
        Self { tolerance: 1e-5, order: 1, most_steps: 200, most_periods: 40, ..Self::FINE };
}

/// The lanes that a solver is asked about.
pub struct Request<'a> {
    pub table: &'a Table,
    /// The caller's number for each row of the table.
    pub record_numbers: &'a [usize],
    pub subjects: Subjects<'a>,
    /// The structural parameters on their transformed scale.
    pub arguments: &'a Lanes,
    /// Which function, and its value or a derivative by the arguments.
    pub wanted: &'a [(u32, Partial)],
    pub solver_options: SolverOptions,
    pub monitor: &'a Monitor,
}

/// Gives the graph's external nodes their values. Each kind declares its [`Capabilities`] as a constant.
pub trait Solver: Sync {
    /// Writes, for each data row in turn, one row of `out` for each wanted derivative.
    /// Lanes that it could not finish are NaN from there on, and are listed.
    fn solve(&self, request: &Request, out: &mut Lanes) -> Result<Vec<Failure>>;
}
