//! Dropping the past rows and retired extents that no snapshot sees any more.
//!
//! Each is judged by the snapshots that there are, so the order of the work does not matter.

use super::changes::{self, Progress};
use super::tables::{Changes, Extents, Prunings, Table};
use super::transaction::{Transaction, View};
use super::{extents, pasts, snapshots};
use crate::error::Result;
use crate::format::snapshots::{Bookmark, Moment};
use crate::ids::{Dated, Generation};

pub fn is_due(view: &View) -> Result<bool> {
    Ok(!Prunings::scan(view, 0..=Generation::MAX, 1)?.is_empty())
}

fn prune(
    txn: &mut Transaction,
    moments: &[Moment],
    change: &Bookmark,
    limit: usize,
) -> Result<Progress> {
    let (
        &Bookmark {
            generation,
            ref key,
            offset,
        },
        ino,
    ) = (change, pasts::ino_of(&change.key)?);
    if key[0] == Extents::TAG {
        let owner = Dated::number(ino, generation);
        let progress =
            changes::sift(
                txn,
                (owner, offset),
                limit,
                |txn, span| match snapshots::seeing(moments, &span) {
                    [] => extents::discard(txn, owner, span.start..span.end()),
                    _ => Ok(()),
                },
            )?;
        if progress.1.is_none() && extents::spans(txn, owner, 0..u64::MAX, 1)?.is_empty() {
            Changes::remove(txn, &(generation, key.clone()));
        }
        return Ok(progress);
    }
    // If any snapshot sees the row, the last one before it does.
    let is_seen = match moments[..moments.partition_point(|it| it.generation < generation)].last() {
        Some(at) if ino <= at.last_ino => pasts::after(txn, key, at.generation, 1)?
            .pop()
            .is_some_and(|it| it.0 == generation),
        _ => false,
    };
    if !is_seen {
        pasts::forget(txn, key, generation);
    }
    Ok((1, None))
}

/// Looks at about `limit` rows. Returns whether there were any.
pub fn step(txn: &mut Transaction, limit: usize) -> Result<bool> {
    let Some((deleted, mut pruning)) = Prunings::scan(txn, 0..=Generation::MAX, 1)?.pop() else {
        return Ok(false);
    };
    let moments = snapshots::moments(txn)?;
    let visit =
        |txn: &mut Transaction, change: &Bookmark, limit| prune(txn, &moments, change, limit);
    match changes::work_off(txn, (&mut pruning.next, pruning.last), limit, visit)? {
        true => Prunings::remove(txn, &deleted),
        false => Prunings::put(txn, &deleted, &pruning),
    }
    Ok(true)
}
