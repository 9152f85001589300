//! Looking up, making and removing names.

use rustix::io::Errno;

use super::acl::{self, Acl};
use super::{attributes, browse};

use super::caller::Caller;
use super::stat::Attr;
use crate::catalog::{
    FileLayout, Inherited, NAME_MAX, Transaction, View, arranging, inodes, names, xattrs,
};
use crate::error::Result;
use crate::format::label;
use crate::format::rows::{Directory, Home, Inode, Link, Time};
use crate::ids::Ino;

pub(super) const LINK_MAX: u32 = 65_000;
pub(super) const TARGET_MAX: usize = 4095;
/// Roughly what the rows of a new name take on each disk.
pub(super) const NAME_COST: usize = 1024;
/// Those of `.` and `..`. Entries have greater ones.
pub(super) const SELF_COOKIE: u64 = 1;
pub(super) const PARENT_COOKIE: u64 = 2;

/// A directory, and a name in it.
pub type Place<'a> = (Ino, &'a [u8]);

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

pub fn is_valid_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..")
        && name.len() <= NAME_MAX
        && !name.contains(&b'/')
        && !name.contains(&0)
}

pub(super) fn directory(view: &View, ino: Ino) -> Result<(Inode, Directory)> {
    let inode = browse::inode(view, ino)?;
    Ok((inode, inode.directory.ok_or(Errno::NOTDIR)?))
}

pub(super) fn find(view: &View, (dir, name): Place<'_>) -> Result<Option<Link>> {
    if name.len() > NAME_MAX {
        return Err(Errno::NAMETOOLONG.into());
    } else if !is_valid_name(name) {
        return Err(Errno::INVAL.into());
    }
    names::find(view, dir, name)
}

