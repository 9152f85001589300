//! `renameat2`.
//!
//! A name that stays in its directory keeps its cookie, and so does a file that
//! is renamed within one. So a listing in progress meets each file once.

use std::collections::HashSet;

use rustix::io::Errno;

use super::caller::Caller;
use super::flags::{self, Flags, PROTECTED};
use super::namespace::{self, Node, Place};
use crate::catalog::{Transaction, View, inodes};
use crate::error::{Error, Result};
use crate::format::rows::{Inode, ROOT, Time};
use crate::ids::Ino;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rename {
    Replace,
    NoReplace,
    Exchange,
}

/// Refuses to move `ino` into itself. While a stream is received, a directory may have the parent 0.
pub(super) fn check_outside(view: &View, ino: Ino, mut dir: Ino) -> Result<()> {
    let mut seen = HashSet::new();
    while seen.insert(dir) {
        if dir == ino {
            return Err(Errno::INVAL.into());
        } else if dir <= ROOT {
            return Ok(());
        }
        dir = namespace::directory(view, dir)?.1.parent;
    }
    Err(Error::Corrupt(format!(
        "directory {dir} is its own ancestor"
    )))
}

fn put(
    txn: &mut Transaction,
    ino: Ino,
    place @ (dir, _): Place<'_>,
    cookie: Option<u64>,
) -> Result<()> {
    if inodes::get(txn, ino)?.directory.is_some() {
        check_outside(txn, ino, dir)?;
    }
    let adopt = |txn: &mut Transaction, inode: &mut Inode| {
        inode.ctime = Time::now();
        inode.directory.iter_mut().for_each(|it| it.parent = dir);
        namespace::attach(txn, place, (ino, inode), cookie)
    };
    inodes::edit(txn, ino, adopt).map(drop)
}

/// Given an owner for it, leaves a `whiteout` under the old name. Returns a file that lost its last name.
pub(super) fn rename(
    txn: &mut Transaction,
    guard: &Flags,
    [from, to]: [Place<'_>; 2],
    how: Rename,
    whiteout: Option<Caller>,
) -> Result<Option<Ino>> {
    let source = namespace::find(txn, from)?.ok_or(Errno::NOENT)?;
    let target = namespace::find(txn, to)?;
    guard.forbid(txn, to.0, flags::against(target.is_none()))?;
    for ino in [from.0, source.ino]
        .into_iter()
        .chain(target.map(|it| it.ino))
    {
        guard.forbid(txn, ino, PROTECTED)?;
    }
    let mut orphan = None;
    match (how, target) {
        (Rename::NoReplace, Some(_)) => return Err(Errno::EXIST.into()),
        (Rename::Exchange, None) => return Err(Errno::NOENT.into()),
        (_, Some(target)) if target.ino == source.ino => return Ok(None),
        (Rename::Exchange, Some(target)) => namespace::detach(txn, to, target)?,
        (Rename::Replace, Some(target)) => {
            let is_directory = inodes::get(txn, source.ino)?.directory.is_some();
            orphan = namespace::remove(txn, to, target, is_directory)?;
        }
        (_, None) => {}
    }
    namespace::detach(txn, from, source)?;
    let cookie = (target.map(|it| it.cookie)).or((from.0 == to.0).then_some(source.cookie));
    put(txn, source.ino, to, cookie)?;
    if let (Rename::Exchange, Some(target)) = (how, target) {
        put(txn, target.ino, from, Some(source.cookie))?;
    }
    if let Some(owner) = whiteout {
        // What overlayfs reads as "deleted": the character device 0:0.
        let node = Node {
            mode: libc::S_IFCHR,
            ..Node::default()
        };
        namespace::make(txn, owner, from.0, Some(from.1), node)?;
    }
    Ok(orphan)
}
