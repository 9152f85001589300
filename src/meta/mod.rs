//! Metadata: typed tables in one redb database, and the mirror that keeps it on every disk.

mod mirror;
pub mod report;
mod store;
pub mod tables;
mod view;

pub use mirror::{Mirror, Target};
pub use store::{Base, Store};
