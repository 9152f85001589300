//! Stripes that are beyond repair: saving what can still be read of them, and
//! naming the files that are hurt.

use std::collections::BTreeSet;

use super::job::Step;
use crate::catalog::{Span, View, disputes, extents, names, stripes};
use crate::data::Purpose;
use crate::error::{Error, Result};
use crate::ids::Members;
use crate::pool::{Flush, standby};
use crate::stripe::Stripe;

fn readable_parts(Step { pool, lock, .. }: &Step<'_>, span: Span) -> Vec<Span> {
    let (reads, len) = (
        |span: &Span| pool.data().mover().read(lock, span).is_ok(),
        pool.limits().piece_bytes,
    );
    if reads(&span) {
        return vec![span];
    }
    let starts = (span.start..span.end()).step_by(len as usize);
    let pieces = starts.filter_map(|start| span.clip(start..start.saturating_add(len)));
    pieces.filter(reads).collect()
}

/// Marks a stripe as lost, and moves its readable bytes to safety. The stripe goes on
/// naming its disks, leaving ones too: any of them may yet give the block that repairs it.
pub fn stripe(step @ Step { pool, lock, .. }: &Step<'_>, stripe: &Stripe) -> Result<()> {
    let (id, readable) = (stripe.id, pool.disks().readable());
    // While too many disks are away, nothing can be told about the stripe.
    let members: Members = stripe.members.iter().copied().collect();
    let awaited = members & pool.read(|view| standby::expected_back(pool, view))?;
    if !awaited.is_empty() && (members & readable).len() < stripe.code.k() {
        return Ok(());
    }
    pool.commit(Flush::Changes)?;
    let (spans, was_lost) = pool.change(|txn| {
        if !pool.roster().can_commit_on(pool.disks().writable()) {
            return Err(Error::Unavailable("too many disks are away".to_owned()));
        }
        let mut was_lost = false;
        stripes::edit_placement(txn, id, |it| {
            was_lost = std::mem::replace(&mut it.lost, true)
        })?;
        Ok((extents::spans_in(txn, id, usize::MAX)?, was_lost))
    })?;
    if !was_lost {
        log::error!("stripe {id} is beyond repair; `regenfs scrub` lists the files that are hurt");
    }

    let capacity = pool.catalog().geometry().stripe_capacity();
    let (mut group, mut room) = (Vec::new(), capacity);
    let save = |group: Vec<Span>| match pool.relocate(lock, group, Purpose::default()) {
        Err(Error::NoSpace) => Ok(()),
        result => result.map(drop),
    };
    for mut part in spans
        .into_iter()
        .flat_map(|span| readable_parts(step, span))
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
pub fn lost_files(view: &View) -> Result<Vec<Vec<u8>>> {
    let mut files = BTreeSet::new();
    for id in disputes::lost_or_disputed(view, usize::MAX)? {
        files.append(&mut extents::files_in(view, id)?);
    }
    names::paths_of(view, &files)
}
