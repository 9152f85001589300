//! What a stream has to say, from any position on. It reads only the tables.
//!
//! First come the entries that have gone, then each file that differs, and last the new entries.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use serde_bytes::ByteBuf;

use crate::catalog::{Delta, View, inodes, names, visible, xattrs};
use crate::error::Result;
use crate::format::rows::Inode;
use crate::format::stream::{Attributes, MAX_DATA_LEN, Part, Position, Record};
use crate::fs::is_of_the_file;
use crate::ids::{Dated, Ino};

/// About so many items are planned at a time. An attribute's value is part of its item.
const BATCH: usize = 128;

pub(super) enum Item {
    Record(Record),
    /// Bytes that have yet to be read.
    Data(Ino, Range<u64>),
}

impl Item {
    pub fn position(&self) -> Position {
        match self {
            Item::Record(record) => record.position(),
            Item::Data(ino, range) => Position::File(*ino, Part::Bytes(range.end)),
        }
    }
}

/// The files that an entry names in the old state and in the new.
pub(super) fn targets(
    view: &View,
    delta: Delta,
    dir: Ino,
    name: &[u8],
) -> Result<[Option<Ino>; 2]> {
    delta.both(dir, |dir| {
        Ok(names::find(view, dir, name)?.map(|link| Dated::split(link.ino).0))
    })
}

/// The extended attributes in which a file differs. With `is_new`, the old state is taken to lack it.
pub(super) fn changed_xattrs(
    view: &View,
    delta: Delta,
    ino: Ino,
    is_new: bool,
) -> Result<Vec<Record>> {
    let delta = Delta {
        old: delta.old.filter(|_| !is_new),
        ..delta
    };
    let [old, mut new] = delta.both(ino, |number| {
        Ok(BTreeMap::from_iter(xattrs::all(view, number)?))
    })?;
    let mut names = BTreeSet::from_iter(old.keys().chain(new.keys()).cloned());
    names.retain(|name| is_of_the_file(name) && old.get(name) != new.get(name));
    let record = |name: Vec<u8>| Record::Xattr {
        ino,
        value: new.remove(&name).map(ByteBuf::from),
        name: name.into(),
    };
    Ok(names.into_iter().map(record).collect())
}

/// Adds the data and the holes that a file has got in `range`, until there are `limit` items.
/// It had `old_size`, if it was there.
pub(super) fn changed_bytes(
    view: &View,
    (delta, ino): (Delta, Ino),
    (old_size, mut range): (Option<u64>, Range<u64>),
    limit: usize,
    items: &mut Vec<Item>,
) -> Result<()> {
    let old = delta.old.zip(old_size);
    let add_hole = |Range { start, end }, items: &mut Vec<Item>| -> Result<()> {
        if let Some((generation, size)) = old
            && !visible::extents(
                view,
                Dated::number(ino, generation),
                start..size.min(end),
                1,
            )?
            .is_empty()
        {
            items.push(Item::Record(Record::Hole { ino, start, end }));
        }
        Ok(())
    };
    while !range.is_empty() && items.len() < limit {
        let spans = visible::extents(view, Dated::number_in(ino, delta.new), range.clone(), BATCH)?;
        for span in spans
            .iter()
            .filter_map(|it| it.clip(range.clone()))
            .collect::<Vec<_>>()
        {
            add_hole(range.start..span.start, items)?;
            range.start = span.end();
            let mut start = span.start;
            while start < span.end()
                && old.is_none_or(|(generation, _)| span.extent.birth > generation)
            {
                let is_open = |last: &Range<u64>| {
                    last.end == start && start - last.start < MAX_DATA_LEN as u64
                };
                let joined = items.pop_if(
                    |it| matches!(it, Item::Data(other, last) if *other == ino && is_open(last)),
                );
                let first = if let Some(Item::Data(_, last)) = joined {
                    last.start
                } else {
                    start
                };
                start = span.end().min(first + MAX_DATA_LEN as u64);
                items.push(Item::Data(ino, first..start));
            }
            if items.len() >= limit {
                return Ok(());
            }
        }
        if spans.len() < BATCH {
            return add_hole(range, items);
        }
    }
    Ok(())
}

