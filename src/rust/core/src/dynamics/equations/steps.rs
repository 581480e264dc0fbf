//! Adaptive steps across a segment. Each lane's step length follows that lane's error estimate (Hairer,
//! Nørsett and Wanner 1993, section II.4). All lanes use the same method: the explicit one, until some lane's
//! steps are limited by stability rather than by accuracy.

use super::Cause;
use super::layout::StateLayout;
use super::methods::ORDER;
use super::routines::Job;
use super::run::{Run, Workspace};
use crate::Result;
use crate::expr::{RoutineMemory, Subjects};
use crate::simd::{Lanes, vectorise};

/// Errors are relative to each state, but to no less than this share of the largest value that any state has
/// had.
pub const FLOOR: f64 = 1e-10;

/// The scale of a lane whose states have all been zero so far.
const NO_SCALE: f64 = f64::MIN_POSITIVE / FLOOR;

/// A rejected step with a relative error below this still shows how large the states are about to be.
const ROUGHLY_RIGHT: f64 = 0.1;

/// A cumulative hazard is part of a log-likelihood, so below this size its error is judged in absolute terms.
const SMALL_ACCUMULATOR: f64 = 0.01;

/// First derivatives may err this many times as much as the states.
const DERIVATIVE_SLACK: f64 = 10.0;

/// The next step is this share of the longest that should pass, and within these multiples of the last.
const SAFETY: f64 = 0.85;
const LEAST_CHANGE: f64 = 0.1;
const MOST_CHANGE: f64 = 6.0;

/// A step is lengthened by up to this factor to reach the segment's end.
const MOST_EXTENSION: f64 = 1.1;

/// A lane fails when its step falls below this share of its position in the segment, plus this share of the
/// segment.
const SHORTEST: f64 = 1e-14;
const LEAST: f64 = 1e-50;

/// Lanes of different subjects pause when no more than this share of them are still stepping, so that the
/// others can take up their next segments.
const PAUSING_SHARE: f64 = 0.6;

/// Stiffness is judged after this many steps in a segment, and then at this interval.
const FIRST_REVIEW: usize = 4;
const REVIEW_INTERVAL: usize = 8;

/// The stiff method takes over if, for either pair, the step times the fastest rate exceeds the first number,
/// with more steps to go than the second. The explicit method returns below the lower threshold.
const STIFF_FROM: [(f64, f64); 2] = [(1.5, 8.0), (0.3, 300.0)];

/// Vectors have an entry for each lane.
#[derive(Default)]
pub struct Steps {
    /// The time that the next step should cover.
    pub next_time: Vec<f64>,
    /// The largest value that any state has had.
    scale: Vec<f64>,
    /// The position of the segment's end, and the time per unit of position.
    end: Vec<f64>,
    unit: Vec<f64>,
    /// The sum over the components of the squared ratio of error to tolerance.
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
        for values in [&mut self.next_time, &mut self.scale, &mut self.end, &mut self.unit, &mut self.error] {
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
        for (position, &lane) in lanes.iter().enumerate() {
            (self.next_time[position], self.scale[position], self.unit[position]) =
                (whole.next_time[lane], whole.scale[lane], whole.unit[lane]);
            self.end[position] = whole.end[lane];
        }
    }

    /// Copies what the steps have changed back to these `lanes` of `whole`.
    pub fn scatter(&self, whole: &mut Self, lanes: &[usize]) {
        (whole.is_stiff, whole.count) = (self.is_stiff, self.count);
        for (position, &lane) in lanes.iter().enumerate() {
            (whole.next_time[lane], whole.scale[lane]) = (self.next_time[position], self.scale[position]);
        }
    }

    pub fn restart(&mut self, lane: usize) {
        (self.next_time[lane], self.scale[lane]) = (f64::INFINITY, NO_SCALE);
    }

