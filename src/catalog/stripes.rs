//! The table of stripes, and every count that is derived from it.
//!
//! All changes to a stripe's record pass through one function, so the totals, layouts, usage and
//! worklists cannot drift from it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use serde_bytes::ByteBuf;

use super::columns;
use super::span::Span;
use super::tables::{Counters, DiskUsage, Stripes, Table, Tails, Worklists};
use super::transaction::{Released, Transaction, View};
use crate::code::CodeSpec;
use crate::error::{Error, Result};
use crate::format::rows::{Layout, Placement, StripeRecord, Totals, Usage, worklist};
use crate::ids::{MemberId, Members, StripeId};
use crate::stripe::Stripe;

const TAIL_ROW: usize = 64 << 10;

/// Some sealed stripes, and where the scan would continue.
pub type Scanned = (Vec<(StripeId, Placement)>, Option<StripeId>);

pub fn totals(view: &View) -> Result<Totals> {
    Counters::get_or_default(view, &())
}

/// Makes `spec` the code of new stripes.
pub fn adopt_code(txn: &mut Transaction, spec: &CodeSpec) -> Result<()> {
    let View { rows, geometry, .. } = &mut txn.view;
    *geometry = Arc::new(geometry.with_code(rows, spec)?);
    Ok(())
}

pub fn new_id(txn: &mut Transaction) -> Result<StripeId> {
    Counters::edit(txn, &(), |it| {
        it.last_stripe_serial = it.last_stripe_serial.wrapping_add(1)
    })?;
    last_id(txn)
}

/// No stripe has a later one.
pub fn last_id(view: &View) -> Result<StripeId> {
    Ok(StripeId::new(
        view.geometry.epoch(),
        totals(view)?.last_stripe_serial,
    ))
}

/// `None` unless the stripe has a live byte.
pub fn record(view: &View, id: StripeId) -> Result<Option<StripeRecord>> {
    Stripes::get(view, &id)
}

pub fn placement(view: &View, id: StripeId) -> Result<Option<Placement>> {
    Ok(record(view, id)?.and_then(|record| record.placement))
}

/// The stripe that holds `span`, if it is sealed.
pub fn holding(view: &View, span: &Span) -> Result<Option<Stripe>> {
    let id = span.extent.stripe;
    match placement(view, id)? {
        Some(it) if span.in_stripe().end > it.len as usize => Err(Error::Corrupt(format!(
            "inode {} points outside stripe {id}",
            span.ino
        ))),
        found => found.map(|it| view.geometry.stripe(id, &it)).transpose(),
    }
}

fn after(ids: impl ExactSizeIterator<Item = StripeId>, limit: usize) -> Option<StripeId> {
    let is_full = ids.len() == limit;
    let last = ids.last().filter(|&last| is_full && last != StripeId::MAX);
    last.map(StripeId::next)
}

pub fn first_from(view: &View, first: StripeId) -> Result<Option<StripeId>> {
    Ok(Stripes::scan(view, first..=StripeId::MAX, 1)?
        .pop()
        .map(|(id, _)| id))
}

/// The sealed ones among `limit` stripes from `first` on.
pub fn sealed_from(view: &View, first: StripeId, limit: usize) -> Result<Scanned> {
    let rows = Stripes::scan(view, first..=StripeId::MAX, limit)?;
    let next = after(rows.iter().map(|(id, _)| *id), limit);
    let sealed = rows
        .into_iter()
        .filter_map(|(id, record)| Some((id, record.placement?)));
    Ok((sealed.collect(), next))
}

/// The same, of those that are owed a block.
pub fn owed_from(view: &View, first: StripeId, limit: usize) -> Result<Scanned> {
    let ids = listed(view, worklist::OWED..worklist::OWED + 1, first, limit)?;
    let mut owed = Vec::new();
    for &id in &ids {
        owed.extend(placement(view, id)?.map(|placement| (id, placement)));
    }
    Ok((owed, after(ids.into_iter(), limit)))
}

/// Up to `limit` stripes on the given worklists, from `first` on.
pub fn listed(
    view: &View,
    lists: Range<u8>,
    first: StripeId,
    limit: usize,
) -> Result<Vec<StripeId>> {
    let keys = (lists.start, first)..=(lists.end - 1, StripeId::MAX);
    let rows = Worklists::scan(view, keys, limit)?;
    Ok(rows.into_iter().map(|((_, id), ())| id).collect())
}

pub fn any_on(view: &View, list: u8) -> Result<bool> {
    Ok(!listed(view, list..list + 1, StripeId::MIN, 1)?.is_empty())
}

pub fn layouts(view: &View) -> Result<Vec<(Layout, Usage)>> {
    Ok(view
        .layouts()?
        .iter()
        .map(|(layout, usage)| (*layout, *usage))
        .collect())
}

pub fn any_of_shape(view: &View, shape: u32) -> Result<bool> {
    let keys = (shape, Members::NONE, Members::NONE)..=(shape, Members::ALL, Members::ALL);
    Ok(view.layouts()?.range(keys).next().is_some())
}

/// The blocks that name a member, owed ones too.
pub fn usage_of(view: &View, member: MemberId) -> Result<Usage> {
    DiskUsage::get_or_default(view, &member)
}

/// Records where a stripe has been sealed. Returns false if it has died meanwhile.
pub fn seal(txn: &mut Transaction, id: StripeId, placement: &Placement) -> Result<bool> {
    edit(txn, id, |record| {
        record.placement = Some(placement.clone());
        Ok(())
    })
}

