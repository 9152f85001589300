//! Unlinking block files that nothing needs.
//!
//! A file goes only once the commit that made it garbage is durable, and no
//! reader has a view from before that.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::{Condvar, FairMutex, FairMutexGuard, Mutex, MutexGuard};

use super::rooms;
use super::write_buffer::WriteBuffer;
use crate::catalog::{Catalog, Released, stripes};
use crate::disk::{Batch, Dir, reserve};
use crate::error::Result;
use crate::format::block;
use crate::ids::{MemberId, Members, StripeId};
use crate::replica::Replicas;

const BATCH: usize = 256;

pub struct Reclaimer {
    catalog: Arc<Catalog>,
    replicas: Arc<Replicas>,
    buffer: Arc<WriteBuffer>,
    garbage: Mutex<BTreeMap<StripeId, Garbage>>,
    /// How many leases there are on each version.
    leases: Mutex<BTreeMap<u64, usize>>,
    lease_ended: Condvar,
    /// Fair, so that a job which takes step after step cannot keep it from a command.
    blocks: FairMutex<()>,
    /// How many wait for that.
    waiters: AtomicUsize,
}

/// The right to write and unlink block files. Only a seal does without.
pub struct BlockLock<'a> {
    _guard: FairMutexGuard<'a, ()>,
}

#[derive(Clone, Copy, Default)]
struct Garbage {
    members: Members,
    /// The version of the tables that must be durable first.
    version: u64,
    /// The members that are known to have a file, and its length.
    files: (Members, u64),
}

/// While it lives, the block files stay that any later view names.
pub struct Lease {
    reclaimer: Arc<Reclaimer>,
    version: u64,
}

impl Drop for Lease {
    fn drop(&mut self) {
        let mut leases = self.reclaimer.leases.lock();
        let count = leases.get_mut(&self.version).expect("a lease is counted");
        *count -= 1;
        if *count == 0 {
            leases.remove(&self.version);
            self.reclaimer.lease_ended.notify_all();
        }
    }
}

fn add(garbage: &mut BTreeMap<StripeId, Garbage>, released: Released, version: u64) {
    let Released {
        stripe,
        members,
        file_len,
    } = released;
    if !members.is_empty() {
        let entry = garbage.entry(stripe).or_default();
        (entry.members, entry.version) = (entry.members | members, entry.version.max(version));
        if file_len > 0 {
            entry.files = (entry.files.0 | members, file_len);
        }
    }
}

fn unlink(dir: &Dir<'_>, ids: &[StripeId]) -> io::Result<()> {
    (ids.iter()).try_for_each(|&id| dir.remove(&block::file(id)))?;
    for directory in BTreeSet::from_iter(ids.iter().map(|&id| block::directory(id))) {
        match dir.sync_dir(&directory) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            result => result?,
        }
    }
    Ok(())
}

impl Reclaimer {
    pub fn new(
        catalog: Arc<Catalog>,
        replicas: Arc<Replicas>,
        buffer: Arc<WriteBuffer>,
    ) -> Reclaimer {
        let (garbage, leases, lease_ended, blocks, waiters) = Default::default();
        Reclaimer {
            catalog,
            replicas,
            buffer,
            garbage,
            leases,
            lease_ended,
            blocks,
            waiters,
        }
    }

