//! Changing the bytes of a file: writes, holes and truncation.

use std::ops::Range;

use rustix::io::Errno;

use super::Pool;
use super::space::RESERVED_STRIPES;
use super::state::State;
use crate::error::Result;
use crate::format::rows::Inode;
use crate::ids::Ino;
use crate::meta::tables::{Inodes, Orphans};

const MAX_FILE_SIZE: u64 = i64::MAX as u64;
/// Closed stripes may hold this much before writers wait.
const BACKLOG: usize = 64 << 20;
const LARGE_WRITE: usize = 64 << 10;
/// Extents that one operation removes. More would hold the lock too long.
const BATCH: usize = if cfg!(test) { 64 } else { 1024 };

impl State {
    /// `None` if a write to `range` may go ahead. Otherwise, whether it adds live bytes.
    fn lack_of_credit(&self, ino: Ino, range: Range<u64>) -> Result<Option<bool>> {
        let len = range.end - range.start;
        if self.credit.covers(len, true) {
            return Ok(None);
        }
        let grows = self.first_hole(ino, range.clone())? < range.end;
        Ok((!self.credit.covers(len, grows)).then_some(grows))
    }

    /// Removes a batch of extents from `range`. Returns whether that was all.
    fn clear(&mut self, ino: Ino, inode: &mut Inode, range: Range<u64>) -> Result<bool> {
        let (removed, done) = self.unmap(ino, range, BATCH)?;
        inode.allocated = inode.allocated.saturating_sub(removed);
        Ok(done)
    }

    /// Stores `inode`, less a batch of the extents past its size. While some are
    /// left it is `trimming` and an orphan, so that the work resumes after a crash.
    pub fn trim(&mut self, ino: Ino, mut inode: Inode) -> Result<Inode> {
        let (was_trimming, size) = (inode.trimming, inode.size);
        inode.trimming = !self.clear(ino, &mut inode, size..u64::MAX)?;
        if inode.trimming {
            self.store.put::<Orphans>(&ino, &());
        } else if was_trimming && inode.nlink > 0 {
            self.store.remove::<Orphans>(&ino);
        }
        self.store.put::<Inodes>(&ino, &inode);
        Ok(inode)
    }
}

impl Pool {
    /// Writes `data` at `offset`. `stamp` sees the inode first, and may change it or refuse.
    pub fn write(
        &self,
        ino: Ino,
        offset: u64,
        data: &[u8],
        stamp: impl FnOnce(&mut State, &mut Inode) -> Result<()>,
    ) -> Result<()> {
        let end = offset
            .checked_add(data.len() as u64)
            .filter(|&end| end <= MAX_FILE_SIZE)
            .ok_or(Errno::FBIG)?;
        if data.is_empty() {
            return Ok(());
        }
        self.limit_overlay()?;
        let _place = (data.len() >= LARGE_WRITE).then(|| self.line.lock());
        let mut state = self.lock()?;
        if state.intake.is_empty() {
            // The disks may have changed since the last write, and are looked at first.
            state.forget_credit();
        }
        loop {
            state.check_writable()?;
            let capacity = state.stripe_capacity();
            if state.intake.draining {
                self.progress.wait(&mut state);
                state.store.revive()?;
            } else if state.intake.closed_bytes() > BACKLOG.clamp(capacity, 2 * capacity)
                || (state.intake.bytes() + data.len() > RESERVED_STRIPES * capacity
                    && !state.intake.closed.is_empty())
            {
                self.await_seal(&mut state)?;
            } else if let Some(grows) = state.lack_of_credit(ino, offset..end)? {
                drop(state);
                self.find_room(data.len() as u64, grows)?;
                state = self.lock()?;
            } else if state.inode(ino)?.trimming {
                drop(state);
                self.finish_trimming(ino)?;
                state = self.lock()?;
            } else {
                break;
            }
        }
        state.credit.spend(data.len() as u64);
        let closed = state.intake.closed.len();
        let result = state.make_way(ino, offset).and_then(|()| {
            state.atomically(|state| {
                let mut inode = state.inode(ino)?;
                stamp(state, &mut inode)?;
                inode.size = inode.size.max(end);
                state.store.put::<Inodes>(&ino, &inode);
                state.accept(ino, offset, data)
            })
        });
        if state.intake.closed.len() > closed {
            self.to_seal.notify_all();
        }
        result
    }

    /// Rows an inode whose size `edit` may change too.
    pub fn resize(
        &self,
        ino: Ino,
        edit: impl FnOnce(&mut State, &mut Inode) -> Result<()>,
    ) -> Result<Inode> {
        self.finish_trimming(ino)?;
        let inode = self.change(|state| {
            state.flush_run(ino)?;
            let mut inode = state.inode(ino)?;
            let old_size = inode.size;
            edit(state, &mut inode)?;
            if inode.size > MAX_FILE_SIZE {
                return Err(Errno::FBIG.into());
            } else if inode.size < old_size {
                return state.trim(ino, inode);
            }
            state.store.put::<Inodes>(&ino, &inode);
            Ok(inode)
        })?;
        if inode.trimming {
            self.finish_trimming(ino)
        } else {
            Ok(inode)
        }
    }

    pub fn finish_trimming(&self, ino: Ino) -> Result<Inode> {
        let mut inode = self.view(|state| state.inode(ino))?;
        while inode.trimming {
            inode = self.change(|state| state.trim(ino, state.inode(ino)?))?;
        }
        Ok(inode)
    }

    /// Makes a hole of `range`. `stamp` is applied with each batch.
    pub fn punch(
        &self,
        ino: Ino,
        range: Range<u64>,
        stamp: impl Fn(&mut State, &mut Inode) -> Result<()>,
    ) -> Result<()> {
        self.finish_trimming(ino)?;
        let batch = |state: &mut State| {
            state.flush_run(ino)?;
            let mut inode = state.inode(ino)?;
            stamp(state, &mut inode)?;
            let done = state.clear(ino, &mut inode, range.clone())?;
            state.store.put::<Inodes>(&ino, &inode);
            Ok(done)
        };
        while !self.change(batch)? {}
        Ok(())
    }
}

impl State {
    /// Drops a batch of the bytes of a file that nothing can reach any more.
    /// Returns whether none is left.
    pub fn drop_content(&mut self, ino: Ino) -> Result<bool> {
        self.intake.drop_run(ino);
        let inode = self.inode(ino)?;
        Ok(inode.allocated == 0 || !self.trim(ino, Inode { size: 0, ..inode })?.trimming)
    }
}
