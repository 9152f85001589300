//! Getting verified bytes of a stripe, from wherever they can be had.
//!
//! A fetch asks for the same byte range of some sub-blocks. It reads them where
//! they lie, or reconstructs them by the cheapest plan. A block that fails or
//! keeps it waiting starts another plan, and the first complete plan wins.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;

use super::layout::Stripe;
use super::read::{BlockReader, read_unchecked};
use crate::buf::{Buf, PAGE};
use crate::code::Plan;
use crate::disk::{self, Batch, Dir, Disk, DiskSet, Priority, SPIN_UP};
use crate::error::{Error, Result};
use crate::format::block;
use crate::ids::{MemberId, Members, StripeId};

const SUSPECT_LIMIT: usize = 1 << 16;
/// A disk whose reads keep taking this long is avoided, even by jobs that would wait for it.
const SLUGGISH: Duration = Duration::from_secs(1);
const SHARED_BUFFER: usize = 1 << 20;

/// The same range of several sub-blocks, by sub-block number.
pub type Pieces = BTreeMap<usize, Bytes>;

pub struct Fetcher {
    disks: Arc<DiskSet>,
    blocks: Arc<BlockReader>,
    /// Blocks that failed a read and await repair.
    suspects: Mutex<BTreeSet<(StripeId, MemberId)>>,
    /// Reads that Reed-Solomon would have needed on top of ours.
    saved_bytes: AtomicU64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Manner {
    /// A program waits.
    Urgent,
    /// For a job, to which reading little matters more than latency.
    Patient,
    /// The same, but no checksum is read. The caller has to verify the outcome by a hash.
    Unchecked,
}

pub struct Fetched {
    /// What was asked for, and all that was read to get it.
    pub pieces: Pieces,
    pub read_bytes: u64,
    pub reconstructed: bool,
}

/// One way to get the wanted sub-blocks.
pub(super) struct Route {
    pub reads: Vec<usize>,
    pub plan: Option<Arc<Plan>>,
}

impl Route {
    pub fn find(stripe: &Stripe, wanted: &[usize], usable: &[bool]) -> Option<Route> {
        let (mut reads, lost): (Vec<usize>, Vec<usize>) = wanted
            .iter()
            .partition(|&&sub| usable[stripe.block_of(sub)]);
        if lost.is_empty() {
            return Some(Route { reads, plan: None });
        }
        let plan = stripe.code.plan(&lost, usable).ok()?;
        reads.extend(plan.inputs());
        reads.sort_unstable();
        reads.dedup();
        Some(Route {
            reads,
            plan: Some(plan),
        })
    }
}

impl Fetcher {
    pub fn new(disks: Arc<DiskSet>, checksum_bytes: usize) -> Fetcher {
        let blocks = Arc::new(BlockReader::new(checksum_bytes));
        let (suspects, saved_bytes) = Default::default();
        Fetcher {
            disks,
            blocks,
            suspects,
            saved_bytes,
        }
    }

    /// What has been saved since [`take_saved_bytes`](Self::take_saved_bytes).
    pub fn saved_bytes(&self) -> u64 {
        self.saved_bytes.load(Relaxed)
    }

    pub fn take_saved_bytes(&self) -> u64 {
        self.saved_bytes.swap(0, Relaxed)
    }

    /// A stripe with blocks that await repair.
    pub fn first_suspect(&self) -> Option<StripeId> {
        self.suspects.lock().first().map(|&(stripe, _)| stripe)
    }

    pub fn suspects_in(&self, stripe: StripeId) -> Members {
        let suspects = self.suspects.lock();
        let blocks = suspects.range((stripe, MemberId::MIN)..=(stripe, MemberId::MAX));
        blocks.map(|&(_, member)| member).collect()
    }

    /// Takes blocks off the queue for repair.
    pub fn clear_suspects(&self, stripe: StripeId, members: Members) {
        let mut suspects = self.suspects.lock();
        members
            .iter()
            .for_each(|it| _ = suspects.remove(&(stripe, it)));
    }

    /// Queues a block for repair. Returns whether that is news.
    pub fn suspect(&self, stripe: StripeId, member: MemberId) -> bool {
        let mut suspects = self.suspects.lock();
        suspects.len() < SUSPECT_LIMIT && suspects.insert((stripe, member))
    }

    /// Counts the blocks of these `members` as damaged, although they pass their checksums.
    pub(super) fn blame(&self, stripe: &Stripe, members: Members) {
        for disk in self.disks.among(members) {
            self.note_damage(stripe.id, &disk, &block::damaged());
        }
    }

