//! Simulating events, by inverting the cumulative hazard.
//!
//! The rows of a hazard's endpoint mark the time at risk. An event comes each time the cumulative hazard has
//! gained another exponential draw. Its time is found by Newton's method, with trial rows put among the
//! records. If events change columns that a hazard reads, they are drawn one after another.

use crate::dynamics::{DosingRecords, SolverOptions};
use crate::formula::damaged;
use crate::mixed::model::{Effects, OutcomeKind, RowModel};
use crate::mixed::problem::Problem;
use crate::mixed::specification::{AfterEvent, Records};
use crate::runtime::{Generator, Monitor};
use crate::{Error, Result};
use rand::RngExt;
use rand_distr::Exp1;
use std::ops::Range;

/// A hazard that expects more events than this of one subject is taken for a mistake.
const MOST_EVENTS: f64 = 1e5;

/// The same limit for events that are drawn one after another, each at the cost of a whole study.
const MOST_TURNS: usize = 1000;

/// Events whose rate grows without limit show as this many in a row within this share of the time so far.
const BURST: (usize, f64) = (10, 1e-4);

/// A time is found once its cumulative hazard is right to this share, which is above the solver's error.
const SOLVED: f64 = 1e-7;

/// Enough for bisection alone to reach rounding.
const MOST_STEPS: usize = 60;

/// A record of a simulated study.
#[derive(Debug, Clone, Copy)]
pub struct Drawn {
    /// The design's record that this one is, or takes its columns from.
    pub source: usize,
    /// The time and the endpoint, of a record that the design lacks.
    pub added: Option<(f64, usize)>,
    pub response: f64,
}

impl Records {
    pub fn rearranged(&self, drawn: &[Drawn]) -> Self {
        let chosen: Vec<_> = drawn.iter().map(|row| (row.source, row.added.map(|added| added.0))).collect();
        let mut records = Self { is_truncated: false, ..self.selected(&chosen) };
        for (record, row) in drawn.iter().enumerate() {
            records.response[record] = if row.response.is_nan() { 0.0 } else { row.response };
            records.censoring[record] = 0.0;
            if let Some((_, endpoint)) = row.added {
                (records.observed[record], records.endpoint[record]) = (true, endpoint);
            }
        }
        records
    }
}

/// An event whose time is looked for, in the stretch from `opens` to the time of the `record`.
#[derive(Clone, Copy)]
struct Event {
    history: usize,
    record: usize,
    opens: f64,
    /// The cumulative hazard since `opens` at which the event comes.
    level: f64,
    time: f64,
    bracket: (f64, f64),
}

impl Event {
    /// Takes a step from the cumulative hazard and the rate at the present time. True if no step was needed.
    fn improve(&mut self, cumulative: f64, rate: f64) -> bool {
        let (low, high) = &mut self.bracket;
        if (cumulative - self.level).abs() <= SOLVED * self.level || *high - *low <= f64::EPSILON * high.abs()
        {
            return true;
        }
        *(if cumulative < self.level { &mut *low } else { &mut *high }) = self.time;
        // Newton's step on logarithmic scales, which is exact for a power of the time.
        let elapsed = self.time - self.opens;
        let next = self.opens + elapsed * (self.level / cumulative).powf(cumulative / (rate * elapsed));
        self.time = if *low < next && next < *high { next } else { 0.5 * (*low + *high) };
        false
    }
}

struct Study<'a> {
    problem: &'a Problem<'a>,
    monitor: &'a Monitor,
    records: &'a Records,
    dosing: &'a DosingRecords,
    working: &'a [f64],
    effects: &'a Effects,
    histories: Vec<Range<usize>>,
}

/// The design's records with their `responses`, and the events that befall them. Each subject's records must
/// stand together.
pub fn draw(
    problem: &Problem,
    working: &[f64],
    effects: &Effects,
    responses: &[f64],
    rng: &mut Generator,
    monitor: &Monitor,
) -> Result<Vec<Drawn>> {
    let records = problem.source.as_deref().ok_or_else(damaged)?;
    let dosing = records.dosing.as_ref().ok_or_else(damaged)?;
    let study = Study { problem, monitor, records, dosing, working, effects, histories: records.histories() };
    let risks = study.risks(problem)?;
    let events = if study.has_feedback() {
        study.draw_in_turn(rng)?
    } else {
        let mut events = Vec::new();
        for history in 0..study.histories.len() {
            events.extend(study.draw_levels(history, &[], &risks, rng)?);
        }
        study.find_times(&mut events, &[])?;
        events
    };
    Ok(study.conclude(events, &risks, responses))
}

