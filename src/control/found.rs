//! A pool as some directories hold it, mounted or not.

use std::cell::OnceCell;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

use super::client::Client;
use super::protocol::{Greeting, SILENCE};
use super::socket::{Address, Line};
use crate::daemon::status::Status;
use crate::daemon::{inspection, paths};
use crate::disk::BackingDir;
use crate::format::label;
use crate::fs::Fs;
use crate::ids::{DiskId, PoolId};
use crate::jobs::Scheduler;
use crate::pool::{self, Options, Pool};
use crate::replica::{self, Access};

/// How long the last daemon may take to notice that it was unmounted.
pub const HANDOVER: Duration = Duration::from_secs(2);

pub struct Found {
    pub id: PoolId,
    pub backings: Vec<Arc<BackingDir>>,
    owner: OnceCell<Option<u32>>,
}

/// Of a pool that is not mounted.
pub fn status_of(pool: Arc<Pool>) -> Result<Status> {
    pool.monitor().find_standbys(true);
    let mut status = inspection::status(&pool, &Scheduler::new(Fs::new(pool.clone())?), None)?;
    (status.jobs.iter_mut())
        .for_each(|job| job.blocked = Some("the pool is not mounted".to_owned()));
    Ok(status)
}

/// The pool, the disk and the owner of each member directory in `dir`.
pub fn members(dir: &Path) -> Vec<(PoolId, DiskId, u32)> {
    let member = |entry: std::fs::DirEntry| {
        let (pool, disk) = label::parse_root_name(entry.file_name().to_str()?)?;
        Some((pool, disk, entry.metadata().ok()?.uid()))
    };
    let entries = dir.read_dir().into_iter().flatten().flatten();
    entries.filter_map(member).collect()
}

impl Found {
    pub fn in_dirs(resolved: Vec<PathBuf>) -> Result<Found> {
        Found::on(resolved.into_iter().map(BackingDir::local).collect())
    }

    pub fn on(backings: Vec<Arc<BackingDir>>) -> Result<Found> {
        let (id, owner) = (replica::identify(&backings)?, OnceCell::new());
        Ok(Found {
            id,
            backings,
            owner,
        })
    }

    pub fn dirs(&self) -> Vec<PathBuf> {
        let dirs = self
            .backings
            .iter()
            .map(|backing| backing.path().to_owned());
        dirs.collect()
    }

    /// The user whom the pool's directories belong to, if that is one user.
    fn owner(&self) -> Option<u32> {
        *self.owner.get_or_init(|| {
            let found = paths::in_time(&self.dirs(), members).into_iter().flatten();
            let mut ours = found.flatten().filter(|(pool, ..)| *pool == self.id);
            let (.., first) = ours.next()?;
            ours.all(|(.., uid)| uid == first).then_some(first)
        })
    }

    /// Only root, this user and the pool's owner may speak for the pool.
    fn dial(&self, own: Option<&UnixListener>) -> Result<Option<Line>> {
        let user = rustix::process::geteuid().as_raw();
        Address::Pool(self.id)
            .connect(|uid| uid == user || Some(uid) == self.owner(), own)
            .context("cannot reach the daemon")
    }

    /// The daemon that has the pool open, if there is one.
    pub fn daemon(&self) -> Result<Option<Client>> {
        Client::greet(self.dial(None)?)
    }

    /// Listens as the pool's only daemon. One that is on its way out is waited for.
    pub fn listen(&self) -> Result<UnixListener> {
        let mut began = Instant::now();
        loop {
            let patient = began.elapsed() < HANDOVER;
            match self.daemon()?.map(|daemon| (daemon.pid, daemon.greeting)) {
                Some((_, Ok(Greeting { closing: true, .. }))) => began = Instant::now(),
                Some(_) if patient => {}
                Some((pid, Ok(Greeting { mountpoint, .. }))) => bail!(
                    "the pool is already mounted at {mountpoint}, by process {pid}; use it there, or unmount it first"
                ),
                Some(_) => bail!("the pool is already mounted, by another user; unmount it first"),
                None => {
                    // Of two that get here at once, at least one sees the other.
                    let listener = Address::Pool(self.id).listen()?;
                    match self.dial(Some(&listener))? {
                        None => return Ok(listener),
                        Some(Line { pid, .. }) if began.elapsed() > SILENCE => bail!(
                            "the pool's last daemon, process {pid}, cannot end; it waits for a hung disk, or for `umount -f` of its mount point by root"
                        ),
                        Some(_) => {}
                    }
                }
            }
            // Rivals pause for different times.
            let pause = 10 + uuid::Uuid::new_v4().as_bytes()[0] % 32;
            std::thread::sleep(Duration::from_millis(pause.into()));
        }
    }

    /// Opens it read-only, with however few disks there are.
    pub fn salvage(self) -> Result<Arc<Pool>> {
        let access = Access {
            read_only: true,
            salvage: true,
            ..Access::default()
        };
        Ok(pool::open(self.backings, self.id, &Options::new(access))?)
    }
}