    /// Sets each lane's next step. Gives how many have one, and whether any is too short.
    #[inline(always)]
    fn plan(&self, layout: &StateLayout, memory: &mut RoutineMemory) -> (usize, bool) {
        let (steps, positions) = memory.values.two_rows(layout.step, layout.position);
        let (mut stepping, mut is_stuck) = (0, false);
        for ((((step, position), end), next_time), unit) in
            steps.iter_mut().zip(positions).zip(&self.end).zip(&self.next_time).zip(&self.unit)
        {
            let (rest, wanted) = (end - *position, next_time / unit);
            let even = if 2.0 * wanted > rest { 0.5 * rest } else { wanted };
            *step = if MOST_EXTENSION * wanted < rest { even } else { rest };
            stepping += usize::from(rest > 0.0);
            is_stuck |= (rest > 0.0) & (wanted <= SHORTEST * *position + LEAST * end);
        }
        (stepping, is_stuck)
    }

    #[inline(always)]
    fn measure_errors(
        &mut self,
        layout: &StateLayout,
        RoutineMemory { values: rows, out, .. }: &RoutineMemory,
        tolerance: f64,
    ) {
        self.error.fill(0.0);
        for (row, component) in layout.components[..layout.controlled[1]].iter().enumerate() {
            let is_value = row < layout.controlled[0];
            let allowed = if is_value { tolerance } else { DERIVATIVE_SLACK * tolerance };
            let least = if component.is_accumulator { SMALL_ACCUMULATOR } else { 0.0 };
            let sizes = rows[row].iter().zip(&out[row]).zip(&out[component.value]).zip(&self.scale);
            for ((sum, error), (((old, new), value), scale)) in
                self.error.iter_mut().zip(&out[layout.stepped + row]).zip(sizes)
            {
                let size = 0.5 * (old.abs() + if is_value { 0.0 } else { new.abs() } + value.abs())
                    + FLOOR * scale
                    + least;
                // Zero times an infinite value is NaN, which refuses the step.
                let square = (error / (allowed * size)).powi(2) + 0.0 * size;
                *sum += if is_value || square >= 0.0 { square } else { 0.0 };
            }
        }
    }

    /// Gives a scale to lanes that start from zero. Without one, an inflow that rises as a fractional power
    /// of time has the same relative error in every step, however short.
    fn estimate_scales(&mut self, layout: &StateLayout, out: &Lanes) {
        for (lane, scale) in self.scale.iter_mut().enumerate().filter(|(_, scale)| **scale == NO_SCALE) {
            let sizes =
                (0..layout.controlled[0]).map(|row| (out[row][lane].abs(), out[layout.stepped + row][lane]));
            let trusted =
                sizes.filter(|&(size, error)| size.is_finite() && error.abs() < ROUGHLY_RIGHT * size);
            *scale = trusted.fold(*scale, |most, (size, _)| most.max(size));
        }
    }

    /// Moves the lanes whose errors pass, and sets every lane's next step.
    #[inline(always)]
    fn accept_steps(
        &mut self,
        layout: &StateLayout,
        RoutineMemory { values: rows, out, .. }: &mut RoutineMemory,
        tolerance: f64,
    ) {
        let power = -0.5 / ORDER;
        let (steps, positions) = rows.two_rows(layout.step, layout.position);
        let lanes = steps
            .iter()
            .zip(positions)
            .zip(&self.end)
            .zip(&self.unit)
            .zip(&mut self.next_time)
            .zip(&mut self.error);
        for (((((&step, position), &end), unit), next_time), error) in lanes {
            let (passes, is_last) = ((*error <= 1.0) & (step > 0.0), step >= end - *position);
            let change = if *error < f64::MAX { SAFETY * rough_power(*error, power) } else { 0.0 };
            let change = change.clamp(LEAST_CHANGE, MOST_CHANGE);
            let next = step * unit * change;
            // A step that was cut short by the end says little of longer ones.
            let is_kept = (step <= 0.0)
                | (passes & (*unit == 0.0))
                | (passes & is_last & (next < *next_time) & (change >= MOST_CHANGE));
            *next_time = if is_kept { *next_time } else { next };
            *position = if passes & is_last {
                end
            } else if passes {
                *position + step
            } else {
                *position
            };
            *error = if passes { 0.0 } else { 1.0 };
        }
        for row in 0..layout.stepped {
            let noise = if row < layout.controlled[0] { -tolerance * FLOOR } else { 0.0 };
            for (((old, &new), &refused), scale) in
                rows[row].iter_mut().zip(&out[row]).zip(&self.error).zip(&self.scale)
            {
                // An amount that has decayed away must not end below zero by an error too small to matter.
                let new = if (*old >= 0.0) & (new < 0.0) & (new > noise * scale) { 0.0 } else { new };
                *old = if refused == 0.0 { new } else { *old };
            }
        }
    }
}

