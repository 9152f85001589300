//! Copying one file into the pool, under a private name.

use std::ffi::{CString, OsStr};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::fs::{self as sys, Advice, AtFlags, FileType, Mode, OFlags, SeekFrom, Stat};
use rustix::io::Errno;

use super::directories::create;
use super::outcome::{Hindrance, Progress, Stop, in_pool, in_source, of_loss};
use super::tree::{Entry, Tree, kind, open_to_read};
use crate::attributes::{self, Attributes, Loss};
use crate::digest::{self, CHUNK, Digest};
use crate::format::rows::Time;

/// Two changes this far apart get different times from the kernel.
const TICK: Duration = Duration::from_millis(20);

/// The number of a source, and a path in it.
pub type Name = (usize, PathBuf);

/// What the work on each file needs.
#[derive(Clone, Copy)]
pub struct Site<'a> {
    pub sources: &'a [Tree],
    pub target: &'a Tree,
    pub staging: &'a OwnedFd,
    pub moves: bool,
    pub progress: &'a dyn Progress,
}

/// A file as it was read.
pub struct Original {
    pub names: Vec<Name>,
    pub stat: Stat,
    attributes: Attributes,
    link: Option<CString>,
    /// Of a regular file.
    pub digest: Option<Digest>,
    pub data_bytes: u64,
    /// The private name of its copy, unless the pool had one already.
    pub staged: Option<String>,
    /// An attribute that the copy lacks.
    pub loss: Option<Loss>,
}

fn is_sparse(stat: &Stat) -> bool {
    stat.st_blocks.saturating_mul(512) < stat.st_size
}

/// Holes are looked for only in a file with too few blocks, since filesystems have been wrong about them.
fn data_from(file: &File, stat: &Stat, offset: u64) -> Result<Option<Range<u64>>, Errno> {
    match is_sparse(stat).then(|| sys::seek(file, SeekFrom::Data(offset))) {
        None | Some(Err(Errno::INVAL | Errno::OPNOTSUPP)) => Ok(Some(offset..u64::MAX)),
        Some(Err(Errno::NXIO)) => Ok(None),
        Some(start) => Ok(Some(start?..sys::seek(file, SeekFrom::Hole(start?))?)),
    }
}

pub fn open(source: &Tree, path: &Path) -> Result<File, Errno> {
    let (dir, name) = source.place(path)?;
    open_to_read(dir, name, OFlags::empty()).map(File::from)
}

/// What a file will take in the pool.
pub fn data_bytes(source: &Tree, Entry { path, stat }: &Entry) -> u64 {
    let size = if kind(stat) == libc::S_IFREG {
        stat.st_size as u64
    } else {
        0
    };
    let without_holes = || {
        let (file, mut bytes) = (open(source, path)?, 0);
        digest::for_each_chunk(
            size,
            |at| data_from(&file, stat, at),
            |_, len| {
                bytes += len as u64;
                Ok(())
            },
        )
        .map(|()| bytes)
    };
    (size > 0 && is_sparse(stat))
        .then(without_holes)
        .and_then(Result::ok)
        .unwrap_or(size)
}

/// Whether that is the same file, with no change to it between the two.
pub fn is_unchanged(then: &Stat, now: &Stat) -> bool {
    let stamp = |it: &Stat| {
        (
            it.st_dev,
            it.st_ino,
            it.st_size,
            [it.st_mtime, it.st_ctime],
            [it.st_mtime_nsec, it.st_ctime_nsec],
        )
    };
    stamp(then) == stamp(now)
}

/// What tells one file from another of its name, but for the bytes of a regular one.
fn describe(dir: &OwnedFd, name: &OsStr, stat: &Stat) -> io::Result<(Attributes, Option<CString>)> {
    let link = (kind(stat) == libc::S_IFLNK).then(|| sys::readlinkat(dir, name, Vec::new()));
    Ok((Attributes::read(dir, name, stat)?, link.transpose()?))
}

impl Original {
    /// The inode of each of its names that the pool has. If one of those is another file, that is a clash.
    pub fn twins(&self, site: Site<'_>) -> Result<Vec<(&Path, u64)>, Stop> {
        let mut twins = Vec::new();
        for (_, path) in &self.names {
            let Some(stat) = site.target.stat(path).map_err(in_pool)? else {
                continue;
            };
            let (dir, name) = site.target.place(path).map_err(in_pool)?;
            let (theirs, link) = describe(&dir, name, &stat).map_err(in_pool)?;
            let ours = &self.attributes;
            // Nothing but the access time may be lost with a source.
            return Err(match () {
                () if (kind(&stat), link, stat.st_rdev)
                    != (kind(&self.stat), self.link.clone(), self.stat.st_rdev) =>
                {
                    Hindrance::Clash
                }
                () if kind(&stat) == libc::S_IFREG && stat.st_size != self.stat.st_size => {
                    Hindrance::Differs("size")
                }
                () if theirs.mtime != ours.mtime => Hindrance::Differs("modification time"),
                () if (theirs.mode ^ ours.mode) & !0o6000 != 0
                    || (site.moves && !theirs.is_like(ours)) =>
                {
                    Hindrance::Differs("owner, mode or extended attributes")
                }
                () => {
                    twins.push((path.as_path(), stat.st_ino));
                    continue;
                }
            }
            .into());
        }
        Ok(twins)
    }

