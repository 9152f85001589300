//! Inodes, the targets of symbolic links, and the list of orphans.

use std::collections::BTreeSet;

use rustix::io::Errno;
use serde_bytes::ByteBuf;

use super::tables::{Counters, Inodes, Orphans, Symlinks, Table};
use super::transaction::{Transaction, View};
use super::xattrs;
use crate::error::Result;
use crate::format::rows::Inode;
use crate::ids::Ino;

pub fn find(view: &View, ino: Ino) -> Result<Option<Inode>> {
    Inodes::get(view, &ino)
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

pub fn target(view: &View, ino: Ino) -> Result<Option<Vec<u8>>> {
    Ok(Symlinks::get(view, &ino)?.map(ByteBuf::into_vec))
}

pub fn set_target(txn: &mut Transaction, ino: Ino, target: &[u8]) {
    Symlinks::put(txn, &ino, &ByteBuf::from(target));
}
