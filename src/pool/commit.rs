//! Making changes durable: by a journal record, or by a checkpoint.
//!
//! A commit first waits until every byte that its rows point to is in synced
//! block files or in the rows themselves. Only then does it write anything that
//! recovery could find.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::MutexGuard;

use super::Pool;
use super::state::State;
use crate::buf::Buf;
use crate::disk::{Dir, Disk};
use crate::error::{Error, Result};
use crate::format::files;
use crate::format::journal::{self, Rows};
use crate::format::page_table::{PageRef, PageTable};
use crate::format::roster::Roster;
use crate::format::superblock::{self, Superblock};
use crate::ids::{MemberId, Members};
use crate::meta::tables::{DiskFaults, Jobs};
use crate::meta::{Base, Target};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flush {
    /// The quickest way. A few unsealed bytes travel in the journal.
    Changes,
    /// Seal all data too.
    Seal,
    /// Seal all data, and empty the journal.
    Checkpoint,
}

/// What the disks hold, and the right to write metadata to them.
pub struct Log {
    /// As of the last commit, but for a roster that the next one is to publish.
    pub head: Superblock,
    /// The roster being replaced. Its quorum is needed too, until a commit succeeds.
    pub former: Option<Roster>,
    /// This mount's epoch has its first commit.
    pub opened: bool,
    /// Some disk's journal cannot be continued.
    pub must_checkpoint: bool,
    /// The hash that the next record chains to.
    pub tip: u64,
    pub journal_used: usize,
    /// The state file that each member overwrites next.
    pub older: BTreeMap<MemberId, usize>,
    /// Pages that some writable disk lacks, which the next checkpoint writes anew.
    pub displaced: BTreeSet<PageRef>,
    /// Members that have all pages again, and lose their mark with the next checkpoint.
    pub unverified: Members,
}

impl Log {
    /// Notes that these members have been given a new state.
    pub fn note_states(&mut self, members: Members) {
        for member in members.iter() {
            *self.older.entry(member).or_default() ^= 1;
        }
        self.unverified = self.unverified - members;
    }

    /// Why `disks` are too few for a commit, if they are.
    pub fn shortfall(&self, disks: Members) -> Option<String> {
        let mut rosters = [&self.head.roster].into_iter().chain(&self.former);
        let roster = rosters.find(|roster| !roster.can_commit_on(disks))?;
        Some(format!(
            "a write must reach {} of its {} disks, and {} cannot take it",
            roster.write_quorum(),
            roster.voters().len(),
            roster.slots_not_in(disks)
        ))
    }
}

impl State {
    /// The reserve can take this much, even in pages that are half empty.
    fn overlay_limit(&self) -> usize {
        4 * self.journal_len()
    }

    /// Whether the next checkpoint is as large as memory or the disks' room should allow.
    fn is_due_for_checkpoint(&self) -> bool {
        self.store.overlay_bytes() > self.overlay_limit()
            || self.store.checkpoint_bytes() > self.checkpoint_room()
    }

    fn tail_limit(&self) -> usize {
        (self.journal_len() / 4).min(512 << 10)
    }

    /// Copies the disks' error counts to the tables.
    pub(super) fn save_faults(&mut self) -> Result<()> {
        let disks = self.disks.all();
        self.atomically(|state| {
            disks.iter().try_for_each(|disk| {
                state
                    .store
                    .edit::<DiskFaults, _>(&disk.member, |saved| *saved = disk.faults())
            })
        })
    }
}

impl Pool {
    /// Returns once all changes made before the call are durable. Callers that
    /// arrive together share one commit.
    pub fn commit(&self, flush: Flush) -> Result<()> {
        let wanted = self.state.lock().store.version();
        let done = || flush == Flush::Changes && self.state.lock().durable_version >= wanted;
        if done() {
            return Ok(());
        }
        let mut log = self.log.lock();
        if done() {
            Ok(())
        } else {
            self.commit_with(&mut log, flush)
        }
    }

    /// Whether a commit now would cut no writer's stripe short.
    pub fn can_commit_cheaply(&self) -> bool {
        let state = self.state.lock();
        state.intake.unjournaled_bytes() + state.intake.run_bytes() <= state.tail_limit()
    }

    /// Checkpoints if the changes since the last one have outgrown their limit.
    pub(super) fn limit_overlay(&self) -> Result<()> {
        let is_due = || self.state.lock().is_due_for_checkpoint();
        if !is_due() {
            return Ok(());
        }
        let mut log = self.log.lock();
        if !is_due() {
            return Ok(());
        }
        let result = self.commit_with(&mut log, Flush::Checkpoint);
        let state = self.state.lock();
        // The slack lets a user delete the data that a full disk refuses.
        if state.store.overlay_bytes() > 4 * state.overlay_limit() {
            result
        } else {
            Ok(())
        }
    }

