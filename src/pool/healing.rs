//! Doing without a disk that has been gone for long, and taking it back if it returns.
//!
//! Healing is a `replace` onto a spare, or else a `remove`, that no person has asked for. So it
//! starts only where it can finish and leave room to work in. It needs the quorums of both
//! rosters, as those commands do. The new quorum is never larger, and no disk that is there leaves it.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use super::admission::{bring_up_to_date, change_roster};
use super::assembly::Pool;
use super::membership::{check_drain, lift_pauses, restart_rebuild_report, without};
use super::standby::{self, Candidate};
use crate::catalog::settings::{self, Duty};
use crate::catalog::{View, stripes};
use crate::data::{BlockLock, rooms};
use crate::error::{Error, Result, refuse};
use crate::format::roster::Member;
use crate::ids::DiskId;
use crate::reasons::Refusal;
use crate::text;

/// Free space can change without a trace in the tables, so what stood in the way is checked again.
const RECHECK: Duration = Duration::from_secs(60);
/// Disks that go within this time of each other have probably gone for one reason.
const AT_ONCE: Duration = Duration::from_secs(60);
/// Healing fills the survivors no further.
const FULLEST_PERCENT: u64 = 95;

/// What is going to happen about a member that is gone.
pub struct Outlook {
    pub member: Member,
    /// `None` if healing is turned off.
    pub due: Option<Instant>,
    /// The spare that it would use, or `None` for the survivors, or else what stands in the way.
    pub way: Result<Option<Candidate>>,
}

/// When something that has failed for `disk` may be tried again, if that is yet to come.
fn resting_until(pool: &Pool, disk: DiskId) -> Option<(Instant, Error)> {
    let failure = pool.monitor().vigil().failure(disk)?;
    (failure.retry_at > pool.disks().now()).then_some((failure.retry_at, failure.error))
}

/// The smallest spare with room for all that `member` holds, or else one that will do with help from
/// the survivors. Those that have failed come last. Also returns where one is that lacks the room.
fn best_spare(
    pool: &Pool,
    view: &View,
    member: &Member,
) -> Result<(Option<Candidate>, Option<PathBuf>)> {
    let holds = stripes::usage_of(view, member.id)?.file_bytes;
    let ready = |spare: Candidate| {
        let space = pool.monitor().vigil().sighting(spare.disk)?.space;
        (spare.duty == Duty::Spare && resting_until(pool, spare.disk).is_none())
            .then(|| (rooms::of_newcomer(view.geometry(), space), spare))
    };
    let mut spares = Vec::from_iter(standby::all(pool, view)?.into_iter().filter_map(ready));
    spares.sort_by_key(|(room, spare)| (spare.failure.is_some(), *room < holds, *room));
    let fits = |&&(room, _): &&(u64, Candidate)| {
        let percent = if room < holds { FULLEST_PERCENT } else { 100 };
        room > 0 && check_drain(pool, view, member.id, Some(room), percent).is_ok()
    };
    let small = spares.iter().rfind(|(room, _)| *room < holds);
    Ok((
        spares.iter().find(fits).map(|(_, it)| it.clone()),
        small.map(|(_, it)| it.path.clone()),
    ))
}

/// `together` disks, this one among them, went at once.
fn find_way(
    pool: &Pool,
    view: &View,
    member: &Member,
    together: usize,
) -> Result<Option<Candidate>> {
    pool.membership().check_writable()?;
    let voters = pool.roster().voters();
    let seen = pool
        .monitor()
        .vigil()
        .sighting(member.disk)
        .map(|it| it.backing.path().to_owned());
    if let Some(dir) = seen.filter(|dir| pool.monitor().backing_at(dir).is_none()) {
        refuse!(ThereButUnlisted(dir));
    } else if together > 1 && 4 * together > voters.len() {
        refuse!(ManyGoneAtOnce(together));
    } else if pool.redundancy(view)?.tolerates < 0 {
        refuse!(TooDamagedToHeal);
    } else if let Some((_, error)) = resting_until(pool, member.disk) {
        return Err(error);
    }
    let (spare, small_spare) = best_spare(pool, view, member)?;
    if spare.is_some() {
        return Ok(spare);
    }
    let needed = view.geometry().current_code().n();
    if (voters & pool.disks().writable()).len() < needed {
        refuse!(TooNarrowToHeal {
            needed,
            small_spare
        });
    }
    match check_drain(pool, view, member.id, None, FULLEST_PERCENT) {
        Err(Error::Refused(why)) if matches!(*why, Refusal::NoRoomToDrain { .. }) => {
            refuse!(TooFullToHeal {
                percent: FULLEST_PERCENT,
                small_spare
            })
        }
        result => result.map(|()| None),
    }
}

