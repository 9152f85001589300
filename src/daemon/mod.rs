//! A pool as a service on this host: its directories, its mount, its status and its alerts.

pub mod alert;
pub mod choices;
pub mod dirs;
pub mod events;
pub mod forecast;
pub mod inspection;
pub mod mounts;
pub mod moving_in;
pub mod options;
pub mod paths;
pub mod place;
pub mod process;
mod service;
pub mod spelling;
pub mod status;
pub mod upkeep;
pub mod users;

pub use service::{Daemon, Mounted, Named, NewShape};
