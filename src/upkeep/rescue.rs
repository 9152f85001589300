//! Stripes that are beyond repair: saving what can still be read of them, and
//! naming the files that are hurt.

use std::collections::BTreeSet;

use super::mend::Order;
use crate::error::{Error, Result};
use crate::fs::paths_of;
use crate::ids::{Ino, Members};
use crate::meta::tables::Backrefs;
use crate::pool::{Flush, Pool, Span, Turn};

/// A broken extent is saved in pieces of this size.
const PIECE: u64 = if cfg!(test) { 4 << 10 } else { 64 << 10 };

fn readable_parts(pool: &Pool, turn: &Turn<'_>, span: Span) -> Vec<Span> {
    let reads = |span: &Span| pool.read_span(turn, span).is_ok();
    if reads(&span) {
        return vec![span];
    }
    let starts = (span.start..span.end()).step_by(PIECE as usize);
    starts
        .filter_map(|start| span.clip(start..start.saturating_add(PIECE)))
        .filter(reads)
        .collect()
}

/// Marks a stripe as lost, and moves its readable bytes to safety. The stripe goes on
/// naming its disks, leaving ones too: any of them may yet give the block that heals it.
pub fn rescue(pool: &Pool, turn: &Turn<'_>, order: &Order) -> Result<()> {
    let (id, readable) = (order.stripe.id, pool.disks.readable());
    // While too many disks are away, nothing can be told about the stripe.
    let members: Members = order.stripe.members.iter().copied().collect();
    let awaited = (members & pool.view(|state| Ok(state.roster.voters()))?) - readable;
    let too_few = (members & readable).len() < order.stripe.code.k();
    if !awaited.is_empty() && too_few {
        return Ok(());
    }
    pool.commit(Flush::Changes)?;
    let mut known = false;
    let (spans, capacity) = pool.change(|state| {
        if !state.roster.can_commit_on(pool.disks.writable()) {
            return Err(Error::Unavailable("too many disks are away".to_owned()));
        }
        state.edit_placement(id, |placement| {
            known = std::mem::replace(&mut placement.lost, true)
        })?;
        Ok((state.spans_in(id, usize::MAX)?, state.stripe_capacity()))
    })?;
    if !known {
        log::error!("stripe {id} is beyond repair; `regenfs scrub` lists the files that are hurt");
    }

    let (mut group, mut room) = (Vec::new(), capacity);
    let save = |group: Vec<Span>| match pool.relocate(turn, group) {
        Err(Error::NoSpace) => Ok(()),
        result => result.map(drop),
    };
    for mut part in spans
        .into_iter()
        .flat_map(|span| readable_parts(pool, turn, span))
    {
        while let Some(rest) = part.clip(part.start.saturating_add(room as u64)..u64::MAX) {
            group.extend(part.clip(0..rest.start));
            save(std::mem::take(&mut group))?;
            (part, room) = (rest, capacity);
        }
        room -= part.len();
        group.push(part);
    }
    save(group)
}

/// The paths of the files that have bytes in lost stripes.
pub fn lost_files(pool: &Pool) -> Result<Vec<Vec<u8>>> {
    let (store, hurt) =
        pool.view(|state| Ok((state.store.clone(), state.hurt_stripes(usize::MAX)?)))?;
    let mut files = BTreeSet::new();
    for id in hurt {
        let extents = store.scan::<Backrefs>((id, 0, 0)..=(id, Ino::MAX, u64::MAX), usize::MAX)?;
        files.extend(extents.into_iter().map(|((_, ino, _), ())| ino));
    }
    paths_of(&store, &files)
}
