//! Room on each disk, and where a new block goes.
//!
//! Each disk keeps back a *reserve*, a real file that accepted writes, the
//! cleaner and metadata may use up, and a *margin* of free space for jobs and
//! the mirror.

use std::collections::BTreeMap;

use crate::disk::{Disk, Space};
use crate::error::Result;
use crate::format::block;
use crate::format::rows::worklist;
use crate::ids::{MemberId, Members, StripeId};
use crate::meta::tables::{DiskUsage, Layouts};
use crate::pool::State;
use crate::text;

/// The reserve has room for a block of this many stripes. Writers wait before
/// more is in memory, so what they were told is accepted outlasts a disk that
/// another program fills.
pub const RESERVED_STRIPES: usize = 3;
/// With smaller blocks, the reserve would not hold the metadata that may be in memory.
const LEAST_RESERVED_BLOCK: usize = 128 << 10;
/// The last inodes of a disk are part of its margin.
const SPARE_INODES: u64 = 16;
/// A block may need a directory as well as a file.
const INODES_FOR_A_BLOCK: u64 = 2;

#[derive(Clone, Copy, Debug, Default)]
pub struct Room {
    /// Free bytes above the margin. Negative within it.
    pub bytes: i64,
    pub margin: i64,
    /// What the cleaner may borrow once the margin is gone.
    pub loan: i64,
    /// Bytes in its block files, owed ones too.
    pub used: u64,
    /// Bytes that a catch-up is going to write.
    pub owed: u64,
    /// Its share of the blocks of leaving members.
    pub inherited: u64,
    /// Orders disks for new blocks. Unlike `bytes`, it tells apart directories on one
    /// filesystem, and counts the blocks that are being written.
    pub rank: i64,
    pub writable: bool,
}

/// The room of each active member.
#[derive(Clone, Debug)]
pub struct Rooms(pub BTreeMap<MemberId, Room>);

fn clamp(bytes: u64) -> i64 {
    bytes.min(1 << 56) as i64
}

impl Room {
    /// Whether a job may put a block here.
    pub fn fits(&self, block_len: usize) -> bool {
        self.bytes + self.margin >= block::file_len(block_len) as i64
    }

    fn debt(&self) -> i64 {
        clamp(self.owed.saturating_add(self.inherited))
    }

    /// What new data may take once `freed` bytes have come back.
    pub fn spare(&self, freed: u64) -> u64 {
        (self.bytes + clamp(freed) - self.debt()).max(0) as u64
    }

    /// What it can hold, all told, with its margin whole.
    pub fn budget(&self) -> u64 {
        self.used
            .saturating_add_signed(self.bytes - clamp(self.owed))
    }
}

