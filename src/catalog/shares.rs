//! Counting the extents that point to the bytes of shares.
//!
//! A share is a hidden file with extents of its own, so each stored byte still has one owner. A byte
//! of it lives while some extent points to it.

use std::ops::Range;

use super::span::Span;
use super::stripes::shift;
use super::tables::{Counters, Retained, Shares, Table};
use super::transaction::{Transaction, View};
use crate::error::{Error, Result};
use crate::format::snapshots::Share;
use crate::ids::{Dated, Epoch, Ino, StripeId};

/// The lowest number of such a file. Those of live files are below it.
pub const LOWEST_FILE: Ino = 1 << 62;
/// Offsets in a share stay below this.
pub const MAX_LEN: u64 = 1 << 31;

pub fn file_of(id: StripeId) -> Ino {
    LOWEST_FILE | id.0
}

/// The share whose hidden file has this number.
pub fn of_file(owner: Ino) -> Option<StripeId> {
    (LOWEST_FILE..Dated::LOWEST)
        .contains(&owner)
        .then(|| StripeId(owner - LOWEST_FILE))
}

/// The bytes of its share that a reference points to.
pub fn range_of(reference: &Span) -> Range<u64> {
    reference.in_stripe().start as u64..reference.in_stripe().end as u64
}

pub fn new_id(txn: &mut Transaction) -> Result<StripeId> {
    Counters::edit(txn, &(), |it| {
        it.last_stripe_serial = it.last_stripe_serial.wrapping_add(1);
        StripeId::new(Epoch::default(), it.last_stripe_serial)
    })
}

/// Up to `limit` rows that overlap `range`, each with its own.
pub fn rows(
    view: &View,
    id: StripeId,
    range: Range<u64>,
    limit: usize,
) -> Result<Vec<(Range<u64>, Share)>> {
    let start = |end: u32, share: &Share| u64::from(end.saturating_sub(share.len));
    let keys = (id, (range.start as u32).saturating_add(1))..=(id, u32::MAX);
    let rows = Shares::scan_while(view, keys, limit, |((_, end), it)| {
        start(*end, it) < range.end
    })?;
    Ok(Vec::from_iter(
        rows.into_iter()
            .map(|((_, end), it)| (start(end, &it)..end.into(), it)),
    ))
}

/// Call before the first reference to these bytes is counted.
pub fn open(txn: &mut Transaction, reference: &Span) {
    let (id, len) = (reference.extent.stripe, reference.extent.len);
    Shares::put(
        txn,
        &(id, range_of(reference).end as u32),
        &Share {
            len,
            live: 0,
            retired: 0,
        },
    );
}

/// The bytes of a row that only snapshots keep.
pub fn retained(share: &Share) -> u64 {
    if share.live == 0 && share.retired > 0 {
        share.len.into()
    } else {
        0
    }
}

/// Counts a reference in (`step` 1) or out (−1). Returns the ranges that nothing points to any more.
pub fn count(txn: &mut Transaction, reference: &Span, step: i64) -> Result<Vec<Range<u64>>> {
    let (id, range) = (reference.extent.stripe, range_of(reference));
    let miscounted = || Error::Corrupt(format!("share {id} is miscounted"));
    // With its neighbours, which it may come to join.
    let old = rows(
        txn,
        id,
        range.start.saturating_sub(1)..range.end + 1,
        usize::MAX,
    )?;
    let (mut new, mut freed, mut counted) = (Vec::<(u64, Share)>::new(), Vec::new(), 0);
    for (whole, share) in &old {
        let [from, to] = [range.start, range.end].map(|it| it.clamp(whole.start, whole.end));
        for (part, step) in [(whole.start..from, 0), (from..to, step), (to..whole.end, 0)] {
            if part.is_empty() {
                continue;
            }
            let mut share = Share {
                len: (part.end - part.start) as u32,
                ..*share
            };
            let count = if reference.is_retired() {
                &mut share.retired
            } else {
                &mut share.live
            };
            *count = count.checked_add_signed(step).ok_or_else(miscounted)?;
            counted += u64::from(share.len) * u64::from(step != 0);
            match new.last_mut() {
                _ if (share.live, share.retired) == (0, 0) => freed.push(part),
                Some((end, last))
                    if (*end, last.live, last.retired)
                        == (part.start, share.live, share.retired) =>
                {
                    (*end, last.len) = (part.end, last.len + share.len)
                }
                _ => new.push((part.end, share)),
            }
        }
    }
    if counted != u64::from(reference.extent.len) {
        return Err(miscounted());
    }
    old.iter()
        .for_each(|(range, _)| Shares::remove(txn, &(id, range.end as u32)));
    new.iter()
        .for_each(|(end, share)| Shares::put(txn, &(id, *end as u32), share));
    let (before, after) = (
        old.iter().map(|it| retained(&it.1)).sum(),
        new.iter().map(|it| retained(&it.1)).sum(),
    );
    Retained::edit(txn, &(), |bytes| shift(bytes, before, after))?;
    Ok(freed)
}
