//! Extended attributes, ACLs among them.

use rustix::io::Errno;
use serde_bytes::ByteBuf;

use super::Fs;
use super::acl::{self, Acl};
use super::caller::Caller;
use super::flags::{self, PROTECTED};
use super::names::{NAME_MAX, edit};
use crate::error::Result;
use crate::ids::Ino;
use crate::meta::tables::Xattrs;
use crate::pool::State;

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

type Row = ((Ino, Vec<u8>), ByteBuf);

pub(super) fn xattrs_of(state: &State, ino: Ino) -> Result<Vec<Row>> {
    state
        .store
        .scan::<Xattrs>((ino, Vec::new())..=(ino, vec![0xff; NAME_MAX]), LIST_MAX)
}

fn is_acl(name: &[u8]) -> bool {
    name == acl::ACCESS || name == acl::DEFAULT
}

fn key(ino: Ino, name: &[u8]) -> Result<(Ino, Vec<u8>), Errno> {
    let spaces: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];
    match spaces.iter().find_map(|space| name.strip_prefix(*space)) {
        _ if name.len() > NAME_MAX => Err(Errno::RANGE),
        _ if flags::is_hidden(name) => Err(Errno::OPNOTSUPP),
        Some(b"") => Err(Errno::INVAL),
        None if !is_acl(name) => Err(Errno::OPNOTSUPP),
        _ => Ok((ino, name.to_vec())),
    }
}

impl Fs {
    pub fn get_xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        let key = key(ino, name)?;
        self.pool.view(|state| {
            Ok(state
                .store
                .get::<Xattrs>(&key)?
                .ok_or(Errno::NODATA)?
                .into_vec())
        })
    }

    pub fn list_xattrs(&self, caller: Caller, ino: Ino) -> Result<Vec<Vec<u8>>> {
        let names = self
            .pool
            .view(|state| xattrs_of(state, ino))?
            .into_iter()
            .map(|((_, name), _)| name);
        Ok(names
            .filter(|name| !flags::is_hidden(name))
            .filter(|name| !name.starts_with(b"trusted.") || caller.is_root())
            .collect())
    }

    pub fn set_xattr(
        &self,
        caller: Caller,
        ino: Ino,
        name: &[u8],
        value: &[u8],
        how: SetXattr,
    ) -> Result<()> {
        let key = key(ino, name)?;
        if value.len() > VALUE_MAX {
            return Err(Errno::TOOBIG.into());
        }
        let acl = is_acl(name).then(|| Acl::parse(value)).transpose()?;
        self.change(|state| {
            self.forbid(state, ino, PROTECTED)?;
            state.charge_metadata(name.len() + value.len())?;
            let (same, others): (Vec<_>, Vec<_>) = xattrs_of(state, ino)?
                .into_iter()
                .partition(|row| row.0 == key);
            let listed = others
                .iter()
                .map(|((_, name), _)| name.len() + 1)
                .sum::<usize>()
                + name.len()
                + 1;
            let stored = others.iter().map(|(_, value)| value.len()).sum::<usize>() + value.len();
            match how {
                SetXattr::Create if !same.is_empty() => return Err(Errno::EXIST.into()),
                SetXattr::Replace if same.is_empty() => return Err(Errno::NODATA.into()),
                _ if listed > LIST_MAX || stored > TOTAL_MAX => return Err(Errno::NOSPC.into()),
                _ => {}
            }
            let access = acl.filter(|_| name == acl::ACCESS);
            match &access {
                Some(access) if access.is_trivial() => state.store.remove::<Xattrs>(&key),
                _ => state.store.put::<Xattrs>(&key, &value.to_vec().into()),
            }
            edit(state, ino, |inode| {
                if let Some(access) = access {
                    inode.mode = inode.mode & !0o777 | access.permission_bits();
                    if inode.mode & libc::S_ISGID != 0 && !caller.speaks_for(inode.gid) {
                        inode.mode &= !libc::S_ISGID;
                    }
                }
            })
            .map(drop)
        })
    }

    pub fn remove_xattr(&self, ino: Ino, name: &[u8]) -> Result<()> {
        let key = key(ino, name)?;
        self.change(|state| {
            self.forbid(state, ino, PROTECTED)?;
            if state.store.get::<Xattrs>(&key)?.is_none() {
                return if is_acl(name) {
                    Ok(())
                } else {
                    Err(Errno::NODATA.into())
                };
            }
            state.store.remove::<Xattrs>(&key);
            edit(state, ino, |_| ()).map(drop)
        })
    }
}
