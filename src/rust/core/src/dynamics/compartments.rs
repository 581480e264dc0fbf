//! Linear compartments in closed form: an optional depot, a central compartment, and up to two peripheral
//! ones.
//!
//! Their contents are held as a [`ModalState`], in the eigenvectors (modes) of the disposition matrix, so
//! that each mode decays by a single exponential.

use super::disposition::Disposition;
use crate::expr::{Expr, Unary};

/// An absorption rate within this share of a mode's rate needs the dearer formula, since the plain difference
/// of exponentials would leave the second derivatives fewer than six digits.
const CLOSE: f64 = 1e-3;

/// The depot's amount (the constant zero if there is no depot), and then the size of each mode of the
/// [`Disposition`]. The same shape also holds plain amounts, with the other compartments' amounts in place of
/// the sizes.
pub type ModalState<'g> = Vec<Expr<'g>>;

pub struct Compartments<'g> {
    pub absorption: Option<Expr<'g>>,
    pub disposition: Disposition<'g>,
}

fn decay<'g>(rate: Expr<'g>, time: Expr<'g>) -> Expr<'g> {
    (-rate * time).exp()
}

/// The integral of [`decay`] over the time, accurate also where the rate is zero.
fn decay_integral<'g>(rate: Expr<'g>, time: Expr<'g>) -> Expr<'g> {
    time * (-rate * time).unary(Unary::ExpMoment(0))
}

/// The size of a mode `time` after one unit was in the depot.
fn absorbed<'g>(absorption: Expr<'g>, rate: Expr<'g>, time: Expr<'g>) -> Expr<'g> {
    let gap = absorption - rate;
    let is_close = gap.unary(Unary::Abs).at_most(CLOSE * absorption.unary(Unary::Abs));
    is_close.select(
        absorption * decay(rate, time).scale(decay_integral(gap, time)),
        absorption / gap * (decay(rate, time) - decay(absorption, time)),
    )
}

pub fn choose<'g>(condition: Expr<'g>, yes: &[Expr<'g>], no: &[Expr<'g>]) -> ModalState<'g> {
    yes.iter().zip(no).map(|(&yes, &no)| condition.select(yes, no)).collect()
}

