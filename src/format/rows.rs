//! The values in the tables. The order of their fields is frozen.

use serde::{Deserialize, Serialize};

use super::block;
use super::frames::Frames;
use crate::buf::PAGE;
use crate::crypto::PAGE_PAYLOAD;
use crate::ids::{Generation, Ino, MemberId, Members, StripeId};

pub mod worklist {
    use std::ops::Range;

    /// Stripes with dead bytes, by the thirty-seconds of them that are live.
    pub const BY_LIVE_SHARE: Range<u8> = 0..32;
    /// Short stripes that are at least half live, by the base-8 logarithm of their length.
    pub const SHORT: Range<u8> = 32..48;
    pub const OWED: u8 = 64;
    pub const LOST: u8 = 65;
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    pub block_size: u32,
    /// The shape of new stripes.
    pub shape: u32,
    /// Reed-Solomon of the same k and r, for stripes that `shape` would mostly pad.
    pub tiny_shape: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    pub last_ino: Ino,
    pub inodes: u64,
    pub last_stripe_serial: u64,
    pub live_bytes: u64,
    /// Packed bytes in sealed stripes that no extent points to, where they are at least 1/128 of it.
    pub dead_bytes: u64,
    /// By which compression has shortened the live ones.
    pub spared_bytes: u64,
}

