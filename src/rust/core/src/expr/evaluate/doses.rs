//! Which doses a row must still visit.
//!
//! A dose is visited from the row after its record until it has wholly entered the body, which with
//! a lag or an infusion depends on the parameters. From then on the states carry it, so the cost is
//! linear in the number of records.

use super::RegisterFile;
use super::Subjects;
use super::file::File;
use crate::expr::table::Table;
use crate::expr::tape::Register;
use pulp::Simd;

/// Positions in the table's doses.
#[derive(Debug, Clone, Copy, Default)]
pub struct Cursor {
    first_unfinished: usize,
    current: usize,
    first_new: usize,
    end: usize,
}

impl Cursor {
    pub fn is_pending(&self) -> bool {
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
    finished: Vec<f64>,
}

impl DoseQueue {
    pub fn restart(&mut self, subjects: Subjects, width: usize) {
        self.cursors.clear();
        self.finished.resize(width, 0.0);
        self.shared = matches!(subjects, Subjects::One(_));
    }

    pub fn begin_row(&mut self, table: &Table, subjects: Subjects, row: usize) {
        let count = match subjects {
            Subjects::One(_) => 1,
            Subjects::Many(panel) => panel.subjects.len(),
        };
        self.cursors.resize(count, Cursor::default());
        for (lane, cursor) in self.cursors.iter_mut().enumerate() {
            if let Some(row) = table.rows(subjects.of_lane(lane)).nth(row) {
                let given = &table.doses.given[row];
                let first = cursor.first_unfinished.max(given.start);
                *cursor =
                    Cursor { first_unfinished: first, current: first, first_new: cursor.end, end: given.end };
            }
        }
    }

    /// Moves on to each lane's next dose. `finished` is not zero where the current one is over.
    pub fn advance<S: Simd>(&mut self, file: &File<S>, finished: Register) {
        file.store(finished, &mut self.finished);
        let finished = &self.finished[..];
        for (lane, cursor) in self.cursors.iter_mut().enumerate().filter(|(_, cursor)| cursor.is_pending()) {
            let lanes = if self.shared { finished } else { &finished[lane..=lane] };
            if cursor.current == cursor.first_unfinished && lanes.iter().all(|&flag| flag != 0.0) {
                cursor.first_unfinished += 1;
            }
            cursor.current += 1;
        }
    }

    #[inline]
    pub fn is_pending(&self) -> bool {
        self.cursors.iter().any(Cursor::is_pending)
    }

    #[inline(always)]
    pub fn load<S: Simd>(&self, file: &mut File<S>, target: Register, value: impl Fn(&Cursor) -> f64) {
        if self.shared {
            file.broadcast(target, value(&self.cursors[0]));
        } else {
            let lanes = file.lanes_mut(target);
            lanes.fill(0.0);
            lanes.iter_mut().zip(&self.cursors).for_each(|(lane, cursor)| *lane = value(cursor));
        }
    }
}
