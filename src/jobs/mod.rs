//! Background work: one trait, and a list of jobs by priority.
//!
//! What is left to do follows from the tables, so every job resumes after a crash by looking.

mod agreement;
mod arrange;
mod audit;
mod census;
mod chores;
mod defragment;
mod examination;
mod heal;
mod homes;
mod homing;
mod job;
mod maker;
mod packing;
mod pages;
mod pass;
mod rebalance;
mod rebuild;
mod recompress;
mod report;
mod reshape;
mod rewrite;
mod salvage;
mod schedule;
mod scheduler;
mod scrub;
mod sweep;

pub use arrange::misplaced_bytes;
pub use census::waiting_bytes;
pub use recompress::outdated;
pub use report::{JobKind, JobReport};
pub use salvage::lost_files;
pub use scheduler::Scheduler;
