//! The files that wait to be laid out. One that lies as it should has no row.
//!
//! A file gets a *note* when it may have to move, and an *errand* once its disk is chosen. The rows
//! only say where to look, so those of a file that has changed or gone since harm nothing.

use std::collections::BTreeMap;

use super::file_layout::FileLayout;
use super::inherited::{self, Inherited};
use super::stripes::shift;
use super::tables::{Table, tables};
use super::transaction::{Transaction, View};
use crate::error::Result;
use crate::format::arranging::{Arranging, Errand, Note, Traffic};
use crate::format::rows::Inode;
use crate::ids::{Ino, MemberId, StripeId};

/// In the place of a member, for a file that is to leave its columns.
pub const TO_STRIPES: MemberId = MemberId::MAX;

tables! {
    40 State: () => Arranging;
    /// Directories whose entries are to be looked at, each with the next cookie.
    41 Unwalked: Ino => u64;
    42 Notes: Ino => Note;
    /// By where the file goes.
    43 Errands: (MemberId, Ino) => Errand;
    44 TrafficSums: MemberId => Traffic;
}

/// `None` in a pool where no directory ever had a layout.
pub fn state(view: &View) -> Result<Option<Arranging>> {
    State::get(view, &())
}

pub fn edit_state(txn: &mut Transaction, change: impl FnOnce(&mut Arranging)) -> Result<()> {
    if let Some(mut state) = state(txn)? {
        change(&mut state);
        State::put(txn, &(), &state);
    }
    Ok(())
}

/// Without a `layout`, it has that of the directory above. All stripes before `next` must be sealed. Their files are found by a walk.
pub fn set_layout(
    txn: &mut Transaction,
    dir: Ino,
    layout: Option<FileLayout>,
    next: StripeId,
) -> Result<()> {
    if state(txn)?.is_none() {
        State::put(
            txn,
            &(),
            &Arranging {
                next,
                ..Arranging::default()
            },
        );
    }
    inherited::put(txn, dir, layout);
    note_tree(txn, dir)
}

/// Has all files below a directory looked at.
pub fn note_tree(txn: &mut Transaction, dir: Ino) -> Result<()> {
    if state(txn)?.is_some() {
        Unwalked::put(txn, &dir, &0);
    }
    Ok(())
}

/// A directory whose walk is not finished, and its next cookie.
pub fn next_walk(view: &View) -> Result<Option<(Ino, u64)>> {
    Ok(Unwalked::scan(view, 0..=Ino::MAX, 1)?.pop())
}

pub fn set_walk(txn: &mut Transaction, dir: Ino, cookie: Option<u64>) {
    match cookie {
        Some(cookie) => Unwalked::put(txn, &dir, &cookie),
        None => Unwalked::remove(txn, &dir),
    }
}

pub fn note_of(view: &View, ino: Ino) -> Result<Option<Note>> {
    Notes::get(view, &ino)
}

pub fn notes(view: &View, first: Ino, limit: usize) -> Result<Vec<(Ino, Note)>> {
    Notes::scan(view, first..=Ino::MAX, limit)
}

pub fn set_note(txn: &mut Transaction, ino: Ino, note: Option<Note>) -> Result<()> {
    let bytes = |note: Option<Note>| note.map_or(0, |it| it.bytes);
    let old = bytes(note_of(txn, ino)?);
    match &note {
        Some(note) => Notes::put(txn, &ino, note),
        None => Notes::remove(txn, &ino),
    }
    edit_state(txn, |it| shift(&mut it.noted_bytes, old, bytes(note)))
}

/// Adds what is known to a file's note.
pub fn add_note(txn: &mut Transaction, ino: Ino, new: Note) -> Result<()> {
    let merged = note_of(txn, ino)?.map_or(new, |old| Note {
        dir: new.dir.or(old.dir),
        bytes: new.bytes.max(old.bytes),
        seen: new.seen.or(old.seen),
        is_asked: new.is_asked || old.is_asked,
    });
    set_note(txn, ino, Some(merged))
}

/// For a file that has got extents other than by a write.
pub fn note_file(txn: &mut Transaction, ino: Ino) -> Result<()> {
    match state(txn)? {
        Some(_) => add_note(txn, ino, Note::default()),
        None => Ok(()),
    }
}

/// Call before a file or a directory gets a name in `dir`.
pub fn note_entry(txn: &mut Transaction, dir: Ino, (ino, inode): (Ino, &Inode)) -> Result<()> {
    let is_empty = inode
        .directory
        .map_or(inode.allocated == 0, |it| it.last_cookie == 0);
    if is_empty || state(txn)?.is_none() || FileLayout::of(txn, dir)? != FileLayout::Whole {
        return Ok(());
    }
    match (FileLayout::of(txn, ino)?, inode.directory) {
        (FileLayout::Whole, _) => Ok(()),
        (_, Some(_)) => note_tree(txn, ino),
        (_, None) => add_note(
            txn,
            ino,
            Note {
                dir: Some(dir),
                bytes: inode.allocated,
                ..Note::default()
            },
        ),
    }
}

/// The first errands to a member.
pub fn errands(view: &View, to: MemberId, limit: usize) -> Result<Vec<(Ino, Errand)>> {
    let rows = Errands::scan(view, (to, 0)..=(to, Ino::MAX), limit)?.into_iter();
    Ok(rows.map(|((_, ino), errand)| (ino, errand)).collect())
}

/// Those of `members` to which a file has an errand.
pub fn bound_for(
    view: &View,
    ino: Ino,
    members: &BTreeMap<MemberId, u64>,
) -> Result<Vec<MemberId>> {
    let mut found = Vec::new();
    for &member in members.keys() {
        found.extend(Errands::get(view, &(member, ino))?.map(|_| member));
    }
    Ok(found)
}

pub fn set_errand(
    txn: &mut Transaction,
    to: MemberId,
    ino: Ino,
    new: Option<Errand>,
) -> Result<()> {
    for (errand, sign) in [(Errands::get(txn, &(to, ino))?, -1), (new, 1)] {
        let Some(Errand { bytes, from, .. }) = errand else {
            continue;
        };
        let add =
            |sum: &mut u64| *sum = sum.saturating_add_signed((bytes as i64).saturating_mul(sign));
        TrafficSums::edit(txn, &to, |it| add(&mut it.inbound))?;
        from.map_or(Ok(()), |from| {
            TrafficSums::edit(txn, &from, |it| add(&mut it.outbound))
        })?;
    }
    match new {
        Some(errand) => Errands::put(txn, &(to, ino), &errand),
        None => Errands::remove(txn, &(to, ino)),
    }
    Ok(())
}

pub fn traffic(view: &View, member: MemberId) -> Result<Traffic> {
    TrafficSums::get_or_default(view, &member)
}

/// Where errands lead, each with their bytes.
pub fn destinations(view: &View) -> Result<BTreeMap<MemberId, u64>> {
    let (mut found, mut next) = (BTreeMap::new(), Some(0));
    while let Some(first) = next
        && let Some(((member, _), _)) =
            Errands::scan(view, (first, 0)..=(MemberId::MAX, Ino::MAX), 1)?.pop()
    {
        found.insert(member, traffic(view, member)?.inbound);
        next = member.checked_add(1);
    }
    Ok(found)
}

/// In all notes and errands.
pub fn waiting_bytes(view: &View) -> Result<u64> {
    let noted = state(view)?.map_or(0, |it| it.noted_bytes);
    Ok(destinations(view)?
        .into_values()
        .fold(noted, u64::saturating_add))
}
