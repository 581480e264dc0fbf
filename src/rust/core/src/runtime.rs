//! Cancellation, time limits, progress and random streams.
//!
//! A time limit works like an interrupt. Every evaluation of a model calls [`Monitor::check`], which fails once
//! time is up, and the fit is reported from the [`Checkpoint`] that its stages have kept. Only the work that
//! reports it may go on, for one more second: see [`Monitor::in_overtime`].

use crate::log::{Decision, Entry, Log};
use crate::{Error, Result};
use rand::{RngExt, SeedableRng};
use rand_distr::{Binomial, Distribution};
use rand_xoshiro::Xoshiro256PlusPlus;
use rayon::prelude::*;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant};

/// How far a computation has come.
#[derive(Debug, Clone, Copy, Default)]
pub struct Progress {
    pub stage: &'static str,
    pub done: usize,
    /// An upper bound, for stages that stop by themselves.
    pub total: usize,
    /// The numerical error reached, as a fraction of a standard error, once that is known.
    pub error: Option<f64>,
}

/// What is known of a start.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum StartOrigin {
    /// It may be far off, or lead to a low maximum.
    Guess,
    /// A fit stopped here before its search for other maxima had ended. It `has_settled` if SAEM had ended.
    Unfinished { has_settled: bool },
    /// It leads to the maximum that is wanted, as the true values of a simulation do.
    Near,
    /// It is the maximum for the same data, under much the same model.
    Estimate,
}

impl StartOrigin {
    /// Of SAEM's estimate, where other maxima may remain to be looked for.
    pub fn after_saem(has_settled: bool, has_rivals: bool) -> Self {
        match (has_settled, has_rivals) {
            (_, true) => Self::Unfinished { has_settled },
            (true, false) => Self::Estimate,
            (false, false) => Self::Near,
        }
    }

    /// Whether the start may lead to another maximum than the one that is wanted.
    pub fn needs_search(self) -> bool {
        matches!(self, Self::Guess | Self::Unfinished { .. })
    }

    /// Whether Newton's method can go straight on from the start.
    pub fn has_settled(self) -> bool {
        matches!(self, Self::Estimate | Self::Unfinished { has_settled: true })
    }
}

/// Where a fit stands: the whole vector in the caller's parameters, and what it is worth as a start.
#[derive(Debug, Clone)]
pub struct Checkpoint {
    pub theta: Vec<f64>,
    pub origin: StartOrigin,
}

/// How long after the time limit a fit may work on its report.
const OVERTIME: Duration = Duration::from_secs(1);

/// The seconds that the decompositions of an information matrix take, over the cube of its size: a rough figure.
const SECONDS_TO_INVERT: f64 = 1e-8;

/// Shared between a computation and the thread that watches it.
#[derive(Debug, Default)]
pub struct Monitor {
    cancelled: AtomicBool,
    progress: Mutex<Progress>,
    evaluations: AtomicU64,
    has_seen_failures: AtomicBool,
    deadline: Option<Instant>,
    is_in_overtime: AtomicBool,
    was_cut_short: AtomicBool,
    /// Empty without a time limit, and until there is something to report.
    checkpoint: OnceLock<Mutex<Checkpoint>>,
    log: Mutex<Log>,
}

impl Monitor {
    pub fn with_time_limit(seconds: f64) -> Self {
        let deadline =
            Duration::try_from_secs_f64(seconds).ok().and_then(|limit| Instant::now().checked_add(limit));
        Self { deadline, ..Self::default() }
    }

    pub fn has_time_limit(&self) -> bool {
        self.deadline.is_some()
    }

    /// Ask only where the answer cuts work short: a yes is remembered.
    pub fn is_out_of_time(&self) -> bool {
        self.is_later_than(Duration::ZERO)
    }

    fn is_later_than(&self, allowance: Duration) -> bool {
        let is_late = self.deadline.is_some_and(|deadline| deadline.elapsed() > allowance);
        if is_late {
            self.was_cut_short.store(true, Ordering::Relaxed);
        }
        is_late
    }

