//! A survey as plain rows of numbers, which a fit can keep.

use super::sketch::{Blob, Sketch};
use super::{Lesson, Proposal, Survey, points, thinning};
use crate::integrate::Mode;
use crate::linalg::{Matrix, triangle};
use crate::runtime::Seed;

impl Survey {
    /// What it has learnt.
    pub fn rows(&self) -> [Vec<f64>; 3] {
        let Lesson { sketch, drawn, efficiency, .. } = &self.lesson;
        let blob = |own: &Blob| [&[own.mass][..], &own.mean, &own.covariance.to_packed()].concat();
        let mode = |own: &Mode| [&[own.log_density][..], &own.location, own.factor.values()].concat();
        [
            vec![*drawn as f64, *efficiency, sketch.intricacy],
            sketch.blobs.iter().flat_map(blob).collect(),
            self.modes.iter().flat_map(mode).collect(),
        ]
    }

    /// From the next such rows, with points of its own for each seed.
    pub(in crate::integrate) fn read<'a>(
        rows: &mut impl Iterator<Item = &'a [f64]>,
        (dimension, level): (usize, u8),
        seeds: &[Seed],
    ) -> Option<Self> {
        let &[drawn, efficiency, intricacy] = rows.next()? else { return None };
        let first = 1 + dimension;
        let blob = |own: &[f64]| {
            Blob::new(own[0], own[1..first].to_vec(), Matrix::from_packed(dimension, &own[first..]))
        };
        let blobs =
            rows.next()?.chunks_exact(first + triangle(dimension)).map(blob).collect::<Option<_>>()?;
        let mode = |own: &[f64]| Mode {
            log_density: own[0],
            location: own[1..first].to_vec(),
            factor: Matrix::from_values(dimension, dimension, own[first..].to_vec()),
        };
        let modes = rows.next()?.chunks_exact(first + dimension * dimension).map(mode).collect();
        let sketch = Sketch { blobs, intricacy };
        Some(Self {
            proposal: Proposal::new(&sketch, points(dimension, level), thinning(level))?,
            seeds: seeds.to_vec(),
            lesson: Lesson { sketch, drawn: drawn as usize, efficiency, number: 0 },
            modes,
            expected_efficiency: efficiency,
        })
    }
}
