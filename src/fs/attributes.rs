//! `stat`, `chmod`, `chown`, `truncate` and `utimensat`.

use rustix::io::Errno;

use super::acl::{self, Acl};
use super::caller::Caller;
use super::{Attr, Fs, attr, flags};
use crate::error::Result;
use crate::format::rows::{Inode, Time};
use crate::ids::Ino;
use crate::meta::tables::{Inodes, Xattrs};
use crate::pool::State;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Changes {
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

impl Changes {
    fn keeps_all_but_times(&self) -> bool {
        (self.mode, self.uid, self.gid, self.size) == (None, None, None, None)
    }

    /// Whether it names no attribute.
    pub fn is_empty(&self) -> bool {
        self.keeps_all_but_times() && (self.atime, self.mtime) == (None, None)
    }

    fn suits_appending(&self) -> bool {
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

fn apply(
    state: &mut State,
    ino: Ino,
    inode: &mut Inode,
    changes: Changes,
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
        let key = (ino, acl::ACCESS.to_vec());
        if let Some(bytes) = state.store.get::<Xattrs>(&key)? {
            let mut acl = Acl::parse(&bytes)?;
            acl.set_permission_bits(mode);
            state.store.put::<Xattrs>(&key, &acl.to_bytes().into());
        }
    }
    inode.uid = changes.uid.unwrap_or(inode.uid);
    inode.gid = changes.gid.unwrap_or(inode.gid);
    inode.atime = changes.atime.unwrap_or(inode.atime);
    inode.mtime = changes.mtime.unwrap_or(inode.mtime);
    Ok(())
}

impl Fs {
    pub fn getattr(&self, ino: Ino) -> Result<Attr> {
        self.pool
            .view(|state| Ok(attr(state, ino, state.inode(ino)?)))
    }

    pub fn setattr(&self, caller: Caller, ino: Ino, changes: Changes) -> Result<Attr> {
        if changes.is_empty() {
            self.check_drop(caller, ino)?;
        }
        let edit = |state: &mut State, inode: &mut Inode| {
            self.forbid(state, ino, flags::against(changes.suits_appending()))?;
            apply(state, ino, inode, changes, caller)
        };
        if changes.size.is_some() {
            self.changing(|pool| pool.resize(ino, edit))?;
            return self.getattr(ino);
        }
        self.change(|state| {
            let mut inode = state.inode(ino)?;
            edit(state, &mut inode)?;
            state.store.put::<Inodes>(&ino, &inode);
            Ok(attr(state, ino, inode))
        })
    }

    /// The kernel checks every other change, but not one that only clears setuid and setgid.
    fn check_drop(&self, caller: Caller, ino: Ino) -> Result<()> {
        let inode = self.pool.view(|state| state.inode(ino))?;
        let mut after = inode;
        drop_privileges(&mut after, caller);
        if after != inode && !caller.may_drop_privileges(&inode) {
            return Err(Errno::PERM.into());
        }
        Ok(())
    }
}
