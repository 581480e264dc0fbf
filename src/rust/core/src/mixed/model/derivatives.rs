//! The derivatives of a subject's log-likelihood: the value, the gradient, then the packed Hessian.
//!
//! A non-centred block acts only through its *targets*, the parameters `p = mean + L u`. So the rows are
//! differentiated by those few parameters, and the chain rule is applied once, to the totals.
//!
//! # Recentring
//!
//! Fisher's and Louis' formulas hold whichever latent variables are kept constant, but lose accuracy if `u`
//! is constant where the data say much about `p`. For the first effects in pivot order
//! ([`Layout::recentred`]), derivatives therefore keep `p` constant. With `M` the inverse of their part of
//! `L`, `u = M (p - mean)` then moves with the block, and carries the block's other parameters along. The
//! density of `p`, `-u'u / 2 + log det M`, joins the total, and the rows need no derivatives by the recentred
//! parameters.

use super::likelihood::Likelihood;
use super::outcome::Outcome;
use crate::expr::{Expr, Graph};
use crate::linalg::lower_pairs;
use crate::mixed::parameters::{Layout, Loading};
use crate::runtime::Monitor;
use crate::{Error, Result};
use std::ops::Range;

/// The most nodes that a model's derivatives may come to.
const MAX_GRAPH: usize = 1_000_000;

/// A direction: the variables that move along it, each with its slope.
type Direction<'g> = Vec<(usize, Expr<'g>)>;

fn sum<'g>(zero: Expr<'g>, terms: impl Iterator<Item = Expr<'g>>) -> Expr<'g> {
    terms.fold(zero, |sum, term| sum + term)
}

fn slope<'g>(total: Expr<'g>, direction: &Direction<'g>) -> Expr<'g> {
    sum(total.number(0.0), direction.iter().map(|&(a, slope)| slope.scale(total.derivative(a))))
}

fn curvature<'g>(
    total: Expr<'g>,
    [first, second]: [&Direction<'g>; 2],
    monitor: &Monitor,
) -> Result<Expr<'g>> {
    let zero = total.number(0.0);
    let row = |a: usize| {
        sum(
            zero,
            second.iter().map(|&(b, slope)| slope.scale(total.derivative(a.max(b)).derivative(a.min(b)))),
        )
    };
    let value = sum(zero, first.iter().map(|&(a, slope)| slope.scale(row(a))));
    monitor.check()?;
    if total.graph().size() > MAX_GRAPH {
        return Err(Error::Model(
            "The model's second derivatives need more than a million operations. Simplify the formula."
                .into(),
        ));
    }
    Ok(value)
}

/// The direction in which each of some latent variables moves the rows.
fn directions<'g>(graph: &'g Graph, layout: &Layout, latents: Range<usize>) -> Vec<Direction<'g>> {
    let loadings = layout.loadings();
    let direction = |latent: usize| {
        let column = loadings.iter().filter(|loading| loading.latent == latent);
        let direction: Direction =
            column.map(|entry| (entry.target, graph.variable(entry.variable))).collect();
        if direction.is_empty() { vec![(latent, graph.constant(1.0))] } else { direction }
    };
    latents.map(direction).collect()
}

/// As [`by_latent`], with Gauss and Newton's curvature, which needs only the predictions' first derivatives.
/// `None` unless every response is Gaussian.
pub fn by_latent_roughly<'g>(likelihood: &Likelihood<'g>, layout: &Layout) -> Option<Vec<Expr<'g>>> {
    let parts = likelihood.outcomes.iter().map(Outcome::linearised).collect::<Option<Vec<_>>>()?;
    let total = likelihood.total();
    let directions = directions(total.graph(), layout, 0..layout.dimension);
    let bend = |(i, j): (usize, usize)| {
        let product = |&[mean, weight]: &[Expr<'g>; 2]| {
            weight * slope(mean, &directions[i]) * slope(mean, &directions[j])
        };
        -likelihood.sum(parts.iter().map(product))
    };
    let slopes = directions.iter().map(|direction| slope(total, direction));
    Some([total].into_iter().chain(slopes).chain(lower_pairs(directions.len()).map(bend)).collect())
}

/// The derivatives by some of the latent variables.
pub fn by_latent<'g>(
    total: Expr<'g>,
    layout: &Layout,
    latents: Range<usize>,
    monitor: &Monitor,
) -> Result<Vec<Expr<'g>>> {
    let directions = directions(total.graph(), layout, latents);
    let mut outputs = vec![total];
    outputs.extend(directions.iter().map(|direction| slope(total, direction)));
    for (i, j) in lower_pairs(directions.len()) {
        outputs.push(curvature(total, [&directions[i], &directions[j]], monitor)?);
    }
    Ok(outputs)
}

