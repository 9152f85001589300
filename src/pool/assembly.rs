//! The parts of an open pool, and what takes several of them.
//!
//! The locks that are held across I/O are taken in this order: the block lock, the join lock,
//! the commit lock. No read takes any of them.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::activity::Activity;
use super::committer::{Committer, Flush};
use super::logbook::Logbook;
use super::monitor::Monitor;
use super::options::Limits;
use super::redundancy::Redundancy;
use crate::catalog::{Catalog, Span, Transaction, View, progress, pruning};
use crate::data::{BlockLock, BlockRange, Copied, Data, Obstacle, Packing, Purpose, Urgency};
use crate::db::Database;
use crate::disk::{BackingDir, DiskSet, FsStats};
use crate::error::{Error, Result, Waiting};
use crate::format::roster::Roster;
use crate::format::rows::Inode;
use crate::ids::Ino;
use crate::meter::Meters;
use crate::reasons::ReadOnly;
use crate::replica::{Membership, Replicas};

/// How long `sync` and an unmount wait for the disks' descriptors to be closed.
const RELEASE_WAIT: Duration = Duration::from_secs(3);

pub struct Pool {
    replicas: Arc<Replicas>,
    catalog: Arc<Catalog>,
    data: Arc<Data>,
    committer: Arc<Committer>,
    monitor: Monitor,
    activity: Activity,
    logbook: Logbook,
    /// Of the requests of programs.
    meters: Meters,
    limits: Limits,
    was_in_format_1: bool,
}

impl Pool {
    /// It is read-only until disks have joined. `backings` are where it looks for them.
    pub(super) fn new(
        replicas: Replicas,
        database: Database,
        backings: Vec<Arc<BackingDir>>,
        limits: Limits,
    ) -> Result<Pool> {
        let (disks, replicas) = (replicas.disks().clone(), Arc::new(replicas));
        let catalog = Arc::new(Catalog::open(
            database,
            disks.pool(),
            disks.claim().epoch(),
            limits.memory,
            replicas.key().cloned(),
        )?);
        let data = Arc::new(Data::open(&catalog, &replicas)?);
        for disk in disks.all() {
            let saved = catalog.read(|view| progress::faults(view, disk.member))?;
            disk.count(|faults| *faults = saved);
        }
        let committer = Arc::new(Committer::new(
            catalog.clone(),
            replicas.clone(),
            data.clone(),
        ));
        Ok(Pool {
            monitor: Monitor::new(
                catalog.clone(),
                replicas.clone(),
                committer.clone(),
                backings,
            ),
            activity: Activity::new(disks.runtime().clone()),
            logbook: Logbook::new(catalog.clone(), replicas.clone()),
            meters: Meters::default(),
            was_in_format_1: replicas.mirror().published().root().is_none(),
            replicas,
            catalog,
            data,
            committer,
            limits,
        })
    }

    /// Whether it has left format 1 since it was opened.
    pub fn has_migrated(&self) -> bool {
        self.was_in_format_1 && self.replicas.mirror().published().root().is_some()
    }

    pub fn disks(&self) -> &Arc<DiskSet> {
        self.replicas.disks()
    }

    pub fn replicas(&self) -> &Replicas {
        &self.replicas
    }

    pub fn membership(&self) -> &Membership {
        self.replicas.membership()
    }

    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    pub fn data(&self) -> &Data {
        &self.data
    }

    pub fn committer(&self) -> &Committer {
        &self.committer
    }

    pub fn monitor(&self) -> &Monitor {
        &self.monitor
    }

    pub fn activity(&self) -> &Activity {
        &self.activity
    }

    pub fn logbook(&self) -> &Logbook {
        &self.logbook
    }

    pub fn meters(&self) -> &Meters {
        &self.meters
    }

    /// Each active member that is present, and its filesystem.
    pub fn whereabouts(&self) -> Vec<(PathBuf, FsStats)> {
        let disks = Vec::from_iter(
            self.roster()
                .active()
                .filter_map(|it| self.disks().get(it.id)),
        );
        let present = disks.iter().filter(|disk| disk.is_present());
        (present.filter_map(|disk| Some((disk.path(), disk.space()?)))).collect()
    }

    pub fn limits(&self) -> &Limits {
        &self.limits
    }

    pub fn roster(&self) -> Arc<Roster> {
        self.membership().roster()
    }

    pub fn is_read_only_by_choice(&self) -> bool {
        self.membership().read_only() == Some(ReadOnly::ByChoice)
    }

    /// See [`Catalog::read`].
    pub fn read<T>(&self, read: impl FnMut(&View) -> Result<T>) -> Result<T> {
        self.catalog.read(read)
    }

