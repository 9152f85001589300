//! The table of stripes, and every count that is derived from it.
//!
//! All changes to a stripe's record pass through [`State::edit_stripe`], so the
//! totals, layouts, usage and worklists cannot drift from it.

use std::ops::Range;

use super::state::State;
use crate::error::{Error, Result};
use crate::format::block;
use crate::format::rows::{Placement, StripeRecord, Usage, worklist};
use crate::ids::{Members, StripeId};
use crate::meta::tables::{Counters, DiskUsage, Layouts, Stripes, Tails, Worklists};

/// The worklists that a stripe belongs on.
pub fn worklists(record: &StripeRecord) -> Vec<u8> {
    let Some(placement) = &record.placement else {
        return Vec::new();
    };
    let (live, len) = (u64::from(record.live), u64::from(placement.len).max(1));
    let lists = [
        (record.dead_bytes() > 0, (live * 32 / len) as u8),
        (
            placement.short && live * 2 >= len && !placement.lost,
            worklist::SHORT.start + len.ilog(8) as u8,
        ),
        (!placement.owed.is_empty(), worklist::OWED),
        (placement.lost, worklist::LOST),
    ];
    lists
        .into_iter()
        .filter_map(|(belongs, list)| belongs.then_some(list))
        .collect()
}

impl StripeRecord {
    /// The bytes that cleaning a stripe would give back. Under 1/128 of it are not
    /// worth that, and so are neither listed nor promised by `df`.
    pub fn dead_bytes(&self) -> u64 {
        self.placement.as_ref().map_or(0, |placement| {
            let dead = placement.len.saturating_sub(self.live);
            let worthwhile = dead >= placement.len / 128 && !placement.lost;
            if worthwhile { dead.into() } else { 0 }
        })
    }
}

impl State {
    pub fn placement(&self, id: StripeId) -> Result<Option<Placement>> {
        Ok(self
            .store
            .get::<Stripes>(&id)?
            .and_then(|record| record.placement))
    }

    /// Up to `limit` stripes on the given worklists, from `first` on.
    pub fn listed(&self, lists: Range<u8>, first: StripeId, limit: usize) -> Result<Vec<StripeId>> {
        let rows = self
            .store
            .scan::<Worklists>((lists.start, first)..=(lists.end - 1, StripeId::MAX), limit)?;
        Ok(rows.into_iter().map(|((_, id), ())| id).collect())
    }

    pub fn has_lost_stripes(&self) -> Result<bool> {
        Ok(!self
            .listed(worklist::LOST..worklist::LOST + 1, StripeId::MIN, 1)?
            .is_empty())
    }

    /// Rows where a sealed stripe lies. Does nothing if it has died meanwhile.
    pub fn edit_placement(
        &mut self,
        id: StripeId,
        edit: impl FnOnce(&mut Placement),
    ) -> Result<()> {
        self.edit_stripe(id, |record| {
            record.placement.as_mut().map(edit);
            Ok(())
        })
    }

    pub(super) fn add_live(&mut self, id: StripeId, bytes: i64) -> Result<()> {
        self.edit_stripe(id, |record| {
            let live = u32::try_from(i64::from(record.live) + bytes);
            record.live = live.map_err(|_| Error::Corrupt(format!("stripe {id} is miscounted")))?;
            Ok(())
        })
    }

    /// A record that is left with no live byte is removed, and its blocks become garbage.
    pub(super) fn edit_stripe(
        &mut self,
        id: StripeId,
        edit: impl FnOnce(&mut StripeRecord) -> Result<()>,
    ) -> Result<()> {
        let old = self.store.get_or_default::<Stripes>(&id)?;
        let mut new = old.clone();
        edit(&mut new)?;
        if new.live == 0 {
            new.placement = None;
        }
        if new == old {
            return Ok(());
        } else if new.live == 0 {
            self.store.remove::<Stripes>(&id);
        } else {
            self.store.put::<Stripes>(&id, &new);
        }
        self.store.edit::<Counters, _>(&(), |totals| {
            totals.live_bytes = totals
                .live_bytes
                .saturating_add(new.live.into())
                .saturating_sub(old.live.into());
            totals.dead_bytes = totals
                .dead_bytes
                .saturating_add(new.dead_bytes())
                .saturating_sub(old.dead_bytes());
        })?;

        let (was_on, is_on) = (worklists(&old), worklists(&new));
        for &list in was_on.iter().filter(|list| !is_on.contains(list)) {
            self.store.remove::<Worklists>(&(list, id));
        }
        for &list in is_on.iter().filter(|list| !was_on.contains(list)) {
            self.store.put::<Worklists>(&(list, id), &());
        }

        let unsealed = |record: &StripeRecord| record.live > 0 && record.placement.is_none();
        if unsealed(&old) && !unsealed(&new) {
            for (key, _) in self
                .store
                .scan::<Tails>((id, 0)..=(id, u32::MAX), usize::MAX)?
            {
                self.store.remove::<Tails>(&key);
            }
        }
        if new.placement != old.placement {
            if let Some(placement) = &new.placement {
                self.count(placement, 1)?;
            }
            if let Some(placement) = &old.placement {
                self.count(placement, -1)?;
                let kept = new
                    .placement
                    .as_ref()
                    .map_or(Members::NONE, Placement::member_set);
                let file_len = block::file_len(placement.block_len as usize) as u64;
                self.discard(id, placement.member_set() - kept, file_len);
            }
        }
        Ok(())
    }

    fn count(&mut self, placement: &Placement, sign: i64) -> Result<()> {
        let file_len = block::file_len(placement.block_len as usize) as i64;
        let adjust = |usage: &mut Usage| {
            usage.stripes = usage.stripes.saturating_add_signed(sign);
            usage.file_bytes = usage.file_bytes.saturating_add_signed(sign * file_len);
        };
        self.store.edit::<Layouts, _>(
            &(placement.shape, placement.member_set(), placement.owed),
            adjust,
        )?;
        placement
            .members
            .iter()
            .try_for_each(|member| self.store.edit::<DiskUsage, _>(member, adjust))
    }
}
