//! The two cases in which the kernel does not keep its page cache and us in step.
//!
//! - It asks where a file's holes are without first sending what was written
//!   there through a mapping. `cp` and `tar` would skip those bytes.
//! - It keeps the listing of a directory that moves, with the old `..` in it.
//!
//! Both are settled by evicting pages. A dirty page comes to us as a write first,
//! so a thread that serves requests must not be the one that waits for it.

use std::ops::Range;
use std::sync::{Arc, mpsc};

use fuser::{INodeNo, Notifier};
use parking_lot::RwLock;
use rustix::io::Errno;

use crate::error::{Error, Result};
use crate::fs::{Fs, Seek};
use crate::ids::Ino;

type Job = Box<dyn FnOnce() + Send>;

pub struct Caches {
    fs: Arc<Fs>,
    notifier: RwLock<Option<Notifier>>,
    jobs: mpsc::Sender<Job>,
}

/// Dropping it waits for evictions to end. The process cannot exit during one.
pub struct Connection(Arc<Caches>);

impl Drop for Connection {
    fn drop(&mut self) {
        self.0.notifier.write().take();
    }
}

impl Caches {
    pub fn new(fs: Arc<Fs>) -> Arc<Caches> {
        let (jobs, queue) = mpsc::channel::<Job>();
        crate::spawn("evict", move || queue.into_iter().for_each(|job| job()));
        Arc::new(Caches {
            fs,
            notifier: RwLock::new(None),
            jobs,
        })
    }

    pub fn connect(self: Arc<Self>, notifier: Notifier) -> Connection {
        *self.notifier.write() = Some(notifier);
        Connection(self)
    }

    /// Runs `job` on a thread that serves no requests.
    pub fn later(self: &Arc<Self>, job: impl FnOnce(&Caches) + Send + 'static) {
        let caches = self.clone();
        // The thread lives as long as the sender.
        _ = self.jobs.send(Box::new(move || job(&caches)));
    }

    fn evict(&self, ino: Ino, range: Range<u64>) {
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
            self.evict(ino, 0..i64::MAX as u64);
        }
    }

    /// [`Fs::seek`], once the hole that decides the answer is known to hide no
    /// dirty page. Call it from [`later`](Self::later).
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
