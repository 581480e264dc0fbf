//! What a search does after each pass: take the step, change how it integrates, or stop.

use super::{FAR, Goal, NEAR, Refinement, stopping};
use crate::Result;
use crate::estimate::{CONVERGED, Marginal, Maximiser, NewtonStep, Next};

/// A search that gains less than [`NO_GAIN`] in this many passes is given up.
const PATIENCE: usize = 15;

/// A rise of the log-likelihood too small to matter to any inference.
const NO_GAIN: f64 = 0.01;

/// Steps are following noise when the log-likelihood's error exceeds this share of their squared
/// length, which is twice what they promise to gain.
const NOISY_SHARE: f64 = 0.1;

/// Noise is not blamed in the first passes, when more effort would be spent on the wrong point.
const PASSES_BEFORE_NOISE: usize = 8;

/// After a move of this many standard errors a subject may have modes that were not there before. A
/// grid grows towards them, so sampling must look sooner.
const NEW_GROUND: (f64, f64) = (5.0, 2.0);

/// Sampled points serve within this many standard errors of where they were drawn.
const ANCHORAGE: f64 = 1.0;

/// Where a search stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    /// Each rule has run once, so the error is unknown.
    Scouted,
    /// The step is long, and larger than its noise.
    Approaching,
    /// The step is short: what is left is to make the integrals accurate.
    Near,
    /// The step is long, but it fails or is lost in the noise.
    Obstructed,
    /// Nothing has been gained for many passes.
    Stagnant,
}

impl Refinement<'_> {
    pub(super) fn decide(&mut self, step: &NewtonStep, search: &mut Maximiser) -> Result<Next> {
        if self.evaluation.has_known_error() && step.size > CONVERGED && self.model.monitor.is_out_of_time() {
            return Ok(Next::Stop);
        }
        (self.is_adrift, self.passes_at_review) = (self.drift + step.size > ANCHORAGE, self.passes);
        if self.passes == 1 {
            self.model.monitor.report("Integrating", 0, 1);
        }
        self.check_zeros()?;
        if self.is_futile(step) || self.evaluation.has_degenerate_class(&self.model) {
            return Ok(Next::Stop);
        }
        if matches!(self.goal, Goal::Location { .. }) && self.integrator.is_sampling() {
            self.trail.push(self.peak(step));
        }
        if self.steer(step)? {
            search.forget_steps();
            return Ok(Next::Reconsider);
        }
        if self.redraw(search)? || self.unblur(step, search)? {
            return Ok(Next::Reconsider);
        }
        let is_far = self.integrator.is_sampling()
            && step.size > FAR
            && search.log_likelihoods.len() < PASSES_BEFORE_NOISE;
        if (!is_far && self.standardise_weak_blocks()?) || self.settle_on_wall(step)? {
            return Ok(self.begin_again(search));
        }
        self.has_met_corner |= search.was_refused && self.model.has_sharp_kinks();
        if self.has_met_corner && self.corner.is_none() && self.straddle_corner(search)? {
            search.is_stalled = false;
            return Ok(Next::Reconsider);
        }
        match self.state(step, search) {
            State::Stagnant => Ok(Next::Stop),
            State::Scouted if search.is_stalled => {
                search.forget_steps();
                self.integrate_again(false).map(|()| Next::Reconsider)
            }
            State::Scouted if self.needs_two_steps(step) => {
                self.integrator.pilot_next_pass(stopping::can_sketch(&self.model, false));
                Ok(Next::Step)
            }
            State::Scouted if step.is_concave && step.size < ANCHORAGE => {
                self.widen(step);
                Ok(Next::Step)
            }
            State::Scouted | State::Approaching => Ok(Next::Step),
            state @ (State::Near | State::Obstructed) => self.finish(step, state, search),
        }
    }

    fn state(&self, step: &NewtonStep, search: &Maximiser) -> State {
        let is_noisy = search.log_likelihoods.len() > PASSES_BEFORE_NOISE
            && self.evaluation.log_likelihood_error > NOISY_SHARE * step.size.powi(2);
        match () {
            () if search.gain(PATIENCE) < NO_GAIN && step.size > CONVERGED => State::Stagnant,
            () if !self.evaluation.has_known_error() => State::Scouted,
            () if step.size < NEAR => State::Near,
            () if search.is_stalled || is_noisy => State::Obstructed,
            () => State::Approaching,
        }
    }

    /// Sees to the modes, the boundary and the accuracy, in that order, and then asks for a last step.
    fn finish(&mut self, step: &NewtonStep, state: State, search: &mut Maximiser) -> Result<Next> {
        let reach = if self.integrator.is_sampling() { NEW_GROUND.1 } else { NEW_GROUND.0 };
        if self.travelled > reach && !self.model.is_gaussian() {
            self.travelled = 0.0;
            self.integrate_again(true)?;
            return Ok(Next::Reconsider);
        }
        if state == State::Near && self.settle_on_boundary(step, search)? {
            return Ok(self.begin_again(search));
        }
        if !self.edge_suspects(step).is_empty() {
            // A parameter on its way to an edge would soak up any effort, so that is settled first.
            if state == State::Near
                && !search.is_stalled
                && (CONVERGED..search.last_step).contains(&step.size)
            {
                return Ok(Next::Step);
            }
            if self.settle_on_edge(step)? {
                return Ok(self.begin_again(search));
            }
        }
        if state == State::Near && self.leave_wall(step) {
            return Ok(self.begin_again(search));
        }
        if matches!(self.goal, Goal::Location { .. }) {
            return Ok(Next::Stop);
        }
        if self.model.is_gaussian() {
            // The integrals are exact, so there is no effort to raise.
            let is_done = search.is_stalled || stopping::is_within(step, search, stopping::SHARP);
            return Ok(if is_done { Next::Stop } else { Next::Step });
        }
        if state == State::Near && self.retry_pins(step)? {
            search.forget_steps();
            return Ok(Next::Reconsider);
        }
        let covariances = self.inference(false)?.covariances;
        let truncated_share = self.integrator.truncated_share();
        if self.increase_effort(&covariances, step) {
            let can_stay = truncated_share == self.integrator.truncated_share()
                && self.is_near_enough(step, search, &covariances);
            search.forget_steps();
            if let Some(mended) = if can_stay {
                self.integrator.reintegrate_refined(&self.model, &self.evaluation)?
            } else {
                None
            } {
                self.evaluation = mended;
                return Ok(Next::Reconsider);
            }
            self.is_adrift = true;
            match if state == State::Near { self.try_step(&step.direction)? } else { None } {
                Some((evaluation, _)) => {
                    self.accept(evaluation, step.size);
                    search.steps += 1;
                }
                None => self.integrate_again(false)?,
            }
            return Ok(Next::Reconsider);
        }
        let is_done = search.is_stalled || self.is_near_enough(step, search, &covariances);
        Ok(if is_done { Next::Stop } else { Next::Step })
    }

    /// After the entries that move have changed.
    fn begin_again(&self, search: &mut Maximiser) -> Next {
        search.held = self.held();
        search.forget_steps();
        Next::Reconsider
    }
}
