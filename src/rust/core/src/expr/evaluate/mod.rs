//! Running a tape. Each instruction sweeps all the lanes, which spreads the cost of decoding it.

mod arithmetic;
mod doses;

use super::graph::Stage;
use super::panel::Panel;
use super::table::Table;
use super::tape::{Instruction, Tape};
use crate::simd::{Lanes, padded};
use arithmetic::File;
use doses::DoseQueue;
use pulp::{Arch, Simd, WithSimd};

/// Whose data the lanes see.
#[derive(Clone, Copy)]
pub enum Subjects<'a> {
    /// All lanes see this subject.
    One(usize),
    /// Each lane sees its own.
    Many(&'a Panel),
}

impl Subjects<'_> {
    pub fn of_lane(self, lane: usize) -> usize {
        match self {
            Self::One(subject) => subject,
            Self::Many(panel) => panel.subjects[lane],
        }
    }

    /// The most rows that any lane has.
    pub fn rows(self, table: &Table) -> usize {
        match self {
            Self::One(subject) => table.rows(subject).len(),
            Self::Many(panel) => panel.rows(),
        }
    }
}

/// Scratch space for runs.
#[derive(Debug, Default)]
pub struct Registers {
    values: Vec<f64>,
    queue: DoseQueue,
    /// The caller's values for [`Tape::external`]: for each data row in turn, one row per entry.
    pub external: Lanes,
}

impl Tape {
    /// Computes the outputs, one row of `out` each (for each data row in turn, on a per-row tape).
    pub fn run(
        &self,
        table: &Table,
        subjects: Subjects,
        variables: &Lanes,
        registers: &mut Registers,
        out: &mut Lanes,
    ) {
        self.run_on(Arch::new(), table, subjects, variables, registers, out);
    }

    /// As [`Tape::run`], on a chosen instruction set.
    pub fn run_on(
        &self,
        arch: Arch,
        table: &Table,
        subjects: Subjects,
        variables: &Lanes,
        registers: &mut Registers,
        out: &mut Lanes,
    ) {
        let repeats = if self.per_row { subjects.rows(table) } else { 1 };
        out.reshape(repeats * self.outputs.len(), variables.count());
        arch.dispatch(Run { tape: self, table, subjects, variables, registers, out });
    }
}

struct Run<'a> {
    tape: &'a Tape,
    table: &'a Table,
    subjects: Subjects<'a>,
    variables: &'a Lanes,
    registers: &'a mut Registers,
    out: &'a mut Lanes,
}

impl WithSimd for Run<'_> {
    type Output = ();

    // The stages are visited by one loop, so that the instruction set is compiled once, not five times.
    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self { tape, table, subjects, variables, registers, out } = self;
        let Registers { values, queue, external } = registers;
        let width = padded(variables.count());
        let mut file = File::new(simd, values, tape.registers, width);
        for &register in tape.row_sums.iter().chain(tape.states.iter().map(|(state, _)| state)) {
            file.fill(register, 0.0);
        }
        queue.restart(subjects);
        let (rows, mut row, mut stage) = (subjects.rows(table), 0, Stage::Subject);
        loop {
            let inputs = Inputs { tape, table, subjects, variables, external, queue, row };
            for instruction in &tape.stages[stage as usize] {
                inputs.execute(instruction, &file);
            }
            if let (Stage::Row, Some(_)) = (stage, tape.dose_finished) {
                for &register in &tape.dose_sums {
                    file.fill(register, 0.0);
                }
                queue.begin_row(table, subjects, row);
            }
            if let (Stage::Dose, Some(finished)) = (stage, tape.dose_finished) {
                queue.advance(file.scalars(finished));
            }
            stage = match stage {
                Stage::Row | Stage::Dose if queue.is_pending() => Stage::Dose,
                Stage::Row | Stage::Dose => Stage::AfterDoses,
                Stage::Subject => Stage::Row,
                Stage::AfterDoses => {
                    if tape.per_row {
                        store_outputs(tape, &file, out, row);
                    }
                    for &(state, next) in &tape.states {
                        file.copy(state, next);
                    }
                    row += 1;
                    if row < rows { Stage::Row } else { Stage::Total }
                }
                Stage::Total => break,
            };
            match (stage, subjects) {
                (Stage::Row, Subjects::Many(panel)) => file.use_lanes(panel.span(row).len()),
                (Stage::Total, _) => file.use_lanes(width),
                _ => {}
            }
        }
        if !tape.per_row {
            store_outputs(tape, &file, out, 0);
        }
    }
}

#[inline(always)]
fn store_outputs<S: Simd>(tape: &Tape, file: &File<S>, out: &mut Lanes, row: usize) {
    for (index, &register) in tape.outputs.iter().enumerate() {
        for (target, value) in out[row * tape.outputs.len() + index].iter_mut().zip(file.scalars(register)) {
            *target = value.get();
        }
    }
}

/// What instructions can load at one row.
struct Inputs<'a> {
    tape: &'a Tape,
    table: &'a Table,
    subjects: Subjects<'a>,
    variables: &'a Lanes,
    external: &'a Lanes,
    queue: &'a DoseQueue,
    row: usize,
}

impl Inputs<'_> {
    #[inline(always)]
    fn execute<S: Simd>(&self, instruction: &Instruction, file: &File<S>) {
        let Self { tape, table, subjects, queue, row, .. } = *self;
        match (instruction, subjects) {
            (&Instruction::Constant(target, value), _) => file.fill(target, value),
            (&Instruction::Variable(target, index), _) => file.load(target, &self.variables[index]),
            (&Instruction::External(target, slot), _) => {
                file.load(target, &self.external[row * tape.external.len() + slot])
            }
            (&Instruction::Column(target, index), Subjects::One(subject)) => {
                file.fill(target, table.columns[index][table.starts[subject] + row]);
            }
            (&Instruction::Column(target, index), Subjects::Many(panel)) => {
                file.load(target, &panel.columns[index][panel.span(row)]);
            }
            (&Instruction::DoseColumn(target, index), _) => {
                queue.load(file, target, |cursor| cursor.value(&table.doses.columns[index]));
            }
            (&Instruction::NewDose(target), _) => {
                queue.load(file, target, |cursor| f64::from(cursor.is_new()))
            }
            (&Instruction::Unary(target, op, x), _) => file.unary(target, op, x),
            (&Instruction::Binary(target, op, a, b), _) => file.binary(target, op, a, b),
            (&Instruction::Select(target, operands), _) => file.select(target, operands),
            (Instruction::Special(targets, function, arguments), _) => {
                file.special(targets, *function, *arguments)
            }
            (&Instruction::AddRow(sum, term), Subjects::One(subject)) => {
                if table.observed[table.starts[subject] + row] != 0.0 {
                    file.add(sum, term);
                }
            }
            (&Instruction::AddRow(sum, term), Subjects::Many(panel)) => {
                file.add_where(sum, term, &panel.observed[panel.span(row)]);
            }
            (&Instruction::AddDose(sum, term), Subjects::One(_)) => file.add(sum, term),
            (&Instruction::AddDose(sum, term), Subjects::Many(_)) => {
                file.add_where(sum, term, queue.pending_lanes())
            }
        }
    }
}
