//! Looking up, making and removing names.

use rustix::fs::IFlags;
use rustix::io::Errno;

use super::acl::{self, Acl};
use super::caller::Caller;
use super::flags::PROTECTED;
use super::{Attr, Fs, attr};
use crate::error::Result;
use crate::format::label;
use crate::format::rows::{Directory, Entry, Inode, Link, Time};
use crate::ids::Ino;
use crate::meta::tables::{Counters, Inodes, Listings, Names, Orphans, Symlinks, Xattrs};
use crate::pool::State;

pub const NAME_MAX: usize = 255;
const LINK_MAX: u32 = 65_000;
const TARGET_MAX: usize = 4095;
/// Roughly what the rows of a new name take on each disk.
const NAME_COST: usize = 1024;

/// A file to be made.
#[derive(Clone, Copy, Debug, Default)]
pub struct Node<'a> {
    /// Type and permissions.
    pub mode: u32,
    pub umask: u32,
    pub rdev: u32,
    /// Of a symbolic link.
    pub target: &'a [u8],
}

pub(super) fn directory(state: &State, ino: Ino) -> Result<(Inode, Directory)> {
    let inode = state.inode(ino)?;
    Ok((inode, inode.directory.ok_or(Errno::NOTDIR)?))
}

pub(super) fn find(state: &State, dir: Ino, name: &[u8]) -> Result<Option<Link>> {
    if name.len() > NAME_MAX {
        return Err(Errno::NAMETOOLONG.into());
    } else if !super::listing::is_valid_name(name) {
        return Err(Errno::INVAL.into());
    }
    state.store.get::<Names>(&(dir, name.to_vec()))
}

pub(super) fn edit(state: &mut State, ino: Ino, edit: impl FnOnce(&mut Inode)) -> Result<Inode> {
    let mut inode = state.inode(ino)?;
    inode.ctime = Time::now();
    edit(&mut inode);
    state.store.put::<Inodes>(&ino, &inode);
    Ok(inode)
}

/// Notes in `dir` that an entry for `child` came (`step` 1) or went (−1).
fn count_entry(dir: &mut Inode, child: &Inode, step: i32) {
    dir.mtime = dir.ctime;
    if child.directory.is_some() {
        dir.nlink = dir.nlink.saturating_add_signed(step);
    }
}

/// Whether `name` is that of the pool's directory on one of its disks. Whoever moves
/// a disk's files into the pool would take that along, and delete the pool's blocks.
fn is_own_directory(state: &State, name: &[u8]) -> bool {
    let member = str::from_utf8(name).ok().and_then(label::parse_root_name);
    member.is_some_and(|(pool, _)| pool == state.pool)
}

/// Adds an entry, under a fresh cookie unless one is given.
pub(super) fn attach(
    state: &mut State,
    dir: Ino,
    name: &[u8],
    child: Attr,
    cookie: Option<u64>,
) -> Result<()> {
    let (parent, mut place) = directory(state, dir)?;
    if parent.nlink == 0 {
        return Err(Errno::NOENT.into());
    } else if find(state, dir, name)?.is_some() {
        return Err(Errno::EXIST.into());
    } else if is_own_directory(state, name) {
        return Err(Errno::PERM.into());
    }
    let cookie = cookie.unwrap_or_else(|| {
        place.last_cookie = place
            .last_cookie
            .max(super::listing::PARENT_COOKIE)
            .saturating_add(1);
        place.last_cookie
    });
    state.store.put::<Names>(
        &(dir, name.to_vec()),
        &Link {
            ino: child.ino,
            cookie,
        },
    );
    state.store.put::<Listings>(
        &(dir, cookie),
        &Entry {
            ino: child.ino,
            name: name.to_vec(),
        },
    );
    edit(state, dir, |parent| {
        parent.directory = Some(place);
        count_entry(parent, &child.inode, 1);
    })
    .map(drop)
}

pub(super) fn detach(state: &mut State, dir: Ino, name: &[u8], link: Link) -> Result<()> {
    let child = state.inode(link.ino)?;
    state.store.remove::<Names>(&(dir, name.to_vec()));
    state.store.remove::<Listings>(&(dir, link.cookie));
    edit(state, dir, |parent| count_entry(parent, &child, -1)).map(drop)
}

