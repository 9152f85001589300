//! Reading a stripe's data, through a cache when the reader is sequential.
//!
//! The cache holds *windows*: the same cuts of every sub-block, each at most
//! 1 MiB. Reconstructing one window yields that window of the block's other
//! sub-blocks too, and reads windows of other data blocks. Each is kept until it has been
//! read and can help no more, so a degraded sequential read gets nothing from the disks twice.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::{Condvar, Mutex};

use super::decoder::Decoder;
use super::fetch::{Fetcher, Manner, Pieces, Route};
use super::layout::{Stripe, split};
use super::windows::{Cut, Key, Windows};
use crate::buf::PAGE;
use crate::disk::LONGEST_CALL;
use crate::error::Result;
use crate::ids::MemberId;

const WINDOW: usize = 1 << 20;
/// How long a read waits for memory while no other ends. Those that have it may be waiting for a hung disk.
const PATIENCE: Duration = Duration::from_secs(1);

pub struct ReadCache {
    fetcher: Arc<Fetcher>,
    state: Mutex<State>,
    loaded: Condvar,
    decoder: Decoder,
}

struct State {
    windows: Windows,
    loading: HashSet<Key>,
    /// What reconstructions hold.
    working_bytes: usize,
}

/// Windows of one block that are about to be read ahead. Readers wait for them, since
/// reading one out of turn would make its disk seek.
pub struct Claimed {
    cache: Arc<ReadCache>,
    stripe: Arc<Stripe>,
    windows: Vec<Key>,
}

/// So many of the cache's bytes, for a reconstruction.
struct Work<'a>(&'a ReadCache, usize);

impl Drop for Work<'_> {
    fn drop(&mut self) {
        if self.1 > 0 {
            let mut state = self.0.state.lock();
            state.working_bytes -= self.1;
            state.windows.release(self.1);
            self.0.loaded.notify_all();
        }
    }
}

/// A window to load ahead of a reader.
#[derive(Clone, Copy)]
pub struct Ahead {
    /// The member that serves it, or `None` if it must be reconstructed.
    pub source: Option<MemberId>,
    pub sub: usize,
    pub window: usize,
    /// Where the wanted part of it ends, from the start of the range.
    pub end: usize,
}

fn window_len(stripe: &Stripe) -> usize {
    let sub_len = stripe.sub_len();
    sub_len
        .div_ceil(sub_len.div_ceil(WINDOW))
        .next_multiple_of(PAGE)
}

/// Where a window lies in each sub-block.
fn window_range(stripe: &Stripe, window: usize) -> Range<usize> {
    let len = window_len(stripe);
    window * len..stripe.sub_len().min((window + 1) * len)
}

/// Cuts a range of what is stored into (sub-block, window, range within the window).
fn windows(
    stripe: &Stripe,
    range: Range<usize>,
) -> impl Iterator<Item = (usize, usize, Range<usize>)> {
    let len = window_len(stripe);
    split(range, stripe.sub_len()).flat_map(move |(sub, within)| {
        split(within, len).map(move |(window, within)| (sub, window, within))
    })
}

/// The sub-blocks that hold any data.
fn stored(stripe: &Stripe) -> Range<usize> {
    0..stripe.len.div_ceil(stripe.sub_len())
}

/// Those of them that must be reconstructed, given which blocks are `prompt`.
fn lost(stripe: &Stripe, prompt: &[bool]) -> impl Iterator<Item = usize> {
    stored(stripe).filter(|&sub| !prompt[stripe.block_of(sub)])
}

/// Whether at least half of a window lies in `useful`, a range of what is stored.
fn is_worth_loading(stripe: &Stripe, sub: usize, window: usize, useful: &Range<usize>) -> bool {
    let (base, len) = (sub * stripe.sub_len(), window_len(stripe));
    let start = base + window * len;
    let end = (start + len).min(base + stripe.sub_len()).min(stripe.len);
    let overlap = end.min(useful.end).saturating_sub(start.max(useful.start));
    overlap > 0 && 2 * overlap >= end - start
}

impl ReadCache {
    /// It holds nothing until it is [resized](Self::resize).
    pub fn new(fetcher: Arc<Fetcher>) -> ReadCache {
        let state = Mutex::new(State {
            windows: Windows::new(0),
            loading: HashSet::new(),
            working_bytes: 0,
        });
        ReadCache {
            fetcher,
            state,
            loaded: Condvar::new(),
            decoder: Decoder::default(),
        }
    }

    pub fn capacity(&self) -> usize {
        self.state.lock().windows.capacity()
    }

    pub fn resize(&self, capacity: usize) {
        self.state.lock().windows.resize(capacity);
    }

    pub fn clear(&self) {
        self.state.lock().windows.clear();
        self.decoder.clear();
    }

    /// What is on its way from the disks, which no [`resize`](Self::resize) takes back.
    pub fn in_transit(&self) -> usize {
        self.state.lock().windows.in_transit()
    }

