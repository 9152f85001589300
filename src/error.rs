//! What can go wrong in a pool, and the errno each failure becomes.

use rustix::io::Errno;

use crate::reasons::{BadStream, ReadOnly, Refusal};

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
    ReadOnly(ReadOnly),
    #[error("the disks have no room left")]
    NoSpace,
    #[error("{0}")]
    Refused(Box<Refusal>),
    #[error("{0}")]
    BadStream(BadStream),
    /// A transfer has stopped after it had begun.
    #[error("{0}")]
    Stopped(Box<Stopped>),
    /// The caller asked not to [wait](Waiting), and may make the same request again.
    #[error("the request has to wait")]
    WouldWait,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stopped {
    pub cause: Error,
    /// What resumes it, unless what had arrived is dropped.
    pub token: Option<String>,
}

impl Error {
    pub fn errno(&self) -> Errno {
        match self {
            Error::Posix(errno) => *errno,
            Error::Unavailable(_) | Error::Host(_) | Error::Corrupt(_) => Errno::IO,
            Error::Stopped(stopped) => stopped.cause.errno(),
            Error::ReadOnly(_) => Errno::ROFS,
            Error::NoSpace => Errno::NOSPC,
            Error::Refused(_) | Error::BadStream(_) => Errno::INVAL,
            Error::WouldWait => Errno::AGAIN,
        }
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Error {
        Error::Refused(Box::new(refusal))
    }
}

/// Whether a change may keep its thread while it waits for a seal, a commit or room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Waiting {
    Allowed,
    Forbidden,
}

impl Waiting {
    /// Call before each such wait.
    pub fn check(self) -> Result<()> {
        match self {
            Waiting::Allowed => Ok(()),
            Waiting::Forbidden => Err(Error::WouldWait),
        }
    }
}

/// Returns a [`Refusal`].
macro_rules! refuse {
    ($($refusal:tt)*) => {
        return Err($crate::reasons::Refusal::$($refusal)*.into())
    };
}
pub(crate) use refuse;
