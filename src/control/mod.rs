//! The socket through which commands reach a daemon, and a daemon's life behind it.

pub mod client;
pub mod found;
pub mod life_cycle;
pub mod protocol;
pub mod remount;
pub mod server;
pub mod session;
mod socket;
