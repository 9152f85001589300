//! The directories that an import makes, and the one in which it works.
//!
//! Moving a file changes the times of its directory on both sides. So the first ones are written
//! down before any file moves, and set when all have.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStringExt;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, bail};
use rustix::fs::{self as sys, AtFlags, FlockOperation, Mode, OFlags};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::outcome::{Hindrance, Stop, in_pool, of_loss};
use super::tree::{STAGING, Tree, open_to_read};
use crate::attributes::{self, Attributes};
use crate::format::rows::Time;
use crate::format::wire;
use crate::text;

const NOTES: &str = "directories";
const DRAFT: &str = "directories.new";

/// A mode, an access time and a modification time.
type Finish = (u32, Time, Time);

/// A directory that has its owner and its extended attributes, and is to get the rest.
#[derive(Serialize, Deserialize)]
struct Note {
    #[serde(with = "serde_bytes")]
    path: Vec<u8>,
    /// `None` while it is being made.
    last: Option<Finish>,
}

/// The private directory of the import into one target. No other import can have it meanwhile.
pub struct Staging {
    dir: OwnedFd,
    notes: BTreeMap<PathBuf, Option<Finish>>,
}

pub fn create(dir: &OwnedFd, name: &str) -> Result<File, Errno> {
    let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    sys::openat(dir, name, flags, Mode::RUSR | Mode::WUSR).map(File::from)
}

fn read_notes(dir: &OwnedFd) -> io::Result<BTreeMap<PathBuf, Option<Finish>>> {
    let (mut bytes, mut notes) = (Vec::new(), BTreeMap::new());
    match open_to_read(dir, NOTES.as_ref(), OFlags::empty()) {
        Err(Errno::NOENT) => {}
        file => drop(File::from(file?).read_to_end(&mut bytes)?),
    }
    let mut rest = &bytes[..];
    while !rest.is_empty() {
        let Note { path, last } = wire::take(&mut rest).ok_or(io::ErrorKind::InvalidData)?;
        let path = PathBuf::from(OsString::from_vec(path));
        if !path
            .components()
            .all(|it| matches!(it, Component::Normal(_)))
        {
            return Err(io::ErrorKind::InvalidData.into());
        }
        notes.insert(path, last);
    }
    Ok(notes)
}

impl Staging {
    /// Takes up what an earlier import has left, if one has.
    pub fn find(target: &Tree) -> Result<Option<Staging>> {
        let name = text::path(&target.path().join(STAGING));
        let dir = match open_to_read(target.top(), STAGING.as_ref(), OFlags::DIRECTORY) {
            Err(Errno::NOENT) => return Ok(None),
            dir => dir.with_context(|| format!("cannot use {name}; move it out of the way"))?,
        };
        let found = sys::fstat(&dir)?;
        if found.st_uid != rustix::process::geteuid().as_raw() || found.st_mode & 0o077 != 0 {
            bail!(
                "{name} is not this user's alone; go on as the user who began that import, or delete it"
            );
        } else if sys::flock(&dir, FlockOperation::NonBlockingLockExclusive).is_err() {
            bail!(
                "another import into {} is running; wait for it",
                text::path(target.path())
            );
        }
        let notes = read_notes(&dir).with_context(|| {
            format!("cannot read {name}/{NOTES}; delete it, at the cost of some directories' times")
        })?;
        Ok(Some(Staging { dir, notes }))
    }

    pub fn make(target: &Tree) -> Result<Staging> {
        match sys::mkdirat(target.top(), STAGING, Mode::RWXU) {
            Ok(()) | Err(Errno::EXIST) => {}
            Err(error) => bail!("cannot write to {}: {error}", text::path(target.path())),
        }
        Staging::find(target)?.context("its directory has been deleted")
    }

    pub fn dir(&self) -> &OwnedFd {
        &self.dir
    }

    fn unfinished(target: &Tree) -> Result<impl Iterator<Item = OsString>, Errno> {
        Ok(target
            .list(STAGING.as_ref())?
            .into_iter()
            .filter(|name| name != NOTES))
    }

