//! The bytes that a file shows: through shares, and in a snapshot, from retired extents too.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::span::Span;
use super::tables::{Extents, Table};
use super::transaction::View;
use super::{extents, shares, snapshots};
use crate::error::{Error, Result};
use crate::format::rows::Extent;
use crate::ids::{Dated, Generation, Ino, StripeId};

/// The rows of each owner that a search takes at a time, however few it needs.
const LEAST_ROWS: usize = 16;

/// The first owner from `first` on that has retired extents of the same file.
fn next_owner(view: &View, ino: Ino, first: Generation) -> Result<Option<Dated>> {
    let keys = (Dated::number(ino, first), 0)..=(Dated::number(ino, Generation::MAX), u64::MAX);
    let mut rows = Extents::scan(view, keys, usize::from(first < Dated::GENERATIONS))?;
    Ok(rows.pop().and_then(|((owner, _), _)| Dated::of(owner)))
}

/// Up to `limit` whole extents that a file has in `range`, each with its owner. Some may be references.
pub fn extents(view: &View, number: Ino, mut range: Range<u64>, limit: usize) -> Result<Vec<Span>> {
    let Some(Dated { ino, generation }) = Dated::of(number) else {
        return extents::spans(view, number, range, limit);
    };
    let (mut found, count) = (Vec::new(), limit.max(LEAST_ROWS));
    while found.len() < limit && !range.is_empty() {
        // Up to the horizon, the extents of every owner are known.
        let (mut seen, mut horizon, mut missing) = (Vec::new(), range.end, range.end - range.start);
        let mut owner = Some(ino);
        while let Some(this) = owner {
            let spans = extents::spans(view, this, range.start..horizon, count)?;
            horizon = spans
                .get(count - 1)
                .map_or(horizon, |last| horizon.min(last.end()));
            for span in spans.into_iter().filter(|it| it.extent.birth <= generation) {
                missing = missing
                    .saturating_sub(span.clip(range.clone()).map_or(0, |it| it.len() as u64));
                seen.push(span);
            }
            let after = Dated::of(this).map_or(generation, |it| it.generation);
            owner = match missing {
                0 => None,
                _ => next_owner(view, ino, after + 1)?.map(|it| Dated::number(ino, it.generation)),
            };
        }
        seen.retain(|span| span.start < horizon);
        seen.sort_by_key(|span| span.start);
        range.start = seen.last().map_or(horizon, |last| horizon.max(last.end()));
        found.append(&mut seen);
    }
    found.truncate(limit);
    Ok(found)
}

/// The same, but each points into a stripe, and has the file's own number.
pub fn spans(view: &View, number: Ino, range: Range<u64>, limit: usize) -> Result<Vec<Span>> {
    let mut found = extents(view, number, range.clone(), limit)?;
    if !found.iter().any(Span::is_reference) {
        found.iter_mut().for_each(|span| span.ino = number);
        return Ok(found);
    }
    for whole in std::mem::take(&mut found) {
        match whole.clip(range.clone()) {
            _ if found.len() == limit => break,
            Some(part) if whole.is_reference() => follow(view, &whole, &part, limit, &mut found)?,
            _ => found.push(whole),
        }
    }
    found.iter_mut().for_each(|span| span.ino = number);
    Ok(found)
}

/// Adds the stored extents behind `part` of a reference, until there are `limit`.
fn follow(
    view: &View,
    whole: &Span,
    part: &Span,
    limit: usize,
    found: &mut Vec<Span>,
) -> Result<()> {
    let (id, wanted, all) = (
        whole.extent.stripe,
        shares::range_of(part),
        shares::range_of(whole),
    );
    let (mut next, birth) = (wanted.start, whole.extent.birth);
    for stored in extents::spans(
        view,
        shares::file_of(id),
        wanted.clone(),
        limit - found.len(),
    )? {
        let Some(stored) = stored
            .clip(all.clone())
            .filter(|it| it.start <= next && !it.is_reference())
        else {
            break;
        };
        let (start, extent) = (
            whole.start + (stored.start - all.start),
            Extent {
                birth,
                ..stored.extent
            },
        );
        found.push(Span {
            start,
            extent,
            ..*whole
        });
        next = stored.end();
    }
    if next < wanted.end && found.len() < limit {
        return Err(Error::Corrupt(format!(
            "share {id} lacks bytes that a file points to"
        )));
    }
    Ok(())
}

/// Up to `limit` stored extents that a live file shows in `range`, cut to that, each after its offset in the file.
pub fn stored(view: &View, ino: Ino, range: Range<u64>, limit: usize) -> Result<Vec<(u64, Span)>> {
    let mut found = Vec::new();
    for whole in extents::spans(view, ino, range.clone(), limit)? {
        match whole.clip(range.clone()).filter(|_| found.len() < limit) {
            Some(part) if part.is_reference() => {
                let (owner, shared) =
                    (shares::file_of(part.extent.stripe), shares::range_of(&part));
                let spans = extents::spans(view, owner, shared.clone(), limit - found.len())?;
                let spans = spans.iter().filter_map(|it| it.clip(shared.clone()));
                found.extend(spans.map(|it| (part.start + (it.start - shared.start), it)));
            }
            part => found.extend(part.map(|it| (it.start, it))),
        }
    }
    Ok(found)
}

/// The files that show bytes of these stripes: by snapshot, or `None` for the live ones.
/// Those of snapshots are left out once there are `limit` of them.
pub fn files_in(
    view: &View,
    stripes: &[StripeId],
    mut limit: usize,
) -> Result<BTreeMap<Option<Generation>, BTreeSet<Ino>>> {
    let (moments, mut files) = (snapshots::moments(view)?, BTreeMap::<_, BTreeSet<_>>::new());
    let mut note = |span: Span| {
        let (ino, death) = Dated::split(span.ino);
        if death.is_none() {
            files.entry(None).or_default().insert(ino);
        }
        for at in moments
            .iter()
            .filter(|it| death.is_none_or(|death| it.generation < death))
        {
            if limit > 0 && at.sees(ino, span.extent.birth) {
                limit -= usize::from(files.entry(Some(at.generation)).or_default().insert(ino));
            }
        }
    };
    for &stripe in stripes {
        let mut shared = BTreeMap::<_, Vec<_>>::new();
        for span in extents::spans_in(view, stripe, usize::MAX)? {
            match shares::of_file(span.ino) {
                Some(id) => shared.entry(id).or_default().push(span),
                None => note(span),
            }
        }
        for (id, stored) in shared {
            let is_hit = |it: &Span| {
                stored
                    .iter()
                    .any(|span| span.clip(shares::range_of(it)).is_some())
            };
            extents::spans_in(view, id, usize::MAX)?
                .into_iter()
                .filter(is_hit)
                .for_each(&mut note);
        }
    }
    Ok(files)
}
