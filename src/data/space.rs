//! What the pool has free, who may have some of it, and which disks a new stripe gets.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::io::Errno;

use super::capacity;
use super::in_flight::InFlight;
use super::reclaimer::Reclaimer;
use super::rooms::{self, Room, Rooms};
use super::write_buffer::WriteBuffer;
use crate::catalog::{Catalog, Geometry, View, stripes};
use crate::code::Code;
use crate::db::checkpoint::Allowance;
use crate::disk::{Batch, Disk, reserve};
use crate::error::{Error, Result};
use crate::format::block;
use crate::format::rows::Placement;
use crate::ids::{MemberId, Members};
use crate::replica::Replicas;
use crate::stripe;

pub struct Space {
    catalog: Arc<Catalog>,
    replicas: Arc<Replicas>,
    buffer: Arc<WriteBuffer>,
    reclaimer: Arc<Reclaimer>,
    accounts: Mutex<Accounts>,
}

#[derive(Default)]
struct Accounts {
    /// The bytes that writes and new names have been allowed so far.
    spent: u64,
    credit: Credit,
    /// The smallest share of free space, and the generation of the disks that it holds for.
    least_free: Option<(u64, u64)>,
    /// What each member could hold when it last took writes, or was first missed.
    budgets: BTreeMap<MemberId, u64>,
    in_flight: InFlight,
}

/// How far `spent` may rise. It lapses when the disks are measured again.
#[derive(Clone, Copy, Default)]
struct Credit {
    generation: u64,
    /// By any write.
    limit: u64,
    /// By writes that add live bytes.
    growth_limit: u64,
}

impl Accounts {
    fn covers(&self, bytes: u64, grows: bool) -> bool {
        let spent = self.spent + bytes;
        spent <= self.credit.limit && (!grows || spent <= self.credit.growth_limit)
    }
}

/// The disks of a new stripe. They count as fuller by its blocks until this is dropped.
pub struct Booking<'a> {
    space: &'a Space,
    pub placement: Placement,
    /// As they were before.
    pub rooms: Rooms,
}

impl Drop for Booking<'_> {
    fn drop(&mut self) {
        let (mut accounts, bytes) = (self.space.accounts.lock(), self.placement.file_len() as u32);
        for &member in &self.placement.members {
            accounts.in_flight.end(member, bytes);
        }
    }
}

/// The data that fits in `rooms` under `code`.
fn data_bytes(rooms: Vec<u64>, code: &Code, geometry: &Geometry) -> u64 {
    let full = stripe::capacity(code, geometry.block_size());
    let file_len = block::file_len(full / code.data_sub_blocks() * code.alpha());
    (u128::from(capacity::stripe_bytes(rooms, code.n())) * geometry.payload_len(full) as u128
        / file_len as u128) as u64
}

fn kept_back(capacity: u64, code: &Code, view: &View) -> u64 {
    capacity::kept_back(
        capacity,
        stripe::capacity(code, view.geometry().block_size()) as u64,
    )
}

/// What files could take of the disks, all told.
fn capacity_of(view: &View, rooms: &Rooms, code: &Code) -> u64 {
    let budgets = rooms.values().map(Room::budget).collect();
    let gross = data_bytes(budgets, code, view.geometry());
    gross.saturating_sub(kept_back(gross, code, view))
}

/// The bytes in the buffer, and those of them that are in runs.
type Buffered = (u64, u64);

/// Data that can be accepted once each disk has got `freed` bytes back.
fn free_with(
    view: &View,
    rooms: &Rooms,
    (buffered, _): Buffered,
    freed: impl Fn(MemberId, &Room) -> u64,
) -> u64 {
    let spare = rooms
        .iter()
        .map(|(&member, room)| room.spare(freed(member, room)));
    let geometry = view.geometry();
    data_bytes(spare.collect(), geometry.current_code(), geometry).saturating_sub(buffered)
}

impl Space {
    pub fn new(
        catalog: Arc<Catalog>,
        replicas: Arc<Replicas>,
        buffer: Arc<WriteBuffer>,
        reclaimer: Arc<Reclaimer>,
    ) -> Space {
        Space {
            catalog,
            replicas,
            buffer,
            reclaimer,
            accounts: Mutex::default(),
        }
    }

    fn measured_rooms(&self, view: &View) -> Result<Rooms> {
        let budgets = self.accounts.lock().budgets.clone();
        Rooms::measure(view, &self.replicas, &budgets)
    }

    pub fn rooms(&self, view: &View) -> Result<Rooms> {
        let rooms = self.measured_rooms(view)?;
        Ok(rooms.expecting(&self.accounts.lock().in_flight))
    }

    /// Read it before the disks, so that a stripe sealed in between counts twice and not never.
    fn buffered(&self) -> Buffered {
        self.buffer
            .look(|it| (it.bytes() as u64, it.run_bytes() as u64))
    }

