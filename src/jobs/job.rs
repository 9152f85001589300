//! What every job has in common.

use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use super::pass::Pass;
use crate::data::{BlockLock, Loan, Urgency};
use crate::error::Result;
use crate::fs::Fs;
use crate::pool::Pool;

/// However slow the disks are, a step starts nothing new after this long.
/// Commands and more urgent jobs wait for a step to end.
const STEP_TIME: Duration = Duration::from_secs(1);
/// The disks stand idle between two steps. So one that streams may take this long while nobody waits.
const STREAMING_TIME: Duration = Duration::from_secs(10);

/// Whether a step that `began` then and keeps the disks streaming has to end.
pub fn has_streamed_enough(pool: &Pool, began: Instant) -> bool {
    let (took, activity) = (pool.disks().now() - began, pool.activity());
    let is_in_the_way = activity.quiet_for() < took
        || activity.is_held()
        || activity.is_stopping()
        || pool.data().reclaimer().is_lock_wanted();
    took > if is_in_the_way {
        STEP_TIME
    } else {
        STREAMING_TIME
    }
}

pub trait Job: Send {
    /// Does a bounded amount of work. Returns whether there was any.
    fn step(&mut self, step: &Step<'_>) -> Result<bool>;

    /// Called in place of a step when a more urgent job has taken it.
    fn pass_over(&mut self, _step: &Step<'_>) {}

    /// Whether it may have work although neither the tables nor the set of disks have changed.
    fn is_due(&self, _pool: &Pool) -> bool {
        false
    }

    /// Where it is in the table of stripes, if it is a job that can get stuck.
    fn pass(&mut self) -> Option<&mut Pass> {
        None
    }
}

/// What a job has for one step.
pub struct Step<'a> {
    pub fs: &'a Fs,
    pub pool: &'a Pool,
    pub lock: &'a BlockLock<'a>,
    pub urgency: Urgency,
    pub began: Instant,
    /// Set it to have stuck jobs try once more. Nothing else shows that read errors have ended.
    pub retry: &'a AtomicBool,
}

impl<'a> Step<'a> {
    /// Up to `most` bytes for reading blocks. Programs that use the pool keep the greater part.
    pub fn borrow(&self, most: usize) -> Loan<'a> {
        let share = match self.pool.activity().quiet_for() < STEP_TIME {
            true => 3,
            false => 1,
        };
        let most = most.min(self.pool.limits().memory.lendable_bytes() / share);
        (self.pool.data().loans()).borrow(most, &self.pool.catalog().geometry())
    }

    pub fn is_overdue(&self) -> bool {
        self.pool.disks().now() - self.began > STEP_TIME
    }

    /// Repeats `work` up to `most` times while there is some, and time for it. Returns whether there was any.
    pub fn repeat(&self, most: usize, mut work: impl FnMut() -> Result<bool>) -> Result<bool> {
        let mut done = 0;
        while done < most && (done == 0 || !self.is_overdue()) && work()? {
            done += 1;
        }
        Ok(done > 0)
    }
}
