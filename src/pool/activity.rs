//! When programs last used the pool, which is what background work goes by.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::runtime::Runtime;

/// After a `sync`, jobs and the monitor leave the disks alone for this long, so that one can be unmounted.
const HOLD_AFTER_SYNC: Duration = Duration::from_secs(2);

pub struct Activity {
    runtime: Arc<dyn Runtime>,
    times: Mutex<Times>,
    stopping: AtomicBool,
}

#[derive(Clone, Copy)]
pub struct Times {
    pub last_change: Instant,
    pub last_use: Instant,
    held_until: Instant,
}

impl Activity {
    pub(super) fn new(runtime: Arc<dyn Runtime>) -> Activity {
        let now = runtime.now();
        let times = Mutex::new(Times {
            last_change: now,
            last_use: now,
            held_until: now,
        });
        Activity {
            runtime,
            times,
            stopping: AtomicBool::new(false),
        }
    }

    /// Notes a program's request.
    pub fn touch(&self, changes: bool) {
        let mut times = self.times.lock();
        times.last_use = self.runtime.now();
        if changes {
            times.last_change = times.last_use;
        }
    }

    pub(super) fn times(&self) -> Times {
        *self.times.lock()
    }

    /// How long ago a program last read or changed a file.
    pub fn quiet_for(&self) -> Duration {
        self.runtime.now() - self.times().last_use
    }

    pub(super) fn hold(&self) {
        self.times.lock().held_until = self.runtime.now() + HOLD_AFTER_SYNC;
    }

    pub fn is_held(&self) -> bool {
        self.runtime.now() < self.times().held_until
    }

    pub(super) fn stop(&self) {
        self.stopping.store(true, SeqCst);
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(SeqCst)
    }
}
