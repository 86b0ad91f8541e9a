//! The crate's one error type.

/// Why a fit or a prediction gave no result.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The data or an option is not valid. The message names the cause and the way out.
    #[error("{0}")]
    Invalid(String),
    /// The work would need more memory than the machine has. Nothing was allocated.
    #[error("{0}")]
    TooLarge(String),
    /// A factorisation failed, or the system refused a resource.
    #[error("{0}")]
    Failed(String),
    /// [`Job::cancel`](crate::Job::cancel) was called.
    #[error("the job was cancelled")]
    Cancelled,
}

/// A result whose error is this crate's [`Error`].
pub type Result<T> = std::result::Result<T, Error>;

/// Returns [`Error::Invalid`] with a formatted message unless the condition holds.
macro_rules! ensure {
    ($condition:expr, $($message:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::Error::Invalid(format!($($message)+)));
        }
    };
}
pub(crate) use ensure;
