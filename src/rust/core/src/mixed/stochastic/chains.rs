//! Markov chains on a chunk of subjects' latent variables, one chain per lane.
//!
//! An iteration makes three Metropolis-Hastings moves (after Kuhn and Lavielle 2004): a draw from the prior,
//! which can cross between modes; a draw from a Student approximation at the subject's mode (Karimi, Lavielle
//! and Moulines 2020); and a random walk with that approximation's shape, whose length adapts. Proposals at
//! which the model is not finite are rejected.

use crate::Result;
use crate::dynamics::SolverOptions;
use crate::expr::{Panel, Registers, Subjects};
use crate::integrate::LARGEST_DERIVATIVE;
use crate::linalg::{add_scaled, lower_pairs, packed, set_elementwise, triangle};
use crate::mixed::marginal::modes::{ModeOptions, ModeSearch};
use crate::mixed::model::Model;
use crate::mixed::parameters::Prior;
use crate::runtime::{Generator, Seed};
use crate::saem::Iteration;
use crate::simd::{self, Lanes, vectorise};
use rand::RngExt;
use rand_distr::{Open01, StandardNormal};

/// The Student proposal's degrees of freedom: few, for tails heavier than the prior's, and even, so that a
/// product of uniforms gives the chi-squared variable.
const DEGREES: f64 = 6.0;

/// The acceptance rate that the walk aims for, between the best in one dimension (0.44) and in many (0.23;
/// Roberts, Gelman and Gilks 1997).
const WALK_ACCEPTANCE: f64 = 0.35;

/// The walk's first length times the root of the dimension: a little under the 2.4 that suits a Gaussian.
const FIRST_WALK_LENGTH: f64 = 2.0;

/// How strongly one move changes the walk's length: enough to double it in a few iterations.
const WALK_GAIN: f64 = 0.4;

/// While averaging, [`WALK_GAIN`] falls as this power of the iteration: above a half, so that the length
/// settles.
const WALK_GAIN_DECAY: f64 = 0.6;

/// Iterations between fits of the proposals in the burn-in, where the modes move with the parameters.
const REFIT_INTERVAL: usize = 24;

/// A rough mode will do, since the acceptance ratio corrects the proposal.
const PROPOSAL_MODE: ModeOptions = ModeOptions { steps: 5, tolerance: 0.1, is_rough: true };

#[derive(Clone, Copy, PartialEq)]
enum Move {
    Prior,
    Student,
    Walk,
}

pub struct Chains {
    pub panel: Panel,
    /// The graph's variables; the latent ones are the chains' state.
    pub variables: Lanes,
    /// The graph's variables with the latent ones at their prior means.
    pub means: Lanes,
    /// The log-likelihood of each lane's data given its state.
    pub log_likelihood: Vec<f64>,
    /// Each latent variable's sum of squared moves in the averaging phase.
    pub jumps: Lanes,
    registers: Registers,
    centre: Lanes,
    /// The packed lower Cholesky factor of the proposals' precision.
    factor: Lanes,
    walk_length: Vec<f64>,
    rng: Generator,
    proposal: Lanes,
    noise: Lanes,
    scratch: Lanes,
    out: Lanes,
}

impl Chains {
    pub fn new(model: &Model, panel: Panel, theta: &[f64], seed: Seed) -> Result<Self> {
        let (dimension, count) = (model.layout.dimension, panel.subjects.len());
        let mut means = Lanes::default();
        model.fill_variables(theta, &panel.subjects, &mut means);
        let latent = Lanes::zeros(dimension, count);
        let mut chains = Self {
            panel,
            variables: means.clone(),
            proposal: means.clone(),
            centre: means.clone(),
            means,
            log_likelihood: vec![0.0; count],
            jumps: latent.clone(),
            registers: Registers::default(),
            factor: Lanes::zeros(triangle(dimension), count),
            walk_length: vec![FIRST_WALK_LENGTH / (dimension.max(1) as f64).sqrt(); count],
            rng: seed.generator(),
            noise: latent.clone(),
            scratch: latent,
            out: Lanes::default(),
        };
        chains.set_parameters(model, theta)?;
        Ok(chains)
    }

