//! Reading everything, to find damage while it can still be repaired.
//!
//! In order: every block file, each disk's copy of the metadata, and the tables
//! against each other. A scrub of a part begins with the stripes after the last that were checked.

use std::sync::atomic::Ordering::SeqCst;

use super::agreement::Agreement;
use super::audit::AuditTables;
use super::examination::{Examination, Findings};
use super::job::{Job, Step, has_streamed_enough};
use super::pages::PageCheck;
use super::rewrite;
use crate::catalog::{Transaction, View, disputes, progress, stripes};
use crate::error::Result;
use crate::format::block;
use crate::format::rows::{JobState, ScrubReport, ScrubScope, ScrubTurn, Time};
use crate::ids::{Members, StripeId};
use crate::pool::{Flush, Pool};

const STEP_STRIPES: usize = 256;

#[derive(Default)]
pub struct Scrub {
    /// Of the scrub that the other fields are about.
    number: u64,
    /// Stripes after this one were written since the scrub began.
    last: Option<StripeId>,
    /// `None` until the stripes are done.
    pages: Option<PageCheck>,
    audit: AuditTables,
}

/// One that is running goes on, unless that is of a part and this is of everything. Returns the scrub's number.
pub fn start(txn: &mut Transaction, percent: Option<u8>) -> Result<u64> {
    let (is_running, turn) = (
        progress::get(txn)?.scrub_cursor.is_some(),
        progress::scrub_turn(txn)?,
    );
    if is_running && (percent.is_some() || turn.begun.percent.is_none()) {
        return Ok(turn.begun.number);
    }
    let (number, first) = (
        turn.begun.number.wrapping_add(1),
        percent.map_or(0, |_| turn.next),
    );
    progress::edit(txn, |jobs| {
        (jobs.scrub_cursor, jobs.scrub) = (Some(StripeId(first)), ScrubReport::default())
    })?;
    progress::edit_scrub_turn(txn, |turn| {
        (turn.begun, turn.may_wrap) = (ScrubScope { number, percent }, first != 0);
        if percent.is_none() {
            turn.unrepaired = [turn.unrepaired[0].max(turn.unrepaired[1]), 0];
        }
    })?;
    Ok(number)
}

/// The bytes of block files that the running scrub is to check.
pub fn size(pool: &Pool, view: &View) -> Result<u64> {
    let mut stored = 0u64;
    for member in &pool.roster().members {
        stored = stored.saturating_add(stripes::usage_of(view, member.id)?.file_bytes);
    }
    let percent = progress::scrub_turn(view)?.begun.percent;
    Ok(percent.map_or(stored, |it| stored.div_ceil(100).saturating_mul(it.into())))
}

/// Notes that the stripes before `reached` are checked. Returns where the scrub goes on.
fn take_turn(
    turn: &mut ScrubTurn,
    reached: StripeId,
    unrepaired: u64,
    has_enough: bool,
) -> StripeId {
    let so_far = turn.unrepaired[1].saturating_add(unrepaired);
    turn.unrepaired = if reached == StripeId::MAX {
        [so_far, 0]
    } else {
        [turn.unrepaired[0], so_far]
    };
    if turn.begun.percent.is_some() || reached.0 > turn.next {
        turn.next = if reached == StripeId::MAX {
            0
        } else {
            reached.0
        };
    }
    match reached {
        _ if has_enough => StripeId::MAX,
        StripeId::MAX if std::mem::take(&mut turn.may_wrap) => StripeId::MIN,
        _ => reached,
    }
}

