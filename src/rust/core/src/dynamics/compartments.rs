//! Linear compartment models in closed form, written into the expression graph.
//!
//! The states are the amount in the depot and the size of each mode of the [`Disposition`]. From one
//! row to the next each decays by a single exponential, and gains what the doses have delivered. Where
//! the rates change within a subject the modes do too, so the states are the compartments' amounts.

use super::disposition::{Disposition, Exchange};
use super::dosing::{DoseColumn, Dosing, RowColumn};
use crate::expr::{Arguments, Expr, Stage, Unary};
use crate::{Error, Result};

/// Absorption within this share of a mode's rate needs the dearer formula: the plain one would leave
/// its second derivatives fewer than six digits.
const CLOSE: f64 = 1e-3;

/// The depot's amount, which is the constant zero if there is no depot, then each mode's size.
type Load<'g> = Vec<Expr<'g>>;

struct System<'g> {
    absorption: Option<Expr<'g>>,
    disposition: Disposition<'g>,
}

fn decay<'g>(rate: Expr<'g>, time: Expr<'g>) -> Expr<'g> {
    (-rate * time).exp()
}

/// The integral of [`decay`] over the time, accurate also where the rate is zero.
fn exposure<'g>(rate: Expr<'g>, time: Expr<'g>) -> Expr<'g> {
    time * (-rate * time).unary(Unary::ExpMoment(0))
}

/// The size of a mode `time` after one unit was in the depot.
fn absorbed<'g>(absorption: Expr<'g>, rate: Expr<'g>, time: Expr<'g>) -> Expr<'g> {
    let gap = absorption - rate;
    let is_close = gap.unary(Unary::Abs).at_most(CLOSE * absorption);
    is_close.select(
        absorption * decay(rate, time).scale(exposure(gap, time)),
        absorption / gap * (decay(rate, time) - decay(absorption, time)),
    )
}

impl<'g> System<'g> {
    /// From the depot's amount, and a mode's size as a function of its number and rate.
    fn load(
        &self,
        depot: impl Fn(Expr<'g>) -> Expr<'g>,
        size: impl Fn(usize, Expr<'g>) -> Expr<'g>,
    ) -> Load<'g> {
        let rates = &self.disposition.rates;
        let sizes = rates.iter().enumerate().map(|(mode, &rate)| size(mode, rate));
        [self.absorption.map_or(rates[0].number(0.0), depot)].into_iter().chain(sizes).collect()
    }

    fn absorbed(&self, rate: Expr<'g>, time: Expr<'g>) -> Expr<'g> {
        self.absorption.map_or(rate.number(0.0), |absorption| absorbed(absorption, rate, time))
    }

    fn dosed(&self, amount: Expr<'g>) -> Load<'g> {
        self.load(|_| amount, |_, _| if self.absorption.is_some() { amount.number(0.0) } else { amount })
    }

    /// What an infusion leaves after `time`.
    fn infused(&self, flow: Expr<'g>, time: Expr<'g>) -> Load<'g> {
        let in_depot = |rate| self.absorption.map_or(flow.number(0.0), |ka| absorbed(ka, rate, time) / ka);
        self.load(|ka| flow * exposure(ka, time), |_, rate| flow * (exposure(rate, time) - in_depot(rate)))
    }

