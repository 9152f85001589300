//! Putting files in order that were written in random pieces, once they have gone quiet.
//!
//! Writes leave a row for each region that they may have scattered. A step looks at some of those,
//! copies what is really out of order to one new stripe, and forgets the rows.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::job::{Job, Step};
use crate::catalog::{Span, Transaction, View, extents, inodes, scattered, stripes};
use crate::data::{Purpose, Urgency};
use crate::error::{Error, Result};
use crate::format::rows::Time;
use crate::ids::{Ino, Members};
use crate::pool::Pool;

/// A file is left alone until it has not changed for this long.
const QUIET: Duration = Duration::from_secs(20);
/// How long to leave off after the disks have turned out to be fuller than they seemed.
const AFTER_NO_ROOM: Duration = Duration::from_secs(600);
/// That are watched at a time.
const FILES: usize = 1024;
/// A step takes this many times [`Limits::extents`](crate::pool::Limits) at most. Each may cost a seek.
const STEP_BATCHES: usize = 8;

pub struct Defragment {
    mounted: Time,
    /// The first files that have rows.
    watched: BTreeMap<Ino, Watched>,
    /// When the next of them goes quiet.
    due: Option<Instant>,
    not_before: Option<Instant>,
}

#[derive(Clone, Copy)]
struct Watched {
    /// `None` if it is gone.
    ctime: Option<Time>,
    quiet_at: Instant,
}

/// One step's work.
#[derive(Default)]
struct Plan {
    spans: Vec<Span>,
    /// The rows that it deals with, each with where to go on if its region had too many extents.
    rows: Vec<(Ino, u64, Option<u64>)>,
}

fn ctime(view: &View, ino: Ino) -> Result<Option<Time>> {
    Ok(inodes::find(view, ino)?.map(|inode| inode.ctime))
}

fn has_all_disks(pool: &Pool) -> bool {
    (pool.roster().voters() - pool.disks().writable()).is_empty()
}

impl Plan {
    fn of(pool: &Pool, view: &View, files: &[Ino]) -> Result<Plan> {
        let (geometry, limit) = (view.geometry(), pool.limits().extents);
        let (mut plan, mut room, most) = (
            Plan::default(),
            geometry.stripe_capacity(),
            STEP_BATCHES * limit,
        );
        let (is_movable, mut seen) = (pool.data().mover().movable(view, Members::NONE)?, 0);
        // A copy would not be whole.
        let is_wanted = |id| -> Result<bool> {
            Ok(is_movable(id)?
                && stripes::placement(view, id)?.is_some_and(|it| !it.is_in_columns()))
        };
        let mut sources = BTreeMap::new();
        for &ino in files {
            // Regions overlap if the stripes have had another capacity.
            let mut done = 0;
            for offset in scattered::offsets(view, ino, 0, limit - plan.rows.len())? {
                let region = offset.max(done)..scattered::region_end(geometry, offset);
                let mut spans = extents::spans(view, ino, region.clone(), most)?;
                seen += spans.len();
                let rest = spans
                    .get(most - 1)
                    .map(Span::end)
                    .filter(|end| *end < region.end);
                spans = Vec::from_iter(spans.iter().filter_map(|it| it.clip(region.clone())));

                let wanted = scattered::out_of_order(geometry, &spans);
                let len: usize = wanted.iter().map(Span::len).sum();
                if len > room || seen > most {
                    return Ok(plan);
                }
                for span in wanted {
                    let id = span.extent.stripe;
                    let moves = sources
                        .get(&id)
                        .map_or_else(|| is_wanted(id), |it| Ok(*it))?;
                    sources.insert(id, moves);
                    plan.spans.extend(moves.then_some(*span));
                }
                plan.rows.push((ino, offset, rest));
                if rest.is_some() {
                    return Ok(plan);
                }
                (room, done) = (room - len, region.end);
            }
        }
        Ok(plan)
    }
}

impl Default for Defragment {
    fn default() -> Defragment {
        Defragment {
            mounted: Time::now(),
            watched: BTreeMap::new(),
            due: None,
            not_before: None,
        }
    }
}

impl Defragment {
    /// Looks at the files that have rows, and returns those that are quiet.
    fn watch(&mut self, pool: &Pool, view: &View) -> Result<Vec<Ino>> {
        let (now, mut watched, mut first) = (pool.disks().now(), BTreeMap::new(), Some(0));
        let wait = QUIET.saturating_sub(pool.activity().quiet_for());
        while let Some(from) = first.filter(|_| watched.len() < FILES)
            && let Some(ino) = scattered::next_file(view, from)?
        {
            let ctime = ctime(view, ino)?;
            let quiet_at = match self.watched.get(&ino) {
                Some(before) if before.ctime == ctime => before.quiet_at,
                _ if ctime < Some(self.mounted) => now,
                _ => now + wait,
            };
            watched.insert(ino, Watched { ctime, quiet_at });
            first = ino.checked_add(1);
        }
        self.watched = watched;
        let times = self.watched.iter().map(|(ino, it)| (*ino, it.quiet_at));
        self.due = times.clone().map(|(_, at)| at).filter(|at| *at > now).min();
        Ok(times
            .filter(|(_, at)| *at <= now)
            .map(|(ino, _)| ino)
            .collect())
    }

    fn plan(&mut self, pool: &Pool, view: &View) -> Result<Plan> {
        let files = self.watch(pool, view)?;
        match !files.is_empty() && pool.data().cleaner().has_room_to_spare(view)? {
            true => Plan::of(pool, view, &files),
            false => Ok(Plan::default()),
        }
    }

    fn forget(&self, txn: &mut Transaction, plan: &Plan) -> Result<()> {
        for &(ino, offset, rest) in &plan.rows {
            // A write that came meanwhile has counted on the row.
            if ctime(txn, ino)? == self.watched[&ino].ctime {
                scattered::forget(txn, ino, offset);
                rest.map_or(Ok(()), |rest| scattered::note(txn, ino, rest))?;
            }
        }
        Ok(())
    }

    fn work(
        &mut self,
        Step {
            pool, lock, began, ..
        }: &Step<'_>,
    ) -> Result<bool> {
        if !has_all_disks(pool) || Some(*began) < self.not_before {
            return Ok(false);
        }
        let plan = pool.read(|view| self.plan(pool, view))?;
        if plan.rows.is_empty() {
            return Ok(false);
        }
        match pool.relocate(lock, plan.spans.clone(), Purpose::default()) {
            Err(Error::NoSpace) => self.not_before = Some(*began + AFTER_NO_ROOM),
            Err(error) => return Err(error),
            Ok(false) if !has_all_disks(pool) => {}
            // What cannot be read with all disks at hand stays where it is.
            Ok(_) => pool.change(|txn| self.forget(txn, &plan))?,
        }
        Ok(true)
    }
}

impl Job for Defragment {
    fn step(&mut self, step @ Step { pool, .. }: &Step<'_>) -> Result<bool> {
        self.due = None;
        if step.urgency != Urgency::Idle {
            return Ok(false);
        }
        let worked = self.work(step);
        let stood_back = pool.data().cleaner().stand_back(worked == Ok(true));
        // The cleaner has had its turn in this step already, and needs another.
        Ok(worked? || (stood_back && pool.read(|view| scattered::next_file(view, 0))?.is_some()))
    }

    fn is_due(&self, pool: &Pool) -> bool {
        self.due.is_some_and(|due| pool.disks().now() >= due)
    }
}
