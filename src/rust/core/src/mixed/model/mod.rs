//! A problem's log-likelihood given the random effects, compiled with its derivatives into tapes.

mod conditioning;
mod curves;
mod dependence;
mod derivatives;
mod hazard;
mod likelihood;
mod nested;
mod offsets;
mod outcome;
mod program;
mod residual_scale;
mod rows;
mod sampler;

pub use conditioning::conditioned_basis;
pub use curves::{Curve, PooledCurves};
pub use nested::Descent;
pub use offsets::Slopes;
pub use outcome::{Outcome, OutcomeKind};
pub use residual_scale::ResidualScale;
pub use rows::{Effects, Predictions, RowModel, first_undefined_record, predict};
pub use sampler::Sampler;

use crate::dynamics::SolverOptions;
use crate::expr::{Graph, Tape};
use crate::integrate::{MOST_ON_GRIDS, batched};
use crate::mixed::parameters::{Layout, Slot};
use crate::mixed::problem::Problem;
use crate::mixed::specification::Gaussian;
use crate::runtime::Monitor;
use crate::{Error, Result};
use likelihood::Likelihood;
use offsets::Offsets;
use program::{Linkage, Program};
use std::ops::Range;
use std::sync::Arc;

/// Instructions on single lanes that take about as long as a round trip into the thread pool.
const WORTH_SHARING: usize = 15_000;

/// What a lane costs beside its rows, in instructions.
const LANE_OVERHEAD: usize = 40;

/// A model compiled and bound to a problem.
pub struct Model<'a> {
    pub program: Program<'a>,
    pub code: Arc<Code>,
}

/// The tapes of a model, which hold no data.
pub struct Code {
    /// The log-likelihood given the latent variables.
    pub value: Tape,
    /// The `value`, with its gradient and packed Hessian in the latent variables.
    pub by_latent: Tape,
    /// As `by_latent`, with Gauss and Newton's cheaper Hessian, where the model has one.
    pub by_latent_roughly: Option<Tape>,
    /// The `value`, with its derivatives by [`Layout::variable_locals`]; then the sum of squared residuals,
    /// where that is a sufficient statistic.
    pub by_locals: Tape,
    /// What the integrals may use in place of `by_locals`.
    pub offsets: Option<Offsets>,
    /// Whether the complete likelihood is a curved exponential family in the free parameters.
    pub is_exponential: bool,
    /// Whether the response is Gaussian with constant variance and linear in the latent variables.
    pub is_linear: bool,
    /// For each jump or kink of the likelihood, the graph variables that move it.
    pub kinks: Vec<Vec<usize>>,
}

impl<'a> std::ops::Deref for Model<'a> {
    type Target = Program<'a>;
    fn deref(&self) -> &Program<'a> {
        &self.program
    }
}

impl<'a> Model<'a> {
    pub fn new(problem: &'a Problem<'a>, layout: Layout, monitor: &'a Monitor) -> Result<Self> {
        let graph = Graph::default();
        let likelihood = Likelihood::new(&graph, problem, &layout)?;
        let total = likelihood.total();
        let mut kinks: Vec<_> = likelihood.kinks.iter().map(|kink| kink.variables()).collect();
        kinks.retain(|variables| !variables.is_empty());

        // The error model of each endpoint in which no response is censored.
        let endpoints = problem.specification.responses.iter().zip(&problem.shape.censored_tails);
        let errors: Vec<_> = endpoints
            .map(|(response, tails)| {
                response.error_model().filter(|_| tails.is_empty() && !problem.shape.is_truncated)
            })
            .collect();
        let has_one_scale = matches!(errors[..], [Some(error)] if error.is_plain() && error.variances() == 1)
            && layout.inner.is_empty();
        let mut in_rows = layout.free.iter().filter(|free| free.local >= layout.prior_locals());
        let is_exponential = in_rows.all(|free| has_one_scale && layout.kind(free.slot) == Slot::Residual)
            && !layout.classes.are_several();

        let by_latent = derivatives::by_latent(total, &layout, 0..layout.dimension, monitor)?;
        let mut by_locals = derivatives::by_locals(total, &layout, &[], monitor)?;
        let sufficient = likelihood.outcomes[0].gaussian().filter(|_| is_exponential && has_one_scale);
        by_locals.extend(sufficient.map(|gaussian| gaussian.residual.square().row_sum()));
        let is_linear_in = |latents: Range<usize>| {
            let has_none = |variables: &[usize]| !variables.iter().any(|variable| latents.contains(variable));
            let is_straight = |gaussian: &Gaussian| {
                latents.clone().all(|latent| has_none(&gaussian.prediction.derivative(latent).variables()))
            };
            errors.iter().all(|error| error.is_some_and(|error| error.is_additive()))
                && likelihood.outcomes.iter().filter_map(Outcome::gaussian).all(is_straight)
                && kinks.iter().all(|kink| has_none(kink))
        };
        let is_linear = is_linear_in(0..layout.latents());
        let are_groups_linear = is_linear_in(layout.dimension..layout.latents());
        if !are_groups_linear && layout.inner.iter().any(|level| level.len() > batched::MAX_DIMENSION) {
            return Err(Error::Model(format!(
                "With this many groups in a subject, a nonlinear model can have at most {} `nested` effects at one level.",
                batched::MAX_DIMENSION
            )));
        }

        let mut compiler = likelihood.compiler();
        let [value, by_latent, by_locals] =
            [&[total][..], &by_latent, &by_locals].map(|outputs| compiler.totals(outputs));
        let has_rough = !is_linear && layout.inner.is_empty() && layout.dimension > 1;
        let rough = has_rough.then(|| derivatives::by_latent_roughly(&likelihood, &layout)).flatten();
        let by_latent_roughly = rough.map(|outputs| compiler.totals(&outputs));
        let of_level = |level: &Range<usize>| {
            Ok(compiler.totals(&derivatives::by_latent(total, &layout, level.clone(), monitor)?))
        };
        let by_inner = layout.inner.iter().map(of_level).collect::<Result<_>>()?;
        let offsets = if is_linear {
            None
        } else {
            Offsets::new(problem, &layout, &likelihood, &mut compiler, monitor)?
        };
        let mut linkage = Linkage::new(&likelihood, compiler);
        linkage.by_inner = by_inner;
        linkage.are_groups_linear = are_groups_linear;
        let program = Program::new(problem, layout, monitor, linkage.into());
        let code = Code {
            value,
            by_latent,
            by_latent_roughly,
            by_locals,
            offsets,
            is_exponential,
            is_linear,
            kinks,
        };
        Ok(Self { program, code: Arc::new(code) })
    }

