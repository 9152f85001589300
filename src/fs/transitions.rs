//! Rebuilding the live files, for a rollback or from a stream, while programs are shown a snapshot.

use std::sync::Arc;

use super::flags::Flags;
use super::gate::{Exclusive, Gate};
use super::orphans::Orphans;
use super::replay;
use crate::catalog::{rollback, snapshots};
use crate::error::{Result, Waiting};
use crate::format::snapshots::Transition;
use crate::format::stream::Record;
use crate::ids::{Dated, Generation, Ino};
use crate::pool::Pool;
use crate::reasons::ReadOnly;
use crate::text;

/// How far one has got is in the tables, so any thread may take the next step.
pub struct Transitions<'a> {
    pub(super) pool: &'a Pool,
    pub(super) gate: &'a Arc<Gate>,
    pub(super) orphans: &'a Orphans,
    pub(super) flags: &'a Flags,
}

impl Transitions<'_> {
    /// Waits for the changes under way, and refuses those of programs from then on.
    pub fn exclude(&self, reason: ReadOnly) -> Result<Exclusive> {
        self.gate.shut(reason)
    }

    pub fn replay(&self, holder: &Exclusive, record: &Record) -> Result<()> {
        let _pass = self.gate.enter(Waiting::Allowed, Some(holder))?;
        self.pool.activity().touch(true);
        replay::apply(self.pool, self.flags, record)
    }

    /// The live files after `last` that the kernel knows.
    pub fn held_after(&self, last: Ino) -> Vec<Ino> {
        Vec::from_iter(
            self.orphans
                .references()
                .held()
                .filter(|&ino| ino > last && Dated::of(ino).is_none()),
        )
    }

    /// From now on programs see that snapshot, and the live files are to become it.
    pub fn begin_rollback(&self, _holder: &Exclusive, to: Generation) -> Result<()> {
        self.orphans.references().forget_orphans();
        let begun = self
            .pool
            .committer()
            .change_between_writes(|txn| rollback::begin(txn, to));
        begun.or_else(|error| self.orphans.adopt().and(Err(error)))
    }

    /// Takes a step of a rollback. Returns whether there was one.
    pub fn roll_back_some(&self) -> Result<bool> {
        let pool = self.pool;
        if pool.catalog().era().shown.is_none() {
            return Ok(false);
        }
        let step = pool.change(|txn| rollback::step(txn, pool.limits().extents))?;
        if step == Some(true) {
            self.orphans.adopt()?;
        }
        Ok(step.is_some())
    }

    pub fn finish_rollback(&self) -> Result<()> {
        while self.roll_back_some()? {}
        Ok(())
    }

    /// Drops what has arrived of a stream that nobody is sending any more. Then programs see the live files.
    pub fn give_up_receiving(&self) -> Result<()> {
        let dropped = self.pool.committer().change_between_writes(|txn| {
            match (snapshots::transition(txn)?, txn.era().shown) {
                (Some(Transition::Receive(receipt)), Some(shown)) => {
                    rollback::begin(txn, shown).map(|()| Some(receipt))
                }
                _ => Ok(None),
            }
        })?;
        if let Some(receipt) = dropped {
            log::warn!(
                "what had been received of the snapshot {} is given up",
                text::name(&receipt.snapshot.name)
            );
        }
        self.finish_rollback()
    }
}
