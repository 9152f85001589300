//! Choosing the places of a checkpoint's new pages.
//!
//! Pages that are written together are read together, so they go in runs: first in the long
//! gaps of the file, then in any hole while more than an eighth of it is free, then at its end.

use crate::format::bitmap::Bitmap;
use crate::format::page::MAX_PAGES;

/// As many pages as one read fetches.
const RUN: u32 = 16;

pub struct Allocator {
    taken: Bitmap,
    end: u32,
    /// The free places before `end`.
    holes: u32,
    /// Where the search for a long gap goes on, and that for a hole.
    next_run: u32,
    next_hole: u32,
    is_in_run: bool,
    is_tight: bool,
}

impl Allocator {
    /// Where room `is_tight`, each page takes the lowest free place.
    pub fn new(taken: Bitmap, is_tight: bool) -> Allocator {
        let end = taken.end();
        Allocator {
            holes: end - taken.count(),
            taken,
            end,
            next_run: if is_tight { MAX_PAGES } else { 0 },
            next_hole: 0,
            is_in_run: false,
            is_tight,
        }
    }

    fn hole(&mut self) -> Option<u32> {
        if self.next_run < self.end && (!self.is_in_run || self.taken.contains(self.next_run)) {
            (self.next_run, self.is_in_run) = (self.taken.next_gap(self.next_run, RUN), true);
        }
        if self.next_run < self.end {
            self.next_run += 1;
            return Some(self.next_run - 1);
        }
        self.next_run = MAX_PAGES;
        (self.holes > if self.is_tight { 0 } else { self.end / 8 }).then(|| {
            self.next_hole = self.taken.next_gap(self.next_hole, 1);
            self.next_hole
        })
    }

    /// `None` once the file is as long as it may be.
    pub fn take(&mut self) -> Option<u32> {
        let place = match self.hole() {
            Some(place) => {
                self.holes -= 1;
                place
            }
            None if self.end < MAX_PAGES => {
                self.end += 1;
                self.end - 1
            }
            None => return None,
        };
        self.taken.insert(place);
        Some(place)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_gaps_go_first_and_few_holes_are_left_alone() {
        let places = |free: &[u32], is_tight, count| {
            let mut taken = Bitmap::below(64);
            free.iter().for_each(|&place| taken.remove(place));
            let mut allocator = Allocator::new(taken, is_tight);
            Vec::from_iter((0..count).map(|_| allocator.take().unwrap()))
        };
        let gap = Vec::from_iter([3].into_iter().chain(32..50));
        assert_eq!(
            places(&gap, false, 19),
            Vec::from_iter((32..50).chain([64]))
        );
        assert_eq!(places(&gap, true, 20), [&gap[..], &[64]].concat());
        assert_eq!(
            places(&Vec::from_iter((1..20).step_by(2)), false, 4),
            [1, 3, 64, 65]
        );
    }
}
