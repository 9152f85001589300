//! The map from a file's bytes to ranges of stripes.
//!
//! Bytes that a file loses while a snapshot sees them are *retired*: their extent passes to a
//! [dated](Dated) owner. So every byte of a stripe has exactly one extent, whatever else sees it.

use std::ops::Range;

use super::span::Span;
use super::tables::{Backrefs, Changes, Extents, Retained, Table};
use super::transaction::{Transaction, View};
use super::{pasts, shares, stripes};
use crate::error::{Error, Result};
use crate::format::rows::Placement;
use crate::ids::{Dated, Ino, StripeId};

/// Up to `limit` whole extents of one owner that overlap `range`. To read a file, see [`super::visible`].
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

/// Up to `limit` extents that point into a stripe or a share.
pub fn spans_in(view: &View, stripe: StripeId, limit: usize) -> Result<Vec<Span>> {
    let span = |((_, ino, end), ())| match Extents::get(view, &(ino, end))? {
        Some(extent) if extent.stripe == stripe => Span::from_row((ino, end), extent),
        _ => Err(Error::Corrupt(format!(
            "stripe {stripe} refers to no extent of inode {ino}"
        ))),
    };
    let rows = Backrefs::scan(view, (stripe, 0, 0)..=(stripe, Ino::MAX, u64::MAX), limit)?;
    rows.into_iter().map(span).collect()
}

/// As much of a range as one transaction should change.
pub(super) struct Batch {
    /// Cut to the range.
    pub spans: Vec<Span>,
    pub end: u64,
    /// About how many rows they stand for. A reference may stand for many.
    pub rows: usize,
}

impl Batch {
    /// `spans` are the first `limit` that overlap `range`.
    pub fn of(view: &View, spans: &[Span], range: Range<u64>, limit: usize) -> Result<Batch> {
        let mut batch = Batch {
            spans: Vec::new(),
            end: range.end,
            rows: 0,
        };
        for mut span in spans.iter().filter_map(|it| it.clip(range.clone())) {
            let (left, mut rows) = (limit - batch.rows, 1);
            if span.is_reference() {
                let (id, shared) = (span.extent.stripe, shares::range_of(&span));
                let counts = shares::rows(view, id, shared.clone(), left)?;
                let stored = self::spans(view, shares::file_of(id), shared.clone(), left)?;
                let ends = [
                    counts.get(left - 1).map(|it| it.0.end),
                    stored.get(left - 1).map(Span::end),
                ];
                let end = ends.into_iter().flatten().fold(shared.end, u64::min);
                (span.extent.len, rows) = (
                    (end - shared.start) as u32,
                    counts.len().max(stored.len()).max(1),
                );
            }
            batch.spans.push(span);
            batch.rows += rows;
            if batch.rows >= limit {
                batch.end = span.end();
                break;
            }
        }
        Ok(batch)
    }

    pub fn owned_by(view: &View, owner: Ino, range: Range<u64>, limit: usize) -> Result<Batch> {
        Batch::of(
            view,
            &spans(view, owner, range.clone(), limit)?,
            range,
            limit,
        )
    }
}

fn is_in_a_snapshot(view: &View, span: &Span) -> bool {
    view.era
        .newest
        .is_some_and(|it| it.sees(span.ino, span.extent.birth))
}

