//! Linear equations of any size, by the matrix exponential. Inputs are one more state, which is always 1.
//!
//! The Taylor series is summed to rounding and applied to the states. Where that would be more work, scaling
//! and squaring is used (Moler and Van Loan 2003). Neither method fails when rates coincide.
//!
//! In compartmental systems no off-diagonal entry is negative. A shift of the diagonal then leaves no
//! negative entry at all, so the terms cannot cancel and one series covers a long time (uniformisation;
//! Jensen 1953).

use super::products::{Pattern, Product};
use super::routines::Job;
use super::run::{Run, Workspace};
use crate::Result;
use crate::simd::{PACK, Pack, vectorise};

/// The largest norms for which a series is summed: before squaring; when applied to the states; and when
/// applied to the states with no negative entry.
const NORMS: [f64; 3] = [0.25, 3.0, 128.0];

/// A series ends when a term falls below this.
const NEGLIGIBLE: f64 = 1e-15;

/// Beyond this norm, squaring would leave the slow states no digits.
const LARGEST_NORM: f64 = 1e13;

#[derive(Default)]
pub struct Exponential {
    /// For each pack of lanes, the matrix that was last squared and its exponential.
    known: Vec<[Vec<Pack>; 2]>,
    /// The matrix times the span.
    matrix: Vec<Pack>,
    states: Vec<Pack>,
    buffers: [Vec<Pack>; 2],
}

/// Where a linear system and its exponential are not zero, and the products that skip the zeros.
pub struct Sparsity {
    /// The number of states, and of partials.
    states: usize,
    size: usize,
    /// The non-zero entries of the matrix.
    pattern: Pattern,
    /// The non-zero entries of the exponential.
    full: Pattern,
    /// The matrix times the states, and times the exponential; the exponential times the states, and squared.
    by_states: Product,
    by_whole: Product,
    application: Product,
    square: Product,
}

impl Sparsity {
    fn new(run: &Run, is_zero: &[bool]) -> Self {
        let (sources, partials) = (&run.equations.structure.sources, &run.layout.partials);
        let one = sources.len();
        let pattern: Pattern = (0..one)
            .flat_map(|to| sources[to].iter().chain([&one]).map(move |&from| (to, from)).collect::<Vec<_>>())
            .collect();
        let mut reaches: Vec<Vec<bool>> =
            (0..=one).map(|to| (0..=one).map(|from| from == to).collect()).collect();
        pattern
            .iter()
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
            by_states: Product::new(run.layout, [&states, &pattern, &states], is_zero),
            by_whole: Product::new(run.layout, [&full, &pattern, &full], is_zero),
            application: Product::new(run.layout, [&states, &full, &states], &[]),
            square: Product::new(run.layout, [&full, &full, &full], &[]),
            states: one,
            size: partials.len(),
            pattern,
            full,
        }
    }
}

/// The series of `exp(share * matrix)`, summed as `exp(-share * shift) exp(share * (matrix + shift I))`.
#[derive(Default)]
struct Series {
    share: f64,
    shift: Pack,
    length: usize,
}

/// The terms needed for a matrix of this `norm`, where the sum is about `exp(growth)`.
fn series_length(norm: f64, growth: f64) -> usize {
    let (mut size, mut length) = ((-growth).exp(), 0.0);
    while length < growth || size > NEGLIGIBLE {
        length += 1.0;
        size *= norm / length;
    }
    // Derivatives and inputs each lag one term behind.
    length as usize + 1
}

impl Series {
    /// Multiplies `values` by the series, by Horner's rule.
    #[inline(always)]
    fn apply(
        &self,
        values: &mut Vec<Pack>,
        matrix: &[Pack],
        product: &Product,
        [sum, next]: &mut [Vec<Pack>; 2],
    ) {
        let fading = Pack::from_fn(|lane| (-self.share * self.shift.0[lane]).exp());
        values.iter_mut().for_each(|value| *value = Pack::from_fn(|lane| value.0[lane] * fading.0[lane]));
        sum.clone_from(values);
        next.clone_from(values);
        for k in (1..=self.length).rev() {
            let factor = self.share / k as f64;
            product.each(
                [matrix, sum],
                #[inline(always)]
                |place, moved| {
                    let (first, last) = (&values[place], &sum[place]);
                    next[place] = Pack::from_fn(|lane| {
                        first.0[lane] + factor * (moved.0[lane] + self.shift.0[lane] * last.0[lane])
                    });
                },
            );
            std::mem::swap(sum, next);
        }
        std::mem::swap(values, sum);
    }
}

fn halvings(norm: f64) -> usize {
    // The exponent's bits, of a number that is rounded up to a power of two.
    (((norm / NORMS[0]).to_bits() >> 52) as usize).saturating_sub(f64::MAX_EXP as usize - 2)
}

impl Exponential {
    pub fn forget(&mut self) {
        self.known.iter_mut().for_each(|entry| entry[0].clear());
        self.matrix.clear();
    }

    /// Each lane's 1-norm, once the diagonal is raised by `shift`.
    #[inline(always)]
    fn norms(&mut self, plan: &Sparsity, shift: &Pack) -> Pack {
        let sums = &mut self.buffers[0];
        sums.clear();
        sums.resize(plan.states + 1, *shift);
        for (values, &(to, from)) in self.matrix.iter().step_by(plan.size).zip(&plan.pattern) {
            let raised = if to == from { *shift } else { Pack::default() };
            let sum = &mut sums[from];
            (0..PACK).for_each(|k| sum.0[k] += (values.0[k] + raised.0[k]).abs() - raised.0[k]);
        }
        let larger = |most: Pack, sum: &Pack| {
            Pack::from_fn(|k| if sum.0[k] > most.0[k] { sum.0[k] } else { most.0[k] })
        };
        sums[..plan.states].iter().fold(*shift, larger)
    }

