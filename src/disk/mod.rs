//! All I/O: one trait for it, a queue for each directory, and each disk's health and identity.
//!
//! A [`BackingDir`] is a directory that the user named, whatever it holds now. A [`Disk`]
//! belongs to the pool, and is attached to the backing directory in which it was found.

mod backing;
mod batch;
mod claim;
mod descriptors;
mod dir;
mod drive;
mod group_sync;
mod guard;
mod io;
mod local;
mod member;
pub mod reserve;
mod set;
mod timed;
mod timing;
mod topology;

#[cfg(any(test, feature = "fuzzing"))]
pub use backing::DEADLINE;
pub use backing::{BackingDir, Priority};
pub use batch::{Batch, run};
pub use claim::Claim;
pub use dir::Dir;
pub use group_sync::NewFile;
#[cfg(any(test, feature = "fuzzing"))]
pub use io::DiskIo;
pub use io::{DirLock, FileOwner, FsStats, LONGEST_CALL, Medium, host_error};
#[cfg(test)]
pub use local::LocalDir;
pub use member::{Disk, SPIN_UP};
pub use set::{DiskSet, GLANCE};
pub use topology::Topology;
