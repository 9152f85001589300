//! Backing directories: the I/O trait, a queue for each, and each member's health.
//!
//! A [`Drive`] is a directory that the user named, whatever it holds now. A
//! [`Disk`] is a member of the pool, attached to the drive where it was found.

#[cfg(test)]
mod deadline_tests;
mod dir;
mod drive;
mod io;
pub mod label;
mod local;
mod member;
mod set;
mod timed;

pub use dir::{Dir, RESERVE};
pub use drive::{Batch, Drive, Scheduling};
pub use io::{DiskIo, Space};
pub use local::LocalDir;
pub use member::{Disk, Faults};
pub use set::DiskSet;