    pub(super) fn commit_with(&self, log: &mut Log, flush: Flush) -> Result<()> {
        let mut state = self.lock()?;
        if let Some(reason) = &state.read_only {
            return match state.is_dirty() {
                true => Err(Error::Unavailable(format!(
                    "changes cannot be saved: {reason}"
                ))),
                false => Ok(()),
            };
        }
        log.must_checkpoint |= flush == Flush::Checkpoint;
        state.intake.draining = true;
        let mut waited = false;
        let drained = self.drain(&mut state, log, flush, &mut waited);
        state.intake.draining = false;
        if waited {
            self.progress.notify_all();
        }
        drained?;
        state.journal_tails();
        if !state.is_dirty() && !log.must_checkpoint {
            return Ok(());
        }
        let saved = self.cache.fetcher.saved_bytes.swap(0, Relaxed);
        if saved > 0 {
            state.atomically(|state| {
                state.store.edit::<Jobs, _>(&(), |jobs| {
                    jobs.saved_bytes = jobs.saved_bytes.saturating_add(saved)
                })
            })?;
        }
        let record = (!log.must_checkpoint)
            .then(|| journal::encode(&log.head.history, log.tip, state.store.pending()));
        let record =
            record.filter(|(bytes, _)| log.journal_used + bytes.len() <= state.journal_len());
        let version = state.store.version();
        state.store.cut();
        drop(state);

        match record {
            Some(record) => self.append(log, record)?,
            None => self.checkpoint(log, true)?,
        }
        self.state.lock().durable_version = version;
        Ok(())
    }

    /// Seals until what is left of the unsealed data may go in the journal.
    /// Sets `waited` if it let go of the lock.
    fn drain(
        &self,
        state: &mut MutexGuard<'_, State>,
        log: &Log,
        flush: Flush,
        waited: &mut bool,
    ) -> Result<()> {
        let mut failure = None;
        loop {
            state.flush_runs()?;
            state.drop_dead()?;
            let tail = state.intake.unjournaled_bytes();
            // Tails that reach a checkpoint would only churn the database.
            let checkpoint_due = log.must_checkpoint
                || log.journal_used + tail + state.store.pending_bytes() + 2 * crate::buf::PAGE
                    > state.journal_len();
            let sealing = state.intake.is_sealing();
            if sealing && failure.is_some() {
                self.progress.wait(state);
                state.store.revive()?;
            } else if let Some(error) = failure {
                return if tail <= state.tail_limit() {
                    Ok(())
                } else {
                    Err(error)
                };
            } else if flush != Flush::Changes
                || checkpoint_due
                || sealing
                || tail > state.tail_limit()
            {
                state.close_open();
                if state.intake.closed.is_empty() {
                    return Ok(());
                }
                *waited = true;
                self.to_seal.notify_all();
                failure = self.help_seal(state).err();
            } else {
                return Ok(());
            }
        }
    }

    /// Publishes this mount's epoch, and then makes its first commit.
    pub(super) fn open_epoch(&self, log: &mut Log) -> Result<()> {
        self.checkpoint(log, false)?;
        self.append(
            log,
            journal::encode(&log.head.history, log.tip, &Rows::new()),
        )?;
        log.opened = true;
        Ok(())
    }

    fn append(&self, log: &mut Log, (record, hash): (Buf, u64)) -> Result<()> {
        let (place, len) = ((files::JOURNAL, log.journal_used as u64), record.len());
        let claim = self.disks.claim.clone();
        log.must_checkpoint = true;
        let done = self.disks.write_all(move |disk, dir| {
            disk.write_commit(dir, place, &record)?;
            // A mount on another host labels and then reads. So it sees this, or is seen.
            claim.verify(dir)
        });
        self.acknowledge(log, done)?;
        log.head.history.commit();
        (log.tip, log.journal_used) = (hash, log.journal_used + len);
        Ok(())
    }

