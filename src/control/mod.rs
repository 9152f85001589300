//! The daemon's life cycle, and the socket through which commands reach it.

mod alert;
pub mod client;
pub mod daemon;
pub mod dirs;
pub mod found;
pub mod mounts;
pub mod options;
pub mod paths;
pub mod process;
pub mod protocol;
pub mod remount;
pub mod server;
mod socket;
pub mod status;
