//! Steps across a stretch. Each lane has a length of its own, which follows its error. All take the same
//! method: the explicit one, until some lane's steps are held back by stability rather than by accuracy.

use super::Cause;
use super::board::Board;
use super::methods::ORDER;
use super::routines::Job;
use super::run::{Run, Workspace};
use crate::Result;
use crate::expr::{Bench, Subjects};
use crate::simd::{Lanes, vectorised};

/// Errors are relative to each state, but not to less than this share of the largest that any has been.
pub const FLOOR: f64 = 1e-10;

/// The peak of states that have all been zero so far.
const NO_PEAK: f64 = f64::MIN_POSITIVE / FLOOR;

/// A refused step that errs by less than this share still shows how large the states are about to be.
const ROUGHLY_RIGHT: f64 = 0.1;

/// A cumulative hazard is part of a log-likelihood, so below this its error is absolute.
const SMALL_TALLY: f64 = 0.01;

/// First derivatives may err this many times as much as the states.
const LENIENCE: f64 = 10.0;

/// The next step is this share of the longest that should pass, and within these multiples of the last.
const SAFETY: f64 = 0.85;
const CHANGE: (f64, f64) = (0.1, 6.0);

/// A step is stretched by up to this to reach the end.
const STRETCH: f64 = 1.1;

/// A lane is given up when its step falls below this share of the way that it has come in the stretch, or
/// at the start below this share of the whole.
const SHORTEST: f64 = 1e-14;
const LEAST: f64 = 1e-50;

/// Lanes of different subjects pause when no more than this share of them are still stepping, so that the
/// others can take up their next stretches.
const STRAGGLERS: f64 = 0.6;

/// Stiffness is judged after so many steps in a stretch, and then ever so often.
const REVIEW: (usize, usize) = (4, 8);

/// The stiff method takes over if the step times the fastest rate exceeds the first of a pair, with more
/// steps to go than the second. It hands back below the lowest.
const STIFF_FROM: [(f64, f64); 2] = [(1.5, 8.0), (0.3, 300.0)];

/// Vectors have an entry for each lane.
#[derive(Default)]
pub struct Steps {
    /// The time that the next step should cover.
    pub pace: Vec<f64>,
    /// The largest that any state has been.
    peak: Vec<f64>,
    /// Of the stretch: the position of its end, and the time for each unit of position.
    end: Vec<f64>,
    unit: Vec<f64>,
    /// The squares of the errors over those allowed, summed.
    error: Vec<f64>,
    is_stiff: bool,
    /// The steps since all lanes were last at rest.
    count: usize,
}

/// About `x^power`, by taking a number's bits for its logarithm. Steps need no better, and it vectorises.
#[inline(always)]
fn rough_power(x: f64, power: f32) -> f64 {
    let one = 1f32.to_bits() as f32;
    let bits = one + power * ((x as f32).to_bits() as i32 as f32 - one);
    // The sum's low bits are the whole number, less its last eight, which spares a slow conversion.
    let shifted = (bits / 256.0 + 8_388_608.0).to_bits();
    f32::from_bits(shifted << 8 & 0x7fff_ffff).into()
}

impl Steps {
    pub fn begin(&mut self, width: usize) {
        for values in [&mut self.pace, &mut self.peak, &mut self.end, &mut self.unit, &mut self.error] {
            values.resize(width, 0.0);
        }
        (self.is_stiff, self.count) = (false, 0);
    }

    pub fn end(&self, lane: usize) -> f64 {
        self.end[lane]
    }

    /// Takes over these `lanes` of `whole`.
    pub fn gather(&mut self, whole: &Self, lanes: &[usize]) {
        self.begin(lanes.len());
        (self.is_stiff, self.count) = (whole.is_stiff, whole.count);
        for (own, &lane) in lanes.iter().enumerate() {
            (self.pace[own], self.peak[own], self.unit[own]) =
                (whole.pace[lane], whole.peak[lane], whole.unit[lane]);
            self.end[own] = whole.end[lane];
        }
    }

    /// Hands back what steps change.
    pub fn scatter(&self, whole: &mut Self, lanes: &[usize]) {
        (whole.is_stiff, whole.count) = (self.is_stiff, self.count);
        for (own, &lane) in lanes.iter().enumerate() {
            (whole.pace[lane], whole.peak[lane]) = (self.pace[own], self.peak[own]);
        }
    }

