//! Turning notes into errands, and evening out the disks' loads: what [`Homes`] needs from the
//! tables, and the rows that follow from its choices.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};

use super::census::wanted_layout;
use super::homes::{File, Homes, Seat};
use crate::catalog::arranging::{self, TO_STRIPES};
use crate::catalog::columns;
use crate::catalog::whereabouts::{self, Whereabouts};
use crate::catalog::{
    FileLayout, Inherited, Known, Transaction, View, extents, inodes, names, visible,
};
use crate::data::capacity;
use crate::error::Result;
use crate::format::arranging::{Errand, Note};
use crate::format::rows::Inode;
use crate::ids::{Ino, MemberId};
use crate::pool::Pool;

/// Files that are placed together. The more there are, the more even the loads come out.
const FILES: usize = 4096;
const PIECES: usize = 1 << 17;
/// Entries of a folder, or clones, that are asked where they lie.
const NEIGHBOURS: usize = 32;
/// What is sampled of each disk, for files that could move.
const SAMPLED_STRIPES: usize = 512;
const SAMPLED_FILES: usize = 2048;

/// The rows of one file.
pub struct Decision {
    ino: Ino,
    note: Option<Note>,
    /// They replace those that it has.
    errands: Option<Vec<(MemberId, Errand)>>,
}

impl Decision {
    fn to_move(ino: Ino, errands: Vec<(MemberId, Errand)>) -> Decision {
        Decision {
            ino,
            note: None,
            errands: Some(errands),
        }
    }

    pub fn has_errands(&self) -> bool {
        self.errands.as_ref().is_some_and(|it| !it.is_empty())
    }

    pub fn save(&self, txn: &mut Transaction) -> Result<()> {
        if let Some(errands) = &self.errands {
            for old in arranging::bound_for(txn, self.ino, &arranging::destinations(txn)?)? {
                arranging::set_errand(txn, old, self.ino, None)?;
            }
            (errands.iter())
                .try_for_each(|(to, it)| arranging::set_errand(txn, *to, self.ino, Some(*it)))?;
        }
        arranging::set_note(txn, self.ino, self.note)
    }
}

fn whole_file(bytes: u64, from: Option<MemberId>) -> Errand {
    Errand {
        start: 0,
        end: u64::MAX,
        bytes: bytes.max(1),
        from,
    }
}

/// The disks as they will be once all errands are done. If there are only as many as a stripe has
/// blocks, the last ones hold parity alone.
pub fn homes(pool: &Pool, view: &View) -> Result<Homes> {
    let (geometry, rooms, usage) = (
        view.geometry(),
        pool.data().space().rooms(view)?,
        columns::usage(view)?,
    );
    let (width, lens) = (
        geometry.current_code().n(),
        geometry.column_lens(geometry.stripe_capacity()),
    );
    let depth = capacity::stripe_bytes(rooms.values().map(|it| it.budget()).collect(), width);
    let in_column = |len: usize| (u128::from(depth) * len as u128 / lens[0] as u128) as u64;
    let (roster, mut seats) = (pool.roster(), BTreeMap::new());
    let mut members = Vec::from_iter(roster.active());
    members.sort_by_key(|it| it.slot);
    for (index, member) in members.iter().map(|it| it.id).enumerate() {
        let (live, traffic) = (
            usage.get(&member).map_or(0, |it| it.live),
            arranging::traffic(view, member)?,
        );
        let capacity = match members.len() > width {
            true => rooms.get(&member).map_or(0, |it| it.budget().min(depth)),
            false => lens.get(index).copied().map_or(0, in_column),
        };
        seats.insert(
            member,
            Seat {
                load: live
                    .saturating_add(traffic.inbound)
                    .saturating_sub(traffic.outbound),
                capacity,
            },
        );
    }
    Ok(Homes::new(
        seats,
        in_column(geometry.stripe_capacity()),
        lens[0] as u64,
    ))
}

/// Where a file is bound for, or else where it begins.
fn member_of(
    view: &View,
    ino: Ino,
    destinations: &BTreeMap<MemberId, u64>,
) -> Result<Option<MemberId>> {
    let first = || {
        Ok(whereabouts::pieces(view, ino, 0..u64::MAX, 1)?
            .0
            .first()
            .and_then(|it| it.member))
    };
    arranging::bound_for(view, ino, destinations)?
        .pop()
        .map_or_else(first, |it| Ok(Some(it)))
}

/// The other files that begin with the same shared bytes.
fn clones_of(view: &View, ino: Ino) -> Result<Vec<Ino>> {
    let Some(first) = extents::spans(view, ino, 0..u64::MAX, 1)?
        .pop()
        .filter(|it| it.is_reference())
    else {
        return Ok(Vec::new());
    };
    let users = extents::spans_in(view, first.extent.stripe, NEIGHBOURS)?.into_iter();
    Ok(users
        .filter(|it| !it.is_retired() && it.ino != ino)
        .map(|it| it.ino)
        .collect())
}

