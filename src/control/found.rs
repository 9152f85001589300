//! A pool as some directories hold it, mounted or not.

use std::cell::OnceCell;
use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

use super::client::Client;
use super::protocol::{Greeting, SILENCE};
use super::socket::{Address, Line};
use crate::catalog::settings;
use crate::crypto::Key;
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
    pool.replicas().mirror().await_fast();
    let mut status = inspection::status(&pool, &Scheduler::new(Fs::new(pool.clone())?), None)?;
    (status.jobs.iter_mut())
        .for_each(|job| job.blocked = Some("the pool is not mounted".to_owned()));
    Ok(status)
}

/// Fills in where the pool is mounted for writing, if `status` is of other disks than that mount's.
pub fn note_original(mut status: Status) -> Status {
    let original = || {
        let id = PoolId(u128::from_str_radix(&status.pool, 16).ok()?);
        let user = rustix::process::geteuid().as_raw();
        let line = Address::Pool(id).connect(|uid| uid == user, None).ok()?;
        let greeting = Client::greet(line).ok()??.greeting.ok()?;
        (!greeting.read_only && !greeting.closing).then_some(greeting.mountpoint)
    };
    if status.mountpoint.is_none() || status.is_read_only_by_choice() {
        status.copy_of = original();
    }
    status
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

    /// Those at which a read-only mount of these directories listens.
    fn reader_addresses(&self) -> BTreeSet<Address> {
        let hash = |dir: &PathBuf| crate::hash::xxh3_64(dir.as_os_str().as_encoded_bytes());
        let address = |dir| Address::Reader(self.id, hash(dir));
        self.dirs().iter().map(address).collect()
    }

    /// Reaches any listener at one of `addresses` but our `own`. Only root, this user and the
    /// pool's owner may speak for the pool.
    fn dial(
        &self,
        addresses: impl IntoIterator<Item = Address>,
        own: &BTreeMap<Address, UnixListener>,
    ) -> Result<Option<Line>> {
        let user = rustix::process::geteuid().as_raw();
        let trusted = |uid| uid == user || Some(uid) == self.owner();
        let connect = |address: Address| address.connect(trusted, own.get(&address)).transpose();
        let line = addresses.into_iter().find_map(connect);
        line.transpose().context("cannot reach the daemon")
    }

    /// The daemon that has the pool open for writing, from whichever directories.
    pub fn writer(&self) -> Result<Option<Client>> {
        Client::greet(self.dial([Address::Pool(self.id)], &BTreeMap::new())?)
    }

    /// The same, unless these directories are none of its own, and so hold copies.
    pub fn writer_here(&self) -> Result<Option<Client>> {
        let identities = |dirs: &[PathBuf]| {
            let of = |dir: &Path| {
                let found = dir.metadata().ok()?;
                Some((members(dir).first()?.0, found.dev(), found.ino()))
            };
            let found = paths::in_time(dirs, of).into_iter().flatten().flatten();
            BTreeSet::from_iter(found.filter(|it| it.0 == self.id))
        };
        Ok(self.writer()?.filter(|daemon| {
            let (ours, theirs) = (self.dirs(), daemon.dirs());
            ours.iter().any(|dir| theirs.contains(dir)) || {
                // A bind mount is no copy. And if its disks are out of sight, these may be they.
                let theirs = identities(&theirs);
                theirs.is_empty() || !theirs.is_disjoint(&identities(&ours))
            }
        }))
    }

    /// A daemon that was given one of these directories to read.
    pub fn reader(&self) -> Result<Option<Client>> {
        Client::greet(self.dial(self.reader_addresses(), &BTreeMap::new())?)
    }

    /// The daemon that has one of these directories open, if there is one.
    pub fn daemon(&self) -> Result<Option<Client>> {
        self.reader()?
            .map_or_else(|| self.writer_here(), |it| Ok(Some(it)))
    }

    /// Listens as the only daemon of these directories, and unless it is `read_only`, as the only
    /// one that writes the pool. One that is on its way out is waited for.
    pub fn listen(&self, read_only: bool) -> Result<Vec<UnixListener>> {
        let (mut began, mut contested) = (Instant::now(), self.reader_addresses());
        let addresses = match read_only {
            true => contested.clone(),
            false => BTreeSet::from([Address::Pool(self.id)]),
        };
        contested.extend(&addresses);
        loop {
            let patient = began.elapsed() < HANDOVER;
            let rival = match self.reader()? {
                None if read_only => self.writer_here()?,
                None => self.writer()?,
                reader => reader,
            };
            match rival.map(|daemon| (daemon.pid, daemon.greeting)) {
                Some((_, Ok(Greeting { closing: true, .. }))) => began = Instant::now(),
                Some(_) if patient => {}
                Some((pid, Ok(Greeting { mountpoint, .. }))) => bail!(
                    "the pool is already mounted at {mountpoint}, by process {pid}; use it there, or unmount it first"
                ),
                Some(_) => bail!("the pool is already mounted, by another user; unmount it first"),
                None => {
                    // Of two that get here at once, at least one sees the other.
                    let listen = |it: &Address| Ok((*it, it.listen()?));
                    let own = addresses.iter().map(listen).collect::<Result<_>>()?;
                    match self.dial(contested.iter().copied(), &own)? {
                        None if read_only && self.writer_here()?.is_some() => {}
                        None => return Ok(own.into_values().collect()),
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
    pub fn salvage(self, key: Option<Key>) -> Result<Arc<Pool>> {
        let access = Access {
            read_only: true,
            salvage: true,
            key,
            ..Access::default()
        };
        let pool = pool::open(self.backings, self.id, &Options::new(access))?;
        // The fast disk may have pages that the others lack.
        if let Ok(Some((_, fast))) = pool.read(settings::fast_disk)
            && pool.monitor().backing_at(fast.last_path()).is_none()
        {
            pool.monitor()
                .watch_over(BackingDir::local(fast.last_path().to_owned()));
        }
        pool.monitor().find_standbys(true);
        Ok(pool)
    }
}