    pub fn redundancy(&self, view: &View) -> Result<Redundancy> {
        Redundancy::of(view, &self.replicas)
    }

    /// Call before each change to the tables.
    pub fn admit_change(&self, waiting: Waiting) -> Result<()> {
        self.committer.limit_backlog(waiting)?;
        self.membership().check_writable()
    }

    /// See [`Catalog::change`]. It may wait for a checkpoint.
    pub fn change<T>(&self, change: impl FnMut(&mut Transaction) -> Result<T>) -> Result<T> {
        self.admit_change(Waiting::Allowed)?;
        self.catalog.change(change)
    }

    pub fn commit(&self, flush: Flush) -> Result<()> {
        self.committer.commit(flush)
    }

    /// Writes `data` whole, or returns false because the file is still being trimmed.
    /// `stamp` sees the inode first, and may change it or refuse.
    pub fn write(
        &self,
        waiting: Waiting,
        (ino, offset): (Ino, u64),
        data: &[u8],
        stamp: impl Fn(&View, &mut Inode) -> Result<()>,
    ) -> Result<bool> {
        self.admit_change(waiting)?;
        if self.data.buffer().look(|it| it.is_empty()) {
            // Other programs may have used the disks since the last write.
            waiting.check()?;
            self.data.space().refresh();
        }
        while let Some(obstacle) = self.data.writer().write(ino, offset, data, &stamp)? {
            match (obstacle, waiting.check()) {
                (Obstacle::Trimming, _) => return Ok(false),
                (_, Err(error)) => return Err(error),
                (Obstacle::Buffer, _) => self.make_way(data.len())?,
                (Obstacle::Space { grows }, _) => self.find_room(data.len() as u64, grows)?,
            }
            self.membership().check_writable()?;
        }
        Ok(true)
    }

    /// A checkpoint on full disks takes them all out for a while, so a seal that finds too few waits for its end.
    fn make_way(&self, len: usize) -> Result<()> {
        match self.data.sealer().make_way(len) {
            Err(Error::Unavailable(_)) => {
                drop(self.replicas.lock());
                self.data.sealer().make_way(len)
            }
            result => result,
        }
    }

    /// Gives dead bytes back until there is room for `needed` more.
    fn find_room(&self, needed: u64, grows: bool) -> Result<()> {
        let (lock, space) = (self.data.reclaimer().lock_blocks(), self.data.space());
        loop {
            self.commit(Flush::Seal)?;
            self.data.reclaimer().collect_all(&lock)?;
            self.disks().measure();
            if space.afford(needed, grows)? {
                return Ok(());
            } else if self.data.reclaimer().has_room_to_give() {
                // Files have been deleted since the commit.
                self.membership().check_writable()?;
            } else if (grows && !space.could_grow_by(needed)?)
                || !self.clean(&lock, Urgency::Desperate)?
            {
                return match !grows && space.borrow_margin(needed)? {
                    true => Ok(()),
                    false => Err(space.too_few_disks().unwrap_or(Error::NoSpace)),
                };
            }
        }
    }

    /// Moves `spans`, which fit in one stripe, to a new one. Those that cannot
    /// be read stay where they are. Returns whether any moved.
    pub fn relocate(
        &self,
        lock: &BlockLock<'_>,
        spans: Vec<Span>,
        purpose: Purpose,
    ) -> Result<bool> {
        self.move_with(|| self.data.mover().copy(lock, spans, purpose))
    }

    /// The same for a stripe in columns.
    pub fn pack(&self, lock: &BlockLock<'_>, packing: &Packing) -> Result<bool> {
        log::debug!(
            "{} bytes go into columns, from {} stripes",
            packing.load.bytes(),
            packing.load.sources().len()
        );
        self.move_with(|| (self.data.mover()).copy_columns(lock, &packing.load, packing.purpose()))
    }

    fn move_with(&self, copy: impl FnOnce() -> Result<Option<Copied>>) -> Result<bool> {
        let loan = self.data.loans().borrow_a_stripe(&self.catalog.geometry());
        let Some(copied) = copy()? else {
            return Ok(false);
        };
        drop(loan);
        (copied.repointings()).try_for_each(|batch| self.change(batch))?;
        Ok(true)
    }

    /// Writes one new stripe from loose columns, if that is worth it or their room `is_needed`. Returns whether it did.
    pub fn tighten(&self, lock: &BlockLock<'_>, is_needed: bool) -> Result<bool> {
        let packer = self.data.packer();
        let Some(packing) = self.read(|view| packer.for_tightening(view, is_needed))? else {
            return Ok(false);
        };
        match self.pack(lock, &packing) {
            Ok(false) | Err(Error::NoSpace) => {
                self.read(|view| packer.give_up_round(view)).map(|()| false)
            }
            moved => moved,
        }
    }

