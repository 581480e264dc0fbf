//! The time course of [`Compartments`] under the dosing records, written into the expression graph.
//!
//! The graph's states carry the modal state from row to row, and gain what the doses have delivered in
//! between. Where the rates change within a subject the modes do too, so there the graph's states are plain
//! amounts.

use super::compartments::{Compartments, ModalState, choose, plus, times};
use super::delivery::{Delivery, Routes, by_target, gaps};
use super::disposition::{Disposition, Exchange};
use super::dosing::{DoseColumn, Dosing, RowColumn};
use crate::expr::{Arguments, Expr, Stage, Unary};
use crate::formula::StateProperty;
use crate::{Error, Result};

pub struct Course<'g> {
    /// At each row, for each compartment.
    pub amounts: Vec<Expr<'g>>,
    /// Not zero once a dose has wholly entered the body. Absent where a solver handles the doses.
    pub dose_finished: Option<Expr<'g>>,
    /// The times at which a dose starts and ends, where the curve has kinks.
    pub kinks: Vec<Expr<'g>>,
    /// Expressions that are zero at a row that lies on a kink.
    pub gaps: Vec<Expr<'g>>,
}

/// A dose's delivery in the graph of `anything`. Bioavailability reads the covariates in force when the dose
/// is given, and the other properties read those of the dose's record.
pub fn delivery<'g>(dosing: &Dosing, anything: Expr<'g>, routes: Routes<'_, 'g>) -> Delivery<'g> {
    let at_dose = |target: usize, part: StateProperty| {
        let first = if part == StateProperty::Bioavailability { dosing.formula_columns } else { 0 };
        let place = |column: usize| {
            if column < dosing.formula_columns {
                first + column
            } else {
                dosing.dose_column(DoseColumn::Clock)
            }
        };
        routes(target, part).map(|value| value.at_dose(first, &place))
    };
    Delivery::new(
        dosing,
        &|column| anything.graph().column(dosing.dose_column(column), Stage::Dose),
        &at_dose,
    )
}

/// `count` equal doses, one every `interval`, of which the last enters from `start` to `end`.
struct DoseSeries<'a, 'g> {
    compartments: &'a Compartments<'g>,
    dosing: &'a Dosing,
    interval: Expr<'g>,
    count: Expr<'g>,
    start: Expr<'g>,
    end: Expr<'g>,
}

impl<'g> DoseSeries<'_, 'g> {
    /// The state just after all but the last `fewer` doses, each of which has `added` a state.
    fn accumulate(&self, added: &[Expr<'g>], fewer: Expr<'g>) -> ModalState<'g> {
        let is_endless = match (self.dosing.has_steady_states, self.dosing.has_finite_series) {
            (true, true) => self.count.is_infinite(),
            (is_endless, _) => fewer.number(f64::from(is_endless)),
        };
        let [endless, finite] = [None, Some(self.count - fewer)]
            .map(|count| self.compartments.accumulate(added, self.interval, count));
        choose(is_endless, &endless, &finite)
    }

    /// The state at a `time` when some doses are still to come or running. By superposition, an infusion is
    /// an endless one that begins at its start, less an endless one that begins at its end.
    fn so_far(
        &self,
        time: Expr<'g>,
        flow: Expr<'g>,
        bolus: &[Expr<'g>],
        plateau: &[Expr<'g>],
    ) -> ModalState<'g> {
        let zero = time.number(0.0);
        let to_come = |last: Expr<'g>| {
            zero.sorted(-((time - last) / self.interval).unary(Unary::Floor)).1.sorted(self.count).0
        };
        let left = |added: &[Expr<'g>], last: Expr<'g>| {
            let age = zero.sorted(time - last + to_come(last) * self.interval).1;
            self.compartments.advance(&self.accumulate(added, to_come(last)), age)
        };
        let begun = left(&choose(flow, &times(zero - 1.0, plateau), bolus), self.start);
        let ended = plus(&left(plateau, self.end), &times(to_come(self.end) - to_come(self.start), plateau));
        choose(flow, &plus(&begun, &ended), &begun)
    }
}

