//! The list of snapshots, and the room that each of them takes.

use std::collections::BTreeMap;

use super::span::Span;
use super::tables::{
    Eras, Extents, Prunings, Retained, SnapshotNames, Snapshots, Table, Transitions,
};
use super::transaction::{Transaction, View};
use super::{shares, stripes};
use crate::error::{Result, refuse};
use crate::format::rows::Time;
use crate::format::snapshots::{Bookmark, Era, Moment, Pruning, Snapshot, Transition};
use crate::format::stream::Identity;
use crate::ids::{Dated, Generation, Ino};

pub const MOST: u32 = 1 << 16;
const SCAN_BATCH: usize = 1024;
/// Shared ranges of which some references have been seen. Beyond these, room is left uncounted.
const MOST_PENDING: usize = 1 << 18;

pub fn get(view: &View, generation: Generation) -> Result<Option<Snapshot>> {
    Snapshots::get(view, &generation)
}

pub fn find(view: &View, name: &[u8]) -> Result<Option<Generation>> {
    SnapshotNames::get(view, &name.to_vec())
}

/// Up to `limit` of those that have names, oldest first, from generation `first` on.
pub fn list(view: &View, first: Generation, limit: usize) -> Result<Vec<(Generation, Snapshot)>> {
    let mut rows = Snapshots::scan(view, first..=Generation::MAX, limit.saturating_add(1))?;
    rows.retain(|(_, it)| !it.identity.name.is_empty());
    rows.truncate(limit);
    Ok(rows)
}

pub fn all(view: &View) -> Result<Vec<(Generation, Snapshot)>> {
    list(view, 0, MOST as usize)
}

/// Of every snapshot, oldest first.
pub(super) fn moments(view: &View) -> Result<Vec<Moment>> {
    let rows = Snapshots::scan(view, 0..=Generation::MAX, MOST as usize + 1)?.into_iter();
    Ok(rows
        .map(|(generation, it)| Moment {
            generation,
            last_ino: it.last_ino,
        })
        .collect())
}

/// Those of `moments` that see a retired extent.
pub(super) fn seeing<'a>(moments: &'a [Moment], retired: &Span) -> &'a [Moment] {
    let (ino, death) = Dated::split(retired.ino);
    let earlier = &moments[..moments.partition_point(|it| Some(it.generation) < death)];
    &earlier[earlier.partition_point(|it| !it.sees(ino, retired.extent.birth))..]
}

fn edit_era(txn: &mut Transaction, change: impl FnOnce(&mut Era)) {
    let mut era = Era {
        changed: Time::now(),
        ..txn.era
    };
    change(&mut era);
    Eras::put(txn, &(), &era);
    txn.era = era;
}

/// Ends the generation. Every byte that has been written must have its extent.
pub fn create(txn: &mut Transaction, identity: Identity, is_scheduled: bool) -> Result<Generation> {
    let (
        Era {
            generation, count, ..
        },
        last_ino,
    ) = (txn.era, stripes::totals(txn)?.last_ino);
    let name = identity.name.to_vec();
    if find(txn, &name)?.is_some() {
        refuse!(SnapshotExists(name));
    } else if count >= MOST || generation >= Dated::GENERATIONS - 2 || last_ino >= Dated::INOS {
        refuse!(TooManySnapshots);
    } else if !name.is_empty() {
        SnapshotNames::put(txn, &name, &generation);
    }
    Snapshots::put(
        txn,
        &generation,
        &Snapshot {
            identity,
            last_ino,
            is_scheduled,
        },
    );
    edit_era(txn, |era| {
        (era.generation, era.newest) = (
            generation + 1,
            Some(Moment {
                generation,
                last_ino,
            }),
        );
        era.count += u32::from(!name.is_empty());
    });
    Ok(generation)
}

