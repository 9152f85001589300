//! The tables as the filesystem sees them: three layers, newest on top.
//!
//! *Pending* changes are only in memory. *Journaled* ones have been cut for a
//! commit. The *base* is the redb database of the last checkpoint.

use std::collections::BTreeSet;
use std::iter::Peekable;
use std::ops::{Bound, RangeInclusive};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use redb::{Database, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition};

use super::mirror::{Mirror, Target};
use super::tables::Table;
use super::view::View;
use crate::buf::PAGE;
use crate::error::{Error, Result};
use crate::format::journal::Rows;
use crate::format::key::Key;
use crate::format::page_table::{PageRef, PageTable};
use crate::format::wire;

const TABLE: TableDefinition<&[u8], &[u8]> = TableDefinition::new("regenfs");
const CACHE_BYTES: usize = 48 << 20;
/// Changed pages that a checkpoint gathers before it writes them out.
const SPILL_BYTES: usize = 8 << 20;
/// Roughly what a map entry and its two allocations cost.
const ENTRY_OVERHEAD: usize = 128;
const SCAN_BATCH: usize = 1024;

/// A row's new value, or `None` for its removal.
type Change = Option<Vec<u8>>;
type Row<T> = (<T as Table>::Key, <T as Table>::Value);
type RawRow = Result<(Vec<u8>, Option<Vec<u8>>)>;

/// One open redb database, and a snapshot of it.
pub struct Base {
    table: ReadOnlyTable<&'static [u8], &'static [u8]>,
    db: Arc<Database>,
    view: View,
    pub image: Arc<PageTable>,
    stored_pages: usize,
    /// redb refuses all work after one failed read, until it is opened again.
    broken: AtomicBool,
}

fn unavailable(error: impl Into<redb::Error>) -> Error {
    Error::Unavailable(format!("cannot use the metadata: {}", error.into()))
}

impl Base {
    /// Opens the database in `image`. An empty image becomes an empty database.
    pub fn open(mirror: &Arc<Mirror>, image: Arc<PageTable>) -> Result<Base> {
        let view = View::new(mirror.clone(), PageTable::clone(&image));
        let mut builder = Database::builder();
        let db = builder
            .set_cache_size(CACHE_BYTES)
            .create_with_backend(view.clone());
        let db = db.map_err(unavailable)?;
        if image.pages.is_empty() {
            let txn = db.begin_write().map_err(unavailable)?;
            txn.open_table(TABLE).map_err(unavailable)?;
            txn.commit().map_err(unavailable)?;
        }
        Base::snapshot(Arc::new(db), view, image)
    }

    fn snapshot(db: Arc<Database>, view: View, image: Arc<PageTable>) -> Result<Base> {
        let table = db
            .begin_read()
            .map_err(unavailable)?
            .open_table(TABLE)
            .map_err(unavailable)?;
        Ok(Base {
            table,
            db,
            view,
            stored_pages: image.stored().count(),
            image,
            broken: AtomicBool::new(false),
        })
    }

    /// Applies `changes`, and writes the new pages to the mirror, unsynced.
    /// The `displaced` pages get new places too. `self` still shows the tables as they were.
    pub fn apply<'a>(
        &self,
        changes: impl Iterator<Item = (&'a Vec<u8>, &'a Change)>,
        displaced: &BTreeSet<PageRef>,
        checkpoint: u32,
        target: Target<'_>,
    ) -> Result<Base> {
        self.view.displace(displaced).map_err(unavailable)?;
        let mut txn = self.db.begin_write().map_err(unavailable)?;
        txn.set_quick_repair(true);
        let mut table = txn.open_table(TABLE).map_err(unavailable)?;
        for (key, value) in changes {
            match value {
                Some(value) => table.insert(&key[..], &value[..]).map_err(unavailable)?,
                None => table.remove(&key[..]).map_err(unavailable)?,
            };
            if self.view.dirty_bytes() > SPILL_BYTES {
                self.view.flush(checkpoint, target).map_err(unavailable)?;
            }
        }
        drop(table);
        txn.commit().map_err(unavailable)?;
        while self.view.dirty_bytes() > 0 {
            self.view.flush(checkpoint, target).map_err(unavailable)?;
        }
        Base::snapshot(
            self.db.clone(),
            self.view.clone(),
            Arc::new(self.view.image()),
        )
    }

    /// Asks for the database to be opened afresh from `image`.
    pub fn discard(&self) {
        self.broken.store(true, Relaxed);
    }

    fn failed(&self, error: redb::StorageError) -> Error {
        self.discard();
        unavailable(error)
    }
}

