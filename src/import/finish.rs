//! The end of a batch of copies: reading them back, naming them, and deleting their sources.

use std::collections::HashMap;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use rustix::fs::{self as sys, AtFlags, RenameFlags};

use super::copy::{self, Original, Site, is_unchanged};
use super::outcome::{Hindrance, Progress, Stop, in_pool, in_source};
use super::tree::kind;
use crate::control::client::Client;
use crate::control::protocol::Request;
use crate::daemon::status::Status;
use crate::digest::Digest;

/// So many inode numbers fit in a request.
const REQUEST_FILES: usize = 2048;
/// How long a pool with all its disks gets to check them, as it does after a crash.
const CHECKING: Duration = Duration::from_secs(3600);
const NOT_REDUNDANT: &str = "the pool survives no further loss, so no source is deleted; mend it as `regenfs status` says, or import without --move";
/// The `statfs` types of NFS and of SMB, which grant a lease only if the server has.
const LEASED_BY_A_SERVER: [u32; 3] = [0x6969, 0xff53_4d42, 0xfe53_4d42];

/// While it is held, a program that opens the file for writing waits.
struct Lease(File);

impl Lease {
    fn fcntl(file: &File, command: i32, value: i32) -> i32 {
        // SAFETY: neither command for leases takes a pointer.
        unsafe { libc::fcntl(file.as_raw_fd(), command, value) }
    }

    /// `None` where there are no leases, or not for this user.
    fn take(file: File) -> Result<Option<Lease>, Hindrance> {
        if Lease::fcntl(&file, libc::F_SETLEASE, libc::F_RDLCK) == 0 {
            return Ok(Some(Lease(file)));
        }
        let is_in_use = std::io::Error::last_os_error().kind() == std::io::ErrorKind::WouldBlock
            && sys::fstatfs(&file)
                .is_ok_and(|it| !LEASED_BY_A_SERVER.contains(&(it.f_type as u32)));
        if is_in_use {
            Err(Hindrance::OpenForWriting)
        } else {
            Ok(None)
        }
    }

    fn is_broken(&self) -> bool {
        Lease::fcntl(&self.0, libc::F_GETLEASE, 0) != libc::F_RDLCK
    }
}

/// Whether a pool survives a further loss, as it must before it holds the only copy of a file.
/// It is an error if that will not come by itself.
pub fn is_redundant(status: &Status) -> Result<bool> {
    let is_stuck = status.jobs.iter().any(|it| it.paused)
        || (status.disks.iter()).any(|it| it.state.is_away() || it.error.is_some());
    if status.tolerates == 0 && is_stuck {
        bail!("{NOT_REDUNDANT}");
    }
    Ok(status.tolerates > 0)
}

pub fn await_redundancy(daemon: &mut Client, progress: &dyn Progress) -> Result<()> {
    let (began, mut notice) = (Instant::now(), Some(|| progress.waiting()));
    while !is_redundant(&daemon.ask(&Request::Status { probe: true })?)? {
        if began.elapsed() > CHECKING {
            bail!("{NOT_REDUNDANT}");
        }
        notice.take().iter().for_each(|tell| tell());
        std::thread::sleep(Duration::from_millis(100));
    }
    Ok(())
}

/// Fails unless each name still leads to the file as it was read, and for a move, nobody can write to that.
fn hold(site: Site<'_>, Original { names, stat, .. }: &Original) -> Result<Option<Lease>, Stop> {
    let file = (site.moves && kind(stat) == libc::S_IFREG)
        .then(|| copy::open(&site.sources[names[0].0], &names[0].1));
    let lease = file
        .transpose()
        .map_err(in_source)?
        .map(Lease::take)
        .transpose()?;
    for (source, path) in names {
        let now = site.sources[*source].stat(path).map_err(in_source)?;
        now.filter(|now| is_unchanged(stat, now))
            .ok_or(Hindrance::Changed)?;
    }
    Ok(lease.flatten())
}

/// A file, and what stands for it in the pool.
struct Arrival {
    original: Original,
    /// The names that the pool had, each with its inode.
    twins: Vec<(PathBuf, u64)>,
    /// The inodes to read back. The first gets the other names.
    copies: Vec<u64>,
    named: Vec<PathBuf>,
}

impl Arrival {
    fn find_copies(&mut self, site: Site<'_>) -> Result<(), Stop> {
        let twins = self.original.twins(site)?.into_iter();
        self.twins = twins.map(|(path, ino)| (path.to_owned(), ino)).collect();
        self.copies = self.twins.iter().map(|it| it.1).collect();
        self.copies.dedup();
        if site.moves && self.copies.len() > 1 {
            return Err(Hindrance::Differs("hard links").into());
        } else if self.copies.is_empty() {
            let name = self.original.staged.as_ref().ok_or(Hindrance::Changed)?;
            self.copies.push(
                sys::statat(site.staging, name, AtFlags::SYMLINK_NOFOLLOW)
                    .map_err(in_pool)?
                    .st_ino,
            );
        }
        Ok(())
    }