pub fn plus<'g>(modal: &[Expr<'g>], other: &[Expr<'g>]) -> ModalState<'g> {
    modal.iter().zip(other).map(|(&amount, &other)| amount + other).collect()
}

pub fn times<'g>(factor: Expr<'g>, modal: &[Expr<'g>]) -> ModalState<'g> {
    modal.iter().map(|&amount| factor * amount).collect()
}

impl<'g> Compartments<'g> {
    /// Builds a state from the depot's amount as a function of the absorption rate, and each mode's size as a
    /// function of its number and rate.
    pub fn modal(
        &self,
        depot: impl Fn(Expr<'g>) -> Expr<'g>,
        size: impl Fn(usize, Expr<'g>) -> Expr<'g>,
    ) -> ModalState<'g> {
        let rates = &self.disposition.rates;
        let sizes = rates.iter().enumerate().map(|(mode, &rate)| size(mode, rate));
        [self.absorption.map_or(rates[0].number(0.0), depot)].into_iter().chain(sizes).collect()
    }

    /// The position in a state of the first compartment that exists.
    pub fn first(&self) -> usize {
        usize::from(self.absorption.is_none())
    }

    fn absorbed(&self, rate: Expr<'g>, time: Expr<'g>) -> Expr<'g> {
        self.absorption.map_or(rate.number(0.0), |absorption| absorbed(absorption, rate, time))
    }

    /// The state with one unit in a compartment, counted from the first; NaN if there is no such compartment.
    pub fn unit(&self, compartment: usize) -> ModalState<'g> {
        let place = compartment + self.first();
        self.modal(
            |ka| ka.number(f64::from(place == 0)),
            |mode, rate| {
                place
                    .checked_sub(1)
                    .map_or(rate.number(0.0), |compartment| self.disposition.size(mode, compartment))
            },
        )
    }

    /// The state with these `amounts` in the compartments, counted from the first.
    pub fn with_amounts(&self, amounts: &[Expr<'g>]) -> ModalState<'g> {
        let empty = self.modal(|ka| ka.number(0.0), |_, rate| rate.number(0.0));
        let parts =
            amounts.iter().enumerate().map(|(compartment, &amount)| times(amount, &self.unit(compartment)));
        parts.fold(empty, |sum, part| plus(&sum, &part))
    }

    /// The state after infusing `flow` per unit of time for this `time`, starting from empty.
    pub fn infused(&self, flow: &[Expr<'g>], time: Expr<'g>) -> ModalState<'g> {
        let in_depot = |rate| self.absorption.map_or(time.number(0.0), |ka| absorbed(ka, rate, time) / ka);
        self.modal(
            |ka| flow[0] * decay_integral(ka, time),
            |mode, rate| (flow[0] + flow[1 + mode]) * decay_integral(rate, time) - flow[0] * in_depot(rate),
        )
    }

    /// The steady state of an endless infusion.
    pub fn plateau(&self, flow: &[Expr<'g>]) -> ModalState<'g> {
        let settled = |inflow: Expr<'g>, rate: Expr<'g>| inflow / rate + rate.nan_if_negative();
        self.modal(|ka| settled(flow[0], ka), |mode, rate| settled(flow[0] + flow[1 + mode], rate))
    }

    /// What is left after `time` with no input.
    pub fn advance(&self, modal: &[Expr<'g>], time: Expr<'g>) -> ModalState<'g> {
        self.modal(
            |ka| modal[0] * decay(ka, time),
            |mode, rate| modal[1 + mode] * decay(rate, time) + modal[0] * self.absorbed(rate, time),
        )
    }

    /// The state just after the last of `count` doses, one every `interval`; at steady state without a
    /// `count`.
    pub fn accumulate(
        &self,
        added: &[Expr<'g>],
        interval: Expr<'g>,
        count: Option<Expr<'g>>,
    ) -> ModalState<'g> {
        let build_up = |rate: Expr<'g>| match count {
            Some(count) => decay_integral(rate, count * interval) / decay_integral(rate, interval),
            None => 1.0 / (1.0 - decay(rate, interval)) + rate.nan_if_negative(),
        };
        let size = |mode: usize, rate: Expr<'g>| {
            let from_depot = self.absorption.map_or(rate.number(0.0), |ka| {
                let beyond = count.map_or(rate.number(0.0), |count| absorbed(ka, rate, count * interval));
                (absorbed(ka, rate, interval) * build_up(rate) - beyond) / (1.0 - decay(ka, interval))
            });
            added[1 + mode] * build_up(rate) + added[0] * from_depot
        };
        self.modal(|ka| added[0] * build_up(ka), size)
    }

    /// The amounts in the compartments.
    pub fn amounts(&self, modal: &[Expr<'g>]) -> ModalState<'g> {
        let amount = |compartment: usize, rate: Expr<'g>| {
            let parts = modal[1..]
                .iter()
                .enumerate()
                .map(|(mode, &size)| self.disposition.shape(mode)[compartment] * size);
            parts.fold(rate.number(0.0), |sum, part| sum + part)
        };
        self.modal(|_| modal[0], amount)
    }

    /// Advances plain `amounts` by `time`, and adds the modal state `added`.
    pub fn evolve(&self, amounts: &[Expr<'g>], added: &[Expr<'g>], time: Expr<'g>) -> ModalState<'g> {
        let from_depot = self.advance(&self.modal(|_| amounts[0], |_, _| time.number(0.0)), time);
        let mut next = self.amounts(&plus(&from_depot, added));
        for (mode, &rate) in self.disposition.rates.iter().enumerate() {
            for (amount, part) in next[1..].iter_mut().zip(self.disposition.part(mode, &amounts[1..])) {
                *amount = *amount + part * decay(rate, time);
            }
        }
        next
    }
}