/// Changes where a sealed stripe lies. Does nothing if it has died meanwhile.
pub fn edit_placement(
    txn: &mut Transaction,
    id: StripeId,
    change: impl FnOnce(&mut Placement),
) -> Result<()> {
    let change = |record: &mut StripeRecord| {
        record.placement.as_mut().map(change);
        Ok(())
    };
    edit(txn, id, change).map(drop)
}

/// Counts the bytes of a span in (`step` 1) or out (−1). A stripe that was written before anything
/// pointed to it brings its `placement` along.
pub(super) fn add_live(
    txn: &mut Transaction,
    span: &Span,
    step: i64,
    placement: Option<&Placement>,
) -> Result<()> {
    let (id, bytes) = (span.extent.stripe, step * span.len() as i64);
    let change = |record: &mut StripeRecord| {
        let live = u32::try_from(i64::from(record.live) + bytes);
        record.live = live.map_err(|_| Error::Corrupt(format!("stripe {id} is miscounted")))?;
        record.placement = record.placement.take().or_else(|| placement.cloned());
        if let Some(placement) = &mut record.placement {
            columns::count(placement, span.in_stripe(), step);
            if let Some(it) = &mut placement.compressed {
                let weight = it.frames.weight(span.in_stripe()) as i64;
                it.live = it.live.saturating_add_signed((step * weight) as i32);
            }
        }
        Ok(())
    };
    edit(txn, id, change).map(drop)
}

/// A record that is left with no live byte is removed, and its blocks are released.
/// Returns whether it is still there.
fn edit(
    txn: &mut Transaction,
    id: StripeId,
    change: impl FnOnce(&mut StripeRecord) -> Result<()>,
) -> Result<bool> {
    let old = Stripes::get_or_default(txn, &id)?;
    let mut new = old.clone();
    change(&mut new)?;
    new.placement.take_if(|_| new.live == 0);
    if new == old {
        return Ok(new.live > 0);
    } else if new.live == 0 {
        Stripes::remove(txn, &id);
    } else {
        Stripes::put(txn, &id, &new);
    }
    Counters::edit(txn, &(), |totals| {
        shift(&mut totals.live_bytes, old.live.into(), new.live.into());
        shift(&mut totals.dead_bytes, old.dead_bytes(), new.dead_bytes());
        shift(
            &mut totals.spared_bytes,
            old.spared_bytes(),
            new.spared_bytes(),
        );
    })?;

    let (was_on, is_on) = (old.worklists(), new.worklists());
    for &list in was_on.iter().filter(|list| !is_on.contains(list)) {
        Worklists::remove(txn, &(list, id));
    }
    for &list in is_on.iter().filter(|list| !was_on.contains(list)) {
        Worklists::put(txn, &(list, id), &());
    }

    let unsealed = |record: &StripeRecord| record.live > 0 && record.placement.is_none();
    if unsealed(&old) && !unsealed(&new) {
        for (key, _) in Tails::scan(txn, (id, 0)..=(id, u32::MAX), usize::MAX)? {
            Tails::remove(txn, &key);
        }
    }
    columns::update(txn, id, &old, &new)?;
    // The live bytes of its columns and frames say nothing about where it lies.
    let (mut old, mut new) = (old, new);
    (old.placement.iter_mut().chain(&mut new.placement))
        .for_each(|it| (it.columns, it.compressed) = Default::default());
    if new.placement != old.placement {
        let mut kept = Members::NONE;
        if let Some(placement) = &new.placement {
            count(txn, placement, 1)?;
            kept = placement.member_set();
        }
        if let Some(placement) = &old.placement {
            count(txn, placement, -1)?;
            let (members, file_len) = (placement.member_set() - kept, placement.file_len());
            txn.released.push(Released {
                stripe: id,
                members,
                file_len,
            });
        }
    }
    Ok(new.live > 0)
}

/// Changes a sum in which `old` is to be replaced by `new`.
pub(super) fn shift(sum: &mut u64, old: u64, new: u64) {
    *sum = sum.saturating_add(new).saturating_sub(old);
}

fn count(txn: &mut Transaction, placement: &Placement, sign: i64) -> Result<()> {
    let adjust = |usage: &mut Usage| usage.count(placement, sign);
    let View { rows, layouts, .. } = &mut txn.view;
    layouts.edit(rows, placement.layout(), adjust)?;
    (placement.members.iter()).try_for_each(|member| DiskUsage::edit(txn, member, adjust))
}

/// Stores bytes of a stripe from offset `at` as rows, unless it has been sealed or has died.
pub fn put_tail(txn: &mut Transaction, id: StripeId, at: usize, bytes: &[u8]) -> Result<()> {
    if record(txn, id)?.is_some_and(|record| record.placement.is_none()) {
        for (at, row) in (at..).step_by(TAIL_ROW).zip(bytes.chunks(TAIL_ROW)) {
            Tails::put(txn, &(id, at as u32), &ByteBuf::from(row));
        }
    }
    Ok(())
}

/// The stripes that were committed but not sealed.
pub fn tails(view: &View) -> Result<BTreeMap<StripeId, Vec<u8>>> {
    let mut tails = BTreeMap::<StripeId, Vec<u8>>::new();
    for ((id, at), row) in Tails::all(view)? {
        let tail = tails.entry(id).or_default();
        if tail.len() != at as usize {
            return Err(Error::Corrupt(format!("the tail of stripe {id} has a gap")));
        }
        tail.extend_from_slice(&row);
    }
    Ok(tails)
}
