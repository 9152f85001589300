//! What the pool has free, and whether a write or a new name may have some of it.

mod room;
mod underway;

use rustix::io::Errno;

pub use room::{RESERVED_STRIPES, Room, Rooms};
pub use underway::Underway;

use super::{Flush, Pool, State, Thrift, capacity};
use crate::code::Code;
use crate::disk::Batch;
use crate::error::{Error, Result};
use crate::ids::{MemberId, Members};
use crate::meta::tables::{Counters, Layouts};
use crate::stripe::{self, block};

/// The data that fits in `rooms` under `code`.
fn data_bytes(rooms: Vec<u64>, code: &Code, block_size: usize) -> u64 {
    let full = stripe::capacity(code, block_size);
    let file_len = block::file_len(full / code.data_sub_blocks() * code.alpha());
    (u128::from(capacity::stripe_bytes(rooms, code.n())) * full as u128 / file_len as u128) as u64
}

impl State {
    /// The data that the disks would hold, all told, under `code`.
    pub fn capacity_under(&self, code: &Code) -> Result<u64> {
        let budgets = self.rooms()?.0.values().map(Room::budget).collect();
        Ok(data_bytes(budgets, code, self.block_size()))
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
        let free = data_bytes(rooms.0.iter().map(spare).collect(), code, self.block_size())
            .saturating_sub(self.intake.bytes() as u64);
        if !self.is_moving_data()? {
            return Ok(free);
        }
        let live = self.store.get_or_default::<Counters>(&())?.live_bytes;
        let promised = live.saturating_add(self.intake.run_bytes() as u64);
        Ok(free.min(self.capacity_under(code)?.saturating_sub(promised)))
    }

    /// Data that can be accepted now.
    pub(super) fn free_bytes(&self) -> Result<u64> {
        self.free_with(&self.rooms()?, |_, _| 0)
    }

    /// The bytes in files, and those that could be added once dead ones are cleaned away.
    pub fn used_and_available(&self) -> Result<(u64, u64)> {
        let totals = self.store.get_or_default::<Counters>(&())?;
        let (rooms, garbage) = (self.rooms()?, self.garbage.file_bytes());
        // The cleaner leaves a stripe alone if the copy would lack a block.
        let reachable = rooms.0.keys().copied().collect::<Members>() & self.disks.readable();
        let cleans = reachable.len() >= self.current_code().n();
        let dead = u128::from(if cleans { totals.dead_bytes } else { 0 });
        let stored = (u128::from(totals.live_bytes) + dead).max(1);
        let available = self.free_with(&rooms, |member, room| {
            let cleaned = (u128::from(room.used) * dead / stored) as u64;
            cleaned + garbage.get(&member).unwrap_or(&0)
        })?;
        let runs = self.intake.run_bytes() as u64;
        Ok((totals.live_bytes.saturating_add(runs), available))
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
            Err(self.too_few_disks().unwrap_or(Errno::NOSPC.into()))
        }
    }

    /// The error to give where room is lacking only because the disks have gone.
    fn too_few_disks(&self) -> Option<Error> {
        let there = self
            .disks
            .all()
            .into_iter()
            .filter(|disk| disk.is_sweepable());
        let there: Members = there.map(|disk| disk.member).collect();
        let reason = || format!("{} cannot take writes", self.roster.slots_not_in(there));
        (!self.roster.can_commit_on(there)).then(|| Error::Unavailable(reason()))
    }

    fn renew_credit(&mut self, needed: u64) -> Result<bool> {
        self.credit = self
            .free_bytes()?
            .min(needed.max(self.stripe_capacity() as u64));
        Ok(self.credit >= needed)
    }
}

impl Pool {
    /// Restores the reserves that were drawn on, where the disks have room again.
    fn refill_reserves(&self) {
        let (len, mut batch) = (self.state.lock().reserve_len(), Batch::default());
        for disk in self.disks.all() {
            let roomy = |space: crate::disk::Space| space.free_bytes >= len;
            if disk.is_writable() && disk.reserve_bytes() < len && disk.space().is_some_and(roomy) {
                let (target, claim) = (disk.clone(), self.claim.clone());
                disk.submit(&mut batch, disk.clone(), move |dir| {
                    claim.verify(dir)?;
                    dir.refill_reserve(len).inspect(|()| target.remeasure(dir))
                });
            }
        }
        batch.for_each(|(disk, result)| result.unwrap_or_else(|error| disk.write_failed(&error)));
    }

    /// Finds room for `needed` more bytes, if need be by giving dead ones back first.
    pub(super) fn find_room(&self, needed: u64) -> Result<()> {
        if self.lock()?.intake.is_empty() {
            // Other programs may have used the disks since the last write.
            self.inspect(false);
            self.refill_reserves();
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
                return Err(self.lock()?.too_few_disks().unwrap_or(Error::NoSpace));
            }
        }
    }
}