    /// A reconstruction holds many times what it yields, so it waits its turn. Together they take
    /// half of the cache, which may have to shrink meanwhile.
    fn await_room(&self, stripe: &Stripe, wanted: &[usize], len: usize) -> Work<'_> {
        let pieces = self.fetcher.footprint(stripe, wanted);
        if pieces <= wanted.len() || len <= PAGE {
            return Work(self, 0);
        }
        let (mut state, bytes) = (self.state.lock(), pieces * len);
        while state.working_bytes > 0
            && state.working_bytes + bytes > state.windows.capacity() / 2
            && !self.loaded.wait_for(&mut state, PATIENCE).timed_out()
        {}
        state.working_bytes += bytes;
        state.windows.reserve(bytes);
        Work(self, bytes)
    }

    /// Returns `range` of the stripe's data, in consecutive parts. `useful` is the range
    /// around it that is likely to be read soon. The parts may keep whole windows in memory.
    pub fn read(
        &self,
        stripe: &Stripe,
        range: Range<usize>,
        useful: Range<usize>,
    ) -> Result<Vec<Bytes>> {
        let useful = stripe.coding.covering(useful);
        let stored = |range| self.read_stored(stripe, range, &useful);
        self.decoder.read(&self.fetcher, stripe, range, stored)
    }

    fn read_stored(
        &self,
        stripe: &Stripe,
        range: Range<usize>,
        useful: &Range<usize>,
    ) -> Result<Vec<Bytes>> {
        let read_part = |(sub, window, within): (usize, usize, Range<usize>)| {
            let mut whole = self.state.lock().windows.get((stripe.id, sub, window));
            if whole.is_none() && is_worth_loading(stripe, sub, window, useful) {
                // Damage elsewhere in the window must not fail this read.
                whole = self.load_window(stripe, sub, window, useful);
            }
            if let Some(whole) = whole {
                let is_at_end = within.end == whole.len();
                self.note_read(stripe, (stripe.id, sub, window), within.len(), is_at_end);
                return Ok(whole.part(within));
            }
            let base = window * window_len(stripe);
            let (start, end) = (base + within.start, base + within.end);
            let pages = start / PAGE * PAGE..end.next_multiple_of(PAGE);
            let bytes = match self.fetcher.try_fetch(stripe, sub, pages.clone()) {
                Some(bytes) => bytes,
                None => {
                    let _work = self.await_room(stripe, &[sub], pages.len());
                    let fetched =
                        self.fetcher
                            .fetch(stripe, &[sub], pages, Pieces::new(), Manner::Urgent);
                    fetched?.pieces[&sub].clone()
                }
            };
            Ok(Cut::from(bytes).part(start % PAGE..start % PAGE + within.len()))
        };
        let cuts: Result<_> = windows(stripe, range).map(read_part).collect();
        cuts.map(Cut::join)
    }

    /// Lets go of a window that has served. In a stripe that lacks data, getting it again would take
    /// several reads, so it also waits for any file that shares it.
    fn note_read(&self, stripe: &Stripe, key: Key, len: usize, is_at_end: bool) {
        let is_all_read = self.state.lock().windows.count_read(key, len);
        if is_at_end || is_all_read {
            match lost(stripe, &self.fetcher.prompt_blocks(stripe)).next() {
                Some(_) if is_all_read => self.state.lock().windows.spend_after_reconstruction(key),
                None if is_at_end => self.state.lock().windows.spend(key),
                _ => {}
            }
        }
    }

    /// The windows in `range` that are worth loading, in order.
    pub fn ahead(&self, stripe: &Stripe, range: Range<usize>, useful: &Range<usize>) -> Vec<Ahead> {
        let prompt = self.fetcher.prompt_blocks(stripe);
        let source = |block: usize| prompt[block].then_some(stripe.members[block]);
        let (coding, mut ahead) = (&stripe.coding, Vec::new());
        let (stored, useful) = (
            coding.covering(range.clone()),
            coding.covering(useful.clone()),
        );
        let mut end = stored.start;
        for (sub, window, within) in windows(stripe, stored) {
            end += within.len();
            if is_worth_loading(stripe, sub, window, &useful) {
                ahead.push(Ahead {
                    source: source(stripe.block_of(sub)),
                    sub,
                    window,
                    end: coding.offset_at(end).saturating_sub(range.start),
                });
            }
        }
        ahead
    }

    /// Claims those of a block's windows that are neither cached nor on their way.
    pub fn claim(self: &Arc<Self>, stripe: Arc<Stripe>, ahead: &[Ahead]) -> Claimed {
        let State {
            windows, loading, ..
        } = &mut *self.state.lock();
        let keys = ahead.iter().map(|it| (stripe.id, it.sub, it.window));
        let windows = keys
            .filter(|&key| windows.get(key).is_none() && loading.insert(key))
            .collect();
        Claimed {
            cache: self.clone(),
            stripe,
            windows,
        }
    }

    /// Fills a window that lies [`ahead`](Self::ahead).
    pub fn load(&self, stripe: &Stripe, sub: usize, window: usize, useful: Range<usize>) {
        self.load_window(stripe, sub, window, &stripe.coding.covering(useful));
    }

    /// Returns one window, from the cache or by filling it, unless that fails or would not fit.
    fn load_window(
        &self,
        stripe: &Stripe,
        sub: usize,
        window: usize,
        useful: &Range<usize>,
    ) -> Option<Cut> {
        let key = |sub: usize| (stripe.id, sub, window);
        if let Some(bytes) = self.state.lock().windows.get(key(sub)) {
            return Some(bytes);
        }
        let (wanted, mut touched) = self.scope(stripe, sub, window, useful);
        if touched.len() * window_len(stripe) > self.capacity() {
            return None;
        }
        touched.retain(|&sub| sub < stripe.code.data_sub_blocks());
        // Everything is claimed at once, so loaders cannot wait for each other in a cycle.
        let mut state = self.state.lock();
        loop {
            if let Some(bytes) = state.windows.get(key(sub)) {
                return Some(bytes);
            }
            if !touched.iter().any(|&sub| state.loading.contains(&key(sub))) {
                break;
            }
            self.loaded.wait(&mut state);
        }
        let cached = |&sub: &usize| Some((sub, state.windows.get(key(sub))?.bytes()));
        let known: Pieces = touched.iter().filter_map(cached).collect();
        touched.retain(|sub| !known.contains_key(sub));
        state.loading.extend(touched.iter().map(|&sub| key(sub)));
        drop(state);

        let range = window_range(stripe, window);
        let work = self.await_room(stripe, &wanted, range.len());
        let fetch = || {
            self.fetcher
                .fetch(stripe, &wanted, range, known, Manner::Urgent)
                .ok()
        };
        // The cache may have shrunk during the wait.
        let fetched = (work.1 <= self.capacity()).then(fetch).flatten();
        drop(work);
        let prompt = self.fetcher.prompt_blocks(stripe);
        let is_complete = fetched.as_ref().is_some_and(|it| {
            it.reconstructed && lost(stripe, &prompt).all(|sub| wanted.contains(&sub))
        });
        let mut state = self.state.lock();
        if is_complete {
            state.windows.note_reconstruction(stripe.id, window);
        }
        for &sub in &touched {
            state.loading.remove(&key(sub));
            if let Some(bytes) = fetched.as_ref().and_then(|it| it.pieces.get(&sub)) {
                state.windows.insert(key(sub), bytes.clone().into());
            }
        }
        drop(state);
        self.loaded.notify_all();
        fetched?.pieces.remove(&sub).map(Cut::from)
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
        let data = stored(stripe)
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
        let whole = Vec::from_iter(stored(stripe).filter(in_block));
        if let Some(more) = reads(&whole).filter(|more| more.len() <= 2 * touched.len()) {
            (wanted, touched) = (whole, more);
        }
        // The other lost blocks come along if they cost no further read.
        let lost = Vec::from_iter(lost(stripe, &prompt));
        if reads(&lost).as_ref() == Some(&touched) {
            wanted = lost;
        }
        touched.extend(&wanted);
        (wanted, touched)
    }
}

