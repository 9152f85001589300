//! Applying the records of a stream to the live files, which programs do not see meanwhile.
//!
//! A stream is untrusted. So the receiver keeps the counts of links itself, and checks each record
//! against the tables. Once every file has a name again, the tree is sound.
//!
//! A record takes effect together with the note that it has, or can be applied twice.

use std::ops::Range;

use rustix::io::Errno;

use super::flags::{FLAGS, Flags};
use super::namespace::{self, LINK_MAX, NAME_COST, TARGET_MAX};
use super::trimming::{self, MAX_FILE_SIZE};
use super::{rename, xattr};
use crate::catalog::{
    FileLayout, Inherited, Transaction, arranging, compression, inodes, names, snapshots, xattrs,
};
use crate::error::{Error, Result, Waiting};
use crate::format::frames::Compression;
use crate::format::rows::{Directory, Inode, ROOT};
use crate::format::snapshots::Transition;
use crate::format::stream::{Attributes, INOS, Record};
use crate::ids::{Ino, StripeId};
use crate::pool::Pool;
use crate::reasons::BadStream;

/// The parent of a directory that has no name.
const NOWHERE: Ino = 0;

fn require(holds: bool, otherwise: &'static str) -> Result<()> {
    holds
        .then_some(())
        .ok_or(Error::BadStream(BadStream::Invalid(otherwise)))
}

fn is_unnamed(inode: &Inode) -> bool {
    inode
        .directory
        .map_or(inode.nlink == 0, |it| it.parent == NOWHERE)
}

fn file(pool: &Pool, ino: Ino) -> Result<Option<Inode>> {
    pool.read(|view| inodes::find(view, ino))
}

/// Makes a hole of `range`, and changes no time.
fn clear(pool: &Pool, ino: Ino, range: Range<u64>) -> Result<()> {
    let batch = |txn: &mut Transaction| {
        let mut is_done = false;
        inodes::edit(txn, ino, |txn, inode| {
            trimming::clear(pool, txn, (ino, inode), range.clone()).map(|it| is_done = it)
        })?;
        Ok(is_done)
    };
    loop {
        pool.admit_change(Waiting::Allowed)?;
        if pool.data().writer().change_files(&[ino], batch)? {
            return Ok(());
        }
    }
}

/// Each of these returns by how many the files without a name have grown.
fn unlink(txn: &mut Transaction, dir: Ino, name: &[u8]) -> Result<i64> {
    let link = namespace::find(txn, (dir, name))?.ok_or(Errno::NOENT)?;
    names::remove(txn, dir, name, link);
    let child = inodes::edit(txn, link.ino, |_, child| {
        match &mut child.directory {
            Some(place) => place.parent = NOWHERE,
            None => child.nlink = child.nlink.saturating_sub(1),
        }
        Ok(())
    })?;
    inodes::edit(txn, dir, |_, parent| {
        parent.nlink = parent
            .nlink
            .saturating_sub(child.directory.is_some().into());
        Ok(())
    })?;
    Ok(is_unnamed(&child).into())
}

fn link(txn: &mut Transaction, dir: Ino, name: &[u8], ino: Ino) -> Result<i64> {
    let before = inodes::get(txn, ino)?;
    match before.directory {
        Some(place) if place.parent == NOWHERE => rename::check_outside(txn, ino, dir)?,
        directory => require(
            directory.is_none() && before.nlink < LINK_MAX,
            "a file has too many names",
        )?,
    }
    let mut home = None;
    inodes::edit(txn, dir, |txn, parent| {
        home = Some(namespace::enter(txn, (dir, name), parent, ino, None)?);
        parent.nlink = parent
            .nlink
            .saturating_add(before.directory.is_some().into());
        Ok(())
    })?;
    inodes::edit(txn, ino, |_, child| {
        match &mut child.directory {
            Some(place) => place.parent = dir,
            None => child.nlink += 1,
        }
        child.home = home;
        Ok(())
    })?;
    Ok(-i64::from(is_unnamed(&before)))
}

