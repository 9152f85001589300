//! Walking the table of stripes for as long as that gets somewhere.

use crate::error::Result;
use crate::format::rows::Placement;
use crate::ids::{Members, StripeId};
use crate::meta::tables::Stripes;
use crate::pool::{Pool, State};

/// Records that one step looks at.
pub const SCAN: usize = 1024;

/// Some stripes, and where the scan would continue.
pub type Scanned = (Vec<(StripeId, Placement)>, Option<StripeId>);

/// All that decides whether a stuck job could go on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Conditions {
    readable: Members,
    writable: Members,
    roomy: Members,
    voters: Members,
    shape: u32,
    outstanding: u64,
}

impl Conditions {
    pub fn now(pool: &Pool, state: &State, outstanding: u64) -> Result<Conditions> {
        let (rooms, voters) = (state.rooms()?, state.roster.voters());
        Ok(Conditions {
            readable: pool.disks.readable(),
            writable: pool.disks.writable(),
            roomy: voters
                .iter()
                .filter(|&member| rooms.accepts(member, state.block_size()))
                .collect(),
            voters,
            shape: state.settings.shape,
            outstanding,
        })
    }
}

#[derive(Default)]
pub struct Pass {
    cursor: Option<StripeId>,
    began: Conditions,
    progressed: bool,
    /// A whole pass achieved nothing under these conditions.
    pub stuck: Option<Conditions>,
    /// Something was passed over for lack of room.
    pub cramped: bool,
    /// A rebalance has been tried since the last progress.
    rebalanced: bool,
}

impl Pass {
    /// Where to go on, unless that is pointless.
    pub fn position(&mut self, now: Conditions) -> Option<StripeId> {
        if self.cursor.is_none() && self.stuck != Some(now) {
            *self = Pass {
                cursor: Some(StripeId::MIN),
                began: now,
                rebalanced: self.rebalanced,
                ..Pass::default()
            };
        }
        self.cursor
    }

    pub fn unstick(&mut self) {
        (self.stuck, self.progressed) = (None, true);
    }

    /// Moves on to `next`, or ends the pass. If it ended for lack of room, a rebalance may make some.
    pub fn advance(&mut self, pool: &Pool, next: Option<StripeId>, progressed: bool) -> Result<()> {
        (self.cursor, self.progressed) = (next, self.progressed || progressed);
        self.rebalanced &= !progressed;
        if next.is_some() || self.progressed {
            return Ok(());
        } else if self.cramped && !std::mem::replace(&mut self.rebalanced, true) {
            return pool.start_rebalance();
        }
        self.stuck = Some(self.began);
        Ok(())
    }
}

/// The next sealed stripes from `first` on.
pub fn sealed_from(state: &State, first: StripeId, limit: usize) -> Result<Scanned> {
    let rows = state.store.scan::<Stripes>(first..=StripeId::MAX, limit)?;
    let next = rows
        .last()
        .filter(|(last, _)| rows.len() == limit && *last != StripeId::MAX)
        .map(|(last, _)| last.next());
    Ok((
        rows.into_iter()
            .filter_map(|(id, record)| Some((id, record.placement?)))
            .collect(),
        next,
    ))
}
