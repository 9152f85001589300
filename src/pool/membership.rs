//! Changing the pool's disks and shape. Each change is one commit; moving the
//! data is left to the jobs, which see from the tables what remains to do.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use serde_bytes::ByteBuf;

use super::assembly::Pool;
use super::committer::Flush;
use super::create::choose_code;
use crate::catalog::{View, progress, stripes};
use crate::code::{Code, CodeRequest, CodeSpec};
use crate::data::{BlockLock, Room, capacity, rooms};
use crate::disk::{self, BackingDir, Dir, Disk, FsStats, Priority};
use crate::error::{Error, Result, refuse};
use crate::format::roster::{Member, Role, Roster};
use crate::format::rows::{Faults, RebuildReport, Usage, worklist};
use crate::format::{files, label};
use crate::ids::{DiskId, MAX_DISKS, MemberId, Members};
use crate::reasons::{ReadOnly, Refusal};
use crate::replica::{DiskReport, join, member_dir};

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
fn without(pool: &Pool, old: MemberId) -> Result<(Roster, u8)> {
    let mut roster = Roster::clone(&pool.roster());
    let found = roster.active().find(|member| member.id == old);
    let slot = found.ok_or(Refusal::JustRetired)?.slot;
    roster.retire(old);
    Ok((roster, slot))
}

/// Refuses unless all blocks fit on the disks other than `leaving`, and on a
/// new one with `extra` room. It may take a rebalance to get them there.
fn check_drain(pool: &Pool, view: &View, leaving: MemberId, extra: Option<u64>) -> Result<()> {
    let mut rooms = BTreeMap::clone(&*pool.data().space().rooms(view)?);
    let holds = rooms.remove(&leaving).map_or(0, |room| room.used);
    // A disk keeps what it has, however full it is. One that is away takes no more.
    let budget = |room: &Room| match !pool.membership().is_writable() || room.writable {
        true => room.budget().max(room.used),
        false => room.used,
    };
    let budgets: Vec<u64> = rooms.values().map(budget).chain(extra).collect();
    let mut stored = Vec::new();
    for ((shape, members, _), usage) in stripes::layouts(view)? {
        if members.len() > budgets.len() {
            refuse!(ReshapeUnfinished(
                view.geometry().code(shape)?.spec().clone()
            ));
        }
        stored.push((members.len(), usage.file_bytes));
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

/// A directory that may become a member.
struct Newcomer {
    backing: Arc<BackingDir>,
    space: FsStats,
    /// What an interrupted `add` or `replace` left there.
    leftovers: Vec<Arc<str>>,
}

impl Newcomer {
    fn check(pool: &Pool, backing: Arc<BackingDir>) -> Result<Newcomer> {
        let known = pool.monitor().backing_at(backing.path());
        let backing = known.filter(|known| !known.is_stalled()).unwrap_or(backing);
        let ((found, space), mut leftovers) = (member_dir::examine(&backing)?, Vec::new());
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
            } else if !is_ours || !disk::run(&backing, root.clone(), has_no_block).unwrap_or(false)
            {
                return Err(member_dir::holds_a_pool(&backing, (of, id)));
            }
            leftovers.push(root);
        }
        Ok(Newcomer {
            backing,
            space,
            leftovers,
        })
    }

    fn room(&self, pool: &Pool) -> u64 {
        rooms::of_newcomer(&pool.catalog().geometry(), self.space)
    }

    /// Commits `roster`, with this disk added in `slot`.
    fn join(self, pool: &Pool, mut roster: Roster, slot: u8, force: bool) -> Result<()> {
        let (disks, backing) = (pool.disks(), self.backing);
        let unused = (0..Members::LIMIT).find(|&id| roster.get(id).is_none());
        let (id, checkpoint) = (
            unused.ok_or(Refusal::TooManyLeaving)?,
            pool.replicas().lock().history().checkpoint,
        );
        let random = (disks.runtime()).random(&format!("disk {id} at checkpoint {checkpoint}"));
        let disk = disks.new_disk(id, DiskId(random as u64));
        roster.members.push(Member {
            id,
            slot,
            disk: disk.id,
            role: Role::Active,
            path: ByteBuf::new(),
        });
        roster.members.sort_by_key(|member| member.slot);

        let wiped =
            (self.leftovers.into_iter()).try_for_each(|root| member_dir::wipe(&backing, root));
        wiped.map_err(|error| member_dir::cannot_use(&backing, &error))?;
        let owner =
            (disks.among(disks.readable()).iter()).find_map(|it| it.run(|dir| dir.owner()).ok()?);
        let result = member_dir::make(&disk, &backing, owner)
            .and_then(|()| change_roster(pool, roster, Some(disk.clone()), force));
        if pool.roster().get(id).is_some() {
            pool.monitor().watch_over(backing);
        } else {
            disks.remove(id);
            // The first error is the one to report.
            let _ = member_dir::wipe(&backing, disk.root.clone());
        }
        result
    }
}