/// Takes snapshots off the list, and leaves what only they see where it is.
pub(super) fn unlist(txn: &mut Transaction, first: Generation, last: Generation) -> Result<()> {
    let mut named = 0;
    for (generation, snapshot) in Snapshots::scan(txn, first..=last, MOST as usize + 1)? {
        Snapshots::remove(txn, &generation);
        if !snapshot.identity.name.is_empty() {
            SnapshotNames::remove(txn, &snapshot.identity.name.into_vec());
            named += 1;
        }
    }
    let newest = match txn.era.newest {
        Some(newest) if newest.generation > last => Some(newest),
        _ => moments(txn)?.pop(),
    };
    edit_era(txn, |era| {
        (era.newest, era.count) = (newest, era.count.saturating_sub(named))
    });
    Ok(())
}

/// What only it saw is left to [pruning](super::pruning).
pub fn delete(txn: &mut Transaction, generation: Generation) -> Result<()> {
    unlist(txn, generation, generation)?;
    let next = Snapshots::scan(txn, generation..=Generation::MAX, 1)?.pop();
    let pruning = Pruning {
        next: Bookmark {
            generation: generation.saturating_add(1),
            ..Bookmark::default()
        },
        last: next.map_or(txn.era.generation, |(next, _)| next),
    };
    Prunings::put(txn, &generation, &pruning);
    Ok(())
}

pub fn transition(view: &View) -> Result<Option<Transition>> {
    Transitions::get(view, &())
}

/// Has programs see a snapshot, while the live files are rebuilt.
pub fn begin_transition(txn: &mut Transaction, shown: Generation, transition: &Transition) {
    edit_era(txn, |era| era.shown = Some(shown));
    note_progress(txn, transition);
}

pub fn note_progress(txn: &mut Transaction, transition: &Transition) {
    Transitions::put(txn, &(), transition);
}

/// Shows the live files again. A snapshot without a name has then served its purpose.
pub fn end_transition(txn: &mut Transaction) -> Result<()> {
    Transitions::remove(txn, &());
    if let Some(shown) = txn.era.shown
        && get(txn, shown)?.is_some_and(|it| it.identity.name.is_empty())
    {
        delete(txn, shown)?;
    }
    edit_era(txn, |era| era.shown = None);
    Ok(())
}

/// The bytes that deleting all snapshots would free.
pub fn retained_bytes(view: &View) -> Result<u64> {
    Retained::get_or_default(view, &())
}

/// The bytes that deleting each one alone would free. It reads every retired extent.
pub fn unique_bytes(view: &View) -> Result<BTreeMap<Generation, u64>> {
    let (moments, mut bytes, mut pending) = (moments(view)?, BTreeMap::new(), BTreeMap::new());
    let mut next = Some((Dated::LOWEST, 0));
    while let Some(first) = next {
        let rows = Extents::scan(view, first..=(Ino::MAX, u64::MAX), SCAN_BATCH)?;
        next = rows
            .get(SCAN_BATCH - 1)
            .and_then(|((owner, end), _)| Some((*owner, end.checked_add(1)?)));
        for (key, extent) in rows {
            let span = Span::from_row(key, extent)?;
            let [Moment { generation, .. }] = *seeing(&moments, &span) else {
                continue;
            };
            let sum: &mut u64 = bytes.entry(generation).or_default();
            if !span.is_reference() {
                *sum += span.len() as u64;
                continue;
            }
            // A shared byte goes once all its references have been seen, and a row may have joined several.
            let wanted = shares::range_of(&span);
            for (range, share) in shares::rows(view, extent.stripe, wanted.clone(), usize::MAX)? {
                let part = range.start.max(wanted.start)..range.end.min(wanted.end);
                match (share.live, share.retired) {
                    (0, 1) => *sum += part.end - part.start,
                    (0, count) if pending.len() < MOST_PENDING => {
                        let steps: &mut _ = pending
                            .entry((generation, extent.stripe, range.end, count))
                            .or_insert_with(Vec::new);
                        steps.extend([(part.start, 1), (part.end, -1)]);
                    }
                    _ => {}
                }
            }
        }
    }
    for ((generation, .., count), mut steps) in pending {
        steps.sort_unstable();
        let mut seen = 0i64;
        for pair in steps.windows(2) {
            seen += pair[0].1;
            *bytes.entry(generation).or_default() += if seen as u64 == count {
                pair[1].0 - pair[0].0
            } else {
                0
            };
        }
    }
    Ok(bytes)
}
