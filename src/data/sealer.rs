//! Turning closed stripes into durable block files.

use std::sync::Arc;

use super::encoded::Encoded;
use super::reclaimer::Reclaimer;
use super::space::Space;
use super::unsealed::{Phase, Sealing};
use super::write_buffer::WriteBuffer;
use crate::catalog::{Catalog, Transaction, View, compression, stripes};
use crate::error::Result;
use crate::format::rows::Placement;
use crate::ids::StripeId;
use crate::replica::Replicas;
use crate::stripe::{self, Install};

pub struct Sealer {
    catalog: Arc<Catalog>,
    replicas: Arc<Replicas>,
    buffer: Arc<WriteBuffer>,
    space: Arc<Space>,
    reclaimer: Arc<Reclaimer>,
}

/// Returns false if the stripe has died meanwhile.
fn record(txn: &mut Transaction, id: StripeId, mut placement: Placement) -> Result<bool> {
    if let Some(it) = &mut placement.compressed {
        it.live = match stripes::record(txn, id)?.is_some_and(|it| it.live == placement.len) {
            true => it.frames.packed_len() as u32,
            false => compression::live_weight(txn, id, &it.frames)?,
        };
    }
    stripes::seal(txn, id, &placement)
}

impl Sealer {
    pub fn new(
        catalog: Arc<Catalog>,
        replicas: Arc<Replicas>,
        buffer: Arc<WriteBuffer>,
        space: Arc<Space>,
        reclaimer: Arc<Reclaimer>,
    ) -> Sealer {
        Sealer {
            catalog,
            replicas,
            buffer,
            space,
            reclaimer,
        }
    }

    /// The work of a background thread: seals stripes as they close.
    pub fn run(&self) {
        self.buffer.feed(|sealing| {
            let id = sealing.id;
            if let Err(error) = self.seal(sealing) {
                log::warn!("stripe {id} stays in memory: {error}");
            }
        });
    }

    /// Waits, and helps if need be, until the buffer admits a write of `len` bytes.
    pub fn make_way(&self, len: usize) -> Result<()> {
        let sealing = self.buffer.await_admission(len, &self.catalog.geometry());
        sealing.map_or(Ok(()), |sealing| self.seal(sealing))
    }

    /// Seals the closed stripes, as far as that goes. No seal is under way afterwards.
    pub fn seal_closed(&self) -> Result<()> {
        let next = || self.buffer.next_to_seal(&[Phase::Waiting, Phase::Held]);
        let sealed = std::iter::from_fn(next).try_for_each(|sealing| self.seal(sealing));
        sealed.inspect_err(|_| _ = self.buffer.next_to_seal(&[]))
    }

    fn seal(&self, sealing: Sealing) -> Result<()> {
        let (id, result) = (sealing.id, self.write(sealing));
        // A block may be the first write that meets a later mount's label.
        if let (Err(_), Some(reason)) = (&result, self.replicas.disks().claim().lost()) {
            self.replicas.membership().cannot_save(reason);
        }
        self.buffer.end_seal(id, result.is_ok());
        result
    }

    fn write(&self, Sealing { id, data, len }: Sealing) -> Result<()> {
        self.replicas.membership().check_writable()?;
        let wishes = |view: &View| {
            let record = stripes::record(view, id)?;
            record.map(|_| compression::wishes(view, id)).transpose()
        };
        let Some(wishes) = self.catalog.read(wishes)? else {
            return Ok(());
        };
        let geometry = self.catalog.geometry();
        let Encoded { placement, bytes } = Encoded::new(&geometry, id, (data, len), &wishes);
        let booking = self
            .catalog
            .read(|view| self.space.book(view, &placement))?;
        let stripe = geometry.stripe(id, &booking.placement)?;
        let owed = stripe::write_stripe(self.replicas.disks(), &stripe, bytes, Install::Accepted);
        let placed = owed.and_then(|(owed, hashes)| {
            let placement = Placement {
                owed,
                hashes,
                ..booking.placement.clone()
            };
            self.catalog
                .change(|txn| record(txn, id, placement.clone()))
        });
        if placed != Ok(true) {
            self.reclaimer.release(id, booking.placement.member_set());
        }
        placed.map(drop)
    }
}
