//! Products of sparse matrices whose entries carry derivatives, for a few lanes at a time.

use super::layout::StateLayout;
use crate::simd::{PACK, Pack};

/// The entries of a matrix that may not be zero, as row and column. Each has a pack for every partial.
pub type Pattern = Vec<(usize, usize)>;

pub struct Product {
    /// Each pack of the result that may not be zero, with the packs of the two factors that make it up.
    sums: Vec<(usize, Vec<[usize; 2]>)>,
    pub cost: usize,
}

impl Product {
    /// Applies Leibniz's rule to each entry. Leaves out the derivatives that a row's state lacks, and the
    /// left factor's packs that `is_zero` flags.
    pub fn new(layout: &StateLayout, [product, left, right]: [&Pattern; 3], is_zero: &[bool]) -> Self {
        let size = layout.partials.len();
        let has = |state: usize, partial: usize| {
            layout
                .states
                .get(state)
                .map_or(partial == 0, |rows| rows.iter().any(|&(index, _)| index == partial))
        };
        let mut sums = Vec::new();
        for (target, &(row, column)) in product.iter().enumerate() {
            let partner = |(a, &(left_row, inner)): (usize, &(usize, usize))| {
                Some((a, inner, (left_row == row).then(|| right.binary_search(&(inner, column)).ok())??))
            };
            let pairs: Vec<_> = left.iter().enumerate().filter_map(partner).collect();
            for partial in (0..size).filter(|&partial| has(row, partial)) {
                let mut terms = Vec::new();
                for [i, j] in layout.splits(partial) {
                    let live = pairs
                        .iter()
                        .filter(|&&(a, inner, _)| has(inner, j) && is_zero.get(a * size + i) != Some(&true));
                    terms.extend(live.map(|&(a, _, b)| [a * size + i, b * size + j]));
                }
                sums.push((target * size + partial, terms));
            }
        }
        Self { cost: sums.iter().map(|(_, terms)| 2 + terms.len()).sum(), sums }
    }

    /// Hands each pack of the result to `put`, with its place.
    #[inline(always)]
    pub fn each(&self, [left, right]: [&[Pack]; 2], mut put: impl FnMut(usize, Pack)) {
        for (target, terms) in &self.sums {
            let mut sum = Pack::default();
            for &[a, b] in terms {
                let (a, b) = (&left[a], &right[b]);
                (0..PACK).for_each(|lane| sum.0[lane] += a.0[lane] * b.0[lane]);
            }
            put(*target, sum);
        }
    }
}
