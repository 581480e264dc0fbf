//! A table's columns transposed, so that lanes run across subjects.

use super::table::Table;
use crate::simd::padded;
use std::ops::Range;
use std::sync::OnceLock;

/// Row `r` of every lane's subject, side by side. Listing longer subjects first wastes fewest lanes.
#[derive(Debug, Clone)]
pub struct Panel {
    pub subjects: Vec<usize>,
    /// Row `r` fills `offsets[r]..offsets[r + 1]`, up to the last lane that has such a row.
    offsets: Vec<usize>,
    pub(super) columns: Vec<Vec<f64>>,
    pub(super) observed: Vec<f64>,
    /// The groups within these subjects, once they have been arranged.
    pub groups: OnceLock<Vec<Batch>>,
}

/// Nested groups of one level that are run together, each belonging to a lane of the level above.
#[derive(Debug, Clone)]
pub struct Batch {
    pub parents: Vec<usize>,
    pub groups: Vec<usize>,
    pub contents: Contents,
}

#[derive(Debug, Clone)]
pub enum Contents {
    /// Every lane has the same innermost group.
    One,
    Rows(Panel),
    Groups(Vec<Batch>),
}

impl Panel {
    pub fn new(table: &Table, subjects: Vec<usize>) -> Self {
        let mut widths = Vec::new();
        for (lane, &subject) in subjects.iter().enumerate().rev() {
            let rows = table.rows(subject).len();
            widths.resize(rows.max(widths.len()), padded(lane + 1));
        }
        let mut offsets = vec![0];
        let size = widths.iter().sum();
        let (mut sources, mut observed) = (Vec::with_capacity(size), Vec::with_capacity(size));
        for (row, &width) in widths.iter().enumerate() {
            for lane in 0..width {
                // Lanes with no such row repeat real data, which keeps their arithmetic ordinary.
                let rows = table.rows(subjects[lane.min(subjects.len() - 1)]);
                let source = rows.start + row.min(rows.len() - 1);
                sources.push(source);
                observed.push(if row < rows.len() { table.observed[source] } else { 0.0 });
            }
            offsets.push(sources.len());
        }
        let columns =
            table.columns.iter().map(|column| sources.iter().map(|&row| column[row]).collect()).collect();
        Self { subjects, offsets, columns, observed, groups: OnceLock::new() }
    }

    pub(super) fn rows(&self) -> usize {
        self.offsets.len() - 1
    }

    #[inline]
    pub(super) fn span(&self, row: usize) -> Range<usize> {
        self.offsets[row]..self.offsets[row + 1]
    }
}
