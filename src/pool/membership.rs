//! Changing the pool's disks and shape. Each change is one commit; moving the
//! data is left to the jobs, which see from the tables what remains to do.

use std::path::Path;
use std::sync::Arc;

use serde_bytes::ByteBuf;

use super::commit::Flush;
use super::create::{self, MAX_DISKS};
use super::space::Room;
use super::state::State;
use super::{Pool, Turn, capacity};
use crate::code::{Code, CodeRequest, CodeSpec};
use crate::disk::{Disk, Drive, Space};
use crate::error::{Error, Result, refuse};
use crate::format::roster::{Member, Role, Roster};
use crate::format::rows::RebuildReport;
use crate::format::{files, label};
use crate::ids::{DiskId, MemberId, Members, StripeId};
use crate::meta::report::DiskReport;
use crate::meta::tables::{Counters, DiskFaults, DiskUsage, Jobs, Layouts};
use crate::text;

impl State {
    /// The active member in a slot.
    pub fn member_in_slot(&self, slot: u8) -> Result<MemberId> {
        match self.roster.active().find(|member| member.slot == slot) {
            Some(member) => Ok(member.id),
            None => refuse!(
                "the pool has no slot {slot}; its slots are {}",
                text::list(self.roster.active().map(|member| member.slot))
            ),
        }
    }

    /// Refuses a member that another command has retired since it was named.
    fn slot_of(&self, member: MemberId) -> Result<u8> {
        match self.roster.active().find(|active| active.id == member) {
            Some(active) => Ok(active.slot),
            None => refuse!("that disk has just been replaced or removed; see `regenfs status`"),
        }
    }

    /// The active member that is, or last was, at `path`.
    pub fn member_at(&self, path: &Path) -> Result<MemberId> {
        let there: Vec<_> = self
            .roster
            .voters()
            .iter()
            .filter(|&member| self.path_of(member) == path)
            .collect();
        match there[..] {
            [member] => Ok(member),
            _ => refuse!(
                "{} does not name one disk of this pool; `regenfs status` lists their slots",
                text::path(path)
            ),
        }
    }

    /// Refuses unless all blocks fit on the disks other than `leaving`, and on a
    /// new one with `extra` room. It may take a rebalance to get them there.
    fn check_drain(&self, leaving: MemberId, extra: Option<u64>) -> Result<()> {
        let mut rooms = self.rooms()?.0;
        let needed = rooms.remove(&leaving).map_or(0, |room| room.used);
        // A disk keeps what it has, however full it is. One that is away takes no more.
        let budget = |room: &Room| match self.read_only.is_some() || room.writable {
            true => room.budget().max(room.used),
            false => room.used,
        };
        let budgets: Vec<u64> = rooms.values().map(budget).chain(extra).collect();
        let mut stripes = Vec::new();
        for ((shape, members, _), usage) in self.store.all::<Layouts>()? {
            if members.len() > budgets.len() {
                refuse!(
                    "stripes of {} still need every disk; wait for the reshape to finish",
                    self.code(shape)?.spec()
                );
            }
            stripes.push((members.len(), usage.file_bytes));
        }
        let lacking = capacity::shortfall(budgets, &stripes).min(needed);
        // A replacement as large as the old disk may use part of its margin.
        if lacking > extra.map_or(0, |_| self.block_size() as u64 * 3 / 2) {
            refuse!(
                "the disk holds {}, and only {} of that has room elsewhere; delete files and wait for the cleaner, or use a larger disk",
                text::size(needed),
                text::size(needed - lacking)
            );
        }
        Ok(())
    }
}

