//! Writing single blocks of a stripe anew: where they were, or on another disk.
//!
//! Catch-up, repair, rebuild, drain and rebalance are all this. A block is read
//! where it still can be, and reconstructed otherwise. The tables name the new
//! file only once it is durable.

use std::time::{Duration, Instant};

use super::rescue;
use crate::buf::Buf;
use crate::error::{Error, Result};
use crate::format::rows::{Placement, RebuildReport};
use crate::ids::{MemberId, Members, StripeId};
use crate::meta::tables::Jobs;
use crate::pool::{Pool, Rooms, State, Turn};
use crate::stripe::{BlockWrites, Install, Pieces, Stripe, Urgency};

/// One step mends blocks of about this many bytes, or this many stripes.
const STEP_BYTES: usize = 64 << 20;
const STEP_STRIPES: usize = if cfg!(test) { 4 } else { 32 };

/// However slow the disks are, a step starts nothing new after this long.
/// Commands wait for a step to end.
const STEP_TIME: Duration = Duration::from_secs(1);

pub struct Order {
    pub stripe: Stripe,
    /// Each block to be written, ascending, with the member that is to hold it.
    pub moves: Vec<(usize, MemberId)>,
    /// It was beyond repair, so all its data is read to see if it still is.
    pub lost: bool,
}

pub fn is_enough(orders: &[Order]) -> bool {
    let bytes: usize = orders
        .iter()
        .map(|order| order.moves.len() * order.stripe.block_len())
        .sum();
    bytes >= STEP_BYTES || orders.len() >= STEP_STRIPES
}

/// Whether a step that `began` then should end.
pub fn is_overdue(pool: &Pool, began: Instant) -> bool {
    began.elapsed() > STEP_TIME && !pool.is_simulated()
}

impl Order {
    /// What a stripe needs and can get now. Sets `cramped` if a block lacks only room.
    pub fn due(
        state: &State,
        rooms: &mut Rooms,
        id: StripeId,
        placement: &Placement,
        cramped: &mut bool,
    ) -> Result<Option<Order>> {
        let (leaving, block_len) = (state.roster.leaving(), placement.block_len as usize);
        let (mut moves, mut taken) = (Vec::new(), placement.member_set());
        for (index, &member) in placement.members.iter().enumerate() {
            let home = match leaving.contains(member) {
                true => state
                    .roster
                    .heir(member)
                    .filter(|&heir| !taken.contains(heir)),
                false if placement.owed.contains(member) => Some(member),
                false => continue,
            };
            // A disk that is away keeps its blocks. One that is full gives them up.
            if home.is_some_and(|home| rooms.0.get(&home).is_none_or(|room| !room.writable)) {
                continue;
            }
            match home
                .filter(|&home| rooms.accepts(home, block_len))
                .or_else(|| rooms.best_outside(taken, block_len))
            {
                Some(target) => {
                    rooms.book(target, block_len, 1);
                    taken.insert(target);
                    moves.push((index, target));
                }
                None => *cramped = true,
            }
        }
        if moves.is_empty() && !placement.lost {
            return Ok(None);
        }
        Ok(Some(Order {
            stripe: state.stripe(id, placement)?,
            moves,
            lost: placement.lost,
        }))
    }

    /// Points the stripe at the targets in `arrived`.
    fn apply(&self, placement: &mut Placement, arrived: Members) {
        for &(index, target) in self
            .moves
            .iter()
            .filter(|(_, target)| arrived.contains(*target))
        {
            placement.owed.remove(placement.members[index]);
            placement.members[index] = target;
        }
    }

    fn start(&self, pool: &Pool) -> Result<(BlockWrites, RebuildReport)> {
        let stripe = &self.stripe;
        let mut wanted: Vec<usize> = self
            .moves
            .iter()
            .flat_map(|&(index, _)| stripe.subs_of(index))
            .collect();
        if self.lost {
            wanted.extend(0..stripe.code.data_sub_blocks());
            wanted.sort_unstable();
            wanted.dedup();
        }
        let fetched = pool.cache.fetcher.fetch(
            stripe,
            &wanted,
            0..stripe.sub_len(),
            Pieces::new(),
            Urgency::Background,
        )?;
        let mut writes = BlockWrites::new(pool.disks.clone());
        for &(index, target) in &self.moves {
            let mut block = Buf::new(stripe.block_len());
            for (into, sub) in block
                .chunks_mut(stripe.sub_len())
                .zip(stripe.subs_of(index))
            {
                into.copy_from_slice(&fetched.pieces[&sub]);
            }
            let parts = vec![block.freeze()];
            writes.start(target, stripe.block(index), parts, Install::Replace);
        }
        let written = (self.moves.len() * stripe.block_len()) as u64;
        let report = match fetched.reconstructed {
            true => RebuildReport {
                read_bytes: fetched.read_bytes,
                rebuilt_bytes: written,
                reed_solomon_bytes: (stripe.code.k() * stripe.block_len()) as u64,
                copied_bytes: 0,
            },
            false => RebuildReport {
                copied_bytes: written,
                ..RebuildReport::default()
            },
        };
        Ok((writes, report))
    }

