//! Stripes that are beyond repair: saving what can still be read of them, and
//! naming the files that are hurt.

use super::job::Step;
use crate::catalog::{Paths, Span, View, disputes, extents, snapshots, stripes, visible};
use crate::data::Purpose;
use crate::error::{Error, Result};
use crate::fs::SNAPSHOTS_PATH;
use crate::ids::Members;
use crate::pool::{Flush, standby};
use crate::stripe::Stripe;

/// Of the hurt files in snapshots, no more are listed.
const MOST_IN_SNAPSHOTS: usize = 100_000;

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

/// The paths of the files that have bytes in lost stripes: the live ones, and then those in snapshots.
pub fn lost_files(view: &View) -> Result<Vec<Vec<u8>>> {
    let (lost, mut all) = (disputes::lost_or_disputed(view, usize::MAX)?, Vec::new());
    let shown = view.era().shown;
    for (snapshot, files) in visible::files_in(view, &lost, MOST_IN_SNAPSHOTS)? {
        let name = snapshot
            .map(|it| snapshots::get(view, it))
            .transpose()?
            .flatten()
            .map(|it| it.identity.name);
        let top = match name.filter(|name| !name.is_empty()) {
            Some(name) => [SNAPSHOTS_PATH.as_bytes(), b"/", &name, b"/"].concat(),
            None if snapshot == shown => Vec::new(),
            None => continue,
        };
        let (mut paths, mut found) = (
            Paths::new(view, snapshot, files.iter().copied(), true)?,
            Vec::new(),
        );
        for ino in files {
            found.extend(
                paths
                    .of(ino)?
                    .into_iter()
                    .map(|path| [&top[..], &path].concat()),
            );
        }
        found.sort();
        all.append(&mut found);
    }
    Ok(all)
}
