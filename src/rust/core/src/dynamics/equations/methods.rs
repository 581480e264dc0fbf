//! One step of each integration method, as expressions: the new states, and an estimate of their errors.

use super::writer::{FORMAL_TIME, formal_state};
use crate::Result;
use crate::expr::{Expr, Unary};

/// The derivatives of the states at a position, given their values.
pub type Slopes<'a, 'g> = &'a dyn Fn(Expr<'g>, &[Expr<'g>]) -> Result<Vec<Expr<'g>>>;

pub struct Step<'a, 'g> {
    pub slopes: Slopes<'a, 'g>,
    /// The states' numbers, and their values.
    pub states: &'a [usize],
    pub from: &'a [Expr<'g>],
    pub position: Expr<'g>,
    pub length: Expr<'g>,
    /// Called with each stage as it is written.
    pub on_stage: &'a dyn Fn(&[Expr<'g>]),
}

/// The explicit Runge-Kutta pair of orders five and four of Cash and Karp (1990): each stage's position and
/// weights.
const EXPLICIT: [(f64, &[f64]); 6] = [
    (0.0, &[]),
    (0.2, &[0.2]),
    (0.3, &[3.0 / 40.0, 9.0 / 40.0]),
    (0.6, &[0.3, -0.9, 1.2]),
    (1.0, &[-11.0 / 54.0, 2.5, -70.0 / 27.0, 35.0 / 27.0]),
    (0.875, &[1631.0 / 55296.0, 175.0 / 512.0, 575.0 / 13824.0, 44275.0 / 110592.0, 253.0 / 4096.0]),
];
const FIFTH_ORDER: [f64; 6] = [37.0 / 378.0, 0.0, 250.0 / 621.0, 125.0 / 594.0, 0.0, 512.0 / 1771.0];
const FOURTH_ORDER: [f64; 6] =
    [2825.0 / 27648.0, 0.0, 18575.0 / 48384.0, 13525.0 / 55296.0, 277.0 / 14336.0, 0.25];

