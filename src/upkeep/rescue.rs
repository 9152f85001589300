//! Stripes that are beyond repair: saving what can still be read of them, and
//! naming the files that are hurt.

use std::collections::BTreeSet;

use super::mend::Order;
use crate::error::{Error, Result};
use crate::fs::paths_of;
use crate::ids::{Ino, Members, StripeId};
use crate::meta::tables::{Backrefs, Worklists, worklist};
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

/// Marks a stripe as lost, and moves its readable bytes to safety. Then it lets
/// go of leaving disks, so that a rebuild can end. Returns whether it did that.
pub fn rescue(pool: &Pool, turn: &Turn<'_>, order: &Order) -> Result<bool> {
    let (id, readable) = (order.stripe.id, pool.disks.readable());
    // While too many disks are away, nothing can be told about the stripe. Giving
    // it up would retire a replaced disk that may be the way to get it back.
    let members: Members = order.stripe.members.iter().copied().collect();
    let awaited = (members & pool.view(|state| Ok(state.roster.voters()))?) - readable;
    let too_few = (members & readable).len() < order.stripe.code.k();
    if !awaited.is_empty() && too_few {
        return Ok(false);
    }
    pool.commit(Flush::Changes)?;
    let mut known = false;
    let (spans, capacity, leaving) = pool.change(|state| {
        if !state.roster.can_commit_on(pool.disks.writable()) {
            return Err(Error::Unavailable("too many disks are away".to_owned()));
        }
        state.edit_placement(id, |placement| {
            known = std::mem::replace(&mut placement.lost, true)
        })?;
        Ok((
            state.spans_in(id, usize::MAX)?,
            state.stripe_capacity(),
            state.roster.leaving(),
        ))
    })?;
    if !known {
        log::error!("stripe {id} is beyond repair; `regenfs scrub` lists the files that are hurt");
    }

    let (mut group, mut room, mut saved) = (Vec::new(), capacity, true);
    let mut save = |group: Vec<Span>| match pool.relocate(turn, group) {
        Err(Error::NoSpace) => {
            saved = false;
            Ok(())
        }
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
    save(group)?;

    let from_leaving = order
        .moves
        .iter()
        .filter(|(index, _)| leaving.contains(order.stripe.members[*index]));
    let heirs: Members = from_leaving.map(|&(_, target)| target).collect();
    // If only absent disks make it lost, their return heals it, so they are kept.
    if heirs.is_empty()
        || too_few
        || pool.disks.readable() != readable
        || !(saved || (leaving & readable).is_empty())
    {
        return Ok(false);
    }
    pool.change(|state| state.edit_placement(id, |placement| order.apply(placement, heirs, true)))?;
    Ok(true)
}

/// The paths of the files that have bytes in lost stripes.
pub fn lost_files(pool: &Pool) -> Result<Vec<Vec<u8>>> {
    let store = pool.view(|state| Ok(state.store.clone()))?;
    let mut files = BTreeSet::new();
    for ((_, id), ()) in store.scan::<Worklists>(
        (worklist::LOST, StripeId::MIN)..=(worklist::LOST, StripeId::MAX),
        usize::MAX,
    )? {
        let extents = store.scan::<Backrefs>((id, 0, 0)..=(id, Ino::MAX, u64::MAX), usize::MAX)?;
        files.extend(extents.into_iter().map(|((_, ino, _), ())| ino));
    }
    paths_of(&store, &files)
}
