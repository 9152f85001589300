//! Bringing every stripe back to n blocks on active disks: the rebuild after
//! `replace`, the drain after `remove`, and the catch-up of a disk that was away.

use std::time::Instant;

use super::Upkeep;
use super::jobs::JobKind;
use super::mend::{self, Order};
use super::pass::{self, Conditions, Pass, SCAN, Scanned};
use crate::error::Result;
use crate::format::rows::worklist;
use crate::ids::StripeId;
use crate::pool::{Health, Pool, State, Turn};

/// Bytes owed to disks that can take them.
pub fn catch_up_bytes(pool: &Pool, health: &Health) -> u64 {
    let writable = pool.disks.writable();
    health
        .owed_bytes
        .iter()
        .filter(|(member, _)| writable.contains(**member))
        .map(|(_, bytes)| bytes)
        .sum()
}

pub fn conditions(pool: &Pool, state: &State, health: &Health) -> Result<Conditions> {
    Conditions::now(
        pool,
        state,
        health
            .leaving_bytes
            .saturating_add(catch_up_bytes(pool, health)),
    )
}

fn owed_from(state: &State, first: StripeId) -> Result<Scanned> {
    let ids = state.listed(worklist::OWED..worklist::OWED + 1, first, SCAN)?;
    let next = ids
        .last()
        .filter(|last| ids.len() == SCAN && **last != StripeId::MAX)
        .map(|last| last.next());
    let placed = ids.into_iter().filter_map(|id| {
        state
            .placement(id)
            .map(|found| Some((id, found?)))
            .transpose()
    });
    Ok((placed.collect::<Result<_>>()?, next))
}

impl Upkeep {
    pub(super) fn rebuild(&self, turn: &Turn<'_>, pass: &mut Pass) -> Result<bool> {
        let pool = self.pool();
        let found = pool.view(|state| {
            let health = state.health()?;
            let whole_table = health.leaving_bytes > 0 || state.has_lost_stripes()?;
            if !whole_table && catch_up_bytes(pool, &health) == 0 {
                *pass = Pass::default();
                return Ok(None);
            }
            let Some(first) = pass.position(conditions(pool, state, &health)?) else {
                return Ok(None);
            };
            let (stripes, mut next) = if whole_table {
                pass::sealed_from(state, first, SCAN)?
            } else {
                owed_from(state, first)?
            };
            let (mut rooms, mut orders) = (state.rooms()?, Vec::new());
            for (id, placement) in stripes {
                if mend::is_enough(&orders) {
                    next = Some(id);
                    break;
                }
                orders.extend(Order::due(
                    state,
                    &mut rooms,
                    id,
                    &placement,
                    &mut pass.cramped,
                )?);
            }
            Ok(Some((orders, next)))
        })?;
        if let Some((orders, next)) = &found {
            let (began, mut left) = (Instant::now(), orders.iter().peekable());
            let first = left.next();
            let in_time = std::iter::from_fn(|| left.next_if(|_| !mend::is_overdue(pool, began)));
            let progressed = mend::mend_each(pool, turn, first.into_iter().chain(in_time))?;
            let next = left.next().map(|order| order.stripe.id).or(*next);
            pass.advance(pool, next, progressed)?;
        }
        self.board.lock().set_stuck(JobKind::Rebuild, pass.stuck);
        Ok(found.is_some())
    }
}
