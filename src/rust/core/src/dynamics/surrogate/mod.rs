//! An interpolant that stands in for the solver, for one subject and over the region where it has weight.
//!
//! The states at each row, and their derivatives by the parameters, are smooth in the few arguments that the
//! random effects move. Each is interpolated between true solves by radial basis functions (Wendland 2005). For the
//! same error, polynomials took over twice as many solves.
//!
//! Amounts mostly decay exponentially. So where a state is positive in all those solves, its logarithm and that
//! logarithm's derivatives are interpolated instead.

mod basis;
mod interpolate;

pub use basis::{PrincipalAxes, RadialBasis};

use super::{Failure, Request, Solver};
use crate::Result;
use crate::linalg::{Matrix, add_scaled};
use crate::simd::{self, Lanes, Pack, vectorise};
use crate::special::Partial;
use crate::transform::Transform;
use interpolate::interpolate;

/// A Taylor series carries a surrogate over a change of up to this much in a transformed argument, or this share of
/// any other. The highest derivatives stay as they were, and so err by about this share.
const LONGEST_SHIFT: f64 = 0.02;

/// A state's number, and its value or one of its derivatives.
pub type Output = (u32, Partial);

/// True solves at the first centres. For each data row in turn, `values` has a row for each of the `wanted` outputs,
/// among which must be the lower derivatives of each.
#[derive(Clone)]
pub struct CentreSolutions<'a> {
    pub arguments: Lanes,
    pub wanted: &'a [Output],
    pub values: Lanes,
}

/// For the outputs of one order.
#[derive(Debug, Clone)]
struct Interpolants {
    outputs: Vec<Output>,
    /// For each data row in turn, a column for each output.
    coefficients: Matrix,
}

#[derive(Debug, Clone)]
pub struct Surrogate {
    basis: RadialBasis,
    /// The solver's arguments at the first centre.
    origin: Vec<f64>,
    /// For the values, and then for the first and second derivatives.
    by_order: Vec<Interpolants>,
    /// For each of the values' columns.
    is_logarithmic: Vec<bool>,
}

/// Where an output is found at each data row, in a list that repeats from row to row.
#[derive(Clone, Copy)]
struct Position {
    index: usize,
    stride: usize,
}

impl Position {
    fn find(list: &[Output], output: Output) -> Option<Self> {
        Some(Self { index: list.iter().position(|&other| other == output)?, stride: list.len() })
    }

    /// The positions of a `state`'s value, of the first derivatives beneath a second one, and of the `partial` itself.
    fn of_chain<'l>(list: impl Fn(usize) -> &'l [Output], (state, partial): Output) -> [Self; 4] {
        let [first, second] = match partial {
            Partial::Second(i, j) => [Partial::First(i), Partial::First(j)],
            _ => [Partial::Value; 2],
        };
        [Partial::Value, first, second, partial].map(|partial| {
            Self::find(list(partial.order()), (state, partial)).expect("training covers what is asked for")
        })
    }

    fn at(self, row: usize) -> usize {
        row * self.stride + self.index
    }
}

impl Surrogate {
    /// Fits the states' values, which must be all that the `solves` hold. `None` if too few are finite.
    pub fn new(basis: RadialBasis, solves: CentreSolutions) -> Option<Self> {
        let CentreSolutions { arguments, wanted, mut values } = solves;
        let is_positive = |row: usize| !values[row].iter().any(|&value| value <= 0.0);
        let is_logarithmic: Vec<bool> = (0..values.rows()).map(is_positive).collect();
        (0..values.rows())
            .filter(|&row| is_logarithmic[row])
            .for_each(|row| simd::ln_in_place(&mut values[row]));
        let values = Interpolants {
            outputs: wanted.to_vec(),
            coefficients: interpolate(&basis, &arguments, &values)?,
        };
        Some(Self { basis, origin: arguments.lane(0), by_order: vec![values], is_logarithmic })
    }

    /// Also fits the next order of derivatives.
    pub fn with_next_order(
        mut self,
        CentreSolutions { arguments, wanted, values }: CentreSolutions,
    ) -> Option<Self> {
        let order = self.by_order.len();
        let outputs: Vec<Output> =
            wanted.iter().copied().filter(|output| output.1.order() == order).collect();
        let mut responses = Lanes::zeros(self.rows() * outputs.len(), values.count());
        for (index, &output) in outputs.iter().enumerate() {
            let (positions, [state, ..]) =
                (Position::of_chain(|_| wanted, output), self.positions((output.0, Partial::Value)));
            for row in 0..self.rows() {
                for (lane, response) in responses[row * outputs.len() + index].iter_mut().enumerate() {
                    let [value, first, second, derivative] =
                        positions.map(|position| values[position.at(row)][lane]);
                    *response = match order {
                        _ if !self.is_logarithmic[state.at(row)] => derivative,
                        // This leaves the centre out.
                        _ if value <= 0.0 => f64::NAN,
                        1 => derivative / value,
                        _ => derivative / value - first / value * (second / value),
                    };
                }
            }
        }
        let coefficients = interpolate(&self.basis, &arguments, &responses)?;
        self.by_order.push(Interpolants { outputs, coefficients });
        Some(self)
    }

