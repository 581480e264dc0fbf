//! The distributions of a response. Each is one entry in [`FAMILIES`]; derivatives follow from the graph.

use crate::expr::{Expr, Graph, Unary};
use crate::runtime::Generator;
use crate::special::{LN_SQRT_2PI, Special, Tail};
use crate::{Error, Result};
use rand::RngExt;
use rand_distr::{Binomial, Distribution, Exp1, Gamma, Poisson, StandardNormal};
use std::f64::consts::PI;

/// The values a response may take.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Support {
    Real,
    Positive,
    NonNegative,
    Count,
}

/// A distribution's parameters in its entry's own form, padded with zero.
type Parameters<'g> = [Expr<'g>; 2];

pub struct Family {
    /// R's name for the density.
    pub name: &'static str,
    pub support: Support,
    /// From R's arguments.
    parameters: for<'g> fn(&Arguments<'_, 'g>) -> Result<Parameters<'g>>,
    pub log_density: for<'g> fn(Expr<'g>, Parameters<'g>) -> Expr<'g>,
    /// ln P(Y < y) or ln P(Y > y).
    pub log_tail: for<'g> fn(Expr<'g>, Parameters<'g>, Tail) -> Expr<'g>,
    /// The mean and the variance.
    pub moments: for<'g> fn(Parameters<'g>) -> [Expr<'g>; 2],
    pub draw: fn([f64; 2], &mut Generator) -> Option<f64>,
}

/// A family with its parameters.
#[derive(Clone, Copy)]
pub struct Law<'g> {
    pub family: &'static Family,
    pub parameters: Parameters<'g>,
    /// Zero, or NaN where the arguments are impossible.
    pub validity: Expr<'g>,
}

impl<'g> Law<'g> {
    pub fn from_call(graph: &'g Graph, name: &str, named: &[(&str, Expr<'g>)]) -> Result<Self> {
        let family = FAMILIES
            .iter()
            .find(|family| family.name == name)
            .ok_or_else(|| Error::Model(format!("There is no distribution `{name}()`.")))?;
        let validity = named.iter().fold(graph.constant(0.0), |sum, &(argument, value)| match argument {
            "x" | "mean" | "meanlog" | "ncp" => sum,
            "prob" => sum + value.nan_if_negative() + (1.0 - value).nan_if_negative(),
            _ => sum + value.nan_if_negative(),
        });
        let parameters = (family.parameters)(&Arguments { graph, function: name, named })?;
        Ok(Self { family, parameters, validity })
    }

    /// The log of the density, or of a tail as R defines it, at any `x`, inside the support or not.
    pub fn log_at(&self, x: Expr<'g>, tail: Option<Tail>) -> Expr<'g> {
        let Self { family, parameters, validity } = *self;
        let inside = match (tail, family.support) {
            (None, _) => (family.log_density)(x, parameters),
            (Some(Tail::Lower), Support::Count) => {
                (family.log_tail)(x.unary(Unary::Floor) + 1.0, parameters, Tail::Lower)
            }
            (Some(tail), Support::Count) => (family.log_tail)(x.unary(Unary::Floor), parameters, tail),
            (Some(tail), _) => (family.log_tail)(x, parameters, tail),
        };
        let below = x.number(if tail == Some(Tail::Upper) { 0.0 } else { f64::NEG_INFINITY });
        validity
            + if family.support == Support::Real {
                inside
            } else {
                x.less(x.number(0.0)).select(below, inside)
            }
    }

    pub fn normal(mean: Expr<'g>, variance: Expr<'g>) -> Self {
        Self { family: &NORMAL, parameters: [mean, variance], validity: mean.number(0.0) }
    }

    pub fn log_normal(mean: Expr<'g>, variance: Expr<'g>) -> Self {
        Self { family: &LOG_NORMAL, ..Self::normal(mean, variance) }
    }
}

/// A call's arguments by name.
pub struct Arguments<'a, 'g> {
    pub graph: &'g Graph,
    pub function: &'a str,
    pub named: &'a [(&'a str, Expr<'g>)],
}

impl<'g> Arguments<'_, 'g> {
    pub fn get(&self, name: &str) -> Option<Expr<'g>> {
        self.named.iter().find(|(other, _)| *other == name).map(|&(_, value)| value)
    }

    pub fn or(&self, name: &str, default: f64) -> Expr<'g> {
        self.get(name).unwrap_or_else(|| self.graph.constant(default))
    }

    pub fn required(&self, name: &str) -> Result<Expr<'g>> {
        self.get(name)
            .ok_or_else(|| Error::Model(format!("`{}()` needs its argument `{name}`.", self.function)))
    }

    fn not_both(&self, a: &str, b: &str) -> Result<()> {
        if self.get(a).and(self.get(b)).is_some() {
            return Err(Error::Model(format!("Give `{}()` either `{a}` or `{b}`, not both.", self.function)));
        }
        Ok(())
    }
}

