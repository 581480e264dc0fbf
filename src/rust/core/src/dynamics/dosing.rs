//! From dosing records to the rows and doses that compartments and equations read.

use std::collections::BTreeSet;
use std::ops::Range;

/// Times that differ by this share of themselves are equal but for rounding.
const SAME_TIME: f64 = 1e-12;

/// This many additional doses between two records are worth treating as one series, in closed form.
const LONG_SERIES: usize = 12;

/// Rates that stand for the model's rate, the model's duration, and the record's duration.
pub const MODELLED_RATE: f64 = -1.0;
pub const MODELLED_DURATION: f64 = -2.0;
pub const RECORDED_DURATION: f64 = -3.0;

/// What a record or a dose does to its compartment.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum DoseAction {
    #[default]
    Add,
    Replace,
    Multiply,
    /// Empties the compartment, which then stays as it is until it is turned on or given a dose.
    TurnOff,
    /// The same, but the compartment returns to its initial value.
    TurnOffAtInitial,
    TurnOn,
    /// Adds the effect of a dose's steady state to what is there.
    Superpose,
}

impl DoseAction {
    /// In the order of their numbers.
    pub const ALL: [Self; 7] = [
        Self::Add,
        Self::Replace,
        Self::Multiply,
        Self::TurnOff,
        Self::TurnOffAtInitial,
        Self::TurnOn,
        Self::Superpose,
    ];

    pub const SWITCHING: [Self; 3] = [Self::TurnOff, Self::TurnOffAtInitial, Self::TurnOn];

    pub fn number(self) -> f64 {
        f64::from(self as u8)
    }
}

/// Dosing records, with NONMEM's meanings. A subject's records are in the order they act.
#[derive(Debug, Clone, Default)]
pub struct DosingRecords {
    pub time: Vec<f64>,
    pub amount: Vec<f64>,
    pub rate: Vec<f64>,
    /// Above zero in place of a rate.
    pub duration: Vec<f64>,
    /// Counted from zero.
    pub compartment: Vec<usize>,
    pub interval: Vec<f64>,
    pub additional: Vec<usize>,
    /// NONMEM's SS: 0, 1 (replaces the earlier doses) or 2 (adds to them).
    pub steady_state: Vec<usize>,
    pub reset: Vec<bool>,
    pub action: Vec<DoseAction>,
}

impl DosingRecords {
    /// A selection of the records. A record that is given a new time becomes one with no dose.
    pub fn rearranged(&self, records: &[(usize, Option<f64>)]) -> Self {
        fn take<T: Copy + Default>(values: &[T], records: &[(usize, Option<f64>)]) -> Vec<T> {
            records.iter().map(|&(record, time)| time.map_or(values[record], |_| T::default())).collect()
        }
        Self {
            time: records.iter().map(|&(record, time)| time.unwrap_or(self.time[record])).collect(),
            amount: take(&self.amount, records),
            rate: take(&self.rate, records),
            duration: take(&self.duration, records),
            compartment: take(&self.compartment, records),
            interval: take(&self.interval, records),
            additional: take(&self.additional, records),
            steady_state: take(&self.steady_state, records),
            reset: take(&self.reset, records),
            action: take(&self.action, records),
        }
    }

    /// When the system starts, for a subject or a period that begins with this record.
    pub fn start(&self, first: usize) -> f64 {
        if self.reset[first] { self.time[first] } else { self.time[first].min(0.0) }
    }

    fn is_dose(&self, record: usize) -> bool {
        self.amount[record] > 0.0 || self.is_plateau(record) || self.action[record] != DoseAction::Add
    }

    fn is_plateau(&self, record: usize) -> bool {
        self.amount[record] == 0.0 && self.rate[record] != 0.0 && self.steady_state[record] > 0
    }

    fn rate(&self, record: usize) -> f64 {
        if self.duration[record] > 0.0 { RECORDED_DURATION } else { self.rate[record] }
    }

    /// The last of `count` doses like the record's, `periods` intervals after the record.
    fn dose(&self, record: usize, periods: f64, count: f64) -> Dose {
        let (interval, compartment) = (self.interval[record], self.compartment[record] as f64);
        let time = self.time[record] + periods * interval;
        let (clock, interval) = (time.max(self.time[record]), if count > 1.0 { interval } else { 0.0 });
        let action = if self.steady_state[record] == 2 { DoseAction::Superpose } else { self.action[record] };
        let values = [
            time,
            clock,
            self.amount[record],
            self.rate(record),
            self.duration[record],
            compartment,
            interval,
            count,
            action.number(),
        ];
        Dose { record, in_force: record, values }
    }
}

