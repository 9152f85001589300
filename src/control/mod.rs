//! The daemon's life cycle, and the socket through which commands reach it.

pub mod client;
pub mod daemon;
pub mod mounts;
pub mod options;
pub mod paths;
pub mod protocol;
mod server;
mod socket;
pub mod status;
