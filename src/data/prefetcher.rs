//! Recognising sequential readers, and deciding how far to read ahead of them.
//!
//! Within a file, read-ahead follows the extents, so it never reads what the file does not
//! need. For a reader that goes from file to file, it follows the stripes.

use std::collections::VecDeque;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;

use super::lanes::{Lanes, Position, Stretch};
use super::reclaimer::Lease;
use super::trail::{Spot, Trail};
use crate::catalog::{View, stripes, visible};
use crate::error::Result;
use crate::ids::{Ino, StripeId};
use crate::runtime::Runtime;
use crate::stripe::ReadCache;

const STREAMS: NonZeroUsize = NonZeroUsize::new(64).unwrap();
const TRAILS: usize = 16;
/// A reader counts as sequential after this many bytes, or from the start of a file this long.
const WARM_UP: u64 = 256 << 10;
const STEP: u64 = 1 << 20;
/// The most extents, and the most stripes, that one look ahead takes.
const EXTENTS: usize = 1024;
const STRIPES: usize = 8;
/// A reader that has been away for this long needs no share of the cache.
const GONE_AFTER: Duration = Duration::from_millis(500);

/// What a reader is likely to want next.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pattern {
    Scattered,
    /// The rest of the file.
    Sequential,
    /// The files that lie beside it.
    FileAfterFile,
}

pub struct Prefetcher {
    cache: Arc<ReadCache>,
    lanes: Lanes,
    runtime: Arc<dyn Runtime>,
    readers: Mutex<Readers>,
}

struct Readers {
    streams: LruCache<Ino, Stream>,
    /// The last to be used first, each with when that was.
    trails: VecDeque<(Trail, Instant)>,
    /// Where the last small file lay, and how many in a row lay near the one before.
    last_small: (StripeId, u64, u32),
}

struct Stream {
    next: Arc<AtomicU64>,
    /// Bytes read in order so far.
    streak: u64,
    loaded_to: u64,
    seen: Instant,
}

/// What is to be loaded for a reader.
struct Advance {
    /// As the reader counts.
    range: Range<u64>,
    /// For a trail, the stripe that it is in and the offset of that.
    stripe: Option<(StripeId, u64)>,
    reader: Position,
}

/// Moves `loaded_to` on towards `reach` bytes past `next`, once that is worth a seek.
fn advance(
    view: &View,
    loaded_to: &mut u64,
    next: Range<u64>,
    reach: u64,
    end: u64,
) -> Option<Range<u64>> {
    let (from, to) = (next.start.max(*loaded_to), (next.end + reach).min(end));
    let least = (reach / 2)
        .min(view.geometry().block_size() as u64)
        .max(STEP);
    (reach > 0 && (to >= from + least || (to == end && to > from))).then(|| {
        *loaded_to = to;
        from..to
    })
}

/// Moves the end of a stretch to the nearest end of a block, so that a disk reads that in one go.
fn align(stretch: &mut Stretch) {
    let Stretch {
        stripe,
        range,
        useful,
        ..
    } = stretch;
    let (len, end) = (
        stripe.block_len(),
        stripe.coding.covering(range.clone()).end,
    );
    let nearest = stripe.coding.offset_at((end + len / 2) / len * len);
    range.end = nearest.clamp(range.start, useful.end);
}

impl Readers {
    /// How far one of the readers may read ahead: over all data disks, if the cache has room.
    fn reach(&self, view: &View, cache_bytes: usize, now: Instant) -> u64 {
        let is_busy = |streak: u64, seen: Instant| streak > WARM_UP && now - seen < GONE_AFTER;
        let streams = self.streams.iter().map(|(_, it)| it);
        let streams = streams
            .filter(|it| is_busy(it.streak, it.seen) && it.next.load(Relaxed) != it.loaded_to);
        let trails = self
            .trails
            .iter()
            .filter(|(it, seen)| is_busy(it.streak(), *seen));
        let (readers, geometry) = (streams.count() + trails.count(), view.geometry());
        let every_disk = geometry.stripe_capacity() + 2 * geometry.block_size();
        // Readers keep the disks busy for each other, and fresh memory costs CPU time.
        let share = (2 * every_disk / readers.max(2)).max(geometry.block_size());
        share.min(cache_bytes / 4 * 3 / readers.max(1)) as u64
    }

