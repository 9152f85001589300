//! What a pool does by itself: sealing, committing on time, watching the disks, and
//! letting go of them when idle.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::activity::Times;
use super::assembly::Pool;
use super::committer::Flush;
use crate::data::RESERVED_STRIPES;
use crate::db::Database;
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
    /// When each version was last seen to be the newest, from the last durable one on.
    seen: BTreeMap<u64, Instant>,
    /// The last change that has been followed by a seal.
    sealed_after: Option<Instant>,
    /// The last use that has been followed by emptying the caches.
    rested_after: Option<Instant>,
    /// The version at which a checkpoint was last considered.
    version: u64,
}

impl CommitTimer {
    /// The most that a change can have waited for a commit. One that just missed a slow commit has waited since that began.
    fn longest_wait(&mut self, database: &Database, now: Instant) -> Duration {
        let durable = database.durable_version();
        self.seen.insert(database.version(), now);
        let saved = self.seen.range(..=durable).next_back();
        let since = saved.map_or(now, |(_, &then)| then);
        self.seen = self.seen.split_off(&durable);
        self.seen.insert(durable, since);
        now - since
    }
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
        pool.committer().save_health()?;
        pool.logbook().save_in_passing();
        let is_writable = pool.membership().is_writable();
        let waited = self.longest_wait(database, now);

        let idle = now - last_change >= IDLE_AFTER;
        let (patience, flush) = match idle {
            true => (IDLE_AFTER, Flush::Seal),
            false => (COMMIT_AFTER, Flush::Changes),
        };
        let newly_idle = idle && self.sealed_after.replace(last_change) != Some(last_change);
        if newly_idle || (is_writable && waited >= patience) {
            // After a failure, the wait begins again.
            pool.commit(flush).inspect_err(|_| self.seen.clear())?;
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
