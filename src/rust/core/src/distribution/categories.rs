//! Responses that take one of the codes 1 to K.

use crate::expr::{Expr, Node, Unary};
use crate::runtime::Generator;
use rand::RngExt;

/// Probabilities add up to one if they miss it by less than this.
const ROUNDING: f64 = 1e-9;

pub struct Categories<'g> {
    /// Of each code.
    pub probabilities: Vec<Expr<'g>>,
    /// The probabilities as the model gives them, cumulative or not.
    pub given: Vec<Expr<'g>>,
    is_cumulative: bool,
    /// Zero, or NaN where the probabilities are impossible.
    pub validity: Expr<'g>,
}

/// Selects `values[y - 1]` by each row's code `y`. Any other code gets the last value.
fn by_code<'g>(y: Expr<'g>, values: &[Expr<'g>]) -> Expr<'g> {
    let choices = values.iter().enumerate().rev().map(|(index, &value)| (index as f64 + 1.0, value));
    let chosen =
        choices.reduce(|(_, rest), (code, value)| (code, y.equals(y.number(code)).select(value, rest)));
    chosen.map_or(y.number(f64::NAN), |(_, value)| value)
}

/// The arguments of probabilities that all come from one symmetric distribution function, and that function.
fn common_link<'g>(cumulative: &[Expr<'g>]) -> Option<(Unary, Vec<Expr<'g>>)> {
    let Node::Unary(link @ (Unary::Logistic | Unary::Pnorm), _) = cumulative.first()?.node() else {
        return None;
    };
    let argument = |chance: &Expr<'g>| match chance.node() {
        Node::Unary(op, x) if op == link => Some(chance.sibling(x)),
        _ => None,
    };
    Some((link, cumulative.iter().map(argument).collect::<Option<_>>()?))
}

/// The differences of neighbouring cut points. Collecting like terms cancels their shared predictor, so that a
/// difference need not be computed for each row.
fn gaps<'g>(cuts: &[Expr<'g>]) -> Vec<Expr<'g>> {
    let gap = |pair: &[Expr<'g>]| {
        let plain = pair[1] - pair[0];
        let collected = plain.collected();
        if collected.variables().len() < plain.variables().len() { collected } else { plain }
    };
    cuts.windows(2).map(gap).collect()
}

impl<'g> Categories<'g> {
    /// From the probabilities, or from all the cumulative ones but the last. `given` must not be empty.
    pub fn new(given: Vec<Expr<'g>>, is_cumulative: bool) -> Self {
        let zero = given[0].number(0.0);
        let last = given[given.len() - 1];
        let mut probabilities = given.clone();
        if is_cumulative {
            given
                .windows(2)
                .zip(&mut probabilities[1..])
                .for_each(|(pair, chance)| *chance = pair[1] - pair[0]);
            probabilities.push(1.0 - last);
        }
        let all_hold =
            |values: &[Expr<'g>]| values.iter().fold(zero, |sum, value| sum + value.nan_if_negative());
        let validity = match common_link(&given) {
            Some((_, cuts)) if is_cumulative => all_hold(&gaps(&cuts)),
            _ if is_cumulative => all_hold(&probabilities),
            _ => {
                let excess = given.iter().fold(zero - 1.0, |sum, &chance| sum + chance).unary(Unary::Abs);
                // A remainder such as `1 - p1 - p2` may be below zero by rounding.
                let margins: Vec<Expr> =
                    given.iter().map(|&chance| chance + ROUNDING).chain([ROUNDING - excess]).collect();
                all_hold(&margins)
            }
        };
        Self { probabilities, given, is_cumulative, validity }
    }

    pub fn log_probability(&self, y: Expr<'g>) -> Expr<'g> {
        let Some((link, cuts)) = common_link(&self.given).filter(|_| self.is_cumulative) else {
            let logs: Vec<Expr> = self.probabilities.iter().map(|chance| chance.ln()).collect();
            return by_code(y, &logs) + self.validity;
        };
        let zero = y.number(0.0);
        let count = cuts.len();
        let log_below = |x: Expr<'g>| x.unary(link).ln();
        let (is_first, is_last) = (y.equals(y.number(1.0)), y.equals(y.number(count as f64 + 1.0)));
        let (upper, lower) = (by_code(y, &cuts), by_code(y - 1.0, &cuts));
        let log_probability = if link == Unary::Logistic {
            // F(u) - F(l) = F(u) F(-l) (1 - exp(l - u)) for the logistic F, and nothing cancels in that product.
            let step = |(index, gap): (usize, Expr<'g>)| {
                y.equals(y.number(index as f64 + 2.0)).select((1.0 - (-gap).exp()).ln(), zero)
            };
            let ends = is_last.select(zero, log_below(upper)) + is_first.select(zero, log_below(-lower));
            gaps(&cuts).into_iter().enumerate().map(step).fold(ends, |sum, step| sum + step)
        } else {
            // By symmetry, take the difference in the smaller tails, which are the more accurate. Flags are 0 or 1:
            // `then` chooses between two values, and a sum of flags is their "or".
            let is_reflected = is_last.then(1.0, is_first.then(0.0, zero.less(upper + lower)));
            let [near, far] = [(upper, lower), (lower, upper)]
                .map(|(cut, other)| log_below(is_reflected.select(-other, cut)));
            near + (is_first + is_last).select(zero, (1.0 - (far - near).exp()).ln())
        };
        log_probability + self.validity
    }

    /// The mean and the variance of the code.
    pub fn moments(&self) -> [Expr<'g>; 2] {
        let expectation = |value: &dyn Fn(f64) -> Expr<'g>| {
            let terms = self.probabilities.iter().enumerate();
            terms.fold(self.validity, |sum, (index, &chance)| sum + chance * value(index as f64 + 1.0))
        };
        let mean = expectation(&|code| self.validity.number(code));
        [mean, expectation(&|code| (code - mean).square())]
    }

    pub fn draw(probabilities: &[f64], rng: &mut Generator) -> Option<f64> {
        let mut left = rng.random::<f64>() * probabilities.iter().sum::<f64>();
        let is_drawn = |chance: &f64| {
            left -= chance;
            left < 0.0
        };
        probabilities.iter().position(is_drawn).map(|index| index as f64 + 1.0)
    }
}
