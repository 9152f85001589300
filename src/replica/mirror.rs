//! The `pages` file that every disk carries.
//!
//! Pages are never overwritten while any disk's current state refers to them:
//! a changed page goes to a free place. A crash in a checkpoint therefore leaves
//! each disk with its old state or its new one, whole.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use super::membership::Membership;
use crate::buf::{Buf, PAGE};
use crate::disk::{Batch, Dir, Disk, DiskSet, reserve};
use crate::format::page_table::{MAX_PAGES, PageRef, PageTable};
use crate::format::{files, wire};
use crate::ids::{MemberId, Members};

/// Neighbouring pages were written together, and are read together.
const CLUSTER: usize = 64 << 10;
const CACHED_CLUSTERS: NonZeroUsize = NonZeroUsize::new(128).unwrap();
const RUN_PAGES: usize = 1024;

pub struct Mirror {
    disks: Arc<DiskSet>,
    membership: Arc<Membership>,
    /// Holders on which a page failed its check.
    suspects: Mutex<Members>,
    /// Raw reads. They may be stale, which the checksum shows.
    clusters: Mutex<LruCache<u64, Bytes>>,
    /// The reads that each member has yet to answer.
    reads: Arc<Mutex<BTreeMap<MemberId, usize>>>,
    places: Mutex<Places>,
}

#[derive(Default)]
struct Places {
    published: Arc<PageTable>,
    /// A table whose pages are being copied.
    held: Option<Arc<PageTable>>,
    taken: Vec<bool>,
    /// Every place below this index is taken.
    first_free: usize,
}

impl Places {
    fn take(&mut self, table: &PageTable) {
        for page in table.stored() {
            let len = self.taken.len().max(page.place as usize);
            self.taken.resize(len, false);
            self.taken[page.place as usize - 1] = true;
        }
    }

    fn take_only(&mut self, table: &PageTable) {
        (self.taken, self.first_free) = (Vec::new(), 0);
        self.take(table);
        self.held.clone().iter().for_each(|held| self.take(held));
    }

    fn take_a_free_one(&mut self) -> io::Result<u32> {
        let free = self.taken[self.first_free..].iter().position(|it| !it);
        let index = free.map_or(self.taken.len(), |free| self.first_free + free);
        if index >= MAX_PAGES {
            return Err(ErrorKind::FileTooLarge.into());
        }
        self.taken.resize(self.taken.len().max(index + 1), false);
        (self.taken[index], self.first_free) = (true, index + 1);
        Ok(index as u32 + 1)
    }
}

/// Counts as a read that a member has yet to answer, until it is dropped.
struct PendingRead(Arc<Mutex<BTreeMap<MemberId, usize>>>, MemberId);

impl Drop for PendingRead {
    fn drop(&mut self) {
        self.0.lock().entry(self.1).and_modify(|reads| *reads -= 1);
    }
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
    runs.iter().try_for_each(|(offset, bytes)| {
        reserve::write_keeping(dir, keep, files::PAGES, *offset, bytes)
    })
}

impl Mirror {
    pub(super) fn new(disks: Arc<DiskSet>, membership: Arc<Membership>) -> Mirror {
        let (suspects, reads, places) = Default::default();
        let clusters = Mutex::new(LruCache::new(CACHED_CLUSTERS));
        Mirror {
            disks,
            membership,
            suspects,
            clusters,
            reads,
            places,
        }
    }

    pub fn suspects(&self) -> Members {
        *self.suspects.lock()
    }

    pub fn take_suspects(&self) -> Members {
        std::mem::take(&mut self.suspects.lock())
    }

    /// The page table of the last checkpoint.
    pub fn published(&self) -> Arc<PageTable> {
        self.places.lock().published.clone()
    }

    /// Frees every place that `table` does not use.
    pub fn publish(&self, table: Arc<PageTable>) {
        let mut places = self.places.lock();
        places.take_only(&table);
        places.published = table;
    }

