//! Checking each disk's copy of the metadata pages, and repairing it.

use crate::disk::Batch;
use crate::error::Result;
use crate::format::files;
use crate::format::page_table::PageRef;
use crate::ids::Members;
use crate::meta::Mirror;
use crate::pool::Pool;

/// Places in the `pages` file that one step covers.
const STEP_PLACES: u32 = 2048;

#[derive(Default)]
pub struct PageCheck {
    members: Members,
    next_place: u32,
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

    /// Goes through the disks on which a read met a bad page. Returns whether there are any.
    pub fn heal(&mut self, pool: &Pool) -> Result<bool> {
        if self.is_done() {
            *self = PageCheck::of(pool.mirror.take_suspects());
        }
        let busy = !self.is_done();
        if busy {
            self.step(pool);
        }
        Ok(busy)
    }

    /// Returns how many pages were repaired, and how many could not be.
    pub fn step(&mut self, pool: &Pool) -> (u64, u64) {
        pool.with_image(|image| {
            let places = self.next_place..self.next_place.saturating_add(STEP_PLACES);
            let mut pages: Vec<PageRef> = image
                .stored()
                .filter(|page| places.contains(&page.place))
                .collect();
            pages.sort_unstable();
            let mut batch = Batch::default();
            for disk in (self.members & pool.disks.writable())
                .iter()
                .filter_map(|member| pool.disks.get(member))
            {
                let pages = pages.clone();
                disk.submit(&mut batch, disk.clone(), move |dir| {
                    Ok(Mirror::check(dir, &pages))
                });
            }
            let (mut repaired, mut unrepaired) = (0, 0);
            for (disk, bad) in batch
                .filter_map(|(disk, bad)| Some((disk, bad.ok()?)))
                .collect::<Vec<_>>()
            {
                if bad.is_empty() || !disk.is_readable() {
                    continue;
                }
                log::warn!(
                    "disk {}: {} metadata pages are damaged",
                    disk.name(),
                    bad.len()
                );
                let count = bad.len() as u64;
                let mended = pool
                    .mirror
                    .copy_to(&disk, bad)
                    .and_then(|()| disk.run(|dir| dir.sync(files::PAGES)));
                let fixed = mended.map_or_else(
                    |error| {
                        disk.write_failed(&error);
                        0
                    },
                    |()| count,
                );
                disk.count(|faults| {
                    (faults.checksum, faults.repaired) =
                        (faults.checksum + count, faults.repaired + fixed)
                });
                (repaired, unrepaired) = (repaired + fixed, unrepaired + count - fixed);
            }
            match image
                .stored()
                .map(|page| page.place)
                .filter(|&place| place >= places.end)
                .min()
            {
                Some(next) => self.next_place = next,
                None => self.members = Members::NONE,
            }
            (repaired, unrepaired)
        })
    }
}
