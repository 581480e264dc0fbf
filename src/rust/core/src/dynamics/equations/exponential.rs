//! Linear equations of any size, by the exponential of their matrix. Inputs are one more state, which is
//! always 1.
//!
//! Its series is summed to rounding. Where the matrix is large, that is done for a small fraction of it, and
//! the result is either squared or applied to the states again and again, whichever is less work. Neither
//! minds rates that coincide.

use super::routines::Job;
use super::run::{Run, Workspace};
use crate::Result;
use crate::simd::{Lanes, vectorised};
use crate::special::Partial;

/// A series is summed for a matrix of at most this norm: before squaring, and when applied to the states.
const NORMS: [f64; 2] = [0.25, 3.0];

/// It ends when a term falls below this.
const NEGLIGIBLE: f64 = 1e-15;

/// Beyond this norm, squaring would leave the slow states no digits.
const LARGEST_NORM: f64 = 1e13;

/// The entries of a matrix that may not be zero, as row and column. Each has a row of lanes for every partial.
type Pattern = Vec<(usize, usize)>;

/// The rows of lanes of a product and of its two factors.
type Terms = Vec<[usize; 3]>;

#[derive(Default)]
pub struct Exponential {
    /// The matrix times the span, as it was last squared and as it is being summed.
    known: Lanes,
    scaled: Lanes,
    whole: Lanes,
    states: Lanes,
    buffers: [Lanes; 2],
    norms: Vec<f64>,
}

pub struct Plan {
    own: Pattern,
    /// That of the exponential.
    full: Pattern,
    /// The matrix times the states and times its exponential; that times the states and times itself.
    by_states: Terms,
    by_whole: Terms,
    application: Terms,
    square: Terms,
}

/// Leibniz's rule for each entry of a product. The left factor's rows that are zero are left out.
fn terms(partials: &[Partial], [product, left, right]: [&Pattern; 3], is_zero: &[bool]) -> Terms {
    let position = |partial: Partial| partials.binary_search(&partial).unwrap_or(0);
    let splits = |own: usize| match partials[own] {
        Partial::Value => vec![[0, 0]],
        Partial::First(_) => vec![[own, 0], [0, own]],
        Partial::Second(i, j) => {
            let [i, j] = [i, j].map(|index| position(Partial::First(index)));
            vec![[own, 0], [0, own], [i, j], [j, i]]
        }
    };
    let rule: Vec<[usize; 3]> =
        (0..partials.len()).flat_map(|own| splits(own).into_iter().map(move |[a, b]| [own, a, b])).collect();
    let (size, mut terms) = (partials.len(), Vec::new());
    for (a, &(row, inner)) in left.iter().enumerate() {
        for (b, &(_, column)) in right.iter().enumerate().filter(|(_, entry)| entry.0 == inner) {
            let Ok(target) = product.binary_search(&(row, column)) else { continue };
            let own = rule.iter().map(|own| [target * size + own[0], a * size + own[1], b * size + own[2]]);
            terms.extend(own.filter(|term| is_zero.get(term[1]) != Some(&true)));
        }
    }
    terms
}

impl Plan {
    fn new(run: &Run, is_zero: &[bool]) -> Self {
        let (sources, partials) = (&run.equations.structure.sources, &run.board.partials);
        let one = sources.len();
        let own: Pattern = (0..one)
            .flat_map(|to| sources[to].iter().chain([&one]).map(move |&from| (to, from)).collect::<Vec<_>>())
            .collect();
        let mut reaches: Vec<Vec<bool>> =
            (0..=one).map(|to| (0..=one).map(|from| from == to).collect()).collect();
        own.iter()
            .zip(is_zero.chunks(partials.len()))
            .for_each(|(&(to, from), zeros)| reaches[to][from] |= !zeros[0]);
        for (via, to) in (0..=one).flat_map(|via| (0..=one).map(move |to| (via, to))) {
            if reaches[to][via] {
                (0..=one).for_each(|from| reaches[to][from] |= reaches[via][from]);
            }
        }
        let full: Pattern = (0..=one)
            .flat_map(|to| (0..=one).map(move |from| (to, from)))
            .filter(|&(to, from)| reaches[to][from])
            .collect();
        let states: Pattern = (0..=one).map(|state| (state, 0)).collect();
        Self {
            by_states: terms(partials, [&states, &own, &states], is_zero),
            by_whole: terms(partials, [&full, &own, &full], is_zero),
            application: terms(partials, [&states, &full, &states], &[]),
            square: terms(partials, [&full, &full, &full], &[]),
            own,
            full,
        }
    }
}

/// Adds `factor` times a product.
#[inline(always)]
fn add_product(sum: &mut Lanes, factor: f64, [left, right]: [&Lanes; 2], terms: &Terms) {
    for &[target, a, b] in terms {
        sum[target].iter_mut().zip(&left[a]).zip(&right[b]).for_each(|((sum, a), b)| *sum += factor * a * b);
    }
}

fn series_length(norm: f64) -> usize {
    let sizes = (1..).scan(1.0, |size, k| {
        *size *= norm / f64::from(k);
        Some(*size)
    });
    // Derivatives and inputs each lag one term behind.
    2 + sizes.take_while(|&size| size > NEGLIGIBLE).count()
}

