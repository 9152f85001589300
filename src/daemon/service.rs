//! A pool that is being served at a mount point, and what an operator can ask of it.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock, Weak};
use std::thread::JoinHandle;
use std::time::Instant;

use anyhow::{Result, bail};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::options::MountOptions;
use super::status::Status;
use super::{inspection, paths};

use crate::catalog::settings::Duty;
use crate::code::{CodeKind, CodeRequest, CodeSpec};
use crate::disk::BackingDir;

use crate::fs::Fs;
use crate::fuse::Connection;
use crate::ids::MemberId;
use crate::jobs::{JobKind, Scheduler};
use crate::pool::shape::{self, Shape};
use crate::pool::standby::{self, Candidate};
use crate::pool::{Pool, membership, timers};
use crate::reasons::Notice;
use crate::replica::member_dir;
use crate::snapshots::commands::Stale;
use crate::{runtime, text};

pub struct Mounted {
    pub device: u64,
    /// As they were at first.
    pub options: MountOptions,
    pub connection: Weak<Connection>,
}

/// What `reshape` is to change.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NewShape {
    pub data: Option<usize>,
    pub parity: Option<usize>,
    /// `None` is the automatic choice.
    pub code: Option<CodeKind>,
    /// Only the block size changes.
    #[serde(default)]
    pub keep_code: bool,
    pub block_size: Option<u64>,
    pub force: bool,
}

/// A disk that the user has named.
pub enum Named {
    Member(MemberId),
    Standby(Candidate),
}

impl Named {
    pub(super) fn check_replaceable(&self) -> Result<()> {
        let Named::Standby(old) = self else {
            return Ok(());
        };
        let (what, flag) = match old.duty {
            Duty::Awaited { .. } => return Ok(()),
            Duty::Spare => ("a spare", "spare"),
            Duty::Fast => ("the fast disk", "fast"),
        };
        bail!(
            "{} is {what}; use `regenfs remove` and `regenfs add --{flag}`",
            text::path(&old.path)
        )
    }
}

pub struct Daemon {
    fs: Arc<Fs>,
    jobs: Arc<Scheduler>,
    mountpoint: PathBuf,
    mounted: OnceLock<Mounted>,
    started: Instant,
    closing: AtomicBool,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

impl Daemon {
    pub fn new(pool: Arc<Pool>, mountpoint: PathBuf) -> crate::error::Result<Arc<Daemon>> {
        let fs = Fs::new(pool)?;
        Ok(Arc::new(Daemon {
            jobs: Scheduler::new(fs.clone()),
            fs,
            mountpoint,
            mounted: OnceLock::new(),
            started: Instant::now(),
            closing: AtomicBool::new(false),
            threads: Mutex::default(),
        }))
    }

    pub fn start_threads(&self) {
        let (mut threads, jobs) = (self.threads.lock(), self.jobs.clone());
        threads.extend(timers::start_threads(self.fs.pool()));
        threads.push(runtime::spawn("jobs", move || jobs.run()));
    }

    /// Ends the threads, saves everything, and closes the pool.
    pub fn close(&self) -> crate::error::Result<()> {
        self.closing.store(true, SeqCst);
        // Before anything that may be slow, in case we are killed for it.
        let _ = self.fs.fsync();
        self.fs.pool().stop();
        (self.threads.lock().drain(..)).for_each(|thread| drop(thread.join()));
        let closed = self.fs.close();
        self.fs.pool().replicas().mirror().await_fast();
        closed
    }

    pub fn fs(&self) -> &Arc<Fs> {
        &self.fs
    }

    pub fn jobs(&self) -> &Scheduler {
        &self.jobs
    }

    pub fn mountpoint(&self) -> &Path {
        &self.mountpoint
    }

    pub fn set_mounted(&self, mounted: Mounted) {
        assert!(self.mounted.set(mounted).is_ok(), "a daemon mounts once");
    }

    pub fn options(&self) -> Option<&MountOptions> {
        Some(&self.mounted.get()?.options)
    }

    pub fn is_closing(&self) -> bool {
        self.closing.load(SeqCst)
    }

    pub fn is_unmounted(&self) -> bool {
        let connection = self.mounted.get().map(|it| it.connection.upgrade());
        connection.is_some_and(|held| held.is_none_or(|held| held.has_ended()))
    }

    /// Has the kernel forget something.
    pub fn evict(&self, stale: Stale<'_>) {
        if let Some(connection) = self.mounted.get().and_then(|it| it.connection.upgrade()) {
            connection.evict(stale);
        }
    }

