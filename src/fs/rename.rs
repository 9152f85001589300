//! `renameat2`.
//!
//! A name that stays in its directory keeps its cookie, and so does a file that
//! is renamed within one. So a listing in progress meets each file once.

use rustix::io::Errno;

use super::caller::Caller;
use super::flags::{self, PROTECTED};
use super::names::{attach, detach, directory, edit, find, remove, white_out};
use super::{Attr, Fs};
use crate::error::{Error, Result};
use crate::format::rows::ROOT;
use crate::ids::Ino;
use crate::pool::State;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rename {
    Replace,
    NoReplace,
    Exchange,
}

/// Refuses to move `ino` into itself.
fn check_outside(state: &State, ino: Ino, mut dir: Ino) -> Result<()> {
    let mut seen = std::collections::HashSet::new();
    while seen.insert(dir) {
        if dir == ino {
            return Err(Errno::INVAL.into());
        } else if dir == ROOT {
            return Ok(());
        }
        dir = directory(state, dir)?.1.parent;
    }
    Err(Error::Corrupt(format!(
        "directory {dir} is its own ancestor"
    )))
}

fn place(state: &mut State, ino: Ino, dir: Ino, name: &[u8], cookie: Option<u64>) -> Result<()> {
    if state.inode(ino)?.directory.is_some() {
        check_outside(state, ino, dir)?;
    }
    let inode = edit(state, ino, |inode| {
        inode
            .directory
            .iter_mut()
            .for_each(|place| place.parent = dir)
    })?;
    attach(state, dir, name, Attr { ino, inode }, cookie)
}

impl Fs {
    /// Given an owner for it, leaves a `whiteout` under the old name.
    pub fn rename(
        &self,
        (from_dir, from): (Ino, &[u8]),
        (to_dir, to): (Ino, &[u8]),
        how: Rename,
        whiteout: Option<Caller>,
    ) -> Result<()> {
        self.removing(|state| {
            let source = find(state, from_dir, from)?.ok_or(Errno::NOENT)?;
            let target = find(state, to_dir, to)?;
            self.forbid(state, to_dir, flags::against(target.is_none()))?;
            let moved = [from_dir, source.ino].into_iter();
            for ino in moved.chain(target.map(|target| target.ino)) {
                self.forbid(state, ino, PROTECTED)?;
            }
            let mut orphan = None;
            match (how, target) {
                (Rename::NoReplace, Some(_)) => return Err(Errno::EXIST.into()),
                (Rename::Exchange, None) => return Err(Errno::NOENT.into()),
                (_, Some(target)) if target.ino == source.ino => return Ok(None),
                (Rename::Exchange, Some(target)) => detach(state, to_dir, to, target)?,
                (Rename::Replace, Some(target)) => {
                    let is_directory = state.inode(source.ino)?.directory.is_some();
                    orphan = remove(state, to_dir, to, target, is_directory)?;
                }
                (_, None) => {}
            }
            detach(state, from_dir, from, source)?;
            let cookie = target
                .map(|target| target.cookie)
                .or((from_dir == to_dir).then_some(source.cookie));
            place(state, source.ino, to_dir, to, cookie)?;
            if let (Rename::Exchange, Some(target)) = (how, target) {
                place(state, target.ino, from_dir, from, Some(source.cookie))?;
            }
            if let Some(owner) = whiteout {
                white_out(state, owner, from_dir, from)?;
            }
            Ok(orphan)
        })
    }
}
