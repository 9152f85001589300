//! Entries on their way to the logbook.
//!
//! An event is no reason to wake the disks, or to keep one from being unmounted. So it waits for
//! the next change, or for the end of the mount.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::catalog::{Catalog, logbook};
use crate::error::Result;
use crate::format::rows::{LogEntry, Time};
use crate::replica::Replicas;

pub const COMMAND: &str = "command";
const LONGEST_TEXT: usize = 1000;

pub struct Logbook {
    catalog: Arc<Catalog>,
    replicas: Arc<Replicas>,
    /// Each with the version of the tables at its time.
    waiting: Mutex<VecDeque<(u64, LogEntry)>>,
}

impl Logbook {
    pub(super) fn new(catalog: Arc<Catalog>, replicas: Arc<Replicas>) -> Logbook {
        Logbook {
            catalog,
            replicas,
            waiting: Mutex::default(),
        }
    }

    pub fn note(&self, kind: &str, text: &str) {
        let entry = LogEntry {
            time: Time::now().seconds,
            kind: kind.to_owned(),
            text: text[..text.floor_char_boundary(LONGEST_TEXT)].to_owned(),
        };
        let mut waiting = self.waiting.lock();
        if waiting.len() >= logbook::ENTRIES {
            waiting.pop_front();
        }
        waiting.push_back((self.catalog.database().version(), entry));
    }

    /// Puts what waits in the tables, if those have changed since.
    pub(super) fn save_in_passing(&self) {
        let first = self.waiting.lock().front().map(|it| it.0);
        if first.is_some_and(|then| then != self.catalog.database().version()) {
            self.save();
        }
    }

    /// Puts what waits in the tables, unless the pool is read-only. No commit may fail for the sake of that.
    pub fn save(&self) {
        let mut waiting = self.waiting.lock();
        if !waiting.is_empty() && self.replicas.membership().is_writable() {
            let entries = std::mem::take(&mut *waiting);
            let saved = (self.catalog).change(|txn| {
                entries
                    .iter()
                    .try_for_each(|it| logbook::append(txn, &it.1))
            });
            saved.unwrap_or_else(|error| log::warn!("cannot add to the history: {error}"));
        }
    }

    /// Oldest first.
    pub fn entries(&self) -> Result<Vec<LogEntry>> {
        let waiting = self.waiting.lock();
        let mut all = self.catalog.read(logbook::entries)?;
        all.extend(waiting.iter().map(|it| it.1.clone()));
        Ok(all)
    }
}