    fn note_damage(&self, stripe: StripeId, disk: &Disk, error: &io::Error) {
        if disk.is_readable() && self.suspect(stripe, disk.member) {
            log::warn!("disk {}: block of stripe {stripe}: {error}", disk.name());
            disk.read_failed(error);
        }
    }

    /// How long to wait for a block before the others are asked. A whole file is worth waiting for
    /// its disk to spin up, however lately that was used, so that the others may sleep.
    fn patience(&self, stripe: &Stripe, least: Duration) -> Duration {
        self.disks
            .patience(if stripe.is_in_columns { SPIN_UP } else { least })
    }

    /// The blocks that a fetch tries first.
    pub(super) fn prompt_blocks(&self, stripe: &Stripe) -> Vec<bool> {
        let prompt = |&member: &MemberId| {
            !stripe.owed.contains(member)
                && self.disks.get(member).is_some_and(|disk| {
                    disk.is_readable() && (stripe.is_in_columns || !disk.is_slow())
                })
        };
        stripe.members.iter().map(prompt).collect()
    }

    /// The page-aligned `range` of one sub-block, if its own disk gives it at once.
    pub(super) fn try_fetch(
        &self,
        stripe: &Stripe,
        sub: usize,
        range: Range<usize>,
    ) -> Option<Bytes> {
        let (index, base) = (stripe.block_of(sub), stripe.offset_of(sub));
        let disk = self.disks.get(stripe.members[index])?;
        if stripe.owed.contains(disk.member) || !disk.is_readable() || disk.is_slow() {
            return None;
        }
        let range = base + range.start..base + range.end;
        self.blocks.try_read(&stripe.block(index), &disk, range)
    }

    /// How many sub-blocks a fetch of `wanted` is likely to hold in memory.
    pub fn footprint(&self, stripe: &Stripe, wanted: &[usize]) -> usize {
        match Route::find(stripe, wanted, &self.prompt_blocks(stripe)) {
            Some(Route { reads, plan }) => reads.len() + plan.map_or(0, |it| it.outputs().len()),
            None => stripe.code.n() * stripe.code.alpha(),
        }
    }

    /// Starts `read`, and notes how long the disk takes for it.
    fn submit<Tag, T: Send + 'static>(
        &self,
        disk: &Arc<Disk>,
        (batch, tag): (&mut Batch<Tag, T>, Tag),
        manner: Manner,
        read: impl FnOnce(&Dir<'_>) -> io::Result<T> + Send + 'static,
    ) {
        // A job's reads wait for each other, which says nothing about the disk.
        let asked = (manner == Manner::Urgent).then(|| disk.now());
        let (source, too_long) = (disk.clone(), self.disks.patience(SLUGGISH));
        disk.submit(batch, tag, move |dir| {
            let began = asked.unwrap_or_else(|| source.now());
            let found = read(dir)?;
            let took = source.now() - began;
            if took.min(source.read_latency()) > too_long {
                source.set_slow();
            }
            source.note_read(took);
            Ok(found)
        });
    }

    /// Reads ascending `ranges` of one block from its own disk, and gives `deliver` each with its number.
    /// The checksums lie behind the block, and are read last. Any trouble ends it, for a fetch to meet.
    pub(super) fn stream(
        &self,
        stripe: &Stripe,
        index: usize,
        ranges: &[Range<usize>],
        mut deliver: impl FnMut(usize, Bytes),
    ) {
        let disk = self.disks.get(stripe.members[index]);
        let Some(disk) = disk.filter(|_| self.prompt_blocks(stripe)[index]) else {
            return;
        };
        let (block, mut batch) = (stripe.block(index), Batch::default());
        let (mut left, mut unchecked) = (ranges.iter().cloned().enumerate(), Vec::new());
        loop {
            let limit = disk.patience_until(self.patience(stripe, SLUGGISH / 2));
            // With a second one waiting, the disk never stands idle.
            while batch.unfinished().count() < 2
                && let Some((number, range)) = left.next()
            {
                let (block, blocks, is_last) =
                    (block.clone(), self.blocks.clone(), left.len() == 0);
                self.submit(&disk, (&mut batch, number), Manner::Urgent, move |dir| {
                    let bytes = read_unchecked(&block, dir, range)?;
                    if is_last {
                        blocks.load_trailer(&block, dir)?;
                    }
                    Ok(bytes)
                });
            }
            match batch.next_before(Some(limit)) {
                Some((number, Ok(bytes))) => unchecked.push((number, bytes)),
                None if batch.unfinished().next().is_some() => return disk.set_slow(),
                _ => return,
            }
            if self.blocks.has_trailer(&block) {
                for (number, bytes) in unchecked.drain(..) {
                    if self
                        .blocks
                        .vouches_for(&block, &bytes, ranges[number].start)
                    {
                        deliver(number, bytes);
                    }
                }
            }
        }
    }

