//! Changing the pool's disks. Each change is one commit; moving the
//! data is left to the jobs, which see from the tables what remains to do.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use super::admission::{Newcomer, bring_up_to_date, change_roster};
use super::assembly::Pool;
use super::committer::Flush;

use crate::catalog::{View, columns, progress, settings, stripes};

use crate::data::{BlockLock, Room, capacity};
use crate::disk::{BackingDir, Priority};
use crate::error::{Result, refuse};
use crate::format::roster::Roster;
use crate::format::rows::{Faults, RebuildReport, Usage, worklist};
use crate::ids::{MAX_DISKS, MemberId, Members};
use crate::reasons::Refusal;
use crate::replica::member_dir;

/// The active member in a slot.
pub fn member_in_slot(pool: &Pool, slot: u8) -> Result<MemberId> {
    let roster = pool.roster();
    match roster.active().find(|member| member.slot == slot) {
        Some(member) => Ok(member.id),
        None => refuse!(NoSuchSlot {
            slot,
            slots: roster.active().map(|it| it.slot).collect()
        }),
    }
}

/// The active member that is, or last was, at `path`.
pub fn member_at(pool: &Pool, path: &Path) -> Result<MemberId> {
    let is_there = |&member: &MemberId| pool.membership().path_of(member) == path;
    match Vec::from_iter(pool.roster().voters().iter().filter(is_there))[..] {
        [member] => Ok(member),
        _ => refuse!(NotOneDisk(path.to_owned())),
    }
}

/// The roster without `old`, and its slot. Another command may have retired it since it was named.
pub(super) fn without(pool: &Pool, old: MemberId) -> Result<(Roster, u8)> {
    let mut roster = Roster::clone(&pool.roster());
    let found = roster.active().find(|member| member.id == old);
    let slot = found.ok_or(Refusal::JustRetired)?.slot;
    roster.retire(old);
    Ok((roster, slot))
}

/// Refuses unless all blocks fit on the disks other than `leaving`, and on a
/// new one with `extra` room. It may take a rebalance to get them there. Of each
/// disk's room, they may fill so many `percent`.
pub(super) fn check_drain(
    pool: &Pool,
    view: &View,
    leaving: MemberId,
    extra: Option<u64>,
    percent: u64,
) -> Result<()> {
    let mut rooms = BTreeMap::clone(&*pool.data().space().rooms(view)?);
    let holds = rooms.remove(&leaving).map_or(0, |room| room.used);
    // A disk keeps what it has, however full it is. One that is away takes no more.
    let budget = |room: &Room| match !pool.membership().is_writable() || room.writable {
        true => (room.budget() - room.budget() / 100 * (100 - percent)).max(room.used),
        false => room.used,
    };
    let budgets: Vec<u64> = rooms.values().map(budget).chain(extra).collect();
    // Padding yields to the drain.
    let (totals, mut stored) = (stripes::totals(view)?, Vec::new());
    let all = u128::from(totals.packed_bytes()) + u128::from(totals.dead_bytes);
    let padding = u128::from(columns::unused_bytes(view)?.min(totals.dead_bytes));
    for ((shape, members, _), usage) in stripes::layouts(view)? {
        if members.len() > budgets.len() {
            refuse!(ReshapeUnfinished(
                view.geometry().code(shape)?.spec().clone()
            ));
        }
        let freed = (u128::from(usage.file_bytes) * padding / all.max(1)) as u64;
        stored.push((members.len(), usage.file_bytes - freed));
    }
    let lacking = capacity::shortfall(budgets, &stored).min(holds);
    // A replacement as large as the old disk may use part of its margin.
    if lacking > extra.map_or(0, |_| view.geometry().block_size() as u64 * 3 / 2) {
        refuse!(NoRoomToDrain {
            holds,
            fits: holds - lacking
        });
    }
    Ok(())
}

/// The new disk, and the roster and the slot that it gets.
fn check_replace(
    pool: &Pool,
    old: MemberId,
    backing: Arc<BackingDir>,
    force: bool,
) -> Result<(Newcomer, Roster, u8)> {
    let newcomer = Newcomer::check(pool, backing)?;
    bring_up_to_date(pool, force)?;
    let (roster, slot) = without(pool, old)?;
    pool.read(|view| check_drain(pool, view, old, Some(newcomer.room(pool)), 100))?;
    Ok((newcomer, roster, slot))
}

fn check_add(pool: &Pool, backing: Arc<BackingDir>) -> Result<Newcomer> {
    let newcomer = Newcomer::check(pool, backing)?;
    bring_up_to_date(pool, false)?;
    if pool.roster().voters().len() >= MAX_DISKS {
        refuse!(TooManyDisks);
    }
    newcomer.require_room(pool).map(|()| newcomer)
}

/// The roster that is left.
fn check_remove(pool: &Pool, old: MemberId) -> Result<Roster> {
    bring_up_to_date(pool, false)?;
    let (roster, _) = without(pool, old)?;
    let (left, code) = (
        roster.voters().len(),
        pool.catalog().geometry().current_code().spec().clone(),
    );
    if left < 2 {
        refuse!(TooFewLeft);
    } else if left < code.n() {
        refuse!(StripesNeedTheDisk { code, left });
    }
    pool.read(|view| check_drain(pool, view, old, None, 100))
        .map(|()| roster)
}