    pub fn lock_blocks(&self) -> BlockLock<'_> {
        self.waiters.fetch_add(1, SeqCst);
        let _guard = self.blocks.lock();
        self.waiters.fetch_sub(1, SeqCst);
        BlockLock { _guard }
    }

    pub fn is_lock_wanted(&self) -> bool {
        self.waiters.load(SeqCst) > 0
    }

    pub fn try_lock_blocks(&self) -> Option<BlockLock<'_>> {
        Some(BlockLock {
            _guard: self.blocks.try_lock()?,
        })
    }

    pub(super) fn lease(self: &Arc<Self>) -> Lease {
        // Under the lock, so that no lease turns up on a version that has been waited out.
        let mut leases = self.leases.lock();
        let version = self.catalog.database().version();
        *leases.entry(version).or_default() += 1;
        Lease {
            reclaimer: self.clone(),
            version,
        }
    }

    /// With all that transactions have released so far.
    fn garbage(&self) -> MutexGuard<'_, BTreeMap<StripeId, Garbage>> {
        let mut garbage = self.garbage.lock();
        for (released, version) in self.catalog.take_released() {
            add(&mut garbage, released, version);
        }
        garbage
    }

    /// Queues block files to be unlinked. It is safe to name too many: those
    /// that the tables refer to then are kept.
    pub fn release(&self, stripe: StripeId, members: Members) {
        let version = self.catalog.database().version();
        add(
            &mut self.garbage(),
            Released {
                stripe,
                members,
                file_len: 0,
            },
            version,
        );
    }

    /// The members that still have garbage.
    pub fn members(&self) -> Members {
        (self.garbage().values()).fold(Members::NONE, |all, entry| all | entry.members)
    }

    /// Whether a commit and a collection would unlink some file.
    pub fn has_room_to_give(&self) -> bool {
        !self.file_bytes().is_empty()
    }

    /// The bytes that each member is about to get back.
    pub(super) fn file_bytes(&self) -> BTreeMap<MemberId, u64> {
        let mut bytes = BTreeMap::new();
        for (members, len) in self.garbage().values().map(|entry| entry.files) {
            members
                .iter()
                .for_each(|member| *bytes.entry(member).or_default() += len);
        }
        bytes
    }

    /// Takes a batch off the queue, each stripe with the members that may lose their file.
    fn take_ripe(&self) -> Result<Vec<(StripeId, Members)>> {
        let durable = self.catalog.database().durable_version();
        let oldest = self.leases.lock().keys().next().copied();
        let horizon = oldest.map_or(durable, |oldest| oldest.min(durable));
        let mut ripe: Vec<_> = (self.garbage().iter())
            .filter(|(_, entry)| entry.version <= horizon)
            .map(|(&id, &entry)| (id, entry))
            .take(BATCH)
            .collect();
        self.buffer
            .look(|it| ripe.retain(|(id, _)| it.stripes().all(|other| other != *id)));
        for (id, entry) in &mut ripe {
            let placement = self.catalog.read(|view| stripes::placement(view, *id))?;
            entry.members = entry.members - placement.map_or(Members::NONE, |it| it.member_set());
        }
        // A change that those views showed may not be durable, and has then raised the version.
        let mut garbage = self.garbage();
        ripe.retain(|(id, entry)| {
            garbage[id].version == entry.version && garbage.remove(id).is_some()
        });
        Ok(ripe.into_iter().map(|(id, it)| (id, it.members)).collect())
    }

    /// Unlinks a batch of garbage. Returns whether there was any.
    pub fn collect(&self, _lock: &BlockLock<'_>) -> Result<bool> {
        if !self.replicas.membership().is_writable() {
            return Ok(false);
        }
        let (ripe, disks) = (self.take_ripe()?, self.replicas.disks());
        let (mut batch, reserve_len) = (
            Batch::default(),
            rooms::reserve_len(&self.catalog.geometry()),
        );
        let members = ripe.iter().fold(Members::NONE, |all, (_, on)| all | *on);
        for disk in disks.among(members) {
            if !disk.is_sweepable() {
                // It is swept when it joins again.
                disk.drop_out();
                continue;
            }
            let ids = ripe.iter().filter(|(_, on)| on.contains(disk.member));
            let (ids, claim): (Vec<_>, _) =
                (ids.map(|(id, _)| *id).collect(), disks.claim().clone());
            disks.submit_write(&disk, &mut batch, disk.clone(), move |disk, dir| {
                unlink(dir, &ids)?;
                // "Not found" above may have meant that the whole disk had gone.
                claim.verify(dir)?;
                reserve::refill(dir, reserve_len).inspect(|()| disk.remeasure(dir))
            });
        }
        batch.for_each(|(disk, result)| result.unwrap_or_else(|error| disk.write_failed(&error)));
        Ok(!ripe.is_empty())
    }

    /// Unlinks all garbage that is durable. It waits for the reads that may still need some.
    pub fn collect_all(&self, lock: &BlockLock<'_>) -> Result<()> {
        let durable = self.catalog.database().durable_version();
        let newest = self
            .garbage()
            .values()
            .map(|it| it.version)
            .filter(|&it| it <= durable)
            .max();
        let is_needed = |leases: &mut BTreeMap<u64, usize>| {
            leases
                .keys()
                .next()
                .is_some_and(|&oldest| Some(oldest) < newest)
        };
        self.lease_ended
            .wait_while(&mut self.leases.lock(), is_needed);
        while self.collect(lock)? {}
        Ok(())
    }
}
