//! One solve. Each lane crosses one segment after another, which end at its events and its rows. The lanes of
//! one subject need much the same steps, and keep together; lanes of different subjects do not wait for each
//! other.

use super::compaction::Compaction;
use super::doses::Lane;
use super::exponential::Exponential;
use super::forcing::ForcingMemory;
use super::layout::StateLayout;
use super::routines::{BY_ROW, BY_RUN, BY_SEGMENT, Compiled, JOBS, Job, Routines};
use super::steps::Steps;
use super::{Cause, Equations, Failure};
use crate::Result;
use crate::dynamics::Request;
use crate::dynamics::dosing::RowColumn;
use crate::expr::{RoutineMemory, Subjects};
use crate::simd::{Lanes, padded};
use std::cell::RefCell;

/// Memory that a thread keeps between solves. Vectors have an entry for each lane.
#[derive(Default)]
pub struct Workspace {
    pub memory: RoutineMemory,
    pub lanes: Vec<Lane>,
    /// The outputs of [`Job::Dose`] for each dose in turn, and those of [`Job::Initial`].
    pub doses: Lanes,
    pub initial: Lanes,
    /// The time of the row, and that of the next event in the rows of the clock.
    pub target: Vec<f64>,
    pub due: Lanes,
    /// The end of the segment, in the rows of the clock, and whether that end is the event or an input's
    /// stop.
    pub end: Lanes,
    pub is_event: Vec<bool>,
    pub is_stop: Vec<bool>,
    /// Whether the segment has any length, and whether steps are still to be taken in it.
    pub is_moving: Vec<bool>,
    pub is_under_way: Vec<bool>,
    pub steps: Steps,
    pub compaction: Compaction,
    pub exponential: Exponential,
    pub forcing: ForcingMemory,
}

thread_local! {
    static WORKSPACE: RefCell<Workspace> = RefCell::default();
}

pub struct Run<'a> {
    pub equations: &'a Equations,
    pub routines: &'a Routines,
    pub layout: &'a StateLayout,
    pub request: &'a Request<'a>,
    pub work: &'a mut Workspace,
    /// For each job, the level (such as [`BY_ROW`]) below which its inputs have not changed since the job
    /// last ran.
    pub unchanged: [usize; JOBS],
    pub failures: Vec<Failure>,
}

pub fn solve(
    equations: &Equations,
    routines: &Routines,
    request: &Request,
    out: &mut Lanes,
) -> Result<Vec<Failure>> {
    WORKSPACE.with_borrow_mut(|work| {
        let (layout, wanted, count) = (&routines.layout, request.wanted, request.arguments.count());
        let mut run = Run {
            equations,
            routines,
            layout,
            request,
            work,
            unchanged: [BY_ROW; JOBS],
            failures: Vec::new(),
        };
        let sources: Vec<_> = wanted
            .iter()
            .map(|&(state, partial)| layout.row(&layout.states[state as usize], partial))
            .collect();
        out.reshape(request.subjects.rows(request.table) * wanted.len(), count);
        run.begin()?;
        match request.subjects {
            Subjects::One(subject) => run.solve_together(subject, &sources, out)?,
            Subjects::Many(_) => run.solve_apart(&sources, out)?,
        }
        Ok(run.failures)
    })
}

impl<'a> Run<'a> {
    /// The lanes in use. The memory is padded with a few more, which never move.
    pub fn count(&self) -> usize {
        self.request.arguments.count()
    }