/// Refuses as a replace, an add or a remove would, and changes nothing.
pub fn rehearse(
    pool: &Pool,
    old: Option<MemberId>,
    new: Option<Arc<BackingDir>>,
    force: bool,
) -> Result<()> {
    let _lock = pool.data().reclaimer().lock_blocks();
    match (old, new) {
        (Some(old), Some(new)) => check_replace(pool, old, new, force).map(drop),
        (None, Some(new)) => check_add(pool, new).map(drop),
        (Some(old), None) => check_remove(pool, old).map(drop),
        (None, None) => Ok(()),
    }
}

/// Puts a new disk in `old`'s slot. With `force`, also where too few disks are left for a commit.
pub fn replace(pool: &Pool, old: MemberId, backing: Arc<BackingDir>, force: bool) -> Result<()> {
    let _lock = pool.data().reclaimer().lock_blocks();
    let (newcomer, roster, slot) = check_replace(pool, old, backing, force)?;
    disown(pool, old)?;
    newcomer.join(pool, roster, slot, force)?;
    restart_rebuild_report(pool, old)
}

/// Takes in a further disk, and starts a rebalance.
pub fn add(pool: &Pool, backing: Arc<BackingDir>) -> Result<()> {
    add_in(pool, backing, None)
}

/// The same, in the slot that is `wanted` if that is vacant.
pub(super) fn add_in(pool: &Pool, backing: Arc<BackingDir>, wanted: Option<u8>) -> Result<()> {
    let _lock = pool.data().reclaimer().lock_blocks();
    let (newcomer, roster) = (check_add(pool, backing)?, Roster::clone(&pool.roster()));
    let slot = roster.vacant_slot(wanted);
    // First, so that a crash cannot leave the disk in without it.
    pool.change(progress::start_rebalance)?;
    newcomer.join(pool, roster, slot, false)
}

/// Starts draining a disk.
pub fn remove(pool: &Pool, old: MemberId) -> Result<()> {
    let _lock = pool.data().reclaimer().lock_blocks();
    let roster = check_remove(pool, old)?;
    disown(pool, old)?;
    change_roster(pool, roster, None, false)?;
    restart_rebuild_report(pool, old)
}

/// Drops the leaving members that hold nothing any more, and deletes their
/// files. Returns whether there were any.
pub fn drop_drained(pool: &Pool, _lock: &BlockLock<'_>) -> Result<bool> {
    let drained = || {
        pool.read(|view| {
            let mut drained = pool.roster().leaving();
            for member in drained.iter() {
                if stripes::usage_of(view, member)? != Usage::default() {
                    drained.remove(member);
                }
            }
            Ok(drained)
        })
    };
    if drained()?.is_empty() {
        return Ok(false);
    }
    // A stripe that is being sealed may still name one. Later ones do not.
    pool.commit(Flush::Seal)?;
    let (mut roster, drained) = (Roster::clone(&pool.roster()), drained()?);
    if drained.is_empty() {
        return Ok(false);
    }
    let has_losses = pool.read(|view| stripes::any_on(view, worklist::LOST))?;
    let standbys = pool.read(settings::standbys)?;
    roster.members.retain(|member| !drained.contains(member.id));
    change_roster(pool, roster, None, false)?;
    for disk in pool.disks().among(drained) {
        pool.disks().remove(disk.member);
        pool.change(|txn| progress::set_faults(txn, disk.member, Faults::default()))?;
        let Some(backing) = disk.backing().filter(|_| disk.is_readable()) else {
            continue;
        };
        // After a loss, what the old disk still holds may help a rescue by other means.
        // One that is awaited needs its directory to be taken back.
        if !has_losses && standbys.iter().all(|(id, _)| *id != disk.id) {
            member_dir::start_wipe(&backing, disk.root.clone());
        }
        backing.spawn(Priority::Urgent, "".into(), |top| top.release(true));
    }
    Ok(true)
}

/// A disk that the user retires is never taken back, whatever a crash has left in the tables.
fn disown(pool: &Pool, old: MemberId) -> Result<()> {
    let disk = pool.roster().get(old).ok_or(Refusal::JustRetired)?.disk;
    pool.catalog()
        .change(|txn| settings::forget_standby(txn, disk))?;
    lift_pauses(pool)
}

/// A pause was meant for the jobs of its time, and must not hold the rebuild of a further disk.
pub(super) fn lift_pauses(pool: &Pool) -> Result<()> {
    pool.catalog()
        .change(|txn| progress::edit_paused(txn, |all| *all = 0))
}

pub(super) fn restart_rebuild_report(pool: &Pool, old: MemberId) -> Result<()> {
    if pool.roster().leaving() != Members::of(old) {
        return Ok(());
    }
    pool.change(|txn| progress::edit(txn, |jobs| jobs.rebuild = RebuildReport::default()))
}
