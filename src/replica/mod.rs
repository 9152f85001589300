//! The copies of the metadata, one on each disk: which to believe at a mount, who belongs to
//! the pool, how a commit is published, and how a disk joins.

mod commit_state;
mod discovery;
mod election;
pub mod join;
pub mod member_dir;
mod membership;
mod mirror;
mod replicas;
mod report;
mod rivals;
mod sweep_marks;

pub use commit_state::{CommitState, Draft};
pub use discovery::{Access, Discovery, identify, is_complete};
pub use member_dir::FileSizes;
pub use membership::Membership;
pub use mirror::{Mirror, Target};
pub use replicas::Replicas;
pub use report::{DiskReport, Reported, reports};
pub use rivals::discover;
