//! SAEM for a mixed-effects model: the model's side of [`crate::saem`].
//!
//! A subject's statistics are the first two moments of its latent variables, and then either its sum of
//! squared residuals (in a curved exponential model) or its scores for the parameters that enter the
//! likelihood of its rows (in the general algorithm).

mod chains;
mod classes;
mod draw;
mod em;
mod maximise;
mod quadratic;

use crate::Result;
use crate::linalg::{Matrix, add_scaled, lower_pairs, packed, triangle};
use crate::mixed::model::Model;
use crate::mixed::parameters::{HeldEntries, Prior};
use crate::runtime::{Seed, map_each};
use crate::saem::{Draw, Iteration, LatentModel, Run};
use crate::simd::Lanes;
use chains::Chains;
pub use classes::Classified;
pub use em::Em;
use maximise::Totals;

/// By default an iteration runs at least this many chains, which fills the lanes and steadies small samples.
/// Groups within subjects do both already, so fewer chains will do.
const FEWEST_CHAINS: usize = 64;
const FEWEST_CHAINS_WITH_GROUPS: usize = 16;

/// The same where draws are costly. It fills one block of the solver's lanes, and halves the run's work.
const FEWEST_COSTLY_CHAINS: usize = 32;

/// This plus the number of parameters is the fall in a chain's log-likelihood that a full step may cause by
/// chance.
const SLACK: usize = 2;

/// What is kept of a harmful step after each try. The last zero gives the cancelled step a try, which
/// restores the chains.
const BACKTRACKING: [f64; 7] = [0.5, 0.5, 0.25, 0.25, 0.1, 0.0, 0.0];

pub struct Stochastic<'a> {
    model: &'a Model<'a>,
    subjects: &'a [usize],
    /// Per subject.
    chains: usize,
    /// Moments are taken about the prior means at these parameters, which avoids cancellation.
    origin: Vec<f64>,
    totals: Totals,
    observations: f64,
}

pub struct Chunk {
    chains: Chains,
    subjects: Vec<usize>,
    /// The prior means at [`Stochastic::origin`], a lane per chain.
    origin: Lanes,
    /// Each free parameter's covariate, a lane per chain.
    multipliers: Lanes,
    /// Of each subject.
    observations: Vec<f64>,
    buffers: draw::Buffers,
}

impl<'a> Stochastic<'a> {
    /// Without `chains`, each subject has enough to make [`FEWEST_CHAINS`] in all.
    pub fn new(model: &'a Model<'a>, subjects: &'a [usize], chains: Option<usize>, theta: &[f64]) -> Self {
        let chains = chain_count(model, subjects, chains);
        let observations =
            subjects.iter().map(|&subject| model.problem.observations(subject).count() as f64).sum();
        Self {
            model,
            subjects,
            chains,
            origin: theta.to_vec(),
            totals: Totals::new(model, subjects),
            observations,
        }
    }

    pub fn chains(&self) -> usize {
        self.chains
    }

    /// The longest burn-in that leaves a block of correlated effects regular, if there is such a block.
    ///
    /// With steps of one, each covariance matrix is that of a finite sample from the one before. Where the data say
    /// little, that drifts to a singular matrix, from which Newton's method escapes only slowly.
    /// With a block of eight, three fits in three ended in 8 to 19 s with this limit, and none in 22 s without.
    pub fn longest_burn_in(&self) -> Option<usize> {
        let largest = self.model.layout.blocks.iter().map(|block| block.len()).max()?;
        (3 * self.subjects.len() * self.chains).checked_div(largest.saturating_sub(1))
    }

    pub fn chunks(&self, seed: Seed) -> Result<Vec<Chunk>> {
        let model = self.model;
        let chunk = |(index, panel)| {
            let chains = Chains::new(model, panel, &self.origin, seed.child(index))?;
            let lanes = &chains.panel.subjects;
            let mut multipliers = Lanes::default();
            model.fill_multipliers(lanes, &mut multipliers);
            let subjects: Vec<usize> = lanes.iter().copied().step_by(self.chains).collect();
            let observations =
                subjects.iter().map(|&subject| model.problem.observations(subject).count() as f64).collect();
            let origin = chains.means.clone();
            Ok(Chunk {
                chains,
                subjects,
                origin,
                multipliers,
                observations,
                buffers: draw::Buffers::default(),
            })
        };
        model.panels(self.subjects, self.chains).into_iter().enumerate().map(chunk).collect()
    }

