//! The values in the tables of snapshots and clones. The order of their fields is frozen.

use serde::{Deserialize, Serialize};

use super::rows::Time;
use super::stream::{Identity, Position};
use crate::ids::{Generation, Ino};

/// What every change has to know about snapshots.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Era {
    pub generation: Generation,
    pub newest: Option<Moment>,
    /// Of the snapshots that have names.
    pub count: u32,
    /// The snapshot that programs see in place of the live files, during a [`Transition`].
    pub shown: Option<Generation>,
    /// When this row last changed.
    pub changed: Time,
}

/// What a snapshot sees.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Moment {
    pub generation: Generation,
    pub last_ino: Ino,
}

impl Moment {
    /// Whether it sees bytes that a file got in `birth`, and still had after this generation.
    pub fn sees(self, ino: Ino, birth: Generation) -> bool {
        ino <= self.last_ino && birth <= self.generation
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    /// The name is empty in the one that is shown while a stream is received.
    pub identity: Identity,
    pub last_ino: Ino,
    /// The schedule made it, and so may delete it.
    pub is_scheduled: bool,
}

/// A range of a *share*: bytes that several extents point to, and that are stored once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Share {
    pub len: u32,
    /// How many extents of live files point to each of its bytes, and how many retired ones.
    pub live: u64,
    pub retired: u64,
}

/// How far work has got through the index of changes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bookmark {
    pub generation: Generation,
    #[serde(with = "serde_bytes")]
    pub key: Vec<u8>,
    /// In the file that the key names.
    pub offset: u64,
}

/// What a deleted snapshot has left to be looked at.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pruning {
    pub next: Bookmark,
    pub last: Generation,
}

/// The live files are being rebuilt, while programs see a snapshot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Transition {
    /// To the snapshot that is shown.
    Rollback {
        stage: Undo,
        next: Bookmark,
    },
    Receive(Receipt),
}

/// The stages of a rollback.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Undo {
    Rows,
    RetiredExtents,
    NewFiles,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Receipt {
    pub snapshot: Identity,
    /// The id of the snapshot that the stream builds on.
    pub base: Option<u128>,
    /// Of the last record that has been applied.
    pub position: Position,
    /// The files that have no name at the moment.
    pub unnamed: u64,
}
