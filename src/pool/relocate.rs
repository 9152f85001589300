//! Copying live bytes into a new stripe: how the cleaner, a reshape and the
//! rescue of a broken stripe all move data.
//!
//! Extents are pointed at the copy only once it is durable and as safe as what
//! it replaces. Bytes that were overwritten meanwhile keep their newer home.

use std::collections::BTreeSet;

use super::extents::Span;
use super::space::Rooms;
use super::state::State;
use super::{Pool, Turn};
use crate::buf::Buf;
use crate::error::{Error, Result};
use crate::format::rows::{Extent, Placement};
use crate::ids::{Members, StripeId};
use crate::stripe::{Install, Stripe};

/// Bounds the rows that one new stripe changes.
const MAX_SPANS: usize = 1 << 15;
const REPOINT_BATCH: usize = 256;

impl State {
    /// The losses that a stripe survives once all its disks are back and the `excused`
    /// ones have caught up, capped at what a new stripe can offer.
    fn safety(&self, placement: &Placement, excused: Members) -> Result<usize> {
        let retired = (placement.member_set() & self.roster.leaving()) - self.disks.readable();
        let lacking = (placement.owed | retired) - excused;
        Ok(self
            .code(placement.shape)?
            .r()
            .saturating_sub(lacking.len())
            .min(self.current_code().r()))
    }

    /// As many live extents of `sources`, taken in order, as fill one stripe.
    /// Sources that are out of reach, or that a new stripe would be less safe
    /// than, are passed over. A copy may do without the blocks of `excused` members.
    pub fn gather(&self, sources: &[StripeId], excused: Members) -> Result<Vec<Span>> {
        let new = self.lay_out(StripeId::MIN, self.stripe_capacity())?.1;
        let (mut spans, mut room, offered) = (
            Vec::new(),
            self.stripe_capacity() as u64,
            self.safety(&new, excused)?,
        );
        let (readable, disputed) = (self.disks.readable(), self.disputes()?);
        for &id in sources {
            // A copy of a disputed stripe would make its data look right.
            let sound = |placement: &Placement| !placement.lost && !disputed.contains_key(&id);
            let Some(placement) = self.placement(id)?.filter(sound) else {
                continue;
            };
            let at_hand = (placement.member_set() & readable) - placement.owed;
            if self.safety(&placement, excused)? > offered
                || at_hand.len() < self.code(placement.shape)?.k()
            {
                continue;
            }
            for span in self.spans_in(id, MAX_SPANS - spans.len())? {
                spans.extend(span.clip(0..span.start.saturating_add(room)));
                room = room.saturating_sub(span.len() as u64);
            }
            if room == 0 || spans.len() == MAX_SPANS {
                break;
            }
        }
        Ok(spans)
    }

    /// Lays out a stripe for a job, if its disks have the room.
    pub(super) fn lay_out_copy(
        &self,
        id: StripeId,
        len: usize,
        install: Install,
    ) -> Result<(Stripe, Placement, Rooms)> {
        let (stripe, placement, mut rooms) = self.lay_out(id, len)?;
        // Accepted writes have the first claim on the reserve.
        if install == Install::Accepted && self.intake.is_empty() {
            rooms = rooms.with_loans();
        }
        let accepts = |member| rooms.accepts(member, stripe.block_len());
        match (placement.member_set() - placement.owed)
            .iter()
            .all(accepts)
        {
            true => Ok((stripe, placement, rooms)),
            false => Err(Error::NoSpace),
        }
    }

    /// Points what is left of `old` at its copy, which starts at `at` in stripe `id`.
    fn repoint(&mut self, old: &Span, id: StripeId, at: u32, placement: &Placement) -> Result<()> {
        let range = old.start..old.end();
        for now in self
            .spans(old.ino, range.clone(), usize::MAX)?
            .iter()
            .filter_map(|span| span.clip(range.clone()))
        {
            if old.clip(now.start..now.end()) == Some(now) {
                self.edit_stripe(id, |record| {
                    record.live += now.extent.len;
                    record.placement = Some(placement.clone());
                    Ok(())
                })?;
                let extent = Extent {
                    stripe: id,
                    at: at + (now.start - old.start) as u32,
                    ..now.extent
                };
                self.map_counted(Span { extent, ..now })?;
            }
        }
        Ok(())
    }
}

