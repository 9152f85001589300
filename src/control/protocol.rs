//! What a command and the daemon say to each other: one line of JSON each way.
//!
//! While the daemon works on an answer, it sends a space every second.
//!
//! Both ends come from one release. This is not a public interface.

use std::ffi::OsString;
use std::io::{self, BufRead, Read, Write};
use std::path::PathBuf;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::crypto::KeySlot;
use crate::daemon::NewShape;
use crate::error::Result;
use crate::ids::Ino;
use crate::jobs::JobKind;

/// No request is longer.
pub const REQUEST_LIMIT: u64 = 64 << 10;
/// Nor are the bytes that follow a request or an answer.
pub const PART_LIMIT: usize = 2 << 20;
pub const HEARTBEAT: Duration = Duration::from_secs(1);
/// A daemon that sends nothing for this long is given up on.
pub const SILENCE: Duration = Duration::from_secs(15);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    /// Answered with a [`Greeting`].
    Hello,
    /// With `probe`, first reads each label that has changed.
    Status {
        probe: bool,
    },
    Sync,
    /// Answered at once, and again with the outcome when the daemon ends.
    AwaitExit,
    Locate {
        ino: Ino,
    },
    Replace {
        old: Old,
        new: OsString,
        force: bool,
    },
    Add {
        new: OsString,
        #[serde(default)]
        spare: bool,
    },
    /// Answered with the length of the metadata.
    AddFast {
        new: OsString,
        dry_run: bool,
    },
    /// Answered with whether blocks have to be moved.
    Remove {
        old: Old,
    },
    /// Answered with the name of the code.
    Reshape(NewShape),

    /// Names and values, for that directory.
    Set {
        ino: Ino,
        changes: Vec<(String, String)>,
    },
    /// Answered with the names and values of the settings that hold there.
    Get {
        ino: Ino,
    },
    /// Answered with a [`Place`](crate::daemon::place::Place).
    Place {
        ino: Ino,
    },
    /// See [`Scheduler::arrange`](crate::jobs::Scheduler::arrange).
    Arrange {
        dir: Option<Ino>,
    },
    /// See [`Scheduler::recompress`](crate::jobs::Scheduler::recompress).
    Recompress {
        dir: Ino,
    },
    /// Answered with whether that is still under way. Files that have come since do not count.
    IsArranging,
    /// Answered with the bytes that it would move, and the most that less compression would add.
    ForecastArrange {
        dir: Ino,
    },
    /// Answered with advice on shapes that the present disks allow.
    Prospects,
    /// Answered with a forecast. See [`of_disks`](crate::daemon::forecast::of_disks).
    ForecastDisks {
        old: Option<Old>,
        new: Vec<OsString>,
        spares: bool,
        rehearsal: Option<bool>,
    },
    ForecastReshape(NewShape),
    /// Both are answered with the number of the scrub.
    Scrub,
    ScrubPart(u8),
    /// Both are answered with the jobs that it has done that to.
    Pause(Option<JobKind>),
    Resume(Option<JobKind>),
    /// Answered with a sentence.
    Cancel(Option<JobKind>),
    Clear(Option<Old>),
    /// Answered with the entries of the logbook.
    History,
    /// Puts a command in the logbook.
    Note(String),
    /// Keeps a warning about something, or with no text, drops it.
    Warn {
        about: Topic,
        text: String,
    },
    TestAlert,
    /// See [`room`](crate::daemon::moving_in::room).
    Room {
        gained: Vec<(u64, u64)>,
        metadata_bytes: u64,
    },
    /// See [`read_back`](crate::daemon::moving_in::read_back).
    ReadBack(Vec<Ino>),
    Rebalance,
    LostFiles,
    /// Answered with the key slots. No passphrase and no key ever crosses the socket.
    Keys,
    /// Answered with its number.
    AddKey(KeySlot),
    /// See [`keys::remove`](crate::pool::keys::remove).
    RemoveKey {
        number: u8,
        seen: Vec<KeySlot>,
    },
    /// Turns the mount option of that name on or off.
    Dirsync(bool),
    Snapshot(SnapshotRequest),
}

/// A connection remembers the comparison or the stream that was last begun on it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum SnapshotRequest {
    Create(OsString),
    Delete(OsString),
    /// Answered with a list of [`Listed`].
    List,
    Rollback {
        name: OsString,
        force: bool,
    },
    Diff {
        old: OsString,
        new: Option<OsString>,
    },
    /// Answered with some differences, or with nothing after the last.
    NextDifferences,
    Send {
        name: OsString,
        since: Option<OsString>,
        token: Option<String>,
    },
    /// Answered with a length and the progress. That many bytes follow the answer.
    NextPart,
    /// So many bytes of a stream follow, or with 0, it has ended. Answered with the progress.
    Receive {
        len: usize,
    },
    /// Answered with what resumes the stream that has not ended, if there is one.
    Token,
    /// Answered with whether there was such a stream.
    AbortReceive,
}

/// The field names are those of `snapshot list --json`, and so are fixed.
#[derive(Debug, Serialize, Deserialize)]
pub struct Listed {
    pub name: String,
    /// Seconds since 1970.
    pub created: i64,
    /// What deleting it would free.
    pub unique_bytes: u64,
    pub scheduled: bool,
}

/// What a kept warning is about.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Topic {
    FilesOutside,
    Shrunk,
}

impl Topic {
    /// This is disk format.
    pub fn name(self) -> &'static str {
        match self {
            Topic::FilesOutside => "files-outside",
            Topic::Shrunk => "shrunk",
        }
    }
}

/// A disk, as a user names it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Old {
    Slot(u8),
    Path(OsString),
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Greeting {
    pub mountpoint: String,
    /// It has been unmounted, and is saving its last changes.
    pub closing: bool,
    /// The options that it was started with, and that a remount cannot change.
    pub read_only: bool,
    pub allow_idmap: bool,
    pub writeback_cache: bool,
    pub alert: Option<PathBuf>,
    pub memory_bytes: u64,
    /// See [`Daemon::dirs`](crate::daemon::Daemon::dirs). An earlier release names none.
    pub dirs: Vec<OsString>,
}

/// A run of a file's bytes in a block file.
#[derive(Debug, Serialize, Deserialize)]
pub struct Range {
    pub offset: u64,
    pub length: u64,
    pub path: String,
    pub block_offset: u64,
    #[serde(default)]
    pub slot: Option<u8>,
    /// What it takes there, if it is compressed or encrypted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stored_length: Option<u64>,
}

pub type Answer<T> = Result<T, String>;

pub fn send(mut to: impl Write, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    to.write_all(&line)?;
    to.flush()
}

pub fn receive<T: DeserializeOwned>(from: &mut impl BufRead, limit: u64) -> io::Result<T> {
    let mut line = Vec::new();
    match from.take(limit).read_until(b'\n', &mut line)? {
        0 => Err(io::ErrorKind::UnexpectedEof.into()),
        _ => Ok(serde_json::from_slice(&line)?),
    }
}
