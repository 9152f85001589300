//! Rewriting the stripes of earlier shapes in the present one.

use super::job::{Job, Step};
use super::pass::{Conditions, Pass, SCAN};
use crate::catalog::{Span, View, stripes};
use crate::data::{Purpose, Rooms};
use crate::error::{Error, Result};
use crate::ids::{MemberId, Members, StripeId};
use crate::pool::{Flush, Pool};

#[derive(Default)]
pub struct Reshape(Pass);

/// A nearly full disk with old stripes on it. Those are rewritten first, so
/// that it gains as much as it is given.
fn tightest(rooms: &Rooms, outdated_on: Members, block_size: usize) -> Option<MemberId> {
    let holders = rooms.iter().filter(|(it, _)| outdated_on.contains(**it));
    let tight = holders.filter(|(_, room)| room.bytes < 2 * block_size as i64);
    tight.min_by_key(|(_, room)| room.bytes).map(|(it, _)| *it)
}

impl Reshape {
    /// The bytes of the next new stripe, and where the scan would go on.
    fn plan(&mut self, pool: &Pool, view: &View) -> Result<Option<(Vec<Span>, Option<StripeId>)>> {
        let (redundancy, geometry) = (pool.redundancy(view)?, view.geometry());
        if redundancy.outdated_bytes == 0 {
            self.0 = Pass::default();
            return Ok(None);
        }
        let conditions = Conditions::now(pool, view, redundancy.outdated_bytes)?;
        let Some(first) = self.0.position(conditions) else {
            return Ok(None);
        };
        let (mut found, next) = stripes::sealed_from(view, first, SCAN)?;
        let rooms = pool.data().space().rooms(view)?;
        let tight = tightest(&rooms, redundancy.outdated_on, geometry.block_size());
        found.retain(|(_, it)| {
            !geometry.is_current(it.shape) && tight.is_none_or(|tight| it.members.contains(&tight))
        });
        // A copy of these is striped, so the others get their turn first.
        let has_striped = found.iter().any(|it| !it.1.is_in_columns());
        found.retain(|it| !(has_striped && it.1.is_in_columns()));
        let sources: Vec<StripeId> = found.into_iter().map(|(id, _)| id).collect();
        Ok(Some((
            pool.data().mover().gather(view, &sources, Members::NONE)?,
            next,
        )))
    }
}

impl Job for Reshape {
    fn step(&mut self, Step { pool, lock, .. }: &Step<'_>) -> Result<bool> {
        if let Some(packing) = pool.read(|view| pool.data().packer().for_reshape(view))? {
            match pool.pack(lock, &packing) {
                // Then whole files are striped below, and laid out again later.
                Ok(false) | Err(Error::NoSpace) => {}
                moved => return moved,
            }
        }
        let Some((spans, next)) = pool.read(|view| self.plan(pool, view))? else {
            return Ok(false);
        };
        let last = spans.last().map(|span| span.extent.stripe);
        let mut moved = pool.relocate(lock, spans.clone(), Purpose::default());
        if moved == Err(Error::NoSpace) {
            pool.commit(Flush::Changes)?;
            pool.data().reclaimer().collect_all(lock)?;
            moved = pool.relocate(lock, spans, Purpose::default());
        }
        match moved {
            // The last source may have more to give.
            Ok(true) => self.0.advance(pool, last, true)?,
            Ok(false) => (self.0).advance(pool, last.map(StripeId::next).or(next), false)?,
            Err(Error::NoSpace) => {
                self.0.note_lack_of_room();
                self.0.advance(pool, None, false)?;
            }
            Err(error) => return Err(error),
        }
        Ok(true)
    }

    fn pass(&mut self) -> Option<&mut Pass> {
        Some(&mut self.0)
    }
}