impl Rooms {
    /// The best `count` members for a new stripe. A disk that is away gets a block only
    /// where the others would have to give their margins.
    pub fn roomiest(&self, count: usize, block_len: usize) -> Members {
        let mut rooms: Vec<_> = self.0.iter().collect();
        rooms.sort_by_key(|(_, room)| {
            let fits = room.fits(block_len);
            let spare = room.bytes >= block::file_len(block_len) as i64;
            std::cmp::Reverse((spare, fits, fits && room.writable, room.rank - room.debt()))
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

    /// The rooms as the cleaner sees them. What it borrows, it soon gives back.
    pub fn with_loans(mut self) -> Rooms {
        for room in self.0.values_mut() {
            room.margin += room.loan;
        }
        self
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

impl State {
    pub(in crate::pool) fn reserve_len(&self) -> u64 {
        let block_size = self.block_size().max(LEAST_RESERVED_BLOCK);
        (RESERVED_STRIPES * block::file_len(block_size) + self.journal_len()) as u64
    }

    /// The active members that are present, grouped by `key`.
    fn groups(&self, key: fn(&Space) -> u64) -> BTreeMap<u64, Vec<MemberId>> {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for disk in self
            .roster
            .active()
            .filter_map(|member| self.disks.get(member.id))
        {
            if let Some(space) = disk.space().filter(|_| disk.is_present()) {
                groups.entry(key(&space)).or_default().push(disk.member);
            }
        }
        groups
    }

    fn filesystems(&self) -> BTreeMap<u64, Vec<MemberId>> {
        self.groups(|space| space.filesystem)
    }

    /// The smallest share of free space that any writable member has.
    pub(super) fn least_free_bytes(&self) -> u64 {
        let share = |sharers: Vec<MemberId>| {
            let mut disks = sharers.iter().filter_map(|&member| self.disks.get(member));
            let space = disks.find(|disk| disk.is_writable())?.space()?;
            Some(space.free_bytes / sharers.len() as u64)
        };
        let shares = self.filesystems().into_values().filter_map(share);
        shares.min().unwrap_or(0)
    }

    pub fn sharing_warnings(&self) -> Vec<String> {
        let filesystems: Vec<_> = self.filesystems().into_values().collect();
        let devices = self.groups(|space| space.device).into_values();
        let devices: Vec<_> = devices.filter(|it| !filesystems.contains(it)).collect();
        let warning = |members: &Vec<MemberId>, fact: &str| {
            let disks = members.iter().filter_map(|&member| self.disks.get(member));
            let names = text::list(disks.map(|disk| disk.name()));
            (members.len() > 1).then(|| format!("{names} {fact}"))
        };
        let shared =
            "share one filesystem, so one failure can take them all; its space is counted once";
        let together = "lie on one drive, so one failure can take them all";
        let warnings = filesystems.iter().map(|it| warning(it, shared));
        let warnings = warnings.chain(devices.iter().map(|it| warning(it, together)));
        warnings.flatten().collect()
    }

    /// The room of a directory with this share of a filesystem, and its margin.
    pub(in crate::pool) fn room_in(
        &self,
        space: Space,
        sharers: u64,
        reserve_bytes: u64,
    ) -> (i64, i64) {
        let file_len = block::file_len(self.block_size()) as u64;
        let margin = clamp(2 * file_len + (space.total_bytes / 256).min(256 << 20) / sharers);
        let lacking = clamp(self.reserve_len().saturating_sub(reserve_bytes));
        let by_bytes = clamp(space.free_bytes / sharers) - lacking - margin;
        let by_inodes = match space.free_inodes / sharers {
            ..INODES_FOR_A_BLOCK => -margin,
            inodes => clamp(inodes.saturating_sub(SPARE_INODES).saturating_mul(file_len)),
        };
        (by_bytes.min(by_inodes), margin)
    }

    fn used_on(&self, member: MemberId) -> Result<u64> {
        Ok(clamp(self.store.get_or_default::<DiskUsage>(&member)?.file_bytes) as u64)
    }

    fn measured_room(&self, disk: &Disk, space: Space, sharers: &[MemberId]) -> Result<Room> {
        let count = sharers.len() as u64;
        let (bytes, margin) = self.room_in(space, count, disk.reserve_bytes());
        let all_used = sharers.iter().map(|&member| self.used_on(member));
        let (mean_used, used) = (
            all_used.sum::<Result<u64>>()? / count,
            self.used_on(disk.member)?,
        );
        let lends = space.free_inodes / count >= INODES_FOR_A_BLOCK;
        let lendable = (RESERVED_STRIPES * block::file_len(self.block_size())) as i64;
        Ok(Room {
            bytes,
            margin,
            loan: if lends { lendable } else { 0 },
            used,
            rank: bytes + mean_used as i64 - used as i64,
            writable: disk.is_writable(),
            ..Room::default()
        })
    }

    /// A disk that misses writes misses deletions too, so its free space says
    /// little. It is taken to have the `usual` room, or what has been deleted from it
    /// since it went if that is more, as far as its size allows.
    fn guessed_room(&self, member: MemberId, usual: i64) -> Result<Room> {
        let used = self.used_on(member)?;
        let at_most = |space: Space| {
            let emptied = Space {
                free_bytes: space.total_bytes,
                free_inodes: u64::MAX,
                ..space
            };
            self.room_in(emptied, 1, 0).0 - used as i64
        };
        let space = self.disks.get(member).and_then(|disk| disk.space());
        let budget = self.budgets.get(&member);
        let likely = budget.map_or(usual, |&budget| usual.max(budget as i64 - used as i64));
        let bytes = space.map_or(likely, at_most).min(likely);
        Ok(Room {
            bytes,
            used,
            rank: bytes,
            ..Room::default()
        })
    }

    pub fn rooms(&self) -> Result<Rooms> {
        let (filesystems, mut rooms) = (self.filesystems(), BTreeMap::new());
        for sharers in filesystems.values() {
            for disk in sharers.iter().filter_map(|&member| self.disks.get(member)) {
                let up_to_date = disk.is_writable() || self.read_only.is_some();
                if let Some(space) = disk.space().filter(|_| up_to_date) {
                    rooms.insert(disk.member, self.measured_room(&disk, space, sharers)?);
                }
            }
        }
        if !self
            .listed(worklist::OWED..worklist::OWED + 1, StripeId::MIN, 1)?
            .is_empty()
        {
            for ((_, _, owed), usage) in self.store.all::<Layouts>()? {
                for member in owed.iter() {
                    rooms
                        .entry(member)
                        .and_modify(|room| room.owed = room.owed.saturating_add(usage.file_bytes));
                }
            }
        }
        let measured: Members = rooms.keys().copied().collect();
        let usual = rooms.values().map(|room| room.bytes).sum::<i64>() / rooms.len().max(1) as i64;
        for member in (self.roster.voters() - measured).iter() {
            rooms.insert(member, self.guessed_room(member, usual)?);
        }
        for leaving in self.roster.leaving().iter() {
            let heirs = self
                .roster
                .heir(leaving)
                .map_or(self.roster.voters(), Members::of);
            let share = self.used_on(leaving)? / heirs.len() as u64;
            for heir in heirs.iter() {
                rooms.entry(heir).and_modify(|room| room.inherited += share);
            }
        }
        for (&member, room) in &mut rooms {
            room.rank = self.underway.rank(member, room.rank);
        }
        Ok(Rooms(rooms))
    }
}
