//! Making the live files what a snapshot sees.
//!
//! No step changes what that snapshot sees, and programs are shown it meanwhile. So to them a rollback
//! is one change, whenever it is cut short.

use std::ops::Bound::{Excluded, Included};

use super::changes::{self, Progress};
use super::span::Span;
use super::tables::{Changes, Counters, Extents, Inodes, Table, decode_key, decode_row};
use super::transaction::Transaction;
use super::{arranging, extents, inodes, pasts, shares, snapshots};
use crate::error::{Error, Result};
use crate::format::rows::ROOT;
use crate::format::snapshots::{Bookmark, Moment, Transition, Undo};
use crate::ids::{Dated, Generation};

fn start_of(stage: Undo, to: Generation) -> Transition {
    let next = Bookmark {
        generation: to.saturating_add(1),
        ..Bookmark::default()
    };
    Transition::Rollback { stage, next }
}

/// Drops the later snapshots. Every byte that has been written must have its extent.
pub fn begin(txn: &mut Transaction, to: Generation) -> Result<()> {
    pasts::moment(txn, to)?;
    snapshots::unlist(txn, to.saturating_add(1), Generation::MAX)?;
    snapshots::begin_transition(txn, to, &start_of(Undo::Rows, to));
    Ok(())
}

/// Puts a live row back. With an inode, the extents go that its file has got since.
fn restore_row(
    txn: &mut Transaction,
    to: Moment,
    Bookmark { key, offset, .. }: &Bookmark,
    limit: usize,
) -> Result<Progress> {
    let (ino, mut rows) = (pasts::ino_of(key)?, 0);
    let later = pasts::after(txn, key, to.generation, usize::MAX)?;
    if !later.is_empty() && ino <= to.last_ino {
        let old = later[0].1.as_ref().map(|it| &it[..]);
        if key[0] == Inodes::TAG {
            let progress = changes::sift(txn, (ino, *offset), limit, |txn, span| {
                match to.sees(ino, span.extent.birth) {
                    true => Ok(()),
                    false => extents::discard(txn, ino, span.start..span.end()),
                }
            })?;
            if progress.1.is_some() {
                return Ok(progress);
            }
            let old = old.map(|it| decode_row::<Inodes>(key, it)).transpose()?;
            inodes::restore(txn, ino, old.map(|(_, inode)| inode))?;
            rows = progress.0;
        } else {
            txn.stage(key[..].into(), old);
        }
    }
    later
        .iter()
        .for_each(|(generation, _)| pasts::forget(txn, key, *generation));
    Ok((rows + later.len(), None))
}

/// Gives a file back those of the extents that it lost in a generation which the snapshot sees.
fn restore_extents(
    txn: &mut Transaction,
    to: Moment,
    change: &Bookmark,
    limit: usize,
) -> Result<Progress> {
    let ino = pasts::ino_of(&change.key)?;
    let owner = Dated::number(ino, change.generation);
    let progress = changes::sift(txn, (owner, change.offset), limit, |txn, span| {
        if !to.sees(ino, span.extent.birth) {
            extents::discard(txn, owner, span.start..span.end())
        } else if extents::spans(txn, ino, span.start..span.end(), 1)?.is_empty() {
            extents::replace(txn, span, Span { ino, ..span }, None)
        } else {
            Err(Error::Corrupt(format!(
                "extents of inode {ino} overlap in a snapshot"
            )))
        }
    })?;
    if progress.1.is_none() {
        Changes::remove(txn, &(change.generation, change.key.clone()));
    }
    Ok(progress)
}

/// Removes rows of the files that are newer than the snapshot, from the key `next` on. Returns whether that was all.
fn remove_new_files(
    txn: &mut Transaction,
    to: Moment,
    next: &mut Vec<u8>,
    mut limit: usize,
) -> Result<bool> {
    for tag in [Extents::TAG].into_iter().chain(pasts::TAGS) {
        let first = pasts::first_key(tag, to.last_ino.saturating_add(1)).max(next.clone());
        let (end, mut keys) = (pasts::first_key(tag, shares::LOWEST_FILE), Vec::new());
        if first < end {
            txn.scan((Included(&first), Excluded(&end)), &mut |key, _| {
                keys.push(key.to_vec());
                Ok(keys.len() < limit)
            })?;
        }
        for key in keys {
            let mut rows = 1;
            match tag {
                Extents::TAG => {
                    let (ino, end) = decode_key::<Extents>(&key)?;
                    let start = extents::spans(txn, ino, end.saturating_sub(1)..end, 1)?
                        .pop()
                        .map_or(end, |it| it.start);
                    let batch = extents::Batch::owned_by(txn, ino, start..end, limit)?;
                    extents::discard(txn, ino, start..batch.end)?;
                    rows = batch.rows.max(1);
                }
                Inodes::TAG => inodes::restore(txn, pasts::ino_of(&key)?, None)?,
                _ => txn.stage(key[..].into(), None),
            }
            (*next, limit) = (key, limit.saturating_sub(rows));
            if limit == 0 {
                return Ok(false);
            }
        }
    }
    Ok(true)
}

/// Takes back about `limit` rows. Returns whether this has ended a rollback, or `None` if there is none.
pub fn step(txn: &mut Transaction, limit: usize) -> Result<Option<bool>> {
    let (Some(Transition::Rollback { stage, mut next }), Some(shown)) =
        (snapshots::transition(txn)?, txn.era.shown)
    else {
        return Ok(None);
    };
    let to = pasts::moment(txn, shown)?;
    txn.is_undoing = true;
    let visit = |txn: &mut Transaction, change: &Bookmark, limit| match (stage, change.key.first())
    {
        (Undo::Rows, Some(tag)) if pasts::TAGS.contains(tag) => restore_row(txn, to, change, limit),
        (Undo::RetiredExtents, Some(&Extents::TAG)) => restore_extents(txn, to, change, limit),
        _ => Ok((1, None)),
    };
    let is_done = match stage {
        Undo::Rows | Undo::RetiredExtents => {
            changes::work_off(txn, (&mut next, Generation::MAX), limit, visit)?
        }
        Undo::NewFiles => remove_new_files(txn, to, &mut next.key, limit)?,
    };
    let following = match (is_done, stage) {
        (false, _) => Transition::Rollback { stage, next },
        (true, Undo::Rows) => start_of(Undo::RetiredExtents, shown),
        (true, Undo::RetiredExtents) => start_of(Undo::NewFiles, shown),
        (true, Undo::NewFiles) => {
            // No program has seen the numbers that a stream brought, so they can be given out.
            if snapshots::get(txn, shown)?.is_some_and(|it| it.identity.name.is_empty()) {
                Counters::edit(txn, &(), |totals| totals.last_ino = to.last_ino)?;
            }
            // Extents, names and layouts have all changed.
            arranging::note_tree(txn, ROOT)?;
            return snapshots::end_transition(txn).map(|()| Some(true));
        }
    };
    snapshots::note_progress(txn, &following);
    Ok(Some(false))
}