    pub fn status(&self) -> crate::error::Result<Status> {
        let mounted = (&*self.mountpoint, self.started.elapsed());
        Ok(Status {
            salvage: self.options().is_some_and(|it| it.salvage),
            ..inspection::status(self.fs.pool(), &self.jobs, Some(mounted))?
        })
    }

    /// The directories in which it has its disks, or looks for them.
    pub fn dirs(&self) -> BTreeSet<PathBuf> {
        let pool = self.fs.pool();
        let mut dirs = BTreeSet::from_iter(pool.roster().members.iter().map(|it| it.last_path()));
        dirs.extend(
            pool.monitor()
                .backings()
                .iter()
                .map(|it| it.path().to_owned()),
        );
        dirs
    }

    /// Refuses a directory that lies in the pool, or the pool in it.
    pub(super) fn backing_outside(&self, dir: &Path) -> Result<Arc<BackingDir>> {
        if !dir.is_absolute() {
            bail!("{} is not an absolute path", text::path(dir));
        }
        paths::check_mountpoint(&self.mountpoint, dir)?;
        if let Some(mounted) = self.mounted.get() {
            paths::check_not_stored_on(mounted.device, dir)?;
        }
        Ok(BackingDir::local(dir.to_owned()))
    }

    /// Refuses a new disk that is not apart from the others. It may lie where the one that it `replaces` was.
    pub(super) fn check_apart(
        &self,
        backing: &Arc<BackingDir>,
        replaces: Option<&Named>,
    ) -> Result<()> {
        let (pool, dir) = (self.fs.pool(), backing.path());
        let (replaces, replaced_standby) = match replaces {
            Some(Named::Member(old)) => (Some(*old), None),
            Some(Named::Standby(old)) => (None, Some(old.disk)),
            None => (None, None),
        };
        pool.disks().inspect();
        let (present, roster) = (pool.disks().readable(), pool.roster());
        for member in
            (roster.active()).filter(|it| Some(it.id) != replaces || present.contains(it.id))
        {
            let path = pool.membership().path_of(member.id);
            paths::check_apart(dir, &path)?;
            if path == dir && !present.contains(member.id) {
                bail!(
                    "{} is where slot {} belongs; to put a new disk there, replace that slot",
                    text::path(dir),
                    member.slot
                );
            }
        }
        let standbys = pool.read(|view| standby::all(pool, view))?;
        (standbys.iter()).try_for_each(|other| paths::check_apart(dir, &other.path))?;
        let expected = Vec::from_iter(standbys.iter().filter(|it| it.path == dir));
        let is_a_members = |member| pool.membership().path_of(member) == dir;
        if expected.iter().any(|it| Some(it.disk) == replaced_standby)
            || roster.voters().iter().any(is_a_members)
        {
            return Ok(());
        }
        // Without its disk, this may be a bare mount point.
        if let Some(first) = expected.first() {
            let (there, _) = member_dir::examine(backing)?;
            let is_there = |it: &&Candidate| there.contains(&(pool.disks().pool(), it.disk));
            match (expected.iter().any(is_there), first.slot()) {
                (true, _) => {}
                (false, Some(slot)) => bail!(
                    "{} is where the disk that was retired from slot {slot} is awaited; mount that disk, or put a new one there with `regenfs replace`, or give it up first with `regenfs remove`",
                    text::path(dir)
                ),
                (false, None) => bail!(
                    "{} is where {} belongs that is missing; mount that disk, or give it up first with `regenfs remove`",
                    text::path(dir),
                    if first.duty == Duty::Fast {
                        "the fast disk"
                    } else {
                        "a spare"
                    }
                ),
            }
        }
        Ok(())
    }

    /// Looks for spares and the fast disk where they were last seen, also if the mount was not given those directories.
    /// Missing members are looked for too, so that healing retires none that is there.
    pub fn find_spares(&self) -> Result<()> {
        let pool = self.fs.pool();
        for spare in pool.read(|view| standby::all(pool, view))? {
            if spare.slot().is_none()
                && pool.monitor().backing_at(&spare.path).is_none()
                && let Ok(backing) = self.backing_outside(&spare.path)
            {
                pool.monitor().watch_over(backing);
            }
        }
        for member in (pool.roster().voters() - pool.disks().readable()).iter() {
            let path = pool.membership().path_of(member);
            if pool.monitor().backing_at(&path).is_none()
                && let Ok(backing) = self.backing_outside(&path)
            {
                pool.monitor().watch_unlisted(member, backing);
            }
        }
        pool.monitor().find_standbys(true);
        Ok(())
    }

