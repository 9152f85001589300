//! Room on each disk, where a new block goes, and what the pool has free.
//!
//! Each disk keeps back a *reserve*, a real file that accepted writes and
//! metadata may use up, and a *margin* of free space for jobs and the mirror.

use std::collections::BTreeMap;

use rustix::io::Errno;

use super::{Flush, Pool, State, Thrift, capacity};
use crate::code::Code;
use crate::error::{Error, Result};
use crate::ids::{MemberId, Members, StripeId};
use crate::meta::tables::{Counters, DiskUsage, Layouts, worklist};
use crate::stripe::{self, block};
use crate::text;

/// Fewer free inodes than this count as a full disk.
const SPARE_INODES: u64 = 16;

#[derive(Clone, Copy, Debug)]
pub struct Room {
    /// Free bytes above the margin. Negative within it.
    pub bytes: i64,
    pub margin: i64,
    /// Bytes in its block files, owed ones too.
    pub used: u64,
    /// Bytes that a rebuild or a catch-up is going to write.
    pub debt: u64,
    /// Orders disks for new blocks. Unlike `bytes`, it tells apart directories on one filesystem.
    pub rank: i64,
    pub writable: bool,
}

/// The room of each active member.
#[derive(Clone, Debug)]
pub struct Rooms(pub BTreeMap<MemberId, Room>);

impl Room {
    /// Whether a job may put a block here.
    pub fn fits(&self, block_len: usize) -> bool {
        self.bytes + self.margin >= block::file_len(block_len) as i64
    }

    /// What new data may take.
    pub fn spare(&self) -> u64 {
        (self.bytes.max(0) as u64).saturating_sub(self.debt)
    }
}

impl Rooms {
    /// The best `count` members for a new stripe.
    pub fn roomiest(&self, count: usize, block_len: usize) -> Members {
        let mut rooms: Vec<_> = self.0.iter().collect();
        rooms.sort_by_key(|(_, room)| {
            let fits = room.fits(block_len);
            std::cmp::Reverse((
                fits && room.writable,
                fits,
                room.rank.saturating_sub_unsigned(room.debt),
            ))
        });
        rooms
            .into_iter()
            .take(count)
            .map(|(&member, _)| member)
            .collect()
    }

    pub fn accepts(&self, member: MemberId, block_len: usize) -> bool {
        self.0
            .get(&member)
            .is_some_and(|room| room.writable && room.fits(block_len))
    }

    /// The roomiest member outside `taken` that accepts a block.
    pub fn best_outside(&self, taken: Members, block_len: usize) -> Option<MemberId> {
        let open = self
            .0
            .keys()
            .copied()
            .filter(|&member| !taken.contains(member) && self.accepts(member, block_len));
        open.max_by_key(|member| self.0[member].rank)
    }

    /// Accounts for a block that is about to be written (`sign` 1) or unlinked (−1).
    pub fn book(&mut self, member: MemberId, block_len: usize, sign: i64) {
        if let Some(room) = self.0.get_mut(&member) {
            let bytes = sign * block::file_len(block_len) as i64;
            (room.bytes, room.rank) = (room.bytes - bytes.max(0), room.rank - bytes);
        }
    }
}

/// The data that fits in `rooms` under `code`.
pub(super) fn data_bytes(rooms: Vec<u64>, code: &Code, block_size: usize) -> u64 {
    let full = stripe::capacity(code, block_size);
    let file_len = block::file_len(full / code.data_sub_blocks() * code.alpha());
    (u128::from(capacity::stripe_bytes(rooms, code.n())) * full as u128 / file_len as u128) as u64
}

impl State {
    pub(super) fn reserve_len(&self) -> u64 {
        (2 * self.block_size() + self.journal_len()) as u64
    }

    /// The active members that are present, by the filesystem they are on.
    fn filesystems(&self) -> BTreeMap<u64, Vec<MemberId>> {
        let mut filesystems = BTreeMap::<_, Vec<_>>::new();
        for disk in self
            .roster
            .active()
            .filter_map(|member| self.disks.get(member.id))
        {
            if let Some(space) = disk.space().filter(|_| disk.is_present()) {
                filesystems
                    .entry(space.filesystem)
                    .or_default()
                    .push(disk.member);
            }
        }
        filesystems
    }

    pub fn sharing_warnings(&self) -> Vec<String> {
        let warning = |members: Vec<MemberId>| {
            let names = text::list(
                members
                    .into_iter()
                    .filter_map(|member| Some(self.disks.get(member)?.name())),
            );
            format!(
                "{names} share one filesystem, so one failure can take them all; its space is counted once"
            )
        };
        self.filesystems()
            .into_values()
            .filter(|members| members.len() > 1)
            .map(warning)
            .collect()
    }

    /// The room of a directory with this share of a filesystem, and its margin.
    pub(super) fn room_in(
        &self,
        space: crate::disk::Space,
        sharers: u64,
        reserve_bytes: u64,
    ) -> (i64, i64) {
        let clamp = |bytes: u64| bytes.min(1 << 56) as i64;
        let margin = clamp(
            2 * self.block_size() as u64 + (space.total_bytes / 256).min(256 << 20) / sharers,
        );
        let free = if space.free_inodes < SPARE_INODES {
            0
        } else {
            space.free_bytes / sharers
        };
        (
            clamp(free) - clamp(self.reserve_len().saturating_sub(reserve_bytes)) - margin,
            margin,
        )
    }

