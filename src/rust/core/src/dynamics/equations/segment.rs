//! Crossing one segment: from where a lane stands to its next event, its row, or where an input stops it.

use super::Equations;
use super::forcing::{Forcing, SolverStop};
use super::routines::{BY_SEGMENT, Job};
use super::run::{Run, Workspace};
use crate::simd::vectorise;
use crate::{Cause, Result};

/// Inputs may stop a subject this many times as often as there may be steps in one segment.
const STOPS_PER_STEP: usize = 5;

/// The first step after a dose spans at most this many time constants of the fastest compartment in closed
/// form. Later steps grow by a bounded factor, so none passes over the compartments' whole rise and fall.
const FIRST_STEP: f64 = 4.0;

impl Run<'_> {
    /// Takes every lane across its segment, or some of the way. True if any segment ends short of its row.
    pub fn segment(&mut self) -> Result<bool> {
        let mut is_short = self.end_at_events();
        let Equations { description, structure, .. } = self.equations;
        if !(structure.forced.is_empty() && structure.switches.terms.is_empty()) {
            let forcing = &self.routines.get(Job::Forcing, description, structure)?.forcing;
            is_short |= !forcing.never_stops() && self.end_at_stops(forcing)?;
        }
        if self.measure() {
            self.cross()?;
        }
        let (Workspace { memory, end, is_under_way, .. }, clock) = (&mut *self.work, &self.layout.clock);
        vectorise!({
            for (index, &(_, row)) in clock.iter().enumerate() {
                for ((time, &end), &flag) in
                    memory.values[row].iter_mut().zip(&end[index]).zip(&*is_under_way)
                {
                    *time = if flag { *time } else { end };
                }
            }
        });
        if is_short {
            self.request.monitor.check()?;
            for lane in 0..self.count() {
                let Workspace { lanes, is_event, is_under_way, .. } = &mut *self.work;
                if !is_under_way[lane] {
                    lanes[lane].is_disturbed |= lanes[lane].is_at_switch();
                    if is_event[lane] {
                        self.settle(lane, true);
                    }
                }
            }
        }
        Ok(is_short)
    }

    /// Ends each segment at the lane's next event, or else at the row. True if any is at an event.
    fn end_at_events(&mut self) -> bool {
        let Workspace { target, due, end, is_event, .. } = &mut *self.work;
        vectorise!({
            for (((end, flag), &due), &target) in
                end[0].iter_mut().zip(is_event.iter_mut()).zip(&due[0]).zip(&*target)
            {
                (*end, *flag) = if due <= target { (due, true) } else { (target, false) };
            }
            for row in 1..end.rows() {
                for ((end, &due), &flag) in end[row].iter_mut().zip(&due[row]).zip(&*is_event) {
                    *end = if flag { due } else { 0.0 };
                }
            }
            is_event.iter().fold(false, |any, flag| any | flag)
        })
    }

    /// Finds the stop of each lane that begins a segment.
    fn find_stops(&mut self, forcing: &Forcing) -> Result<()> {
        self.invalidate(BY_SEGMENT);
        self.compute(Job::Forcing)?;
        // Most inputs are alike in many lanes, so the last search is kept: its lane, its segment and its
        // result.
        let mut last = None;
        for lane in 0..self.count() {
            let Workspace { memory, end, is_under_way, lanes, forcing: spare, .. } = &mut *self.work;
            let (segment, out) = ([memory.values[self.layout.clock[0].1][lane], end[0][lane]], &memory.out);
            if is_under_way[lane] {
                continue;
            }
            let goes_on = lanes[lane].stop.is_some_and(|stop| stop.switch.is_none());
            let is_alike = |other: usize| (0..out.rows()).all(|row| out[row][other] == out[row][lane]);
            let found = match last {
                _ if segment[0] >= segment[1] => Ok(None),
                Some((other, known, found)) if known == (segment, goes_on) && is_alike(other) => found,
                _ => {
                    self.request.monitor.check()?;
                    let found = forcing.next_stop(segment, goes_on, |row| out[row][lane], spare);
                    last = Some((lane, (segment, goes_on), found));
                    found
                }
            };
            let own = &mut lanes[lane];
            own.stop = found.unwrap_or(None);
            own.stops += usize::from(own.stop.is_some());
            if found.is_err() || own.stops > STOPS_PER_STEP * self.request.solver_options.most_steps {
                (own.stop, own.stops) = (None, 0);
                self.fail(lane, segment[0], Cause::Unresolved);
            }
        }
        Ok(())
    }

    /// Ends segments sooner where an input asks for it. True if any segment does.
    fn end_at_stops(&mut self, forcing: &Forcing) -> Result<bool> {
        self.find_stops(forcing)?;
        let (count, layout) = (self.count(), self.layout);
        let Workspace { memory, end, is_event, is_stop, lanes, .. } = &mut *self.work;
        let mut has_switches = false;
        for (lane, own) in lanes[..count].iter().enumerate() {
            is_stop[lane] = own.stop.is_some();
            let Some(SolverStop { time, switch }) = own.stop else { continue };
            (end[0][lane], is_event[lane]) = (time, false);
            (1..end.rows()).for_each(|row| end[row][lane] = 0.0);
            if let Some(crossing) = switch.filter(|_| layout.is_timed()) {
                for (row, value) in
                    layout.crossing.into_iter().zip([time, crossing.function as f64, crossing.slope])
                {
                    memory.values[row][lane] = value;
                }
                has_switches = true;
            }
        }
        if has_switches {
            self.compute(Job::Switch)?;
            let Workspace { memory, end, lanes, .. } = &mut *self.work;
            for lane in (0..count).filter(|&lane| lanes[lane].is_at_switch()) {
                (1..end.rows()).for_each(|row| end[row][lane] = memory.out[row - 1][lane]);
            }
        }
        Ok(self.work.is_stop.contains(&true))
    }

    /// Shortens the first step of the lanes whose states in closed form have begun a new course.
    fn limit_first_steps(&mut self) -> Result<()> {
        let count = self.count();
        if self.work.lanes[..count].iter().any(|lane| lane.is_disturbed) {
            self.compute(Job::Fastest)?;
            let Workspace { memory, lanes, steps, is_moving, .. } = &mut *self.work;
            for (lane, own) in lanes[..count].iter_mut().enumerate() {
                if is_moving[lane] && std::mem::take(&mut own.is_disturbed) {
                    steps.next_time[lane] = steps.next_time[lane].min(FIRST_STEP / memory.out[0][lane]);
                }
            }
        }
        Ok(())
    }

    /// Sets the spans. False if no lane moves.
    fn measure(&mut self) -> bool {
        let (Workspace { memory, end, is_moving, .. }, layout) = (&mut *self.work, self.layout);
        vectorise!({
            is_moving.fill(false);
            for (index, (&(_, span), &(_, clock))) in layout.span.iter().zip(&layout.clock).enumerate() {
                let (span, clock) = memory.values.two_rows(span, clock);
                for (((span, clock), end), flag) in
                    span.iter_mut().zip(clock).zip(&end[index]).zip(is_moving.iter_mut())
                {
                    *span = end - *clock;
                    *flag |= *span != 0.0;
                }
            }
            is_moving.iter().fold(false, |any, flag| any | flag)
        })
    }

    /// Takes the states to the end of the segment.
    fn cross(&mut self) -> Result<()> {
        let (structure, layout) = (&self.equations.structure, self.layout);
        self.invalidate(BY_SEGMENT);
        if structure.is_linear {
            return self.exponentiate();
        }
        if structure.is_driven {
            self.limit_first_steps()?;
        }
        if !structure.rest.is_empty() {
            self.step_across()?;
        }
        if !structure.groups.is_empty() {
            self.compute(Job::Closed)?;
            let Workspace { memory, is_moving, is_under_way, .. } = &mut *self.work;
            is_moving.iter_mut().zip(is_under_way).for_each(|(flag, is_under_way)| *flag &= !*is_under_way);
            vectorise!({
                for (index, row) in (layout.stepped..layout.components.len()).enumerate() {
                    for ((value, &next), &flag) in
                        memory.values[row].iter_mut().zip(&memory.out[index]).zip(&*is_moving)
                    {
                        *value = if flag { next } else { *value };
                    }
                }
            });
        }
        Ok(())
    }
}
