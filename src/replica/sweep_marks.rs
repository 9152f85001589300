//! The members whose block files may differ from what the tables say.

use parking_lot::Mutex;

use crate::ids::Members;

#[derive(Default)]
pub struct SweepMarks(Mutex<Marks>);

#[derive(Default)]
struct Marks {
    unswept: Members,
    /// Those of them that the running sweep has covered without a break.
    covered: Members,
    /// Those of them that have been away, and may be older copies that lack blocks.
    doubted: Members,
    /// The members with files that no table names, which are kept while stripes are lost.
    strays: Members,
}

impl SweepMarks {
    pub fn unswept(&self) -> Members {
        self.0.lock().unswept
    }

    pub fn doubted(&self) -> Members {
        self.0.lock().doubted
    }

    /// Those that the next mount has to sweep.
    pub fn outstanding(&self) -> Members {
        let marks = self.0.lock();
        marks.unswept | marks.strays
    }

    pub fn mark(&self, members: Members) {
        let mut marks = self.0.lock();
        (marks.unswept, marks.covered) = (marks.unswept | members, marks.covered - members);
    }

    /// Counts on no block of these members until they have been swept.
    pub fn doubt(&self, members: Members) {
        self.mark(members);
        let mut marks = self.0.lock();
        marks.doubted = marks.doubted | members;
    }

    pub fn begin_sweep(&self, at_hand: Members) {
        let mut marks = self.0.lock();
        marks.covered = marks.unswept & at_hand;
    }

    pub fn covered(&self) -> Members {
        self.0.lock().covered
    }

    /// Leaves all other members out of the running sweep.
    pub fn cover_only(&self, members: Members) {
        let mut marks = self.0.lock();
        marks.covered = marks.covered & members;
    }

    pub fn end_sweep(&self) {
        let marks = &mut *self.0.lock();
        marks.unswept = marks.unswept - std::mem::take(&mut marks.covered);
        marks.doubted = marks.doubted & marks.unswept;
    }

    pub fn set_strays(&self, members: Members) {
        self.0.lock().strays = members;
    }
}