/// Puts a new disk in `old`'s slot. With `force`, also where too few disks are left for a commit.
pub fn replace(pool: &Pool, old: MemberId, backing: Arc<BackingDir>, force: bool) -> Result<()> {
    let _lock = pool.data().reclaimer().lock_blocks();
    let newcomer = Newcomer::check(pool, backing)?;
    bring_up_to_date(pool, force)?;
    let (roster, slot) = without(pool, old)?;
    pool.read(|view| check_drain(pool, view, old, Some(newcomer.room(pool))))?;
    newcomer.join(pool, roster, slot, force)?;
    restart_rebuild_report(pool, old)
}

/// Takes in a further disk, and starts a rebalance.
pub fn add(pool: &Pool, backing: Arc<BackingDir>) -> Result<()> {
    let _lock = pool.data().reclaimer().lock_blocks();
    let newcomer = Newcomer::check(pool, backing)?;
    bring_up_to_date(pool, false)?;
    let roster = Roster::clone(&pool.roster());
    if roster.voters().len() >= MAX_DISKS {
        refuse!(TooManyDisks);
    } else if newcomer.room(pool) == 0 {
        refuse!(TooLittleFree {
            dir: newcomer.backing.path().to_owned(),
            free: newcomer.space.free_bytes
        });
    }
    let is_free = |&slot: &u8| roster.members.iter().all(|member| member.slot != slot);
    let slot = (0..u8::MAX).find(is_free).unwrap_or(u8::MAX);
    // First, so that a crash cannot leave the disk in without it.
    pool.change(progress::start_rebalance)?;
    newcomer.join(pool, roster, slot, false)
}

/// Starts draining a disk.
pub fn remove(pool: &Pool, old: MemberId) -> Result<()> {
    let _lock = pool.data().reclaimer().lock_blocks();
    bring_up_to_date(pool, false)?;
    let (roster, _) = without(pool, old)?;
    let (left, code) = (
        roster.voters().len(),
        pool.catalog().geometry().current_code().spec().clone(),
    );
    if left < 3 {
        refuse!(TooFewLeft);
    } else if left < code.n() {
        refuse!(StripesNeedTheDisk { code, left });
    }
    pool.read(|view| check_drain(pool, view, old, None))?;
    change_roster(pool, roster, None, false)?;
    restart_rebuild_report(pool, old)
}

