//! Reading many pieces of stripes into one buffer, as hard disks like it.
//!
//! All disks work at once. Each is read in ascending order, and pieces that lie close together
//! are one read. Beside the buffer, each disk holds one read in memory.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::{Arc, mpsc};

use parking_lot::Mutex;

use crate::buf::{self, Buf};
use crate::ids::MemberId;
use crate::runtime::Runtime;
use crate::stripe::{self, ReadCache, Stripe};
use crate::work_queue::WorkQueue;

const LONGEST_READ: usize = 1 << 20;
/// A longer gap passes under the head just as fast unread, and then costs no checksums.
const LONGEST_GAP: usize = 128 << 10;
const DISKS_AT_ONCE: usize = 12;

/// A range of a stripe's data, and where it goes in the buffer.
#[derive(Clone)]
pub struct Piece {
    /// The caller's name for it.
    pub number: usize,
    pub from: Range<usize>,
    pub to: usize,
}

/// Pieces of one block, ascending.
struct Read {
    stripe: Arc<Stripe>,
    pieces: Vec<Piece>,
    /// What is worth reading in whole windows.
    useful: Range<usize>,
}

pub struct Gatherer {
    cache: Arc<ReadCache>,
    lanes: Arc<WorkQueue>,
}

fn hull(pieces: &[Piece]) -> Range<usize> {
    let end = pieces.iter().map(|piece| piece.from.end).max();
    pieces.first().map_or(0, |piece| piece.from.start)..end.unwrap_or(0)
}

/// The reads that get the ascending `pieces` of a stripe, each with its block.
fn reads<I>(pieces: &[Piece], by_block: impl Fn(Range<usize>) -> I) -> Vec<(usize, Vec<Piece>)>
where
    I: Iterator<Item = (usize, Range<usize>)>,
{
    let (mut reads, mut last) = (Vec::<(usize, Vec<Piece>)>::new(), None);
    for piece in pieces {
        for (block, within) in by_block(piece.from.clone()) {
            for (cell, within) in stripe::split(within, LONGEST_READ) {
                let start = cell * LONGEST_READ + within.start;
                let (from, to) = (
                    start..start + within.len(),
                    piece.to + start - piece.from.start,
                );
                let before = last.replace(((block, cell), from.end));
                let is_near = before.is_some_and(|(place, end)| {
                    place == (block, cell) && start <= end + LONGEST_GAP
                });
                let part = Piece { from, to, ..*piece };
                match reads.last_mut() {
                    Some((_, parts)) if is_near => parts.push(part),
                    _ => reads.push((block, vec![part])),
                }
            }
        }
    }
    reads
}

impl Read {
    fn copy(&self, cache: &ReadCache, pieces: &[Piece], into: &Mutex<Buf>) -> bool {
        let range = hull(pieces);
        let Ok(parts) = cache.read(&self.stripe, range.clone(), self.useful.clone()) else {
            return false;
        };
        let mut into = into.lock();
        for Piece { from, to, .. } in pieces {
            buf::copy_out(
                &parts,
                from.start - range.start,
                &mut into[*to..][..from.len()],
            );
        }
        true
    }

    /// Returns the numbers of the pieces that could not be read.
    fn run(&self, cache: &ReadCache, into: &Mutex<Buf>) -> Vec<usize> {
        if self.copy(cache, &self.pieces, into) {
            return Vec::new();
        }
        // The damage may lie in a gap, or in only some of them.
        let fails = |one: &&[Piece]| self.pieces.len() == 1 || !self.copy(cache, one, into);
        self.pieces
            .chunks(1)
            .filter(fails)
            .map(|one| one[0].number)
            .collect()
    }
}

impl Gatherer {
    pub fn new(cache: Arc<ReadCache>, runtime: Arc<dyn Runtime>) -> Gatherer {
        Gatherer {
            cache,
            lanes: WorkQueue::new("gather", DISKS_AT_ONCE, runtime),
        }
    }

    /// Reads the pieces of each source into `data`. Also returns the numbers of those that failed.
    pub fn read(&self, sources: Vec<(Stripe, Vec<Piece>)>, data: Buf) -> (Buf, BTreeSet<usize>) {
        let mut lanes = BTreeMap::<MemberId, Vec<Read>>::new();
        for (stripe, mut pieces) in sources {
            pieces.sort_by_key(|piece| piece.from.start);
            let (stripe, all) = (Arc::new(stripe), hull(&pieces));
            let wanted: usize = pieces.iter().map(|piece| piece.from.len()).sum();
            let useful = if 2 * wanted >= all.len() { all } else { 0..0 };
            for (block, pieces) in reads(&pieces, |range| stripe.by_block(range)) {
                let lane = lanes.entry(stripe.members[block]).or_default();
                lane.push(Read {
                    stripe: stripe.clone(),
                    pieces,
                    useful: useful.clone(),
                });
            }
        }

        let (data, count, (sender, outcomes)) =
            (Arc::new(Mutex::new(data)), lanes.len(), mpsc::channel());
        for reads in lanes.into_values() {
            let (cache, data, sender) = (self.cache.clone(), data.clone(), sender.clone());
            self.lanes.push(move || {
                let failed = Vec::from_iter(reads.iter().flat_map(|read| read.run(&cache, &data)));
                drop(data);
                let _ = sender.send(failed);
            });
        }
        drop(sender);
        let outcome = |_| outcomes.recv().expect("every lane runs to its end");
        let failed = (0..count).flat_map(outcome).collect();
        let data = Arc::into_inner(data).expect("the lanes have ended");
        (data.into_inner(), failed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn near_pieces_share_a_read_and_long_ones_are_cut() {
        let kib = [0..16, 100..116, 300..316, 1000..2100, 2500..2516];
        let piece = |it: Range<usize>| Piece {
            number: 0,
            to: it.start << 10,
            from: it.start << 10..it.end << 10,
        };
        const BLOCK: usize = 1536 << 10;
        let absolute = |(block, it): (usize, Range<usize>)| {
            (block, block * BLOCK + it.start..block * BLOCK + it.end)
        };
        let reads = reads(&kib.map(piece), |range| {
            stripe::split(range, BLOCK).map(absolute)
        });
        let in_kib = |(block, pieces): &(usize, Vec<Piece>)| {
            (*block, hull(pieces).start >> 10..hull(pieces).end >> 10)
        };
        let expected = [
            (0, 0..116),
            (0, 300..316),
            (0, 1000..1024),
            (0, 1024..1536),
            (1, 1536..2048),
            (1, 2048..2100),
            (1, 2500..2516),
        ];
        assert_eq!(Vec::from_iter(reads.iter().map(in_kib)), expected);
        assert!(
            reads
                .iter()
                .flat_map(|it| &it.1)
                .all(|it| it.to == it.from.start)
        );
    }
}
