//! The last part of a scrub: checking the tables against each other, rebuilding those that
//! follow from others, and checking again.

use std::time::{Duration, Instant};

use super::job::{Job, Step};
use crate::catalog::{Audit, Problems, Repair, scattered, snapshots};
use crate::error::Result;
use crate::format::snapshots::Transition;
use crate::pool::Pool;

/// A step takes this many turns of [`Limits::rows`](crate::pool::Limits) at most.
const STEP_TURNS: usize = 64;
/// An audit keeps the pages of its view from being reused. So one that has had no step
/// for this long lets go, and begins again later.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct AuditTables {
    phase: Phase,
    /// What the check before a repair found.
    found_at_first: Option<u64>,
    last_step: Option<Instant>,
}

#[derive(Default)]
enum Phase {
    #[default]
    Due,
    Checking(Audit),
    Repairing(Repair),
    Done(Problems),
}

impl AuditTables {
    /// Once it is done: how many inconsistencies were repaired, and how many are left.
    pub fn outcome(&self) -> Option<(u64, u64)> {
        let Phase::Done(Problems { count, .. }) = self.phase else {
            return None;
        };
        Some((
            self.found_at_first.unwrap_or(0).saturating_sub(count),
            count,
        ))
    }

    fn after_check(&mut self, pool: &Pool, problems: Problems) -> Result<Phase> {
        let repair = Repair::new(pool.catalog().view()?, &problems);
        if let Some(repair) = repair.filter(|_| self.found_at_first.is_none()) {
            log::warn!(
                "tables that disagree are being rebuilt: {}",
                problems.examples.join("; ")
            );
            self.found_at_first = Some(problems.count);
            return Ok(Phase::Repairing(repair));
        }
        for problem in &problems.examples {
            log::error!("the metadata is inconsistent: {problem}");
        }
        Ok(Phase::Done(problems))
    }

    /// After an error, a check is due again.
    fn advance(&mut self, pool: &Pool) -> Result<bool> {
        let (rows, was_done) = (pool.limits().rows, self.outcome().is_some());
        self.phase = match std::mem::take(&mut self.phase) {
            Phase::Due => match pool.catalog().view()? {
                view if matches!(
                    snapshots::transition(&view)?,
                    Some(Transition::Rollback { .. })
                ) =>
                {
                    return Ok(false);
                }
                view => Phase::Checking(Audit::new(view)),
            },
            Phase::Checking(mut audit) => match audit.step(rows)? {
                Some(problems) => self.after_check(pool, problems)?,
                None => {
                    // No write has noted those of a pool that an earlier release filled.
                    for (ino, offset) in audit.take_scattered() {
                        pool.change(|txn| scattered::note(txn, ino, offset))?;
                    }
                    Phase::Checking(audit)
                }
            },
            Phase::Repairing(mut repair) => match repair.step(rows)? {
                Some(fixes) => {
                    fixes.iter().try_for_each(|fix| pool.change(fix))?;
                    Phase::Repairing(repair)
                }
                None => Phase::Due,
            },
            done @ Phase::Done(_) => done,
        };
        Ok(!was_done)
    }
}

impl Job for AuditTables {
    fn step(&mut self, step: &Step<'_>) -> Result<bool> {
        self.last_step = Some(step.began);
        step.repeat(STEP_TURNS, || self.advance(step.pool))
    }

    fn pass_over(&mut self, step: &Step<'_>) {
        if (self
            .last_step
            .take_if(|last| step.began - *last > LONGEST_PAUSE))
        .is_some()
        {
            self.phase = Phase::Due;
        }
    }
}
