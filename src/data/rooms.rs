//! Room on each disk, and where a new block goes.
//!
//! Each disk keeps back a *reserve*, a real file that accepted writes, the
//! cleaner and metadata may use up, and a *margin* of free space for jobs and
//! the mirror.

use std::collections::BTreeMap;
use std::ops::Deref;

use std::sync::Arc;

use super::disk_sets::{DiskSets, Ranks};
use super::groups::Groups;
use super::in_flight::InFlight;
use crate::catalog::{Geometry, LayoutCounts, View, stripes};
use crate::disk::{Disk, DiskSet, FsStats};
use crate::error::Result;
use crate::format::roster::Roster;
use crate::format::rows::worklist;
use crate::format::{block, journal};
use crate::ids::{MemberId, Members};
use crate::replica::Replicas;

/// The reserve has room for a block of this many stripes. Writers wait before
/// more is in memory, so what they were told is accepted outlasts a disk that
/// another program fills.
pub const RESERVED_STRIPES: usize = 3;

/// The last inodes of a disk are part of its margin.
const SPARE_INODES: u64 = 16;
/// A block may need a directory as well as a file.
const INODES_FOR_A_BLOCK: u64 = 2;
/// Only a pool that an earlier release filled has more, and choosing among them all would slow a seal.
const KNOWN_SETS: usize = 1 << 13;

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
    slot: u8,
    /// The blocks that have been [booked](Rooms::book) for it.
    booked: u32,
}

/// The room of each active member.
#[derive(Clone, Debug)]
pub struct Rooms {
    rooms: BTreeMap<MemberId, Room>,
    layouts: LayoutCounts,
    groups: Groups,
    /// The length of a full block's file.
    block: i64,
    /// Differs from one new stripe to the next.
    turn: u64,
}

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

impl Deref for Rooms {
    type Target = BTreeMap<MemberId, Room>;

    fn deref(&self) -> &Self::Target {
        &self.rooms
    }
}

impl Rooms {
    /// By the last measurement of each disk, and what each could hold before it went: its `budgets`.
    pub(super) fn measure(
        view: &View,
        replicas: &Replicas,
        budgets: &BTreeMap<MemberId, u64>,
    ) -> Result<Rooms> {
        let (disks, membership) = (replicas.disks(), replicas.membership());
        let (roster, mut rooms) = (membership.roster(), BTreeMap::new());
        for sharers in by_filesystem(disks, &roster) {
            for disk in &sharers {
                let up_to_date = disk.is_writable() || !membership.is_writable();
                if let Some(space) = disk.space().filter(|_| up_to_date) {
                    rooms.insert(disk.member, measured(view, disk, space, &sharers)?);
                }
            }
        }
        let layouts = view.layouts()?.clone();
        if stripes::any_on(view, worklist::OWED)? {
            for ((_, _, owed), usage) in layouts.iter().filter(|(it, _)| !it.2.is_empty()) {
                let add = |room: &mut Room| room.owed = room.owed.saturating_add(usage.file_bytes);
                owed.iter()
                    .for_each(|member| _ = rooms.entry(member).and_modify(add));
            }
        }
        let known: Members = rooms.keys().copied().collect();
        let usual = rooms.values().map(|room| room.bytes).sum::<i64>() / rooms.len().max(1) as i64;
        for member in (roster.voters() - known).iter() {
            let (space, budget) = (
                disks.get(member).and_then(|it| it.space()),
                budgets.get(&member),
            );
            rooms.insert(
                member,
                guessed(view, member, space, budget.copied(), usual)?,
            );
        }
        for leaving in roster.leaving().iter() {
            let heirs = roster.heir(leaving).map_or(roster.voters(), Members::of);
            let share = used_on(view, leaving)? / heirs.len() as u64;
            for heir in heirs.iter() {
                rooms.entry(heir).and_modify(|room| room.inherited += share);
            }
        }
        for member in roster.active() {
            rooms
                .entry(member.id)
                .and_modify(|room| room.slot = member.slot);
        }
        Ok(Rooms {
            groups: match rooms.len() > view.geometry().current_code().n() {
                true => Groups::of(view, replicas)?,
                false => Groups::default(),
            },
            rooms,
            layouts,
            block: view.geometry().block_file_len() as i64,
            turn: stripes::last_id(view)?.0,
        })
    }

    /// With the ranks that they have once these blocks have arrived.
    pub(super) fn expecting(mut self, in_flight: &InFlight) -> Rooms {
        for (&member, room) in &mut self.rooms {
            room.rank = in_flight.rank(member, room.rank);
        }
        self.turn = self.turn.wrapping_add(in_flight.started());
        self
    }

    pub fn disk_sets(&self) -> DiskSets {
        let layouts = self.layouts.keys().rev().take(KNOWN_SETS);
        layouts.map(|(_, members, _)| *members).collect()
    }

