//! Listing directories.

use rustix::io::Errno;

use super::browse;
use super::namespace::{self, PARENT_COOKIE, SELF_COOKIE};
use super::stat::Attr;
use crate::catalog::names;
use crate::data::FileMap;
use crate::error::{Error, Result};
use crate::format::rows::Entry;
use crate::ids::Ino;

pub(super) const BATCH: usize = 32;

/// The entries that follow cookie `after`, each with its own. Fewer than [`BATCH`] are the last.
pub(super) fn batch(map: &FileMap<'_>, dir: Ino, after: u64) -> Result<Vec<(u64, Vec<u8>, Attr)>> {
    let (inode, place) = namespace::directory(map.view(), dir)?;
    // Only the number and type of these two are used, and a removed directory's parent may be gone.
    let dots = [(SELF_COOKIE, ".", dir), (PARENT_COOKIE, "..", place.parent)];
    let dots = dots.into_iter().filter(|(cookie, ..)| *cookie > after);
    let mut entries =
        Vec::from_iter(dots.map(|(cookie, name, ino)| (cookie, name.into(), Attr { ino, inode })));
    let Some(first) = after.max(PARENT_COOKIE).checked_add(1) else {
        return Ok(entries);
    };
    let found = browse::list(map.view(), dir, first, BATCH)?;
    for (cookie, Entry { ino, name }) in
        found.map_or_else(|| names::list(map.view(), dir, first, BATCH), Ok)?
    {
        let inode = match browse::inode(map.view(), ino) {
            Err(Error::Posix(Errno::STALE)) => None,
            inode => Some(inode?).filter(|_| namespace::is_valid_name(&name)),
        };
        let broken = || Error::Corrupt(format!("directory {dir} has a broken entry"));
        entries.push((cookie, name, Attr::of(map, ino, inode.ok_or_else(broken)?)));
    }
    Ok(entries)
}
