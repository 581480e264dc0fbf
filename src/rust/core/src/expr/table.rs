//! The data that expressions read.

use std::ops::Range;

/// Rows grouped by subject.
#[derive(Debug, Clone, Default)]
pub struct Table {
    /// Subject `i` has the rows from `starts[i]` up to `starts[i + 1]`; never none.
    pub starts: Vec<usize>,
    pub columns: Vec<Vec<f64>>,
    /// 1 for rows that count in sums, 0 for those that only move states on.
    pub observed: Vec<f64>,
    pub doses: Doses,
    /// For each row, how many consecutive rows of its subject, from this one on, are the same in every column. Only
    /// a table that is bound to tapes has these.
    pub repeats: Vec<usize>,
}

/// Doses, grouped by subject and in order of time. Empty for a model without dosing records.
#[derive(Debug, Clone, Default)]
pub struct Doses {
    pub columns: Vec<Vec<f64>>,
    /// For each row, the doses given since the last reset.
    pub given: Vec<Range<usize>>,
}

impl Table {
    pub fn subjects(&self) -> usize {
        self.starts.len().saturating_sub(1)
    }

    #[inline]
    pub fn rows(&self, subject: usize) -> Range<usize> {
        self.starts[subject]..self.starts[subject + 1]
    }

    pub(super) fn with_repeats(mut self) -> Self {
        self.repeats = vec![1; self.observed.len()];
        for subject in 0..self.subjects() {
            for row in self.rows(subject).skip(1).rev() {
                let is_repeated = |column: &Vec<f64>| column[row - 1].to_bits() == column[row].to_bits();
                if self.columns.iter().chain([&self.observed]).all(is_repeated) {
                    self.repeats[row - 1] += self.repeats[row];
                }
            }
        }
        self
    }
}
