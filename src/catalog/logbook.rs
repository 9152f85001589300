//! The commands and events of a pool's life, and the warnings that no person has answered.

use super::tables::{Table, tables};
use super::transaction::{Transaction, View};
use crate::error::Result;
use crate::format::rows::LogEntry;

/// Older entries are dropped.
pub const ENTRIES: usize = 2000;
const WARNINGS: usize = 16;

tables! {
    /// By a number that falls, so that a scan begins with the newest.
    36 Entries: u64 => LogEntry;
    /// By what they are about.
    37 Warnings: Vec<u8> => String;
}

pub fn append(txn: &mut Transaction, entry: &LogEntry) -> Result<()> {
    let newest = Entries::scan(txn, 0..=u64::MAX, 1)?.pop();
    let key = newest.map_or(u64::MAX, |(key, _)| key.saturating_sub(1));
    Entries::put(txn, &key, entry);
    if let Some(oldest) = key.checked_add(ENTRIES as u64) {
        Entries::remove(txn, &oldest);
    }
    Ok(())
}

/// Oldest first.
pub fn entries(view: &View) -> Result<Vec<LogEntry>> {
    let rows = Entries::scan(view, 0..=u64::MAX, ENTRIES)?.into_iter();
    Ok(rows.rev().map(|(_, entry)| entry).collect())
}

/// Each with what it is about.
pub fn warnings(view: &View) -> Result<Vec<(Vec<u8>, String)>> {
    Warnings::next(view, &mut Default::default(), WARNINGS)
}

/// An empty text takes the warning away.
pub fn set_warning(txn: &mut Transaction, about: &[u8], text: &str) -> Result<()> {
    Warnings::edit(txn, &about.to_vec(), |saved| text.clone_into(saved))
}
