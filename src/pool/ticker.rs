//! The pool's own threads: sealing, committing on time, watching the disks, and
//! letting go of them when idle.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::{JoinHandle, sleep};
use std::time::{Duration, Instant};

use super::commit::Flush;
use super::space::RESERVED_STRIPES;
use super::{Pool, Turn};
use crate::disk::Batch;
use crate::error::Result;

const TICK: Duration = Duration::from_millis(100);
const LOOK_EVERY: Duration = Duration::from_secs(1);
const COMMIT_AFTER: Duration = Duration::from_secs(4);
/// With no change for this long, the open stripe is sealed.
const IDLE_AFTER: Duration = Duration::from_millis(800);
const RELEASE_AFTER: Duration = Duration::from_millis(400);
/// After a `sync`, jobs and the lookout leave the disks alone for this long, so that one can be unmounted.
const HOLD_AFTER_SYNC: Duration = Duration::from_secs(2);

pub struct Clock {
    last_change: Instant,
    last_use: Instant,
    jobs_held_until: Instant,
}

impl Default for Clock {
    fn default() -> Clock {
        let now = Instant::now();
        Clock {
            last_change: now,
            last_use: now,
            jobs_held_until: now,
        }
    }
}

/// What the committing thread remembers between ticks.
#[derive(Default)]
struct Ticks {
    /// When a change was first seen, and the version that was durable then.
    dirty_since: Option<(Instant, u64)>,
    settled_after: Option<Instant>,
    rested_after: Option<Instant>,
}

impl Pool {
    /// Notes a program's request.
    pub fn touch(&self, changes: bool) {
        let mut clock = self.clock.lock();
        clock.last_use = Instant::now();
        if changes {
            clock.last_change = clock.last_use;
        }
    }

    /// How long ago a program last read or changed a file.
    pub fn quiet_for(&self) -> Duration {
        self.clock.lock().last_use.elapsed()
    }

    pub fn jobs_are_held(&self) -> bool {
        Instant::now() < self.clock.lock().jobs_held_until
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(SeqCst)
    }

    pub fn start_threads(self: &Arc<Self>) -> Vec<JoinHandle<()>> {
        let start = |name, work: fn(&Pool)| {
            let pool = self.clone();
            crate::spawn(name, move || work(&pool))
        };
        let sealers = (0..RESERVED_STRIPES).map(|_| start("seal", Pool::run_sealer));
        sealers
            .chain([
                start("commit", Pool::run_committer),
                start("lookout", Pool::run_lookout),
            ])
            .collect()
    }

    /// Asks all background work to end.
    pub fn stop(&self) {
        let _state = self.state.lock();
        self.stopping.store(true, SeqCst);
        self.to_seal.notify_all();
    }

    /// Seals and commits everything, frees what can be freed, and closes all descriptors.
    pub fn sync(&self) -> Result<()> {
        let hold = || self.clock.lock().jobs_held_until = Instant::now() + HOLD_AFTER_SYNC;
        hold();
        // Its failure only matters if changes cannot be saved, which the commit reports.
        let _ = self.look_around(true);
        let turn = self.turn();
        let result = self
            .save_faults()
            .and_then(|()| self.commit(Flush::Seal))
            .and_then(|()| self.collect_all(&turn));
        self.prefetcher.rest();
        self.release(Duration::ZERO, true);
        hold();
        result
    }

    /// Puts the error counts in the next commit.
    pub fn save_faults(&self) -> Result<()> {
        let mut state = self.lock()?;
        if state.read_only.is_none() {
            state.save_faults()
        } else {
            Ok(())
        }
    }

    /// Closes the descriptors of disks that have been unused for `quiet`.
    pub(super) fn release(&self, quiet: Duration, wait: bool) {
        let mut batch = Batch::default();
        self.disks
            .all()
            .iter()
            .for_each(|disk| disk.release_after(quiet, &mut batch));
        let limit = Instant::now() + Duration::from_secs(3);
        while wait && batch.next_before(Some(limit)).is_some() {}
    }

    fn run_lookout(&self) {
        let mut due = Instant::now() + LOOK_EVERY;
        while !self.is_stopping() {
            sleep(TICK);
            self.release(RELEASE_AFTER, false);
            // Even a look keeps a disk busy for a moment.
            if Instant::now() >= due && !self.jobs_are_held() {
                if let Err(error) = self.look_around(false) {
                    log::debug!("{error}");
                }
                due = Instant::now() + LOOK_EVERY;
            }
        }
    }

    fn run_committer(&self) {
        let mut ticks = Ticks::default();
        while !self.is_stopping() {
            sleep(TICK);
            if let Err(error) = self.tick(&mut ticks) {
                log::error!("{error}");
            }
        }
    }

    fn tick(&self, ticks: &mut Ticks) -> Result<()> {
        let (last_change, last_use) = {
            let clock = self.clock.lock();
            (clock.last_change, clock.last_use)
        };
        if last_use.elapsed() >= 2 * IDLE_AFTER
            && ticks.rested_after.replace(last_use) != Some(last_use)
        {
            self.prefetcher.rest();
            crate::buf::trim();
        }
        self.save_faults()?;
        let (dirty, durable) = self.view(|state| {
            Ok((
                state.is_dirty() && state.read_only.is_none(),
                state.durable_version,
            ))
        })?;
        ticks.dirty_since = ticks
            .dirty_since
            .filter(|(_, then)| dirty && *then == durable)
            .or(dirty.then(|| (Instant::now(), durable)));

        let idle = last_change.elapsed() >= IDLE_AFTER;
        let waited = |(since, _): (Instant, u64)| {
            since.elapsed() >= if idle { IDLE_AFTER } else { COMMIT_AFTER }
        };
        let newly_idle = idle && ticks.settled_after.replace(last_change) != Some(last_change);
        if newly_idle || ticks.dirty_since.is_some_and(waited) {
            ticks.dirty_since = None;
            self.commit(if idle { Flush::Seal } else { Flush::Changes })?;
        }
        if let Some(guard) = self.upkeep.try_lock() {
            self.collect(&Turn { _guard: guard })?;
        }
        if newly_idle {
            self.state.lock().forget_credit();
            if last_use == last_change {
                self.release(Duration::ZERO, false);
            }
        }
        Ok(())
    }
}
