//! Finding pools among the mounted filesystems.
//!
//! A disk is found at the top of its filesystem, one directory below that, or where its pool last saw it.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};

use super::client::Client;
use super::found::{self, Found};
use super::keyring::Keyring;
use super::protocol::Request;
use crate::catalog::progress;
use crate::crypto::Key;
use crate::daemon::status::Status;
use crate::daemon::{mounts, paths};
use crate::disk::Topology;
use crate::error::Error;
use crate::ids::{DiskId, PoolId};
use crate::pool::standby;
use crate::reasons::Refusal;
use crate::{replica, text};

/// How long filesystems get to answer at first, and then those that may have to spin up.
const PATIENCE: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(20)];
const POLL: Duration = Duration::from_millis(500);
const SUBDIRECTORIES: usize = 1000;
/// They hold no disk, or show those of others.
#[rustfmt::skip]
const PASSED_OVER: [&str; 24] = [
    "autofs", "binfmt_misc", "bpf", "cgroup", "cgroup2", "configfs", "debugfs", "devpts", "devtmpfs",
    "efivarfs", "fusectl", "hugetlbfs", "mqueue", "nfsd", "nsfs", "proc", "pstore", "securityfs",
    "squashfs", "sysfs", "tracefs", "fuse.regenfs", "fuse.mergerfs", "fuse.unionfs",
];

/// A pool of which some disks are at hand.
pub struct Sighting {
    pub id: PoolId,
    /// Its id, if its name cannot be read.
    name: String,
    /// Where its disks are, and where the others were last seen.
    pub dirs: Vec<PathBuf>,
    /// Those of them that hold a disk and are new to the pool.
    pub strays: Vec<PathBuf>,
    /// Or why there is none.
    pub status: Result<Status>,
}

/// The name of the encrypted pool that `error` is about, if it says that no key was given.
pub fn locked_name(error: &anyhow::Error) -> Option<&String> {
    match error.downcast_ref()? {
        Error::Refused(refusal) if let Refusal::KeyNeeded(name) = &**refusal => Some(name),
        _ => None,
    }
}

type Holder = (PoolId, DiskId, PathBuf);

/// The member that `dir` holds. One with several is a union of disks.
fn holder(dir: &Path) -> Option<Holder> {
    match found::members(dir)[..] {
        [(pool, disk, _)] => Some((pool, disk, dir.to_owned())),
        _ => None,
    }
}

fn holders_on(top: &Path) -> Vec<Holder> {
    let entries = top.read_dir().into_iter().flatten().flatten();
    let below = entries
        .filter(|it| it.file_type().is_ok_and(|it| it.is_dir()))
        .take(SUBDIRECTORIES);
    let below = below
        .map(|it| it.path())
        .filter(|it| !paths::is_mount_point(rustix::fs::CWD, it));
    let dirs = [top.to_owned()].into_iter().chain(below);
    dirs.filter_map(|it| holder(&it))
        .filter(|it| !is_a_strangers(&it.2, top))
        .collect()
}

/// Whether another user has put a disk where anyone can, and so might pass a pool off as ours.
fn is_a_strangers(dir: &Path, top: &Path) -> bool {
    let is_public = |dir: &Path| dir.metadata().is_ok_and(|it| it.mode() & 0o1002 == 0o1002);
    let ours = [0, rustix::process::geteuid().as_raw()];
    found::members(dir).iter().any(|it| !ours.contains(&it.2))
        && (is_public(dir) || is_public(top) || top.starts_with("/run/user"))
}

/// Whether a search would come upon the disk in `dir` by itself.
pub fn reaches(dir: &Path) -> bool {
    mounts::types().is_ok_and(|all| dir.ancestors().take(2).any(|it| all.contains_key(it)))
}

/// What a pool remembers of its disks.
#[derive(Default)]
struct Memory {
    paths: Vec<PathBuf>,
    filesystems: BTreeMap<DiskId, String>,
    /// Those that it has not given up, if its tables were read.
    disks: Option<BTreeSet<DiskId>>,
}

impl Memory {
    /// Whether `dir` holds a copy of that disk, as a backup would.
    fn is_copy(&self, disk: DiskId, dir: &PathBuf) -> bool {
        let both = self.filesystems.get(&disk).zip(Topology::of(dir, 0).1.uuid);
        !self.paths.contains(dir) && both.is_some_and(|(then, now)| *then != now)
    }

    /// Whether the pool would use that disk in `dir`, where it has not seen it.
    fn is_stray(&self, disk: &DiskId, dir: &PathBuf) -> bool {
        !self.paths.is_empty()
            && !self.paths.contains(dir)
            && self.disks.as_ref().is_none_or(|it| it.contains(disk))
    }
}

