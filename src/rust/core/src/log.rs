//! The record of a maximisation: each step and each decision, with its reason.

use std::time::Instant;

/// One step or decision.
#[derive(Debug, Clone)]
pub struct Entry {
    pub stage: &'static str,
    pub action: &'static str,
    /// If the entry is about a `parameter`, the reason continues a sentence that begins with its name.
    pub reason: String,
    pub parameter: Option<usize>,
    /// Where the decision was taken; NaN if it was not known.
    pub log_likelihood: f64,
    /// The work so far: the points at which a subject's likelihood was evaluated, and the time.
    pub evaluations: u64,
    pub seconds: f64,
}

/// What was decided, and why.
#[derive(Debug, Clone)]
pub struct Decision {
    pub action: &'static str,
    pub reason: String,
    pub parameter: Option<usize>,
}

impl Decision {
    pub fn new(action: &'static str, reason: impl Into<String>) -> Self {
        Self { action, reason: reason.into(), parameter: None }
    }

    pub fn about(parameter: usize, action: &'static str, reason: impl Into<String>) -> Self {
        Self { parameter: Some(parameter), ..Self::new(action, reason) }
    }
}

#[derive(Debug)]
pub struct Log {
    began: Instant,
    /// The stage that further entries belong to.
    pub stage: &'static str,
    pub entries: Vec<Entry>,
}

impl Default for Log {
    fn default() -> Self {
        Self { began: Instant::now(), stage: "", entries: Vec::new() }
    }
}

impl Log {
    pub fn record(&mut self, decision: Decision, log_likelihood: f64, evaluations: u64) {
        let Decision { action, reason, parameter } = decision;
        let seconds = self.began.elapsed().as_secs_f64();
        let stage = self.stage;
        self.entries.push(Entry { stage, action, reason, parameter, log_likelihood, evaluations, seconds });
    }
}
