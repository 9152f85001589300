//! The flags of `chattr`. The kernel checks who may set them, but leaves it to a
//! FUSE filesystem to enforce them.
//!
//! They are stored as extended attributes that programs cannot see.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use rustix::fs::IFlags;
use rustix::io::Errno;

use super::attributes;
use crate::catalog::{Transaction, View, xattrs};
use crate::error::Result;
use crate::format::arranging::LAYOUT_XATTR;
use crate::format::frames::COMPRESSION_XATTR;
use crate::format::rows::{OWN_XATTRS, ROOT};
use crate::ids::Ino;

/// A file's flags, as four bytes, little-endian.
pub(super) const FLAGS: &[u8] = b"trusted.regenfs.flags";
/// On the root, once any file has had a flag. Other pools are spared the lookups.
const FLAGGED: &[u8] = b"trusted.regenfs.flagged";

/// Either keeps a file's bytes, names and attributes, and a directory's entries.
pub const PROTECTED: IFlags = IFlags::IMMUTABLE.union(IFlags::APPEND);
pub(super) const SUPPORTED: IFlags = PROTECTED.union(IFlags::NODUMP).union(IFlags::NOATIME);

pub(super) fn is_hidden(name: &[u8]) -> bool {
    name.starts_with(OWN_XATTRS)
}

/// Whether an attribute belongs to its file, and not to the pool.
pub fn is_of_the_file(name: &[u8]) -> bool {
    !is_hidden(name) || [FLAGS, LAYOUT_XATTR, COMPRESSION_XATTR].contains(&name)
}

/// What setting a flag takes on each disk.
pub(super) const COST: usize = FLAGS.len() + FLAGGED.len();

pub(super) struct Flags {
    /// Whether any file may have some.
    in_use: AtomicBool,
}

impl Flags {
    pub fn load(view: &View) -> Flags {
        let in_use = !matches!(xattrs::get(view, ROOT, FLAGGED), Ok(None));
        Flags {
            in_use: in_use.into(),
        }
    }

    pub fn of(&self, view: &View, ino: Ino) -> Result<IFlags> {
        if !self.in_use.load(SeqCst) {
            return Ok(IFlags::empty());
        }
        let bits = xattrs::get(view, ino, FLAGS)?.and_then(|it| it.first_chunk().copied());
        Ok(IFlags::from_bits_retain(bits.map_or(0, u32::from_le_bytes)) & SUPPORTED)
    }

    /// Refuses a change to a file that has any of `flags`.
    pub fn forbid(&self, view: &View, ino: Ino, flags: IFlags) -> Result<()> {
        if self.of(view, ino)?.intersects(flags) {
            return Err(Errno::PERM.into());
        }
        Ok(())
    }

    pub fn set(&self, txn: &mut Transaction, ino: Ino, flags: IFlags) -> Result<()> {
        self.store(
            txn,
            ino,
            (!flags.is_empty()).then_some(&flags.bits().to_le_bytes()),
        );
        attributes::edit(txn, ino, |_| ()).map(drop)
    }

    pub fn store(&self, txn: &mut Transaction, ino: Ino, bits: Option<&[u8]>) {
        let Some(bits) = bits else {
            return xattrs::remove(txn, ino, FLAGS);
        };
        self.in_use.store(true, SeqCst);
        xattrs::put(txn, ROOT, FLAGGED, b"");
        xattrs::put(txn, ino, FLAGS, bits);
    }
}

/// The flags that forbid a change, which may be one that only `adds`.
pub(super) fn against(adds: bool) -> IFlags {
    if adds { IFlags::IMMUTABLE } else { PROTECTED }
}