    fn rows_of_statistics(&self) -> usize {
        let layout = &self.model.layout;
        layout.dimension + triangle(layout.dimension) + layout.variable_locals.len()
    }

    /// The conditional means of the latent variables less their prior means, then their packed covariances.
    fn conditional_moments(&self, chunk: &Chunk, theta: &[f64], statistics: &[f64]) -> Lanes {
        let (dimension, count) = (self.model.layout.dimension, chunk.subjects.len());
        let statistic = |row: usize| &statistics[row * count..][..count];
        let mut moments = Lanes::zeros(dimension + triangle(dimension), count);
        let mut means = Lanes::default();
        self.model.fill_variables(theta, &chunk.subjects, &mut means);
        for a in 0..dimension {
            let shifts = chunk.origin[a]
                .iter()
                .step_by(self.chains)
                .zip(&means[a])
                .map(|(origin, mean)| origin - mean);
            moments[a]
                .iter_mut()
                .zip(statistic(a).iter().zip(shifts))
                .for_each(|(e, (u, shift))| *e = u + shift);
        }
        for (a, b) in lower_pairs(dimension) {
            let row = dimension + packed(a, b);
            let products = statistic(a).iter().zip(statistic(b)).zip(statistic(row));
            moments[row].iter_mut().zip(products).for_each(|(v, ((u, w), product))| *v = product - u * w);
        }
        moments
    }
}

fn chain_count(model: &Model, subjects: &[usize], chains: Option<usize>) -> usize {
    let fewest = match (model.problem.has_groups(), model.has_costly_draws()) {
        (true, _) => FEWEST_CHAINS_WITH_GROUPS,
        (false, true) => FEWEST_COSTLY_CHAINS,
        (false, false) => FEWEST_CHAINS,
    };
    if model.layout.dimension == 0 { 1 } else { chains.unwrap_or(fewest.div_ceil(subjects.len())) }
}

fn traced_jacobian(model: &Model, theta: &[f64]) -> Option<Matrix> {
    let count = model.layout.free.len();
    let change =
        model.layout.to_reported_derivatives(model.problem, theta, &vec![0.0; count], HeldEntries::default());
    Some(change.map_or_else(|_| Matrix::identity(count).scaled(f64::NAN), |change| change.whole_jacobian()))
}

