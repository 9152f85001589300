//! What a pool does by itself: sealing, committing on time, watching the disks, and
//! letting go of them when idle.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::activity::Times;
use super::assembly::Pool;
use super::committer::Flush;
use crate::data::RESERVED_STRIPES;
use crate::error::Result;
use crate::{buf, runtime};

pub const TICK: Duration = Duration::from_millis(100);
const LOOK_EVERY: Duration = Duration::from_secs(1);
const COMMIT_AFTER: Duration = Duration::from_secs(4);
/// With no change for this long, the open stripe is sealed.
const IDLE_AFTER: Duration = Duration::from_millis(800);
const RELEASE_AFTER: Duration = Duration::from_millis(400);

/// Work that is offered a turn every [`TICK`].
pub trait Timer: Default {
    fn tick(&mut self, pool: &Pool) -> Result<()>;
}

/// They run until [`Pool::stop`].
pub fn start_threads(pool: &Arc<Pool>) -> Vec<JoinHandle<()>> {
    let start = |name, work: fn(&Pool)| {
        let pool = pool.clone();
        runtime::spawn(name, move || work(&pool))
    };
    let sealers = (0..RESERVED_STRIPES).map(|_| start("seal", |pool| pool.data().sealer().run()));
    sealers
        .chain([
            start("commit", run::<CommitTimer>),
            start("monitor", run::<MonitorTimer>),
        ])
        .collect()
}

fn run<T: Timer>(pool: &Pool) {
    let mut timer = T::default();
    while !pool.activity().is_stopping() {
        std::thread::sleep(TICK);
        timer
            .tick(pool)
            .unwrap_or_else(|error| log::error!("{error}"));
    }
}

#[derive(Default)]
pub struct MonitorTimer {
    due: Option<Instant>,
}

impl Timer for MonitorTimer {
    fn tick(&mut self, pool: &Pool) -> Result<()> {
        let (disks, now) = (pool.disks(), pool.disks().now());
        disks.release(RELEASE_AFTER, Duration::ZERO);
        // Even a look keeps a disk busy for a moment.
        if now >= *self.due.get_or_insert(now + LOOK_EVERY) && !pool.activity().is_held() {
            // What it finds shows in the status.
            (pool.monitor().look(false)).unwrap_or_else(|error| log::debug!("{error}"));
            self.due = Some(disks.now() + LOOK_EVERY);
        }
        Ok(())
    }
}

#[derive(Default)]
pub struct CommitTimer {
    /// When a change was first seen, and the version that was durable then.
    dirty_since: Option<(Instant, u64)>,
    /// The last change that has been followed by a seal.
    sealed_after: Option<Instant>,
    /// The last use that has been followed by emptying the caches.
    rested_after: Option<Instant>,
    /// The version at which a checkpoint was last considered.
    version: u64,
}

impl Timer for CommitTimer {
    fn tick(&mut self, pool: &Pool) -> Result<()> {
        let Times {
            last_change,
            last_use,
            ..
        } = pool.activity().times();
        let (now, database) = (pool.disks().now(), pool.catalog().database());
        if now - last_use >= 2 * IDLE_AFTER && self.rested_after.replace(last_use) != Some(last_use)
        {
            pool.data().reader().rest();
            buf::trim();
        }
        pool.committer().save_faults()?;
        let is_writable = pool.membership().is_writable();
        let (dirty, durable) = (
            is_writable && database.is_dirty(),
            database.durable_version(),
        );
        self.dirty_since
            .take_if(|(_, then)| !dirty || *then != durable);
        self.dirty_since = self.dirty_since.or(dirty.then_some((now, durable)));

        let idle = now - last_change >= IDLE_AFTER;
        let (patience, flush) = match idle {
            true => (IDLE_AFTER, Flush::Seal),
            false => (COMMIT_AFTER, Flush::Changes),
        };
        let newly_idle = idle && self.sealed_after.replace(last_change) != Some(last_change);
        if newly_idle
            || self
                .dirty_since
                .is_some_and(|(since, _)| now - since >= patience)
        {
            self.dirty_since = None;
            pool.commit(flush)?;
        } else if is_writable
            && std::mem::replace(&mut self.version, database.version()) != self.version
        {
            pool.committer().checkpoint_ahead()?;
        }
        let reclaimer = pool.data().reclaimer();
        reclaimer
            .try_lock_blocks()
            .map(|lock| reclaimer.collect(&lock))
            .transpose()?;
        if newly_idle && last_use == last_change {
            pool.disks().release(Duration::ZERO, Duration::ZERO);
        }
        Ok(())
    }
}
