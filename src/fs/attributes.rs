//! `stat`, `chmod`, `chown`, `truncate` and `utimensat`.

use rustix::io::Errno;

use super::acl::{self, Acl};
use super::caller::Caller;
use crate::catalog::{Transaction, inodes, xattrs};
use crate::error::Result;
use crate::format::rows::{Inode, Time};
use crate::ids::Ino;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct AttrChanges {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<Time>,
    pub mtime: Option<Time>,
    /// Clear setuid and setgid, as a change by the unprivileged does.
    pub drop_privileges: bool,
    /// Both times are the present, as `touch` sets them.
    pub touch: bool,
}

impl AttrChanges {
    fn keeps_all_but_times(&self) -> bool {
        (self.mode, self.uid, self.gid, self.size) == (None, None, None, None)
    }

    /// Whether it names no attribute.
    pub fn is_empty(&self) -> bool {
        self.keeps_all_but_times() && (self.atime, self.mtime) == (None, None)
    }

    pub(super) fn suits_appending(&self) -> bool {
        self.is_empty() || (self.touch && self.keeps_all_but_times())
    }
}

pub(super) fn drop_privileges(inode: &mut Inode, caller: Caller) {
    if inode.directory.is_none() {
        inode.mode &= !libc::S_ISUID;
        if inode.mode & libc::S_ISGID != 0
            && (inode.mode & libc::S_IXGRP != 0 || !caller.speaks_for(inode.gid))
        {
            inode.mode &= !libc::S_ISGID;
        }
    }
}

pub(super) fn require_regular(inode: &Inode) -> Result<(), Errno> {
    match inode.kind() {
        libc::S_IFREG => Ok(()),
        libc::S_IFDIR => Err(Errno::ISDIR),
        _ => Err(Errno::INVAL),
    }
}

pub(super) fn apply(
    txn: &mut Transaction,
    ino: Ino,
    inode: &mut Inode,
    changes: AttrChanges,
    caller: Caller,
) -> Result<()> {
    inode.ctime = Time::now();
    if changes.drop_privileges {
        drop_privileges(inode, caller);
    }
    if let Some(size) = changes.size {
        require_regular(inode)?;
        (inode.size, inode.mtime) = (size, inode.ctime);
    }
    if let Some(mode) = changes.mode {
        inode.mode = inode.kind() | mode & 0o7777;
        if let Some(bytes) = xattrs::get(txn, ino, acl::ACCESS)? {
            let mut acl = Acl::parse(&bytes)?;
            acl.set_permission_bits(mode);
            xattrs::put(txn, ino, acl::ACCESS, &acl.to_bytes());
        }
    }
    inode.uid = changes.uid.unwrap_or(inode.uid);
    inode.gid = changes.gid.unwrap_or(inode.gid);
    inode.atime = changes.atime.unwrap_or(inode.atime);
    inode.mtime = changes.mtime.unwrap_or(inode.mtime);
    Ok(())
}

/// Notes a change to the bytes of a file.
pub(super) fn modify(inode: &mut Inode) -> Result<()> {
    require_regular(inode)?;
    inode.mtime = Time::now();
    inode.ctime = inode.mtime;
    Ok(())
}

/// Changes an inode, and with it the time of its last change.
pub(super) fn edit(
    txn: &mut Transaction,
    ino: Ino,
    change: impl FnOnce(&mut Inode),
) -> Result<Inode> {
    inodes::edit(txn, ino, |_, inode| {
        inode.ctime = Time::now();
        change(inode);
        Ok(())
    })
}

/// The kernel checks every other change, but not one that only clears setuid and setgid.
pub(super) fn check_drop(caller: Caller, inode: Inode) -> Result<()> {
    let mut after = inode;
    drop_privileges(&mut after, caller);
    if after != inode && !caller.may_drop_privileges(&inode) {
        return Err(Errno::PERM.into());
    }
    Ok(())
}
