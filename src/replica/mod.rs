//! The copies of the metadata, one on each disk: which to believe at a mount, who belongs to
//! the pool, how a commit is published, and how a disk joins.

mod allocator;
mod commit_state;
pub mod copies;
mod discovery;
mod election;
mod fast;
pub mod join;
pub mod member_dir;
mod membership;
mod mirror;
mod page_cache;
mod page_writer;
mod replicas;
mod report;
mod rivals;
mod sweep_marks;
pub mod tree;
mod version;

pub use commit_state::{CommitState, Draft};
pub use discovery::{Access, Discovery, identify, is_complete, superblocks};
pub use fast::{FastCopy, OnFastDisk};
pub use member_dir::FileSizes;
pub use membership::Membership;
pub use mirror::{Mirror, Target};
pub use page_writer::PageWriter;
pub use replicas::Replicas;
#[cfg(any(test, feature = "fuzzing"))]
pub use report::Checkpoint;
pub use report::{DiskReport, Reported};
pub use rivals::discover;
pub use version::Version;