impl LatentModel for Stochastic<'_> {
    type Chunk = Chunk;

    fn parameters(&self) -> usize {
        self.model.layout.free.len()
    }

    fn totals(&self) -> usize {
        self.totals.length
    }

    fn statistics(&self, chunk: &Chunk) -> usize {
        self.rows_of_statistics() * chunk.subjects.len()
    }

    fn is_worth_sharing(&self) -> bool {
        self.model.is_worth_sharing(self.subjects.len() * self.chains)
    }

    fn simulate(&self, chunk: &mut Chunk, theta: &[f64], iteration: Iteration, draw: Draw) -> Result<()> {
        let prior = Prior::required(&self.model.layout, theta)?;
        chunk.chains.advance(self.model, &prior, iteration)?;
        self.fill_draw(chunk, &prior, theta, iteration, draw)
    }

    fn maximise(&self, theta: &[f64], totals: &[f64], iteration: Iteration) -> Vec<f64> {
        let mut new = theta.to_vec();
        self.maximise_prior(&mut new, totals, iteration);
        self.maximise_conditional(&mut new, totals, iteration);
        new
    }

    /// The quadratic approximation of Q may overshoot, so its step is shortened while it does harm.
    fn adopt(
        &self,
        chunks: &mut [&mut Chunk],
        old: &[f64],
        mut new: Vec<f64>,
        iteration: Iteration,
    ) -> Result<Vec<f64>> {
        if self.rescale(chunks, old, &new) {
            return Ok(new);
        }
        let before: f64 = chunks.iter().flat_map(|chunk| &chunk.chains.log_likelihood).sum();
        let slack = match self.model.code.is_exponential {
            true => f64::INFINITY,
            false => (self.chains * (SLACK + self.parameters())) as f64 / iteration.step,
        };
        for share in BACKTRACKING {
            let after = map_each(chunks, self.is_worth_sharing(), |chunk| {
                chunk.chains.set_parameters(self.model, &new)
            })?;
            if after.iter().sum::<f64>() >= before - slack {
                break;
            }
            for &k in &self.totals.conditional {
                let slot = self.model.layout.free[k].slot;
                new[slot] = old[slot] + share * (new[slot] - old[slot]);
            }
        }
        Ok(new)
    }

    fn scores(&self, chunk: &Chunk, theta: &[f64], statistics: &[f64], scores: &mut Lanes) {
        let (layout, count) = (&self.model.layout, chunk.subjects.len());
        let dimension = layout.dimension;
        scores.reshape(layout.free.len(), count);
        let mut local = Lanes::zeros(layout.locals(), count);
        if let Some(prior) = Prior::new(layout, theta) {
            let moments = self.conditional_moments(chunk, theta, statistics);
            prior.evaluate(&moments, &mut local, &mut vec![0.0; count]);
            prior.covariance_scores(layout, &mut local);
            for (index, &entry) in layout.covariance_locals.iter().enumerate() {
                for (c, d) in (0..dimension).flat_map(|c| (0..dimension).map(move |d| (c, d))) {
                    let weight = prior.covariance_weight(layout, entry, (c, d));
                    if weight != 0.0 {
                        add_scaled(&mut local[dimension + index], weight, &moments[dimension + packed(c, d)]);
                    }
                }
            }
        }
        let conditional = statistics[(dimension + triangle(dimension)) * count..].chunks(count);
        for (row, statistic) in (layout.prior_locals()..).zip(conditional) {
            local[row].copy_from_slice(statistic);
            if let Some(slot) = layout.lone_residual().filter(|_| self.model.code.is_exponential) {
                let deviation = theta[slot];
                let terms = local[row].iter_mut().zip(&chunk.observations);
                terms
                    .for_each(|(squares, n)| *squares = (*squares / (deviation * deviation) - n) / deviation);
            }
        }
        for (k, free) in layout.free.iter().enumerate() {
            let terms = local[free.local].iter().zip(chunk.multipliers[k].iter().step_by(self.chains));
            scores[k].iter_mut().zip(terms).for_each(|(score, (local, x))| *score = local * x);
        }
    }

    fn traced_jacobian(&self, theta: &[f64]) -> Option<Matrix> {
        self.model.problem.basis.as_ref().and_then(|_| traced_jacobian(self.model, theta))
    }

    fn free(&self, theta: &[f64]) -> Vec<f64> {
        self.model.layout.free.iter().map(|free| theta[free.slot]).collect()
    }
}

/// What the chains say about one subject's latent variables.
pub struct SubjectSummary {
    /// The conditional mean less the prior mean.
    pub mean: Vec<f64>,
    pub covariance: Matrix,
    /// Roughly how many independent draws the chains were worth, for the slowest latent variable.
    pub effective_draws: f64,
}

impl Stochastic<'_> {
    /// The state of each subject's first chain, a column each.
    pub fn states(&self, run: &Run<Self>) -> Matrix {
        let dimension = self.model.layout.dimension;
        let lanes = |chunk: &Chunk| (0..chunk.subjects.len()).map(|index| index * self.chains);
        let states: Vec<Vec<f64>> = run
            .chunks()
            .flat_map(|(chunk, _)| lanes(chunk).map(|lane| chunk.chains.variables.lane(lane)))
            .collect();
        Matrix::from_fn(dimension, states.len(), |a, subject| states[subject][a])
    }

    pub fn summaries(&self, run: &Run<Self>, theta: &[f64]) -> Vec<SubjectSummary> {
        let dimension = self.model.layout.dimension;
        let draws = ((run.trace.theta.len() - run.trace.burn_in) * self.chains) as f64;
        let mut summaries = Vec::new();
        for (chunk, statistics) in run.chunks() {
            let moments = self.conditional_moments(chunk, theta, statistics);
            for index in 0..chunk.subjects.len() {
                let values = moments.lane(index);
                let covariance = Matrix::from_packed(dimension, &values[dimension..]);
                // As for an autoregression whose steps have this mean square.
                let effective = |a: usize| {
                    let jump =
                        chunk.chains.jumps[a][index * self.chains..][..self.chains].iter().sum::<f64>()
                            / draws;
                    if jump > 0.0 { draws * jump / (4.0 * covariance[(a, a)] - jump).max(jump) } else { 0.0 }
                };
                let effective_draws = (0..dimension).map(effective).fold(draws, f64::min);
                summaries.push(SubjectSummary {
                    mean: values[..dimension].to_vec(),
                    covariance,
                    effective_draws,
                });
            }
        }
        summaries
    }
}
