//! One disk's copy of the pages: reading it, finding what it lacks, and filling that in.

use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::mirror::{self, Mirror};
use super::tree::{self, Source};
use super::version::Version;
use crate::buf::PAGE;
use crate::disk::{Dir, Disk};
use crate::format::files;
use crate::format::page::PageRef;

/// Pages within so many places are checked with one read.
pub const WINDOW: u32 = 256;

/// The pages of one disk, whose state may not be the pool's.
pub struct OnDisk<'a>(pub &'a Arc<Disk>);

impl Source for OnDisk<'_> {
    fn page(&self, page: PageRef) -> io::Result<Bytes> {
        self.0.run(move |dir| read(dir, page))
    }
}

pub(super) fn read(dir: &Dir<'_>, page: PageRef) -> io::Result<Bytes> {
    let bytes = dir.read(files::PAGES, page.offset(), PAGE)?;
    mirror::page_in(&bytes, page.offset(), page)
        .ok_or_else(|| io::Error::other("a metadata page is damaged"))
}

/// Those of `pages` that a disk cannot supply.
pub fn lacking(dir: &Dir<'_>, mut pages: Vec<PageRef>) -> Vec<PageRef> {
    pages.sort_unstable();
    let mut lacking = Vec::new();
    for pages in pages.chunk_by(|a, b| a.place / WINDOW == b.place / WINDOW) {
        let (first, last) = (pages[0].offset(), pages[pages.len() - 1].offset());
        let bytes = dir.read(files::PAGES, first, (last - first) as usize + PAGE);
        let bytes = bytes.unwrap_or_default();
        lacking.extend(
            pages
                .iter()
                .filter(|&&page| mirror::page_in(&bytes, first, page).is_none()),
        );
    }
    lacking
}

/// Hands `take` the pages of `version` that are not durable on `disk`, found by reading them.
pub(super) fn lacking_on(
    mirror: &Mirror,
    disk: &Arc<Disk>,
    version: &Version,
    mut take: impl FnMut(tree::Lot) -> io::Result<()>,
) -> io::Result<()> {
    let is_synced = disk.run(|dir| dir.sync(files::PAGES)).is_ok();
    tree::all(mirror, version.index(), |mut lot| {
        let pages = tree::pages_of(&lot);
        if is_synced && let Ok(bad) = disk.run(|dir| Ok(lacking(dir, pages))) {
            lot.retain(|(_, page)| bad.binary_search(page).is_ok());
        }
        if lot.is_empty() { Ok(()) } else { take(lot) }
    })
}

pub fn is_whole(mirror: &Mirror, disk: &Arc<Disk>, version: &Version) -> bool {
    lacking_on(mirror, disk, version, |_| {
        Err(io::ErrorKind::NotFound.into())
    })
    .is_ok()
}

/// Gives `disk` the pages of `version` that it lacks, without syncing.
pub fn complete(mirror: &Mirror, disk: &Arc<Disk>, version: &Version) -> io::Result<()> {
    lacking_on(mirror, disk, version, |lot| {
        mirror.copy_to(disk, tree::pages_of(&lot))
    })
}

/// Gives a blank disk all pages of `version`, and syncs them.
pub(super) fn fill(mirror: &Mirror, disk: &Arc<Disk>, version: &Version) -> io::Result<()> {
    let len = version.file_len();
    mirror.disks().write_one(disk, move |_, dir| {
        // Checkpoints count on the holes as room.
        if len > PAGE as u64 && dir.space()?.free_bytes > 2 * len {
            dir.allocate(files::PAGES, len)?;
        }
        Ok(())
    })?;
    tree::all(mirror, version.index(), |lot| {
        mirror.copy_to(disk, tree::pages_of(&lot))
    })?;
    disk.run(|dir| dir.sync(files::PAGES))
}
