//! Copying a pool's tree into an ordinary directory.
//!
//! Every file is made anew, by one checked name relative to a directory that was
//! made here. So nothing in the pool can lead a write outside the target.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::fs::{self as sys, AtFlags, FileType, Mode, OFlags};
use rustix::io::Errno;

use crate::attributes::Attributes;
use crate::error::Error;
use crate::fs::{Attr, Caller, Fs, Seek};
use crate::ids::Ino;

const CHUNK: u64 = 1 << 20;
const LISTING_BATCH: usize = 256;

#[derive(Default)]
pub struct Saved {
    pub files: u64,
    pub bytes: u64,
}

/// A directory that is being filled.
struct Level {
    attr: Attr,
    fd: OwnedFd,
    path: Vec<u8>,
    /// The next entries, last first, and the cookie to list on from.
    entries: Vec<(Vec<u8>, Attr)>,
    cookie: u64,
}

struct Extraction<'a> {
    fs: &'a Fs,
    root: OwnedFd,
    saved: Saved,
    /// The first path of each file with several names.
    linked: HashMap<Ino, Vec<u8>>,
    directories: HashSet<Ino>,
    report: &'a mut dyn FnMut(&[u8], String),
}

fn open_directory(
    parent: impl std::os::fd::AsFd,
    name: impl rustix::path::Arg,
) -> io::Result<OwnedFd> {
    Ok(sys::openat(
        parent,
        name,
        OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC,
        Mode::empty(),
    )?)
}

/// Copies all under `top` that can be read to `target`, and reports each path that cannot.
/// A file that is not whole is left out. Fails only if the target is unusable or full.
pub fn copy_tree(
    fs: &Fs,
    top: Ino,
    target: &Path,
    report: &mut dyn FnMut(&[u8], String),
) -> io::Result<Saved> {
    let (root, attr) = (
        open_directory(sys::CWD, target)?,
        fs.getattr(top).map_err(io::Error::other)?,
    );
    let mut levels = vec![Level {
        attr,
        fd: root.try_clone()?,
        path: b".".to_vec(),
        entries: Vec::new(),
        cookie: 0,
    }];
    let mut extraction = Extraction {
        fs,
        root,
        saved: Saved::default(),
        linked: HashMap::new(),
        directories: HashSet::from([top]),
        report,
    };
    while let Some(level) = levels.last_mut() {
        let Some((name, attr)) = extraction.next_entry(level) else {
            extraction.restore(&level.fd, b".", &level.attr, &level.path);
            levels.pop();
            continue;
        };
        let path = [&level.path[..], b"/", &name].concat();
        match extraction.copy(&level.fd, &name, &attr, &path) {
            Ok(Some(fd)) => levels.push(Level {
                attr,
                fd,
                path,
                entries: Vec::new(),
                cookie: 0,
            }),
            Ok(None) => extraction.saved.files += 1,
            Err(error) if crate::disk::Dir::is_full(&error) => return Err(error),
            Err(error) => (extraction.report)(&path, format!("not saved: {error}")),
        }
    }
    sys::syncfs(&extraction.root)?;
    Ok(extraction.saved)
}

impl Extraction<'_> {
    fn next_entry(&mut self, level: &mut Level) -> Option<(Vec<u8>, Attr)> {
        while level.entries.is_empty() {
            let after = level.cookie;
            let listed = self
                .fs
                .list(level.attr.ino, after, false, |cookie, name, attr| {
                    level.cookie = cookie;
                    if !matches!(name, b"." | b"..") {
                        level.entries.push((name.to_vec(), *attr));
                    }
                    level.entries.len() < LISTING_BATCH
                });
            listed.unwrap_or_else(|error| {
                (self.report)(&level.path, format!("not listed to its end: {error}"))
            });
            level.entries.reverse();
            if level.cookie == after {
                break;
            }
        }
        level.entries.pop()
    }

    /// Makes one entry. A directory is returned, to be filled.
    fn copy(
        &mut self,
        dir: &OwnedFd,
        name: &[u8],
        attr: &Attr,
        path: &[u8],
    ) -> io::Result<Option<OwnedFd>> {
        let Attr { ino, inode } = *attr;
        if self.linked.get(&ino).is_some_and(|first| {
            sys::linkat(&self.root, &first[..], dir, name, AtFlags::empty()).is_ok()
        }) {
            return Ok(None);
        }
        let private = Mode::RUSR | Mode::WUSR;
        match inode.kind() {
            libc::S_IFDIR if !self.directories.insert(ino) => {
                return Err(io::Error::other("it is a directory with two names"));
            }
            libc::S_IFDIR => {
                match sys::mkdirat(dir, name, Mode::RWXU) {
                    // The target may be the top of a filesystem.
                    Err(rustix::io::Errno::EXIST) if path == b"./lost+found" => {}
                    result => result?,
                }
                return open_directory(dir, name).map(Some);
            }
            libc::S_IFLNK => {
                sys::symlinkat(self.fs.readlink(ino).map_err(io::Error::other)?, dir, name)?
            }
            libc::S_IFREG => {
                let file = sys::openat(
                    dir,
                    name,
                    OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC,
                    private,
                )?;
                if let Err(error) = self.fill(&File::from(file), attr) {
                    sys::unlinkat(dir, name, AtFlags::empty())?;
                    return Err(error);
                }
                self.saved.bytes = self.saved.bytes.saturating_add(inode.size);
            }
            _ => sys::mknodat(
                dir,
                name,
                FileType::from_raw_mode(inode.mode),
                private,
                inode.rdev.into(),
            )?,
        }
        if inode.nlink > 1 {
            self.linked.insert(ino, path.to_vec());
        }
        self.restore(dir, name, attr, path);
        Ok(None)
    }

    /// Copies a file's data, and leaves its holes as holes.
    fn fill(&self, file: &File, attr: &Attr) -> io::Result<()> {
        let seek = |offset, target| match self.fs.seek(attr.ino, offset, target) {
            Err(Error::Posix(Errno::NXIO)) => Ok(None),
            found => found.map(Some).map_err(io::Error::other),
        };
        let mut offset = 0;
        while let Some(start) = seek(offset, Seek::Data)? {
            let end = seek(start, Seek::Hole)?.unwrap_or(0).max(start + 1);
            for at in (start..end).step_by(CHUNK as usize) {
                let bytes = self
                    .fs
                    .read(attr.ino, at, CHUNK.min(end - at) as usize)
                    .map_err(io::Error::other)?;
                file.write_all_at(&bytes, at)?;
            }
            offset = end;
        }
        file.set_len(attr.inode.size)
    }

    fn restore(&mut self, dir: &OwnedFd, name: &[u8], &Attr { ino, inode }: &Attr, path: &[u8]) {
        let pair = |key: Vec<u8>| self.fs.get_xattr(ino, &key).map(|value| (key, value));
        let xattrs = (self.fs.list_xattrs(Caller::default(), ino))
            .and_then(|keys| keys.into_iter().map(pair).collect::<Result<Vec<_>, _>>());
        let attributes = Attributes {
            mode: inode.mode,
            uid: inode.uid,
            gid: inode.gid,
            atime: inode.atime,
            mtime: inode.mtime,
            xattrs: xattrs.clone().unwrap_or_default(),
        };
        let read = xattrs.map_err(|error| ("extended attributes", io::Error::other(error)));
        if let Err((what, error)) = attributes.apply(dir, OsStr::from_bytes(name)).and(read) {
            (self.report)(path, format!("saved without its {what}: {error}"));
        }
    }
}
