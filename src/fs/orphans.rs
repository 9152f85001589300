//! Freeing a file once it has neither a name nor a user.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::{Mutex, MutexGuard};

use super::references::References;
use super::trimming;
use crate::catalog::{View, extents, inodes};
use crate::error::{Result, Waiting};
use crate::format::rows::Inode;
use crate::ids::Ino;
use crate::pool::Pool;

/// About how many inodes and extents are still freed once the pool is stopping.
const PARTING_ROWS: usize = 4096;

pub(super) struct Orphans {
    pool: Arc<Pool>,
    references: Mutex<References>,
    /// How many of [`PARTING_ROWS`] are spent.
    parting_rows: AtomicUsize,
}

/// While a snapshot is shown, a live file without a name is no orphan: a stream may be about to name it.
fn find(view: &View, ino: Ino) -> Result<Option<Inode>> {
    Ok(inodes::find(view, ino)?.filter(|_| view.era().shown.is_none()))
}

impl Orphans {
    pub fn load(pool: Arc<Pool>) -> Result<Orphans> {
        // While a snapshot is shown, whatever ends that knows what is to be freed.
        let is_live = pool.catalog().era().shown.is_none();
        let orphans = is_live.then(|| pool.read(inodes::orphans)).transpose()?;
        Ok(Orphans {
            references: Mutex::new(References::new(orphans.unwrap_or_default())),
            parting_rows: AtomicUsize::new(0),
            pool,
        })
    }

    pub fn references(&self) -> MutexGuard<'_, References> {
        self.references.lock()
    }

    /// Takes up the orphans that a rollback has left.
    pub fn adopt(&self) -> Result<()> {
        for ino in self.pool.read(inodes::orphans)? {
            match self.pool.read(|view| find(view, ino))? {
                None => {}
                Some(inode) if inode.nlink == 0 => _ = self.references().set_nameless(ino),
                Some(_) => self.references().set_due(ino),
            }
        }
        Ok(())
    }

    /// Frees a batch of a file that is due. Returns whether to go on with it.
    pub fn free_some(&self, waiting: Waiting, ino: Ino) -> Result<bool> {
        let pool = &*self.pool;
        let is_unreachable = |inode: &Inode| inode.nlink == 0 && !self.references().is_held(ino);
        if !self.may_go_on(ino)? {
            self.references().leave_to_next_mount(ino);
            return Ok(false);
        }
        pool.admit_change(waiting)?;
        pool.read(|view| {
            if find(view, ino)?.as_ref().is_some_and(is_unreachable) {
                pool.data().buffer().drop_run(view, ino);
            }
            Ok(())
        })?;
        let left = pool.catalog().change(|txn| {
            let Some(mut inode) = find(txn, ino)? else {
                return Ok(None);
            };
            let is_garbage = is_unreachable(&inode);
            // If it is not, a crash has cut a truncation short.
            if inode.trimming || (is_garbage && inode.allocated > 0) {
                inode = inodes::edit(txn, ino, |txn, inode| {
                    inode.size = if is_garbage { 0 } else { inode.size };
                    trimming::trim(pool, txn, ino, inode)
                })?;
            }
            match is_garbage && !inode.trimming {
                true => inodes::remove(txn, ino, &inode).map(|()| None),
                false => Ok(Some(inode)),
            }
        })?;
        Ok(self.references().note_progress(ino, left))
    }

    /// A pool that is stopping leaves all but a little to its next mount.
    fn may_go_on(&self, ino: Ino) -> Result<bool> {
        if !self.pool.activity().is_stopping() {
            return Ok(true);
        } else if self.parting_rows.load(SeqCst) >= PARTING_ROWS {
            return Ok(false);
        }
        let limit = self.pool.limits().extents;
        let next = self
            .pool
            .read(|view| extents::spans(view, ino, 0..u64::MAX, limit))?;
        self.parting_rows.fetch_add(1 + next.len(), SeqCst);
        Ok(true)
    }
}