    /// Keeps new pages off the places that `table` uses, until the next is published.
    pub fn protect(&self, table: &PageTable) {
        self.places.lock().take(table);
    }

    /// Frees even the published places, for a checkpoint that is made in place.
    pub fn protect_only(&self, table: &PageTable) {
        self.places.lock().take_only(table);
    }

    /// Asks the best of `sources` for a cluster, and takes it off the list. That is a holder
    /// which is neither slow nor busy with other pages, and then the first by slot.
    fn ask(
        &self,
        sources: &mut Vec<Arc<Disk>>,
        offset: u64,
        batch: &mut Batch<Arc<Disk>, Bytes>,
    ) -> Option<Instant> {
        let (roster, holders) = (self.membership.roster(), self.membership.holders());
        let mut reads = self.reads.lock();
        let cost = |&index: &usize| {
            let disk = &sources[index];
            let busy = reads.get(&disk.member).copied().unwrap_or(0);
            let slot = roster.get(disk.member).map(|member| member.slot);
            (!holders.contains(disk.member), disk.is_slow(), busy, slot)
        };
        let best = (0..sources.len()).min_by_key(cost)?;
        let disk = sources.swap_remove(best);
        *reads.entry(disk.member).or_default() += 1;
        drop(reads);
        let read = PendingRead(self.reads.clone(), disk.member);
        let (source, began) = (disk.clone(), disk.now());
        disk.submit(batch, disk.clone(), move |dir| {
            let _read = read;
            let bytes = dir.read(files::PAGES, offset, CLUSTER);
            bytes.inspect(|_| source.note_read(source.now() - began))
        });
        Some(began)
    }

    /// Returns a verified page from whichever disk gives one first.
    pub fn read(&self, page: PageRef) -> io::Result<Bytes> {
        let base = page.offset() / CLUSTER as u64 * CLUSTER as u64;
        let cached = self.clusters.lock().get(&base).cloned();
        if let Some(found) = cached.and_then(|bytes| page_in(&bytes, base, page)) {
            return Ok(found);
        }
        let mut sources = self.disks.among(self.disks.readable());
        let patience = self.disks.patience(Duration::from_millis(150));
        let (mut batch, mut overdue) = (Batch::default(), Members::NONE);
        loop {
            let limit = (self.ask(&mut sources, base, &mut batch)).map(|began| began + patience);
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
                let losers = batch.unfinished().filter(|it| overdue.contains(it.member));
                losers.for_each(|disk| disk.set_slow());
                self.clusters.lock().put(base, bytes);
                return Ok(found);
            }
            if self.membership.holders().contains(disk.member) && disk.is_readable() {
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
        let place = |bytes: &Bytes| {
            let (place, crc) = (self.places.lock().take_a_free_one()?, wire::crc(bytes));
            Ok((PageRef { place, crc, born }, bytes.clone()))
        };
        let placed = pages.iter().map(place).collect::<io::Result<Vec<_>>>()?;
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

    /// Gives a blank disk all published pages while checkpoints go on. Returns their table.
    pub(super) fn copy_all_to(&self, disk: &Arc<Disk>) -> io::Result<Arc<PageTable>> {
        let mut places = self.places.lock();
        let table = places.published.clone();
        let other = places.held.replace(table.clone());
        assert!(other.is_none(), "disks join one at a time");
        drop(places);
        let copied = self.copy_to(disk, table.stored().collect());
        self.places.lock().held = None;
        copied?;
        disk.run(|dir| dir.sync(files::PAGES)).map(|()| table)
    }

    /// The pages of `table` that are not durable on `disk`, found by reading them.
    pub fn lacking_on(disk: &Arc<Disk>, table: &PageTable) -> Vec<PageRef> {
        let pages: Vec<_> = table.stored().collect();
        let lacking = disk.run(|dir| dir.sync(files::PAGES).map(|()| Mirror::lacking(dir, pages)));
        lacking.unwrap_or_else(|_| table.stored().collect())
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
