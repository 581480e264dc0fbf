//! The operations on registers.

use super::file::File;
use crate::expr::op::{Binary, Unary};
use crate::expr::tape::{Fused, Product, Register};
use crate::simd::Vector;
use crate::special::{Partial, Special, exp_moment_series};
use pulp::Simd;

/// Sets a register from the named ones. The closure must be inlined to get the processor's features.
macro_rules! map_lanes {
    ($file:ident, $target:ident, |$($operand:ident),*| $body:expr) => {
        $file.map_lanes($target, [$($operand),*], #[inline(always)] |[$($operand),*]| $body)
    };
}

impl<S: Simd> File<'_, S> {
    #[inline(always)]
    pub fn copy(&mut self, target: Register, x: Register) {
        map_lanes!(self, target, |x| x);
    }

    #[inline(always)]
    pub fn unary(&mut self, target: Register, op: Unary, x: Register) {
        match op {
            Unary::Neg => map_lanes!(self, target, |x| -x),
            Unary::Exp => map_lanes!(self, target, |x| x.exp()),
            Unary::Expm1 => map_lanes!(self, target, |x| x.exp_m1()),
            Unary::Log => map_lanes!(self, target, |x| x.ln()),
            Unary::Log1p => map_lanes!(self, target, |x| x.ln_1p()),
            Unary::IsNan => map_lanes!(self, target, |x| x.is_number().select(x.splat(0.0), x.splat(1.0))),
            Unary::Sqrt => map_lanes!(self, target, |x| x.sqrt()),
            Unary::Abs => map_lanes!(self, target, |x| x.abs()),
            Unary::Logistic => map_lanes!(self, target, |x| x.logistic()),
            Unary::LogLogistic => map_lanes!(self, target, |x| x.ln_logistic()),
            Unary::Trisect => map_lanes!(self, target, |x| x.trisect()),
            Unary::ExpMoment(order) => {
                let series = exp_moment_series::of_order(order);
                map_lanes!(self, target, |x| x.exp_moment(order, series));
            }
            _ => match self.shared_value(x) {
                Some(value) => self.broadcast(target, op.apply(value)),
                None => {
                    self.copy(target, x);
                    lane_by_lane(self.lanes_mut(target), op);
                }
            },
        }
    }

    #[inline(always)]
    pub fn binary(&mut self, target: Register, op: Binary, a: Register, b: Register) {
        match op {
            Binary::Add => map_lanes!(self, target, |a, b| a + b),
            Binary::Sub => map_lanes!(self, target, |a, b| a - b),
            Binary::Mul => map_lanes!(self, target, |a, b| a * b),
            Binary::Scale => map_lanes!(self, target, |a, b| a.scale(b)),
            Binary::Div => map_lanes!(self, target, |a, b| a / b),
            Binary::Pow => map_lanes!(self, target, |a, b| signed_power(a, b)),
            Binary::Modulo | Binary::Quotient => map_lanes!(self, target, |a, b| pair_by_pair(a, b, op)),
            Binary::Less => {
                map_lanes!(self, target, |a, b| a.less(b).select(a.splat(1.0), zero_or_nan(a, b)))
            }
            Binary::AtMost => {
                map_lanes!(self, target, |a, b| a.at_most(b).select(a.splat(1.0), zero_or_nan(a, b)))
            }
            Binary::Equal => {
                map_lanes!(self, target, |a, b| a.equals(b).select(a.splat(1.0), zero_or_nan(a, b)))
            }
        }
    }

    #[inline(always)]
    pub fn fused(&mut self, target: Register, fused: Fused, Product { is_scale, factors: [a, b] }: Product) {
        match (fused, is_scale) {
            (Fused::Exp, _) => map_lanes!(self, target, |a, b| (a * b).exp()),
            (Fused::Plus(c), false) => map_lanes!(self, target, |a, b, c| a.mul_add(b, c)),
            (Fused::Plus(c), true) => map_lanes!(self, target, |a, b, c| a.scale(b) + c),
            (Fused::Pair([c, d], None), _) => map_lanes!(self, target, |a, b, c, d| a.mul_add(b, c * d)),
            (Fused::Pair([c, d], Some(e)), _) => {
                map_lanes!(self, target, |a, b, c, d, e| a.mul_add(b, c.mul_add(d, e)))
            }
            (Fused::From(c), false) => map_lanes!(self, target, |a, b, c| (-a).mul_add(b, c)),
            (Fused::From(c), true) => map_lanes!(self, target, |a, b, c| c - a.scale(b)),
        }
    }

    /// Adds a product to a sum in the lanes where `mask` is not zero; elsewhere even NaN is ignored.
    #[inline(always)]
    pub fn add_where(
        &mut self,
        sum: Register,
        Product { is_scale, factors: [a, b] }: Product,
        mask: Register,
    ) {
        match is_scale {
            false => map_lanes!(self, sum, |sum, a, b, mask| mask.is_zero().select(sum, a.mul_add(b, sum))),
            true => map_lanes!(self, sum, |sum, a, b, mask| mask.is_zero().select(sum, a.scale(b) + sum)),
        }
    }

    #[inline(always)]
    pub fn select(&mut self, target: Register, [test, yes, no]: [Register; 3]) {
        map_lanes!(self, target, |test, yes, no| test
            .is_zero()
            .select(no, test.is_number().select(yes, test)));
    }

    /// Whether some lane takes a selection's second branch, and whether some takes its first. NaN takes both.
    #[inline(always)]
    pub fn branches(&self, test: Register) -> [bool; 2] {
        let mut taken = [Vector::new(self.simd, self.simd.splat_f64s(0.0)); 2];
        self.visit(
            test,
            #[inline(always)]
            |test| {
                let one = test.splat(1.0);
                taken = [
                    test.splat(0.0).less(test.abs()).select(taken[0], one),
                    test.is_zero().select(taken[1], one),
                ];
            },
        );
        [(-taken[0]).any_negative(), (-taken[1]).any_negative()]
    }

    pub fn special(&mut self, targets: &[(Register, Partial)], function: Special, arguments: [Register; 3]) {
        let count = self.lanes_mut(targets[0].0).len();
        let arguments = arguments.map(|register| {
            let mut values = vec![0.0; count];
            self.store(register, &mut values);
            values
        });
        for lane in 0..count {
            let at = arguments.each_ref().map(|values| values[lane]);
            if let [(target, Partial::Value)] = *targets {
                self.lanes_mut(target)[lane] = function.value(at);
            } else {
                let jet = function.jet(at);
                targets
                    .iter()
                    .for_each(|&(target, partial)| self.lanes_mut(target)[lane] = jet.partial(partial));
            }
        }
    }
}

fn lane_by_lane(values: &mut [f64], op: Unary) {
    // Rows that do not need a costly function are given NaN.
    values.iter_mut().filter(|value| !value.is_nan()).for_each(|value| *value = op.apply(*value));
}

#[inline(always)]
fn pair_by_pair<S: Simd>(mut a: Vector<S>, mut b: Vector<S>, op: Binary) -> Vector<S> {
    a.lanes_mut().iter_mut().zip(b.lanes_mut()).for_each(|(a, b)| *a = op.apply(*a, *b));
    a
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
                *power = Binary::Pow.apply(*base, *exponent);
            }
        }
    }
    power
}