    /// Where an endless infusion leads.
    fn plateau(&self, flow: Expr<'g>) -> Load<'g> {
        self.load(|ka| flow / ka, |_, rate| flow / rate)
    }

    /// What is left after `time` with no input.
    fn advance(&self, load: &[Expr<'g>], time: Expr<'g>) -> Load<'g> {
        self.load(
            |ka| load[0] * decay(ka, time),
            |mode, rate| load[1 + mode] * decay(rate, time) + load[0] * self.absorbed(rate, time),
        )
    }

    /// What there is when `added` has been added every `interval` for ever, just after the last time.
    fn accumulate(&self, added: &[Expr<'g>], interval: Expr<'g>) -> Load<'g> {
        let depot = self.absorption.map_or(added[0], |ka| added[0] / (1.0 - decay(ka, interval)));
        self.load(
            |_| depot,
            |mode, rate| {
                (added[1 + mode] + depot * self.absorbed(rate, interval)) / (1.0 - decay(rate, interval))
            },
        )
    }

    /// The amount in a compartment (the central one is 0) when the modes have these sizes.
    fn amount(&self, compartment: usize, sizes: &[Expr<'g>]) -> Expr<'g> {
        sizes.iter().enumerate().fold(sizes[0].number(0.0), |sum, (mode, &size)| {
            sum + self.disposition.shape(mode)[compartment] * size
        })
    }

    /// The central amount at a row, `elapsed` after the last, when the doses have `added` a load since.
    fn carry(&self, added: &[Expr<'g>], elapsed: Expr<'g>, dosing: &Dosing) -> Expr<'g> {
        let (graph, zero, rates) = (elapsed.graph(), elapsed.number(0.0), &self.disposition.rates);
        let states = self.load(|_| graph.state(), |_, _| graph.state());
        let is_reset = graph.column(dosing.row_column(RowColumn::IsReset), Stage::Row);
        let kept = if dosing.has_resets {
            choose(is_reset, &vec![zero; states.len()], &states)
        } else {
            states.clone()
        };
        let with_added =
            |load: Load<'g>| load.iter().zip(added).map(|(&own, &added)| own + added).collect::<Load>();

        if rates.iter().all(|rate| rate.stage() == Stage::Subject) {
            let next = with_added(self.advance(&kept, elapsed));
            states.iter().zip(&next).for_each(|(state, &next)| state.carry(next));
            return self.amount(0, &next[1..]);
        }
        let entered = with_added(self.advance(&self.load(|_| kept[0], |_, _| zero), elapsed));
        let amount = |compartment: usize| {
            rates.iter().enumerate().fold(self.amount(compartment, &entered[1..]), |sum, (mode, &rate)| {
                sum + self.disposition.part(mode, &kept[1..])[compartment] * decay(rate, elapsed)
            })
        };
        let next = self.load(|_| entered[0], |compartment, _| amount(compartment));
        states.iter().zip(&next).for_each(|(state, &next)| state.carry(next));
        next[1]
    }
}

pub struct Concentration<'g> {
    pub value: Expr<'g>,
    /// Not zero once a dose has wholly entered the body.
    pub dose_finished: Expr<'g>,
    /// When a dose starts and ends: the curve has corners there.
    pub corners: [Expr<'g>; 2],
    /// Zero at a row that the latest dose just reaches.
    pub gap: Expr<'g>,
}

fn choose<'g>(condition: Expr<'g>, yes: &[Expr<'g>], no: &[Expr<'g>]) -> Load<'g> {
    yes.iter().zip(no).map(|(&yes, &no)| condition.select(yes, no)).collect()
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
    let exchange = |clearance: &str, own_volume: &str| {
        let rates = |_| {
            let clearance = given.required(clearance)?;
            Ok(Exchange { out: clearance / volume, back: clearance / given.required(own_volume)? })
        };
        given.get(clearance).or(given.get(own_volume)).map(rates).transpose()
    };
    let disposition =
        Disposition::new(given.required("Cl")? / volume, exchange("Q", "V2")?, exchange("Q2", "V3")?);
    let system = System { absorption: given.get("ka"), disposition };
    let row = |column| graph.column(dosing.row_column(column), Stage::Row);
    let dose = |column| graph.column(dosing.dose_column(column), Stage::Dose);
    let (zero, now) = (graph.constant(0.0), row(RowColumn::Time));

    // Each condition comes before its branches, so that a tape can skip the one that no lane takes.
    let amount = dose(DoseColumn::Amount) * given.or("bioavailability", 1.0).at_dose();
    let flow = if dosing.has_infusions { dose(DoseColumn::Rate) } else { zero };
    let interval = if dosing.has_steady_states { dose(DoseColumn::Interval) } else { zero };
    let is_plateau = if dosing.has_plateaus { dose(DoseColumn::Amount).is_zero() } else { zero };
    let start = dose(DoseColumn::Time) + is_plateau.select(zero, given.or("lag", 0.0).at_dose());
    let end = start + flow.select(amount / flow, zero);
    let (finished, is_past) = (end.at_most(now), end.less(now));
    let not_yet_counted = graph.new_dose().select(zero.number(1.0), row(RowColumn::PreviousTime).less(end));
    let counts = (interval + start.at_most(now)) * not_yet_counted;

    // What has been delivered since the last row, as it stands at the dose's end or else now.
    let since = graph.new_dose().select(start, start.sorted(row(RowColumn::PreviousTime)).1);
    let infused =
        choose(is_plateau, &system.plateau(flow), &system.infused(flow, is_past.select(end, now) - since));
    let delivered = choose(flow, &infused, &system.dosed(amount));
    // The closed form covers doses that are over: it fails if lag and infusion outlast two intervals.
    let overlap = finished.select(zero, zero.number(f64::NAN));
    let repeated: Load =
        system.accumulate(&delivered, interval).into_iter().map(|x| x + x.scale(overlap)).collect();
    let delivered = choose(interval, &repeated, &delivered);
    let left = choose(is_past, &system.advance(&delivered, now - end), &delivered);
    let added: Load = left.into_iter().map(|own| counts.select(own, zero).dose_sum()).collect();

    let central = system.carry(&added, now - row(RowColumn::PreviousTime), dosing);
    let validity = given.named.iter().fold(zero, |sum, (_, value)| sum + value.nan_if_negative());
    Ok(Concentration {
        value: central / volume + validity,
        dose_finished: finished,
        corners: [start, end],
        gap: given.or("lag", 0.0) - row(RowColumn::SinceDose),
    })
}