    /// The same model on other data, compiled again only if the data's shape differs.
    pub fn on<'b>(&self, problem: &'b Problem<'b>) -> Result<Model<'b>>
    where
        'a: 'b,
    {
        if problem.shape != self.problem.shape {
            return Model::new(problem, self.layout.clone(), self.monitor);
        }
        let program = Program::new(problem, self.layout.clone(), self.monitor, self.linkage.clone());
        Ok(Model { program, code: self.code.clone() })
    }

    /// The same model in other variables.
    pub fn with_layout(&self, layout: Layout) -> Result<Self> {
        Ok(Self::new(self.problem, layout, self.monitor)?.with_solver_options(self.solver_options))
    }

    /// How mu-referenced parameters move their targets at the `working` values, if there are any.
    pub fn slopes(&self, working: &[f64]) -> Result<Option<Slopes<'_>>> {
        self.code.offsets.as_ref().map_or(Ok(None), |offsets| offsets.at(self, working))
    }

    /// The tape for an integral's derivatives. With `slopes`, it leaves out the mu-referenced parameters.
    pub fn by_locals<'s>(&'s self, slopes: Option<&Slopes<'s>>) -> &'s Tape {
        slopes.map_or(&self.code.by_locals, |slopes| &slopes.offsets.by_others)
    }

    pub fn with_solver_options(mut self, solver_options: SolverOptions) -> Self {
        self.program.solver_options = solver_options;
        self
    }

    /// With the solver's `tolerance`, and the cheapest rule for groups. The caller must measure their error.
    pub fn with_accuracy_to_measure(mut self, tolerance: f64) -> Self {
        self.program.solver_options.tolerance = tolerance;
        self.program.solver_options.hermite_order = Some(SolverOptions::LEAST_HERMITE_ORDER);
        self
    }

    /// The same model, for another search.
    pub fn copy(&self) -> Self {
        Self { program: self.program.clone(), code: self.code.clone() }
    }

    /// The same model with one more entry held.
    pub fn holding(&self, slot: usize) -> Self {
        let mut model = self.copy();
        model.program.layout.free.retain(|free| free.slot != slot);
        model
    }

    /// Whether each subject's integral follows from its mode alone.
    pub fn is_gaussian(&self) -> bool {
        self.code.is_linear || self.layout.dimension == 0
    }

    /// Whether a solver makes SAEM's draws costly, while few effects keep Newton's method cheap. A short run with
    /// few chains then serves best.
    pub fn has_costly_draws(&self) -> bool {
        self.solved_equations().is_some() && self.layout.dimension <= MOST_ON_GRIDS
    }

    /// The formula's parameters that only offset others. See [`Offsets`].
    pub fn mu_referenced_parameters(&self) -> Vec<usize> {
        let is_referenced =
            |variable: usize| self.code.offsets.iter().any(|offsets| offsets.referenced.contains(&variable));
        let parameters = 0..self.problem.specification.transforms.len();
        parameters
            .filter(|&parameter| self.layout.variable_of[parameter].is_some_and(is_referenced))
            .collect()
    }

    /// Whether some kink moves with the parameters alone, so that integration does not smooth it.
    pub fn has_sharp_kinks(&self) -> bool {
        self.code.kinks.iter().any(|kink| kink.iter().all(|&variable| variable >= self.layout.latents()))
    }

    /// The model at reported values, and those values on the working scale.
    pub fn at(problem: &'a Problem<'a>, reported: &[f64], monitor: &'a Monitor) -> Result<(Self, Vec<f64>)> {
        let layout = Layout::for_values(problem.specification, reported);
        let working = layout.to_working(problem.specification, reported)?;
        Ok((Self::new(problem, layout, monitor)?, working))
    }

    /// Whether one pass over `lanes` lanes takes long enough to share between threads.
    pub fn is_worth_sharing(&self, lanes: usize) -> bool {
        let rows = self.table.observed.len().div_ceil(self.problem.subjects());
        self.problem.capabilities.is_parallel
            && lanes * (rows * self.row_cost(&self.code.value) + LANE_OVERHEAD) > WORTH_SHARING
    }
}
