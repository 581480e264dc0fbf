//! What every model family's fit takes and reports.

use crate::Unsolved;
use crate::information::{Accuracy, Inference, Sums};
use crate::integrate::Rule;
use crate::linalg::Matrix;
use crate::log::Decision;
pub use crate::runtime::StartOrigin;
use crate::runtime::{Monitor, Seed};
use crate::saem::{Schedule, Trace};

#[derive(Debug, Clone)]
pub struct Options {
    /// The run is refined unless the schedule is final.
    pub schedule: Schedule,
    pub chains: Option<usize>,
    pub seed: Seed,
    pub origin: StartOrigin,
    /// For an unfinished origin: the start of the fit that was stopped, around which maxima are to be looked for.
    pub guess: Option<Vec<f64>>,
}

/// Where in its range a parameter has ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Edge {
    Inside,
    Lower,
    Upper,
    /// It describes the spread of a parameter that is at an end of its range, and so has no effect.
    Moot,
    /// It is on a bound that the user gave.
    Bound,
    /// It is at a limit that other parameters set, as when two thresholds meet.
    Joint,
}

/// One of the distinct maxima that a search found.
#[derive(Debug, Clone)]
pub struct Maximum {
    pub theta: Vec<f64>,
    pub log_likelihood: f64,
    /// Whether it is a flip-flop solution: the same curves as the fit's, with parameters in other roles.
    pub is_mirror: bool,
}

#[derive(Debug, Clone, Default)]
pub struct Diagnosis {
    /// To the maximum, in standard errors.
    pub distance: f64,
    pub is_converged: bool,
    pub newton_steps: usize,
    pub accuracy: Accuracy,
    /// How many times the numerical error exceeds the one aimed for.
    pub excess_error: f64,

    /// These four have an entry for each free parameter, or none if they were not checked.
    pub unbounded: Vec<bool>,
    pub not_smooth: Vec<bool>,
    /// The parameters in which the maximum is a kink of the likelihood.
    pub on_corner: Vec<bool>,
    pub edges: Vec<Edge>,
    /// The subjects whose equations fail where that matters.
    pub unsolved: Vec<Unsolved>,
    /// The passes of integration over all subjects, and the points at which a subject was evaluated.
    pub passes: usize,
    pub evaluations: u64,
    /// For each subject, if there was integration.
    pub rules: Vec<Rule>,
    pub nodes: Vec<usize>,
    /// The modes that hold more than a thousandth of its conditional distribution.
    pub modes: Vec<usize>,
}

/// What the stochastic approximation leaves.
#[derive(Debug, Clone)]
pub struct Stochastics {
    pub sums: Sums,
    pub trace: Trace,
    pub chains: usize,
    pub is_exponential: bool,
    /// For each subject.
    pub effective_draws: Vec<f64>,
}

impl Stochastics {
    pub fn log(&self, monitor: &Monitor) {
        let Trace { theta, burn_in, .. } = &self.trace;
        let averaged = theta.len().saturating_sub(*burn_in);
        let reason = format!(
            "{burn_in} iterations of burn-in and {averaged} averaged; chains per subject: {}",
            self.chains
        );
        monitor.begin_stage("SAEM");
        monitor.log(Decision::new("run SAEM", reason), f64::NAN);
    }

    /// With NaN for the parameters of a longer list that were not estimated.
    pub fn expanded(mut self, is_estimated: &[bool]) -> Self {
        let mut next = 0..;
        let sources: Vec<Option<usize>> =
            is_estimated.iter().map(|&is| is.then(|| next.next()).flatten()).collect();
        let Self { sums, trace, .. } = &mut self;
        for row in [&mut trace.theta, &mut trace.score, &mut trace.observed]
            .into_iter()
            .flatten()
            .chain([&mut sums.gradient])
        {
            *row = sources.iter().map(|source| source.map_or(f64::NAN, |k| row[k])).collect();
        }
        for matrix in [&mut sums.score, &mut sums.observed] {
            let cell = |i: usize, j: usize| sources[i].zip(sources[j]).map_or(f64::NAN, |cell| matrix[cell]);
            *matrix = Matrix::from_fn(sources.len(), sources.len(), cell);
        }
        self
    }
}

impl Diagnosis {
    /// The Monte Carlo error of a standard error that is accepted without refinement.
    const STOCHASTIC_ERROR: f64 = 0.04;

    /// A stochastic run cannot tell distances shorter than this, in standard errors.
    const STOCHASTIC_DISTANCE: f64 = 1.0;

    /// For values at which nothing was computed.
    pub fn unknown() -> Self {
        let accuracy = Accuracy { standard_error: f64::NAN, estimate: f64::NAN, log_likelihood: f64::NAN };
        Self { distance: f64::INFINITY, accuracy, excess_error: f64::INFINITY, ..Self::default() }
    }

    /// For the result of a stochastic approximation alone.
    pub fn stochastic(inference: &Inference, distance: f64, precision: Option<f64>) -> Self {
        let standard_error = inference.covariances.worst_error();
        Self {
            distance,
            is_converged: distance < Self::STOCHASTIC_DISTANCE,
            accuracy: Accuracy { standard_error, estimate: f64::NAN, log_likelihood: f64::NAN },
            excess_error: standard_error / precision.unwrap_or(Self::STOCHASTIC_ERROR),
            ..Self::default()
        }
    }
}