    /// Gives back some of the room that padding takes, if need be by striping whole files. Returns whether it did.
    pub fn yield_padding(&self, lock: &BlockLock<'_>, urgency: Urgency) -> Result<bool> {
        let choose = || self.read(|view| self.data.cleaner().choose_columns(view, urgency));
        Ok(self.tighten(lock, true)? || self.clean_away(lock, choose()?, urgency)?)
    }

    /// Writes one new stripe from the live bytes of wasteful ones. Returns
    /// whether it did. The space comes back after a commit and a collection.
    pub fn clean(&self, lock: &BlockLock<'_>, urgency: Urgency) -> Result<bool> {
        let cleaner = self.data.cleaner();
        let spans = self.read(|view| cleaner.choose(view, urgency))?;
        match spans.is_empty() && self.read(|view| cleaner.needs_padding(view, urgency))? {
            true => self.yield_padding(lock, urgency),
            false => self.clean_away(lock, spans, urgency),
        }
    }

    fn clean_away(&self, lock: &BlockLock<'_>, spans: Vec<Span>, urgency: Urgency) -> Result<bool> {
        let cleaner = self.data.cleaner();
        if spans.is_empty() {
            return Ok(false);
        }
        match self.relocate(lock, spans, cleaner.purpose(urgency)) {
            Err(Error::NoSpace) => Ok(false),
            Err(error) => Err(error),
            Ok(moved) => self
                .read(|view| cleaner.note_outcome(view, moved))
                .map(|()| moved),
        }
    }

    /// Drops a batch of what only deleted snapshots saw. Returns whether there was any.
    pub fn prune(&self) -> Result<bool> {
        Ok(self.read(pruning::is_due)?
            && self.change(|txn| pruning::step(txn, self.limits.extents))?)
    }

    /// Where a file's bytes lie, once they are sealed.
    pub fn locate(&self, ino: Ino) -> Result<Vec<BlockRange>> {
        self.commit(Flush::Seal)?;
        self.read(|view| self.data.reader().locate(view, ino))
    }

    fn save_and_collect(&self, lock: &BlockLock<'_>) -> Result<()> {
        self.committer.save_health()?;
        self.logbook.save_in_passing();
        self.commit(Flush::Seal)?;
        self.data.reclaimer().collect_all(lock)
    }

    /// Seals and commits everything, frees what can be freed, and closes all descriptors.
    pub fn sync(&self) -> Result<()> {
        self.activity.hold();
        // Its failure only matters if changes cannot be saved, which the commit reports.
        let _ = self.monitor.look(true);
        let lock = self.data.reclaimer().lock_blocks();
        let result = self.save_and_collect(&lock);
        self.data.reader().rest();
        self.disks().release(Duration::ZERO, RELEASE_WAIT);
        self.activity.hold();
        result
    }

    /// Asks all background work to end.
    pub fn stop(&self) {
        self.activity.stop();
        self.data.buffer().stop_sealers();
    }

    /// Makes everything durable, and leaves the disks to whoever mounts next.
    /// Background threads must have stopped.
    pub fn close(&self) -> Result<()> {
        let result = self.sign_off();
        self.data.reader().rest();
        self.membership().stop_changes(ReadOnly::Closed);
        self.disks().release(Duration::ZERO, RELEASE_WAIT);
        self.disks().all().iter().for_each(|disk| disk.drop_out());
        result
    }

    fn sign_off(&self) -> Result<()> {
        let is_dirty = || self.catalog.database().is_dirty();
        // Disks that have just come back may let the last changes be saved.
        if !self.membership().is_writable() && (!is_dirty() || self.monitor.look(true).is_err()) {
            return self.commit(Flush::Changes);
        }
        self.logbook.save();
        self.save_and_collect(&self.data.reclaimer().lock_blocks())?;
        let mut state = self.replicas.lock();
        let away = self.roster().voters() - self.disks().writable();
        state.sign_off(
            self.replicas.sweep_marks().outstanding() | self.data.reclaimer().members() | away,
        );
        match self.committer.commit_with(&mut state, Flush::Checkpoint) {
            // All data is durable. The next mount merely recovers as after a crash.
            Err(Error::Unavailable(reason)) if !is_dirty() => {
                log::warn!("{reason}");
                Ok(())
            }
            result => result,
        }
    }
}
