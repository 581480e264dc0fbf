//! Trains of like doses. A long one is cut short once the states repeat from dose to dose. An endless one
//! is given again and again over the interval before its record, until they do.

use super::Cause;
use super::doses::{Pending, Property};
use super::run::Run;
use super::steps::FLOOR;
use crate::dynamics::dosing::DoseColumn;

/// An endless infusion's steady state is looked for over so many doublings of its length.
const MOST_DOUBLINGS: usize = 45;

/// Changes that shrink by a steady ratio are summed in one leap, if it lies in this range. It is steady if
/// it has moved by less than this share of its distance from one.
const LEAPING: std::ops::Range<f64> = 0.2..0.99999;
const STEADY_RATIO: f64 = 0.3;

/// However slowly the changes shrink, they need be no smaller than this share of the tolerance.
const FINEST: f64 = 1e-3;

/// The share of the interval that its first step tries.
const FIRST_STEP: f64 = 0.1;

/// Values, and first and second derivatives.
const ORDERS: usize = 3;

/// Changes that turn back are the steps' own errors, which would go on for ever, if they are within so many
/// times the tolerance for their order.
const NOISE: [f64; ORDERS] = [3.0, 30.0, 300.0];

/// After this many intervals, changes that have stopped shrinking show that they never will.
const PATIENCE: usize = 24;

#[derive(Debug, Default)]
pub struct Train {
    /// How many doses have been given.
    periods: usize,
    /// The components at the last of them, and how they had changed since the one before.
    before: Vec<f64>,
    change: Vec<f64>,
    /// The order of the derivatives that are settling. Each order's changes shrink geometrically only once
    /// the lower ones have settled.
    order: usize,
    /// The last ratio of two changes, and the largest that was leapt with.
    ratio: Option<f64>,
    slowest: f64,
    /// Whether no other dose was pending at the last.
    was_alone: bool,
    /// What earlier doses had left, and those still pending, while a steady state is found without them.
    set_aside: (Vec<f64>, Vec<Pending>),
}