/// One for each active member that cannot be read. Reads no disk.
pub fn outlooks(pool: &Pool, view: &View) -> Result<Vec<Outlook>> {
    let (roster, delay) = (pool.roster(), settings::heal_after(view)?);
    let absences = pool.monitor().vigil().absences(pool.disks(), &roster);
    let outlook = |member: &Member| {
        let since = *absences.get(&member.disk)?;
        let is_close = |other: &&Instant| since.max(**other) - since.min(**other) <= AT_ONCE;
        Some(Outlook {
            due: delay.and_then(|delay| since.checked_add(delay)),
            way: find_way(
                pool,
                view,
                member,
                absences.values().filter(is_close).count(),
            ),
            member: member.clone(),
        })
    };
    Ok(roster.active().filter_map(outlook).collect())
}

/// Retires a member, unless a closer look speaks against it.
fn heal(pool: &Pool, member: &Member) -> Result<()> {
    bring_up_to_date(pool, false)?;
    let outlooks = pool.read(|view| outlooks(pool, view))?.into_iter();
    let mut due = outlooks.filter(|it| it.due.is_some_and(|due| due <= pool.disks().now()));
    let Some(outlook) = due.find(|it| it.member.disk == member.disk) else {
        return Ok(());
    };
    let (spare, path) = (outlook.way?, pool.membership().path_of(member.id));
    let (roster, slot) = without(pool, member.id)?;
    // First, so that a crash cannot leave the disk retired for good.
    standby::record(pool, member.disk, Duty::Awaited { slot }, &path)?;
    lift_pauses(pool)?;
    let onto = match spare {
        None => change_roster(pool, roster, None, false).map(|()| "the other disks".to_owned())?,
        Some(spare) => {
            // A spare that fails must not keep the pool from healing in another way.
            if !attempt(pool, spare.disk, || {
                standby::activate(pool, &spare, roster, slot, false)
            }) {
                return Ok(());
            }
            format!("the spare {}", text::path(&spare.path))
        }
    };
    log::warn!(
        "disk {} has been gone too long; slot {slot} is being rebuilt onto {onto}",
        text::path(&path)
    );
    restart_rebuild_report(pool, member.id)
}

/// A failure is logged and remembered, since other jobs have to go on. Returns whether it worked.
fn attempt(pool: &Pool, disk: DiskId, work: impl FnOnce() -> Result<()>) -> bool {
    let vigil = pool.monitor().vigil();
    let Err(error) = work() else {
        vigil.clear_failure(disk);
        return true;
    };
    if vigil.failure(disk).is_none_or(|last| last.error != error) {
        log::warn!("healing will be tried again: {error}");
    }
    vigil.note_failure(disk, error, pool.disks().now());
    false
}

pub enum Turn {
    /// Something was tried.
    Acted,
    /// Nothing is due before then, unless the tables or the disks change.
    Rest(Option<Instant>),
}

/// Takes back one disk that has returned, or else heals for one whose time is up.
pub fn take_turn(pool: &Pool, lock: &BlockLock<'_>) -> Result<Turn> {
    if standby::settle(pool)? {
        return Ok(Turn::Acted);
    }
    let (now, mut times) = (pool.disks().now(), Vec::new());
    for candidate in pool.read(|view| standby::all(pool, view))? {
        if candidate.backing.is_none() {
            // Someone may be seeing to it.
            pool.monitor().vigil().clear_failure(candidate.disk);
        } else if candidate.slot().is_none() || pool.monitor().is_barred(candidate.disk) {
            continue;
        } else if let Some((until, _)) = resting_until(pool, candidate.disk) {
            times.push(until);
        } else {
            attempt(pool, candidate.disk, || {
                standby::take_back(pool, lock, &candidate, false)
            });
            return Ok(Turn::Acted);
        }
    }
    if pool.read(settings::heal_after)?.is_none() {
        return Ok(Turn::Rest(times.into_iter().min()));
    }
    for Outlook { member, due, way } in pool.read(|view| outlooks(pool, view))? {
        if due.is_none_or(|due| due > now) {
            times.extend(due);
        } else if way.is_err() {
            times.push(now + RECHECK);
        } else {
            attempt(pool, member.disk, || heal(pool, &member));
            return Ok(Turn::Acted);
        }
    }
    Ok(Turn::Rest(times.into_iter().min()))
}