    /// The ranks of the members whose room passes a `test`.
    pub fn ranks(&self, test: impl Fn(MemberId, &Room) -> bool) -> Ranks {
        let passed = self
            .rooms
            .iter()
            .filter(|(member, room)| test(**member, room));
        passed.map(|(member, room)| (*member, room.rank)).collect()
    }

    pub fn groups(&self) -> &Groups {
        &self.groups
    }

    fn set_among(&self, ranks: &Ranks, width: usize) -> Members {
        if self.groups.is_empty() {
            return (self.disk_sets()).for_stripe(ranks, width, self.block, self.turn);
        }
        let (needed, new) = self.groups.spread(ranks, width, self.block);
        let most = self.groups.crowding(new);
        let as_good = |set| (needed - set).is_empty() && self.groups.crowding(set) <= most;
        self.disk_sets().or_known(new, ranks, as_good)
    }

    /// The best `count` members for a new stripe, by slot. A disk that is away gets a block only
    /// where the others would have to give their margins.
    pub fn roomiest(&self, count: usize, block_len: usize) -> Vec<MemberId> {
        let spare = |room: &Room| room.bytes >= block::file_len(block_len) as i64;
        let mut rooms: Vec<_> = self.rooms.iter().collect();
        let choice = rooms
            .iter()
            .filter(|(_, room)| spare(room) && room.writable);
        let choice: Ranks = choice
            .map(|(member, room)| (**member, room.rank - room.debt()))
            .collect();
        if choice.len() > count {
            let set = self.set_among(&choice, count);
            rooms.retain(|(member, _)| set.contains(**member));
        }
        rooms.sort_by_key(|(_, room)| {
            let fits = room.fits(block_len);
            std::cmp::Reverse((
                spare(room),
                fits,
                fits && room.writable,
                room.rank - room.debt(),
            ))
        });
        rooms.truncate(count);
        rooms.sort_by_key(|(_, room)| room.slot);
        rooms.into_iter().map(|(&member, _)| member).collect()
    }

    /// The `width` members of a stripe whose first `count` blocks are columns. Those go to the `wanted`
    /// ones, as far as they have room and do not crowd the stripe.
    pub(super) fn around(
        &self,
        wanted: &[MemberId],
        count: usize,
        width: usize,
        block_len: usize,
    ) -> Option<Vec<MemberId>> {
        let best = Members::from_iter(self.roomiest(width, block_len));
        let company = |set: Members| set.iter().map(|it| self.groups.company(set, it)).max();
        let mut columns = Members::NONE;
        for &member in wanted {
            let more = columns | Members::of(member);
            if more.len() <= count
                && self.accepts(member, block_len)
                && company(more) <= company(best)
            {
                columns = more;
            }
        }
        let mut all = columns;
        while all.len() < width {
            all.insert(self.best_outside(all, block_len)?);
        }
        let mut members = Vec::from_iter(all.iter());
        members.sort_by_key(|it| (!columns.contains(*it), self.rooms[it].slot));
        members[..count].sort_by_key(|it| self.rooms[it].slot);
        Some(members)
    }

    pub fn accepts(&self, member: MemberId, block_len: usize) -> bool {
        self.rooms
            .get(&member)
            .is_some_and(|room| room.writable && room.fits(block_len))
    }

    pub(super) fn with_gains(mut self, gained: impl Fn(MemberId) -> i64) -> Rooms {
        for (&member, room) in &mut self.rooms {
            room.bytes += gained(member).clamp(-(1 << 56), 1 << 56);
        }
        self
    }

    /// The rooms as the cleaner sees them. What it borrows, it soon gives back.
    pub fn with_loans(mut self) -> Rooms {
        for room in self.rooms.values_mut() {
            room.margin += room.loan;
        }
        self
    }

    /// A roomy member outside `taken` that accepts a block. Blocks that are booked one after
    /// another go to different ones, so that all disks write at once.
    pub fn best_outside(&self, taken: Members, block_len: usize) -> Option<MemberId> {
        let mut open =
            self.ranks(|member, _| !taken.contains(member) && self.accepts(member, block_len));
        let least = open.keys().map(|it| self.groups.company(taken, *it)).min();
        open.retain(|it, _| Some(self.groups.company(taken, *it)) == least);
        let heirs = DiskSets::heirs(
            self.layouts.len(),
            self.rooms.len(),
            taken,
            &open,
            self.block,
        );
        heirs
            .into_iter()
            .min_by_key(|member| (self.rooms[member].booked, -open[member]))
    }

    /// Accounts for a block that is about to be written (`sign` 1) or unlinked (−1).
    pub fn book(&mut self, member: MemberId, block_len: usize, sign: i64) {
        if let Some(room) = self.rooms.get_mut(&member) {
            let bytes = sign * block::file_len(block_len) as i64;
            (room.bytes, room.rank) = (room.bytes - bytes.max(0), room.rank - bytes);
            room.booked += u32::from(sign > 0);
        }
    }
}

