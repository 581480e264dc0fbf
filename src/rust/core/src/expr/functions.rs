//! The functions a formula may call, under R's names.

use super::graph::Expr;
use super::op::{Binary, Unary};
use crate::{Error, Result};
use std::f64::consts::{LN_2, LN_10, PI};

pub struct Function {
    pub name: &'static str,
    pub arity: usize,
    build: for<'g> fn(&[Expr<'g>]) -> Expr<'g>,
}

macro_rules! functions {
    ($($primitive:literal = $op:expr),*; $($name:literal ($($argument:ident),*) = $body:expr),* $(,)?) => {
        &[
            $(Function { name: $primitive, arity: 1, build: |x| x[0].unary($op) },)*
            $(Function {
                name: $name,
                arity: [$(stringify!($argument)),*].len(),
                build: |arguments| match *arguments {
                    [$($argument),*] => $body,
                    _ => arguments[0].number(f64::NAN),
                },
            },)*
        ]
    };
}

pub const FUNCTIONS: &[Function] = functions![
    "-" = Unary::Neg,
    "exp" = Unary::Exp,
    "expm1" = Unary::Expm1,
    "log" = Unary::Log,
    "log1p" = Unary::Log1p,
    "sqrt" = Unary::Sqrt,
    "abs" = Unary::Abs,
    "sign" = Unary::Sign,
    "is.na" = Unary::IsNan,
    "sin" = Unary::Sin,
    "cos" = Unary::Cos,
    "tan" = Unary::Tan,
    "asin" = Unary::Asin,
    "acos" = Unary::Acos,
    "atan" = Unary::Atan,
    "sinh" = Unary::Sinh,
    "cosh" = Unary::Cosh,
    "tanh" = Unary::Tanh,
    "asinh" = Unary::Asinh,
    "acosh" = Unary::Acosh,
    "atanh" = Unary::Atanh,
    "plogis" = Unary::Logistic,
    "pnorm" = Unary::Pnorm,
    "qnorm" = Unary::Qnorm,
    "gamma" = Unary::Gamma,
    "lgamma" = Unary::LogGamma,
    "digamma" = Unary::Polygamma(0);
    "+"(x) = x,
    "+"(a, b) = a + b,
    "-"(a, b) = a - b,
    "*"(a, b) = product(a, b),
    "/"(a, b) = if a.is(0.0) { b.is_zero().then(f64::NAN, a) } else { a / b },
    "^"(a, b) = a.pow(b),
    "%/%"(a, b) = a.binary(Binary::Quotient, b),
    "%%"(a, b) = a.binary(Binary::Modulo, b),
    "<"(a, b) = a.less(b),
    ">"(a, b) = b.less(a),
    "<="(a, b) = a.at_most(b),
    ">="(a, b) = b.at_most(a),
    "=="(a, b) = a.equals(b),
    "!="(a, b) = 1.0 - a.equals(b),
    "!"(x) = x.is_zero(),
    "&"(a, b) = (1.0 - a.is_zero()).scale(1.0 - b.is_zero()),
    "|"(a, b) = 1.0 - a.is_zero().scale(b.is_zero()),
    "ifelse"(test, yes, no) = if yes == no { test.is_nan().select(test, yes) } else { test.select(yes, no) },
    "is.finite"(x) = is_finite(x),
    "is.infinite"(x) = x.is_nan().then(0.0, x.is_infinite()),
    "pmin"(a, b) = a.sorted(b).0,
    "pmax"(a, b) = a.sorted(b).1,
    // On data these are exact at whole powers; on parameters the vector form is worth more.
    "log2"(x) = if x.is_data() { x.unary(Unary::Log2) } else { x.ln() / LN_2 },
    "log10"(x) = if x.is_data() { x.unary(Unary::Log10) } else { x.ln() / LN_10 },
    "floor"(x) = x.exact_ratio().unary(Unary::Floor),
    "round"(x) = x.exact_ratio().unary(Unary::Round),
    "ceiling"(x) = 0.0 - (0.0 - x.exact_ratio()).unary(Unary::Floor),
    "trunc"(x) = x.unary(Unary::Sign) * x.exact_ratio().unary(Unary::Abs).unary(Unary::Floor),
    "trigamma"(x) = is_pole(x).then(f64::INFINITY, x.unary(Unary::Polygamma(1))),
    "qlogis"(p) = p.ln() - (1.0 - p).ln(),
    "factorial"(n) = (n + 1.0).unary(Unary::Gamma),
    "lfactorial"(n) = (n + 1.0).ln_gamma(),
    "lbeta"(a, b) = ln_beta(a, b),
    "lchoose"(n, k) = ln_choose(n, k.unary(Unary::Round)),
    // The steps of R's `pnorm()`, `qnorm()`, `plogis()` and `qlogis()` with all their arguments.
    "normal score"(x, mean, sd) = normal_score(x, mean, sd),
    "logistic score"(x, location, scale) = scale.at_most(x.number(0.0)).then(f64::NAN, (x - location) / scale),
    "normal quantile of log"(ln_p) = normal_quantile_of_log(ln_p),
    "quantile"(score, location, scale) = {
        score.is_infinite().select(score, location + scale * score + scale.nan_if_negative())
    },
];