#[derive(Clone)]
pub struct Store {
    mirror: Arc<Mirror>,
    base: Arc<Base>,
    journaled: Arc<Rows>,
    pending: Rows,
    journaled_bytes: usize,
    pending_bytes: usize,
    /// What `pending` held for each key that the running operation has set.
    undo: Vec<(Vec<u8>, Option<Change>)>,
    /// Counts changes, so a caller can tell whether its own are durable.
    version: u64,
}

fn raw_key<T: Table>(key: &T::Key) -> Vec<u8> {
    let mut raw = Vec::with_capacity(32);
    raw.push(T::TAG);
    key.put(&mut raw);
    raw
}

fn malformed<T: Table>() -> Error {
    Error::Corrupt(format!("a row of table {} is malformed", T::TAG))
}

fn cost(key: &[u8], value: &Option<Vec<u8>>) -> usize {
    ENTRY_OVERHEAD + key.len() + value.as_ref().map_or(0, Vec::len)
}

impl Store {
    pub fn open(mirror: Arc<Mirror>, image: Arc<PageTable>, journaled: Rows) -> Result<Store> {
        Ok(Store {
            base: Arc::new(Base::open(&mirror, image)?),
            mirror,
            journaled_bytes: journaled.iter().map(|(key, value)| cost(key, value)).sum(),
            journaled: Arc::new(journaled),
            pending: Rows::new(),
            pending_bytes: 0,
            undo: Vec::new(),
            version: 0,
        })
    }

    /// Opens the database again if it has failed.
    pub fn revive(&mut self) -> Result<()> {
        if self.base.broken.load(Relaxed) {
            self.base = Arc::new(Base::open(&self.mirror, self.base.image.clone())?);
        }
        Ok(())
    }

    pub fn get<T: Table>(&self, key: &T::Key) -> Result<Option<T::Value>> {
        let key = raw_key::<T>(key);
        let decode = |bytes: &[u8]| wire::decode(bytes).ok_or_else(malformed::<T>);
        if let Some(value) = self.pending.get(&key).or_else(|| self.journaled.get(&key)) {
            return value.as_deref().map(decode).transpose();
        }
        let found = self
            .base
            .table
            .get(&key[..])
            .map_err(|error| self.base.failed(error))?;
        found.map(|value| decode(value.value())).transpose()
    }

    pub fn get_or_default<T: Table<Value: Default>>(&self, key: &T::Key) -> Result<T::Value> {
        Ok(self.get::<T>(key)?.unwrap_or_default())
    }

    /// Rows a row whose absence means its default.
    pub fn edit<T, R>(&mut self, key: &T::Key, edit: impl FnOnce(&mut T::Value) -> R) -> Result<R>
    where
        T: Table<Value: Default + PartialEq + Clone>,
    {
        let old = self.get_or_default::<T>(key)?;
        let mut value = old.clone();
        let result = edit(&mut value);
        if value != old {
            self.set(
                raw_key::<T>(key),
                (value != T::Value::default()).then(|| wire::encode(&value)),
            );
        }
        Ok(result)
    }

    pub fn put<T: Table>(&mut self, key: &T::Key, value: &T::Value) {
        self.set(raw_key::<T>(key), Some(wire::encode(value)));
    }

    pub fn remove<T: Table>(&mut self, key: &T::Key) {
        self.set(raw_key::<T>(key), None);
    }

    fn set(&mut self, key: Vec<u8>, value: Option<Vec<u8>>) {
        self.version += 1;
        let old = self.swap(&key, Some(value));
        self.undo.push((key, old));
    }

    fn swap(&mut self, key: &[u8], new: Option<Option<Vec<u8>>>) -> Option<Option<Vec<u8>>> {
        self.pending_bytes += new.as_ref().map_or(0, |value| cost(key, value));
        let old = match new {
            Some(value) => self.pending.insert(key.to_vec(), value),
            None => self.pending.remove(key),
        };
        self.pending_bytes -= old.as_ref().map_or(0, |value| cost(key, value));
        old
    }

    /// Ends an operation: keeps its changes, or takes them all back.
    pub fn conclude(&mut self, keep: bool) {
        while let Some((key, old)) = self.undo.pop() {
            if !keep {
                self.swap(&key, old);
            }
        }
    }

    /// Up to `limit` rows of `range`, in order.
    pub fn scan<T: Table>(
        &self,
        range: RangeInclusive<T::Key>,
        limit: usize,
    ) -> Result<Vec<Row<T>>> {
        self.scan_while::<T>(range, limit, |_| true)
    }

    /// The same, ending before the first row that fails `wanted`.
    pub fn scan_while<T: Table>(
        &self,
        range: RangeInclusive<T::Key>,
        limit: usize,
        wanted: impl Fn(&Row<T>) -> bool,
    ) -> Result<Vec<Row<T>>> {
        let (from, to) = (raw_key::<T>(range.start()), raw_key::<T>(range.end()));
        if from > to {
            return Ok(Vec::new());
        }
        let rows = self.rows::<T>(Bound::Included(&from), Bound::Included(&to))?;
        rows.take(limit)
            .take_while(|row| row.as_ref().map_or(true, &wanted))
            .collect()
    }