/// Whether a file that lies as it does `now` has nowhere to go. Shared bytes stay whole if any of their files is to be.
pub fn may_stay(
    view: &View,
    homes: &Homes,
    ino: Ino,
    layout: FileLayout,
    now: &Whereabouts,
) -> Result<bool> {
    if layout == FileLayout::Whole {
        return Ok(now.striped == 0
            && now.in_columns.len() <= homes.parts(now.bytes(), |_| false).len().max(1));
    }
    for clone in clones_of(view, ino)? {
        if FileLayout::of(view, clone)? == FileLayout::Whole {
            return Ok(true);
        }
    }
    Ok(false)
}

/// The errands of a file that no disk holds alone.
fn in_parts(homes: &mut Homes, inode: &Inode, now: &Whereabouts) -> Vec<(MemberId, Errand)> {
    let parts = homes.parts(now.bytes(), |it| now.in_columns.contains_key(&it));
    let (mut errands, mut passed, count) = (Vec::new(), 0, parts.len());
    let offset = |passed: u64| {
        (u128::from(inode.size) * u128::from(passed) / u128::from(now.bytes())) as u64
    };
    for (member, bytes) in parts {
        let start = offset(passed);
        passed += bytes;
        let end = if errands.len() + 1 == count {
            u64::MAX
        } else {
            offset(passed)
        };
        let bytes = bytes.saturating_sub(now.in_columns.get(&member).copied().unwrap_or(0));
        homes.add(member, bytes);
        errands.push((
            member,
            Errand {
                start,
                end,
                ..whole_file(bytes, None)
            },
        ));
    }
    errands
}

/// Decides on the notes from `first` on, and returns where to go on. A file must not have changed since
/// the last look, unless it `is_urged`.
pub fn decide(
    pool: &Pool,
    view: &View,
    first: Ino,
    is_urged: bool,
) -> Result<(Vec<Decision>, Option<Ino>)> {
    let (notes, destinations) = (
        arranging::notes(view, first, FILES)?,
        arranging::destinations(view)?,
    );
    let (mut homes, mut known) = (homes(pool, view)?, Known::default());
    let (mut decisions, mut new, mut folders) = (Vec::new(), BTreeMap::new(), BTreeMap::new());
    let (mut next, mut pieces, mut followers) = (
        notes.get(FILES - 1).map(|it| it.0.saturating_add(1)),
        0,
        Vec::new(),
    );
    for (ino, note) in notes {
        if pieces > PIECES {
            next = Some(ino);
            break;
        }
        let mut decision = Decision {
            ino,
            note: None,
            errands: None,
        };
        let inode = inodes::find_named(view, ino)?.unwrap_or_default();
        let layout = wanted_layout(view, &mut known, (ino, &inode), &note)?;
        if layout.is_some() && !is_urged && note.seen != Some(inode.ctime) {
            decision.note = Some(Note {
                seen: Some(inode.ctime),
                ..note
            });
        } else if let Some(layout) = layout {
            let now = Whereabouts::of(view, ino)?;
            let (bytes, needed) = (now.bytes(), homes.parts(now.bytes(), |_| false).len());
            pieces += now.pieces;
            let most = now
                .in_columns
                .iter()
                .max_by_key(|it| it.1)
                .filter(|it| *it.1 >= bytes / 4);
            // Clones that pulled their bytes to different disks would both be torn.
            let (clones, mut bound) = (
                clones_of(view, ino)?,
                arranging::bound_for(view, ino, &destinations)?,
            );
            for clone in &clones {
                bound.append(&mut arranging::bound_for(view, *clone, &destinations)?);
            }
            let home = bound
                .into_iter()
                .chain(most.map(|it| *it.0))
                .find(|it| homes.largest(*it) >= bytes.max(1));
            let errands = match (layout, home) {
                _ if may_stay(view, &homes, ino, layout, &now)? => Vec::new(),
                (FileLayout::Striped, _) => {
                    vec![(TO_STRIPES, whole_file(bytes - now.striped, None))]
                }

                _ if needed > 1 => in_parts(&mut homes, &inode, &now),
                (_, Some(home)) => {
                    let stray = bytes - now.in_columns.get(&home).copied().unwrap_or(0);
                    homes.add(home, stray);
                    vec![(home, whole_file(stray, None))]
                }
                (_, None) => {
                    let dir = note.dir.or(inode.home.map(|it| it.dir)).unwrap_or(ino);
                    if let Some(leader) = clones.into_iter().find(|it| new.contains_key(it)) {
                        followers.push((ino, leader));
                        continue;
                    } else if let Entry::Vacant(folder) = folders.entry(dir) {
                        let mut found = None;
                        let near = inode
                            .home
                            .map_or(0, |it| it.cookie.saturating_sub(NEIGHBOURS as u64 / 2));
                        for (_, entry) in names::list(view, dir, near, NEIGHBOURS)? {
                            found = member_of(view, entry.ino, &destinations)?.or(found);
                        }
                        folder.insert(found);
                    }
                    new.insert(ino, File { ino, dir, bytes });
                    continue;
                }
            };
            decision.errands = Some(errands);
        }
        decisions.push(decision);
    }

    let folders = folders.into_iter().filter_map(|(dir, it)| Some((dir, it?)));
    let placed = homes.place(&Vec::from_iter(new.values().copied()), folders.collect());
    let placed = BTreeMap::from_iter(placed.into_iter().map(|(file, member)| (file.ino, member)));
    let all = new
        .values()
        .map(|it| (it.ino, it.ino, it.bytes))
        .chain(followers.into_iter().map(|(ino, leader)| (ino, leader, 0)));
    for (ino, leader, bytes) in all {
        let errand = placed
            .get(&leader)
            .map(|member| (*member, whole_file(bytes, None)));
        decisions.push(Decision::to_move(ino, Vec::from_iter(errand)));
    }
    Ok((decisions, next))
}

