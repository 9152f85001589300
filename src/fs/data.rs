//! Reading, writing and `fallocate`.

use std::ops::Range;

use bytes::Bytes;

use super::attributes::{drop_privileges, require_regular};
use super::caller::Caller;
use super::{Fs, flags};
use crate::error::{Error, Result};
use crate::format::rows::{Inode, Time};
use crate::ids::Ino;
use crate::pool::State;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Allocate {
    /// Make the range read as zeros.
    pub zero: bool,
    pub keep_size: bool,
}

fn modify(inode: &mut Inode) -> Result<()> {
    require_regular(inode)?;
    inode.mtime = Time::now();
    inode.ctime = inode.mtime;
    Ok(())
}

impl Fs {
    pub fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Bytes> {
        self.pool.touch(false);
        self.pool.read(ino, offset, len)
    }

    /// A write by an `unprivileged` caller clears setuid and setgid.
    pub fn write(
        &self,
        ino: Ino,
        offset: u64,
        data: &[u8],
        unprivileged: Option<Caller>,
    ) -> Result<()> {
        self.changing_lazily(|pool| {
            pool.write(ino, offset, data, |state, inode| {
                self.forbid(state, ino, flags::against(offset >= inode.size))?;
                unprivileged
                    .into_iter()
                    .for_each(|caller| drop_privileges(inode, caller));
                modify(inode)
            })
        })
    }

    /// Every write goes to a new place, so nothing can be set aside for a range.
    /// A range that could not be filled now is still refused.
    pub fn allocate(&self, ino: Ino, range: Range<u64>, how: Allocate) -> Result<()> {
        self.changing(|pool| {
            pool.view(|state| self.forbid(state, ino, flags::against(!how.zero)))?;
            if !(how.zero && how.keep_size) {
                let available = pool.view(State::used_and_available)?.1;
                if self.lacks_more_than(ino, range.clone(), available)? {
                    return Err(Error::NoSpace);
                }
            }
            if how.zero {
                pool.punch(ino, range.clone(), |_, inode| modify(inode))?;
            }
            if !how.keep_size {
                pool.resize(ino, |_, inode| {
                    modify(inode).map(|()| inode.size = inode.size.max(range.end))
                })?;
            }
            Ok(())
        })
    }
}
