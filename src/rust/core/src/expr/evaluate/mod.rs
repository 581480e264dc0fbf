//! Running a tape. Each instruction loops over all the lanes, which spreads the cost of decoding it.

mod arithmetic;
mod doses;
#[allow(unsafe_code, reason = "registers are views that may alias one another")]
mod file;

pub(super) use arithmetic::RegisterFile;

use super::branches::Branches;
use super::graph::Stage;
use super::panel::Panel;
use super::table::Table;
use super::tape::{COUNT, Instruction, ONE, Tape};
use crate::simd::{Lanes, padded};
use doses::DoseQueue;
use file::{File, Storage};
use pulp::{Arch, Simd, WithSimd};

/// Whose data the lanes see.
#[derive(Clone, Copy)]
pub enum Subjects<'a> {
    /// All lanes see this subject.
    One(usize),
    /// Each lane sees a subject of the panel.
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
    storage: Storage,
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
        self.run_on(crate::simd::arch(), table, subjects, variables, registers, out);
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
        let output_sets = if self.per_row { subjects.rows(table) } else { 1 };
        out.reshape(output_sets * self.outputs.len(), variables.count());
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
        let Registers { storage, queue, external } = registers;
        let width = padded(variables.count());
        let mut file = File::new(simd, storage, tape.registers, width);
        file.broadcast(ONE, 1.0);
        for &register in tape.row_sums.iter().chain(tape.states.iter().map(|(state, _)| state)) {
            file.lanes_mut(register).fill(0.0);
        }
        queue.restart(subjects, width);
        let mut inputs = Inputs { tape, table, subjects, variables, external, row: 0, untaken: 0 };
        let (rows, mut stage) = (subjects.rows(table), Stage::Subject);
        loop {
            match stage {
                Stage::Row => inputs.load_observed(&mut file),
                Stage::Dose => queue.load(&mut file, COUNT, |cursor| f64::from(cursor.is_pending())),
                Stage::AfterDoses if tape.dose_finished.is_some() => inputs.load_observed(&mut file),
                _ => {}
            }
            for (instruction, needs) in &tape.stages[stage as usize] {
                if needs & inputs.untaken == 0 {
                    inputs.execute(instruction, queue, &mut file);
                }
            }
            if let (Stage::Row, Some(_)) = (stage, tape.dose_finished) {
                for &register in &tape.dose_sums {
                    file.broadcast(register, 0.0);
                }
                queue.begin_row(table, subjects, inputs.row);
            }
            if let (Stage::Dose, Some(finished)) = (stage, tape.dose_finished) {
                queue.advance(&file, finished);
            }
            stage = match stage {
                Stage::Row | Stage::Dose if queue.is_pending() => Stage::Dose,
                Stage::Row | Stage::Dose => Stage::AfterDoses,
                Stage::Subject => Stage::Row,
                Stage::AfterDoses => {
                    if tape.per_row {
                        store_outputs(tape, &file, out, inputs.row);
                    }
                    for &(state, next) in tape.saved_states.iter().chain(&tape.states) {
                        file.copy(state, next);
                    }
                    inputs.row += inputs.repeats();
                    if inputs.row < rows { Stage::Row } else { Stage::Total }
                }
                Stage::Total => break,
            };
            match (stage, subjects) {
                (Stage::Row, Subjects::Many(panel)) => file.use_lanes(panel.span(inputs.row).len()),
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
        file.store(register, &mut out[row * tape.outputs.len() + index]);
    }
}

/// The value of the lanes, if all have the same.
#[inline(always)]
fn common_value(lanes: &[f64]) -> Option<f64> {
    let first = lanes.first()?.to_bits();
    let is_common = lanes.last()?.to_bits() == first
        && lanes.iter().fold(0, |differences, lane| differences | (lane.to_bits() ^ first)) == 0;
    is_common.then(|| lanes[0])
}

/// What instructions can load at one row.
struct Inputs<'a> {
    tape: &'a Tape,
    table: &'a Table,
    subjects: Subjects<'a>,
    variables: &'a Lanes,
    external: &'a Lanes,
    row: usize,
    /// The branches that no lane takes.
    untaken: Branches,
}

impl<'a> Inputs<'a> {
    /// How many rows the present one stands for. Counts and categories often repeat, and computing each
    /// only once more than halves the time of a fit to daily counts of seizures.
    #[inline(always)]
    fn repeats(&self) -> usize {
        match self.subjects {
            Subjects::One(subject) if self.tape.has_independent_rows() => {
                self.table.repeats[self.table.starts[subject] + self.row]
            }
            _ => 1,
        }
    }

    #[inline(always)]
    fn load_observed<S: Simd>(&self, file: &mut File<'a, S>) {
        match self.subjects {
            Subjects::One(subject) => {
                let observed = self.table.observed[self.table.starts[subject] + self.row];
                file.broadcast(COUNT, observed * self.repeats() as f64)
            }
            Subjects::Many(panel) => file.load(COUNT, &panel.observed[panel.span(self.row)]),
        }
    }

    #[inline(always)]
    fn execute<S: Simd>(&mut self, instruction: &Instruction, queue: &DoseQueue, file: &mut File<'a, S>) {
        let Self { tape, table, subjects, variables, external, row, untaken } = *self;
        match *instruction {
            Instruction::Constant(target, value) => file.broadcast(target, value),
            Instruction::Variable(target, index) => match common_value(&variables[index]) {
                // Whatever follows from such values alone is then computed once.
                Some(value) => file.broadcast(target, value),
                None => file.load(target, &variables[index]),
            },
            Instruction::External(target, slot) => {
                file.load(target, &external[row * tape.external.len() + slot])
            }
            Instruction::Column(target, index) => match subjects {
                Subjects::One(subject) => {
                    file.broadcast(target, table.columns[index][table.starts[subject] + row])
                }
                Subjects::Many(panel) => file.load(target, &panel.columns[index][panel.span(row)]),
            },
            Instruction::DoseColumn(target, index) => {
                queue.load(file, target, |cursor| cursor.value(&table.doses.columns[index]));
            }
            Instruction::NewDose(target) => queue.load(file, target, |cursor| f64::from(cursor.is_new())),
            Instruction::Unary(target, op, x) => file.unary(target, op, x),
            Instruction::Binary(target, op, a, b) => file.binary(target, op, a, b),
            Instruction::Fused(target, fused, product) => file.fused(target, fused, product),
            Instruction::Select(target, operands, bit) => {
                file.select_among_taken(target, operands, bit, untaken)
            }
            Instruction::Test(bit, test) => self.untaken = file.test(test, bit, untaken),
            Instruction::Special(ref targets, function, arguments) => {
                file.special(targets, function, arguments)
            }
            Instruction::Accumulate(sum, product) => file.accumulate(sum, product, COUNT),
        }
    }
}
