//! Reading and changing the tables.
//!
//! A change first runs with no lock, which is when it waits for whatever pages it needs. If another
//! has been applied meanwhile, it runs again under the write lock, on pages that are now cached.
//! So it must have no effect outside its transaction.

use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::geometry::{self, Geometry};
use super::layouts::LayoutCache;
use super::pasts;
use super::tables::{Counters, Eras, Inodes, Table};
use super::transaction::{Released, Transaction, View};
use crate::code::CodeSpec;
use crate::crypto::Key;
use crate::db::{self, Database, WriteLock};
use crate::error::Result;
use crate::format::rows::{Inode, ROOT};
use crate::format::snapshots::Era;
use crate::ids::{Epoch, PoolId};
use crate::memory::Budget;

pub struct Catalog {
    database: Database,
    geometry: RwLock<Arc<Geometry>>,
    era: RwLock<Era>,
    /// With the first version that it holds for.
    layouts: RwLock<(LayoutCache, u64)>,
    /// Each with the version that released it.
    released: Mutex<Vec<(Released, u64)>>,
}

/// A transaction that is up to date, and keeps others out until it is applied or dropped.
pub struct Prepared<'a> {
    catalog: &'a Catalog,
    lock: WriteLock<'a>,
    transaction: Transaction,
}

impl Prepared<'_> {
    pub fn geometry(&self) -> &Arc<Geometry> {
        self.transaction.geometry()
    }

    /// Returns the first version that has its changes.
    pub fn apply(self) -> u64 {
        let version = self.transaction.version() + u64::from(self.transaction.has_staged());
        let catalog = self.catalog;
        let Transaction { view, released, .. } = self.transaction;
        // These first, so that whoever sees the rows sees them as well.
        if !released.is_empty() {
            (catalog.released.lock()).extend(released.into_iter().map(|it| (it, version)));
        }
        if !Arc::ptr_eq(&view.geometry, &catalog.geometry.read()) {
            *catalog.geometry.write() = view.geometry;
        }
        if !view.layouts.is_same(&catalog.layouts.read().0) {
            *catalog.layouts.write() = (view.layouts, version);
        }
        // Whoever sees the new era sees the rows as well, and the other way round.
        let is_new = view.era != catalog.era();
        let mut era = is_new.then(|| catalog.era.write());
        era.iter_mut().for_each(|era| **era = view.era);
        self.lock.apply(view.rows);
        version
    }
}

impl Catalog {
    pub fn open(
        database: Database,
        pool: PoolId,
        epoch: Epoch,
        memory: Budget,
        key: Option<Key>,
    ) -> Result<Catalog> {
        let geometry =
            database.read(|rows| Geometry::load(&rows, pool, epoch, memory, key.clone()))?;
        Ok(Catalog {
            era: RwLock::new(database.read(|rows| Eras::get_or_default(&rows, &()))?),
            database,
            geometry: RwLock::new(Arc::new(geometry)),
            layouts: RwLock::default(),
            released: Mutex::default(),
        })
    }

    /// Gives an empty database the rows of an empty pool.
    pub fn initialize(
        database: &Database,
        code: &CodeSpec,
        block_size: u32,
        root: &Inode,
    ) -> Result<()> {
        let mut rows = database.view()?;
        geometry::put_shape(&mut rows, 0, code, block_size)?;
        Inodes::put(&mut rows, &ROOT, root);
        Counters::edit(&mut rows, &(), |it| (it.last_ino, it.inodes) = (ROOT, 1))?;
        database.lock().apply(rows);
        // So that even the first checkpoint is a whole pool.
        database.cut();
        Ok(())
    }

    pub fn database(&self) -> &Database {
        &self.database
    }

    pub fn geometry(&self) -> Arc<Geometry> {
        self.geometry.read().clone()
    }

    pub fn era(&self) -> Era {
        *self.era.read()
    }

    fn typed(&self, rows: db::View) -> View {
        let (layouts, since) = self.layouts.read().clone();
        View {
            // A view that a change has just overtaken reads the table for itself.
            layouts: if since <= rows.version() {
                layouts
            } else {
                LayoutCache::default()
            },
            rows,
            geometry: self.geometry(),
            era: self.era(),
        }
    }

    /// A view to keep. While it lives, the pages that it shows are not reused.
    pub fn view(&self) -> Result<View> {
        Ok(self.typed(self.database.view()?))
    }

    /// Runs `read` on a view, and again if that fails through no fault of its own.
    pub fn read<T>(&self, mut read: impl FnMut(&View) -> Result<T>) -> Result<T> {
        self.database.read(|rows| read(&self.typed(rows)))
    }

    pub fn prepare<T>(
        &self,
        mut change: impl FnMut(&mut Transaction) -> Result<T>,
    ) -> Result<(T, Prepared<'_>)> {
        let mut attempt = |rows| {
            let mut transaction = Transaction {
                view: self.typed(rows),
                released: Vec::new(),
                is_undoing: false,
            };
            let answer = change(&mut transaction)?;
            pasts::preserve(&mut transaction)?;
            Ok((answer, transaction))
        };
        let mut outcome = self.database.read(&mut attempt)?;
        let lock = self.database.lock();
        if outcome.1.version() != self.database.version() {
            outcome = self.database.read(attempt)?;
        }
        let (answer, transaction) = outcome;
        Ok((
            answer,
            Prepared {
                catalog: self,
                lock,
                transaction,
            },
        ))
    }

    /// Applies all that `change` does, or if it fails, nothing.
    pub fn change<T>(&self, change: impl FnMut(&mut Transaction) -> Result<T>) -> Result<T> {
        let (answer, prepared) = self.prepare(change)?;
        prepared.apply();
        Ok(answer)
    }

    /// The block files that have been released since the last call.
    pub fn take_released(&self) -> Vec<(Released, u64)> {
        std::mem::take(&mut self.released.lock())
    }
}
