//! Disks that stand by: spares, those that healing has retired and awaits, and the fast disk.
//!
//! Each has a row in the tables, and its own directory on its disk. A spare's is empty. The first two
//! join with that directory as it is, and a sweep clears out what no stripe names. So nothing is
//! deleted before the pool has committed to the disk, and a crash leaves it standing by, or active.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_bytes::ByteBuf;

use super::admission::{self, Entrant, Newcomer, bring_up_to_date, change_roster};
use super::assembly::Pool;
use super::committer::Flush;
use super::membership;
use crate::catalog::settings::{self, Duty, Standby};
use crate::catalog::{View, progress};
use crate::data::BlockLock;
use crate::disk::BackingDir;
use crate::error::{Error, Result, refuse};
use crate::format::label;
use crate::format::roster::Roster;
use crate::format::rows::Time;
use crate::ids::{DiskId, MAX_DISKS, Members};
use crate::reasons::{Notice, Refusal};
use crate::replica::member_dir;
use crate::text;

/// A disk that stands by, as things are now.
#[derive(Clone)]
pub struct Candidate {
    pub disk: DiskId,
    pub duty: Duty,
    /// Where it is, or was last seen.
    pub path: PathBuf,
    /// Seconds since 1970.
    pub since: u64,
    /// `None` while it is away.
    pub backing: Option<Arc<BackingDir>>,
    /// Stripes may still name it.
    pub is_leaving: bool,
    /// Why the pool could not take it in.
    pub failure: Option<Error>,
}

impl Candidate {
    /// A name for it that no other disk at its path has.
    pub fn alias(&self) -> PathBuf {
        let mut name = self.path.clone().into_os_string();
        name.push(format!("@{:016x}", self.disk.0));
        name.into()
    }

    /// The slot that it had.
    pub fn slot(&self) -> Option<u8> {
        self.duty.slot()
    }
}

/// Reads no disk.
pub fn all(pool: &Pool, view: &View) -> Result<Vec<Candidate>> {
    let (roster, vigil) = (pool.roster(), pool.monitor().vigil());
    let mut rows = settings::standbys(view)?;
    rows.retain(|(disk, _)| roster.active().all(|member| member.disk != *disk));
    let candidate = |(disk, standby): (DiskId, Standby)| {
        let leaving = roster
            .member_of(disk)
            .and_then(|member| pool.disks().get(member.id));
        let backing = match &leaving {
            Some(leaving) => leaving.backing().filter(|_| leaving.is_readable()),
            None => vigil.sighting(disk).map(|it| it.backing),
        };
        Candidate {
            path: backing
                .as_ref()
                .map_or(standby.last_path(), |it| it.path())
                .to_owned(),
            failure: backing.as_ref().and(vigil.failure(disk)).map(|it| it.error),
            is_leaving: leaving.is_some(),
            duty: standby.duty,
            since: standby.since,
            disk,
            backing,
        }
    };
    Ok(rows.into_iter().map(candidate).collect())
}

/// The members that cannot be read and may yet return: active ones, and those that are awaited.
pub fn expected_back(pool: &Pool, view: &View) -> Result<Members> {
    let (roster, rows) = (pool.roster(), settings::standbys(view)?);
    let awaited = rows.iter().filter(|(_, it)| it.duty.slot().is_some());
    let awaited: Members = awaited
        .filter_map(|(disk, _)| Some(roster.member_of(*disk)?.id))
        .collect();
    Ok((roster.voters() | awaited) - pool.disks().readable())
}

/// The pool's notices, less those that call a disk a former member which it is not.
pub fn notices(pool: &Pool, view: &View) -> Result<Vec<Notice>> {
    let (standbys, mut notices) = (all(pool, view)?, pool.membership().notices());
    let (disks, standbys) = (
        pool.disks().all(),
        standbys.iter().map(|it| it.path.clone()),
    );
    let in_use = Vec::from_iter(disks.iter().map(|disk| disk.path()).chain(standbys));
    notices.retain(|notice| !matches!(notice, Notice::FormerMember(dir) if in_use.contains(dir)));
    Ok(notices)
}

