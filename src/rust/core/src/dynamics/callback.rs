//! Values and numerical derivatives of a model function that the caller evaluates.

use super::{Capabilities, Failure, Request, Solver};
use crate::linalg::Matrix;
use crate::simd::Lanes;
use crate::special::Partial;
use crate::transform::Transform;
use crate::{Error, Result};
use std::sync::OnceLock;

/// Long enough to step over the error of a differential-equation solver; central differences then
/// err by about its square.
const RELATIVE_STEP: f64 = 2e-3;

/// A parameter this near zero gives no scale for its step.
const NO_SIZE: f64 = 1e-8;

/// A step is quartered at most this often, after which rounding would outweigh the gain.
const SHORTENINGS: usize = 4;

/// The limit for a parameter without a scale, whose first step may be too long by as much as a covariate is
/// large.
const SHORTENINGS_WITHOUT_SIZE: usize = 16;

/// The most values asked for in one call.
const CALL_SIZE: usize = 1 << 18;

/// A point of a stencil: parameters, each with the direction it is moved in.
type Shift = Vec<(usize, f64)>;

/// A model function that only the caller can evaluate.
pub trait ModelFunction: Sync {
    /// One value for each of `records`, at the row of `parameters` (natural scale) that `owners` names.
    fn evaluate(&self, parameters: Matrix, owners: Vec<usize>, records: Vec<usize>) -> Result<Vec<f64>>;
}

pub struct Callback<'a> {
    function: &'a dyn ModelFunction,
    transforms: &'a [Transform],
    /// The linear map from the solver's arguments to the function's parameters, if they differ.
    shear: Option<&'a Matrix>,
    steps: OnceLock<Vec<f64>>,
}

/// The weights of a central difference with steps of one.
fn stencil(partial: Partial) -> Vec<(Shift, f64)> {
    let axis = |i: u8, weight: f64| [1.0, -1.0].map(|sign| (vec![(usize::from(i), sign)], weight));
    match partial {
        Partial::Value => vec![(Vec::new(), 1.0)],
        Partial::First(i) => axis(i, 0.5).map(|(shift, weight)| (shift.clone(), weight * shift[0].1)).into(),
        Partial::Second(i, j) if i == j => axis(i, 1.0).into_iter().chain([(Vec::new(), -2.0)]).collect(),
        Partial::Second(i, j) => {
            let diagonal =
                [1.0, -1.0].map(|sign| (vec![(usize::from(i), sign), (usize::from(j), sign)], 0.5));
            diagonal
                .into_iter()
                .chain(axis(i, -0.5))
                .chain(axis(j, -0.5))
                .chain([(Vec::new(), 1.0)])
                .collect()
        }
    }
}

impl<'a> Callback<'a> {
    /// Each call has a fixed cost, so it gets many lanes; and R answers one call at a time.
    pub const CAPABILITIES: Capabilities = Capabilities {
        width: 2048,
        is_parallel: false,
        has_exact_derivatives: false,
        tolerates_extremes: false,
        ignores_row_order: false,
    };

    pub fn new(
        function: &'a dyn ModelFunction,
        transforms: &'a [Transform],
        shear: Option<&'a Matrix>,
    ) -> Self {
        Self { function, transforms, shear, steps: OnceLock::new() }
    }
}

impl Solver for Callback<'_> {
    fn solve(&self, request: &Request, out: &mut Lanes) -> Result<Vec<Failure>> {
        let call = Call { callback: self, request };
        let wanted: Vec<Partial> = request.wanted.iter().map(|&(_, partial)| partial).collect();
        let steps = match self.steps.get() {
            _ if wanted == [Partial::Value] => &[][..],
            Some(steps) => steps,
            None => {
                let steps = call.choose_steps()?;
                self.steps.get_or_init(|| steps)
            }
        };
        let mut shifts: Vec<Shift> =
            wanted.iter().flat_map(|&p| stencil(p)).map(|(shift, _)| shift).collect();
        shifts.sort_by(|a, b| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal));
        shifts.dedup();
        let values = call.evaluate(&shifts, steps)?;

        *out = Lanes::zeros(request.subjects.rows(request.table) * wanted.len(), request.arguments.count());
        for (slot, &partial) in wanted.iter().enumerate() {
            let divisor = match partial {
                Partial::Value => 1.0,
                Partial::First(i) => steps[usize::from(i)],
                Partial::Second(i, j) => steps[usize::from(i)] * steps[usize::from(j)],
            };
            for (shift, weight) in stencil(partial) {
                let values =
                    shifts.iter().zip(&values).filter(|(other, _)| **other == shift).flat_map(|(_, v)| v);
                for ((lane, offset), value) in call.cells().zip(values) {
                    out[offset * wanted.len() + slot][lane] += weight / divisor * value;
                }
            }
        }
        Ok(Vec::new())
    }
}

