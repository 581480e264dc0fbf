//! From dosing records to the rows and doses that the compartment models read.

use std::ops::Range;

/// Times that differ by this share of themselves are equal but for rounding.
const SAME_TIME: f64 = 1e-12;

/// Dosing records, with NONMEM's meanings. A subject's records are in the order they act.
#[derive(Debug, Clone, Default)]
pub struct DosingRecords {
    pub time: Vec<f64>,
    pub amount: Vec<f64>,
    pub rate: Vec<f64>,
    pub interval: Vec<f64>,
    pub additional: Vec<usize>,
    /// 0, 1 (replaces what went before) or 2 (adds to it).
    pub steady_state: Vec<usize>,
    pub reset: Vec<bool>,
}

#[derive(Clone, Copy)]
pub enum RowColumn {
    Time,
    /// The time of the row before; the row's own after a reset.
    PreviousTime,
    IsReset,
    /// NaN before the first dose.
    SinceDose,
}

#[derive(Clone, Copy)]
pub enum DoseColumn {
    Time,
    Amount,
    Rate,
    /// Above zero for a dose that stands for itself and an endless train before it.
    Interval,
}

/// Where the dosing columns are, and which kinds of record occur, so that the rest cost nothing.
#[derive(Debug, Clone, PartialEq)]
pub struct Dosing {
    pub first_row_column: usize,
    pub first_dose_column: usize,
    pub has_infusions: bool,
    /// Infusions that have run for ever and stop at their record.
    pub has_plateaus: bool,
    pub has_steady_states: bool,
    pub has_resets: bool,
}

impl Dosing {
    pub fn row_column(&self, column: RowColumn) -> usize {
        self.first_row_column + column as usize
    }

    pub fn dose_column(&self, column: DoseColumn) -> usize {
        self.first_dose_column + column as usize
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Dose {
    pub record: usize,
    /// In the order of [`DoseColumn`].
    pub values: [f64; 4],
}

#[derive(Debug, Clone)]
pub struct Row {
    pub record: usize,
    /// In the order of [`RowColumn`].
    pub values: [f64; 4],
    pub given: Range<usize>,
}

/// One subject's rows and doses. Records for which `needs_row` is false only add their doses.
pub fn schedule(
    dosing: &DosingRecords,
    records: &[usize],
    needs_row: impl Fn(usize) -> bool,
) -> (Vec<Row>, Vec<Dose>) {
    let (mut rows, mut doses) = (Vec::<Row>::new(), Vec::new());
    // Each record with additional doses to come, and how many it has given.
    let mut repeating: Vec<(usize, usize)> = Vec::new();
    let (mut first_dose, mut is_reset) = (0, false);
    let dose = |record: usize, periods: f64, train: bool| {
        let interval = dosing.interval[record];
        let time = dosing.time[record] + periods * interval;
        Dose {
            record,
            values: [time, dosing.amount[record], dosing.rate[record], if train { interval } else { 0.0 }],
        }
    };
    for &record in records {
        let time = dosing.time[record];
        if dosing.reset[record] || dosing.steady_state[record] == 1 {
            repeating.clear();
            (first_dose, is_reset) = (doses.len(), true);
        }
        // An additional dose that falls on a record's time comes after it, rounding aside.
        let first_due = doses.len();
        for (source, given) in &mut repeating {
            let next = |given: usize| dose(*source, (given + 1) as f64, false);
            while *given < dosing.additional[*source]
                && next(*given).values[0] < time - SAME_TIME * time.abs()
            {
                doses.push(next(*given));
                *given += 1;
            }
        }
        repeating.retain(|&(source, given)| given < dosing.additional[source]);
        doses[first_due..].sort_by(|a, b| a.values[0].total_cmp(&b.values[0]));
        if dosing.amount[record] > 0.0 && dosing.steady_state[record] > 0 {
            // The last two doses stand alone, since a lag or an infusion may still be running.
            doses.extend([dose(record, -2.0, true), dose(record, -1.0, false)]);
        }
        if dosing.amount[record] > 0.0 || dosing.rate[record] > 0.0 {
            doses.push(dose(record, 0.0, false));
            repeating.push((record, 0));
        }
        if needs_row(record) {
            let previous = rows.last().filter(|_| !is_reset).map_or(time, |row| row.values[0]);
            let resets = is_reset && !rows.is_empty();
            rows.push(Row {
                record,
                values: [
                    time,
                    previous,
                    f64::from(resets),
                    doses[first_dose..].last().map_or(f64::NAN, |dose: &Dose| time - dose.values[0]),
                ],
                given: first_dose..doses.len(),
            });
            is_reset = false;
        }
    }
    doses.truncate(rows.last().map_or(0, |row| row.given.end));
    (rows, doses)
}
