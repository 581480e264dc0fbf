//! A mixed-effects model and its data, as the caller describes them.

use crate::dynamics::{Antiderivative, DosingRecords};
use crate::formula::Part;
pub use crate::formula::Term;
use crate::linalg::triangle;
use crate::mixed::parameters::Classes;
use crate::transform::Transform;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ErrorModel {
    Constant,
    Proportional,
    Combined,
    Exponential,
}

#[derive(Debug, Clone)]
pub enum Response {
    /// The term is the mean of a Gaussian response.
    Mean(usize, ErrorModel),
    /// A distribution by R's name, with its arguments by name.
    Distribution(String, Vec<(String, usize)>),
    LogDensity(usize),
    /// The probabilities of the codes from 1, or all their cumulative ones but the last.
    Categories {
        terms: Vec<usize>,
        is_cumulative: bool,
    },
    Hazard(Hazard),
}

/// The response is 1 for an event at the row's time, and 0 for none since the subject was last seen at risk.
#[derive(Debug, Clone)]
pub struct Hazard {
    pub rate: usize,
    /// The time before which there is no risk.
    pub entry: Option<usize>,
    pub sequel: Sequel,
    /// The state that adds the rate up, where that has no closed form. See [`Specification::with_tallies`].
    pub tally: Option<usize>,
}

/// What follows a simulated event.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sequel {
    /// The subject leaves the study.
    Leave,
    /// It stays, but has no further event of this kind.
    Stay,
    Repeat,
}

impl Response {
    pub fn error_model(&self) -> Option<ErrorModel> {
        match *self {
            Self::Mean(_, error) => Some(error),
            _ => None,
        }
    }

    pub fn hazard(&self) -> Option<&Hazard> {
        match self {
            Self::Hazard(hazard) => Some(hazard),
            _ => None,
        }
    }

    /// Those that it reads.
    pub fn terms(&self) -> Vec<usize> {
        match self {
            Self::Mean(term, _) | Self::LogDensity(term) => vec![*term],
            Self::Distribution(_, named) => named.iter().map(|own| own.1).collect(),
            Self::Categories { terms, .. } => terms.clone(),
            Self::Hazard(Hazard { rate, entry, tally, .. }) => {
                [Some(*rate), *entry, *tally].into_iter().flatten().collect()
            }
        }
    }

    pub fn residual_variances(&self) -> usize {
        self.error_model().map_or(0, |error| if error == ErrorModel::Combined { 2 } else { 1 })
    }
}

/// Random effects that are correlated with each other. Blocks are in the order of their levels.
#[derive(Debug, Clone, Default)]
pub struct Block {
    /// The structural parameters that they vary.
    pub parameters: Vec<usize>,
    /// 0 for a subject's own. At 1 they are drawn anew in each of its inner groups, and so on inward.
    pub level: usize,
    /// For inner groups that act on each other, so that all their effects are the subject's own: the
    /// parameters that carry each group's, and that the formula adds where they belong.
    pub stand_ins: Vec<Vec<usize>>,
}

impl Block {
    /// The parameter that each of its effects is added to, copy after copy.
    pub fn targets(&self) -> Vec<usize> {
        if self.stand_ins.is_empty() { self.parameters.clone() } else { self.stand_ins.concat() }
    }
}

/// Limits on an entry of what `Problem::for_caller` returns. A side without a limit is infinite.
#[derive(Debug, Clone, Copy)]
pub struct Bound {
    pub slot: usize,
    pub lower: f64,
    pub upper: f64,
}

/// The parameter vector holds, in order: population values, covariates' coefficients, each block's
/// variances, each block's covariances, residual variances. Then comes what [`Classes`] adds.
#[derive(Debug, Clone)]
pub struct Specification {
    pub terms: Vec<Term>,
    /// One for each endpoint.
    pub responses: Vec<Response>,
    /// One per structural parameter.
    pub transforms: Vec<Transform>,
    /// The structural parameter that each covariate acts on.
    pub covariate_targets: Vec<usize>,
    pub blocks: Vec<Block>,
    /// For the whole parameter vector: estimated, or held at its value.
    pub free: Vec<bool>,
    /// The user's bounds on free entries, for the maximiser's active set.
    pub bounds: Vec<Bound>,
    /// The formula's columns that describe a dose, so that an additional one keeps its record's values.
    pub dose_columns: Vec<usize>,
    pub classes: Classes,
}

