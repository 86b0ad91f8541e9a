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
    /// A model file is cut off, damaged, from a newer release, or no model file at all.
    #[error("{0}")]
    Unreadable(String),
    /// The system could not read or write a file.
    #[error("{}: {message}", path.display())]
    #[non_exhaustive]
    Io {
        /// The file.
        path: std::path::PathBuf,
        /// What went wrong.
        kind: std::io::ErrorKind,
        /// The system's own number for that, if it gave one.
        code: Option<i32>,
        /// The system's words.
        message: String,
    },
    /// [`Job::cancel`](crate::Job::cancel) was called.
    #[error("the job was cancelled")]
    Cancelled,
}

impl Error {
    pub(crate) fn io(path: &std::path::Path, error: &std::io::Error) -> Self {
        Self::Io {
            path: path.into(),
            kind: error.kind(),
            code: error.raw_os_error(),
            message: error.to_string(),
        }
    }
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