    /// The shift that makes each lane's diagonal non-negative; `None` if an off-diagonal entry is negative.
    #[inline(always)]
    fn shift(&self, plan: &Sparsity) -> Option<Pack> {
        let mut deepest = [Pack::default(); 2];
        let entries = self.matrix.iter().step_by(plan.size).zip(&plan.pattern);
        for (values, &(to, from)) in entries.filter(|&(_, &(_, from))| from < plan.states) {
            let depth = &mut deepest[usize::from(to == from)];
            *depth = Pack::from_fn(|k| if -values.0[k] > depth.0[k] { -values.0[k] } else { depth.0[k] });
        }
        (deepest[0].most() == 0.0).then_some(deepest[1])
    }

    /// Scaling and squaring. Each lane squares only as often as it needs, since each squaring doubles the
    /// rounding error.
    #[inline(always)]
    fn square(&mut self, plan: &Sparsity, norms: &Pack, pack: usize) {
        let [known, whole] = &mut self.known[pack];
        known.clone_from(&self.matrix);
        let counts = norms.0.map(|norm| if norm < LARGEST_NORM { halvings(norm) } else { 0 });
        let shares = Pack::from_fn(|k| {
            if norms.0[k] < LARGEST_NORM { ((1u64 << counts[k]) as f64).recip() } else { f64::NAN }
        });
        self.matrix.iter_mut().for_each(|entry| *entry = Pack::from_fn(|k| entry.0[k] * shares.0[k]));
        whole.clear();
        whole.resize(plan.full.len() * plan.size, Pack::default());
        for (entry, &(to, from)) in whole.iter_mut().step_by(plan.size).zip(&plan.full) {
            *entry = Pack([f64::from(to == from); PACK]);
        }
        let series = Series { share: 1.0, length: series_length(NORMS[0], 0.0), ..Series::default() };
        series.apply(whole, &self.matrix, &plan.by_whole, &mut self.buffers);
        let next = &mut self.buffers[0];
        for round in 0..counts.into_iter().max().unwrap_or(0) {
            plan.square.each(
                [whole, whole],
                #[inline(always)]
                |place, squared| {
                    next[place] =
                        Pack::from_fn(|k| if round < counts[k] { squared.0[k] } else { whole[place].0[k] })
                },
            );
            std::mem::swap(whole, next);
        }
    }

    #[inline(always)]
    fn advance(&mut self, plan: &Sparsity, pack: usize) {
        if self.matrix != self.known[pack][0] {
            let (norms, shift) = (self.norms(plan, &Pack::default()), self.shift(plan));
            let norm = shift.map_or(norms, |shift| self.norms(plan, &shift)).most();
            if norm < LARGEST_NORM {
                let pieces = (norm / NORMS[1 + usize::from(shift.is_some())]).ceil().max(1.0);
                let length = series_length(norm / pieces, shift.map_or(0.0, |_| norm / pieces));
                let by_squaring = series_length(NORMS[0], 0.0) * plan.by_whole.cost
                    + halvings(norms.most()) * plan.square.cost;
                if pieces * (length * plan.by_states.cost) as f64 <= by_squaring as f64 {
                    let series = Series { share: pieces.recip(), shift: shift.unwrap_or_default(), length };
                    for _ in 0..pieces as usize {
                        series.apply(&mut self.states, &self.matrix, &plan.by_states, &mut self.buffers);
                    }
                    return;
                }
            }
            self.square(plan, &norms, pack);
        }
        let next = &mut self.buffers[0];
        next.clone_from(&self.states);
        plan.application.each(
            [&self.known[pack][1], &self.states],
            #[inline(always)]
            |place, value| next[place] = value,
        );
        std::mem::swap(&mut self.states, next);
    }
}

impl Run<'_> {
    pub fn exponentiate(&mut self) -> Result<()> {
        let is_zero = &self.compute(Job::Coefficients)?.is_zero;
        let plan = self.routines.plan.get_or_init(|| Sparsity::new(self, is_zero));
        let (Workspace { memory, exponential, is_moving, .. }, layout) = (&mut *self.work, self.layout);
        let places = || layout.components.iter().map(|c| c.state * plan.size + c.partial).enumerate();
        exponential
            .known
            .resize_with(exponential.known.len().max(is_moving.len().div_ceil(PACK)), Default::default);
        vectorise!({
            for (pack, moving) in
                is_moving.chunks(PACK).enumerate().filter(|(_, moving)| moving.contains(&true))
            {
                let lanes = pack * PACK..pack * PACK + moving.len();
                exponential.matrix.resize(memory.out.rows(), Pack::default());
                for (row, entry) in
                    exponential.matrix.iter_mut().enumerate().filter(|&(row, _)| !is_zero[row])
                {
                    *entry = Pack::load(&memory.out[row][lanes.clone()]);
                }
                exponential.states.clear();
                exponential.states.resize((plan.states + 1) * plan.size, Pack::default());
                exponential.states[plan.states * plan.size] = Pack([1.0; PACK]);
                for (row, place) in places() {
                    exponential.states[place] = Pack::load(&memory.values[row][lanes.clone()]);
                }
                exponential.advance(plan, pack);
                for (row, place) in places() {
                    exponential.states[place].store(&mut memory.values[row][lanes.clone()]);
                }
            }
        });
        Ok(())
    }
}
