//! Running tapes on a problem's subjects.

use super::likelihood::Likelihood;
use super::problem::Problem;
use crate::dynamics::{Callback, Care, Equations, Failure, Request, Solver};
use crate::expr::{Compiler, DataPlan, Panel, Registers, Subjects, Table, Tape};
use crate::mixed::parameters::Layout;
use crate::runtime::Monitor;
use crate::simd::{Lanes, padded};
use crate::{Result, Unsolved};
use std::sync::Arc;

/// Fewer lanes than this are not worth a second panel.
const SPLIT_LANES: usize = 128;

/// What a model's tapes need of the data and of a solver.
pub struct Linkage {
    data: DataPlan,
    /// Gives a solver its arguments.
    arguments: Tape,
}

impl Linkage {
    /// Call this once `compiler` has compiled every tape.
    pub fn new<'g>(likelihood: &Likelihood<'g>, mut compiler: Compiler<'g>) -> Arc<Self> {
        let arguments = compiler.totals(&likelihood.solver_arguments);
        Arc::new(Self { arguments, data: compiler.finish() })
    }
}

/// What any tape of one model needs in order to run on one problem.
pub struct Program<'a> {
    pub problem: &'a Problem<'a>,
    pub layout: Layout,
    pub monitor: &'a Monitor,
    pub table: Table,
    pub(super) linkage: Arc<Linkage>,
    callback: Option<Callback<'a>>,
    pub care: Care,
}

impl<'a> Program<'a> {
    pub fn new(
        problem: &'a Problem<'a>,
        layout: Layout,
        monitor: &'a Monitor,
        linkage: Arc<Linkage>,
    ) -> Self {
        let callback = problem
            .function
            .map(|own| Callback::new(own, &problem.specification.transforms, problem.shear()));
        Self {
            problem,
            layout,
            monitor,
            table: linkage.data.bind(&problem.table),
            linkage,
            callback,
            care: Care::ORDINARY,
        }
    }

    /// The equations, unless they are solved in the graph.
    pub fn solved_equations(&self) -> Option<&Equations> {
        self.problem.equations.as_deref().filter(|equations| equations.needs_solver())
    }

    /// A rough measure of what a tape costs for each row.
    pub fn row_cost(&self, tape: &Tape) -> usize {
        tape.row_cost() + self.solved_equations().map_or(0, |equations| equations.row_cost(&tape.external))
    }

    /// How many lanes to run at once.
    pub fn width(&self) -> usize {
        self.problem.capabilities.width
    }

    /// `subjects` in panels, each subject in `copies` neighbouring lanes.
    pub fn panels(&self, subjects: &[usize], copies: usize) -> Vec<Panel> {
        // An even number of equal panels, so that two threads can share even a small problem.
        let lanes = subjects.len() * copies;
        let is_split = self.problem.capabilities.is_parallel && lanes > SPLIT_LANES;
        let count = lanes.div_ceil(self.width()).next_multiple_of(if is_split { 2 } else { 1 });
        let panel = |chunk: &[usize]| {
            Panel::new(
                &self.table,
                chunk.iter().flat_map(|&subject| std::iter::repeat_n(subject, copies)).collect(),
            )
        };
        subjects.chunks(padded(lanes.div_ceil(count)).div_ceil(copies)).map(panel).collect()
    }

    /// Sets the variables of each lane's subject, with the latent ones at their means.
    pub fn fill_variables(&self, working: &[f64], subjects: &[usize], variables: &mut Lanes) {
        variables.reshape(self.layout.variables, subjects.len());
        (0..variables.rows()).for_each(|row| variables[row].fill(0.0));
        for ((slot, variable), &value) in self.layout.slots.iter().zip(&self.layout.variable_of).zip(working)
        {
            let Some(variable) = *variable else { continue };
            match slot.covariate().map(|covariate| &self.problem.covariates[covariate]) {
                None => variables[variable].fill(value),
                Some(covariate) => {
                    variables[variable]
                        .iter_mut()
                        .zip(subjects)
                        .for_each(|(sum, &s)| *sum += value * covariate[s]);
                }
            }
        }
    }

    /// Gives the lanes whose equations could not be solved.
    pub fn run(
        &self,
        tape: &Tape,
        subjects: Subjects,
        variables: &Lanes,
        registers: &mut Registers,
        out: &mut Lanes,
    ) -> Result<Vec<Failure>> {
        self.run_with(self.care, (tape, subjects), variables, registers, out)
    }

    pub fn run_with(
        &self,
        care: Care,
        (tape, subjects): (&Tape, Subjects),
        variables: &Lanes,
        registers: &mut Registers,
        out: &mut Lanes,
    ) -> Result<Vec<Failure>> {
        self.monitor.check()?;
        self.monitor.count(variables.count());
        let solver = self
            .callback
            .as_ref()
            .map(|own| own as &dyn Solver)
            .or(self.solved_equations().map(|own| own as _));
        let mut failures = Vec::new();
        if let Some(solver) = solver.filter(|_| !tape.external.is_empty()) {
            let Problem { table, record_numbers, .. } = self.problem;
            self.linkage.arguments.run(&self.table, subjects, variables, registers, out);
            let (wanted, monitor) = (&tape.external, self.monitor);
            let request = Request { table, record_numbers, subjects, arguments: out, wanted, care, monitor };
            failures = solver.solve(&request, &mut registers.external)?;
            self.monitor.count_failures(failures.len());
        }
        tape.run(&self.table, subjects, variables, registers, out);
        Ok(failures)
    }

    /// Where a lane of `subjects` failed.
    pub fn unsolved(&self, subjects: Subjects, Failure { lane, time, cause }: Failure) -> Unsolved {
        Unsolved {
            record: self.problem.record_numbers[self.table.starts[subjects.of_lane(lane)]],
            time,
            cause,
        }
    }

    /// Runs a per-row tape at each lane's `variables`, and visits each lane's rows with their outputs.
    /// Gives the subjects whose equations could not be solved.
    pub fn for_each_row(
        &self,
        tape: &Tape,
        panel: &Panel,
        variables: &Lanes,
        mut visit: impl FnMut(usize, &[f64]) -> Result<()>,
    ) -> Result<Vec<Unsolved>> {
        let mut out = Lanes::default();
        let failures =
            self.run(tape, Subjects::Many(panel), variables, &mut Registers::default(), &mut out)?;
        let mut values = vec![0.0; out.rows() / Subjects::Many(panel).rows(&self.table)];
        for (lane, &subject) in panel.subjects.iter().enumerate() {
            for (offset, row) in self.table.rows(subject).enumerate() {
                let first = offset * values.len();
                values.iter_mut().enumerate().for_each(|(k, value)| *value = out[first + k][lane]);
                visit(row, &values)?;
            }
        }
        Ok(failures.into_iter().map(|failure| self.unsolved(Subjects::Many(panel), failure)).collect())
    }
}
