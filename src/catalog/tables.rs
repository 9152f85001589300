//! Every table, with its key and its record. This is disk format: tags and the
//! order of fields are frozen.

use std::ops::{Bound, RangeInclusive};

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_bytes::ByteBuf;
use smallvec::SmallVec;

use crate::code::CodeSpec;
use crate::db;
use crate::error::{Error, Result};
use crate::format::key::{Key, RawKey};
use crate::format::rows::{
    Entry, Extent, Faults, Inode, JobState, Layout, Link, Settings, StripeRecord, Totals, Usage,
};
use crate::format::snapshots::{Era, Pruning, Share, Snapshot, Transition};
use crate::format::wire;
use crate::ids::{Generation, Ino, MemberId, StripeId};

pub type TableRow<T> = (<T as Table>::Key, <T as Table>::Value);

pub fn malformed<T: Table>() -> Error {
    Error::Corrupt(format!("a row of table {} is malformed", T::TAG))
}

pub fn raw_key<T: Table>(key: &T::Key) -> RawKey {
    let mut raw = RawKey::from_slice(&[T::TAG]);
    key.put(&mut raw);
    raw
}

pub fn decode_key<T: Table>(raw: &[u8]) -> Result<T::Key> {
    Key::take(&mut raw.get(1..).unwrap_or_default()).ok_or_else(malformed::<T>)
}

pub fn decode_row<T: Table>(key: &[u8], value: &[u8]) -> Result<TableRow<T>> {
    Ok((
        decode_key::<T>(key)?,
        wire::decode(value).ok_or_else(malformed::<T>)?,
    ))
}

fn collect<T: Table>(
    view: &db::View,
    keys: (Bound<&[u8]>, Bound<&[u8]>),
    limit: usize,
    wanted: impl Fn(&TableRow<T>) -> bool,
) -> Result<Vec<TableRow<T>>> {
    let mut rows = Vec::new();
    if limit > 0 {
        view.scan(keys, &mut |key, value| {
            let row = decode_row::<T>(key, value)?;
            let is_wanted = wanted(&row);
            rows.extend(is_wanted.then_some(row));
            Ok(is_wanted && rows.len() < limit)
        })?;
    }
    Ok(rows)
}

