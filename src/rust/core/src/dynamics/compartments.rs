//! Linear compartment models in closed form, written into the expression graph.
//!
//! The amounts in the compartments are states. From one row to the next they decay by the matrix
//! exponential, and gain whatever each dose has delivered in between.

use super::dosing::{DoseColumn, Dosing, RowColumn};
use crate::expr::{Arguments, Expr, Stage, Unary};
use crate::{Error, Result};

/// In the depot, the central and the peripheral compartment. Absent ones hold the constant zero.
type Amounts<'g> = [Expr<'g>; 3];

struct System<'g> {
    absorption: Option<Expr<'g>>,
    elimination: Expr<'g>,
    /// The rate constants to and from the periphery.
    exchange: Option<(Expr<'g>, Expr<'g>)>,
}

/// The integral of exp(-a s) exp(-b (time - s)) over the time, accurate also where `a` equals `b`.
fn convolution<'g>(a: Expr<'g>, b: Expr<'g>, time: Expr<'g>) -> Expr<'g> {
    let (slow, fast) = a.sorted(b);
    time * (-slow * time).exp() * ((slow - fast) * time).unary(Unary::ExpMoment(0))
}

impl<'g> System<'g> {
    fn zero(&self) -> Expr<'g> {
        self.elimination.number(0.0)
    }

    fn dosed(&self, amount: Expr<'g>) -> Amounts<'g> {
        let zero = self.zero();
        if self.absorption.is_some() { [amount, zero, zero] } else { [zero, amount, zero] }
    }

    /// Where an endless infusion leads.
    fn plateau(&self, rate: Expr<'g>) -> Amounts<'g> {
        let central = rate / self.elimination;
        let depot = self.absorption.map_or(self.zero(), |ka| rate / ka);
        [depot, central, self.exchange.map_or(self.zero(), |(out, back)| central * (out / back))]
    }

    /// The amounts after `time` with no input.
    fn advance(&self, [depot, central, peripheral]: Amounts<'g>, time: Expr<'g>) -> Amounts<'g> {
        let decay = |rate: Expr<'g>| (-rate * time).exp();
        let absorbed =
            |rate| self.absorption.map_or(self.zero(), |ka| ka * depot * convolution(ka, rate, time));
        let left = self.absorption.map_or(self.zero(), |ka| depot * decay(ka));
        let Some((out, back)) = self.exchange else {
            return [left, central * decay(self.elimination) + absorbed(self.elimination), self.zero()];
        };
        // With B the matrix of rates and -fast, -slow its eigenvalues,
        // exp(B t) = exp(-fast t) I + convolution(fast, slow, t) (B + fast I).
        let leaving = self.elimination + out;
        let gap = ((leaving - back).square() + 4.0 * out * back).sqrt();
        let fast = 0.5 * (leaving + back + gap);
        let slow = self.elimination * back / fast;
        let mixing = time * decay(slow) * (-gap * time).unary(Unary::ExpMoment(0));
        let from_central = central * mixing + (absorbed(slow) - absorbed(fast)) / gap;
        let from_periphery = peripheral * mixing;
        [
            left,
            central * decay(fast) + absorbed(fast) + (fast - leaving) * from_central + back * from_periphery,
            peripheral * decay(fast) + out * from_central + (fast - back) * from_periphery,
        ]
    }

    /// The amounts when `added` has been added every `interval` for ever, just after the last time.
    fn accumulate(&self, added: Amounts<'g>, interval: Expr<'g>) -> Amounts<'g> {
        let (zero, one) = (self.zero(), interval.number(1.0));
        let depot = self.absorption.map_or(zero, |ka| added[0] / (1.0 - (-ka * interval).exp()));
        let [_, into_central, into_periphery] = self.advance([depot, zero, zero], interval);
        let (central, peripheral) = (added[1] + into_central, added[2] + into_periphery);
        let [_, stays, leaves] = self.advance([zero, one, zero], interval);
        if self.exchange.is_none() {
            return [depot, central / (1.0 - stays), zero];
        }
        let [_, returns, lingers] = self.advance([zero, zero, one], interval);
        let determinant = (1.0 - stays) * (1.0 - lingers) - leaves * returns;
        [
            depot,
            ((1.0 - lingers) * central + returns * peripheral) / determinant,
            (leaves * central + (1.0 - stays) * peripheral) / determinant,
        ]
    }
}