    fn rows(&self) -> usize {
        self.is_logarithmic.len() / self.by_order[0].outputs.len()
    }

    fn positions(&self, output: Output) -> [Position; 4] {
        Position::of_chain(|order| &self.by_order[order].outputs, output)
    }

    fn position(&self, output: Output) -> Option<Position> {
        Position::find(&self.by_order.get(output.1.order())?.outputs, output)
    }

    /// How many numbers it holds.
    pub fn size(&self) -> usize {
        self.by_order.iter().map(|order| order.coefficients.values().len()).sum()
    }

    /// The surrogate at other parameters, which give the centres these `arguments`. `None` if it lacks a `wanted`
    /// output, or if an argument that is `read` has changed in a way that it cannot follow. The result keeps this
    /// one's origin, so it must not be shifted again.
    pub fn shifted(&self, arguments: &Lanes, read: &[(usize, Transform)], wanted: &[Output]) -> Option<Self> {
        let axes = self.basis.axes();
        if arguments.rows() != self.origin.len()
            || !axes.span_all()
            || wanted.iter().any(|&output| self.position(output).is_none())
        {
            return None;
        }
        let mut shifts = vec![0.0; self.origin.len()];
        for &(argument, transform) in read.iter().filter(|&&(argument, _)| !axes.vary(argument)) {
            let (now, then) = (&arguments[argument], self.origin[argument]);
            shifts[argument] = now[0] - then;
            let has_slope = wanted.iter().any(|output| output.1 == Partial::First(argument as u8));
            let unit = if transform == Transform::Identity { then.abs() } else { 1.0 };
            let longest = if has_slope { LONGEST_SHIFT * unit } else { 0.0 };
            if shifts[argument].abs() > longest || now.iter().any(|&value| value != now[0]) {
                return None;
            }
        }
        let mut shifted = self.clone();
        for &(state, partial) in self.by_order[1..].iter().flat_map(|order| &order.outputs) {
            let shift = |argument: u8| shifts[usize::from(argument)];
            let terms = match partial {
                Partial::Value => Vec::new(),
                Partial::First(i) => vec![(Partial::Value, shift(i))],
                Partial::Second(i, j) if i == j => {
                    vec![(Partial::Value, 0.5 * shift(i).powi(2)), (Partial::First(i), shift(i))]
                }
                Partial::Second(i, j) => {
                    vec![
                        (Partial::Value, shift(i) * shift(j)),
                        (Partial::First(i), shift(j)),
                        (Partial::First(j), shift(i)),
                    ]
                }
            };
            for (lower, factor) in terms {
                let (from, to) = (self.position((state, partial))?, self.position((state, lower))?);
                for row in 0..self.rows() {
                    // A higher order has fewer centres, and they are the first ones.
                    let source = self.by_order[partial.order()].coefficients.column(from.at(row));
                    let target = shifted.by_order[lower.order()].coefficients.column_mut(to.at(row));
                    add_scaled(&mut target[..source.len()], factor, source);
                }
            }
        }
        Some(shifted)
    }
}

impl Solver for Surrogate {
    fn solve(&self, request: &Request, out: &mut Lanes) -> Result<Vec<Failure>> {
        let wanted: Vec<_> =
            request.wanted.iter().map(|&output| (output.1.order(), self.positions(output))).collect();
        let mut fitted = vec![Vec::new(); 1 + wanted.iter().map(|&(order, _)| order).max().unwrap_or(0)];
        out.reshape(self.rows() * wanted.len(), request.arguments.count());
        self.basis.for_each_pack(request.arguments, |first_lane, functions| {
            for (interpolants, fitted) in self.by_order.iter().zip(&mut fitted) {
                Pack::combine(functions, &interpolants.coefficients, fitted);
            }
            let logarithms = fitted[0].iter_mut().zip(&self.is_logarithmic).filter(|(_, flag)| **flag);
            logarithms.for_each(|(value, _)| simd::exp_in_place(&mut value.0));
            vectorise!({
                for row in 0..self.rows() {
                    for (slot, &(order, [state, first, second, own])) in wanted.iter().enumerate() {
                        let (value, mut found) = (&fitted[0][state.at(row)], fitted[order][own.at(row)]);
                        if order == 2 && self.is_logarithmic[state.at(row)] {
                            let (first, second) = (&fitted[1][first.at(row)], &fitted[1][second.at(row)]);
                            found = Pack::from_fn(|k| found.0[k] + first.0[k] * second.0[k]);
                        }
                        if order > 0 && self.is_logarithmic[state.at(row)] {
                            found = Pack::from_fn(|k| found.0[k] * value.0[k]);
                        }
                        found.store(&mut out[row * wanted.len() + slot][first_lane..]);
                    }
                }
            });
        });
        Ok(Vec::new())
    }
}
