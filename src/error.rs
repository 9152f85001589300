//! What can go wrong in a pool, and the errno each failure becomes.

use rustix::io::Errno;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// An ordinary POSIX answer, such as "no such file".
    #[error("{0}")]
    Posix(#[from] Errno),
    /// Too few disks hold the bytes, or accepted them.
    #[error("{0}")]
    Unavailable(String),
    /// Bytes that passed their checksum make no sense.
    #[error("the metadata is inconsistent: {0}")]
    Corrupt(String),
    #[error("the pool is read-only: {0}")]
    ReadOnly(String),
    #[error("the disks have no room left")]
    NoSpace,
    /// A request that was turned down before anything changed.
    #[error("{0}")]
    Refused(String),
}

impl Error {
    pub fn errno(&self) -> Errno {
        match self {
            Error::Posix(errno) => *errno,
            Error::Unavailable(_) | Error::Corrupt(_) => Errno::IO,
            Error::ReadOnly(_) => Errno::ROFS,
            Error::NoSpace => Errno::NOSPC,
            Error::Refused(_) => Errno::INVAL,
        }
    }
}

/// Returns [`Error::Refused`] with a formatted message.
macro_rules! refuse {
    ($($message:tt)*) => {
        return Err($crate::error::Error::Refused(format!($($message)*)))
    };
}
pub(crate) use refuse;
