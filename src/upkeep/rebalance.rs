//! Moving blocks from the fullest disks to the emptiest.
//!
//! A stripe needs room on n disks at once, so space is usable only as far as
//! it is spread evenly.

use super::mend::{self, Order};
use super::pass::{self, SCAN};
use crate::error::Result;
use crate::format::block;
use crate::format::rows::Placement;
use crate::ids::StripeId;
use crate::meta::tables::Jobs;
use crate::pool::{Flush, Pool, Rooms, State, Turn};

fn best_move(
    pool: &Pool,
    state: &State,
    rooms: &mut Rooms,
    id: StripeId,
    placement: &Placement,
) -> Result<Option<Order>> {
    let (block_len, sources) = (
        placement.block_len as usize,
        pool.disks.writable() - placement.owed,
    );
    let holders = placement
        .members
        .iter()
        .enumerate()
        .filter(|(_, member)| sources.contains(**member));
    let fullest = holders
        .filter_map(|(index, member)| Some((rooms.0.get(member)?.rank, index)))
        .min();
    let (Some((rank, index)), Some(target)) = (
        fullest,
        rooms.best_outside(placement.member_set(), block_len),
    ) else {
        return Ok(None);
    };
    if placement.lost
        || rooms.0[&target].rank - rank
            < 2 * block::file_len(block_len.max(state.block_size() / 2)) as i64
    {
        return Ok(None);
    }
    rooms.book(target, block_len, 1);
    rooms.book(placement.members[index], block_len, -1);
    Ok(Some(Order {
        stripe: state.stripe(id, placement)?,
        moves: vec![(index, target)],
        lost: false,
    }))
}

pub fn step(pool: &Pool, turn: &Turn<'_>) -> Result<bool> {
    let Some(first) = pool
        .view(|state| state.store.get_or_default::<Jobs>(&()))?
        .rebalance_cursor
    else {
        return Ok(false);
    };
    // Free space tells the truth only once the last step's sources are gone.
    pool.collect_all(turn)?;
    let (orders, next) = pool.view(|state| {
        let (stripes, mut next) = pass::sealed_from(state, first, SCAN)?;
        let (mut rooms, mut orders) = (state.rooms()?, Vec::new());
        for (id, placement) in stripes {
            if mend::is_enough(&orders) {
                next = Some(id);
                break;
            }
            orders.extend(best_move(pool, state, &mut rooms, id, &placement)?);
        }
        Ok((orders, next))
    })?;
    let moved = mend::mend(pool, turn, &orders)?;
    pool.change(|state| {
        state.store.edit::<Jobs, _>(&(), |jobs| {
            jobs.rebalanced_stripes =
                jobs.rebalanced_stripes
                    .saturating_add(if moved { orders.len() as u64 } else { 0 });
            // A pass moves one block of a stripe at most, so another may find more.
            jobs.rebalance_cursor = next.or_else(|| {
                (std::mem::take(&mut jobs.rebalanced_stripes) > 0).then_some(StripeId::MIN)
            });
        })
    })?;
    // Until then the durable tables name the sources, and another block of the
    // same stripe that came to one of those disks would take that file's name.
    pool.commit(Flush::Changes).map(|()| true)
}
