//! What a job sees of a disk: the pool's own subdirectory on it.

use std::io::{self, ErrorKind};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::RwLock;

use super::{DiskIo, Space};
use crate::buf::{Buf, PAGE};
use crate::wire::{self, FrameError, Magic};

/// A file of set-aside space, given up when accepted writes meet a full disk.
pub const RESERVE: &str = "reserve";

/// The least that metadata takes from the reserve at a time.
const METADATA_DRAW: usize = 64 << 10;
/// How often a job that waits for another looks for a stall.
const PATIENCE: Duration = Duration::from_millis(100);

pub struct Dir<'a> {
    pub(super) io: &'a dyn DiskIo,
    pub(super) root: &'a str,
    /// Shared by writes that may draw on the reserve. Held alone to change the reserve, or
    /// one write would use up what another has just released.
    pub(super) room: &'a RwLock<()>,
    /// Called before each call to the disk. Fails once the disk counts as hung.
    pub(super) heartbeat: &'a dyn Fn() -> io::Result<()>,
}

impl Dir<'_> {
    /// The subdirectory `root` of the backing directory.
    pub fn within<'b>(&'b self, root: &'b str) -> Dir<'b> {
        Dir { root, ..*self }
    }

    fn name(&self, name: &str) -> io::Result<String> {
        (self.heartbeat)()?;
        let between = if self.root.is_empty() || name.is_empty() {
            ""
        } else {
            "/"
        };
        Ok([self.root, between, name].concat())
    }

    pub fn space(&self) -> io::Result<Space> {
        (self.heartbeat)()?;
        self.io.space()
    }

    pub fn list(&self, dir: &str) -> io::Result<Vec<String>> {
        self.io.list(&self.name(dir)?)
    }

    /// Makes `dir` unless it exists.
    pub fn make_dir(&self, dir: &str) -> io::Result<()> {
        ignoring(ErrorKind::AlreadyExists, self.io.make_dir(&self.name(dir)?))
    }

    pub fn remove_dir(&self, dir: &str) -> io::Result<()> {
        self.io.remove_dir(&self.name(dir)?)
    }

    pub fn sync_dir(&self, dir: &str) -> io::Result<()> {
        self.io.sync_dir(&self.name(dir)?)
    }

    pub fn size(&self, file: &str) -> io::Result<u64> {
        self.io.size(&self.name(file)?)
    }

    /// `None` only if the file is known not to exist.
    pub fn size_if_any(&self, file: &str) -> io::Result<Option<u64>> {
        match self.size(file) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            result => result.map(Some),
        }
    }

    /// Reads up to `len` bytes from the page-aligned `offset`.
    pub fn read(&self, file: &str, offset: u64, len: usize) -> io::Result<Bytes> {
        let mut buf = Buf::new(len.next_multiple_of(PAGE));
        let count = self.io.read(&self.name(file)?, offset, &mut buf)?;
        Ok(buf.freeze().slice(..count.min(len)))
    }

    /// Reads the frame at `offset`, if its payload is at most `limit` bytes long.
    /// Returns the payload and its hash.
    pub fn read_frame(
        &self,
        file: &str,
        offset: u64,
        magic: Magic,
        limit: usize,
    ) -> io::Result<Result<(Bytes, u64), FrameError>> {
        let mut bytes = self.read(file, offset, PAGE)?;
        let len = match wire::header(magic, &bytes) {
            Ok(header) if header.payload_len <= limit => wire::HEADER_LEN + header.payload_len,
            Ok(_) => return Ok(Err(FrameError::Damaged)),
            Err(error) => return Ok(Err(error)),
        };
        if len > PAGE && offset + len as u64 <= self.size(file)? {
            bytes = self.read(file, offset, len)?;
        }
        Ok(wire::unframe(magic, &bytes).map(|(payload, hash)| (bytes.slice_ref(payload), hash)))
    }

    pub fn peek(&self, file: &str) -> io::Result<Vec<u8>> {
        self.io.peek(&self.name(file)?)
    }

    pub fn write(&self, file: &str, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        self.io.write(&self.name(file)?, offset, parts)
    }

    /// Writes metadata, drawing on the reserve if the disk is full.
    pub fn write_metadata(&self, file: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let len = bytes.len().max(METADATA_DRAW) as u64;
        self.with_reserve(len, 0, || self.write(file, offset, &[bytes]))
    }

    /// Runs `write`, which needs about `len` bytes. While the disk is full, gives
    /// up that much of the reserve, down to `keep`, and tries again. More would
    /// only go to whichever program is filling the disk.
    pub fn with_reserve(
        &self,
        len: u64,
        keep: u64,
        write: impl Fn() -> io::Result<()>,
    ) -> io::Result<()> {
        let is_full = |result: &io::Result<()>| result.as_ref().is_err_and(Dir::is_full);
        let shared = self.wait_for(|| self.room.try_read_for(PATIENCE))?;
        let first = write();
        drop(shared);
        if !is_full(&first) {
            return first;
        }
        let _alone = self.wait_for(|| self.room.try_write_for(PATIENCE))?;
        loop {
            let result = write();
            if !is_full(&result) {
                return result;
            }
            let size = self.size(RESERVE).unwrap_or(0);
            // If that much is free, it is not bytes that the disk lacks.
            let space = self.space()?;
            if size <= keep || (space.free_inodes == 0 && space.free_bytes > 2 * len) {
                return result;
            }
            self.allocate(RESERVE, size.saturating_sub(len).max(keep))?;
            self.sync(RESERVE)?;
        }
    }

    /// Brings the reserve to `len` bytes, if that leaves half as much free.
    pub fn refill_reserve(&self, len: u64) -> io::Result<()> {
        if self.size(RESERVE).is_ok_and(|size| size == len) {
            return Ok(());
        }
        let _alone = self.wait_for(|| self.room.try_write_for(PATIENCE))?;
        let size = self.size(RESERVE).unwrap_or(0);
        if self.space()?.free_bytes < len.saturating_sub(size) + len / 2 {
            return Ok(());
        }
        match self.allocate(RESERVE, len) {
            Err(error) if Dir::is_full(&error) => Ok(()),
            result => result.and_then(|()| self.sync(RESERVE)),
        }
    }

    /// Tries for a lock until it is had, or its holder counts as hung.
    fn wait_for<G>(&self, try_lock: impl Fn() -> Option<G>) -> io::Result<G> {
        loop {
            (self.heartbeat)()?;
            if let Some(guard) = try_lock() {
                return Ok(guard);
            }
        }
    }

    pub fn allocate(&self, file: &str, len: u64) -> io::Result<()> {
        self.io.allocate(&self.name(file)?, len)
    }

    pub fn sync(&self, file: &str) -> io::Result<()> {
        self.io.sync(&self.name(file)?)
    }

    pub fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.io.rename(&self.name(from)?, &self.name(to)?)
    }

    /// Removes `file` if it exists.
    pub fn remove(&self, file: &str) -> io::Result<()> {
        ignoring(ErrorKind::NotFound, self.io.remove(&self.name(file)?))
    }

    /// Removes `dir` and what it holds, to the depth that a pool uses.
    pub fn remove_tree(&self, dir: &str) -> io::Result<()> {
        for entry in self.list(dir)? {
            let entry = if dir.is_empty() {
                entry
            } else {
                format!("{dir}/{entry}")
            };
            match self.remove(&entry) {
                Err(_) if entry.matches('/').count() < 3 => self.remove_tree(&entry)?,
                result => result?,
            }
        }
        self.remove_dir(dir)
    }

    pub fn release(&self, abandon: bool) {
        self.io.release(abandon);
    }

    pub fn is_full(error: &io::Error) -> bool {
        matches!(
            error.kind(),
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded
        )
    }
}