    /// Returns whether the stripe is better off.
    fn finish(&self, pool: &Pool, (writes, report): (BlockWrites, RebuildReport)) -> Result<bool> {
        let (id, durable) = (self.stripe.id, writes.finish().durable);
        pool.change(|state| {
            let leaving = state.roster.leaving();
            let rebuilds = self.moves.iter().any(|&(index, to)| {
                leaving.contains(self.stripe.members[index]) && durable.contains(to)
            });
            state.edit_placement(id, |placement| {
                self.apply(placement, durable);
                placement.lost &= !self.lost;
            })?;
            if report.rebuilt_bytes > 0 {
                state.note_reconstruction(id)?;
            }
            // In case the stripe has died meanwhile.
            state.discard(
                id,
                self.moves.iter().map(|&(_, target)| target).collect(),
                0,
            );
            state.store.edit::<Jobs, _>(&(), |jobs| {
                if rebuilds {
                    jobs.rebuild.add(&report)
                }
            })
        })?;
        Ok(self.lost || !durable.is_empty())
    }

    /// For a stripe that cannot be mended: moves those blocks that can simply be
    /// copied, since with a returning disk they may be enough. Returns whether any could.
    fn copy_what_reads(&self, pool: &Pool) -> Result<bool> {
        let (sources, mut copied) = (pool.disks.readable() - self.stripe.owed, false);
        for &(index, target) in &self.moves {
            let copy = Order {
                stripe: self.stripe.clone(),
                moves: vec![(index, target)],
                lost: false,
            };
            if sources.contains(self.stripe.members[index])
                && let Ok(started) = copy.start(pool)
            {
                copied |= copy.finish(pool, started)?;
            }
        }
        Ok(copied)
    }
}

/// Carries out `orders`. Returns whether any stripe is better off.
pub fn mend(pool: &Pool, turn: &Turn<'_>, orders: &[Order]) -> Result<bool> {
    mend_each(pool, turn, orders.iter())
}

/// Reads each stripe while the one before is written.
pub fn mend_each<'a>(
    pool: &Pool,
    turn: &Turn<'_>,
    orders: impl Iterator<Item = &'a Order>,
) -> Result<bool> {
    let (mut progressed, mut writing) = (false, None::<(&Order, _)>);
    let mut failed = Vec::new();
    let readable = pool.disks.readable();
    for order in orders.map(Some).chain([None]) {
        let started = order.and_then(|order| {
            order
                .start(pool)
                .inspect_err(|_| failed.push(order))
                .ok()
                .map(|started| (order, started))
        });
        if let Some((order, started)) = std::mem::replace(&mut writing, started) {
            match order.finish(pool, started) {
                Ok(better) => progressed |= better,
                Err(error) => {
                    // No write may outlast the turn.
                    writing.map(|(_, (writes, _))| writes.finish());
                    return Err(error);
                }
            }
        }
    }
    // A stripe is given up only if no disk came or went, and a second try fails too.
    for order in failed {
        progressed |= match order.start(pool) {
            Ok(started) => order.finish(pool, started)?,
            Err(error @ Error::Host(_)) => return Err(error),
            Err(_) if order.copy_what_reads(pool)? => true,
            Err(_) if pool.disks.readable() == readable => {
                rescue::rescue(pool, turn, order)?;
                false
            }
            Err(_) => false,
        };
    }
    Ok(progressed)
}

/// Rewrites blocks that failed a check. Until then they count as owed. Returns
/// the members whose block is whole again.
pub fn repair(pool: &Pool, turn: &Turn<'_>, id: StripeId, bad: Members) -> Result<Members> {
    let order = pool.change(|state| {
        state.edit_placement(id, |placement| {
            placement.owed = placement.owed | (bad & placement.member_set())
        })?;
        let Some(placement) = state.placement(id)? else {
            return Ok(None);
        };
        let at_hand = (placement.member_set() & pool.disks.readable()) - placement.owed;
        let lost = placement.lost || at_hand.len() < state.code(placement.shape)?.k();
        Order::due(
            state,
            &mut state.rooms()?,
            id,
            &Placement { lost, ..placement },
            &mut false,
        )
    })?;
    mend(pool, turn, order.as_slice())?;
    let still_owed = pool
        .view(|state| state.placement(id))?
        .map_or(Members::NONE, |placement| placement.owed);
    let repaired = bad - still_owed;
    repaired
        .iter()
        .filter_map(|member| pool.disks.get(member))
        .for_each(|disk| disk.count(|faults| faults.repaired += 1));
    Ok(repaired)
}

/// Repairs the blocks of a stripe that reads found damaged. Returns whether there was one.
pub fn heal(pool: &Pool, turn: &Turn<'_>) -> Result<bool> {
    let fetcher = &pool.cache.fetcher;
    let Some(id) = fetcher.first_suspect() else {
        return Ok(false);
    };
    // A repair may find more damage. Each block is tried once, or two disks that
    // garble every read would have each other's blocks rewritten for ever.
    let mut tried = Members::NONE;
    while let Some(member) = (fetcher.suspects_in(id) - tried).iter().next() {
        repair(pool, turn, id, Members::of(member))?;
        tried.insert(member);
    }
    fetcher.acquit(id, tried);
    Ok(true)
}
