//! Logarithms of tail probabilities and densities that have no elementary form.

use super::LN_SQRT_2PI;
use super::jet::{Jet, Real};
use std::f64::consts::LN_2;

/// Terms needed grow as the root of a shape, so this serves shapes into the millions; beyond, it is NaN.
const MAX_TERMS: u32 = 20_000;

/// A continued fraction's value has settled when a factor is within a few roundings of one.
const VALUE_SETTLED: f64 = 1e-15;

/// The derivatives have settled when they change by this share of their largest change; they carry more
/// rounding.
const DERIVATIVES_SETTLED: f64 = 1e-13;

/// A term this small, relative to its series, no longer changes the sum.
const NEGLIGIBLE_TERM: f64 = 1e-17;

/// The trapezoid rule's step in standard deviations, at which a Gaussian's error is far below rounding.
const TRAPEZOID_STEP: f64 = 0.4;

/// The trapezoid rule's longest step in ln S, for few degrees of freedom, where the integrand is far from
/// Gaussian.
const LONGEST_TRAPEZOID_STEP: f64 = 0.12;

/// This far below its maximum, the log-integrand adds less than rounding.
const NEGLIGIBLE_DEPTH: f64 = 40.0;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Tail {
    Lower,
    Upper,
}

impl Tail {
    pub fn opposite(self) -> Self {
        match self {
            Self::Lower => Self::Upper,
            Self::Upper => Self::Lower,
        }
    }
}

/// A function of three arguments whose derivatives come by automatic differentiation.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Special {
    /// Of `x`, the shape, and an unused argument.
    GammaTail(Tail),
    /// Of `x` and the two shapes.
    BetaTail(Tail),
    /// Of `t`, the degrees of freedom and the noncentrality.
    StudentLowerTail,
    /// With the same arguments as `StudentLowerTail`.
    StudentDensity,
}

impl Special {
    pub fn value(self, arguments: [f64; 3]) -> f64 {
        self.evaluate(arguments)
    }

    pub fn jet(self, arguments: [f64; 3]) -> Jet {
        self.evaluate(std::array::from_fn(|i| Jet::argument(i, arguments[i])))
    }

    fn evaluate<R: Real>(self, [x, a, b]: [R; 3]) -> R {
        if x.value().is_nan() || !(a.value() + b.value()).is_finite() {
            return f64::NAN.into();
        }
        match self {
            Self::GammaTail(tail) => gamma_tail(x, a, tail),
            Self::BetaTail(tail) => beta_tail(x, a, b, tail),
            Self::StudentLowerTail => over_chi(x, a, b, |z, _| z.ln_pnorm()),
            Self::StudentDensity => over_chi(x, a, b, |z, ln_scale| z * z * -0.5 + (ln_scale - LN_SQRT_2PI)),
        }
    }
}

/// The log of the `wanted` tail, from the log of the `known` one.
fn as_tail<R: Real>(ln_probability: R, known: Tail, wanted: Tail) -> R {
    if known == wanted { ln_probability } else { ln_probability.exponential().ln_complement() }
}

/// The log of the `wanted` tail when all the probability lies in the `full` one.
fn certain<R: Real>(full: Tail, wanted: Tail) -> R {
    R::from(if full == wanted { 0.0 } else { f64::NEG_INFINITY })
}

/// `first + a_1 / (b_1 + a_2 / (b_2 + ...))` by the method of Lentz (1976), until the derivatives settle too.
fn continued_fraction<R: Real>(first: R, term: impl Fn(u32) -> (R, R)) -> R {
    let (mut value, mut upper, mut lower) = (first, first, R::from(0.0));
    let mut largest: f64 = 1.0;
    for k in 1..MAX_TERMS {
        let (a, b) = term(k);
        lower = (b + a * lower).reciprocal();
        upper = b + a / upper;
        let factor = upper * lower;
        value = value * factor;
        let change = (factor + -1.0).size();
        largest = largest.max(change);
        if change.is_nan()
            || ((factor.value() - 1.0).abs() < VALUE_SETTLED && change < DERIVATIVES_SETTLED * largest)
        {
            return value;
        }
    }
    f64::NAN.into()
}

fn gamma_tail<R: Real>(x: R, shape: R, tail: Tail) -> R {
    if x.value() < 0.0 || shape.value() < 0.0 {
        return f64::NAN.into();
    }
    if shape.value() == 0.0 || x.value() == f64::INFINITY {
        return certain(Tail::Lower, tail);
    }
    if x.value() == 0.0 {
        return certain(Tail::Upper, tail);
    }
    let front = shape * x.logarithm() - x - shape.log_gamma();
    if x.value() > shape.value() + 1.0 {
        let fraction = continued_fraction(x - shape + 1.0, |k| {
            let k = f64::from(k);
            ((shape + -k) * k, x - shape + (2.0 * k + 1.0))
        });
        return as_tail(front - fraction.logarithm(), Tail::Upper, tail);
    }
    let mut term = shape.reciprocal();
    let mut sum = term;
    for k in 1..MAX_TERMS {
        term = term * x / (shape + f64::from(k));
        sum = sum + term;
        if term.size() < NEGLIGIBLE_TERM * sum.value() {
            return as_tail(front + sum.logarithm(), Tail::Lower, tail);
        }
    }
    f64::NAN.into()
}

