//! Moving blocks from the fullest disks to the emptiest.
//!
//! A stripe needs room on n disks at once, so space is usable only as far as
//! it is spread evenly.

use super::job::{Job, Step};
use super::pass::SCAN;
use super::rewrite::{self, Moves};
use crate::catalog::{progress, stripes};
use crate::data::Rooms;
use crate::error::Result;
use crate::format::block;
use crate::format::rows::{JobState, Placement};
use crate::ids::{Members, StripeId};
use crate::pool::Flush;

pub struct Rebalance;

fn best_move(
    sources: Members,
    block_size: usize,
    rooms: &mut Rooms,
    placement: &Placement,
) -> Option<Moves> {
    let (block_len, sources) = (placement.block_len as usize, sources - placement.owed);
    let holders = placement
        .members
        .iter()
        .enumerate()
        .filter(|(_, it)| sources.contains(**it));
    let ranked = holders.filter_map(|(index, member)| Some((rooms.get(member)?.rank, index)));
    let ((rank, index), target) = (
        ranked.min()?,
        rooms.best_outside(placement.member_set(), block_len)?,
    );
    let worthwhile = 2 * block::file_len(block_len.max(block_size / 2)) as i64;
    if placement.lost || rooms[&target].rank - rank < worthwhile {
        return None;
    }
    rooms.book(target, block_len, 1);
    rooms.book(placement.members[index], block_len, -1);
    Some(vec![(index, target)])
}

impl Job for Rebalance {
    fn step(&mut self, step @ Step { pool, lock, .. }: &Step<'_>) -> Result<bool> {
        let Some(first) = pool.read(progress::get)?.rebalance_cursor else {
            return Ok(false);
        };
        // Free space tells the truth only once the last step's sources are gone.
        pool.data().reclaimer().collect_all(lock)?;
        let (rewrites, next) = pool.read(|view| {
            let (sources, block_size) = (pool.disks().writable(), view.geometry().block_size());
            let choose =
                |rooms: &mut Rooms, it: &Placement| best_move(sources, block_size, rooms, it);
            rewrite::plan(pool, view, stripes::sealed_from(view, first, SCAN)?, choose)
        })?;
        let outcome = rewrite::run(step, &rewrites)?;
        let advance = |jobs: &mut JobState| {
            let moved = &mut jobs.rebalanced_stripes;
            *moved = moved.saturating_add(outcome.improved);
            // A pass moves one block of a stripe at most, so another may find more.
            let again = || (std::mem::take(moved) > 0).then_some(StripeId::MIN);
            jobs.rebalance_cursor = outcome.undone.or(next).or_else(again);
        };
        pool.change(|txn| progress::edit(txn, advance))?;
        // Until then the durable tables name the sources, and another block of the
        // same stripe that came to one of those disks would take that file's name.
        pool.commit(Flush::Changes).map(|()| true)
    }
}
