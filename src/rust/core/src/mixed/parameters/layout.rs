//! How the parameter vector is held while computing, and where each entry enters the likelihood.
//!
//! The *working* vector has the entries of the reported one, in the same places, but population
//! values are on their transformed scale, residual variances are standard deviations, and a
//! standardised block holds a square root of its covariance matrix.
//!
//! A subject's likelihood sees the working vector only through a few *local* quantities: the means
//! and covariances of its latent variables, and the graph's other variables. Each working entry
//! moves one of them, times a covariate. So scores are integrated in local terms and spread after.

use super::{Classes, PartialNonCentring};
use crate::linalg::{Matrix, packed};
use crate::mixed::model::{Problem, Response, Specification};
use std::ops::Range;

/// What a block's latent variables are.
#[derive(Debug, Clone, PartialEq)]
pub enum Form {
    /// The subject's parameters themselves. Best where the data say much about them.
    Centred,
    /// Standard normal variables, which a triangular factor in this pivot order turns into effects.
    /// Best where the data say little, and the only form that reaches a singular covariance.
    NonCentred(Vec<usize>),
    /// There are none: the pooled model.
    Absent,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Slot {
    /// A structural parameter's population value, or a covariate's coefficient.
    Coefficient {
        parameter: usize,
        covariate: Option<usize>,
    },
    /// An entry of a block's matrix (or of its factor), by the random effects' numbers.
    Covariance {
        block: usize,
        row: usize,
        column: usize,
    },
    Residual,
    /// A term of a class's log odds.
    Odds,
}

/// A free entry of the working vector. A factor has only free entries or none: where the caller fixed
/// some of its block, they are *tied* to keep those values.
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
    /// Those of one class; see [`Layout::kind`] for the rest.
    pub slots: Vec<Slot>,
    pub classes: Classes,
    /// Each block's random effects, by number. Any further `copies` of them follow.
    pub blocks: Vec<Range<usize>>,
    pub copies: Vec<usize>,
    /// The structural parameter that each random effect is added to, and the one that it varies.
    pub random: Vec<usize>,
    pub owners: Vec<usize>,
    /// The number of a subject's latent variables. They are the graph's first variables and the first locals.
    pub dimension: usize,
    /// The graph's next variables: those of each level of groups, which are always standardised.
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
    /// A mixture has further locals: these, each a class and a local of that class alone, and then the log odds.
    /// The ordinary ones move in all classes at once.
    pub class_locals: Vec<(usize, usize)>,
    pub free: Vec<Free>,
    /// Standardised latent variables, in pivot order, that the data say much about. Derivatives by the
    /// locals hold the subject's parameter still in place of these, as the centred form does.
    pub recentred: Vec<usize>,
    pub non_centring: PartialNonCentring,
}

