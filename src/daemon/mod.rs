//! A pool as a service on this host: its directories, its mount, its status and its alerts.

pub mod alert;
pub mod dirs;
pub mod inspection;
pub mod mounts;
pub mod options;
pub mod paths;
pub mod process;
mod service;
pub mod status;
pub mod users;

pub use service::{Daemon, Mounted, Named, NewShape, Prospect};
