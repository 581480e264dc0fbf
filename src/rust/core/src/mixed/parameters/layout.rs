//! How the parameter vector is held while computing, and where each entry enters the likelihood.
//!
//! The *working* vector has the entries of the *reported* one, in the same slots. But population values are
//! on their transformed scale, residual variances are standard deviations, weights are log odds, and a
//! non-centred block holds a factor `L` of its covariance matrix `L L'`.
//!
//! A subject's likelihood sees the working vector only through a few *locals*: the means and covariances of
//! its latent variables, and the graph's other variables. Each working entry moves one local, times a
//! covariate. So scores are integrated by the locals, and the chain rule is applied afterwards.

use super::PartialNonCentring;
use crate::linalg::Matrix;
pub use crate::mixed::specification::Slot;
use crate::mixed::specification::{Block, Classes, Response, Specification};
use std::ops::Range;

/// What a block's latent variables are (Papaspiliopoulos, Roberts and Sköld 2007).
#[derive(Debug, Clone, PartialEq)]
pub enum Form {
    /// The subject's parameters `mean + effects` themselves. Best where the data say much about the effects.
    Centred,
    /// Standard normal `u`, with the effects `L u` for an `L` that is triangular in this pivot order.
    /// Best where the data say little, and the only form that reaches a singular covariance.
    NonCentred(Vec<usize>),
    /// There are none: the pooled model.
    Absent,
}

/// A free entry of the working vector. A factor has only free entries or none: where the caller fixed
/// some entries of the covariance matrix, the factor's entries are *tied* so as to keep the fixed values.
#[derive(Debug, Clone, Copy)]
pub struct Free {
    pub slot: usize,
    pub local: usize,
    pub covariate: Option<usize>,
}

/// An entry of a factor: a graph `variable` that, times a `latent` one, is added to a `parameter`.
#[derive(Debug, Clone, Copy)]
pub struct Loading {
    pub variable: usize,
    pub parameter: usize,
    /// The variable that holds the rest of that parameter.
    pub target: usize,
    pub latent: usize,
}

#[derive(Debug, Clone)]
pub struct Layout {
    pub forms: Vec<Form>,
    /// The plain slots, of a model without classes; see [`Layout::kind`] for the rest.
    pub slots: Vec<Slot>,
    pub classes: Classes,
    /// Each block's random effects, by number. The effects of any further `copies` of a block follow.
    pub blocks: Vec<Range<usize>>,
    pub copies: Vec<usize>,
    /// The structural parameter that each random effect is added to, and the one that the effect varies. They
    /// differ only in a repeated block.
    pub random: Vec<usize>,
    pub owners: Vec<usize>,
    /// The number of a subject's latent variables. They are the graph's first variables and the first locals.
    pub dimension: usize,
    /// The graph's next variables: the latent ones of each level of groups, which are always non-centred.
    pub inner: Vec<Range<usize>>,
    /// The slots of each endpoint's residual standard deviations.
    pub deviations: Vec<Range<usize>>,
    /// The graph variable that each slot adds to. For a centred coefficient that is a latent
    /// variable, and the slot adds to its mean.
    pub variable_of: Vec<Option<usize>>,
    pub variables: usize,
    /// The entries of centred covariance matrices, which are the next locals.
    pub covariance_locals: Vec<(usize, usize)>,
    /// The graph variables that free slots move, which are the last locals.
    pub variable_locals: Vec<usize>,
    /// The locals above move in all classes at once. A mixture's next locals move in one class, and are
    /// listed here as that class and an ordinary local. The classes' log odds are the last.
    pub class_locals: Vec<(usize, usize)>,
    pub free: Vec<Free>,
    /// Non-centred latent variables, in pivot order, that the data say much about. Derivatives by the locals
    /// hold their parameters constant instead, as the centred form does. See `model::derivatives`.
    pub recentred: Vec<usize>,
    pub non_centring: PartialNonCentring,
}

impl Layout {
    pub fn new(specification: &Specification, forms: Vec<Form>) -> Self {
        let blocks = specification.block_effects();
        let random: Vec<usize> = specification.blocks.iter().flat_map(Block::targets).collect();
        let owners = specification.blocks.iter().flat_map(|block| block.parameters.repeat(block.copies()));
        let slots: Vec<Slot> =
            specification.slots().into_iter().map(|slot| pivoted(slot, &blocks, &forms)).collect();
        let levels = if forms.contains(&Form::Absent) { 0..0 } else { 0..specification.depth() + 1 };
        let mut inner = in_turn(0, levels.map(|level| specification.targets(level).len()));
        let mut variables = inner.last().map_or(0, |last| last.end);
        let dimension = if inner.is_empty() { 0 } else { inner.remove(0).end };
        let centred_latent = |parameter: usize| {
            let latent = random[..dimension].iter().position(|&target| target == parameter)?;
            (forms[blocks.iter().rposition(|block| block.start <= latent)?] == Form::Centred)
                .then_some(latent)
        };

        let mut variable_of = Vec::<Option<usize>>::new();
        let mut covariance_locals = Vec::new();
        let mut new_variable = || {
            variables += 1;
            Some(variables - 1)
        };
        for &slot in &slots {
            variable_of.push(match slot {
                Slot::Coefficient { parameter, covariate: Some(_) } => variable_of[parameter],
                Slot::Coefficient { parameter, .. } => centred_latent(parameter).or_else(&mut new_variable),
                Slot::Covariance { block, row, column } => match forms[block] {
                    Form::NonCentred(_) => new_variable(),
                    Form::Centred => {
                        covariance_locals.push((row, column));
                        None
                    }
                    Form::Absent => None,
                },
                Slot::Residual | Slot::Odds => new_variable(),
            });
        }

        let residuals = specification.responses.iter().map(Response::residual_variances);
        let mut layout = Self {
            classes: specification.classes.clone(),
            class_locals: Vec::new(),
            deviations: in_turn(slots.len() - residuals.clone().sum::<usize>(), residuals),
            copies: specification.blocks.iter().map(Block::copies).collect(),
            forms,
            slots,
            blocks,
            random,
            owners: owners.collect(),
            dimension,
            inner,
            variable_of,
            variables,
            covariance_locals,
            variable_locals: Vec::new(),
            free: Vec::new(),
            recentred: Vec::new(),
            non_centring: PartialNonCentring::default(),
        };
        layout.list_free_entries(&specification.free);
        layout.list_class_locals(&specification.free);
        layout
    }

