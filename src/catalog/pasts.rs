//! What inodes, names, attributes and link targets were at the time of a snapshot.
//!
//! The first change to a row in a generation keeps what it was, or that it was absent, as a *past
//! row*. So a snapshot sees the first past row of a later generation, and without one, the live row.
//! A file that is newer than every snapshot leaves none.

use std::collections::BTreeMap;
use std::ops::Bound::{self, Excluded, Included};
use std::ops::RangeInclusive;

use rustix::io::Errno;
use serde_bytes::ByteBuf;

use super::tables::{
    Changes, Inodes, Pasts, Snapshots, Symlinks, Table, TableRow, Xattrs, decode_row, malformed,
    raw_key,
};
use super::transaction::{Transaction, View};
use crate::error::Result;
use crate::format::rows::{DISPUTES_XATTR, ROOT};
use crate::format::snapshots::Moment;
use crate::format::wire;
use crate::ids::{Dated, Generation, Ino};

/// The tables that have a past. Each of their keys begins with an inode number.
pub const TAGS: RangeInclusive<u8> = Inodes::TAG..=Symlinks::TAG;
/// The rows that a scan takes at a time, however few it needs.
const LEAST_ROWS: usize = 16;
const MOST_ROWS: usize = 1024;

/// The file that a key of one of those tables, or of the extents, is about.
pub fn ino_of(key: &[u8]) -> Result<Ino> {
    let bytes = key.get(1..).and_then(|rest| rest.first_chunk());
    Ok(Ino::from_be_bytes(*bytes.ok_or_else(malformed::<Changes>)?))
}

/// The lowest key that a table can have for a file.
pub fn first_key(tag: u8, ino: Ino) -> Vec<u8> {
    [&[tag][..], &ino.to_be_bytes()].concat()
}

/// No name has a zero byte, so these sort by key first.
fn past_key(key: &[u8], generation: Generation) -> Vec<u8> {
    [key, &[0], &generation.to_be_bytes()].concat()
}

pub fn split_key(past_key: &[u8]) -> Result<(&[u8], Generation)> {
    match past_key.split_last_chunk() {
        Some(([key @ .., 0], generation)) => Ok((key, Generation::from_be_bytes(*generation))),
        _ => Err(malformed::<Pasts>()),
    }
}

pub fn moment(view: &View, generation: Generation) -> Result<Moment> {
    let last_ino = Snapshots::get(view, &generation)?
        .ok_or(Errno::STALE)?
        .last_ino;
    Ok(Moment {
        generation,
        last_ino,
    })
}

/// The file that a number stands for, and the snapshot that it is in. No file has the number 0, in any.
pub fn resolve(view: &View, number: Ino) -> Result<(Ino, Option<Moment>)> {
    let (ino, snapshot) = Dated::split(number);
    Ok((
        ino,
        snapshot
            .filter(|_| ino != 0)
            .map(|it| moment(view, it))
            .transpose()?,
    ))
}

/// Keeps what the transaction has replaced, where a snapshot sees it.
pub fn preserve(txn: &mut Transaction) -> Result<()> {
    let (Some(newest), false) = (txn.era.newest, txn.is_undoing) else {
        return Ok(());
    };
    let (generation, disputes) = (
        txn.era.generation,
        raw_key::<Xattrs>(&(ROOT, DISPUTES_XATTR.into())),
    );
    for key in txn.staged_keys((Included(&[*TAGS.start()]), Excluded(&[TAGS.end() + 1]))) {
        if ino_of(&key)? > newest.last_ino || key == disputes {
            continue;
        }
        let past = past_key(&key, generation);
        if txn.get(&raw_key::<Pasts>(&past), |_| ())?.is_none() {
            let old = txn.get_unstaged(&key, |old| ByteBuf::from(old))?;
            Pasts::put(txn, &past, &old);
            Changes::put(txn, &(generation, key.to_vec()), &());
        }
    }
    Ok(())
}

/// Up to `limit` past rows of a key, from the generations after `generation`.
pub fn after(
    view: &View,
    key: &[u8],
    generation: Generation,
    limit: usize,
) -> Result<Vec<(Generation, Option<ByteBuf>)>> {
    let keys = past_key(key, generation.saturating_add(1))..=past_key(key, Generation::MAX);
    let rows = Pasts::scan(view, keys, limit)?.into_iter();
    rows.map(|(key, old)| Ok((split_key(&key)?.1, old)))
        .collect()
}

