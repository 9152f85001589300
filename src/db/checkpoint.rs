//! Writing the journaled layer into the tree, and publishing that. The first checkpoint of
//! a pool of format 1 writes all rows, and so migrates it.
//!
//! New pages go beside the old ones, and checkpoints are kept small enough for that. But another
//! program can take the room, and an earlier release may have left a journal that is too much for
//! it. Then the pages are overwritten *in place*, on one disk after another. At any moment all
//! disks but one hold the old state or the new one whole, and that one is marked as unverified.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::io;
use std::ops::Bound;
use std::sync::Arc;

use super::base::Base;
use super::database::Database;
use super::layer::Layer;
use crate::buf::PAGE;
use crate::disk::{Disk, reserve};
use crate::error::{Error, Result};
use crate::format::files;
use crate::format::superblock::Root;
use crate::ids::Members;
use crate::replica::{CommitState, Draft, Mirror, Replicas, Target, Version, copies};

/// What a checkpoint may count on when the disks are full.
#[derive(Clone, Copy)]
pub struct Allowance {
    pub reserve_len: u64,
    /// What it may write before some of that has to be freed.
    pub least_room: u64,
    /// It should fill every hole of `pages` before it makes that longer.
    pub is_tight: bool,
}

/// The members that took a state, and its hash.
type Published = (Members, u64);

struct Checkpointer<'a> {
    database: &'a Database,
    replicas: &'a Replicas,
    state: &'a mut CommitState,
    allowance: Allowance,
    rows: &'a Layer,
}

pub fn write(
    database: &Database,
    replicas: &Replicas,
    state: &mut CommitState,
    allowance: Allowance,
) -> Result<()> {
    let (mut draft, disks) = (state.begin_checkpoint(), replicas.disks());
    let claimed = disks.confirm_claim();
    state.require_quorum(claimed)?;
    let (done, hash) = database.freeze(|old, rows| {
        let mut it = Checkpointer {
            database,
            replicas,
            state,
            allowance,
            rows,
        };
        let published = it.beside(old, &draft)?;
        if it.state.shortfall(published.0).is_none() {
            return Ok(published);
        }
        let willing = claimed & disks.those(Disk::is_sweepable);
        if it.state.shortfall(willing).is_some() {
            return Ok(published);
        }
        draft = it.state.begin_checkpoint();
        Ok(it.in_place(old, willing, &draft))
    })?;
    state.end_checkpoint(draft, done, hash)?;
    // Before a mount's first commit, a state that it has not seen may still need the old pages.
    if state.is_epoch_open() {
        replicas.mirror().shrink();
    }
    Ok(())
}

fn root_of(version: &Version) -> &Root {
    version.root().expect("a checkpoint makes a tree")
}

