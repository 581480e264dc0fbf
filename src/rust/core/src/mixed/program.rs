//! Running tapes on a problem's subjects.

use super::external::External;
use super::layout::Layout;
use super::likelihood::Likelihood;
use super::problem::Problem;
use crate::Result;
use crate::expr::{Compiler, Panel, Registers, Subjects, Table, Tape};
use crate::runtime::Monitor;
use crate::simd::{Lanes, WIDTH, padded};

/// What any tape of one model needs in order to run.
pub struct Program<'a> {
    pub problem: &'a Problem<'a>,
    pub layout: Layout,
    pub monitor: &'a Monitor,
    pub table: Table,
    external: Option<External<'a>>,
}

impl<'a> Program<'a> {
    /// Call this once `compiler` has compiled every tape.
    pub fn new<'g>(
        problem: &'a Problem<'a>,
        layout: Layout,
        monitor: &'a Monitor,
        likelihood: &Likelihood<'g>,
        mut compiler: Compiler<'g>,
    ) -> Self {
        let external = problem
            .external
            .map(|function| External::new(function, compiler.totals(&likelihood.transformed)));
        Self { problem, layout, monitor, table: compiler.finish(), external }
    }

    /// How many lanes to run at once. An external function gets many, since each call has a fixed cost.
    pub fn width(&self) -> usize {
        if self.external.is_some() { 2048 } else { WIDTH }
    }

    /// `subjects` in panels, each subject in `copies` neighbouring lanes.
    pub fn panels(&self, subjects: &[usize], copies: usize) -> Vec<Panel> {
        // An even number of equal panels, so that two threads can share even a small problem.
        let lanes = subjects.len() * copies;
        let is_split = self.external.is_none() && lanes > 128;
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

    pub fn run(
        &self,
        tape: &Tape,
        subjects: Subjects,
        variables: &Lanes,
        registers: &mut Registers,
        out: &mut Lanes,
    ) -> Result<()> {
        self.monitor.check()?;
        if let (Some(external), false) = (&self.external, tape.external.is_empty()) {
            external.supply(self, &tape.external, subjects, variables, registers)?;
        }
        tape.run(&self.table, subjects, variables, registers, out);
        Ok(())
    }

    /// Runs a per-row tape at each lane's `variables`, and visits each lane's rows with their outputs.
    pub fn for_each_row(
        &self,
        tape: &Tape,
        panel: &Panel,
        variables: &Lanes,
        mut visit: impl FnMut(usize, &[f64]) -> Result<()>,
    ) -> Result<()> {
        let mut out = Lanes::default();
        self.run(tape, Subjects::Many(panel), variables, &mut Registers::default(), &mut out)?;
        let mut values = vec![0.0; out.rows() / Subjects::Many(panel).rows(&self.table)];
        for (lane, &subject) in panel.subjects.iter().enumerate() {
            for (offset, row) in self.table.rows(subject).enumerate() {
                let first = offset * values.len();
                values.iter_mut().enumerate().for_each(|(k, value)| *value = out[first + k][lane]);
                visit(row, &values)?;
            }
        }
        Ok(())
    }
}
