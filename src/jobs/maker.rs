//! Making blocks from the rest of their stripes, for several stripes at once, in bounded memory.
//!
//! Where the tables have a block's hash, its helpers read no checksums. The trailer is written only
//! once the hash is seen to be right, so a wrong block never looks whole.

use std::collections::VecDeque;
use std::sync::{Arc, mpsc};
use std::time::Instant;

use parking_lot::{Condvar, Mutex};

use super::job::{Step, has_streamed_enough};
use crate::buf::PAGE;
use crate::error::{Error, Result};
use crate::format::block::Digest;
use crate::format::rows::RebuildReport;
use crate::ids::{MemberId, Members};
use crate::pool::Pool;
use crate::stripe::{BlockWrites, Install, Manner, Parts, Pieces, Stripe};

/// A disk that is written to needs a block that waits, and one that is being made, to stay busy.
const STRIPES_FOR_A_TARGET: usize = 3;
const MOST_STRIPES: usize = 16;

/// Each block to be written, ascending, with the member that is to hold it.
pub type Moves = Vec<(usize, MemberId)>;

#[derive(Clone)]
pub struct Rewrite {
    pub stripe: Stripe,
    pub moves: Moves,
    /// It was beyond repair, so all its data is read to see if it still is.
    pub lost: bool,
}

/// Blocks that are written, and not synced.
pub struct Made {
    pub writes: BlockWrites,
    pub report: RebuildReport,
}

pub enum Failure {
    Unreadable(Error),
    WrongHash,
}

pub struct Maker {
    pool: Arc<Pool>,
    bytes: usize,
    free_bytes: Mutex<usize>,
    freed: Condvar,
}

/// Some of a maker's memory.
struct Share<'a>(&'a Maker, usize);

impl Share<'_> {
    fn shrink_to(&mut self, bytes: usize) {
        *self.0.free_bytes.lock() += self.1.saturating_sub(bytes);
        self.1 = self.1.min(bytes);
        self.0.freed.notify_all();
    }
}

impl Drop for Share<'_> {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}

impl Rewrite {
    fn wanted(&self) -> Vec<usize> {
        let subs = self
            .moves
            .iter()
            .flat_map(|&(index, _)| self.stripe.subs_of(index));
        let data = 0..if self.lost {
            self.stripe.code.data_sub_blocks()
        } else {
            0
        };
        let mut wanted = Vec::from_iter(subs.chain(data));
        wanted.sort_unstable();
        wanted.dedup();
        wanted
    }

    /// Whether hashes would show any damage in what is read.
    fn is_covered(&self) -> bool {
        !self.lost
            && self
                .moves
                .iter()
                .all(|&(index, _)| self.stripe.hash_of(index).is_some())
    }

    pub fn targets(&self) -> Members {
        self.moves.iter().map(|&(_, to)| to).collect()
    }
}

impl Maker {
    pub fn new(step: &Step<'_>, bytes: usize) -> Arc<Maker> {
        Arc::new(Maker {
            pool: step.fs.pool().clone(),
            bytes,
            free_bytes: Mutex::new(bytes),
            freed: Condvar::new(),
        })
    }

