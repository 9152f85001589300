//! Moving blocks from the fullest disks to the emptiest.
//!
//! A stripe needs room on n disks at once, so space is usable only as far as
//! it is spread evenly. A stripe with many blocks on disks that fail together is spread out too.

use super::job::{Job, Step};
use super::pass::SCAN;
use super::rewrite::{self, Moves};
use crate::catalog::{columns, progress, stripes};
use crate::data::{DiskSets, Rooms};
use crate::error::Result;
use crate::format::block;
use crate::format::rows::{JobState, Placement};
use crate::ids::StripeId;
use crate::pool::Flush;

pub struct Rebalance;

fn best_move(
    sets: &mut DiskSets,
    block_size: usize,
    rooms: &mut Rooms,
    placement: &Placement,
) -> Option<Moves> {
    if placement.lost {
        return None;
    }
    let block_len = placement.block_len as usize;
    let mut sources = rooms.ranks(|member, room| room.writable && !placement.owed.contains(member));
    let mut targets = rooms.ranks(|member, _| rooms.accepts(member, block_len));
    let worthwhile = 2 * block::file_len(block_len.max(block_size / 2)) as i64;
    let sizes = (block::file_len(block_size) as i64, worthwhile);
    let (set, groups, all) = (
        placement.member_set(),
        rooms.groups(),
        rooms.ranks(|_, _| true),
    );
    let [from, to] = [&sources, &targets].map(|it| it.keys().copied().collect());
    // Whole files move as files, so their blocks leave their disk only for the sake of safety.
    let columns = columns::of(placement).filter(|it| it.1.live > 0);
    columns.for_each(|(member, _)| _ = sources.remove(&member));
    let fullest = set
        .iter()
        .filter(|it| sources.contains_key(it))
        .min_by_key(|it| sources[it])?;
    targets.retain(|target, _| groups.allow(&all, set, (fullest, *target), sizes.0));
    let (source, target) = groups.loosening(&all, set, from, to, sizes.0).or_else(|| {
        (sets.for_move(set, &sources, &targets, sizes))
            .filter(|it| groups.allow(&all, set, *it, sizes.0))
    })?;
    rooms.book(target, block_len, 1);
    rooms.book(source, block_len, -1);
    Some(vec![(
        placement.members.iter().position(|it| *it == source)?,
        target,
    )])
}

impl Job for Rebalance {
    fn step(&mut self, step @ Step { pool, lock, .. }: &Step<'_>) -> Result<bool> {
        let Some(first) = pool.read(progress::get)?.rebalance_cursor else {
            return Ok(false);
        };
        // Free space tells the truth only once the last step's sources are gone.
        pool.data().reclaimer().collect_all(lock)?;
        let (rewrites, next) = pool.read(|view| {
            let (mut sets, block_size) = (
                pool.data().space().rooms(view)?.disk_sets(),
                view.geometry().block_size(),
            );
            let choose =
                |rooms: &mut Rooms, it: &Placement| best_move(&mut sets, block_size, rooms, it);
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
