//! An open pool: the parts below put together, its commits, and changes to its disks.

mod activity;
mod admission;
mod assembly;
mod committer;
mod create;
pub mod healing;
pub mod keys;
pub mod logbook;
pub mod membership;
mod monitor;
mod open;
mod options;
mod redundancy;
pub mod shape;
pub mod standby;
pub mod timers;
mod vigil;

pub use assembly::Pool;
pub use committer::Flush;
pub use create::{Blueprint, Proposal, block_size_for, create, propose, usual_block_size};
pub use open::open;
#[cfg(any(test, feature = "fuzzing"))]
pub use options::Limits;
pub use options::Options;
pub use redundancy::Redundancy;
