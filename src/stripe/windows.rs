//! The windows that are in memory, and which of them leave first.

use std::collections::VecDeque;
use std::num::NonZeroUsize;
use std::ops::Range;

use bytes::Bytes;
use lru::LruCache;

use crate::ids::StripeId;

/// Windows that were read to their end are kept up to this size, for requests that come out of order.
const SPENT_BYTES: usize = 16 << 20;

const RECONSTRUCTIONS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

/// Stripe, sub-block and window number.
pub type Key = (StripeId, usize, usize);

/// A part of the buffer that one read has filled. Neighbours in it can be joined without a copy.
#[derive(Clone)]
pub struct Cut {
    buffer: Bytes,
    range: Range<usize>,
}

impl From<Bytes> for Cut {
    fn from(buffer: Bytes) -> Cut {
        let range = 0..buffer.len();
        Cut { buffer, range }
    }
}

impl Cut {
    pub fn len(&self) -> usize {
        self.range.len()
    }

    pub fn part(&self, within: Range<usize>) -> Cut {
        assert!(within.end <= self.len(), "a part lies inside");
        Cut {
            buffer: self.buffer.clone(),
            range: self.range.start + within.start..self.range.start + within.end,
        }
    }

    pub fn bytes(&self) -> Bytes {
        self.buffer.slice(self.range.clone())
    }

    /// The same bytes, in as few parts as need no copy.
    pub fn join(mut cuts: Vec<Cut>) -> Vec<Bytes> {
        cuts.dedup_by(|next, kept| {
            let follows =
                std::ptr::eq(&*kept.buffer, &*next.buffer) && kept.range.end == next.range.start;
            if follows {
                kept.range.end = next.range.end;
            }
            follows
        });
        cuts.iter().map(Cut::bytes).collect()
    }
}

struct Window {
    cut: Cut,
    unread_bytes: usize,
}

/// Of one window of all the data that a stripe lacks.
enum Reconstruction {
    /// These sub-blocks have served their reader, and stay because they may help.
    Awaited(Vec<usize>),
    Done,
}

pub struct Windows {
    capacity: usize,
    /// The part of that which reads under way have taken.
    in_transit: usize,
    /// Evicted in order of arrival: what was read ahead must outlast what was used.
    ready: LruCache<Key, Window>,
    ready_bytes: usize,
    /// Windows that have served their reader, oldest first, with their lengths. They leave
    /// early, or a fast reader would push out what was read ahead for a slow one.
    spent: VecDeque<(Key, usize)>,
    spent_bytes: usize,
    reconstructions: LruCache<(StripeId, usize), Reconstruction>,
}

