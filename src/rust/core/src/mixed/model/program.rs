//! Running tapes on a problem's subjects.

use super::likelihood::Likelihood;
use super::nested::Descent;
use super::rows::Effects;
use crate::dynamics::{Callback, Equations, Failure, Request, Solver, SolverOptions, Surrogate};
use crate::expr::{Compiler, DataPlan, Panel, Registers, Subjects, Table, Tape};
use crate::mixed::parameters::Layout;
use crate::mixed::problem::Problem;
use crate::runtime::Monitor;
use crate::simd::{Lanes, padded};
use crate::special::Partial;
use crate::{Result, Unsolved};
use std::sync::{Arc, OnceLock};

/// Fewer lanes than this are not worth a second panel.
const SPLIT_LANES: usize = 128;

const PANELS_OF_GROUPS: usize = 16;

/// What a model's tapes need of the data and of a solver.
pub struct Linkage {
    data: DataPlan,
    /// Gives a solver its arguments.
    arguments: Tape,
    equations: Option<Arc<Equations>>,
    /// For each level of groups, the log-likelihood with its derivatives by their latent variables.
    pub by_inner: Vec<Tape>,
    /// Whether the log-likelihood is quadratic in the groups' latent variables, given the subject's.
    pub are_groups_linear: bool,
}

impl Linkage {
    /// Call this once `compiler` has compiled every tape.
    pub fn new<'g>(likelihood: &Likelihood<'g>, mut compiler: Compiler<'g>) -> Self {
        let arguments = compiler.totals(&likelihood.solver_arguments);
        Self {
            arguments,
            equations: likelihood.equations.clone(),
            data: compiler.finish(),
            by_inner: Vec::new(),
            are_groups_linear: false,
        }
    }
}

/// The rows by innermost group: as the problem has them, and as tapes read them.
pub(super) struct Groups {
    source: Table,
    pub table: Table,
}

/// What any tape of one model needs in order to run on one problem.
pub struct Program<'a> {
    pub problem: &'a Problem<'a>,
    pub layout: Layout,
    pub monitor: &'a Monitor,
    /// Where subjects have groups, this has no columns: tapes run on the table of the groups.
    pub table: Arc<Table>,
    pub(super) groups: Option<Arc<Groups>>,
    all_panels: Arc<OnceLock<Vec<Panel>>>,
    pub(super) linkage: Arc<Linkage>,
    callback: Option<Callback<'a>>,
    pub solver_options: SolverOptions,
}

fn callback<'a>(problem: &'a Problem<'a>) -> Option<Callback<'a>> {
    problem
        .function
        .map(|function| Callback::new(function, &problem.specification.transforms, problem.shear()))
}

/// A copy shares the data, but chooses the steps of a function's differences anew.
impl Clone for Program<'_> {
    fn clone(&self) -> Self {
        Self {
            layout: self.layout.clone(),
            table: self.table.clone(),
            groups: self.groups.clone(),
            all_panels: self.all_panels.clone(),
            linkage: self.linkage.clone(),
            callback: callback(self.problem),
            ..*self
        }
    }
}

impl<'a> Program<'a> {
    pub fn new(
        problem: &'a Problem<'a>,
        layout: Layout,
        monitor: &'a Monitor,
        linkage: Arc<Linkage>,
    ) -> Self {
        let Table { starts, observed, .. } = &problem.table;
        let groups = problem.levels[1..].last().map(|level| {
            let source = Table { starts: level.starts.clone(), ..problem.table.clone() };
            Arc::new(Groups { table: linkage.data.bind(&source), source })
        });
        Self {
            problem,
            layout,
            monitor,
            table: Arc::new(match groups {
                Some(_) => Table { starts: starts.clone(), observed: observed.clone(), ..Table::default() },
                None => linkage.data.bind(&problem.table),
            }),
            groups,
            all_panels: Arc::default(),
            linkage,
            callback: callback(problem),
            solver_options: SolverOptions::ORDINARY,
        }
    }

    /// The equations, unless they are solved in the graph.
    pub fn solved_equations(&self) -> Option<&Equations> {
        self.linkage.equations.as_deref().filter(|equations| equations.needs_solver())
    }

    /// A rough measure of what a tape costs for each row.
    pub fn row_cost(&self, tape: &Tape) -> usize {
        let solver = self.solved_equations().map_or(0, |equations| equations.row_cost(&tape.external));
        (tape.row_cost() + solver) * self.nodes_of_groups()
    }

    /// Whether groups' effects are integrated by a rule that has an error, which then follows the tolerance.
    pub fn has_inexact_groups(&self) -> bool {
        !self.layout.inner.is_empty() && !self.linkage.are_groups_linear
    }

