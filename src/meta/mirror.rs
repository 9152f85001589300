//! The `pages` file that every disk carries.
//!
//! Pages are never overwritten while any disk's current state refers to them:
//! a changed page goes to a free place. A crash in a checkpoint therefore leaves
//! each disk with its old state or its new one, whole.

use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use crate::buf::{Buf, PAGE};
use crate::disk::{Batch, Dir, Disk, DiskSet};
use crate::format::page_table::{MAX_PAGES, PageRef, PageTable};
use crate::format::{files, wire};
use crate::ids::{MemberId, Members};

/// Neighbouring pages were written together, and are read together.
const CLUSTER: usize = 64 << 10;
const CACHED_CLUSTERS: NonZeroUsize = NonZeroUsize::new(128).unwrap();
const RUN_PAGES: usize = 1024;

pub struct Mirror {
    disks: Arc<DiskSet>,
    /// The members that hold the published image, data disks first.
    holders: Mutex<Vec<MemberId>>,
    /// Holders on which a page failed its check.
    suspects: Mutex<Members>,
    /// Raw reads. They may be stale, which the checksum shows.
    clusters: Mutex<LruCache<u64, Bytes>>,
    places: Mutex<Places>,
    /// An image that is being copied, whose places stay taken.
    held: Mutex<Option<Arc<PageTable>>>,
}

#[derive(Default)]
struct Places {
    taken: Vec<bool>,
    /// Every place below this index is taken.
    first_free: usize,
}

/// The disks that get a checkpoint's new pages.
#[derive(Clone, Copy)]
pub enum Target<'a> {
    /// Each keeps so much of its reserve.
    Writable {
        keep: u64,
    },
    Only(&'a Arc<Disk>),
}

/// Pages that adjoin in the file, as (offset, bytes).
type Runs = Vec<(u64, Buf)>;

fn page_in(bytes: &Bytes, base: u64, page: PageRef) -> Option<Bytes> {
    let found = bytes.get((page.offset() - base) as usize..)?.get(..PAGE)?;
    (wire::crc(found) == page.crc).then(|| bytes.slice_ref(found))
}

fn runs(pages: &[(PageRef, Bytes)]) -> Runs {
    let run = |run: &[(PageRef, Bytes)]| {
        let mut buf = Buf::new(run.len() * PAGE);
        buf.chunks_mut(PAGE)
            .zip(run)
            .for_each(|(to, (_, from))| to.copy_from_slice(from));
        (run[0].0.offset(), buf)
    };
    pages
        .chunk_by(|a, b| a.0.place + 1 == b.0.place)
        .map(run)
        .collect()
}

fn write_runs(dir: &Dir<'_>, runs: &Runs, keep: u64) -> io::Result<()> {
    runs.iter()
        .try_for_each(|(offset, bytes)| dir.write_keeping(keep, files::PAGES, *offset, bytes))
}

impl Mirror {
    pub fn new(disks: Arc<DiskSet>) -> Mirror {
        let (holders, suspects, places, held) = Default::default();
        Mirror {
            disks,
            holders,
            suspects,
            places,
            held,
            clusters: Mutex::new(LruCache::new(CACHED_CLUSTERS)),
        }
    }

    pub fn set_holders(&self, holders: Vec<MemberId>) {
        *self.holders.lock() = holders;
    }

    pub fn suspects(&self) -> Members {
        *self.suspects.lock()
    }

    pub fn take_suspects(&self) -> Members {
        std::mem::take(&mut self.suspects.lock())
    }

    /// Keeps new pages off the places that `image` uses.
    pub fn protect(&self, image: &PageTable) {
        let taken = &mut self.places.lock().taken;
        for page in image.stored() {
            taken.resize(taken.len().max(page.place as usize), false);
            taken[page.place as usize - 1] = true;
        }
    }

    /// Frees every place that `image`, now published, does not use.
    pub fn protect_only(&self, image: &PageTable) {
        *self.places.lock() = Places::default();
        self.protect(image);
        self.held.lock().iter().for_each(|held| self.protect(held));
    }

    pub fn hold(&self, image: Option<Arc<PageTable>>) {
        *self.held.lock() = image;
    }

