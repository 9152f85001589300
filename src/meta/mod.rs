//! Metadata: typed tables in one redb database, the mirror that keeps it on
//! every disk, and the journal of changes since the last checkpoint.

pub mod head;
pub mod history;
mod image;
pub mod journal;
mod key;
mod mirror;
mod store;
pub mod tables;
mod view;

pub use image::{Image, PageRef};
pub use key::Key;
pub use mirror::{Mirror, PAGES_FILE, Target};
pub use store::{Base, Changes, Store};
