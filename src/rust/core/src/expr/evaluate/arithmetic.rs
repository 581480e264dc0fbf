//! The operations on registers.

use super::file::File;
use crate::expr::branches::Branches;
use crate::expr::op::{Binary, Unary};
use crate::expr::tape::{Fused, ONE, Product, Register};
use crate::simd::Vector;
use crate::special::{Partial, Special, exp_moment_series};
use pulp::Simd;

/// Sets a register from the named ones. The closure must be inlined to get the processor's features.
macro_rules! map_lanes {
    ($file:ident, $target:ident, |$($operand:ident),*| $body:expr) => {
        $file.map_lanes($target, [$($operand),*], #[inline(always)] |[$($operand),*]| $body)
    };
}

/// Registers of equal width, and the operations on them.
pub trait RegisterFile<S: Simd> {
    fn simd(&self) -> S;

    /// Gives every lane one value.
    fn broadcast(&mut self, target: Register, value: f64);

    /// A register's own lanes, to be written one by one.
    fn lanes_mut(&mut self, target: Register) -> &mut [f64];

    /// Copies a register's first lanes out.
    fn store(&self, source: Register, out: &mut [f64]);

    /// A register's value, if it is known to be the same in all lanes.
    fn shared_value(&self, source: Register) -> Option<f64>;

    /// Shows `visit` each of a register's distinct vectors.
    fn visit(&self, source: Register, visit: impl FnMut(Vector<S>));

    /// Sets each vector of `target` from the matching vectors of the `operands`. Only the first operand may be the
    /// target itself.
    fn map_lanes<const N: usize>(
        &mut self,
        target: Register,
        operands: [Register; N],
        operation: impl Fn([Vector<S>; N]) -> Vector<S>,
    );

    #[inline(always)]
    fn copy(&mut self, target: Register, x: Register) {
        map_lanes!(self, target, |x| x);
    }

    #[inline(always)]
    fn unary(&mut self, target: Register, op: Unary, x: Register) {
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
    fn binary(&mut self, target: Register, op: Binary, a: Register, b: Register) {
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

    /// A branch that is `untaken`, by the condition's `bit`, was not computed and is not read.
    #[inline(always)]
    fn select_among_taken(
        &mut self,
        target: Register,
        [test, yes, no]: [Register; 3],
        bit: Option<u32>,
        untaken: Branches,
    ) {
        match bit.map_or(0, |bit| untaken >> bit & 3) {
            0 => map_lanes!(self, target, |test, yes, no| test
                .is_zero()
                .select(no, test.is_number().select(yes, test))),
            side => self.copy(target, if side == 1 { yes } else { no }),
        }
    }

    /// Notes in `untaken`, at this `bit`, the branches that the condition `test` sends no lane to. NaN takes both.
    #[inline(always)]
    fn test(&self, test: Register, bit: u32, untaken: Branches) -> Branches {
        let mut taken = [Vector::new(self.simd(), self.simd().splat_f64s(0.0)); 2];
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
        let (no, yes) = ((-taken[0]).any_negative(), (-taken[1]).any_negative());
        untaken & !(3 << bit) | (Branches::from(!no) | Branches::from(!yes) << 1) << bit
    }

    fn special(&mut self, targets: &[(Register, Partial)], function: Special, arguments: [Register; 3]) {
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

impl<S: Simd> File<'_, S> {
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

    /// Adds `count` times a product to a sum. Where `count` is zero, even NaN is ignored.
    #[inline(always)]
    pub fn accumulate(
        &mut self,
        sum: Register,
        Product { is_scale, factors: [a, b] }: Product,
        count: Register,
    ) {
        // Each endpoint's rows add a plain zero to the derivatives by the other endpoints' parameters.
        if a == ONE && self.shared_value(b) == Some(0.0) {
            return;
        }
        match is_scale {
            false => map_lanes!(self, sum, |sum, a, b, count| count
                .is_zero()
                .select(sum, (count * a).mul_add(b, sum))),
            true => map_lanes!(self, sum, |sum, a, b, count| count
                .is_zero()
                .select(sum, count.mul_add(a.scale(b), sum))),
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
