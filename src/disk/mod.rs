//! Backing directories: the I/O trait, a queue for each, and each member's health.
//!
//! A [`Drive`] is a directory that the user named, whatever it holds now. A
//! [`Disk`] is a member of the pool, attached to the drive where it was found.

mod claim;
#[cfg(test)]
mod deadline_tests;
mod descriptors;
mod dir;
mod drive;
mod io;
mod local;
mod member;
mod reserve;
mod set;
mod timed;
mod timing;
mod topology;

pub use claim::{Claim, MOUNTED_ELSEWHERE};
pub use dir::Dir;
pub use drive::{Batch, Drive, Scheduling};
#[cfg(any(test, feature = "fuzzing"))]
pub use io::DiskIo;
pub use io::{FileOwner, Lock, Space, is_host_trouble};
pub use local::LocalDir;
pub use member::Disk;
pub use set::DiskSet;