impl Pool {
    /// Checks that a directory may become a member. Returns its drive and its filesystem.
    fn vet(&self, drive: Arc<Drive>) -> Result<(Arc<Drive>, Space, Vec<Arc<str>>)> {
        let known = self
            .drives
            .lock()
            .iter()
            .find(|known| known.path() == drive.path())
            .cloned();
        let drive = known.filter(|known| !known.is_stalled()).unwrap_or(drive);
        let (found, space) = create::examine(&drive)?;
        let mut leftovers = Vec::new();
        for (pool, id) in found {
            let root = label::root_name(pool, id);
            let barred = self.lookout.lock().barred.contains(&id);
            if pool == self.id && !barred && self.disks.all().iter().any(|disk| disk.id == id) {
                refuse!(
                    "{} is a disk of this pool already",
                    text::path(drive.path())
                );
            }
            // What an interrupted `add` or `replace` left has no blocks.
            let blank = || {
                drive.run(root.clone(), |dir| {
                    Ok(dir.size_if_any(files::BLOCKS)?.is_none()
                        || dir.list(files::BLOCKS)?.is_empty())
                })
            };
            if pool != self.id || barred || !blank().unwrap_or(false) {
                return Err(create::belongs_to_a_pool(&drive, (pool, id)));
            }
            leftovers.push(root);
        }
        Ok((drive, space, leftovers))
    }

    /// Puts a new disk in `old`'s slot. With `force`, also where too few disks are left for a commit.
    pub fn replace(&self, old: MemberId, drive: Arc<Drive>, force: bool) -> Result<()> {
        let turn = self.turn();
        let (drive, space, leftovers) = self.vet(drive)?;
        self.bring_up_to_date(force)?;
        let slot = self.view(|state| {
            // The free space of a shared filesystem is there for whichever directory needs it.
            let room = state.room_in(space, 1, 0).0 - state.journal_len() as i64;
            let slot = state.slot_of(old)?;
            state
                .check_drain(old, Some(room.max(0) as u64))
                .map(|()| slot)
        })?;
        self.enlist(&turn, drive, leftovers, slot, force, |roster| {
            roster.retire(old)
        })?;
        self.restart_rebuild_report(old)
    }

    /// Takes in a further disk, and starts a rebalance.
    pub fn add(&self, drive: Arc<Drive>) -> Result<()> {
        let turn = self.turn();
        let (drive, space, leftovers) = self.vet(drive)?;
        self.bring_up_to_date(false)?;
        let slot = self.view(|state| {
            if state.roster.voters().len() >= MAX_DISKS {
                refuse!("a pool has at most {MAX_DISKS} disks");
            } else if state.room_in(space, 1, 0).0 <= state.journal_len() as i64 {
                refuse!(
                    "{} has only {} free, which is too little to hold any data",
                    text::path(drive.path()),
                    text::size(space.free_bytes)
                );
            }
            Ok((0..u8::MAX)
                .find(|&slot| {
                    state
                        .roster
                        .members
                        .iter()
                        .all(|member| member.slot != slot)
                })
                .unwrap_or(u8::MAX))
        })?;
        // First, so that a crash cannot leave the disk in without it.
        self.start_rebalance()?;
        self.enlist(&turn, drive, leftovers, slot, false, |_| ())
    }

    pub fn start_rebalance(&self) -> Result<()> {
        self.change(|state| {
            state.store.edit::<Jobs, _>(&(), |jobs| {
                (jobs.rebalance_cursor, jobs.rebalanced_stripes) = (Some(StripeId::MIN), 0)
            })
        })
    }

    /// Starts draining a disk.
    pub fn remove(&self, old: MemberId) -> Result<()> {
        let _turn = self.turn();
        self.bring_up_to_date(false)?;
        let mut roster = self.view(|state| {
            state.slot_of(old)?;
            let (left, code) = (state.roster.voters().len() - 1, state.current_code());
            if left < 3 {
                refuse!("a pool has at least 3 disks; use `regenfs replace` to swap this one");
            } else if left < code.n() {
                let r = code.r().min(left - 1);
                let force = if r < code.r() { " --force" } else { "" };
                refuse!(
                    "stripes of {} need {} disks, and {left} would be left; first run `regenfs reshape --data {} --parity {r}{force} MOUNTPOINT`",
                    code.spec(),
                    code.n(),
                    left - r
                );
            }
            state.check_drain(old, None).map(|()| state.roster.clone())
        })?;
        roster.retire(old);
        self.change_roster(roster, Vec::new(), false)?;
        self.restart_rebuild_report(old)
    }