    /// Fetches the page-aligned `range` of each sub-block in `wanted`, which
    /// ascends. `known` holds pieces that need not be read again.
    pub fn fetch(
        &self,
        stripe: &Stripe,
        wanted: &[usize],
        range: Range<usize>,
        known: Pieces,
        manner: Manner,
    ) -> Result<Fetched> {
        let mut attempt = Attempt {
            fetcher: self,
            stripe,
            range: range.clone(),
            pieces: known,
            asked: BTreeSet::new(),
            manner,
            batch: Batch::new(if manner == Manner::Urgent {
                Priority::Urgent
            } else {
                Priority::Bulk
            }),
            failed: vec![false; stripe.code.n()],
            read_bytes: 0,
            hindrance: None,
        };
        if let Some(fetched) = attempt.run(wanted) {
            return Ok(fetched);
        } else if let Some(error) = attempt.hindrance {
            return Err(error);
        }
        if range.len() <= PAGE || !attempt.failed.contains(&true) {
            return Err(Error::Unavailable(format!(
                "stripe {} has more than {} blocks missing or damaged",
                stripe.id,
                stripe.code.r()
            )));
        }
        // More than r blocks are damaged, but perhaps not in the same place.
        let mut read_bytes = attempt.read_bytes;
        drop(attempt);
        let middle = range.start + range.len() / PAGE / 2 * PAGE;
        let mut halves = Vec::new();
        for half in [range.start..middle, middle..range.end] {
            let mut fetched = self.fetch(stripe, wanted, half, Pieces::new(), manner)?;
            fetched.pieces.retain(|sub, _| wanted.contains(sub));
            read_bytes += fetched.read_bytes;
            halves.push(fetched.pieces);
        }
        let join = |sub: &usize| Buf::padded(&[&halves[0][sub][..], &halves[1][sub]].concat());
        let pieces = wanted
            .iter()
            .map(|sub| (*sub, join(sub).freeze()))
            .collect();
        Ok(Fetched {
            pieces,
            read_bytes,
            reconstructed: true,
        })
    }
}

struct Attempt<'a> {
    fetcher: &'a Fetcher,
    stripe: &'a Stripe,
    range: Range<usize>,
    pieces: Pieces,
    asked: BTreeSet<usize>,
    manner: Manner,
    batch: Batch<(usize, Arc<Disk>), Pieces>,
    failed: Vec<bool>,
    /// Why a block could not be read, if the fault is not its own.
    hindrance: Option<Error>,
    read_bytes: u64,
}

