//! Each lane's doses as events: when they start and end, and how they change the states.

use super::Cause;
use super::forcing::SolverStop;
use super::repeated::DoseSeries;
use super::routines::{BY_ROW, Job};
use super::run::{Run, Workspace};
use crate::Result;
use crate::dynamics::dosing::{DoseAction, DoseColumn};
use std::ops::Range;

/// The outputs of [`Job::Dose`].
#[derive(Clone, Copy)]
pub enum Property {
    Start,
    Amount,
    Flow,
    End,
}

const PROPERTIES: usize = 4;

/// A dose that has been given, and has not wholly entered.
#[derive(Debug, Clone, Copy)]
pub struct Pending {
    pub dose: usize,
    pub given: f64,
    pub is_running: bool,
}

#[derive(Debug, Default)]
pub struct Lane {
    /// Indices in the table's doses: the subject's first, the next to be given, and the end of the doses that
    /// the present row sees.
    first: usize,
    pub next: usize,
    pub visible: usize,
    pub pending: Vec<Pending>,
    pub series: Option<Box<DoseSeries>>,
    /// Where an input ends the present segment, and how often that has happened.
    pub stop: Option<SolverStop>,
    pub stops: usize,
    /// Whether the states in closed form may have begun a new course since the last step.
    pub is_disturbed: bool,
    pub has_failed: bool,
}

impl Lane {
    pub fn is_at_switch(&self) -> bool {
        self.stop.is_some_and(|stop| stop.switch.is_some())
    }

    pub fn restart(&mut self, next: usize) {
        (self.next, self.series) = (next, None);
        self.pending.clear();
    }
}

enum Event {
    /// The start or end of the pending dose at this position.
    Pending(usize, Property),
    /// The next dose of a series is given.
    Repeat,
}