    /// What any slot holds.
    pub fn kind(&self, slot: usize) -> Slot {
        self.classes.origin(slot).map_or(Slot::Odds, |plain| self.slots[plain])
    }

    /// The graph variable that any slot adds to.
    pub fn variable(&self, slot: usize) -> Option<usize> {
        self.variable_of[self.classes.origin(slot)?]
    }

    /// Whether some of a block's entries differ between classes, and whether a factor cannot express that,
    /// because other entries are shared or fixed.
    pub fn variation(&self, specification: &Specification, block: usize) -> (bool, bool) {
        let slots = || self.entries(block).map(|entry| entry.0);
        let is_whole = |slot: usize| {
            self.classes.varies(slot) && self.classes.copies(slot).all(|copy| specification.free[copy])
        };
        let varies = slots().any(|slot| self.classes.varies(slot));
        (varies, varies && slots().count() > 1 && !slots().all(is_whole))
    }

    /// Without the random effects.
    pub fn pooled(specification: &Specification) -> Self {
        Self::new(specification, vec![Form::Absent; specification.blocks.len()])
    }

    /// The number of latent variables at all levels.
    pub fn latents(&self) -> usize {
        self.inner.last().map_or(self.dimension, |last| last.end)
    }

    /// The block that a random effect belongs to, in whichever copy.
    pub fn block_of(&self, effect: usize) -> usize {
        self.blocks.partition_point(|block| block.start <= effect) - 1
    }

    /// How far each copy of a block's random effects lies from the first.
    pub fn offsets(&self, block: usize) -> impl Iterator<Item = usize> + use<> {
        let size = self.blocks[block].len();
        (0..self.copies[block]).map(move |copy| copy * size)
    }

    /// An entry of a block's matrix, in each of its copies.
    pub fn repeats(&self, (a, b): (usize, usize)) -> impl Iterator<Item = (usize, usize)> + use<> {
        self.offsets(self.block_of(a)).map(move |offset| (a + offset, b + offset))
    }

    /// The entries of the non-centred blocks' factors.
    pub fn loadings(&self) -> Vec<Loading> {
        let mut loadings = Vec::new();
        for (slot, variable) in self.slots.iter().zip(&self.variable_of) {
            let (&Slot::Covariance { row, column, .. }, &Some(variable)) = (slot, variable) else { continue };
            loadings.extend(self.repeats((row, column)).filter_map(|(effect, latent)| {
                let parameter = self.random[effect];
                Some(Loading { variable, parameter, target: self.variable_of[parameter]?, latent })
            }));
        }
        loadings
    }

    /// The slot of the residual variance, if the model has exactly one.
    pub fn lone_residual(&self) -> Option<usize> {
        let mut slots = (0..self.slots.len()).filter(|&slot| self.slots[slot] == Slot::Residual);
        slots.next().filter(|_| slots.next().is_none())
    }

    /// A block's slots, each with its row and column counted within the block.
    pub fn entries(&self, block: usize) -> impl Iterator<Item = (usize, usize, usize)> {
        let start = self.blocks[block].start;
        self.slots.iter().enumerate().filter_map(move |(slot, kind)| match *kind {
            Slot::Covariance { block: number, row, column } if number == block => {
                Some((slot, row - start, column - start))
            }
            _ => None,
        })
    }

    /// A block's entries of `values` as a matrix: symmetric, or as a factor with one entry per slot.
    pub fn matrix(&self, block: usize, values: &[f64], symmetric: bool) -> Matrix {
        let size = self.blocks[block].len();
        let mut matrix = Matrix::zeros(size, size);
        for (slot, row, column) in self.entries(block) {
            matrix[(row, column)] = values[slot];
            if symmetric {
                matrix[(column, row)] = values[slot];
            }
        }
        matrix
    }

    pub fn store(&self, block: usize, matrix: &Matrix, values: &mut [f64]) {
        self.entries(block).for_each(|(slot, row, column)| values[slot] = matrix[(row, column)]);
    }
}

/// A covariance's slot, with its row and column swapped if a factor's pivot order puts the row first.
fn pivoted(slot: Slot, blocks: &[Range<usize>], forms: &[Form]) -> Slot {
    let Slot::Covariance { block, row, column } = slot else { return slot };
    let Form::NonCentred(order) = &forms[block] else { return slot };
    let rank = |effect: usize| order.iter().position(|&k| blocks[block].start + k == effect);
    if rank(row) < rank(column) { Slot::Covariance { block, row: column, column: row } } else { slot }
}

/// Ranges of these `lengths`, one after the other.
fn in_turn(mut start: usize, lengths: impl Iterator<Item = usize>) -> Vec<Range<usize>> {
    let next = |length: usize| {
        start += length;
        start - length..start
    };
    lengths.map(next).collect()
}
