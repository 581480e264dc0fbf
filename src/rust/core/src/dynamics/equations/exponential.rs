//! Linear equations of any size, by the exponential of their matrix. Inputs are one more state, which is
//! always 1.
//!
//! Its series is summed to rounding, and applied to the states. Where that would be more work, it is summed for a
//! small fraction of the matrix and then squared. Neither minds rates that coincide.
//!
//! In compartments no state lessens another. A shift of the diagonal then leaves no negative entry, so that
//! the terms cannot cancel and one series reaches far (uniformisation).

use super::products::{PACK, Pack, Pattern, Product};
use super::routines::Job;
use super::run::{Run, Workspace};
use crate::Result;
use crate::simd::vectorised;

/// A series is summed for a matrix of at most this norm: before squaring; when applied to the states; and
/// likewise if it has no negative entry.
const NORMS: [f64; 3] = [0.25, 3.0, 128.0];

/// It ends when a term falls below this.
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

pub struct Plan {
    /// The number of states, and of partials.
    states: usize,
    size: usize,
    own: Pattern,
    /// That of the exponential.
    full: Pattern,
    /// The matrix times the states and times its exponential; that times the states and times itself.
    by_states: Product,
    by_whole: Product,
    application: Product,
    square: Product,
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
            by_states: Product::new(run.board, [&states, &own, &states], is_zero),
            by_whole: Product::new(run.board, [&full, &own, &full], is_zero),
            application: Product::new(run.board, [&states, &full, &states], &[]),
            square: Product::new(run.board, [&full, &full, &full], &[]),
            states: one,
            size: partials.len(),
            own,
            full,
        }
    }
}

/// The series of the exponential of a `share` of a matrix, whose diagonal is raised by a `shift` meanwhile.
#[derive(Default)]
struct Series {
    share: f64,
    shift: Pack,
    length: usize,
}

/// For a matrix of this `norm`, to a sum of about `exp(growth)`.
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
    /// Multiplies `values` by it, by Horner's rule.
    #[inline(always)]
    fn apply(
        &self,
        values: &mut Vec<Pack>,
        (matrix, product): (&[Pack], &Product),
        [sum, next]: &mut [Vec<Pack>; 2],
    ) {
        let fading = Pack::from_fn(|lane| (-self.share * self.shift.0[lane]).exp());
        values.iter_mut().for_each(|own| *own = Pack::from_fn(|lane| own.0[lane] * fading.0[lane]));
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
        self.known.iter_mut().for_each(|own| own[0].clear());
        self.matrix.clear();
    }

    /// Each lane's largest sum over a column, once the diagonal is raised by a `shift`.
    #[inline(always)]
    fn norms(&mut self, plan: &Plan, shift: &Pack) -> Pack {
        let sums = &mut self.buffers[0];
        sums.clear();
        sums.resize(plan.states + 1, *shift);
        for (values, &(to, from)) in self.matrix.iter().step_by(plan.size).zip(&plan.own) {
            let raised = if to == from { *shift } else { Pack::default() };
            let sum = &mut sums[from];
            (0..PACK).for_each(|k| sum.0[k] += (values.0[k] + raised.0[k]).abs() - raised.0[k]);
        }
        let larger = |most: Pack, own: &Pack| {
            Pack::from_fn(|k| if own.0[k] > most.0[k] { own.0[k] } else { most.0[k] })
        };
        sums[..plan.states].iter().fold(*shift, larger)
    }

    /// What raises each lane's diagonal to zero, unless some other entry is negative.
    #[inline(always)]
    fn shift(&self, plan: &Plan) -> Option<Pack> {
        let mut deepest = [Pack::default(); 2];
        let entries = self.matrix.iter().step_by(plan.size).zip(&plan.own);
        for (values, &(to, from)) in entries.filter(|own| own.1.1 < plan.states) {
            let own = &mut deepest[usize::from(to == from)];
            *own = Pack::from_fn(|k| if -values.0[k] > own.0[k] { -values.0[k] } else { own.0[k] });
        }
        (deepest[0].most() == 0.0).then_some(deepest[1])
    }

    /// Each lane halves and squares as often as it needs, since each time doubles its rounding error.
    #[inline(always)]
    fn square(&mut self, plan: &Plan, norms: &Pack, pack: usize) {
        let [known, whole] = &mut self.known[pack];
        known.clone_from(&self.matrix);
        let counts = norms.0.map(|norm| if norm < LARGEST_NORM { halvings(norm) } else { 0 });
        let shares = Pack::from_fn(|k| {
            if norms.0[k] < LARGEST_NORM { ((1u64 << counts[k]) as f64).recip() } else { f64::NAN }
        });
        self.matrix.iter_mut().for_each(|own| *own = Pack::from_fn(|k| own.0[k] * shares.0[k]));
        whole.clear();
        whole.resize(plan.full.len() * plan.size, Pack::default());
        for (own, &(to, from)) in whole.iter_mut().step_by(plan.size).zip(&plan.full) {
            *own = Pack([f64::from(to == from); PACK]);
        }
        let series = Series { share: 1.0, length: series_length(NORMS[0], 0.0), ..Series::default() };
        series.apply(whole, (&self.matrix, &plan.by_whole), &mut self.buffers);
        let next = &mut self.buffers[0];
        for round in 0..counts.into_iter().max().unwrap_or(0) {
            plan.square.each(
                [whole, whole],
                #[inline(always)]
                |place, own| {
                    next[place] =
                        Pack::from_fn(|k| if round < counts[k] { own.0[k] } else { whole[place].0[k] })
                },
            );
            std::mem::swap(whole, next);
        }
    }

    #[inline(always)]
    fn advance(&mut self, plan: &Plan, pack: usize) {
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
                        series.apply(&mut self.states, (&self.matrix, &plan.by_states), &mut self.buffers);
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
            |place, own| next[place] = own,
        );
        std::mem::swap(&mut self.states, next);
    }
}

impl Run<'_> {
    pub fn exponentiate(&mut self) -> Result<()> {
        let is_zero = &self.compute(Job::Coefficients)?.is_zero;
        let plan = self.routines.plan.get_or_init(|| Plan::new(self, is_zero));
        let (Workspace { bench, exponential: own, is_moving, .. }, board) = (&mut *self.work, self.board);
        let places = || board.components.iter().map(|own| own.state * plan.size + own.partial).enumerate();
        own.known.resize_with(own.known.len().max(is_moving.len().div_ceil(PACK)), Default::default);
        vectorised(
            #[inline(always)]
            || {
                for (pack, moving) in is_moving.chunks(PACK).enumerate().filter(|own| own.1.contains(&true)) {
                    let lanes = pack * PACK..pack * PACK + moving.len();
                    own.matrix.resize(bench.out.rows(), Pack::default());
                    for (row, entry) in own.matrix.iter_mut().enumerate().filter(|own| !is_zero[own.0]) {
                        *entry = Pack::load(&bench.out[row][lanes.clone()]);
                    }
                    own.states.clear();
                    own.states.resize((plan.states + 1) * plan.size, Pack::default());
                    own.states[plan.states * plan.size] = Pack([1.0; PACK]);
                    for (row, place) in places() {
                        own.states[place] = Pack::load(&bench.board[row][lanes.clone()]);
                    }
                    own.advance(plan, pack);
                    for (row, place) in places() {
                        bench.board[row][lanes.clone()].copy_from_slice(&own.states[place].0[..moving.len()]);
                    }
                }
            },
        );
        Ok(())
    }
}