pub static FAMILIES: [&Family; 9] =
    [&NORMAL, &LOG_NORMAL, &POISSON, &BINOMIAL, &NEGATIVE_BINOMIAL, &GAMMA, &EXPONENTIAL, &WEIBULL, &STUDENT];

static NORMAL: Family = Family {
    name: "dnorm",
    support: Support::Real,
    parameters: |given| Ok([given.or("mean", 0.0), given.or("sd", 1.0).square()]),
    log_density: |y, [mean, variance]| -0.5 * ((y - mean).square() / variance + variance.ln()) - LN_SQRT_2PI,
    log_tail: |y, [mean, variance], tail| signed((y - mean) / variance.sqrt(), tail).unary(Unary::LogPnorm),
    moments: |parameters| parameters,
    draw: |[mean, variance], rng| Some(mean + variance.sqrt() * rng.sample::<f64, _>(StandardNormal)),
};

static LOG_NORMAL: Family = Family {
    name: "dlnorm",
    support: Support::Positive,
    parameters: |given| Ok([given.or("meanlog", 0.0), given.or("sdlog", 1.0).square()]),
    log_density: |y, parameters| (NORMAL.log_density)(y.ln(), parameters) - y.ln(),
    log_tail: |y, parameters, tail| (NORMAL.log_tail)(y.ln(), parameters, tail),
    moments: |[mean, variance]| {
        [(mean + 0.5 * variance).exp(), variance.unary(Unary::Expm1) * (2.0 * mean + variance).exp()]
    },
    draw: |parameters, rng| (NORMAL.draw)(parameters, rng).map(f64::exp),
};

static POISSON: Family = Family {
    name: "dpois",
    support: Support::Count,
    parameters: |given| Ok([given.required("lambda")?, given.graph.constant(0.0)]),
    log_density: |y, [mean, _]| y.scale(mean.ln()) - mean - ln_factorial(y),
    log_tail: |y, [mean, unused], tail| {
        Expr::special(Special::GammaTail(tail.opposite()), [mean, first_count_above(y, tail), unused])
    },
    moments: |[mean, _]| [mean, mean],
    draw: |[mean, _], rng| poisson(mean, rng),
};

static BINOMIAL: Family = Family {
    name: "dbinom",
    support: Support::Count,
    parameters: |given| Ok([given.required("size")?, given.required("prob")?]),
    log_density: |y, [size, p]| {
        let ways = ln_factorial(size) - ln_factorial(y) - ln_factorial(size - y);
        y.scale(p.ln()) + (size - y).scale((1.0 - p).ln()) + ways
    },
    log_tail: |y, [size, p], tail| {
        let k = first_count_above(y, tail);
        Expr::special(Special::BetaTail(tail.opposite()), [p, k, size - k + 1.0])
    },
    moments: |[size, p]| [size * p, size * p * (1.0 - p)],
    draw: |[size, p], rng| {
        let whole = size >= 0.0 && size.fract() == 0.0;
        Binomial::new(size as u64, p).ok().filter(|_| whole).map(|binomial| binomial.sample(rng) as f64)
    },
};

static NEGATIVE_BINOMIAL: Family = Family {
    name: "dnbinom",
    support: Support::Count,
    parameters: |given| {
        given.not_both("prob", "mu")?;
        let size = given.required("size")?;
        Ok([size, given.get("prob").map_or_else(|| given.required("mu"), |p| Ok(size * (1.0 - p) / p))?])
    },
    log_density: |y, [size, mean]| {
        // ln Γ(y + size) - ln Γ(size) - y ln(size), by Stirling's series where that would cancel.
        let direct = (y + size).ln_gamma() - size.ln_gamma() - y * size.ln();
        let series = (y + size - 0.5) * (y / size).unary(Unary::Log1p) - y - y / (12.0 * size * (y + size));
        let ways = size.less(y.number(1e4)).select(direct, series) - ln_factorial(y);
        y.scale(mean.ln()) - (y + size) * (mean / size).unary(Unary::Log1p) + ways
    },
    log_tail: |y, [size, mean], tail| {
        Expr::special(
            Special::BetaTail(tail.opposite()),
            [mean / (size + mean), first_count_above(y, tail), size],
        )
    },
    moments: |[size, mean]| [mean, mean + mean.square() / size],
    draw: |[size, mean], rng| poisson(mean / size * gamma(size, rng)?, rng),
};