pub(super) fn record(pool: &Pool, disk: DiskId, duty: Duty, path: &Path) -> Result<()> {
    let standby = Standby {
        duty,
        path: ByteBuf::from(path.as_os_str().as_encoded_bytes()),
        since: Time::now().seconds as u64,
    };
    pool.monitor().vigil().start_searching();
    pool.change(|txn| {
        settings::put_standby(txn, disk, &standby);
        Ok(())
    })
}

pub fn add_spare(pool: &Pool, backing: Arc<BackingDir>) -> Result<()> {
    let _lock = pool.data().reclaimer().lock_blocks();
    let newcomer = Newcomer::check(pool, backing)?;
    bring_up_to_date(pool, false)?;
    newcomer.require_room(pool)?;
    enlist(pool, newcomer, Duty::Spare)
}

/// Makes `backing` the fast disk, or finds the pool's own there. A `rehearsal` only refuses as that would.
pub fn add_fast(pool: &Pool, backing: Arc<BackingDir>, rehearsal: bool) -> Result<()> {
    let _lock = pool.data().reclaimer().lock_blocks();
    let (there, space) = member_dir::examine(&backing)?;
    bring_up_to_date(pool, false)?;
    if let Some((id, known)) = pool.read(settings::fast_disk)? {
        if !there.contains(&(pool.disks().pool(), id)) {
            refuse!(HasAFastDisk(known.last_path().to_owned()));
        } else if rehearsal {
            return Ok(());
        }
        record(pool, id, Duty::Fast, backing.path())?;
        pool.monitor().watch_over(backing);
        pool.monitor().find_standbys(true);
        return pool.commit(Flush::Changes);
    }
    let (newcomer, needed) = (
        Newcomer::check(pool, backing)?,
        pool.replicas().mirror().file_len(),
    );
    if space.free_bytes < needed {
        refuse!(NoRoomForMetadata {
            dir: newcomer.path().to_owned(),
            free: space.free_bytes,
            needed
        });
    } else if rehearsal {
        return Ok(());
    }
    enlist(pool, newcomer, Duty::Fast)
}

fn enlist(pool: &Pool, newcomer: Newcomer, duty: Duty) -> Result<()> {
    let path = newcomer.path().to_owned();
    if pool.read(settings::standbys)?.len() >= MAX_DISKS {
        refuse!(TooManyDisks);
    }
    let commit = pool.replicas().lock().history().sequence;
    let id = DiskId(
        pool.disks()
            .runtime()
            .random(&format!("spare at commit {commit}")) as u64,
    );
    let disk = pool.disks().new_disk(0, id);
    newcomer.install(pool, &disk, || record(pool, id, duty, &path))?;
    let measured = disk.clone();
    if let (Ok(()), Some(drive)) = (disk.run(move |dir| measured.measure(dir)), disk.new_drive()) {
        pool.change(|txn| progress::set_drive(txn, id, &drive))?;
    }
    pool.monitor().find_standbys(true);
    pool.commit(Flush::Changes)
}

/// Gives up a spare or the fast disk, or ceases to await a disk.
pub fn dismiss(pool: &Pool, disk: DiskId) -> Result<()> {
    let _lock = pool.data().reclaimer().lock_blocks();
    let found = pool
        .read(|view| all(pool, view))?
        .into_iter()
        .find(|it| it.disk == disk);
    let found = found.ok_or(Refusal::JustTakenIn)?;
    pool.change(|txn| settings::forget_standby(txn, disk))?;
    pool.commit(Flush::Changes)?;
    if found.duty == Duty::Fast {
        // A write that is under way would keep its directory from being deleted.
        pool.replicas().mirror().await_fast();
        pool.monitor().find_standbys(false);
    }
    if let (None, Some(backing)) = (found.slot(), found.backing) {
        member_dir::start_wipe(&backing, label::root_name(pool.disks().pool(), disk));
    }
    Ok(())
}

/// Takes in a new disk in place of one that is awaited.
pub fn replace(pool: &Pool, old: &Candidate, backing: Arc<BackingDir>) -> Result<()> {
    membership::add_in(pool, backing, old.slot())?;
    pool.change(|txn| settings::forget_standby(txn, old.disk))?;
    pool.commit(Flush::Changes)
}