    /// Puts the trail that leads to `spot` first, and returns its streak.
    fn follow(&mut self, ino: Ino, spot: Spot, now: Instant) -> u64 {
        let found = self
            .trails
            .iter_mut()
            .position(|(it, _)| it.follow(ino, spot));
        let trail = found.and_then(|at| self.trails.remove(at));
        self.trails.truncate(TRAILS - 1);
        self.trails
            .push_front((trail.map_or_else(|| Trail::new(ino, spot), |it| it.0), now));
        self.trails[0].0.streak()
    }

    /// Files that were written one after another are often read that way, or nearly so.
    fn small_file(&mut self, spot: Spot) -> Pattern {
        let (last_stripe, last_at, streak) = self.last_small;
        let near = spot.stripe == last_stripe && spot.at.abs_diff(last_at) < STEP;
        let streak = if near {
            (streak + 1).min(8)
        } else {
            streak / 2
        };
        self.last_small = (spot.stripe, spot.at, streak);
        if streak >= 4 {
            Pattern::FileAfterFile
        } else {
            Pattern::Scattered
        }
    }

    /// Returns how much of the file has been read in order, if the reader counts as sequential.
    fn stream(&mut self, ino: Ino, range: &Range<u64>, now: Instant) -> Option<u64> {
        let start = || Stream {
            next: Arc::new(range.start.into()),
            streak: 0,
            loaded_to: 0,
            seen: now,
        };
        let (stream, len) = (
            self.streams.get_or_insert_mut(ino, start),
            range.end - range.start,
        );
        // The kernel's own read-ahead arrives slightly out of order.
        let slack = (4 * len).max(stream.streak.min(4 * STEP));
        if range.start.abs_diff(stream.next.load(Relaxed)) > slack {
            *stream = start();
        }
        stream.streak = (stream.streak + len).max(if range.start == 0 { WARM_UP } else { 0 });
        stream.next.fetch_max(range.end, Relaxed);
        stream.seen = now;
        Some(stream.streak)
            .filter(|&streak| streak >= WARM_UP && (streak != len || range.start == 0))
    }
}

impl Prefetcher {
    pub fn new(cache: Arc<ReadCache>, runtime: Arc<dyn Runtime>) -> Prefetcher {
        let readers = Readers {
            streams: LruCache::new(STREAMS),
            trails: VecDeque::new(),
            last_small: Default::default(),
        };
        Prefetcher {
            lanes: Lanes::new(cache.clone(), runtime.clone()),
            cache,
            runtime,
            readers: Mutex::new(readers),
        }
    }

    /// Forgets all readers, and empties the cache.
    pub fn rest(&self) {
        let mut readers = self.readers.lock();
        readers.streams.clear();
        readers.trails.clear();
        self.cache.clear();
    }

    /// Notes a read of `range`, in a file of that `size`.
    pub fn observe(
        &self,
        (view, lease): (&View, &Arc<Lease>),
        ino: Ino,
        range: Range<u64>,
        size: u64,
        spot: Option<Spot>,
    ) -> Pattern {
        let (pattern, advance) = self.plan(view, ino, range, size, spot);
        if let Some(advance) = advance {
            // A failure here is met again, and reported, by the read itself.
            let _ = self.load_ahead((view, lease), ino, advance);
        }
        pattern
    }

