//! Copying a pool's tree into an ordinary directory.
//!
//! Every file is made anew, by one checked name relative to a directory that was
//! made here. So nothing in the pool can lead a write outside the target.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::fs::{self as sys, AtFlags, FileType, Mode, OFlags};
use rustix::io::Errno;

use super::choice::Choice;
use super::walk::{Visitor, walk};
use crate::attributes::Attributes;
use crate::error::Error;
use crate::fs::{Attr, Caller, Fs, Seek};
use crate::ids::Ino;

const CHUNK: u64 = 1 << 20;

#[derive(Default)]
pub struct Saved {
    pub files: u64,
    pub bytes: u64,
}

struct Extraction<'a> {
    fs: &'a Fs,
    root: OwnedFd,
    saved: Saved,
    /// The first path of each file with several names.
    linked: HashMap<Ino, Vec<u8>>,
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

/// Copies all that is chosen and can be read to `target`, and reports each path that cannot.
/// A file that is not whole is left out. Fails only if the target is unusable or full.
pub fn copy_tree(
    fs: &Fs,
    choice: Choice,
    target: &Path,
    report: &mut dyn FnMut(&[u8], String),
) -> io::Result<Saved> {
    let root = open_directory(sys::CWD, target)?;
    let mut extraction = Extraction {
        fs,
        root: root.try_clone()?,
        saved: Saved::default(),
        linked: HashMap::new(),
        report,
    };
    walk(fs, choice, root, &mut extraction)?;
    sys::syncfs(&extraction.root)?;
    Ok(extraction.saved)
}

impl Visitor for Extraction<'_> {
    type Dir = OwnedFd;

    fn visit(
        &mut self,
        dir: &OwnedFd,
        name: &[u8],
        attr: &Attr,
        path: &[u8],
    ) -> io::Result<Option<OwnedFd>> {
        match self.copy(dir, name, attr, path) {
            Ok(None) => self.saved.files += 1,
            Err(error) if !crate::disk::Dir::is_full(&error) => {
                self.report(path, format!("not saved: {error}"))
            }
            directory_or_full => return directory_or_full,
        }
        Ok(None)
    }

    fn leave(&mut self, dir: &OwnedFd, attr: &Attr, path: &[u8]) {
        self.restore(dir, b".", attr, path);
    }

    fn report(&mut self, path: &[u8], problem: String) {
        (self.report)(path, problem);
    }
}

impl Extraction<'_> {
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
