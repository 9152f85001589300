//! Reading, writing, `fallocate` and `lseek`.

use std::ops::Range;

use bytes::Bytes;
use rustix::io::Errno;

use super::attributes::{drop_privileges, require_regular};
use super::{Caller, Fs};
use crate::error::{Error, Result};
use crate::ids::Ino;
use crate::meta::tables::{Inode, Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seek {
    Data,
    Hole,
}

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
        self.changing(|pool| {
            pool.write(ino, offset, data, |_, inode| {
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
            if !(how.zero && how.keep_size) {
                pool.view(|state| {
                    let lacking =
                        (range.end - range.start).saturating_sub(state.inode(ino)?.allocated);
                    if lacking > state.used_and_available()?.1 {
                        Err(Error::NoSpace)
                    } else {
                        Ok(())
                    }
                })?;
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

    pub fn seek(&self, ino: Ino, offset: u64, target: Seek) -> Result<u64> {
        if offset >= self.getattr(ino)?.inode.size {
            return Err(Errno::NXIO.into());
        }
        match target {
            Seek::Data => self.pool.seek_data(ino, offset)?.ok_or(Errno::NXIO.into()),
            Seek::Hole => self.pool.seek_hole(ino, offset),
        }
    }
}
