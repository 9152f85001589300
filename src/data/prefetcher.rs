//! Recognising sequential readers, and reading ahead of them on all disks at once.
//!
//! Read-ahead follows a file's extents, so it never reads what the file does
//! not need. Each disk has a lane, a thread that loads its windows in order.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;

use super::reclaimer::Lease;
use crate::catalog::{View, extents, stripes};
use crate::error::Result;
use crate::ids::{Ino, MemberId, Members, StripeId};
use crate::runtime::Runtime;
use crate::stripe::{Ahead, ReadCache, Stripe};
use crate::work_queue::WorkQueue;

const STREAMS: NonZeroUsize = NonZeroUsize::new(64).unwrap();
/// A reader counts as sequential after this many bytes, or from the start of a file this long.
const WARM_UP: u64 = 256 << 10;
/// All read-ahead together stays within half the cache.
const BUDGET: u64 = ReadCache::CAPACITY as u64 / 2;
const STEP: u64 = 1 << 20;
const LANE_LENGTH: usize = 1024;
const RECONSTRUCTING_LANES: usize = 2;

/// What a reader is likely to want next.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pattern {
    Scattered,
    /// The rest of the file.
    Sequential,
    /// The files that lie beside it.
    FileAfterFile,
}

struct Task {
    stripe: Arc<Stripe>,
    _lease: Arc<Lease>,
    ahead: Ahead,
    /// Where the window ends in the file.
    end: u64,
    /// Where its reader is, unless that has gone elsewhere.
    reader: Weak<AtomicU64>,
}

impl Task {
    fn run(self, cache: &ReadCache) {
        // A reader that overtakes a lane loads for itself, and nothing must be read twice.
        if (self.reader.upgrade()).is_some_and(|next| next.load(Relaxed) < self.end) {
            let Ahead {
                sub,
                window,
                useful,
                ..
            } = &self.ahead;
            drop(cache.load(&self.stripe, *sub, *window, useful));
        }
    }
}

pub struct Prefetcher {
    cache: Arc<ReadCache>,
    runtime: Arc<dyn Runtime>,
    readers: Mutex<Readers>,
}

struct Readers {
    streams: LruCache<Ino, Stream>,
    /// Where the last small file lay, and how many in a row lay near the one before.
    last_small: (StripeId, usize, u32),
    lanes: BTreeMap<MemberId, Arc<WorkQueue>>,
}

struct Stream {
    next: Arc<AtomicU64>,
    /// Bytes read in order so far.
    streak: u64,
    loaded_to: u64,
    seen: Instant,
}

impl Prefetcher {
    pub fn new(cache: Arc<ReadCache>, runtime: Arc<dyn Runtime>) -> Prefetcher {
        let readers = Readers {
            streams: LruCache::new(STREAMS),
            last_small: Default::default(),
            lanes: BTreeMap::new(),
        };
        Prefetcher {
            cache,
            runtime,
            readers: Mutex::new(readers),
        }
    }

    /// Forgets all readers, and empties the cache.
    pub fn rest(&self) {
        let mut readers = self.readers.lock();
        readers.streams.clear();
        self.cache.clear();
    }

    /// Notes a read of `range` that begins at `place` in a sealed stripe.
    pub fn observe(
        &self,
        (view, lease): (&View, &Arc<Lease>),
        ino: Ino,
        range: Range<u64>,
        size: u64,
        place: Option<(StripeId, usize)>,
    ) -> Pattern {
        let mut readers = self.readers.lock();
        if size < WARM_UP {
            // Files that were written one after another are often read that way.
            let Some((stripe, at)) = place else {
                return Pattern::Scattered;
            };
            let (last_stripe, last_at, streak) = readers.last_small;
            let near = stripe == last_stripe && at.abs_diff(last_at) < STEP as usize;
            let streak = if near {
                (streak + 1).min(8)
            } else {
                streak / 2
            };
            readers.last_small = (stripe, at, streak);
            return if streak >= 4 {
                Pattern::FileAfterFile
            } else {
                Pattern::Scattered
            };
        }
        let (len, now) = (range.end - range.start, self.runtime.now());
        let start = || Stream {
            next: Arc::new(range.start.into()),
            streak: 0,
            loaded_to: 0,
            seen: now,
        };
        let stream = readers.streams.get_or_insert_mut(ino, start);
        // The kernel's own read-ahead arrives slightly out of order.
        let slack = (4 * len).max(stream.streak.min(4 * STEP));
        if range.start.abs_diff(stream.next.load(Relaxed)) > slack {
            *stream = start();
        }
        stream.streak = (stream.streak + len).max(if range.start == 0 { WARM_UP } else { 0 });
        stream.next.fetch_max(range.end, Relaxed);
        stream.seen = now;
        let reader = Arc::downgrade(&stream.next);
        let (streak, from) = (stream.streak, stream.loaded_to.max(range.start));
        if streak < WARM_UP || (streak == len && range.start != 0) {
            return Pattern::Scattered;
        }

        let busy = |stream: &Stream| {
            stream.streak > WARM_UP
                && stream.next.load(Relaxed) != stream.loaded_to
                && now - stream.seen < Duration::from_millis(500)
        };
        let rivals = readers
            .streams
            .iter()
            .filter(|(other, stream)| **other != ino && busy(stream))
            .count() as u64;
        let geometry = view.geometry();
        let every_disk = (geometry.stripe_capacity() + 2 * geometry.block_size()) as u64;
        let reach = (16 * (streak - WARM_UP))
            .min(every_disk)
            .min(BUDGET / (rivals + 1));
        let to = (range.end + reach).min(size);
        if reach > 0 && (to >= from + STEP || (to == size && to > from)) {
            readers
                .streams
                .peek_mut(&ino)
                .expect("it was just inserted")
                .loaded_to = to;
            drop(readers);
            // A failure here is met again, and reported, by the read itself.
            let _ = self.load_ahead((view, lease), ino, from..to, &reader);
        }
        Pattern::Sequential
    }

    fn load_ahead(
        &self,
        (view, lease): (&View, &Arc<Lease>),
        ino: Ino,
        range: Range<u64>,
        reader: &Weak<AtomicU64>,
    ) -> Result<()> {
        for whole in extents::spans(view, ino, range.clone(), LANE_LENGTH)? {
            let Some(span) = whole.clip(range.clone()) else {
                continue;
            };
            let Some(stripe) = stripes::holding(view, &span)?.map(Arc::new) else {
                continue;
            };
            for ahead in self
                .cache
                .ahead(&stripe, span.in_stripe(), &whole.in_stripe())
            {
                self.queue(Task {
                    stripe: stripe.clone(),
                    _lease: lease.clone(),
                    end: span.start + ahead.end as u64,
                    ahead,
                    reader: reader.clone(),
                });
            }
        }
        Ok(())
    }

    fn queue(&self, task: Task) {
        let spare = Members::LIMIT + (task.ahead.window % RECONSTRUCTING_LANES) as MemberId;
        let new = || WorkQueue::new("prefetch", 1, self.runtime.clone());
        let lane = task.ahead.source.unwrap_or(spare);
        let lane = self
            .readers
            .lock()
            .lanes
            .entry(lane)
            .or_insert_with(new)
            .clone();
        // A full lane is far behind, and the reader will overtake it.
        if lane.waiting() < LANE_LENGTH {
            let cache = self.cache.clone();
            lane.push(move || task.run(&cache));
        }
    }
}