    /// Whether the time limit has cut any work short.
    pub fn was_cut_short(&self) -> bool {
        self.was_cut_short.load(Ordering::Relaxed)
    }

    /// Runs `work` that may last until [`OVERTIME`] after the limit. Call this outside parallel work.
    pub fn in_overtime<T>(&self, work: impl FnOnce() -> T) -> T {
        let before = self.is_in_overtime.swap(true, Ordering::Relaxed);
        let outcome = work();
        self.is_in_overtime.store(before, Ordering::Relaxed);
        outcome
    }

    /// `None` for a failure that the lack of time may have caused, such as a search that found no maximum.
    pub fn unless_cut_short<T>(&self, outcome: Result<T>) -> Result<Option<T>> {
        match outcome {
            Err(Error::Interrupted | Error::External | Error::Model(_)) => outcome.map(Some),
            Err(_) if self.was_cut_short() && self.checkpoint.get().is_some() => Ok(None),
            _ => outcome.map(Some),
        }
    }

    /// Sets the first checkpoint, if there is none. From then on [`Monitor::check`] enforces the time limit.
    pub fn keep_start(&self, theta: &[f64], origin: StartOrigin) {
        if self.has_time_limit() {
            self.checkpoint.get_or_init(|| Mutex::new(Checkpoint { theta: theta.to_vec(), origin }));
        }
    }

    /// Moves the checkpoint, and records any new `origin`: the end of a stage that need not be repeated. The values
    /// of a smaller model, which a search may fit on its way, are ignored.
    pub fn keep(&self, theta: &[f64], origin: Option<StartOrigin>) {
        let Some(Ok(mut kept)) = self.checkpoint.get().map(Mutex::lock) else { return };
        if kept.theta.len() == theta.len() && theta.iter().all(|value| value.is_finite()) {
            *kept = Checkpoint { theta: theta.to_vec(), origin: origin.unwrap_or(kept.origin) };
        }
    }

    pub fn checkpoint(&self) -> Option<Checkpoint> {
        self.checkpoint.get()?.lock().ok().map(|kept| kept.clone())
    }

    pub fn cancel(&self) {
        self.cancelled.store(true, Ordering::Relaxed);
    }

    pub fn is_cancelled(&self) -> bool {
        self.cancelled.load(Ordering::Relaxed)
    }

    /// Fails once [`Monitor::cancel`] has been called, or once time is up and there is a checkpoint.
    pub fn check(&self) -> Result<()> {
        if self.is_cancelled() {
            return Err(Error::Interrupted);
        }
        let allowance = if self.is_in_overtime.load(Ordering::Relaxed) { OVERTIME } else { Duration::ZERO };
        if self.checkpoint.get().is_some() && self.is_later_than(allowance) {
            return Err(Error::OutOfTime);
        }
        Ok(())
    }

    /// Inverting an information matrix cannot be broken off, and takes seconds with hundreds of `parameters`.
    /// This fails beforehand if that would outlast the overtime.
    pub fn check_before_inverting(&self, parameters: usize) -> Result<()> {
        let Some(deadline) = self.deadline.filter(|_| self.checkpoint.get().is_some()) else { return Ok(()) };
        let needed = Duration::from_secs_f64(SECONDS_TO_INVERT * (parameters as f64).powi(3));
        if needed > OVERTIME / 2 && (Instant::now() + needed).duration_since(deadline) > OVERTIME {
            self.was_cut_short.store(true, Ordering::Relaxed);
            return Err(Error::OutOfTime);
        }
        Ok(())
    }

    pub fn report(&self, stage: &'static str, done: usize, total: usize) {
        self.show(Progress { stage, done, total, error: None });
    }

    pub fn show(&self, now: Progress) {
        if let Ok(mut progress) = self.progress.lock() {
            *progress = now;
        }
    }