fn check_attributes(new: &Attributes) -> Result<()> {
    let (kind, len) = (new.mode & libc::S_IFMT, new.target.len());
    let is_sound = match kind {
        libc::S_IFREG => new.size <= MAX_FILE_SIZE && len == 0,
        libc::S_IFLNK => new.size == len as u64 && len <= TARGET_MAX,
        libc::S_IFDIR | libc::S_IFCHR | libc::S_IFBLK | libc::S_IFIFO | libc::S_IFSOCK => {
            (new.size, len) == (0, 0)
        }
        _ => false,
    };
    let has_times = new.times.iter().all(|time| time.nanos < 1_000_000_000);
    require(
        is_sound && has_times && new.mode & !0o7777 == kind,
        "a file's attributes are out of range",
    )
}

fn set_attributes(txn: &mut Transaction, ino: Ino, new: &Attributes) -> Result<i64> {
    let (old, is_directory) = (
        inodes::find(txn, ino)?,
        new.mode & libc::S_IFMT == libc::S_IFDIR,
    );
    let [atime, mtime, ctime, btime] = new.times;
    let blank = Inode {
        nlink: 2 * u32::from(is_directory),
        epoch: txn.geometry().epoch().counter,
        directory: is_directory.then_some(Directory {
            parent: NOWHERE,
            last_cookie: 0,
        }),
        ..Inode::default()
    };
    let &Attributes {
        mode,
        uid,
        gid,
        rdev,
        size,
        ..
    } = new;
    let inode = Inode {
        mode,
        uid,
        gid,
        rdev,
        size,
        atime,
        mtime,
        ctime,
        btime,
        ..old.unwrap_or(blank)
    };
    require(
        old.is_none_or(|old| old.kind() == inode.kind()),
        "a file changes its type",
    )?;
    if inode.kind() == libc::S_IFLNK {
        inodes::set_target(txn, ino, &new.target);
    }
    inodes::insert(txn, ino, &inode);
    old.map_or_else(|| inodes::adopt(txn, ino).map(|()| 1), |_| Ok(0))
}

fn setting<T: Inherited>(value: Option<&[u8]>) -> Result<Option<T>> {
    let known = value.and_then(T::named);
    require(
        known.is_some() == value.is_some(),
        "a directory has an unknown setting",
    )
    .map(|()| known)
}

fn set_xattr(
    txn: &mut Transaction,
    flags: &Flags,
    ino: Ino,
    name: &[u8],
    value: Option<&[u8]>,
) -> Result<i64> {
    inodes::get(txn, ino)?;
    require(!name.contains(&0), "an extended attribute has a bad name")?;
    match value {
        _ if name == FLAGS => {
            require(
                value.is_none_or(|bits| bits.len() == 4),
                "a file's flags are malformed",
            )?;
            flags.store(txn, ino, value);
        }
        _ if name == FileLayout::XATTR => {
            arranging::set_layout(txn, ino, setting(value)?, StripeId::MIN)?
        }
        _ if name == Compression::XATTR => compression::set(txn, ino, setting(value)?)?,
        Some(value) => {
            xattr::check(name, value)?;
            // Those that are to go may come later.
            require(
                xattr::has_room(txn, ino, (name, value), 2)?.1,
                "a file has too many extended attributes",
            )?;
            xattrs::put(txn, ino, name, value);
        }
        None => xattr::check_name(name).map(|()| xattrs::remove(txn, ino, name))?,
    }
    Ok(0)
}