    /// Returns a verified page from whichever disk gives one first.
    pub fn read(&self, page: PageRef) -> io::Result<Bytes> {
        let base = page.offset() / CLUSTER as u64 * CLUSTER as u64;
        if let Some(found) = self
            .clusters
            .lock()
            .get(&base)
            .and_then(|bytes| page_in(bytes, base, page))
        {
            return Ok(found);
        }
        let holders = self.holders.lock().clone();
        let mut sources = self.disks.all();
        sources.retain(|disk| disk.is_readable());
        sources.sort_by_cached_key(|disk| {
            let rank = holders.iter().position(|&member| member == disk.member);
            (rank.is_none(), disk.is_slow(), rank)
        });
        let patience = self.disks.patience(Duration::from_millis(150));
        let (mut sources, mut batch) = (sources.into_iter(), Batch::<Arc<Disk>, Bytes>::default());
        let mut overdue = Members::NONE;
        loop {
            let limit = sources.next().map(|disk| {
                let (source, began) = (disk.clone(), Instant::now());
                disk.submit(&mut batch, disk.clone(), move |dir| {
                    dir.read(files::PAGES, base, CLUSTER)
                        .inspect(|_| source.note_read(began.elapsed()))
                });
                began + patience
            });
            let Some((disk, result)) = batch.next_before(limit) else {
                if limit.is_none() {
                    return Err(io::Error::other(
                        "no disk holds a good copy of a metadata page",
                    ));
                }
                overdue = batch.unfinished().map(|disk| disk.member).collect();
                continue;
            };
            let bytes = result.unwrap_or_default();
            if let Some(found) = page_in(&bytes, base, page) {
                let losers = batch
                    .unfinished()
                    .filter(|disk| overdue.contains(disk.member));
                losers.for_each(|disk| disk.set_slow());
                self.clusters.lock().put(base, bytes);
                return Ok(found);
            }
            if holders.contains(&disk.member) && disk.is_readable() {
                self.suspects.lock().insert(disk.member);
            }
        }
    }

    /// Writes `pages` to free places of `target`, without syncing.
    pub fn write(
        &self,
        pages: &[Bytes],
        born: u32,
        target: Target<'_>,
    ) -> io::Result<Vec<PageRef>> {
        let mut places = self.places.lock();
        let mut placed = Vec::with_capacity(pages.len());
        for bytes in pages {
            let free = places.taken[places.first_free..]
                .iter()
                .position(|taken| !taken);
            let index = free.map_or(places.taken.len(), |free| places.first_free + free);
            if index >= MAX_PAGES {
                return Err(io::ErrorKind::FileTooLarge.into());
            }
            let len = places.taken.len().max(index + 1);
            places.taken.resize(len, false);
            (places.taken[index], places.first_free) = (true, index + 1);
            placed.push((
                PageRef {
                    place: index as u32 + 1,
                    crc: wire::crc(bytes),
                    born,
                },
                bytes.clone(),
            ));
        }
        drop(places);
        for chunk in placed.chunks(RUN_PAGES) {
            let runs = runs(chunk);
            let write = |keep| move |_: &Disk, dir: &Dir<'_>| write_runs(dir, &runs, keep);
            match target {
                Target::Writable { keep } => _ = self.disks.write_all(write(keep)),
                Target::Only(disk) => self.disks.write_one(disk, write(0))?,
            }
        }
        Ok(placed.into_iter().map(|(page, _)| page).collect())
    }

    /// Copies `pages` to `disk` from the others, without syncing.
    pub fn copy_to(&self, disk: &Arc<Disk>, mut pages: Vec<PageRef>) -> io::Result<()> {
        pages.sort_unstable();
        for chunk in pages.chunks(RUN_PAGES) {
            let read = chunk.iter().map(|&page| Ok((page, self.read(page)?)));
            let runs = runs(&read.collect::<io::Result<Vec<_>>>()?);
            self.disks
                .write_one(disk, move |_, dir| write_runs(dir, &runs, 0))?;
        }
        Ok(())
    }

    /// Those of `pages` that a disk cannot supply.
    pub fn lacking(dir: &Dir<'_>, mut pages: Vec<PageRef>) -> Vec<PageRef> {
        pages.sort_unstable();
        let nearby = pages.chunk_by(|a, b| a.place / 256 == b.place / 256);
        nearby.flat_map(|pages| Mirror::check(dir, pages)).collect()
    }

    /// Reads `pages`, which lie close together and ascend, from the disk itself.
    /// Returns those that are not there.
    pub fn check(dir: &Dir<'_>, pages: &[PageRef]) -> Vec<PageRef> {
        let (Some(first), Some(last)) = (pages.first(), pages.last()) else {
            return Vec::new();
        };
        let len = (last.offset() - first.offset()) as usize + PAGE;
        let bytes = dir
            .read(files::PAGES, first.offset(), len)
            .unwrap_or_default();
        pages
            .iter()
            .copied()
            .filter(|&page| page_in(&bytes, first.offset(), page).is_none())
            .collect()
    }
}
