//! Which doses a row must still visit.
//!
//! A dose is visited from the row after its record until it has wholly entered the body, which with
//! a lag or an infusion depends on the parameters. From then on the states carry it, so the cost is
//! linear in the number of records.

use super::Subjects;
use super::arithmetic::File;
use crate::expr::table::Table;
use crate::expr::tape::Register;
use crate::simd::padded;
use pulp::Simd;
use std::cell::Cell;

/// Positions in the table's doses.
#[derive(Debug, Clone, Copy, Default)]
pub struct Cursor {
    first_unfinished: usize,
    current: usize,
    first_new: usize,
    end: usize,
}

impl Cursor {
    fn is_pending(&self) -> bool {
        self.current < self.end
    }

    pub fn is_new(&self) -> bool {
        self.current >= self.first_new
    }

    pub fn value(&self, column: &[f64]) -> f64 {
        if self.is_pending() { column[self.current] } else { 0.0 }
    }
}

/// One cursor per lane, or one for all when they share a subject.
#[derive(Debug, Default)]
pub struct DoseQueue {
    cursors: Vec<Cursor>,
    shared: bool,
    pending: Vec<f64>,
}

impl DoseQueue {
    pub fn restart(&mut self, subjects: Subjects) {
        self.cursors.clear();
        self.shared = matches!(subjects, Subjects::One(_));
    }

    pub fn begin_row(&mut self, table: &Table, subjects: Subjects, row: usize) {
        let count = match subjects {
            Subjects::One(_) => 1,
            Subjects::Many(panel) => panel.subjects.len(),
        };
        self.cursors.resize(count, Cursor::default());
        self.pending.resize(padded(count), 0.0);
        for (lane, cursor) in self.cursors.iter_mut().enumerate() {
            if let Some(row) = table.rows(subjects.of_lane(lane)).nth(row) {
                let given = &table.doses.given[row];
                let first = cursor.first_unfinished.max(given.start);
                *cursor =
                    Cursor { first_unfinished: first, current: first, first_new: cursor.end, end: given.end };
            }
            self.pending[lane] = f64::from(cursor.is_pending());
        }
    }

    /// Moves on to each lane's next dose. `finished` is not zero where the current one is over.
    pub fn advance(&mut self, finished: &[Cell<f64>]) {
        for (lane, cursor) in self.cursors.iter_mut().enumerate().filter(|(_, cursor)| cursor.is_pending()) {
            let lanes = if self.shared { finished } else { &finished[lane..=lane] };
            if cursor.current == cursor.first_unfinished && lanes.iter().all(|flag| flag.get() != 0.0) {
                cursor.first_unfinished += 1;
            }
            cursor.current += 1;
            self.pending[lane] = f64::from(cursor.is_pending());
        }
    }

    #[inline]
    pub fn is_pending(&self) -> bool {
        self.cursors.iter().any(Cursor::is_pending)
    }

    pub fn pending_lanes(&self) -> &[f64] {
        &self.pending
    }

    #[inline(always)]
    pub fn load<S: Simd>(&self, file: &File<S>, target: Register, value: impl Fn(&Cursor) -> f64) {
        if self.shared {
            file.fill(target, value(&self.cursors[0]));
        } else {
            for (cell, cursor) in file.scalars(target).iter().zip(&self.cursors) {
                cell.set(value(cursor));
            }
        }
    }
}