impl Attempt<'_> {
    fn run(&mut self, wanted: &[usize]) -> Option<Fetched> {
        let patience = self.fetcher.patience(
            self.stripe,
            match self.manner {
                Manner::Urgent => Duration::from_millis(150),
                Manner::Patient | Manner::Unchecked => Duration::from_secs(5),
            },
        );
        let mut prompt = self.fetcher.prompt_blocks(self.stripe);
        let mut routes: Vec<Route> = Vec::new();
        let mut overdue = Vec::new();
        loop {
            let route = self.choose(wanted, &prompt)?;
            let limit = self.ask(&route.reads, patience);
            if routes.iter().all(|tried| tried.reads != route.reads) {
                routes.push(route);
            }

            loop {
                let complete =
                    |route: &&Route| route.reads.iter().all(|sub| self.pieces.contains_key(sub));
                if let Some(route) = routes.iter().find(complete) {
                    let losers = self
                        .batch
                        .unfinished()
                        .filter(|(block, _)| overdue.contains(block));
                    losers.for_each(|(_, disk)| disk.set_slow());
                    return Some(self.finish(route));
                }
                match self.batch.next_before(Some(limit)) {
                    Some((_, Ok(pieces))) => self.pieces.extend(pieces),
                    Some(((block, disk), Err(error))) => {
                        self.note_failure(block, &disk, &error);
                        break;
                    }
                    None => {
                        overdue = self.batch.unfinished().map(|(block, _)| *block).collect();
                        overdue.iter().for_each(|&block| prompt[block] = false);
                        break;
                    }
                }
            }
        }
    }

    /// Prefers prompt blocks, then slow ones. An owed block comes last: it may
    /// be there after all, and its checksums decide.
    fn choose(&self, wanted: &[usize], prompt: &[bool]) -> Option<Route> {
        let (stripe, disks) = (self.stripe, &self.fetcher.disks);
        let among = |test: &dyn Fn(usize, MemberId) -> bool| {
            let members = stripe.members.iter().enumerate();
            let usable: Vec<bool> = members
                .map(|(block, &member)| !self.failed[block] && test(block, member))
                .collect();
            Route::find(stripe, wanted, &usable)
        };
        among(&|block, _| prompt[block]).or_else(|| {
            let readable = disks.readable();
            among(&|_, member| (readable - stripe.owed).contains(member))
                .or_else(|| among(&|_, member| readable.contains(member)))
        })
    }

    /// Returns when to stop waiting for them.
    fn ask(&mut self, reads: &[usize], patience: Duration) -> Instant {
        let (stripe, manner) = (self.stripe, self.manner);
        let mut limit = self.fetcher.disks.now() + patience;
        let new: Vec<usize> = reads
            .iter()
            .copied()
            .filter(|sub| !self.pieces.contains_key(sub) && self.asked.insert(*sub))
            .collect();
        for subs in new.chunk_by(|a, b| stripe.block_of(*a) == stripe.block_of(*b)) {
            let index = stripe.block_of(subs[0]);
            let Some(disk) = self.fetcher.disks.get(stripe.members[index]) else {
                self.failed[index] = true;
                continue;
            };
            self.read_bytes += (subs.len() * self.range.len()) as u64;
            let (block, subs, range) = (stripe.block(index), subs.to_vec(), self.range.clone());
            let (sub_len, alpha) = (stripe.sub_len(), stripe.code.alpha());
            let (blocks, tag) = (self.fetcher.blocks.clone(), (index, disk.clone()));
            limit = limit.max(disk.patience_until(patience));
            self.fetcher
                .submit(&disk, (&mut self.batch, tag), manner, move |dir| {
                    let mut pieces = Pieces::new();
                    // Whole sub-blocks that adjoin are one read.
                    for run in subs.chunk_by(|a, b| range.len() == sub_len && a + 1 == *b) {
                        let start = run[0] % alpha * sub_len + range.start;
                        let span = start..start + run.len() * range.len();
                        let mut bytes = match manner {
                            Manner::Urgent | Manner::Patient => blocks.read(&block, dir, span)?,
                            Manner::Unchecked => read_unchecked(&block, dir, span)?,
                        };
                        pieces.extend(run.iter().map(|&sub| (sub, bytes.split_to(range.len()))));
                    }
                    Ok(pieces)
                });
        }
        limit
    }

    fn note_failure(&mut self, block: usize, disk: &Disk, error: &io::Error) {
        self.failed[block] = true;
        if let Some(hindrance) = disk::host_error(&disk.name(), error) {
            self.hindrance = Some(hindrance);
            return;
        }
        let expected =
            self.stripe.owed.contains(disk.member) || error.kind() == io::ErrorKind::TimedOut;
        if !expected {
            self.fetcher.note_damage(self.stripe.id, disk, error);
        }
    }

    fn finish(&mut self, route: &Route) -> Fetched {
        let mut pieces = std::mem::take(&mut self.pieces);
        if let Some(plan) = &route.plan {
            let len = self.range.len();
            // A piece keeps its whole buffer in memory, so only short ones share one.
            let groups = plan.outputs().chunks((SHARED_BUFFER / len).max(1));
            let mut out = Vec::from_iter(groups.clone().map(|subs| Buf::new(subs.len() * len)));
            let inputs: Vec<&[u8]> = plan.inputs().iter().map(|sub| &pieces[sub][..]).collect();
            let mut outputs: Vec<&mut [u8]> =
                out.iter_mut().flat_map(|buf| buf.chunks_mut(len)).collect();
            plan.run(&inputs, &mut outputs)
                .expect("the pieces follow the plan");
            for (subs, mut bytes) in groups.zip(out.into_iter().map(Buf::freeze)) {
                pieces.extend(subs.iter().map(|&sub| (sub, bytes.split_to(len))));
            }
            let baseline =
                self.stripe.code.k() * plan.outputs().len().min(self.stripe.code.alpha());
            let saved = baseline.saturating_sub(plan.inputs().len()) * len;
            self.fetcher.saved_bytes.fetch_add(saved as u64, Relaxed);
        }
        Fetched {
            pieces,
            read_bytes: self.read_bytes,
            reconstructed: route.plan.is_some(),
        }
    }
}
