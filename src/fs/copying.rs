//! `copy_file_range`, which shares the bytes.

use rustix::io::Errno;

use super::trimming::MAX_FILE_SIZE;
use super::{attributes, browse};
use crate::catalog::{Transaction, clones, inodes};
use crate::error::Result;
use crate::ids::Ino;

/// A file, and an offset in it.
pub type Spot = (Ino, u64);

/// Copies up to `len` bytes, as far as about `limit` rows go. Returns how many, which is 0 only at the
/// end of the source. Both files have extents for all their bytes, and the target none past its size.
pub(super) fn copy(
    txn: &mut Transaction,
    (source, from): Spot,
    (target, to): Spot,
    len: u64,
    limit: usize,
) -> Result<u64> {
    let original = browse::inode(txn, source)?;
    attributes::require_regular(&original)?;
    let len = len.min(original.size.saturating_sub(from));
    if len == 0 {
        return Ok(0);
    } else if to.saturating_add(len) > MAX_FILE_SIZE {
        return Err(Errno::FBIG.into());
    } else if source == target && from.abs_diff(to) < len {
        return Err(Errno::INVAL.into());
    }
    let mut copied = 0;
    inodes::edit(txn, target, |txn, inode| {
        attributes::modify(inode)?;
        let cloned = clones::share(txn, (source, from..from + len), (target, to), limit)?;
        inode.allocated = inode
            .allocated
            .saturating_sub(cloned.removed)
            .saturating_add(cloned.added);
        (inode.size, copied) = (inode.size.max(to + cloned.len), cloned.len);
        Ok(())
    })?;
    Ok(copied)
}