    /// Sets the parameters without updating `log_likelihood`.
    pub fn set_variables(&mut self, model: &Model, theta: &[f64]) {
        model.fill_variables(theta, &self.panel.subjects, &mut self.means);
        for row in model.layout.dimension..self.means.rows() {
            self.variables[row].copy_from_slice(&self.means[row]);
            self.proposal[row].copy_from_slice(&self.means[row]);
        }
    }

    /// Sets the parameters, and gives the total log-likelihood given the present states.
    pub fn set_parameters(&mut self, model: &Model, theta: &[f64]) -> Result<f64> {
        self.set_variables(model, theta);
        self.evaluate(model, false)?;
        self.log_likelihood.copy_from_slice(&self.out[0]);
        Ok(self.log_likelihood.iter().sum())
    }

    pub fn advance(&mut self, model: &Model, prior: &Prior, iteration: Iteration) -> Result<()> {
        let dimension = model.layout.dimension;
        if dimension == 0 {
            return Ok(());
        }
        self.fit_proposals(model, prior, iteration)?;
        let before = (iteration.averaged > 0).then(|| self.variables.clone());
        let mut log_prior = self.log_prior(prior, false);
        // Such a run starts at the maximum, and its nested integrals are dearest far from the modes.
        let skipped = usize::from(model.hermite_order().is_some());
        for kind in [Move::Prior, Move::Student, Move::Walk].into_iter().skip(skipped) {
            vectorise!(self.try_move(kind, &[], model, prior, &mut log_prior, iteration))?;
        }
        let Some(before) = before else { return Ok(()) };
        for a in 0..dimension {
            let moves = before[a].iter().zip(&self.variables[a]);
            self.jumps[a].iter_mut().zip(moves).for_each(|(sum, (from, to))| *sum += (to - from).powi(2));
        }
        Ok(())
    }

    /// An iteration for one latent class. Lanes that `are_away` in another class draw afresh from the Student
    /// proposal, as their pseudo-prior. Gives the logarithm of each state's density over that proposal's, up
    /// to a constant.
    pub fn advance_class(
        &mut self,
        model: &Model,
        prior: &Prior,
        iteration: Iteration,
        are_away: &[bool],
    ) -> Result<Vec<f64>> {
        if model.layout.dimension == 0 {
            return Ok(self.log_likelihood.clone());
        }
        self.fit_proposals(model, prior, iteration)?;
        let mut ratios = self.log_prior(prior, false);
        for (kind, is_forced) in [(Move::Prior, &[][..]), (Move::Walk, &[]), (Move::Student, are_away)] {
            vectorise!(self.try_move(kind, is_forced, model, prior, &mut ratios, iteration))?;
        }
        self.standardise_state();
        add_scaled(&mut ratios, 1.0, &self.log_likelihood);
        add_scaled(&mut ratios, -1.0, &Self::log_student(&self.scratch));
        for a in 0..model.layout.dimension {
            ratios.iter_mut().zip(&self.factor[packed(a, a)]).for_each(|(ratio, pivot)| *ratio -= pivot.ln());
        }
        Ok(ratios)
    }

    /// Writes the log-likelihood's derivatives by the locals to `out`, and the complete-data scores to `scores`.
    #[inline(always)]
    pub fn differentiate(
        &mut self,
        model: &Model,
        prior: &Prior,
        iteration: Iteration,
        out: &mut Lanes,
        scores: &mut Lanes,
    ) -> Result<()> {
        let (layout, subjects) = (&model.layout, Subjects::Many(&self.panel));
        // The burn-in's curvature only steers, so a solver need not give second derivatives.
        let order = if iteration.averaged == 0 { 1 } else { model.solver_options.order };
        let options = SolverOptions { order, ..model.solver_options };
        model.run_with(
            options,
            &model.code.by_locals,
            subjects,
            &self.variables,
            &mut self.registers,
            out,
        )?;
        // A derivative can overflow where the value does not; such a draw says nothing.
        for row in 0..out.rows() {
            out[row].iter_mut().for_each(|x| *x = if x.abs() < LARGEST_DERIVATIVE { *x } else { 0.0 });
        }
        scores.reshape(layout.locals(), out.count());
        self.set_deviations(false);
        prior.evaluate(&self.noise, scores, &mut vec![0.0; out.count()]);
        prior.covariance_scores(layout, scores);
        let first = layout.prior_locals();
        (first..layout.locals()).for_each(|row| scores[row].copy_from_slice(&out[1 + row - first]));
        Ok(())
    }

