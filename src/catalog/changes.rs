//! The index of what each generation changed. Whatever walks it costs what changed.

use std::collections::BTreeSet;
use std::ops::Bound::{self, Excluded, Included};

use super::extents::Batch;
use super::span::Span;
use super::tables::{Changes, Inodes, Names, Table, decode_key, raw_key};
use super::transaction::{Transaction, View};
use super::{inodes, pasts};
use crate::error::Result;
use crate::format::rows::Inode;
use crate::format::snapshots::Bookmark;
use crate::ids::{Dated, Generation, Ino};

const SCAN_BATCH: usize = 1024;

/// Two states of the files. Without an `old` snapshot there were no files, and without a `new` one, it is now.
#[derive(Clone, Copy)]
pub struct Delta {
    pub old: Option<Generation>,
    pub new: Option<Generation>,
}

impl Delta {
    /// Up to `limit` keys of a table that may differ between the two, ascending.
    fn keys(self, view: &View, tag: u8, from: Bound<&[u8]>, limit: usize) -> Result<Vec<Vec<u8>>> {
        let [old, new] =
            [self.old, self.new].map(|it| it.map(|it| pasts::moment(view, it)).transpose());
        let (old, new, mut keys) = (old?, new?, BTreeSet::<Vec<u8>>::new());
        // From here on, files are newer than the old snapshot, and the index need not have them.
        let newer = pasts::first_key(tag, old.map_or(0, |it| it.last_ino.saturating_add(1)));
        let is_newer = matches!(from, Included(key) | Excluded(key) if key >= &newer[..]);
        let (last, mut next) = (
            self.new.unwrap_or(Generation::MAX),
            self.old.filter(|_| !is_newer),
        );
        while let Some(previous) = next
            && let Some(((generation, _), ())) = Changes::scan(
                view,
                (previous.saturating_add(1), Vec::new())..=(last, vec![u8::MAX]),
                1,
            )?
            .pop()
        {
            let raw = |key: &[u8]| raw_key::<Changes>(&(generation, key.to_vec()));
            let (first, end) = (
                from.map(raw),
                raw(keys
                    .last()
                    .filter(|_| keys.len() == limit)
                    .unwrap_or(&newer)),
            );
            let mut count = 0;
            view.scan(
                (first.as_ref().map(|it| &it[..]), Excluded(&end)),
                &mut |key, _| {
                    keys.insert(decode_key::<Changes>(key)?.1);
                    if keys.len() > limit {
                        keys.pop_last();
                    }
                    count += 1;
                    Ok(count < limit)
                },
            )?;
            next = Some(generation).filter(|it| *it < last);
        }
        let from = if is_newer {
            from.map(<[u8]>::to_vec)
        } else {
            Included(newer)
        };
        let rows = pasts::scan_raw(
            view,
            new,
            from,
            &pasts::first_key(tag, Ino::MAX),
            limit - keys.len(),
        )?;
        Ok(keys
            .into_iter()
            .chain(rows.into_iter().map(|(key, _)| key))
            .collect())
    }

    /// Up to `limit` files from `first` on that may differ, or that only one of the two has.
    pub fn files(self, view: &View, first: Ino, limit: usize) -> Result<Vec<Ino>> {
        let keys = self.keys(
            view,
            Inodes::TAG,
            Included(&raw_key::<Inodes>(&first)),
            limit,
        )?;
        keys.iter().map(|key| decode_key::<Inodes>(key)).collect()
    }

    /// The same for the entries of directories that follow `after`.
    pub fn entries(
        self,
        view: &View,
        after: &(Ino, Vec<u8>),
        limit: usize,
    ) -> Result<Vec<(Ino, Vec<u8>)>> {
        let keys = self.keys(view, Names::TAG, Excluded(&raw_key::<Names>(after)), limit)?;
        keys.iter().map(|key| decode_key::<Names>(key)).collect()
    }

    /// What `look` finds for a file in the old state, and in the new. It is given the dated number.
    pub fn both<T: Default>(self, ino: Ino, look: impl Fn(Ino) -> Result<T>) -> Result<[T; 2]> {
        let old = self
            .old
            .map(|it| look(Dated::number(ino, it)))
            .transpose()?;
        Ok([
            old.unwrap_or_default(),
            look(Dated::number_in(ino, self.new))?,
        ])
    }

    /// Whether a program could tell the two apart. A file that has no name does not count.
    pub fn is_noticeable(self, view: &View) -> Result<bool> {
        // Every change shows in the inode of a file or of its directory.
        let shown = |it: Inode| (it.ctime, it.mtime, it.size, it.mode, it.nlink);
        let mut next = Some(0);
        while let Some(first) = next {
            let files = self.files(view, first, SCAN_BATCH)?;
            for &ino in &files {
                let [old, new] =
                    self.both(ino, |it| Ok(inodes::find_named(view, it)?.map(shown)))?;
                if old != new {
                    return Ok(true);
                }
            }
            next = files
                .get(SCAN_BATCH - 1)
                .and_then(|last| last.checked_add(1));
        }
        Ok(false)
    }
}

/// The rows that some work has changed, and the offset at which it has to go on with the same file.
pub(super) type Progress = (usize, Option<u64>);

/// Gives `visit` the rows of the index from `next` on, up to generation `last`, each with what is left
/// of `limit`. Returns whether it has seen all.
pub(super) fn work_off(
    txn: &mut Transaction,
    (next, last): (&mut Bookmark, Generation),
    mut limit: usize,
    mut visit: impl FnMut(&mut Transaction, &Bookmark, usize) -> Result<Progress>,
) -> Result<bool> {
    let rows = Changes::scan(
        txn,
        (next.generation, next.key.clone())..=(last, vec![u8::MAX]),
        limit,
    )?;
    for ((generation, key), ()) in rows {
        if (generation, &key) != (next.generation, &next.key) {
            *next = Bookmark {
                generation,
                key,
                offset: 0,
            };
        }
        let (rows, rest) = visit(txn, next, limit)?;
        limit = limit.saturating_sub(rows.max(1));
        match rest {
            Some(offset) => next.offset = offset,
            None => next.key.push(0),
        }
        if rest.is_some() || limit == 0 {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Gives `visit` an owner's extents from `offset` on, as far as `limit` rows go.
pub(super) fn sift(
    txn: &mut Transaction,
    (owner, offset): (Ino, u64),
    limit: usize,
    mut visit: impl FnMut(&mut Transaction, Span) -> Result<()>,
) -> Result<Progress> {
    let Batch { spans, end, rows } = Batch::owned_by(txn, owner, offset..u64::MAX, limit)?;
    spans.into_iter().try_for_each(|span| visit(txn, span))?;
    Ok((rows, (end < u64::MAX).then_some(end)))
}