    /// Makes `request` the shape of the pool. Returns the code that was chosen.
    pub fn reshape(&self, request: &CodeRequest, force: bool) -> Result<CodeSpec> {
        let _turn = self.turn();
        self.bring_up_to_date(false)?;
        let (spec, mut roster, unchanged) = self.view(|state| {
            let (now, disks) = (state.current_code().spec(), state.roster.voters().len());
            if request.k.saturating_add(request.r) > disks {
                refuse!("{}+{} needs {} disks, and the pool has {disks}; `regenfs add` more first", request.k, request.r, request.k.saturating_add(request.r));
            }
            let spec = create::choose_code(request, state.block_size() as u64)?;
            if spec.r() < now.r() && !force {
                refuse!("the pool would survive the loss of {} instead of {}; add --force if that is what you want", text::count(spec.r(), "disk"), now.r());
            }
            let code = Code::new(&spec).map_err(|error| Error::Refused(error.to_string()))?;
            let (live, capacity) = (state.store.get_or_default::<Counters>(&())?.live_bytes, state.gross_capacity(&code)?);
            if live > capacity && spec != *now {
                refuse!("the pool holds {}, and as {spec} it would have room for {}; delete files or add a disk first", text::size(live), text::size(capacity));
            }
            Ok((spec.clone(), state.roster.clone(), spec == *now))
        })?;
        if unchanged {
            return Ok(spec);
        }
        roster.parity = spec.r() as u8;
        if !roster.can_commit_on(self.disks.writable()) {
            refuse!(
                "as {spec} the pool would be read-only without {}; replace those disks first",
                roster.slots_not_in(self.disks.writable())
            );
        }
        let _lookout = self.lookout.lock();
        let mut log = self.log.lock();
        let mut state = self.lock()?;
        state.check_writable()?;
        state.close_open();
        state.atomically(|state| state.adopt_shape(&spec, state.settings.block_size))?;
        state.forget_credit();
        drop(state);
        self.publish_roster(&mut log, roster, false).map(|()| spec)
    }

    /// Drops the leaving members that hold nothing any more, and deletes their
    /// files. Returns whether there were any.
    pub fn dismiss_drained(&self, _turn: &Turn<'_>) -> Result<bool> {
        let (mut roster, drained, losses) = self.view(|state| {
            let mut drained = Members::NONE;
            for member in state.roster.leaving().iter() {
                // A stripe that is being sealed may still name it.
                if state.store.get::<DiskUsage>(&member)?.is_none() && !state.intake.is_sealing() {
                    drained.insert(member);
                }
            }
            Ok((state.roster.clone(), drained, state.has_lost_stripes()?))
        })?;
        if drained.is_empty() {
            return Ok(false);
        }
        roster.members.retain(|member| !drained.contains(member.id));
        let disks: Vec<_> = drained
            .iter()
            .filter_map(|member| self.disks.get(member))
            .collect();
        self.change_roster(roster, Vec::new(), false)?;
        for disk in disks {
            self.disks.remove(disk.member);
            self.change(|state| {
                state.store.remove::<DiskFaults>(&disk.member);
                Ok(())
            })?;
            let Some(drive) = disk.drive().filter(|_| disk.is_readable()) else {
                continue;
            };
            // After a loss, what the old disk still holds may help a rescue by other means.
            if !losses {
                create::start_wipe(&drive, disk.root.clone());
            }
            drive.spawn("".into(), |top| top.release(true));
        }
        Ok(true)
    }

    fn restart_rebuild_report(&self, old: MemberId) -> Result<()> {
        self.change(|state| {
            let alone = state.roster.leaving() == Members::of(old);
            state.store.edit::<Jobs, _>(&(), |jobs| {
                jobs.rebuild = if alone {
                    RebuildReport::default()
                } else {
                    jobs.rebuild
                }
            })
        })
    }

    /// Commits what is outstanding, so that the figures are exact.
    fn bring_up_to_date(&self, force: bool) -> Result<()> {
        // What this finds shows in the check below.
        let _ = self.look_around(true);
        let reason = self.lock()?.read_only.clone();
        match reason {
            None => self.commit(Flush::Seal),
            Some(reason) if self.options.read_only || self.disks.claim.lost().is_some() => {
                Err(Error::ReadOnly(reason))
            }
            Some(_) if force => {
                let state = self.lock()?;
                let (roster, there) = (&state.roster, self.disks.readable());
                if (there & roster.voters()).len() < roster.read_quorum() {
                    refuse!(
                        "too few disks are left to rebuild from: bring back {}",
                        roster.slots_not_in(there)
                    );
                }
                Ok(())
            }
            Some(reason) => refuse!(
                "the pool is read-only: {reason}. Bring a missing disk back, or if they are gone for good, use `regenfs replace --force`"
            ),
        }
    }

