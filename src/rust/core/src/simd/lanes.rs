//! Several quantities for many lanes at once. A lane is one of the independent evaluations that run side by
//! side: a quadrature node, a Markov chain or a subject.

use crate::linalg::{Matrix, add_scaled};
use std::ops::{Index, IndexMut};

/// Rows are padded to a multiple of the widest vector.
pub const LANE_MULTIPLE: usize = 8;

#[inline]
pub fn padded(count: usize) -> usize {
    count.next_multiple_of(LANE_MULTIPLE)
}

/// One row per quantity and one column per lane; indexing gives a row.
#[derive(Debug, Clone, Default)]
pub struct Lanes {
    rows: usize,
    count: usize,
    values: Vec<f64>,
}

impl Lanes {
    pub fn zeros(rows: usize, count: usize) -> Self {
        Self { rows, count, values: vec![0.0; rows * count] }
    }

    /// Changes the shape and keeps the allocation. The contents become arbitrary.
    pub fn reshape(&mut self, rows: usize, count: usize) {
        (self.rows, self.count) = (rows, count);
        if self.values.len() < rows * count {
            self.values.resize(rows * count, 0.0);
        }
    }

    /// Changes the shape, and makes every value zero.
    pub fn clear(&mut self, rows: usize, count: usize) {
        self.reshape(rows, count);
        self.values[..rows * count].fill(0.0);
    }

    pub fn copy_from(&mut self, other: &Self) {
        self.reshape(other.rows, other.count);
        self.values[..other.rows * other.count].copy_from_slice(other.in_use());
    }

    /// Takes the values of `other`, which has `count` lanes or one that stands for them all.
    pub fn repeat(&mut self, other: &Self, count: usize) {
        self.reshape(other.rows, count);
        for row in 0..self.rows {
            match other[row] {
                [value] => self[row].fill(value),
                _ => self[row].copy_from_slice(&other[row]),
            }
        }
    }

    fn in_use(&self) -> &[f64] {
        &self.values[..self.rows * self.count]
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn lane(&self, lane: usize) -> Vec<f64> {
        (0..self.rows).map(|row| self[row][lane]).collect()
    }

    /// Appends the values to `columns`, lane after lane.
    pub fn append_to(&self, columns: &mut Vec<f64>) {
        let first = columns.len();
        columns.resize(first + self.rows * self.count, 0.0);
        for row in 0..self.rows {
            let targets = columns[first + row..].iter_mut().step_by(self.rows);
            targets.zip(&self[row]).for_each(|(target, value)| *target = *value);
        }
    }

    /// These lanes alone.
    pub fn select(&self, lanes: &[usize]) -> Self {
        let values = (0..self.rows).flat_map(|row| lanes.iter().map(move |&lane| self[row][lane])).collect();
        Self { rows: self.rows, count: lanes.len(), values }
    }

    /// A row for each column of `weights`: the sum of these rows, so weighted.
    pub fn combined(&self, weights: &Matrix) -> Self {
        let mut combined = Self::zeros(weights.columns(), self.count);
        for (row, source) in
            (0..weights.columns()).flat_map(|row| (0..self.rows).map(move |source| (row, source)))
        {
            add_scaled(&mut combined[row], weights[(source, row)], &self[source]);
        }
        combined
    }

    /// Turns each lane's log-weights into probabilities, and writes the logarithms of the weights' sums.
    pub fn softmax(&mut self, log_sums: &mut Vec<f64>) {
        log_sums.clear();
        log_sums.resize(self.count, f64::MIN);
        log_sums.resize(2 * self.count, 0.0);
        let (largest, sums) = log_sums.split_at_mut(self.count);
        super::vectorise!({
            for row in 0..self.rows {
                for (most, &log) in largest.iter_mut().zip(&self[row]) {
                    *most = if log > *most { log } else { *most };
                }
            }
            for row in 0..self.rows {
                add_scaled(&mut self[row], -1.0, largest);
                super::exp_in_place(&mut self[row]);
                add_scaled(sums, 1.0, &self[row]);
            }
            for row in 0..self.rows {
                self[row].iter_mut().zip(&*sums).for_each(|(weight, sum)| *weight /= sum);
            }
            super::ln_in_place(sums);
            add_scaled(largest, 1.0, sums);
        });
        log_sums.truncate(self.count);
    }

    pub fn set_lane(&mut self, lane: usize, values: &[f64]) {
        for (row, &value) in values.iter().enumerate() {
            self[row][lane] = value;
        }
    }

    /// A row, and a function that gives any earlier one.
    #[inline(always)]
    pub fn after<'a>(&'a mut self, row: usize) -> (&'a mut [f64], impl Fn(usize) -> &'a [f64]) {
        let (count, (before, rest)) = (self.count, self.values.split_at_mut(row * self.count));
        let before = &*before;
        (&mut rest[..count], move |earlier: usize| &before[earlier * count..][..count])
    }

    /// A row and an earlier one.
    #[inline(always)]
    pub fn two_rows(&mut self, row: usize, earlier: usize) -> (&mut [f64], &mut [f64]) {
        let (before, rest) = self.values.split_at_mut(row * self.count);
        (&mut rest[..self.count], &mut before[earlier * self.count..][..self.count])
    }
}

impl PartialEq for Lanes {
    fn eq(&self, other: &Self) -> bool {
        self.count == other.count && self.in_use() == other.in_use()
    }
}

impl Index<usize> for Lanes {
    type Output = [f64];
    #[inline(always)]
    fn index(&self, row: usize) -> &[f64] {
        &self.values[row * self.count..][..self.count]
    }
}

impl IndexMut<usize> for Lanes {
    #[inline(always)]
    fn index_mut(&mut self, row: usize) -> &mut [f64] {
        &mut self.values[row * self.count..][..self.count]
    }
}