impl Checkpointer<'_> {
    /// Unless a quorum takes the new state, `old` stays in use.
    fn beside(&mut self, old: &Base, draft: &Draft) -> Result<Published> {
        let disks = self.replicas.disks();
        let (moved, is_packed) = self.state.take_moves();
        let target = Target::Writable {
            // A checkpoint in place needs a little too.
            keep: self.allowance.reserve_len / 4,
            is_tight: self.allowance.is_tight || is_packed,
        };
        if old.version().root().is_none() {
            log::info!("the metadata is being migrated from format 1");
        }
        let new = match old.apply(self.rows.iter(), &moved, draft.number(), target) {
            // No disk had room for its pages.
            Err(_) if self.state.shortfall(disks.writable()).is_some() => {
                return Ok((disks.writable(), 0));
            }
            applied => applied?,
        };
        // The first state to land may win a mount, so its pages must be everywhere by then.
        let synced = disks.write_all(|_, dir| dir.sync(files::PAGES));
        if self.state.shortfall(synced).is_some() {
            return Ok((synced, 0));
        }
        self.replicas.mirror().protect(new.version().clone());
        let (write, hash) = self.state.state_writer(draft, root_of(new.version()));
        let done = disks.write_all(write);
        self.state.note_states(done);
        if self.state.shortfall(done).is_none() {
            self.install(new);
        }
        Ok((done, hash))
    }

    fn install(&mut self, base: Base) {
        self.database.install(base);
        self.state.clear_displaced();
    }

    fn in_place(&mut self, base: &Base, members: Members, draft: &Draft) -> Published {
        log::warn!(
            "the disks are too full for a checkpoint, so the metadata is rewritten in place"
        );
        let (mut disks, old) = (
            self.replicas.disks().among(members),
            self.replicas.mirror().published(),
        );
        disks.iter().for_each(|disk| disk.drop_out());
        // Garbage is not unlinked from a disk that is out.
        self.replicas.sweep_marks().mark(members);
        // Disks with a whole copy go last. One that an earlier try has torn goes first.
        let is_whole = |disk: &&Arc<Disk>| copies::is_whole(self.replicas.mirror(), disk, &old);
        let whole: Members = disks.iter().filter(is_whole).map(|it| it.member).collect();
        disks.sort_by_cached_key(|disk| {
            let mark = disk.run(|dir| dir.size_if_any(files::UNVERIFIED));
            let room = disk.space().map_or(0, |space| space.free_bytes) + disk.reserve_bytes();
            (
                whole.contains(disk.member),
                !matches!(mark, Ok(Some(_))),
                Reverse(room),
            )
        });
        let mut done = Members::NONE;
        let may_go_on = match old.root() {
            _ if !whole.is_empty() => true,
            Some(_) => self.rows.len() == 0,
            None => self.make_one_whole(base, &mut disks),
        };
        if !may_go_on {
            return (done, 0);
        }
        self.state.unmark_later(members);

        let base = self.rewrite_on(&disks[0], old, draft);
        let Ok(base) = base.inspect_err(|error| log::error!("{error}")) else {
            return (done, 0);
        };
        let (version, mut base) = (base.version().clone(), Some(base));
        self.replicas.mirror().protect(version.clone());
        let (write, hash) = self.state.state_writer(draft, root_of(&version));
        for disk in &disks {
            let publish = |()| self.replicas.disks().write_one(disk, write.clone());
            if let Err(error) = self.overwrite(disk, &version).and_then(publish) {
                disk.write_failed(&error);
                // The next disk would be a second one without a whole state.
                break;
            }
            disk.set_writable();
            done.insert(disk.member);
            base.take().into_iter().for_each(|base| self.install(base));
        }
        self.state.note_states(done);
        (done, hash)
    }

    /// Gives a disk other than the first every page of format 1 that has rows, and puts it last.
    /// Returns whether that worked.
    fn make_one_whole(&self, base: &Base, disks: &mut [Arc<Disk>]) -> bool {
        let (holders, last) = (self.replicas.membership().holders(), disks.len() - 1);
        let heir = (1..=last).rfind(|&at| holders.contains(disks[at].member));
        disks.swap(heir.unwrap_or(last), last);
        let all = (Bound::Unbounded, Bound::Unbounded);
        base.scan(all, std::iter::empty(), &mut |_, _| Ok(true))
            .is_ok()
            && copies::inherit(
                self.replicas.mirror(),
                &disks[last],
                &disks[0],
                base.version(),
            )
            .is_ok()
    }

    /// Marks a disk's pages as not to be trusted, and cuts off what lies past `len`.
    fn give_up_pages(&self, disk: &Arc<Disk>, len: u64) -> io::Result<()> {
        self.replicas.disks().write_one(disk, move |_, dir| {
            reserve::mark(dir, files::UNVERIFIED)?;
            Mirror::shorten(dir, len)
        })
    }

    /// Applies the rows on one disk, a few at a time, so that each lot reuses what the last freed.
    /// Format 1 is given up there all at once, and read from the other disks.
    fn rewrite_on(&self, disk: &Arc<Disk>, old: Arc<Version>, draft: &Draft) -> Result<Base> {
        let (kept_len, lot) = match old.root() {
            Some(_) => (
                old.file_len(),
                (self.allowance.least_room as usize / PAGE / 2).max(1),
            ),
            None => (0, usize::MAX),
        };
        let given_up = self.give_up_pages(disk, kept_len);
        given_up.map_err(|error| Error::Unavailable(format!("{}: {error}", disk.name())))?;
        let (mut base, mut rows) = (
            Base::open(self.replicas.mirror(), old)?,
            self.rows.iter().peekable(),
        );
        loop {
            let lot = rows.by_ref().take(lot);
            base = base.apply(lot, &BTreeSet::new(), draft.number(), Target::InPlace(disk))?;
            if rows.peek().is_none() {
                return Ok(base);
            }
        }
    }

    /// Makes all pages of `version` durable on `disk`.
    fn overwrite(&self, disk: &Arc<Disk>, version: &Version) -> io::Result<()> {
        self.give_up_pages(disk, version.file_len())?;
        copies::complete(self.replicas.mirror(), disk, version)?;
        let reserve_len = self.allowance.reserve_len;
        self.replicas.disks().write_one(disk, move |_, dir| {
            dir.sync(files::PAGES)?;
            reserve::refill(dir, reserve_len)
        })
    }
}