/// The graph folds zero times anything to zero, but R gives zero only if the other factor is finite.
fn product<'g>(a: Expr<'g>, b: Expr<'g>) -> Expr<'g> {
    let other = if a.is(0.0) { b } else { a };
    if a.is(0.0) || b.is(0.0) { is_finite(other).then(0.0, a.number(f64::NAN)) } else { a * b }
}

fn is_finite(x: Expr<'_>) -> Expr<'_> {
    x.is_nan().then(0.0, x.is_infinite().is_zero())
}

fn is_whole(x: Expr<'_>) -> Expr<'_> {
    x.equals(x.unary(Unary::Floor))
}

fn is_pole(x: Expr<'_>) -> Expr<'_> {
    x.at_most(x.number(0.0)) * is_whole(x)
}

fn ln_beta<'g>(a: Expr<'g>, b: Expr<'g>) -> Expr<'g> {
    let (small, large) = a.sorted(b);
    let inside = small.ln_gamma() - large.ln_gamma_excess(small) - small * large.ln();
    let inside = small.is_zero().then(f64::INFINITY, large.is_infinite().then(f64::NEG_INFINITY, inside));
    small.less(a.number(0.0)).then(f64::NAN, inside)
}

/// ln |n choose k| for a whole `k`.
fn ln_choose<'g>(n: Expr<'g>, k: Expr<'g>) -> Expr<'g> {
    let zero = n.number(0.0);
    let top = n.less(zero).select(k - n - 1.0, n);
    let rest = top - k + 1.0;
    let rising = rest.ln_gamma_excess(k) + k * rest.ln();
    let rising = rest.at_most(zero).select((top + 1.0).ln_gamma() - rest.ln_gamma(), rising);
    let inside = rising - (k + 1.0).ln_gamma();
    n.is_nan().select(n, k.less(zero).then(f64::NEG_INFINITY, k.is_zero().then(0.0, inside)))
}

/// With no spread, or an infinite `x`, only the side of the mean matters.
fn normal_score<'g>(x: Expr<'g>, mean: Expr<'g>, sd: Expr<'g>) -> Expr<'g> {
    let side = (x - mean).less(x.number(0.0)).then(f64::NEG_INFINITY, x.number(f64::INFINITY));
    (sd.is_zero() + (x - mean).is_infinite()).select(side, (x - mean) / sd) + sd.nan_if_negative()
}

fn normal_quantile_of_log(ln_p: Expr<'_>) -> Expr<'_> {
    // Where the probability underflows: the leading terms of the tail's expansion, then Newton's steps.
    let far = (0..2).fold(-(-2.0 * ln_p - (-4.0 * PI * ln_p).ln()).sqrt(), |z, _| {
        z + (z.unary(Unary::LogPnorm) - ln_p) / (z + 1.0 / z)
    });
    let below = |limit: f64| ln_p.less(ln_p.number(limit));
    let lower = below(-700.0).select(ln_p.is_infinite().select(ln_p, far), ln_p.exp().unary(Unary::Qnorm));
    below(-LN_2).select(lower, -(1.0 - ln_p.exp()).unary(Unary::Qnorm))
}

/// Whether the function has a jump or a kink. A test of equality, as NONMEM's guard `IF (F.EQ.0)`, adds none: it holds
/// only at single points, or in a region whose edge is some other function's kink.
pub fn is_rough(name: &str) -> bool {
    let rounds = ["floor", "ceiling", "round", "trunc", "%/%", "%%"].contains(&name);
    let tests = ["<", ">", "<=", ">=", "is.na", "is.finite"].contains(&name);
    rounds || tests || ["abs", "sign", "pmin", "pmax"].contains(&name)
}

pub fn call<'g>(name: &str, arguments: &[Expr<'g>]) -> Result<Expr<'g>> {
    FUNCTIONS
        .iter()
        .find(|function| function.name == name && function.arity == arguments.len())
        .map(|function| (function.build)(arguments))
        .ok_or_else(|| {
            Error::Model(format!("There is no function `{name}()` of {} arguments.", arguments.len()))
        })
}