    fn plan(
        &self,
        view: &View,
        ino: Ino,
        range: Range<u64>,
        size: u64,
        spot: Option<Spot>,
    ) -> (Pattern, Option<Advance>) {
        let (mut readers, now) = (self.readers.lock(), self.runtime.now());
        // A file that is longer than a stripe is best read ahead by its own extents.
        let on_trail = spot
            .filter(|it| !it.is_in_a_column && size <= view.geometry().stripe_capacity() as u64);
        let streak = on_trail.map_or(0, |spot| readers.follow(ino, spot, now));
        if streak > STEP {
            readers.streams.pop(&ino);
            let reach = (4 * streak).min(readers.reach(view, self.cache.capacity(), now));
            let trail = &mut readers.trails[0].0;
            let (next, stripe, reader) = (trail.next(), Some(trail.stripe()), trail.position());
            let range = advance(view, trail.loaded_to(), next..next, reach, u64::MAX);
            return (
                Pattern::FileAfterFile,
                range.map(|range| Advance {
                    range,
                    stripe,
                    reader,
                }),
            );
        } else if size < WARM_UP {
            return (
                spot.map_or(Pattern::Scattered, |spot| readers.small_file(spot)),
                None,
            );
        }
        let Some(streak) = readers.stream(ino, &range, now) else {
            return (Pattern::Scattered, None);
        };
        let reach = (16 * (streak - WARM_UP)).min(readers.reach(view, self.cache.capacity(), now));
        let stream = readers
            .streams
            .peek_mut(&ino)
            .expect("it was just inserted");
        let (stripe, reader) = (None, Arc::downgrade(&stream.next));
        let range = advance(view, &mut stream.loaded_to, range, reach, size);
        (
            Pattern::Sequential,
            range.map(|range| Advance {
                range,
                stripe,
                reader,
            }),
        )
    }

    fn load_ahead(
        &self,
        (view, lease): (&View, &Arc<Lease>),
        ino: Ino,
        advance: Advance,
    ) -> Result<()> {
        let Advance {
            range,
            stripe,
            reader,
        } = advance;
        let mut stretches = match stripe {
            Some(first) => along_stripes(view, first, &range)?,
            None => along_file(view, ino, &range)?,
        };
        if let Some(last) = stretches.last_mut()
            && last.range.end < last.useful.end
            && range.end - range.start
                >= last.stripe.coding.offset_at(last.stripe.block_len()) as u64
        {
            align(last);
            self.set_loaded_to(ino, &reader, last.start + last.range.len() as u64);
        }
        stretches
            .iter()
            .for_each(|it| self.lanes.load(it, lease, &reader));
        Ok(())
    }

    fn set_loaded_to(&self, ino: Ino, reader: &Position, end: u64) {
        let Readers {
            streams, trails, ..
        } = &mut *self.readers.lock();
        if let Some((trail, _)) = trails
            .iter_mut()
            .find(|(it, _)| it.position().ptr_eq(reader))
        {
            *trail.loaded_to() = end;
        } else if let Some(stream) = streams
            .peek_mut(&ino)
            .filter(|it| Arc::downgrade(&it.next).ptr_eq(reader))
        {
            stream.loaded_to = end;
        }
    }
}

fn along_file(view: &View, ino: Ino, range: &Range<u64>) -> Result<Vec<Stretch>> {
    let mut stretches = Vec::new();
    for whole in visible::spans(view, ino, range.clone(), EXTENTS)? {
        if let Some(span) = whole.clip(range.clone())
            && let Some(stripe) = stripes::holding(view, &whole)?
        {
            stretches.push(Stretch {
                stripe: Arc::new(stripe),
                range: span.in_stripe(),
                useful: whole.in_stripe(),
                start: span.start,
            });
        }
    }
    Ok(stretches)
}

/// `range` counts through the stripes, of which `first` lies at `base`.
fn along_stripes(
    view: &View,
    (first, mut base): (StripeId, u64),
    range: &Range<u64>,
) -> Result<Vec<Stretch>> {
    let mut stretches = Vec::new();
    for (id, placement) in stripes::sealed_from(view, first, STRIPES)?.0 {
        let (start, end) = (
            range.start.max(base),
            range.end.min(base + u64::from(placement.len)),
        );
        if start < end && !placement.is_in_columns() {
            let stripe = Arc::new(view.geometry().stripe(id, &placement)?);
            let (range, useful) = (
                (start - base) as usize..(end - base) as usize,
                0..stripe.coding.len,
            );
            stretches.push(Stretch {
                stripe,
                range,
                useful,
                start,
            });
        }
        base += u64::from(placement.len);
    }
    Ok(stretches)
}