/// The Rosenbrock method Rodas5P (Steinebach 2023), of order five and L-stable. In the usual notation
/// `DIAGONAL` is γ, and each row of `STIFF` holds a stage's α_i, γ_i, a_ij and c_ij.
const DIAGONAL: f64 = 0.21193756319429014;
const LAST: [f64; 8] = [
    -7.502846399306121,
    2.561846144803919,
    -11.627539656261098,
    -0.18268767659942256,
    0.030198172008377946,
    1.0,
    1.0,
    1.0,
];
const STIFF: [(f64, f64, &[f64], &[f64]); 8] = [
    (0.0, DIAGONAL, &[], &[]),
    (0.6358126895828704, -0.42387512638858027, &[3.0], &[-14.155112264123755]),
    (
        0.4095798393397535,
        -0.3384627126235924,
        &[2.849394379747939, 0.45842242204463923],
        &[-17.97296035885952, -2.859693295451294],
    ),
    (
        0.9769306725060716,
        1.8046452872882734,
        &[-6.954028509809101, 2.489845061869568, -10.358996098473584],
        &[147.12150275711716, -1.41221402718213, 71.68940251302358],
    ),
    (
        0.4288403609558664,
        2.325825639765069,
        &[2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
        &[165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306],
    ),
    (
        1.0,
        0.0,
        &LAST,
        &[24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471],
    ),
    (
        1.0,
        0.0,
        &LAST,
        &[
            30.91273214028599,
            -3.1208243349937974,
            77.79954646070892,
            34.28646028294783,
            -19.097331116725623,
            -28.087943162872662,
        ],
    ),
    (
        1.0,
        0.0,
        &LAST,
        &[
            37.80277123390563,
            -3.2571969029072276,
            112.26918849496327,
            66.9347231244047,
            -40.06618937091002,
            -54.66780262877968,
            -9.48861652309627,
        ],
    ),
];

/// A rate has faded when it falls below this share of its value at the step's start.
const FADING: f64 = 0.1;

/// Stands for one over the step in a lane that takes none. Its result is ignored, but a NaN would slow the kernel.
const IDLE_PACE: f64 = 1e30;

/// The power of the step's length that either error estimate goes as.
pub const ORDER: f32 = 5.0;

/// `start` plus one state's `stages`, as far as there are any, each times its weight.
fn combined<'g>(start: Expr<'g>, weights: &[f64], stages: &[Vec<Expr<'g>>], state: usize) -> Expr<'g> {
    weights.iter().zip(stages).fold(start, |sum, (&weight, stage)| sum + weight * stage[state])
}

impl<'g> Step<'_, 'g> {
    fn each(&self, value: impl Fn(usize) -> Expr<'g>) -> Vec<Expr<'g>> {
        (0..self.from.len()).map(value).collect()
    }

    pub fn explicit(&self) -> Result<[Vec<Expr<'g>>; 2]> {
        let (zero, mut stages) = (self.length.number(0.0), Vec::new());
        let change = |weights: &[f64], stages: &[Vec<Expr<'g>>], k: usize| {
            self.length * combined(zero, weights, stages, k)
        };
        for (share, weights) in EXPLICIT {
            let at = self.each(|k| self.from[k] + change(weights, &stages, k));
            stages.push((self.slopes)(self.position + share * self.length, &at)?);
            (self.on_stage)(&stages[stages.len() - 1]);
        }
        let difference: Vec<f64> = FIFTH_ORDER.iter().zip(FOURTH_ORDER).map(|(a, b)| a - b).collect();
        Ok([
            self.each(|k| self.from[k] + change(&FIFTH_ORDER, &stages, k)),
            self.each(|k| change(&difference, &stages, k)),
        ])
    }

    /// The slopes at the first states and a `position`, in a form that can be differentiated by both.
    pub fn formal_slopes(&self, position: Expr<'g>) -> Result<Vec<Expr<'g>>> {
        let graph = self.length.graph();
        let at = self.each(|k| self.from[k] + graph.variable(formal_state(self.states[k])));
        (self.slopes)(position + graph.variable(FORMAL_TIME), &at)
    }

    /// For each state, zero; or infinity where a fast rate fades within the step. The stiff method freezes
    /// the Jacobian, and its embedded estimate would not show that error.
    fn fading(&self, first: &[Expr<'g>]) -> Result<Vec<Expr<'g>>> {
        let (zero, last) = (self.length.number(0.0), self.formal_slopes(self.position + self.length)?);
        Ok(self.each(|k| {
            let [before, after] =
                [first[k], last[k]].map(|slope| -slope.derivative(formal_state(self.states[k])));
            let fades = (self.length * after).unary(Unary::Abs).less(FADING * self.length * before - 1.0);
            if before == after { zero } else { fades.then(f64::INFINITY, zero) }
        }))
    }

    pub fn stiff(&self) -> Result<[Vec<Expr<'g>>; 2]> {
        let (zero, first) = (self.length.number(0.0), self.formal_slopes(self.position)?);
        let pace = self.length.is_zero().select(zero.number(IDLE_PACE), 1.0 / self.length);
        // A fractional power has no finite slope at zero. Without that entry the step has a lower order, which its
        // error shows.
        let jacobian = |i: usize, by: usize| {
            let entry = first[i].derivative(by);
            #[allow(clippy::eq_op, reason = "the difference is NaN exactly where the entry is not finite")]
            (entry - entry).is_nan().select(zero, entry)
        };
        let row = |i: usize| {
            self.each(|j| f64::from(i == j) / DIAGONAL * pace - jacobian(i, formal_state(self.states[j])))
        };
        let factors = Factors::new((0..first.len()).map(row).collect());
        let (mut stages, fading) = (Vec::new(), self.fading(&first)?);
        for (share, drift, inside, beside) in STIFF {
            let at = self.each(|k| combined(self.from[k], inside, &stages, k));
            let slopes = if stages.is_empty() {
                first.clone()
            } else {
                (self.slopes)(self.position + share * self.length, &at)?
            };
            let drift = |k: usize| drift * self.length * jacobian(k, FORMAL_TIME);
            stages.push(
                factors
                    .solve(self.each(|k| slopes[k] + drift(k) + pace * combined(zero, beside, &stages, k))),
            );
            (self.on_stage)(&stages[stages.len() - 1]);
        }
        Ok([
            self.each(|k| combined(self.from[k], &LAST, &stages, k)),
            self.each(|k| stages[STIFF.len() - 1][k] + fading[k]),
        ])
    }
}

/// A matrix's LU factors, with the reciprocals of the pivots. Zeros fold away in the graph, so a sparse
/// matrix stays cheap. There is no pivoting: a short enough step makes the diagonal dominate, and a bad step
/// is rejected.
struct Factors<'g>(Vec<Vec<Expr<'g>>>);

impl<'g> Factors<'g> {
    fn new(mut rows: Vec<Vec<Expr<'g>>>) -> Self {
        for k in 0..rows.len() {
            rows[k][k] = 1.0 / rows[k][k];
            let (above, below) = rows.split_at_mut(k + 1);
            for row in below.iter_mut().filter(|row| !row[k].is(0.0)) {
                row[k] = row[k] * above[k][k];
                (k + 1..row.len()).for_each(|j| row[j] = row[j] - row[k] * above[k][j]);
            }
        }
        Self(rows)
    }

    fn solve(&self, mut values: Vec<Expr<'g>>) -> Vec<Expr<'g>> {
        for (i, row) in self.0.iter().enumerate() {
            values[i] = (0..i).fold(values[i], |rest, j| rest - row[j] * values[j]);
        }
        for (i, row) in self.0.iter().enumerate().rev() {
            values[i] = (i + 1..row.len()).fold(values[i], |rest, j| rest - row[j] * values[j]) * row[i];
        }
        values
    }
}
