//! A pool that is being served at a mount point, and what an operator can ask of it.

use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock, Weak};
use std::thread::JoinHandle;

use anyhow::{Result, bail};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::options::MountOptions;
use super::status::Status;
use super::{inspection, paths};
use crate::code::{Code, CodeKind, CodeRequest, CodeSpec};
use crate::disk::BackingDir;
use crate::fs::Fs;
use crate::fuse::Connection;
use crate::ids::MemberId;
use crate::jobs::Scheduler;
use crate::pool::{Pool, membership, timers};
use crate::{runtime, text};

pub struct Mounted {
    pub device: u64,
    /// As they were at first.
    pub options: MountOptions,
    pub connection: Weak<Connection>,
}

/// A shape that a pool could be given, and the data it would then hold.
#[derive(Debug, Serialize, Deserialize)]
pub struct Prospect {
    pub data: usize,
    pub parity: usize,
    pub capacity_bytes: u64,
    pub gain_bytes: u64,
}

pub struct Daemon {
    fs: Arc<Fs>,
    jobs: Arc<Scheduler>,
    mountpoint: PathBuf,
    mounted: OnceLock<Mounted>,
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
        self.fs.close()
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

    pub fn status(&self) -> crate::error::Result<Status> {
        inspection::status(
            self.fs.pool(),
            &self.jobs,
            Some(text::path(&self.mountpoint)),
        )
    }

    /// Refuses a directory that lies in the pool, or the pool in it.
    fn backing_outside(&self, dir: &Path) -> Result<Arc<BackingDir>> {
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
    fn check_apart(&self, dir: &Path, replaces: Option<MemberId>) -> Result<()> {
        let pool = self.fs.pool();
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
        Ok(())
    }

    /// Takes in the missing disk that `dir` holds, or else makes it a further one.
    pub fn add(&self, dir: &Path) -> Result<()> {
        let (pool, backing) = (self.fs.pool(), self.backing_outside(dir)?);
        if !pool.monitor().take_back(&backing)? {
            self.check_apart(dir, None)?;
            membership::add(pool, backing)?;
        }
        Ok(())
    }

    pub fn replace(&self, old: MemberId, dir: &Path, force: bool) -> Result<()> {
        let (pool, backing) = (self.fs.pool(), self.backing_outside(dir)?);
        if pool.monitor().take_back(&backing)? {
            bail!(
                "{} is a disk of this pool, and has been taken back in; see `regenfs status`",
                text::path(dir)
            );
        }
        self.check_apart(dir, Some(old))?;
        Ok(membership::replace(pool, old, backing, force)?)
    }

    /// Parity stays unless given. Data blocks then fill the remaining disks.
    pub fn reshape(
        &self,
        data: Option<usize>,
        parity: Option<usize>,
        kind: Option<CodeKind>,
        force: bool,
    ) -> Result<CodeSpec> {
        let (pool, geometry) = (self.fs.pool(), self.fs.pool().catalog().geometry());
        let (now, disks) = (geometry.current_code(), pool.roster().voters().len());
        let k = data.or(parity.map(|r| disks.saturating_sub(r)));
        let mut request = CodeRequest::new(k.unwrap_or(now.k()), parity.unwrap_or(now.r()));
        request.kind = kind;
        Ok(membership::reshape(pool, &request, force)?)
    }

    /// Stripes as wide as the pool, with the same parity and with one more.
    pub fn prospects(&self) -> Result<Vec<Prospect>> {
        let (pool, geometry) = (self.fs.pool(), self.fs.pool().catalog().geometry());
        let (now, disks) = (geometry.current_code(), pool.roster().voters().len());
        let capacity =
            |code: &Code| pool.read(|view| pool.data().space().capacity_under(view, code));
        let mut prospects = Vec::new();
        for parity in (now.r()..now.r() + 2).filter(|&it| disks > now.n() && disks > it) {
            let data = disks - parity;
            if let Ok(code) = CodeSpec::reed_solomon(data, parity).and_then(|it| Code::new(&it)) {
                let capacity_bytes = capacity(&code)?;
                let gain_bytes = capacity_bytes.saturating_sub(capacity(now)?);
                prospects.push(Prospect {
                    data,
                    parity,
                    capacity_bytes,
                    gain_bytes,
                });
            }
        }
        Ok(prospects)
    }
}