    /// Writes the log-likelihood at the proposals, or else at the states, to `out`; minus infinity where undefined.
    #[inline(always)]
    fn evaluate(&mut self, model: &Model, of_proposal: bool) -> Result<()> {
        let points = if of_proposal { &self.proposal } else { &self.variables };
        model.run(
            &model.code.value,
            Subjects::Many(&self.panel),
            points,
            &mut self.registers,
            &mut self.out,
        )?;
        self.out[0].iter_mut().for_each(|x| *x = if x.is_finite() { *x } else { f64::NEG_INFINITY });
        Ok(())
    }

    /// Writes the proposals' or else the states' deviations from the prior means to `noise`.
    #[inline(always)]
    fn set_deviations(&mut self, of_proposal: bool) {
        let points = if of_proposal { &self.proposal } else { &self.variables };
        for a in 0..self.noise.rows() {
            set_elementwise(&mut self.noise[a], &points[a], &self.means[a], |x, mean| x - mean);
        }
    }

    fn fit_proposals(
        &mut self,
        model: &Model,
        prior: &Prior,
        Iteration { number, averaged, .. }: Iteration,
    ) -> Result<()> {
        // Ever rarer, so that the adaptation dies away.
        if !(number.is_power_of_two() || (averaged == 0 && number % REFIT_INTERVAL == 0)) {
            return Ok(());
        }
        let mut starts = self.means.clone();
        (0..model.layout.dimension).for_each(|a| starts[a].copy_from_slice(&self.centre[a]));
        let search = ModeSearch { model, prior, panel: &self.panel, options: PROPOSAL_MODE };
        let modes = search.each(&starts, &self.means, &mut self.registers)?;
        for (lane, mode) in modes.iter().enumerate() {
            self.centre.set_lane(lane, &mode.location);
            lower_pairs(mode.factor.rows())
                .for_each(|(a, b)| self.factor[packed(a, b)][lane] = mode.factor[(a, b)]);
        }
        Ok(())
    }

    /// The prior's log-density at the proposals, or else at the states.
    #[inline(always)]
    fn log_prior(&mut self, prior: &Prior, of_proposal: bool) -> Vec<f64> {
        self.set_deviations(of_proposal);
        let mut log_density = vec![0.0; self.log_likelihood.len()];
        prior.evaluate(&self.noise, &mut self.scratch, &mut log_density);
        log_density
    }

    /// The Student proposal's log-density, up to a constant, where `z` is the standardised offset.
    #[inline(always)]
    fn log_student(z: &Lanes) -> Vec<f64> {
        let mut values = vec![1.0; z.count()];
        for a in 0..z.rows() {
            values.iter_mut().zip(&z[a]).for_each(|(value, z)| *value += z * z / DEGREES);
        }
        simd::ln_in_place(&mut values);
        values.iter_mut().for_each(|value| *value *= -0.5 * (DEGREES + z.rows() as f64));
        values
    }

    /// Writes the state's standardised offset from the centre to `scratch`.
    #[inline(always)]
    fn standardise_state(&mut self) {
        self.scratch.clear(self.noise.rows(), self.noise.count());
        for (a, b) in lower_pairs(self.noise.rows()) {
            let terms = self.variables[a].iter().zip(&self.centre[a]).zip(&self.factor[packed(a, b)]);
            self.scratch[b]
                .iter_mut()
                .zip(terms)
                .for_each(|(z, ((x, centre), factor))| *z += factor * (x - centre));
        }
    }