impl Claimed {
    /// Reads them in few calls. Those that fail are left to whoever needs them.
    pub fn load(self) {
        let (
            Claimed {
                cache,
                stripe,
                windows,
            },
            mut chunks,
        ) = (&self, Vec::<&[Key]>::new());
        let Some(&(_, first, _)) = windows.first() else {
            return;
        };
        let in_block = |&(_, sub, window): &Key| {
            let (base, range) = (stripe.offset_of(sub), window_range(stripe, window));
            base + range.start..base + range.end
        };
        for run in windows.chunk_by(|a, b| in_block(a).end == in_block(b).start) {
            chunks.extend(run.chunks(LONGEST_CALL / window_len(stripe)));
        }
        let span = |keys: &&[Key]| in_block(&keys[0]).start..in_block(&keys[keys.len() - 1]).end;
        let ranges = Vec::from_iter(chunks.iter().map(span));
        let mut awaited: usize = ranges.iter().map(Range::len).sum();
        let mut state = cache.state.lock();
        if awaited > state.windows.capacity() || !state.windows.admits(awaited) {
            return;
        }
        state.windows.reserve(awaited);
        drop(state);
        cache
            .fetcher
            .stream(stripe, stripe.block_of(first), &ranges, |number, bytes| {
                let mut state = cache.state.lock();
                awaited -= bytes.len();
                state.windows.release(bytes.len());
                let (whole, base) = (Cut::from(bytes), ranges[number].start);
                for key in chunks[number] {
                    let Range { start, end } = in_block(key);
                    state
                        .windows
                        .insert(*key, whole.part(start - base..end - base));
                }
                drop(state);
                cache.loaded.notify_all();
            });
        cache.state.lock().windows.release(awaited);
    }
}

impl Drop for Claimed {
    fn drop(&mut self) {
        let mut state = self.cache.state.lock();
        self.windows
            .iter()
            .for_each(|key| _ = state.loading.remove(key));
        drop(state);
        self.cache.loaded.notify_all();
    }
}
