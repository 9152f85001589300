//! Finding the files that do not lie as their directories say, and leaving a note for each.
//!
//! A write does nothing for this. New bytes are found in the new stripes, and old ones by a walk.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::job::{Job, Step};
use crate::catalog::arranging::{self, TO_STRIPES};
use crate::catalog::columns;
use crate::catalog::whereabouts::{self, Whereabouts};
use crate::catalog::{FileLayout, Inherited, Known, View, inodes, names, stripes, visible};
use crate::data::Urgency;
use crate::error::Result;
use crate::format::arranging::{Arranging, Note};
use crate::format::rows::Inode;
use crate::ids::{Ino, StripeId};
use crate::pool::Pool;

/// How often a pool that is in use is looked at, and how long a file must have been left alone.
pub const INTERVAL: Duration = Duration::from_secs(20);
const ENTRIES: usize = 256;
/// One look ends after so many stripes, or files.
const STRIPES: usize = 64;
const FILES: usize = 1024;
/// The first pieces of a file tell whether it was whole.
const SAMPLE: usize = 64;

#[derive(Default)]
pub struct Census {
    not_before: Option<Instant>,
    /// New stripes wait for that time.
    is_behind: bool,
}

/// How a file should lie, or `None` if it is to be left as it is.
pub fn wanted_layout(
    view: &View,
    known: &mut Known<FileLayout>,
    (ino, inode): (Ino, &Inode),
    note: &Note,
) -> Result<Option<FileLayout>> {
    if inode.allocated == 0 {
        return Ok(None);
    }
    match note.dir.map(|dir| known.of(view, dir)).transpose()? {
        Some(FileLayout::Striped) if note.is_asked && inode.nlink == 1 => {
            return Ok(Some(FileLayout::Striped));
        }
        Some(FileLayout::Whole) => return Ok(Some(FileLayout::Whole)),
        _ => {}
    }
    // Where not all of its names are known, a file that was whole stays so.
    let was_whole = || -> Result<bool> {
        let pieces = whereabouts::pieces(view, ino, 0..u64::MAX, SAMPLE)?.0;
        Ok(pieces.iter().any(|it| it.member.is_some())
            && arranging::bound_for(view, ino, &[(TO_STRIPES, 0)].into())?.is_empty())
    };
    let is_whole = known.of(view, ino)? == FileLayout::Whole
        || ((inode.nlink > 1 || inode.home.is_none()) && was_whole()?);
    Ok(is_whole.then_some(FileLayout::Whole))
}

/// Notes for the files in some new stripes, and the stripe after those.
fn examine(view: &View, state: &Arranging) -> Result<(BTreeMap<Ino, Note>, StripeId)> {
    let (mut notes, mut known, mut next, mut seen) =
        (BTreeMap::new(), Known::default(), state.next, 0);
    for _ in 0..STRIPES {
        let found = stripes::first_from(view, next)?
            .filter(|id| seen < FILES && state.urged.is_none_or(|last| *id <= last));
        let (Some(id), Some(placement)) = (
            found,
            found
                .map(|id| stripes::placement(view, id))
                .transpose()?
                .flatten(),
        ) else {
            break;
        };
        next = id.next();
        if placement.is_in_columns() {
            continue;
        }
        for ino in visible::files_in(view, &[id], 0)?
            .remove(&None)
            .unwrap_or_default()
        {
            let inode = inodes::find_named(view, ino)?.unwrap_or_default();
            let note = Note {
                bytes: inode.allocated,
                ..Note::default()
            };
            seen += 1;
            if wanted_layout(view, &mut known, (ino, &inode), &note)?.is_some() {
                notes.insert(ino, note);
            }
        }
    }
    Ok((notes, next))
}

/// The bytes that wait to be laid out, those in the first new stripes among them.
pub fn waiting_bytes(view: &View) -> Result<u64> {
    let Some(state) = arranging::state(view)? else {
        return Ok(0);
    };
    let (mut bytes, destinations) = (
        arranging::waiting_bytes(view)?,
        arranging::destinations(view)?,
    );
    for (ino, note) in examine(view, &state)?.0 {
        if arranging::bound_for(view, ino, &destinations)?.is_empty() {
            let noted = arranging::note_of(view, ino)?.map_or(0, |it| it.bytes);
            bytes = bytes.saturating_add(note.bytes.saturating_sub(noted));
        }
    }
    Ok(bytes)
}

