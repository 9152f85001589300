//! Changed rows in memory. A clone costs nothing, and does not see later changes.

use std::ops::Bound;
use std::sync::Arc;

use imbl::OrdMap;

use super::cursor::KeyRange;
use crate::format::journal::Row;
use crate::format::key::RawKey;

/// Roughly what an entry of the map and its allocation cost.
const ENTRY_OVERHEAD: usize = 128;

/// A row's new value, or `None` for its removal.
pub type Change = Option<Arc<[u8]>>;

#[derive(Clone, Default)]
pub struct Layer {
    rows: OrdMap<RawKey, Change>,
    bytes: usize,
    removals: usize,
}

impl Layer {
    pub fn len(&self) -> usize {
        self.rows.len()
    }

    /// The memory that it holds, which is more than its journal record takes.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn removals(&self) -> usize {
        self.removals
    }

    pub fn get(&self, key: &[u8]) -> Option<&Change> {
        self.rows.get(key)
    }

    pub fn insert(&mut self, key: RawKey, change: Change) {
        let fixed = ENTRY_OVERHEAD + key.len();
        let cost = |change: &Change| fixed + change.as_ref().map_or(0, |value| value.len());
        self.bytes += cost(&change);
        self.removals += usize::from(change.is_none());
        if let Some(old) = self.rows.insert(key, change) {
            self.bytes -= cost(&old);
            self.removals -= usize::from(old.is_none());
        }
    }

    /// Puts the rows of `newer` over its own.
    pub fn absorb(&mut self, newer: &Layer) {
        if self.rows.is_empty() {
            return self.clone_from(newer);
        }
        for (key, change) in &newer.rows {
            self.insert(key.clone(), change.clone());
        }
    }

    pub fn range<'a>(&'a self, keys: KeyRange<'_>) -> impl Iterator<Item = Row<'a>> {
        let rows = self.rows.range::<_, [u8]>(keys);
        rows.map(|(key, change)| (&key[..], change.as_deref()))
    }

    pub fn iter(&self) -> impl Iterator<Item = Row<'_>> {
        self.range((Bound::Unbounded, Bound::Unbounded))
    }
}