    pub fn restart(&mut self, lane: usize) {
        (self.pace[lane], self.peak[lane]) = (f64::INFINITY, NO_PEAK);
    }

    /// Sets each lane's next step. Gives how many have one, and whether any is too short.
    #[inline(always)]
    fn plan(&self, board: &Board, bench: &mut Bench) -> (usize, bool) {
        let (steps, positions) = bench.board.two_rows(board.step, board.position);
        let (mut stepping, mut is_stuck) = (0, false);
        for ((((step, position), end), pace), unit) in
            steps.iter_mut().zip(positions).zip(&self.end).zip(&self.pace).zip(&self.unit)
        {
            let (rest, wanted) = (end - *position, pace / unit);
            let even = if 2.0 * wanted > rest { 0.5 * rest } else { wanted };
            *step = if STRETCH * wanted < rest { even } else { rest };
            stepping += usize::from(rest > 0.0);
            is_stuck |= (rest > 0.0) & (wanted <= SHORTEST * *position + LEAST * end);
        }
        (stepping, is_stuck)
    }

    #[inline(always)]
    fn judge(&mut self, board: &Board, Bench { board: rows, out, .. }: &Bench, tolerance: f64) {
        self.error.fill(0.0);
        for (row, component) in board.components[..board.controlled[1]].iter().enumerate() {
            let is_value = row < board.controlled[0];
            let allowed = if is_value { tolerance } else { LENIENCE * tolerance };
            let least = if component.is_tally { SMALL_TALLY } else { 0.0 };
            let sizes = rows[row].iter().zip(&out[row]).zip(&out[component.value]).zip(&self.peak);
            for ((sum, error), (((old, new), value), peak)) in
                self.error.iter_mut().zip(&out[board.stepped + row]).zip(sizes)
            {
                let size = 0.5 * (old.abs() + if is_value { 0.0 } else { new.abs() } + value.abs())
                    + FLOOR * peak
                    + least;
                // Zero times an infinite value is NaN, which refuses the step.
                let square = (error / (allowed * size)).powi(2) + 0.0 * size;
                *sum += if is_value || square >= 0.0 { square } else { 0.0 };
            }
        }
    }

    /// Gives lanes that start from nothing a size to judge by. Without one, an inflow that rises as a
    /// fractional power of time has the same relative error in every step, however short.
    fn foresee_peaks(&mut self, board: &Board, out: &Lanes) {
        for (lane, peak) in self.peak.iter_mut().enumerate().filter(|own| *own.1 == NO_PEAK) {
            let sizes =
                (0..board.controlled[0]).map(|row| (out[row][lane].abs(), out[board.stepped + row][lane]));
            let trusted =
                sizes.filter(|&(size, error)| size.is_finite() && error.abs() < ROUGHLY_RIGHT * size);
            *peak = trusted.fold(*peak, |most, own| most.max(own.0));
        }
    }

    /// Moves the lanes whose errors pass, and sets every lane's pace.
    #[inline(always)]
    fn conclude(&mut self, board: &Board, Bench { board: rows, out, .. }: &mut Bench, tolerance: f64) {
        let power = -0.5 / ORDER;
        let (steps, positions) = rows.two_rows(board.step, board.position);
        let lanes = steps
            .iter()
            .zip(positions)
            .zip(&self.end)
            .zip(&self.unit)
            .zip(&mut self.pace)
            .zip(&mut self.error);
        for (((((&step, position), &end), unit), pace), error) in lanes {
            let (passes, is_last) = ((*error <= 1.0) & (step > 0.0), step >= end - *position);
            let change = if *error < f64::MAX { SAFETY * rough_power(*error, power) } else { 0.0 };
            let change = if change < CHANGE.0 {
                CHANGE.0
            } else if change > CHANGE.1 {
                CHANGE.1
            } else {
                change
            };
            let next = step * unit * change;
            // A step that was cut short by the end says little of longer ones.
            let is_kept = (step <= 0.0)
                | (passes & (*unit == 0.0))
                | (passes & is_last & (next < *pace) & (change >= CHANGE.1));
            *pace = if is_kept { *pace } else { next };
            *position = if passes & is_last {
                end
            } else if passes {
                *position + step
            } else {
                *position
            };
            *error = if passes { 0.0 } else { 1.0 };
        }
        for row in 0..board.stepped {
            let noise = if row < board.controlled[0] { -tolerance * FLOOR } else { 0.0 };
            for (((own, &new), &refused), peak) in
                rows[row].iter_mut().zip(&out[row]).zip(&self.error).zip(&self.peak)
            {
                // An amount that has decayed away must not end below zero by an error too small to matter.
                let new = if (*own >= 0.0) & (new < 0.0) & (new > noise * peak) { 0.0 } else { new };
                *own = if refused == 0.0 { new } else { *own };
            }
        }
    }
}

