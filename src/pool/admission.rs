//! Committing a new roster, and the disks that enter with one.

use std::path::Path;
use std::sync::Arc;

use serde_bytes::ByteBuf;

use super::assembly::Pool;
use super::committer::Flush;
use crate::catalog::settings;
use crate::data::rooms;
use crate::disk::{self, BackingDir, Dir, Disk, FsStats};
use crate::error::{Error, Result, refuse};
use crate::format::roster::{Member, Role, Roster};
use crate::format::{files, label};
use crate::ids::{DiskId, MAX_DISKS, MemberId, Members};
use crate::reasons::{ReadOnly, Refusal};
use crate::replica::{DiskReport, join, member_dir};

/// A directory that may become a member, a spare or the fast disk.
pub(super) struct Newcomer {
    backing: Arc<BackingDir>,
    space: FsStats,
    /// A spare, or what an interrupted `add` or `replace` left there.
    leftovers: Vec<DiskId>,
}

/// A disk that a new roster makes active.
pub(super) enum Entrant {
    Blank(Arc<Disk>),
    /// It has a directory of this pool already, with whatever that holds.
    Known(Arc<Disk>),
}

impl Newcomer {
    pub(super) fn check(pool: &Pool, backing: Arc<BackingDir>) -> Result<Newcomer> {
        let known = pool.monitor().backing_at(backing.path());
        let backing = known.filter(|known| !known.is_stalled()).unwrap_or(backing);
        let ((found, space), mut leftovers) = (member_dir::examine(&backing)?, Vec::new());
        let fast = pool.read(settings::fast_disk)?.map(|it| it.0);
        for (of, id) in found {
            let (is_ours, root) = (
                of == pool.disks().pool() && !pool.monitor().is_barred(id),
                label::root_name(of, id),
            );
            let has_no_block =
                |dir: &Dir<'_>| {
                    Ok(dir.size_if_any(files::BLOCKS)?.is_none()
                        || dir.list(files::BLOCKS)?.is_empty())
                };
            if is_ours && pool.disks().all().iter().any(|disk| disk.id == id) {
                refuse!(AlreadyMember(backing.path().to_owned()));
            } else if is_ours && Some(id) == fast {
                refuse!(IsTheFastDisk(backing.path().to_owned()));
            } else if !is_ours || !disk::run(&backing, root.clone(), has_no_block).unwrap_or(false)
            {
                return Err(member_dir::holds_a_pool(&backing, (of, id)));
            }
            leftovers.push(id);
        }
        Ok(Newcomer {
            backing,
            space,
            leftovers,
        })
    }

    pub(super) fn path(&self) -> &Path {
        self.backing.path()
    }

    pub(super) fn room(&self, pool: &Pool) -> u64 {
        rooms::of_newcomer(&pool.catalog().geometry(), self.space)
    }

    pub(super) fn require_room(&self, pool: &Pool) -> Result<()> {
        if self.room(pool) == 0 {
            refuse!(TooLittleFree {
                dir: self.backing.path().to_owned(),
                free: self.space.free_bytes
            });
        }
        Ok(())
    }

    /// Gives `disk` its empty directory here, and has `enter` commit it. If the pool is then
    /// without it, nothing is left behind.
    pub(super) fn install(
        self,
        pool: &Pool,
        disk: &Disk,
        enter: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let (disks, backing) = (pool.disks(), self.backing);
        let wipe = |id| member_dir::wipe(&backing, label::root_name(disks.pool(), id));
        let wiped = self.leftovers.iter().copied().try_for_each(wipe);
        wiped.map_err(|error| member_dir::cannot_use(&backing, &error))?;
        let owner =
            (disks.among(disks.readable()).iter()).find_map(|it| it.run(|dir| dir.owner()).ok()?);
        let result = member_dir::make(disk, &backing, owner).and_then(|()| enter());
        if result.is_err() && pool.roster().member_of(disk.id).is_none() {
            // The first error is the one to report.
            let _ = wipe(disk.id);
            return result;
        }
        pool.monitor().watch_over(backing.clone());
        result?;
        // Whatever was expected in this directory has been given up.
        pool.change(|txn| {
            for (id, standby) in settings::standbys(txn)? {
                if self.leftovers.contains(&id)
                    || (id != disk.id && standby.last_path() == backing.path())
                {
                    settings::forget_standby(txn, id)?;
                }
            }
            Ok(())
        })
    }

    /// Commits `roster`, with this disk added in `slot`.
    pub(super) fn join(self, pool: &Pool, mut roster: Roster, slot: u8, force: bool) -> Result<()> {
        let (member, checkpoint) = (
            unused_member(&roster)?,
            pool.replicas().lock().history().checkpoint,
        );
        let random =
            (pool.disks().runtime()).random(&format!("disk {member} at checkpoint {checkpoint}"));
        let disk = pool.disks().new_disk(member, DiskId(random as u64));
        enrol(&mut roster, &disk, slot)?;
        self.install(pool, &disk, || {
            change_roster(pool, roster, Some(Entrant::Blank(disk.clone())), force)
        })
    }
}