fn attributes(view: &View, number: Ino, inode: &Inode) -> Result<Attributes> {
    let &Inode {
        mode,
        uid,
        gid,
        rdev,
        size,
        ..
    } = inode;
    let target = (inode.kind() == libc::S_IFLNK)
        .then(|| inodes::target(view, number))
        .transpose()?;
    let times = [inode.atime, inode.mtime, inode.ctime, inode.btime];
    Ok(Attributes {
        mode,
        uid,
        gid,
        rdev,
        size,
        times,
        target: target.flatten().unwrap_or_default().into(),
    })
}

fn add_file(
    view: &View,
    delta: Delta,
    ino: Ino,
    after: &Position,
    items: &mut Vec<Item>,
) -> Result<()> {
    let look = |number| {
        inodes::find_named(view, number)?
            .map(|it| attributes(view, number, &it))
            .transpose()
    };
    let (mut records, [old, new]) = (Vec::new(), delta.both(ino, look)?);
    match &new {
        None => records.extend(old.is_some().then_some(Record::Remove { ino })),
        Some(attributes) => {
            records.extend((old != new).then(|| Record::File {
                ino,
                attributes: attributes.clone(),
            }));
            records.extend(changed_xattrs(view, delta, ino, old.is_none())?);
        }
    }
    items.extend(
        records
            .into_iter()
            .filter(|it| it.position() > *after)
            .map(Item::Record),
    );
    let start = match after {
        Position::File(other, Part::Bytes(end)) if *other == ino => *end,
        _ => 0,
    };
    match new.filter(|it| it.mode & libc::S_IFMT == libc::S_IFREG) {
        Some(new) => changed_bytes(
            view,
            (delta, ino),
            (old.map(|it| it.size), start..new.size),
            BATCH,
            items,
        ),
        None => Ok(()),
    }
}

fn files(view: &View, delta: Delta, after: &Position) -> Result<Vec<Item>> {
    let (mut items, mut next) = (
        Vec::new(),
        Some(if let Position::File(ino, _) = after {
            *ino
        } else {
            0
        }),
    );
    while let Some(first) = next {
        let files = delta.files(view, first, BATCH)?;
        next = files.get(BATCH - 1).and_then(|last| last.checked_add(1));
        for ino in files {
            add_file(view, delta, ino, after, &mut items)?;
            if items.len() >= BATCH {
                return Ok(items);
            }
        }
    }
    Ok(items)
}

/// `record` is given each entry that differs, with the file that it names in the old state and in the new.
fn entries(
    view: &View,
    delta: Delta,
    mut after: (Ino, Vec<u8>),
    record: fn(Ino, ByteBuf, [Option<Ino>; 2]) -> Option<Record>,
) -> Result<Vec<Item>> {
    let mut items = Vec::new();
    loop {
        let mut entries = delta.entries(view, &after, BATCH)?;
        for (dir, name) in &entries {
            let [old, new] = targets(view, delta, *dir, name)?;
            items.extend(
                record(*dir, name.clone().into(), [old, new])
                    .filter(|_| old != new)
                    .map(Item::Record),
            );
        }
        if entries.len() < BATCH || !items.is_empty() {
            return Ok(items);
        }
        after = entries.swap_remove(BATCH - 1);
    }
}

/// Some of the items that follow `after`, and none only at the end.
pub(super) fn next_items(view: &View, delta: Delta, after: &Position) -> Result<Vec<Item>> {
    let from = |is_here: bool| match after {
        Position::Unlink(dir, name) | Position::Link(dir, name) if is_here => (*dir, name.to_vec()),
        _ => Default::default(),
    };
    let (is_unlinking, is_linking) = (
        *after < Position::File(0, Part::Attributes),
        matches!(after, Position::Link(..)),
    );
    let mut items = Vec::new();
    if is_unlinking && delta.old.is_some() {
        items = entries(view, delta, from(true), |dir, name, [old, _]| {
            old.map(|_| Record::Unlink { dir, name })
        })?;
    }
    if items.is_empty() && *after < Position::Link(0, ByteBuf::new()) {
        items = files(view, delta, after)?;
    }
    if items.is_empty() && *after < Position::End {
        items = entries(view, delta, from(is_linking), |dir, name, [_, new]| {
            new.map(|ino| Record::Link { dir, name, ino })
        })?;
    }
    Ok(items)
}
