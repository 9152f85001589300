//! Checking each disk's copy of the metadata pages, and repairing it. That includes the fast disk's.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use super::job::{Job, Step};
use crate::disk::{Batch, Disk, Priority};
use crate::error::Result;
use crate::format::files;
use crate::format::key::RawKey;
use crate::format::page::PageRef;
use crate::ids::Members;
use crate::pool::Pool;
use crate::replica::tree::{self, Lookup, Next, Source};
use crate::replica::{FastCopy, OnFastDisk, Version, copies};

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

/// The pages of `version` for one step, from the key `from` on and without the subtrees to `skip`.
fn next_pages(
    pool: &Pool,
    version: &Version,
    from: &[u8],
    mut skip: impl FnMut(&[u8], PageRef) -> bool,
) -> (Vec<PageRef>, tree::Walked) {
    let (mut found, mut reads) = (Vec::new(), BTreeSet::new());
    let visit = |key: &[u8], pages: &[PageRef]| {
        if (found.len() >= STEP_PAGES || reads.len() >= STEP_READS) && key > from {
            return Next::Stop;
        } else if skip(key, pages[0]) {
            return Next::Skip;
        }
        found.extend(pages);
        reads.extend(pages.iter().map(|page| page.place / copies::WINDOW));
        Next::Enter
    };
    let walked = tree::walk(&**pool.replicas().mirror(), version.index(), from, visit);
    (found, walked)
}

/// Gives the fast disk some of the pages that it lacks.
fn fill(pool: &Pool, fast: &Arc<FastCopy>) -> io::Result<()> {
    let mirror = pool.replicas().mirror();
    if fast.fill().is_none() {
        let _state = pool.replicas().lock();
        fast.begin_fill(mirror.published());
    }
    // If it takes no writes, that shows before a hard disk is woken for it.
    let Some((version, from)) = fast.ask_in_turn(|_| ()).and_then(|()| fast.fill()) else {
        return Ok(());
    };
    let source = OnFastDisk(fast, mirror.key());
    let mut marked = Lookup::new(&source, &fast.marked());
    let (pages, walked) = next_pages(pool, &version, &from, |key, page| marked.has(key, page));
    walked.result?;
    match fast.ask_in_turn(copies::lacking(&source, pages)) {
        Some(lacking) => mirror.fill_fast(fast, lacking, walked.rest),
        None => Ok(()),
    }
}

/// Has the fast disk filled anew if it lacks some of these `pages` of `version`, and should not.
fn check_fast(pool: &Pool, version: &Version, pages: Vec<PageRef>) {
    let mirror = &**pool.replicas().mirror();
    if let Some(fast) = mirror.fast().filter(|it| it.has(version))
        && (fast.ask_in_turn(copies::lacking(mirror, pages))).is_some_and(|it| !it.is_empty())
    {
        fast.distrust();
    }
}

fn fast_to_fill(pool: &Pool) -> Option<Arc<FastCopy>> {
    pool.replicas().mirror().fast().filter(|it| it.is_due())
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
        // A branch that cannot be read is among the pages, and is counted there.
        let (pages, walked) = next_pages(pool, version, &self.next_key, |_, _| false);
        (pages, walked.rest)
    }

    /// The disks that lack some of `pages`, and those pages.
    fn damage(&self, pool: &Pool, pages: &[PageRef]) -> Vec<(Arc<Disk>, Vec<PageRef>)> {
        let mut batch = Batch::new(Priority::Bulk);
        for disk in pool.disks().among(self.members & pool.disks().writable()) {
            let lacking = copies::lacking(&**pool.replicas().mirror(), pages.to_vec());
            disk.submit(&mut batch, disk.clone(), move |dir| Ok(lacking(dir)));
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
        check_fast(pool, &version, pages.clone());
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

/// Goes through the disks on which a read met a bad page, and then fills the fast disk.
#[derive(Default)]
pub struct RepairPages(PageCheck);

impl Job for RepairPages {
    fn step(&mut self, Step { pool, .. }: &Step<'_>) -> Result<bool> {
        if self.0.is_done() {
            self.0 = PageCheck::of(pool.replicas().mirror().take_suspects());
        }
        if !self.0.is_done() {
            self.0.advance(pool);
            return Ok(true);
        }
        let Some(fast) = fast_to_fill(pool) else {
            return Ok(false);
        };
        fill(pool, &fast).unwrap_or_else(|error| fast.fail(error));
        // A rebuild matters more, and gets the rest of the step.
        Ok(pool.roster().leaving().is_empty())
    }

    fn is_due(&self, pool: &Pool) -> bool {
        fast_to_fill(pool).is_some()
    }
}