    /// Runs a job, which leaves its outputs in the memory's `out`.
    pub fn compute(&mut self, job: Job) -> Result<&'a Compiled> {
        let compiled = self.routines.get(job, &self.equations.description, &self.equations.structure)?;
        compiled
            .routine
            .run(std::mem::replace(&mut self.unchanged[job as usize], BY_RUN), &mut self.work.memory);
        Ok(compiled)
    }

    pub fn invalidate(&mut self, level: usize) {
        self.unchanged.iter_mut().for_each(|unchanged| *unchanged = level.min(*unchanged));
    }

    /// Fills a row of the memory with a value for each lane's subject.
    pub fn fill(&mut self, row: usize, value: impl Fn(usize) -> f64) {
        let values = &mut self.work.memory.values[row];
        match self.request.subjects {
            Subjects::One(subject) => values.fill(value(subject)),
            Subjects::Many(panel) => {
                let subjects = panel.subjects.iter().chain(std::iter::repeat(&panel.subjects[0]));
                values.iter_mut().zip(subjects).for_each(|(cell, &subject)| *cell = value(subject));
            }
        }
    }

    fn begin(&mut self) -> Result<()> {
        let (layout, arguments, work) = (self.layout, self.request.arguments, &mut *self.work);
        let (count, width) = (arguments.count(), padded(arguments.count()));
        work.memory.values.reshape(layout.rows, width);
        (0..layout.parameters).for_each(|row| work.memory.values[row].fill(0.0));
        for index in 0..arguments.rows() {
            let (used, spare) = work.memory.values[layout.parameters + index].split_at_mut(count);
            used.copy_from_slice(&arguments[index]);
            spare.fill(used[0]);
        }
        work.lanes.resize_with(work.lanes.len().max(count), Lane::default);
        work.lanes[..count]
            .iter_mut()
            .for_each(|lane| (lane.has_failed, lane.stop, lane.stops) = (false, None, 0));
        work.initial.reshape(layout.components.len(), width);
        [&mut work.due, &mut work.end].into_iter().for_each(|times| times.reshape(layout.clock.len(), width));
        work.due[0].fill(f64::INFINITY);
        work.target.clear();
        work.target.resize(width, 0.0);
        for flags in [&mut work.is_event, &mut work.is_stop, &mut work.is_moving, &mut work.is_under_way] {
            flags.clear();
            flags.resize(width, false);
        }
        work.steps.begin(width);
        work.compaction.forget();
        work.exponential.forget();
        let table = self.request.table;
        for column in 0..layout.is_on - layout.columns {
            self.fill(layout.columns + column, |subject| table.columns[column][table.starts[subject]]);
        }
        self.describe_doses()
    }

    /// For lanes of one subject. `sources` are the rows of the memory that are wanted.
    fn solve_together(&mut self, subject: usize, sources: &[Option<usize>], out: &mut Lanes) -> Result<()> {
        let (table, count) = (self.request.table, self.count());
        for (offset, row) in table.rows(subject).enumerate() {
            if self.differs_from_last(row, offset) || !self.failures.is_empty() {
                self.enter(&(0..count).map(|lane| (lane, offset)).collect::<Vec<_>>())?;
            } else {
                let time = self.at_row(row, RowColumn::Time);
                self.work.target[..count].fill(time);
            }
            while self.segment()? {}
            for (index, source) in sources.iter().enumerate() {
                let values = &mut out[offset * sources.len() + index];
                match *source {
                    Some(source) => values.copy_from_slice(&self.work.memory.values[source][..count]),
                    None => values.fill(0.0),
                }
            }
        }
        Ok(())
    }

    fn solve_apart(&mut self, sources: &[Option<usize>], out: &mut Lanes) -> Result<()> {
        let Request { table, subjects, .. } = self.request;
        // Each lane that has rows left, with the offset of its next row.
        let mut bound: Vec<(usize, usize)> = (0..self.count()).map(|lane| (lane, 0)).collect();
        let mut entering = bound.clone();
        while !bound.is_empty() {
            self.enter(&entering)?;
            self.segment()?;
            entering.clear();
            let Workspace { memory, is_event, is_stop, is_under_way, .. } = &*self.work;
            bound.retain_mut(|(lane, offset)| {
                if is_event[*lane] || is_stop[*lane] || is_under_way[*lane] {
                    return true;
                }
                for (index, source) in sources.iter().enumerate() {
                    out[*offset * sources.len() + index][*lane] =
                        source.map_or(0.0, |row| memory.values[row][*lane]);
                }
                *offset += 1;
                let has_more = *offset < table.rows(subjects.of_lane(*lane)).len();
                entering.extend(has_more.then_some((*lane, *offset)));
                has_more
            });
        }
        Ok(())
    }

    fn at_row(&self, row: usize, column: RowColumn) -> f64 {
        self.request.table.columns[self.equations.description.dosing.row_column(column)][row]
    }

    /// Whether a row, at this `offset` among its subject's, differs from the last in more than its time.
    fn differs_from_last(&self, row: usize, offset: usize) -> bool {
        let table = self.request.table;
        offset == 0
            || self.at_row(row, RowColumn::IsReset) != 0.0
            || table.doses.given[row] != table.doses.given[row - 1]
            || self
                .equations
                .structure
                .varying
                .iter()
                .any(|&column| table.columns[column][row] != table.columns[column][row - 1])
    }

    /// Moves each `(lane, offset)` on to that row: loads its columns, applies any reset, and admits its
    /// doses.
    fn enter(&mut self, lanes: &[(usize, usize)]) -> Result<()> {
        let (Request { table, subjects, .. }, layout) = (self.request, self.layout);
        let (mut restarted, mut renewed) = (Vec::new(), Vec::new());
        for &(lane, offset) in lanes {
            let row = table.starts[subjects.of_lane(lane)] + offset;
            if self.work.lanes[lane].has_failed {
                continue;
            }
            self.work.target[lane] = self.at_row(row, RowColumn::Time);
            if !self.differs_from_last(row, offset) {
                continue;
            }
            for &column in &self.equations.structure.varying {
                self.work.memory.values[layout.columns + column][lane] = table.columns[column][row];
            }
            if offset == 0 || self.at_row(row, RowColumn::IsReset) != 0.0 {
                self.work.memory.values[layout.clock[0].1][lane] = self.at_row(row, RowColumn::Start);
                self.work.lanes[lane].restart(table.doses.given[row].start);
                restarted.push(lane);
            }
            self.work.lanes[lane].visible = table.doses.given[row].end;
            renewed.push(lane);
        }
        if !renewed.is_empty() && !self.equations.structure.varying.is_empty() {
            self.invalidate(BY_ROW);
        }
        if !restarted.is_empty() {
            self.start_states(&restarted)?;
        }
        renewed.into_iter().for_each(|lane| self.settle(lane, false));
        Ok(())
    }

    fn start_states(&mut self, lanes: &[usize]) -> Result<()> {
        for &state in &self.equations.description.switched {
            for &lane in lanes {
                self.turn(lane, state, true);
            }
        }
        self.invalidate(BY_SEGMENT);
        self.compute(Job::Initial)?;
        let Workspace { memory: RoutineMemory { values, out, .. }, initial, steps, .. } = &mut *self.work;
        for row in 0..self.layout.components.len() {
            lanes
                .iter()
                .for_each(|&lane| (values[row][lane], initial[row][lane]) = (out[row][lane], out[row][lane]));
        }
        for &(_, row) in self.layout.flows.iter().flatten() {
            lanes.iter().for_each(|&lane| values[row][lane] = 0.0);
        }
        lanes.iter().for_each(|&lane| steps.restart(lane));
        Ok(())
    }

    /// Gives up on a lane.
    pub fn fail(&mut self, lane: usize, time: f64, cause: Cause) {
        let (time, cause) = self.history_end(lane).map_or((time, cause), |end| (end, Cause::NoHistory));
        let work = &mut *self.work;
        (0..self.layout.components.len()).for_each(|row| work.memory.values[row][lane] = f64::NAN);
        self.layout
            .clock
            .iter()
            .chain(&self.layout.span)
            .for_each(|&(_, row)| work.memory.values[row][lane] = 0.0);
        (0..work.end.rows()).for_each(|row| work.end[row][lane] = 0.0);
        (work.target[lane], work.due[0][lane]) = (0.0, f64::INFINITY);
        for flags in [&mut work.is_event, &mut work.is_stop, &mut work.is_moving, &mut work.is_under_way] {
            flags[lane] = false;
        }
        work.lanes[lane].has_failed = true;
        self.failures.push(Failure { lane, time, cause });
    }
}
