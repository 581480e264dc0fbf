//! Laying out the time at risk. A row of a hazard is at risk from its entry, or from the previous such row of
//! its history if that is later.

use crate::Result;
use crate::formula::damaged;
use crate::mixed::specification::{Hazard, Records, Specification, Term};

pub const COLUMNS: usize = 2;

impl Hazard {
    fn entry_column(&self, terms: &[Term]) -> Option<usize> {
        match terms.get(self.entry?)? {
            Term::Column(column) => Some(*column),
            _ => None,
        }
    }
}

/// The records, with the columns that follow from each history's earlier rows. Simulation changes those rows.
pub fn following_histories(specification: &Specification, given: &Records) -> Result<Records> {
    let time = &given.dosing.as_ref().ok_or_else(damaged)?.time;
    let mut records = given.clone();
    let histories = given.histories();
    for (endpoint, hazard) in specification.hazards() {
        let [times, counts] = &hazard.event_columns;
        let updated = times.iter().map(|&column| (column, false)).chain(counts.iter().map(|&k| (k, true)));
        for (column, is_count) in updated {
            let column = records.columns.get_mut(column).ok_or_else(damaged)?;
            for history in &histories {
                let mut value = column[history.start];
                for record in history.clone() {
                    column[record] = value;
                    if given.observes(record, endpoint) && given.response[record] == 1.0 {
                        value = if is_count { value + 1.0 } else { time[record] };
                    }
                }
            }
        }
        // Groups that are integrated apart do not see each other's rows.
        if let Some(column) = hazard.entry_column(&specification.terms).filter(|_| !given.groups.is_empty()) {
            let entry = records.columns.get_mut(column).ok_or_else(damaged)?;
            for history in &histories {
                let mut previous = f64::NEG_INFINITY;
                for record in history.clone() {
                    entry[record] = entry[record].max(previous);
                    previous = if given.observes(record, endpoint) { time[record] } else { previous };
                }
            }
        }
    }
    Ok(records)
}

/// Records with those added that compartments and equations need to cover the time at risk.
pub struct RecordsAtRisk {
    pub records: Records,
    /// The given record that each one is, or takes its columns from.
    pub sources: Vec<usize>,
    /// Whether some of the added records need rows.
    pub has_cuts: bool,
}

/// Adds a reset where each history begins. Cuts an interval at risk just before any reset within it, since
/// the reset empties the state that integrates the hazard.
pub fn mark(specification: &Specification, given: &Records) -> Result<RecordsAtRisk> {
    let dosing = given.dosing.as_ref().ok_or_else(damaged)?;
    let terms = &specification.terms;
    let has_dynamics =
        terms.iter().any(|term| matches!(term, Term::Concentration(_) | Term::Describes { .. }));
    let solved = specification.hazards().filter(|(_, hazard)| hazard.has_states());
    let entries: Vec<_> =
        solved.map(|(_, hazard)| hazard.entry_column(terms).and_then(|k| given.columns.get(k))).collect();
    let earliest_entry = |record: usize| {
        entries.iter().map(|entry| entry.map_or(0.0, |entry| entry[record])).fold(f64::INFINITY, f64::min)
    };
    let (mut chosen, mut resets, mut has_cuts) = (Vec::new(), Vec::new(), false);
    for history in given.histories() {
        let first = history.start;
        let is_later = first > 0 && given.subject[first - 1] == given.subject[first] && !dosing.reset[first];
        let start = dosing.start(first);
        let origin = earliest_entry(first).min(start);
        if has_dynamics && (is_later || origin < start) {
            resets.push(chosen.len());
            chosen.push((first, Some(origin)));
        }
        for record in history {
            let time = dosing.time[record];
            if dosing.reset[record] && earliest_entry(record) < time {
                chosen.push((record, Some(time)));
                has_cuts = true;
            }
            chosen.push((record, None));
        }
    }
    let mut records = given.selected(&chosen);
    if let Some(dosing) = &mut records.dosing {
        resets.into_iter().for_each(|record| dosing.reset[record] = true);
    }
    Ok(RecordsAtRisk { records, sources: chosen.into_iter().map(|(source, _)| source).collect(), has_cuts })
}

/// For each of the `rows`, which are records of the `units`: the time from which the `endpoint`'s hazard is
/// integrated, unless the entry is later, and whether the row begins a new sum. A hazard that `is_stepwise`
/// is integrated from each record to the next, and any other from the endpoint's last observation.
pub fn columns(
    records: &Records,
    units: &[Vec<usize>],
    rows: &[usize],
    endpoint: usize,
    is_stepwise: bool,
) -> [Vec<f64>; COLUMNS] {
    let Some(dosing) = &records.dosing else { return Default::default() };
    let mut by_record = vec![(0.0, true); records.subject.len()];
    let mut has_row = vec![false; records.subject.len()];
    rows.iter().for_each(|&record| has_row[record] = true);
    let is_one_history = |&a: &usize, &b: &usize| records.history.get(a) == records.history.get(b);
    for history in units.iter().flat_map(|unit| unit.chunk_by(is_one_history)) {
        let (mut since, mut is_fresh) = (f64::MIN, true);
        for &record in history {
            by_record[record] = (since, is_fresh);
            let is_observation = records.observes(record, endpoint);
            is_fresh = is_observation || (is_fresh && !has_row[record]);
            since = if is_observation || is_stepwise { dosing.time[record] } else { since };
        }
    }
    // A steady-state dose may have two rows: one before the dose, and one after.
    let at_row = |row: usize| {
        let is_repeated = row > 0 && rows[row] == rows[row - 1];
        let (since, is_fresh) =
            if is_repeated { (dosing.time[rows[row]], false) } else { by_record[rows[row]] };
        (since, f64::from(is_fresh))
    };
    let (since, is_fresh) = (0..rows.len()).map(at_row).unzip();
    [since, is_fresh]
}