impl Windows {
    pub fn new(capacity: usize) -> Windows {
        Windows {
            capacity,
            in_transit: 0,
            ready: LruCache::unbounded(),
            ready_bytes: 0,
            spent: VecDeque::new(),
            spent_bytes: 0,
            reconstructions: LruCache::sparse(RECONSTRUCTIONS),
        }
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    pub fn in_transit(&self) -> usize {
        self.in_transit
    }

    pub fn resize(&mut self, capacity: usize) {
        self.capacity = capacity;
        self.evict();
    }

    pub fn clear(&mut self) {
        *self = Windows {
            in_transit: self.in_transit,
            ..Windows::new(self.capacity)
        };
    }

    /// Whether other reads have left room for this one.
    pub fn admits(&self, bytes: usize) -> bool {
        self.in_transit == 0 || self.in_transit + bytes <= self.capacity
    }

    pub fn reserve(&mut self, bytes: usize) {
        self.in_transit += bytes;
        self.evict();
    }

    pub fn release(&mut self, bytes: usize) {
        self.in_transit -= bytes;
    }

    pub fn get(&self, key: Key) -> Option<Cut> {
        self.ready.peek(&key).map(|it| it.cut.clone())
    }

    /// Counts `len` bytes of a window as read. Returns whether they were its last.
    pub fn count_read(&mut self, key: Key, len: usize) -> bool {
        self.ready.peek_mut(&key).is_some_and(|it| {
            let before = it.unread_bytes;
            it.unread_bytes = before.saturating_sub(len);
            (1..=len).contains(&before)
        })
    }

    pub fn spend(&mut self, key: Key) {
        if let Some(len) = self.ready.peek(&key).map(|it| it.cut.len()) {
            self.spent.push_back((key, len));
            self.spent_bytes += len;
            self.evict();
        }
    }

    /// The same for a stripe that lacks data, once that window of it has been reconstructed.
    pub fn spend_after_reconstruction(&mut self, key @ (stripe, sub, window): Key) {
        let awaited = || Reconstruction::Awaited(Vec::new());
        match self
            .reconstructions
            .get_or_insert_mut((stripe, window), awaited)
        {
            Reconstruction::Awaited(subs) if subs.contains(&sub) => {}
            Reconstruction::Awaited(subs) => subs.push(sub),
            Reconstruction::Done => self.spend(key),
        }
    }

    pub fn note_reconstruction(&mut self, stripe: StripeId, window: usize) {
        let before = self
            .reconstructions
            .put((stripe, window), Reconstruction::Done);
        if let Some(Reconstruction::Awaited(subs)) = before {
            subs.into_iter()
                .for_each(|sub| self.spend((stripe, sub, window)));
        }
    }

    pub fn insert(&mut self, key: Key, cut: Cut) {
        let unread_bytes = cut.len();
        self.ready_bytes += unread_bytes;
        self.ready_bytes -= self
            .ready
            .put(key, Window { cut, unread_bytes })
            .map_or(0, |old| old.cut.len());
        self.evict();
    }

    fn evict(&mut self) {
        while self.spent_bytes > SPENT_BYTES.min(self.capacity / 4)
            && let Some((oldest, len)) = self.spent.pop_front()
        {
            self.spent_bytes -= len;
            self.ready_bytes -= self.ready.pop(&oldest).map_or(0, |old| old.cut.len());
        }
        while self.ready_bytes > self.capacity.saturating_sub(self.in_transit) {
            self.ready_bytes -= self.ready.pop_lru().map_or(0, |(_, old)| old.cut.len());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WINDOW: usize = 1 << 20;
    const CAPACITY: usize = 128 * WINDOW;

    #[test]
    fn a_fast_reader_does_not_push_out_what_waits_for_a_slow_one() {
        let (mut windows, bytes) = (
            Windows::new(CAPACITY),
            Cut::from(Bytes::from(vec![0; WINDOW])),
        );
        let (slow, fast) = ((StripeId(1), 0, 0), |window| (StripeId(2), 0, window));
        windows.insert(slow, bytes.clone());
        let count = 2 * CAPACITY / WINDOW;
        for window in 0..count {
            windows.insert(fast(window), bytes.clone());
            windows.spend(fast(window));
        }
        assert!(windows.ready.contains(&slow) && windows.ready.contains(&fast(count - 1)));
        assert_eq!(windows.ready_bytes, SPENT_BYTES + WINDOW);
    }

    #[test]
    fn a_window_of_a_degraded_stripe_stays_until_it_can_help_no_more() {
        // So small that no spent window is kept.
        let (mut windows, stripe) = (Windows::new(3 * WINDOW), StripeId(1));
        let keys = [(stripe, 0, 0), (stripe, 0, 1), (stripe, 2, 0)];
        keys.iter()
            .for_each(|&key| windows.insert(key, Bytes::from(vec![0; WINDOW]).into()));
        let held = |windows: &Windows| keys.map(|key| windows.get(key).is_some());
        windows.spend_after_reconstruction(keys[0]);
        windows.spend_after_reconstruction(keys[1]);
        assert_eq!(held(&windows), [true; 3]);
        windows.note_reconstruction(stripe, 0);
        assert_eq!(held(&windows), [false, true, true]);
        windows.spend_after_reconstruction(keys[2]);
        assert_eq!(held(&windows), [false, true, false]);
        let lasts = [WINDOW - 1, 1, 1].map(|len| windows.count_read(keys[1], len));
        assert_eq!(lasts, [false, true, false]);
    }

    #[test]
    fn only_neighbours_in_one_buffer_are_joined() {
        let [one, other] = [b"abcdefgh", b"ABCDEFGH"].map(|it| Cut::from(Bytes::from_static(it)));
        let cuts = vec![
            one.part(0..2),
            one.part(1..5).part(1..3),
            one.part(5..6),
            other.part(6..8),
        ];
        assert_eq!(Cut::join(cuts), ["abcd", "f", "GH"]);
    }
}