    /// Calls `visit` for every row of a table.
    pub fn each<T: Table>(
        &self,
        mut visit: impl FnMut(T::Key, T::Value) -> Result<()>,
    ) -> Result<()> {
        let mut after = Vec::new();
        loop {
            let from = if after.is_empty() {
                Bound::Included(&[T::TAG][..])
            } else {
                Bound::Excluded(&after[..])
            };
            let rows: Vec<_> = self
                .rows::<T>(from, Bound::Excluded(&[T::TAG + 1]))?
                .take(SCAN_BATCH)
                .collect::<Result<_>>()?;
            let Some((last, _)) = rows.last() else {
                return Ok(());
            };
            after = raw_key::<T>(last);
            rows.into_iter()
                .try_for_each(|(key, value)| visit(key, value))?;
        }
    }

    /// Every row of a table that stays small.
    pub fn all<T: Table>(&self) -> Result<Vec<Row<T>>> {
        self.rows::<T>(Bound::Included(&[T::TAG]), Bound::Excluded(&[T::TAG + 1]))?
            .collect()
    }

    fn rows<T: Table>(
        &self,
        from: Bound<&[u8]>,
        to: Bound<&[u8]>,
    ) -> Result<impl Iterator<Item = Result<Row<T>>>> {
        let copy = |(key, value): (&Vec<u8>, &Option<Vec<u8>>)| Ok((key.clone(), value.clone()));
        let stored = self
            .base
            .table
            .range((from, to))
            .map_err(|error| self.base.failed(error))?;
        let stored = stored.map(|row| {
            let (key, value) = row.map_err(|error| self.base.failed(error))?;
            Ok((key.value().to_vec(), Some(value.value().to_vec())))
        });
        let journaled = over(
            self.journaled.range::<[u8], _>((from, to)).map(copy),
            stored,
        );
        let decode = |row: RawRow| {
            let (key, Some(value)) = row? else {
                return Ok(None);
            };
            let row = Key::take(&mut key.get(1..).unwrap_or_default()).zip(wire::decode(&value));
            row.map(Some).ok_or_else(malformed::<T>)
        };
        let rows = over(
            self.pending.range::<[u8], _>((from, to)).map(copy),
            journaled,
        );
        Ok(rows.filter_map(move |row| decode(row).transpose()))
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    /// Memory held by changes since the last checkpoint.
    pub fn overlay_bytes(&self) -> usize {
        self.journaled_bytes + self.pending_bytes
    }

    /// About the most that a checkpoint would now write: each row may lie on a page of its own.
    pub fn checkpoint_bytes(&self) -> u64 {
        let rows = self.journaled.len() + self.pending.len();
        (rows.min(self.base.stored_pages) * PAGE + self.overlay_bytes()) as u64
    }

    /// Memory held by pending changes, which is more than their journal record takes.
    pub fn pending_bytes(&self) -> usize {
        self.pending_bytes
    }

    pub fn pending(&self) -> &Rows {
        &self.pending
    }

    /// Moves the pending changes to the journaled layer.
    pub fn cut(&mut self) {
        let journaled = Arc::make_mut(&mut self.journaled);
        self.journaled_bytes += std::mem::take(&mut self.pending_bytes);
        for (key, value) in std::mem::take(&mut self.pending) {
            self.journaled_bytes -= journaled.get(&key).map_or(0, |old| cost(&key, old));
            journaled.insert(key, value);
        }
    }

    pub fn base(&self) -> &Arc<Base> {
        &self.base
    }

    pub fn journaled(&self) -> Arc<Rows> {
        self.journaled.clone()
    }

    /// Takes `base`, which has all journaled changes in it.
    pub fn install(&mut self, base: Base) {
        (self.base, self.journaled, self.journaled_bytes) = (Arc::new(base), Arc::default(), 0);
    }
}

/// Merges two ascending runs of rows. Where both have a key, `upper` wins.
fn over(
    upper: impl Iterator<Item = RawRow>,
    lower: impl Iterator<Item = RawRow>,
) -> impl Iterator<Item = RawRow> {
    let (mut upper, mut lower): (Peekable<_>, Peekable<_>) = (upper.peekable(), lower.peekable());
    std::iter::from_fn(move || match (upper.peek(), lower.peek()) {
        (Some(Ok((above, _))), Some(Ok((below, _)))) if above <= below => {
            if above == below {
                lower.next();
            }
            upper.next()
        }
        (_, Some(_)) => lower.next(),
        (_, None) => upper.next(),
    })
}
