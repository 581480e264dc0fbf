//! The register file and the operations on it.

use crate::expr::op::{Binary, Unary};
use crate::expr::tape::Register;
use crate::simd::{LANE_MULTIPLE, Vector};
use crate::special::{Partial, Special, exp_moment_series};
use pulp::Simd;
use std::cell::Cell;

/// Registers of equal width. Cells let an instruction read some and write another without `unsafe`.
pub struct File<'a, S: Simd> {
    simd: S,
    vectors: &'a [Cell<S::f64s>],
    stride: usize,
    in_use: usize,
}

/// Sets each vector of the target from the matching vectors of the named registers.
macro_rules! sweep {
    ($file:ident, $target:ident, |$($operand:ident),*| $body:expr) => {{
        let target = $file.register($target);
        $(let $operand = &$file.register($operand)[..target.len()];)*
        for (index, cell) in target.iter().enumerate() {
            $(let $operand = Vector::new($file.simd, $operand[index].get());)*
            cell.set($body.raw);
        }
    }};
}

impl<'a, S: Simd> File<'a, S> {
    #[inline(always)]
    pub fn new(simd: S, storage: &'a mut Vec<f64>, registers: usize, width: usize) -> Self {
        storage.resize(storage.len().max(registers * width + LANE_MULTIPLE), 0.0);
        // Starting on a cache line keeps every load within one.
        let skip = storage.as_ptr().align_offset(64).min(LANE_MULTIPLE);
        let (vectors, _) = S::as_mut_simd_f64s(&mut storage[skip..]);
        let stride = width / S::F64_LANES;
        Self { simd, vectors: Cell::from_mut(vectors).as_slice_of_cells(), stride, in_use: stride }
    }

    /// Limits later operations to the first `lanes` lanes.
    #[inline(always)]
    pub fn use_lanes(&mut self, lanes: usize) {
        self.in_use = lanes / S::F64_LANES;
    }

