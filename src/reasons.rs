//! What people are told about a pool, as plain data. The words are in `cli/wording.rs`.

use std::path::PathBuf;

use crate::code::CodeSpec;
use crate::ids::Slots;

/// Why a pool takes no changes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ReadOnly {
    ByChoice,
    Opening,
    Unmounting,
    Closed,
    /// A later mount has labelled its disks.
    MountedElsewhere,
    /// Most of its disks are older copies.
    GoneBack,
    RollingBack,
    Receiving,

    TooFewDisks {
        needed: usize,
        total: usize,
        missing: Slots,
    },
}

/// Something about the disks that does not stop the pool.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Notice {
    OtherPool(PathBuf),
    Unreadable {
        dir: PathBuf,
        error: String,
    },
    MayHideCommits {
        dir: PathBuf,
        error: String,
    },
    Duplicate {
        dir: PathBuf,
        of: PathBuf,
    },
    FormerMember(PathBuf),
    OlderCopies(Vec<PathBuf>),
    NewerFormat(PathBuf),
    Forked(PathBuf),
    SharedFilesystem(Vec<PathBuf>),
    SharedDrive(Vec<PathBuf>),
    /// More than the pool survives losing.
    SharedHost(Vec<PathBuf>),
    OnSystemDisk(PathBuf),
    InMemory(PathBuf),
    /// The pool is mounted where that slot belongs.
    CoversSlot {
        dir: PathBuf,
        slot: u8,
    },
    JobPaused,
    Slow(PathBuf),
    JobStuck,
    FoundElsewhere(Vec<PathBuf>),
    ArrangingLacksDisk,
    ArrangingLacksRoom,
}

/// Why a command was turned down before anything changed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Refusal {
    CannotRead {
        dir: PathBuf,
        error: String,
    },
    NoPool(Vec<PathBuf>),
    TwoPools(Vec<PathBuf>, Vec<PathBuf>),
    NewerFormat {
        dir: PathBuf,
        version: u32,
        features: u32,
    },
    /// It has features that this release can only read.
    ReadOnlyFeatures {
        dir: PathBuf,
        features: u32,
    },
    NoMetadata(Vec<Notice>),
    Forked {
        theirs: Vec<PathBuf>,
        ours: Vec<PathBuf>,
    },
    TooFewToMount {
        needed: usize,
        total: usize,
        missing: Slots,
        last_at: Vec<PathBuf>,
        notices: Vec<Notice>,
    },
    /// With the pool's name.
    KeyNeeded(String),
    NotEncrypted,
    TooManyKeys,
    NoSuchKey(u8),
    LastKey,
    NoRoomToExpand {
        growth: u64,
        available: u64,
    },
    KeysChanged,
    OnlyFormerMembers,
    Locked(PathBuf),
    MountedOnHost(String),
    MountedOutOfSight,
    RivalKeepsWriting,

    CannotUse {
        dir: PathBuf,
        error: String,
    },
    CannotWrite {
        dir: PathBuf,
        error: Option<String>,
    },
    HoldsAPool {
        dir: PathBuf,
        member_dir: PathBuf,
    },
    /// With the explanation that `code` gave.
    NoSuchCode(String),
    BlockSize {
        asked: u64,
        width: usize,
        least: u64,
        most: u64,
    },
    DiskCount(usize),
    WiderThanPool {
        k: usize,
        r: usize,
        disks: usize,
    },
    DisksTooSmall {
        needed: u64,
    },

    NoSuchSlot {
        slot: u8,
        slots: Vec<u8>,
    },
    NotOneDisk(PathBuf),
    JustRetired,
    AlreadyMember(PathBuf),
    IsTheFastDisk(PathBuf),
    HasAFastDisk(PathBuf),
    NoRoomForMetadata {
        dir: PathBuf,
        free: u64,
        needed: u64,
    },
    CannotTakeBack(PathBuf),
    TooLittleFree {
        dir: PathBuf,
        free: u64,
    },
    TooManyDisks,
    TooManyLeaving,
    TooFewLeft,
    StripesNeedTheDisk {
        code: CodeSpec,
        left: usize,
    },
    ReshapeUnfinished(CodeSpec),
    NoRoomToDrain {
        holds: u64,
        fits: u64,
    },
    TooFewToRebuild(Slots),
    NeedsForce(ReadOnly),
    WouldBeReadOnly(Slots),

    ReshapeTooWide {
        k: usize,
        r: usize,
        disks: usize,
    },
    ReshapeLowersParity {
        from: usize,
        to: usize,
    },
    ReshapeWouldNotFit {
        code: CodeSpec,
        holds: u64,
        fits: u64,
    },
    ReshapeWouldBeReadOnly {
        code: CodeSpec,
        missing: Slots,
    },

    /// Stripes of such blocks would be cut short.
    NoMemoryForBlocks {
        most: u64,
    },
    NoRoomForBlocks {
        dir: PathBuf,
        needed: u64,
    },
    JustTakenIn,
    ManyGoneAtOnce(usize),
    TooDamagedToHeal,
    ThereButUnlisted(PathBuf),
    TooNarrowToHeal {
        needed: usize,
        small_spare: Option<PathBuf>,
    },
    TooFullToHeal {
        percent: u64,
        small_spare: Option<PathBuf>,
    },
    NoSuchSetting(String),
    BadSetting {
        name: String,
        value: String,
    },
    NotForDirectories(String),
    NotForFiles(String),
    NotForSnapshots,
    NotSealed,

    BadSnapshotName(Vec<u8>),
    SnapshotExists(Vec<u8>),
    NoSuchSnapshot(Vec<u8>),
    TooManySnapshots,
    /// One was deleted while it was being read.
    SnapshotGone,
    NotOlder {
        old: Vec<u8>,
        new: Vec<u8>,
    },
    RollbackDrops {
        snapshots: usize,
        changes: bool,
    },
    /// A part of that snapshot has been received.
    ReceiveUnfinished(Vec<u8>),
    NothingToResume,
    BadToken,

    AlreadyReceived(Vec<u8>),
    ReceiverHasTheName(Vec<u8>),
    ReceiverNotEmpty,
    BaseMissing(Vec<u8>),
    BaseChanged(Vec<u8>),
    DeletedFilesInUse,
    /// The files have changed, and this error kept the kernel from being told.
    CachesAreStale(String),
}

/// What is wrong with the bytes that `receive` was given.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BadStream {
    NotAStream,
    Newer(u32),
    Truncated,
    Damaged,
    /// Its checksums are right, and it makes no sense.
    Invalid(&'static str),
}