/// What some entries of a directory hold.
#[derive(Default)]
pub struct Findings {
    pub dirs: Vec<Ino>,
    pub notes: Vec<(Ino, Note)>,
    pub next_cookie: Option<u64>,
}

pub fn look_through(view: &View, dir: Ino, cookie: u64) -> Result<Findings> {
    let (layout, entries) = (
        FileLayout::of(view, dir)?,
        names::list(view, dir, cookie, ENTRIES)?,
    );
    let (has_columns, destinations) = (
        !columns::usage(view)?.is_empty(),
        arranging::destinations(view)?,
    );
    let next_cookie = entries.get(ENTRIES - 1).and_then(|it| it.0.checked_add(1));
    let mut found = Findings {
        next_cookie,
        ..Findings::default()
    };
    for ino in entries.into_iter().map(|it| it.1.ino) {
        let inode = inodes::find(view, ino)?.unwrap_or_default();
        // A damaged entry could lead the walk in a circle.
        found.dirs.extend(
            inode
                .directory
                .filter(|it| it.parent == dir && ino != dir)
                .map(|_| ino),
        );
        let bound = arranging::bound_for(view, ino, &destinations)?;
        if layout == FileLayout::Striped
            && (inode.nlink > 1
                || (!has_columns && bound.is_empty() && arranging::note_of(view, ino)?.is_none()))
        {
            continue;
        }
        let now = Whereabouts::of(view, ino)?;
        let (bytes, is_headed_wrong) = match layout {
            FileLayout::Striped => (
                now.bytes() - now.striped,
                bound.iter().any(|it| *it != TO_STRIPES)
                    || arranging::note_of(view, ino)?.is_some(),
            ),
            FileLayout::Whole => (
                now.bytes() - now.in_columns.values().max().unwrap_or(&0),
                bound.contains(&TO_STRIPES),
            ),
        };
        if is_headed_wrong || (bytes > 0 && bound.is_empty()) {
            found.notes.push((
                ino,
                Note {
                    dir: Some(dir),
                    bytes,
                    seen: Some(inode.ctime),
                    is_asked: true,
                },
            ));
        }
    }
    Ok(found)
}

fn walk(pool: &Pool) -> Result<bool> {
    let Some((dir, cookie)) = pool.read(arranging::next_walk)? else {
        return Ok(false);
    };
    let found = pool.read(|view| look_through(view, dir, cookie))?;
    pool.change(|txn| {
        arranging::set_walk(txn, dir, found.next_cookie);
        found
            .dirs
            .iter()
            .try_for_each(|it| arranging::note_tree(txn, *it))?;
        (found.notes.iter()).try_for_each(|(ino, note)| arranging::add_note(txn, *ino, *note))
    })
    .map(|()| true)
}

impl Job for Census {
    fn step(&mut self, step @ Step { pool, began, .. }: &Step<'_>) -> Result<bool> {
        self.is_behind = false;
        // Until a stream or a rollback has ended, files may have no names.
        let Some(state) = pool
            .read(arranging::state)?
            .filter(|_| pool.catalog().era().shown.is_none())
        else {
            return Ok(false);
        };
        if step.repeat(pool.limits().extents, || walk(pool))? {
            return Ok(true);
        } else if step.urgency != Urgency::Idle
            && state.urged.is_none()
            && Some(*began) < self.not_before
        {
            self.is_behind = true;
            return Ok(false);
        }
        let (notes, next) = pool.read(|view| examine(view, &state))?;
        if next.0 - state.next.0 < STRIPES as u64 {
            self.not_before = Some(*began + INTERVAL);
        }
        if next == state.next {
            return Ok(false);
        }
        for batch in Vec::from_iter(notes).chunks(ENTRIES) {
            pool.change(|txn| {
                (batch.iter()).try_for_each(|(ino, note)| arranging::add_note(txn, *ino, *note))
            })?;
        }
        pool.change(|txn| arranging::edit_state(txn, |it| it.next = next))
            .map(|()| true)
    }

    fn is_due(&self, pool: &Pool) -> bool {
        self.is_behind && Some(pool.disks().now()) >= self.not_before
    }
}
