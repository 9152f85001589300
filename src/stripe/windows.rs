//! The windows that are in memory, and which of them leave first.

use std::collections::VecDeque;

use bytes::Bytes;
use lru::LruCache;

use crate::ids::StripeId;

/// Windows that were read to their end are kept up to this size, for requests that come out of order.
const SPENT_BYTES: usize = 16 << 20;

/// Stripe, sub-block and window number.
pub type Key = (StripeId, usize, usize);

pub struct Windows {
    capacity: usize,
    /// The part of that which reads under way have taken.
    in_transit: usize,
    /// Evicted in order of arrival: what was read ahead must outlast what was used.
    ready: LruCache<Key, Bytes>,
    ready_bytes: usize,
    /// Windows that have served their reader, oldest first, with their lengths. They leave
    /// early, or a fast reader would push out what was read ahead for a slow one.
    spent: VecDeque<(Key, usize)>,
    spent_bytes: usize,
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

    pub fn get(&self, key: Key) -> Option<Bytes> {
        self.ready.peek(&key).cloned()
    }

    pub fn spend(&mut self, key: Key, len: usize) {
        self.spent.push_back((key, len));
        self.spent_bytes += len;
        self.evict();
    }

    pub fn insert(&mut self, key: Key, bytes: Bytes) {
        self.ready_bytes += bytes.len();
        self.ready_bytes -= self.ready.put(key, bytes).map_or(0, |old| old.len());
        self.evict();
    }

    fn evict(&mut self) {
        while self.spent_bytes > SPENT_BYTES.min(self.capacity / 4)
            && let Some((oldest, len)) = self.spent.pop_front()
        {
            self.spent_bytes -= len;
            self.ready_bytes -= self.ready.pop(&oldest).map_or(0, |old| old.len());
        }
        while self.ready_bytes > self.capacity.saturating_sub(self.in_transit) {
            self.ready_bytes -= self.ready.pop_lru().map_or(0, |(_, old)| old.len());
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
        let (mut windows, bytes) = (Windows::new(CAPACITY), Bytes::from(vec![0; WINDOW]));
        let (slow, fast) = ((StripeId(1), 0, 0), |window| (StripeId(2), 0, window));
        windows.insert(slow, bytes.clone());
        let count = 2 * CAPACITY / WINDOW;
        for window in 0..count {
            windows.insert(fast(window), bytes.clone());
            windows.spend(fast(window), WINDOW);
        }
        assert!(windows.ready.contains(&slow) && windows.ready.contains(&fast(count - 1)));
        assert_eq!(windows.ready_bytes, SPENT_BYTES + WINDOW);
    }
}
