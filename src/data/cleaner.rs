//! Choosing which stripes are worth rewriting to give space back.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;

use super::mover::{Mover, Purpose};
use super::space::Space;
use crate::catalog::{Span, View, columns, scattered, stripes};
use crate::error::Result;
use crate::format::rows::worklist;
use crate::ids::{Members, StripeId};
use crate::replica::Replicas;

/// Short stripes of about one length are merged once there are this many, so
/// each byte is rewritten only a few times on its way to a full stripe.
const MERGE_COUNT: usize = 8;
/// A pool that is never idle merges them once there are this many.
const BUSY_MERGE_COUNT: usize = 64;
const CANDIDATES: usize = 4096;
/// For each disk.
const COLUMN_CANDIDATES: usize = 256;

/// How hard to try.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    /// The pool is in use: clean only what is cheap, and only once dead bytes abound.
    Busy,
    Idle,
    /// A writer has run out of space.
    Desperate,
}

/// Stripes with fewer live thirty-seconds than this are worth cleaning.
fn live_share_limit(urgency: Urgency, live: u64, dead: u64, free: u64, stripe: u64) -> u8 {
    match urgency {
        Urgency::Busy if dead < live.min(free).max(4 * stripe) => 0,
        Urgency::Idle if dead > live / 16 => 29,
        Urgency::Busy | Urgency::Idle => 16,
        Urgency::Desperate => worklist::BY_LIVE_SHARE.end,
    }
}

fn by_source(spans: &[Span]) -> impl Iterator<Item = &[Span]> {
    spans.chunk_by(|a, b| a.extent.stripe == b.extent.stripe)
}

/// A source that is only partly moved frees nothing yet, and a writer is waiting. So
/// only what fills the padding is taken of it, unless that makes a stripe much shorter
/// for little gain: stripes that shrink again and again waste more than is kept back.
fn leave_last_source(view: &View, spans: &mut Vec<Span>) -> Result<()> {
    let kept = spans.len() - by_source(spans).skip(1).last().map_or(0, <[Span]>::len);
    let (mut freed, moved) = (0, spans[..kept].iter().map(Span::len).sum::<usize>());
    for source in by_source(&spans[..kept]) {
        freed += stripes::placement(view, source[0].extent.stripe)?.map_or(0, |it| it.len as usize);
    }
    let capacity = view.geometry().stripe_capacity();
    if moved >= capacity / 8 * 7 || freed >= moved + capacity / 8 {
        let mut padding = view.geometry().padded_len(moved).min(capacity) - moved;
        for span in spans.split_off(kept) {
            spans.extend(span.clip(0..span.start + padding as u64));
            padding = padding.saturating_sub(span.len());
        }
    }
    Ok(())
}

pub struct Cleaner {
    replicas: Arc<Replicas>,
    space: Arc<Space>,
    mover: Arc<Mover>,
    /// The dead bytes and the writable disks when cleaning last wrote in vain.
    in_vain: Mutex<Option<(u64, Members)>>,
    /// See [`Cleaner::stand_back`]. The last mount may have ended in the middle of a file.
    stands_back: AtomicBool,
}

impl Cleaner {
    pub fn new(replicas: Arc<Replicas>, space: Arc<Space>, mover: Arc<Mover>) -> Cleaner {
        Cleaner {
            replicas,
            space,
            mover,
            in_vain: Mutex::default(),
            stands_back: AtomicBool::new(true),
        }
    }

    /// While files are being put in order, their old stripes empty by themselves, and so only the
    /// cleaning that cannot wait is done. Returns the former setting.
    pub fn stand_back(&self, on: bool) -> bool {
        self.stands_back.swap(on, SeqCst)
    }

    /// Whether a few more stripes can be copied, and leave less dead than is free.
    pub fn has_room_to_spare(&self, view: &View) -> Result<bool> {
        let more = 4 * view.geometry().stripe_capacity() as u64;
        Ok(self.space.free_bytes(view)? >= stripes::totals(view)?.dead_bytes.saturating_add(more))
    }

    /// What must change before cleaning that has failed is worth another try.
    fn conditions(&self, view: &View) -> Result<(u64, Members)> {
        Ok((
            stripes::totals(view)?.dead_bytes,
            self.replicas.disks().writable(),
        ))
    }

    fn is_in_vain(&self, view: &View, urgency: Urgency) -> Result<bool> {
        let then = *self.in_vain.lock();
        Ok(urgency != Urgency::Desperate && then == Some(self.conditions(view)?))
    }

    /// A stripe gives up the block on a disk that is away only when a writer would otherwise be refused.
    pub fn purpose(&self, urgency: Urgency) -> Purpose {
        let away = self.replicas.membership().roster().voters() - self.replicas.disks().writable();
        let excused = if urgency == Urgency::Desperate {
            away
        } else {
            Members::NONE
        };
        Purpose {
            frees_room: true,
            excused,
            compression: None,
        }
    }

