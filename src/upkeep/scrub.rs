//! Reading everything, to find damage while it can still be repaired.
//!
//! In order: every block file, each disk's copy of the metadata, and the tables
//! against each other.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use super::agreement::{self, Agreement};
use super::pages::PageCheck;
use super::{Upkeep, audit, derive, mend, pass};
use crate::disk::{Batch, Disk};
use crate::error::{Error, Result};
use crate::format::block;
use crate::format::rows::{ScrubReport, Time};
use crate::ids::{Members, StripeId};
use crate::meta::tables::{Counters, Jobs};
use crate::pool::{Flush, Pool, Turn};
use crate::stripe::{self, Stripe};

const STEP_BYTES: u64 = 256 << 20;
const STEP_STRIPES: usize = 64;

#[derive(Default)]
pub struct Scrub {
    /// Stripes after this one were written since the scrub began.
    last: Option<StripeId>,
    /// `None` until the stripes are done.
    pages: Option<PageCheck>,
}

impl Upkeep {
    /// Starts a scrub, unless one is running. Stuck jobs try again first.
    pub fn start_scrub(&self) -> Result<()> {
        // Disks that have lost their files join again first. If that fails, so does the change.
        let _ = self.pool().look_around(true);
        self.retry.store(true, SeqCst);
        self.pool().change(|state| {
            state.store.edit::<Jobs, _>(&(), |jobs| {
                if jobs.scrub_cursor.is_none() {
                    (jobs.scrub_cursor, jobs.scrub) = (Some(StripeId::MIN), ScrubReport::default());
                }
            })
        })?;
        self.pool().commit(Flush::Seal)
    }
}

fn scrub_stripe(
    pool: &Pool,
    turn: &Turn<'_>,
    stripe: &Stripe,
    report: &mut ScrubReport,
) -> Result<()> {
    let (mut batch, readable) = (Batch::default(), pool.disks.readable() - stripe.owed);
    for (index, &member) in stripe
        .members
        .iter()
        .enumerate()
        .filter(|(_, member)| readable.contains(**member))
    {
        if let Some(disk) = pool.disks.get(member) {
            let block = stripe.block(index);
            disk.submit(&mut batch, (index, disk.clone()), move |dir| {
                stripe::read_whole(&block, dir)
            });
        }
    }
    let (mut blocks, mut bad) = (vec![None; stripe.code.n()], Members::NONE);
    let (mut hindrance, mut unchecked) = (None, 0);
    for ((index, disk), result) in batch {
        report.checked_bytes += block::file_len(stripe.block_len()) as u64;
        let error = match result {
            Ok(block) => {
                blocks[index] = Some(block);
                continue;
            }
            Err(error) => error,
        };
        if let Some(error) = Error::of_host(&disk.name(), &error) {
            hindrance = Some(error);
        } else if disk.is_readable() && error.kind() != std::io::ErrorKind::TimedOut {
            log::warn!(
                "disk {}: block of stripe {}: {error}",
                disk.name(),
                stripe.id
            );
            disk.read_failed(&error);
            bad.insert(disk.member);
        } else {
            unchecked += 1;
        }
    }
    hindrance.map_or(Ok(()), Err)?;
    report.unrepaired += unchecked;
    let agreement = agreement::judge(stripe, &blocks);
    let is_disputed = pool.change(|state| {
        match agreement {
            Agreement::Disputed => state.open_dispute(stripe.id)?,
            Agreement::Agreed if blocks.contains(&None) => {}
            Agreement::Agreed | Agreement::Wrong(_) => state.settle_dispute(stripe.id)?,
        }
        Ok(state.disputes()?.contains_key(&stripe.id))
    })?;
    match agreement {
        Agreement::Agreed => report.unrepaired += u64::from(is_disputed),
        Agreement::Wrong(index) => {
            if let Some(disk) = pool.disks.get(stripe.members[index]) {
                log::warn!(
                    "disk {}: block of stripe {} is wrong",
                    disk.name(),
                    stripe.id
                );
                disk.read_failed(&block::damaged());
                bad.insert(disk.member);
            }
        }
        Agreement::Disputed => {
            log::error!(
                "the blocks of stripe {} disagree, and nothing tells which is wrong",
                stripe.id
            );
            report.unrepaired += 1 + bad.len() as u64;
            return Ok(());
        }
    }
    // Catch-up goes before a scrub, so what is still owed to a disk at hand is stuck.
    let bad = bad | (stripe.owed & pool.disks.readable());
    if !bad.is_empty() || blocks.into_iter().flatten().count() < stripe.code.k() {
        let repaired = mend::repair(pool, turn, stripe.id, bad)?;
        // Wrong bytes may have been read ahead.
        pool.cache.clear();
        report.repaired += repaired.len() as u64;
        report.unrepaired += (bad - repaired).len() as u64;
    }
    Ok(())
}

