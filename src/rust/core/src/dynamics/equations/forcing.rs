//! Where an input that depends on time makes the solver stop: at its next switch, or sooner where a step
//! could pass over a pulse. Both are found by bisection with interval arithmetic, so no episode falls between
//! two trial points.

use super::pulses::PulseShape;
use super::writer::FORMAL_TIME;
use crate::Cause;
use crate::expr::{CurveBounds, Curves, Expr, Stretch, StretchMemory, Unary};

/// Times that differ by this share of one plus the time are not told apart.
pub const RESOLUTION: f64 = 1e-12;

/// The time of a switch is found to this share of the resolution, which is about a rounding error.
const ROOT_SHARE: f64 = 1e-3;

/// The most stretches that are examined for one switch.
const MOST_TRIALS: usize = 100_000;

fn resolution(time: f64) -> f64 {
    RESOLUTION * (1.0 + time.abs())
}

/// The inputs as functions of the time, on the branches that hold just after a segment's start.
#[derive(Default)]
pub struct Forcing {
    /// Functions that change their sign at a switch.
    switches: Curves,
    /// The argument of each of the `shapes`.
    arguments: Curves,
    shapes: Vec<PulseShape>,
}

#[derive(Debug, Clone, Copy)]
pub struct SolverStop {
    pub time: f64,
    /// `None` for a stop that only keeps the steps short.
    pub switch: Option<ZeroCrossing>,
}

/// Which function changes its sign, and its slope there.
#[derive(Debug, Clone, Copy)]
pub struct ZeroCrossing {
    pub function: usize,
    pub slope: f64,
}

#[derive(Default)]
pub struct ForcingMemory {
    stretch: StretchMemory,
    /// The sign of each switch's function at the segment's start.
    signs: Vec<f64>,
}

impl Forcing {
    /// Also gives the terms that do not depend on the time, whose values [`Forcing::next_stop`] takes.
    pub fn new<'g>(switches: &[Expr<'g>], slopes: &[Expr<'g>]) -> (Self, Vec<Expr<'g>>) {
        let (shapes, arguments) = super::pulses::shapes(slopes);
        let (switches, first) = Curves::new(switches, FORMAL_TIME);
        let (arguments, second) = Curves::new(&arguments, FORMAL_TIME);
        (Self { switches, arguments, shapes }, [first, second].concat())
    }

    pub fn never_stops(&self) -> bool {
        self.switches.count() + self.shapes.len() == 0
    }

    /// The first stop in a segment, if there is one. `constant` gives each of the constant terms. The segment
    /// `goes_on` if it starts at a stop that was no switch.
    pub fn next_stop(
        &self,
        [start, end]: [f64; 2],
        goes_on: bool,
        constant: impl Fn(usize) -> f64,
        memory: &mut ForcingMemory,
    ) -> Result<Option<SolverStop>, Cause> {
        let soon = start + resolution(start);
        let mut stop = None;
        if self.switches.count() > 0 {
            let stretch = Stretch::new(&self.switches, (0..).map(&constant), &mut memory.stretch);
            memory.signs.resize(self.switches.count(), 0.0);
            // The next segment will look no nearer than the resolution, so this one looks that much further.
            let found =
                SwitchSearch { stretch, signs: &mut memory.signs }.first(soon, end + resolution(end))?;
            stop = found.map(|stop| SolverStop { time: stop.time.min(end), ..stop });
        }
        let end = stop.map_or(end, |stop| stop.time);
        // An input may be singular at the segment's very ends, unless the segment only goes on from the last.
        let (start, end) = (if goes_on { start } else { soon }, end - resolution(end));
        if self.shapes.is_empty() || end <= start {
            return Ok(stop);
        }
        let constants = (self.switches.constant_count()..).map(&constant);
        let time =
            self.resolved_until(Stretch::new(&self.arguments, constants, &mut memory.stretch), start, end)?;
        Ok(if time < end { Some(SolverStop { time, switch: None }) } else { stop })
    }

    /// Halves a stretch until a step across it would miss nothing.
    fn resolved_until(&self, mut stretch: Stretch, start: f64, mut end: f64) -> Result<f64, Cause> {
        stretch.start_at(start);
        loop {
            stretch.end_at(end);
            let shapes = self.shapes.iter().enumerate().map(|(index, shape)| (shape, stretch.bounds(index)));
            let mut unresolved = shapes.filter(|(shape, argument)| !shape.is_resolved(argument));
            if end - start <= resolution(start) {
                let may_hide_pulse = unresolved.any(|(shape, argument)| shape.may_turn(&argument));
                return if may_hide_pulse { Err(Cause::Unresolved) } else { Ok(end) };
            }
            if unresolved.next().is_none() {
                return Ok(end);
            }
            end = 0.5 * (start + end);
        }
    }
}