impl Pool {
    /// Reads what `span` points to, from a sealed stripe. The turn keeps its blocks in place.
    pub fn read_span(&self, _turn: &Turn<'_>, span: &Span) -> Result<Option<Vec<bytes::Bytes>>> {
        let stripe = self.view(|state| match state.placement(span.extent.stripe)? {
            Some(_) => state.sealed(span),
            None => Ok(None),
        })?;
        stripe
            .map(|stripe| self.cache.read(&stripe, span.in_stripe(), 0..stripe.len))
            .transpose()
    }

    /// Copies `spans`, which fit in one stripe, to a new one. Those that cannot
    /// be read stay where they are. Returns whether any moved.
    pub fn relocate(&self, turn: &Turn<'_>, spans: Vec<Span>) -> Result<bool> {
        self.relocate_as(turn, spans, Install::New, Members::NONE)
    }

    /// Reads `spans` into one buffer, in the order of their files. Returns those
    /// that could be read, each with its place there, and their total length.
    fn read_spans(
        &self,
        turn: &Turn<'_>,
        mut spans: Vec<Span>,
        data: &mut [u8],
    ) -> (Vec<(Span, usize)>, usize) {
        spans.sort_by_key(|span| (span.ino, span.start));
        let ends = spans.iter().scan(0, |end, span| {
            Some((*span, std::mem::replace(end, *end + span.len())))
        });
        let mut moves: Vec<(Span, usize)> = ends.collect();
        // The disks are read in their own order.
        moves.sort_by_key(|(span, _)| (span.extent.stripe, span.extent.at));
        moves.retain(|(span, at)| {
            let mut into = &mut data[*at..][..span.len()];
            let Ok(Some(parts)) = self.read_span(turn, span) else {
                return false;
            };
            parts.iter().for_each(|part| {
                into.split_off_mut(..part.len())
                    .expect("parts add up")
                    .copy_from_slice(part)
            });
            true
        });
        // A gap would be dead bytes in the copy, and the cleaner would never end.
        moves.sort_by_key(|(_, at)| *at);
        let mut len = 0;
        for (span, at) in &mut moves {
            if *at != len {
                data.copy_within(*at..*at + span.len(), len);
            }
            (*at, len) = (len, len + span.len());
        }
        (moves, len)
    }

    pub(super) fn relocate_as(
        &self,
        turn: &Turn<'_>,
        spans: Vec<Span>,
        install: Install,
        excused: Members,
    ) -> Result<bool> {
        let wanted: usize = spans.iter().map(Span::len).sum();
        if wanted == 0 {
            return Ok(false);
        }
        // Before anything is read or changed, so that a full pool stays silent.
        let padded = self.view(|state| {
            state.lay_out_copy(StripeId::MIN, wanted, install)?;
            Ok(state.shape_for(wanted).1)
        })?;
        let mut data = Buf::new(padded);
        let (moves, len) = self.read_spans(turn, spans, &mut data);
        if moves.is_empty() {
            return Ok(false);
        }
        data[len..].fill(0);
        let id = self.change(State::new_stripe_id)?;
        let mut state = self.lock()?;
        let (stripe, mut placement, rooms) = state.lay_out_copy(id, len, install)?;
        let mut needed = 0;
        let sources: BTreeSet<_> = moves.iter().map(|(span, _)| span.extent.stripe).collect();
        for source in sources {
            let source = state.placement(source)?.filter(|source| !source.lost);
            needed = needed.max(source.map_or(Ok(0), |source| state.safety(&source, excused))?);
        }

        let owed = self.write_stripe(&mut state, &stripe, rooms, data.freeze(), install);
        // In case nothing comes to point at it.
        state.discard(id, placement.member_set(), 0);
        drop(state);
        placement.owed = owed?;
        if self.view(|state| state.safety(&placement, excused))? < needed {
            return Ok(false);
        }
        for batch in moves.chunks(REPOINT_BATCH) {
            self.change(|state| {
                batch
                    .iter()
                    .try_for_each(|(span, at)| state.repoint(span, id, *at as u32, &placement))
            })?;
        }
        Ok(true)
    }
}
