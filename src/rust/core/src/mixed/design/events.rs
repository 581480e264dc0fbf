//! Simulating events, by inverting the cumulative hazard.
//!
//! The rows of a hazard's endpoint mark the time at risk. An event comes each time the cumulative hazard has
//! gained another exponential draw. Its time is found by Newton's method, with trial rows put among the
//! records.

use crate::dynamics::{DosingRecords, SolverOptions};
use crate::formula::damaged;
use crate::mixed::model::{Effects, Kind, RowModel};
use crate::mixed::problem::Problem;
use crate::mixed::specification::{AfterEvent, Records};
use crate::runtime::{Generator, Monitor};
use crate::{Error, Result};
use rand::RngExt;
use rand_distr::Exp1;
use std::ops::Range;

/// A hazard that expects more events than this of one subject is taken for a mistake.
const MOST_EVENTS: f64 = 1e5;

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
        fn take<T: Copy>(values: &[T], drawn: &[Drawn]) -> Vec<T> {
            drawn.iter().filter_map(|row| values.get(row.source).copied()).collect()
        }
        let times: Vec<_> = drawn.iter().map(|row| (row.source, row.added.map(|added| added.0))).collect();
        Self {
            subject: take(&self.subject, drawn),
            groups: self.groups.iter().map(|level| take(level, drawn)).collect(),
            observed: drawn.iter().map(|row| row.added.is_some() || self.observed[row.source]).collect(),
            endpoint: drawn
                .iter()
                .map(|row| row.added.map_or(self.endpoint_of(row.source), |added| added.1))
                .collect(),
            response: drawn
                .iter()
                .map(|row| if row.response.is_nan() { 0.0 } else { row.response })
                .collect(),
            follows: Vec::new(),
            censoring: vec![0.0; drawn.len()],
            limit: take(&self.limit, drawn),
            columns: self.columns.iter().map(|column| take(column, drawn)).collect(),
            covariates: self.covariates.clone(),
            dosing: self.dosing.as_ref().map(|dosing| dosing.rearranged(&times)),
        }
    }
}

/// An event whose time is looked for, in the stretch from `opens` to the time of the `record`.
#[derive(Clone, Copy)]
struct Event {
    period: usize,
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
    /// Each subject's records from one reset to the next.
    periods: Vec<Range<usize>>,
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
    let begins = |&record: &usize| {
        record == 0 || dosing.reset[record] || records.subject[record] != records.subject[record - 1]
    };
    let starts: Vec<usize> = (0..responses.len()).filter(begins).chain([responses.len()]).collect();
    let periods = starts.windows(2).map(|pair| pair[0]..pair[1]).collect();
    let study = Study { problem, monitor, records, dosing, working, effects, periods };
    let risks = study.risks(problem)?;
    let mut events = study.draw_levels(&risks, rng)?;
    study.find_times(&mut events)?;
    Ok(study.conclude(events, &risks, responses))
}