pub trait Table: Sized + 'static {
    /// The first byte of each of its keys.
    const TAG: u8;
    type Key: Key;
    type Value: Serialize + DeserializeOwned;

    fn get(view: &db::View, key: &Self::Key) -> Result<Option<Self::Value>> {
        let found = view.get(&raw_key::<Self>(key), wire::decode)?;
        found.map(|it| it.ok_or_else(malformed::<Self>)).transpose()
    }

    fn get_or_default(view: &db::View, key: &Self::Key) -> Result<Self::Value>
    where
        Self::Value: Default,
    {
        Ok(Self::get(view, key)?.unwrap_or_default())
    }

    fn put(view: &mut db::View, key: &Self::Key, value: &Self::Value) {
        let mut bytes = SmallVec::<[u8; 128]>::new();
        wire::append(&mut bytes, value);
        view.stage(raw_key::<Self>(key), Some(&bytes));
    }

    fn remove(view: &mut db::View, key: &Self::Key) {
        view.stage(raw_key::<Self>(key), None);
    }

    /// Changes a row whose absence means its default.
    fn edit<R>(
        view: &mut db::View,
        key: &Self::Key,
        edit: impl FnOnce(&mut Self::Value) -> R,
    ) -> Result<R>
    where
        Self::Value: Default + PartialEq + Clone,
    {
        let old = Self::get_or_default(view, key)?;
        let mut new = old.clone();
        let result = edit(&mut new);
        match new {
            new if new == old => {}
            new if new == Self::Value::default() => Self::remove(view, key),
            new => Self::put(view, key, &new),
        }
        Ok(result)
    }

    /// Up to `limit` rows of `range`, in order.
    fn scan(
        view: &db::View,
        range: RangeInclusive<Self::Key>,
        limit: usize,
    ) -> Result<Vec<TableRow<Self>>> {
        Self::scan_while(view, range, limit, |_| true)
    }

    /// The same, ending before the first row that is not `wanted`.
    fn scan_while(
        view: &db::View,
        range: RangeInclusive<Self::Key>,
        limit: usize,
        wanted: impl Fn(&TableRow<Self>) -> bool,
    ) -> Result<Vec<TableRow<Self>>> {
        let (from, to) = (raw_key::<Self>(range.start()), raw_key::<Self>(range.end()));
        if from > to {
            return Ok(Vec::new());
        }
        collect::<Self>(
            view,
            (Bound::Included(&from), Bound::Included(&to)),
            limit,
            wanted,
        )
    }

    /// Up to `limit` rows that follow `cursor`, which is moved past them. It starts out empty.
    fn next(view: &db::View, cursor: &mut RawKey, limit: usize) -> Result<Vec<TableRow<Self>>> {
        let from = match cursor.is_empty() {
            true => Bound::Included(&[Self::TAG][..]),
            false => Bound::Excluded(&cursor[..]),
        };
        let rows = collect::<Self>(
            view,
            (from, Bound::Excluded(&[Self::TAG + 1])),
            limit,
            |_| true,
        )?;
        if let Some((last, _)) = rows.last() {
            *cursor = raw_key::<Self>(last);
        }
        Ok(rows)
    }

    /// Every row of a table that stays small.
    fn all(view: &db::View) -> Result<Vec<TableRow<Self>>> {
        Self::next(view, &mut RawKey::new(), usize::MAX)
    }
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

pub(super) use tables;

tables! { 1 Config: () => Settings;
    2 Counters: () => Totals;
    3 Jobs: () => JobState;
    4 Shapes: u32 => CodeSpec;
    5 DiskFaults: MemberId => Faults;
    6 DiskUsage: MemberId => Usage;
    /// Stripes counted by shape, members and owed members.
    7 Layouts: Layout => Usage;
    8 Stripes: StripeId => StripeRecord;
    /// Stripes that a job may want, by the [`worklist`] they are on.
    9 Worklists: (u8, StripeId) => ();
    /// Committed data of stripes that are not sealed yet, by offset.
    10 Tails: (StripeId, u32) => ByteBuf;
    /// By owner and *end* offset, so a forward scan finds the extent that holds a byte.
    11 Extents: (Ino, u64) => Extent;
    /// The keys of the extents that point into each stripe or share.
    12 Backrefs: (StripeId, Ino, u64) => ();
    13 Inodes: Ino => Inode;
    14 Names: (Ino, Vec<u8>) => Link;
    /// Each directory's entries, by cookie.
    15 Listings: (Ino, u64) => Entry;
    16 Xattrs: (Ino, Vec<u8>) => ByteBuf;
    17 Symlinks: Ino => ByteBuf;
    /// Files with no name left, or with extents past their size.
    18 Orphans: Ino => ();
    /// Where files may lie out of order: from this offset to the end of its region.
    21 Scattered: (Ino, u64) => ();
    22 Eras: () => Era;
    23 Snapshots: Generation => Snapshot;
    24 SnapshotNames: Vec<u8> => Generation;
    /// What a row was before a generation first changed it: by its key, a zero byte and that generation.
    25 Pasts: Vec<u8> => Option<ByteBuf>;
    /// The keys of past rows by generation, and the files that lost extents in it.
    26 Changes: (Generation, Vec<u8>) => ();
    /// By share and end offset.
    27 Shares: (StripeId, u32) => Share;
    /// The bytes that only snapshots keep.
    28 Retained: () => u64;
    /// By the generation of the deleted snapshot.
    29 Prunings: Generation => Pruning;
    30 Transitions: () => Transition;
}