    /// Warns of the disks that have left the pool for good. Call it after [`Self::find_spares`].
    pub fn log_former_members(&self) {
        let pool = self.fs.pool();
        let notices = pool.read(|view| standby::notices(pool, view));
        for notice in notices.unwrap_or_else(|_| pool.membership().notices()) {
            if matches!(notice, Notice::FormerMember(_)) {
                log::warn!("{notice}");
            }
        }
    }

    /// Takes in the missing or awaited disk that `backing` holds. Returns whether there is one.
    fn take_back(&self, backing: &Arc<BackingDir>, force: bool) -> Result<bool> {
        let pool = self.fs.pool();
        let was_missing = pool.monitor().take_back(backing)?;
        Ok(standby::take_back_from(pool, backing, force)? || was_missing)
    }

    /// The directory of a disk that is to be new to the pool.
    fn new_backing(
        &self,
        dir: &Path,
        replaces: Option<&Named>,
        force: bool,
    ) -> Result<Arc<BackingDir>> {
        let backing = self.backing_outside(dir)?;
        if self.take_back(&backing, force)? {
            bail!(
                "{} is a disk of this pool, and has been taken back in; see `regenfs status`",
                text::path(dir)
            );
        }
        self.check_apart(&backing, replaces).map(|()| backing)
    }

    /// Takes in the missing disk that `dir` holds, or else makes it a further one.
    pub fn add(&self, dir: &Path) -> Result<()> {
        let backing = self.backing_outside(dir)?;
        if !self.take_back(&backing, false)? {
            self.check_apart(&backing, None)?;
            membership::add(self.fs.pool(), backing)?;
            self.jobs.set_paused(&[JobKind::Rebalance], false)?;
        }
        Ok(())
    }

    pub fn add_spare(&self, dir: &Path) -> Result<()> {
        Ok(standby::add_spare(
            self.fs.pool(),
            self.new_backing(dir, None, false)?,
        )?)
    }

    /// Returns the length of the metadata.
    pub fn add_fast(&self, dir: &Path, dry_run: bool) -> Result<u64> {
        let (pool, backing) = (self.fs.pool(), self.backing_outside(dir)?);
        self.check_apart(&backing, None)?;
        standby::add_fast(pool, backing, dry_run)?;
        Ok(pool.replicas().mirror().file_len())
    }

    pub fn replace(&self, old: Named, dir: &Path, force: bool) -> Result<()> {
        let pool = self.fs.pool();
        old.check_replaceable()?;
        let backing = || self.new_backing(dir, Some(&old), force);
        match &old {
            Named::Member(old) => membership::replace(pool, *old, backing()?, force)?,
            Named::Standby(old) => standby::replace(pool, old, backing()?)?,
        }
        Ok(())
    }

    /// Returns whether blocks have to be moved.
    pub fn remove(&self, old: Named) -> Result<bool> {
        let pool = self.fs.pool();
        Ok(match old {
            Named::Member(old) => membership::remove(pool, old).map(|()| true)?,
            Named::Standby(old) => standby::dismiss(pool, old.disk).map(|()| old.is_leaving)?,
        })
    }

    /// Parity stays unless given. Data blocks then fill the remaining disks.
    pub(super) fn shape_for(&self, new: &NewShape) -> Result<Shape> {
        let (pool, geometry) = (self.fs.pool(), self.fs.pool().catalog().geometry());
        let (now, disks) = (geometry.current_code(), pool.roster().voters().len());
        let k = new.data.or(new.parity.map(|r| disks.saturating_sub(r)));
        let mut request = CodeRequest::new(k.unwrap_or(now.k()), new.parity.unwrap_or(now.r()));
        request.kind = new.code;
        let keeps_code = new.keep_code && new.block_size.is_some();
        Ok(shape::choose(
            pool,
            (!keeps_code).then_some(&request),
            new.block_size,
        )?)
    }

    pub fn reshape(&self, new: NewShape) -> Result<CodeSpec> {
        let chosen = self.shape_for(&new)?;
        shape::adopt(self.fs.pool(), &chosen, new.force)?;
        self.jobs.set_paused(&[JobKind::Reshape], false)?;
        Ok(chosen.0)
    }
}