/// Some of the files that lie on a member and have no errand, with the rest of their folders.
fn residents(view: &View, member: MemberId, largest: u64) -> Result<Vec<File>> {
    let (destinations, mut candidates, mut dirs) = (
        arranging::destinations(view)?,
        BTreeMap::new(),
        BTreeSet::new(),
    );
    for id in columns::on(view, member, SAMPLED_STRIPES)? {
        let files = visible::files_in(view, &[id], 0)?
            .remove(&None)
            .unwrap_or_default();
        for ino in files {
            if candidates.len() >= SAMPLED_FILES
                || candidates.contains_key(&ino)
                || member_of(view, ino, &destinations)? != Some(member)
            {
                continue;
            }
            let dir = inodes::find(view, ino)?
                .and_then(|it| it.home)
                .map_or(ino, |it| it.dir);
            candidates.insert(ino, dir);
            if dirs.insert(dir) {
                for (_, entry) in names::list(view, dir, 0, SAMPLED_FILES / 4)? {
                    if member_of(view, entry.ino, &destinations)? == Some(member) {
                        candidates.entry(entry.ino).or_insert(dir);
                    }
                }
            }
        }
        if candidates.len() >= SAMPLED_FILES {
            break;
        }
    }
    let mut files = BTreeMap::new();
    for (ino, dir) in candidates {
        let bytes = inodes::find_named(view, ino)?.map_or(0, |it| it.allocated);
        if (1..=largest).contains(&bytes)
            && arranging::note_of(view, ino)?.is_none()
            && arranging::bound_for(view, ino, &destinations)?.is_empty()
            && !clones_of(view, ino)?
                .iter()
                .any(|it| files.contains_key(it))
        {
            files.insert(ino, File { ino, dir, bytes });
        }
    }
    Ok(files.into_values().collect())
}

/// Errands that even out the loads.
pub fn level(view: &View, mut homes: Homes) -> Result<Vec<Decision>> {
    let (mut files, mut before) = (BTreeMap::new(), BTreeMap::new());
    let largest = homes
        .members()
        .map(|it| homes.largest(it))
        .max()
        .unwrap_or(0);
    for member in homes.members() {
        let found = residents(view, member, largest)?;
        before.extend(found.iter().map(|it| (it.ino, member)));
        files.insert(member, found);
    }
    homes.level(&mut files);
    let all = files
        .into_iter()
        .flat_map(|(member, files)| files.into_iter().map(move |it| (member, it)));
    let moved = all.filter(|(member, file)| before[&file.ino] != *member);
    let errand = |(member, file): (MemberId, File)| {
        Decision::to_move(
            file.ino,
            vec![(member, whole_file(file.bytes, Some(before[&file.ino])))],
        )
    };
    Ok(moved.map(errand).collect())
}

/// Notes in the place of some errands to a disk that has left the pool.
pub fn recall(pool: &Pool, view: &View) -> Result<Vec<Decision>> {
    let (voters, mut decisions) = (pool.roster().voters(), Vec::new());
    for to in arranging::destinations(view)?.into_keys() {
        if to != TO_STRIPES && voters.iter().all(|it| it != to) {
            for (ino, Errand { bytes, .. }) in arranging::errands(view, to, FILES)? {
                let note = arranging::note_of(view, ino)?.or(Some(Note {
                    bytes,
                    ..Note::default()
                }));
                decisions.push(Decision {
                    note,
                    ..Decision::to_move(ino, Vec::new())
                });
            }
        }
    }
    Ok(decisions)
}