impl Run<'_> {
    pub fn step_across(&mut self) -> Result<()> {
        let (layout, tolerance) = (self.layout, self.request.solver_options.tolerance);
        let Workspace { memory, steps, is_moving, is_under_way, .. } = &mut *self.work;
        let (mut stepping, mut is_stuck) = vectorise!({
            let lanes = steps
                .end
                .iter_mut()
                .zip(&mut steps.unit)
                .zip(&memory.values[layout.span[0].1])
                .zip(&*is_moving);
            for (((end, unit), &span), &is_moving) in lanes {
                (*end, *unit) = if layout.is_timed() { (f64::from(is_moving), span) } else { (span, 1.0) };
            }
            for rows in &layout.states {
                for (scale, value) in steps.scale.iter_mut().zip(&memory.values[rows[0].1]) {
                    *scale = if value.abs() > *scale { value.abs() } else { *scale };
                }
            }
            for (position, &flag) in memory.values[layout.position].iter_mut().zip(&*is_under_way) {
                *position = if flag { *position } else { 0.0 };
            }
            steps.plan(layout, memory)
        });
        let few = if matches!(self.request.subjects, Subjects::One(_)) {
            0
        } else {
            (PAUSING_SHARE * stepping as f64) as usize
        };
        let has_empty_lanes = self.work.steps.scale.contains(&NO_SCALE);
        for count in 0.. {
            let is_exhausted = count == self.request.solver_options.most_steps;
            if is_stuck || is_exhausted {
                self.expand();
                stepping = self.give_up(is_exhausted);
            }
            if stepping <= few {
                break;
            }
            self.compact(stepping);
            if self.work.steps.count % REVIEW_INTERVAL == FIRST_REVIEW {
                self.review_method()?;
            }
            self.work.steps.count += 1;
            self.compute(if self.work.steps.is_stiff { Job::Stiff } else { Job::Explicit })?;
            let Workspace { memory, steps, .. } = &mut *self.work;
            if has_empty_lanes {
                steps.estimate_scales(layout, &memory.out);
            }
            (stepping, is_stuck) = vectorise!({
                steps.measure_errors(layout, memory, tolerance);
                steps.accept_steps(layout, memory, tolerance);
                steps.plan(layout, memory)
            });
        }
        self.expand();
        let Workspace { memory, steps, is_under_way, .. } = &mut *self.work;
        is_under_way.iter_mut().zip(&memory.values[layout.step]).for_each(|(flag, &step)| *flag = step > 0.0);
        steps.count *= usize::from(stepping > 0);
        Ok(())
    }

    /// Fails the lanes that are stuck or out of steps. Gives how many lanes are still stepping.
    fn give_up(&mut self, is_exhausted: bool) -> usize {
        for lane in 0..self.count() {
            let (rows, steps) = (&self.work.memory.values, &mut self.work.steps);
            let (position, unit) = (rows[self.layout.position][lane], steps.unit[lane]);
            if position < steps.end[lane]
                && (is_exhausted
                    || steps.next_time[lane] / unit <= SHORTEST * position + LEAST * steps.end[lane])
            {
                let time = rows[self.layout.clock[0].1][lane] + unit * position;
                steps.end[lane] = position;
                self.fail(lane, time, if is_exhausted { Cause::TooManySteps } else { Cause::Singular });
            }
        }
        self.work.steps.plan(self.layout, &mut self.work.memory).0
    }

    fn review_method(&mut self) -> Result<()> {
        self.request.monitor.check()?;
        self.compute(Job::Stiffness)?;
        let Workspace { memory: RoutineMemory { values: rows, out, .. }, steps, .. } = &mut *self.work;
        let is_stiff = |lane: usize| {
            let (step, rest) =
                (rows[self.layout.step][lane], steps.end[lane] - rows[self.layout.position][lane]);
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