    /// Where a new stripe would go. One in columns comes with its disks.
    pub(super) fn place(
        &self,
        rooms: &Rooms,
        geometry: &Geometry,
        unplaced: &Placement,
    ) -> Result<Placement> {
        if unplaced.is_in_columns() {
            return Ok(unplaced.clone());
        }
        let members = rooms.roomiest(
            geometry.code(unplaced.shape)?.n(),
            unplaced.block_len as usize,
        );
        Ok(Placement {
            owed: Members::from_iter(members.iter().copied()) - self.replicas.disks().writable(),
            members,
            ..unplaced.clone()
        })
    }

    pub(super) fn book(&self, view: &View, unplaced: &Placement) -> Result<Booking<'_>> {
        let rooms = self.measured_rooms(view)?;
        let in_flight = &mut self.accounts.lock().in_flight;
        let rooms = rooms.expecting(in_flight);
        let placement = self.place(&rooms, view.geometry(), unplaced)?;
        for member in &placement.members {
            in_flight.start(*member, rooms[member].rank, placement.file_len() as u32);
        }
        Ok(Booking {
            space: self,
            placement,
            rooms,
        })
    }

    /// The data that the disks would hold, all told, under `code`.
    pub fn gross_capacity(&self, view: &View, code: &Code) -> Result<u64> {
        let budgets = self.rooms(view)?.values().map(Room::budget).collect();
        Ok(data_bytes(budgets, code, view.geometry()))
    }

    /// Whether a reshape or a drain still has to find room for what is stored.
    fn is_moving_data(&self, view: &View) -> Result<bool> {
        for shape in view.geometry().outdated_shapes() {
            if stripes::any_of_shape(view, shape)? {
                return Ok(true);
            }
        }
        Ok(!self.replicas.membership().roster().leaving().is_empty())
    }

    /// Data that can be accepted now.
    pub fn free_bytes(&self, view: &View) -> Result<u64> {
        let buffered = self.buffered();
        Ok(free_with(view, &self.rooms(view)?, buffered, |_, _| 0))
    }

    /// The bytes in files, once compressed, and those that could be added once dead ones are cleaned away.
    pub fn used_and_available(&self, view: &View) -> Result<(u64, u64)> {
        let buffered = self.buffered();
        self.used_and_available_in(view, &self.rooms(view)?, buffered)
    }

    /// What would be available if each member's filesystem had gained or lost so many bytes.
    pub fn available_with(&self, view: &View, gained: impl Fn(MemberId) -> i64) -> Result<u64> {
        let (buffered, rooms) = (self.buffered(), self.rooms(view)?.with_gains(gained));
        Ok(self.used_and_available_in(view, &rooms, buffered)?.1)
    }

    fn used_and_available_in(
        &self,
        view: &View,
        rooms: &Rooms,
        buffered: Buffered,
    ) -> Result<(u64, u64)> {
        let (totals, code) = (stripes::totals(view)?, view.geometry().current_code());
        let (dead, garbage) = (u128::from(totals.dead_bytes), self.reclaimer.file_bytes());
        let stored = (u128::from(totals.packed_bytes()) + dead).max(1);
        let free = free_with(view, rooms, buffered, |member, room| {
            (u128::from(room.used) * dead / stored) as u64 + garbage.get(&member).unwrap_or(&0)
        });
        let used = totals.packed_bytes().saturating_add(buffered.1);
        let mut available = free.saturating_sub(kept_back(used.saturating_add(free), code, view));
        if self.is_moving_data(view)? {
            available = available.min(capacity_of(view, rooms, code).saturating_sub(used));
        }
        Ok((used, available))
    }

    /// Whether the credit is still good for so many bytes.
    pub(super) fn covers(&self, bytes: u64, grows: bool) -> bool {
        let accounts = self.accounts.lock();
        accounts.credit.generation == self.replicas.disks().generation()
            && accounts.covers(bytes, grows)
    }

    pub(super) fn spend(&self, bytes: u64, grows: bool) -> bool {
        let mut accounts = self.accounts.lock();
        let is_covered = accounts.covers(bytes, grows);
        accounts.spent += if is_covered { bytes } else { 0 };
        is_covered
    }

    /// Works the credit out anew. With `margins`, an overwrite may go as far into them as new
    /// metadata may. Returns the bytes that any write may have, and those for one that grows a file.
    fn renew(&self, needed: u64, margins: bool) -> Result<(u64, u64)> {
        let (generation, spent) = (
            self.replicas.disks().generation(),
            self.accounts.lock().spent,
        );
        let buffered = self.buffered();
        let (rooms, free, growth) = self.catalog.read(|view| {
            let (rooms, most) = (
                self.rooms(view)?,
                needed.max(view.geometry().stripe_capacity() as u64),
            );
            let borrowed = |_, room: &Room| if margins { room.margin as u64 / 2 } else { 0 };
            let free = free_with(view, &rooms, buffered, borrowed).min(most);
            let growth = self
                .used_and_available_in(view, &rooms, buffered)?
                .1
                .min(most);
            Ok((rooms, free, growth))
        })?;
        let mut accounts = self.accounts.lock();
        for (&member, room) in rooms.iter() {
            if room.writable || !accounts.budgets.contains_key(&member) {
                accounts.budgets.insert(member, room.budget());
            }
        }
        accounts.credit = Credit {
            generation,
            limit: spent + free,
            growth_limit: spent + growth,
        };
        Ok((free, growth))
    }

    /// Whether there is room for a write as things stand.
    pub fn afford(&self, bytes: u64, grows: bool) -> Result<bool> {
        Ok(self.covers(bytes, grows) || {
            let (free, growth) = self.renew(bytes, false)?;
            free >= bytes && (!grows || growth >= bytes)
        })
    }

    /// Whether the files could grow by `bytes` once all dead ones have been cleaned away.
    pub fn could_grow_by(&self, bytes: u64) -> Result<bool> {
        Ok(self.catalog.read(|view| self.used_and_available(view))?.1 >= bytes)
    }

    /// The last resort of an overwrite. What is kept back for it can be lost to padding, or lie
    /// on fewer disks than a stripe needs.
    pub fn borrow_margin(&self, bytes: u64) -> Result<bool> {
        Ok(self.renew(bytes, true)?.0 >= bytes)
    }

    /// Refuses new metadata once it has used up half the margin of too many disks.
    pub fn charge_metadata(&self, bytes: usize) -> Result<()> {
        if self.afford(bytes as u64, true)? && self.spend(bytes as u64, true) {
            return Ok(());
        }
        let rooms = self.catalog.read(|view| self.rooms(view))?;
        let roomy = rooms.values().filter(|it| it.bytes > -it.margin / 2);
        match roomy.count() >= self.replicas.membership().roster().write_quorum() {
            true => Ok(()),
            false => Err(self.too_few_disks().unwrap_or(Errno::NOSPC.into())),
        }
    }

    /// The error to give where room is lacking only because the disks have gone.
    pub fn too_few_disks(&self) -> Option<Error> {
        let (there, roster) = (
            self.replicas.disks().those(Disk::is_sweepable),
            self.replicas.membership().roster(),
        );
        let reason = || format!("{} cannot take writes", roster.slots_not_in(there));
        (!roster.can_commit_on(there)).then(|| Error::Unavailable(reason()))
    }

    /// What a checkpoint may write out of the margin.
    fn least_checkpoint_room(geometry: &Geometry) -> u64 {
        (geometry.journal_len() as u64 / 2).max(64 << 10)
    }

    /// For a checkpoint that writes up to so many `bytes`.
    pub fn checkpoint_allowance(&self, geometry: &Geometry, bytes: u64) -> Allowance {
        let reserve_len = rooms::reserve_len(geometry);
        Allowance {
            reserve_len,
            least_room: Space::least_checkpoint_room(geometry),
            is_tight: self.least_free_bytes() < 4 * bytes + reserve_len,
        }
    }

    /// What the fullest disk had free when it was last measured.
    pub fn least_free_bytes(&self) -> u64 {
        let (mut accounts, generation) = (self.accounts.lock(), self.replicas.disks().generation());
        accounts.least_free.take_if(|(_, then)| *then != generation);
        let measure = || (rooms::least_free_bytes(&self.replicas), generation);
        accounts.least_free.get_or_insert_with(measure).0
    }

    /// What the next checkpoint may write.
    pub fn checkpoint_room(&self, geometry: &Geometry) -> u64 {
        let free = self
            .least_free_bytes()
            .saturating_sub(2 * geometry.block_file_len());
        // The next lot of changes gathers while one is written, and old views keep their pages.
        let room = free / 4 + self.replicas.mirror().published().hole_bytes() / 2;
        room.max(Space::least_checkpoint_room(geometry))
    }

    /// Measures the disks, and restores the reserves that were drawn on where there is room again.
    pub fn refresh(&self) {
        let (disks, len) = (
            self.replicas.disks(),
            rooms::reserve_len(&self.catalog.geometry()),
        );
        disks.measure();
        let mut batch = Batch::default();
        for disk in disks.among(disks.writable()) {
            if disk.reserve_bytes() < len && disk.space().is_some_and(|it| it.free_bytes >= len) {
                disks.submit_write(&disk, &mut batch, disk.clone(), move |disk, dir| {
                    reserve::refill(dir, len).inspect(|()| disk.remeasure(dir))
                });
            }
        }
        batch.for_each(|(disk, result)| result.unwrap_or_else(|error| disk.write_failed(&error)));
    }
}