/// Makes `request` the shape of the pool. Returns the code that was chosen.
pub fn reshape(pool: &Pool, request: &CodeRequest, force: bool) -> Result<CodeSpec> {
    let _lock = pool.data().reclaimer().lock_blocks();
    bring_up_to_date(pool, false)?;
    let (geometry, mut roster) = (pool.catalog().geometry(), Roster::clone(&pool.roster()));
    let (now, disks) = (geometry.current_code().spec(), roster.voters().len());
    if request.k.saturating_add(request.r) > disks {
        refuse!(ReshapeTooWide {
            k: request.k,
            r: request.r,
            disks
        });
    }
    let code = choose_code(request, geometry.block_size() as u64)?;
    if code == *now {
        return Ok(code);
    } else if code.r() < now.r() && !force {
        refuse!(ReshapeLowersParity {
            from: now.r(),
            to: code.r()
        });
    }
    let built = Code::new(&code).map_err(|error| Refusal::NoSuchCode(error.to_string()))?;
    let holds = pool.read(stripes::totals)?.live_bytes;
    let fits = pool.read(|view| pool.data().space().gross_capacity(view, &built))?;
    roster.parity = code.r() as u8;
    if holds > fits {
        refuse!(ReshapeWouldNotFit { code, holds, fits });
    } else if !roster.can_commit_on(pool.disks().writable()) {
        refuse!(ReshapeWouldBeReadOnly {
            code,
            missing: roster.slots_not_in(pool.disks().writable())
        });
    }
    let (_watch, mut state) = (pool.monitor().lock(), pool.replicas().lock());
    pool.membership().check_writable()?;
    // A stripe that was filled for one code may be too long for another.
    let adopt = || pool.catalog().change(|txn| stripes::adopt_code(txn, &code));
    pool.committer().while_sealed(&state, adopt)?;
    state.change_roster(roster, false);
    pool.committer().resume(&mut state).map(|()| code)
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
    roster.members.retain(|member| !drained.contains(member.id));
    change_roster(pool, roster, None, false)?;
    for disk in pool.disks().among(drained) {
        pool.disks().remove(disk.member);
        pool.change(|txn| progress::set_faults(txn, disk.member, Faults::default()))?;
        let Some(backing) = disk.backing().filter(|_| disk.is_readable()) else {
            continue;
        };
        // After a loss, what the old disk still holds may help a rescue by other means.
        if !has_losses {
            member_dir::start_wipe(&backing, disk.root.clone());
        }
        backing.spawn(Priority::Urgent, "".into(), |top| top.release(true));
    }
    Ok(true)
}

fn restart_rebuild_report(pool: &Pool, old: MemberId) -> Result<()> {
    if pool.roster().leaving() != Members::of(old) {
        return Ok(());
    }
    pool.change(|txn| progress::edit(txn, |jobs| jobs.rebuild = RebuildReport::default()))
}

/// Commits what is outstanding, so that the figures are exact.
fn bring_up_to_date(pool: &Pool, force: bool) -> Result<()> {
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
fn change_roster(
    pool: &Pool,
    roster: Roster,
    newcomer: Option<Arc<Disk>>,
    force: bool,
) -> Result<()> {
    let (monitor, replicas, disks) = (pool.monitor(), pool.replicas(), pool.disks());
    let mut watch = monitor.lock();
    let hoped = disks.readable() | newcomer.iter().map(|disk| disk.member).collect();
    if !roster.can_commit_on(hoped) {
        refuse!(WouldBeReadOnly(roster.slots_not_in(hoped)));
    }
    // A pool that was opened with too few disks has claimed none yet.
    let mut outside = replicas.lock().outsiders();
    outside.retain(|disk| force && roster.voters().contains(disk.member));
    let mut found = monitor.returning(&mut watch, outside)?;
    found.extend(newcomer.clone().map(|disk| (disk, DiskReport::default())));
    let (mut state, _) = monitor.join(join::claim(replicas, found), || replicas.lock());
    if let Some(disk) = newcomer {
        disks.insert(disk.clone());
        // The new roster counts a newcomer towards the disks needed to mount. So it
        // gets a state under the old roster before any disk hears of the new one.
        if state.shortfall(disks.writable()).is_none() {
            pool.committer().resume(&mut state)?;
        }
        join::require_joined(&[disk])?;
    }
    state.change_roster(roster, force);
    pool.committer().resume(&mut state)
}
