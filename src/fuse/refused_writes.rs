//! Telling each writer, at `close`, that the daemon has refused bytes which the kernel had cached.
//!
//! The kernel reports that only to the first call that flushes the file. If that sets its times, `mv`
//! takes the error for a trifle, sees `close` succeed, and deletes the source.

use std::num::NonZeroUsize;

use fuser::{Errno, FileHandle, INodeNo, OpenAccMode, OpenFlags};
use lru::LruCache;
use parking_lot::Mutex;

const FILES: NonZeroUsize = NonZeroUsize::new(1 << 16).unwrap();
const READER: FileHandle = FileHandle(u64::MAX);

pub struct RefusedWrites(Mutex<Log>);

struct Log {
    /// Of all refusals. A writer's handle is this count when it opened the file.
    count: u64,
    /// The number and the cause of each file's last one.
    last: LruCache<INodeNo, (u64, Errno)>,
}

impl Default for RefusedWrites {
    fn default() -> RefusedWrites {
        let last = LruCache::sparse(FILES);
        RefusedWrites(Mutex::new(Log { count: 0, last }))
    }
}

impl RefusedWrites {
    pub fn open(&self, flags: OpenFlags) -> FileHandle {
        match flags.acc_mode() {
            OpenAccMode::O_RDONLY => READER,
            _ => FileHandle(self.0.lock().count),
        }
    }

    pub fn note(&self, ino: INodeNo, cause: Errno) {
        let Log { count, last } = &mut *self.0.lock();
        *count += 1;
        last.put(ino, (*count, cause));
    }

    /// Why a write to the file was refused, if one was while a writer had it open as `handle`.
    pub fn since(&self, ino: INodeNo, handle: FileHandle) -> Option<Errno> {
        let (number, cause) = *self.0.lock().last.peek(&ino)?;
        (number > handle.0).then_some(cause)
    }
}