struct Call<'a> {
    callback: &'a Callback<'a>,
    request: &'a Request<'a>,
}

impl Call<'_> {
    /// Each lane with each of its rows, counted from the subject's first row.
    fn cells(&self) -> impl Iterator<Item = (usize, usize)> {
        let rows = |lane| self.request.table.rows(self.request.subjects.of_lane(lane)).len();
        (0..self.request.arguments.count())
            .flat_map(move |lane| (0..rows(lane)).map(move |offset| (lane, offset)))
    }

    /// The function's value in every cell, for each shift.
    fn evaluate(&self, shifts: &[Shift], steps: &[f64]) -> Result<Vec<Vec<f64>>> {
        let Request { table, record_numbers, .. } = self.request;
        let lanes = self.request.arguments.count();
        let record =
            |(lane, offset)| record_numbers[table.starts[self.request.subjects.of_lane(lane)] + offset];
        let records: Vec<usize> = self.cells().map(record).collect();
        let mut results = Vec::new();
        for shifts in shifts.chunks((CALL_SIZE / records.len()).max(1)) {
            let mut parameters =
                Matrix::from_fn(shifts.len() * lanes, self.request.arguments.rows(), |row, j| {
                    let shift = shifts[row / lanes].iter().find(|(moved, _)| *moved == j);
                    self.request.arguments[j][row % lanes] + shift.map_or(0.0, |(_, sign)| sign * steps[j])
                });
            if let Some(shear) = self.callback.shear {
                parameters = parameters.times(&shear.transpose());
            }
            for (column, transform) in parameters.columns_mut().zip(self.callback.transforms) {
                column.iter_mut().for_each(|value| *value = transform.invert(*value));
            }
            let owners =
                (0..shifts.len()).flat_map(|k| self.cells().map(move |(lane, _)| k * lanes + lane)).collect();
            let values = self.callback.function.evaluate(parameters, owners, records.repeat(shifts.len()))?;
            if values.len() != shifts.len() * records.len() {
                return Err(Error::Model("The model function must return one value for each row.".into()));
            }
            results.extend(values.chunks(records.len()).map(<[f64]>::to_vec));
        }
        Ok(results)
    }

    /// The steps of the differences. An untransformed parameter gets a step in proportion to its size, which
    /// is shortened until the function is nearly linear over the step.
    fn choose_steps(&self) -> Result<Vec<f64>> {
        let mut steps = vec![RELATIVE_STEP; self.request.arguments.rows()];
        for (j, &transform) in self.callback.transforms.iter().enumerate() {
            if transform != Transform::Identity {
                continue;
            }
            let size = self.request.arguments[j].iter().fold(0.0, |most, x| x.abs().max(most));
            steps[j] *= if size > NO_SIZE { size } else { 1.0 };
            for _ in 0..if size > NO_SIZE { SHORTENINGS } else { SHORTENINGS_WITHOUT_SIZE } {
                let values = self.evaluate(&[vec![(j, -1.0)], Vec::new(), vec![(j, 1.0)]], &steps)?;
                let total = |weights: [f64; 3]| {
                    let term = |cell: usize| (0..3).map(|k| weights[k] * values[k][cell]).sum::<f64>().abs();
                    (0..values[0].len()).map(term).filter(|x| x.is_finite()).sum::<f64>()
                };
                let overflows = (0..values[1].len()).any(|cell| {
                    values[1][cell].is_finite() && (values[0][cell] + values[2][cell]).is_infinite()
                });
                if !overflows && total([1.0, -2.0, 1.0]) <= 2.0 * RELATIVE_STEP * total([-1.0, 0.0, 1.0]) {
                    break;
                }
                steps[j] /= 4.0;
            }
        }
        Ok(steps)
    }
}