    /// Fills `proposal`, and gives `ln q(state) - ln q(proposal)`. For a draw from the prior that term
    /// cancels with the prior ratio, and is left out.
    #[inline(always)]
    fn propose(&mut self, kind: Move, prior: &Prior) -> Vec<f64> {
        let (dimension, rng) = (self.noise.rows(), &mut self.rng);
        let lengths: Vec<f64> = match kind {
            Move::Prior => vec![1.0; self.walk_length.len()],
            Move::Walk => self.walk_length.clone(),
            Move::Student => {
                let product = |_| (0..DEGREES as usize / 2).map(|_| rng.sample::<f64, _>(Open01)).product();
                let mut logs: Vec<f64> = (0..self.walk_length.len()).map(product).collect();
                simd::ln_in_place(&mut logs);
                logs.into_iter().map(|log| (-0.5 * DEGREES / log).sqrt()).collect()
            }
        };
        let origin = match kind {
            Move::Prior => &self.means,
            Move::Student => &self.centre,
            Move::Walk => &self.variables,
        };
        for a in 0..dimension {
            self.noise[a]
                .iter_mut()
                .zip(&lengths)
                .for_each(|(z, length)| *z = length * rng.sample::<f64, _>(StandardNormal));
            self.proposal[a].copy_from_slice(&origin[a]);
        }
        if kind == Move::Prior {
            lower_pairs(dimension)
                .for_each(|(a, b)| add_scaled(&mut self.proposal[a], prior.factor[(a, b)], &self.noise[b]));
        } else {
            self.scratch.copy_from(&self.noise);
            self.factor.solve_upper(&mut self.scratch);
            (0..dimension).for_each(|a| add_scaled(&mut self.proposal[a], 1.0, &self.scratch[a]));
        }
        if kind != Move::Student {
            return vec![0.0; lengths.len()];
        }
        self.standardise_state();
        let mut ratio = Self::log_student(&self.scratch);
        add_scaled(&mut ratio, -1.0, &Self::log_student(&self.noise));
        ratio
    }

    /// One Metropolis-Hastings move in every lane. Lanes with `is_forced` take the proposal regardless.
    #[inline(always)]
    fn try_move(
        &mut self,
        kind: Move,
        is_forced: &[bool],
        model: &Model,
        prior: &Prior,
        log_prior: &mut [f64],
        iteration: Iteration,
    ) -> Result<()> {
        let mut log_ratio = self.propose(kind, prior);
        self.evaluate(model, true)?;
        let proposed_prior = self.log_prior(prior, true);
        if kind != Move::Prior {
            add_scaled(&mut log_ratio, 1.0, &proposed_prior);
            add_scaled(&mut log_ratio, -1.0, log_prior);
        }
        let gain = WALK_GAIN / (iteration.averaged.max(1) as f64).powf(WALK_GAIN_DECAY);
        let mut thresholds: Vec<f64> = log_ratio.iter().map(|_| self.rng.sample(Open01)).collect();
        simd::ln_in_place(&mut thresholds);
        let mut moves = Vec::with_capacity(thresholds.len());
        for (lane, &proposed) in self.out[0].iter().enumerate() {
            let margin = proposed - self.log_likelihood[lane] + log_ratio[lane] - thresholds[lane];
            let accepted = proposed.is_finite() & (margin > 0.0);
            moves.push(accepted | (is_forced.get(lane) == Some(&true)));
            if kind == Move::Walk {
                self.walk_length[lane] *= 1.0 + gain * (f64::from(accepted) - WALK_ACCEPTANCE);
            }
        }
        take_where(&moves, &mut self.log_likelihood, &self.out[0]);
        take_where(&moves, log_prior, &proposed_prior);
        (0..self.noise.rows()).for_each(|a| take_where(&moves, &mut self.variables[a], &self.proposal[a]));
        Ok(())
    }
}

/// Without a branch, since whether a chain moves cannot be predicted.
fn take_where(moves: &[bool], values: &mut [f64], new: &[f64]) {
    for ((value, new), &has_moved) in values.iter_mut().zip(new).zip(moves) {
        *value = [*value, *new][usize::from(has_moved)];
    }
}
