//! Stripes *in columns*, whose data blocks each hold the files of one disk, and what is derived from them.
//!
//! A column is *loose* if its stripe is short or has dead bytes, which padding is too.

use std::collections::BTreeMap;
use std::ops::Range;

use super::span::Span;
use super::tables::{Table, tables};
use super::transaction::{Transaction, View};
use crate::error::Result;
use crate::format::arranging::ColumnUsage;
use crate::format::rows::{Placement, StripeRecord};
use crate::ids::{MemberId, StripeId};
use crate::stripe;

/// The rank of a column that is not loose.
const TIGHT: u8 = u8::MAX;

tables! {
    /// The columns that have live bytes: by member, shape, rank and stripe.
    38 Columns: ColumnKey => ();
    39 ColumnSums: MemberId => ColumnUsage;
}

pub(super) type ColumnKey = (MemberId, u32, (u8, StripeId));

/// A logarithm of a stripe's live bytes, with eight steps to each doubling.
fn rank(live: u32) -> u8 {
    let power = live.max(8).ilog2() - 3;
    (power * 8 + (live >> power)) as u8
}

/// Each column's member and sums.
pub fn of(placement: &Placement) -> impl Iterator<Item = (MemberId, ColumnUsage)> {
    let blocks = stripe::split(0..placement.len as usize, placement.column_len());
    let columns = placement.members.iter().zip(&placement.columns).zip(blocks);
    columns.map(|((&member, &live), (_, block))| {
        let (live, len) = (live.into(), block.len() as u64);
        (member, ColumnUsage { live, len })
    })
}

pub(super) fn keys(id: StripeId, record: &StripeRecord) -> Vec<ColumnKey> {
    let Some(placement) = record.placement.as_ref().filter(|it| !it.lost) else {
        return Vec::new();
    };
    let is_loose = placement.short || record.dead_bytes() > 0;
    let rank = if is_loose { rank(record.live) } else { TIGHT };
    let live = of(placement).filter(|(_, it)| it.live > 0);
    Vec::from_iter(live.map(|(member, _)| (member, placement.shape, (rank, id))))
}

/// Counts a range of a stripe's data in (`step` 1) or out (−1).
pub(super) fn count(placement: &mut Placement, range: Range<usize>, step: i64) {
    for (index, within) in stripe::split(range, placement.column_len()) {
        if let Some(live) = placement.columns.get_mut(index) {
            *live = live.saturating_add_signed((step * within.len() as i64) as i32);
        }
    }
}

/// Follows a change of a stripe's record.
pub(super) fn update(
    txn: &mut Transaction,
    id: StripeId,
    old: &StripeRecord,
    new: &StripeRecord,
) -> Result<()> {
    let (before, after) = (keys(id, old), keys(id, new));
    (before.iter().filter(|it| !after.contains(it))).for_each(|it| Columns::remove(txn, it));
    (after.iter().filter(|it| !before.contains(it))).for_each(|it| Columns::put(txn, it, &()));
    let mut changes = BTreeMap::<MemberId, [i64; 2]>::new();
    for (record, sign) in [(old, -1), (new, 1)] {
        for (member, usage) in record.placement.iter().flat_map(of) {
            let [live, len] = changes.entry(member).or_default();
            (*live, *len) = (
                *live + sign * usage.live as i64,
                *len + sign * usage.len as i64,
            );
        }
    }
    for (member, [live, len]) in changes.into_iter().filter(|it| it.1 != [0, 0]) {
        ColumnSums::edit(txn, &member, |sum| {
            sum.live = sum.live.saturating_add_signed(live);
            sum.len = sum.len.saturating_add_signed(len);
        })?;
    }
    Ok(())
}

/// Of the members that have columns.
pub fn usage(view: &View) -> Result<BTreeMap<MemberId, ColumnUsage>> {
    Ok(ColumnSums::all(view)?.into_iter().collect())
}

pub fn usage_of(view: &View, member: MemberId) -> Result<ColumnUsage> {
    ColumnSums::get_or_default(view, &member)
}

/// The padding and the dead bytes in all columns.
pub fn unused_bytes(view: &View) -> Result<u64> {
    let unused = usage(view)?
        .into_values()
        .map(|it| it.len.saturating_sub(it.live));
    Ok(unused.fold(0, u64::saturating_add))
}

/// Stripes with a live column on `member`, each after its rank. Those of earlier shapes have rank 0.
fn ranked(view: &View, member: MemberId, worst: u8, limit: usize) -> Result<Vec<(u8, StripeId)>> {
    let (geometry, mut found) = (view.geometry(), Vec::new());
    for shape in geometry.shapes() {
        let is_current = geometry.is_current(shape);
        let last = (if is_current { worst } else { TIGHT }, StripeId::MAX);
        let rows = Columns::scan(
            view,
            (member, shape, (0, StripeId::MIN))..=(member, shape, last),
            limit,
        )?;
        found.extend(
            rows.into_iter()
                .map(|((_, _, (rank, id)), ())| (if is_current { rank } else { 0 }, id)),
        );
    }
    Ok(found)
}

/// The stripes that are worth rewriting, up to `limit` for each member and shape: those of earlier
/// shapes, and then the loose ones, emptiest first.
pub fn loose(view: &View, limit: usize) -> Result<Vec<StripeId>> {
    let mut found = Vec::new();
    for member in usage(view)?.into_keys() {
        found.append(&mut ranked(view, member, TIGHT - 1, limit)?);
    }
    found.sort_unstable();
    found.dedup();
    Ok(found.into_iter().map(|(_, id)| id).collect())
}

/// Some stripes with a live column on `member`.
pub fn on(view: &View, member: MemberId, limit: usize) -> Result<Vec<StripeId>> {
    let found = ranked(view, member, TIGHT, limit)?.into_iter();
    Ok(found.map(|(_, id)| id).collect())
}

/// The parts of a span, each with the member whose column it lies in.
pub fn split(placement: &Placement, span: Span) -> impl Iterator<Item = (Option<MemberId>, Span)> {
    let unit = if placement.is_in_columns() {
        placement.column_len()
    } else {
        1 << 32
    };
    let mut start = span.start;
    stripe::split(span.in_stripe(), unit).filter_map(move |(index, within)| {
        let part = span.clip(start..start + within.len() as u64)?;
        start = part.end();
        let member = placement
            .members
            .get(index)
            .filter(|_| placement.is_in_columns());
        Some((member.copied(), part))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranks_ascend_with_the_live_bytes_and_stay_below_that_of_a_tight_column() {
        let lives = (0..32)
            .flat_map(|power| (8..16).map(move |eighths| ((eighths as u64) << power >> 3) as u32));
        let ranks = Vec::from_iter(lives.map(rank));
        assert!(ranks.is_sorted() && ranks[0] > 0 && rank(u32::MAX) < TIGHT);
        assert!(rank(60 << 20) > rank(55 << 20));
    }
}