pub struct Concentration<'g> {
    pub value: Expr<'g>,
    /// Not zero once a dose has wholly entered the body.
    pub dose_finished: Expr<'g>,
    /// When a dose starts and ends: the curve has corners there.
    pub corners: [Expr<'g>; 2],
}

fn choose<'g>(condition: Expr<'g>, yes: Amounts<'g>, no: Amounts<'g>) -> Amounts<'g> {
    std::array::from_fn(|i| condition.select(yes[i], no[i]))
}

pub fn concentration<'g>(given: &Arguments<'_, 'g>, dosing: Option<&Dosing>) -> Result<Concentration<'g>> {
    let Some(dosing) = dosing else {
        return Err(Error::Model("`pk_conc()` needs dosing records.".into()));
    };
    if given.named.iter().any(|(_, value)| value.stage() > Stage::Row) {
        return Err(Error::Model("An argument of `pk_conc()` cannot itself depend on `pk_conc()`.".into()));
    }
    let graph = given.graph;
    let volume = given.required("V")?;
    let exchange = match given.get("Q").or(given.get("V2")) {
        Some(_) => Some((given.required("Q")? / volume, given.required("Q")? / given.required("V2")?)),
        None => None,
    };
    let system =
        System { absorption: given.get("ka"), elimination: given.required("Cl")? / volume, exchange };
    let row = |column| graph.column(dosing.row_column(column), Stage::Row);
    let dose = |column| graph.column(dosing.dose_column(column), Stage::Dose);
    let (zero, now) = (system.zero(), row(RowColumn::Time));

    let amount = dose(DoseColumn::Amount) * given.or("bioavailability", 1.0).at_dose();
    let rate = if dosing.has_infusions { dose(DoseColumn::Rate) } else { zero };
    let is_plateau = if dosing.has_plateaus { dose(DoseColumn::Amount).is_zero() } else { zero };
    let start = dose(DoseColumn::Time) + is_plateau.select(zero, given.or("lag", 0.0).at_dose());
    let end = start + rate.select(amount / rate, zero);
    let finished = end.at_most(now);

    // What has been delivered since the last row, as it stands at `until`.
    let since = graph.new_dose().select(start, start.sorted(row(RowColumn::PreviousTime)).1);
    let until = finished.select(end, now);
    let plateau = system.plateau(rate);
    let decayed = system.advance(plateau, until - since);
    let infused = choose(is_plateau, plateau, std::array::from_fn(|i| plateau[i] - decayed[i]));
    let mut delivered = choose(rate, infused, system.dosed(amount));
    if dosing.has_steady_states {
        let interval = dose(DoseColumn::Interval);
        // The closed form covers doses that are over: it fails if lag and infusion outlast two intervals.
        let overlap = finished.select(zero, zero.number(f64::NAN));
        delivered =
            choose(interval, system.accumulate(delivered, interval).map(|x| x + x * overlap), delivered);
    }
    let not_yet_counted = graph.new_dose().select(zero.number(1.0), row(RowColumn::PreviousTime).less(end));
    let has_begun = start.at_most(now);
    let counts = if dosing.has_steady_states { dose(DoseColumn::Interval) + has_begun } else { has_begun };
    let gained = choose(counts * not_yet_counted, system.advance(delivered, now - until), [zero; 3]);

    let present = [system.absorption.is_some(), true, system.exchange.is_some()];
    let states = present.map(|present| if present { graph.state() } else { zero });
    let kept = if dosing.has_resets { choose(row(RowColumn::IsReset), [zero; 3], states) } else { states };
    let carried = system.advance(kept, now - row(RowColumn::PreviousTime));
    let amounts: Amounts = std::array::from_fn(|i| carried[i] + gained[i].dose_sum());
    states.iter().zip(amounts).for_each(|(state, next)| state.carry(next));

    let validity = given.named.iter().fold(zero, |sum, (_, value)| sum + value.nan_if_negative());
    Ok(Concentration {
        value: amounts[1] / volume + validity,
        dose_finished: finished,
        corners: [start, end],
    })
}