/// The derivatives by [`Layout::variable_locals`], with zeros for the variables that are `skipped`.
pub fn by_locals<'g>(
    total: Expr<'g>,
    layout: &Layout,
    skipped: &[usize],
    monitor: &Monitor,
) -> Result<Vec<Expr<'g>>> {
    let graph = total.graph();
    let zero = total.number(0.0);
    let recentring = Recentring::new(total, layout);
    // Each local adds to a target, times a latent variable or one; to several if its block is repeated.
    let describe = |&variable: &usize| {
        let entries = recentring.loadings.iter().filter(|loading| loading.variable == variable);
        let parts: Vec<_> = entries.map(|loading| (loading.target, Some(loading.latent))).collect();
        if parts.is_empty() && !skipped.contains(&variable) { vec![(variable, None)] } else { parts }
    };
    let locals: Vec<Vec<(usize, Option<usize>)>> = layout.variable_locals.iter().map(describe).collect();
    let factor = |latent: Option<usize>| latent.map_or(total.number(1.0), |latent| graph.variable(latent));
    let first = |target: usize| {
        let of_density =
            layout.recentred.iter().map(|&k| recentring.inverse(Some(k), target) * graph.variable(k));
        slope(total, &recentring.direction(target)) + sum(zero, of_density)
    };
    let second = |(j, k): (usize, Option<usize>), (l, m): (usize, Option<usize>)| -> Result<Expr<'g>> {
        let targets = [j.max(l), j.min(l)];
        let of_density =
            layout.recentred.iter().map(|&k| recentring.inverse(Some(k), j) * recentring.inverse(Some(k), l));
        let second = curvature(total, targets.map(|j| recentring.direction(j)).each_ref(), monitor)?
            - sum(zero, of_density);
        let [forth, back] = [recentring.inverse(k, l), recentring.inverse(m, j)];
        let moved = forth * factor(m).scale(first(j)) + back * (factor(k).scale(first(l)) - forth);
        Ok((factor(k) * factor(m)).scale(second) - moved)
    };
    let mut outputs = vec![total];
    for parts in &locals {
        outputs.push(sum(
            zero,
            parts.iter().map(|&(j, k)| factor(k).scale(first(j)) - recentring.inverse(k, j)),
        ));
    }
    for (a, b) in lower_pairs(locals.len()) {
        let mut pairs = locals[a].iter().flat_map(|&part| locals[b].iter().map(move |&other| (part, other)));
        outputs.push(pairs.try_fold(zero, |sum, (part, other)| Ok(sum + second(part, other)?))?);
    }
    Ok(outputs)
}

/// The recentred latent variables, with their targets.
struct Recentring<'a, 'g> {
    zero: Expr<'g>,
    loadings: Vec<Loading>,
    latents: &'a [usize],
    targets: Vec<usize>,
    /// The lower triangle of `M`, by rows.
    inverse: Vec<Vec<Expr<'g>>>,
}

impl<'a, 'g> Recentring<'a, 'g> {
    fn new(total: Expr<'g>, layout: &'a Layout) -> Self {
        let mut recentring = Self {
            zero: total.number(0.0),
            loadings: layout.loadings(),
            latents: &layout.recentred,
            targets: layout.recentred.iter().filter_map(|&k| layout.target(k)).collect(),
            inverse: Vec::new(),
        };
        for (i, &target) in recentring.targets.iter().enumerate() {
            let scale = 1.0 / recentring.loading(target, recentring.latents[i]);
            let entry = |j: usize| {
                -scale
                    * sum(
                        recentring.zero,
                        (j..i).map(|k| {
                            recentring.loading(target, recentring.latents[k]) * recentring.inverse[k][j]
                        }),
                    )
            };
            let row = (0..i).map(entry).chain([scale]).collect();
            recentring.inverse.push(row);
        }
        recentring
    }

    fn loading(&self, target: usize, latent: usize) -> Expr<'g> {
        let found = self.loadings.iter().find(|entry| (entry.target, entry.latent) == (target, latent));
        found.map_or(self.zero, |entry| self.zero.graph().variable(entry.variable))
    }

    /// How far a latent variable falls when one is added to a target; zero unless both are recentred.
    fn inverse(&self, latent: Option<usize>, target: usize) -> Expr<'g> {
        let row = self.latents.iter().position(|&other| Some(other) == latent);
        let column = self.targets.iter().position(|&other| other == target);
        row.zip(column).and_then(|(row, column)| self.inverse[row].get(column).copied()).unwrap_or(self.zero)
    }

    /// What the rows see move when one is added to a target.
    fn direction(&self, target: usize) -> Direction<'g> {
        if !self.targets.contains(&target) {
            return vec![(target, self.zero.number(1.0))];
        }
        let mut others: Vec<usize> = self.loadings.iter().map(|loading| loading.target).collect();
        others.sort_unstable();
        others.dedup();
        let slope = |other: usize| {
            -sum(
                self.zero,
                self.latents.iter().map(|&k| self.loading(other, k) * self.inverse(Some(k), target)),
            )
        };
        let moved = others
            .into_iter()
            .filter(|other| !self.targets.contains(other))
            .map(|other| (other, slope(other)));
        moved.filter(|(_, slope)| !slope.is(0.0)).collect()
    }
}
