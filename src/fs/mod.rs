//! POSIX semantics on top of a pool, in plain Rust types.
//!
//! The kernel checks permissions and serialises what POSIX wants serialised.
//! Each method here is one atomic change to the tables.

mod acl;
mod attributes;
mod caller;
mod data;
mod flags;
mod holes;
mod listing;
mod names;
mod orphans;
mod rename;
mod xattrs;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::{Mutex, RwLock};

use crate::error::{Error, Result};
use crate::format::rows::Inode;
use crate::ids::Ino;
use crate::meta::tables::Counters;
use crate::pool::{Flush, Pool, State};

pub use attributes::Changes;
pub use caller::Caller;
pub use data::Allocate;
pub use flags::PROTECTED;
pub use holes::Seek;
pub use listing::paths_of;
pub use names::{NAME_MAX, Node};
pub use rename::Rename;
pub use xattrs::SetXattr;

pub struct Fs {
    pub pool: Arc<Pool>,
    /// Held by every change, so that none can follow the last commit.
    open: RwLock<bool>,
    /// Taken inside the pool's state lock, where both are needed.
    references: Mutex<orphans::References>,
    /// Whether any file may have flags.
    flagged: AtomicBool,
    /// Whether each change other than a write is committed before it returns.
    pub dirsync: AtomicBool,
}

/// A file as `stat` shows it. Its `allocated` counts whole blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attr {
    pub ino: Ino,
    pub inode: Inode,
}

pub struct DiskFree {
    pub used_bytes: u64,
    pub available_bytes: u64,
    pub inodes: u64,
}

impl Attr {
    /// Whether `st_blocks` says that the file is one hole, which `tar` takes on trust.
    pub fn is_all_hole(&self) -> bool {
        self.inode.kind() == libc::S_IFREG && self.inode.size > 0 && self.inode.allocated == 0
    }
}

impl Inode {
    /// The type bits of its mode.
    pub fn kind(&self) -> u32 {
        self.mode & libc::S_IFMT
    }
}

fn attr(state: &State, ino: Ino, inode: Inode) -> Attr {
    let allocated = holes::occupied(state, ino, &inode);
    Attr {
        ino,
        inode: Inode { allocated, ..inode },
    }
}

impl Fs {
    pub fn new(pool: Arc<Pool>) -> Result<Arc<Fs>> {
        let references = Mutex::new(pool.view(orphans::References::load)?);
        let flagged = pool.view(|state| Ok(flags::may_be_in_use(state)))?;
        Ok(Arc::new(Fs {
            pool,
            open: RwLock::new(true),
            references,
            flagged: flagged.into(),
            dirsync: false.into(),
        }))
    }

    /// Runs a request that changes something, and leaves the commit for later.
    fn changing_lazily<T>(&self, request: impl FnOnce(&Pool) -> Result<T>) -> Result<T> {
        let open = self.open.read();
        if !*open {
            return Err(Error::ReadOnly("it is being unmounted".to_owned()));
        }
        request(&self.pool).inspect(|_| self.pool.touch(true))
    }

    fn changing<T>(&self, request: impl FnOnce(&Pool) -> Result<T>) -> Result<T> {
        self.changing_lazily(|pool| {
            let answer = request(pool)?;
            if self.dirsync.load(SeqCst) {
                self.fsync()?;
            }
            Ok(answer)
        })
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        self.changing(|pool| pool.change(change))
    }

    /// Makes every change so far durable, whichever file it was to.
    pub fn fsync(&self) -> Result<()> {
        self.pool.commit(Flush::Changes)
    }

    pub fn usage(&self) -> Result<DiskFree> {
        self.pool.inspect(false);
        self.pool.view(|state| {
            let (used_bytes, available_bytes) = state.used_and_available()?;
            Ok(DiskFree {
                used_bytes,
                available_bytes,
                inodes: state.store.get_or_default::<Counters>(&())?.inodes,
            })
        })
    }

    /// Refuses further changes, and closes the pool.
    pub fn close(&self) -> Result<()> {
        *self.open.write() = false;
        self.references.lock().forget_all();
        // What cannot be freed now is freed by the next mount.
        let _ = self.free_orphans();
        self.pool.close()
    }
}
