//! Checking each disk's copy of the metadata pages, and repairing it.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::job::{Job, Step};
use crate::disk::{Batch, Disk, Priority};
use crate::error::Result;
use crate::format::files;
use crate::format::key::RawKey;
use crate::format::page::PageRef;
use crate::ids::Members;
use crate::pool::Pool;
use crate::replica::tree::{self, Next, Source};
use crate::replica::{Version, copies};

/// One step covers this many pages, or fewer if they take so many reads.
const STEP_PAGES: usize = 2048;
const STEP_READS: usize = 96;

/// A pass over the `pages` files of some members.
#[derive(Default)]
pub struct PageCheck {
    members: Members,
    next_key: RawKey,
}

/// Returns how many pages of `disk` it made whole.
fn repair(pool: &Pool, disk: &Arc<Disk>, mut bad: Vec<PageRef>) -> u64 {
    let (mirror, count) = (pool.replicas().mirror(), bad.len() as u64);
    log::warn!("disk {}: {count} metadata pages are damaged", disk.name());
    // That no other disk has a page is not this one's failure to write.
    bad.retain(|&page| mirror.page(page).is_ok());
    let (readable, copied) = (bad.len() as u64, mirror.copy_to(disk, bad));
    let synced = copied.and_then(|()| disk.run(|dir| dir.sync(files::PAGES)));
    let repaired = synced
        .inspect_err(|error| disk.write_failed(error))
        .map_or(0, |()| readable);
    disk.count(|faults| {
        (faults.checksum, faults.repaired) = (faults.checksum + count, faults.repaired + repaired)
    });
    repaired
}

impl PageCheck {
    pub fn of(members: Members) -> PageCheck {
        PageCheck {
            members,
            next_key: RawKey::new(),
        }
    }

    pub fn is_done(&self) -> bool {
        self.members.is_empty()
    }

    /// The next pages of `version`, and the key that follows them.
    fn next_pages(&self, pool: &Pool, version: &Version) -> (Vec<PageRef>, Option<RawKey>) {
        let (mut found, mut reads) = (Vec::new(), BTreeSet::new());
        // A branch that cannot be read is among the pages, and is counted there.
        let walked = tree::walk(
            &**pool.replicas().mirror(),
            version.index(),
            &self.next_key,
            |key, pages| {
                if (found.len() >= STEP_PAGES || reads.len() >= STEP_READS) && *key > *self.next_key
                {
                    return Next::Stop;
                }
                found.extend(pages);
                reads.extend(pages.iter().map(|page| page.place / copies::WINDOW));
                Next::Enter
            },
        );
        (found, walked.rest)
    }

    /// The disks that lack some of `pages`, and those pages.
    fn damage(&self, pool: &Pool, pages: &[PageRef]) -> Vec<(Arc<Disk>, Vec<PageRef>)> {
        let mut batch = Batch::new(Priority::Bulk);
        for disk in pool.disks().among(self.members & pool.disks().writable()) {
            let pages = pages.to_vec();
            disk.submit(&mut batch, disk.clone(), move |dir| {
                Ok(copies::lacking(dir, pages))
            });
        }
        let found = batch.filter_map(|(disk, bad)| Some((disk, bad.ok()?)));
        found
            .filter(|(disk, bad)| !bad.is_empty() && disk.is_readable())
            .collect()
    }

    /// Checks the next pages. Returns how many were repaired, and how many could not be.
    pub fn advance(&mut self, pool: &Pool) -> (u64, u64) {
        let mut version = pool.replicas().mirror().published();
        let (mut pages, mut rest) = self.next_pages(pool, &version);
        let (mut damaged, mut repaired) = (0, 0);
        if !self.damage(pool, &pages).is_empty() {
            // A disk that has just joined has only the pages of a later checkpoint.
            let _state = pool.replicas().lock();
            version = pool.replicas().mirror().published();
            (pages, rest) = self.next_pages(pool, &version);
            for (disk, bad) in self.damage(pool, &pages) {
                damaged += bad.len() as u64;
                repaired += repair(pool, &disk, bad);
            }
        }
        let taken = version.taken();
        for page in pages.iter().filter(|page| !taken.contains(page.place)) {
            log::error!("metadata page {} is in use, but marked as free", page.place);
            damaged += 1;
        }
        match rest {
            Some(next) => self.next_key = next,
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