/// Removes an entry, which must be a directory if and only if `is_directory`.
/// Returns the file if that was its last name.
pub(super) fn remove(
    state: &mut State,
    dir: Ino,
    name: &[u8],
    link: Link,
    is_directory: bool,
) -> Result<Option<Ino>> {
    match (state.inode(link.ino)?.directory.is_some(), is_directory) {
        (true, false) => return Err(Errno::ISDIR.into()),
        (false, true) => return Err(Errno::NOTDIR.into()),
        (true, true)
            if !state
                .store
                .scan::<Listings>((link.ino, 0)..=(link.ino, u64::MAX), 1)?
                .is_empty() =>
        {
            return Err(Errno::NOTEMPTY.into());
        }
        _ => {}
    }
    detach(state, dir, name, link)?;
    let child = edit(state, link.ino, |child| {
        child.nlink = if is_directory {
            0
        } else {
            child.nlink.saturating_sub(1)
        }
    })?;
    if child.nlink == 0 {
        state.store.put::<Orphans>(&link.ino, &());
    }
    Ok((child.nlink == 0).then_some(link.ino))
}

/// Gives a new file its permissions: by the directory's default ACL if there is one, else by the umask.
fn inherit(state: &mut State, dir: Ino, ino: Ino, inode: &mut Inode, umask: u32) -> Result<()> {
    let Some(default) = state.store.get::<Xattrs>(&(dir, acl::DEFAULT.to_vec()))? else {
        inode.mode &= !(umask & 0o777);
        return Ok(());
    };
    let mut access = Acl::parse(&default)?;
    inode.mode &= access.permission_bits() | !0o777;
    access.set_permission_bits(inode.mode);
    if !access.is_trivial() {
        state
            .store
            .put::<Xattrs>(&(ino, acl::ACCESS.to_vec()), &access.to_bytes().into());
    }
    if inode.directory.is_some() {
        state
            .store
            .put::<Xattrs>(&(ino, acl::DEFAULT.to_vec()), &default);
    }
    Ok(())
}

fn new_inode(
    state: &mut State,
    caller: Caller,
    dir: Ino,
    node: Node<'_>,
    named: bool,
) -> Result<Attr> {
    let (parent, now) = (directory(state, dir)?.0, Time::now());
    let ino = state.store.edit::<Counters, _>(&(), |totals| {
        (totals.last_ino, totals.inodes) = (
            totals.last_ino.saturating_add(1),
            totals.inodes.saturating_add(1),
        );
        totals.last_ino
    })?;
    let inherits_group = parent.mode & libc::S_ISGID != 0;
    let mut inode = Inode {
        mode: node.mode & (libc::S_IFMT | 0o7777),
        uid: caller.uid,
        gid: if inherits_group {
            parent.gid
        } else {
            caller.gid
        },
        nlink: named.into(),
        generation: state.epoch.counter,
        atime: now,
        mtime: now,
        ctime: now,
        btime: now,
        ..Inode::default()
    };
    match inode.kind() {
        libc::S_IFDIR => {
            inode.mode |= parent.mode & libc::S_ISGID;
            (inode.nlink, inode.directory) = (
                2,
                Some(Directory {
                    parent: dir,
                    last_cookie: 0,
                }),
            );
        }
        libc::S_IFLNK if node.target.len() > TARGET_MAX => return Err(Errno::NAMETOOLONG.into()),
        libc::S_IFLNK => {
            inode.size = node.target.len() as u64;
            state
                .store
                .put::<Symlinks>(&ino, &node.target.to_vec().into());
        }
        libc::S_IFCHR | libc::S_IFBLK => inode.rdev = node.rdev,
        libc::S_IFREG | libc::S_IFIFO | libc::S_IFSOCK => {}
        _ => return Err(Errno::INVAL.into()),
    }
    let setgid_program = libc::S_ISGID | libc::S_IXGRP;
    if inode.directory.is_none()
        && inode.mode & setgid_program == setgid_program
        && !caller.speaks_for(inode.gid)
    {
        inode.mode &= !libc::S_ISGID;
    }
    if inode.kind() != libc::S_IFLNK {
        inherit(state, dir, ino, &mut inode, node.umask)?;
    }
    state.store.put::<Inodes>(&ino, &inode);
    Ok(Attr { ino, inode })
}