/// Whether overwriting `range` of a file would leave some of its old bytes in use.
pub fn are_needed_elsewhere(
    view: &View,
    ino: Ino,
    range: Range<u64>,
    limit: usize,
) -> Result<bool> {
    for span in Batch::owned_by(view, ino, range, limit)?.spans {
        let shared = || shares::rows(view, span.extent.stripe, shares::range_of(&span), limit);
        if is_in_a_snapshot(view, &span)
            || (span.is_reference()
                && shared()?
                    .iter()
                    .any(|(_, it)| (it.live, it.retired) != (1, 0)))
        {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Gives a range of a file new bytes, in a stripe that has a `placement` if it is sealed already.
/// Returns how many bytes of the range were a hole.
pub fn map(txn: &mut Transaction, span: Span, placement: Option<&Placement>) -> Result<u64> {
    // First, so that overwriting all that is live in this stripe does not end it.
    count(txn, &span, 1, placement)?;
    let replaced = unmap(txn, span.ino, span.start..span.end(), usize::MAX)?.0;
    insert(txn, span)?;
    Ok((span.len() as u64).saturating_sub(replaced))
}

/// Puts `new` in the place of `old`, which is all or part of an extent with the same bytes.
/// The two may differ in where they point, or in their owners.
pub fn replace(
    txn: &mut Transaction,
    old: Span,
    new: Span,
    placement: Option<&Placement>,
) -> Result<()> {
    count(txn, &new, 1, placement)?;
    discard(txn, old.ino, old.start..old.end())?;
    insert(txn, new)
}

/// Adds an extent where its owner has none.
pub(super) fn add(txn: &mut Transaction, span: Span) -> Result<()> {
    count(txn, &span, 1, None)?;
    insert(txn, span)
}

/// Makes a hole of `range`, as far as `limit` rows go. Returns the bytes
/// removed, and whether that was all.
pub fn unmap(
    txn: &mut Transaction,
    ino: Ino,
    range: Range<u64>,
    limit: usize,
) -> Result<(u64, bool)> {
    let wholes = spans(txn, ino, range.clone(), limit)?;
    let (batch, generation) = (
        Batch::of(txn, &wholes, range.clone(), limit)?,
        txn.era.generation,
    );
    for (whole, gone) in wholes.iter().zip(&batch.spans) {
        if is_in_a_snapshot(txn, gone) {
            add(
                txn,
                Span {
                    ino: Dated::number(ino, generation),
                    ..*gone
                },
            )?;
            Changes::put(txn, &(generation, pasts::first_key(Extents::TAG, ino)), &());
        }
        cut(txn, whole, gone)?;
    }
    Ok((
        batch.spans.iter().map(|it| it.len() as u64).sum(),
        batch.end >= range.end,
    ))
}

/// Removes what an owner has in `range`, whoever sees it.
pub(super) fn discard(txn: &mut Transaction, owner: Ino, range: Range<u64>) -> Result<()> {
    for whole in spans(txn, owner, range.clone(), usize::MAX)? {
        whole
            .clip(range.clone())
            .map_or(Ok(()), |gone| cut(txn, &whole, &gone))?;
    }
    Ok(())
}

fn cut(txn: &mut Transaction, whole: &Span, gone: &Span) -> Result<()> {
    remove(txn, *whole);
    let rest = [whole.clip(0..gone.start), whole.clip(gone.end()..u64::MAX)];
    rest.into_iter().flatten().for_each(|rest| put(txn, rest));
    count(txn, gone, -1, None)
}

/// Counts the bytes that a span points to in (`step` 1) or out (−1).
fn count(
    txn: &mut Transaction,
    span: &Span,
    step: i64,
    placement: Option<&Placement>,
) -> Result<()> {
    let (id, bytes) = (span.extent.stripe, step * i64::from(span.extent.len));
    if !span.is_reference() {
        if span.is_retired() {
            Retained::edit(txn, &(), |sum| *sum = sum.saturating_add_signed(bytes))?;
        }
        return stripes::add_live(txn, span, step, placement);
    } else if shares::of_file(span.ino).is_some() {
        return Err(Error::Corrupt(format!("a share points into share {id}")));
    }
    let freed = shares::count(txn, span, step)?;
    freed
        .into_iter()
        .try_for_each(|range| discard(txn, shares::file_of(id), range))
}

/// It joins the extent before it, if it goes on where that ends.
fn insert(txn: &mut Transaction, mut span: Span) -> Result<()> {
    if let Some(before) = Extents::get(txn, &(span.ino, span.start))? {
        let mut before = Span::from_row((span.ino, span.start), before)?;
        if (before.extent.stripe, before.extent.birth) == (span.extent.stripe, span.extent.birth)
            && before.in_stripe().end == span.in_stripe().start
        {
            // Its end, and so its key, changes.
            remove(txn, before);
            before.extent.len += span.extent.len;
            span = before;
        }
    }
    put(txn, span);
    Ok(())
}

fn put(txn: &mut Transaction, span: Span) {
    Extents::put(txn, &(span.ino, span.end()), &span.extent);
    Backrefs::put(txn, &(span.extent.stripe, span.ino, span.end()), &());
}

fn remove(txn: &mut Transaction, span: Span) {
    Extents::remove(txn, &(span.ino, span.end()));
    Backrefs::remove(txn, &(span.extent.stripe, span.ino, span.end()));
}