/// Commits `roster`, with the candidate active in `slot`.
pub(super) fn activate(
    pool: &Pool,
    candidate: &Candidate,
    mut roster: Roster,
    slot: u8,
    force: bool,
) -> Result<()> {
    let unusable = || Refusal::CannotTakeBack(candidate.path.clone());
    let backing = candidate
        .backing
        .clone()
        .filter(|_| !pool.monitor().is_barred(candidate.disk));
    let backing = backing.ok_or_else(unusable)?;
    let disk = match roster.member_of(candidate.disk) {
        Some(leaving) => pool.disks().get(leaving.id).ok_or_else(unusable)?,
        None => {
            let disk = pool
                .disks()
                .new_disk(admission::unused_member(&roster)?, candidate.disk);
            disk.attach(backing);
            disk
        }
    };
    admission::enrol(&mut roster, &disk, slot)?;
    change_roster(pool, roster, Some(Entrant::Known(disk)), force)?;
    settle(pool).map(drop)
}

/// Drops the rows of disks that are active, and starts a rebalance onto those that were awaited.
/// A crash after their entry leaves this to be done. Returns whether there were any.
pub(super) fn settle(pool: &Pool) -> Result<bool> {
    let (roster, mut rows) = (pool.roster(), pool.read(settings::standbys)?);
    rows.retain(|(disk, _)| roster.active().any(|member| member.disk == *disk));
    for (disk, standby) in &rows {
        // A row is also left by a try to heal that failed. Then the disk is still gone.
        let is_back = roster
            .member_of(*disk)
            .is_some_and(|it| pool.disks().writable().contains(it.id));
        pool.change(|txn| {
            if standby.duty.slot().is_some() && is_back {
                progress::start_rebalance(txn)?;
            }
            settings::forget_standby(txn, *disk)
        })?;
    }
    Ok(!rows.is_empty())
}

/// Makes an awaited disk a member again. It keeps the blocks that healing has not yet rebuilt.
pub(super) fn take_back(
    pool: &Pool,
    _lock: &BlockLock<'_>,
    candidate: &Candidate,
    force: bool,
) -> Result<()> {
    bring_up_to_date(pool, force)?;
    let roster = Roster::clone(&pool.roster());
    let slot = roster.vacant_slot(candidate.slot());

    activate(pool, candidate, roster, slot, force)?;
    log::info!(
        "disk {} has returned, and is taken back as slot {slot}",
        text::path(&candidate.path)
    );
    Ok(())
}

/// Takes back the awaited disk that `backing` holds, though the mount may not have been given it.
/// Returns whether there is one. With `force`, also where too few disks are left for a commit.
pub fn take_back_from(pool: &Pool, backing: &Arc<BackingDir>, force: bool) -> Result<bool> {
    let (there, _) = member_dir::examine(backing)?;
    let is_there =
        |it: &Candidate| it.slot().is_some() && there.contains(&(pool.disks().pool(), it.disk));
    let lock = pool.data().reclaimer().lock_blocks();
    let Some(mut candidate) = pool
        .read(|view| all(pool, view))?
        .into_iter()
        .find(is_there)
    else {
        return Ok(false);
    };
    let known = pool
        .monitor()
        .backing_at(backing.path())
        .unwrap_or(backing.clone());
    pool.monitor().watch_over(known.clone());
    (candidate.path, candidate.backing) = (known.path().to_owned(), Some(known));
    take_back(pool, &lock, &candidate, force).map(|()| true)
}

/// Undoes the `remove` of a disk that is at hand and still holds blocks. Returns where that is.
pub fn recall(pool: &Pool) -> Result<Option<PathBuf>> {
    let (lock, roster) = (pool.data().reclaimer().lock_blocks(), pool.roster());
    let draining = (roster.leaving() & pool.disks().readable()).iter();
    let Some(member) = draining
        .filter(|it| roster.heir(*it).is_none())
        .find_map(|it| roster.get(it))
    else {
        return Ok(None);
    };
    let path = pool.membership().path_of(member.id);
    // From here on it is as if healing had retired the disk, and that had returned.
    record(
        pool,
        member.disk,
        Duty::Awaited { slot: member.slot },
        &path,
    )?;
    let found = pool
        .read(|view| all(pool, view))?
        .into_iter()
        .find(|it| it.disk == member.disk);
    let taken = take_back(pool, &lock, &found.ok_or(Refusal::JustTakenIn)?, false);
    if taken.is_err() {
        pool.catalog()
            .change(|txn| settings::forget_standby(txn, member.disk))?;
    }
    taken.map(|()| Some(path))
}
