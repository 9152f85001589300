//! Rewriting the stripes of earlier shapes in the present one.

use super::Upkeep;
use super::jobs::JobKind;
use super::pass::{self, Conditions, Pass, SCAN};
use crate::error::{Error, Result};
use crate::ids::{MemberId, Members, StripeId};
use crate::pool::{Flush, Health, Pool, State, Turn};

pub fn conditions(pool: &Pool, state: &State, health: &Health) -> Result<Conditions> {
    Conditions::now(pool, state, health.outdated_bytes)
}

/// A nearly full disk with old stripes on it. Those are rewritten first, so
/// that it gains as much as it is given.
fn tightest(state: &State, health: &Health) -> Result<Option<MemberId>> {
    let rooms = state.rooms()?.0.into_iter();
    let tight = rooms.filter(|(member, room)| {
        health.outdated_on.contains(*member) && room.bytes < 2 * state.block_size() as i64
    });
    Ok(tight
        .min_by_key(|(_, room)| room.bytes)
        .map(|(member, _)| member))
}

impl Upkeep {
    pub(super) fn reshape(&self, turn: &Turn<'_>, pass: &mut Pass) -> Result<bool> {
        let pool = self.pool();
        let found = pool.view(|state| {
            let health = state.health()?;
            if health.outdated_bytes == 0 {
                *pass = Pass::default();
                return Ok(None);
            }
            let Some(first) = pass.position(conditions(pool, state, &health)?) else {
                return Ok(None);
            };
            let (mut stripes, next) = pass::sealed_from(state, first, SCAN)?;
            let tight = tightest(state, &health)?;
            stripes.retain(|(_, placement)| {
                !state.is_current(placement.shape)
                    && tight.is_none_or(|tight| placement.members.contains(&tight))
            });
            let sources: Vec<StripeId> = stripes.into_iter().map(|(id, _)| id).collect();
            Ok(Some((state.gather(&sources, Members::NONE)?, next)))
        })?;
        let worked = found.is_some();
        if let Some((spans, next)) = found {
            let last = spans.last().map(|span| span.extent.stripe);
            let mut moved = pool.relocate(turn, spans.clone());
            if moved == Err(Error::NoSpace) {
                pool.commit(Flush::Changes)?;
                pool.collect_all(turn)?;
                moved = pool.relocate(turn, spans);
            }
            match moved {
                // The last source may have more to give.
                Ok(true) => pass.advance(pool, last, true)?,
                Ok(false) => pass.advance(pool, last.map(StripeId::next).or(next), false)?,
                Err(Error::NoSpace) => {
                    pass.cramped = true;
                    pass.advance(pool, None, false)?;
                }
                Err(error) => return Err(error),
            }
        }
        self.board.lock().set_stuck(JobKind::Reshape, pass.stuck);
        Ok(worked)
    }
}