impl Layout {
    pub fn new(specification: &Specification, forms: Vec<Form>) -> Self {
        let (mut random, mut owners, mut blocks) = (Vec::new(), Vec::new(), Vec::new());
        for block in &specification.blocks {
            blocks.push(random.len()..random.len() + block.parameters.len());
            random.extend(block.targets());
            owners.extend(block.parameters.repeat(block.stand_ins.len().max(1)));
        }
        let slots = list_slots(specification, &blocks, &forms);
        let levels = if forms.contains(&Form::Absent) { 0..0 } else { 0..specification.depth() + 1 };
        let mut inner = in_turn(0, levels.map(|level| specification.targets(level).len()));
        let mut variables = inner.last().map_or(0, |last| last.end);
        let dimension = if inner.is_empty() { 0 } else { inner.remove(0).end };
        let centred_latent = |parameter: usize| {
            let latent = random[..dimension].iter().position(|&own| own == parameter)?;
            (forms[blocks.iter().rposition(|block| block.start <= latent)?] == Form::Centred)
                .then_some(latent)
        };

        let (mut variable_of, mut covariance_locals) = (Vec::<Option<usize>>::new(), Vec::new());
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

        let (mut free, mut variable_locals) = (Vec::new(), Vec::new());
        let classes = specification.classes.clone();
        let has_free_entry = |own: usize| {
            (0..slots.len()).any(|slot| {
                specification.free[slot]
                    && !classes.varies(slot)
                    && matches!(slots[slot], Slot::Covariance { block, .. } if block == own)
            })
        };
        let is_tied = |slot: usize| matches!(slots[slot], Slot::Covariance { block, .. } if matches!(forms[block], Form::NonCentred(_)) && has_free_entry(block));
        let moves = |&slot: &usize| specification.free[slot] || (slot < slots.len() && is_tied(slot));
        for own in (0..specification.free.len()).filter(moves) {
            let Some(slot) = classes.origin(own) else { continue };
            let local = match (variable_of[slot], slots[slot]) {
                (Some(latent), _) if latent < dimension => Some(latent),
                (Some(variable), _) => {
                    if !variable_locals.contains(&variable) {
                        variable_locals.push(variable);
                    }
                    let position = variable_locals.iter().position(|&other| other == variable);
                    position.map(|position| dimension + covariance_locals.len() + position)
                }
                (None, Slot::Covariance { row, column, .. }) => {
                    covariance_locals.iter().position(|&entry| entry == (row, column)).map(|i| dimension + i)
                }
                (None, _) => None,
            };
            free.extend(local.map(|local| Free { slot: own, local, covariate: slots[slot].covariate() }));
        }
        let residuals = specification.responses.iter().map(Response::residual_variances);
        let layout = Self {
            classes,
            class_locals: Vec::new(),
            deviations: in_turn(slots.len() - residuals.clone().sum::<usize>(), residuals),
            copies: specification.blocks.iter().map(|block| block.stand_ins.len().max(1)).collect(),
            forms,
            slots,
            blocks,
            random,
            owners,
            dimension,
            inner,
            variable_of,
            variables,
            covariance_locals,
            variable_locals,
            free,
            recentred: Vec::new(),
            non_centring: PartialNonCentring::default(),
        };
        layout.with_class_locals(specification)
    }

    fn with_class_locals(mut self, specification: &Specification) -> Self {
        let (first, Self { classes, class_locals, free, .. }) = (self.locals(), &mut self);
        for free in free.iter_mut() {
            let Some(pair) = classes.owner(free.slot).map(|class| (class, free.local)) else { continue };
            let known = class_locals.iter().position(|&other| other == pair);
            free.local = first + known.unwrap_or(class_locals.len());
            class_locals.extend(known.is_none().then_some(pair));
        }
        for class in 0..classes.count - 1 {
            let (own, local) = (classes.odds(class), first + class_locals.len() + class);
            let own = own.filter(|&(slot, _)| specification.free[slot]);
            free.extend(own.map(|(slot, covariate)| Free { slot, local, covariate }));
        }
        free.sort_by_key(|free| free.slot);
        self
    }

    /// What any slot holds.
    pub fn kind(&self, slot: usize) -> Slot {
        self.classes.origin(slot).map_or(Slot::Odds, |plain| self.slots[plain])
    }

    /// The graph variable that any slot adds to.
    pub fn variable(&self, slot: usize) -> Option<usize> {
        self.variable_of[self.classes.origin(slot)?]
    }

    /// The local of a class's own likelihood that a local of the mixture moves, if any.
    pub fn local_in(&self, class: usize, local: usize) -> Option<usize> {
        match local.checked_sub(self.locals()) {
            None => Some(local),
            Some(own) => self.class_locals.get(own).filter(|pair| pair.0 == class).map(|pair| pair.1),
        }
    }

    /// The first local that is a class's log odds.
    pub fn first_odds(&self) -> usize {
        self.locals() + self.class_locals.len()
    }

