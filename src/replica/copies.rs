//! One disk's copy of the pages: reading it, finding what it lacks, and filling that in.

use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::mirror::{self, Mirror};
use super::tree::{self, Lookup, Source};
use super::version::Version;
use crate::buf::PAGE;
use crate::crypto::Key;
use crate::disk::{Dir, Disk};
use crate::format::files;
use crate::format::page::PageRef;
use crate::format::superblock::Index;

/// Pages within so many places are checked with one read.
pub const WINDOW: u32 = 256;

/// The pages of one disk, whose state may not be the pool's.
pub struct OnDisk<'a>(pub &'a Mirror, pub &'a Arc<Disk>);

impl Source for OnDisk<'_> {
    fn key(&self) -> Option<&Key> {
        self.0.key()
    }

    fn page(&self, page: PageRef) -> io::Result<Bytes> {
        self.1.run(reading(self, page))
    }
}

/// The job that reads a page from a disk, with the key of `source`.
pub(super) fn reading(
    source: &dyn Source,
    page: PageRef,
) -> impl FnOnce(&Dir<'_>) -> io::Result<Bytes> + use<> {
    let key = source.key().cloned();
    move |dir| {
        let bytes = dir.read(files::PAGES, page.offset(), PAGE)?;
        mirror::page_in(key.as_ref(), &bytes, page.offset(), page)
            .ok_or_else(|| io::Error::other("a metadata page is damaged"))
    }
}

/// The job that finds those of `pages` which a disk cannot supply.
pub fn lacking(
    source: &dyn Source,
    mut pages: Vec<PageRef>,
) -> impl FnOnce(&Dir<'_>) -> Vec<PageRef> + use<> {
    let key = source.key().cloned();
    move |dir| {
        pages.sort_unstable();
        let mut lacking = Vec::new();
        for pages in pages.chunk_by(|a, b| a.place / WINDOW == b.place / WINDOW) {
            let (first, last) = (pages[0].offset(), pages[pages.len() - 1].offset());
            let bytes = dir.read(files::PAGES, first, (last - first) as usize + PAGE);
            let bytes = bytes.unwrap_or_default();
            let is_lacking =
                |page: &&PageRef| mirror::page_in(key.as_ref(), &bytes, first, **page).is_none();
            lacking.extend(pages.iter().filter(is_lacking));
        }
        lacking
    }
}

/// Those of `pages` that are not durable on `disk`, found by reading them. They come sorted.
pub(super) fn lacking_on(
    mirror: &Mirror,
    disk: &Arc<Disk>,
    mut pages: Vec<PageRef>,
) -> Vec<PageRef> {
    pages.sort_unstable();
    let lacking = lacking(mirror, pages.clone());
    let found = disk.run(|dir| dir.sync(files::PAGES).map(|()| lacking(dir)));
    found.unwrap_or(pages)
}

/// Hands `take` the pages of `version` that are not durable on `disk`.
fn each_lacking(
    mirror: &Mirror,
    disk: &Arc<Disk>,
    version: &Version,
    mut take: impl FnMut(Vec<PageRef>) -> io::Result<()>,
) -> io::Result<()> {
    let none = Lookup::new(mirror, &Index::default());
    tree::missing_pages(mirror, version.index(), none, |pages| {
        take(lacking_on(mirror, disk, pages))
    })
}

pub fn is_whole(mirror: &Mirror, disk: &Arc<Disk>, version: &Version) -> bool {
    let none = |pages: Vec<_>| {
        pages
            .is_empty()
            .then_some(())
            .ok_or(io::ErrorKind::NotFound.into())
    };
    each_lacking(mirror, disk, version, none).is_ok()
}

/// Gives `disk` the pages of `version` that it lacks, without syncing.
pub fn complete(mirror: &Mirror, disk: &Arc<Disk>, version: &Version) -> io::Result<()> {
    each_lacking(mirror, disk, version, |pages| mirror.copy_to(disk, pages))
}

/// Makes durable on `heir` all pages of `version` that `doomed` may have. Unlike [`complete`],
/// it passes over those that are damaged on every disk.
pub fn inherit(
    mirror: &Mirror,
    heir: &Arc<Disk>,
    doomed: &Arc<Disk>,
    version: &Version,
) -> io::Result<()> {
    each_lacking(mirror, heir, version, |pages| {
        let (readable, lost): (Vec<_>, _) = pages
            .into_iter()
            .partition(|&page| mirror.page(page).is_ok());
        for page in lost {
            // A read that fails says nothing about the page.
            let bytes = doomed.run(move |dir| dir.read(files::PAGES, page.offset(), PAGE))?;
            if page.matches(mirror.key(), &bytes) {
                return Err(io::Error::other("a metadata page reads only now and then"));
            }
        }
        mirror.copy_to(heir, readable)
    })?;
    heir.run(|dir| dir.sync(files::PAGES))
}

/// Makes `version` durable on a disk that has the pages of `theirs`. Without that, its pages
/// are read to find out.
pub(super) fn update(
    mirror: &Mirror,
    disk: &Arc<Disk>,
    theirs: Option<&Index>,
    version: &Version,
) -> io::Result<()> {
    let len = version.file_len();
    mirror.disks().write_one(disk, move |_, dir| {
        // Checkpoints count on the holes as room.
        if len > dir.size(files::PAGES)? && dir.space()?.free_bytes > 2 * len {
            dir.allocate(files::PAGES, len)?;
        }
        Ok(())
    })?;
    match theirs {
        Some(theirs) => tree::missing_pages(
            mirror,
            version.index(),
            Lookup::new(&OnDisk(mirror, disk), theirs),
            |pages| mirror.copy_to(disk, pages),
        )?,
        None => complete(mirror, disk, version)?,
    }
    disk.run(|dir| dir.sync(files::PAGES))
}
