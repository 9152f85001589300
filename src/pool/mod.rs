//! An open pool: its members, its tables, and the way from a write to a commit.
//!
//! Locks are taken in the order of [`Pool`]'s fields: `line`, `upkeep`, `lookout`,
//! `log`, `state`. Only `state` is on the path of ordinary requests.

mod admit;
mod atlas;
mod capacity;
mod cleaner;
mod commit;
mod content;
mod create;
mod disputes;
mod extents;
mod garbage;
mod health;
mod in_place;
mod intake;
mod ledger;
mod lookout;
mod membership;
mod muster;
mod open;
mod prefetch;
mod read;
mod relocate;
mod rivals;
mod seal;
mod space;
mod state;
mod survey;
mod ticker;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use parking_lot::{Condvar, FairMutex, Mutex, MutexGuard};

use crate::disk::{DiskSet, Drive, Scheduling};
use crate::error::Result;
use crate::format::superblock::Owner;
use crate::ids::PoolId;
use crate::meta::Mirror;
use crate::stripe::ReadCache;

pub use cleaner::Thrift;
pub use commit::Flush;
pub use create::{Blueprint, Created, MAX_DISKS};
pub use extents::Span;
pub use health::Health;
pub use ledger::worklists;
pub use muster::is_complete;
pub use read::Location;
pub use space::Rooms;
pub use state::State;
pub use survey::identify;

/// How long one call to a disk may take. Sleeping disks spin up in half of it.
pub const DEADLINE: Duration = Duration::from_secs(30);

/// Why a pool that was opened with `read_only` takes no writes.
pub const READ_ONLY_BY_CHOICE: &str = "it was mounted that way";

/// Why a pool takes no writes when most of its disks are older copies.
pub const GONE_BACK: &str = "most of its disks have gone back to an older state";

#[derive(Clone, Debug)]
pub struct Options {
    /// Write to no disk.
    pub read_only: bool,
    /// Open with however few disks there are. Implies `read_only`.
    pub salvage: bool,
    /// Open although another host seems to have the pool mounted.
    pub takeover: bool,
    /// Go on from the newest state although most disks have gone back to an older one.
    pub force_newer: bool,
    pub host: Owner,
    pub scheduling: Scheduling,
    /// Makes ids repeatable, for simulations.
    pub seed: Option<u64>,
}

impl Default for Options {
    fn default() -> Options {
        Options {
            read_only: false,
            salvage: false,
            takeover: false,
            force_newer: false,
            host: Owner::default(),
            scheduling: Scheduling::Threads { deadline: DEADLINE },
            seed: None,
        }
    }
}

impl Options {
    pub fn salvage() -> Options {
        Options {
            salvage: true,
            ..Options::default()
        }
    }

    /// A random number. Under a seed, it depends only on that and on `purpose`.
    fn random(&self, purpose: &str) -> u128 {
        let seeded = |seed| xxhash_rust::xxh3::xxh3_128_with_seed(purpose.as_bytes(), seed);
        self.seed
            .map_or_else(|| uuid::Uuid::new_v4().as_u128(), seeded)
    }
}

pub struct Pool {
    pub id: PoolId,
    pub disks: Arc<DiskSet>,
    pub cache: Arc<ReadCache>,
    pub mirror: Arc<Mirror>,
    options: Options,
    /// Large writes wait here, so that streams share the disks evenly.
    line: FairMutex<()>,
    /// Held while waiting for `upkeep`, so that a job taking step after step cannot
    /// keep it from a command.
    turnstile: Mutex<()>,
    /// Held by whatever writes or unlinks block files, other than a seal.
    upkeep: Mutex<()>,
    lookout: Mutex<lookout::Lookout>,
    log: Mutex<commit::Log>,
    state: Mutex<State>,
    /// With `state`: a seal ended, or a commit lets writers go on.
    progress: Condvar,
    /// With `state`: a stripe was closed.
    to_seal: Condvar,
    /// The directories that the user named.
    drives: Mutex<Vec<Arc<Drive>>>,
    prefetcher: prefetch::Prefetcher,
    clock: Mutex<ticker::Clock>,
    stopping: AtomicBool,
    /// Directories that were left alone, and why.
    notes: Mutex<BTreeSet<String>>,
}

/// Proof that the caller holds the `upkeep` lock.
pub struct Turn<'a> {
    _guard: MutexGuard<'a, ()>,
}

impl Pool {
    fn lock(&self) -> Result<MutexGuard<'_, State>> {
        let mut state = self.state.lock();
        state.store.revive()?;
        Ok(state)
    }

    pub fn view<T>(&self, read: impl FnOnce(&State) -> Result<T>) -> Result<T> {
        read(&*self.lock()?)
    }

    /// Runs `change` as one operation: if it fails, the tables are as before.
    pub fn change<T>(&self, change: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        self.limit_overlay()?;
        let mut state = self.lock()?;
        state.check_writable()?;
        state.atomically(change)
    }

    /// Waits for the right to write and unlink block files.
    pub fn turn(&self) -> Turn<'_> {
        let _next = self.turnstile.lock();
        Turn {
            _guard: self.upkeep.lock(),
        }
    }

    /// Whether all runs in the caller, so that nothing should depend on the time.
    pub fn is_simulated(&self) -> bool {
        self.options.scheduling == Scheduling::Inline
    }

    pub fn is_read_only_by_choice(&self) -> bool {
        self.options.read_only
    }

    /// Whether the pool looks for its disks in that directory.
    pub fn was_given(&self, dir: &std::path::Path) -> bool {
        self.drives.lock().iter().any(|drive| drive.path() == dir)
    }

    pub fn notes(&self) -> Vec<String> {
        self.notes.lock().iter().cloned().collect()
    }

    fn note(&self, note: String) {
        if self.notes.lock().insert(note.clone()) {
            log::warn!("{note}");
        }
    }
}
