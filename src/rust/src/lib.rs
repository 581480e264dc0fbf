//! The binding between R and the core: conversion, interrupts and progress. No statistics.
//!
//! Every function takes plain lists and returns one. Errors are returned as values for R to raise.

#![deny(unsafe_code)]

mod checks;
mod input;
mod mixed;
mod mixture;
mod model;
mod output;
mod session;

use extendr_api::prelude::*;
use latentfim_core::distribution::DISTRIBUTIONS;
use latentfim_core::expr::FUNCTIONS;
use latentfim_core::runtime::multinomial;
use latentfim_core::saem::Schedule;

/// What a formula may call, and other facts about the core.
#[extendr]
fn vocabulary() -> List {
    list!(
        functions = FUNCTIONS.iter().map(|function| function.name).collect::<Vec<_>>(),
        arities = FUNCTIONS.iter().map(|function| function.arity as i32).collect::<Vec<_>>(),
        families = DISTRIBUTIONS.iter().map(|entry| entry.name()).collect::<Vec<_>>(),
        supports = DISTRIBUTIONS.iter().map(|entry| format!("{:?}", entry.support())).collect::<Vec<_>>(),
        longest_run = Schedule { is_final: true, ..Schedule::default() }.longest() as f64,
        instruction_set = latentfim_core::simd::instruction_set()
    )
}

/// How often each subject is drawn when as many are drawn as their `weights` add up to.
#[extendr]
fn resample(input: List) -> List {
    output::respond(|| {
        let input = input::Fields::new(&input);
        let (weights, mut counts) = (input.slice("weights")?, Vec::new());
        multinomial(weights.iter().sum::<f64>() as u64, weights, &mut input.seed()?.generator(), &mut counts);
        Ok(list!(counts = counts))
    })
}

extendr_module! {
    mod latentfim;
    fn vocabulary;
    fn resample;
    use checks;
    use mixed;
    use mixture;
}