    /// Names the stage that the log's next entries belong to.
    pub fn begin_stage(&self, stage: &'static str) {
        if let Ok(mut log) = self.log.lock() {
            log.stage = stage;
        }
    }

    /// Call this outside parallel work, so that the log's order does not depend on the threads.
    pub fn log(&self, decision: Decision, log_likelihood: f64) {
        if let Ok(mut log) = self.log.lock() {
            log.record(decision, log_likelihood, self.evaluations());
        }
    }

    pub fn log_entries(&self) -> Vec<Entry> {
        self.log.lock().map(|log| log.entries.clone()).unwrap_or_default()
    }

    /// Counts points at which a model was evaluated: a measure of work that needs no clock.
    pub fn count(&self, evaluations: usize) {
        self.evaluations.fetch_add(evaluations as u64, Ordering::Relaxed);
    }

    /// Counts points at which differential equations could not be solved.
    pub fn count_failures(&self, failures: usize) {
        if failures > 0 {
            self.has_seen_failures.store(true, Ordering::Relaxed);
        }
    }

    pub fn has_seen_failures(&self) -> bool {
        self.has_seen_failures.load(Ordering::Relaxed)
    }

    pub fn evaluations(&self) -> u64 {
        self.evaluations.load(Ordering::Relaxed)
    }

    pub fn progress(&self) -> Progress {
        self.progress.lock().map(|p| *p).unwrap_or_default()
    }
}

pub type Generator = Xoshiro256PlusPlus;

/// The root of a tree of independent random streams.
///
/// Streams belong to pieces of work, never to threads, so results do not depend on the thread count.
#[derive(Debug, Clone, Copy)]
pub struct Seed(pub u64);

impl Seed {
    pub fn child(self, index: usize) -> Self {
        // The SplitMix64 finaliser.
        let mut z = self.0.wrapping_add((index as u64 + 1).wrapping_mul(0x9E37_79B9_7F4A_7C15));
        z = (z ^ (z >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        z = (z ^ (z >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
        Self(z ^ (z >> 31))
    }

    /// The branch that a number's bits name.
    pub fn mixed_with(self, number: f64) -> Self {
        Self(self.0 ^ number.to_bits()).child(0)
    }

    /// The branch set aside for one purpose.
    pub fn branch(self, purpose: &str) -> Self {
        purpose.bytes().fold(self, |seed, byte| seed.child(byte.into()))
    }

    pub fn generator(self) -> Generator {
        Generator::seed_from_u64(self.0)
    }
}

/// Up to this many trials, drawing each one is quicker than setting up a binomial sampler.
const FEW_TRIALS: u64 = 8;

/// Spreads `draws` over categories in proportion to their `weights`.
pub fn multinomial(draws: u64, weights: &[f64], rng: &mut Generator, counts: &mut Vec<f64>) {
    // Sums from the far end, which no subtraction has rounded.
    counts.clear();
    counts.extend(weights.iter().rev().scan(0.0, |rest, weight| {
        *rest += weight;
        Some(*rest)
    }));
    counts.reverse();
    let mut left = draws;
    for (count, weight) in counts.iter_mut().zip(weights) {
        let chance = (weight / *count).min(1.0);
        let drawn = match left {
            ..=FEW_TRIALS => (0..left).filter(|_| rng.random::<f64>() < chance).count() as u64,
            _ => Binomial::new(left, chance).map_or(0, |law| law.sample(rng)),
        };
        (*count, left) = (drawn as f64, left - drawn);
    }
}

/// Maps over `items` in order, on the pool's threads if the work is `worth_sharing`.
pub fn map_each<T: Send, R: Send>(
    items: &mut [T],
    worth_sharing: bool,
    work: impl Fn(&mut T) -> Result<R> + Send + Sync,
) -> Result<Vec<R>> {
    if worth_sharing {
        // Items are large and uneven, so each one must be free to be stolen.
        items.par_iter_mut().with_max_len(1).map(work).collect()
    } else {
        items.iter_mut().map(work).collect()
    }
}
