//! Bringing trees into a mounted pool, and emptying the disks that they lie on.
//!
//! A file is copied under a private name, read back from the disks, and given its real name. Only
//! when that is durable is its source deleted. So what is left to do shows in the trees themselves,
//! and an import resumes by looking.

mod conveyor;
mod copy;
mod directories;
mod finish;
mod outcome;
mod remains;
mod run;
mod survey;
mod tree;

pub use outcome::{Hindrance, Progress};
pub use run::Import;
pub use tree::{holds_files, snapraid_bytes};
