//! What an import tells of its work.

use std::io;
use std::path::Path;

use rustix::io::Errno;

use crate::attributes::Loss;

/// Why a file stays where it is, or is not as it should be.
#[derive(Debug)]
pub enum Hindrance {
    /// The pool has something else of that name.
    Clash,
    /// The pool's file of that name differs in this.
    Differs(&'static str),
    /// The pool had that directory already, and it lets other users in or has other attributes.
    UnlikeDirectory,
    Changed,
    OpenForWriting,
    /// Another name of the same file has had to stay.
    LinkedToOneLeft,
    OtherFilesystem,
    NoRoom,
    Failed(io::Error),
    /// The pool cannot keep that attribute.
    WouldLose(Loss),
    ReadsBackWrong,
    /// It is in the pool, but for that attribute.
    Lacks(Loss),
    /// It is in the pool too.
    NotDeleted(io::Error),
    /// It has been moved, and a program has opened its source at the last moment.
    OpenedTooLate,
}

pub trait Progress: Sync {
    fn copied(&self, bytes: u64);
    /// A name is in the pool for good. `is_new` unless the pool had it already.
    fn arrived(&self, bytes: u64, is_new: bool);
    fn hindered(&self, source: &Path, why: Hindrance);
    /// The pool has to regain its redundancy first.
    fn waiting(&self);
}

/// What has stopped the work on one file.
pub enum Stop {
    File(Hindrance),
    /// The pool has failed, which ends the import.
    Pool(io::Error),
}

impl From<Hindrance> for Stop {
    fn from(why: Hindrance) -> Stop {
        Stop::File(why)
    }
}

pub fn in_source(error: impl Into<io::Error>) -> Stop {
    let error = error.into();
    Stop::File(match Errno::from_io_error(&error) {
        Some(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => Hindrance::Changed,
        _ => Hindrance::Failed(error),
    })
}

pub fn in_pool(error: impl Into<io::Error>) -> Stop {
    let error = error.into();
    Stop::File(match Errno::from_io_error(&error) {
        Some(Errno::NOTCONN | Errno::CONNABORTED | Errno::ROFS | Errno::IO) => {
            return Stop::Pool(error);
        }
        Some(Errno::EXIST | Errno::NOTDIR | Errno::LOOP) => Hindrance::Clash,
        Some(Errno::NOENT) => Hindrance::Changed,
        Some(Errno::NOSPC) => Hindrance::NoRoom,
        _ => Hindrance::Failed(error),
    })
}

/// What comes of an attribute that could not be set in the pool. `then` says that, unless the pool is to blame.
pub fn of_loss((what, error): Loss, then: fn(Loss) -> Hindrance) -> Stop {
    match in_pool(error) {
        Stop::File(Hindrance::Failed(error)) => then((what, error)).into(),
        other => other,
    }
}
