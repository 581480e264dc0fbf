//! The models of residual error. All that the core knows of one is in its [`Entry`].
//!
//! With the prediction `f`, standard deviations `a` and `b`, and a standard normal `e`:
//!
//! | model | response |
//! | --- | --- |
//! | constant | `y = f + a e` |
//! | proportional | `y = f + a f e` |
//! | combined | `y = f + sqrt(a² + b² f²) e` |
//! | exponential | `log y = log f + a e` |
//!
//! Tails for censoring, moments and draws follow from the [`Law`] that an entry gives.

use crate::distribution::Law;
use crate::expr::{Expr, Unary};

/// Residuals this small a share of the responses are what rounding leaves of a perfect fit.
const ROUNDING_OF_A_FIT: f64 = 1e-9;

/// Either of two residual deviations may truly vanish, so their floor is lower by this factor.
const BESIDE_ANOTHER_DEVIATION: f64 = 1e-12;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ErrorModel {
    Constant,
    Proportional,
    Combined,
    Exponential,
}

/// What a response of exactly zero does to the likelihood, where its prediction can be zero too.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ExactZeros {
    Harmless,
    /// The likelihood grows without limit as the first standard deviation falls to zero.
    ShrinkFirstDeviation,
    /// The density is infinite whatever the standard deviation.
    InfiniteDensity,
}

/// The distribution of a row's response, which is normal on some scale.
pub struct Gaussian<'g> {
    pub law: Law<'g>,
    pub prediction: Expr<'g>,
    /// The residual on the scale of the first standard deviation.
    pub residual: Expr<'g>,
    /// Of a response that is not censored.
    pub log_density: Expr<'g>,
    /// The derivative of the log of the law's standard deviation by the law's mean.
    deviation_slope: Expr<'g>,
}

/// Totals over an endpoint's observations.
#[derive(Debug, Clone, Copy, Default)]
pub struct SumsOfSquares {
    pub count: f64,
    pub predictions: f64,
    pub residuals: f64,
}

struct Entry {
    model: ErrorModel,
    /// The name that R gives.
    name: &'static str,
    variances: usize,
    /// Whether a prediction that is linear in normal effects makes the responses jointly normal.
    is_additive: bool,
    exact_zeros: ExactZeros,
    /// From the response, the prediction and the standard deviations.
    gaussian: for<'g> fn(Expr<'g>, Expr<'g>, &[Expr<'g>]) -> Gaussian<'g>,
    /// The size of a residual as large as the data, from the largest absolute response.
    unit: fn(f64) -> f64,
    initial_variances: fn(SumsOfSquares) -> Vec<f64>,
}

/// In the order of [`ErrorModel`].
static ENTRIES: [Entry; 4] = [
    Entry {
        model: ErrorModel::Constant,
        name: "constant",
        variances: 1,
        is_additive: true,
        exact_zeros: ExactZeros::Harmless,
        gaussian: |y, f, deviations| Gaussian::new(Law::normal(f, deviations[0].square()), y, f, y - f),
        unit: |largest| if largest > 0.0 { largest } else { 1.0 },
        initial_variances: mean_square,
    },
    Entry {
        model: ErrorModel::Proportional,
        name: "proportional",
        variances: 1,
        is_additive: false,
        exact_zeros: ExactZeros::InfiniteDensity,
        gaussian: |y, f, deviations| {
            let variance = deviations[0].square();
            let law = Law::normal(f, variance * f.square());
            let residual = (y - f) / f;
            // As the relative residual's density and a Jacobian, the variance stays out of the loop over
            // rows.
            let log_density =
                law.distribution.log_density(residual, &[y.number(0.0), variance]) - f.unary(Unary::Abs).ln();
            Gaussian { law, prediction: f, residual, log_density, deviation_slope: 1.0 / f }
        },
        unit: |_| 1.0,
        initial_variances: mean_square,
    },
    Entry {
        model: ErrorModel::Combined,
        name: "combined",
        variances: 2,
        is_additive: false,
        exact_zeros: ExactZeros::ShrinkFirstDeviation,
        gaussian: |y, f, deviations| {
            let variance = deviations[0].square() + deviations[1].square() * f.square();
            let gaussian = Gaussian::new(Law::normal(f, variance), y, f, y - f);
            Gaussian { deviation_slope: deviations[1].square() * f / variance, ..gaussian }
        },
        unit: |largest| BESIDE_ANOTHER_DEVIATION * largest.clamp(f64::MIN_POSITIVE.sqrt(), 1.0),
        // Each part explains half of the residuals.
        initial_variances: |sums| {
            vec![0.5 * sums.residuals / sums.count, (0.5 * sums.residuals / sums.predictions).min(1.0)]
        },
    },
    Entry {
        model: ErrorModel::Exponential,
        name: "exponential",
        variances: 1,
        is_additive: false,
        exact_zeros: ExactZeros::Harmless,
        gaussian: |y, f, deviations| {
            let variance = deviations[0].square();
            Gaussian::new(Law::log_normal(f.ln(), variance), y, f, y.ln() - f.ln())
        },
        unit: |_| 1.0,
        initial_variances: mean_square,
    },
];

