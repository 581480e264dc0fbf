//! Linear compartments in closed form: perhaps a depot, a central one, and up to two around that.
//!
//! What they hold is a [`Load`]. Over any time each part of it decays by a single exponential.

use super::disposition::Disposition;
use crate::expr::{Expr, Unary};

/// Absorption within this share of a mode's rate needs the dearer formula: the plain one would leave
/// its second derivatives fewer than six digits.
const CLOSE: f64 = 1e-3;

/// The depot's amount, which is the constant zero if there is no depot, then the size of each mode of
/// the [`Disposition`]. Where amounts are meant, those of the other compartments stand in for the sizes.
pub type Load<'g> = Vec<Expr<'g>>;

pub struct Compartments<'g> {
    pub absorption: Option<Expr<'g>>,
    pub disposition: Disposition<'g>,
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
    let is_close = gap.unary(Unary::Abs).at_most(CLOSE * absorption.unary(Unary::Abs));
    is_close.select(
        absorption * decay(rate, time).scale(exposure(gap, time)),
        absorption / gap * (decay(rate, time) - decay(absorption, time)),
    )
}

pub fn choose<'g>(condition: Expr<'g>, yes: &[Expr<'g>], no: &[Expr<'g>]) -> Load<'g> {
    yes.iter().zip(no).map(|(&yes, &no)| condition.select(yes, no)).collect()
}

pub fn plus<'g>(load: &[Expr<'g>], other: &[Expr<'g>]) -> Load<'g> {
    load.iter().zip(other).map(|(&own, &other)| own + other).collect()
}

pub fn times<'g>(factor: Expr<'g>, load: &[Expr<'g>]) -> Load<'g> {
    load.iter().map(|&own| factor * own).collect()
}

impl<'g> Compartments<'g> {
    /// From the depot's amount, and a mode's size as a function of its number and rate.
    pub fn load(
        &self,
        depot: impl Fn(Expr<'g>) -> Expr<'g>,
        size: impl Fn(usize, Expr<'g>) -> Expr<'g>,
    ) -> Load<'g> {
        let rates = &self.disposition.rates;
        let sizes = rates.iter().enumerate().map(|(mode, &rate)| size(mode, rate));
        [self.absorption.map_or(rates[0].number(0.0), depot)].into_iter().chain(sizes).collect()
    }

    /// Where in a load the first compartment is.
    pub fn first(&self) -> usize {
        usize::from(self.absorption.is_none())
    }

    fn absorbed(&self, rate: Expr<'g>, time: Expr<'g>) -> Expr<'g> {
        self.absorption.map_or(rate.number(0.0), |absorption| absorbed(absorption, rate, time))
    }

    /// One unit in a compartment, counted from the first; NaN if there is no such one.
    pub fn unit(&self, compartment: usize) -> Load<'g> {
        let place = compartment + self.first();
        self.load(
            |ka| ka.number(f64::from(place == 0)),
            |mode, rate| {
                place.checked_sub(1).map_or(rate.number(0.0), |own| self.disposition.size(mode, own))
            },
        )
    }

    /// What is left after `time` of a load that is added in each unit of it.
    pub fn infused(&self, flow: &[Expr<'g>], time: Expr<'g>) -> Load<'g> {
        let in_depot = |rate| self.absorption.map_or(time.number(0.0), |ka| absorbed(ka, rate, time) / ka);
        self.load(
            |ka| flow[0] * exposure(ka, time),
            |mode, rate| (flow[0] + flow[1 + mode]) * exposure(rate, time) - flow[0] * in_depot(rate),
        )
    }

    /// Where that leads in the end.
    pub fn plateau(&self, flow: &[Expr<'g>]) -> Load<'g> {
        let settled = |inflow: Expr<'g>, rate: Expr<'g>| inflow / rate + rate.nan_if_negative();
        self.load(|ka| settled(flow[0], ka), |mode, rate| settled(flow[0] + flow[1 + mode], rate))
    }

    /// What is left after `time` with no input.
    pub fn advance(&self, load: &[Expr<'g>], time: Expr<'g>) -> Load<'g> {
        self.load(
            |ka| load[0] * decay(ka, time),
            |mode, rate| load[1 + mode] * decay(rate, time) + load[0] * self.absorbed(rate, time),
        )
    }

    /// What there is just after `added` has been added every `interval`, so many times or else for ever.
    pub fn accumulate(&self, added: &[Expr<'g>], interval: Expr<'g>, count: Option<Expr<'g>>) -> Load<'g> {
        let build_up = |rate: Expr<'g>| match count {
            Some(count) => exposure(rate, count * interval) / exposure(rate, interval),
            None => 1.0 / (1.0 - decay(rate, interval)) + rate.nan_if_negative(),
        };
        let size = |mode: usize, rate: Expr<'g>| {
            let from_depot = self.absorption.map_or(rate.number(0.0), |ka| {
                let beyond = count.map_or(rate.number(0.0), |count| absorbed(ka, rate, count * interval));
                (absorbed(ka, rate, interval) * build_up(rate) - beyond) / (1.0 - decay(ka, interval))
            });
            added[1 + mode] * build_up(rate) + added[0] * from_depot
        };
        self.load(|ka| added[0] * build_up(ka), size)
    }

    /// The amounts that a load stands for.
    pub fn amounts(&self, load: &[Expr<'g>]) -> Load<'g> {
        let amount = |compartment: usize, rate: Expr<'g>| {
            let parts = load[1..]
                .iter()
                .enumerate()
                .map(|(mode, &size)| self.disposition.shape(mode)[compartment] * size);
            parts.fold(rate.number(0.0), |sum, part| sum + part)
        };
        self.load(|_| load[0], amount)
    }

    /// What becomes of some `amounts` in a `time` in which a load is `added`.
    pub fn evolve(&self, amounts: &[Expr<'g>], added: &[Expr<'g>], time: Expr<'g>) -> Load<'g> {
        let from_depot = self.advance(&self.load(|_| amounts[0], |_, _| time.number(0.0)), time);
        let mut next = self.amounts(&plus(&from_depot, added));
        for (mode, &rate) in self.disposition.rates.iter().enumerate() {
            for (own, part) in next[1..].iter_mut().zip(self.disposition.part(mode, &amounts[1..])) {
                *own = *own + part * decay(rate, time);
            }
        }
        next
    }
}
