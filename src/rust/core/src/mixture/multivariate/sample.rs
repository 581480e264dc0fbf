//! A multivariate mixture's data: rows grouped by which of their cells were observed.

use crate::runtime::Seed;
use crate::simd::{Lanes, WIDTH};
use crate::{Error, Result};
use rand::RngExt;
use std::collections::BTreeMap;

/// Rows given to a thread at once, enough to repay handing them over.
pub const TASK_ROWS: usize = 16 * WIDTH;

/// Rows taken at once, few enough to stay in cache.
#[derive(Debug, Clone)]
pub struct Block {
    /// The rows' positions in the data.
    pub rows: Vec<usize>,
    /// A row per observed column, and a lane per row of the data.
    pub values: Lanes,
    pub weights: Vec<f64>,
}

/// Up to [`TASK_ROWS`] rows in which the same columns were observed.
#[derive(Debug, Clone)]
pub struct Pattern {
    pub observed: Vec<usize>,
    pub blocks: Vec<Block>,
}

#[derive(Debug, Clone)]
pub struct Sample {
    pub(super) patterns: Vec<Pattern>,
    pub(super) rows: usize,
    pub(super) total: f64,
    /// Each column's, over its observed cells.
    pub(super) means: Vec<f64>,
    pub(super) variances: Vec<f64>,
    /// How many rows of the data one row stands for, in a subsample.
    pub(super) thinning: f64,
}

/// A row of the data, with NaN in its missing cells.
#[derive(Debug, Clone)]
pub struct Row {
    pub values: Vec<f64>,
    pub weight: f64,
}

impl Sample {
    /// `cells` holds one column after another, with NaN where missing. Rows with no weight are left out.
    pub fn new(cells: &[f64], dimension: usize, weights: Option<&[f64]>) -> Result<Self> {
        let count = cells.len() / dimension.max(1);
        if count * dimension != cells.len() || weights.is_some_and(|weights| weights.len() != count) {
            return Err(Error::Model("The model and its data do not match.".into()));
        }
        let cell = |row: usize, column: usize| cells[column * count + row];
        Ok(Self::from_fn(count, dimension, cell, |row| weights.map_or(1.0, |weights| weights[row])))
    }

    pub(super) fn from_fn(
        count: usize,
        dimension: usize,
        cell: impl Fn(usize, usize) -> f64,
        weight: impl Fn(usize) -> f64,
    ) -> Self {
        let (mut complete, mut by_columns) = (Vec::new(), BTreeMap::<Vec<usize>, Vec<usize>>::new());
        for row in (0..count).filter(|&row| weight(row) > 0.0) {
            let observed = (0..dimension).filter(|&column| !cell(row, column).is_nan());
            if observed.clone().count() == dimension {
                complete.push(row);
            } else {
                by_columns.entry(observed.collect()).or_default().push(row);
            }
        }
        by_columns.insert((0..dimension).collect(), complete);
        let mut patterns = Vec::new();
        for (observed, rows) in &by_columns {
            let block = |rows: &[usize]| {
                let mut values = Lanes::zeros(observed.len(), rows.len());
                for (place, &column) in observed.iter().enumerate() {
                    values[place].iter_mut().zip(rows).for_each(|(value, &row)| *value = cell(row, column));
                }
                Block { rows: rows.to_vec(), values, weights: rows.iter().map(|&row| weight(row)).collect() }
            };
            patterns.extend(rows.chunks(TASK_ROWS).map(|rows| Pattern {
                observed: observed.clone(),
                blocks: rows.chunks(WIDTH).map(block).collect(),
            }));
        }
        let blocks = || patterns.iter().flat_map(|pattern| &pattern.blocks);
        let means = column_means(&patterns, dimension, |_, value| value);
        Self {
            rows: blocks().map(|block| block.rows.len()).sum(),
            total: blocks().flat_map(|block| &block.weights).sum(),
            variances: column_means(&patterns, dimension, |column, value| (value - means[column]).powi(2)),
            means,
            patterns,
            thinning: 1.0,
        }
    }

    /// The rows to which `reweigh` gives a weight, as a function of the row's weight and its squared
    /// standardised distance from the centre. The rows are sorted, so that the order of the data does not
    /// matter.
    pub(super) fn listed(&self, mut reweigh: impl FnMut(f64, f64) -> Option<f64>) -> Vec<Row> {
        let mut rows = Vec::new();
        for Pattern { observed, blocks } in &self.patterns {
            for (block, lane) in
                blocks.iter().flat_map(|block| (0..block.rows.len()).map(move |l| (block, l)))
            {
                let cells = || observed.iter().enumerate().map(|(place, &a)| (a, block.values[place][lane]));
                let distance = cells().map(|(a, x)| (x - self.means[a]).powi(2) / self.variances[a]).sum();
                if let Some(weight) = reweigh(block.weights[lane], distance) {
                    let mut values = vec![f64::NAN; self.means.len()];
                    cells().for_each(|(column, value)| values[column] = value);
                    rows.push(Row { values, weight });
                }
            }
        }
        rows.sort_by_cached_key(|row| row.values.iter().map(|x| x.to_bits()).collect::<Vec<_>>());
        rows
    }

    /// A weighted random subsample of about `size` rows; `None` if there are not many more. Distant rows are
    /// the likelier to be kept, so that a small and distant component shows.
    pub(super) fn coarse(&self, size: usize) -> Option<Self> {
        if self.rows <= 2 * size {
            return None;
        }
        let (mut rng, dimension) = (Seed(0).generator(), self.means.len());
        let rows = self.listed(|weight, distance| {
            let chance = size as f64 * weight / self.total * 0.5 * (1.0 + distance / dimension as f64);
            (rng.random::<f64>() < chance).then(|| weight / chance.min(1.0))
        });
        let coarse = Self::from_fn(rows.len(), dimension, |i, a| rows[i].values[a], |i| rows[i].weight);
        Some(Self {
            thinning: self.total / size as f64,
            means: self.means.clone(),
            variances: self.variances.clone(),
            ..coarse
        })
    }
}

/// Each column's mean of a function of the column and the value.
fn column_means(patterns: &[Pattern], dimension: usize, term: impl Fn(usize, f64) -> f64) -> Vec<f64> {
    let mut sums = vec![(0.0, 0.0); dimension];
    for Pattern { observed, blocks } in patterns {
        for (block, (place, &column)) in
            blocks.iter().flat_map(|block| observed.iter().enumerate().map(move |place| (block, place)))
        {
            let cells = block.values[place].iter().zip(&block.weights);
            sums[column] =
                cells.fold(sums[column], |(sum, total), (&x, w)| (sum + w * term(column, x), total + w));
        }
    }
    sums.into_iter().map(|(sum, total)| sum / total).collect()
}
