//! What the disks hold, and the right to write metadata to them.
//!
//! A commit is a journal record or a checkpoint. Either counts once a quorum has synced it.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::membership::Membership;
use super::report::DiskReport;
use crate::buf::{Buf, PAGE};
use crate::crypto::{Key, KeySlot};
use crate::disk::{Dir, Disk, DiskSet};
use crate::error::Result;
use crate::format::files;
use crate::format::history::History;
use crate::format::journal::{self, Row};
use crate::format::key::RawKey;
use crate::format::lock::Lock;
use crate::format::roster::Roster;
use crate::format::superblock::{self, Owner, Root, Superblock};
use crate::format::wire::{self, Features};
use crate::ids::{MemberId, Members};
use crate::reasons::ReadOnly;

pub struct CommitState {
    disks: Arc<DiskSet>,
    membership: Arc<Membership>,
    /// As of the last commit.
    history: History,
    owner: Option<Owner>,
    features: Features,
    key: Option<Key>,
    lock: Option<Lock>,
    /// The checkpoints that it takes until no state file in the mirror has a key slot that was removed.
    stale_locks: usize,
    /// What the next mount is to sweep.
    unswept: Members,
    /// The roster being replaced. Its quorum is needed too, until a commit succeeds.
    former: Option<Arc<Roster>>,
    /// `None` while some disk's journal cannot be continued.
    journal_end: Option<JournalEnd>,
    /// The state file that each member overwrites next.
    older: BTreeMap<MemberId, usize>,
    /// The keys of pages that some writable disk lacks, which the next checkpoint writes anew.
    displaced: BTreeSet<RawKey>,
    /// The keys of pages that it is to move to the lowest places.
    packed: Option<BTreeSet<RawKey>>,
    /// Members that have all pages again, and lose their mark with the next checkpoint.
    unverified: Members,
}

#[derive(Clone, Copy)]
struct JournalEnd {
    offset: usize,
    /// The hash that the next record chains to.
    tip: u64,
}

/// The superblock of a checkpoint that is under way.
pub struct Draft(Superblock);

impl Draft {
    /// What its pages are stamped with.
    pub fn number(&self) -> u32 {
        self.0.history.checkpoint as u32
    }
}

impl CommitState {
    pub(super) fn new(
        disks: Arc<DiskSet>,
        membership: Arc<Membership>,
        Superblock {
            history,
            owner,
            features,
            lock,
            ..
        }: Superblock,
        key: Option<Key>,
    ) -> CommitState {
        membership.set_sequence(history.sequence);
        CommitState {
            disks,
            membership,
            history,
            owner,
            features,
            key,
            lock,
            stale_locks: 0,
            unswept: Members::ALL,
            former: None,
            journal_end: None,
            older: BTreeMap::new(),
            displaced: BTreeSet::new(),
            packed: None,
            unverified: Members::NONE,
        }
    }

    pub fn history(&self) -> &History {
        &self.history
    }

    /// Whether this mount's epoch has its first commit.
    pub fn is_epoch_open(&self) -> bool {
        self.history.committed_in == self.history.epoch
    }

    /// The disks that can be read and count towards a quorum, but are not in the mirror.
    pub fn outsiders(&self) -> Vec<Arc<Disk>> {
        let former = self.former.as_ref().map_or(Members::NONE, |it| it.voters());
        let voters = self.membership.roster().voters() | former;
        self.disks
            .among((voters & self.disks.readable()) - self.disks.writable())
    }

    /// Why `disks` are too few for a commit, if they are.
    pub fn shortfall(&self, disks: Members) -> Option<ReadOnly> {
        let mut rosters = [self.membership.roster()]
            .into_iter()
            .chain(self.former.clone());
        let roster = rosters.find(|roster| !roster.can_commit_on(disks))?;
        Some(ReadOnly::TooFewDisks {
            needed: roster.write_quorum(),
            total: roster.voters().len(),
            missing: roster.slots_not_in(disks),
        })
    }

    /// Turns the pool read-only unless `disks` suffice for a commit.
    pub fn require_quorum(&self, disks: Members) -> Result<()> {
        let reason = self.disks.claim().lost().or_else(|| self.shortfall(disks));
        reason.map_or(Ok(()), |reason| Err(self.membership.cannot_save(reason)))
    }

