//! What the pool has free, and whether a write or a new name may have some of it.

mod room;
mod underway;

use rustix::io::Errno;

use crate::code::Code;
use crate::disk::{Batch, Disk};
use crate::error::{Error, Result};
use crate::format::block;
use crate::ids::{MemberId, Members};
use crate::meta::tables::{Counters, Layouts};
use crate::pool::{Flush, Pool, State, Thrift, capacity};
use crate::stripe;

pub use room::{RESERVED_STRIPES, Room, Rooms};
pub use underway::Underway;

/// What may be used before free space is worked out again.
#[derive(Default)]
pub struct Credit {
    /// By any write.
    bytes: u64,
    /// By writes that add live bytes.
    growth: u64,
    checkpoint: u64,
}

impl Credit {
    pub fn covers(&self, bytes: u64, grows: bool) -> bool {
        self.bytes >= bytes && (!grows || self.growth >= bytes)
    }

    pub fn spend(&mut self, bytes: u64) {
        (self.bytes, self.growth) = (self.bytes - bytes, self.growth.saturating_sub(bytes));
    }
}

/// The data that fits in `rooms` under `code`.
fn data_bytes(rooms: Vec<u64>, code: &Code, block_size: usize) -> u64 {
    let full = stripe::capacity(code, block_size);
    let file_len = block::file_len(full / code.data_sub_blocks() * code.alpha());
    (u128::from(capacity::stripe_bytes(rooms, code.n())) * full as u128 / file_len as u128) as u64
}

impl State {
    /// The data that the disks would hold, all told, under `code`.
    pub(super) fn gross_capacity(&self, code: &Code) -> Result<u64> {
        let budgets = self.rooms()?.0.values().map(Room::budget).collect();
        Ok(data_bytes(budgets, code, self.block_size()))
    }

    /// What files could take of that.
    pub fn capacity_under(&self, code: &Code) -> Result<u64> {
        let gross = self.gross_capacity(code)?;
        Ok(gross.saturating_sub(self.kept_back(gross, code)))
    }

    /// The part of `capacity` that only overwrites may use. It is more than the dead
    /// bytes that can hide from the cleaner, so once it is used up there is some to clean.
    fn kept_back(&self, capacity: u64, code: &Code) -> u64 {
        capacity / 100 + stripe::capacity(code, self.block_size()) as u64
    }

    /// Whether a reshape or a drain still has to find room for what is stored.
    fn is_moving_data(&self) -> Result<bool> {
        for &shape in self.codes.keys().filter(|&&shape| !self.is_current(shape)) {
            let rows = (shape, Members::NONE, Members::NONE)..=(shape, Members::ALL, Members::ALL);
            if !self.store.scan::<Layouts>(rows, 1)?.is_empty() {
                return Ok(true);
            }
        }
        Ok(!self.roster.leaving().is_empty())
    }

    /// Data that can be accepted once each disk has got `freed` bytes back.
    fn free_with(&self, rooms: &Rooms, freed: impl Fn(MemberId, &Room) -> u64) -> Result<u64> {
        let spare = |(&member, room): (&MemberId, &Room)| room.spare(freed(member, room));
        let code = self.current_code();
        Ok(
            data_bytes(rooms.0.iter().map(spare).collect(), code, self.block_size())
                .saturating_sub(self.intake.bytes() as u64),
        )
    }

    /// Data that can be accepted now.
    pub(super) fn free_bytes(&self) -> Result<u64> {
        self.free_with(&self.rooms()?, |_, _| 0)
    }

    /// The bytes in files, and those that could be added once dead ones are cleaned away.
    pub fn used_and_available(&self) -> Result<(u64, u64)> {
        self.used_and_available_in(&self.rooms()?)
    }

    fn used_and_available_in(&self, rooms: &Rooms) -> Result<(u64, u64)> {
        let totals = self.store.get_or_default::<Counters>(&())?;
        let (code, garbage) = (self.current_code(), self.garbage.file_bytes());
        let dead = u128::from(totals.dead_bytes);
        let stored = (u128::from(totals.live_bytes) + dead).max(1);
        let free = self.free_with(rooms, |member, room| {
            let cleaned = (u128::from(room.used) * dead / stored) as u64;
            cleaned + garbage.get(&member).unwrap_or(&0)
        })?;
        let used = (totals.live_bytes).saturating_add(self.intake.run_bytes() as u64);
        let mut available = free.saturating_sub(self.kept_back(used.saturating_add(free), code));
        if self.is_moving_data()? {
            available = available.min(self.capacity_under(code)?.saturating_sub(used));
        }
        Ok((used, available))
    }