    fn gather(&self, view: &View, sources: &[StripeId], urgency: Urgency) -> Result<Vec<Span>> {
        let excused = self.purpose(urgency).excused;
        (self.mover).load(view, sources, excused, urgency == Urgency::Desperate)
    }

    fn wasteful(&self, view: &View, urgency: Urgency) -> Result<Vec<Span>> {
        let (totals, capacity) = (stripes::totals(view)?, view.geometry().stripe_capacity());
        // Most turns end here, before the room on every disk is worked out.
        if totals.dead_bytes == 0
            || live_share_limit(urgency, 0, totals.dead_bytes, 0, capacity as u64) == 0
        {
            return Ok(Vec::new());
        }
        let (live, dead, free) = (
            totals.packed_bytes(),
            totals
                .dead_bytes
                .saturating_sub(columns::unused_bytes(view)?),
            self.space.free_bytes(view)?,
        );
        let lists = worklist::BY_LIVE_SHARE.start
            ..live_share_limit(urgency, live, dead, free, capacity as u64);
        if lists.is_empty() {
            return Ok(Vec::new());
        }
        let sources = stripes::listed(view, lists, StripeId::MIN, CANDIDATES)?;
        let mut spans = self.gather(view, &sources, urgency)?;
        if urgency == Urgency::Desperate && spans.iter().map(Span::len).sum::<usize>() == capacity {
            leave_last_source(view, &mut spans)?;
        }
        Ok(spans)
    }

    fn mergeable(&self, view: &View, urgency: Urgency) -> Result<Vec<Span>> {
        let enough = match urgency {
            Urgency::Busy => BUSY_MERGE_COUNT,
            Urgency::Idle | Urgency::Desperate => MERGE_COUNT,
        };
        for tier in worklist::SHORT {
            let shorts = stripes::listed(view, tier..tier + 1, StripeId::MIN, CANDIDATES)?;
            if shorts.len() >= enough {
                let spans = self.gather(view, &shorts, urgency)?;
                if by_source(&spans).count() > 2 {
                    return Ok(spans);
                }
            }
        }
        Ok(Vec::new())
    }

    /// The live bytes that should go to one new stripe next, if any.
    pub fn choose(&self, view: &View, mut urgency: Urgency) -> Result<Vec<Span>> {
        if urgency == Urgency::Idle
            && self.stands_back.load(SeqCst)
            && scattered::next_file(view, 0)?.is_some()
        {
            urgency = Urgency::Busy;
        }
        if self.is_in_vain(view, urgency)? {
            return Ok(Vec::new());
        }
        match self.wasteful(view, urgency)? {
            spans if spans.is_empty() => self.mergeable(view, urgency),
            spans => Ok(spans),
        }
    }

    /// The last resort: bytes of whole files, which the copy stripes. They are laid out again when there is room.
    pub fn choose_columns(&self, view: &View, urgency: Urgency) -> Result<Vec<Span>> {
        let mut sources = Vec::new();
        if self.is_in_vain(view, urgency)? {
            return Ok(Vec::new());
        }
        for id in columns::loose(view, COLUMN_CANDIDATES)? {
            sources.extend(
                stripes::record(view, id)?
                    .filter(|it| it.dead_bytes() > 0)
                    .map(|_| id),
            );
        }
        let mut spans = self.gather(view, &sources, urgency)?;
        if spans.iter().map(Span::len).sum::<usize>() == view.geometry().stripe_capacity() {
            leave_last_source(view, &mut spans)?;
        }
        Ok(spans)
    }

    /// Whether padding is in the way of a writer, or of a disk that is to be drained.
    pub fn needs_padding(&self, view: &View, urgency: Urgency) -> Result<bool> {
        let is_draining = !self.replicas.membership().roster().leaving().is_empty();
        Ok(urgency == Urgency::Desperate
            || (is_draining
                && columns::unused_bytes(view)? > 0
                && self.space.free_bytes(view)? == 0))
    }

    /// Call after what was chosen has been read, with whether any of it `moved`.
    pub fn note_outcome(&self, view: &View, moved: bool) -> Result<()> {
        *self.in_vain.lock() = (!moved).then_some(self.conditions(view)?);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn effort_follows_waste_and_need() {
        for (urgency, live, dead, free, expected) in [
            (Urgency::Busy, 1000, 900, 5000, 0),
            (Urgency::Busy, 1000, 1000, 5000, 16),
            (Urgency::Busy, 1000, 300, 200, 16),
            (Urgency::Busy, 10, 39, 0, 0),
            (Urgency::Idle, 1600, 100, 5000, 16),
            (Urgency::Idle, 1600, 101, 5000, 29),
            (Urgency::Desperate, 1000, 1, 0, 32),
        ] {
            let limit = live_share_limit(urgency, live, dead, free, 10);
            assert_eq!(limit, expected, "{urgency:?} {live} {dead} {free}");
        }
    }
}
