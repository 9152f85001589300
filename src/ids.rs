//! The names of things: pools, disks, mounts, stripes and sets of members.

use std::fmt;
use std::ops::{BitAnd, BitOr, Sub};

use serde::{Deserialize, Serialize};

use crate::text;

/// Leaves member numbers over for disks that are being replaced.
pub const MAX_DISKS: usize = 56;

pub type Ino = u64;

/// The time between two snapshots. A snapshot ends one, and goes by its number.
pub type Generation = u32;

/// A file in a generation. Its [number](Self::number) is that of the file in a snapshot, and the key
/// of the extents that the file lost in that generation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dated {
    pub ino: Ino,
    pub generation: Generation,
}

impl Dated {
    /// Inode numbers and generations must stay below these.
    pub const INOS: Ino = 1 << 40;
    pub const GENERATIONS: Generation = 1 << 23;
    pub const LOWEST: Ino = 1 << 63;

    pub fn of(number: Ino) -> Option<Dated> {
        (number >= Dated::LOWEST).then_some(Dated {
            ino: (number >> 23) % Dated::INOS,
            generation: number as Generation % Dated::GENERATIONS,
        })
    }

    pub const fn number(ino: Ino, generation: Generation) -> Ino {
        Dated::LOWEST | (ino % Dated::INOS) << 23 | (generation % Dated::GENERATIONS) as Ino
    }

    /// The number of `ino` in that snapshot, or with `None`, as it is now.
    pub fn number_in(ino: Ino, snapshot: Option<Generation>) -> Ino {
        snapshot.map_or(ino, |generation| Dated::number(ino, generation))
    }

    /// The other way round.
    pub fn split(number: Ino) -> (Ino, Option<Generation>) {
        Dated::of(number).map_or((number, None), |it| (it.ino, Some(it.generation)))
    }
}

/// A disk's number inside stripes and sets, below [`Members::LIMIT`]. Unlike a
/// slot, it is not handed on: a disk and its replacement have different numbers.
pub type MemberId = u8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PoolId(pub u128);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct DiskId(pub u64);

/// One writable mount. The nonce tells apart two that drew the same counter.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Epoch {
    pub counter: u32,
    pub nonce: u64,
}

/// The epoch's counter above a 40-bit serial number, so no id is used twice. No mount has the
/// counter 0, and such an id names a [share](crate::format::snapshots::Share).
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct StripeId(pub u64);

impl StripeId {
    pub const MIN: StripeId = StripeId(0);
    pub const MAX: StripeId = StripeId(u64::MAX);
    /// Epoch counters must stay below this.
    pub const EPOCHS: u32 = 1 << 24;

    pub fn new(epoch: Epoch, serial: u64) -> StripeId {
        StripeId(u64::from(epoch.counter) << 40 | serial & ((1 << 40) - 1))
    }

    pub fn is_share(self) -> bool {
        self.0 >> 40 == 0
    }

    pub fn next(self) -> StripeId {
        StripeId(self.0.saturating_add(1))
    }
}

impl fmt::Display for PoolId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl fmt::Display for StripeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// Places in a pool, shown as "slot 2" or "slots 2, 5".
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Slots(pub Vec<u8>);

impl fmt::Display for Slots {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let plural = if self.0.len() == 1 { "" } else { "s" };
        write!(f, "slot{plural} {}", text::list(&self.0))
    }
}

/// A set of members, one bit each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Members(pub u64);

impl Members {
    pub const LIMIT: MemberId = 64;
    pub const NONE: Members = Members(0);
    pub const ALL: Members = Members(u64::MAX);

    pub fn of(member: MemberId) -> Members {
        Members(1u64.checked_shl(member.into()).unwrap_or(0))
    }

    pub fn contains(self, member: MemberId) -> bool {
        !(self & Members::of(member)).is_empty()
    }

    pub fn insert(&mut self, member: MemberId) {
        *self = *self | Members::of(member);
    }

    pub fn remove(&mut self, member: MemberId) {
        *self = *self - Members::of(member);
    }

    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn iter(self) -> impl Iterator<Item = MemberId> {
        (0..Members::LIMIT).filter(move |&member| self.contains(member))
    }
}

impl FromIterator<MemberId> for Members {
    fn from_iter<I: IntoIterator<Item = MemberId>>(members: I) -> Members {
        members
            .into_iter()
            .fold(Members::NONE, |set, member| set | Members::of(member))
    }
}

impl BitOr for Members {
    type Output = Members;
    fn bitor(self, other: Members) -> Members {
        Members(self.0 | other.0)
    }
}

impl BitAnd for Members {
    type Output = Members;
    fn bitand(self, other: Members) -> Members {
        Members(self.0 & other.0)
    }
}

impl Sub for Members {
    type Output = Members;
    fn sub(self, other: Members) -> Members {
        Members(self.0 & !other.0)
    }
}