fn mean_square(sums: SumsOfSquares) -> Vec<f64> {
    vec![sums.residuals / sums.count]
}

impl ErrorModel {
    pub fn named(name: &str) -> Option<Self> {
        ENTRIES.iter().find(|entry| entry.name == name).map(|entry| entry.model)
    }

    fn entry(self) -> &'static Entry {
        &ENTRIES[self as usize]
    }

    /// The number of variance parameters. With one, the sum of squared residuals is sufficient.
    pub fn variances(self) -> usize {
        self.entry().variances
    }

    pub fn is_additive(self) -> bool {
        self.entry().is_additive
    }

    pub fn exact_zeros(self) -> ExactZeros {
        self.entry().exact_zeros
    }

    pub fn gaussian<'g>(self, y: Expr<'g>, prediction: Expr<'g>, deviations: &[Expr<'g>]) -> Gaussian<'g> {
        (self.entry().gaussian)(y, prediction, deviations)
    }

    /// A standard deviation below this is the rounding of a perfect fit.
    pub fn smallest_deviation(self, largest_response: f64) -> f64 {
        ROUNDING_OF_A_FIT * (self.entry().unit)(largest_response)
    }

    pub fn initial_variances(self, sums: SumsOfSquares) -> Vec<f64> {
        (self.entry().initial_variances)(sums)
    }
}

impl<'g> Gaussian<'g> {
    /// For a law whose variance does not depend on its mean.
    fn new(law: Law<'g>, y: Expr<'g>, prediction: Expr<'g>, residual: Expr<'g>) -> Self {
        let log_density = law.distribution.log_density(y, &law.parameters);
        Self { law, prediction, residual, log_density, deviation_slope: y.number(0.0) }
    }

    /// Gauss and Newton's positive approximation to minus the log-density's second derivative by the law's
    /// mean: the squared slopes of the standardised residual and of the log of the standard deviation.
    pub fn gauss_newton_weight(&self, y: Expr<'g>) -> Expr<'g> {
        let slope = self.deviation_slope;
        (1.0 + slope.scale(y - self.prediction)).square() / self.law.parameters[1] + slope.square()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::expr::Graph;

    #[test]
    fn every_entry_is_in_its_place_and_agrees_with_its_law() {
        let graph = Graph::default();
        let [y, f, a, b] = [2.5, 2.0, 0.4, 0.3].map(|value| graph.constant(value));
        for entry in &ENTRIES {
            assert_eq!(entry.model.entry().name, entry.name);
            let Gaussian { law, log_density, .. } = entry.model.gaussian(y, f, &[a, b][..entry.variances]);
            let gap = log_density - law.distribution.log_density(y, &law.parameters);
            assert!(gap.as_constant().unwrap().abs() < 1e-14, "{}", entry.name);
            assert_eq!(entry.model.initial_variances(SumsOfSquares::default()).len(), entry.variances);
        }
    }
}
