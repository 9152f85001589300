//! The cases in which the kernel does not keep its page cache and us in step.
//!
//! - It asks where a file's holes are, or whether it has any blocks, without first
//!   sending what was written through a mapping. `cp` and `tar` would skip those bytes.
//! - It does not send them before a file becomes immutable either.
//! - It keeps the bytes of a write that we refuse, and shows them to readers.
//! - It keeps the listing of a directory that moves, with the old `..` in it.
//! - A rollback and a received stream change files behind its back.
//!
//! All are settled by evicting pages. A dirty page comes to us as a write first,
//! so a thread that serves requests must not be the one that waits for it.

use std::ffi::OsStr;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use fuser::{INodeNo, Notifier};
use parking_lot::RwLock;
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::fs::IFlags;
use rustix::io::Errno;

use crate::error::{Error, Result};
use crate::fs::{Attr, Fs, PROTECTED, Seek};
use crate::ids::Ino;
use crate::snapshots::commands::Stale;

const WHOLE: Range<u64> = 0..i64::MAX as u64;

pub struct Caches {
    fs: Arc<Fs>,
    notifier: RwLock<Option<Notifier>>,
}

/// Dropping it waits for evictions to end. The process cannot exit during one.
pub struct Connection {
    caches: Arc<Caches>,
    device: OwnedFd,
}

impl Connection {
    pub fn evict(&self, stale: Stale<'_>) {
        let notify = |send: &dyn Fn(&Notifier) -> std::io::Result<()>| {
            _ = self.caches.notifier.read().as_ref().map(send)
        };
        match stale {
            Stale::File(ino) => self.caches.evict(ino, WHOLE),
            Stale::Name(dir, name) => {
                notify(&|it| it.inval_entry(INodeNo(dir), OsStr::from_bytes(name)))
            }
            // Older kernels cannot.
            Stale::AllNames => notify(&Notifier::inc_epoch),
        }
    }

    /// Whether the last mount has gone. Requests may still be under way.
    pub fn has_ended(&self) -> bool {
        let device = PollFd::new(&self.device, PollFlags::empty());
        rustix::event::poll(&mut [device], Some(&Timespec::default())) == Ok(1)
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.caches.notifier.write().take();
    }
}

impl Caches {
    pub fn new(fs: Arc<Fs>) -> Arc<Caches> {
        Arc::new(Caches {
            fs,
            notifier: RwLock::new(None),
        })
    }

    pub fn connect(self: Arc<Self>, notifier: Notifier, device: OwnedFd) -> Connection {
        *self.notifier.write() = Some(notifier);
        Connection {
            caches: self,
            device,
        }
    }

    pub fn evict(&self, ino: Ino, range: Range<u64>) {
        if let Some(notifier) = &*self.notifier.read() {
            // It fails only if the kernel has no such file, and so no pages of it.
            _ = notifier.inval_inode(
                INodeNo(ino),
                range.start as i64,
                (range.end - range.start) as i64,
            );
        }
    }

    /// Call when `name` has come to `dir` from another directory.
    pub fn moved(&self, dir: Ino, name: &[u8]) {
        if let Ok(Some(ino)) = self.fs.subdirectory(dir, name) {
            self.evict(ino, WHOLE);
        }
    }

    /// [`Fs::getattr`], once the file is known to have no dirty page.
    pub fn fresh_attr(&self, ino: Ino) -> Result<Attr> {
        self.evict(ino, WHOLE);
        self.fs.getattr(ino)
    }

    /// Call before a file gets `flags`, so that the writes which they would refuse come first.
    pub fn before_flags(&self, ino: Ino, flags: IFlags) {
        if flags.intersects(PROTECTED) {
            self.evict(ino, WHOLE);
        }
    }

    pub fn evict_attributes(&self, ino: Ino) {
        if let Some(notifier) = &*self.notifier.read() {
            _ = notifier.inval_inode(INodeNo(ino), -1, 0);
        }
    }

    /// [`Fs::seek`], once the hole that decides the answer is known to hide no dirty page.
    pub fn seek(&self, ino: Ino, mut offset: u64, target: Seek) -> Result<u64> {
        let size = self.fs.getattr(ino)?.inode.size;
        loop {
            let start = match target {
                Seek::Data => offset,
                Seek::Hole => self.fs.seek(ino, offset, target)?,
            };
            let end = match self.fs.seek(ino, start, Seek::Data) {
                Err(Error::Posix(Errno::NXIO)) => size,
                end => end?,
            };
            if start < end {
                self.evict(ino, start..end);
            } else if target == Seek::Hole {
                return Ok(start);
            }
            offset = self.fs.seek(ino, start, target)?;
            if target == Seek::Data || offset == start || offset >= size {
                return Ok(offset);
            }
        }
    }
}
