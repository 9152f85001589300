//! Bringing every stripe back to n blocks on active disks: the rebuild after
//! `replace`, the drain after `remove`, and the catch-up of a disk that was away.

use super::job::{Job, Step};
use super::pass::{Conditions, Pass, SCAN};
use super::rewrite::{self, Rewrite};
use crate::catalog::{View, stripes};
use crate::error::Result;
use crate::format::rows::worklist;
use crate::ids::StripeId;
use crate::pool::{Pool, Redundancy};

#[derive(Default)]
pub struct Rebuild(Pass);

/// Bytes owed to disks that can take them.
pub fn catch_up_bytes(pool: &Pool, redundancy: &Redundancy) -> u64 {
    let writable = pool.disks().writable().iter();
    writable
        .filter_map(|it| redundancy.owed_bytes.get(&it))
        .sum()
}

pub fn conditions(pool: &Pool, view: &View, redundancy: &Redundancy) -> Result<Conditions> {
    let left = (redundancy.leaving_bytes).saturating_add(catch_up_bytes(pool, redundancy));
    Conditions::now(pool, view, left)
}

impl Rebuild {
    /// The next rewrites, and where to go on after them.
    fn plan(
        &mut self,
        pool: &Pool,
        view: &View,
    ) -> Result<Option<(Vec<Rewrite>, Option<StripeId>)>> {
        let redundancy = pool.redundancy(view)?;
        let whole_table = redundancy.leaving_bytes > 0 || stripes::any_on(view, worklist::LOST)?;
        if !whole_table && catch_up_bytes(pool, &redundancy) == 0 {
            self.0 = Pass::default();
            return Ok(None);
        }
        let Some(first) = self.0.position(conditions(pool, view, &redundancy)?) else {
            return Ok(None);
        };
        let scan = if whole_table {
            stripes::sealed_from
        } else {
            stripes::owed_from
        };
        let roster = pool.roster();
        let planned = rewrite::plan(pool, view, scan(view, first, SCAN)?, |rooms, placement| {
            let (moves, lacks_room) = rewrite::due_moves(&roster, rooms, placement);
            if lacks_room {
                self.0.note_lack_of_room();
            }
            (!moves.is_empty() || placement.lost).then_some(moves)
        });
        planned.map(Some)
    }
}

impl Job for Rebuild {
    fn step(&mut self, step: &Step<'_>) -> Result<bool> {
        let Some((rewrites, next)) = step.pool.read(|view| self.plan(step.pool, view))? else {
            return Ok(false);
        };
        let outcome = rewrite::run(step, &rewrites)?;
        (self.0).advance(step.pool, outcome.undone.or(next), outcome.improved > 0)?;
        Ok(true)
    }

    fn pass(&mut self) -> Option<&mut Pass> {
        Some(&mut self.0)
    }
}
