//! The rows that say which files have yet to be laid out, and where. The order of their fields is frozen.

use serde::{Deserialize, Serialize};

use super::rows::Time;
use crate::ids::{Ino, MemberId, StripeId};

/// Of a directory. Its value is the text that `regenfs set` takes.
pub const LAYOUT_XATTR: &[u8] = b"trusted.regenfs.layout";

/// A pool has one from when a directory first gets a layout.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Arranging {
    /// The files in this stripe and later ones have not been looked at.
    pub next: StripeId,
    /// Somebody waits for the files up to this stripe.
    pub urged: Option<StripeId>,
    /// In all notes.
    pub noted_bytes: u64,
}

/// A file that may not lie as it should.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Note {
    /// Where it has a name, if that is known.
    pub dir: Option<Ino>,
    /// That may have to move.
    pub bytes: u64,
    /// Its `ctime` at the last look.
    pub seen: Option<Time>,
    /// Somebody has asked for its directory to be laid out, so a whole file may become striped.
    pub is_asked: bool,
}

/// What is left to move of a file, or of the part of it that goes to one disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Errand {
    pub start: u64,
    pub end: u64,
    pub bytes: u64,
    /// The disk that it leaves, to even out the loads.
    pub from: Option<MemberId>,
}

/// The bytes of all errands to a disk, and from it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Traffic {
    pub inbound: u64,
    pub outbound: u64,
}

/// Of the columns on one disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ColumnUsage {
    pub live: u64,
    pub len: u64,
}

/// A pool has one while `arrange` applies the setting `compression` to old data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Recompression {
    pub done_bytes: u64,
    /// As it was foreseen.
    pub left_bytes: u64,
    /// The most by which those can grow.
    pub growth_bytes: u64,
}

/// How far that has got in a directory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct WalkMark {
    pub cookie: u64,
    /// In the file of that entry.
    pub offset: u64,
}