fn ask(dirs: &[PathBuf], key: Option<Key>) -> Result<(Memory, Status)> {
    let (found, mut memory) = (Found::in_dirs(dirs.to_vec())?, Memory::default());
    let request = Request::Status { probe: false };
    if let Some(mut daemon) = found.writer()? {
        memory.paths = daemon.dirs();
        return Ok((memory, daemon.ask(&request)?));
    }
    // Its disks may be copies, so it is no guide to the pool's own.
    let mut reader = found.reader()?;
    let pool = match (found.salvage(key), &mut reader) {
        (Err(error), Some(reader)) if locked_name(&error).is_some() => {
            return Ok((memory, reader.ask(&request)?));
        }
        (pool, _) => pool?,
    };
    for member in &pool.roster().members {
        let drive = pool.read(|view| progress::drive(view, member.disk))?;
        memory.paths.push(member.last_path());
        memory
            .filesystems
            .extend(drive.and_then(|it| Some((member.disk, it.uuid?))));
    }
    let standbys = pool.read(|view| standby::all(&pool, view))?;
    let members = Vec::from_iter(pool.roster().members.iter().map(|it| it.disk));
    memory.disks = Some(standbys.iter().map(|it| it.disk).chain(members).collect());
    memory.paths.extend(standbys.into_iter().map(|it| it.path));
    let status = reader.map_or_else(|| found::status_of(pool), |mut it| it.ask(&request))?;
    Ok((memory, status))
}

fn sight(
    id: PoolId,
    seen: BTreeMap<DiskId, Vec<PathBuf>>,
    patience: Duration,
    key: Option<Key>,
) -> Sighting {
    let first = Vec::from_iter(seen.values().map(|it| it[0].clone()));
    let (memory, mut status) = match ask(&first, key.clone()) {
        Ok((memory, status)) => (memory, Ok(status)),
        Err(error) => (Memory::default(), Err(error)),
    };
    let name = match &status {
        Ok(status) => status.name.clone(),
        Err(error) => locked_name(error).cloned().unwrap_or(id.to_string()),
    };
    let original = |(disk, dirs): (DiskId, Vec<PathBuf>)| {
        Some((
            disk,
            dirs.into_iter().find(|dir| !memory.is_copy(disk, dir))?,
        ))
    };
    let mut disks = BTreeMap::from_iter(seen.into_iter().filter_map(original));
    let (mut last, mut vacant) = (memory.paths.clone(), BTreeSet::new());
    last.retain(|dir| dir.is_absolute() && !first.contains(dir));
    for (dir, there) in last.iter().zip(paths::within(patience, &last, holder)) {
        match there.flatten() {
            // Of a disk and its copy, this is the disk.
            Some((pool, disk, dir)) if pool == id => drop(disks.insert(disk, dir)),
            Some(_) => {}
            None => drop(vacant.insert(dir.clone())),
        }
    }
    let strays = disks
        .iter()
        .filter(|(disk, dir)| memory.is_stray(disk, dir));
    let strays = Vec::from_iter(strays.map(|(_, dir)| dir.clone()));
    let mut dirs = Vec::from_iter(disks.into_values());
    if dirs.is_empty() {
        status = Err(anyhow!(
            "only copies of the disks of {name} were found, as in {}; mount its own disks, or name those directories",
            text::path(&first[0])
        ));
    } else if dirs != first {
        status = ask(&dirs, key).map(|it| it.1);
    }

    // A disk that has moved is not awaited at its old place.
    let is_awaited = |dir: &PathBuf| {
        status
            .as_ref()
            .is_ok_and(|it| it.paths().any(|path| *path == text::path(dir)))
    };
    dirs.extend(vacant.into_iter().filter(is_awaited));
    Sighting {
        id,
        name,
        dirs,
        strays,
        status,
    }
}

/// The pools, and whether every filesystem has answered in time.
fn look(patience: Duration, keyring: &Keyring) -> Result<(Vec<Sighting>, bool)> {
    let mut places = mounts::types()?;
    places.retain(|_, kind| !PASSED_OVER.contains(&kind.as_str()));
    let answers = paths::within(patience, &Vec::from_iter(places.into_keys()), holders_on);
    let (all_answered, mut pools) = (
        answers.iter().all(Option::is_some),
        BTreeMap::<_, BTreeMap<_, Vec<_>>>::new(),
    );
    for (pool, disk, dir) in answers.into_iter().flatten().flatten() {
        pools
            .entry(pool)
            .or_default()
            .entry(disk)
            .or_default()
            .push(dir);
    }
    Ok((
        pools
            .into_iter()
            .map(|(id, disks)| sight(id, disks, patience, keyring.known(id)))
            .collect(),
        all_answered,
    ))
}