fn beta_tail<R: Real>(x: R, a: R, b: R, tail: Tail) -> R {
    if !(0.0..=1.0).contains(&x.value()) {
        return f64::NAN.into();
    }
    if a.value() <= 0.0 || (x.value() == 1.0 && b.value() > 0.0) {
        return certain(Tail::Lower, tail);
    }
    if b.value() <= 0.0 || x.value() == 0.0 {
        return certain(Tail::Upper, tail);
    }
    let front =
        a * x.logarithm() + b * x.ln_complement() + (a + b).log_gamma() - a.log_gamma() - b.log_gamma();
    // The fraction converges fast below the mean; above the mean, the fraction for `1 - x` does.
    let below_mean = x.value() < (a.value() + 1.0) / (a.value() + b.value() + 2.0);
    let (x, a, b, known) = if below_mean { (x, a, b, Tail::Lower) } else { (-x + 1.0, b, a, Tail::Upper) };
    let fraction = continued_fraction(R::from(1.0), |k| {
        let m = f64::from(k / 2);
        let top = if k % 2 == 0 { (b + -m) * m } else { -(a + m) * (a + b + m) };
        (top * x / ((a + f64::from(k - 1)) * (a + f64::from(k))), R::from(1.0))
    });
    as_tail(front - (fraction * a).logarithm(), known, tail)
}

/// ln E exp(f(t S - ncp, ln S)), where `df` S² is chi-squared: Student's t as a scale mixture.
///
/// The integrand is smooth and unimodal in ln S, so the trapezoid rule converges geometrically.
fn over_chi<R: Real>(t: R, df: R, ncp: R, f: impl Fn(R, f64) -> R) -> R {
    let (nu, product) = (df.value(), t.value() * ncp.value());
    if nu <= 0.0 {
        return f64::NAN.into();
    }
    let integrand = |u: f64| f(t * u.exp() - ncp, u) + df * (u - 0.5 * (2.0 * u).exp_m1());
    let spread = nu + t.value() * t.value();
    let centre = ((product + (product * product + 4.0 * spread * (nu + 1.0)).sqrt()) / (2.0 * spread)).ln();
    let step = (TRAPEZOID_STEP / (2.0 * nu + ncp.value().powi(2) + 2.0).sqrt()).min(LONGEST_TRAPEZOID_STEP);
    let mut maximum = integrand(centre).value();
    let mut sum = (integrand(centre) + -maximum).exponential();
    for direction in [step, -step] {
        for k in 1.. {
            let term = integrand(centre + f64::from(k) * direction);
            if term.value().is_nan() || k == MAX_TERMS {
                return f64::NAN.into();
            }
            if term.value() < maximum - NEGLIGIBLE_DEPTH {
                break;
            }
            if term.value() > maximum {
                sum = sum * (maximum - term.value()).exp();
                maximum = term.value();
            }
            sum = sum + (term + -maximum).exponential();
        }
    }
    let half = df * 0.5;
    sum.logarithm() + half * (half.logarithm() + -1.0) - half.log_gamma() + (maximum + step.ln() + LN_2)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::special::Partial;

    #[test]
    fn closed_forms_are_met() {
        let cauchy = |t: f64| (0.5 + t.atan() / std::f64::consts::PI).ln();
        let cases = [
            (Special::GammaTail(Tail::Upper), [900.0, 2.0, 0.0], 901f64.ln() - 900.0),
            (Special::GammaTail(Tail::Upper), [0.3, 1.0, 0.0], -0.3),
            (Special::BetaTail(Tail::Lower), [1e-9, 3.0, 1.0], 3.0 * 1e-9f64.ln()),
            (Special::BetaTail(Tail::Upper), [0.9, 1.0, 4.0], 4.0 * 0.1f64.ln()),
            (Special::StudentLowerTail, [-40.0, 1.0, 0.0], cauchy(-40.0)),
            (Special::StudentLowerTail, [300.0, 1.0, 0.0], cauchy(300.0)),
            (Special::StudentLowerTail, [0.0, 7.0, 1.5], crate::special::ln_pnorm(-1.5)),
            (Special::StudentDensity, [2.0, 1.0, 0.0], -(5.0 * std::f64::consts::PI).ln()),
        ];
        for (function, arguments, wanted) in cases {
            assert!((function.value(arguments) - wanted).abs() < 1e-11, "{function:?}{arguments:?}");
        }
    }

    #[test]
    fn derivatives_match_differences() {
        let cases = [
            (Special::GammaTail(Tail::Lower), [9.0, 3.0, 0.0]),
            (Special::GammaTail(Tail::Upper), [1.2, 4.5, 0.0]),
            (Special::BetaTail(Tail::Lower), [0.2, 2.5, 4.0]),
            (Special::BetaTail(Tail::Lower), [0.8, 3.0, 1.5]),
            (Special::StudentLowerTail, [0.7, 4.0, 2.0]),
            (Special::StudentDensity, [-1.0, 6.0, 0.5]),
        ];
        for (function, at) in cases {
            let jet = function.jet(at);
            for i in 0..3u8 {
                let moved = |step: f64| {
                    let mut moved = at;
                    moved[usize::from(i)] += step;
                    function.jet(moved)
                };
                let (up, down) = (moved(1e-6), moved(-1e-6));
                for partial in [Partial::Value, Partial::First(0), Partial::First(1), Partial::First(2)] {
                    let difference = (up.partial(partial) - down.partial(partial)) / 2e-6;
                    let exact = jet.partial(partial.and(i).unwrap());
                    assert!(
                        (exact - difference).abs() < 1e-6 * (1.0 + exact.abs()),
                        "{function:?} {partial:?} {i}"
                    );
                }
            }
        }
    }
}
