//! Background jobs: repair, catch-up, rebuild, reshape, rebalance, scrub and cleaning.
//!
//! What is left to do follows from the tables, so every job resumes after a
//! crash by looking. One thread takes one short step at a time, the most urgent first.

mod agreement;
mod audit;
mod derive;
mod jobs;
mod mend;
mod pages;
mod pass;
mod rebalance;
mod rebuild;
mod rescue;
mod reshape;
mod scrub;
mod sweep;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::error::Result;
use crate::fs::Fs;
use crate::ids::Members;
use crate::pool::{Flush, Pool, Thrift, Turn};

#[cfg(test)]
pub use audit::audit;
pub use jobs::{Job, JobKind};
pub use rescue::lost_files;

const POLL: Duration = Duration::from_millis(50);
/// The cleaner waits for this much quiet, so that it does not chase a writer.
const CLEAN_AFTER: Duration = Duration::from_secs(3);
const FIRST_BACKOFF: Duration = Duration::from_secs(1);
/// A program that has used the pool this lately is taken to be using it still.
const IN_USE: Duration = Duration::from_millis(200);

/// How long jobs stand back after a step that `took` so long.
fn pause_after(took: Duration, quiet_for: Duration) -> Duration {
    if quiet_for < took.max(IN_USE) {
        (2 * took).min(Duration::from_secs(4))
    } else {
        Duration::ZERO
    }
}

pub struct Upkeep {
    fs: Arc<Fs>,
    progress: Mutex<Progress>,
    board: Mutex<jobs::Board>,
    /// Stuck jobs are to try once more. Nothing else shows that read errors have ended.
    retry: AtomicBool,
}

/// Where the jobs are. None of it needs to survive a restart.
#[derive(Default)]
struct Progress {
    sweep: sweep::Sweep,
    pages: pages::PageCheck,
    rebuild: pass::Pass,
    reshape: pass::Pass,
    scrub: scrub::Scrub,
    last_commit: Option<Instant>,
    /// How things stood when there last was nothing to do.
    idle_at: Option<(u64, Members, Members, [Members; 2], Thrift)>,
}

impl Upkeep {
    pub fn new(fs: Arc<Fs>) -> Arc<Upkeep> {
        Arc::new(Upkeep {
            fs,
            progress: Mutex::default(),
            board: Mutex::default(),
            retry: AtomicBool::new(false),
        })
    }

    fn pool(&self) -> &Pool {
        &self.fs.pool
    }

    /// Takes steps until the pool stops. While programs use the pool, jobs get
    /// at most a third of the time.
    pub fn run(&self) {
        let (pool, mut backoff) = (self.pool(), FIRST_BACKOFF);
        while !pool.is_stopping() {
            let began = Instant::now();
            let thrift = if pool.quiet_for() >= CLEAN_AFTER {
                Thrift::Idle
            } else {
                Thrift::Busy
            };
            let step = if pool.jobs_are_held() {
                Ok(false)
            } else {
                self.step(thrift)
            };
            self.board.lock().failure = step.as_ref().err().map(ToString::to_string);
            let pause = match step {
                Ok(true) => {
                    backoff = FIRST_BACKOFF;
                    pause_after(began.elapsed(), pool.quiet_for())
                }
                Ok(false) => POLL,
                Err(error) => {
                    log::warn!("a background job will be tried again: {error}");
                    backoff = (2 * backoff).min(Duration::from_secs(60));
                    backoff
                }
            };
            let until = Instant::now() + pause;
            while Instant::now() < until && !pool.is_stopping() {
                std::thread::sleep(POLL.min(pause));
            }
        }
    }

    /// Does a little of the most urgent job. Returns whether there was one.
    pub fn step(&self, thrift: Thrift) -> Result<bool> {
        let (pool, progress) = (self.pool(), &mut *self.progress.lock());
        let (writable, version, unswept, leaving) = pool.view(|state| {
            Ok((
                state.read_only.is_none(),
                state.store.version(),
                state.unswept,
                state.roster.leaving(),
            ))
        })?;
        if !writable {
            return Ok(false);
        }
        let standing = (
            version,
            pool.disks.readable(),
            pool.disks.writable(),
            // Removing a dead disk that holds no block changes nothing else.
            [unswept, leaving],
            thrift,
        );
        let suspects =
            pool.cache.fetcher.first_suspect().is_some() || !pool.mirror.suspects().is_empty();
        let waiting = self.board.lock().is_waiting();
        if self.fs.free_orphans()? {
            return Ok(true);
        } else if progress.idle_at.take() == Some(standing) && !suspects && !waiting {
            progress.idle_at = Some(standing);
            return Ok(false);
        }

        let turn = pool.turn();
        if self.retry.swap(false, SeqCst) {
            progress.rebuild.unstick();
            progress.reshape.unstick();
        }
        let worked = mend::heal(pool, &turn)?
            || progress.pages.heal(pool)?
            || progress.sweep.step(pool, &turn)?
            || self.rebuild(&turn, &mut progress.rebuild)?
            || pool.clean(&turn, Thrift::Busy)?
            || pool.dismiss_drained(&turn)?
            || rebalance::step(pool, &turn)?
            || self.reshape(&turn, &mut progress.reshape)?
            || progress.scrub.step(pool, &turn)?;
        let worked = worked || (thrift != Thrift::Busy && pool.clean(&turn, thrift)?);
        if worked {
            self.settle(&turn, progress)?;
            return Ok(true);
        }
        drop(turn);
        // It reads only tables, and for long, so it does without the turn.
        if progress.scrub.conclude(pool)? {
            // It may have rebuilt what a job was stuck on.
            self.retry.store(true, SeqCst);
            return Ok(true);
        }
        progress.idle_at = Some(standing);
        Ok(false)
    }

    /// Commits a step and frees what it left. A commit cuts a writer's stripe
    /// short, so beside one it is made only now and then.
    fn settle(&self, turn: &Turn<'_>, progress: &mut Progress) -> Result<()> {
        let (pool, second) = (self.pool(), Duration::from_secs(1));
        if pool.can_commit_cheaply()
            || pool.quiet_for() > second / 5
            || progress
                .last_commit
                .is_none_or(|last| last.elapsed() > second)
            || pool.is_simulated()
        {
            pool.commit(Flush::Changes)?;
            progress.last_commit = Some(Instant::now());
        }
        pool.collect_all(turn)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn jobs_take_a_third_of_the_time_while_programs_use_the_pool() {
        let ms = Duration::from_millis;
        for (took, quiet_for, pause) in [
            (300, 0, 600),
            (1200, 900, 2400),
            // A program's requests may be further apart than a step is long.
            (10, 50, 20),
            (300, 400, 0),
            // A step that waited for a hung disk.
            (30_000, 0, 4000),
        ] {
            assert_eq!(pause_after(ms(took), ms(quiet_for)), ms(pause));
        }
    }
}
