//! The jobs that remember nothing between steps.

use super::job::{Job, Step};
use super::rewrite;
use crate::data::Urgency;
use crate::error::Result;
use crate::ids::Members;
use crate::pool::membership;

/// Frees the files that have neither a name nor a user.
pub struct FreeOrphans;

impl Job for FreeOrphans {
    fn step(&mut self, step: &Step<'_>) -> Result<bool> {
        step.repeat(step.pool.limits().extents, || step.fs.free_some_orphans())
    }
}

/// Goes on with a rollback.
pub struct RollBack;

impl Job for RollBack {
    fn step(&mut self, step: &Step<'_>) -> Result<bool> {
        step.repeat(step.pool.limits().stripes, || {
            step.fs.transitions().roll_back_some()
        })
    }
}

/// Frees what only deleted snapshots kept.
pub struct Prune;

impl Job for Prune {
    fn step(&mut self, step: &Step<'_>) -> Result<bool> {
        step.repeat(step.pool.limits().stripes, || step.pool.prune())
    }
}

/// Rewrites the blocks that reads found damaged.
pub struct RepairBlocks;

impl Job for RepairBlocks {
    fn step(&mut self, step: &Step<'_>) -> Result<bool> {
        let fetcher = step.pool.data().fetcher();
        let Some(id) = fetcher.first_suspect() else {
            return Ok(false);
        };
        // A repair may find more damage. Each block is tried once, or two disks that
        // garble every read would have each other's blocks rewritten for ever.
        let mut tried = Members::NONE;
        while let Some(member) = (fetcher.suspects_in(id) - tried).iter().next() {
            rewrite::damaged(step, id, Members::of(member))?;
            tried.insert(member);
        }
        fetcher.clear_suspects(id, tried);
        Ok(true)
    }
}

/// Gives dead bytes back, as far as the pool's use allows.
pub struct Clean;

impl Job for Clean {
    fn step(&mut self, step: &Step<'_>) -> Result<bool> {
        step.pool.clean(step.lock, step.urgency)
    }
}

/// The cleaning that cannot wait. Overwrites make such work without end, so it leaves every other
/// step to the jobs after it.
#[derive(Default)]
pub struct CleanInTurn {
    had_last_turn: bool,
}

impl Job for CleanInTurn {
    fn step(&mut self, step: &Step<'_>) -> Result<bool> {
        self.had_last_turn = !self.had_last_turn && step.pool.clean(step.lock, Urgency::Busy)?;
        Ok(self.had_last_turn)
    }
}

/// Lets go of the disks that have been drained.
pub struct DropDrained;

impl Job for DropDrained {
    fn step(&mut self, step: &Step<'_>) -> Result<bool> {
        membership::drop_drained(step.pool, step.lock)
    }
}
