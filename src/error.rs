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
    /// This process lacks descriptors, memory or permission. That says nothing about the disks.
    #[error("{0}")]
    Host(String),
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
    /// The error for a failed call to the disk at `path`, if it is the process that lacks something.
    pub fn of_host(path: &str, error: &std::io::Error) -> Option<Error> {
        let remedy = match error.kind() {
            std::io::ErrorKind::PermissionDenied => {
                "run this as root, or `chown -R` the pool's directory there"
            }
            _ => "raise this process's limits",
        };
        crate::disk::is_host_trouble(error)
            .then(|| Error::Host(format!("cannot read from {path}: {error}; {remedy}")))
    }

    pub fn errno(&self) -> Errno {
        match self {
            Error::Posix(errno) => *errno,
            Error::Unavailable(_) | Error::Host(_) | Error::Corrupt(_) => Errno::IO,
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
