//! Freeing a file once it has neither a name nor a user.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use parking_lot::Mutex;

use super::trimming;
use crate::catalog::{extents, inodes};
use crate::error::{Result, Waiting};
use crate::format::rows::Inode;
use crate::ids::Ino;
use crate::pool::Pool;

/// About how many inodes and extents are still freed once the pool is stopping.
const PARTING_ROWS: usize = 4096;

pub(super) struct Orphans {
    pool: Arc<Pool>,
    references: Mutex<References>,
}

#[derive(Default)]
struct References {
    counts: HashMap<Ino, u64>,
    /// Files that have lost their last name in this mount, and are not freed yet.
    nameless: BTreeSet<Ino>,
    /// Orphans that nobody held when they were last looked at.
    due: BTreeSet<Ino>,
    /// How many of [`PARTING_ROWS`] are spent.
    parting_rows: usize,
}

impl Orphans {
    /// Whoever held the last mount's orphans is gone.
    pub fn load(pool: Arc<Pool>) -> Result<Orphans> {
        let due = pool.read(inodes::orphans)?;
        Ok(Orphans {
            pool,
            references: Mutex::new(References {
                due,
                ..References::default()
            }),
        })
    }

    pub fn hold(&self, ino: Ino) {
        *self.references.lock().counts.entry(ino).or_default() += 1;
    }

    pub fn is_held(&self, ino: Ino) -> bool {
        self.references.lock().counts.contains_key(&ino)
    }

    pub fn set_named(&self, ino: Ino) {
        self.references.lock().nameless.remove(&ino);
    }

    /// Returns whether the file is now due to be freed.
    pub fn set_nameless(&self, ino: Ino) -> bool {
        let mut references = self.references.lock();
        references.nameless.insert(ino);
        !references.counts.contains_key(&ino) && references.due.insert(ino)
    }

    /// Gives back `count` references. Returns whether the file is now due to be freed.
    pub fn release(&self, ino: Ino, count: u64) -> bool {
        let mut references = self.references.lock();
        let Some(held) = references.counts.get_mut(&ino) else {
            return false;
        };
        *held = held.saturating_sub(count);
        *held == 0
            && references.counts.remove(&ino).is_some()
            && references.nameless.contains(&ino)
            && references.due.insert(ino)
    }

    pub fn release_all(&self) {
        let references = &mut *self.references.lock();
        references.counts.clear();
        references.due.append(&mut references.nameless);
    }

    pub fn first_due(&self) -> Option<Ino> {
        self.references.lock().due.first().copied()
    }

    /// Frees a batch of a file that is due. Returns whether to go on with it.
    pub fn free_some(&self, waiting: Waiting, ino: Ino) -> Result<bool> {
        let pool = &*self.pool;
        let is_unreachable = |inode: &Inode| inode.nlink == 0 && !self.is_held(ino);
        if !self.may_go_on(ino)? {
            self.references.lock().due.remove(&ino);
            return Ok(false);
        }
        pool.admit_change(waiting)?;
        let found = pool.read(|view| inodes::find(view, ino))?;
        if found.as_ref().is_some_and(is_unreachable) {
            pool.data().buffer().drop_run(ino);
        }
        let left = pool.catalog().change(|txn| {
            let Some(mut inode) = inodes::find(txn, ino)? else {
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
        let mut references = self.references.lock();
        let is_done = left.is_none_or(|inode| {
            !inode.trimming && (inode.nlink > 0 || references.counts.contains_key(&ino))
        });
        if is_done {
            references.due.remove(&ino);
        }
        if left.is_none() {
            references.nameless.remove(&ino);
        }
        Ok(!is_done)
    }

    /// A pool that is stopping leaves all but a little to its next mount.
    fn may_go_on(&self, ino: Ino) -> Result<bool> {
        if !self.pool.activity().is_stopping() {
            return Ok(true);
        } else if self.references.lock().parting_rows >= PARTING_ROWS {
            return Ok(false);
        }
        let limit = self.pool.limits().extents;
        let next = self
            .pool
            .read(|view| extents::spans(view, ino, 0..u64::MAX, limit))?;
        self.references.lock().parting_rows += 1 + next.len();
        Ok(true)
    }
}
