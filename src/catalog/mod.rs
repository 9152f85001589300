//! The tables, typed, over a [`View`] or a [`Transaction`]. No other folder can name one.
//!
//! Each module here keeps one group of tables consistent.

mod audit;
pub mod disputes;
pub mod extents;
mod geometry;
pub mod inodes;
mod layouts;
pub mod names;
pub mod progress;
mod repair;
pub mod scattered;
pub mod settings;
mod span;
#[cfg(any(test, feature = "fuzzing"))]
pub mod spoil;
mod store;
pub mod stripes;
mod tables;
mod transaction;
mod walk;
pub mod xattrs;

pub use audit::{Audit, Problems};
pub use geometry::Geometry;
pub use layouts::LayoutCounts;
pub use repair::Repair;
pub use span::Span;
pub use store::{Catalog, Prepared};
pub use transaction::{Released, Transaction, View};
pub use xattrs::NAME_MAX;