/// The active members that are at hand, but cannot be repaired.
fn failing(pool: &Pool) -> Result<Members> {
    let at_hand = |disk: &Disk| disk.is_present() || disk.failure().is_some();
    let failing = pool.disks.those(at_hand) - pool.disks.writable();
    pool.view(|state| Ok(failing & state.roster.voters()))
}

fn record(pool: &Pool, cursor: StripeId, found: &ScrubReport) -> Result<()> {
    pool.change(|state| {
        state.store.edit::<Jobs, _>(&(), |jobs| {
            jobs.scrub_cursor = Some(cursor);
            jobs.scrub.add(found);
        })
    })
}

fn cursor(pool: &Pool) -> Result<Option<StripeId>> {
    Ok(pool
        .view(|state| state.store.get_or_default::<Jobs>(&()))?
        .scrub_cursor)
}

impl Scrub {
    /// Checks some stripes or some pages. Returns whether there were any left.
    pub fn step(&mut self, pool: &Pool, turn: &Turn<'_>) -> Result<bool> {
        let Some(first) = cursor(pool)? else {
            return Ok(false);
        };
        let mut found = ScrubReport::default();
        let next = match &mut self.pages {
            _ if first != StripeId::MAX => self.stripes(pool, turn, first, &mut found)?,
            Some(pages) if pages.is_done() => return Ok(false),
            Some(pages) => {
                (found.repaired, found.unrepaired) = pages.step(pool);
                first
            }
            None => {
                found.repaired = pool.verify_heads()?.len() as u64;
                self.pages = Some(PageCheck::of(Members::ALL));
                first
            }
        };
        record(pool, next, &found).map(|()| true)
    }

    fn stripes(
        &mut self,
        pool: &Pool,
        turn: &Turn<'_>,
        first: StripeId,
        found: &mut ScrubReport,
    ) -> Result<StripeId> {
        let (newest, (stripes, next)) = pool.view(|state| {
            let serial = state
                .store
                .get_or_default::<Counters>(&())?
                .last_stripe_serial;
            Ok((
                StripeId::new(state.epoch, serial),
                pass::sealed_from(state, first, STEP_STRIPES)?,
            ))
        })?;
        let (last, began) = (*self.last.get_or_insert(newest), Instant::now());
        for (id, placement) in stripes {
            if id > last {
                return Ok(StripeId::MAX);
            } else if found.checked_bytes >= STEP_BYTES
                || (found.checked_bytes > 0 && mend::is_overdue(pool, began))
            {
                return Ok(id);
            }
            // A record that makes no sense is for the audit to count.
            if let Ok(stripe) = pool.view(|state| state.stripe(id, &placement)) {
                scrub_stripe(pool, turn, &stripe, found)?;
            }
        }
        Ok(next.unwrap_or(StripeId::MAX))
    }

    /// Audits the tables and ends the scrub, if nothing else is left of it.
    pub fn conclude(&mut self, pool: &Pool) -> Result<bool> {
        if !self.pages.as_ref().is_some_and(PageCheck::is_done) {
            return Ok(false);
        }
        let mut problems = audit::audit(pool)?;
        let (found, failing) = (problems.count, failing(pool)?.len() as u64);
        if derive::rebuild(pool, &problems)? {
            log::warn!(
                "tables that disagreed have been rebuilt: {}",
                problems.examples.join("; ")
            );
            problems = audit::audit(pool)?;
        }
        problems
            .examples
            .iter()
            .for_each(|problem| log::error!("the metadata is inconsistent: {problem}"));
        pool.change(|state| {
            state.store.edit::<Jobs, _>(&(), |jobs| {
                let report = ScrubReport {
                    finished: Time::now().seconds as u64,
                    inconsistencies: problems.count,
                    repaired: (jobs.scrub.repaired)
                        .saturating_add(found.saturating_sub(problems.count)),
                    unrepaired: jobs.scrub.unrepaired.saturating_add(failing),
                    ..jobs.scrub
                };
                (jobs.scrub_cursor, jobs.scrub, jobs.last_scrub) =
                    (None, ScrubReport::default(), Some(report));
            })
        })?;
        *self = Scrub::default();
        pool.save_faults()?;
        pool.commit(Flush::Changes).map(|()| true)
    }
}
