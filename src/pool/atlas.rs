//! Where recently read extents lie, so that the next read of one searches no table.
//!
//! Those searches are a tenth of a small read from a fast disk. What is kept
//! here holds for one version of the tables, so any change at all empties it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::extents::Span;
use crate::ids::Ino;
use crate::stripe::Stripe;

const LIMIT: usize = 4096;

#[derive(Default)]
pub struct Atlas {
    version: u64,
    /// By file and end, as in the table of extents.
    entries: BTreeMap<(Ino, u64), Entry>,
}

pub struct Entry {
    pub file_size: u64,
    pub span: Span,
    pub stripe: Arc<Stripe>,
}

impl Atlas {
    /// The extent that holds `offset` of a file in that `version` of the tables, if it is known.
    pub fn find(&self, version: u64, ino: Ino, offset: u64) -> Option<&Entry> {
        let (_, entry) = self.entries.range((ino, offset.checked_add(1)?)..).next()?;
        (version == self.version && entry.span.ino == ino && entry.span.start <= offset)
            .then_some(entry)
    }

    pub fn note(&mut self, version: u64, entry: Entry) {
        if version != self.version || self.entries.len() >= LIMIT {
            self.entries.clear();
        }
        self.version = version;
        self.entries
            .insert((entry.span.ino, entry.span.end()), entry);
    }
}
