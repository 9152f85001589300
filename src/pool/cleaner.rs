//! Choosing which stripes are worth rewriting to give space back.

use super::{Pool, Span, State, Turn};
use crate::error::{Error, Result};
use crate::ids::StripeId;
use crate::meta::tables::{Counters, worklist};

/// Short stripes of about one length are merged once there are this many, so
/// each byte is rewritten only a few times on its way to a full stripe.
const MERGE_COUNT: usize = 8;
const CANDIDATES: usize = 4096;

/// How hard to try.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Thrift {
    /// The pool is in use: clean only what is cheap, and only once dead bytes abound.
    Busy,
    Idle,
    /// A writer has run out of space.
    Desperate,
}

impl State {
    fn worth_cleaning(&self, thrift: Thrift) -> Result<Vec<Span>> {
        let totals = self.store.get_or_default::<Counters>(&())?;
        let (live, dead) = (totals.live_bytes, totals.dead_bytes);
        // In thirty-seconds of a stripe that are live.
        let below = match thrift {
            Thrift::Busy if dead < live.max(16 * self.stripe_capacity() as u64) => {
                return Ok(Vec::new());
            }
            Thrift::Idle if dead > live / 8 => 29,
            Thrift::Busy | Thrift::Idle => 16,
            Thrift::Desperate => 31,
        };
        let spans = self.gather(&self.listed(
            worklist::BY_LIVE_SHARE.start..below,
            StripeId::MIN,
            CANDIDATES,
        )?)?;
        if !spans.is_empty() || thrift == Thrift::Busy {
            return Ok(spans);
        }
        for tier in worklist::SHORT {
            let shorts = self.listed(tier..tier + 1, StripeId::MIN, CANDIDATES)?;
            if shorts.len() >= MERGE_COUNT {
                let spans = self.gather(&shorts)?;
                if spans
                    .chunk_by(|a, b| a.extent.stripe == b.extent.stripe)
                    .count()
                    > 2
                {
                    return Ok(spans);
                }
            }
        }
        Ok(Vec::new())
    }
}

impl Pool {
    /// Writes one new stripe from the live bytes of wasteful ones. Returns
    /// whether it did. The space comes back after a commit and a collection.
    pub fn clean(&self, turn: &Turn<'_>, thrift: Thrift) -> Result<bool> {
        match self.relocate(turn, self.view(|state| state.worth_cleaning(thrift))?) {
            Err(Error::NoSpace) => Ok(false),
            result => result,
        }
    }
}
