//! A shared lock on a directory, with a file in it open for reading.
//!
//! Every write needs one, and opening the two would be a tenth of a small `fsync`. So the last
//! pair stays open, unlocked, and serves again while the file's name still leads to it.

use std::fs::{File, Metadata};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;

use parking_lot::Mutex;
use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;

pub struct Pair {
    dir: OwnedFd,
    file: File,
    inode: (u64, u64),
}

#[derive(Default)]
pub struct Guards {
    idle: Mutex<Option<Pair>>,
}

/// Unlocks when it is dropped.
pub struct Guard<'a> {
    guards: &'a Guards,
    pair: Option<Pair>,
}

impl Pair {
    pub fn new(dir: OwnedFd, file: File) -> io::Result<Pair> {
        let inode = file.metadata().map(|it| (it.dev(), it.ino()))?;
        Ok(Pair { dir, file, inode })
    }
}

impl Guards {
    /// Locks the idle pair if its file is the one `named`, or else a `fresh` one.
    /// `None` if another process has the directory to itself.
    pub fn try_lock(
        &self,
        named: Metadata,
        fresh: impl FnOnce() -> io::Result<Pair>,
    ) -> io::Result<Option<Guard<'_>>> {
        let idle = self.idle.lock().take();
        let pair = idle.filter(|it| it.inode == (named.dev(), named.ino()));
        let pair = pair.map_or_else(fresh, Ok)?;
        // Where there are no locks, the labels alone keep daemons apart.
        let is_taken =
            flock(&pair.dir, FlockOperation::NonBlockingLockShared) == Err(Errno::WOULDBLOCK);
        let (guards, pair) = (self, Some(pair));
        Ok((!is_taken).then_some(Guard { guards, pair }))
    }

    pub fn close(&self) {
        // Closing can block, so not under the lock.
        let _pair = self.idle.lock().take();
    }
}

impl Guard<'_> {
    pub fn file(&self) -> &File {
        &self.pair.as_ref().expect("it is there until the drop").file
    }
}

impl Drop for Guard<'_> {
    fn drop(&mut self) {
        let unlocked =
            (self.pair.take()).filter(|it| flock(&it.dir, FlockOperation::Unlock).is_ok());
        let _other = std::mem::replace(&mut *self.guards.idle.lock(), unlocked);
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::super::io::DiskIo;
    use super::super::local::LocalDir;

    #[test]
    fn a_watch_locks_while_it_lives_and_follows_a_directory_that_was_swapped() {
        let scratch = tempfile::tempdir().unwrap();
        let (ours, rival) = (
            LocalDir::new(scratch.path().into()),
            LocalDir::new(scratch.path().into()),
        );
        ours.space().unwrap();
        for name in ["old", "new"] {
            fs::create_dir(scratch.path().join("member")).unwrap();
            fs::write(scratch.path().join("member/label"), name).unwrap();
            for _ in 0..2 {
                let watch = || ours.try_watch("member", "member/label".into()).unwrap();
                let label = watch().unwrap();
                assert_eq!(label().unwrap(), name.as_bytes());
                assert!(rival.try_lock("member", true).unwrap().is_none());
                drop(label);
                let alone = rival.try_lock("member", true).unwrap();
                assert!(alone.is_some() && watch().is_none());
                drop(alone);
                assert!(watch().is_some());
            }
            fs::rename(scratch.path().join("member"), scratch.path().join(name)).unwrap();
        }
    }
}
