//! Freeing a file once it has neither a name nor a user.

use std::collections::{BTreeSet, HashMap};

use super::Fs;
use super::xattrs::xattrs_of;
use crate::error::Result;
use crate::ids::Ino;
use crate::meta::tables::{Counters, Inodes, Orphans, Symlinks, Xattrs};
use crate::pool::State;

/// About how many inodes and extents are still freed once the pool is stopping.
const PARTING_ROWS: usize = 4096;

#[derive(Default)]
pub struct References {
    counts: HashMap<Ino, u64>,
    /// Files that are held but have no name.
    nameless: BTreeSet<Ino>,
    /// Orphans that nobody holds.
    due: BTreeSet<Ino>,
    /// How many of [`PARTING_ROWS`] are spent.
    parting_rows: usize,
}

impl References {
    /// Whoever held the last mount's orphans is gone.
    pub fn load(state: &State) -> Result<References> {
        let due = state
            .store
            .all::<Orphans>()?
            .into_iter()
            .map(|(ino, ())| ino)
            .collect();
        Ok(References {
            due,
            ..References::default()
        })
    }

    pub fn hold(&mut self, ino: Ino) {
        *self.counts.entry(ino).or_default() += 1;
    }

    pub fn is_held(&self, ino: Ino) -> bool {
        self.counts.contains_key(&ino)
    }

    pub fn set_nameless(&mut self, ino: Ino, nameless: bool) {
        match (nameless, self.is_held(ino)) {
            (true, true) => self.nameless.insert(ino),
            (true, false) => self.due.insert(ino),
            (false, _) => self.nameless.remove(&ino),
        };
    }

    /// Returns whether the file is now due to be freed.
    fn release(&mut self, ino: Ino, count: u64) -> bool {
        let Some(held) = self.counts.get_mut(&ino) else {
            return false;
        };
        *held = held.saturating_sub(count);
        *held == 0
            && self.counts.remove(&ino).is_some()
            && self.nameless.remove(&ino)
            && self.due.insert(ino)
    }

    pub fn forget_all(&mut self) {
        self.counts.clear();
        self.due.append(&mut self.nameless);
    }
}

impl Fs {
    /// Gives back `count` references to a file.
    pub fn forget(&self, ino: Ino, count: u64) {
        if self.references.lock().release(ino, count) {
            self.free_soon(ino);
        }
    }

    /// Runs a change that may take a file's last name, and returns it if so.
    pub(super) fn removing(
        &self,
        change: impl FnOnce(&mut State) -> Result<Option<Ino>>,
    ) -> Result<()> {
        let unheld = self.change(|state| {
            let Some(ino) = change(state)? else {
                return Ok(None);
            };
            let mut references = self.references.lock();
            references.set_nameless(ino, true);
            Ok((!references.is_held(ino)).then_some(ino))
        })?;
        unheld.into_iter().for_each(|ino| self.free_soon(ino));
        Ok(())
    }

    fn free_soon(&self, ino: Ino) {
        // On failure it stays due, and the jobs come back to it.
        let _ = self.changing_lazily(|_| self.free(ino));
    }

    /// Frees the orphans that nobody holds. Returns whether there were any.
    pub fn free_orphans(&self) -> Result<bool> {
        let due = self.references.lock().due.clone();
        due.iter().try_for_each(|&ino| self.free(ino))?;
        Ok(!due.is_empty())
    }

    fn free(&self, ino: Ino) -> Result<()> {
        while self.may_go_on(ino)? {
            if self.pool.change(|state| self.free_some(state, ino))? {
                self.references.lock().due.remove(&ino);
                break;
            }
        }
        Ok(())
    }

    /// A pool that is stopping leaves all but a little to its next mount.
    fn may_go_on(&self, ino: Ino) -> Result<bool> {
        if !self.pool.is_stopping() {
            return Ok(true);
        } else if self.references.lock().parting_rows >= PARTING_ROWS {
            return Ok(false);
        }
        let next = |state: &State| state.spans(ino, 0..u64::MAX, PARTING_ROWS / 4);
        let rows = 1 + self.pool.view(next)?.len();
        self.references.lock().parting_rows += rows;
        Ok(true)
    }

    /// Returns whether the work is complete.
    fn free_some(&self, state: &mut State, ino: Ino) -> Result<bool> {
        let Some(inode) = state.store.get::<Inodes>(&ino)? else {
            return Ok(true);
        };
        if inode.nlink > 0 || self.references.lock().is_held(ino) {
            // A truncation that a crash cut short.
            return Ok(!inode.trimming || !state.trim(ino, inode)?.trimming);
        } else if !state.drop_content(ino)? {
            return Ok(false);
        }
        for (key, _) in xattrs_of(state, ino)? {
            state.store.remove::<Xattrs>(&key);
        }
        if inode.kind() == libc::S_IFLNK {
            state.store.remove::<Symlinks>(&ino);
        }
        state.store.remove::<Inodes>(&ino);
        state.store.remove::<Orphans>(&ino);
        state.store.edit::<Counters, _>(&(), |totals| {
            totals.inodes = totals.inodes.saturating_sub(1)
        })?;
        Ok(true)
    }
}
