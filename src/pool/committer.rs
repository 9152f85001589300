//! Making changes durable: by a journal record, or by a checkpoint.
//!
//! A commit first waits until every byte that its rows point to is in synced block files or in the
//! rows themselves. Only writes wait for that. Then it cuts the rows off, and everything goes on
//! while they are written.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::buf::PAGE;
use crate::catalog::settings::{self, Setting};
use crate::catalog::{Catalog, Geometry, Transaction, progress};
use crate::data::Data;
use crate::db::checkpoint;
use crate::error::{Result, Waiting};
use crate::format::key::RawKey;
use crate::format::rows::JobState;
use crate::replica::{CommitState, Replicas};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flush {
    /// The quickest way. A few unsealed bytes travel in the journal.
    Changes,
    /// Seal all data too.
    Seal,
    /// Seal all data, and empty the journal.
    Checkpoint,
}

pub struct Committer {
    catalog: Arc<Catalog>,
    replicas: Arc<Replicas>,
    data: Arc<Data>,
}

/// The unsealed bytes that one commit may put in the journal.
fn tail_limit(geometry: &Geometry) -> usize {
    (geometry.journal_len() / 4).min(512 << 10)
}

/// The reserve can take this much, even in pages that are half empty.
fn backlog_limit(geometry: &Geometry) -> usize {
    4 * geometry.journal_len()
}

impl Committer {
    pub(super) fn new(
        catalog: Arc<Catalog>,
        replicas: Arc<Replicas>,
        data: Arc<Data>,
    ) -> Committer {
        Committer {
            catalog,
            replicas,
            data,
        }
    }

    /// Returns once all changes made before the call are durable.
    pub fn commit(&self, flush: Flush) -> Result<()> {
        match flush {
            Flush::Changes => self.commit_through(self.catalog.database().version()),
            _ => self.commit_with(&mut self.replicas.lock(), flush),
        }
    }

    /// Returns once that `version` is durable. Callers that arrive together share one commit.
    pub fn commit_through(&self, version: u64) -> Result<()> {
        let is_durable = || self.catalog.database().durable_version() >= version;
        match (!is_durable()).then(|| self.replicas.lock()) {
            Some(mut state) if !is_durable() => self.commit_with(&mut state, Flush::Changes),
            _ => Ok(()),
        }
    }

    /// Whether a commit now would have to seal nothing.
    pub fn is_cheap(&self) -> bool {
        let (closed, open) = self.data.buffer().look(|it| it.unjournaled_bytes());
        closed + open <= tail_limit(&self.catalog.geometry())
    }

    /// How large the next checkpoint is, in percent of what memory and the disks' room allow.
    fn backlog_percent(&self) -> u64 {
        let (backlog, geometry) = (self.catalog.database().backlog(), self.catalog.geometry());
        let of_memory = (100 * backlog.memory_bytes / backlog_limit(&geometry)) as u64;
        of_memory.max(100 * backlog.checkpoint_bytes / self.data.space().checkpoint_room(&geometry))
    }

    /// Makes a checkpoint if changes would soon have to wait for one.
    pub(super) fn checkpoint_ahead(&self) -> Result<()> {
        let is_due = || self.backlog_percent() >= 75;
        match is_due().then(|| self.replicas.lock()) {
            Some(mut state) if is_due() => {
                state.require_checkpoint();
                self.commit_with(&mut state, Flush::Changes)
            }
            _ => Ok(()),
        }
    }

    /// Makes a checkpoint that also moves the pages with these keys to the lowest free places.
    pub fn pack(&self, keys: BTreeSet<RawKey>) -> Result<()> {
        let mut state = self.replicas.lock();
        state.pack(keys);
        self.commit_with(&mut state, Flush::Changes)
    }

    /// Makes a checkpoint if the changes since the last one have outgrown their limit.
    pub(super) fn limit_backlog(&self, waiting: Waiting) -> Result<()> {
        if self.backlog_percent() < 100 {
            return Ok(());
        }
        waiting.check()?;
        let mut state = self.replicas.lock();
        if self.backlog_percent() < 100 {
            return Ok(());
        }
        let result = self.commit_with(&mut state, Flush::Checkpoint);
        // The slack lets a user delete the data that a full disk refuses.
        let slack = 4 * backlog_limit(&self.catalog.geometry());
        if self.catalog.database().backlog().memory_bytes > slack {
            result
        } else {
            Ok(())
        }
    }

