//! Each lane's doses as events: when they start and end, and what that does to the states.

use super::Cause;
use super::routines::Job;
use super::run::{Run, Workspace};
use super::trains::Train;
use crate::Result;
use crate::dynamics::dosing::DoseColumn;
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
    /// Among the table's doses: the subject's first, the next to be given, and the end of those that may be.
    first: usize,
    pub next: usize,
    pub visible: usize,
    pub pending: Vec<Pending>,
    pub train: Option<Box<Train>>,
    pub switches: usize,
    pub is_lost: bool,
}

impl Lane {
    pub fn restart(&mut self, next: usize) {
        (self.next, self.train) = (next, None);
        self.pending.clear();
    }
}

enum Event {
    /// Of the pending dose at this position.
    Own(usize, Property),
    /// The next dose of a train is given.
    Train,
}

impl Run<'_> {
    pub fn recorded(&self, dose: usize, column: DoseColumn) -> f64 {
        self.request.table.doses.columns[self.equations.description.dosing.dose_column(column)][dose]
    }

    /// The first of a property's rows among those of the doses.
    fn property_row(&self, lane: usize, dose: usize, property: Property) -> usize {
        ((dose - self.work.lanes[lane].first) * PROPERTIES + property as usize) * self.board.partials.len()
    }

    pub fn property(&self, lane: usize, dose: usize, property: Property) -> f64 {
        self.work.doses[self.property_row(lane, dose, property)][lane]
    }

    /// Computes what the model says of every dose.
    pub fn describe_doses(&mut self) -> Result<()> {
        let (table, subjects) = (self.request.table, self.request.subjects);
        let own = |subject: usize| -> Range<usize> {
            let rows = table.rows(subject);
            table.doses.given[rows.start].start..table.doses.given[rows.end - 1].end
        };
        let mut most = 0;
        for lane in 0..self.count() {
            let doses = own(subjects.of_lane(lane));
            (self.work.lanes[lane].first, most) = (doses.start, most.max(doses.len()));
        }
        let size = PROPERTIES * self.board.partials.len();
        self.work.doses.reshape(most * size, self.work.target.len());
        for number in 0..most {
            for (index, column) in table.doses.columns.iter().enumerate() {
                self.fill(self.board.dose_columns + index, |subject| {
                    own(subject).nth(number).map_or(0.0, |dose| column[dose])
                });
            }
            self.compute(Job::Dose)?;
            let Workspace { bench, doses, .. } = &mut *self.work;
            (0..size).for_each(|row| doses[number * size + row].copy_from_slice(&bench.out[row]));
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
                    first = Some((time, Event::Own(index, property)));
                }
                index += 1;
            }
            let dose = self.work.lanes[lane].next;
            if dose >= self.work.lanes[lane].visible {
                return first;
            }
            let train = self.train_time(lane, dose);
            let given = train.unwrap_or(self.recorded(dose, DoseColumn::Time));
            if first.as_ref().is_some_and(|first| first.0 < given) {
                return first;
            }
            let properties = [Property::Amount, Property::Flow, Property::End];
            if !properties.iter().all(|&property| self.property(lane, dose, property).is_finite()) {
                self.lose(lane, given, Cause::Dose);
                return None;
            }
            if train.is_some() {
                return Some((given, Event::Train));
            }
            self.work.lanes[lane].pending.push(Pending { dose, given, is_running: false });
            self.work.lanes[lane].next += 1;
        }
    }

    /// Lets all happen that is due now, the event that was `reached` included, and notes when the next is.
    pub fn settle(&mut self, lane: usize, mut is_reached: bool) {
        let clock = &self.board.clock;
        while let Some((time, event)) = self.next_event(lane) {
            let first_row = match event {
                Event::Own(index, property) => {
                    Some(self.property_row(lane, self.work.lanes[lane].pending[index].dose, property))
                }
                Event::Train => None,
            };
            let Workspace { bench, doses, due, .. } = &mut *self.work;
            due[0][lane] = time.max(bench.board[clock[0].1][lane]);
            for (index, &(partial, _)) in clock.iter().enumerate().skip(1) {
                due[index][lane] = first_row.map_or(0.0, |row| doses[row + partial][lane]);
            }
            let is_now = || {
                clock.iter().enumerate().all(|(index, &(_, row))| due[index][lane] == bench.board[row][lane])
            };
            if !std::mem::take(&mut is_reached) && !is_now() {
                return;
            }
            match event {
                Event::Own(index, _) => self.deliver(lane, index),
                Event::Train => self.continue_train(lane),
            }
            if self.work.lanes[lane].is_lost {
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
        if is_bolus {
            let (first, state) = (
                self.property_row(lane, dose, Property::Amount),
                self.recorded(dose, DoseColumn::Compartment),
            );
            let Workspace { bench, doses, .. } = &mut *self.work;
            for &(partial, row) in &self.board.states[state as usize] {
                bench.board[row][lane] += doses[first + partial][lane];
            }
        } else {
            self.sum_flows(lane);
        }
    }

    /// Afresh, so that no rounding is left when an infusion ends.
    pub fn sum_flows(&mut self, lane: usize) {
        self.board.flows.iter().flatten().for_each(|&(_, row)| self.work.bench.board[row][lane] = 0.0);
        for index in 0..self.work.lanes[lane].pending.len() {
            let Pending { dose, is_running, .. } = self.work.lanes[lane].pending[index];
            let (first, state) =
                (self.property_row(lane, dose, Property::Flow), self.recorded(dose, DoseColumn::Compartment));
            let Workspace { bench, doses, .. } = &mut *self.work;
            for &(partial, row) in self.board.flows[state as usize].iter().filter(|_| is_running) {
                bench.board[row][lane] += doses[first + partial][lane];
            }
        }
    }
}
