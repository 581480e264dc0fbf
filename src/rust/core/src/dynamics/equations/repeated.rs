//! Repeated doses. A long series skips ahead once the states repeat from dose to dose. For a steady state,
//! the dosing interval before the record is solved again and again until the states repeat. Inputs that
//! depend on time need not repeat with the doses, so with them the search then starts ever further back in
//! time.

use super::Cause;
use super::doses::{Pending, Property};
use super::layout::Component;
use super::run::Run;
use super::steps::FLOOR;
use super::structure::Structure;
use crate::dynamics::dosing::{DoseAction, DoseColumn};

/// The search for an endless infusion's steady state doubles the infusion's length at most this often.
const MOST_DOUBLINGS: usize = 45;

/// Changes that shrink by a steady ratio in this range are summed as a geometric series. The ratio is steady
/// if it has moved by less than [`STEADY_RATIO`] of its distance from one.
const AITKEN_RATIOS: std::ops::Range<f64> = 0.2..0.99999;
const STEADY_RATIO: f64 = 0.3;

/// However slowly the changes shrink, they need be no smaller than this share of the tolerance.
const FINEST: f64 = 1e-3;

/// The first step in each dosing interval, as a share of the interval.
const FIRST_STEP: f64 = 0.1;

/// The fewest intervals that a search goes back where inputs depend on time, and the most as a multiple of
/// those allowed with extrapolation.
const SHORTEST_HISTORY: usize = 4;
const LONGEST_HISTORY: usize = 8;

/// Values, and first and second derivatives.
const ORDERS: usize = 3;

/// Changes that alternate in sign are the steps' errors, and would never settle. They are accepted within
/// this many tolerances, by order of derivative.
const NOISE: [f64; ORDERS] = [3.0, 30.0, 300.0];

/// After this many intervals, changes that have stopped shrinking show that they never will.
const DIVERGENCE_PERIODS: usize = 24;

#[derive(Debug, Default)]
pub struct DoseSeries {
    /// How many doses have been given.
    periods: usize,
    /// The components at the last dose, and their change since the dose before.
    before: Vec<f64>,
    change: Vec<f64>,
    /// The order of the derivatives that are settling. Each order's changes shrink geometrically only once
    /// the lower ones have settled.
    order: usize,
    /// The last ratio of two changes, and the largest ratio that was extrapolated with.
    ratio: Option<f64>,
    slowest: f64,
    /// Whether no other dose was pending when the last of the series was given.
    was_alone: bool,
    /// How many intervals back the search last started, or zero while it repeats the last one; and how many
    /// doses it has still to give from there.
    history: usize,
    to_give: usize,
    set_aside: EarlierDoses,
}

enum SteadyStateProgress {
    Settled,
    Hopeless,
    /// By this many intervals.
    GoesBack(usize),
}

/// What earlier doses have left, while a steady state is found without them.
#[derive(Debug, Default)]
struct EarlierDoses {
    components: Vec<f64>,
    pending: Vec<Pending>,
    /// The frozen states that were on.
    running: Vec<usize>,
    /// The components from which the dose's effect is measured. For a dose that is superposed they are the
    /// steady state without any dose, and `None` while that is searched for.
    baseline: Option<Vec<f64>>,
}

