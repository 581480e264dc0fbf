//! The functions a formula may call, under R's names.

use super::graph::Expr;
use super::op::Unary;
use crate::{Error, Result};
use std::f64::consts::{LN_2, LN_10};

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
    "floor" = Unary::Floor,
    "round" = Unary::Round,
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
    "digamma" = Unary::Polygamma(0),
    "trigamma" = Unary::Polygamma(1);
    "+"(x) = x,
    "+"(a, b) = a + b,
    "-"(a, b) = a - b,
    "*"(a, b) = a * b,
    "/"(a, b) = a / b,
    "^"(a, b) = a.pow(b),
    "%/%"(a, b) = (a / b).unary(Unary::Floor),
    "%%"(a, b) = a - b * (a / b).unary(Unary::Floor),
    "<"(a, b) = a.less(b),
    ">"(a, b) = b.less(a),
    "<="(a, b) = a.at_most(b),
    ">="(a, b) = b.at_most(a),
    "=="(a, b) = a.equals(b),
    "!="(a, b) = 1.0 - a.equals(b),
    "!"(x) = x.is_zero(),
    "&"(a, b) = (1.0 - a.is_zero()).scale(1.0 - b.is_zero()),
    "|"(a, b) = 1.0 - a.is_zero().scale(b.is_zero()),
    "ifelse"(test, yes, no) = test.select(yes, no),
    "pmin"(a, b) = a.sorted(b).0,
    "pmax"(a, b) = a.sorted(b).1,
    "log2"(x) = x.ln() / LN_2,
    "log10"(x) = x.ln() / LN_10,
    "ceiling"(x) = -(-x).unary(Unary::Floor),
    "trunc"(x) = x.unary(Unary::Sign) * x.unary(Unary::Abs).unary(Unary::Floor),
    "qlogis"(p) = p.ln() - (1.0 - p).ln(),
    "factorial"(n) = (n + 1.0).unary(Unary::Gamma),
    "lfactorial"(n) = (n + 1.0).ln_gamma(),
    "lbeta"(a, b) = a.ln_gamma() + b.ln_gamma() - (a + b).ln_gamma(),
    "lchoose"(n, k) = (n + 1.0).ln_gamma() - (k + 1.0).ln_gamma() - (n - k + 1.0).ln_gamma(),
];

/// Whether the function has a jump or a corner.
pub fn is_rough(name: &str) -> bool {
    const ROUGH: [&str; 16] = [
        "abs", "sign", "floor", "ceiling", "round", "trunc", "%/%", "%%", "<", ">", "<=", ">=", "==", "!=",
        "pmin", "pmax",
    ];
    ROUGH.contains(&name)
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
