//! The rows as they were at one moment: three layers, newest on top.
//!
//! *Pending* changes are only in memory. *Journaled* ones have been cut for a commit. The *base*
//! is the tree of the last checkpoint. A view can also *stage* changes that it alone sees.
//! That makes it a transaction, which rolls back when it is dropped.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::base::{Base, Visit};
use super::cursor::KeyRange;
use super::layer::{Change, Layer};
use crate::error::Result;
use crate::format::journal::Row;
use crate::format::key::RawKey;

#[derive(Clone)]
pub struct View {
    pub(super) staged: BTreeMap<RawKey, Change>,
    pub(super) pending: Layer,
    pub(super) journaled: Layer,
    pub(super) base: Arc<Base>,
    pub(super) version: u64,
}

impl View {
    /// Counts transactions, so that a caller can tell whether its own is durable.
    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn stage(&mut self, key: RawKey, value: Option<&[u8]>) {
        self.staged.insert(key, value.map(Arc::from));
    }

    pub fn has_staged(&self) -> bool {
        !self.staged.is_empty()
    }

    pub fn staged_keys(&self, keys: KeyRange<'_>) -> Vec<RawKey> {
        Vec::from_iter(
            self.staged
                .range::<[u8], _>(keys)
                .map(|(key, _)| key.clone()),
        )
    }

    pub fn get<T>(&self, key: &[u8], decode: impl FnOnce(&[u8]) -> T) -> Result<Option<T>> {
        match self.staged.get(key) {
            Some(change) => Ok(change.as_deref().map(decode)),
            None => self.get_unstaged(key, decode),
        }
    }

    /// The row as it was before the transaction.
    pub fn get_unstaged<T>(
        &self,
        key: &[u8],
        decode: impl FnOnce(&[u8]) -> T,
    ) -> Result<Option<T>> {
        match self.pending.get(key).or_else(|| self.journaled.get(key)) {
            Some(change) => Ok(change.as_deref().map(decode)),
            None => self.base.get(key, decode),
        }
    }

    /// Shows `visit` the keys and values in a range, in order, until it returns false.
    pub fn scan(&self, keys: KeyRange<'_>, visit: &mut Visit<'_>) -> Result<()> {
        let staged = self.staged.range::<[u8], _>(keys);
        let staged = staged.map(|(key, change)| (&key[..], change.as_deref()));
        let committed = over(self.pending.range(keys), self.journaled.range(keys));
        self.base.scan(keys, over(staged, committed), visit)
    }
}

/// Merges two ascending runs of rows. Where both have a key, `upper` wins.
fn over<'a>(
    upper: impl Iterator<Item = Row<'a>>,
    lower: impl Iterator<Item = Row<'a>>,
) -> impl Iterator<Item = Row<'a>> {
    let (mut upper, mut lower) = (upper.peekable(), lower.peekable());
    std::iter::from_fn(move || {
        let Some(row) = upper.next_if(|row| lower.peek().is_none_or(|below| row.0 <= below.0))
        else {
            return lower.next();
        };
        lower.next_if(|below| below.0 == row.0);
        Some(row)
    })
}
