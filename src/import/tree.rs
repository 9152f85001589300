//! A tree that others may change meanwhile. No symbolic link in it is ever followed.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{self as sys, AtFlags, Mode, OFlags, Stat};
use rustix::io::Errno;

use super::outcome::Hindrance;
use crate::attributes::Attributes;
use crate::daemon::paths;
use crate::format::label;

/// At the top of the target, while an import is unfinished.
pub const STAGING: &str = ".regenfs-import";
pub const LOST_AND_FOUND: &str = "lost+found";
const TO_SEARCH: OFlags = OFlags::PATH.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

pub struct Tree {
    path: PathBuf,
    top: OwnedFd,
}

pub struct Entry {
    /// From the top of its tree.
    pub path: PathBuf,
    pub stat: Stat,
}

/// All but the top, each directory before what it holds, by name.
pub struct Walk<'a> {
    tree: &'a Tree,
    /// The directories that it is in, each with the names that are left, last first.
    levels: Vec<(PathBuf, Vec<OsString>)>,
    /// The device of a filesystem that is passed over without a word.
    unmentioned: u64,
}

pub fn kind(stat: &Stat) -> u32 {
    stat.st_mode & libc::S_IFMT
}

/// Opens without changing the access time, where that is allowed.
pub fn open_to_read(dir: impl AsFd, name: &OsStr, more: OFlags) -> Result<OwnedFd, Errno> {
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC | more;
    match sys::openat(&dir, name, flags | OFlags::NOATIME, Mode::empty()) {
        Err(Errno::PERM) => sys::openat(dir, name, flags, Mode::empty()),
        opened => opened,
    }
}

fn is_member(name: &OsStr) -> bool {
    name.to_str().and_then(label::parse_root_name).is_some()
}

/// Whether that name at the top of a disk is one of the files that SnapRAID keeps for itself.
fn is_snapraids(name: &OsStr) -> bool {
    let name = name.to_string_lossy();
    let name = name.trim_end_matches(".lock").trim_end_matches(".tmp");
    name.trim_start_matches('.').starts_with("snapraid")
        && [".content", ".parity", "-parity"]
            .iter()
            .any(|it| name.ends_with(it))
}

/// What SnapRAID's own files take in `dir`.
pub fn snapraid_bytes(dir: &Path) -> u64 {
    let entries = dir.read_dir().into_iter().flatten().flatten();
    let own = entries.filter(|it| is_snapraids(&it.file_name()));
    own.flat_map(|it| it.metadata())
        .map(|it| it.blocks() * 512)
        .sum()
}

/// Whether an import would find anything in `dir`.
pub fn holds_files(dir: &Path) -> bool {
    let tree = Tree::open(dir).ok();
    tree.is_some_and(|tree| tree.walk(0).is_ok_and(|mut walk| walk.any(|it| it.is_ok())))
}

impl Tree {
    pub fn open(path: &Path) -> io::Result<Tree> {
        Ok(Tree {
            path: path.to_owned(),
            top: sys::open(path, TO_SEARCH, Mode::empty())?,
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn top(&self) -> &OwnedFd {
        &self.top
    }

    pub fn dir(&self, path: &Path) -> Result<OwnedFd, Errno> {
        let enter = |dir: OwnedFd, name| {
            sys::openat(dir, name, TO_SEARCH | OFlags::NOFOLLOW, Mode::empty())
        };
        path.iter()
            .try_fold(rustix::io::fcntl_dupfd_cloexec(&self.top, 0)?, enter)
    }

    /// The directory that holds `path`, and its name there.
    pub fn place<'a>(&self, path: &'a Path) -> Result<(OwnedFd, &'a OsStr), Errno> {
        let (dir, name) = path.parent().zip(path.file_name()).ok_or(Errno::INVAL)?;
        Ok((self.dir(dir)?, name))
    }

    /// `None` if there is no such name.
    pub fn stat(&self, path: &Path) -> Result<Option<Stat>, Errno> {
        match (self.place(path))
            .and_then(|(dir, name)| sys::statat(dir, name, AtFlags::SYMLINK_NOFOLLOW))
        {
            Err(Errno::NOENT) => Ok(None),
            found => found.map(Some),
        }
    }

    /// Of a directory.
    pub fn attributes(&self, path: &Path) -> io::Result<Attributes> {
        let dir = self.dir(path)?;
        Attributes::read(&dir, ".".as_ref(), &sys::fstat(&dir)?)
    }

    /// Last first.
    pub fn list(&self, path: &Path) -> Result<Vec<OsString>, Errno> {
        let mut names = Vec::new();
        for entry in sys::Dir::new(open_to_read(
            self.dir(path)?,
            ".".as_ref(),
            OFlags::DIRECTORY,
        )?)? {
            names.push(OsStr::from_bytes(entry?.file_name().to_bytes()).to_owned());
        }
        names.retain(|name| name != "." && name != "..");
        names.sort_unstable_by(|a, b| b.cmp(a));
        Ok(names)
    }

    /// Makes all changes to its filesystem durable.
    pub fn sync(&self) -> Result<(), Errno> {
        let top = open_to_read(&self.top, ".".as_ref(), OFlags::DIRECTORY)?;
        // A pool saves everything at an `fsync`, and may not hear of a `syncfs`.
        sys::fsync(&top)
    }

    pub fn free_bytes(&self) -> Result<u64, Errno> {
        sys::fstatvfs(&self.top).map(|it| it.f_bavail.saturating_mul(it.f_frsize))
    }

    /// It leaves out the disks of pools, SnapRAID's own files, and the filesystem on the device `pool`.
    pub fn walk(&self, pool: u64) -> Result<Walk<'_>, Errno> {
        let mut names = self.list("".as_ref())?;
        names.retain(|name| name != STAGING && !is_member(name) && !is_snapraids(name));
        Ok(Walk {
            tree: self,
            levels: vec![(PathBuf::new(), names)],
            unmentioned: pool,
        })
    }
}

impl Walk<'_> {
    fn visit(&mut self, path: &Path) -> Result<Option<Stat>, Hindrance> {
        let failed = |errno: Errno| Hindrance::Failed(errno.into());
        let Some(stat) = self.tree.stat(path).map_err(failed)? else {
            return Ok(None);
        };
        let (dir, name) = self.tree.place(path).map_err(failed)?;
        if stat.st_dev == self.unmentioned {
            return Ok(None);
        } else if kind(&stat) != libc::S_IFDIR {
            return Ok(Some(stat));
        } else if paths::is_mount_point(dir, name.as_ref()) {
            return Err(Hindrance::OtherFilesystem);
        }
        let mut names = match self.tree.list(path) {
            listed if path == LOST_AND_FOUND && !listed.as_ref().is_ok_and(|it| !it.is_empty()) => {
                return Ok(None);
            }
            listed => listed.map_err(failed)?,
        };
        let count = names.len();
        names.retain(|name| !is_member(name));
        if names.is_empty() && count > 0 {
            return Ok(None);
        }
        self.levels.push((path.to_owned(), names));
        Ok(Some(stat))
    }
}

impl Iterator for Walk<'_> {
    type Item = Result<Entry, (PathBuf, Hindrance)>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let (dir, names) = self.levels.last_mut()?;
            let Some(path) = names.pop().map(|name| dir.join(name)) else {
                self.levels.pop();
                continue;
            };
            match self.visit(&path) {
                Ok(None) => {}
                Ok(Some(stat)) => return Some(Ok(Entry { path, stat })),
                Err(why) => return Some(Err((path, why))),
            }
        }
    }
}
