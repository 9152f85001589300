//! Every table, with its key and its record. This is disk format: tags and the
//! order of fields are frozen.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_bytes::ByteBuf;

use crate::code::CodeSpec;
use crate::format::key::Key;
use crate::format::rows::{
    Entry, Extent, Faults, Inode, JobState, Link, Settings, StripeRecord, Totals, Usage,
};
use crate::ids::{Ino, MemberId, Members, StripeId};

pub trait Table {
    /// The first byte of each of its keys.
    const TAG: u8;
    type Key: Key;
    type Value: Serialize + DeserializeOwned;
}

macro_rules! tables {
    ($($(#[$doc:meta])* $tag:literal $name:ident: $key:ty => $value:ty;)*) => {$(
        $(#[$doc])*
        pub struct $name;
        impl Table for $name {
            const TAG: u8 = $tag;
            type Key = $key;
            type Value = $value;
        }
    )*};
}

tables! {
    1 Config: () => Settings;
    2 Counters: () => Totals;
    3 Jobs: () => JobState;
    4 Shapes: u32 => CodeSpec;
    5 DiskFaults: MemberId => Faults;
    6 DiskUsage: MemberId => Usage;
    /// Stripes counted by shape, members and owed members.
    7 Layouts: (u32, Members, Members) => Usage;
    8 Stripes: StripeId => StripeRecord;
    /// Stripes that a job may want, by the [`worklist`] they are on.
    9 Worklists: (u8, StripeId) => ();
    /// Committed data of stripes that are not sealed yet, by offset.
    10 Tails: (StripeId, u32) => ByteBuf;
    /// By file and *end* offset, so a forward scan finds the extent that holds a byte.
    11 Extents: (Ino, u64) => Extent;
    /// The keys of the extents that point into each stripe.
    12 Backrefs: (StripeId, Ino, u64) => ();
    13 Inodes: Ino => Inode;
    14 Names: (Ino, Vec<u8>) => Link;
    /// Each directory's entries, by cookie.
    15 Listings: (Ino, u64) => Entry;
    16 Xattrs: (Ino, Vec<u8>) => ByteBuf;
    17 Symlinks: Ino => ByteBuf;
    /// Files with no name left, or with extents past their size.
    18 Orphans: Ino => ();
}