impl<'g> Course<'g> {
    /// `place` maps the records' compartment numbers to positions among the compartments. The `initial` amounts are in
    /// the order of those positions; none need be given if all are zero.
    pub fn new(
        compartments: &Compartments<'g>,
        dosing: &Dosing,
        routes: Routes<'_, 'g>,
        place: impl Fn(usize) -> usize,
        initial: &[Expr<'g>],
    ) -> Self {
        let graph = compartments.disposition.rates[0].graph();
        let row = |column| graph.column(dosing.row_column(column), Stage::Row);
        let dose = |column| graph.column(dosing.dose_column(column), Stage::Dose);
        let (zero, now, before) = (graph.constant(0.0), row(RowColumn::Time), row(RowColumn::PreviousTime));
        let entry = |part: usize| {
            by_target(dosing, dose(DoseColumn::Compartment), |target| compartments.unit(place(target))[part])
        };
        let unit = compartments.modal(|_| entry(0), |mode, _| entry(1 + mode));

        // Each condition comes before its branches, so that a tape can skip the one that no lane takes.
        let Delivery { lag, amount, flow, duration, is_plateau } = delivery(dosing, zero, routes);
        let has_series = dosing.has_steady_states || dosing.has_finite_series;
        let interval = if has_series { dose(DoseColumn::Interval) } else { zero };
        let start = dose(DoseColumn::Time) + lag;
        let end = start + duration;
        let (finished, is_past, is_new) = (end.at_most(now), end.less(now), graph.new_dose());
        let counts = (interval + start.at_most(now)) * is_new.select(zero.number(1.0), before.less(end));
        let is_late =
            if lag.is(0.0) && duration.is(0.0) { zero } else { interval * (1.0 - is_new * finished) };

        // What has been delivered since the last row, as it stands at the dose's end, or now if the dose is
        // running.
        let since = is_new.select(start, start.sorted(before).1);
        let (bolus, plateau) = (times(amount, &unit), compartments.plateau(&times(flow, &unit)));
        let running = compartments.infused(&times(flow, &unit), is_past.select(end, now) - since);
        let delivered = choose(flow, &choose(is_plateau, &plateau, &running), &bolus);
        let series =
            DoseSeries { compartments, dosing, interval, count: dose(DoseColumn::Count), start, end };
        let delivered = choose(interval, &series.accumulate(&delivered, zero), &delivered);
        let mut left = choose(is_past, &compartments.advance(&delivered, now - end), &delivered);
        if !is_late.is(0.0) {
            let [then, by_now] = [before, now].map(|time| series.so_far(time, flow, &bolus, &plateau));
            let lately = plus(&by_now, &times(zero - 1.0, &compartments.advance(&then, now - before)));
            left = choose(is_late, &choose(is_new, &by_now, &lately), &left);
        }
        let added: ModalState = left.into_iter().map(|part| counts.select(part, zero).dose_sum()).collect();

        let is_reset = if dosing.has_resets { row(RowColumn::IsReset) } else { zero };
        let added = plus(&added, &from_initial(compartments, initial, now - row(RowColumn::Start), is_reset));
        Self {
            amounts: carry(compartments, &added, now - before, is_reset).split_off(compartments.first()),
            dose_finished: Some(finished),
            kinks: vec![start, end],
            gaps: gaps(dosing, row(RowColumn::SinceDose), routes),
        }
    }
}

/// What the `initial` amounts have become `elapsed` after the start, at a subject's first row and after a reset. Zero at
/// other rows.
fn from_initial<'g>(
    compartments: &Compartments<'g>,
    initial: &[Expr<'g>],
    elapsed: Expr<'g>,
    is_reset: Expr<'g>,
) -> ModalState<'g> {
    let empty = compartments.with_amounts(&[]);
    if initial.iter().all(|amount| amount.is(0.0)) {
        return empty;
    }
    let has_begun = elapsed.graph().state();
    has_begun.carry(elapsed.number(1.0));
    let is_first = 1.0 - has_begun + is_reset;
    choose(is_first, &compartments.advance(&compartments.with_amounts(initial), elapsed), &empty)
}

/// The amounts at a row, `elapsed` after the last row, where the doses in between have `added` a modal state.
fn carry<'g>(
    compartments: &Compartments<'g>,
    added: &[Expr<'g>],
    elapsed: Expr<'g>,
    is_reset: Expr<'g>,
) -> ModalState<'g> {
    let graph = elapsed.graph();
    let states = compartments.modal(|_| graph.state(), |_, _| graph.state());
    let kept = choose(is_reset, &vec![graph.constant(0.0); states.len()], &states);
    let is_modal = compartments.disposition.rates.iter().all(|rate| rate.stage() == Stage::Subject);
    let next = match is_modal {
        true => plus(&compartments.advance(&kept, elapsed), added),
        false => compartments.evolve(&kept, added, elapsed),
    };
    states.iter().zip(&next).for_each(|(state, &next)| state.carry(next));
    if is_modal { compartments.amounts(&next) } else { next }
}

/// The argument of `pk_conc()` that gives a part of a dose's description.
pub fn dose_argument(part: StateProperty) -> &'static str {
    match part {
        StateProperty::Bioavailability => "bioavailability",
        StateProperty::Lag => "lag",
        StateProperty::Rate => "rate",
        StateProperty::Duration => "duration",
        StateProperty::Derivative | StateProperty::Initial | StateProperty::Accumulator => "",
    }
}

pub fn is_dose_argument(name: &str) -> bool {
    [StateProperty::Bioavailability, StateProperty::Lag, StateProperty::Rate, StateProperty::Duration]
        .map(dose_argument)
        .contains(&name)
}

/// The value of `pk_conc()`, and the time course of its compartments.
pub fn concentration<'g>(
    given: &Arguments<'_, 'g>,
    dosing: Option<&Dosing>,
) -> Result<(Expr<'g>, Course<'g>)> {
    let Some(dosing) = dosing else {
        return Err(Error::Model("`pk_conc()` needs dosing records.".into()));
    };
    if given.named.iter().any(|(_, value)| value.stage() > Stage::Row) {
        return Err(Error::Model("An argument of `pk_conc()` cannot itself depend on `pk_conc()`.".into()));
    }
    let volume = given.required("V")?;
    let exchange = |clearance: &str, peripheral_volume: &str| {
        let rates = |_| {
            let clearance = given.required(clearance)?;
            Ok(Exchange { out: clearance / volume, back: clearance / given.required(peripheral_volume)? })
        };
        given.get(clearance).or(given.get(peripheral_volume)).map(rates).transpose()
    };
    let disposition =
        Disposition::new(given.required("Cl")? / volume, exchange("Q", "V2")?, exchange("Q2", "V3")?);
    let compartments = Compartments { absorption: given.get("ka"), disposition };
    let course =
        Course::new(&compartments, dosing, &|_, part| given.get(dose_argument(part)), |target| target, &[]);
    let rates = given.named.iter().filter(|(name, _)| !is_dose_argument(name));
    let validity = rates.fold(volume.number(0.0), |sum, (_, value)| sum + value.nan_if_negative());
    Ok((course.amounts[1 - compartments.first()] / volume + validity, course))
}