/// Puts what overlayfs reads as "deleted" under a name: the character device 0:0.
pub(super) fn white_out(state: &mut State, owner: Caller, dir: Ino, name: &[u8]) -> Result<()> {
    let node = Node {
        mode: libc::S_IFCHR,
        ..Node::default()
    };
    state.charge_metadata(NAME_COST)?;
    let made = new_inode(state, owner, dir, node, true)?;
    attach(state, dir, name, made, None)
}

/// Methods that return an [`Attr`] here take a reference to the file, which [`Fs::forget`] gives back.
impl Fs {
    /// `.` works on any file, which is how a stored handle is reopened.
    pub fn lookup(&self, dir: Ino, name: &[u8]) -> Result<Option<Attr>> {
        self.pool.view(|state| {
            let ino = match name {
                b"." => Some(dir),
                b".." => Some(directory(state, dir)?.1.parent),
                name => find(state, dir, name)?.map(|link| link.ino),
            };
            let Some(ino) = ino else { return Ok(None) };
            let inode = state.inode(ino)?;
            let mut references = self.references.lock();
            if inode.nlink == 0 && !references.is_held(ino) {
                return Err(Errno::STALE.into());
            }
            references.hold(ino);
            Ok(Some(attr(state, ino, inode)))
        })
    }

    /// Makes a file of any type. Without a name it is a temporary one, which [`Fs::link`] can name.
    pub fn make(
        &self,
        caller: Caller,
        dir: Ino,
        name: Option<&[u8]>,
        node: Node<'_>,
    ) -> Result<Attr> {
        self.change(|state| {
            self.forbid(state, dir, IFlags::IMMUTABLE)?;
            state.charge_metadata(NAME_COST + node.target.len())?;
            let made = new_inode(state, caller, dir, node, name.is_some())?;
            match name {
                Some(name) => attach(state, dir, name, made, None)?,
                None => state.store.put::<Orphans>(&made.ino, &()),
            }
            let mut references = self.references.lock();
            references.hold(made.ino);
            references.set_nameless(made.ino, name.is_none());
            Ok(made)
        })
    }

    pub fn link(&self, ino: Ino, dir: Ino, name: &[u8]) -> Result<Attr> {
        self.change(|state| {
            self.forbid(state, dir, IFlags::IMMUTABLE)?;
            self.forbid(state, ino, PROTECTED)?;
            state.charge_metadata(NAME_COST)?;
            let old = state.inode(ino)?;
            if old.directory.is_some() {
                return Err(Errno::PERM.into());
            } else if old.nlink >= LINK_MAX {
                return Err(Errno::MLINK.into());
            } else if old.nlink == 0 && !old.trimming {
                state.store.remove::<Orphans>(&ino);
            }
            let inode = edit(state, ino, |inode| inode.nlink += 1)?;
            attach(state, dir, name, Attr { ino, inode }, None)?;
            let mut references = self.references.lock();
            references.hold(ino);
            references.set_nameless(ino, false);
            Ok(attr(state, ino, inode))
        })
    }

    /// `unlink`, or with `is_directory`, `rmdir`.
    pub fn remove(&self, dir: Ino, name: &[u8], is_directory: bool) -> Result<()> {
        self.removing(|state| {
            let link = find(state, dir, name)?.ok_or(Errno::NOENT)?;
            self.forbid(state, dir, PROTECTED)?;
            self.forbid(state, link.ino, PROTECTED)?;
            remove(state, dir, name, link, is_directory)
        })
    }

    /// The directory of that name, if it is one. It takes no reference.
    pub fn subdirectory(&self, dir: Ino, name: &[u8]) -> Result<Option<Ino>> {
        self.pool.view(|state| match find(state, dir, name)? {
            Some(link) => Ok(state.inode(link.ino)?.directory.map(|_| link.ino)),
            None => Ok(None),
        })
    }

    pub fn readlink(&self, ino: Ino) -> Result<Vec<u8>> {
        self.pool.view(|state| {
            Ok(state
                .store
                .get::<Symlinks>(&ino)?
                .ok_or(Errno::INVAL)?
                .into_vec())
        })
    }
}
