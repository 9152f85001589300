//! Which files the kernel knows, and which are therefore due to be freed. It does no I/O.

use std::collections::{BTreeSet, HashMap};

use crate::format::rows::Inode;
use crate::ids::Ino;

#[derive(Default)]
pub(super) struct References {
    counts: HashMap<Ino, u64>,
    /// Files that have lost their last name in this mount, and are not freed yet.
    nameless: BTreeSet<Ino>,
    /// Orphans that nobody held when they were last looked at.
    due: BTreeSet<Ino>,
}

impl References {
    /// Whoever held the last mount's `orphans` is gone.
    pub fn new(orphans: BTreeSet<Ino>) -> References {
        References {
            due: orphans,
            ..References::default()
        }
    }

    pub fn hold(&mut self, ino: Ino) {
        *self.counts.entry(ino).or_default() += 1;
    }

    /// The same for a file that was `seen` a moment ago, unless its freeing may have begun.
    pub fn try_hold(&mut self, ino: Ino, seen: &Inode) -> bool {
        let is_alive = self.is_held(ino) || (seen.nlink > 0 && !self.nameless.contains(&ino));
        if is_alive {
            self.hold(ino);
        }
        is_alive
    }

    pub fn is_held(&self, ino: Ino) -> bool {
        self.counts.contains_key(&ino)
    }

    pub fn set_named(&mut self, ino: Ino) {
        self.nameless.remove(&ino);
    }

    /// Returns whether the file is now due to be freed.
    pub fn set_nameless(&mut self, ino: Ino) -> bool {
        self.nameless.insert(ino);
        !self.is_held(ino) && self.due.insert(ino)
    }

    /// Gives back `count` references. Returns whether the file is now due to be freed.
    pub fn release(&mut self, ino: Ino, count: u64) -> bool {
        let Some(held) = self.counts.get_mut(&ino) else {
            return false;
        };
        *held = held.saturating_sub(count);
        *held == 0
            && self.counts.remove(&ino).is_some()
            && self.nameless.contains(&ino)
            && self.due.insert(ino)
    }

    pub fn release_all(&mut self) {
        self.counts.clear();
        self.due.append(&mut self.nameless);
    }

    /// Call when the files are about to be replaced by those of a snapshot.
    pub fn forget_orphans(&mut self) {
        self.nameless.clear();
        self.due.clear();
    }

    pub fn set_due(&mut self, ino: Ino) {
        self.due.insert(ino);
    }

    pub fn held(&self) -> impl Iterator<Item = Ino> {
        self.counts.keys().copied()
    }

    pub fn first_due(&self) -> Option<Ino> {
        self.due.first().copied()
    }

    pub fn leave_to_next_mount(&mut self, ino: Ino) {
        self.due.remove(&ino);
    }

    /// Notes what was `left` of a file after a batch of it was freed. Returns whether it is still due.
    pub fn note_progress(&mut self, ino: Ino, left: Option<Inode>) -> bool {
        let has_name = |inode: Inode| inode.nlink > 0 && !self.nameless.contains(&ino);
        let is_due = left.is_some_and(|it| it.trimming || !(has_name(it) || self.is_held(ino)));
        if !is_due {
            self.due.remove(&ino);
        }
        if left.is_none() {
            self.nameless.remove(&ino);
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: Ino = 7;

    fn with_links(nlink: u32) -> Inode {
        Inode {
            nlink,
            ..Inode::default()
        }
    }

    #[test]
    fn a_file_that_is_being_freed_cannot_be_held_again() {
        let mut references = References::default();
        assert!(references.try_hold(FILE, &with_links(1)));
        assert!(!references.set_nameless(FILE));
        assert!(references.try_hold(FILE, &with_links(0)));
        assert!(references.release(FILE, 2));
        for seen in [0, 1] {
            assert!(!references.try_hold(FILE, &with_links(seen)));
        }
    }

    #[test]
    fn a_file_that_loses_its_name_while_it_is_trimmed_stays_due() {
        for is_unlinked in [false, true] {
            let mut references = References::new([FILE].into());
            assert!(!(is_unlinked && references.set_nameless(FILE)));
            assert_eq!(
                references.note_progress(FILE, Some(with_links(1))),
                is_unlinked
            );
            assert_eq!(references.first_due(), is_unlinked.then_some(FILE));
        }
    }
}
