//! The tables, typed, over a [`View`] or a [`Transaction`]. No other folder can name one.
//!
//! Each module here keeps one group of tables consistent.

mod alerts;
pub mod arranging;
mod audit;
mod changes;
pub mod clones;
pub mod columns;
pub mod compression;
pub mod disputes;
pub mod extents;
mod file_layout;
mod geometry;
mod inherited;
pub mod inodes;
mod layouts;
pub mod logbook;
mod named_groups;
pub mod names;
mod pasts;
mod paths;
pub mod progress;
pub mod pruning;
mod repair;
mod retention;
pub mod rollback;
pub mod scattered;
pub mod settings;
mod shares;
pub mod snapshots;
mod span;
#[cfg(any(test, feature = "fuzzing"))]
pub mod spoil;
mod store;
pub mod stripes;
mod tables;
mod transaction;
pub mod visible;
mod walk;
pub mod whereabouts;
pub mod xattrs;

pub use alerts::Event;
pub use audit::{Audit, Problems};
pub use changes::Delta;
pub use file_layout::FileLayout;
pub use geometry::Geometry;
pub use inherited::{Inherited, Known};
pub use layouts::LayoutCounts;
pub use paths::Paths;
pub use repair::Repair;
pub use retention::Retention;
pub use span::Span;
pub use store::{Catalog, Prepared};
pub use transaction::{Released, Transaction, View};
pub use xattrs::NAME_MAX;