static GAMMA: Family = Family {
    name: "dgamma",
    support: Support::Positive,
    parameters: |given| {
        given.not_both("rate", "scale")?;
        Ok([given.required("shape")?, given.get("scale").map_or(given.or("rate", 1.0), |scale| 1.0 / scale)])
    },
    log_density: |y, [shape, rate]| shape * rate.ln() + (shape - 1.0) * y.ln() - rate * y - shape.ln_gamma(),
    log_tail: |y, [shape, rate], tail| {
        Expr::special(Special::GammaTail(tail), [rate * y, shape, y.number(0.0)])
    },
    moments: |[shape, rate]| [shape / rate, shape / rate.square()],
    draw: |[shape, rate], rng| Some(gamma(shape, rng)? / rate),
};

static EXPONENTIAL: Family = Family {
    name: "dexp",
    support: Support::NonNegative,
    parameters: |given| Ok([given.or("rate", 1.0), given.graph.constant(0.0)]),
    log_density: |y, [rate, _]| rate.ln() - rate * y,
    log_tail: |y, [rate, _], tail| from_cumulative_hazard(rate * y, tail),
    moments: |[rate, _]| [1.0 / rate, 1.0 / rate.square()],
    draw: |[rate, _], rng| Some(rng.sample::<f64, _>(Exp1) / rate),
};

static WEIBULL: Family = Family {
    name: "dweibull",
    support: Support::Positive,
    parameters: |given| Ok([given.required("shape")?, given.or("scale", 1.0)]),
    log_density: |y, [shape, scale]| {
        let ln_hazard = shape * (y.ln() - scale.ln());
        shape.ln() - y.ln() + ln_hazard - ln_hazard.exp()
    },
    log_tail: |y, [shape, scale], tail| from_cumulative_hazard((shape * (y.ln() - scale.ln())).exp(), tail),
    moments: |[shape, scale]| {
        let [first, second] = [1.0, 2.0].map(|power| (1.0 + power / shape).unary(Unary::Gamma));
        [scale * first, scale.square() * (second - first.square())]
    },
    draw: |[shape, scale], rng| Some(scale * rng.sample::<f64, _>(Exp1).powf(shape.recip())),
};

static STUDENT: Family = Family {
    name: "dt",
    support: Support::Real,
    parameters: |given| Ok([given.required("df")?, given.or("ncp", 0.0)]),
    log_density: |y, [df, ncp]| {
        if !ncp.is(0.0) {
            return Expr::special(Special::StudentDensity, [y, df, ncp]);
        }
        let half = 0.5 * (df + 1.0);
        half.ln_gamma()
            - (0.5 * df).ln_gamma()
            - 0.5 * (PI * df).ln()
            - half * (y.square() / df).unary(Unary::Log1p)
    },
    log_tail: |y, [df, ncp], tail| {
        Expr::special(Special::StudentLowerTail, [signed(y, tail), df, signed(ncp, tail)])
    },
    moments: |[df, ncp]| {
        let ratio = ((0.5 * (df - 1.0)).ln_gamma() - (0.5 * df).ln_gamma()).exp();
        let mean = ncp * (0.5 * df).sqrt() * ratio + (df - 1.0).nan_if_negative();
        [mean, df * (1.0 + ncp.square()) / (df - 2.0) - mean.square() + (df - 2.0).nan_if_negative()]
    },
    draw: |[df, ncp], rng| Some((NORMAL.draw)([ncp, 1.0], rng)? / (gamma(0.5 * df, rng)? * 2.0 / df).sqrt()),
};

fn signed(x: Expr<'_>, tail: Tail) -> Expr<'_> {
    if tail == Tail::Lower { x } else { -x }
}

fn ln_factorial(n: Expr<'_>) -> Expr<'_> {
    (n + 1.0).ln_gamma()
}

/// The smallest count on the upper side of the cut. The count given belongs to neither tail.
fn first_count_above(y: Expr<'_>, tail: Tail) -> Expr<'_> {
    if tail == Tail::Lower { y } else { y + 1.0 }
}

fn from_cumulative_hazard(hazard: Expr<'_>, tail: Tail) -> Expr<'_> {
    if tail == Tail::Upper { -hazard } else { (1.0 - (-hazard).exp()).ln() }
}

fn poisson(mean: f64, rng: &mut Generator) -> Option<f64> {
    if mean == 0.0 { Some(0.0) } else { Some(Poisson::new(mean).ok()?.sample(rng)) }
}

fn gamma(shape: f64, rng: &mut Generator) -> Option<f64> {
    Some(Gamma::new(shape, 1.0).ok()?.sample(rng))
}