impl Study<'_> {
    fn after_event(&self, record: usize) -> Option<AfterEvent> {
        let hazard = self.problem.specification.responses[self.records.endpoint_of(record)].hazard();
        hazard.filter(|_| self.records.observed[record]).map(|hazard| hazard.after_event)
    }

    /// Whether events change some columns.
    fn has_feedback(&self) -> bool {
        let mut hazards = self.problem.specification.hazards();
        hazards.any(|(_, hazard)| hazard.event_columns.iter().any(|columns| !columns.is_empty()))
    }

    /// For each record of a hazard: the cumulative hazard since its last, the hazard, and the time of entry.
    fn risks(&self, problem: &Problem) -> Result<Vec<[f64; 3]>> {
        let model = RowModel::new(problem, self.monitor, |likelihood, _| {
            Ok(likelihood.by_endpoint(|outcome| match outcome.kind {
                OutcomeKind::Events(risk) => vec![risk.cumulative, risk.rate, risk.entry],
                _ => Vec::new(),
            }))
        })?
        .with_solver_options(SolverOptions::FINE);
        let mut risks = vec![[0.0; 3]; problem.records];
        let unsolved =
            model.for_each_row(&problem.everyone(), self.working, Some(self.effects), |row, outputs| {
                risks[problem.record_numbers[row]].copy_from_slice(outputs);
                Ok(())
            })?;
        unsolved.first().map_or(Ok(risks), |&first| Err(Error::Unsolved(first)))
    }

    /// The [`Study::risks`] of the design's records and then of the `added` ones, with those among the records.
    fn risks_with(&self, added: impl Iterator<Item = Drawn>) -> Result<Vec<[f64; 3]>> {
        let design = (0..self.problem.records).map(|source| Drawn { source, added: None, response: 0.0 });
        let mut rows: Vec<(usize, Drawn)> = design.chain(added).enumerate().collect();
        rows.sort_by(|a, b| in_order(&a.1, &b.1));
        let (places, drawn): (Vec<usize>, Vec<Drawn>) = rows.into_iter().unzip();
        let problem = self.problem.with_records(&self.records.rearranged(&drawn))?;
        let found = self.risks(&problem).map_err(|error| error.renumbered(|record| drawn[record].source))?;
        let mut risks = vec![[0.0; 3]; found.len()];
        places.into_iter().zip(found).for_each(|(place, risk)| risks[place] = risk);
        Ok(risks)
    }

    /// A history's events after its `past` ones, with rough times. With feedback, only each hazard's next.
    fn draw_levels(
        &self,
        history: usize,
        past: &[Event],
        risks: &[[f64; 3]],
        rng: &mut Generator,
    ) -> Result<Vec<Event>> {
        let mut events = Vec::new();
        let settled = past.last().map_or(f64::NEG_INFINITY, |event| event.time);
        for (endpoint, hazard) in self.problem.specification.hazards() {
            let repeats = hazard.after_event == AfterEvent::Repeat;
            if !repeats && past.iter().any(|event| self.records.endpoint_of(event.record) == endpoint) {
                continue;
            }
            let draws_all = repeats && !self.has_feedback();
            let mut level: f64 = rng.sample(Exp1);
            let mut since = settled;
            let is_ahead = |&record: &usize| {
                self.records.observes(record, endpoint) && self.dosing.time[record] > settled
            };
            for record in self.histories[history].clone().filter(is_ahead) {
                let [cumulative, _, entry] = risks[record];
                let (opens, closes) = (since.max(entry), self.dosing.time[record]);
                if !(-SOLVED..if draws_all { MOST_EVENTS } else { f64::MAX }).contains(&cumulative) {
                    return Err(Error::NotFinite { record });
                }
                while level < cumulative {
                    let time = opens + (closes - opens) * (level / cumulative).max(SOLVED);
                    events.push(Event { history, record, opens, level, time, bracket: (opens, closes) });
                    level += if draws_all { rng.sample(Exp1) } else { f64::INFINITY };
                }
                (level, since) = (level - cumulative, closes);
            }
        }
        Ok(events)
    }

    /// Draws every history's next event, given its past ones, until none has another.
    fn draw_in_turn(&self, rng: &mut Generator) -> Result<Vec<Event>> {
        let mut pasts = vec![Vec::<Event>::new(); self.histories.len()];
        let mut open: Vec<usize> = (0..pasts.len()).collect();
        while !open.is_empty() {
            if open.iter().any(|&history| are_too_many(&pasts[history])) {
                return Err(Error::Model(format!(
                    "A simulated subject has ever more frequent events, or over {MOST_TURNS}. \
                     The hazard may grow without limit as the events add up."
                )));
            }
            // Every hazard is integrated from the last event on.
            let mut known = Vec::new();
            for &history in &open {
                known.extend(pasts[history].iter().map(|event| self.as_row(event, 1.0)));
                if let Some(last) = pasts[history].last() {
                    let hazards = self.problem.specification.hazards();
                    known.extend(hazards.map(|(endpoint, _)| self.added(history, last.time, endpoint, 0.0)));
                }
            }
            let risks = self.risks_with(known.iter().copied())?;
            let mut events = Vec::new();
            for history in open.drain(..) {
                events.extend(self.draw_levels(history, &pasts[history], &risks, rng)?);
            }
            self.find_times(&mut events, &known)?;
            events.sort_by(by_time);
            events.dedup_by_key(|event| event.history);
            for event in events {
                pasts[event.history].push(event);
                open.extend(
                    (self.after_event(event.record) != Some(AfterEvent::Leave)).then_some(event.history),
                );
            }
        }
        Ok(pasts.concat())
    }

    /// A new row, which takes the columns of the history's next record.
    fn added(&self, history: usize, time: f64, endpoint: usize, response: f64) -> Drawn {
        let records = self.histories[history].clone();
        let next = records.start + self.dosing.time[records.clone()].partition_point(|&other| other < time);
        Drawn { source: next.min(records.end - 1), added: Some((time, endpoint)), response }
    }

    fn as_row(&self, event: &Event, response: f64) -> Drawn {
        self.added(event.history, event.time, self.records.endpoint_of(event.record), response)
    }

    /// `known` has the rows of any earlier events.
    fn find_times(&self, events: &mut [Event], known: &[Drawn]) -> Result<()> {
        let mut open: Vec<&mut Event> = events.iter_mut().collect();
        for _ in 0..MOST_STEPS {
            if open.is_empty() {
                break;
            }
            open.sort_by(|a, b| a.record.cmp(&b.record).then(a.time.total_cmp(&b.time)));
            let trials = open.iter().map(|event| self.as_row(event, 0.0));
            let risks = self.risks_with(known.iter().copied().chain(trials))?;
            let of_trials = &risks[risks.len() - open.len()..];
            // The record whose stretch is in hand, and what that has added up.
            let (mut record, mut sum) = (usize::MAX, 0.0);
            for (event, &[cumulative, rate, _]) in std::mem::take(&mut open).into_iter().zip(of_trials) {
                sum = cumulative + if record == event.record { sum } else { 0.0 };
                record = event.record;
                if sum.is_nan() {
                    return Err(Error::NotFinite { record });
                }
                if !event.improve(sum, rate) {
                    open.push(event);
                }
            }
        }
        Ok(())
    }

    /// Adds the events, and takes out the records that come after a subject has left or is no longer at risk.
    fn conclude(&self, mut events: Vec<Event>, risks: &[[f64; 3]], responses: &[f64]) -> Vec<Drawn> {
        let endpoints = self.problem.specification.responses.len();
        let mut drawn = Vec::new();
        events.sort_by(by_time);
        let mut events = events.into_iter().peekable();
        for (history, records) in self.histories.iter().enumerate() {
            // When the subject leaves, and for each endpoint the record in whose stretch the risk has ended.
            let mut leaves = f64::INFINITY;
            let mut ended = vec![usize::MAX; endpoints];
            while let Some(event) = events.next_if(|event| event.history == history) {
                if event.time <= leaves {
                    drawn.push(self.as_row(&event, 1.0));
                    match self.after_event(event.record) {
                        Some(AfterEvent::Repeat) | None => continue,
                        Some(AfterEvent::Leave) => leaves = event.time,
                        Some(AfterEvent::Stay) => {}
                    }
                    ended[self.records.endpoint_of(event.record)] = event.record;
                }
            }
            for source in records.clone() {
                let endpoint = self.records.endpoint_of(source);
                let is_at_risk = self.after_event(source).is_some();
                if is_at_risk && source >= ended[endpoint] {
                    continue;
                }
                if self.dosing.time[source] < leaves {
                    drawn.push(Drawn { source, added: None, response: responses[source] });
                } else if is_at_risk {
                    drawn.extend(
                        (risks[source][2] < leaves).then(|| self.added(history, leaves, endpoint, 0.0)),
                    );
                    ended[endpoint] = source;
                }
            }
        }
        drawn.sort_by(in_order);
        drawn
    }
}

/// Whether a history's events, in order of time, cannot be drawn to their end.
fn are_too_many(events: &[Event]) -> bool {
    let (count, share) = BURST;
    let is_burst = |last: &[Event]| {
        let now = last[count - 1].time;
        now - last[0].time <= share * (now - events[0].opens)
    };
    events.len() > MOST_TURNS || events.rchunks_exact(count).next().is_some_and(is_burst)
}

fn by_time(a: &Event, b: &Event) -> std::cmp::Ordering {
    a.history.cmp(&b.history).then(a.time.total_cmp(&b.time))
}

/// New rows stand just before their source, in order of time.
fn in_order(a: &Drawn, b: &Drawn) -> std::cmp::Ordering {
    let time = |row: &Drawn| row.added.map_or(f64::INFINITY, |added| added.0);
    a.source.cmp(&b.source).then(time(a).total_cmp(&time(b)))
}

#[test]
fn one_step_finds_the_time_under_a_weibull_hazard() {
    let mut event = Event { history: 0, record: 0, opens: 0.0, level: 8.0, time: 5.0, bracket: (0.0, 10.0) };
    assert!(!event.improve(125.0, 75.0));
    assert!((event.time - 2.0).abs() < 1e-14 && event.improve(8.0, 12.0));
}
