//! The flags of `chattr`. The kernel checks who may set them, but leaves it to a
//! FUSE filesystem to enforce them.
//!
//! They are stored as extended attributes that programs cannot see.

use std::sync::atomic::Ordering::SeqCst;

use rustix::fs::IFlags;
use rustix::io::Errno;

use super::Fs;
use super::names::edit;
use crate::error::Result;
use crate::format::rows::{OWN_XATTRS, ROOT};
use crate::ids::Ino;
use crate::meta::tables::Xattrs;
use crate::pool::State;

/// A file's flags, as four bytes, little-endian.
const FLAGS: &[u8] = b"trusted.regenfs.flags";
/// On the root, once any file has had a flag. Other pools are spared the lookups.
const FLAGGED: &[u8] = b"trusted.regenfs.flagged";

/// Either keeps a file's bytes, names and attributes, and a directory's entries.
pub const PROTECTED: IFlags = IFlags::IMMUTABLE.union(IFlags::APPEND);
const SUPPORTED: IFlags = PROTECTED.union(IFlags::NODUMP).union(IFlags::NOATIME);

pub(super) fn is_hidden(name: &[u8]) -> bool {
    name.starts_with(OWN_XATTRS)
}

pub(super) fn may_be_in_use(state: &State) -> bool {
    !matches!(state.store.get::<Xattrs>(&(ROOT, FLAGGED.into())), Ok(None))
}

impl Fs {
    fn flags_of(&self, state: &State, ino: Ino) -> Result<IFlags> {
        if !self.flagged.load(SeqCst) {
            return Ok(IFlags::empty());
        }
        let value = state.store.get::<Xattrs>(&(ino, FLAGS.into()))?;
        let bits = value.and_then(|value| value.first_chunk().copied());
        Ok(IFlags::from_bits_retain(bits.map_or(0, u32::from_le_bytes)) & SUPPORTED)
    }

    /// Refuses a change to a file that has any of `flags`.
    pub(super) fn forbid(&self, state: &State, ino: Ino, flags: IFlags) -> Result<()> {
        if self.flags_of(state, ino)?.intersects(flags) {
            return Err(Errno::PERM.into());
        }
        Ok(())
    }

    pub fn flags(&self, ino: Ino) -> Result<IFlags> {
        self.pool.view(|state| self.flags_of(state, ino))
    }

    pub fn set_flags(&self, ino: Ino, flags: IFlags) -> Result<()> {
        if !SUPPORTED.contains(flags) {
            return Err(Errno::OPNOTSUPP.into());
        }
        self.change(|state| {
            let key = (ino, FLAGS.to_vec());
            // Clearing a flag must work on a full pool, so that the file can be deleted.
            if !self.flags_of(state, ino)?.contains(flags) {
                state.charge_metadata(FLAGS.len() + FLAGGED.len())?;
                let marker = (ROOT, FLAGGED.to_vec());
                state.store.put::<Xattrs>(&marker, &Vec::new().into());
                self.flagged.store(true, SeqCst);
            }
            if flags.is_empty() {
                state.store.remove::<Xattrs>(&key);
            } else {
                let value = flags.bits().to_le_bytes().to_vec();
                state.store.put::<Xattrs>(&key, &value.into());
            }
            edit(state, ino, |_| ()).map(drop)
        })
    }
}

/// The flags that forbid a change, which may be one that only `adds`.
pub(super) fn against(adds: bool) -> IFlags {
    if adds { IFlags::IMMUTABLE } else { PROTECTED }
}