    /// Has the next commit publish `roster`. Unless forced, that takes a quorum of the old one too.
    pub fn change_roster(&mut self, roster: Roster, force: bool) {
        // After a change that failed to commit, the disks still hold the roster before that.
        let former = self.former.take().unwrap_or(self.membership.roster());
        self.former = (!force).then_some(former);
        self.membership.set_roster(roster);
        self.require_checkpoint();
    }

    /// Has the next checkpoint say that the pool is not mounted.
    pub fn sign_off(&mut self, unswept: Members) {
        (self.owner, self.unswept) = (None, unswept);
    }

    /// Call before the first change that needs `features`. No record can then have that change
    /// until a quorum's states have them.
    #[cfg_attr(
        not(test),
        expect(dead_code, reason = "no feature comes after a pool is made yet")
    )]
    pub fn use_features(&mut self, features: Features) {
        if features.0 & !self.features.0 != 0 {
            self.features.0 |= features.0;
            self.require_checkpoint();
        }
    }

    /// `None` unless the pool is encrypted.
    pub fn key_slots(&self) -> Option<&[KeySlot]> {
        Some(&self.lock.as_ref()?.slots)
    }

    /// Has the next commit publish them, in both state files.
    pub fn set_key_slots(&mut self, slots: Vec<KeySlot>) {
        self.lock.as_mut().expect("the pool is encrypted").slots = slots;
        self.outdate_locks();
    }

    /// Has the next checkpoint of an encrypted pool show that name.
    pub fn set_name(&mut self, name: impl FnOnce() -> Option<String>) {
        if let Some(lock) = &mut self.lock
            && let Some(name) = name()
        {
            lock.name = name;
        }
    }

    fn outdate_locks(&mut self) {
        self.stale_locks = self.lock.as_ref().map_or(0, |_| files::STATES.len());
        self.require_checkpoint();
    }

    pub fn has_stale_locks(&self) -> bool {
        self.stale_locks > 0
    }

    pub fn require_checkpoint(&mut self) {
        self.journal_end = None;
    }

    pub fn needs_checkpoint(&self) -> bool {
        self.journal_end.is_none() || self.has_stale_locks()
    }

    /// What is left of a journal that is `len` bytes long.
    pub fn journal_room(&self, len: usize) -> usize {
        self.journal_end
            .map_or(0, |end| len.saturating_sub(end.offset))
    }

    /// Whether a disk's state and journal end with the last commit.
    pub fn is_up_to_date(&self, report: &DiskReport) -> bool {
        let tip = report.checkpoint.as_ref().map(|it| it.journal.tip);
        self.journal_end.is_some_and(|end| Some(end.tip) == tip)
    }

    /// Commits `rows` as a record. Returns false, with nothing written, if the journal cannot take it.
    pub fn append<'a>(
        &mut self,
        rows: impl Iterator<Item = Row<'a>>,
        journal_len: usize,
    ) -> Result<bool> {
        let Some(JournalEnd { offset, tip }) = self.journal_end.take() else {
            return Ok(false);
        };
        let (record, tip) =
            journal::encode(&self.history, (self.features, self.key.as_ref()), tip, rows);
        let end = offset + record.len();
        if end > journal_len {
            return Ok(false);
        }
        let done = self.disks.write_all(move |disk, dir| {
            disk.write_commit(dir, (files::JOURNAL, offset as u64), &record)
        });
        self.acknowledge(done, JournalEnd { offset: end, tip })?;
        self.history.commit();
        self.membership.set_sequence(self.history.sequence);
        Ok(true)
    }

    fn acknowledge(&mut self, done: Members, end: JournalEnd) -> Result<()> {
        self.require_quorum(done)?;
        self.membership.set_holders(done);
        self.journal_end = Some(end);
        Ok(())
    }

    /// Each try has a number of its own, since some disk may have taken the last. A mount's
    /// first checkpoint only publishes its epoch, and is no commit.
    pub fn begin_checkpoint(&mut self) -> Draft {
        self.require_checkpoint();
        self.history.checkpoint += 1;
        let mut history = self.history.clone();
        if self.is_epoch_open() {
            history.commit();
        }
        Draft(Superblock {
            pool: self.disks.pool(),
            history,
            roster: Roster::clone(&self.membership.roster()),
            owner: self.owner.clone(),
            unswept: self.unswept,
            features: self.features,
            lock: self.lock.clone(),
        })
    }

    /// Has the next commit try to move the pages with these keys to the lowest free places.
    pub fn pack(&mut self, keys: BTreeSet<RawKey>) {
        self.packed = Some(keys);
        self.require_checkpoint();
    }

    /// The keys of the pages that a checkpoint is to move, and whether it is to pack them.
    pub fn take_moves(&mut self) -> (BTreeSet<RawKey>, bool) {
        let packed = self.packed.take();
        let keys = self.displaced.iter().chain(packed.iter().flatten());
        (keys.cloned().collect(), packed.is_some())
    }

    /// Notes that a tree is published in which nothing is displaced.
    pub fn clear_displaced(&mut self) {
        self.displaced.clear();
    }

    /// Has their next state take the mark off these members.
    pub fn unmark_later(&mut self, members: Members) {
        self.unverified = self.unverified | members;
    }

    /// The job that publishes `root` on a disk which has its pages, and the state's hash.
    pub fn state_writer(
        &self,
        draft: &Draft,
        root: &Root,
    ) -> (
        impl Fn(&Disk, &Dir<'_>) -> io::Result<()> + Clone + Send + Sync + use<>,
        u64,
    ) {
        let (frame, hash) = superblock::encode(&draft.0, root, self.key.as_ref());
        let frame = Arc::new(Buf::padded(&frame));
        let (older, unverified) = (self.older.clone(), self.unverified);
        let replaces_lock = self.has_stale_locks();
        let write = move |disk: &Disk, dir: &Dir<'_>| {
            let file = files::STATES[older[&disk.member]];
            disk.write_commit(dir, (file, 0), &frame)?;
            // A write that the disk has lost would leave a removed key in place.
            let shows_another = |page: Bytes| !page.starts_with(&frame[..wire::HEADER_LEN]);
            if replaces_lock && dir.read(file, 0, PAGE).is_ok_and(shows_another) {
                return Err(io::Error::other(format!("it lost a write to {file}")));
            }

            if unverified.contains(disk.member) {
                dir.remove(files::UNVERIFIED)?;
            }
            disk.remeasure(dir);
            Ok(())
        };
        (write, hash)
    }

    /// Notes that these members have been given a new state.
    pub fn note_states(&mut self, members: Members) {
        for member in members.iter() {
            *self.older.entry(member).or_default() ^= 1;
        }
        self.unverified = self.unverified - members;
    }

    /// Fails unless the members that took the state with that `hash` are a quorum.
    pub fn end_checkpoint(
        &mut self,
        Draft(superblock): Draft,
        done: Members,
        hash: u64,
    ) -> Result<()> {
        assert_eq!(superblock.history.checkpoint, self.history.checkpoint);
        self.acknowledge(
            done,
            JournalEnd {
                offset: 0,
                tip: hash,
            },
        )?;
        self.history = superblock.history;
        self.stale_locks = self.stale_locks.saturating_sub(1);
        self.membership.set_sequence(self.history.sequence);
        if self.is_epoch_open() {
            self.former = None;
            let leaving = self.disks.among(superblock.roster.leaving());
            leaving.iter().for_each(|disk| disk.drop_out());
        }
        Ok(())
    }

    /// Takes a disk into the mirror. It has all published pages but those with the `displaced` keys.
    pub(super) fn admit(&mut self, disk: &Disk, report: &DiskReport, displaced: Vec<RawKey>) {
        let newest = report.checkpoint.as_ref();
        self.older
            .insert(disk.member, newest.map_or(0, |it| it.file ^ 1));
        let theirs = report.history().map_or(0, |history| history.checkpoint);
        self.history.checkpoint = self.history.checkpoint.max(theirs);
        self.displaced.extend(displaced);
        if report.unverified {
            self.unmark_later(Members::of(disk.member));
        }
        self.outdate_locks();
        disk.set_writable();
    }
}
