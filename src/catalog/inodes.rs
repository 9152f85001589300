//! Inodes, the targets of symbolic links, and the list of orphans.

use std::collections::BTreeSet;

use rustix::io::Errno;
use serde_bytes::ByteBuf;

use super::pasts;
use super::tables::{Counters, Inodes, Orphans, Symlinks, Table};
use super::transaction::{Transaction, View};
use super::xattrs;
use crate::error::Result;
use crate::format::rows::Inode;
use crate::ids::{Dated, Ino};

/// Here and in all that only reads, the number may be [dated](Dated). Then so are those that come back.
pub fn find(view: &View, number: Ino) -> Result<Option<Inode>> {
    let (ino, at) = pasts::resolve(view, number)?;
    let mut found = pasts::get::<Inodes>(view, at, &ino)?;
    if let (Some(inode), Some(at)) = (&mut found, at) {
        let dirs = (inode.directory.iter_mut().map(|it| &mut it.parent))
            .chain(inode.home.iter_mut().map(|it| &mut it.dir));
        dirs.for_each(|dir| *dir = Dated::number(*dir, at.generation));
    }
    Ok(found)
}

/// The same for a file that has a name.
pub fn find_named(view: &View, number: Ino) -> Result<Option<Inode>> {
    Ok(find(view, number)?.filter(|inode| inode.nlink > 0))
}

pub fn get(view: &View, ino: Ino) -> Result<Inode> {
    find(view, ino)?.ok_or(Errno::STALE.into())
}

/// Counts a new inode, and returns its number.
pub fn allocate(txn: &mut Transaction) -> Result<Ino> {
    Counters::edit(txn, &(), |totals| {
        totals.inodes = totals.inodes.saturating_add(1);
        totals.last_ino = totals.last_ino.saturating_add(1);
        totals.last_ino
    })
}

/// Counts a new inode whose number another pool has chosen.
pub fn adopt(txn: &mut Transaction, ino: Ino) -> Result<()> {
    Counters::edit(txn, &(), |it| it.inodes = it.inodes.saturating_add(1))?;
    skip_to(txn, ino)
}

/// Gives out no number up to `last` any more.
pub fn skip_to(txn: &mut Transaction, last: Ino) -> Result<()> {
    Counters::edit(txn, &(), |totals| {
        totals.last_ino = totals.last_ino.max(last)
    })
}

/// Makes an inode what it was, or with `None`, removes it alone.
pub(super) fn restore(txn: &mut Transaction, ino: Ino, old: Option<Inode>) -> Result<()> {
    let now = Inodes::get(txn, &ino)?;
    if now.is_some_and(|it| it.is_orphan()) {
        Orphans::remove(txn, &ino);
    }
    match &old {
        Some(old) => insert(txn, ino, old),
        None => Inodes::remove(txn, &ino),
    }
    let step = i64::from(old.is_some()) - i64::from(now.is_some());
    Counters::edit(txn, &(), |it| {
        it.inodes = it.inodes.saturating_add_signed(step)
    })
}

/// Stores an inode that has just been allocated.
pub fn insert(txn: &mut Transaction, ino: Ino, inode: &Inode) {
    Inodes::put(txn, &ino, inode);
    if inode.is_orphan() {
        Orphans::put(txn, &ino, &());
    }
}

/// Changes an inode, and returns it.
pub fn edit(
    txn: &mut Transaction,
    ino: Ino,
    change: impl FnOnce(&mut Transaction, &mut Inode) -> Result<()>,
) -> Result<Inode> {
    let mut inode = get(txn, ino)?;
    let was_orphan = inode.is_orphan();
    change(txn, &mut inode)?;
    Inodes::put(txn, &ino, &inode);
    match (was_orphan, inode.is_orphan()) {
        (false, true) => Orphans::put(txn, &ino, &()),
        (true, false) => Orphans::remove(txn, &ino),
        _ => {}
    }
    Ok(inode)
}

/// Removes an inode that has no name and no extent, with all that belongs to it.
pub fn remove(txn: &mut Transaction, ino: Ino, inode: &Inode) -> Result<()> {
    assert!(inode.nlink == 0, "inode {ino} is in use");
    for (name, _) in xattrs::all(txn, ino)? {
        xattrs::remove(txn, ino, &name);
    }
    if inode.kind() == libc::S_IFLNK {
        Symlinks::remove(txn, &ino);
    }
    Inodes::remove(txn, &ino);
    Orphans::remove(txn, &ino);
    Counters::edit(txn, &(), |it| it.inodes = it.inodes.saturating_sub(1))
}

/// The files with no name left, or with extents past their size.
pub fn orphans(view: &View) -> Result<BTreeSet<Ino>> {
    Ok(Orphans::all(view)?
        .into_iter()
        .map(|(ino, ())| ino)
        .collect())
}

pub fn target(view: &View, number: Ino) -> Result<Option<Vec<u8>>> {
    let (ino, at) = pasts::resolve(view, number)?;
    Ok(pasts::get::<Symlinks>(view, at, &ino)?.map(ByteBuf::into_vec))
}

pub fn set_target(txn: &mut Transaction, ino: Ino, target: &[u8]) {
    Symlinks::put(txn, &ino, &ByteBuf::from(target));
}