    /// Refuses new metadata once it has used up half the margin of too many disks.
    pub fn charge_metadata(&mut self, bytes: usize) -> Result<()> {
        if self.credit.covers(bytes as u64, true) {
            self.credit.spend(bytes as u64);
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
            Err(self.too_few_disks().unwrap_or(Errno::NOSPC.into()))
        }
    }

    /// What a checkpoint may write even on a full pool, out of the margin.
    pub(super) fn least_checkpoint_room(&self) -> u64 {
        (self.journal_len() as u64 / 2).max(64 << 10)
    }

    /// What the next checkpoint may write.
    pub(super) fn checkpoint_room(&self) -> u64 {
        self.credit.checkpoint.max(self.least_checkpoint_room())
    }

    /// Call when the disks' free space may have changed.
    pub(super) fn forget_credit(&mut self) {
        let for_jobs = 2 * block::file_len(self.block_size()) as u64;
        self.credit = Credit {
            // Changed pages stay taken for three checkpoints or so, until redb and the mirror reuse them.
            checkpoint: self.least_free_bytes().saturating_sub(for_jobs) / 4,
            ..Credit::default()
        };
    }

    /// The error to give where room is lacking only because the disks have gone.
    fn too_few_disks(&self) -> Option<Error> {
        let there = self.disks.those(Disk::is_sweepable);
        let reason = || format!("{} cannot take writes", self.roster.slots_not_in(there));
        (!self.roster.can_commit_on(there)).then(|| Error::Unavailable(reason()))
    }

    /// Lets an overwrite go as far into the margins as new metadata may. What is kept back
    /// can be lost to padding, or lie on fewer disks than a stripe needs.
    fn borrow_margin(&mut self, needed: u64) -> Result<bool> {
        let free = self.free_with(&self.rooms()?, |_, room| room.margin as u64 / 2)?;
        self.credit.bytes = free.min(needed.max(self.stripe_capacity() as u64));
        Ok(self.credit.covers(needed, false))
    }

    /// Returns by how much the files may grow.
    fn renew_credit(&mut self, needed: u64) -> Result<u64> {
        let (rooms, most) = (self.rooms()?, needed.max(self.stripe_capacity() as u64));
        for (&member, room) in &rooms.0 {
            if room.writable || !self.budgets.contains_key(&member) {
                self.budgets.insert(member, room.budget());
            }
        }
        self.credit.bytes = self.free_with(&rooms, |_, _| 0)?.min(most);
        self.credit.growth = self.used_and_available_in(&rooms)?.1.min(most);
        Ok(self.credit.growth)
    }
}

impl Pool {
    /// Restores the reserves that were drawn on, where the disks have room again.
    fn refill_reserves(&self) {
        let (len, mut batch) = (self.state.lock().reserve_len(), Batch::default());
        for disk in self.disks.all() {
            let roomy = |space: crate::disk::Space| space.free_bytes >= len;
            if disk.is_writable() && disk.reserve_bytes() < len && disk.space().is_some_and(roomy) {
                self.disks
                    .submit_write(&disk, &mut batch, disk.clone(), move |disk, dir| {
                        dir.refill_reserve(len).inspect(|()| disk.remeasure(dir))
                    });
            }
        }
        batch.for_each(|(disk, result)| result.unwrap_or_else(|error| disk.write_failed(&error)));
    }

    /// Finds room for `needed` more bytes, if need be by giving dead ones back first.
    /// A write that `grows` the files does not get what is kept back.
    pub(super) fn find_room(&self, needed: u64, grows: bool) -> Result<()> {
        if self.lock()?.intake.is_empty() {
            // Other programs may have used the disks since the last write.
            self.inspect(false);
            self.refill_reserves();
        }
        let mut state = self.lock()?;
        state.renew_credit(needed)?;
        if state.credit.covers(needed, grows) {
            return Ok(());
        }
        drop(state);
        let turn = self.turn();
        loop {
            self.commit(Flush::Seal)?;
            self.collect_all(&turn)?;
            self.inspect(false);
            let mut state = self.lock()?;
            let hopeless = state.renew_credit(needed)? < needed && grows;
            if state.credit.covers(needed, grows) {
                return Ok(());
            }
            drop(state);
            if hopeless || !self.clean(&turn, Thrift::Desperate)? {
                let mut state = self.lock()?;
                if !grows && state.borrow_margin(needed)? {
                    return Ok(());
                }
                return Err(state.too_few_disks().unwrap_or(Error::NoSpace));
            }
        }
    }
}
