//! What a job sees of a disk: the pool's own subdirectory on it.

use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::RwLock;

use super::io::{DirLock, DiskIo, FileOwner, FsStats, Watch};
use crate::buf::{Buf, PAGE};
use crate::format::label;
use crate::format::rows::Drive;
use crate::ids::{DiskId, PoolId};
use crate::meter::Meters;

pub struct Dir<'a> {
    pub(super) io: &'a dyn DiskIo,
    pub(super) root: &'a str,
    pub(super) meters: &'a Meters,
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

    /// Tries for a lock until it is had, or its holder counts as hung.
    pub fn wait_for<G>(&self, try_lock_for: impl Fn(Duration) -> Option<G>) -> io::Result<G> {
        loop {
            (self.heartbeat)()?;
            if let Some(guard) = try_lock_for(Duration::from_millis(100)) {
                return Ok(guard);
            }
        }
    }

    pub fn space(&self) -> io::Result<FsStats> {
        (self.heartbeat)()?;
        self.io.space()
    }

    pub(super) fn drive(&self, space: FsStats) -> Option<Drive> {
        self.io.drive(space.identity)
    }

    pub fn list(&self, dir: &str) -> io::Result<Vec<String>> {
        self.io.list(&self.name(dir)?)
    }

    /// The members that a backing directory holds, of any pool.
    pub fn members(&self) -> io::Result<Vec<(PoolId, DiskId)>> {
        let names = self.list("")?.into_iter();
        let mut found: Vec<_> = names.filter_map(|it| label::parse_root_name(&it)).collect();
        found.sort_unstable();
        Ok(found)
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
        let began = Instant::now();
        let count = self.io.read(&self.name(file)?, offset, &mut buf)?;
        self.meters.read.count(began, count);
        Ok(buf.freeze().slice(..count.min(len)))
    }

    pub fn peek(&self, file: &str) -> io::Result<Vec<u8>> {
        self.io.peek(&self.name(file)?)
    }

    pub(super) fn try_watch(&self, file: &str) -> io::Result<Option<Watch<'_>>> {
        self.io.try_watch(self.root, self.name(file)?)
    }

    pub fn is_forgotten(&self, name: &str) -> bool {
        self.name(name).is_ok_and(|it| self.io.is_forgotten(&it))
    }

    pub(super) fn stamp(&self, file: &str) -> Option<u64> {
        self.io.stamp(&self.name(file).ok()?)
    }

    pub fn probe(&self, file: &str) -> io::Result<()> {
        self.io.probe(&self.name(file)?)
    }

    pub(super) fn try_lock(&self, dir: &str, exclusive: bool) -> io::Result<Option<DirLock>> {
        self.io.try_lock(&self.name(dir)?, exclusive)
    }

    pub fn owner(&self) -> io::Result<Option<FileOwner>> {
        self.io.owner(&self.name("")?)
    }

    pub fn set_owner(&self, owner: FileOwner) -> io::Result<()> {
        self.name("").map(|dir| self.io.set_owner(&dir, owner))
    }

    pub fn write(&self, file: &str, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        let (began, len) = (Instant::now(), parts.iter().map(|part| part.len()).sum());
        self.io.write(&self.name(file)?, offset, parts)?;
        self.meters.write.count(began, len);
        Ok(())
    }

    pub fn allocate(&self, file: &str, len: u64) -> io::Result<bool> {
        self.io.allocate(&self.name(file)?, len)
    }

    pub fn sync(&self, file: &str) -> io::Result<()> {
        let began = Instant::now();
        self.io.sync(&self.name(file)?)?;
        self.meters.sync.count(began, 0);
        Ok(())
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

    /// The same, but not on a stalled disk. A job then runs in its caller, where closing could hang.
    pub fn close(&self, abandon: bool) {
        if (self.heartbeat)().is_ok() {
            self.release(abandon);
        }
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
