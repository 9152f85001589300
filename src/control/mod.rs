//! The socket through which commands reach a daemon, and a daemon's life behind it.

pub mod client;
pub mod found;
mod history;
pub mod keyring;
pub mod life_cycle;
mod metrics;
pub mod passphrase;
pub mod protocol;
pub mod remount;
pub mod search;
pub mod server;
pub mod session;
mod socket;