impl Study<'_> {
    fn after_event(&self, record: usize) -> Option<AfterEvent> {
        let hazard = self.problem.specification.responses[self.records.endpoint_of(record)].hazard();
        hazard.filter(|_| self.records.observed[record]).map(|hazard| hazard.after_event)
    }

    /// For each record of a hazard: the cumulative hazard since its last, the hazard, and the time of entry.
    fn risks(&self, problem: &Problem) -> Result<Vec<[f64; 3]>> {
        let model = RowModel::new(problem, self.monitor, |likelihood, _| {
            Ok(likelihood.by_endpoint(|outcome| match outcome.kind {
                Kind::Events(risk) => vec![risk.cumulative, risk.rate, risk.entry],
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

    fn draw_levels(&self, risks: &[[f64; 3]], rng: &mut Generator) -> Result<Vec<Event>> {
        let mut events = Vec::new();
        for (period, records) in self.periods.iter().enumerate() {
            for (endpoint, hazard) in self.problem.specification.hazards() {
                let mut level: f64 = rng.sample(Exp1);
                let mut since = self.dosing.start(records.start);
                for record in records.clone().filter(|&record| self.records.observes(record, endpoint)) {
                    let [cumulative, _, entry] = risks[record];
                    let closes = self.dosing.time[record];
                    let most = if hazard.after_event == AfterEvent::Repeat { MOST_EVENTS } else { f64::MAX };
                    if !(-SOLVED..most).contains(&cumulative) {
                        return Err(Error::NotFinite { record });
                    }
                    while level < cumulative {
                        let opens = since.max(entry);
                        let time = opens + (closes - opens) * (level / cumulative).max(SOLVED);
                        events.push(Event { period, record, opens, level, time, bracket: (opens, closes) });
                        level += if hazard.after_event == AfterEvent::Repeat {
                            rng.sample(Exp1)
                        } else {
                            f64::INFINITY
                        };
                    }
                    (level, since) = (level - cumulative, closes);
                }
            }
        }
        Ok(events)
    }

    /// A new row, which takes the columns of the period's next record.
    fn added(&self, period: usize, time: f64, endpoint: usize, response: f64) -> Drawn {
        let records = self.periods[period].clone();
        let first = records.start + usize::from(self.dosing.reset[records.start]);
        let next = first + self.dosing.time[first..records.end].partition_point(|&other| other < time);
        Drawn { source: next.min(records.end - 1), added: Some((time, endpoint)), response }
    }

    fn as_row(&self, event: &Event) -> Drawn {
        self.added(event.period, event.time, self.records.endpoint_of(event.record), 1.0)
    }

    fn find_times(&self, events: &mut [Event]) -> Result<()> {
        let mut open: Vec<usize> = (0..events.len()).collect();
        for _ in 0..MOST_STEPS {
            if open.is_empty() {
                break;
            }
            let design =
                (0..self.problem.records).map(|source| (Drawn { source, added: None, response: 0.0 }, None));
            let mut rows: Vec<_> =
                design.chain(open.iter().map(|&event| (self.as_row(&events[event]), Some(event)))).collect();
            rows.sort_by(|a, b| in_order(&a.0, &b.0));
            let drawn: Vec<Drawn> = rows.iter().map(|entry| entry.0).collect();
            let problem = self.problem.with_records(&self.records.rearranged(&drawn))?;
            let risks =
                self.risks(&problem).map_err(|error| error.renumbered(|record| drawn[record].source))?;
            // For each endpoint: the record whose stretch is in hand, and what that has added up.
            let mut sums = vec![(usize::MAX, 0.0); self.problem.specification.responses.len()];
            open.clear();
            for ((_, index), [cumulative, rate, _]) in rows.into_iter().zip(risks) {
                let Some((index, event)) = index.map(|index| (index, &mut events[index])) else { continue };
                let sum = &mut sums[self.records.endpoint_of(event.record)];
                *sum = (event.record, cumulative + if sum.0 == event.record { sum.1 } else { 0.0 });
                if sum.1.is_nan() {
                    return Err(Error::NotFinite { record: event.record });
                }
                open.extend((!event.improve(sum.1, rate)).then_some(index));
            }
        }
        Ok(())
    }

    /// Adds the events, and takes out the records that come after a subject has left or is no longer at risk.
    fn conclude(&self, mut events: Vec<Event>, risks: &[[f64; 3]], responses: &[f64]) -> Vec<Drawn> {
        let endpoints = self.problem.specification.responses.len();
        let mut drawn = Vec::new();
        events.sort_by(|a, b| a.period.cmp(&b.period).then(a.time.total_cmp(&b.time)));
        let mut events = events.into_iter().peekable();
        for (period, records) in self.periods.iter().enumerate() {
            // When the subject leaves, and for each endpoint the record in whose stretch the risk has ended.
            let mut leaves = f64::INFINITY;
            let mut ended = vec![usize::MAX; endpoints];
            while let Some(event) = events.next_if(|event| event.period == period) {
                if event.time <= leaves {
                    drawn.push(self.as_row(&event));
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
                if self.dosing.time[source] < leaves || (source == records.start && self.dosing.reset[source])
                {
                    drawn.push(Drawn { source, added: None, response: responses[source] });
                } else if is_at_risk {
                    drawn.extend(
                        (risks[source][2] < leaves).then(|| self.added(period, leaves, endpoint, 0.0)),
                    );
                    ended[endpoint] = source;
                }
            }
        }
        drawn.sort_by(in_order);
        drawn
    }
}

/// New rows stand just before their source, in order of time.
fn in_order(a: &Drawn, b: &Drawn) -> std::cmp::Ordering {
    let time = |row: &Drawn| row.added.map_or(f64::INFINITY, |added| added.0);
    a.source.cmp(&b.source).then(time(a).total_cmp(&time(b)))
}

#[test]
fn one_step_finds_the_time_under_a_weibull_hazard() {
    let mut event = Event { period: 0, record: 0, opens: 0.0, level: 8.0, time: 5.0, bracket: (0.0, 10.0) };
    assert!(!event.improve(125.0, 75.0));
    assert!((event.time - 2.0).abs() < 1e-14 && event.improve(8.0, 12.0));
}
