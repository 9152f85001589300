//! The open files of one directory, within its share of what the process may open.

use std::collections::HashMap;
use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use lru::LruCache;
use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};

const MOST_CACHED: u64 = 64;
/// Descriptors that the process needs apart from its disks.
const SET_ASIDE: u64 = 64;
/// What the workers of one directory have open while they are busy.
const IN_USE: u64 = 8;

static DIRECTORIES: AtomicU64 = AtomicU64::new(0);

/// Closing can block on a network, so descriptors are dropped outside the lock.
pub struct Descriptors(Mutex<Open>);

struct Open {
    /// With whether each is open for writing.
    clean: LruCache<String, (Arc<File>, bool)>,
    /// Held until synced: a write error is reported only to a descriptor that was open.
    dirty: HashMap<String, Arc<File>>,
}

/// How many files each of so many `directories` keeps open.
fn share(limit: u64, directories: u64) -> usize {
    let each = limit.saturating_sub(SET_ASIDE) / directories.max(1);
    each.saturating_sub(IN_USE).min(MOST_CACHED) as usize
}

impl Descriptors {
    pub fn new() -> Descriptors {
        DIRECTORIES.fetch_add(1, Relaxed);
        Descriptors(Mutex::new(Open {
            clean: LruCache::unbounded(),
            dirty: HashMap::new(),
        }))
    }

    pub fn get(&self, file: &str, write: bool) -> Option<Arc<File>> {
        let mut open = self.0.lock();
        open.dirty.get(file).cloned().or_else(|| {
            let (fd, writable) = open.clean.get(file)?;
            (*writable || !write).then(|| fd.clone())
        })
    }

    pub fn cache(&self, file: &str, fd: Arc<File>, writable: bool) {
        let mut open = self.0.lock();
        let mut closed = Vec::from_iter(open.clean.push(file.to_owned(), (fd, writable)));
        // A file that takes its own place adds none.
        let most = match closed.is_empty() {
            true => share(
                getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX),
                DIRECTORIES.load(Relaxed),
            ),
            false => usize::MAX,
        };
        while open.clean.len() > most {
            closed.extend(open.clean.pop_lru());
        }
        drop(open);
    }

    pub fn set_dirty(&self, file: &str, fd: Arc<File>) {
        let _old = self.0.lock().dirty.insert(file.to_owned(), fd);
    }

    pub fn set_synced(&self, file: &str) {
        let synced = self.0.lock().dirty.remove(file);
        synced.into_iter().for_each(|fd| self.cache(file, fd, true));
    }

    /// Closes `file`. If it has unsynced writes, only with `abandon`.
    pub fn close(&self, file: &str, abandon: bool) {
        let mut open = self.0.lock();
        let _clean = open.clean.pop(file);
        let _dirty = abandon.then(|| open.dirty.remove(file));
        drop(open);
    }

    pub fn close_all(&self, abandon: bool) {
        let mut open = self.0.lock();
        let _clean = std::mem::replace(&mut open.clean, LruCache::unbounded());
        let _dirty = abandon.then(|| std::mem::take(&mut open.dirty));
        drop(open);
    }
}

impl Drop for Descriptors {
    fn drop(&mut self) {
        DIRECTORIES.fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_disks_share_the_limit() {
        for (limit, directories, each) in [(1024, 6, 64), (1024, 24, 32), (128, 24, 0)] {
            assert_eq!(share(limit, directories), each);
        }
    }
}