/// The part of a record's work that may take many transactions.
fn prepare(pool: &Pool, record: &Record) -> Result<()> {
    let check_range = |ino, range: &Range<u64>| {
        let is_inside = |it: Inode| it.kind() == libc::S_IFREG && range.end <= it.size;
        require(
            !range.is_empty() && file(pool, ino)?.is_some_and(is_inside),
            "bytes lie outside their file",
        )
    };
    match *record {
        Record::Remove { ino } => {
            require(
                file(pool, ino)?.as_ref().is_some_and(is_unnamed),
                "a file is removed that has a name",
            )?;
            clear(pool, ino, 0..u64::MAX)
        }
        Record::File {
            ino,
            ref attributes,
        } => {
            check_attributes(attributes)?;
            match file(pool, ino)? {
                Some(old) if old.size > attributes.size => {
                    clear(pool, ino, attributes.size..u64::MAX)
                }
                _ => Ok(()),
            }
        }
        Record::Hole { ino, start, end } => {
            check_range(ino, &(start..end)).and_then(|()| clear(pool, ino, start..end))
        }
        Record::Data {
            ino,
            start,
            ref bytes,
        } => {
            check_range(ino, &(start..start.saturating_add(bytes.len() as u64)))?;
            let is_written = pool.write(Waiting::Allowed, (ino, start), bytes, |_, _| Ok(()))?;
            is_written
                .then_some(())
                .ok_or_else(|| Error::Corrupt(format!("inode {ino} is still being trimmed")))
        }
        _ => Ok(()),
    }
}

fn change(txn: &mut Transaction, flags: &Flags, record: &Record) -> Result<i64> {
    match record {
        Record::Unlink { dir, name } => unlink(txn, *dir, name),
        Record::Link { dir, name, ino } => link(txn, *dir, name, *ino),
        Record::Remove { ino } => {
            require(
                names::list(txn, *ino, 0, 1)?.is_empty(),
                "a directory is removed that is not empty",
            )?;
            let inode = Inode {
                nlink: 0,
                ..inodes::get(txn, *ino)?
            };
            inodes::remove(txn, *ino, &inode).map(|()| -1)
        }
        Record::File { ino, attributes } => set_attributes(txn, *ino, attributes),
        Record::Xattr { ino, name, value } => {
            set_xattr(txn, flags, *ino, name, value.as_ref().map(|it| &it[..]))
        }
        Record::Data { .. } | Record::Hole { .. } | Record::Begin(_) | Record::End => Ok(0),
    }
}

/// Applies a record from between a stream's first and its last, and notes that it has been.
pub(super) fn apply(pool: &Pool, flags: &Flags, record: &Record) -> Result<()> {
    let (numbers, cost) = match *record {
        Record::Link { dir, ino, .. } => ([dir, ino], NAME_COST),
        Record::File {
            ino,
            ref attributes,
        } => ([ino; 2], NAME_COST + attributes.target.len()),
        Record::Xattr { ino, ref value, .. } => (
            [ino; 2],
            NAME_COST + value.as_ref().map_or(0, |it| it.len()),
        ),
        Record::Unlink { dir: ino, .. } | Record::Remove { ino } | Record::Hole { ino, .. } => {
            ([ino; 2], NAME_COST)
        }
        Record::Data { ino, .. } => ([ino; 2], 0),
        Record::Begin(_) | Record::End => unreachable!("the receiver takes those itself"),
    };

    require(
        numbers.iter().all(|it| (ROOT..INOS).contains(it)),
        "a file's number is out of range",
    )?;
    pool.data().space().charge_metadata(cost)?;
    prepare(pool, record)?;
    let applied = pool.change(|txn| {
        let Some(Transition::Receive(mut receipt)) = snapshots::transition(txn)? else {
            return Err(Error::Corrupt("a stream's progress is lost".to_owned()));
        };
        receipt.unnamed = receipt
            .unnamed
            .saturating_add_signed(change(txn, flags, record)?);
        receipt.position = record.position();
        snapshots::note_progress(txn, &Transition::Receive(receipt));
        Ok(())
    });
    require(
        !matches!(applied, Err(Error::Posix(_))),
        "a record does not fit the files",
    )
    .and(applied)
}
