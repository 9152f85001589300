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

use crate::daemon::NewShape;
use crate::error::Result;
use crate::ids::Ino;

/// No request is longer.
pub const REQUEST_LIMIT: u64 = 64 << 10;
pub const HEARTBEAT: Duration = Duration::from_secs(1);
/// A daemon that sends nothing for this long is given up on.
pub const SILENCE: Duration = Duration::from_secs(15);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    /// Answered with a [`Greeting`].
    Hello,
    /// With `probe`, looks at each disk's label first.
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
    /// Answered with advice on shapes that the present disks allow.
    Prospects,
    Scrub,
    LostFiles,
    /// Turns the mount option of that name on or off.
    Dirsync(bool),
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
    pub alert: Option<PathBuf>,
    pub memory_bytes: u64,
}

/// A run of a file's bytes in a block file.
#[derive(Debug, Serialize, Deserialize)]
pub struct Range {
    pub offset: u64,
    pub length: u64,
    pub path: String,
    pub block_offset: u64,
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