    fn name(&mut self, site: Site<'_>, digests: &HashMap<u64, Option<Digest>>) -> Result<(), Stop> {
        let original = &self.original;
        hold(site, original)?;
        if original.digest.is_some()
            && self
                .copies
                .iter()
                .any(|ino| digests.get(ino) != Some(&original.digest))
        {
            return Err(if self.twins.is_empty() {
                Hindrance::ReadsBackWrong
            } else {
                Hindrance::Differs("contents")
            }
            .into());
        }
        for (_, path) in &original.names {
            if self.twins.iter().any(|it| it.0 == *path) || self.named.contains(path) {
                continue;
            }
            let (dir, name) = site.target.place(path).map_err(in_pool)?;
            match self.twins.first().map(|it| &it.0).or(self.named.first()) {
                Some(first) => (site.target.place(first))
                    .and_then(|(at, first)| sys::linkat(at, first, dir, name, AtFlags::empty())),
                None => sys::renameat_with(
                    site.staging,
                    original.staged.as_deref().unwrap_or_default(),
                    dir,
                    name,
                    RenameFlags::NOREPLACE,
                ),
            }
            .map_err(in_pool)?;
            self.named.push(path.clone());
        }
        Ok(())
    }

    /// Deletes the names that it was given, unless a program has changed the file there.
    /// If the source does not answer, its disk may have failed, and the copy is all there is.
    fn withdraw(&self, site: Site<'_>) {
        let (source, path) = &self.original.names[0];
        if !matches!(site.sources[*source].stat(path), Ok(Some(_))) {
            return;
        }
        let twins = self.original.twins(site).unwrap_or_default();
        for (path, _) in twins
            .into_iter()
            .filter(|(path, ino)| self.named.iter().any(|it| it == path) && *ino == self.copies[0])
        {
            let _ = (site.target.place(path))
                .and_then(|(dir, name)| sys::unlinkat(dir, name, AtFlags::empty()));
        }
    }

    fn delete_sources(&mut self, site: Site<'_>) -> Result<(), Stop> {
        let lease = match site.moves.then(|| hold(site, &self.original)).transpose() {
            Err(Stop::File(Hindrance::Failed(error))) => {
                // It is not withdrawn.
                self.named.clear();
                return Err(Hindrance::NotDeleted(error).into());
            }
            held => held?.flatten(),
        };
        let (original, mut bytes) = (&mut self.original, None);
        for (source, path) in &original.names {
            let tell = |why| {
                site.progress
                    .hindered(&site.sources[*source].path().join(path), why)
            };
            let unlink = |path: &Path| {
                (site.sources[*source].place(path))
                    .and_then(|(dir, name)| sys::unlinkat(dir, name, AtFlags::empty()))
            };
            if let Some(Err(error)) = site.moves.then(|| unlink(path)) {
                tell(Hindrance::NotDeleted(error.into()));
            } else if lease.as_ref().is_some_and(Lease::is_broken) {
                tell(Hindrance::OpenedTooLate);
            } else if let Some(loss) = original.loss.take() {
                tell(Hindrance::Lacks(loss));
            }
            site.progress.arrived(
                bytes.replace(0).unwrap_or(original.data_bytes),
                self.named.contains(path),
            );
        }
        Ok(())
    }
}

/// Does `work` for each, and drops those for which it fails.
fn for_each(
    site: Site<'_>,
    arrivals: &mut Vec<Arrival>,
    work: impl Fn(&mut Arrival) -> Result<(), Stop>,
) -> Result<()> {
    for mut arrival in std::mem::take(arrivals) {
        match work(&mut arrival) {
            Ok(()) => arrivals.push(arrival),
            Err(Stop::Pool(error)) => return Err(error.into()),
            Err(Stop::File(why)) => {
                arrival.withdraw(site);
                arrival.original.unstage(site);
                let (source, path) = &arrival.original.names[0];
                site.progress
                    .hindered(&site.sources[*source].path().join(path), why);
            }
        }
    }
    Ok(())
}

pub fn finish(site: Site<'_>, daemon: &mut Client, batch: Vec<Original>) -> Result<()> {
    let arrival = |original| Arrival {
        original,
        twins: Vec::new(),
        copies: Vec::new(),
        named: Vec::new(),
    };
    let (mut arrivals, mut digests) = (
        Vec::from_iter(batch.into_iter().map(arrival)),
        HashMap::new(),
    );
    for_each(site, &mut arrivals, |it| it.find_copies(site))?;
    let regular = arrivals.iter().filter(|it| it.original.digest.is_some());
    for files in Vec::from_iter(regular.flat_map(|it| it.copies.clone())).chunks(REQUEST_FILES) {
        let read: Vec<Option<Digest>> = daemon.ask(&Request::ReadBack(files.to_vec()))?;
        digests.extend(files.iter().copied().zip(read));
    }
    for_each(site, &mut arrivals, |it| it.name(site, &digests))?;
    (arrivals.iter().filter(|it| !it.twins.is_empty())).for_each(|it| it.original.unstage(site));
    site.target.sync()?;
    if site.moves {
        await_redundancy(daemon, site.progress)?;
    }
    for_each(site, &mut arrivals, |it| it.delete_sources(site))
}
