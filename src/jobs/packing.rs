//! Giving back the room of metadata that has been deleted.
//!
//! Only the end of the `pages` files can be cut off. So a *pass* goes through the tree, and has
//! checkpoints move the pages that lie high into the holes below.

use std::collections::BTreeSet;

use super::job::{Job, Step};
use crate::buf::PAGE;
use crate::data::Urgency;
use crate::error::Result;
use crate::format::key::RawKey;
use crate::pool::Pool;
use crate::replica::tree::{self, Next, Source};

/// The pages that one step moves, and the nodes whose places it looks at.
const STEP_PAGES: usize = 512;
const STEP_NODES: usize = 1 << 14;
/// So many unused bytes are never worth a pass.
const SLACK: u64 = 32 * PAGE as u64;
/// A busy pool soon fills this much again.
const BUSY_SLACK: u64 = 64 << 20;
/// About the most that the removal of one row frees.
const LARGEST_ROW: u64 = 64 << 10;

#[derive(Default)]
pub struct PackPages {
    /// The key at which the pass goes on, and the files' length when it began.
    pass: Option<(RawKey, u64)>,
    /// How things stood after a pass that gave nothing back.
    in_vain: Option<Sizes>,
    is_idle: bool,
}

/// In bytes.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Sizes {
    file: u64,
    used: u64,
}

impl Sizes {
    fn of(pool: &Pool) -> Sizes {
        let mirror = pool.replicas().mirror();
        Sizes {
            file: mirror.file_len(),
            used: u64::from(mirror.published().used_pages()) * PAGE as u64,
        }
    }
}

impl PackPages {
    /// Whether removals that only the journal has may keep room that would be missed.
    fn awaits_checkpoint(&self, pool: &Pool) -> bool {
        let removed = pool.catalog().database().backlog().removals as u64 * LARGEST_ROW;
        let noticed = (pool.data().space().least_free_bytes() / 64).max(2 * SLACK);
        self.is_idle && removed.min(Sizes::of(pool).used) > noticed
    }

    /// Pages that an old view shows stay where they are, so it waits for those to go.
    fn may_pack(&self, pool: &Pool) -> bool {
        let sizes @ Sizes { file, used } = Sizes::of(pool);
        let unused = file.saturating_sub(used);
        let is_pressing =
            || unused > (used + BUSY_SLACK).min(pool.data().space().least_free_bytes());
        let is_wasteful = unused > used / 4 + SLACK && self.in_vain != Some(sizes);
        (self.pass.is_some() || (is_wasteful && (self.is_idle || is_pressing())))
            && !pool.replicas().mirror().is_earlier_held()
    }

    /// The keys of some pages that lie high, and the key that follows them.
    fn high_pages(step: &Step<'_>, from: &[u8]) -> (BTreeSet<RawKey>, Option<RawKey>) {
        let mirror = &**step.pool.replicas().mirror();
        let (version, mut keys, mut seen, mut moved) = (mirror.published(), BTreeSet::new(), 0, 0);
        let limit = version.used_pages() + version.used_pages() / 16 + 8;
        let walked = tree::walk(mirror, version.index(), from, |key, pages| {
            if (moved >= STEP_PAGES || seen >= STEP_NODES || step.is_overdue()) && key > from {
                return Next::Stop;
            }
            seen += 1;
            // Reading it now spares the commits that would wait for that.
            if pages.iter().any(|page| page.place >= limit)
                && (key.is_empty() || mirror.node(pages).is_ok())
            {
                keys.insert(key.into());
                moved += pages.len();
            }
            Next::Enter
        });
        (keys, walked.rest)
    }
}

impl Job for PackPages {
    fn step(&mut self, step @ Step { pool, .. }: &Step<'_>) -> Result<bool> {
        self.is_idle = step.urgency == Urgency::Idle;
        if self.pass.is_none() && self.awaits_checkpoint(pool) {
            return pool.committer().pack(BTreeSet::new()).map(|()| true);
        } else if !self.may_pack(pool) {
            return Ok(false);
        } else if pool.replicas().mirror().has_contenders() {
            // They may take the very holes that it is to fill.
            return pool.committer().pack(BTreeSet::new()).map(|()| true);
        }
        let (from, file_len) = self
            .pass
            .take()
            .unwrap_or((RawKey::new(), Sizes::of(pool).file));
        let (keys, rest) = PackPages::high_pages(step, &from);
        self.pass = rest.map(|key| (key, file_len));
        if keys.is_empty() && self.pass.is_some() {
            return Ok(true);
        }
        // The checkpoint also cuts the files short.
        let (packed, sizes) = (pool.committer().pack(keys), Sizes::of(pool));
        if self.pass.is_none()
            && sizes.file >= file_len
            && !pool.replicas().mirror().is_earlier_held()
        {
            self.in_vain = Some(sizes);
        }
        packed.map(|()| true)
    }

    fn is_due(&self, pool: &Pool) -> bool {
        self.may_pack(pool)
    }
}
