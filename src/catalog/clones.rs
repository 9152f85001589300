//! Making one file show the bytes of another, without copying them.

use std::ops::Range;

use super::extents::{self, Batch};
use super::span::Span;
use super::transaction::Transaction;
use super::{arranging, scattered, shares, visible};
use crate::error::Result;
use crate::format::rows::Extent;
use crate::ids::Ino;

pub struct Cloned {
    /// Of the range, which may have been too much for one transaction.
    pub len: u64,
    /// The bytes in the extents that the target has lost, and in those that it has got.
    pub removed: u64,
    pub added: u64,
}

/// Moves the stored ones of a file's `spans` into new shares, and points them there.
fn make_references(txn: &mut Transaction, spans: &mut [Span]) -> Result<()> {
    let (mut share, mut moved) = (None, Vec::new());
    for span in spans.iter_mut().filter(|it| !it.is_reference()) {
        let (id, base) = match share
            .filter(|&(_, base)| base <= span.start && span.end() - base <= shares::MAX_LEN)
        {
            Some(share) => share,
            None => *share.insert((shares::new_id(txn)?, span.start)),
        };
        let (old, start) = (*span, span.start - base);
        let stored = Span {
            ino: shares::file_of(id),
            start,
            extent: Extent {
                birth: 0,
                ..old.extent
            },
        };
        span.extent = Extent {
            stripe: id,
            at: start as u32,
            ..old.extent
        };
        extents::add(txn, stored)?;
        shares::open(txn, span);
        extents::replace(txn, old, *span, None)?;
        moved.push(stored);
    }
    moved
        .chunk_by(|a, b| a.ino == b.ino)
        .try_for_each(|it| scattered::note_all(txn, it))
}

/// Has the `target` show, from offset `to`, what the `source` shows in `range`, as far as about `limit`
/// rows go on each side. The two ranges do not overlap. The source may be in a snapshot.
pub fn share(
    txn: &mut Transaction,
    (source, range): (Ino, Range<u64>),
    (target, to): (Ino, u64),
    limit: usize,
) -> Result<Cloned> {
    let len = Batch::owned_by(txn, target, to..to + (range.end - range.start), limit)?.end - to;
    let range = range.start..range.start + len;
    let Batch { mut spans, end, .. } = Batch::of(
        txn,
        &visible::extents(txn, source, range.clone(), limit)?,
        range.clone(),
        limit,
    )?;
    make_references(txn, &mut spans)?;
    arranging::note_file(txn, target)?;
    let (len, birth) = (end - range.start, txn.era.generation);
    let removed = extents::unmap(txn, target, to..to + len, usize::MAX)?.0;
    for span in &spans {
        let (start, extent) = (
            to + (span.start - range.start),
            Extent {
                birth,
                ..span.extent
            },
        );
        extents::add(
            txn,
            Span {
                ino: target,
                start,
                extent,
            },
        )?;
    }
    Ok(Cloned {
        len,
        removed,
        added: spans.iter().map(|it| it.len() as u64).sum(),
    })
}