impl Run<'_> {
    fn is_plateau(&self, dose: usize) -> bool {
        self.recorded(dose, DoseColumn::Amount) == 0.0 && self.recorded(dose, DoseColumn::Rate) != 0.0
    }

    /// The time of the series' next dose; `None` if the dose is a single one.
    pub fn series_time(&self, lane: usize, dose: usize) -> Option<f64> {
        let count = self.recorded(dose, DoseColumn::Count);
        let series = self.work.lanes[lane].series.as_deref();
        if count.is_infinite() || self.is_plateau(dose) {
            let to_give = series.map_or(0.0, |series| series.to_give as f64);
            return Some(
                self.recorded(dose, DoseColumn::Clock) - to_give * self.recorded(dose, DoseColumn::Interval),
            );
        }
        let given = series.map_or(0.0, |series| series.periods as f64);
        let to_come = (count - given - 1.0) * self.recorded(dose, DoseColumn::Interval);
        (count > 1.0).then(|| self.recorded(dose, DoseColumn::Time) - to_come)
    }

    /// The time of the steady state for which a lane is following its inputs back, if it is.
    pub fn history_end(&self, lane: usize) -> Option<f64> {
        let own = &self.work.lanes[lane];
        own.series
            .as_ref()
            .filter(|series| series.history > 0)
            .map(|_| self.recorded(own.next, DoseColumn::Clock))
    }

    fn components(&self, lane: usize) -> Vec<f64> {
        (0..self.layout.components.len()).map(|row| self.work.memory.values[row][lane]).collect()
    }

    fn set_components(&mut self, lane: usize, values: impl IntoIterator<Item = f64>) {
        values.into_iter().enumerate().for_each(|(row, value)| self.work.memory.values[row][lane] = value);
    }

    fn order_of(&self, row: usize) -> usize {
        self.layout.partials[self.layout.components[row].partial].order()
    }

    /// Notes how the components have changed since the last dose. Gives, for each order, the largest relative
    /// change and its ratio to the one before, among the components that `must_settle`.
    fn compare(
        &self,
        lane: usize,
        series: &mut DoseSeries,
        must_settle: impl Fn(&Component) -> bool,
    ) -> [(f64, Option<f64>); ORDERS] {
        let layout = &self.work.memory.values;
        let largest = self
            .layout
            .states
            .iter()
            .map(|rows| layout[rows[0].1][lane].abs())
            .fold(f64::MIN_POSITIVE, f64::max);
        let (count, known) = (
            self.layout.components.len(),
            [series.before.len(), series.change.len()].map(|length| length > 0),
        );
        series.before.resize(count, 0.0);
        series.change.resize(count * usize::from(known[0]), 0.0);
        let mut sums = [[if known[0] { 0.0 } else { f64::INFINITY }, 0.0, 0.0]; ORDERS];
        for (row, component) in self.layout.components.iter().enumerate() {
            let value = layout[row][lane];
            let change = value - std::mem::replace(&mut series.before[row], value);
            let unit = (value.abs() + layout[component.value][lane].abs() + FLOOR * largest).recip();
            if let Some(last) = series.change.get_mut(row).filter(|_| change.is_finite()) {
                let (new, old) = (change * unit, std::mem::replace(last, change) * unit);
                if must_settle(component) {
                    let [most, product, square] = &mut sums[self.order_of(row)];
                    (*most, *product, *square) =
                        (most.max(new.abs()), *product + new * old, *square + old * old);
                }
            }
        }
        sums.map(|[most, product, square]| {
            (most, Some(product / square).filter(|ratio| known[1] && ratio.is_finite()))
        })
    }

    fn move_clock(&mut self, lane: usize, dose: usize, to: f64, shift: f64) {
        self.work.memory.values[self.layout.clock[0].1][lane] = to;
        self.work.lanes[lane]
            .pending
            .iter_mut()
            .filter(|pending| pending.dose == dose)
            .for_each(|pending| pending.given += shift);
    }

    pub fn continue_series(&mut self, lane: usize) {
        let dose = self.work.lanes[lane].next;
        let time = self.series_time(lane, dose).unwrap_or(f64::NAN);
        let mut series = self.work.lanes[lane].series.take().unwrap_or_default();
        let is_finite = self.recorded(dose, DoseColumn::Count).is_finite() && !self.is_plateau(dose);
        let goes_on = match is_finite {
            true => self.give_next(lane, dose, time, &mut series),
            false => {
                if series.periods == 0 {
                    series.set_aside = self.set_aside(lane, dose);
                }
                self.give_again(lane, dose, time, &mut series)
            }
        };
        series.periods += 1;
        let state = &mut self.work.lanes[lane];
        (state.series, state.next) = if goes_on { (Some(series), dose) } else { (None, dose + 1) };
    }

    /// Whether all intervals from the last one on are alike, because the first dose had wholly entered before
    /// then.
    fn is_periodic(&self, lane: usize, dose: usize, series: &DoseSeries) -> bool {
        (series.periods as f64 - 1.0) * self.recorded(dose, DoseColumn::Interval)
            >= self.property(lane, dose, Property::End)
    }

    /// Gives the next dose of a finite series. True if more are to come.
    fn give_next(&mut self, lane: usize, dose: usize, mut given: f64, series: &mut DoseSeries) -> bool {
        let mut later = self.recorded(dose, DoseColumn::Count) - series.periods as f64 - 1.0;
        if self.equations.structure.forced.is_empty() {
            let change =
                self.compare(lane, series, |_| true).iter().fold(0.0, |most, (change, _)| change.max(most));
            if series.was_alone
                && self.is_periodic(lane, dose, series)
                && change * later < self.request.solver_options.tolerance
            {
                let last = self.recorded(dose, DoseColumn::Time);
                self.move_clock(lane, dose, last, last - given);
                (given, later) = (last, 0.0);
            }
            series.was_alone = self.work.lanes[lane].pending.iter().all(|pending| pending.dose == dose);
        }
        self.work.lanes[lane].pending.push(Pending { dose, given, is_running: false });
        later > 0.0
    }

    fn set_aside(&mut self, lane: usize, dose: usize) -> EarlierDoses {
        let frozen = self.equations.structure.frozen.iter().copied();
        EarlierDoses {
            running: frozen.filter(|&state| self.turn(lane, state, false)).collect(),
            components: self.components(lane),
            pending: std::mem::take(&mut self.work.lanes[lane].pending),
            baseline: (self.action(dose) != DoseAction::Superpose).then(|| self.work.initial.lane(lane)),
        }
    }

    /// Adds the steady state's excess over the baseline to what was set aside. The search takes no time, so
    /// a state that keeps accumulating gains nothing from it.
    fn take_up(&mut self, lane: usize, dose: usize, series: &mut DoseSeries) {
        let EarlierDoses { components, pending, running, baseline } = std::mem::take(&mut series.set_aside);
        for state in running {
            self.turn(lane, state, true);
        }
        // An integral that settles has changed by about the tolerance, and one that grows by far more.
        let share = self.request.solver_options.tolerance.sqrt() * (1.0 - series.slowest);
        let accumulates = |&Component { value, is_integral, .. }: &Component| {
            is_integral && series.change[value].abs() > share * series.before[value].abs()
        };
        let excess = series.before.iter().zip(baseline.unwrap_or_default()).map(|(value, base)| value - base);
        let gains =
            excess.zip(&self.layout.components).map(|(gain, of)| if accumulates(of) { 0.0 } else { gain });
        self.set_components(lane, gains.zip(components).map(|(gain, left)| left + gain));
        if self.is_plateau(dose) {
            self.work.lanes[lane].pending.clear();
        }
        self.work.lanes[lane].pending.extend(pending);
        self.sum_flows(lane);
    }

    /// Starts another interval in the search for a steady state. False once that state is reached, or the
    /// lane has failed.
    fn give_again(&mut self, lane: usize, dose: usize, time: f64, series: &mut DoseSeries) -> bool {
        let (is_plateau, is_dosed) = (self.is_plateau(dose), series.set_aside.baseline.is_some());
        if series.periods == 0 {
            self.set_components(lane, self.work.initial.lane(lane));
            if is_plateau && is_dosed {
                self.work.lanes[lane].pending.push(Pending { dose, given: f64::INFINITY, is_running: true });
                self.turn(lane, self.recorded(dose, DoseColumn::Compartment) as usize, true);
            }
            self.sum_flows(lane);
        }
        let mut intervals_back = 0;
        if series.to_give == 0 {
            intervals_back = match self.review(lane, dose, series) {
                SteadyStateProgress::GoesBack(intervals) => intervals,
                SteadyStateProgress::Hopeless => {
                    self.fail(
                        lane,
                        time,
                        if series.history > 0 { Cause::NoHistory } else { Cause::NoSteadyState },
                    );
                    return false;
                }
                SteadyStateProgress::Settled if is_dosed => {
                    self.take_up(lane, dose, series);
                    return false;
                }
                SteadyStateProgress::Settled => {
                    let DoseSeries { before, set_aside, .. } = std::mem::take(series);
                    series.set_aside = EarlierDoses { baseline: Some(before), ..set_aside };
                    return self.give_again(lane, dose, time, series);
                }
            };
        }
        series.to_give = series.to_give + intervals_back - 1;
        let next = (is_dosed && !is_plateau).then_some(Pending { dose, given: time, is_running: false });
        self.work.lanes[lane].pending.extend(next);
        let interval = match is_plateau {
            true => (series.periods as f64).exp2(),
            false => self.recorded(dose, DoseColumn::Interval),
        };
        // Like intervals must take like steps, or their errors would differ.
        self.work.steps.next_time[lane] = FIRST_STEP * interval;
        let shift = -(intervals_back as f64) * interval;
        self.move_clock(lane, dose, time + shift, shift);
        true
    }

    /// Judges the search when it has come to the time of the dose's record again.
    fn review(&mut self, lane: usize, dose: usize, series: &mut DoseSeries) -> SteadyStateProgress {
        let (is_plateau, options) = (self.is_plateau(dose), self.request.solver_options);
        let changes = self.compare(lane, series, |component| !component.is_integral);
        if series.history > 0 {
            if changes.iter().zip(NOISE).all(|((change, _), noise)| *change <= noise * options.tolerance) {
                return SteadyStateProgress::Settled;
            }
            series.history *= 2;
            let is_hopeless = series.history > LONGEST_HISTORY * options.most_periods;
            return if is_hopeless {
                SteadyStateProgress::Hopeless
            } else {
                SteadyStateProgress::GoesBack(series.history)
            };
        }
        let is_periodic = is_plateau || self.is_periodic(lane, dose, series);
        let is_settled = |&order: &usize| {
            let (change, ratio) = (changes[order].0, changes[order].1.unwrap_or(0.0));
            let share =
                if ratio < 0.0 { NOISE[order] } else { (1.0 - series.slowest.max(ratio)).max(FINEST) };
            is_periodic && change <= options.tolerance * share
        };
        let settled = (series.order..ORDERS).take_while(is_settled).count();
        (series.order, series.ratio) = (series.order + settled, series.ratio.filter(|_| settled == 0));
        if series.order == ORDERS {
            let Structure { forced, frozen, .. } = &self.equations.structure;
            if is_plateau || forced.is_subset(frozen) {
                return SteadyStateProgress::Settled;
            }
            series.history = series.periods.max(SHORTEST_HISTORY);
            return SteadyStateProgress::GoesBack(series.history);
        }
        let ratio = changes[series.order].1;
        let diverges = series.periods > DIVERGENCE_PERIODS
            && series.order == 0
            && [ratio, series.ratio].iter().all(|ratio| ratio.is_some_and(|r| r > AITKEN_RATIOS.end));
        if diverges || series.periods > if is_plateau { MOST_DOUBLINGS } else { options.most_periods } {
            return SteadyStateProgress::Hopeless;
        }
        if is_periodic && !is_plateau {
            self.extrapolate(lane, ratio, series);
        }
        SteadyStateProgress::GoesBack(1)
    }

    /// Aitken's extrapolation (Aitken 1926), unless it would change a state's sign.
    fn extrapolate(&mut self, lane: usize, ratio: Option<f64>, series: &mut DoseSeries) {
        let Some((ratio, last)) = ratio.zip(std::mem::replace(&mut series.ratio, ratio)) else { return };
        if !AITKEN_RATIOS.contains(&ratio) || (ratio - last).abs() > STEADY_RATIO * (1.0 - ratio) {
            return;
        }
        let to_come = |row: usize| {
            if self.order_of(row) < series.order { 0.0 } else { series.change[row] * ratio / (1.0 - ratio) }
        };
        let ahead: Vec<f64> =
            series.before.iter().enumerate().map(|(row, value)| value + to_come(row)).collect();
        let keeps_sign = |of: &Component| of.is_integral || ahead[of.value] * series.before[of.value] >= 0.0;
        if self.layout.components.iter().all(keeps_sign) {
            self.set_components(lane, ahead.iter().copied());
            (series.before, series.ratio, series.slowest) = (ahead, None, series.slowest.max(ratio));
            series.change.clear();
        }
    }
}
