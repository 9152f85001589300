//! The `pages` file that every disk carries.
//!
//! Pages are never overwritten while any disk's current state refers to them:
//! a changed page goes to a free place. A crash in a checkpoint therefore leaves
//! each disk with its old state or its new one, whole.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};

use super::fast::{FastCopy, Runs};
use super::membership::Membership;
use super::page_cache::{CLUSTER, PageCache};
use super::tree::{self, Source};
use super::version::{Version, Versions};
use crate::buf::{Buf, PAGE};
use crate::crypto::Key;
use crate::disk::{Batch, Dir, Disk, DiskSet, reserve};
use crate::format::bitmap::Bitmap;
use crate::format::files;
use crate::format::key::RawKey;
use crate::format::node::Node;
use crate::format::page::PageRef;
use crate::ids::{MemberId, Members};
use crate::memory::Budget;

const COPIED_PAGES: usize = 512;
/// A free end of the files that is shorter than this is not worth cutting off.
const SLACK: u64 = 8 * PAGE as u64;

pub struct Mirror {
    disks: Arc<DiskSet>,
    membership: Arc<Membership>,
    key: Option<Key>,
    /// Holders on which a page failed its check, while another disk had it.
    suspects: Mutex<Members>,
    cache: Mutex<PageCache>,
    /// The reads that each member has yet to answer.
    reads: Arc<Mutex<BTreeMap<MemberId, usize>>>,
    versions: Mutex<Versions>,
    /// Of the longest file in the mirror.
    file_len: AtomicU64,
    fast: Mutex<Option<Arc<FastCopy>>>,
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
    Writable {
        /// Each keeps so much of its reserve.
        keep: u64,
        /// The files are to stay as short as they can.
        is_tight: bool,
    },
    /// One disk, whose pages are given up.
    InPlace(&'a Arc<Disk>),
}

pub(super) fn page_in(key: Option<&Key>, bytes: &Bytes, base: u64, page: PageRef) -> Option<Bytes> {
    let found = bytes.get((page.offset() - base) as usize..)?.get(..PAGE)?;
    page.matches(key, found).then(|| bytes.slice_ref(found))
}

fn runs(mut pages: Vec<(PageRef, Bytes)>) -> Runs {
    pages.sort_unstable_by_key(|(page, _)| page.place);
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

impl Source for Mirror {
    fn key(&self) -> Option<&Key> {
        self.key.as_ref()
    }

    fn page(&self, page: PageRef) -> io::Result<Bytes> {
        self.read(page)
    }

    fn node(&self, pages: &[PageRef]) -> io::Result<Arc<Node>> {
        if let Some(node) = self.cache().node(pages) {
            return Ok(node);
        }
        tree::read_node(self, pages).inspect(|node| self.cache().put_node(pages, node.clone()))
    }
}

impl Mirror {
    pub(super) fn new(
        disks: Arc<DiskSet>,
        membership: Arc<Membership>,
        key: Option<Key>,
    ) -> Mirror {
        let (suspects, reads, versions, file_len, fast) = Default::default();
        Mirror {
            disks,
            membership,
            key,
            suspects,
            cache: Mutex::new(PageCache::new(Budget::DEFAULT.metadata_bytes())),
            reads,
            versions,
            file_len,
            fast,
        }
    }

    pub(super) fn disks(&self) -> &DiskSet {
        &self.disks
    }

    pub(super) fn cache(&self) -> MutexGuard<'_, PageCache> {
        self.cache.lock()
    }

    /// The fast disk's copy, while that is at hand.
    pub fn fast(&self) -> Option<Arc<FastCopy>> {
        self.fast.lock().clone()
    }

    pub fn set_fast(&self, copy: Option<Arc<FastCopy>>) {
        let old = std::mem::replace(&mut *self.fast.lock(), copy);
        old.inspect(|it| it.fall_behind());
    }

    /// Waits a moment for the fast disk to get what is queued for it, and to be closed.
    pub fn await_fast(&self) {
        self.fast().and_then(|it| it.ask_in_turn(|_| ()));
    }

    /// Queues `pages` of a fill for the fast disk. `rest` is the key that follows them.
    pub fn fill_fast(
        &self,
        fast: &Arc<FastCopy>,
        mut pages: Vec<PageRef>,
        rest: Option<RawKey>,
    ) -> io::Result<()> {
        if !pages.is_empty() {
            pages.sort_unstable();
            fast.write(Arc::new(self.read_runs(&pages)?));
        }
        fast.advance_fill(rest);
        // Under the lock, or a later version's mark could get ahead of this one.
        let versions = self.versions.lock();
        fast.publish(versions.published(), self.file_len());
        Ok(())
    }

    /// Also empties the cache.
    pub fn limit_cache(&self, bytes: usize) {
        *self.cache() = PageCache::new(bytes);
    }

    /// The memory that cached nodes may take.
    pub fn node_cache_bytes(&self) -> usize {
        self.cache().node_limit_bytes()
    }

    pub fn suspects(&self) -> Members {
        *self.suspects.lock()
    }

    pub fn take_suspects(&self) -> Members {
        std::mem::take(&mut self.suspects.lock())
    }

    /// The pages of the last checkpoint. Their places are not reused while it is held.
    pub fn published(&self) -> Arc<Version> {
        self.versions.lock().published().clone()
    }

    /// Frees the places of every other version that nobody holds.
    pub fn publish(&self, version: Arc<Version>) {
        let mut versions = self.versions.lock();
        self.fast()
            .inspect(|it| it.publish(&version, self.file_len()));
        versions.publish(version);
    }

    /// Keeps new pages off the places of `version`, until the next is published.
    pub fn protect(&self, version: Arc<Version>) {
        self.versions.lock().add_contender(version);
    }

    /// Whether another state keeps places until the next checkpoint.
    pub fn has_contenders(&self) -> bool {
        self.versions.lock().has_contenders()
    }

    /// Whether a view or a copy keeps the places of an earlier checkpoint.
    pub fn is_earlier_held(&self) -> bool {
        self.versions.lock().is_earlier_held()
    }

    pub(super) fn taken(&self) -> Bitmap {
        let versions = self.versions.lock();
        let (published, others) = (versions.published().clone(), versions.others());
        drop(versions);
        let mut taken = published.taken();
        others.iter().for_each(|it| taken.add_all(&it.taken()));
        taken
    }

    pub fn file_len(&self) -> u64 {
        self.file_len.load(SeqCst)
    }

    pub(super) fn note_file_len(&self, len: u64) {
        self.file_len.fetch_max(len, SeqCst);
    }

    /// Cuts off what lies past `len` in one disk's file, and syncs it.
    pub fn shorten(dir: &Dir<'_>, len: u64) -> io::Result<()> {
        if dir.size(files::PAGES)? > len {
            dir.allocate(files::PAGES, len)?;
        }
        dir.sync(files::PAGES)
    }

    /// Gives the free end of the files back. Call it under the commit lock, once all
    /// writable disks have the published version.
    pub fn shrink(&self) {
        let len = u64::from(self.taken().end()) * PAGE as u64;
        if self.file_len() > len + len / 64 + SLACK {
            self.file_len.store(len, SeqCst);
            self.disks.write_all(move |disk, dir| {
                Mirror::shorten(dir, len).inspect(|()| disk.remeasure(dir))
            });
        }
    }

    /// Asks the best of `sources` for a cluster, and takes it off the list. That is a holder
    /// which is neither slow nor busy with other pages, and then the first by slot.
    /// Returns when to ask another.
    fn ask(
        &self,
        sources: &mut Vec<Arc<Disk>>,
        offset: u64,
        patience: Duration,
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
        let (source, began, limit) = (disk.clone(), disk.now(), disk.patience_until(patience));
        disk.submit(batch, disk.clone(), move |dir| {
            let _read = read;
            let bytes = dir.read(files::PAGES, offset, CLUSTER);
            bytes.inspect(|_| source.note_read(source.now() - began))
        });
        Some(limit)
    }

    /// `page`, from its cluster at `base` on the fast disk.
    fn read_fast(&self, base: u64, page: PageRef) -> Option<Bytes> {
        let (fast, published) = (self.fast()?, self.published());
        // A reader's places are not reused, so the published tree has the same page there or none.
        let is_expected = fast.has(&published) && published.nodes().contains(page.place);
        let bytes = fast.read(base, CLUSTER)?;
        let found = page_in(self.key(), &bytes, base, page);
        if found.is_some() {
            self.cache().put_cluster(base, bytes);
        } else if is_expected {
            fast.distrust();
        }
        found
    }

    /// Returns a verified page from the fast disk, or else from whichever member gives one first.
    fn read(&self, page: PageRef) -> io::Result<Bytes> {
        let base = page.offset() / CLUSTER as u64 * CLUSTER as u64;
        let cached = self.cache().cluster(base);
        let cached = cached.and_then(|bytes| page_in(self.key(), &bytes, base, page));
        if let Some(found) = cached.or_else(|| self.read_fast(base, page)) {
            return Ok(found);
        }
        let mut sources = self.disks.among(self.disks.readable());
        let patience = self.disks.patience(Duration::from_millis(150));
        let (mut batch, mut overdue, mut failed) = (Batch::default(), Members::NONE, Members::NONE);
        loop {
            let limit = self.ask(&mut sources, base, patience, &mut batch);
            let Some((disk, result)) = batch.next_before(limit) else {
                if limit.is_none() {
                    return Err(io::Error::other(
                        "no disk at hand holds a good copy of a metadata page; any further disk of the pool may",
                    ));
                }
                overdue = batch.unfinished().map(|disk| disk.member).collect();
                continue;
            };
            let bytes = result.unwrap_or_default();
            if let Some(found) = page_in(self.key(), &bytes, base, page) {
                let losers = batch.unfinished().filter(|it| overdue.contains(it.member));
                losers.for_each(|disk| disk.set_slow());
                self.cache().put_cluster(base, bytes);
                let mut suspects = self.suspects.lock();
                *suspects = *suspects | failed;
                return Ok(found);
            }
            if self.membership.holders().contains(disk.member) && disk.is_readable() {
                failed.insert(disk.member);
            }
        }
    }

    /// Writes `pages` to `target`, without syncing.
    pub(super) fn write(&self, pages: Vec<(PageRef, Bytes)>, target: Target<'_>) -> io::Result<()> {
        let runs = Arc::new(runs(pages));
        let Some((offset, last)) = runs.last() else {
            return Ok(());
        };
        self.note_file_len(offset + last.len() as u64);
        match (self.fast(), target) {
            (Some(fast), Target::Writable { .. }) => fast.write(runs.clone()),
            // The places of the version that a fill holds are not spared.
            (Some(fast), Target::InPlace(_)) => fast.fall_behind(),
            (None, _) => {}
        }
        let write = |keep| move |_: &Disk, dir: &Dir<'_>| write_runs(dir, &runs, keep);
        match target {
            Target::Writable { keep, .. } => match self.disks.write_all(write(keep)) {
                Members::NONE => Err(io::Error::other("no disk takes its pages")),
                _ => Ok(()),
            },
            Target::InPlace(disk) => self.disks.write_one(disk, write(0)),
        }
    }

    fn read_runs(&self, pages: &[PageRef]) -> io::Result<Runs> {
        // A slice would keep its whole cluster in memory.
        let read = |&page| Ok((page, Bytes::copy_from_slice(&self.read(page)?)));
        pages.iter().map(read).collect::<io::Result<_>>().map(runs)
    }

    /// Copies `pages` to `disk` from the others, without syncing.
    pub fn copy_to(&self, disk: &Arc<Disk>, mut pages: Vec<PageRef>) -> io::Result<()> {
        pages.sort_unstable();
        for chunk in pages.chunks(COPIED_PAGES) {
            let runs = self.read_runs(chunk)?;
            self.disks
                .write_one(disk, move |_, dir| write_runs(dir, &runs, 0))?;
        }
        Ok(())
    }
}
