//! Special functions of single numbers.

mod jet;
mod normal;
mod tails;

pub use jet::{Jet, Partial};
pub use normal::{LN_SQRT_2PI, ln_pnorm, pnorm, qnorm, quick_qnorm};
pub use tails::{Special, Tail};

/// A cosine is trisected as if it were at least this: at -1 the slope would be infinite.
pub const LEAST_COSINE: f64 = -1.0 + 1e-14;

/// ln |Γ(x)|.
pub fn ln_gamma(x: f64) -> f64 {
    libm::lgamma(x)
}

/// The derivative of ln Γ of order `order + 1`: digamma for 0, trigamma for 1.
pub fn polygamma(order: u8, mut x: f64) -> f64 {
    const BERNOULLI: [f64; 7] =
        [1.0 / 6.0, -1.0 / 30.0, 1.0 / 42.0, -1.0 / 30.0, 5.0 / 66.0, -691.0 / 2730.0, 7.0 / 6.0];
    // The recurrence below takes a step per unit, so far negative arguments are refused.
    if x.is_nan() || x < -1e4 || (x <= 0.0 && x == x.floor()) {
        return f64::NAN;
    }
    let n = i32::from(order);
    let factorial = |k: i32| (1..=k).map(f64::from).product::<f64>();
    let mut sum = 0.0;
    while x < 15.0 {
        sum += factorial(n) * x.powi(-n - 1);
        x += 1.0;
    }
    sum += if n == 0 { -x.ln() } else { factorial(n - 1) * x.powi(-n) };
    sum += 0.5 * factorial(n) * x.powi(-n - 1);
    let mut power = x.powi(-n);
    for (k, bernoulli) in (1..).zip(BERNOULLI) {
        power /= x * x;
        let rising: f64 = (0..n).map(|j| f64::from(2 * k + j)).product();
        sum += bernoulli * rising / f64::from(2 * k) * power;
    }
    if n % 2 == 0 { -sum } else { sum }
}

/// The Taylor series of [`exp_moment`], used near zero where the closed form cancels.
pub mod exp_moment_series {
    pub const TERMS: usize = 15;
    pub const RADIUS: f64 = 0.5;

    /// Highest power first.
    pub const fn coefficients(order: u8) -> [f64; TERMS] {
        let mut coefficients = [0.0; TERMS];
        let (mut k, mut factorial) = (0, 1.0);
        while k < TERMS {
            coefficients[TERMS - 1 - k] = 1.0 / (factorial * (k + order as usize + 1) as f64);
            k += 1;
            factorial *= k as f64;
        }
        coefficients
    }

    /// [`coefficients`], from a table for the orders that two derivatives reach.
    #[inline]
    pub fn of_order(order: u8) -> [f64; TERMS] {
        const TABLE: [[f64; TERMS]; 3] = [coefficients(0), coefficients(1), coefficients(2)];
        TABLE.get(usize::from(order)).copied().unwrap_or_else(|| coefficients(order))
    }
}

/// The integral of s^order exp(x s) over s from 0 to 1: (exp(x) - 1) / x and its derivatives.
pub fn exp_moment(order: u8, x: f64) -> f64 {
    if x.abs() < exp_moment_series::RADIUS {
        return exp_moment_series::of_order(order).iter().fold(0.0, |sum, c| sum * x + c);
    }
    (1..=order).fold(x.exp_m1() / x, |value, n| (x.exp() - f64::from(n) * value) / x)
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::f64::consts::PI;

    #[test]
    fn polygamma_has_its_known_values_at_one() {
        let wanted = [-0.577_215_664_901_532_9, PI * PI / 6.0, -2.404_113_806_319_188_5, PI.powi(4) / 15.0];
        for (order, wanted) in (0..).zip(wanted) {
            assert!((polygamma(order, 1.0) - wanted).abs() < 1e-13);
        }
    }

    #[test]
    fn exp_moment_is_its_integral() {
        for order in 0..3 {
            for x in [-8.0, -0.51, -0.49, 0.0, 1e-9, 2.0] {
                let integrand = |s: f64| s.powi(order.into()) * (x * s).exp();
                let midpoints = (0..100_000).map(|i| integrand((f64::from(i) + 0.5) * 1e-5)).sum::<f64>();
                assert!((exp_moment(order, x) - midpoints * 1e-5).abs() < 1e-9);
            }
        }
    }
}