    #[inline(always)]
    fn register(&self, register: Register) -> &'a [Cell<S::f64s>] {
        &self.vectors[register * self.stride..][..self.in_use]
    }

    /// A register's lanes one by one.
    #[inline(always)]
    pub fn scalars(&self, register: Register) -> &'a [Cell<f64>] {
        let vectors = self.register(register);
        // SAFETY: a vector is `F64_LANES` doubles with no padding (pulp's own slice casts rely on
        // this), `Cell<T>` has the layout of `T`, and both views share one lifetime and thread.
        unsafe { std::slice::from_raw_parts(vectors.as_ptr().cast(), vectors.len() * S::F64_LANES) }
    }

    #[inline(always)]
    pub fn fill(&self, target: Register, value: f64) {
        let value = self.simd.splat_f64s(value);
        for cell in self.register(target) {
            cell.set(value);
        }
    }

    /// Copies `values` in; lanes beyond them repeat the last.
    #[inline(always)]
    pub fn load(&self, target: Register, values: &[f64]) {
        let (whole, rest) = S::as_simd_f64s(values);
        for (cell, &value) in self.register(target).iter().zip(whole) {
            cell.set(value);
        }
        if whole.len() < self.in_use {
            for (lane, cell) in self.scalars(target).iter().enumerate().skip(values.len() - rest.len()) {
                cell.set(values[lane.min(values.len() - 1)]);
            }
        }
    }

    #[inline(always)]
    pub fn copy(&self, target: Register, x: Register) {
        sweep!(self, target, |x| x);
    }

    #[inline(always)]
    pub fn add(&self, sum: Register, term: Register) {
        sweep!(self, sum, |sum, term| sum + term);
    }

    /// Adds in the lanes where `mask` is not zero; elsewhere even NaN is ignored.
    #[inline(always)]
    pub fn add_where(&self, sum: Register, term: Register, mask: &[f64]) {
        let (mask, _) = S::as_simd_f64s(mask);
        for ((cell, term), &mask) in self.register(sum).iter().zip(self.register(term)).zip(mask) {
            let sum = Vector::new(self.simd, cell.get());
            let added = sum + Vector::new(self.simd, term.get());
            cell.set(Vector::new(self.simd, mask).is_zero().select(sum, added).raw);
        }
    }

    #[inline(always)]
    pub fn unary(&self, target: Register, op: Unary, x: Register) {
        match op {
            Unary::Neg => sweep!(self, target, |x| (-x)),
            Unary::Exp => sweep!(self, target, |x| x.exp()),
            Unary::Log => sweep!(self, target, |x| x.ln()),
            Unary::Log1p => sweep!(self, target, |x| x.ln_1p()),
            Unary::Sqrt => sweep!(self, target, |x| x.sqrt()),
            Unary::Abs => sweep!(self, target, |x| x.abs()),
            Unary::Logistic => sweep!(self, target, |x| x.logistic()),
            Unary::LogLogistic => sweep!(self, target, |x| x.ln_logistic()),
            Unary::Expm1 => sweep!(self, target, |x| x.exp_m1()),
            Unary::ExpMoment(order) => {
                let series = exp_moment_series::of_order(order);
                sweep!(self, target, |x| x.exp_moment(order, series));
            }
            _ => lane_by_lane(self.scalars(target), op, self.scalars(x)),
        }
    }

    #[inline(always)]
    pub fn binary(&self, target: Register, op: Binary, a: Register, b: Register) {
        match op {
            Binary::Add => sweep!(self, target, |a, b| a + b),
            Binary::Sub => sweep!(self, target, |a, b| a - b),
            Binary::Mul => sweep!(self, target, |a, b| a * b),
            Binary::Scale => sweep!(self, target, |a, b| a.scale(b)),
            Binary::Div => sweep!(self, target, |a, b| a / b),
            Binary::Pow => sweep!(self, target, |a, b| signed_power(a, b)),
            Binary::Less => sweep!(self, target, |a, b| a.less(b).select(a.splat(1.0), zero_or_nan(a, b))),
            Binary::AtMost => {
                sweep!(self, target, |a, b| a.at_most(b).select(a.splat(1.0), zero_or_nan(a, b)))
            }
            Binary::Equal => sweep!(self, target, |a, b| a.equals(b).select(a.splat(1.0), zero_or_nan(a, b))),
        }
    }

    #[inline(always)]
    pub fn select(&self, target: Register, [test, yes, no]: [Register; 3]) {
        sweep!(self, target, |test, yes, no| test.is_zero().select(no, test.is_number().select(yes, test)));
    }

    pub fn special(&self, targets: &[(Register, Partial)], function: Special, arguments: [Register; 3]) {
        let arguments = arguments.map(|register| self.scalars(register));
        for lane in 0..arguments[0].len() {
            let at = arguments.map(|cells| cells[lane].get());
            if let [(target, Partial::Value)] = *targets {
                self.scalars(target)[lane].set(function.value(at));
            } else {
                let jet = function.jet(at);
                targets
                    .iter()
                    .for_each(|&(target, partial)| self.scalars(target)[lane].set(jet.partial(partial)));
            }
        }
    }
}

fn lane_by_lane(target: &[Cell<f64>], op: Unary, x: &[Cell<f64>]) {
    for (target, x) in target.iter().zip(x) {
        // Rows that do not need a costly function are given NaN.
        target.set(if x.get().is_nan() { f64::NAN } else { op.apply(x.get()) });
    }
}

#[inline(always)]
fn zero_or_nan<S: Simd>(a: Vector<S>, b: Vector<S>) -> Vector<S> {
    a.is_number().select(b.is_number().select(a.splat(0.0), b), a)
}

#[inline(always)]
fn signed_power<S: Simd>(mut base: Vector<S>, mut exponent: Vector<S>) -> Vector<S> {
    let mut power = base.pow(exponent);
    if base.any_negative() {
        for ((power, base), exponent) in
            power.lanes_mut().iter_mut().zip(base.lanes_mut()).zip(exponent.lanes_mut())
        {
            if *base < 0.0 {
                *power = base.powf(*exponent);
            }
        }
    }
    power
}