impl Totals {
    /// What the live bytes take, once compressed.
    pub fn packed_bytes(&self) -> u64 {
        self.live_bytes.saturating_sub(self.spared_bytes)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct JobState {
    /// The next stripe, while a scrub runs.
    pub scrub_cursor: Option<StripeId>,
    pub scrub: ScrubReport,
    pub last_scrub: Option<ScrubReport>,
    /// The next stripe, while a rebalance runs.
    pub rebalance_cursor: Option<StripeId>,
    pub rebalanced_stripes: u64,
    /// Of the running rebuild, or else the last.
    pub rebuild: RebuildReport,
    pub saved_bytes: u64,
}

/// Scrubs of a part take the stripes in turn.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrubTurn {
    /// The stripe that has gone unchecked for longest.
    pub next: u64,
    /// The last scrub that began, and the last that ended.
    pub begun: ScrubScope,
    pub ended: ScrubScope,
    /// It began in the middle, and has not yet gone on from the first stripe.
    pub may_wrap: bool,
    /// The faults left in the stripes by the last round over all of them, and by this one so far.
    pub unrepaired: [u64; 2],
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrubScope {
    /// Counts the scrubs that have begun.
    pub number: u64,
    /// `None` for everything.
    pub percent: Option<u8>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrubReport {
    /// Seconds since 1970, or 0 while it runs.
    pub finished: u64,
    pub checked_bytes: u64,
    pub repaired: u64,
    pub unrepaired: u64,
    pub inconsistencies: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RebuildReport {
    pub read_bytes: u64,
    pub rebuilt_bytes: u64,
    pub copied_bytes: u64,
    pub reed_solomon_bytes: u64,
}

impl ScrubReport {
    pub fn add(&mut self, more: &ScrubReport) {
        self.checked_bytes = self.checked_bytes.saturating_add(more.checked_bytes);
        self.repaired = self.repaired.saturating_add(more.repaired);
        self.unrepaired = self.unrepaired.saturating_add(more.unrepaired);
    }
}

impl RebuildReport {
    pub fn add(&mut self, more: &RebuildReport) {
        self.read_bytes = self.read_bytes.saturating_add(more.read_bytes);
        self.rebuilt_bytes = self.rebuilt_bytes.saturating_add(more.rebuilt_bytes);
        self.copied_bytes = self.copied_bytes.saturating_add(more.copied_bytes);
        self.reed_solomon_bytes = self
            .reed_solomon_bytes
            .saturating_add(more.reed_solomon_bytes);
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    pub stripes: u64,
    /// Lengths of block files, one per stripe.
    pub file_bytes: u64,
}

impl Usage {
    /// Counts one block of a stripe in (`sign` 1) or out (−1).
    pub fn count(&mut self, placement: &Placement, sign: i64) {
        self.stripes = self.stripes.saturating_add_signed(sign);
        self.file_bytes =
            (self.file_bytes).saturating_add_signed(sign * placement.file_len() as i64);
    }
}

/// A stripe has a record exactly while it has a live byte.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct StripeRecord {
    pub live: u32,
    /// `None` until the stripe is sealed.
    pub placement: Option<Placement>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Placement {
    pub shape: u32,
    /// Of its data, as extents see it.
    pub len: u32,
    pub block_len: u32,
    pub members: Vec<MemberId>,
    pub owed: Members,
    /// Under a quarter of a full stripe.
    pub short: bool,
    /// A job found it beyond repair.
    pub lost: bool,
    /// Of each block, made before it left memory. A stripe of format 1 has none, and 0 is unknown.
    pub hashes: Vec<u128>,
    /// The live bytes of each data block, if the stripe is in columns. Then `len` includes the padding.
    pub columns: Vec<u32>,
    /// Unless compression was off for all of it. A stripe in columns has none.
    pub compressed: Option<Compressed>,
    /// Drawn for each seal of a stripe that is encrypted or has shrunk.
    pub salt: Option<u128>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Compressed {
    pub frames: Frames,
    /// The [weight](Frames::weight) of the live bytes.
    pub live: u32,
    /// What its data blocks take beyond the packed bytes. Where those are very few, it is most of the room.
    pub overhead: u32,
}

impl StripeRecord {
    fn compressed(&self) -> Option<&Compressed> {
        self.placement.as_ref()?.compressed.as_ref()
    }

    fn live_weight(&self) -> u32 {
        self.compressed()
            .map_or(self.live, |it| it.live.min(self.live))
    }

    /// What the live bytes take, once compressed.
    pub fn packed_live(&self) -> u32 {
        let overhead = self.compressed().map_or(0, |it| it.overhead);
        self.live_weight().saturating_add(overhead).min(self.live)
    }

    pub fn spared_bytes(&self) -> u64 {
        (self.live - self.packed_live()).into()
    }

    /// The bytes that cleaning a stripe would give back. Under 1/128 of it are not
    /// worth that, and so are neither listed nor promised by `df`.
    pub fn dead_bytes(&self) -> u64 {
        self.placement.as_ref().map_or(0, |placement| {
            let dead = placement.packed_len().saturating_sub(self.live_weight());
            let worthwhile = dead >= placement.packed_len() / 128 && !placement.lost;
            if worthwhile { dead.into() } else { 0 }
        })
    }

    /// The worklists that it belongs on.
    pub fn worklists(&self) -> Vec<u8> {
        let Some(placement) = &self.placement else {
            return Vec::new();
        };
        let (live, len) = (
            u64::from(self.live_weight()),
            u64::from(placement.packed_len()).max(1),
        );
        let is_striped = !placement.is_in_columns();
        let is_short = is_striped && placement.short && live * 2 >= len && !placement.lost;
        let lists = [
            (is_striped && self.dead_bytes() > 0).then_some((live * 32 / len) as u8),
            is_short.then(|| worklist::SHORT.start + placement.len.max(1).ilog(8) as u8),
            (!placement.owed.is_empty()).then_some(worklist::OWED),
            placement.lost.then_some(worklist::LOST),
        ];
        lists.into_iter().flatten().collect()
    }
}

impl Placement {
    pub fn layout(&self) -> Layout {
        (self.shape, self.member_set(), self.owed)
    }

    /// The length of each of its block files.
    pub fn file_len(&self) -> u64 {
        block::file_len(self.block_len as usize) as u64
    }

    /// The length of its data, once compressed.
    pub fn packed_len(&self) -> u32 {
        (self.compressed.as_ref()).map_or(self.len, |it| it.frames.packed_len() as u32)
    }

    /// What a range of its data takes, once compressed.
    pub fn weight(&self, range: std::ops::Range<usize>) -> usize {
        match &self.compressed {
            Some(it) => it.frames.weight(range),
            None => range.len(),
        }
    }

    /// The data in each block of a stripe in columns, which has a salt only if it is encrypted.
    pub fn column_len(&self) -> usize {
        let payload = self.salt.map_or(PAGE, |_| PAGE_PAYLOAD);
        (self.block_len as usize / PAGE * payload).max(1)
    }

    pub fn is_in_columns(&self) -> bool {
        !self.columns.is_empty()
    }

    pub fn member_set(&self) -> Members {
        self.members.iter().copied().collect()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    /// Or a share.
    pub stripe: StripeId,
    /// Offset in its data.
    pub at: u32,
    pub len: u32,
    /// When the file got these bytes. Moving them does not change it.
    pub birth: Generation,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time {
    pub seconds: i64,
    pub nanos: u32,
}

impl Time {
    pub fn now() -> Time {
        Time::since_1970(std::time::UNIX_EPOCH.elapsed().unwrap_or_default())
    }

    pub fn since_1970(since: std::time::Duration) -> Time {
        Time {
            seconds: since.as_secs() as i64,
            nanos: since.subsec_nanos(),
        }
    }
}

pub const ROOT: Ino = 1;

/// Begins the names of the attributes that regenfs keeps for itself.
pub const OWN_XATTRS: &[u8] = b"trusted.regenfs.";
/// One of them, on the root. It is about stripes, so snapshots leave it out.
pub const DISPUTES_XATTR: &[u8] = b"trusted.regenfs.disputed";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inode {
    /// Type and permissions, as in `st_mode`.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub nlink: u32,
    pub rdev: u32,
    /// The epoch counter at its creation. A number given out but never committed
    /// comes back after a crash, and this tells the two files apart.
    pub epoch: u32,
    pub size: u64,
    /// Bytes in its extents.
    pub allocated: u64,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
    pub btime: Time,
    /// Extents past `size` are still being removed.
    pub trimming: bool,
    pub directory: Option<Directory>,
    /// Where it last got a name. That entry may have gone since.
    pub home: Option<Home>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Home {
    pub dir: Ino,
    pub cookie: u64,
}

impl Inode {
    /// The type bits of its mode.
    pub fn kind(&self) -> u32 {
        self.mode & libc::S_IFMT
    }

    /// Whether some of it is still to be freed.
    pub fn is_orphan(&self) -> bool {
        self.nlink == 0 || self.trimming
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Directory {
    pub parent: Ino,
    pub last_cookie: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    pub ino: Ino,
    pub cookie: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub ino: Ino,
    #[serde(with = "serde_bytes")]
    pub name: Vec<u8>,
}

/// Error counts, kept for the life of a disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Faults {
    pub read: u64,
    pub write: u64,
    pub checksum: u64,
    pub repaired: u64,
}

/// What lay under a disk when it was last seen, as text for people.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Drive {
    /// The source of its mount.
    pub device: Option<String>,
    pub host: Option<String>,
    pub model: Option<String>,
    pub serial: Option<String>,
    /// Of its filesystem.
    pub uuid: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogEntry {
    /// Seconds since 1970.
    pub time: i64,
    /// `command`, or the name of an event.
    pub kind: String,
    pub text: String,
}

/// What stripes are counted by: the shape, the members and the owed members.
pub type Layout = (u32, Members, Members);