#[derive(Clone, Copy)]
pub enum RowColumn {
    Time,
    /// The time of the row before; after a reset, this row's time.
    PreviousTime,
    IsReset,
    /// NaN before the first dose.
    SinceDose,
    /// When the system last started.
    Start,
}

pub const ROW_COLUMNS: usize = 5;

#[derive(Clone, Copy)]
pub enum DoseColumn {
    Time,
    /// The time, but never before the dose's record.
    Clock,
    /// Zero, beside a rate, for an infusion that has run for ever and stops here.
    Amount,
    Rate,
    Duration,
    Compartment,
    /// Above zero for a dose that stands for a series of equal doses, of which it is the last.
    Interval,
    /// The number of doses in the series: infinite at a steady state.
    Count,
    DoseAction,
}

pub const DOSE_COLUMNS: usize = 9;

/// Where the dosing columns are, and which kinds of record occur, so that absent kinds cost nothing.
///
/// The table of doses has the formula's columns as on each dose's record, the same columns as in force when
/// the dose is given, and then the [`DoseColumn`]s.
#[derive(Debug, Clone, PartialEq, Default)]
pub struct Dosing {
    pub formula_columns: usize,
    pub first_row_column: usize,
    /// The compartments that are given doses, ascending.
    pub targets: Vec<usize>,
    /// The compartments that are turned off or on, ascending.
    pub switched: Vec<usize>,
    /// Records that do other than add to a compartment, so that the doses' effects cannot be summed.
    pub has_alterations: bool,
    pub has_infusions: bool,
    pub has_modelled_rates: bool,
    /// Infusions that keep their duration, rather than their rate.
    pub has_durations: bool,
    /// Infusions that have run for ever and stop at their record.
    pub has_plateaus: bool,
    pub has_steady_states: bool,
    pub has_finite_series: bool,
    pub has_resets: bool,
}

impl Dosing {
    /// All but what [`Dosing::note`] adds.
    pub fn new(records: &DosingRecords, formula_columns: usize) -> Self {
        let doses: Vec<usize> = (0..records.time.len()).filter(|&record| records.is_dose(record)).collect();
        let any = |test: &dyn Fn(usize) -> bool| doses.iter().any(|&record| test(record));
        let compartments = |test: &dyn Fn(usize) -> bool| {
            let chosen = doses.iter().filter(|&&record| test(record));
            Vec::from_iter(chosen.map(|&record| records.compartment[record]).collect::<BTreeSet<_>>())
        };
        Self {
            formula_columns,
            targets: compartments(&|_| true),
            switched: compartments(&|record| DoseAction::SWITCHING.contains(&records.action[record])),
            has_alterations: any(&|record| records.action[record] != DoseAction::Add),
            has_infusions: any(&|record| records.rate(record) != 0.0),
            has_modelled_rates: any(&|record| records.rate(record) == MODELLED_RATE),
            has_durations: any(&|record| records.rate(record) <= MODELLED_DURATION),
            has_plateaus: any(&|record| records.is_plateau(record)),
            has_steady_states: any(&|record| {
                records.amount[record] > 0.0 && records.steady_state[record] > 0
            }),
            ..Self::default()
        }
    }

    pub fn note(&mut self, rows: &[Row], doses: &[Dose]) {
        self.has_resets = rows.iter().any(|row| row.values[RowColumn::IsReset as usize] != 0.0);
        self.has_finite_series =
            doses.iter().any(|dose| (2.0..f64::INFINITY).contains(&dose.values[DoseColumn::Count as usize]));
    }

    pub fn row_column(&self, column: RowColumn) -> usize {
        self.first_row_column + column as usize
    }