    fn enlist(
        &self,
        _turn: &Turn<'_>,
        drive: Arc<Drive>,
        leftovers: Vec<Arc<str>>,
        slot: u8,
        force: bool,
        edit: impl FnOnce(&mut Roster),
    ) -> Result<()> {
        let mut roster = self.lock()?.roster.clone();
        let Some(id) = (0..Members::LIMIT).find(|&id| roster.get(id).is_none()) else {
            refuse!("too many disks are being replaced at once; wait for that to finish");
        };
        let purpose = format!(
            "disk {id} at checkpoint {}",
            self.log.lock().head.history.checkpoint
        );
        let disk = Disk::new(self.id, id, DiskId(self.options.random(&purpose) as u64));
        edit(&mut roster);
        roster.members.push(Member {
            id,
            slot,
            disk: disk.id,
            role: Role::Active,
            path: ByteBuf::new(),
        });
        roster.members.sort_by_key(|member| member.slot);

        leftovers
            .into_iter()
            .try_for_each(|root| create::wipe(&drive, root))
            .map_err(|error| create::cannot_use(&drive, &error))?;
        let owner = (self.disks.all().iter())
            .filter(|member| member.is_readable())
            .find_map(|member| member.run(|dir| dir.owner()).ok()?);
        let result = create::settle(&disk, &drive, owner)
            .and_then(|()| self.change_roster(roster, vec![disk.clone()], force));
        if self.lock()?.roster.get(id).is_none() {
            self.disks.remove(id);
            // The first error is the one to report.
            let _ = create::wipe(&drive, disk.root.clone());
            return result;
        }
        let mut drives = self.drives.lock();
        drives.retain(|known| known.path() != drive.path());
        drives.push(drive);
        result
    }

    /// Commits `roster`. Unless forced, that takes a quorum of the old one too.
    fn change_roster(&self, roster: Roster, newcomers: Vec<Arc<Disk>>, force: bool) -> Result<()> {
        let mut lookout = self.lookout.lock();
        let hoped = newcomers
            .iter()
            .map(|disk| disk.member)
            .collect::<Members>()
            | self.disks.readable();
        if !roster.can_commit_on(hoped) {
            refuse!(
                "the pool would be read-only without {}; bring back or replace those disks first",
                roster.slots_not_in(hoped)
            );
        }
        // A pool that was opened read-only has claimed no disk yet.
        let log = self.log.lock();
        let mut outside = self.outsiders();
        outside.retain(|disk| force && roster.voters().contains(disk.member));
        drop(log);
        let mut found = self.returning(&mut lookout, outside)?;
        let returning: Members = found.iter().map(|(disk, _)| disk.member).collect();
        found.extend(
            newcomers
                .iter()
                .map(|disk| (disk.clone(), DiskReport::default())),
        );
        let candidates = self.prepare(found);

        let mut log = self.log.lock();
        self.admit(&mut log, candidates);
        newcomers
            .iter()
            .for_each(|disk| self.disks.insert(disk.clone()));
        self.state.lock().needs_sweep(returning);
        // The new roster counts a newcomer towards the disks needed to mount. So it
        // gets a state under the old roster before any disk hears of the new one.
        if !newcomers.is_empty() && log.shortfall(self.disks.writable()).is_none() {
            self.resume(&mut log)?;
        }
        Pool::require_writable(&newcomers)?;
        self.publish_roster(&mut log, roster, force)
    }

    fn publish_roster(
        &self,
        log: &mut super::commit::Log,
        roster: Roster,
        force: bool,
    ) -> Result<()> {
        let former = std::mem::replace(&mut log.head.roster, roster);
        // After a change that failed to commit, the disks still hold the roster before that.
        log.former = log.former.take().or(Some(former)).filter(|_| !force);
        log.must_checkpoint = true;
        self.record_paths(log);
        self.resume(log)
    }
}