    /// Writes the journaled changes into the database, and publishes it.
    fn checkpoint(&self, log: &mut Log, is_commit: bool) -> Result<()> {
        log.must_checkpoint = true;
        log.head.history.checkpoint += 1;
        let mut head = log.head.clone();
        if is_commit {
            head.history.commit();
        }
        let claimed = self.disks.write_all(|_, _| Ok(()));
        self.require_quorum(log, claimed)?;

        let (old, changes) =
            self.view(|state| Ok((state.store.base().clone(), state.store.journaled())))?;
        let written = self.checkpoint_beside(log, &head, &old, &changes);
        let (mut done, mut hash) = written.inspect_err(|_| old.discard())?;
        if log.shortfall(done).is_some() {
            old.discard();
            let willing = claimed & self.disks.those(Disk::is_sweepable);
            if log.shortfall(willing).is_none() {
                // Some disks may have taken the state, and no two may share a number.
                head.history.checkpoint += 1;
                log.head.history.checkpoint = head.history.checkpoint;
                (done, hash) = self.checkpoint_in_place(log, &head, willing, &changes)?;
            }
        }
        self.acknowledge(log, done)?;
        (log.head, log.tip, log.journal_used) = (head, hash, 0);
        self.state.lock().forget_credit();
        if is_commit {
            log.former = None;
            let leaving = log.head.roster.leaving().iter();
            leaving
                .filter_map(|member| self.disks.get(member))
                .for_each(|disk| disk.drop_out());
        }
        Ok(())
    }

    /// Writes the new pages beside the old, and then the state. Returns the disks that
    /// took both, and the state's hash. Unless those are a quorum, `old` stays in use.
    fn checkpoint_beside(
        &self,
        log: &mut Log,
        head: &Superblock,
        old: &Base,
        changes: &Rows,
    ) -> Result<(Members, u64)> {
        let born = head.history.checkpoint as u32;
        // What `pages` takes, it does not give back. A checkpoint in place needs a little too.
        let keep = self.state.lock().reserve_len() / 4;
        let new = match old.apply(
            changes.iter(),
            &log.displaced,
            born,
            Target::Writable { keep },
        ) {
            // It could not read back pages that no disk had room for.
            Err(_) if log.shortfall(self.disks.writable()).is_some() => {
                return Ok((self.disks.writable(), 0));
            }
            applied => applied?,
        };
        // The first state to land may win a mount, so its pages must be everywhere by then.
        let synced = self.disks.write_all(|_, dir| dir.sync(files::PAGES));
        if log.shortfall(synced).is_some() {
            return Ok((synced, 0));
        }
        let (write, hash) = self.state_writer(log, head, &new.image);
        let done = self.disks.write_all(write);
        log.note_states(done);
        if log.shortfall(done).is_none() {
            self.install(log, new, head.roster.in_order(done));
        }
        Ok((done, hash))
    }

    /// The job that publishes `image` on a disk which has its pages, and the state's hash.
    pub(super) fn state_writer(
        &self,
        log: &Log,
        head: &Superblock,
        image: &PageTable,
    ) -> (
        impl Fn(&Disk, &Dir<'_>) -> io::Result<()> + Clone + Send + Sync + use<>,
        u64,
    ) {
        let (frame, hash) = superblock::encode(head, image);
        let (frame, claim) = (Arc::new(Buf::padded(&frame)), self.disks.claim.clone());
        let (older, unverified) = (log.older.clone(), log.unverified);
        let write = move |disk: &Disk, dir: &Dir<'_>| {
            disk.write_commit(dir, (files::STATES[older[&disk.member]], 0), &frame)?;
            if unverified.contains(disk.member) {
                dir.remove(files::UNVERIFIED)?;
            }
            disk.remeasure(dir);
            claim.verify(dir)
        };
        (write, hash)
    }

    /// Goes on from `base`, which `holders` have published.
    pub(super) fn install(&self, log: &mut Log, base: Base, holders: Vec<MemberId>) {
        let image = base.image.clone();
        self.state.lock().store.install(base);
        self.mirror.protect_only(&image);
        self.mirror.set_holders(holders);
        log.displaced.clear();
    }

    fn acknowledge(&self, log: &mut Log, done: Members) -> Result<()> {
        self.require_quorum(log, done)?;
        log.must_checkpoint = false;
        self.state.lock().holders = done;
        Ok(())
    }

    /// Turns the pool read-only unless `disks` suffice for a commit.
    pub(super) fn require_quorum(&self, log: &Log, disks: Members) -> Result<()> {
        let Some(reason) = self.disks.claim.lost().or_else(|| log.shortfall(disks)) else {
            return Ok(());
        };
        if self
            .state
            .lock()
            .read_only
            .replace(reason.clone())
            .is_none()
        {
            log::error!("the pool is read-only: {reason}");
        }
        Err(Error::Unavailable(format!(
            "changes cannot be saved: {reason}"
        )))
    }
}