    /// Deletes the private name, if that is still there.
    pub fn unstage(&self, site: Site<'_>) {
        // Or else the next import does.
        let _ =
            (self.staged.as_ref()).map(|name| sys::unlinkat(site.staging, name, AtFlags::empty()));
    }

    /// Reads a regular file, and writes it to `copy` if there is one.
    fn transfer(
        &mut self,
        site: Site<'_>,
        copy: Option<File>,
        buffer: &mut [u8],
    ) -> Result<(), Stop> {
        let ((source, path), stat) = (&self.names[0], self.stat);
        let (file, size) = (
            open(&site.sources[*source], path).map_err(in_source)?,
            stat.st_size as u64,
        );
        if !is_unchanged(&stat, &sys::fstat(&file).map_err(in_source)?) {
            return Err(Hindrance::Changed.into());
        }
        let _ = sys::fadvise(&file, 0, None, Advice::Sequential);
        let (mut digest, mut end) = (Digest::new(size), 0);
        digest::for_each_chunk(
            size,
            |at| data_from(&file, &stat, at).map_err(in_source),
            |offset, len| {
                let chunk = &mut buffer[..len];
                file.read_exact_at(chunk, offset)
                    .map_err(|error| match error.kind() {
                        io::ErrorKind::UnexpectedEof => Hindrance::Changed.into(),
                        _ => in_source(error),
                    })?;
                digest.add(offset, chunk);
                (end, self.data_bytes) = (offset + len as u64, self.data_bytes + len as u64);
                site.progress.copied(len as u64);
                copy.iter()
                    .try_for_each(|it| it.write_all_at(chunk, offset))
                    .map_err(in_pool)
            },
        )?;
        self.digest = Some(digest);
        copy.filter(|_| end < size)
            .map_or(Ok(()), |it| it.set_len(size))
            .map_err(in_pool)
    }

    fn stage(&mut self, site: Site<'_>, name: &str, buffer: &mut [u8]) -> Result<(), Stop> {
        let (dir, stat) = (site.staging, self.stat);
        match (&self.link, kind(&stat)) {
            (Some(link), _) => sys::symlinkat(link, dir, name).map_err(in_pool)?,
            (_, libc::S_IFREG) => {
                self.transfer(site, Some(create(dir, name).map_err(in_pool)?), buffer)?
            }
            _ => sys::mknodat(
                dir,
                name,
                FileType::from_raw_mode(stat.st_mode),
                Mode::RUSR,
                stat.st_rdev,
            )
            .map_err(in_pool)?,
        }
        match self
            .attributes
            .apply(dir, name.as_ref())
            .map_err(|loss| of_loss(loss, Hindrance::WouldLose))
        {
            Err(Stop::File(Hindrance::WouldLose(loss))) if !site.moves => self.loss = Some(loss),
            result => result?,
        }
        if site.moves && !rustix::process::geteuid().is_root() {
            let made = sys::statat(dir, name, AtFlags::SYMLINK_NOFOLLOW).map_err(in_pool)?;
            if (made.st_uid, made.st_gid) != (stat.st_uid, stat.st_gid) {
                return Err(Hindrance::WouldLose(("owner", Errno::PERM.into())).into());
            }
        }
        Ok(())
    }
}

/// Gives each copy a private name of its own.
pub struct Copier<'a> {
    site: Site<'a>,
    count: u64,
    buffer: Vec<u8>,
}

impl<'a> Copier<'a> {
    pub fn new(site: Site<'a>) -> Copier<'a> {
        Copier {
            site,
            count: 0,
            buffer: vec![0; CHUNK],
        }
    }

    /// Copies the file with these names. If the pool seems to have it, it is only read.
    pub fn copy(&mut self, names: Vec<Name>) -> Result<Original, Stop> {
        let (site, (source, path)) = (self.site, &names[0]);
        let (dir, name) = site.sources[*source].place(path).map_err(in_source)?;
        let stat = sys::statat(&dir, name, AtFlags::SYMLINK_NOFOLLOW).map_err(in_source)?;
        let (changed, now) = (
            attributes::time(stat.st_ctime, stat.st_ctime_nsec),
            Time::now(),
        );
        let age = i128::from(now.seconds - changed.seconds) * 1_000_000_000 + i128::from(now.nanos)
            - i128::from(changed.nanos);
        if kind(&stat) == libc::S_IFDIR {
            return Err(Hindrance::Changed.into());
        } else if (0..TICK.as_nanos() as i128).contains(&age) {
            std::thread::sleep(TICK);
        }
        let (attributes, link) = describe(&dir, name, &stat).map_err(in_source)?;
        let mut original = Original {
            names,
            stat,
            attributes,
            link,
            digest: None,
            data_bytes: 0,
            staged: None,
            loss: None,
        };
        if original.twins(site)?.is_empty() {
            self.count += 1;
            original.staged = Some(self.count.to_string());
            let staged = original.stage(site, &self.count.to_string(), &mut self.buffer);
            staged.inspect_err(|_| original.unstage(site))?;
        } else if kind(&stat) == libc::S_IFREG {
            original.transfer(site, None, &mut self.buffer)?;
        }
        Ok(original)
    }
}
