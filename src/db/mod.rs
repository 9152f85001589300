//! An ordered map of bytes: the B+tree of the last checkpoint, under an overlay in memory.
//!
//! A reader holds a [`View`], which never changes and blocks nobody.

mod base;
mod builder;
pub mod checkpoint;
mod cursor;
mod database;
mod layer;
mod legacy;
mod merge;

mod view;

pub use database::{Database, WriteLock};
pub use view::View;