/// The size of a block, and the length of the journal.
type Sizes = (usize, usize);

fn sizes(geometry: &Geometry) -> Sizes {
    (geometry.block_size(), geometry.journal_len())
}

fn reserve_len_for((block_size, journal_len): Sizes) -> u64 {
    // With smaller blocks, it would not hold the metadata that may be in memory.
    (RESERVED_STRIPES * block::file_len(block_size.max(2 * journal_len)) + journal_len) as u64
}

pub fn reserve_len(geometry: &Geometry) -> u64 {
    reserve_len_for(sizes(geometry))
}

/// The active members that are present.
fn by_filesystem(disks: &DiskSet, roster: &Roster) -> Vec<Vec<Arc<Disk>>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for disk in roster.active().filter_map(|it| disks.get(it.id)) {
        if let Some(space) = disk.space().filter(|_| disk.is_present()) {
            groups.entry(space.filesystem).or_default().push(disk);
        }
    }
    groups.into_values().collect()
}

/// The smallest share of free space that any writable member has.
pub(super) fn least_free_bytes(replicas: &Replicas) -> u64 {
    let share = |sharers: Vec<Arc<Disk>>| {
        let space = sharers.iter().find(|disk| disk.is_writable())?.space()?;
        Some(space.free_bytes / sharers.len() as u64)
    };
    let roster = replicas.membership().roster();
    let filesystems = by_filesystem(replicas.disks(), &roster).into_iter();
    filesystems.filter_map(share).min().unwrap_or(0)
}

/// The room of a directory with this share of a filesystem, and its margin.
fn room_and_margin(sizes: Sizes, space: FsStats, sharers: u64, reserve_bytes: u64) -> (i64, i64) {
    let file_len = block::file_len(sizes.0) as u64;
    let margin = clamp(2 * file_len + (space.total_bytes / 256).min(256 << 20) / sharers);
    let lacking = clamp(reserve_len_for(sizes).saturating_sub(reserve_bytes));
    let by_bytes = clamp(space.free_bytes / sharers) - lacking - margin;
    let by_inodes = match space.free_inodes / sharers {
        ..INODES_FOR_A_BLOCK => -margin,
        inodes => clamp(inodes.saturating_sub(SPARE_INODES).saturating_mul(file_len)),
    };
    (by_bytes.min(by_inodes), margin)
}

/// The room of a directory that holds nothing yet. The free space of a shared
/// filesystem is there for whichever directory needs it.
pub fn of_newcomer(geometry: &Geometry, space: FsStats) -> u64 {
    when_blank(sizes(geometry), space, 1)
}

fn when_blank(sizes: Sizes, space: FsStats, sharers: u64) -> u64 {
    (room_and_margin(sizes, space, sharers, 0).0 - sizes.1 as i64).max(0) as u64
}

/// The room that each of these directories would have in a new pool.
pub fn of_new_pool(block_size: u64, spaces: &[FsStats]) -> Vec<u64> {
    let sizes = (block_size as usize, journal::len_for(block_size as usize));
    let sharers = |space: &FsStats| {
        spaces
            .iter()
            .filter(|it| it.filesystem == space.filesystem)
            .count()
    };
    (spaces
        .iter()
        .map(|it| when_blank(sizes, *it, sharers(it) as u64)))
    .collect()
}

fn used_on(view: &View, member: MemberId) -> Result<u64> {
    Ok(clamp(stripes::usage_of(view, member)?.file_bytes) as u64)
}

fn measured(view: &View, disk: &Disk, space: FsStats, sharers: &[Arc<Disk>]) -> Result<Room> {
    let (count, geometry) = (sharers.len() as u64, view.geometry());
    let (bytes, margin) = room_and_margin(sizes(geometry), space, count, disk.reserve_bytes());
    let all_used = sharers.iter().map(|other| used_on(view, other.member));
    let (mean_used, used) = (
        all_used.sum::<Result<u64>>()? / count,
        used_on(view, disk.member)?,
    );
    let lends = space.free_inodes / count >= INODES_FOR_A_BLOCK;
    let lendable = RESERVED_STRIPES as i64 * geometry.block_file_len() as i64;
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
fn guessed(
    view: &View,
    member: MemberId,
    space: Option<FsStats>,
    budget: Option<u64>,
    usual: i64,
) -> Result<Room> {
    let used = used_on(view, member)?;
    let at_most = |space: FsStats| {
        let emptied = FsStats {
            free_bytes: space.total_bytes,
            free_inodes: u64::MAX,
            ..space
        };
        room_and_margin(sizes(view.geometry()), emptied, 1, 0).0 - used as i64
    };
    let likely = budget.map_or(usual, |budget| usual.max(budget as i64 - used as i64));
    let bytes = space.map_or(likely, at_most).min(likely);
    Ok(Room {
        bytes,
        used,
        rank: bytes,
        ..Room::default()
    })
}
