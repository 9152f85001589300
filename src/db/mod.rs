//! An ordered map of bytes: the redb database of the last checkpoint, under an overlay in memory.
//!
//! A reader holds a [`View`], which never changes and blocks nobody.

mod backend;
mod base;
pub mod checkpoint;
mod database;
mod layer;
mod view;

pub use database::{Database, WriteLock};
pub use view::View;