pub fn forget(txn: &mut Transaction, key: &[u8], generation: Generation) {
    Pasts::remove(txn, &past_key(key, generation));
    Changes::remove(txn, &(generation, key.to_vec()));
}

pub fn get_raw(view: &View, at: Moment, key: &[u8]) -> Result<Option<ByteBuf>> {
    if ino_of(key)? > at.last_ino {
        return Ok(None);
    }
    match after(view, key, at.generation, 1)?.pop() {
        Some((_, old)) => Ok(old),
        None => view.get(key, |value| ByteBuf::from(value)),
    }
}

/// A row as a snapshot sees it, or with `None`, as it is.
pub fn get<T: Table>(view: &View, at: Option<Moment>, key: &T::Key) -> Result<Option<T::Value>> {
    let Some(at) = at else {
        return T::get(view, key);
    };
    let decode = |value: ByteBuf| wire::decode(&value).ok_or_else(malformed::<T>);
    get_raw(view, at, &raw_key::<T>(key))?
        .map(decode)
        .transpose()
}

/// The same for up to `limit` rows of `range`.
pub fn scan<T: Table>(
    view: &View,
    at: Option<Moment>,
    range: RangeInclusive<T::Key>,
    limit: usize,
) -> Result<Vec<TableRow<T>>> {
    let Some(at) = at else {
        return T::scan(view, range, limit);
    };
    let (from, to) = (raw_key::<T>(range.start()), raw_key::<T>(range.end()));
    let rows = scan_raw(view, Some(at), Included(from.to_vec()), &to, limit)?;
    rows.iter()
        .map(|(key, value)| decode_row::<T>(key, value))
        .collect()
}

/// Up to `limit` rows of one table, up to and with the key `last`.
pub fn scan_raw(
    view: &View,
    at: Option<Moment>,
    mut from: Bound<Vec<u8>>,
    last: &[u8],
    limit: usize,
) -> Result<Vec<(Vec<u8>, ByteBuf)>> {
    let (mut found, count) = (Vec::new(), limit.clamp(LEAST_ROWS, MOST_ROWS));
    // Past every key of the last file that the snapshot can have.
    let newer = at.map(|at| [&first_key(last[0], at.last_ino)[..], &[0xff; 256]].concat());
    let last = newer.as_deref().map_or(last, |newer| last.min(newer));
    while found.len() < limit && !matches!(&from, Included(key) | Excluded(key) if &key[..] > last)
    {
        let (mut rows, mut horizon) = (BTreeMap::new(), last.to_vec());
        view.scan(
            (from.as_ref().map(Vec::as_slice), Included(last)),
            &mut |key, value| {
                rows.insert(key.to_vec(), Some(ByteBuf::from(value)));
                if rows.len() == count {
                    horizon = key.to_vec();
                }
                Ok(rows.len() < count)
            },
        )?;
        if let Some(at) = at {
            overlay(view, at, (&from, &mut horizon), count, &mut rows)?;
        }
        let rows = rows.into_iter().take_while(|(key, _)| *key <= horizon);
        found.extend(rows.filter_map(|(key, value)| Some((key, value?))));
        if horizon == last {
            break;
        }
        from = Excluded(horizon);
    }
    found.truncate(limit);
    Ok(found)
}

/// Puts the past rows that `at` sees over `rows`. After `count` of them, it brings the `horizon` nearer.
fn overlay(
    view: &View,
    at: Moment,
    (from, horizon): (&Bound<Vec<u8>>, &mut Vec<u8>),
    mut count: usize,
    rows: &mut BTreeMap<Vec<u8>, Option<ByteBuf>>,
) -> Result<()> {
    let raw = |key: &[u8], generation| raw_key::<Pasts>(&past_key(key, generation));
    let first = match from {
        Included(key) => raw(key, 0),
        Excluded(key) => raw(key, Generation::MAX),
        Bound::Unbounded => unreachable!("a scan is of one table"),
    };
    let (last, mut previous) = (raw(horizon, Generation::MAX), Vec::new());
    view.scan((Included(&first), Included(&last)), &mut |key, value| {
        let (key, generation) = split_key(&key[1..])?;
        if generation > at.generation && key != previous {
            previous = key.to_vec();
            rows.insert(
                key.to_vec(),
                wire::decode(value).ok_or_else(malformed::<Pasts>)?,
            );
            count -= 1;
        }
        Ok(count > 0)
    })?;
    if count == 0 {
        *horizon = previous;
    }
    Ok(())
}