    pub(super) fn commit_with(&self, state: &mut CommitState, flush: Flush) -> Result<()> {
        let (database, geometry) = (self.catalog.database(), self.catalog.geometry());
        match self.replicas.membership().read_only() {
            Some(reason) if database.is_dirty() => {
                return Err(self.replicas.membership().cannot_save(reason));
            }
            Some(_) => return Ok(()),
            None if flush == Flush::Checkpoint => state.require_checkpoint(),
            None => {}
        }
        if flush == Flush::Changes && self.outgrows_journal(state, &geometry) {
            self.data.buffer().await_full_stripe(&geometry);
        }
        let gate = self.data.buffer().shut_gate();
        self.drain(state, flush, &geometry)?;
        self.data.writer().journal_tails(&gate)?;
        if !database.is_dirty() && !state.needs_checkpoint() {
            return Ok(());
        } else if let saved @ 1.. = self.data.fetcher().take_saved_bytes() {
            let add =
                |jobs: &mut JobState| jobs.saved_bytes = jobs.saved_bytes.saturating_add(saved);
            self.catalog.change(|txn| progress::edit(txn, add))?;
        }
        let (rows, version) = database.cut();
        drop(gate);

        if !state.append(rows.iter(), geometry.journal_len())? {
            self.checkpoint(state)?;
        }
        database.set_durable(version);
        while state.has_stale_locks() {
            self.checkpoint(state)?;
        }
        Ok(())
    }

    /// Applies `change` at a moment when every byte that has been written has its extent.
    pub fn change_between_writes<T>(
        &self,
        change: impl FnMut(&mut Transaction) -> Result<T>,
    ) -> Result<T> {
        self.limit_backlog(Waiting::Allowed)?;
        let _state = self.replicas.lock();
        self.replicas.membership().check_writable()?;
        let _gate = self.data.buffer().shut_gate();
        self.data.writer().flush_runs()?;
        self.catalog.change(change)
    }

    /// Seals the buffer, and keeps writes out until `work` is done.
    pub(super) fn while_sealed(
        &self,
        state: &CommitState,
        work: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let _gate = self.data.buffer().shut_gate();
        self.drain(state, Flush::Seal, &self.catalog.geometry())?;
        // That is content with a stripe which the journal can take.
        self.data.sealer().seal_closed().and_then(|()| work())
    }

    /// Whether the open stripe has to be sealed. Tails that reach a checkpoint would only churn the database.
    fn outgrows_journal(&self, state: &CommitState, geometry: &Geometry) -> bool {
        let (_, tail) = self.data.buffer().look(|it| it.unjournaled_bytes());
        let record = tail + self.catalog.database().pending_bytes() + 2 * PAGE;
        tail > tail_limit(geometry) || record > state.journal_room(geometry.journal_len())
    }

    /// Seals until what is left of the unsealed data may go in the journal.
    fn drain(&self, state: &CommitState, flush: Flush, geometry: &Geometry) -> Result<()> {
        let (buffer, writer) = (self.data.buffer(), self.data.writer());
        writer.flush_runs()?;
        writer.drop_dead_stripes()?;
        if flush != Flush::Changes || self.outgrows_journal(state, geometry) {
            buffer.close_stripe(geometry);
        } else if buffer.look(|it| it.unjournaled_bytes()).0 == 0 {
            return Ok(());
        }
        let sealed = self.data.sealer().seal_closed();
        sealed.or_else(|error| if self.is_cheap() { Ok(()) } else { Err(error) })
    }

    fn checkpoint(&self, state: &mut CommitState) -> Result<()> {
        state.set_name(|| {
            self.catalog
                .read(|view| settings::get(view, Setting::Name))
                .ok()
        });
        let bytes = self.catalog.database().backlog().checkpoint_bytes;
        let allowance = self
            .data
            .space()
            .checkpoint_allowance(&self.catalog.geometry(), bytes);
        checkpoint::write(self.catalog.database(), &self.replicas, state, allowance)
    }

    /// Makes the pool writable if the disks allow it, and publishes any that have joined.
    pub(super) fn resume(&self, state: &mut CommitState) -> Result<()> {
        state.require_quorum(self.replicas.disks().writable())?;
        if !state.is_epoch_open() {
            self.checkpoint(state)?;
            let opened = state.append([].into_iter(), self.catalog.geometry().journal_len())?;
            assert!(opened, "an empty journal takes an empty record");
        }
        self.replicas.membership().allow_changes();
        match state.needs_checkpoint() {
            true => self.commit_with(state, Flush::Changes),
            false => Ok(()),
        }
    }

    /// Puts the disks' error counts in the next commit, and what lies under them.
    pub fn save_health(&self) -> Result<()> {
        let mut disks = self.replicas.disks().all();
        disks.retain(|_| self.replicas.membership().is_writable());
        self.catalog.change(|txn| {
            (disks.iter())
                .try_for_each(|disk| progress::set_faults(txn, disk.member, disk.faults()))
        })?;
        for (disk, drive) in disks.iter().filter_map(|it| Some((it, it.new_drive()?))) {
            (self.catalog).change(|txn| progress::set_drive(txn, disk.id, &drive))?;
            disk.note_saved(&drive);
        }
        Ok(())
    }
}
