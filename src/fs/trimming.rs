//! Removing a file's extents, a batch at a time.
//!
//! While some are left past its size, an inode is `trimming` and an orphan. So the work resumes
//! after a crash.

use std::ops::Range;

use rustix::io::Errno;

use super::attributes;
use crate::catalog::{Transaction, extents, inodes, scattered};
use crate::error::{Result, Waiting};
use crate::format::rows::Inode;
use crate::ids::Ino;
use crate::pool::Pool;

pub(super) const MAX_FILE_SIZE: u64 = i64::MAX as u64;

/// Removes a batch of extents from `range`. Returns whether that was all.
pub(super) fn clear(
    pool: &Pool,
    txn: &mut Transaction,
    (ino, inode): (Ino, &mut Inode),
    range: Range<u64>,
) -> Result<bool> {
    let (removed, done) = extents::unmap(txn, ino, range, pool.limits().extents)?;
    inode.allocated = inode.allocated.saturating_sub(removed);
    Ok(done)
}

/// Removes a batch of those past the size.
pub(super) fn trim(pool: &Pool, txn: &mut Transaction, ino: Ino, inode: &mut Inode) -> Result<()> {
    scattered::trim(txn, ino, inode, pool.limits().extents)?;
    let excess = inode.size..u64::MAX;
    inode.trimming = !clear(pool, txn, (ino, inode), excess)?;
    Ok(())
}

pub(super) fn finish(pool: &Pool, waiting: Waiting, ino: Ino) -> Result<()> {
    while pool.read(|view| inodes::get(view, ino))?.trimming {
        pool.admit_change(waiting)?;
        (pool.catalog())
            .change(|txn| inodes::edit(txn, ino, |txn, inode| trim(pool, txn, ino, inode)))?;
    }
    Ok(())
}

/// Changes an inode that has extents for all its bytes, and none past its size.
fn edit<T>(
    pool: &Pool,
    waiting: Waiting,
    ino: Ino,
    change: impl Fn(&mut Transaction, &mut Inode) -> Result<T>,
) -> Result<T> {
    let attempt = |txn: &mut Transaction| {
        let mut answer = None;
        inodes::edit(txn, ino, |txn, inode| {
            answer = (!inode.trimming).then(|| change(txn, inode)).transpose()?;
            Ok(())
        })?;
        Ok(answer)
    };
    loop {
        pool.admit_change(waiting)?;
        match pool.data().writer().change_files(&[ino], attempt)? {
            Some(answer) => return Ok(answer),
            None => finish(pool, waiting, ino)?,
        }
    }
}

/// Changes an inode whose size `change` may change too.
pub(super) fn resize(
    pool: &Pool,
    waiting: Waiting,
    ino: Ino,
    change: impl Fn(&mut Transaction, &mut Inode) -> Result<()>,
) -> Result<()> {
    edit(pool, waiting, ino, |txn, inode| {
        let old_size = inode.size;
        change(txn, inode)?;
        match inode.size {
            size if size > MAX_FILE_SIZE => Err(Errno::FBIG.into()),
            size if size < old_size => trim(pool, txn, ino, inode),
            _ => Ok(()),
        }
    })?;
    finish(pool, waiting, ino)
}

/// Makes a hole of `range`.
pub(super) fn punch(pool: &Pool, waiting: Waiting, ino: Ino, range: Range<u64>) -> Result<()> {
    let batch = |txn: &mut Transaction, inode: &mut Inode| {
        attributes::modify(inode)?;
        clear(pool, txn, (ino, inode), range.clone())
    };
    while !edit(pool, waiting, ino, batch)? {}
    Ok(())
}