impl Specification {
    /// Those of one class.
    pub fn parameters(&self) -> usize {
        let covariances: usize = self.blocks.iter().map(|block| triangle(block.parameters.len())).sum();
        let residual: usize = self.responses.iter().map(Response::residual_variances).sum();
        self.coefficients() + covariances + residual
    }

    /// How many population values and covariates' coefficients there are. They come first.
    pub fn coefficients(&self) -> usize {
        self.transforms.len() + self.covariate_targets.len()
    }

    /// That of a slot which is a population value, in any class.
    pub fn transform(&self, slot: usize) -> Option<Transform> {
        self.transforms.get(self.classes.origin(slot)?).copied()
    }

    /// The levels of groups within a subject.
    pub fn depth(&self) -> usize {
        self.blocks.last().map_or(0, |block| block.level)
    }

    /// The parameter that each random effect of a level is added to.
    pub fn targets(&self, level: usize) -> Vec<usize> {
        self.blocks.iter().filter(|block| block.level == level).flat_map(Block::targets).collect()
    }

    /// Each with its endpoint.
    pub fn hazards(&self) -> impl Iterator<Item = (usize, &Hazard)> {
        self.responses.iter().enumerate().filter_map(|(endpoint, own)| Some((endpoint, own.hazard()?)))
    }

    /// With an equation for each cumulative hazard that has no closed form.
    pub fn with_tallies(mut self) -> Self {
        let Self { terms, responses, .. } = &mut self;
        for response in responses {
            let Response::Hazard(hazard) = response else { continue };
            if Antiderivative::exists(terms, hazard.rate) {
                continue;
            }
            let state = terms
                .iter()
                .filter(|own| matches!(own, Term::Describes { part: Part::Derivative, .. }))
                .count();
            let mut add = |term: Term| {
                terms.push(term);
                terms.len() - 1
            };
            let mut rate = hazard.rate;
            if let Some(entry) = hazard.entry {
                let (time, zero) = (add(Term::Time), add(Term::Number(0.0)));
                let is_at_risk = add(Term::Call(">".into(), vec![time, entry]));
                rate = add(Term::Call("ifelse".into(), vec![is_at_risk, rate, zero]));
            }
            let tally = add(Term::State(state));
            add(Term::Describes { state, part: Part::Derivative, term: rate });
            add(Term::Describes { state, part: Part::Tally, term: tally });
            hazard.tally = Some(tally);
        }
        self
    }
}

/// The data, one entry per record.
#[derive(Debug, Clone, Default)]
pub struct Records {
    /// Subjects are numbered from zero, with no gaps, and each has an observation.
    pub subject: Vec<usize>,
    /// For each level within a subject, the numbers of its groups.
    pub groups: Vec<Vec<usize>>,
    pub observed: Vec<bool>,
    /// Empty if there is only one.
    pub endpoint: Vec<usize>,
    /// For simulation, where columns hold the previous category: the one that a record stands for, or zero if
    /// it stands for any. Empty if none do.
    pub follows: Vec<usize>,
    pub response: Vec<f64>,
    /// 0 where the response is exact, 1 where the truth lies below it, -1 above.
    pub censoring: Vec<f64>,
    /// The other end of a censored response's interval, where it is finite. Empty if there are none.
    pub limit: Vec<f64>,
    pub columns: Vec<Vec<f64>>,
    /// For each covariate, a value per subject.
    pub covariates: Vec<Vec<f64>>,
    pub dosing: Option<DosingRecords>,
}

impl Records {
    pub fn endpoint_of(&self, record: usize) -> usize {
        self.endpoint.get(record).copied().unwrap_or(0)
    }
}