pub fn all() -> Result<Vec<Sighting>> {
    match look(PATIENCE[0], &Keyring::default())? {
        (found, true) => Ok(found),
        _ => Ok(look(PATIENCE[1], &Keyring::default())?.0),
    }
}

/// Whether `typed` is a pool's name, or the start of its id.
pub fn is_called(typed: &str, name: &str, id: &str) -> bool {
    typed == name || (typed.len() >= 6 && id.starts_with(typed))
}

/// The name of a pool, if `word` can be one and is not a disk.
pub fn as_name(word: &OsStr) -> Option<&str> {
    let name = word
        .to_str()
        .map(|it| it.strip_prefix("regenfs:").unwrap_or(it));
    name.filter(|it| text::is_name(it) && found::members(word.as_ref()).is_empty())
}

/// The pool of that name, once all its disks are there or `wait` has passed. An encrypted one is unlocked,
/// since only its tables tell its disks from copies.
pub fn named(name: &str, wait: Duration, keyring: &Keyring) -> Result<Sighting> {
    let (began, mut patience) = (Instant::now(), PATIENCE[0]);
    loop {
        let (all, all_answered) = look(patience, keyring)?;
        let (mut called, others): (Vec<_>, Vec<_>) = all
            .into_iter()
            .partition(|it| is_called(name, &it.name, &it.id.to_string()));
        let is_whole = |it: &Sighting| {
            it.status
                .as_ref()
                .is_ok_and(|it| it.disks.iter().all(|it| !it.state.is_away()))
        };
        let may_wait = began.elapsed() < wait || (!all_answered && patience < PATIENCE[1]);
        match &called[..] {
            [
                Sighting {
                    dirs,
                    status: Err(why),
                    ..
                },
            ] if dirs.is_empty() && !may_wait => bail!("{why}"),
            [
                Sighting {
                    id,
                    dirs,
                    status: Err(why),
                    ..
                },
            ] if locked_name(why).is_some() && keyring.known(*id).is_none() => {
                let found = Found::in_dirs(dirs.clone())?;
                // A late disk may have a key that the others lack.
                if began.elapsed() < wait && !replica::is_complete(&found.backings) {
                    std::thread::sleep(POLL);
                } else if keyring.unlock(&found)?.is_none() {
                    return Ok(called.remove(0));
                }
            }
            [one] if is_whole(one) || !may_wait => return Ok(called.remove(0)),
            [_, _, ..] => bail!(
                "{} pools are called {name}; give the id of one in its place: {}",
                called.len(),
                text::list(called.iter().map(|it| it.id))
            ),
            [] if !may_wait && others.is_empty() => bail!(
                "no pool called {name} was found, nor any other; mount its disks, or name their directories"
            ),
            [] if !may_wait => bail!(
                "no pool called {name} was found, only {}; mount its disks, or name their directories",
                text::list(others.iter().map(|it| format!("'{}'", it.name)))
            ),
            _ if began.elapsed() >= wait => patience = PATIENCE[1],
            _ => std::thread::sleep(POLL),
        }
    }
}

/// The mounted pool of that name. Copies that are mounted beside it do not count.
pub fn mounted(name: &str) -> Result<Option<mounts::Mount>> {
    let is_it = |mount: &mounts::Mount| {
        Client::metrics(mount).is_ok_and(|it| {
            is_called(name, &it.name, &it.pool) && found::note_original(it).copy_of.is_none()
        })
    };
    let mut called = Vec::from_iter(mounts::Mount::of_each_pool()?.into_iter().filter(is_it));
    if called.len() > 1 {
        bail!(
            "{} mounted pools are called {name}; give the mount point of one",
            called.len()
        );
    }
    Ok(called.pop())
}

/// A warning, if a mounted pool other than the one with the id `own` has that name.
pub fn namesake(name: &str, own: &str) -> Option<String> {
    let is_other =
        |it: &mounts::Mount| Client::metrics(it).is_ok_and(|it| it.name == name && it.pool != own);
    let other = mounts::Mount::of_each_pool()
        .ok()?
        .into_iter()
        .find(is_other)?;
    Some(format!(
        "the pool at {} is called {name} too, so neither can be mounted by that name, as from fstab; choose another",
        text::path(&other.path)
    ))
}

/// The mount that `word` means: its mount point, or the name of its pool.
pub fn mount_meant(word: &Path) -> Result<mounts::Mount> {
    let name =
        as_name(word.as_os_str()).filter(|_| mounts::Mount::at(word).is_ok_and(|it| it.is_none()));
    match name.map(mounted).transpose()?.flatten() {
        Some(mount) => Ok(mount),
        None => mounts::Mount::require(word),
    }
}

/// The daemon of that mount.
pub fn daemon(word: &Path) -> Result<Client> {
    Client::serving(&mount_meant(word)?)
}
