//! A mount's hold on the disks, which their labels record.
//!
//! A daemon changes metadata or a block file only under a shared lock on the
//! member's directory, and after it has found its own epoch in the label. A new
//! mount locks the directories for itself alone, reads them, and writes its labels.
//! So on one host nothing is written behind a mount's back, from any container.
//!
//! No lock is kept between writes, since it would keep the disk from being
//! unmounted. A new mount finds an idle daemon by *knocking*: it locks the
//! directory of blocks, and the daemon answers by locking the member's.

use std::io;
use std::thread::sleep;
use std::time::Duration;

use parking_lot::Mutex;

use super::dir::Dir;
use super::io::DirLock;
use crate::format::files;
use crate::format::label::Label;
use crate::format::wire::FrameError;
use crate::ids::Epoch;
use crate::reasons::ReadOnly;

const DOOR: &str = files::BLOCKS;
const POLL: Duration = Duration::from_millis(10);
/// In polls: how long a write waits for a rival to read the disk.
const WRITER_WAITS: u32 = 3000;
/// How long a mount waits for a rival's write to end.
const MOUNT_WAITS: u32 = 300;
/// How long a knock lasts. A daemon listens once a second.
const KNOCK_LASTS: u32 = 500;
const ANSWER_LASTS: u32 = 30;

pub struct Claim {
    epoch: Epoch,
    lost: Mutex<Option<ReadOnly>>,
}

/// Makes `attempt` once for each of `polls`, until it gives something.
fn poll<T>(
    polls: impl Iterator,
    attempt: impl Fn() -> io::Result<Option<T>>,
) -> io::Result<Option<T>> {
    for _ in polls {
        if let Some(lock) = attempt()? {
            return Ok(Some(lock));
        }
        sleep(POLL);
    }
    Ok(None)
}

impl Claim {
    pub fn new(epoch: Epoch) -> Claim {
        Claim {
            epoch,
            lost: Mutex::new(None),
        }
    }

    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    /// Keeps other daemons from writing to a disk. `None` if one is in the middle of a write,
    /// or once it `is_held` by this mount, which may have been given the disk under two names.
    pub fn exclude_others(
        dir: &Dir<'_>,
        is_held: impl Fn() -> bool,
    ) -> io::Result<Option<DirLock>> {
        let polls = (0..MOUNT_WAITS).take_while(|&poll| poll == 0 || !is_held());
        poll(polls, || dir.try_lock("", true))
    }

    /// Whether a daemon shows that it has the disk.
    pub fn knock(dir: &Dir<'_>) -> io::Result<bool> {
        let _knock = poll(0..MOUNT_WAITS, || dir.try_lock(DOOR, true))?;
        for _ in 0..KNOCK_LASTS {
            if dir.try_lock("", true)?.is_none() {
                return Ok(true);
            }
            sleep(POLL);
        }
        Ok(false)
    }

    /// Answers a knock, if there is one. Knocking brings the door into the cache.
    pub fn answer(&self, dir: &Dir<'_>) -> io::Result<()> {
        if !dir.is_forgotten(DOOR) && dir.try_lock(DOOR, false)?.is_none() {
            self.holding(dir, || {
                sleep(ANSWER_LASTS * POLL);
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Why this mount must never write again, if so.
    pub fn lost(&self) -> Option<ReadOnly> {
        self.lost.lock().clone()
    }

    pub fn give_up(&self, reason: ReadOnly) {
        self.lost.lock().get_or_insert(reason);
    }

    /// Runs `write` if the disk is ours, and fails unless it still is afterwards. A mount on
    /// another host labels and then reads, so it sees what was written, or is seen.
    pub fn holding<T>(
        &self,
        dir: &Dir<'_>,
        write: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<T> {
        if let Some(reason) = self.lost() {
            return Err(io::Error::other(reason.to_string()));
        }
        let label = poll(0..WRITER_WAITS, || dir.try_watch(files::LABEL))?.ok_or_else(|| {
            io::Error::new(io::ErrorKind::TimedOut, "another process keeps it locked")
        })?;

        self.judge(&label()?)?;
        let written = write()?;
        self.judge(&label()?).map(|()| written)
    }

    /// Looks the label up by path, and fails unless the disk is still ours.
    pub fn verify(&self, dir: &Dir<'_>) -> io::Result<()> {
        self.judge(&dir.peek(files::LABEL)?)
    }

    fn judge(&self, label: &[u8]) -> io::Result<()> {
        match Label::parse(label) {
            Ok(label) if label.epoch == self.epoch => Ok(()),
            // Damage is no rival's claim. A scrub repairs it.
            Err(FrameError::Damaged) => Ok(()),
            Ok(label) if label.epoch.counter < self.epoch.counter => {
                Err(io::Error::other("the disk has gone back to an older state"))
            }
            Ok(_) | Err(FrameError::Newer { .. }) => {
                self.give_up(ReadOnly::MountedElsewhere);
                Err(io::Error::other(ReadOnly::MountedElsewhere.to_string()))
            }
        }
    }
}