/// Multiplies `values` by the exponential of `share` of a `matrix` with this `norm`, by Horner's rule.
#[inline(always)]
fn apply_series(
    values: &mut Lanes,
    (matrix, share, norm): (&Lanes, f64, f64),
    terms: &Terms,
    [sum, next]: &mut [Lanes; 2],
) {
    sum.copy_from(values);
    for k in (1..=series_length(share * norm)).rev() {
        next.copy_from(values);
        add_product(next, share / k as f64, [matrix, sum], terms);
        std::mem::swap(sum, next);
    }
    std::mem::swap(values, sum);
}

fn halvings(norm: f64) -> usize {
    // The exponent's bits, of a number that is rounded up to a power of two.
    (((norm / NORMS[0]).to_bits() >> 52) as usize).saturating_sub(f64::MAX_EXP as usize - 2)
}

impl Exponential {
    pub fn forget(&mut self) {
        self.known.reshape(0, 0);
    }

    /// Each lane's largest sum over a column; NaN where that is too large.
    #[inline(always)]
    fn measure(&mut self, plan: &Plan, matrix: &Lanes, size: usize) -> f64 {
        let (sums, states) = (&mut self.buffers[0], self.states.rows() / size - 1);
        sums.reshape(states + 1, matrix.count());
        (0..=states).for_each(|row| sums[row].fill(0.0));
        for (entry, &(_, from)) in plan.own.iter().enumerate() {
            sums[from].iter_mut().zip(&matrix[entry * size]).for_each(|(sum, value)| *sum += value.abs());
        }
        self.norms.clear();
        self.norms.resize(matrix.count(), 0.0);
        for row in 0..states {
            self.norms
                .iter_mut()
                .zip(&sums[row])
                .for_each(|(norm, &sum)| *norm = if sum > *norm { sum } else { *norm });
        }
        self.norms.iter().fold(0.0, |most, &norm| if norm > most { norm } else { most })
    }

    /// Each lane halves and squares as often as it needs, since each time doubles its rounding error.
    #[inline(always)]
    fn square(&mut self, plan: &Plan, matrix: &Lanes, size: usize) {
        self.known.copy_from(matrix);
        self.scaled.copy_from(matrix);
        let counts: Vec<usize> =
            self.norms.iter().map(|&norm| if norm < LARGEST_NORM { halvings(norm) } else { 0 }).collect();
        for (norm, &count) in self.norms.iter_mut().zip(&counts) {
            *norm = if *norm < LARGEST_NORM { ((1u64 << count) as f64).recip() } else { f64::NAN };
        }
        for row in 0..matrix.rows() {
            self.scaled[row].iter_mut().zip(&self.norms).for_each(|(value, share)| *value *= share);
        }
        self.whole.reshape(plan.full.len() * size, matrix.count());
        for row in 0..self.whole.rows() {
            self.whole[row]
                .fill(f64::from(row % size == 0 && plan.full[row / size].0 == plan.full[row / size].1));
        }
        apply_series(&mut self.whole, (&self.scaled, 1.0, NORMS[0]), &plan.by_whole, &mut self.buffers);
        let next = &mut self.buffers[0];
        for round in 0..counts.iter().copied().max().unwrap_or(0) {
            next.clear(self.whole.rows(), matrix.count());
            add_product(next, 1.0, [&self.whole; 2], &plan.square);
            for row in 0..next.rows() {
                for ((own, &next), &count) in self.whole[row].iter_mut().zip(&next[row]).zip(&counts) {
                    *own = if round < count { next } else { *own };
                }
            }
        }
    }

    #[inline(always)]
    fn advance(&mut self, plan: &Plan, matrix: &Lanes, size: usize) {
        if *matrix != self.known {
            let norm = self.measure(plan, matrix, size);
            let pieces = (norm / NORMS[1]).ceil().max(1.0);
            let by_squaring =
                series_length(NORMS[0]) * plan.by_whole.len() + halvings(norm) * plan.square.len();
            if norm < LARGEST_NORM
                && pieces * (series_length(norm / pieces) * plan.by_states.len()) as f64 <= by_squaring as f64
            {
                for _ in 0..pieces as usize {
                    apply_series(
                        &mut self.states,
                        (matrix, pieces.recip(), norm),
                        &plan.by_states,
                        &mut self.buffers,
                    );
                }
                return;
            }
            self.square(plan, matrix, size);
        }
        let next = &mut self.buffers[0];
        next.clear(self.states.rows(), matrix.count());
        add_product(next, 1.0, [&self.whole, &self.states], &plan.application);
        std::mem::swap(&mut self.states, next);
    }
}

impl Run<'_> {
    pub fn exponentiate(&mut self) -> Result<()> {
        let is_zero = &self.compute(Job::Coefficients)?.is_zero;
        let plan = self.routines.plan.get_or_init(|| Plan::new(self, is_zero));
        let (Workspace { bench, exponential, .. }, board) = (&mut *self.work, self.board);
        let (size, one) = (board.partials.len(), board.states.len());
        let places = || board.components.iter().map(|own| own.state * size + own.partial).enumerate();
        exponential.states.clear((one + 1) * size, bench.board.count());
        exponential.states[one * size].fill(1.0);
        places().for_each(|(row, place)| exponential.states[place].copy_from_slice(&bench.board[row]));
        vectorised(
            #[inline(always)]
            || exponential.advance(plan, &bench.out, size),
        );
        places().for_each(|(row, place)| bench.board[row].copy_from_slice(&exponential.states[place]));
        Ok(())
    }
}