impl Run<'_> {
    pub fn step_across(&mut self) -> Result<()> {
        let (board, tolerance) = (self.board, self.request.solver_options.tolerance);
        let Workspace { bench, steps, is_moving, is_under_way, .. } = &mut *self.work;
        let (mut stepping, mut is_stuck) = vectorised(
            #[inline(always)]
            || {
                let lanes = steps
                    .end
                    .iter_mut()
                    .zip(&mut steps.unit)
                    .zip(&bench.board[board.span[0].1])
                    .zip(&*is_moving);
                for (((end, unit), &span), &is_moving) in lanes {
                    (*end, *unit) = if board.is_timed() { (f64::from(is_moving), span) } else { (span, 1.0) };
                }
                for rows in &board.states {
                    for (peak, value) in steps.peak.iter_mut().zip(&bench.board[rows[0].1]) {
                        *peak = if value.abs() > *peak { value.abs() } else { *peak };
                    }
                }
                for (position, &flag) in bench.board[board.position].iter_mut().zip(&*is_under_way) {
                    *position = if flag { *position } else { 0.0 };
                }
                steps.plan(board, bench)
            },
        );
        let few = if matches!(self.request.subjects, Subjects::One(_)) {
            0
        } else {
            (STRAGGLERS * stepping as f64) as usize
        };
        let has_empty_lanes = self.work.steps.peak.contains(&NO_PEAK);
        for count in 0.. {
            let is_exhausted = count == self.request.solver_options.most_steps;
            if is_stuck || is_exhausted {
                self.widen();
                stepping = self.give_up(is_exhausted);
            }
            if stepping <= few {
                break;
            }
            self.narrow_to(stepping);
            if self.work.steps.count % REVIEW.1 == REVIEW.0 {
                self.review_method()?;
            }
            self.work.steps.count += 1;
            self.compute(if self.work.steps.is_stiff { Job::Stiff } else { Job::Explicit })?;
            let Workspace { bench, steps, .. } = &mut *self.work;
            if has_empty_lanes {
                steps.foresee_peaks(board, &bench.out);
            }
            (stepping, is_stuck) = vectorised(
                #[inline(always)]
                || {
                    steps.judge(board, bench, tolerance);
                    steps.conclude(board, bench, tolerance);
                    steps.plan(board, bench)
                },
            );
        }
        self.widen();
        let Workspace { bench, steps, is_under_way, .. } = &mut *self.work;
        is_under_way.iter_mut().zip(&bench.board[board.step]).for_each(|(flag, &step)| *flag = step > 0.0);
        steps.count *= usize::from(stepping > 0);
        Ok(())
    }

    /// Gives how many lanes are still stepping.
    fn give_up(&mut self, is_exhausted: bool) -> usize {
        for lane in 0..self.count() {
            let (rows, steps) = (&self.work.bench.board, &mut self.work.steps);
            let (position, unit) = (rows[self.board.position][lane], steps.unit[lane]);
            if position < steps.end[lane]
                && (is_exhausted || steps.pace[lane] / unit <= SHORTEST * position + LEAST * steps.end[lane])
            {
                let time = rows[self.board.clock[0].1][lane] + unit * position;
                steps.end[lane] = position;
                self.lose(lane, time, if is_exhausted { Cause::TooManySteps } else { Cause::Singular });
            }
        }
        self.work.steps.plan(self.board, &mut self.work.bench).0
    }

    fn review_method(&mut self) -> Result<()> {
        self.request.monitor.check()?;
        self.compute(Job::Stiffness)?;
        let Workspace { bench: Bench { board: rows, out, .. }, steps, .. } = &mut *self.work;
        let is_stiff = |lane: usize| {
            let (step, rest) =
                (rows[self.board.step][lane], steps.end[lane] - rows[self.board.position][lane]);
            let reach = step * out[0][lane];
            reach.is_finite()
                && STIFF_FROM
                    .iter()
                    .any(|&(least, to_go)| reach > least && (steps.is_stiff || rest > to_go * step))
        };
        steps.is_stiff = (0..out.count()).any(is_stiff);
        Ok(())
    }
}