/// Records what reading a stripe has shown, and repairs it.
fn settle(
    step @ Step { pool, .. }: &Step<'_>,
    findings: Findings,
    report: &mut ScrubReport,
) -> Result<()> {
    let Findings {
        stripe,
        read_bytes,
        hashes,
        mut bad,
        unchecked,
        agreement,
    } = findings;
    report.checked_bytes += read_bytes;
    report.unrepaired += unchecked;
    let is_disputed = pool.change(|txn| {
        match (
            agreement,
            Option::<Vec<_>>::from_iter(hashes.iter().copied()),
        ) {
            (Agreement::Disputed, _) => disputes::open(txn, stripe.id)?,
            (Agreement::Agreed, None) => {}
            (Agreement::Agreed, Some(all)) => {
                disputes::close(txn, stripe.id)?;
                // A stripe that had no hashes gets them here.
                if all != stripe.hashes {
                    stripes::edit_placement(txn, stripe.id, |it| it.hashes = all)?;
                }
            }
            (Agreement::Wrong(index), _) => {
                disputes::close(txn, stripe.id)?;
                // It was wrong before its hash was made.
                stripes::edit_placement(txn, stripe.id, |it| {
                    it.hashes
                        .iter_mut()
                        .skip(index)
                        .take(1)
                        .for_each(|hash| *hash = 0)
                })?;
            }
        }
        Ok(disputes::all(txn)?.contains_key(&stripe.id))
    })?;
    match agreement {
        Agreement::Agreed => report.unrepaired += u64::from(is_disputed),
        Agreement::Wrong(index) => {
            if let Some(disk) = pool.disks().get(stripe.members[index]) {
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
    let bad = bad | (stripe.owed & pool.disks().readable());
    if !bad.is_empty() || hashes.iter().flatten().count() < stripe.code.k() {
        let repaired = rewrite::damaged(step, stripe.id, bad)?;
        // Wrong bytes may have been read ahead.
        pool.data().reader().rest();
        report.repaired += repaired.len() as u64;
        report.unrepaired += (bad - repaired).len() as u64;
    }
    Ok(())
}

impl Scrub {
    /// Starts on no stripe once it has `left` bytes. Returns the next stripe to check.
    fn check_stripes(
        &mut self,
        step: &Step<'_>,
        first: StripeId,
        mut left: u64,
        found: &mut ScrubReport,
    ) -> Result<StripeId> {
        let last = *self.last.get_or_insert(step.pool.read(stripes::last_id)?);
        let (sealed, next) =
            (step.pool).read(|view| stripes::sealed_from(view, first, STEP_STRIPES))?;
        let (mut examination, mut findings) = (Examination::new(step), Vec::new());
        let mut next = next.unwrap_or(StripeId::MAX);
        for (number, (id, placement)) in sealed.into_iter().enumerate() {
            // Repairs take their time too.
            let needs_repair = findings
                .last()
                .is_some_and(|it: &Findings| !it.bad.is_empty());
            if id > last
                || needs_repair
                || left == 0
                || (number > 0 && has_streamed_enough(step.pool, step.began))
            {
                next = if id > last { StripeId::MAX } else { id };
                break;
            }
            left = left.saturating_sub(placement.file_len() * placement.members.len() as u64);
            // A record that makes no sense is for the audit to count.
            if let Ok(stripe) = step.pool.catalog().geometry().stripe(id, &placement) {
                examination.start(stripe);
            }
            if examination.is_full() {
                findings.extend(examination.finish_one()?);
            }
        }
        while let Some(more) = examination.finish_one()? {
            findings.push(more);
        }
        drop(examination);
        findings
            .into_iter()
            .try_for_each(|it| settle(step, it, found))?;
        Ok(next)
    }

    fn conclude(
        &mut self,
        Step { pool, retry, .. }: &Step<'_>,
        (repaired, inconsistencies): (u64, u64),
    ) -> Result<()> {
        // Members that are at hand, but cannot be repaired.
        let at_hand = pool
            .disks()
            .those(|disk| disk.is_present() || disk.failure().is_some());
        let failing = (at_hand & pool.roster().voters()) - pool.disks().writable();
        let [last_round, this_round] = pool.read(progress::scrub_turn)?.unrepaired;
        let conclude = |jobs: &mut JobState| {
            let mut report = std::mem::take(&mut jobs.scrub);
            // A scrub of other stripes has not mended those.
            report.unrepaired = report.unrepaired.max(last_round).max(this_round);
            report.add(&ScrubReport {
                repaired,
                unrepaired: failing.len() as u64,
                ..ScrubReport::default()
            });
            (report.finished, report.inconsistencies) =
                (Time::now().seconds as u64, inconsistencies);
            (jobs.scrub_cursor, jobs.last_scrub) = (None, Some(report));
        };
        pool.change(|txn| {
            progress::edit_scrub_turn(txn, |turn| turn.ended = turn.begun)?;
            progress::edit(txn, conclude)
        })?;
        *self = Scrub::default();
        // It may have rebuilt what a job was stuck on.
        retry.store(true, SeqCst);
        pool.committer().save_health()?;
        pool.commit(Flush::Changes)
    }
}

impl Job for Scrub {
    fn step(&mut self, step @ Step { pool, .. }: &Step<'_>) -> Result<bool> {
        let (saved, mut turn) = (pool.read(progress::get)?, pool.read(progress::scrub_turn)?);
        if saved.scrub_cursor.is_none() || self.number != turn.begun.number {
            *self = Scrub {
                number: turn.begun.number,
                ..Scrub::default()
            };
        }
        let Some(mut cursor) = saved.scrub_cursor else {
            return Ok(false);
        };
        let mut found = ScrubReport::default();
        match (&mut self.pages, self.audit.outcome()) {
            _ if cursor != StripeId::MAX => {
                let left = match turn.begun.percent {
                    Some(_) => (pool.read(|view| size(pool, view))?)
                        .saturating_sub(saved.scrub.checked_bytes),
                    None => u64::MAX,
                };
                let reached = self.check_stripes(step, cursor, left, &mut found)?;
                cursor = take_turn(
                    &mut turn,
                    reached,
                    found.unrepaired,
                    found.checked_bytes >= left,
                );
            }
            (None, _) => {
                found.repaired = pool.monitor().verify_superblocks()?.len() as u64;
                self.pages = Some(PageCheck::of(Members::ALL));
            }
            (Some(pages), _) if !pages.is_done() => {
                (found.repaired, found.unrepaired) = pages.advance(pool)
            }
            (Some(_), None) => return self.audit.step(step),
            (Some(_), Some(outcome)) => return self.conclude(step, outcome).map(|()| true),
        }
        let record = |jobs: &mut JobState| {
            jobs.scrub_cursor = Some(cursor);
            jobs.scrub.add(&found);
        };
        pool.change(|txn| {
            progress::edit_scrub_turn(txn, |saved| *saved = turn)?;
            progress::edit(txn, record).map(|()| true)
        })
    }

    fn pass_over(&mut self, step: &Step<'_>) {
        self.audit.pass_over(step);
    }
}