struct SwitchSearch<'a> {
    stretch: Stretch<'a>,
    signs: &'a mut [f64],
}

/// Whether a function has left its `sign`. Touching zero is no switch.
fn has_switched(sign: f64, value: f64) -> bool {
    if sign == 0.0 { value.abs() > 0.0 } else { sign * value < 0.0 }
}

/// Whether a function's value at a stretch's end tells if it has switched within the stretch.
fn is_told_by_end(sign: f64, function: &CurveBounds) -> bool {
    let keeps_sign = match sign {
        0.0 => function.end_values[1] == 0.0,
        1.0 => function.values.low >= 0.0,
        -1.0 => function.values.high <= 0.0,
        _ => true,
    };
    keeps_sign || function.is_monotone() || function.end_values.iter().all(|value| value.is_nan())
}

impl SwitchSearch<'_> {
    /// Goes from `start` to `last` by stretches in which each function switches at most once.
    fn first(mut self, mut start: f64, last: f64) -> Result<Option<SolverStop>, Cause> {
        self.stretch.start_at(start);
        for (function, sign) in self.signs.iter_mut().enumerate() {
            *sign = Unary::Sign.apply(self.stretch.bounds(function).end_values[0]);
        }
        let mut length = f64::INFINITY;
        for _ in 0..MOST_TRIALS {
            let mut end = last.min(start + length);
            self.stretch.end_at(end);
            let mut functions = self.signs.iter().enumerate();
            let is_clear = functions.all(|(index, &sign)| is_told_by_end(sign, &self.stretch.bounds(index)));
            if !is_clear && end - start > resolution(start) {
                length = 0.5 * (end - start);
                continue;
            }
            let mut first = None;
            for function in 0..self.signs.len() {
                if has_switched(self.signs[function], self.stretch.bounds(function).end_values[1]) {
                    let stop = self.root(function, start, end);
                    end = stop.time;
                    first = Some(stop);
                }
            }
            if first.is_some() || end == last {
                return Ok(first);
            }
            (start, length) = (end, 2.0 * length);
            self.stretch.start_at(start);
        }
        Err(Cause::Unresolved)
    }

    /// Newton's method within a bracket, with bisection where it is slow. The stretch is left with the
    /// functions' values at the root as those at its end.
    fn root(&mut self, function: usize, mut low: f64, mut high: f64) -> SolverStop {
        let (sign, CurveBounds { end_values: [_, mut value], end_slopes: [_, mut slope], .. }) =
            (self.signs[function], self.stretch.bounds(function));
        let (mut time, mut last_step) = (high, f64::INFINITY);
        while (value != 0.0 || sign == 0.0) && last_step > ROOT_SHARE * resolution(time) {
            let newton = time - value / slope;
            let is_useful = sign != 0.0 && (low..=high).contains(&newton) && slope.is_finite();
            let next = if is_useful && (newton - time).abs() <= 0.5 * last_step {
                newton
            } else {
                0.5 * (low + high)
            };
            (time, last_step) = (next, (next - time).abs());
            [value, slope] = self.stretch.probe(function, time);
            *(if has_switched(sign, value) { &mut high } else { &mut low }) = time;
        }
        SolverStop { time, switch: Some(ZeroCrossing { function, slope }) }
    }
}
