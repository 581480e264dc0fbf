//! Calls whose arguments go by name.

use super::{Expr, Graph};
use crate::{Error, Result};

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

    pub fn not_both(&self, a: &str, b: &str) -> Result<()> {
        if self.get(a).and(self.get(b)).is_some() {
            return Err(Error::Model(format!("Give `{}()` either `{a}` or `{b}`, not both.", self.function)));
        }
        Ok(())
    }
}
