//! Crossing one segment: from where a lane stands to its next event, switch or row.

use super::routines::{BY_SEGMENT, Job};
use super::run::{Run, Workspace};
use crate::simd::vectorise;
use crate::{Cause, Result};

/// More switches than this for one subject are taken for endless.
const MOST_SWITCHES: usize = 100_000;

impl Run<'_> {
    /// Takes every lane across its segment, or some of the way. True if any segment ends short of its row.
    pub fn segment(&mut self) -> Result<bool> {
        let mut is_short = self.end_at_events();
        if !self.equations.structure.switches.terms.is_empty() {
            is_short |= self.end_at_switches()?;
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
                if self.work.is_event[lane] && !self.work.is_under_way[lane] {
                    self.settle(lane, true);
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

    /// Ends segments sooner where the equations switch. True if any segment does.
    fn end_at_switches(&mut self) -> Result<bool> {
        self.invalidate(BY_SEGMENT);
        self.compute(Job::Switch)?;
        let mut any = false;
        for lane in 0..self.count() {
            let Workspace { memory, end, is_event, is_switch, lanes, .. } = &mut *self.work;
            let time = memory.out[0][lane];
            is_switch[lane] = time <= end[0][lane];
            if is_switch[lane] {
                lanes[lane].switches += 1;
                (0..end.rows()).for_each(|row| end[row][lane] = memory.out[row][lane]);
                (is_event[lane], any) = (false, true);
                if lanes[lane].switches > MOST_SWITCHES {
                    self.fail(lane, time, Cause::TooManySteps);
                }
            }
        }
        Ok(any)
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
