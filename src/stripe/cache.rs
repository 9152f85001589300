//! Reading a stripe's data, through a cache when the reader is sequential.
//!
//! The cache holds *windows*: the same cuts of every sub-block, each at most
//! 1 MiB. Reconstructing one window yields that window of the block's other
//! sub-blocks too, and reads windows of other data blocks. All are kept, so a
//! degraded sequential read gets nothing from the disks twice.

use std::collections::{HashSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::{Condvar, Mutex};

use super::fetch::{Fetcher, Pieces, Route};
use super::layout::{Stripe, split};
use crate::buf::PAGE;
use crate::disk::Priority;
use crate::error::Result;
use crate::ids::{MemberId, StripeId};

const WINDOW: usize = 1 << 20;
/// Windows that were read to their end are kept up to this size, for requests that come out of order.
const SPENT_BYTES: usize = 16 << 20;

/// Stripe, sub-block and window number.
type Key = (StripeId, usize, usize);

pub struct ReadCache {
    fetcher: Arc<Fetcher>,
    windows: Mutex<Windows>,
    loaded: Condvar,
}

/// A window to load ahead of a reader.
pub struct Ahead {
    /// The member that serves it, or `None` if it must be reconstructed.
    pub source: Option<MemberId>,
    pub sub: usize,
    pub window: usize,
    /// Where the wanted part of it ends, from the start of the range.
    pub end: usize,
    pub useful: Range<usize>,
}

struct Windows {
    /// Evicted in order of arrival: what was read ahead must outlast what was used.
    ready: LruCache<Key, Bytes>,
    ready_bytes: usize,
    loading: HashSet<Key>,
    /// Windows that have served their reader, oldest first, with their lengths. They leave
    /// early, or a fast reader would push out what was read ahead for a slow one.
    spent: VecDeque<(Key, usize)>,
    spent_bytes: usize,
}

fn window_len(stripe: &Stripe) -> usize {
    let sub_len = stripe.sub_len();
    sub_len
        .div_ceil(sub_len.div_ceil(WINDOW))
        .next_multiple_of(PAGE)
}

/// Cuts a range of a stripe's data into (sub-block, window, range within the window).
fn windows(
    stripe: &Stripe,
    range: Range<usize>,
) -> impl Iterator<Item = (usize, usize, Range<usize>)> {
    let len = window_len(stripe);
    split(range, stripe.sub_len()).flat_map(move |(sub, within)| {
        split(within, len).map(move |(window, within)| (sub, window, within))
    })
}

/// Whether at least half of a window lies in `useful`, a range of the stripe's data.
fn is_worth_loading(stripe: &Stripe, sub: usize, window: usize, useful: &Range<usize>) -> bool {
    let (base, len) = (sub * stripe.sub_len(), window_len(stripe));
    let start = base + window * len;
    let end = (start + len).min(base + stripe.sub_len()).min(stripe.len);
    let overlap = end.min(useful.end).saturating_sub(start.max(useful.start));
    overlap > 0 && 2 * overlap >= end - start
}

impl ReadCache {
    pub const CAPACITY: usize = 128 << 20;

    pub fn new(fetcher: Arc<Fetcher>) -> ReadCache {
        ReadCache {
            fetcher,
            windows: Mutex::new(Windows::new()),
            loaded: Condvar::new(),
        }
    }

    pub fn clear(&self) {
        let mut windows = self.windows.lock();
        windows.ready.clear();
        windows.spent.clear();
        (windows.ready_bytes, windows.spent_bytes) = (0, 0);
    }

    /// Returns `range` of the stripe's data, in consecutive parts. `useful` is the range
    /// around it that is likely to be read soon. The parts may keep whole windows in memory.
    pub fn read(
        &self,
        stripe: &Stripe,
        range: Range<usize>,
        useful: Range<usize>,
    ) -> Result<Vec<Bytes>> {
        let read_part = |(sub, window, within): (usize, usize, Range<usize>)| {
            let mut whole = self
                .windows
                .lock()
                .ready
                .peek(&(stripe.id, sub, window))
                .cloned();
            if whole.is_none() && is_worth_loading(stripe, sub, window, &useful) {
                // Damage elsewhere in the window must not fail this read.
                whole = self.load(stripe, sub, window, &useful).ok();
            }
            if let Some(whole) = whole {
                // In a stripe that lacks a block, it may yet help to reconstruct another.
                let healthy = || !self.fetcher.prompt_blocks(stripe).contains(&false);
                if within.end == whole.len() && healthy() {
                    let key = (stripe.id, sub, window);
                    self.windows.lock().spend(key, whole.len());
                }
                return Ok(whole.slice(within));
            }
            let base = window * window_len(stripe);
            let (start, end) = (base + within.start, base + within.end);
            let pages = start / PAGE * PAGE..end.next_multiple_of(PAGE);
            let bytes = match self.fetcher.try_fetch(stripe, sub, pages.clone()) {
                Some(bytes) => bytes,
                None => self
                    .fetcher
                    .fetch(stripe, &[sub], pages, Pieces::new(), Priority::Urgent)?
                    .pieces[&sub]
                    .clone(),
            };
            Ok(bytes.slice(start % PAGE..start % PAGE + within.len()))
        };
        windows(stripe, range).map(read_part).collect()
    }

    /// The windows in `range` that are worth loading, in order.
    pub fn ahead(&self, stripe: &Stripe, range: Range<usize>, useful: &Range<usize>) -> Vec<Ahead> {
        let prompt = self.fetcher.prompt_blocks(stripe);
        let source = |block: usize| prompt[block].then_some(stripe.members[block]);
        let (mut ahead, mut end) = (Vec::new(), 0);
        for (sub, window, within) in windows(stripe, range) {
            end += within.len();
            if is_worth_loading(stripe, sub, window, useful) {
                ahead.push(Ahead {
                    source: source(stripe.block_of(sub)),
                    sub,
                    window,
                    end,
                    useful: useful.clone(),
                });
            }
        }
        ahead
    }

    /// Returns one window, from the cache or by filling it.
    pub fn load(
        &self,
        stripe: &Stripe,
        sub: usize,
        window: usize,
        useful: &Range<usize>,
    ) -> Result<Bytes> {
        let key = |sub: usize| (stripe.id, sub, window);
        if let Some(bytes) = self.windows.lock().ready.peek(&key(sub)) {
            return Ok(bytes.clone());
        }
        let (wanted, mut touched) = self.scope(stripe, sub, window, useful);
        touched.retain(|&sub| sub < stripe.code.data_sub_blocks());

        // Everything is claimed at once, so loaders cannot wait for each other in a cycle.
        let mut windows = self.windows.lock();
        loop {
            if let Some(bytes) = windows.ready.peek(&key(sub)) {
                return Ok(bytes.clone());
            }
            if !touched
                .iter()
                .any(|&sub| windows.loading.contains(&key(sub)))
            {
                break;
            }
            self.loaded.wait(&mut windows);
        }
        let cached = |&sub: &usize| Some((sub, windows.ready.peek(&key(sub))?.clone()));
        let known: Pieces = touched.iter().filter_map(cached).collect();
        touched.retain(|sub| !known.contains_key(sub));
        windows.loading.extend(touched.iter().map(|&sub| key(sub)));
        drop(windows);

        let len = window_len(stripe);
        let range = window * len..stripe.sub_len().min((window + 1) * len);
        let fetched = self
            .fetcher
            .fetch(stripe, &wanted, range, known, Priority::Urgent);

        let mut windows = self.windows.lock();
        for &sub in &touched {
            windows.loading.remove(&key(sub));
            if let Some(bytes) = fetched
                .as_ref()
                .ok()
                .and_then(|fetched| fetched.pieces.get(&sub))
            {
                windows.insert(key(sub), bytes.clone());
            }
        }
        drop(windows);
        self.loaded.notify_all();
        Ok(fetched?.pieces[&sub].clone())
    }

    /// What to fetch along with `sub`, and all that the fetch will read or produce.
    fn scope(
        &self,
        stripe: &Stripe,
        sub: usize,
        window: usize,
        useful: &Range<usize>,
    ) -> (Vec<usize>, Vec<usize>) {
        let prompt = self.fetcher.prompt_blocks(stripe);
        let block = stripe.block_of(sub);
        let stored = 0..stripe.len.div_ceil(stripe.sub_len());
        let data = (stored.clone())
            .filter(|&other| other == sub || is_worth_loading(stripe, other, window, useful));
        if prompt[block] {
            // Short sub-blocks are read several at a time.
            let count = (WINDOW / stripe.sub_len()).max(1);
            let nearby = sub..(sub + count).min(stripe.subs_of(block).end);
            let wanted: Vec<usize> = data.filter(|sub| nearby.contains(sub)).collect();
            return (wanted.clone(), wanted);
        }
        let reads =
            |wanted: &[usize]| Route::find(stripe, wanted, &prompt).map(|route| route.reads);
        let in_block = |sub: &usize| stripe.block_of(*sub) == block;
        let mut wanted = Vec::from_iter(data.filter(in_block));
        let mut touched = reads(&wanted).unwrap_or_default();
        // Other readers may want the rest of the block, and would read most of this again for it.
        let whole = Vec::from_iter(stored.clone().filter(in_block));
        if let Some(more) = reads(&whole).filter(|more| more.len() <= 2 * touched.len()) {
            (wanted, touched) = (whole, more);
        }
        // The other lost blocks come along if they cost no further read.
        let lost = Vec::from_iter(stored.filter(|&sub| !prompt[stripe.block_of(sub)]));
        if reads(&lost).as_ref() == Some(&touched) {
            wanted = lost;
        }
        touched.extend(&wanted);
        (wanted, touched)
    }
}

impl Windows {
    fn new() -> Windows {
        Windows {
            ready: LruCache::unbounded(),
            ready_bytes: 0,
            loading: HashSet::new(),
            spent: VecDeque::new(),
            spent_bytes: 0,
        }
    }

    fn spend(&mut self, key: Key, len: usize) {
        self.spent.push_back((key, len));
        self.spent_bytes += len;
        while self.spent_bytes > SPENT_BYTES
            && let Some((oldest, len)) = self.spent.pop_front()
        {
            self.spent_bytes -= len;
            self.ready_bytes -= self.ready.pop(&oldest).map_or(0, |old| old.len());
        }
    }

    fn insert(&mut self, key: Key, bytes: Bytes) {
        self.ready_bytes += bytes.len();
        self.ready_bytes -= self.ready.put(key, bytes).map_or(0, |old| old.len());
        while self.ready_bytes > ReadCache::CAPACITY {
            self.ready_bytes -= self.ready.pop_lru().map_or(0, |(_, old)| old.len());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fast_reader_does_not_push_out_what_waits_for_a_slow_one() {
        let (mut windows, bytes) = (Windows::new(), Bytes::from(vec![0; WINDOW]));
        let (slow, fast) = ((StripeId(1), 0, 0), |window| (StripeId(2), 0, window));
        windows.insert(slow, bytes.clone());
        let count = 2 * ReadCache::CAPACITY / WINDOW;
        for window in 0..count {
            windows.insert(fast(window), bytes.clone());
            windows.spend(fast(window), WINDOW);
        }
        assert!(windows.ready.contains(&slow) && windows.ready.contains(&fast(count - 1)));
        assert_eq!(windows.ready_bytes, SPENT_BYTES + WINDOW);
    }
}
