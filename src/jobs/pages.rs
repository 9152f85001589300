//! Checking each disk's copy of the metadata pages, and repairing it.

use std::ops::Range;
use std::sync::Arc;

use super::job::{Job, Step};
use crate::disk::{Batch, Disk, Priority};
use crate::error::Result;
use crate::format::files;
use crate::format::page_table::PageRef;
use crate::ids::Members;
use crate::pool::Pool;
use crate::replica::Mirror;

/// Places in the `pages` file that one step covers.
const STEP_PLACES: u32 = 2048;

/// A pass over the `pages` files of some members.
#[derive(Default)]
pub struct PageCheck {
    members: Members,
    next_place: u32,
}

/// Returns how many pages of `disk` it made whole.
fn repair(pool: &Pool, disk: &Arc<Disk>, bad: Vec<PageRef>) -> u64 {
    let count = bad.len() as u64;
    log::warn!("disk {}: {count} metadata pages are damaged", disk.name());
    let copied = pool.replicas().mirror().copy_to(disk, bad);
    let synced = copied.and_then(|()| disk.run(|dir| dir.sync(files::PAGES)));
    let repaired = synced
        .inspect_err(|error| disk.write_failed(error))
        .map_or(0, |()| count);
    disk.count(|faults| {
        (faults.checksum, faults.repaired) = (faults.checksum + count, faults.repaired + repaired)
    });
    repaired
}

impl PageCheck {
    pub fn of(members: Members) -> PageCheck {
        PageCheck {
            members,
            next_place: 0,
        }
    }

    pub fn is_done(&self) -> bool {
        self.members.is_empty()
    }

    /// The disks that lack published pages at `places`, and those pages.
    fn damage(&self, pool: &Pool, places: &Range<u32>) -> Vec<(Arc<Disk>, Vec<PageRef>)> {
        let (table, mut batch) = (
            pool.replicas().mirror().published(),
            Batch::new(Priority::Bulk),
        );
        let mut pages = Vec::from_iter(table.stored().filter(|it| places.contains(&it.place)));
        pages.sort_unstable();
        for disk in pool.disks().among(self.members & pool.disks().writable()) {
            let pages = pages.clone();
            disk.submit(&mut batch, disk.clone(), move |dir| {
                Ok(Mirror::check(dir, &pages))
            });
        }
        let found = batch.filter_map(|(disk, bad)| Some((disk, bad.ok()?)));
        found
            .filter(|(disk, bad)| !bad.is_empty() && disk.is_readable())
            .collect()
    }

    /// Checks the next places. Returns how many pages were repaired, and how many could not be.
    pub fn advance(&mut self, pool: &Pool) -> (u64, u64) {
        let places = self.next_place..self.next_place.saturating_add(STEP_PLACES);
        let (mut damaged, mut repaired) = (0, 0);
        if !self.damage(pool, &places).is_empty() {
            // A checkpoint may have moved them. Under the lock, none can.
            let _state = pool.replicas().lock();
            for (disk, bad) in self.damage(pool, &places) {
                damaged += bad.len() as u64;
                repaired += repair(pool, &disk, bad);
            }
        }
        let table = pool.replicas().mirror().published();
        let later = table
            .stored()
            .map(|it| it.place)
            .filter(|&it| it >= places.end);
        match later.min() {
            Some(next) => self.next_place = next,
            None => self.members = Members::NONE,
        }
        (repaired, damaged - repaired)
    }
}

/// Goes through the disks on which a read met a bad page.
#[derive(Default)]
pub struct RepairPages(PageCheck);

impl Job for RepairPages {
    fn step(&mut self, Step { pool, .. }: &Step<'_>) -> Result<bool> {
        if self.0.is_done() {
            self.0 = PageCheck::of(pool.replicas().mirror().take_suspects());
        }
        Ok((!self.0.is_done()).then(|| self.0.advance(pool)).is_some())
    }
}