/// `.` works on any file, which is how a stored handle is reopened.
pub(super) fn resolve(view: &View, (dir, name): Place<'_>) -> Result<Option<Ino>> {
    Ok(match name {
        b"." => Some(dir),
        b".." => Some(directory(view, dir)?.1.parent),
        name => find(view, (dir, name))?.map(|link| link.ino),
    })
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
fn is_own_directory(view: &View, name: &[u8]) -> bool {
    let member = str::from_utf8(name).ok().and_then(label::parse_root_name);
    member.is_some_and(|(pool, _)| pool == view.geometry().pool())
}

/// Adds an entry, under a fresh cookie unless one is given. It changes no time and no count of links.
pub(super) fn enter(
    txn: &mut Transaction,
    (dir, name): Place<'_>,
    parent: &mut Inode,
    ino: Ino,
    cookie: Option<u64>,
) -> Result<Home> {
    let place = parent.directory.as_mut().ok_or(Errno::NOTDIR)?;
    if parent.nlink == 0 {
        return Err(Errno::NOENT.into());
    } else if find(txn, (dir, name))?.is_some() {
        return Err(Errno::EXIST.into());
    } else if is_own_directory(txn, name) {
        return Err(Errno::PERM.into());
    }
    let cookie = cookie.unwrap_or_else(|| {
        place.last_cookie = place.last_cookie.max(PARENT_COOKIE).saturating_add(1);
        place.last_cookie
    });
    names::insert(txn, dir, name, Link { ino, cookie });
    Ok(Home { dir, cookie })
}

/// Gives `child` an entry, at the time of its last change. The caller stores it.
pub(super) fn attach(
    txn: &mut Transaction,
    place: Place<'_>,
    (ino, child): (Ino, &mut Inode),
    cookie: Option<u64>,
) -> Result<()> {
    arranging::note_entry(txn, place.0, (ino, child))?;
    // A further name does not take a file out of a directory that keeps it whole.
    let kept_home = match child.directory.is_none()
        && child.nlink > 1
        && FileLayout::of(txn, ino)? == FileLayout::Whole
        && FileLayout::of(txn, place.0)? != FileLayout::Whole
    {
        true => child.home,
        false => None,
    };
    let add = |txn: &mut Transaction, parent: &mut Inode| {
        child.home = kept_home.or(Some(enter(txn, place, parent, ino, cookie)?));
        parent.ctime = child.ctime;
        count_entry(parent, child, 1);
        Ok(())
    };
    inodes::edit(txn, place.0, add).map(drop)
}

pub(super) fn detach(txn: &mut Transaction, (dir, name): Place<'_>, link: Link) -> Result<()> {
    let child = inodes::get(txn, link.ino)?;
    names::remove(txn, dir, name, link);
    attributes::edit(txn, dir, |parent| count_entry(parent, &child, -1)).map(drop)
}

/// Removes an entry, which must be a directory if and only if `is_directory`.
/// Returns the file if that was its last name.
pub(super) fn remove(
    txn: &mut Transaction,
    place: Place<'_>,
    link: Link,
    is_directory: bool,
) -> Result<Option<Ino>> {
    match (
        inodes::get(txn, link.ino)?.directory.is_some(),
        is_directory,
    ) {
        (true, false) => return Err(Errno::ISDIR.into()),
        (false, true) => return Err(Errno::NOTDIR.into()),
        (true, true) if !names::list(txn, link.ino, 0, 1)?.is_empty() => {
            return Err(Errno::NOTEMPTY.into());
        }
        _ => {}
    }
    detach(txn, place, link)?;
    let child = attributes::edit(txn, link.ino, |child| {
        child.nlink = if is_directory {
            0
        } else {
            child.nlink.saturating_sub(1)
        }
    })?;
    Ok((child.nlink == 0).then_some(link.ino))
}

pub(super) fn link(txn: &mut Transaction, ino: Ino, place: Place<'_>) -> Result<()> {
    let old = inodes::get(txn, ino)?;
    if old.directory.is_some() {
        return Err(Errno::PERM.into());
    } else if old.nlink >= LINK_MAX {
        return Err(Errno::MLINK.into());
    }
    let add = |txn: &mut Transaction, inode: &mut Inode| {
        (inode.nlink, inode.ctime) = (inode.nlink + 1, Time::now());
        attach(txn, place, (ino, inode), None)
    };
    inodes::edit(txn, ino, add).map(drop)
}

/// Gives a new file its permissions: by the directory's default ACL if there is one, else by the umask.
fn inherit(txn: &mut Transaction, dir: Ino, ino: Ino, inode: &mut Inode, umask: u32) -> Result<()> {
    let Some(default) = xattrs::get(txn, dir, acl::DEFAULT)? else {
        inode.mode &= !(umask & 0o777);
        return Ok(());
    };
    let mut access = Acl::parse(&default)?;
    inode.mode &= access.permission_bits() | !0o777;
    access.set_permission_bits(inode.mode);
    if !access.is_trivial() {
        xattrs::put(txn, ino, acl::ACCESS, &access.to_bytes());
    }
    if inode.directory.is_some() {
        xattrs::put(txn, ino, acl::DEFAULT, &default);
    }
    Ok(())
}

/// Makes a file of any type. Without a name it is a temporary one.
pub(super) fn make(
    txn: &mut Transaction,
    caller: Caller,
    dir: Ino,
    name: Option<&[u8]>,
    node: Node<'_>,
) -> Result<Attr> {
    let (parent, now) = (directory(txn, dir)?.0, Time::now());
    let ino = inodes::allocate(txn)?;
    let inherits_group = parent.mode & libc::S_ISGID != 0;
    let mut inode = Inode {
        mode: node.mode & (libc::S_IFMT | 0o7777),
        uid: caller.uid,
        gid: if inherits_group {
            parent.gid
        } else {
            caller.gid
        },
        nlink: name.is_some().into(),
        epoch: txn.geometry().epoch().counter,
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
            inodes::set_target(txn, ino, node.target);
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
        inherit(txn, dir, ino, &mut inode, node.umask)?;
    }
    name.map_or(Ok(()), |name| {
        attach(txn, (dir, name), (ino, &mut inode), None)
    })?;
    inodes::insert(txn, ino, &inode);
    Ok(Attr { ino, inode })
}