    /// How many lanes to run at once.
    pub fn width(&self) -> usize {
        self.problem.capabilities.width
    }

    /// `subjects` in panels, each subject in `copies` neighbouring lanes.
    pub fn panels(&self, subjects: &[usize], copies: usize) -> Vec<Panel> {
        // An even number of equal panels, so that two threads can share even a small problem.
        let lanes = subjects.len() * copies;
        let is_split =
            self.problem.capabilities.is_parallel && (lanes > SPLIT_LANES || !self.layout.inner.is_empty());
        let count = lanes.div_ceil(self.width()).next_multiple_of(if is_split { 2 } else { 1 });
        let panel = |chunk: &[usize]| {
            Panel::new(
                &self.table,
                chunk.iter().flat_map(|&subject| std::iter::repeat_n(subject, copies)).collect(),
            )
        };
        subjects.chunks(padded(lanes.div_ceil(count)).div_ceil(copies)).map(panel).collect()
    }

    /// Every subject in turn, a lane each. Where subjects have groups, there are enough panels to share out.
    pub fn all_panels(&self) -> &[Panel] {
        self.all_panels.get_or_init(|| {
            let fewest = if self.problem.has_groups() { PANELS_OF_GROUPS } else { 1 };
            let size = self.width().min(self.problem.subjects().div_ceil(fewest));
            self.problem
                .everyone()
                .chunks(size)
                .map(|subjects| Panel::new(&self.table, subjects.to_vec()))
                .collect()
        })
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

    /// Sets each free entry's covariate for each lane's subject.
    pub fn fill_multipliers(&self, subjects: &[usize], multipliers: &mut Lanes) {
        multipliers.reshape(self.layout.free.len(), subjects.len());
        for (k, free) in self.layout.free.iter().enumerate() {
            match free.covariate.map(|covariate| &self.problem.covariates[covariate]) {
                Some(values) => multipliers[k].iter_mut().zip(subjects).for_each(|(x, &s)| *x = values[s]),
                None => multipliers[k].fill(1.0),
            }
        }
    }

    /// Runs a tape, with any groups' effects integrated out. Gives the lanes whose equations could not be
    /// solved.
    pub fn run(
        &self,
        tape: &Tape,
        subjects: Subjects,
        variables: &Lanes,
        registers: &mut Registers,
        out: &mut Lanes,
    ) -> Result<Vec<Failure>> {
        self.run_with(self.solver_options, tape, subjects, variables, registers, out)
    }

    pub fn run_with(
        &self,
        solver_options: SolverOptions,
        tape: &Tape,
        subjects: Subjects,
        variables: &Lanes,
        registers: &mut Registers,
        out: &mut Lanes,
    ) -> Result<Vec<Failure>> {
        if self.groups.is_some() {
            return Descent::new(self, solver_options, registers).run(tape, subjects, variables, out);
        }
        self.run_rows(solver_options, tape, subjects, variables, registers, out)
    }

    /// Runs a tape on `subjects` that are innermost groups, if there are any.
    pub fn run_rows(
        &self,
        solver_options: SolverOptions,
        tape: &Tape,
        subjects: Subjects,
        variables: &Lanes,
        registers: &mut Registers,
        out: &mut Lanes,
    ) -> Result<Vec<Failure>> {
        self.monitor.check()?;
        self.monitor.count(variables.count());
        let bound = self.groups.as_ref().map_or(&*self.table, |groups| &groups.table);
        let solver = self
            .callback
            .as_ref()
            .map(|callback| callback as &dyn Solver)
            .or(self.solved_equations().map(|equations| equations as _));
        let mut failures = Vec::new();
        if let Some(solver) = solver.filter(|_| !tape.external.is_empty()) {
            self.linkage.arguments.run(bound, subjects, variables, registers, out);
            let request = Request { solver_options, ..self.request(subjects, out, &tape.external) };
            failures = solver.solve(&request, &mut registers.external)?;
            self.monitor.count_failures(failures.len());
        }
        tape.run(bound, subjects, variables, registers, out);
        Ok(failures)
    }

    /// Runs a tape for one `subject` without groups, with a `surrogate` in the solver's place.
    pub fn run_surrogate(
        &self,
        surrogate: &Surrogate,
        tape: &Tape,
        subject: usize,
        variables: &Lanes,
        registers: &mut Registers,
        out: &mut Lanes,
    ) -> Result<()> {
        self.monitor.check()?;
        self.solver_arguments(subject, variables, registers, out);
        surrogate
            .solve(&self.request(Subjects::One(subject), out, &tape.external), &mut registers.external)?;
        tape.run(&self.table, Subjects::One(subject), variables, registers, out);
        Ok(())
    }

    /// Writes the solver's arguments for one `subject` without groups.
    pub fn solver_arguments(
        &self,
        subject: usize,
        variables: &Lanes,
        registers: &mut Registers,
        out: &mut Lanes,
    ) {
        self.linkage.arguments.run(&self.table, Subjects::One(subject), variables, registers, out);
    }

    /// Solves that subject's equations at those `arguments`, as [`Solver::solve`] does.
    pub fn solve(&self, subject: usize, arguments: &Lanes, wanted: &[(u32, Partial)]) -> Result<Lanes> {
        self.monitor.check()?;
        self.monitor.count(arguments.count());
        let mut states = Lanes::default();
        if let Some(equations) = self.solved_equations() {
            let failures =
                equations.solve(&self.request(Subjects::One(subject), arguments, wanted), &mut states)?;
            self.monitor.count_failures(failures.len());
        }
        Ok(states)
    }

    fn request<'r>(
        &'r self,
        subjects: Subjects<'r>,
        arguments: &'r Lanes,
        wanted: &'r [(u32, Partial)],
    ) -> Request<'r> {
        Request {
            table: self.groups.as_ref().map_or(&self.problem.table, |groups| &groups.source),
            record_numbers: &self.problem.record_numbers,
            subjects,
            arguments,
            wanted,
            solver_options: self.solver_options,
            monitor: self.monitor,
        }
    }

    /// Where the lane of a subject or a group that begins at this row failed.
    pub fn unsolved(&self, first_row: usize, Failure { time, cause, .. }: Failure) -> Unsolved {
        Unsolved { record: self.problem.record_numbers[first_row], time, cause }
    }

    /// Runs a per-row tape of the pooled layout at each lane's `variables`, with any random `effects` added,
    /// and visits each lane's rows with their outputs. Gives the subjects whose equations could not be
    /// solved.
    pub fn for_each_row(
        &self,
        tape: &Tape,
        panel: &Panel,
        variables: &Lanes,
        effects: Option<&Effects>,
        mut visit: impl FnMut(usize, &[f64]) -> Result<()>,
    ) -> Result<Vec<Unsolved>> {
        let levels = &self.problem.levels;
        let table = self.groups.as_ref().map_or(&*self.table, |groups| &groups.table);
        let innermost = |subject: usize| {
            levels[..levels.len() - 1].iter().fold(subject..subject + 1, |units, level| level.within(units))
        };
        let lanes = panel.subjects.iter().enumerate();
        let pairs: Vec<(usize, usize)> =
            lanes.flat_map(|(lane, &subject)| innermost(subject).map(move |unit| (lane, unit))).collect();
        let mut out = Lanes::default();
        let mut registers = Registers::default();
        let mut unsolved = Vec::new();
        for pairs in pairs.chunks(self.width().max(panel.subjects.len())) {
            let (lanes, units): (Vec<usize>, Vec<usize>) = pairs.iter().copied().unzip();
            let of_groups = self.groups.as_ref().map(|_| Panel::new(table, units));
            let panel = of_groups.as_ref().unwrap_or(panel);
            let mut variables = variables.select(&lanes);
            for (depth, (level, effects)) in levels.iter().zip(effects.unwrap_or_default()).enumerate() {
                let targets = self.problem.specification.targets(depth);
                for (lane, &unit) in panel.subjects.iter().enumerate() {
                    let of_unit = effects.column(level.numbers[level.unit_of(table.starts[unit])]);
                    // In the pooled layout a structural parameter's variable has its number.
                    for (&parameter, effect) in targets.iter().zip(of_unit) {
                        variables[parameter][lane] += effect;
                    }
                }
            }
            let failures = self.run_rows(
                self.solver_options,
                tape,
                Subjects::Many(panel),
                &variables,
                &mut registers,
                &mut out,
            )?;
            unsolved.extend(
                failures
                    .into_iter()
                    .map(|failure| self.unsolved(table.starts[panel.subjects[failure.lane]], failure)),
            );
            let mut values = vec![0.0; out.rows() / Subjects::Many(panel).rows(table)];
            for (lane, &unit) in panel.subjects.iter().enumerate() {
                for (offset, row) in table.rows(unit).enumerate() {
                    let first = offset * values.len();
                    values.iter_mut().enumerate().for_each(|(k, value)| *value = out[first + k][lane]);
                    visit(row, &values)?;
                }
            }
        }
        Ok(unsolved)
    }
}
