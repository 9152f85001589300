//! The checkpointed database.

use std::collections::BTreeSet;
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use redb::{
    AccessGuard, Database, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition,
};

use super::backend::Backend;
use crate::error::{Error, Result};
use crate::format::journal::Row;
use crate::format::page_table::{PageRef, PageTable};
use crate::replica::{Mirror, Target};

const TABLE: TableDefinition<&[u8], &[u8]> = TableDefinition::new("regenfs");
const CACHE_BYTES: usize = 48 << 20;
/// Changed pages that a checkpoint gathers before it writes them out.
const SPILL_BYTES: usize = 8 << 20;

pub type Stored<'a> = AccessGuard<'a, &'static [u8]>;
pub type KeyRange<'a> = (Bound<&'a [u8]>, Bound<&'a [u8]>);

/// One open redb database.
struct Opened {
    db: Database,
    backend: Backend,
    /// redb refuses all work after one failed read, until it is opened again.
    broken: AtomicBool,
}

impl Drop for Opened {
    /// Whoever drops the last view may hold a lock, and what redb writes as it closes is of no use.
    fn drop(&mut self) {
        self.backend.cut_off();
    }
}

/// A snapshot of an open database.
pub struct Base {
    rows: ReadOnlyTable<&'static [u8], &'static [u8]>,
    opened: Arc<Opened>,
    table: Arc<PageTable>,
    stored_pages: usize,
}

fn unavailable(error: impl Into<redb::Error>) -> Error {
    Error::Unavailable(format!("cannot use the metadata: {}", error.into()))
}

impl Base {
    /// Opens the database in `table`. An empty one becomes an empty database.
    pub fn open(mirror: &Arc<Mirror>, table: Arc<PageTable>) -> Result<Base> {
        let backend = Backend::new(mirror.clone(), PageTable::clone(&table));
        let mut builder = Database::builder();
        let db = builder
            .set_cache_size(CACHE_BYTES)
            .create_with_backend(backend.clone());
        let db = db.map_err(unavailable)?;
        if table.pages.is_empty() {
            let txn = db.begin_write().map_err(unavailable)?;
            txn.open_table(TABLE).map_err(unavailable)?;
            txn.commit().map_err(unavailable)?;
        }
        let broken = AtomicBool::new(false);
        Base::snapshot(
            Arc::new(Opened {
                db,
                backend,
                broken,
            }),
            table,
        )
    }

    fn snapshot(opened: Arc<Opened>, table: Arc<PageTable>) -> Result<Base> {
        let txn = opened.db.begin_read().map_err(unavailable)?;
        Ok(Base {
            rows: txn.open_table(TABLE).map_err(unavailable)?,
            opened,
            stored_pages: table.stored().count(),
            table,
        })
    }

    /// Applies `changes`, and writes the new pages to the mirror, unsynced.
    /// The `displaced` pages get new places too. `self` still shows the tables as they were.
    pub fn apply<'a>(
        &self,
        changes: impl Iterator<Item = Row<'a>>,
        displaced: &BTreeSet<PageRef>,
        checkpoint: u32,
        target: Target<'_>,
    ) -> Result<Base> {
        let Opened { db, backend, .. } = &*self.opened;
        backend.displace(displaced).map_err(unavailable)?;
        let mut txn = db.begin_write().map_err(unavailable)?;
        txn.set_quick_repair(true);
        let mut rows = txn.open_table(TABLE).map_err(unavailable)?;
        for (key, value) in changes {
            match value {
                Some(value) => rows.insert(key, value).map_err(unavailable)?,
                None => rows.remove(key).map_err(unavailable)?,
            };
            if backend.dirty_bytes() > SPILL_BYTES {
                backend.flush(checkpoint, target).map_err(unavailable)?;
            }
        }
        drop(rows);
        txn.commit().map_err(unavailable)?;
        while backend.dirty_bytes() > 0 {
            backend.flush(checkpoint, target).map_err(unavailable)?;
        }
        Base::snapshot(self.opened.clone(), Arc::new(backend.table()))
    }

    pub fn table(&self) -> &Arc<PageTable> {
        &self.table
    }

    pub fn stored_pages(&self) -> usize {
        self.stored_pages
    }

    /// Asks for the database to be opened afresh from its page table.
    pub fn discard(&self) {
        self.opened.broken.store(true, SeqCst);
    }

    pub fn is_broken(&self) -> bool {
        self.opened.broken.load(SeqCst)
    }

    fn failed(&self, error: redb::StorageError) -> Error {
        self.discard();
        unavailable(error)
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Stored<'_>>> {
        self.rows.get(key).map_err(|error| self.failed(error))
    }

    pub fn range(
        &self,
        keys: KeyRange<'_>,
    ) -> Result<impl Iterator<Item = Result<(Stored<'_>, Stored<'_>)>>> {
        let rows = self.rows.range(keys).map_err(|error| self.failed(error))?;
        Ok(rows.map(|row| row.map_err(|error| self.failed(error))))
    }
}
