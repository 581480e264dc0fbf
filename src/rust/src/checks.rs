//! The entry points for checking a mixed-effects model against its data.

use crate::input::Fields;
use crate::mixed::{by_level, solve};
use crate::output;
use extendr_api::prelude::*;
use latentfim_core::Result;
use latentfim_core::mixed::{self, Marks};

#[extendr]
fn mixed_linearise(input: List, session: List) -> List {
    output::respond(|| {
        let input = Fields::new(&input);
        let effects = input.columns("effects")?;
        let found = solve(&input, &session, |problem, _, theta, monitor| {
            mixed::linearise(problem, theta, &by_level(problem, &effects)?, monitor)
        })?;
        Ok(list!(
            residuals = found.residuals,
            modes = output::by_rows(&found.modes),
            covariances = List::from_values(found.covariances.iter().map(output::matrix)),
            is_settled = found.is_settled
        ))
    })
}

#[extendr]
fn mixed_npde(input: List, session: List) -> List {
    output::respond(|| {
        let input = Fields::new(&input);
        let replicates = input.count("replicates")?;
        let seed = input.seed()?;
        let (lower, upper) = (input.numbers("lower")?, input.numbers("upper")?);
        let marks = Marks { lower, upper, is_logged: input.flags("is_logged")? };
        let residuals = solve(&input, &session, |problem, _, theta, monitor| {
            mixed::npde(problem, theta, &marks, replicates, seed, monitor)
        })?;
        Ok(list!(residuals = residuals))
    })
}

#[extendr]
fn mixed_simulate_each(input: List, session: List) -> List {
    output::respond(|| {
        let input = Fields::new(&input);
        let vectors = input.columns("vectors")?;
        let seed = input.seed()?;
        let draws = solve(&input, &session, |problem, map, _, monitor| {
            let vectors = vectors.iter().map(|theta| map.inward(theta)).collect::<Result<Vec<_>>>()?;
            mixed::simulate_each(problem, &vectors, seed, monitor)
        })?;
        Ok(list!(draws = List::from_values(draws)))
    })
}

#[extendr]
fn standard_normals(input: List) -> List {
    output::respond(|| {
        let input = Fields::new(&input);
        Ok(list!(values = mixed::standard_normals(input.count("count")?, input.seed()?)))
    })
}

extendr_module! {
    mod checks;
    fn standard_normals;
    fn mixed_linearise;
    fn mixed_npde;
    fn mixed_simulate_each;
}
