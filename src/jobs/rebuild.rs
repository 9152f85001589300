//! Bringing every stripe back to n blocks on active disks: the rebuild after
//! `replace`, the drain after `remove`, and the catch-up of a disk that was away.
//!
//! The stripes that survive the fewest further losses go first: a pass walks the table once for
//! each such number. So those that cannot be helped hold up no others.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use super::job::{Job, Step};
use super::pass::{Conditions, Pass, SCAN};
use super::rewrite::{self, Rewrite};
use crate::catalog::View;
use crate::catalog::stripes::{self, Scanned};
use crate::data::Urgency;
use crate::error::Result;
use crate::format::rows::{Layout, worklist};
use crate::ids::{Members, StripeId};
use crate::pool::{Pool, Redundancy};

/// Where few stripes are due, a step scans up to so many times to keep the disks busy.
const STEP_SCANS: usize = 16;

#[derive(Default)]
pub struct Rebuild {
    pass: Pass,
    /// The walks that are left of this pass, last first. Each takes the stripes with so many blocks to spare.
    walks: Vec<RangeInclusive<i64>>,
    /// As they were when the walks were laid out.
    disks: Disks,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Disks {
    readable: Members,
    writable: Members,
    leaving: Members,
}

impl Disks {
    fn of(pool: &Pool) -> Disks {
        Disks {
            readable: pool.disks().readable(),
            writable: pool.disks().writable(),
            leaving: pool.roster().leaving(),
        }
    }

    /// Whether some block may have a place to go to.
    fn are_due(&self, (_, members, owed): Layout) -> bool {
        !((members & self.leaving) | (owed & self.writable)).is_empty()
    }

    /// The blocks at hand beyond those that it takes to read a stripe.
    fn spare(&self, view: &View, (shape, members, owed): Layout) -> Result<i64> {
        Ok(((members & self.readable) - owed).len() as i64
            - view.geometry().code(shape)?.k() as i64)
    }

    /// What the stripes that are due have to spare.
    fn levels(&self, view: &View) -> Result<BTreeSet<i64>> {
        let due = view
            .layouts()?
            .keys()
            .filter(|layout| self.are_due(**layout));
        due.map(|layout| self.spare(view, *layout)).collect()
    }
}

/// One walk for each level, last first. Together they leave out no stripe, whatever becomes of it.
fn walks(levels: &BTreeSet<i64>) -> Vec<RangeInclusive<i64>> {
    let (mut walks, mut most) = (Vec::new(), i64::MAX);
    for &level in levels.iter().rev().skip(1) {
        walks.push(level + 1..=most);
        most = level;
    }
    walks.push(i64::MIN..=most);
    walks
}

/// Bytes owed to disks that can take them.
pub fn catch_up_bytes(pool: &Pool, redundancy: &Redundancy) -> u64 {
    let writable = pool.disks().writable().iter();
    writable
        .filter_map(|it| redundancy.owed_bytes.get(&it))
        .sum()
}

pub fn conditions(pool: &Pool, view: &View, redundancy: &Redundancy) -> Result<Conditions> {
    let left = (redundancy.leaving_bytes).saturating_add(catch_up_bytes(pool, redundancy));
    Conditions::now(pool, view, left)
}

impl Rebuild {
    /// Where the current walk goes on. It begins anew if other stripes may have become the most urgent.
    fn position(
        &mut self,
        now: Conditions,
        disks: Disks,
        levels: &BTreeSet<i64>,
    ) -> Option<StripeId> {
        let first = self.pass.position(now)?;
        if self.walks.is_empty() || self.disks != disks {
            if !self.walks.is_empty() {
                self.pass.unstick();
            }
            (self.walks, self.disks) = (walks(levels), disks);
            if self.walks.len() > 1 {
                return Some(self.pass.rewind());
            }
        }
        Some(first)
    }

    /// The next stripes of the current walk.
    fn find(&self, view: &View, first: StripeId, whole_table: bool) -> Result<Scanned> {
        let scan = if whole_table {
            stripes::sealed_from
        } else {
            stripes::owed_from
        };
        let (mut found, mut next, walk) =
            (Vec::new(), Some(first), &self.walks[self.walks.len() - 1]);
        for _ in 0..STEP_SCANS {
            let Some(first) = next.filter(|_| found.len() < SCAN / 2) else {
                break;
            };
            let scanned;
            (scanned, next) = scan(view, first, SCAN)?;
            for (id, placement) in scanned {
                let layout = placement.layout();
                if (placement.lost || self.disks.are_due(layout))
                    && walk.contains(&self.disks.spare(view, layout)?)
                {
                    found.push((id, placement));
                }
            }
        }
        Ok((found, next))
    }

    /// The next rewrites, and where to go on after them.
    fn plan(
        &mut self,
        pool: &Pool,
        view: &View,
    ) -> Result<Option<(Vec<Rewrite>, Option<StripeId>)>> {
        let (disks, any_lost) = (Disks::of(pool), stripes::any_on(view, worklist::LOST)?);
        let levels = disks.levels(view)?;
        if levels.is_empty() && !any_lost {
            *self = Rebuild::default();
            return Ok(None);
        }
        let redundancy = pool.redundancy(view)?;
        let Some(first) = self.position(conditions(pool, view, &redundancy)?, disks, &levels)
        else {
            return Ok(None);
        };
        let has_any = |walk: &RangeInclusive<i64>| levels.range(walk.clone()).next().is_some();
        if !any_lost && !self.walks.last().is_some_and(has_any) {
            return Ok(Some((Vec::new(), None)));
        }

        let found = self.find(view, first, redundancy.leaving_bytes > 0 || any_lost)?;
        let roster = pool.roster();
        let planned = rewrite::plan(pool, view, found, |rooms, placement| {
            let (moves, lacks_room) = rewrite::due_moves(&roster, rooms, placement);
            if lacks_room {
                self.pass.note_lack_of_room();
            }
            (!moves.is_empty() || placement.lost).then_some(moves)
        });
        planned.map(Some)
    }
}

impl Job for Rebuild {
    fn step(&mut self, step: &Step<'_>) -> Result<bool> {
        let Some((rewrites, next)) = step.pool.read(|view| self.plan(step.pool, view))? else {
            return Ok(self.pass.lacks_room() && step.pool.yield_padding(step.lock, Urgency::Busy)?);
        };
        let outcome = rewrite::run(step, &rewrites)?;
        let next = outcome.undone.or(next).or_else(|| {
            self.walks.pop();
            self.walks.last().map(|_| StripeId::MIN)
        });
        self.pass.advance(step.pool, next, outcome.improved > 0)?;
        Ok(true)
    }

    fn pass(&mut self) -> Option<&mut Pass> {
        Some(&mut self.pass)
    }
}