    /// Whether some of a block's entries differ between classes, and whether a factor could then not express it.
    pub fn variation(&self, specification: &Specification, block: usize) -> (bool, bool) {
        let slots = || self.entries(block).map(|entry| entry.0);
        let is_whole = |slot: usize| {
            self.classes.varies(slot) && self.classes.copies(slot).all(|own| specification.free[own])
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

    /// The entries of the standardised blocks' factors.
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

    /// The number of locals that belong to the distribution of the latent variables.
    pub fn prior_locals(&self) -> usize {
        self.dimension + self.covariance_locals.len()
    }

    /// The local that is the covariance of two latent variables of one centred block.
    pub fn covariance_local(&self, a: usize, b: usize) -> Option<usize> {
        let position = self.covariance_locals.iter().position(|&entry| entry == (a.max(b), a.min(b)));
        position.map(|position| self.dimension + position)
    }

    /// The local that moves a graph variable, or its mean.
    pub fn local_of(&self, variable: usize) -> Option<usize> {
        match variable < self.dimension {
            true => Some(variable),
            false => {
                Some(self.prior_locals() + self.variable_locals.iter().position(|&own| own == variable)?)
            }
        }
    }

    pub fn locals(&self) -> usize {
        self.prior_locals() + self.variable_locals.len()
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
            Slot::Covariance { block: own, row, column } if own == block => {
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

    /// The graph's variables for a subject, with each latent variable at its mean.
    pub fn fill_variables(&self, problem: &Problem, working: &[f64], subject: usize, variables: &mut [f64]) {
        variables.fill(0.0);
        for ((slot, variable), value) in self.slots.iter().zip(&self.variable_of).zip(working) {
            if let Some(variable) = *variable {
                variables[variable] += value * multiplier(problem, slot.covariate(), subject);
            }
        }
    }

    /// A subject's derivatives by the free entries, from those by the locals.
    pub fn spread(&self, problem: &Problem, subject: usize, local: &[f64], global: &mut [f64]) {
        for (value, free) in global.iter_mut().zip(&self.free) {
            *value = local[free.local] * multiplier(problem, free.covariate, subject);
        }
    }

    /// Adds a subject's packed second derivatives by the locals to the lower triangle of `global`.
    pub fn add_spread(&self, problem: &Problem, subject: usize, local: &[f64], global: &mut [f64]) {
        let mut entries = global.iter_mut();
        for (i, first) in self.free.iter().enumerate() {
            let factor = multiplier(problem, first.covariate, subject);
            for (second, entry) in self.free[..=i].iter().zip(&mut entries) {
                *entry += factor
                    * multiplier(problem, second.covariate, subject)
                    * local[packed(first.local, second.local)];
            }
        }
    }

    /// How a move of the free entries moves a subject's locals.
    pub fn gather(&self, problem: &Problem, subject: usize, global: &[f64], local: &mut [f64]) {
        local.fill(0.0);
        for (value, free) in global.iter().zip(&self.free) {
            local[free.local] += value * multiplier(problem, free.covariate, subject);
        }
    }
}

impl Slot {
    pub fn covariate(self) -> Option<usize> {
        match self {
            Self::Coefficient { covariate, .. } => covariate,
            _ => None,
        }
    }
}

#[inline]
pub fn multiplier(problem: &Problem, covariate: Option<usize>, subject: usize) -> f64 {
    covariate.map_or(1.0, |covariate| problem.covariates[covariate][subject])
}

fn list_slots(specification: &Specification, blocks: &[Range<usize>], forms: &[Form]) -> Vec<Slot> {
    let values =
        (0..specification.transforms.len()).map(|parameter| Slot::Coefficient { parameter, covariate: None });
    let targets = specification.covariate_targets.iter().enumerate();
    let mut slots: Vec<Slot> = values
        .chain(targets.map(|(i, &parameter)| Slot::Coefficient { parameter, covariate: Some(i) }))
        .collect();
    for (block, effects) in blocks.iter().enumerate() {
        slots.extend(effects.clone().map(|row| Slot::Covariance { block, row, column: row }));
    }
    for (block, effects) in blocks.iter().enumerate() {
        let rank = |effect: usize| match &forms[block] {
            Form::NonCentred(order) => order.iter().position(|&i| effects.start + i == effect),
            _ => Some(effect),
        };
        for a in effects.clone() {
            for b in a + 1..effects.end {
                let (row, column) = if rank(a) < rank(b) { (b, a) } else { (a, b) };
                slots.push(Slot::Covariance { block, row, column });
            }
        }
    }
    slots.resize(specification.parameters(), Slot::Residual);
    slots
}

/// Ranges of these `lengths`, one after the other.
fn in_turn(mut start: usize, lengths: impl Iterator<Item = usize>) -> Vec<Range<usize>> {
    let next = |length: usize| {
        start += length;
        start - length..start
    };
    lengths.map(next).collect()
}