impl Run<'_> {
    pub fn recorded(&self, dose: usize, column: DoseColumn) -> f64 {
        self.request.table.doses.columns[self.equations.description.dosing.dose_column(column)][dose]
    }

    pub fn action(&self, dose: usize) -> DoseAction {
        DoseAction::ALL[self.recorded(dose, DoseColumn::DoseAction) as usize]
    }

    /// The first of a property's rows among those of the doses.
    fn property_row(&self, lane: usize, dose: usize, property: Property) -> usize {
        ((dose - self.work.lanes[lane].first) * PROPERTIES + property as usize) * self.layout.partials.len()
    }

    pub fn property(&self, lane: usize, dose: usize, property: Property) -> f64 {
        self.work.doses[self.property_row(lane, dose, property)][lane]
    }

    /// Computes every dose's [`Property`] values and their derivatives.
    pub fn describe_doses(&mut self) -> Result<()> {
        let (table, subjects) = (self.request.table, self.request.subjects);
        let doses_of = |subject: usize| -> Range<usize> {
            let rows = table.rows(subject);
            table.doses.given[rows.start].start..table.doses.given[rows.end - 1].end
        };
        let mut most = 0;
        for lane in 0..self.count() {
            let doses = doses_of(subjects.of_lane(lane));
            (self.work.lanes[lane].first, most) = (doses.start, most.max(doses.len()));
        }
        let size = PROPERTIES * self.layout.partials.len();
        self.work.doses.reshape(most * size, self.work.target.len());
        for number in 0..most {
            for (index, column) in table.doses.columns.iter().enumerate() {
                self.fill(self.layout.dose_columns + index, |subject| {
                    doses_of(subject).nth(number).map_or(0.0, |dose| column[dose])
                });
            }
            self.compute(Job::Dose)?;
            let Workspace { memory, doses, .. } = &mut *self.work;
            (0..size).for_each(|row| doses[number * size + row].copy_from_slice(&memory.out[row]));
        }
        Ok(())
    }

    /// The lane's next event and its time. Single doses are given on the way, up to that time.
    fn next_event(&mut self, lane: usize) -> Option<(f64, Event)> {
        let mut first: Option<(f64, Event)> = None;
        let mut index = 0;
        loop {
            while let Some(pending) = self.work.lanes[lane].pending.get(index) {
                let property = if pending.is_running { Property::End } else { Property::Start };
                let time = pending.given + self.property(lane, pending.dose, property);
                if first.as_ref().is_none_or(|first| time < first.0) {
                    first = Some((time, Event::Pending(index, property)));
                }
                index += 1;
            }
            let dose = self.work.lanes[lane].next;
            if dose >= self.work.lanes[lane].visible {
                return first;
            }
            let series = self.series_time(lane, dose);
            let given = series.unwrap_or(self.recorded(dose, DoseColumn::Time));
            if first.as_ref().is_some_and(|first| first.0 < given) {
                return first;
            }
            let properties = [Property::Amount, Property::Flow, Property::End];
            if !properties.iter().all(|&property| self.property(lane, dose, property).is_finite()) {
                self.fail(lane, given, Cause::Dose);
                return None;
            }
            if series.is_some() {
                return Some((given, Event::Repeat));
            }
            self.work.lanes[lane].pending.push(Pending { dose, given, is_running: false });
            self.work.lanes[lane].next += 1;
        }
    }

    /// Applies all events that are due now, and notes when the next is due. `is_reached` says that the lane
    /// has just arrived at its next event.
    pub fn settle(&mut self, lane: usize, mut is_reached: bool) {
        let clock = &self.layout.clock;
        self.work.lanes[lane].is_disturbed = true;
        while let Some((time, event)) = self.next_event(lane) {
            let first_row = match event {
                Event::Pending(index, property) => {
                    Some(self.property_row(lane, self.work.lanes[lane].pending[index].dose, property))
                }
                Event::Repeat => None,
            };
            let Workspace { memory, doses, due, .. } = &mut *self.work;
            due[0][lane] = time.max(memory.values[clock[0].1][lane]);
            for (index, &(partial, _)) in clock.iter().enumerate().skip(1) {
                due[index][lane] = first_row.map_or(0.0, |row| doses[row + partial][lane]);
            }
            let is_now = || {
                clock
                    .iter()
                    .enumerate()
                    .all(|(index, &(_, row))| due[index][lane] == memory.values[row][lane])
            };
            if !std::mem::take(&mut is_reached) && !is_now() {
                return;
            }
            match event {
                Event::Pending(index, _) => self.deliver(lane, index),
                Event::Repeat => self.continue_series(lane),
            }
            if self.work.lanes[lane].has_failed {
                return;
            }
        }
        self.work.due[0][lane] = f64::INFINITY;
    }

    /// Starts or ends a pending dose.
    fn deliver(&mut self, lane: usize, index: usize) {
        let Pending { dose, is_running, .. } = self.work.lanes[lane].pending[index];
        let is_bolus = self.property(lane, dose, Property::Flow) == 0.0;
        if is_bolus || is_running {
            self.work.lanes[lane].pending.remove(index);
        } else {
            self.work.lanes[lane].pending[index].is_running = true;
        }
        let state = self.recorded(dose, DoseColumn::Compartment) as usize;
        if is_bolus {
            self.act(lane, dose, state);
        } else {
            self.turn(lane, state, true);
            self.sum_flows(lane);
        }
    }

    /// Applies a dose that takes no time to its `state`.
    fn act(&mut self, lane: usize, dose: usize, state: usize) {
        let (first, action) = (self.property_row(lane, dose, Property::Amount), self.action(dose));
        let (Workspace { memory, doses, initial, .. }, rows) = (&mut *self.work, &self.layout.states[state]);
        let amount = |partial: usize| doses[first + partial][lane];
        // Higher derivatives come first, since a product needs the lower ones as they were.
        for &(partial, row) in rows.iter().rev() {
            let held = |wanted: usize| {
                rows.iter().find(|entry| entry.0 == wanted).map_or(0.0, |entry| memory.values[entry.1][lane])
            };
            memory.values[row][lane] = match action {
                DoseAction::Add | DoseAction::Superpose | DoseAction::TurnOn => {
                    memory.values[row][lane] + amount(partial)
                }
                DoseAction::Replace | DoseAction::TurnOff => amount(partial),
                DoseAction::Multiply => {
                    self.layout.splits(partial).iter().map(|&[a, b]| amount(a) * held(b)).sum()
                }
                DoseAction::TurnOffAtInitial => initial[row][lane],
            };
        }
        let turns_off = matches!(action, DoseAction::TurnOff | DoseAction::TurnOffAtInitial);
        self.turn(lane, state, !turns_off);
        if turns_off {
            let mut pending = std::mem::take(&mut self.work.lanes[lane].pending);
            let enters = |dose: usize| self.recorded(dose, DoseColumn::Compartment) as usize == state;
            pending.retain(|other| !(other.is_running && enters(other.dose)));
            self.work.lanes[lane].pending = pending;
            self.sum_flows(lane);
        }
    }

    /// Turns a compartment on or off, if it is one that may be. Gives whether it was on.
    pub fn turn(&mut self, lane: usize, state: usize, is_on: bool) -> bool {
        let Some(index) = self.equations.description.switched.iter().position(|&other| other == state) else {
            return true;
        };
        self.invalidate(BY_ROW);
        std::mem::replace(&mut self.work.memory.values[self.layout.is_on + index][lane], is_on.into()) != 0.0
    }

    /// Sums the running infusions afresh, so that no rounding is left when one ends.
    pub fn sum_flows(&mut self, lane: usize) {
        self.layout.flows.iter().flatten().for_each(|&(_, row)| self.work.memory.values[row][lane] = 0.0);
        for index in 0..self.work.lanes[lane].pending.len() {
            let Pending { dose, is_running, .. } = self.work.lanes[lane].pending[index];
            let (first, state) =
                (self.property_row(lane, dose, Property::Flow), self.recorded(dose, DoseColumn::Compartment));
            let Workspace { memory, doses, .. } = &mut *self.work;
            for &(partial, row) in self.layout.flows[state as usize].iter().filter(|_| is_running) {
                memory.values[row][lane] += doses[first + partial][lane];
            }
        }
    }
}
