//! Reading R's lists. R has checked the user's input, so a mismatch here means a damaged object.

use extendr_api::{List, Rinternals, Robj};
use latentfim_core::fitting::{Options, StartOrigin};
use latentfim_core::runtime::Seed;
use latentfim_core::saem::Schedule;
use latentfim_core::{Error, Result};

/// R's names for what is known of a start.
pub const ORIGINS: [(&str, StartOrigin); 5] = [
    ("guess", StartOrigin::Guess),
    ("unfinished", StartOrigin::Unfinished { has_settled: false }),
    ("settled", StartOrigin::Unfinished { has_settled: true }),
    ("near", StartOrigin::Near),
    ("estimate", StartOrigin::Estimate),
];

/// A named list.
pub struct Fields(Vec<(String, Robj)>);

pub fn damaged(name: &str) -> Error {
    Error::Model(format!("The object is damaged: its `{name}` is not as latentfim left it."))
}

/// R's positions, counted from zero.
pub fn positions(value: &Robj, name: &str) -> Result<Vec<usize>> {
    let position = |&index: &i32| usize::try_from(index).ok()?.checked_sub(1);
    value.as_integer_slice().and_then(|all| all.iter().map(position).collect()).ok_or_else(|| damaged(name))
}

impl Fields {
    pub fn new(list: &List) -> Self {
        Self(list.iter().map(|(name, value)| (name.to_owned(), value)).collect())
    }

    pub fn of(value: &Robj, name: &str) -> Result<Self> {
        List::try_from(value).map(|list| Self::new(&list)).map_err(|_| damaged(name))
    }

    /// `None` for a field that is absent or `NULL`.
    pub fn optional(&self, name: &str) -> Option<&Robj> {
        self.0.iter().find(|(other, value)| other == name && !value.is_null()).map(|(_, value)| value)
    }

    /// Reads the field with `read` if it is there.
    pub fn maybe<'a, T>(
        &'a self,
        name: &str,
        read: impl FnOnce(&'a Self, &str) -> Result<T>,
    ) -> Result<Option<T>> {
        self.optional(name).map(|_| read(self, name)).transpose()
    }

    pub fn get(&self, name: &str) -> Result<&Robj> {
        self.optional(name).ok_or_else(|| damaged(name))
    }

    pub fn fields(&self, name: &str) -> Result<Self> {
        Self::of(self.get(name)?, name)
    }

    /// Reads each element of a list.
    pub fn each<T>(&self, name: &str, read: impl Fn(&Robj) -> Result<T>) -> Result<Vec<T>> {
        self.fields(name)?.0.iter().map(|(_, value)| read(value)).collect()
    }

    pub fn slice(&self, name: &str) -> Result<&[f64]> {
        self.get(name)?.as_real_slice().ok_or_else(|| damaged(name))
    }

    pub fn numbers(&self, name: &str) -> Result<Vec<f64>> {
        self.slice(name).map(<[f64]>::to_vec)
    }

    pub fn columns(&self, name: &str) -> Result<Vec<Vec<f64>>> {
        self.each(name, |column| column.as_real_vector().ok_or_else(|| damaged(name)))
    }

    pub fn number(&self, name: &str) -> Result<f64> {
        self.slice(name)?.first().copied().ok_or_else(|| damaged(name))
    }

    pub fn count(&self, name: &str) -> Result<usize> {
        self.number(name).map(|number| number as usize)
    }

    pub fn counts(&self, name: &str) -> Result<Vec<usize>> {
        Ok(self.slice(name)?.iter().map(|&number| number as usize).collect())
    }

    pub fn positions(&self, name: &str) -> Result<Vec<usize>> {
        positions(self.get(name)?, name)
    }

    /// Positions that R gives as numbers, with NA for none.
    pub fn optional_positions(&self, name: &str) -> Result<Vec<Option<usize>>> {
        Ok(self.slice(name)?.iter().map(|&number| (number as usize).checked_sub(1)).collect())
    }

    pub fn each_positions(&self, name: &str) -> Result<Vec<Vec<usize>>> {
        self.each(name, |value| positions(value, name))
    }

    pub fn flags(&self, name: &str) -> Result<Vec<bool>> {
        let flags = self.get(name)?.as_logical_slice().ok_or_else(|| damaged(name))?;
        Ok(flags.iter().map(|flag| flag.is_true()).collect())
    }

    pub fn texts(&self, name: &str) -> Result<Vec<&str>> {
        self.get(name)?.as_str_vector().ok_or_else(|| damaged(name))
    }

    pub fn text(&self, name: &str) -> Result<&str> {
        self.texts(name)?.first().copied().ok_or_else(|| damaged(name))
    }

    /// Several numbers name a branch of the first one's streams.
    pub fn seed(&self) -> Result<Seed> {
        Ok(self.slice("seed")?.iter().fold(Seed(0), |seed, part| seed.mixed_with(part + 0.0)))
    }

    /// The settings of the stochastic approximation.
    pub fn options(&self, name: &str) -> Result<Options> {
        let control = self.fields(name)?;
        let iterations = match control.maybe("iterations", Self::counts)?.as_deref() {
            Some(&[burn_in, averaging]) => Some((burn_in, averaging)),
            Some(_) => return Err(damaged("iterations")),
            None => None,
        };
        let origin = control.maybe("origin", Self::text)?;
        let is_final = control.flags("refine")? != [true];
        Ok(Options {
            schedule: Schedule {
                iterations,
                steps: control.maybe("steps", Self::numbers)?,
                is_final,
                is_brief: false,
                longest_burn_in: None,
                precision: control.maybe("precision", Self::number)?,
            },
            chains: control.maybe("chains", Self::count)?,
            seed: control.seed()?,
            guess: None,
            origin: ORIGINS
                .iter()
                .find(|named| origin == Some(named.0))
                .map_or(StartOrigin::Guess, |named| named.1),
        })
    }
}
