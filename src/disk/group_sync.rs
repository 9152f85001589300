//! Making a disk's new block files durable together.
//!
//! On a hard disk, each commit of the filesystem's journal costs as much as writing 4 MB. So
//! whoever syncs one file syncs all that have been written, and their directories once.

use std::collections::BTreeSet;
use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::dir::Dir;
use crate::format::{block, files};
use crate::ids::StripeId;

#[derive(Default)]
pub struct GroupSync {
    /// Rises when the disk's descriptors are abandoned. A later sync would not see what was lost.
    tenure: AtomicU64,
    written: Mutex<Vec<Arc<NewFile>>>,
    /// Held for a sync. Only the disk's own workers take it.
    turn: Mutex<()>,
}

/// A block file that is not durable yet.
pub struct NewFile {
    stripe: StripeId,
    /// It may differ from the block's, until it is synced.
    name: String,
    tenure: u64,
    outcome: OnceLock<io::Result<()>>,
}

fn copy(result: &io::Result<()>) -> io::Result<()> {
    let copy = |error: &io::Error| match error.raw_os_error() {
        Some(errno) => io::Error::from_raw_os_error(errno),
        None => io::Error::new(error.kind(), error.to_string()),
    };
    result.as_ref().map_err(copy).copied()
}

impl NewFile {
    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn replaces_another(&self) -> bool {
        self.name.ends_with(block::DRAFT)
    }
}

impl GroupSync {
    /// Call before the first write to the file `name`, which is to become the block of `stripe`.
    pub fn begin(&self, stripe: StripeId, name: String) -> Arc<NewFile> {
        let (tenure, outcome) = (self.tenure.load(SeqCst), OnceLock::new());
        Arc::new(NewFile {
            stripe,
            name,
            tenure,
            outcome,
        })
    }

    /// Has the next sync take a file that is complete.
    pub fn add(&self, file: Arc<NewFile>) {
        self.written.lock().push(file);
    }

    pub(super) fn abandon(&self) {
        self.tenure.fetch_add(1, SeqCst);
    }

    /// Makes `file` durable, which has been added. False if the disk has been away since its first write.
    pub fn sync(&self, dir: &Dir<'_>, file: &NewFile) -> io::Result<bool> {
        let _turn = dir.wait_for(|patience| self.turn.try_lock_for(patience))?;
        if file.outcome.get().is_none() {
            self.sync_all(dir);
        }
        file.outcome
            .get()
            .map_or(Ok(false), |it| copy(it).map(|()| true))
    }

    fn sync_all(&self, dir: &Dir<'_>) {
        let mut group = std::mem::take(&mut *self.written.lock());
        let is_current = |file: &NewFile| file.tenure == self.tenure.load(SeqCst);
        let mut for_each = |step: &dyn Fn(&NewFile) -> io::Result<()>| {
            group.retain(|file| {
                let failed = |error| {
                    // Gives the space back now. If this fails too, a sweep does it.
                    let _ = dir.remove(&file.name);
                    file.outcome.set(Err(error))
                };
                is_current(file) && step(file).map_err(failed).is_ok() && is_current(file)
            });
        };
        for_each(&|file| dir.sync(&file.name));
        for_each(&|file| match file.replaces_another() {
            true => dir.rename(&file.name, &block::file(file.stripe)),
            false => Ok(()),
        });
        let directories = BTreeSet::from_iter(group.iter().map(|it| block::directory(it.stripe)));
        // Whoever made a directory may not have synced its name yet.
        let top = directories.first().map(|_| files::BLOCKS);
        let mut names = directories.iter().map(String::as_str).chain(top);
        let named = names.try_for_each(|directory| dir.sync_dir(directory));
        for file in group.iter().filter(|file| is_current(file)) {
            _ = file.outcome.set(copy(&named));
        }
    }
}
