//! Walking the table of stripes for as long as that gets somewhere.

use crate::catalog::{View, progress};
use crate::error::Result;
use crate::ids::{Members, StripeId};
use crate::pool::{Pool, standby};

/// Records that one step looks at.
pub const SCAN: usize = 1024;

/// All that decides whether a stuck job could go on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Conditions {
    readable: Members,
    writable: Members,
    roomy: Members,
    voters: Members,
    expected_back: Members,
    shape: u32,
    outstanding: u64,
}

impl Conditions {
    pub fn now(pool: &Pool, view: &View, outstanding: u64) -> Result<Conditions> {
        let (rooms, voters) = (pool.data().space().rooms(view)?, pool.roster().voters());
        Ok(Conditions {
            readable: pool.disks().readable(),
            writable: pool.disks().writable(),
            roomy: voters
                .iter()
                .filter(|&member| rooms.accepts(member, view.geometry().block_size()))
                .collect(),
            voters,
            expected_back: standby::expected_back(pool, view)?,
            shape: view.geometry().current_shape(),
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
    stuck: Option<Conditions>,
    /// Something was passed over for lack of room.
    cramped: bool,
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

    /// Goes back to the first stripe.
    pub fn rewind(&mut self) -> StripeId {
        *self.cursor.insert(StripeId::MIN)
    }

    pub fn stuck(&self) -> Option<Conditions> {
        self.stuck
    }

    /// Whether it is stuck for that.
    pub fn lacks_room(&self) -> bool {
        self.stuck.is_some() && self.cramped
    }

    pub fn note_lack_of_room(&mut self) {
        self.cramped = true;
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
            return pool.change(progress::start_rebalance);
        }
        self.stuck = Some(self.began);
        Ok(())
    }
}