fn ignoring(kind: ErrorKind, result: io::Result<()>) -> io::Result<()> {
    result.or_else(|error| {
        if error.kind() == kind {
            Ok(())
        } else {
            Err(error)
        }
    })
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::sync::Arc;
    use std::sync::atomic::AtomicU64;
    use std::sync::atomic::Ordering::SeqCst;

    use super::*;
    use crate::disk::{Batch, Drive, LocalDir};
    use crate::pool::Options;

    #[test]
    fn writes_that_meet_a_full_disk_together_draw_on_the_reserve_in_turn() {
        const LEN: u64 = PAGE as u64;
        let scratch = tempfile::tempdir().unwrap();
        let io = Arc::new(LocalDir::new(scratch.path().to_owned()));
        let drive = Drive::new(io, Options::default().scheduling);
        let made = drive.run("".into(), |dir| dir.allocate(RESERVE, 3 * LEN));
        made.unwrap();
        let (mut batch, writing) = (Batch::default(), Arc::new(AtomicU64::new(0)));
        for _ in 0..3 {
            let writing = writing.clone();
            batch.submit((), Some(drive.clone()), "".into(), move |dir| {
                let (attempts, rivals) = (Cell::new(0), Cell::new(0));
                let result = dir.with_reserve(LEN, 0, || {
                    rivals.set(writing.fetch_add(1, SeqCst));
                    std::thread::sleep(Duration::from_millis(30));
                    rivals.set(rivals.get() + writing.fetch_sub(1, SeqCst) - 1);
                    match attempts.replace(attempts.get() + 1) {
                        ..2 => Err(ErrorKind::StorageFull.into()),
                        _ => Ok(()),
                    }
                });
                result.map(|()| rivals.get())
            });
        }
        batch.for_each(|((), rivals)| assert_eq!(rivals.unwrap(), 0));
        let left = drive.run("".into(), |dir| dir.size(RESERVE));
        assert_eq!(left.unwrap(), 0);
    }
}
