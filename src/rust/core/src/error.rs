//! What can go wrong. The caller words the message where it must name rows or parameters.

/// A failure that ends a computation.
#[derive(Debug, Clone, PartialEq)]
pub enum Error {
    /// The caller asked for the work to stop.
    Interrupted,
    /// The time limit has passed. Whoever has a result to fall back on catches this.
    OutOfTime,
    /// The model cannot be built; the text says why.
    Model(String),
    /// The likelihood of this record (counted from zero) is not finite at the given values.
    NotFinite { record: usize },
    /// Responses could not be simulated.
    Unsolved(Unsolved),
    /// Given values lie outside the parameter space; the text says how.
    Parameters(String),
    /// From every start, a mixture's component emptied or collapsed onto a point.
    Collapsed,
    /// From every start, a mixture's means left the order that its fixed values name.
    OutOfOrder,
    /// Responses of exactly zero let the likelihood grow without bound, and it has no local maximum.
    ExactZeros,
    /// The user's subject model function failed; the caller holds its error.
    External,
    /// The computation broke down; the text says where.
    Numerical(String),
}

/// A subject whose differential equations could not be solved.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Unsolved {
    /// One of the subject's records.
    pub record: usize,
    pub time: f64,
    pub cause: Cause,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    /// The solution grows without bound, or the equations are undefined.
    Singular,
    TooManySteps,
    /// An input switches too often, or varies too fast, to be followed.
    Unresolved,
    NoSteadyState,
    /// The search for a steady state failed while it followed inputs back in time.
    NoHistory,
    /// A lag, a bioavailability, a rate or a duration is impossible.
    Dose,
}

impl Error {
    /// The same failure, with any record that it names under another number.
    pub(crate) fn renumbered(self, number: impl Fn(usize) -> usize) -> Self {
        match self {
            Self::NotFinite { record } => Self::NotFinite { record: number(record) },
            Self::Unsolved(subject) => Self::Unsolved(Unsolved { record: number(subject.record), ..subject }),
            other => other,
        }
    }
}

pub type Result<T> = std::result::Result<T, Error>;

/// `None` if time ran out.
pub(crate) fn in_time<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::OutOfTime) => Ok(None),
        other => other.map(Some),
    }
}
