//! What can go wrong, as data: the caller words the message.

/// A failure that ends a computation.
#[derive(Debug, Clone, PartialEq)]
pub enum Error {
    /// The caller asked for the work to stop.
    Interrupted,
    /// The model cannot be built; the text says why.
    Model(String),
    /// The likelihood of this record (counted from zero) is not finite at the given values.
    NotFinite { record: usize },
    /// Given values lie outside the parameter space; the text says how.
    Parameters(String),
    /// From every start, a mixture's component emptied or collapsed onto a point.
    Collapsed,
    /// From every start, a mixture's means left the order that its fixed values name.
    OutOfOrder,
    /// The user's own model function failed; the caller holds its error.
    External,
    /// The computation broke down; the text says where.
    Numerical(String),
}

pub type Result<T> = std::result::Result<T, Error>;
