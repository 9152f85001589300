//! Turning a closed stripe into durable block files.

use bytes::Bytes;
use parking_lot::MutexGuard;

use super::Pool;
use super::intake::{Closed, Phase};
use super::space::Rooms;
use super::state::State;
use crate::buf::Buf;
use crate::error::{Error, Result};
use crate::format::block;
use crate::format::rows::Placement;
use crate::ids::{Members, StripeId};
use crate::meta::tables::Stripes;
use crate::stripe::{self, BlockWrites, Install, Stripe};

impl State {
    /// Chooses the shape and the disks for a new stripe. Also returns the rooms that it went by.
    pub(super) fn lay_out(&self, id: StripeId, len: usize) -> Result<(Stripe, Placement, Rooms)> {
        let shape = self.shape_for(len).0;
        let code = self.code(shape)?;
        let block_len = stripe::sub_len(code, len) * code.alpha();
        let rooms = self.rooms()?;
        let chosen = rooms.roomiest(code.n(), block_len);
        let placement = Placement {
            shape,
            len: len as u32,
            block_len: block_len as u32,
            members: self.roster.in_order(chosen),
            owed: chosen - self.disks.writable(),
            short: len < self.stripe_capacity() / 4,
            lost: false,
        };
        Ok((self.stripe(id, &placement)?, placement, rooms))
    }
}

impl Pool {
    /// Writes a stripe that has just been laid out by `rooms`. Returns the members
    /// that lack their blocks. The lock is released meanwhile.
    pub(super) fn write_stripe(
        &self,
        state: &mut MutexGuard<'_, State>,
        stripe: &Stripe,
        Rooms(mut rooms): Rooms,
        data: Bytes,
        install: Install,
    ) -> Result<Members> {
        let bytes = block::file_len(stripe.block_len()) as u32;
        rooms.retain(|member, _| stripe.members.contains(member));
        for (&member, room) in &rooms {
            state.underway.start(member, room.rank, bytes);
        }
        let owed = MutexGuard::unlocked(state, || self.write_blocks(stripe, data, install));
        for &member in rooms.keys() {
            state.underway.end(member, bytes);
        }
        owed
    }

    fn write_blocks(&self, stripe: &Stripe, mut data: Bytes, install: Install) -> Result<Members> {
        let padded = stripe.sub_len() * stripe.code.data_sub_blocks();
        if data.len() != padded || !data.as_ptr().addr().is_multiple_of(crate::buf::PAGE) {
            let mut copy = Buf::new(padded);
            copy[..stripe.len].copy_from_slice(&data[..stripe.len]);
            copy[stripe.len..].fill(0);
            data = copy.freeze();
        }
        let mut writes = BlockWrites::new(self.disks.clone());
        for (index, parts) in stripe::encode(stripe, &data).into_iter().enumerate() {
            let block = stripe.block(index);
            writes.start(stripe.members[index], block, parts, install);
        }
        let written = writes.finish();
        let (durable, k) = (written.durable.len(), stripe.code.k());
        match durable >= k {
            true => Ok(stripe.members.iter().copied().collect::<Members>() - written.durable),
            false if written.full => Err(Error::NoSpace),
            false => Err(Error::Unavailable(format!(
                "only {durable} disks took a stripe that needs {k}"
            ))),
        }
    }

    /// Seals one closed stripe, or if others are doing that, waits for news.
    /// The lock is released meanwhile.
    pub(super) fn help_seal(&self, state: &mut MutexGuard<'_, State>) -> Result<()> {
        let unclaimed = state
            .intake
            .closed
            .iter()
            .find(|(_, closed)| closed.phase != Phase::Sealing);
        match unclaimed.map(|(&id, _)| id) {
            Some(id) => self.seal(state, id),
            None => {
                self.progress.wait(state);
                state.store.revive()
            }
        }
    }

    /// Waits until any one closed stripe is gone, or for other news. A writer that sealed
    /// the newest itself would sit out all the older ones too, and let the disks run dry.
    pub(super) fn await_seal(&self, state: &mut MutexGuard<'_, State>) -> Result<()> {
        let parked = |closed: &Closed| closed.phase == Phase::Parked;
        if state.intake.sealers == 0 || state.intake.closed.values().any(parked) {
            return self.help_seal(state);
        }
        self.to_seal.notify_all();
        self.progress.wait(state);
        state.store.revive()
    }

    /// The work of a background thread: seals stripes as they close.
    pub(super) fn run_sealer(&self) {
        let mut state = self.state.lock();
        state.intake.sealers += 1;
        while !self.is_stopping() {
            let waiting = state
                .intake
                .closed
                .iter()
                .find(|(_, closed)| closed.phase == Phase::Waiting);
            match waiting.map(|(&id, _)| id) {
                Some(id) => {
                    if let Err(error) = self.seal(&mut state, id) {
                        log::warn!("stripe {id} stays in memory: {error}");
                    }
                }
                None => self.to_seal.wait(&mut state),
            }
        }
        state.intake.sealers -= 1;
        self.progress.notify_all();
    }

    fn seal(&self, state: &mut MutexGuard<'_, State>, id: StripeId) -> Result<()> {
        let set_phase = |state: &mut State, phase| {
            state
                .intake
                .closed
                .get_mut(&id)
                .expect("only its sealer removes a claimed stripe")
                .phase = phase;
        };
        set_phase(state, Phase::Sealing);
        let result = self.write_closed(state, id);
        if result.is_ok() {
            state.intake.closed.remove(&id);
        } else {
            set_phase(state, Phase::Parked);
            // A block may be the first write that meets a later mount's label.
            state.read_only = self.disks.claim.lost().or(state.read_only.take());
        }
        // The disks may have turned out fuller than was thought.
        state.forget_credit();
        self.progress.notify_all();
        result
    }

    fn write_closed(&self, state: &mut MutexGuard<'_, State>, id: StripeId) -> Result<()> {
        state.store.revive()?;
        state.check_writable()?;
        if state.store.get::<Stripes>(&id)?.is_none() {
            return Ok(());
        }
        let (data, len) = (
            state.intake.closed[&id].data.clone(),
            state.intake.closed[&id].len,
        );
        let (stripe, mut placement, rooms) = state.lay_out(id, len)?;
        let members = placement.member_set();
        let owed = self.write_stripe(state, &stripe, rooms, data, Install::Accepted);
        let placed = owed.and_then(|owed| {
            placement.owed = owed;
            state.store.revive()?;
            state.atomically(|state| {
                state.edit_stripe(id, |record| {
                    record.placement = Some(placement);
                    Ok(())
                })?;
                Ok(state.placement(id)?.is_some())
            })
        });
        if placed != Ok(true) {
            state.discard(id, members, 0);
        }
        placed.map(drop)
    }
}
