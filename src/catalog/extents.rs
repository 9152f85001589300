//! The map from a file's bytes to ranges of stripes.

use std::collections::BTreeSet;
use std::ops::Range;

use super::span::Span;
use super::stripes;
use super::tables::{Backrefs, Extents, Table};
use super::transaction::{Transaction, View};
use crate::error::{Error, Result};
use crate::format::rows::Placement;
use crate::ids::{Ino, StripeId};

/// Up to `limit` whole extents that overlap `range` of a file.
pub fn spans(view: &View, ino: Ino, range: Range<u64>, limit: usize) -> Result<Vec<Span>> {
    if range.is_empty() {
        return Ok(Vec::new());
    }
    let keys = (ino, range.start + 1)..=(ino, u64::MAX);
    let rows = Extents::scan_while(view, keys, limit, |((_, end), extent)| {
        end.saturating_sub(extent.len.into()) < range.end
    })?;
    rows.into_iter()
        .map(|(key, extent)| Span::from_row(key, extent))
        .collect()
}

/// The keys of up to `limit` extents that point into a stripe.
fn keys_in(
    view: &View,
    stripe: StripeId,
    limit: usize,
) -> Result<impl Iterator<Item = (Ino, u64)>> {
    let rows = Backrefs::scan(view, (stripe, 0, 0)..=(stripe, Ino::MAX, u64::MAX), limit)?;
    Ok(rows.into_iter().map(|((_, ino, end), ())| (ino, end)))
}

pub fn spans_in(view: &View, stripe: StripeId, limit: usize) -> Result<Vec<Span>> {
    let span = |key @ (ino, _)| match Extents::get(view, &key)? {
        Some(extent) if extent.stripe == stripe => Span::from_row(key, extent),
        _ => Err(Error::Corrupt(format!(
            "stripe {stripe} refers to no extent of inode {ino}"
        ))),
    };
    keys_in(view, stripe, limit)?.map(span).collect()
}

pub fn files_in(view: &View, stripe: StripeId) -> Result<BTreeSet<Ino>> {
    Ok(keys_in(view, stripe, usize::MAX)?
        .map(|(ino, _)| ino)
        .collect())
}

/// Points a range of a file at a stripe, which has a `placement` if it is sealed already.
/// Returns how many bytes of the range were a hole.
pub fn map(txn: &mut Transaction, span: Span, placement: Option<&Placement>) -> Result<u64> {
    // First, so that overwriting all that is live in this stripe does not end it.
    stripes::add_live(txn, span.extent.stripe, span.extent.len.into(), placement)?;
    let replaced = unmap(txn, span.ino, span.start..span.end(), usize::MAX)?.0;
    let mut merged = span;
    if let Some(before) = Extents::get(txn, &(span.ino, span.start))? {
        let before = Span::from_row((span.ino, span.start), before)?;
        if before.extent.stripe == span.extent.stripe
            && before.in_stripe().end == span.in_stripe().start
        {
            // Its end, and so its key, changes.
            remove(txn, before);
            merged = before;
            merged.extent.len += span.extent.len;
        }
    }
    put(txn, merged);
    Ok((span.len() as u64).saturating_sub(replaced))
}

/// Makes a hole of `range`, as far as `limit` extents go. Returns the bytes
/// removed, and whether that was all.
pub fn unmap(
    txn: &mut Transaction,
    ino: Ino,
    range: Range<u64>,
    limit: usize,
) -> Result<(u64, bool)> {
    let (spans, mut removed) = (spans(txn, ino, range.clone(), limit)?, 0);
    for span in &spans {
        remove(txn, *span);
        let rest = [span.clip(0..range.start), span.clip(range.end..u64::MAX)];
        rest.into_iter().flatten().for_each(|rest| put(txn, rest));
        let gone = span.clip(range.clone()).map_or(0, |gone| gone.extent.len);
        stripes::add_live(txn, span.extent.stripe, -i64::from(gone), None)?;
        removed += u64::from(gone);
    }
    Ok((removed, spans.len() < limit))
}

fn put(txn: &mut Transaction, span: Span) {
    Extents::put(txn, &(span.ino, span.end()), &span.extent);
    Backrefs::put(txn, &(span.extent.stripe, span.ino, span.end()), &());
}

fn remove(txn: &mut Transaction, span: Span) {
    Extents::remove(txn, &(span.ino, span.end()));
    Backrefs::remove(txn, &(span.extent.stripe, span.ino, span.end()));
}