    pub fn dose_column(&self, column: DoseColumn) -> usize {
        2 * self.formula_columns + column as usize
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Dose {
    pub record: usize,
    /// The record whose covariates hold when the dose is given: for an additional dose, the next record.
    pub in_force: usize,
    /// In the order of [`DoseColumn`].
    pub values: [f64; DOSE_COLUMNS],
}

#[derive(Debug, Clone)]
pub struct Row {
    pub record: usize,
    /// In the order of [`RowColumn`].
    pub values: [f64; ROW_COLUMNS],
    pub given: Range<usize>,
}

/// What a model needs of its schedule of rows and doses.
#[derive(Debug, Clone, Copy)]
pub struct Needs {
    /// Whether records that are no observation need a row too, because the rates may change at them.
    pub every_record: bool,
    /// Whether equal doses act alike at any time, so that one series may stand for them.
    pub allows_series: bool,
    /// How many doses at the end of a series stand alone, since a lag or an infusion may still be running.
    pub spare_doses: usize,
    /// Whether a state accumulates over time, as a cumulative hazard does. A row must then end the period
    /// before a steady-state record.
    pub has_accumulators: bool,
}

/// Records with additional doses to come, and how many of those each has given.
type Repeating = Vec<(usize, usize)>;

/// The additional doses before `record`. A dose at the record's time, to within rounding, comes after the
/// record.
fn doses_due(dosing: &DosingRecords, repeating: &mut Repeating, record: usize, needs: Needs) -> Vec<Dose> {
    let before = dosing.time[record] - SAME_TIME * dosing.time[record].abs();
    let mut due = Vec::new();
    for (source, given) in repeating.iter_mut() {
        let is_due =
            |&number: &usize| dosing.time[*source] + number as f64 * dosing.interval[*source] < before;
        let count = (*given + 1..=dosing.additional[*source]).take_while(is_due).count();
        due.extend((count > 0).then_some((*source, *given + 1..*given + 1 + count)));
        *given += count;
    }
    repeating.retain(|&(source, given)| given < dosing.additional[source]);
    let mut doses = Vec::new();
    if let [(source, numbers)] = &mut due[..] {
        if needs.allows_series && numbers.len() >= LONG_SERIES {
            let count = numbers.len() - needs.spare_doses;
            numbers.start += count;
            doses.push(dosing.dose(*source, (numbers.start - 1) as f64, count as f64));
        }
    }
    for (source, numbers) in due {
        doses.extend(numbers.map(|number| dosing.dose(source, number as f64, 1.0)));
    }
    doses.sort_by(|a, b| a.values[0].total_cmp(&b.values[0]));
    doses.into_iter().map(|dose| Dose { in_force: record, ..dose }).collect()
}

/// The time since the system last started. `is_reset` holds until the first row after a reset.
struct Period {
    first_dose: usize,
    is_reset: bool,
    start: f64,
}

/// One subject's rows and doses.
pub fn schedule(
    dosing: &DosingRecords,
    records: &[usize],
    observed: &[bool],
    needs: Needs,
) -> (Vec<Row>, Vec<Dose>) {
    let (mut rows, mut doses, mut repeating) = (Vec::<Row>::new(), Vec::new(), Repeating::new());
    let start = records.first().map_or(0.0, |&first| dosing.start(first));
    let mut period = Period { first_dose: 0, is_reset: false, start };
    let add_row = |rows: &mut Vec<Row>, record: usize, doses: &[Dose], period: &Period| {
        let &Period { first_dose, is_reset, start } = period;
        let time = dosing.time[record];
        let previous = rows.last().filter(|_| !is_reset).map_or(time, |row| row.values[0]);
        let since = doses[first_dose..].last().map_or(f64::NAN, |dose| time - dose.values[0]);
        let values = [time, previous, f64::from(is_reset && !rows.is_empty()), since, start];
        rows.push(Row { record, values, given: first_dose..doses.len() });
    };
    for &record in records {
        let time = dosing.time[record];
        if needs.has_accumulators
            && dosing.steady_state[record] == 1
            && !dosing.reset[record]
            && time > period.start
        {
            doses.extend(doses_due(dosing, &mut repeating, record, needs));
            add_row(&mut rows, record, &doses, &period);
        }
        if dosing.reset[record] || dosing.steady_state[record] == 1 {
            repeating.clear();
            period = Period { first_dose: doses.len(), is_reset: true, start: time };
        }
        if !repeating.is_empty() {
            doses.extend(doses_due(dosing, &mut repeating, record, needs));
        }
        if dosing.amount[record] > 0.0 && dosing.steady_state[record] > 0 {
            let earlier = needs.spare_doses.max(1);
            let count = |back: usize| if back == earlier { f64::INFINITY } else { 1.0 };
            doses.extend((1..=earlier).rev().map(|back| dosing.dose(record, -(back as f64), count(back))));
        }
        // A sample that turns its compartment off is taken first.
        let follows_row = observed[record] && DoseAction::SWITCHING.contains(&dosing.action[record]);
        if dosing.is_dose(record) && !follows_row {
            doses.push(dosing.dose(record, 0.0, 1.0));
            repeating.extend((dosing.additional[record] > 0).then_some((record, 0)));
        }
        if needs.every_record || observed[record] {
            add_row(&mut rows, record, &doses, &period);
            period.is_reset = false;
        }
        doses.extend(follows_row.then(|| dosing.dose(record, 0.0, 1.0)));
    }
    doses.truncate(rows.last().map_or(0, |row| row.given.end));
    (rows, doses)
}
