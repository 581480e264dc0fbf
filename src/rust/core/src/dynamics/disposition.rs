//! The eigenvalues (rates) and eigenvectors (modes) of one, two or three mammillary compartments, in closed
//! form.
//!
//! The rates interlace with the rates of return from the periphery, so every mode has a positive part in the
//! central amount, and their sum cannot cancel.

use crate::expr::{Expr, Unary};

/// Equal rates are moved apart by this share of themselves. A symmetric move errs by only its square.
const APART: f64 = 1e-7;

/// Added to the rates of return, so that compartments with no flow to them still have distinct modes.
const LEAST_RETURNS: [f64; 2] = [1e-60, 2e-60];

/// The rate constants to a peripheral compartment and back.
#[derive(Clone, Copy)]
pub struct Exchange<'g> {
    pub out: Expr<'g>,
    pub back: Expr<'g>,
}

pub struct Disposition<'g> {
    /// The rate constant out of the central compartment, by all routes.
    leaving: Expr<'g>,
    periphery: Vec<Exchange<'g>>,
    /// The modes' rates of decay, the fastest first.
    pub rates: Vec<Expr<'g>>,
}

/// The sign of the largest rate, from the rates' `sum`. It can be negative only where the amounts `may_grow`.
fn side(sum: Expr, may_grow: bool) -> Expr {
    let one = sum.number(1.0);
    if may_grow { sum.less(sum.number(0.0)).select(-one, one) } else { one }
}

/// Two rates from their sum, their product and the square of their difference.
fn pair<'g>([sum, product, squared_gap]: [Expr<'g>; 3], may_grow: bool) -> [Expr<'g>; 2] {
    let fast = 0.5 * (sum + side(sum, may_grow) * (squared_gap + (APART * sum).square()).sqrt());
    [fast, product / fast]
}

/// Three rates from their sum, the sum of their products in pairs, and their product.
///
/// Viète's formula loses the digits of the small roots, so it gives the largest alone.
fn triple<'g>([sum, pairs, product]: [Expr<'g>; 3], may_grow: bool) -> [Expr<'g>; 3] {
    let (mean, side) = (sum * 3f64.recip(), side(sum, may_grow));
    let squared_radius = (mean.square() - pairs * 3f64.recip()).unary(Unary::Abs) + (APART * mean).square();
    let radius = squared_radius.sqrt();
    let cosine = (mean * (mean.square() - 0.5 * pairs) + 0.5 * product) / (radius * squared_radius);
    let fast = mean + 2.0 * side * radius * (side * cosine).unary(Unary::Trisect);
    let product = product / fast;
    let sum = (pairs - product) / fast;
    let [middle, slow] = pair([sum, product, (sum.square() - 4.0 * product).unary(Unary::Abs)], may_grow);
    [fast, middle, slow]
}

impl<'g> Disposition<'g> {
    pub fn new(elimination: Expr<'g>, second: Option<Exchange<'g>>, third: Option<Exchange<'g>>) -> Self {
        let with_least =
            |(exchange, least): (Exchange<'g>, f64)| Exchange { back: exchange.back + least, ..exchange };
        let periphery: Vec<_> = second.into_iter().chain(third).zip(LEAST_RETURNS).map(with_least).collect();
        let leaving = periphery.iter().fold(elimination, |sum, exchange| sum + exchange.out);
        let may_grow = !elimination.is_nonnegative();
        let rates = match periphery[..] {
            [] => vec![elimination],
            [Exchange { out, back }] => {
                let squared_gap = (leaving - back).square() + 4.0 * out * back;
                pair([leaving + back, elimination * back, squared_gap], may_grow).into()
            }
            [a, b, ..] => {
                let pairs = a.back * (elimination + b.out) + b.back * (elimination + a.out) + a.back * b.back;
                triple([leaving + a.back + b.back, pairs, elimination * a.back * b.back], may_grow).into()
            }
        };
        Self { leaving, periphery, rates }
    }

    fn other_rates(&self, mode: usize) -> impl Iterator<Item = Expr<'g>> {
        (0..self.rates.len()).filter(move |&other| other != mode).map(|other| self.rates[other])
    }

    /// A mode's amount in each compartment, the central one first, when one unit has just entered the central
    /// one.
    pub fn shape(&self, mode: usize) -> Vec<Expr<'g>> {
        let (rate, one) = (self.rates[mode], self.leaving.number(1.0));
        let scale = 1.0 / self.other_rates(mode).fold(one, |product, other| product * (other - rate));
        let returns = |except: Option<usize>| {
            let others = self.periphery.iter().enumerate().filter(|&(j, _)| Some(j) != except);
            others.fold(scale, |product, (_, exchange)| product * (exchange.back - rate))
        };
        let outer = self.periphery.iter().enumerate().map(|(j, exchange)| exchange.out * returns(Some(j)));
        [returns(None)].into_iter().chain(outer).collect()
    }

    /// A mode's size when one unit has just entered a compartment, of which the central one is 0.
    pub fn size(&self, mode: usize, compartment: usize) -> Expr<'g> {
        match compartment.checked_sub(1).map(|outer| self.periphery.get(outer)) {
            None => self.leaving.number(1.0),
            Some(Some(exchange)) => exchange.back / (exchange.back - self.rates[mode]),
            Some(None) => self.leaving.number(f64::NAN),
        }
    }

    /// The part of some `amounts` in the compartments that belongs to a mode, by Sylvester's formula.
    pub fn part(&self, mode: usize, amounts: &[Expr<'g>]) -> Vec<Expr<'g>> {
        self.other_rates(mode).fold(amounts.to_vec(), |amounts, other| {
            let outer = self.periphery.iter().zip(&amounts[1..]);
            let central =
                outer.clone().fold((other - self.leaving) * amounts[0], |sum, (exchange, &amount)| {
                    sum + exchange.back * amount
                });
            let outer =
                outer.map(|(exchange, &amount)| exchange.out * amounts[0] + (other - exchange.back) * amount);
            let scale = 1.0 / (other - self.rates[mode]);
            [central].into_iter().chain(outer).map(|amount| amount * scale).collect()
        })
    }
}
