//! How much the spread of the subjects' scores varies by chance, from one study to the next.

use crate::linalg::Matrix;
use crate::runtime::Seed;
use rand::RngExt;

/// A bootstrap of `studies` studies. Each of the `columns` has a value for every subject of several simulated
/// copies of one study. Gives a row per bootstrapped study: the logarithm of each column's variance over its
/// variance in all the copies.
///
/// With few copies a subject's draws would hardly vary, so its neighbours in the study stand in for it too.
pub fn spread_ratios(columns: &[Vec<f64>], subjects: usize, studies: usize) -> Matrix {
    const CHOICES: usize = 50;
    let total = columns.first().map_or(0, Vec::len);
    let (copies, mut rng) = (total / subjects.max(1), Seed(0).generator());
    let mut ratios = Matrix::zeros(studies, columns.len());
    if copies == 0 || columns.iter().any(|column| column.len() != total) {
        return ratios;
    }
    let variance = |column: &[f64], rows: &[usize]| {
        let mean = rows.iter().map(|&row| column[row]).sum::<f64>() / rows.len() as f64;
        rows.iter().map(|&row| (column[row] - mean).powi(2)).sum::<f64>() / (rows.len() as f64 - 1.0)
    };
    let (all, neighbours) = (Vec::from_iter(0..total), CHOICES.div_ceil(copies));
    let usual: Vec<f64> = columns.iter().map(|column| variance(column, &all)).collect();
    for study in 0..studies {
        let draw = |subject: usize| {
            rng.random_range(0..copies) * subjects + (subject + rng.random_range(0..neighbours)) % subjects
        };
        let rows: Vec<usize> = (0..subjects).map(draw).collect();
        for (k, column) in columns.iter().enumerate() {
            ratios[(study, k)] = (variance(column, &rows) / usual[k]).ln();
        }
    }
    ratios
}
