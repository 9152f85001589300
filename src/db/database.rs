//! The current view, and how it moves on.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::{Mutex, MutexGuard, RwLock};

use super::base::Base;
use super::layer::Layer;
use super::view::View;
use crate::buf::PAGE;
use crate::error::{Error, Result};
use crate::format::journal::Rows;
use crate::format::legacy;
use crate::format::node::MAX_KEY_LEN;
use crate::replica::Mirror;

/// How often a read is tried if the base under it has been replaced.
const TRIES: usize = 3;

pub struct Database {
    mirror: Arc<Mirror>,
    /// Held while a transaction is checked and applied.
    writer: Mutex<()>,
    /// Held only to copy or change it in memory.
    current: RwLock<View>,
    /// The version that the last commit made durable.
    durable: AtomicU64,
    /// A checkpoint is writing the journaled layer.
    frozen: AtomicBool,
}

/// The right to apply a transaction.
pub struct WriteLock<'a> {
    database: &'a Database,
    _guard: MutexGuard<'a, ()>,
}

/// The changes that no checkpoint has taken up yet.
pub struct Backlog {
    pub memory_bytes: usize,
    /// About the most that their checkpoint would write: each row may lie on a page of its own.
    pub checkpoint_bytes: u64,
    /// The rows that they remove.
    pub removals: usize,
}

impl WriteLock<'_> {
    /// Makes what `transaction` has staged part of every later view.
    pub fn apply(self, mut transaction: View) {
        let (staged, version) = (std::mem::take(&mut transaction.staged), transaction.version);
        // Nodes that no other view shares are changed in place.
        drop(transaction);
        let mut current = self.database.current.write();
        assert_eq!(
            version, current.version,
            "the transaction has missed another"
        );
        current.version += u64::from(!staged.is_empty());
        for (key, change) in staged {
            current.pending.insert(key, change);
        }
    }
}

impl Database {
    /// Opens the published pages, under the rows that the journal has for them.
    pub fn open(mirror: Arc<Mirror>, journal: &Rows) -> Result<Database> {
        let (mut journaled, version) = (Layer::default(), mirror.published());
        for (key, value) in journal {
            if key.len() > MAX_KEY_LEN {
                return Err(Error::Corrupt("a key in the journal is too long".into()));
            }
            let value = value.as_deref().map(|value| match version.root() {
                Some(_) => value.into(),
                None => legacy::upgrade(key, value).into(),
            });
            journaled.insert(key[..].into(), value);
        }
        let view = View {
            staged: BTreeMap::new(),
            pending: Layer::default(),
            journaled,
            base: Arc::new(Base::open(&mirror, version)?),
            version: 0,
        };
        Ok(Database {
            mirror,
            writer: Mutex::new(()),
            current: RwLock::new(view),
            durable: AtomicU64::new(0),
            frozen: AtomicBool::new(false),
        })
    }

    pub fn view(&self) -> Result<View> {
        Ok(self.current.read().clone())
    }

    /// Runs `read` on a view. A checkpoint in place may overwrite pages under a slow one,
    /// so after that it is run again.
    pub fn read<T>(&self, mut read: impl FnMut(View) -> Result<T>) -> Result<T> {
        for _ in 1..TRIES {
            let view = self.view()?;
            let base = view.base.clone();
            match read(view) {
                Err(Error::Unavailable(_)) if !Arc::ptr_eq(&base, &self.current.read().base) => {}
                result => return result,
            }
        }
        read(self.view()?)
    }

    pub fn lock(&self) -> WriteLock<'_> {
        WriteLock {
            database: self,
            _guard: self.writer.lock(),
        }
    }

    pub fn version(&self) -> u64 {
        self.current.read().version
    }

    pub fn durable_version(&self) -> u64 {
        self.durable.load(SeqCst)
    }

    pub fn is_dirty(&self) -> bool {
        self.durable_version() != self.version()
    }

    pub fn set_durable(&self, version: u64) {
        assert!(
            self.durable.swap(version, SeqCst) <= version,
            "commits are made in order"
        );
    }

    /// More than a journal record of the pending changes would take.
    pub fn pending_bytes(&self) -> usize {
        self.current.read().pending.bytes()
    }

    pub fn backlog(&self) -> Backlog {
        let current = self.current.read();
        let layers = [&current.pending, &current.journaled];
        let layers = &layers[..if self.frozen.load(SeqCst) { 1 } else { 2 }];
        let rows: usize = layers.iter().map(|layer| layer.len()).sum();
        let memory_bytes = layers.iter().map(|layer| layer.bytes()).sum();
        let pages = rows.min(current.base.version().used_pages() as usize);
        Backlog {
            memory_bytes,
            checkpoint_bytes: (pages * PAGE + memory_bytes) as u64,
            removals: layers.iter().map(|layer| layer.removals()).sum(),
        }
    }

    /// Moves the pending changes to the journaled layer. Returns them, and the version they make.
    pub fn cut(&self) -> (Layer, u64) {
        assert!(!self.frozen.load(SeqCst), "a frozen layer takes no rows");
        let mut current = self.current.write();
        let pending = std::mem::take(&mut current.pending);
        current.journaled.absorb(&pending);
        (pending, current.version)
    }

    /// Runs `checkpoint` on the base and the journaled layer, while changes go on above them.
    pub(super) fn freeze<T>(
        &self,
        checkpoint: impl FnOnce(&Base, &Layer) -> Result<T>,
    ) -> Result<T> {
        let View {
            base, journaled, ..
        } = self.view()?;
        assert!(
            !self.frozen.swap(true, SeqCst),
            "checkpoints are made one at a time"
        );
        let result = checkpoint(&base, &journaled);
        self.frozen.store(false, SeqCst);
        result
    }

    /// Goes on from `base`, which has the frozen layer in it and has been published.
    pub(super) fn install(&self, base: Base) {
        let version = base.version().clone();
        let mut current = self.current.write();
        let old = std::mem::replace(&mut current.base, Arc::new(base));
        current.journaled = Layer::default();
        drop(current);
        // That of format 1 has a cache, which takes a while to free.
        drop(old);
        self.mirror.publish(version);
    }
}
