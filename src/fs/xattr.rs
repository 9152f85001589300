//! Extended attributes, ACLs among them.

use rustix::io::Errno;

use super::acl::{self, Acl};
use super::caller::Caller;
use super::{attributes, flags};
use crate::catalog::{NAME_MAX, Transaction, View, xattrs};
use crate::error::{Error, Result};
use crate::format::rows::Inode;
use crate::ids::Ino;

const VALUE_MAX: usize = 64 << 10;
/// Linux cannot list more than this.
const LIST_MAX: usize = 64 << 10;
const TOTAL_MAX: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetXattr {
    Any,
    Create,
    Replace,
}

fn is_acl(name: &[u8]) -> bool {
    name == acl::ACCESS || name == acl::DEFAULT
}

pub(super) fn check_name(name: &[u8]) -> Result<(), Errno> {
    let spaces: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];
    match spaces.iter().find_map(|space| name.strip_prefix(*space)) {
        _ if name.len() > NAME_MAX => Err(Errno::RANGE),
        _ if flags::is_hidden(name) => Err(Errno::OPNOTSUPP),
        Some(b"") => Err(Errno::INVAL),
        None if !is_acl(name) => Err(Errno::OPNOTSUPP),
        _ => Ok(()),
    }
}

pub(super) fn get(view: &View, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
    check_name(name)?;
    Ok(xattrs::get(view, ino, name)?.ok_or(Errno::NODATA)?)
}

pub(super) fn list(view: &View, caller: Caller, ino: Ino) -> Result<Vec<Vec<u8>>> {
    let is_shown = |name: &Vec<u8>| {
        !flags::is_hidden(name) && (!name.starts_with(b"trusted.") || caller.is_root())
    };
    let names = xattrs::all(view, ino)?.into_iter().map(|(name, _)| name);
    Ok(names.filter(is_shown).collect())
}

/// Refuses an attribute that no file can have. Returns the ACL, if it is one.
pub(super) fn check(name: &[u8], value: &[u8]) -> Result<Option<Acl>> {
    check_name(name)?;
    if value.len() > VALUE_MAX {
        return Err(Errno::TOOBIG.into());
    }
    Ok(is_acl(name).then(|| Acl::parse(value)).transpose()?)
}

/// Whether a file has that attribute, and whether with the new value all stay within so many `times` their limits.
pub(super) fn has_room(
    view: &View,
    ino: Ino,
    (name, value): (&[u8], &[u8]),
    times: usize,
) -> Result<(bool, bool)> {
    let (same, others): (Vec<_>, Vec<_>) = xattrs::all(view, ino)?
        .into_iter()
        .partition(|row| row.0 == name);
    let listed = others.iter().map(|it| it.0.len() + 1).sum::<usize>() + name.len() + 1;
    let stored = others.iter().map(|it| it.1.len()).sum::<usize>() + value.len();
    Ok((
        !same.is_empty(),
        listed <= times * LIST_MAX && stored <= times * TOTAL_MAX,
    ))
}

pub(super) fn set(
    txn: &mut Transaction,
    caller: Caller,
    ino: Ino,
    (name, value): (&[u8], &[u8]),
    how: SetXattr,
) -> Result<()> {
    let acl = check(name, value)?;
    match (how, has_room(txn, ino, (name, value), 1)?) {
        (SetXattr::Create, (true, _)) => return Err(Errno::EXIST.into()),
        (SetXattr::Replace, (false, _)) => return Err(Errno::NODATA.into()),
        (_, (_, false)) => return Err(Errno::NOSPC.into()),
        _ => {}
    }
    let access = acl.filter(|_| name == acl::ACCESS);
    match &access {
        Some(access) if access.is_trivial() => xattrs::remove(txn, ino, name),
        _ => xattrs::put(txn, ino, name, value),
    }
    let follow_acl = |inode: &mut Inode| {
        if let Some(access) = access {
            inode.mode = inode.mode & !0o777 | access.permission_bits();
            if inode.mode & libc::S_ISGID != 0 && !caller.speaks_for(inode.gid) {
                inode.mode &= !libc::S_ISGID;
            }
        }
    };
    attributes::edit(txn, ino, follow_acl).map(drop)
}

pub(super) fn remove(txn: &mut Transaction, ino: Ino, name: &[u8]) -> Result<()> {
    match get(txn, ino, name) {
        Err(Error::Posix(Errno::NODATA)) if is_acl(name) => return Ok(()),
        found => drop(found?),
    }
    xattrs::remove(txn, ino, name);
    attributes::edit(txn, ino, |_| ()).map(drop)
}
