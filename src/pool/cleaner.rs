//! Choosing which stripes are worth rewriting to give space back.

use super::extents::Span;
use super::state::State;
use super::{Pool, Turn};
use crate::error::{Error, Result};
use crate::format::rows::worklist;
use crate::ids::{Members, StripeId};
use crate::meta::tables::Counters;
use crate::stripe::Install;

/// Short stripes of about one length are merged once there are this many, so
/// each byte is rewritten only a few times on its way to a full stripe.
const MERGE_COUNT: usize = 8;
/// A pool that is never idle merges them once there are this many.
const BUSY_MERGE_COUNT: usize = 64;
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

/// Stripes with fewer live thirty-seconds than this are worth cleaning.
fn live_share_limit(thrift: Thrift, live: u64, dead: u64, free: u64, stripe: u64) -> u8 {
    match thrift {
        Thrift::Busy if dead < live.min(free).max(4 * stripe) => 0,
        Thrift::Idle if dead > live / 16 => 29,
        Thrift::Busy | Thrift::Idle => 16,
        Thrift::Desperate => worklist::BY_LIVE_SHARE.end,
    }
}

fn by_source(spans: &[Span]) -> impl Iterator<Item = &[Span]> {
    spans.chunk_by(|a, b| a.extent.stripe == b.extent.stripe)
}

impl State {
    /// What must change before cleaning that has failed is worth another try.
    fn cleaning_conditions(&self) -> Result<(u64, Members)> {
        let totals = self.store.get_or_default::<Counters>(&())?;
        Ok((totals.dead_bytes, self.disks.writable()))
    }

    fn wasteful(&self, thrift: Thrift) -> Result<Vec<Span>> {
        let totals = self.store.get_or_default::<Counters>(&())?;
        let capacity = self.stripe_capacity();
        let below = live_share_limit(
            thrift,
            totals.live_bytes,
            totals.dead_bytes,
            self.free_bytes()?,
            capacity as u64,
        );
        if below == 0 {
            return Ok(Vec::new());
        }
        let lists = worklist::BY_LIVE_SHARE.start..below;
        let sources = self.listed(lists, StripeId::MIN, CANDIDATES)?;
        let mut spans = self.gather(&sources, self.excused(thrift))?;
        if thrift == Thrift::Desperate && spans.iter().map(Span::len).sum::<usize>() == capacity {
            self.leave_last_source(&mut spans)?;
        }
        Ok(spans)
    }

    /// A source that is only partly moved frees nothing yet, and a writer is waiting. So
    /// only what fills the padding is taken of it, unless that makes a stripe much shorter
    /// for little gain: stripes that shrink again and again waste more than is kept back.
    fn leave_last_source(&self, spans: &mut Vec<Span>) -> Result<()> {
        let kept = spans.len() - by_source(spans).skip(1).last().map_or(0, <[Span]>::len);
        let (mut freed, moved) = (0, spans[..kept].iter().map(Span::len).sum::<usize>());
        for source in by_source(&spans[..kept]) {
            freed += (self.placement(source[0].extent.stripe)?).map_or(0, |it| it.len as usize);
        }
        let capacity = self.stripe_capacity();
        if moved >= capacity / 8 * 7 || freed >= moved + capacity / 8 {
            let mut padding = self.shape_for(moved).1.min(capacity) - moved;
            for span in spans.split_off(kept) {
                spans.extend(span.clip(0..span.start + padding as u64));
                padding = padding.saturating_sub(span.len());
            }
        }
        Ok(())
    }

    /// The members whose blocks a copy may do without. A stripe gives up the block on a disk
    /// that is away only when a writer would otherwise be refused.
    fn excused(&self, thrift: Thrift) -> Members {
        match thrift {
            Thrift::Desperate => self.roster.voters() - self.disks.writable(),
            Thrift::Busy | Thrift::Idle => Members::NONE,
        }
    }

    fn mergeable(&self, thrift: Thrift) -> Result<Vec<Span>> {
        let enough = match thrift {
            Thrift::Busy => BUSY_MERGE_COUNT,
            Thrift::Idle | Thrift::Desperate => MERGE_COUNT,
        };
        for tier in worklist::SHORT {
            let shorts = self.listed(tier..tier + 1, StripeId::MIN, CANDIDATES)?;
            if shorts.len() >= enough {
                let spans = self.gather(&shorts, self.excused(thrift))?;
                if by_source(&spans).count() > 2 {
                    return Ok(spans);
                }
            }
        }
        Ok(Vec::new())
    }

    fn worth_cleaning(&self, thrift: Thrift) -> Result<Vec<Span>> {
        if thrift != Thrift::Desperate && self.cleaned_in_vain == Some(self.cleaning_conditions()?)
        {
            return Ok(Vec::new());
        }
        let mut spans = self.wasteful(thrift)?;
        if spans.is_empty() {
            spans = self.mergeable(thrift)?;
        }
        let len = spans.iter().map(Span::len).sum();
        match (len > 0).then(|| self.lay_out_copy(StripeId::MIN, len, Install::Accepted)) {
            Some(Err(Error::NoSpace)) => Ok(Vec::new()),
            checked => checked.transpose().map(|_| spans),
        }
    }
}

impl Pool {
    /// Writes one new stripe from the live bytes of wasteful ones. Returns
    /// whether it did. The space comes back after a commit and a collection.
    pub fn clean(&self, turn: &Turn<'_>, thrift: Thrift) -> Result<bool> {
        let (spans, excused) =
            self.view(|state| Ok((state.worth_cleaning(thrift)?, state.excused(thrift))))?;
        if spans.is_empty() {
            return Ok(false);
        }
        let moved = match self.relocate_as(turn, spans, Install::Accepted, excused) {
            Err(Error::NoSpace) => false,
            result => result?,
        };
        let mut state = self.lock()?;
        state.cleaned_in_vain = (!moved).then_some(state.cleaning_conditions()?);
        Ok(moved)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn effort_follows_waste_and_need() {
        for (thrift, live, dead, free, expected) in [
            (Thrift::Busy, 1000, 900, 5000, 0),
            (Thrift::Busy, 1000, 1000, 5000, 16),
            (Thrift::Busy, 1000, 300, 200, 16),
            (Thrift::Busy, 10, 39, 0, 0),
            (Thrift::Idle, 1600, 100, 5000, 16),
            (Thrift::Idle, 1600, 101, 5000, 29),
            (Thrift::Desperate, 1000, 1, 0, 32),
        ] {
            let limit = live_share_limit(thrift, live, dead, free, 10);
            assert_eq!(limit, expected, "{thrift:?} {live} {dead} {free}");
        }
    }
}
