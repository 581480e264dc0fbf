//! Step sizes, and when each phase ends.

use super::{LatentModel, Run};
use crate::Result;

#[derive(Debug, Clone, Default)]
pub struct Schedule {
    /// The lengths of the burn-in and of the averaging. Without them, each phase ends by itself.
    pub iterations: Option<(usize, usize)>,
    /// The step at each iteration. Left out: one in the burn-in, then falling by [`STEP_DECAY`].
    pub steps: Option<Vec<f64>>,
    /// Whether this run's results are the answer, rather than the start of a refinement.
    pub is_final: bool,
    /// Whether draws have so little noise that a run which is refined can be half as long.
    pub is_brief: bool,
    /// Ends a refined run's burn-in sooner, if it is to end by itself.
    pub longest_burn_in: Option<usize>,
    /// The numerical error of the answer that is aimed for, as a fraction of each standard error.
    pub precision: Option<f64>,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Iteration {
    /// From one.
    pub number: usize,
    /// The number within the averaging phase; zero in the burn-in.
    pub averaged: usize,
    pub step: f64,
    /// Whether variances must shrink slowly, so that the chains can still roam.
    pub is_annealing: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    BurnIn,
    Averaging,
    Done,
}

/// The lengths that a self-stopping run works with.
struct Limits {
    /// The burn-in ends when the iterates' means over two windows of this length agree.
    window: usize,
    burn_in: usize,
    averaging: usize,
}

/// A final run has nothing after it to mend a short burn-in or a noisy average.
const FINAL_LIMITS: Limits = Limits { window: 50, burn_in: 2000, averaging: 16_384 };

/// A run that is refined need only come within reach of Newton's method.
const ROUGH_LIMITS: Limits = Limits { window: 10, burn_in: 200, averaging: 32 };
const BRIEF_LIMITS: Limits = Limits { window: 5, burn_in: 100, averaging: 16 };

/// The relative errors of the score and the observed standard errors that end a final run; Louis' is noisier.
const FINAL_ERRORS: [f64; 2] = [0.01, 0.02];

/// Steps fall as this power: just above the half that convergence needs, since averaging removes the noise.
const STEP_DECAY: f64 = 0.6;

/// A self-stopping run anneals for this many windows, so that the chains roam before the variances settle.
const ANNEALING_WINDOWS: usize = 2;

/// A burn-in of given length anneals for one part in this many, which leaves the rest to settle in.
const ANNEALING_PARTS: usize = 2;

/// The shortest burn-in, in windows: the two that are compared must come after the annealing.
const FEWEST_WINDOWS: usize = ANNEALING_WINDOWS + 2;

/// The mean squared drift, in standard errors, that is no more than the iterates' own noise.
const SETTLED_DRIFT: f64 = 1.0;

/// Before this many iterations of averaging, the batches are too short to give an honest error.
pub(super) const SHORTEST_AVERAGING: usize = 1024;

impl Schedule {
    fn limits(&self) -> Limits {
        if self.is_final {
            return FINAL_LIMITS;
        }
        let usual = if self.is_brief { BRIEF_LIMITS } else { ROUGH_LIMITS };
        let longest = self.longest_burn_in.unwrap_or(usual.burn_in);
        Limits { burn_in: longest.clamp(FEWEST_WINDOWS * usual.window, usual.burn_in), ..usual }
    }

    /// The most iterations that a run can take.
    pub fn longest(&self) -> usize {
        let (burn_in, averaging) =
            self.iterations.unwrap_or((self.limits().burn_in, self.limits().averaging));
        burn_in + averaging
    }

    pub(super) fn iteration(&self, number: usize, burn_in: usize) -> Iteration {
        let averaged = number - burn_in;
        let given = self.steps.as_ref().and_then(|steps| steps.get(number - 1).copied());
        let annealing = self
            .iterations
            .map_or(ANNEALING_WINDOWS * self.limits().window, |(burn_in, _)| burn_in / ANNEALING_PARTS);
        let step = given.unwrap_or((averaged.max(1) as f64).powf(-STEP_DECAY));
        Iteration { number, averaged, step, is_annealing: number <= annealing }
    }

    pub(super) fn next_phase<M: LatentModel>(&self, phase: Phase, run: &Run<M>) -> Result<Phase> {
        let Iteration { number, averaged, .. } = run.iteration;
        let Limits { window, burn_in, averaging } = self.limits();
        let has_settled = || {
            let drift = run.drift(window);
            drift.iter().map(|x| x * x).sum::<f64>() <= SETTLED_DRIFT * drift.len() as f64
        };
        Ok(match (self.iterations, phase) {
            (Some((burn_in, _)), _) if number < burn_in => Phase::BurnIn,
            (Some(_), _) if number < self.longest() => Phase::Averaging,
            (Some(_), _) => Phase::Done,
            (None, Phase::BurnIn) if number == burn_in => Phase::Averaging,
            (None, Phase::BurnIn)
                if number >= FEWEST_WINDOWS * window && number % window == 0 && has_settled() =>
            {
                Phase::Averaging
            }
            (None, Phase::Averaging) if averaged == averaging => Phase::Done,
            (None, Phase::Averaging) if averaged >= SHORTEST_AVERAGING && averaged.is_power_of_two() => {
                let is_precise = run
                    .errors()?
                    .iter()
                    .zip(FINAL_ERRORS)
                    .all(|(&error, wanted)| error <= self.precision.unwrap_or(wanted));
                if is_precise { Phase::Done } else { Phase::Averaging }
            }
            (None, phase) => phase,
        })
    }
}