    /// What [`clear`](Self::clear) gives back.
    pub fn unfinished_bytes(&self, target: &Tree) -> Result<u64, Errno> {
        let bytes = |name| {
            sys::statat(&self.dir, name, AtFlags::SYMLINK_NOFOLLOW)
                .map(|it| it.st_blocks as u64 * 512)
        };
        Staging::unfinished(target)?.map(bytes).sum()
    }

    /// Deletes the copies that an earlier import has not finished.
    pub fn clear(&self, target: &Tree) -> io::Result<()> {
        // Or files would inherit it.
        match sys::fremovexattr(&self.dir, "system.posix_acl_default") {
            Ok(()) | Err(Errno::NODATA) => {}
            Err(error) => return Err(error.into()),
        }
        Ok(Staging::unfinished(target)?
            .try_for_each(|name| sys::unlinkat(&self.dir, name, AtFlags::empty()))?)
    }

    /// Whether an earlier import was stopped while it made that directory.
    pub fn is_half_made(&self, path: &Path) -> bool {
        self.notes.get(path).is_some_and(Option::is_none)
    }

    fn save(&self) -> io::Result<()> {
        let mut file = io::BufWriter::new(create(&self.dir, DRAFT)?);
        for (path, &last) in &self.notes {
            let path = path.clone().into_os_string().into_vec();
            file.write_all(&wire::encode(&Note { path, last }))?;
        }
        let file = file.into_inner()?;
        sys::renameat(&self.dir, DRAFT, &self.dir, NOTES)?;
        file.sync_all()
    }

    /// Each is given with the source whose attributes it gets. `hindered` hears of those that are not as they should be.
    pub fn make_directories(
        &mut self,
        target: &Tree,
        new: &BTreeMap<PathBuf, (usize, Attributes)>,
        hindered: impl Fn(usize, &Path, Hindrance),
    ) -> io::Result<()> {
        self.notes
            .extend(new.keys().map(|path| (path.clone(), None)));
        self.save()?;
        for (path, (source, attributes)) in new {
            self.notes.insert(
                path.clone(),
                Some((attributes.mode, attributes.atime, attributes.mtime)),
            );
            match make_directory(target, path, attributes) {
                Ok(()) => {}
                Err(Stop::File(why)) => hindered(*source, path, why),
                Err(Stop::Pool(error)) => return Err(error),
            }
        }
        self.save()
    }

    /// Gives the directories their modes and times, and goes.
    pub fn conclude(self, target: &Tree) -> io::Result<()> {
        for (path, last) in self.notes.iter().rev() {
            let restore = |(mode, atime, mtime): Finish| {
                let dir = open_to_read(target.dir(path)?, ".".as_ref(), OFlags::DIRECTORY)?;
                attributes::set_times(&dir, ".".as_ref(), atime, mtime)?;
                Ok::<_, io::Error>(sys::fchmod(dir, Mode::from_raw_mode(mode & 0o7777))?)
            };
            // It may have been deleted or renamed since.
            if let Some(Err(Stop::Pool(error))) = last.map(|it| restore(it).map_err(in_pool)) {
                return Err(error);
            }
        }
        self.clear(target)?;
        sys::unlinkat(&self.dir, NOTES, AtFlags::empty())?;
        sys::unlinkat(target.top(), STAGING, AtFlags::REMOVEDIR)?;
        Ok(target.sync()?)
    }
}

fn make_directory(target: &Tree, path: &Path, attributes: &Attributes) -> Result<(), Stop> {
    let (parent, name) = target.place(path).map_err(in_pool)?;
    match sys::mkdirat(&parent, name, Mode::RWXU) {
        Ok(()) | Err(Errno::EXIST) => {}
        Err(error) => return Err(in_pool(error)),
    }
    let dir = open_to_read(&parent, name, OFlags::DIRECTORY).map_err(in_pool)?;
    // It has none of those that it has inherited, unless its source does.
    for acl in ["system.posix_acl_access", "system.posix_acl_default"] {
        let _ = sys::fremovexattr(&dir, acl);
    }
    let writable = Attributes {
        mode: attributes.mode | 0o700,
        ..attributes.clone()
    };
    (writable.apply(&dir, ".".as_ref())).map_err(|loss| of_loss(loss, Hindrance::Lacks))
}
