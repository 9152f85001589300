//! Copying live bytes into a new stripe: how the cleaner, a reshape and the
//! rescue of a broken stripe all move data.
//!
//! Extents are pointed at the copy only once it is durable and as safe as what
//! it replaces. Bytes that were overwritten meanwhile keep their newer home.

use super::{Pool, Span, State, Turn};
use crate::buf::Buf;
use crate::error::{Error, Result};
use crate::ids::{Members, StripeId};
use crate::meta::tables::{Extent, Placement};
use crate::stripe::Install;

/// Bounds the rows that one new stripe changes.
const MAX_SPANS: usize = 1 << 15;
const REPOINT_BATCH: usize = 256;

impl State {
    /// The losses that a stripe survives once all its disks are back, capped at
    /// what a new stripe can offer.
    pub(super) fn safety(&self, placement: &Placement) -> Result<usize> {
        let retired = (placement.member_set() & self.roster.leaving()) - self.disks.readable();
        let lacking = (placement.owed | retired).len();
        Ok(self
            .code(placement.shape)?
            .r()
            .saturating_sub(lacking)
            .min(self.current_code().r()))
    }

    /// The safety that a new stripe would have now.
    pub(super) fn safety_on_offer(&self) -> Result<usize> {
        self.safety(&self.lay_out(StripeId::MIN, self.stripe_capacity())?.1)
    }

    /// As many live extents of `sources`, taken in order, as fill one stripe.
    /// Sources that a new stripe would be less safe than are passed over.
    pub fn gather(&self, sources: &[StripeId]) -> Result<Vec<Span>> {
        let (mut spans, mut room, offered) = (
            Vec::new(),
            self.stripe_capacity() as u64,
            self.safety_on_offer()?,
        );
        for &id in sources {
            let Some(placement) = self.placement(id)?.filter(|placement| !placement.lost) else {
                continue;
            };
            if self.safety(&placement)? > offered {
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
            .map(|stripe| self.cache.read(&stripe, span.in_stripe(), true))
            .transpose()
    }

    /// Copies `spans`, which fit in one stripe, to a new one. Those that cannot
    /// be read stay where they are. Returns whether any moved.
    pub fn relocate(&self, turn: &Turn<'_>, mut spans: Vec<Span>) -> Result<bool> {
        let len: usize = spans.iter().map(Span::len).sum();
        if len == 0 {
            return Ok(false);
        }
        let id = self.change(State::new_stripe_id)?;
        let (stripe, mut placement, needed) = self.view(|state| {
            let (stripe, placement) = state.lay_out(id, len)?;
            let rooms = state.rooms()?;
            if (placement.member_set() - placement.owed)
                .iter()
                .any(|member| !rooms.accepts(member, stripe.block_len()))
            {
                return Err(Error::NoSpace);
            }
            let mut needed = 0;
            for source in spans.chunk_by(|a, b| a.extent.stripe == b.extent.stripe) {
                let source = state
                    .placement(source[0].extent.stripe)?
                    .filter(|source| !source.lost);
                needed = needed.max(source.map_or(Ok(0), |source| state.safety(&source))?);
            }
            Ok((stripe, placement, needed))
        })?;

        // Laid out in the order of the files, and read in the order of the sources.
        spans.sort_by_key(|span| (span.ino, span.start));
        let ends = spans.iter().scan(0, |end, span| {
            Some((*span, std::mem::replace(end, *end + span.len())))
        });
        let mut moves: Vec<(Span, usize)> = ends.collect();
        moves.sort_by_key(|(span, _)| (span.extent.stripe, span.extent.at));
        let mut data = Buf::new(stripe.sub_len() * stripe.code.data_sub_blocks());
        data[len..].fill(0);
        moves.retain(|(span, at)| {
            let mut into = &mut data[*at..][..span.len()];
            let Ok(Some(parts)) = self.read_span(turn, span) else {
                into.fill(0);
                return false;
            };
            parts.iter().for_each(|part| {
                into.split_off_mut(..part.len())
                    .expect("parts add up")
                    .copy_from_slice(part)
            });
            true
        });
        if moves.is_empty() {
            return Ok(false);
        }

        let members: Members = placement.member_set();
        let owed = self.write_stripe(&stripe, data.freeze(), Install::New);
        // In case nothing comes to point at it.
        self.state.lock().discard(id, members, 0);
        placement.owed = owed?;
        if self.view(|state| state.safety(&placement))? < needed {
            return Ok(false);
        }
        moves.sort_by_key(|(_, at)| *at);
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