impl Run<'_> {
    fn is_plateau(&self, dose: usize) -> bool {
        self.recorded(dose, DoseColumn::Amount) == 0.0
    }

    /// When the train next needs attention; `None` if the dose is a single one.
    pub fn train_time(&self, lane: usize, dose: usize) -> Option<f64> {
        let count = self.recorded(dose, DoseColumn::Count);
        if count.is_infinite() || self.is_plateau(dose) {
            return Some(self.recorded(dose, DoseColumn::Clock));
        }
        let given = self.work.lanes[lane].train.as_ref().map_or(0.0, |train| train.periods as f64);
        let to_come = (count - given - 1.0) * self.recorded(dose, DoseColumn::Interval);
        (count > 1.0).then(|| self.recorded(dose, DoseColumn::Time) - to_come)
    }

    fn components(&self, lane: usize) -> Vec<f64> {
        (0..self.board.components.len()).map(|row| self.work.bench.board[row][lane]).collect()
    }

    fn set_components(&mut self, lane: usize, values: impl IntoIterator<Item = f64>) {
        values.into_iter().enumerate().for_each(|(row, value)| self.work.bench.board[row][lane] = value);
    }

    fn order_of(&self, row: usize) -> usize {
        self.board.partials[self.board.components[row].partial].arguments().count()
    }

    /// Notes how the components have changed since the last dose. Gives, for each order, the largest relative
    /// change and its ratio to the one before.
    fn compare(&self, lane: usize, train: &mut Train) -> [(f64, Option<f64>); ORDERS] {
        let board = &self.work.bench.board;
        let largest = self
            .board
            .states
            .iter()
            .map(|rows| board[rows[0].1][lane].abs())
            .fold(f64::MIN_POSITIVE, f64::max);
        let (count, known) =
            (self.board.components.len(), [train.before.len(), train.change.len()].map(|own| own > 0));
        train.before.resize(count, 0.0);
        train.change.resize(count * usize::from(known[0]), 0.0);
        let mut sums = [[if known[0] { 0.0 } else { f64::INFINITY }, 0.0, 0.0]; ORDERS];
        for (row, component) in self.board.components.iter().enumerate() {
            let value = board[row][lane];
            let change = value - std::mem::replace(&mut train.before[row], value);
            let unit = (value.abs() + board[component.value][lane].abs() + FLOOR * largest).recip();
            if let Some(last) = train.change.get_mut(row).filter(|_| change.is_finite()) {
                let (new, old) = (change * unit, std::mem::replace(last, change) * unit);
                let [most, product, square] = &mut sums[self.order_of(row)];
                (*most, *product, *square) = (most.max(new.abs()), *product + new * old, *square + old * old);
            }
        }
        sums.map(|[most, product, square]| {
            (most, Some(product / square).filter(|ratio| known[1] && ratio.is_finite()))
        })
    }

    fn move_clock(&mut self, lane: usize, dose: usize, to: f64, shift: f64) {
        self.work.bench.board[self.board.clock[0].1][lane] = to;
        self.work.lanes[lane]
            .pending
            .iter_mut()
            .filter(|own| own.dose == dose)
            .for_each(|own| own.given += shift);
    }

    pub fn continue_train(&mut self, lane: usize) {
        let dose = self.work.lanes[lane].next;
        let time = self.train_time(lane, dose).unwrap_or(f64::NAN);
        let mut train = self.work.lanes[lane].train.take().unwrap_or_default();
        let is_finite = self.recorded(dose, DoseColumn::Count).is_finite() && !self.is_plateau(dose);
        let goes_on = match is_finite {
            true => self.give_next(lane, (dose, time), &mut train),
            false => self.give_again(lane, (dose, time), &mut train),
        };
        train.periods += 1;
        let own = &mut self.work.lanes[lane];
        (own.train, own.next) = if goes_on { (Some(train), dose) } else { (None, dose + 1) };
    }

    /// Whether every interval from the last on is like it: the first dose has wholly entered before that.
    fn is_in_rhythm(&self, lane: usize, dose: usize, train: &Train) -> bool {
        (train.periods as f64 - 1.0) * self.recorded(dose, DoseColumn::Interval)
            >= self.property(lane, dose, Property::End)
    }

    /// True if more are to come.
    fn give_next(&mut self, lane: usize, (dose, mut given): (usize, f64), train: &mut Train) -> bool {
        let mut later = self.recorded(dose, DoseColumn::Count) - train.periods as f64 - 1.0;
        if self.equations.structure.is_autonomous {
            let change = self.compare(lane, train).iter().fold(0.0, |most, own| own.0.max(most));
            if train.was_alone
                && self.is_in_rhythm(lane, dose, train)
                && change * later < self.request.solver_options.tolerance
            {
                let last = self.recorded(dose, DoseColumn::Time);
                self.move_clock(lane, dose, last, last - given);
                (given, later) = (last, 0.0);
            }
            train.was_alone = self.work.lanes[lane].pending.iter().all(|own| own.dose == dose);
        }
        self.work.lanes[lane].pending.push(Pending { dose, given, is_running: false });
        later > 0.0
    }

    /// The search for a steady state takes no time, so nothing is added up during it.
    fn clear_tallies(&mut self, lane: usize) {
        let rows = self.equations.structure.tallies.iter().flat_map(|&state| &self.board.states[state]);
        rows.for_each(|&(_, row)| self.work.bench.board[row][lane] = 0.0);
    }

    /// True unless the steady state has been reached, or given up.
    fn give_again(&mut self, lane: usize, (dose, time): (usize, f64), train: &mut Train) -> bool {
        let is_plateau = self.is_plateau(dose);
        if train.periods == 0 {
            let initial = self.work.initial.lane(lane);
            let left =
                self.components(lane).iter().zip(&initial).map(|(own, initial)| own - initial).collect();
            train.set_aside = (left, std::mem::take(&mut self.work.lanes[lane].pending));
            self.set_components(lane, initial);
            self.work.lanes[lane].pending.extend(is_plateau.then_some(Pending {
                dose,
                given: f64::INFINITY,
                is_running: true,
            }));
            self.sum_flows(lane);
        }
        self.clear_tallies(lane);
        let changes = self.compare(lane, train);
        let is_in_rhythm = is_plateau || self.is_in_rhythm(lane, dose, train);
        let is_settled = |&order: &usize| {
            let (change, ratio) = (changes[order].0, changes[order].1.unwrap_or(0.0));
            let share = if ratio < 0.0 { NOISE[order] } else { (1.0 - train.slowest.max(ratio)).max(FINEST) };
            is_in_rhythm && change <= self.request.solver_options.tolerance * share
        };
        let settled = (train.order..ORDERS).take_while(is_settled).count();
        (train.order, train.ratio) = (train.order + settled, train.ratio.filter(|_| settled == 0));
        if train.order == ORDERS {
            let (left, earlier) = std::mem::take(&mut train.set_aside);
            self.set_components(lane, train.before.iter().zip(left).map(|(own, left)| own + left));
            let pending = &mut self.work.lanes[lane].pending;
            pending.retain(|_| !is_plateau);
            pending.extend(earlier);
            self.sum_flows(lane);
            return false;
        }
        let ratio = changes[train.order].1;
        let is_hopeless = train.periods > PATIENCE
            && train.order == 0
            && [ratio, train.ratio].iter().all(|own| own.is_some_and(|own| own > LEAPING.end));
        if is_hopeless
            || train.periods
                > if is_plateau { MOST_DOUBLINGS } else { self.request.solver_options.most_periods }
        {
            self.lose(lane, time, Cause::NoSteadyState);
            return false;
        }
        let interval = if is_plateau {
            (train.periods as f64).exp2()
        } else {
            self.recorded(dose, DoseColumn::Interval)
        };
        if !is_plateau {
            if is_in_rhythm {
                self.leap(lane, ratio, train);
            }
            self.work.lanes[lane].pending.push(Pending { dose, given: time, is_running: false });
        }
        // Like intervals must take like steps, or their errors would differ.
        self.work.steps.pace[lane] = FIRST_STEP * interval;
        self.move_clock(lane, dose, time - interval, -interval);
        true
    }

    /// Aitken's extrapolation, unless it would change a state's sign.
    fn leap(&mut self, lane: usize, ratio: Option<f64>, train: &mut Train) {
        let Some((ratio, last)) = ratio.zip(std::mem::replace(&mut train.ratio, ratio)) else { return };
        if !LEAPING.contains(&ratio) || (ratio - last).abs() > STEADY_RATIO * (1.0 - ratio) {
            return;
        }
        let to_come = |row: usize| {
            if self.order_of(row) < train.order { 0.0 } else { train.change[row] * ratio / (1.0 - ratio) }
        };
        let ahead: Vec<f64> = train.before.iter().enumerate().map(|(row, own)| own + to_come(row)).collect();
        if self.board.states.iter().all(|rows| ahead[rows[0].1] * train.before[rows[0].1] >= 0.0) {
            self.set_components(lane, ahead.iter().copied());
            (train.before, train.ratio, train.slowest) = (ahead, None, train.slowest.max(ratio));
            train.change.clear();
        }
    }
}