    pub fn rooms(&self) -> Result<Rooms> {
        let used = |member: &MemberId| {
            Ok(self
                .store
                .get_or_default::<DiskUsage>(member)?
                .file_bytes
                .min(1 << 56))
        };
        let (filesystems, mut rooms, mut unknown) =
            (self.filesystems(), BTreeMap::new(), Vec::new());
        for disk in self
            .roster
            .active()
            .filter_map(|member| self.disks.get(member.id))
        {
            let Some(space) = disk.space() else {
                unknown.push(disk.member);
                continue;
            };
            let alone = vec![disk.member];
            let sharers = filesystems.get(&space.filesystem).unwrap_or(&alone);
            let (bytes, margin) = self.room_in(space, sharers.len() as u64, disk.reserve_bytes());
            let mean_used = sharers.iter().map(used).sum::<Result<u64>>()? / sharers.len() as u64;
            let used = used(&disk.member)?;
            let rank = bytes + mean_used as i64 - used as i64;
            rooms.insert(
                disk.member,
                Room {
                    bytes,
                    margin,
                    used,
                    debt: 0,
                    rank,
                    writable: disk.is_writable(),
                },
            );
        }
        // A disk that this mount has not seen is taken to be like the others.
        let mean = rooms.values().map(|room| room.bytes).sum::<i64>() / rooms.len().max(1) as i64;
        for member in unknown {
            rooms.insert(
                member,
                Room {
                    bytes: mean,
                    margin: 0,
                    used: used(&member)?,
                    debt: 0,
                    rank: mean,
                    writable: false,
                },
            );
        }

        if !self
            .listed(worklist::OWED..worklist::OWED + 1, StripeId::MIN, 1)?
            .is_empty()
        {
            for ((_, _, owed), usage) in self.store.all::<Layouts>()? {
                let measured = |member: &MemberId| {
                    self.disks
                        .get(*member)
                        .is_some_and(|disk| disk.space().is_some())
                };
                for member in owed.iter().filter(measured) {
                    rooms
                        .entry(member)
                        .and_modify(|room| room.debt = room.debt.saturating_add(usage.file_bytes));
                }
            }
        }
        for leaving in self.roster.leaving().iter() {
            let heirs = self
                .roster
                .heir(leaving)
                .map_or(self.roster.voters(), Members::of);
            let share = used(&leaving)? / heirs.len() as u64;
            for heir in heirs.iter() {
                rooms
                    .entry(heir)
                    .and_modify(|room| room.debt = room.debt.saturating_add(share));
            }
        }
        Ok(Rooms(rooms))
    }

    /// Data that can be accepted now.
    pub(super) fn free_bytes(&self) -> Result<u64> {
        let rooms = self.rooms()?.0.values().map(Room::spare).collect();
        Ok(data_bytes(rooms, self.current_code(), self.block_size())
            .saturating_sub(self.intake.bytes() as u64))
    }

    /// The bytes in files, and those that could be added once dead ones are cleaned away.
    pub fn used_and_available(&self) -> Result<(u64, u64)> {
        let totals = self.store.get_or_default::<Counters>(&())?;
        let available = self
            .free_bytes()?
            .saturating_add(totals.dead_bytes)
            .saturating_add(self.garbage.data_bytes());
        Ok((
            totals
                .live_bytes
                .saturating_add(self.intake.run_bytes() as u64),
            available,
        ))
    }

    /// Refuses new metadata once it has used up half the margin of too many disks.
    pub fn charge_metadata(&mut self, bytes: usize) -> Result<()> {
        if let Some(left) = self.credit.checked_sub(bytes as u64) {
            self.credit = left;
            return Ok(());
        }
        let rooms = self.rooms()?.0;
        let roomy = rooms
            .values()
            .filter(|room| room.bytes > -room.margin / 2)
            .count();
        self.renew_credit(0)?;
        if roomy >= self.roster.write_quorum() {
            Ok(())
        } else {
            Err(Errno::NOSPC.into())
        }
    }

    fn renew_credit(&mut self, needed: u64) -> Result<bool> {
        self.credit = self
            .free_bytes()?
            .min(needed.max(self.stripe_capacity() as u64));
        Ok(self.credit >= needed)
    }
}

impl Pool {
    /// Finds room for `needed` more bytes, if need be by giving dead ones back first.
    pub(super) fn find_room(&self, needed: u64) -> Result<()> {
        if self.lock()?.intake.is_empty() {
            // Other programs may have used the disks since the last write.
            self.inspect(false);
        }
        if self.lock()?.renew_credit(needed)? {
            return Ok(());
        }
        let turn = self.turn();
        loop {
            self.commit(Flush::Seal)?;
            self.collect_all(&turn)?;
            self.inspect(false);
            if self.lock()?.renew_credit(needed)? {
                return Ok(());
            } else if !self.clean(&turn, Thrift::Desperate)? {
                return Err(Error::NoSpace);
            }
        }
    }
}