    fn take(&self, bytes: usize) -> Share<'_> {
        let (mut free, bytes) = (self.free_bytes.lock(), bytes.min(self.bytes));
        self.freed.wait_while(&mut free, |free| *free < bytes);
        *free -= bytes;
        Share(self, bytes)
    }

    /// Reads every checksum on the way.
    pub fn make(&self, rewrite: &Rewrite) -> Result<Made, Failure> {
        self.make_in(Manner::Patient, rewrite)
    }

    fn make_in(&self, manner: Manner, rewrite: &Rewrite) -> Result<Made, Failure> {
        // In case the tables never come to name them: the stripe may die, or the pool turn read-only.
        (self.pool.data().reclaimer()).release(rewrite.stripe.id, rewrite.targets());
        let mut writes = BlockWrites::new(self.pool.disks().clone(), Install::Replace);
        match self.write(manner, rewrite, &mut writes) {
            Ok(report) => Ok(Made { writes, report }),
            Err(failure) => {
                writes.finish();
                Err(failure)
            }
        }
    }

    /// Goes through the stripe in *slices*, the same range of every sub-block. Each costs seeks, so
    /// they are as long as leaves memory for a second stripe.
    fn write(
        &self,
        manner: Manner,
        rewrite: &Rewrite,
        writes: &mut BlockWrites,
    ) -> Result<RebuildReport, Failure> {
        let (Rewrite { stripe, moves, .. }, wanted, fetcher) =
            (rewrite, rewrite.wanted(), self.pool.data().fetcher());
        let (footprint, sub_len) = (fetcher.footprint(stripe, &wanted), stripe.sub_len());
        let slices = (2 * footprint * sub_len).div_ceil(self.bytes).max(1);
        let slice_len = sub_len.div_ceil(slices).next_multiple_of(PAGE);
        let mut digests = Vec::from_iter(
            moves
                .iter()
                .map(|&(index, _)| Digest::new(stripe.block(index))),
        );
        let (mut read_bytes, mut is_reconstructed) = (0, false);
        for start in (0..sub_len).step_by(slice_len) {
            let range = start..sub_len.min(start + slice_len);
            let mut share = self.take(footprint * range.len());
            let fetched = fetcher
                .fetch(stripe, &wanted, range.clone(), Pieces::new(), manner)
                .map_err(Failure::Unreadable)?;
            read_bytes += fetched.read_bytes;
            is_reconstructed |= fetched.reconstructed;
            let mut blocks = Vec::new();
            for (&(index, _), digest) in moves.iter().zip(&mut digests) {
                let part = |sub| (stripe.offset_of(sub) + start, fetched.pieces[&sub].clone());
                let parts = Parts::from_iter(stripe.subs_of(index).map(part));
                parts
                    .iter()
                    .for_each(|(offset, bytes)| digest.add(*offset, bytes));
                blocks.push(parts);
            }
            drop(fetched);
            share.shrink_to(wanted.len() * range.len());
            if range.end == sub_len {
                for ((&(index, _), digest), parts) in
                    moves.iter().zip(digests.drain(..)).zip(&mut blocks)
                {
                    let (trailer, hash) = digest.finish();
                    if stripe.hash_of(index).is_some_and(|right| right != hash) {
                        return Err(Failure::WrongHash);
                    }
                    parts.push((stripe.block_len(), trailer));
                }
            }
            for (&(index, target), parts) in moves.iter().zip(blocks) {
                writes.write(target, stripe.block(index), parts);
            }
            writes.wait();
        }
        let written = (moves.len() * stripe.block_len()) as u64;
        Ok(match is_reconstructed {
            true => RebuildReport {
                read_bytes,
                rebuilt_bytes: written,
                reed_solomon_bytes: (stripe.code.k() * stripe.block_len()) as u64,
                copied_bytes: 0,
            },
            false => RebuildReport {
                copied_bytes: written,
                ..RebuildReport::default()
            },
        })
    }

    /// Works on `rewrites` in the background, in order, for as long as the step that `began` then
    /// may last. The channel closes when that has ended, and those not begun are still in the queue.
    pub fn start(
        self: &Arc<Self>,
        rewrites: &Arc<Mutex<VecDeque<Rewrite>>>,
        began: Instant,
    ) -> mpsc::Receiver<(Rewrite, Option<Made>)> {
        let (sender, outcomes) = mpsc::channel();
        let targets = rewrites
            .lock()
            .iter()
            .fold(Members::NONE, |all, it| all | it.targets());
        let count = rewrites.lock().len();
        for _ in 0..(STRIPES_FOR_A_TARGET * targets.len())
            .clamp(1, MOST_STRIPES)
            .min(count)
        {
            let (maker, rewrites, sender) = (self.clone(), rewrites.clone(), sender.clone());
            let work = move || {
                let may_go_on =
                    |left: usize| left == count || !has_streamed_enough(&maker.pool, began);
                let next = || {
                    Some(rewrites.lock())
                        .filter(|it| may_go_on(it.len()))?
                        .pop_front()
                };
                while let Some(rewrite) = next() {
                    let manner = if rewrite.is_covered() {
                        Manner::Unchecked
                    } else {
                        Manner::Patient
                    };
                    let made = maker.make_in(manner, &rewrite).ok();
                    sender
                        .send((rewrite, made))
                        .expect("the step waits for all");
                }
            };
            // Fewer threads do the same work.
            let _ = (self.pool.disks().runtime()).spawn("rewrite", Box::new(work));
        }
        outcomes
    }
}
