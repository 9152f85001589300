//! What an operator does with snapshots: making, comparing, sending and receiving them, and going back to one.

pub mod commands;
mod diff;
mod plan;
mod receiver;
mod sender;

pub use diff::{Change, Diff, Difference};
pub use receiver::Receiver;
pub use sender::{Progress, Sender};