pub(super) fn unused_member(roster: &Roster) -> Result<MemberId> {
    let unused = (0..Members::LIMIT).find(|&id| roster.get(id).is_none());
    Ok(unused.ok_or(Refusal::TooManyLeaving)?)
}

/// Makes `disk` the active member in `slot`.
pub(super) fn enrol(roster: &mut Roster, disk: &Disk, slot: u8) -> Result<()> {
    if roster.voters().len() >= MAX_DISKS {
        refuse!(TooManyDisks);
    }
    roster.members.retain(|member| member.id != disk.member);
    roster.members.push(Member {
        id: disk.member,
        slot,
        disk: disk.id,
        role: Role::Active,
        path: ByteBuf::new(),
    });
    roster.members.sort_by_key(|member| member.slot);
    Ok(())
}

/// Commits what is outstanding, so that the figures are exact.
pub(super) fn bring_up_to_date(pool: &Pool, force: bool) -> Result<()> {
    // What this finds shows in the check below.
    let _ = pool.monitor().look(true);
    let (roster, there) = (pool.roster(), pool.disks().readable());
    match pool.membership().read_only() {
        None => pool.commit(Flush::Seal),
        Some(reason) if reason == ReadOnly::ByChoice || pool.disks().claim().lost().is_some() => {
            Err(Error::ReadOnly(reason))
        }
        Some(reason) if !force => refuse!(NeedsForce(reason)),
        Some(_) if (there & roster.voters()).len() < roster.read_quorum() => {
            refuse!(TooFewToRebuild(roster.slots_not_in(there)))
        }
        Some(_) => Ok(()),
    }
}

/// Commits `roster`. Unless forced, that takes a quorum of the old one too.
pub(super) fn change_roster(
    pool: &Pool,
    roster: Roster,
    entrant: Option<Entrant>,
    force: bool,
) -> Result<()> {
    let member = entrant
        .as_ref()
        .map(|(Entrant::Blank(disk) | Entrant::Known(disk))| disk.member);
    let result = commit_roster(pool, roster, entrant, force);
    if let Some(member) = member.filter(|&it| pool.roster().get(it).is_none()) {
        pool.disks().remove(member);
    }
    result
}

fn commit_roster(pool: &Pool, roster: Roster, entrant: Option<Entrant>, force: bool) -> Result<()> {
    let (monitor, replicas, disks) = (pool.monitor(), pool.replicas(), pool.disks());
    let mut watch = monitor.lock();
    let disk = entrant
        .as_ref()
        .map(|(Entrant::Blank(disk) | Entrant::Known(disk))| disk.clone());
    let hoped = disks.readable() | disk.iter().map(|disk| disk.member).collect();
    if !roster.can_commit_on(hoped) {
        refuse!(WouldBeReadOnly(roster.slots_not_in(hoped)));
    }
    // A pool that was opened with too few disks has claimed none yet.
    let mut outside = replicas.lock().outsiders();
    outside.retain(|disk| force && roster.voters().contains(disk.member));
    let mut found = monitor.returning(&mut watch, outside)?;
    let is_leaving = disk
        .as_ref()
        .is_some_and(|it| pool.roster().get(it.member).is_some());
    match entrant {
        None => {}
        Some(Entrant::Blank(disk)) => found.push((disk, DiskReport::default())),
        Some(Entrant::Known(disk)) => {
            // A leaving disk cannot be given a state first. So it must have one, and the
            // others must do for a quorum.
            let counts =
                |it: &DiskReport| it.checkpoint.is_some() && roster.can_commit_on(disks.writable());
            let is_fit =
                |(_, it): &(_, DiskReport)| it.doubt.is_none() && (!is_leaving || counts(it));
            let reported = monitor.returning(&mut watch, vec![disk.clone()])?.pop();
            found.push(
                reported
                    .filter(is_fit)
                    .ok_or(Refusal::CannotTakeBack(disk.path()))?,
            );
        }
    }
    let (mut state, _) = monitor.join(join::claim(replicas, found), || replicas.lock());
    if let Some(disk) = disk {
        disks.insert(disk.clone());
        // The new roster counts a newcomer towards the disks needed to mount. So it
        // gets a state under the old roster before any disk hears of the new one.
        if !is_leaving && state.shortfall(disks.writable()).is_none() {
            pool.committer().resume(&mut state)?;
        }
        join::require_joined(&[disk])?;
    }
    state.change_roster(roster, force);
    pool.committer().resume(&mut state)
}
