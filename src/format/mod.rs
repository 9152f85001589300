//! The bytes on the disks, and their names. Nothing here does I/O or holds state.
//!
//! `docs/format.md` describes the same in prose.

pub mod arranging;
pub mod bitmap;
pub mod block;
pub mod files;
pub mod frames;
pub mod history;
pub mod journal;
pub mod key;
pub mod label;
pub mod legacy;
pub mod lock;
pub mod node;
pub mod page;
pub mod roster;
pub mod rows;
pub mod snapshots;
pub mod stream;
pub mod superblock;
pub mod wire;
