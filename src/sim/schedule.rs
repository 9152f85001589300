//! What happens in one simulation.

use super::ops::{Kind, Op, Pick};
use crate::code::CodeKind;
use crate::code::CodeRequest;
use crate::format::frames::Compression;
use crate::pool::Flush;
use crate::testing::Fault;

/// A code, with k and r.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Shape(pub CodeKind, pub usize, pub usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Rig {
    pub shape: Shape,
    pub disks: usize,
    pub block_kib: u64,
    pub disk_kib: u64,
    pub is_encrypted: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Crash {
    PowerCut,
    /// What was not synced stays in the system's cache, until a later power cut.
    Kill,
}

/// What befalls the hardware, whether or not the pool is mounted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mishap {
    /// After so many more calls that change a disk.
    CrashAfter(u32, Crash),
    /// Once the first disk has the next checkpoint.
    CrashInCheckpoint(Crash),
    Unplug(Pick),
    /// Brings back a disk that is away or faulty.
    Restore(Pick),
    RestoreAll,
    /// With the calls that it spares, and those that it then strikes.
    Inject(Pick, Fault, u32, u32),
    /// The disk answers nothing for so many tenths of a second.
    Hang(Pick, u16),
    /// Damages so many files of a disk.
    Rot(Pick, u8),
    /// Deletes the file of that name from a disk.
    Delete(Pick, &'static str),
    /// The copy from [`Step::CopyDisk`] takes its disk's place.
    Swap,
    /// Another program takes all that is free on every disk, and so many KiB of what is freed next.
    Squeeze(u64),
}

/// What happens to the fast disk. None of it excuses anything.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FastEvent {
    Add,
    Remove,
    Unplug,
    Restore,
    /// With the calls that it spares, and those that it then strikes.
    Inject(Fault, u32, u32),
    /// For so many tenths of a second.
    Hang(u16),
    Rot,
    /// Keeps a copy of it, or else puts that in its place.
    Swap,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Do(Op),
    /// Gives a file more extents than one operation removes.
    Scatter(Pick),
    Commit(Flush),
    /// `regenfs sync`.
    SyncPool,
    /// So many tenths of a second pass, in which the pool's timers run.
    Wait(u8),
    /// Reads everything back.
    Check,
    Remount,
    /// So many steps of the background jobs.
    Work(u8),
    Clean,
    Scrub,
    /// The pool looks for disks that have gone or come back.
    Look,
    CrashNow(Crash),
    Suffer(Mishap),
    Replace(Pick),
    Add,
    Remove(Pick),
    Reshape(Shape),
    /// To blocks of so many KiB.
    ResizeBlocks(u64),
    AddSpare,
    Fast(FastEvent),
    /// So many minutes pass with nobody at hand, and then the jobs get a step.
    Neglect(u8),
    /// Makes about so many files with long names.
    Crowd(u8),
    /// Deletes one in so many of those.
    Thin(u8),
    /// Appends to a file until the pool is full.
    Fill(Pick),
    /// Deletes everything, however full the disks are.
    Purge,
    /// A second daemon takes over. After so many of its calls, the first makes so many commits.
    Rival(u32, u32),
    CopyDisk(Pick),
    /// The copy takes its disk's place under the idle pool, as a new mount or within the old.
    SwapDisk(bool),
    /// Makes a block wrong under a right checksum, and scrubs.
    Forge,
    /// Checks on a copy of the machine that the pool survives what it says it does.
    Probe,
    /// Ends all faults, lets the jobs finish, and audits. After it, any r disks may go.
    Heal,
    /// Replaces the disks that are away, and heals.
    Renew,
    /// Deletes everything, and checks that the space comes back.
    Empty,
    /// Of a directory: whole, or else striped.
    SetLayout(Pick, bool),
    /// Of a directory.
    SetCompression(Pick, Compression),
    /// Adds a key, and then removes the oldest.
    ChangeKey,
    /// `regenfs arrange`, and so many steps of the jobs.
    Arrange(u8),
    /// Under one of a few names.
    Snapshot(u8),
    /// These two pick by how far a snapshot is from the newest.
    DeleteSnapshot(Pick),
    /// It is left to the jobs and to the next change to finish.
    RollBack(Pick),
    /// Keeps the stream of the newest snapshot, since the one before it if there is one.
    Send,
    /// Gives the pool so many percent of that stream.
    Receive(u8),
    /// Sends the snapshots that it lacks to a second pool, with interruptions and power cuts.
    Mirror,
}

#[derive(Clone, Debug)]
pub struct Schedule {
    /// Decides the bytes written, and what each crash leaves.
    pub seed: u64,
    pub rig: Rig,
    /// More than r disks may be away or failing, though none is damaged.
    pub reckless: bool,
    pub steps: Vec<Step>,
    /// What happens between each crash and its recovery. Past these, the seed decides.
    pub downtimes: Vec<Vec<Mishap>>,
}

impl Shape {
    pub fn request(self) -> CodeRequest {
        let mut request = CodeRequest::new(self.1, self.2);
        request.kind = Some(self.0);
        request
    }
}

impl Rig {
    pub const fn new(shape: Shape, disks: usize) -> Rig {
        Rig {
            shape,
            disks,
            block_kib: 16,
            disk_kib: 64 << 10,
            is_encrypted: false,
        }
    }
}

impl Schedule {
    /// Two files, so that there is something to lose, and then `steps`.
    pub fn of(seed: u64, rig: Rig, steps: &[Step]) -> Schedule {
        let make = |name| Step::Do(Op::Make((0, name), Kind::Regular));
        Schedule {
            seed,
            rig,
            reckless: false,
            downtimes: Vec::new(),
            steps: [&[make(0), make(1)], steps].concat(),
        }
    }
}
