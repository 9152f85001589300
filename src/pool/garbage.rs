//! Unlinking block files that nothing needs.
//!
//! A file goes only once the commit that made it garbage is durable, and no
//! reader holds its stripe.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Deref;
use std::sync::Arc;

use parking_lot::Mutex;

use super::state::State;
use super::{Pool, Turn};
use crate::disk::Batch;
use crate::error::Result;
use crate::format::block;
use crate::ids::{MemberId, Members, StripeId};
use crate::stripe::Stripe;

const BATCH: usize = 256;

type Pins = Arc<Mutex<BTreeMap<StripeId, usize>>>;

#[derive(Default)]
pub struct Garbage {
    entries: BTreeMap<StripeId, Entry>,
    pins: Pins,
}

#[derive(Default)]
struct Entry {
    members: Members,
    /// The version of the store that must be durable first.
    version: u64,
    /// The members that are known to have a file, and its length.
    files: (Members, u64),
}

impl Garbage {
    pub fn members(&self) -> Members {
        self.entries
            .values()
            .fold(Members::NONE, |all, entry| all | entry.members)
    }

    /// The bytes that each member is about to get back.
    pub fn file_bytes(&self) -> BTreeMap<MemberId, u64> {
        let mut bytes = BTreeMap::new();
        for (members, len) in self.entries.values().map(|entry| entry.files) {
            for member in members.iter() {
                *bytes.entry(member).or_default() += len;
            }
        }
        bytes
    }
}

/// A stripe whose block files stay for as long as this lives.
pub struct Pinned {
    pub(super) stripe: Arc<Stripe>,
    pins: Pins,
}

impl Deref for Pinned {
    type Target = Stripe;

    fn deref(&self) -> &Stripe {
        &self.stripe
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        let mut pins = self.pins.lock();
        let count = pins.entry(self.stripe.id).or_insert(1);
        *count -= 1;
        if *count == 0 {
            pins.remove(&self.stripe.id);
        }
    }
}

impl State {
    pub(super) fn pin(&self, stripe: Arc<Stripe>) -> Pinned {
        *self.garbage.pins.lock().entry(stripe.id).or_default() += 1;
        Pinned {
            stripe,
            pins: self.garbage.pins.clone(),
        }
    }

    /// Queues block files to be unlinked. It is safe to name too many: those
    /// that the tables still refer to then are kept. `file_len` is 0 for files
    /// that may not be garbage.
    pub fn discard(&mut self, id: StripeId, members: Members, file_len: u64) {
        if !members.is_empty() {
            let entry = self.garbage.entries.entry(id).or_default();
            let files = match file_len {
                0 => entry.files,
                _ => (entry.files.0 | members, file_len),
            };
            *entry = Entry {
                members: entry.members | members,
                version: self.store.version(),
                files,
            };
        }
    }

    fn take_garbage(&mut self) -> Result<Vec<(StripeId, Members)>> {
        let pins = self.garbage.pins.lock();
        let ripe = self.garbage.entries.iter().filter(|&(id, entry)| {
            entry.version <= self.durable_version
                && !pins.contains_key(id)
                && !self.intake.holds(*id)
        });
        let unneeded = |(&id, entry): (&StripeId, &Entry)| {
            let needed = self
                .placement(id)?
                .map_or(Members::NONE, |placement| placement.member_set());
            Ok((id, entry.members - needed))
        };
        let taken: Vec<_> = ripe.take(BATCH).map(unneeded).collect::<Result<_>>()?;
        taken
            .iter()
            .for_each(|(id, _)| _ = self.garbage.entries.remove(id));
        Ok(taken)
    }
}

impl Pool {
    /// Unlinks a batch of garbage. Returns whether there was any.
    pub fn collect(&self, _turn: &Turn<'_>) -> Result<bool> {
        let mut state = self.lock()?;
        if state.read_only.is_some() {
            return Ok(false);
        }
        let (taken, reserve_len) = (state.take_garbage()?, state.reserve_len());
        drop(state);
        let mut batch = Batch::default();
        // A disk that is away is swept when it joins again.
        for disk in self.disks.all().into_iter().filter(|_| !taken.is_empty()) {
            let ids: Vec<_> = taken
                .iter()
                .filter(|(_, on)| on.contains(disk.member))
                .map(|(id, _)| *id)
                .collect();
            if ids.is_empty() {
                continue;
            } else if !disk.is_sweepable() {
                disk.drop_out();
                continue;
            }
            let claim = self.disks.claim.clone();
            self.disks
                .submit_write(&disk, &mut batch, disk.clone(), move |target, dir| {
                    ids.iter()
                        .try_for_each(|&id| dir.remove(&block::file(id)))?;
                    for directory in ids
                        .iter()
                        .map(|&id| block::directory(id))
                        .collect::<BTreeSet<_>>()
                    {
                        match dir.sync_dir(&directory) {
                            Err(error) if error.kind() == std::io::ErrorKind::NotFound => {}
                            result => result?,
                        }
                    }
                    // "Not found" above may have meant that the whole disk had gone.
                    claim.verify(dir)?;
                    dir.refill_reserve(reserve_len)
                        .inspect(|()| target.remeasure(dir))
                });
        }
        batch.for_each(|(disk, result)| result.unwrap_or_else(|error| disk.write_failed(&error)));
        Ok(!taken.is_empty())
    }

    pub fn collect_all(&self, turn: &Turn<'_>) -> Result<()> {
        while self.collect(turn)? {}
        Ok(())
    }
}
